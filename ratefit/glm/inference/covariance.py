"""The covariance of a fit's coefficients: from the observed or the expected information, or by the sandwich estimator.

With penalties, the information includes the priors' precision, so the result is the posterior covariance.
"""

from dataclasses import replace

import numpy as np

from ratefit.arrays import Array
from ratefit.errors import listed, quoted
from ratefit.glm.inference.off_balance import off_balance_error
from ratefit.glm.inference.sandwich import sandwich_meat
from ratefit.glm.inference.small_cells import small_cell_floor
from ratefit.glm.inference.sparse_covariance import sparse_covariance_entries
from ratefit.glm.likelihood.elimination import Elimination
from ratefit.glm.likelihood.information import expected, observed, quasi
from ratefit.glm.likelihood.objective import Objective, ObjectiveSums
from ratefit.glm.linalg.reduced_covariance import EffectCovariance, ReducedCovariance
from ratefit.glm.optimise.evaluator import Evaluator
from ratefit.glm.optimise.solution import Solution
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.result import FittedModel
from ratefit.notices import Notice, notice


def with_covariance(
    model: FittedModel, objective: Objective, solution: Solution, workspace: Workspace, rebalanced: bool
) -> FittedModel:
    """Return the model with the covariance that its `std_errors` asks for, and the error of any off-balance factor.

    If the information cannot be computed, the model is returned as it is, with no covariance.
    """
    evaluator = workspace.evaluator(objective)
    sums = _sums_for_covariance(model, evaluator, solution)
    if sums is None or sums.elimination is None:
        return model
    bread = evaluator.factorise(sums).inverse()
    elimination = sums.elimination
    model = _with_covariance_from_retained(model, objective, bread, elimination)
    is_robust = model.std_errors == "robust"
    if not is_robust and not rebalanced:
        return model

    point = solution.coefficients
    score_kind = quasi if model.method == "moment" else observed
    meat, sparse_overdispersion = sandwich_meat(objective, point, score_kind, elimination)
    # The volume of a level is counted in the rows as they were read, and not in any merged copy.
    as_read = objective.with_dataset(workspace.dataset)
    meat, floored_levels = small_cell_floor(as_read, point, elimination, -sums.hessian, meat)
    if rebalanced:
        error = off_balance_error(evaluator, point, score_kind, sums, bread, meat)
        model = replace(model, off_balance_error=error)
    if not is_robust:
        return model
    return replace(
        _with_covariance_from_retained(model, objective, bread @ meat @ bread, elimination, sparse_overdispersion),
        model_covariance=model.dense_covariance,
        low_volume_terms=tuple(floored_levels),
        notices=(*model.notices, _low_volume_notice(floored_levels)) if floored_levels else model.notices,
    )


def _sums_for_covariance(model: FittedModel, evaluator: Evaluator, solution: Solution) -> ObjectiveSums | None:
    """Return the sums whose Hessian is to be inverted, with a gradient of 0; or None if they are not finite."""
    objective, sums = evaluator.objective, solution.sums
    is_moment = model.method == "moment"
    needs_expected = is_moment or model.std_errors == "expected"
    if objective.penalised_effects:
        # The objective has the variance components for intervals, under which the observed Hessian may be indefinite.
        sums = evaluator(solution.coefficients)
        if sums.value == -np.inf or not evaluator.factorise(sums).is_concave:
            needs_expected = True
    if needs_expected and objective.free.any():
        sums = evaluator(solution.coefficients, quasi if is_moment else expected)
        if sums.value == -np.inf:
            return None
    return sums._replace(gradient=np.zeros(len(sums.gradient)))


def _with_covariance_from_retained(
    model: FittedModel,
    objective: Objective,
    retained_covariance: Array,
    elimination: Elimination,
    sparse_overdispersion: float | None = None,
) -> FittedModel:
    """Return the model with the covariance of its coefficients, from that of the retained coordinates.

    `sparse_overdispersion` is given only for a robust covariance.
    """
    # The claims say little about an eliminated direction, so its sandwich is its prior under the Pearson scale.
    residual_scale = 1.0 if sparse_overdispersion is None else objective.pearson_scale
    effects = _effect_covariances(objective, elimination, residual_scale)
    scaled = ReducedCovariance(elimination.covariance_to_columns(retained_covariance), effects)
    joint = objective.scaling.unscale_covariance(scaled.joint, elimination.columns)
    if model.method == "moment":  # the dispersion, which is the last coefficient, has no standard error
        joint[-1] = joint[:, -1] = np.nan
    entries = np.zeros((0, 3))
    if elimination.schur:
        entries = sparse_covariance_entries(objective, scaled, elimination, sparse_overdispersion)
    return replace(model, dense_covariance=ReducedCovariance(joint, effects), sparse_covariance=entries)


def _effect_covariances(objective: Objective, elimination: Elimination, scale: float) -> list[EffectCovariance]:
    """Return how each reduced effect's coefficients vary, with the residual covariance times `scale`."""
    if not elimination.columns.is_reduced:
        return []
    dense_position = np.cumsum(~objective.model.is_sparse) - 1
    result = []
    for effect in objective.likelihood.reducible_effects:
        size, rank = elimination.columns.bases[int(effect.columns[0])].shape
        loading, residual = np.zeros((size, rank)), np.zeros((size, size))
        if eliminated := elimination.effects.get(effect.key):
            assert effect.prior.basis is not None
            basis = effect.prior.basis[:, eliminated.is_free]
            loading = basis @ eliminated.loading @ eliminated.eigenvectors.T
            residual = scale * basis @ eliminated.residual @ basis.T
        result.append(EffectCovariance(int(dense_position[effect.columns[0]]), loading, (residual + residual.T) / 2))
    return result


def _low_volume_notice(levels_by_term: dict[str, list[str]]) -> Notice:
    """Return the notice that names the levels whose robust variance was raised to its floor."""
    names = []
    for term, levels in levels_by_term.items():
        distinct_levels = list(dict.fromkeys(map(quoted, levels)))
        names.append(f"{quoted(term)} ({listed(distinct_levels, 6)})" if levels else quoted(term))
    return notice(
        "thin-robust-errors",
        f"there are too few records in {listed(names, 6)} for a robust standard error. The model-based standard error "
        "is used there, raised by any overdispersion of the whole book.",
    )
