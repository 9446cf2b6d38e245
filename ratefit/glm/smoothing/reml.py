"""The REML estimation of a model's variance components, which set its penalty weights.

Each round takes the log-likelihood as quadratic at the penalised maximum, and updates the variances, the jumps and the
monotone constraints on that quadratic without reading the records. It then maximises the penalised likelihood again.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.families.registry import pilot_family
from ratefit.glm.inference.overdispersion import pearson_scale_between_units
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.likelihood.penalty import VariancesByEffect
from ratefit.glm.optimise import starts
from ratefit.glm.optimise.evaluator import Evaluator
from ratefit.glm.optimise.maximise import maximise, maximum_key, solve
from ratefit.glm.optimise.options import Accuracy, SolverOptions
from ratefit.glm.optimise.solution import Solution, Termination
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.smoothing import monotone
from ratefit.glm.smoothing.laplace import laplace_approximation
from ratefit.glm.smoothing.schedule import TRUST_RADIUS, Schedule
from ratefit.glm.smoothing.variance_update import VarianceUpdater
from ratefit.messages import progress, stage

_MAX_ROUNDS = 40
_TYPICAL_ROUNDS = 2  # the progress bar is half way after this many
_STEP_SHARES = (1.0, 0.8, 0.6, 0.4, 0.2)
_MAX_SCALE_UPDATES = 3


class RemlEstimate(NamedTuple):
    """The objective at the estimated variance components, and its maximum."""

    objective: Objective
    solution: Solution
    has_converged: bool = True


def estimate_variance_components(
    objective: Objective, workspace: Workspace, options: SolverOptions, warm: Solution | None = None
) -> RemlEstimate:
    """Return the REML estimate. `warm` is the objective's maximum under its present variances, if that is known."""
    family = objective.model.family
    if family.sensitive_to_large_values:
        objective = _with_pearson_scale_of_unpenalised_fit(objective, workspace)
    elif not warm:
        pilot = pilot_family(family)
        if not pilot:
            return _estimate_for_poisson(objective, workspace, options)
        poisson = _estimate_for_poisson(workspace.objective_for_family(objective, pilot), workspace, SolverOptions())
        objective = objective.with_variance_components(poisson.objective.variance_components)
    return _estimate_with_scale(objective, warm or maximise(objective, workspace, options), workspace, options)


def _has_estimated_variances(objective: Objective) -> bool:
    return not all(effect.prior.variances for effect in objective.penalised_effects)


def _with_pearson_scale_of_unpenalised_fit(objective: Objective, workspace: Workspace) -> Objective:
    """Return a severity's objective with the Pearson scale of a fit without its penalised terms.

    Those terms would otherwise fit the largest claims, and so hide how much the claims vary.
    """
    if not _has_estimated_variances(objective):
        return objective
    unpenalised = replace(objective, free=objective.free & ~objective.model.is_penalised)
    solution = solve(unpenalised, starts.from_flat_rate(unpenalised), workspace, SolverOptions())
    if not solution.is_maximum:
        return objective
    return replace(objective, pearson_scale=pearson_scale_between_units(unpenalised, solution.coefficients))


def _estimate_for_poisson(poisson: Objective, workspace: Workspace, options: SolverOptions) -> RemlEstimate:
    """Return the Poisson's REML estimate. It is cached, since every family of counts starts from it."""

    def compute() -> tuple[VariancesByEffect, float, Solution, bool]:
        start = _starting_maximum(poisson, workspace, options)
        objective, solution, has_converged = _estimate_with_scale(poisson, start, workspace, options)
        workspace.get_or_compute(maximum_key(objective, options), lambda: solution)
        # The objective itself is not cached, as it would keep its designs in memory.
        return objective.variance_components, objective.pearson_scale, solution, has_converged

    key = ("variance components", poisson.signature, options)
    variance_components, pearson_scale, solution, has_converged = workspace.get_or_compute(key, compute)
    objective = replace(poisson.with_variance_components(variance_components), pearson_scale=pearson_scale)
    return RemlEstimate(objective, solution, has_converged)


def _starting_maximum(poisson: Objective, workspace: Workspace, options: SolverOptions) -> Solution:
    """Return a rough maximum at the starting variances.

    If the Hessian is costly, the sparse random effects are held at 0. The first REML round estimates them. A model
    that starts flat leaves all its coefficients to that round.
    """
    options = options.with_accuracy(Accuracy.START)
    start = starts.flat_rate_start(poisson)
    if poisson.is_reduced and poisson.likelihood.starts_flat:
        sums = workspace.evaluator(poisson)(start)
        if sums.value > -np.inf:
            return Solution.for_objective(poisson, Termination.MAXIMUM, start, sums, iterations=0).without_hessian()
    if workspace.evaluator(poisson).hessian_is_costly and poisson.model.is_sparse.any():
        solution = solve(replace(poisson, free=poisson.free & ~poisson.model.is_sparse), start, workspace, options)
        if solution.is_maximum:
            return solution
        start = solution.coefficients
    return solve(poisson, start, workspace, options)


def _estimate_with_scale(
    objective: Objective, solution: Solution, workspace: Workspace, options: SolverOptions
) -> RemlEstimate:
    """Return the REML estimate under the Pearson scale of its own residuals.

    An overfitted term hides some of the overdispersion. So the scale is measured again after each estimate, until it
    rises by less than 2%.
    """
    estimate = _iterate(objective, solution, workspace, options)
    for _ in range(_MAX_SCALE_UPDATES):
        if not _has_estimated_variances(objective) or not estimate.solution.is_maximum:
            break
        scale = pearson_scale_between_units(estimate.objective, estimate.solution.coefficients)
        if scale < 1.02 * estimate.objective.pearson_scale:
            break
        estimate = _iterate(replace(estimate.objective, pearson_scale=scale), estimate.solution, workspace, options)
    return estimate


def _iterate(objective: Objective, solution: Solution, workspace: Workspace, options: SolverOptions) -> RemlEstimate:
    """Return the estimate at a fixed Pearson scale, by alternating between the variances and the coefficients."""
    if not objective.penalised_effects:
        return RemlEstimate(objective, solution)
    newton_options = replace(options, method="mle")
    hessian_is_costly = workspace.evaluator(objective).hessian_is_costly
    schedule = Schedule.for_evaluator(workspace.evaluator(objective), options.accuracy)
    updater = VarianceUpdater(schedule)
    iterations, has_converged = 0, False
    for number in range(_MAX_ROUNDS):
        if not solution.is_maximum:
            break
        with stage(number / (number + _TYPICAL_ROUNDS), 1):
            progress("estimating the penalty weights, round %d", number + 1, is_detail=True)
        care = updater.care
        proposal = _propose(workspace.evaluator(objective).reusing_hessians(care.reuse_radius), solution, updater)
        if not proposal:
            break
        has_converged = proposal.has_converged and care == schedule.final
        objective = proposal.objective
        iterations += solution.iterations

        point = solution.coefficients
        start = _better_start(workspace.evaluator(objective).with_barrier(solution.barrier), point, proposal.maximum)
        if hessian_is_costly and proposal.distance < schedule.trust_radius and start is not point:
            # The move to the quadratic's maximum was a Newton step already, and the next round takes another.
            solution = replace(solution.without_hessian(), coefficients=start, iterations=1)
            has_converged = has_converged and proposal.distance < care.reuse_radius
        else:
            round_options = newton_options.with_accuracy(Accuracy.REML_ROUND)
            solution = solve(objective, starts.make_feasible(objective, start), workspace, round_options)
        if has_converged:
            break
    objective, solution = _final_maximum(objective, solution, workspace, newton_options)
    return RemlEstimate(objective, replace(solution, iterations=iterations + solution.iterations), has_converged)


class _Proposal(NamedTuple):
    """What one round finds on the quadratic."""

    objective: Objective  # at the new variance components
    maximum: Array  # of the penalised quadratic
    distance: float  # from the last coefficients to that maximum
    has_converged: bool  # the variances and the active constraints


def _propose(evaluator: Evaluator, solution: Solution, updater: VarianceUpdater) -> _Proposal | None:
    """Return the result of one round, or None if the quadratic has no maximum."""
    objective, point = evaluator.objective, solution.coefficients
    approximation = laplace_approximation(evaluator, point, solution.barrier, is_constrained=False)
    if not approximation:
        return None
    posterior, predicted_gain = updater.update(evaluator, solution, approximation)
    variance_components, mode = monotone.constrained_mode(posterior)
    tolerance = updater.schedule.final.tolerance
    has_converged = predicted_gain < tolerance and _same_active_sets(objective, variance_components)
    updated = objective.with_variance_components(variance_components)
    maximum = posterior.quadratic.coefficients(mode)
    if objective.is_reduced and not objective.model.family.parameters:
        is_long = updated.distance(maximum - point, posterior.quadratic.information) > TRUST_RADIUS
        maximum = _best_along_step(replace(evaluator, objective=updated), point, maximum, is_long)
    distance = updated.distance(maximum - point, posterior.quadratic.information)
    return _Proposal(updated, maximum, distance, has_converged)


def _best_along_step(evaluator: Evaluator, point: Array, maximum: Array, is_long: bool) -> Array:
    """Return the quadratic's maximum at the actual total of claims; or if it is far away, the best point on the way.

    A step on the log scale overshoots, and the next Hessian would otherwise have that error throughout.
    """
    objective = evaluator.objective
    best, best_value = maximum, -np.inf
    for share in _STEP_SHARES:
        trial = objective.project_onto_constraints(point + share * (maximum - point))
        trial = starts.match_total_claims(objective, trial, objective.dataset.response)
        if not is_long:
            return trial
        value = evaluator.value(trial)
        if value < best_value:
            break
        best, best_value = trial, value
    return best


def _same_active_sets(objective: Objective, variance_components: VariancesByEffect) -> bool:
    before = objective.variance_components
    return all(variance_components[key].active_set == estimate.active_set for key, estimate in before.items())


def _final_maximum(
    objective: Objective, solution: Solution, workspace: Workspace, options: SolverOptions
) -> tuple[Objective, Solution]:
    """Return the maximum to the full accuracy, with further constraints made active until every curve is monotone."""
    iterations = 0
    while solution.is_maximum:
        iterations += solution.iterations
        solution = solve(objective, objective.project_onto_constraints(solution.coefficients), workspace, options)
        stricter = monotone.activate_violated_constraints(objective, solution.coefficients)
        if not stricter:
            break
        objective = stricter
    return objective, replace(solution, iterations=iterations + solution.iterations)


def _better_start(evaluator: Evaluator, *candidates: Array) -> Array:
    """Return the candidate with the highest objective, once each is made to satisfy the active constraints.

    A new constraint can put every candidate outside a generalized Poisson's support. The start then has the Poisson's
    dispersion, which never is outside.
    """
    objective = evaluator.objective
    projected = [objective.project_onto_constraints(candidate) for candidate in candidates]
    values = [evaluator.value(point) for point in projected]
    best = max(range(len(values)), key=values.__getitem__)
    if values[best] > -np.inf:
        return projected[best]
    return np.where(objective.free & ~objective.model.is_mean, 0.0, projected[best])
