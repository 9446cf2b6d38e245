"""Newton's method on the full likelihood, including maxima that lie at infinity or on an edge."""

from dataclasses import replace

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.information import observed
from ratefit.glm.optimise.evaluator import Evaluator
from ratefit.glm.optimise.options import SolverOptions
from ratefit.glm.optimise.solution import Solution, Solver, Termination, line_search

LONGEST_STEP = 4.0
_CAUTIOUS = 1.0  # where a step that fails is costly, longer ones must be earned
_EXTRAPOLATION = 32.0
_BARRIERS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)


def newton(evaluator: Evaluator, start: Array, options: SolverOptions, stop_at: float = 0.0) -> Solution:
    """Return the maximum by Newton's method with a line search, or the first point with a decrement below `stop_at`.

    Converged means concave, with a Newton decrement below the tolerance and a step that has died away. Where the
    maximum lies at infinity, the likelihood approaches it exponentially: the decrement vanishes but the steps do not
    shorten. One long extrapolation then reaches the limit to rounding, and that direction is flat from there on.
    """
    objective, max_iterations = evaluator.objective, options.max_iterations
    at, sums = start, evaluator(start)
    if sums.value == -np.inf:
        return Solution.for_objective(objective, Termination.BAD_START, at, sums, 0)
    settled = crawling = striding = 0
    longest = _CAUTIOUS if evaluator.is_large else LONGEST_STEP
    for iteration in range(max_iterations + 1):
        if sums.unbounded_rows:
            return Solution.for_objective(objective, Termination.COLLAPSED, at, sums, iteration)
        curvature = evaluator.factorise(sums)
        # On a linear scale the way to infinity is long, so a run of longest steps earns longer ones.
        step = curvature.solve(sums.gradient, longest * 2.0 ** np.clip(striding - 10, 0, 30))
        if evaluator.is_large and striding <= 10:  # the directions' own steps may add up to more
            step *= longest / max(np.abs(step).max(initial=0), longest)
        decrement, length = float(sums.gradient @ step), np.abs(step).max(initial=0)
        if stop_at and curvature.is_concave and decrement < stop_at:
            return Solution.for_objective(objective, Termination.MAXIMUM, at, sums, iteration)
        # The step foresees half of the decrement. A likelihood is far from that only where the step is long.
        upper_bound = sums.value + decrement * (3 if length < 0.9 * _CAUTIOUS else 30) + 3 * objective.record_weight
        if upper_bound < options.cutoff and curvature.is_concave:
            predicted = sums._replace(value=sums.value + decrement / 2)
            pruned = Solution.for_objective(
                objective, Termination.PRUNED, at + objective.reparameterisation.from_free(step), predicted, iteration
            )
            return replace(pruned, upper_bound=upper_bound)
        rounding = evaluator.rounding_error(sums)
        settled = settled + 1 if curvature.is_concave and decrement < options.tolerance * objective.record_weight else 0
        if settled and (length < 1e-5 or (length < 1e-2 and settled > 2)):
            if not objective.barrier and length < 1e-5:
                # The last step is too short to need checking, and doubles the digits for nothing.
                at = at + objective.reparameterisation.from_free(step)
                sums = sums._replace(log_likelihood=sums.log_likelihood + decrement / 2)
            # On a linear scale, a limit is approached as 1 / coefficient, and is still some way off when flat.
            far = at.copy()
            far[objective.free] *= np.where(np.abs(at[objective.free]) > 500, 1e8, 1.0)
            if (far != at).any() and (extrapolated := evaluator(far)).value > sums.value + 1e-9:
                at, sums = far, extrapolated
                continue
            return Solution.for_objective(objective, Termination.MAXIMUM, at, sums, iteration)
        if iteration == max_iterations:
            break
        spent = (
            decrement < max(1e-6 * objective.record_weight, 100 * rounding)
            and not evaluator.uses_approximate_derivatives
        )
        if curvature.is_concave and length > 1e-2 and spent:
            far = at + _EXTRAPOLATION * objective.reparameterisation.from_free(step)
            if (extrapolated := evaluator(far)).value >= sums.value - rounding:
                at, sums = far, extrapolated
                continue
        found = line_search(evaluator, at, sums, step, observed, rounding)
        crawling = crawling + 1 if found and found[2] < 1e-4 else 0
        if found is None or crawling > 5:
            return Solution.for_objective(objective, Termination.STALLED, at, sums, iteration)
        at, sums, taken = found
        longest = min(2 * longest, LONGEST_STEP) if taken == 1 and length > 0.9 * longest else longest
        striding = striding + 1 if taken * length > 0.9 * LONGEST_STEP else 0
    return Solution.for_objective(objective, Termination.OUT_OF_ITERATIONS, at, sums, max_iterations)


def interior_path(evaluator: Evaluator, start: Array, options: SolverOptions, solver: Solver) -> Solution:
    """The maximum over a region with edges, as the limit of maxima behind an ever weaker barrier.

    A strong barrier is the surest guide along an edge, but it can push a likelihood with several peaks to the wrong
    one. So the weakest is tried first, briefly: it finds any maximum that is not on an edge.
    """
    brief = replace(options, max_iterations=min(options.max_iterations, 30))
    solution = _follow(evaluator, _BARRIERS[-1:], start, brief, solver)
    for barriers in (_BARRIERS[2:], _BARRIERS):
        if solution.termination in (Termination.STALLED, Termination.OUT_OF_ITERATIONS):
            solution = _follow(evaluator, barriers, start, options, solver)
    return solution


def _follow(
    evaluator: Evaluator, barriers: tuple[float, ...], at: Array, options: SolverOptions, solver: Solver
) -> Solution:
    previous, iterations = None, 0
    for barrier in barriers:
        weaker = evaluator.with_barrier(barrier)
        # Near its end the path is straight in the barrier's weight, so the last two points predict the next.
        guess = at if previous is None else at + (at - previous) / 10
        guess = guess if previous is None or weaker(guess).value > weaker(at).value else at
        solution = solver(weaker, guess, options.after_iterations(iterations))
        iterations += solution.iterations
        if solution.termination is not Termination.MAXIMUM:
            break
        previous, at = (None if barrier == barriers[0] else at), solution.coefficients
    return replace(solution, iterations=iterations)
