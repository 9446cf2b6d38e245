"""The EM algorithm of Tzougas (2020, 2022), with quasi-Newton acceleration (Jamshidian and Jennrich 1997).

The papers' M-step is one Newton step for each set of coefficients, on the expected complete-data log-likelihood. Here
that step is the initial inverse Hessian of limited-memory BFGS, whose updates then estimate the missing information.
"""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.information import complete_data
from ratefit.glm.linalg.hessian import HessianFactor
from ratefit.glm.optimise.evaluator import Evaluator
from ratefit.glm.optimise.line_search import AcceptedStep, line_search
from ratefit.glm.optimise.newton import newton
from ratefit.glm.optimise.options import SolverOptions
from ratefit.glm.optimise.solution import Solution, Termination

_BFGS_MEMORY = 40  # steps
_FINAL_DECREMENT = 1e-6  # the Newton decrement at which EM hands over to Newton's method
_MAX_STEP = 2  # in any coordinate


class _BfgsPair(NamedTuple):
    """One past step, and the fall in the gradient over it."""

    step: Array
    gradient_fall: Array


def em(evaluator: Evaluator, start: Array, options: SolverOptions, stop_at: float = 0.0) -> Solution:
    """Return the maximum by EM, confirmed by Newton's method.

    EM's steps can be short far from a maximum. So convergence is judged, and any last digits are found, with the
    observed information of Louis (1982).
    """
    solution = expectation_maximisation(evaluator, start, options.max_iterations)
    if solution.termination in (Termination.BAD_START, Termination.OUT_OF_ITERATIONS):
        return solution
    confirmed = newton(evaluator, solution.coefficients, options.after_iterations(solution.iterations), stop_at)
    return replace(confirmed, iterations=solution.iterations + confirmed.iterations)


def expectation_maximisation(evaluator: Evaluator, start: Array, max_iterations: int) -> Solution:
    """Return where the accelerated EM algorithm ends. The likelihood never falls from one iteration to the next."""
    objective = evaluator.objective
    point, sums = start, evaluator(start, complete_data)
    if sums.value == -np.inf:
        return Solution.for_objective(objective, Termination.BAD_START, point, sums, 0)
    memory: deque[_BfgsPair] = deque(maxlen=_BFGS_MEMORY)
    final_decrement = max(_FINAL_DECREMENT * objective.record_weight, 10 * evaluator.rounding_error(sums))
    for iteration in range(max_iterations):
        step = _bfgs_step(evaluator.factorise(sums), sums.gradient, memory)
        step *= _MAX_STEP / max(np.abs(step).max(initial=0), _MAX_STEP)
        # The true decrement takes a further pass, so it is computed only once EM's own is small.
        if sums.gradient @ step < final_decrement / 100 and _newton_decrement(evaluator, point) < final_decrement:
            return Solution.for_objective(objective, Termination.MAXIMUM, point, sums, iteration)

        accepted = line_search(evaluator, point, sums, step, complete_data, slack=0.0)
        if accepted is None or accepted.sums.value == sums.value:
            if not memory:
                return Solution.for_objective(objective, Termination.STALLED, point, sums, iteration)
            memory.clear()  # try again with a plain M-step
            continue
        pair = _BfgsPair(step * accepted.length, sums.gradient - accepted.sums.gradient)
        if pair.step @ pair.gradient_fall > 0:
            memory.append(pair)
        elif accepted.length == 1:
            # The likelihood is convex here, so BFGS cannot be updated, and plain EM would be very slow.
            accepted = _double_step(evaluator, point, step, accepted)
        point, sums = accepted.point, accepted.sums
    return Solution.for_objective(objective, Termination.OUT_OF_ITERATIONS, point, sums, max_iterations)


def _newton_decrement(evaluator: Evaluator, point: Array) -> float:
    """Return g'(-H)^-1 g for the observed Hessian H, which is twice the gain that a Newton step predicts."""
    sums = evaluator(point)
    return float(sums.gradient @ evaluator.factorise(sums).solve(sums.gradient))


def _double_step(evaluator: Evaluator, point: Array, step: Array, accepted: AcceptedStep) -> AcceptedStep:
    """Return the step doubled for as long as the likelihood rises, and the step stays within `_MAX_STEP`."""
    for doublings in range(1, 20):
        further = point + evaluator.objective.reparameterisation.from_free(step * 2**doublings)
        if np.abs(further - point).max() > _MAX_STEP:
            break
        sums = evaluator(further, complete_data)
        if sums.value <= accepted.sums.value:
            break
        accepted = AcceptedStep(further, sums, 2.0**doublings)
    return accepted


def _bfgs_step(m_step: HessianFactor, gradient: Array, memory: deque[_BfgsPair]) -> Array:
    """Return the step of limited-memory BFGS by its two-loop recursion. With an empty memory, it is the M-step."""
    alphas = []
    for past_step, gradient_fall in reversed(memory):
        alphas.append(past_step @ gradient / (past_step @ gradient_fall))
        gradient = gradient - alphas[-1] * gradient_fall
    step = m_step.solve(gradient)
    for (past_step, gradient_fall), alpha in zip(memory, reversed(alphas), strict=True):
        beta = gradient_fall @ step / (past_step @ gradient_fall)
        step = step + past_step * (alpha - beta)
    return step
