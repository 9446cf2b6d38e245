"""The covariance of a fit's coefficients, and the error of the factor that would rebalance it."""

from dataclasses import replace
from itertools import permutations

import numpy as np

from ratefit.arrays import Array
from ratefit.data.partitions import side_by_side
from ratefit.engine.block import Block, Sums
from ratefit.engine.curvature import Curvature
from ratefit.engine.elimination import Border, Elimination
from ratefit.engine.fitted_model import FittedModel, Rebalancing
from ratefit.engine.information import Rule, expected, observed, quasi
from ratefit.engine.objective import Objective
from ratefit.engine.products import Edge
from ratefit.engine.solution import Solution
from ratefit.engine.thin import floored
from ratefit.errors import listed, quoted

_LARGE = 0.05  # of the information of all the wide levels


def with_covariance(model: FittedModel, objective: Objective, solution: Solution, rebalanced: bool) -> FittedModel:
    at, moment, robust = solution.coefficients, model.method == "moment", model.std_errors == "robust"
    rule, sums = quasi if moment else observed, solution.sums
    if objective.penalised:  # its strengths are now those for intervals
        sums = objective(at)
    doubtful = objective.penalised and (sums.value == -np.inf or not objective.curvature(sums).concave)
    if objective.free.any() and (moment or doubtful or model.std_errors == "expected"):
        sums = objective(at, quasi if moment else expected)
        if sums.value == -np.inf:
            return model
    sums = sums._replace(gradient=np.zeros(len(sums.gradient)))
    curvature = objective.curvature(sums)
    inverse = curvature.inverse()
    model = _with(model, objective, inverse, sums.edge)
    if not robust and not rebalanced:
        return model

    meat, excess = _meat(objective, at, rule, sums.edge)
    meat, thin = floored(objective.row_by_row(), at, -sums.hessian, meat)
    if rebalanced:
        model = replace(model, rebalancing=_rebalancing(objective, at, rule, sums, curvature, inverse, meat))
    if not robust:
        return model
    names = [
        f"{quoted(term)} ({listed([*dict.fromkeys(own)], 6)})" if own else quoted(term) for term, own in thin.items()
    ]
    warning = (
        f"too few records stand behind {listed(names, 6)} for a robust error. The model's own is used there, raised "
        "by any excess variance of the whole book."
    )
    return replace(
        _with(model, objective, inverse @ meat @ inverse, sums.edge, excess),
        model_covariance=model.covariance,
        thin_terms=tuple(thin),
        warnings=(*model.warnings, *[warning] * bool(thin)),
    )


def _with(
    model: FittedModel, objective: Objective, inner: Array, elimination: Elimination | None, excess: float | None = None
) -> FittedModel:
    """`excess` is that of the wide levels, for a robust covariance."""
    scaled = objective.directions.spread(inner)
    covariance = objective.unscaled_matrix(scaled)
    if model.method == "moment":
        covariance[-1] = covariance[:, -1] = np.nan
    entries = _wide_entries(objective, scaled, elimination, excess) if elimination else np.zeros((0, 3))
    return replace(model, covariance=covariance, wide_covariance=entries)


def _meat(objective: Objective, at: Array, rule: Rule, elimination: Elimination | None) -> tuple[Array, float]:
    """With the penalty in it, which stands for the bias. Also by how much it exceeds the wide levels' information."""
    (meat, edge), excess = objective.blocks.total(Block.score_products, at, rule), 1.0
    meat = meat + meat.T
    if elimination:
        own, response = (
            Border(Edge(-edge.side, -edge.corner), objective.model.wide, objective.directions.wide),
            elimination.response,
        )
        through = (
            own.corner @ response / 2 + response * (objective.excess / 2 / elimination.variances)[:, None] - own.side
        )
        half = response.T @ through
        half = half if isinstance(half, np.ndarray) else half.toarray()
        meat, excess = meat + half + half.T, max(own.own.sum() / elimination.border.own.sum(), 1.0)
    return objective.excess * objective.directions.narrow(meat / objective.excess, objective.penalty), excess


def _wide_entries(objective: Objective, inner: Array, elimination: Elimination, excess: float | None) -> Array:
    """Each wide level's variance, and its covariance with the other table of its term, if there is one.

    A level that others are measured against keeps all its covariances. A very large one keeps those with the
    dense coefficients. Any other has these in one entry, at the intercept: that with its own records' mean predictor.
    """
    model, levels = objective.model, np.flatnonzero(objective.directions.wide)
    partners, anchors = np.full(len(model.wide), -1), []
    intercepts = np.concatenate([np.full(part.stop - part.start, part.start) for part in model.slices])[levels]
    for part, layout in zip(model.slices, model.layouts.values(), strict=True):
        for effect in (each for each in layout.effects if each.wide):
            (factor,) = effect.factors
            anchors += [
                part.start + effect.first + factor.code[each] for each in (factor.base, factor.price_at) if each
            ]
        for effect, other in permutations(layout.effects, 2):
            if effect.wide and effect.key == other.key:
                cell = other.cell_of({effect.name: np.arange(effect.size)}, effect.size)
                partners[part][effect.columns] = np.where(cell < 0, -1, part.start + other.first + cell)
    anchors = [each for each in (*anchors, *partners[anchors].tolist()) if each >= 0]
    partners, place = partners[levels], np.cumsum(~model.wide) - 1
    share = elimination.variances * elimination.information
    spread = 1 + share if excess is None else objective.excess + excess * share
    variances, between = elimination.variances * spread / (1 + share) ** 2, np.zeros(len(levels))
    rest = np.zeros(len(levels))
    whole = elimination.response

    def fill(rows: slice) -> None:
        response = whole[rows]
        moved = response @ inner
        through, weight = (response * moved).sum(axis=1), response[np.arange(len(moved)), place[intercepts[rows]]]
        variances[rows] += through
        rest[rows] = -through / np.where(weight > 1e-12, weight, np.inf)
        between[rows] = -moved[np.arange(len(moved)), place[partners[rows]]]

    side_by_side(fill, list(elimination.border.slices()))
    units = np.where(model.of_mean[levels], objective.rate_unit**2, 1.0)
    pairs = np.column_stack([levels, partners, between * units])[partners >= 0]
    entries = [np.column_stack([levels, levels, variances * units]), pairs]
    entries += [_covariances_of(anchor, objective, inner, elimination) for anchor in anchors]
    for large in levels[elimination.information > _LARGE * elimination.information.sum()].tolist():
        entries.append(
            (own := _covariances_of(large, objective, inner, elimination))[~model.wide[own[:, 1].astype(np.intp)]]
        )
    entries.append(np.column_stack([levels, intercepts, (rest - between * (partners >= 0)) * units]))
    stacked = np.vstack(entries)
    keys = np.sort(stacked[:, :2], axis=1) @ [len(model.wide), 1]
    return np.asarray(stacked[np.sort(np.unique(keys, return_index=True)[1])])


def _covariances_of(anchor: int, objective: Objective, inner: Array, elimination: Elimination) -> Array:
    """The entries of one coefficient's column that the dense covariance lacks."""
    model, levels, response = objective.model, objective.directions.wide, elimination.response
    chosen, column = 1.0 * (np.arange(len(levels)) == anchor), np.zeros(len(levels))
    column[~model.wide] = inner @ (chosen[~model.wide] - response.T @ chosen[levels])
    column[levels] = elimination.solve(chosen[levels]) - response @ column[~model.wide]
    column = objective.unscaled(column) * (objective.rate_unit if model.of_mean[anchor] else 1.0)
    others = np.flatnonzero(model.wide | model.wide[anchor])
    return np.column_stack([np.full(len(others), anchor), others, column[others]])


def _rebalancing(
    objective: Objective, at: Array, rule: Rule, sums: Sums, curvature: Curvature, inverse: Array, meat: Array
) -> Rebalancing:
    """Each record moves log(actual / expected claims) directly, and again through the coefficients.

    That influence is regressed on the records' scores. For a Poisson the two ways cancel, and both parts are 0.
    """
    total, slope = objective.blocks.total(_expected_claims, at)
    directions = objective.directions
    slope = directions.along(slope) / total
    through = directions.widen(inverse @ slope if sums.edge is None else curvature.solve(slope))
    variance, cross = objective.blocks.total(_influence, at, rule, through, total, objective.dataset.response)
    cross = curvature.reduced(directions.along(cross))
    weights = objective.curvature(sums._replace(hessian=-meat, edge=None)).inverse() @ cross
    gradient = objective.unscaled_gradient(directions.gradient(-sums.hessian @ weights))
    return Rebalancing(np.where(np.abs(gradient) < 1e-7, 0.0, gradient).tolist(), max(variance - cross @ weights, 0.0))


def _expectations(block: Block, coefficients: Array) -> tuple[Array, list[Array]]:
    """Each row's expected claims, and the slope of their log along each predictor."""
    log_mean, *others = predictors = block.family.clip(*block.row_predictors(coefficients))

    def log_share(moved: int, step: float) -> Array:
        return np.asarray(np.log(block.family.claim_share(*(x + step * (j == moved) for j, x in enumerate(others)))))

    slopes = [(log_share(j, 1e-4) - log_share(j, -1e-4)) / 2e-4 for j in range(len(others))]
    return np.exp(log_mean) * block.family.claim_share(*others), [block.link_slope(predictors), *slopes]


def _expected_claims(block: Block, coefficients: Array) -> tuple[float, Array]:
    claims, slopes = _expectations(block, coefficients)
    claims = claims * block.records.weight
    gradient = [design.totals(claims * slope) for design, slope in zip(block.designs, slopes, strict=True)]
    return float(claims.sum()), np.concatenate(gradient)


def _influence(block: Block, at: Array, rule: Rule, through: Array, total: float, actual: float) -> tuple[float, Array]:
    records, scores = block.records, block.scores(at, rule)
    moved = sum(
        s * d.times(through[part]) for s, d, part in zip(scores, block.designs, block.model.slices, strict=True)
    )
    influence = records.by_unit(records.response / actual - _expectations(block, at)[0] / total - moved)
    by_row = records.weight * (influence if records.policy is None else influence[records.policy])
    cross = [design.totals(by_row * score) for design, score in zip(block.designs, scores, strict=True)]
    return float(records.unit_weight() @ influence**2), np.concatenate(cross)
