"""The result that every solver returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.objective import Objective, ObjectiveSums
from ratefit.glm.optimise.evaluator import Evaluator
from ratefit.glm.optimise.options import SolverOptions


class Termination(Enum):
    """Why a solver stopped."""

    MAXIMUM = auto()
    UNBOUNDED = auto()  # the likelihood grows without bound as a dispersion falls
    STALLED = auto()  # no step increases the likelihood, but this is not a maximum
    OUT_OF_ITERATIONS = auto()
    BAD_START = auto()  # the likelihood is 0 at the starting values
    PRUNED = auto()  # it had no prospect of reaching the options' cutoff


@dataclass(frozen=True)
class Solution:
    """Where a solver ended. It does not refer to the records, so it can be kept for other models to start from."""

    termination: Termination
    coefficients: Array  # scaled
    sums: ObjectiveSums
    iterations: int
    basis: Array | None  # the objective's; set where an unbounded likelihood had a dispersion held at the Poisson's
    barrier: float  # the objective's
    # If it is PRUNED, its coefficients and value are predicted by one more step, and this is the most it might reach.
    upper_bound: float = np.inf

    @classmethod
    def for_objective(
        cls, objective: Objective, termination: Termination, point: Array, sums: ObjectiveSums, iterations: int
    ) -> "Solution":
        return cls(termination, point, sums, iterations, objective.basis, objective.barrier)

    def without_hessian(self) -> "Solution":
        """Return a copy that does not keep the matrices of its Hessian in memory."""
        return replace(self, sums=self.sums._replace(hessian=np.zeros((0, 0)), elimination=None))

    @property
    def is_maximum(self) -> bool:
        return self.termination is Termination.MAXIMUM


Solver = Callable[[Evaluator, Array, SolverOptions], Solution]
