"""Newton's method on the full likelihood, including maxima that lie at infinity.

The *Newton decrement* is g'(-H)^-1 g, for the gradient g and the Hessian H. It is twice the gain in the objective that
a full step predicts. The *length* of a step is its largest change in any coordinate.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.information import observed
from ratefit.glm.likelihood.objective import ObjectiveSums
from ratefit.glm.optimise.evaluator import Evaluator
from ratefit.glm.optimise.line_search import line_search
from ratefit.glm.optimise.options import SolverOptions
from ratefit.glm.optimise.solution import Solution, Termination

_MAX_STEP = 4.0
_FIRST_MAX_STEP_ON_LARGE_BOOK = 1.0  # there a step that fails is costly
_LONG_STEPS_BEFORE_GROWTH = 10
_NEGLIGIBLE_STEP = 1e-5
_SHORT_STEP = 1e-2
_EXTRAPOLATION = 32.0  # steps, which reach an exponentially approached limit to rounding
# The search has stalled if more than so many steps in a row are cut to less than this length by the line search.
_MAX_TINY_STEPS = 5
_TINY_STEP = 1e-4
_HUGE_COEFFICIENT = 500


class _NewtonStep(NamedTuple):
    """A proposed step in the free coordinates."""

    step: Array
    decrement: float
    length: float
    is_concave: bool  # the objective, at the start of the step


@dataclass
class _StepLimit:
    """The longest step that is allowed, which grows while steps of that length succeed."""

    length: float
    long_steps: int = 0  # how many steps in a row have been nearly `_MAX_STEP` long or more

    def propose(self, evaluator: Evaluator, sums: ObjectiveSums) -> _NewtonStep:
        """Return Newton's step from these sums, within the limit."""
        factor = evaluator.factorise(sums)
        # Under an identity link the way to infinity is long, so after a run of long steps each may be twice the last.
        doublings = np.clip(self.long_steps - _LONG_STEPS_BEFORE_GROWTH, 0, 30)
        step = factor.solve(sums.gradient, self.length * 2.0**doublings)
        if evaluator.is_large and not doublings:
            # `solve` limits the step along each eigenvector, and their sum may still be longer.
            step *= self.length / max(np.abs(step).max(initial=0), self.length)
        return _NewtonStep(step, float(sums.gradient @ step), np.abs(step).max(initial=0), factor.is_concave)

    def update(self, proposed_length: float, share_taken: float) -> None:
        if share_taken == 1 and proposed_length > 0.9 * self.length:
            self.length = min(2 * self.length, _MAX_STEP)
        self.long_steps = self.long_steps + 1 if share_taken * proposed_length > 0.9 * _MAX_STEP else 0


def newton(evaluator: Evaluator, start: Array, options: SolverOptions, stop_at: float = 0.0) -> Solution:
    """Return the maximum by Newton's method with a line search, or the first point with a decrement below `stop_at`.

    Converged means concave, with a Newton decrement below the tolerance and a step that has died away. Where the
    maximum lies at infinity, the likelihood approaches it exponentially: the decrement vanishes but the steps do not
    shorten. One long extrapolation then reaches the limit to rounding, and the Hessian is null in that direction.
    """
    objective = evaluator.objective
    point, sums = start, evaluator(start)

    def finish(termination: Termination, iterations: int) -> Solution:
        return Solution.for_objective(objective, termination, point, sums, iterations)

    if sums.value == -np.inf:
        return finish(Termination.BAD_START, 0)
    limit = _StepLimit(_FIRST_MAX_STEP_ON_LARGE_BOOK if evaluator.is_large else _MAX_STEP)
    steps_within_tolerance = tiny_steps = 0
    for iteration in range(options.max_iterations + 1):
        if sums.unbounded_rows:
            return finish(Termination.UNBOUNDED, iteration)
        proposal = limit.propose(evaluator, sums)
        if stop_at and proposal.is_concave and proposal.decrement < stop_at:
            return finish(Termination.MAXIMUM, iteration)
        if pruned := _prune(evaluator, point, sums, proposal, options.cutoff, iteration):
            return pruned

        is_within_tolerance = proposal.is_concave and proposal.decrement < options.tolerance * objective.record_weight
        steps_within_tolerance = steps_within_tolerance + 1 if is_within_tolerance else 0
        if _has_converged(proposal, steps_within_tolerance):
            point, sums = _take_last_step(evaluator, point, sums, proposal)
            extrapolated = _extrapolate_large_coefficients(evaluator, point, sums)
            if extrapolated is None:
                return finish(Termination.MAXIMUM, iteration)
        elif iteration == options.max_iterations:
            break
        else:
            extrapolated = _extrapolate_along_step(evaluator, point, sums, proposal)
        if extrapolated is not None:
            point, sums = extrapolated
            continue

        accepted = line_search(evaluator, point, sums, proposal.step, observed, evaluator.rounding_error(sums))
        tiny_steps = tiny_steps + 1 if accepted and accepted.length < _TINY_STEP else 0
        if accepted is None or tiny_steps > _MAX_TINY_STEPS:
            return finish(Termination.STALLED, iteration)
        point, sums = accepted.point, accepted.sums
        limit.update(proposal.length, accepted.length)
    return finish(Termination.OUT_OF_ITERATIONS, options.max_iterations)


def _has_converged(proposal: _NewtonStep, steps_within_tolerance: int) -> bool:
    """Return whether the decrement is within the tolerance, with a negligible step or a third short one."""
    if proposal.length < _NEGLIGIBLE_STEP:
        return steps_within_tolerance > 0
    return proposal.length < _SHORT_STEP and steps_within_tolerance > 2


def _prune(
    evaluator: Evaluator, point: Array, sums: ObjectiveSums, proposal: _NewtonStep, cutoff: float, iteration: int
) -> Solution | None:
    """Return a PRUNED solution if even a generous bound on the maximum is below the cutoff, and otherwise None.

    The step predicts a gain of half the decrement. The true gain is far from that only where the step is long.
    """
    objective = evaluator.objective
    decrements = 3 if proposal.length < 0.9 * _FIRST_MAX_STEP_ON_LARGE_BOOK else 30
    upper_bound = sums.value + proposal.decrement * decrements + 3 * objective.record_weight
    if not (upper_bound < cutoff and proposal.is_concave):
        return None
    predicted_point = point + objective.reparameterisation.from_free(proposal.step)
    predicted_sums = sums._replace(value=sums.value + proposal.decrement / 2)
    pruned = Solution.for_objective(objective, Termination.PRUNED, predicted_point, predicted_sums, iteration)
    return replace(pruned, upper_bound=upper_bound)


def _take_last_step(
    evaluator: Evaluator, point: Array, sums: ObjectiveSums, proposal: _NewtonStep
) -> tuple[Array, ObjectiveSums]:
    """Return the point after a negligible last step, which doubles the correct digits without a further pass."""
    objective = evaluator.objective
    if objective.barrier or not proposal.length < _NEGLIGIBLE_STEP:
        return point, sums
    last_point = point + objective.reparameterisation.from_free(proposal.step)
    return last_point, sums._replace(log_likelihood=sums.log_likelihood + proposal.decrement / 2)


def _extrapolate_large_coefficients(
    evaluator: Evaluator, point: Array, sums: ObjectiveSums
) -> tuple[Array, ObjectiveSums] | None:
    """Return the point with its huge coefficients made far larger still, if that raises the objective.

    Under an identity link, a limit is approached only as 1 / coefficient. So the objective is still some way from its
    limit when its gradient is already within the tolerance.
    """
    free = evaluator.objective.free
    far_point = point.copy()
    far_point[free] *= np.where(np.abs(point[free]) > _HUGE_COEFFICIENT, 1e8, 1.0)
    if not (far_point != point).any():
        return None
    far_sums = evaluator(far_point)
    return (far_point, far_sums) if far_sums.value > sums.value + 1e-9 else None


def _extrapolate_along_step(
    evaluator: Evaluator, point: Array, sums: ObjectiveSums, proposal: _NewtonStep
) -> tuple[Array, ObjectiveSums] | None:
    """Return a point many steps ahead, if the step is long but gains nothing, and the objective is no lower there."""
    objective = evaluator.objective
    rounding_error = evaluator.rounding_error(sums)
    gains_nothing = proposal.decrement < max(1e-6 * objective.record_weight, 100 * rounding_error)
    heads_for_infinity = proposal.is_concave and proposal.length > _SHORT_STEP and gains_nothing
    if not heads_for_infinity or evaluator.uses_approximate_derivatives:
        return None
    far_point = point + _EXTRAPOLATION * objective.reparameterisation.from_free(proposal.step)
    far_sums = evaluator(far_point)
    return (far_point, far_sums) if far_sums.value >= sums.value - rounding_error else None
