"""The EM algorithm of Tzougas (2020, 2022), with quasi-Newton acceleration (Jamshidian and Jennrich 1997).

The papers' M-step is one Newton step for each set of coefficients on the expected complete-data likelihood. That
step is the metric here, and the last few steps teach it the information that is missing.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.information import complete_data
from ratefit.glm.linalg.hessian import HessianFactor
from ratefit.glm.optimise.evaluator import Evaluator
from ratefit.glm.optimise.newton import newton
from ratefit.glm.optimise.options import SolverOptions
from ratefit.glm.optimise.solution import Solution, Termination, line_search

_MEMORY = 40
_CLOSE = 1e-6  # a Newton decrement at which EM has done its work


def em(evaluator: Evaluator, start: Array, options: SolverOptions, stop_at: float = 0.0) -> Solution:
    """EM's small steps prove nothing, so the verdict, and any last digits, come from Louis's information."""
    solution = expectation_maximisation(evaluator, start, options.max_iterations)
    if solution.termination in (Termination.BAD_START, Termination.OUT_OF_ITERATIONS):
        return solution
    verdict = newton(evaluator, solution.coefficients, options.after_iterations(solution.iterations), stop_at)
    return replace(verdict, iterations=solution.iterations + verdict.iterations)


def expectation_maximisation(evaluator: Evaluator, start: Array, max_iterations: int) -> Solution:
    objective = evaluator.objective
    at, sums = start, evaluator(start, complete_data)
    if sums.value == -np.inf:
        return Solution.for_objective(objective, Termination.BAD_START, at, sums, 0)
    memory: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    close = max(_CLOSE * objective.record_weight, 10 * evaluator.rounding_error(sums))
    for iteration in range(max_iterations):
        step = _accelerated(evaluator.factorise(sums), sums.gradient, memory)
        step *= 2 / max(np.abs(step).max(initial=0), 2)
        if sums.gradient @ step < close / 100:
            louis = evaluator(at)
            if louis.gradient @ evaluator.factorise(louis).solve(louis.gradient) < close:
                return Solution.for_objective(objective, Termination.MAXIMUM, at, sums, iteration)
        # No slack: the likelihood never falls.
        found = line_search(evaluator, at, sums, step, complete_data, slack=0.0)
        if found is None or found[1].value == sums.value:
            if not memory:
                return Solution.for_objective(objective, Termination.STALLED, at, sums, iteration)
            memory.clear()
            continue
        moved, turned = step * found[2], sums.gradient - found[1].gradient
        if moved @ turned > 0:
            memory.append((moved, turned))
        elif found[2] == 1:
            # The likelihood is convex here, where nothing can be learned and plain EM creeps. Stride out instead.
            for doubling in range(1, 20):
                further = at + objective.reparameterisation.from_free(step * 2**doubling)
                if (
                    np.abs(further - at).max() > 2
                    or (trial := evaluator(further, complete_data)).value <= found[1].value
                ):
                    break
                found = (further, trial, 1.0)
        at, sums, _ = found
    return Solution.for_objective(objective, Termination.OUT_OF_ITERATIONS, at, sums, max_iterations)


def _accelerated(m_step: HessianFactor, gradient: Array, memory: deque[tuple[Array, Array]]) -> Array:
    """The two-loop recursion of limited-memory BFGS, around the M-step. With no memory, it is the M-step."""
    shares = []
    for moved, turned in reversed(memory):
        shares.append(moved @ gradient / (moved @ turned))
        gradient = gradient - shares[-1] * turned
    step = m_step.solve(gradient)
    for (moved, turned), share in zip(memory, reversed(shares), strict=True):
        step = step + moved * (share - turned @ step / (moved @ turned))
    return step
