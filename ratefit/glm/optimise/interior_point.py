"""The interior-point method, for a maximum that may lie at a rate of 0 or at the end of a family's support."""

from dataclasses import replace

from ratefit.arrays import Array
from ratefit.glm.optimise.evaluator import Evaluator
from ratefit.glm.optimise.options import SolverOptions
from ratefit.glm.optimise.solution import Solution, Solver, Termination

_BARRIER_WEIGHTS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)
_FIRST_TRY_ITERATIONS = 30


def interior_point(evaluator: Evaluator, start: Array, options: SolverOptions, solver: Solver) -> Solution:
    """Return the constrained maximum, as the limit of the maxima under an ever weaker log barrier.

    A strong barrier is the surest way to follow an edge, but it can push a likelihood with several local maxima to
    the wrong one. So the weakest barrier is tried first, briefly: it finds any maximum that is not on an edge. Only if
    that fails is the path followed from a stronger barrier.
    """
    brief_options = replace(options, max_iterations=min(options.max_iterations, _FIRST_TRY_ITERATIONS))
    solution = _follow_central_path(evaluator, _BARRIER_WEIGHTS[-1:], start, brief_options, solver)
    for barriers in (_BARRIER_WEIGHTS[2:], _BARRIER_WEIGHTS):
        if solution.termination in (Termination.STALLED, Termination.OUT_OF_ITERATIONS):
            solution = _follow_central_path(evaluator, barriers, start, options, solver)
    return solution


def _follow_central_path(
    evaluator: Evaluator, barriers: tuple[float, ...], start: Array, options: SolverOptions, solver: Solver
) -> Solution:
    """Return the maximum under the last barrier, by maximising under each in turn; or else the first failure."""
    maxima: list[Array] = []
    iterations = 0
    for barrier in barriers:
        with_barrier = evaluator.with_barrier(barrier)
        point = maxima[-1] if maxima else start
        if len(maxima) >= 2:
            # Near its end the path is linear in the barrier's weight, so the last two maxima predict the next.
            predicted = point + (point - maxima[-2]) / 10
            if with_barrier(predicted).value > with_barrier(point).value:
                point = predicted
        solution = solver(with_barrier, point, options.after_iterations(iterations))
        iterations += solution.iterations
        if not solution.is_maximum:
            break
        maxima.append(solution.coefficients)
    return replace(solution, iterations=iterations)
