"""What the solvers have in common: how they end, and how they choose the length of a step."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.block import Sums
from ratefit.glm.likelihood.information import InformationKind
from ratefit.glm.likelihood.objective import Objective

End = Enum("End", "MAXIMUM COLLAPSED STALLED OUT_OF_ITERATIONS BAD_START")


@dataclass(frozen=True)
class Search:
    method: str = "mle"
    max_iterations: int = 500
    tolerance: float = 1e-8
    sketch: bool = False  # on a large book, a maximum that is plainly in sight needs no exact steps to confirm it
    brief: bool = False  # and only its height is wanted


@dataclass(frozen=True)
class Solution:
    """Where a solver ended. It has no hold on the records, so it can be kept for other models to start from."""

    end: End
    coefficients: Array
    sums: Sums
    iterations: int
    basis: Array | None  # set where some dispersion was held at the Poisson's for want of a maximum
    barrier: float

    @classmethod
    def of(cls, objective: Objective, end: End, at: Array, sums: Sums, iterations: int) -> "Solution":
        return cls(end, at, sums, iterations, objective.basis, objective.barrier)


class Beaten(Exception):
    """A climb was given up, as it could not reach the height that it had `to_beat`."""

    def __init__(self, coefficients: Array, value: float, reach: float) -> None:
        self.coefficients, self.value = coefficients, value  # as one more step foresaw them
        self.reach = reach  # the most that it could hope for


Solver = Callable[[Objective, Array, int, float], Solution]


def line_search(
    objective: Objective, at: Array, sums: Sums, step: Array, kind: InformationKind, slack: float
) -> tuple[Array, Sums, float] | None:
    """Halve a step until it gains, to within `slack`. Overflow, or leaving the support, is a step too long."""
    gain, whole = float(sums.gradient @ step), objective.from_free(step)
    for halvings in range(32):
        length = 0.5**halvings
        enough = sums.value + 1e-4 * length * gain - slack
        # A long step often fails, and its Hessian would be wasted.
        if objective.dear and length * np.abs(step).max() > 1 and objective.value(at + length * whole) < enough:
            continue
        if (trial := objective(at + length * whole, kind)).value >= enough:
            return at + length * whole, trial, length
    return None
