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
from ratefit.glm.likelihood.penalty import EffectKey, VariancesByEffect
from ratefit.glm.optimise import starts
from ratefit.glm.optimise.evaluator import (
    APPROXIMATE_REUSE_RADIUS,
    REDUCED_REUSE_RADIUS,
    Evaluator,
    approximate_reuse_radius,
)
from ratefit.glm.optimise.maximise import maximise, maximum_key, solve
from ratefit.glm.optimise.options import Accuracy, SolverOptions
from ratefit.glm.optimise.solution import Solution, Termination
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.smoothing import monotone
from ratefit.glm.smoothing.components import select_for_every_curve
from ratefit.glm.smoothing.laplace import MANY_LEVELS, LaplaceApproximation, gradient_corrections, laplace_approximation
from ratefit.glm.smoothing.marginal_likelihood import VarianceUpdate, maximise_marginal_likelihood
from ratefit.glm.smoothing.posterior import Posterior

_MAX_ROUNDS = 40
_UNDAMPED_ROUNDS = 8
_STEPS_PER_ROUND = 4
_STEPS_AT_FLAT_CURVES = 2
# Predicted gains in log marginal likelihood: at which REML has converged, and at which it is near enough to select the
# components a second time.
_TOLERANCE = 1e-4
_NEARLY_CONVERGED = 0.5
_REUSE_RADIUS = 0.01  # a Hessian from this near moves the variances by less than `_TOLERANCE` leaves them uncertain
_TRUST_RADIUS = 0.25  # the quadratic's maximum is taken as the true one if it moves no coefficient by more than this
# The same for a wide model, whose gain is a sum over many more variances, and whose Hessians cost far more.
_WIDE_TOLERANCE = 5e-3
_WIDE_TRUST_RADIUS = 1.0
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

    If the Hessian is costly, the sparse random effects are held at 0. The first REML round estimates them. A
    reduced model leaves all its coefficients to that round.
    """
    options = options.with_accuracy(Accuracy.START)
    start = starts.flat_rate_start(poisson)
    if poisson.is_reduced:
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


class _Schedule(NamedTuple):
    """How much care the rounds take. A radius is a distance that the coefficients may move."""

    reuse_radius: float  # before a costly Hessian is computed again
    early_reuse_radius: float  # the same, until the components have been selected for the last time
    trust_radius: float  # before a solver is run, in place of taking the quadratic's maximum
    tolerance: float
    selections: tuple[float, ...]  # for each selection of components, the predicted gain below which it is made
    is_from_flat: bool = False  # the first round is at flat curves

    @classmethod
    def for_evaluator(cls, evaluator: Evaluator, accuracy: Accuracy) -> "_Schedule":
        """Return the schedule. Components are selected twice at most, so that none can come and go for ever."""
        objective = evaluator.objective
        if objective.is_reduced:
            return cls._for_reduced(objective, accuracy)
        selections: tuple[float, ...] = (np.inf, _NEARLY_CONVERGED)
        if accuracy.is_approximate_fit and evaluator.hessian_is_costly:
            selections = selections[1:]  # it starts from the curves of a similar fit
        reuse = APPROXIMATE_REUSE_RADIUS if accuracy.is_approximate_fit else _REUSE_RADIUS
        effects = objective.penalised_effects
        # The variance between many low-volume levels changes by far more than the information does.
        if any(effect.prior.is_independent and len(effect.columns) >= MANY_LEVELS for effect in effects):
            return cls(reuse / 20, reuse / 20, _TRUST_RADIUS / 50, _TOLERANCE, selections)
        return cls(reuse, reuse, _TRUST_RADIUS, _TOLERANCE, selections)

    @classmethod
    def _for_reduced(cls, objective: Objective, accuracy: Accuracy) -> "_Schedule":
        """Return a schedule that spends no Hessian on a maximum whose variances are about to change.

        A fit that is only to be ranked keeps the components that it starts with, if it has any.
        """
        estimates = [objective.variance_components[effect.key] for effect in objective.likelihood.reducible_effects]
        is_from_flat = not any(any(estimate.variances) for estimate in estimates)
        rough = approximate_reuse_radius(objective)
        first = (np.inf,) if is_from_flat else ()
        if accuracy is Accuracy.CRITERIA:
            return cls(rough, rough, _WIDE_TRUST_RADIUS, _NEARLY_CONVERGED, first, is_from_flat)
        reuse = rough if accuracy.is_approximate_fit else REDUCED_REUSE_RADIUS
        tolerance = _WIDE_TOLERANCE * 10 if accuracy.is_approximate_fit else _WIDE_TOLERANCE
        return cls(reuse, rough, _WIDE_TRUST_RADIUS, tolerance, (*first, _NEARLY_CONVERGED), is_from_flat)


def _iterate(objective: Objective, solution: Solution, workspace: Workspace, options: SolverOptions) -> RemlEstimate:
    """Return the estimate at a fixed Pearson scale, by alternating between the variances and the coefficients."""
    if not objective.penalised_effects:
        return RemlEstimate(objective, solution)
    newton_options = replace(options, method="mle")
    hessian_is_costly = workspace.evaluator(objective).hessian_is_costly
    schedule = _Schedule.for_evaluator(workspace.evaluator(objective), options.accuracy)
    updater = _VarianceUpdater(schedule)
    iterations, has_converged = 0, False
    for _ in range(_MAX_ROUNDS):
        if not solution.is_maximum:
            break
        reuse_radius = updater.reuse_radius
        proposal = _propose(workspace.evaluator(objective).reusing_hessians(reuse_radius), solution, updater)
        if not proposal:
            break
        has_converged = proposal.has_converged and reuse_radius == schedule.reuse_radius
        objective = proposal.objective
        iterations += solution.iterations

        point = solution.coefficients
        start = _better_start(workspace.evaluator(objective).with_barrier(solution.barrier), point, proposal.maximum)
        if hessian_is_costly and proposal.distance < schedule.trust_radius and start is not point:
            # The move to the quadratic's maximum was a Newton step already, and the next round takes another.
            solution = replace(solution.without_hessian(), coefficients=start, iterations=1)
            has_converged = has_converged and proposal.distance < schedule.reuse_radius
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


def _propose(evaluator: Evaluator, solution: Solution, updater: "_VarianceUpdater") -> _Proposal | None:
    """Return the result of one round, or None if the quadratic has no maximum."""
    objective, point = evaluator.objective, solution.coefficients
    approximation = laplace_approximation(evaluator, point, solution.barrier, is_constrained=False)
    if not approximation:
        return None
    posterior, predicted_gain = updater.update(evaluator, solution, approximation)
    variance_components, mode = monotone.constrained_mode(posterior)
    has_converged = predicted_gain < updater.schedule.tolerance and _same_active_sets(objective, variance_components)
    updated = objective.with_variance_components(variance_components)
    maximum = posterior.quadratic.coefficients(mode)
    distance = updated.distance(maximum - point, posterior.quadratic.information)
    return _Proposal(updated, maximum, distance, has_converged)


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


class _Move(NamedTuple):
    """The last change that was proposed for an effect's variances, and the share of it that each took."""

    change: Array
    share: Array


class _VarianceUpdater:
    """The update of the variance components in each round, with what it must remember from earlier rounds."""

    def __init__(self, schedule: _Schedule) -> None:
        self.schedule = schedule
        self._selections_left = list(schedule.selections)
        self._rounds = 0
        self._last_moves: dict[EffectKey, _Move] = {}

    @property
    def reuse_radius(self) -> float:
        """The reuse radius for the next round."""
        return self.schedule.early_reuse_radius if self._selections_left else self.schedule.reuse_radius

    def update(
        self, evaluator: Evaluator, solution: Solution, approximation: LaplaceApproximation
    ) -> VarianceUpdate[Posterior]:
        """Return the posterior at the new variances. The predicted gain is infinite if the components have changed."""
        quadratic = approximation.posterior.quadratic
        is_at_flat = self.schedule.is_from_flat and not self._rounds
        step_count = _STEPS_AT_FLAT_CURVES if is_at_flat else _STEPS_PER_ROUND
        posterior, predicted_gain = _step_variances(
            evaluator, solution, approximation, step_count, self.schedule.tolerance
        )
        if self._selections_left and not predicted_gain > self._selections_left[0]:
            del self._selections_left[0]
            before = posterior.variance_components
            posterior = _with_selected_components(posterior)
            if posterior.variance_components != before:
                predicted_gain = np.inf

        variance_components = posterior.variance_components
        if self._rounds >= _UNDAMPED_ROUNDS and predicted_gain < np.inf:
            variance_components, smallest_share = self._damp(
                evaluator.objective.variance_components, variance_components
            )
            predicted_gain = predicted_gain * smallest_share**2
        self._rounds += 1
        # Under a Pearson scale, the steps were taken on a rescaled quadratic, whose mode is not the one that is wanted.
        if variance_components is not posterior.variance_components or posterior.quadratic is not quadratic:
            posterior = Posterior(quadratic, variance_components)
        return VarianceUpdate(posterior, predicted_gain)

    def _damp(self, current: VariancesByEffect, proposed: VariancesByEffect) -> tuple[VariancesByEffect, float]:
        """Return the variances moved part of the way to their proposed values, and the smallest share that was taken.

        Where the quadratic is a poor guide, the rounds oscillate. Each reversal halves that variance's share.
        """
        damped = dict(proposed)
        smallest_share = 1.0
        for key, estimate in proposed.items():
            change = np.subtract(estimate.variances, current[key].variances)
            last = self._last_moves.get(key)
            if last and len(last.change) == len(change):
                share = np.where(change * last.change < 0, last.share / 2, last.share)
            else:
                share = np.ones(len(change))
            self._last_moves[key] = _Move(change, share)
            smallest_share = min(smallest_share, share.min())
            damped[key] = replace(estimate, variances=tuple((current[key].variances + share * change).tolist()))
        return damped, smallest_share


def _step_variances(
    evaluator: Evaluator, solution: Solution, approximation: LaplaceApproximation, step_count: int, tolerance: float
) -> VarianceUpdate[Posterior]:
    """Return the variances after a few average-information steps on the quadratic."""
    posterior = approximation.posterior
    pearson_scale = evaluator.objective.pearson_scale
    if pearson_scale != 1:
        # This has the marginal likelihood of the log-likelihood divided by the scale, as in a quasi-Poisson.
        rescaled = replace(posterior.quadratic, linear=posterior.quadratic.linear / pearson_scale**0.5)
        posterior = Posterior(rescaled, posterior.variance_components)
        return maximise_marginal_likelihood(posterior, step_count, tolerance)
    corrections = posterior.quadratic.information.memo.get_or_compute(
        "gradient corrections", None, lambda: gradient_corrections(evaluator, solution, approximation)
    )
    is_approximate = evaluator.hessian_is_costly and evaluator.hessian_reuse_radius >= APPROXIMATE_REUSE_RADIUS
    return maximise_marginal_likelihood(
        posterior, step_count, tolerance, corrections, takes_last_step=not is_approximate
    )


def _with_selected_components(posterior: Posterior) -> Posterior:
    """Return the posterior after selecting the components and jumps of each estimated curve."""
    selected = select_for_every_curve(posterior)
    try:
        return posterior if selected == posterior.variance_components else posterior.with_variances(selected)
    except np.linalg.LinAlgError:
        return posterior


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
