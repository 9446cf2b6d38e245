"""The covariance of a fit's coefficients, and the error of the factor that would rebalance it."""

from dataclasses import replace
from itertools import permutations

import numpy as np

from ratefit.arrays import Array
from ratefit.errors import listed, quoted
from ratefit.glm.inference.sandwich import small_cell_floor
from ratefit.glm.likelihood.block import LikelihoodBlock, LikelihoodSums
from ratefit.glm.likelihood.information import InformationKind, expected, observed, quasi
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.linalg.hessian import HessianFactor
from ratefit.glm.linalg.schur import SchurComplement, SparseBlocks, SparseInformation
from ratefit.glm.optimise.evaluator import Evaluator
from ratefit.glm.optimise.solution import Solution
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.result import FittedModel, OffBalanceError
from ratefit.notices import notice
from ratefit.parallel.partitions import parallel_map

_LARGE = 0.05  # of the information of all the sparse levels


def with_covariance(
    model: FittedModel, objective: Objective, solution: Solution, workspace: Workspace, rebalanced: bool
) -> FittedModel:
    """Return the model with the covariance that its `std_errors` asks for, and the error of any off-balance factor."""
    evaluator = workspace.evaluator(objective)
    at, moment, robust = solution.coefficients, model.method == "moment", model.std_errors == "robust"
    kind, sums = quasi if moment else observed, solution.sums
    if objective.penalised_effects:  # its strengths are now those for intervals
        sums = evaluator(at)
    doubtful = objective.penalised_effects and (sums.value == -np.inf or not evaluator.factorise(sums).is_concave)
    if objective.free.any() and (moment or doubtful or model.std_errors == "expected"):
        sums = evaluator(at, quasi if moment else expected)
        if sums.value == -np.inf:
            return model
    sums = sums._replace(gradient=np.zeros(len(sums.gradient)))
    curvature = evaluator.factorise(sums)
    inverse = curvature.inverse()
    model = _with(model, objective, inverse, sums.sparse_hessian)
    if not robust and not rebalanced:
        return model

    meat, excess = _meat(objective, at, kind, sums.sparse_hessian)
    # Thin levels are judged on the rows as they were read, and not on any merged copy.
    meat, thin = small_cell_floor(objective.with_dataset(workspace.dataset), at, -sums.hessian, meat)
    if rebalanced:
        model = replace(model, off_balance_error=_rebalancing(evaluator, at, kind, sums, curvature, inverse, meat))
    if not robust:
        return model
    names = [
        f"{quoted(term)} ({listed([*dict.fromkeys(own)], 6)})" if own else quoted(term) for term, own in thin.items()
    ]
    warning = notice(
        "thin-robust-errors",
        f"too few records stand behind {listed(names, 6)} for a robust error. The model's own is used there, raised "
        "by any excess variance of the whole book.",
    )
    return replace(
        _with(model, objective, inverse @ meat @ inverse, sums.sparse_hessian, excess),
        model_covariance=model.covariance,
        low_volume_terms=tuple(thin),
        notices=(*model.notices, *[warning] * bool(thin)),
    )


def _with(
    model: FittedModel, objective: Objective, dense: Array, schur: SchurComplement | None, excess: float | None = None
) -> FittedModel:
    """`excess` is that of the sparse levels, for a robust covariance."""
    scaled = objective.reparameterisation.covariance_from_free(dense)
    covariance = objective.scaling.unscale_covariance(scaled)
    if model.method == "moment":
        covariance[-1] = covariance[:, -1] = np.nan
    entries = _wide_entries(objective, scaled, schur, excess) if schur else np.zeros((0, 3))
    return replace(model, covariance=covariance, sparse_covariance=entries)


def _meat(objective: Objective, at: Array, kind: InformationKind, schur: SchurComplement | None) -> tuple[Array, float]:
    """With the penalty in it, which stands for the bias. Also by how much it exceeds the sparse levels' information."""
    (meat, edge), excess = objective.blocks.total(LikelihoodBlock.score_products, at, kind), 1.0
    meat = meat + meat.T
    if schur:
        own, response = (
            SparseInformation(
                SparseBlocks(-edge.cross_block, -edge.diagonal_block),
                objective.model.is_sparse,
                objective.reparameterisation.is_sparse,
            ),
            schur.response,
        )
        through = (
            own.diagonal_block @ response / 2
            + response * (objective.pearson_scale / 2 / schur.variances)[:, None]
            - own.cross_block
        )
        half = response.T @ through
        half = half if isinstance(half, np.ndarray) else half.toarray()
        meat, excess = meat + half + half.T, max(own.own.sum() / schur.sparse_information.own.sum(), 1.0)
    return objective.pearson_scale * objective.reparameterisation.information_to_free(
        meat / objective.pearson_scale, objective.penalty
    ), excess


def _wide_entries(objective: Objective, dense: Array, schur: SchurComplement, excess: float | None) -> Array:
    """Each sparse level's variance, and its covariance with the other table of its term, if there is one.

    A level that others are measured against keeps all its covariances. A very large one keeps those with the
    dense coefficients. Any other has these in one entry, at the intercept: that with its own records' mean predictor.
    """
    model, levels = objective.model, np.flatnonzero(objective.reparameterisation.is_sparse)
    partners, anchors = np.full(len(model.is_sparse), -1), []
    intercepts = np.concatenate([np.full(part.stop - part.start, part.start) for part in model.slices])[levels]
    for part, layout in zip(model.slices, model.layouts.values(), strict=True):
        for effect in (each for each in layout.effects if each.is_sparse):
            (factor,) = effect.factors
            anchors += [
                part.start + effect.first_column + factor.level_codes[each]
                for each in (factor.base, factor.price_at)
                if each
            ]
        for effect, other in permutations(layout.effects, 2):
            if effect.is_sparse and effect.key == other.key:
                cell = other.find_cells({effect.name: np.arange(effect.size)}, effect.size)
                partners[part][effect.columns] = np.where(cell < 0, -1, part.start + other.first_column + cell)
    anchors = [each for each in (*anchors, *partners[anchors].tolist()) if each >= 0]
    partners, place = partners[levels], np.cumsum(~model.is_sparse) - 1
    share = schur.variances * schur.information
    spread = 1 + share if excess is None else objective.pearson_scale + excess * share
    variances, between = schur.variances * spread / (1 + share) ** 2, np.zeros(len(levels))
    rest = np.zeros(len(levels))
    whole = schur.response

    def fill(rows: slice) -> None:
        response = whole[rows]
        moved = response @ dense
        through, weight = (response * moved).sum(axis=1), response[np.arange(len(moved)), place[intercepts[rows]]]
        variances[rows] += through
        rest[rows] = -through / np.where(weight > 1e-12, weight, np.inf)
        between[rows] = -moved[np.arange(len(moved)), place[partners[rows]]]

    parallel_map(fill, list(schur.sparse_information.slices()))
    units = np.where(model.is_mean[levels], objective.scaling.rate_unit**2, 1.0)
    pairs = np.column_stack([levels, partners, between * units])[partners >= 0]
    entries = [np.column_stack([levels, levels, variances * units]), pairs]
    entries += [_covariances_of(anchor, objective, dense, schur) for anchor in anchors]
    for large in levels[schur.information > _LARGE * schur.information.sum()].tolist():
        entries.append(
            (own := _covariances_of(large, objective, dense, schur))[~model.is_sparse[own[:, 1].astype(np.intp)]]
        )
    entries.append(np.column_stack([levels, intercepts, (rest - between * (partners >= 0)) * units]))
    stacked = np.vstack(entries)
    keys = np.sort(stacked[:, :2], axis=1) @ [len(model.is_sparse), 1]
    return np.asarray(stacked[np.sort(np.unique(keys, return_index=True)[1])])


def _covariances_of(anchor: int, objective: Objective, dense: Array, schur: SchurComplement) -> Array:
    """The entries of one coefficient's column that the dense covariance lacks."""
    model, levels, response = objective.model, objective.reparameterisation.is_sparse, schur.response
    chosen, column = 1.0 * (np.arange(len(levels)) == anchor), np.zeros(len(levels))
    column[~model.is_sparse] = dense @ (chosen[~model.is_sparse] - response.T @ chosen[levels])
    column[levels] = schur.solve(chosen[levels]) - response @ column[~model.is_sparse]
    column = objective.scaling.unscale(column) * (objective.scaling.rate_unit if model.is_mean[anchor] else 1.0)
    others = np.flatnonzero(model.is_sparse | model.is_sparse[anchor])
    return np.column_stack([np.full(len(others), anchor), others, column[others]])


def _rebalancing(
    evaluator: Evaluator,
    at: Array,
    kind: InformationKind,
    sums: LikelihoodSums,
    curvature: HessianFactor,
    inverse: Array,
    meat: Array,
) -> OffBalanceError:
    """Each record moves log(actual / expected claims) directly, and again through the coefficients.

    That influence is regressed on the records' scores. For a Poisson the two ways cancel, and both parts are 0.
    """
    objective = evaluator.objective
    total, slope = objective.blocks.total(_expected_claims, at)
    directions = objective.reparameterisation
    slope = directions.gradient_to_free(slope) / total
    through = directions.from_free(inverse @ slope if sums.sparse_hessian is None else curvature.solve(slope))
    variance, cross = objective.blocks.total(_influence, at, kind, through, total, objective.dataset.response)
    cross = curvature.reduce_gradient(directions.gradient_to_free(cross))
    weights = evaluator.factorise(sums._replace(hessian=-meat, sparse_hessian=None)).inverse() @ cross
    gradient = objective.scaling.unscale_gradient(directions.gradient_from_free(-sums.hessian @ weights))
    return OffBalanceError(
        np.where(np.abs(gradient) < 1e-7, 0.0, gradient).tolist(), max(variance - cross @ weights, 0.0)
    )


def _expectations(block: LikelihoodBlock, coefficients: Array) -> tuple[Array, list[Array | float]]:
    """Return each row's expected response, and the slope of its log along each linear predictor."""
    log_mean, *others = predictors = block.family.clip(*block.row_predictors(coefficients))
    mean = np.exp(log_mean)
    slopes = block.family.expected_value_slopes(mean, *others)
    slopes["mean"] = slopes["mean"] * block.link_slope(predictors)
    return block.family.expected_value(mean, *others), [slopes.get(name, 0.0) for name in block.model.layouts]


def _expected_claims(block: LikelihoodBlock, coefficients: Array) -> tuple[float, Array]:
    claims, slopes = _expectations(block, coefficients)
    claims = claims * block.records.weight
    gradient = [design.rmatvec(claims * slope) for design, slope in zip(block.designs, slopes, strict=True)]
    return float(claims.sum()), np.concatenate(gradient)


def _influence(
    block: LikelihoodBlock, at: Array, kind: InformationKind, through: Array, total: float, actual: float
) -> tuple[float, Array]:
    records, scores = block.records, block.scores(at, kind)
    moved = sum(
        s * d.matvec(through[part]) for s, d, part in zip(scores, block.designs, block.model.slices, strict=True)
    )
    influence = records.sum_by_unit(records.response / actual - _expectations(block, at)[0] / total - moved)
    by_row = records.weight * (influence if records.policy is None else influence[records.policy])
    cross = [design.rmatvec(by_row * score) for design, score in zip(block.designs, scores, strict=True)]
    return float(records.unit_weight() @ influence**2), np.concatenate(cross)
