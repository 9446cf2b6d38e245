"""The log-likelihood of a portfolio as a function of the coefficients that are free."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ratefit.arrays import Array
from ratefit.data.partitions import Partitions
from ratefit.engine.curvature import FLAT, Curvature
from ratefit.engine.likelihood import Block, Rule, Sums, observed


@dataclass(frozen=True)
class Objective:
    blocks: Partitions[Block]
    free: Array  # positions of the coefficients that may move
    unit: float  # the weight of one record, at most 1
    claims: float
    basis: Array | None = None  # if given, they move only in these directions
    barrier: float = 0.0

    def __call__(self, coefficients: Array, rule: Rule = observed) -> Sums:
        sums = self.blocks.total(Block.sums, coefficients, rule, self.barrier)
        gradient = sums.gradient[self.free] if self.basis is None else sums.gradient[self.free] @ self.basis
        sums = sums._replace(gradient=gradient, hessian=self.narrow(sums.hessian))
        usable = np.isfinite(sums.value) and np.isfinite(gradient).all() and np.isfinite(sums.hessian).all()
        return sums if usable else sums._replace(value=-np.inf)

    def narrow(self, matrix: Array) -> Array:
        matrix = matrix[np.ix_(self.free, self.free)]
        return matrix if self.basis is None else np.asarray(self.basis.T @ matrix @ self.basis)

    def widen(self, step: Array, size: int) -> Array:
        """A step, or a matrix of them, over all the coefficients."""
        result = np.zeros((size, *step.shape[1:]))
        result[self.free] = step if self.basis is None else self.basis @ step
        return result

    def curvature(self, sums: Sums) -> Curvature:
        # A barrier's own curvature dwarfs the rest, which must not be mistaken for flat beside it.
        return Curvature(sums.hessian, sums.gradient, self.unit, FLAT / 1e3 if self.barrier else FLAT)

    def rounding(self, sums: Sums) -> float:
        """How far rounding alone can move the value."""
        return 4e-15 * (abs(sums.value) + 50 * self.claims) + 1e-12 * self.unit


class End(Enum):
    MAXIMUM = auto()
    COLLAPSED = auto()
    STALLED = auto()
    OUT_OF_ITERATIONS = auto()
    BAD_START = auto()


@dataclass(frozen=True)
class Climb:
    """Where a solver ended."""

    end: End
    coefficients: Array
    sums: Sums
    iterations: int
    objective: Objective


Solver = Callable[[Objective, Array, int, float], Climb]


def line_search(
    objective: Objective, at: Array, sums: Sums, step: Array, rule: Rule, slack: float
) -> tuple[Array, Sums, float] | None:
    """Halve a step until it gains, to within `slack`. Overflow, or leaving the support, is a step too long."""
    gain, whole = float(sums.gradient @ step), objective.widen(step, len(at))
    for halvings in range(32):
        length = 0.5**halvings
        trial = objective(at + length * whole, rule)
        if trial.value >= sums.value + 1e-4 * length * gain - slack:
            return at + length * whole, trial, length
    return None
