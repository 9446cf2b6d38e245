"""What the solvers have in common: how they end, and how they choose the length of a step."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.block import LikelihoodSums
from ratefit.glm.likelihood.information import InformationKind
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.optimise.evaluator import Evaluator
from ratefit.glm.optimise.options import SolverOptions

Termination = Enum("Termination", "MAXIMUM COLLAPSED STALLED OUT_OF_ITERATIONS BAD_START PRUNED")


@dataclass(frozen=True)
class Solution:
    """Where a solver ended. It has no hold on the records, so it can be kept for other models to start from."""

    termination: Termination
    coefficients: Array
    sums: LikelihoodSums
    iterations: int
    basis: Array | None  # set where some dispersion was held at the Poisson's for want of a maximum
    barrier: float
    # If it is PRUNED, its coefficients and value are predicted by one more step, and this is the most it might reach.
    upper_bound: float = np.inf

    @classmethod
    def for_objective(
        cls, objective: Objective, end: Termination, at: Array, sums: LikelihoodSums, iterations: int
    ) -> "Solution":
        return cls(end, at, sums, iterations, objective.basis, objective.barrier)


Solver = Callable[[Evaluator, Array, SolverOptions], Solution]


def line_search(
    evaluator: Evaluator, at: Array, sums: LikelihoodSums, step: Array, kind: InformationKind, slack: float
) -> tuple[Array, LikelihoodSums, float] | None:
    """Backtracking line search: halve the step until the value increases, to within `slack`.

    Return the point, its sums and the share of the step taken. Overflow, or leaving the support, is a step too long.
    """
    gain, whole = float(sums.gradient @ step), evaluator.objective.reparameterisation.from_free(step)
    for halvings in range(32):
        length = 0.5**halvings
        enough = sums.value + 1e-4 * length * gain - slack
        # A long step often fails, and its Hessian would be wasted.
        if (
            evaluator.hessian_is_costly
            and length * np.abs(step).max() > 1
            and evaluator.value(at + length * whole) < enough
        ):
            continue
        if (trial := evaluator(at + length * whole, kind)).value >= enough:
            return at + length * whole, trial, length
    return None
