"""A penalty, in the form that gives it a meaning: a normal law for an effect's coefficients, before any claim."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, sum_by

NONE = -1


@dataclass(frozen=True, eq=False)
class Prior:
    """The coefficients are `basis @ a`, where `a` has mean 0 and the covariance sum(variance x component).

    The fit estimates each component's variance. What has no variance is held at exactly 0.
    """

    components: tuple[Array, ...]  # each a diagonal, or a positive definite matrix
    basis: Array | None = None  # square and invertible; None for the identity
    variances: tuple[float, ...] | None = None  # where the config fixes them
    difference_count: int = 0  # so many of `a` are differences between neighbours, of which any may be a jump
    direction: int = 0  # the sign that those differences must have
    inclusion_penalties: tuple[
        float, ...
    ] = ()  # the gain in log marginal likelihood that a curve's components must each bring
    exposure: Array | None = None  # of each coefficient's level, and last of a curve's base

    @property
    def is_independent(self) -> bool:
        return self.basis is None and len(self.components) == 1 and self.components[0].ndim == 1

    @cached_property
    def inverse_basis(self) -> Array | None:
        return None if self.basis is None else np.linalg.inv(self.basis)

    def between_level_variance(self, covariance: Array, by_exposure: bool = False) -> float:
        """The variance between levels that a covariance of `a`, or its diagonal, implies."""
        if self.basis is None:
            return float(covariance.mean())
        gram = self._gram(self.exposure) if by_exposure and self.exposure is not None else self._even_gram
        return float(((gram if covariance.ndim == 2 else np.diag(gram)) * covariance).sum())

    @cached_property
    def _even_gram(self) -> Array:
        return self._gram(np.ones(len(self.components[0]) + bool(self.difference_count)))

    def _gram(self, weight: Array) -> Array:
        assert self.basis is not None
        levels, share = np.pad(self.basis, [(0, len(weight) - len(self.basis)), (0, 0)]), weight / weight.sum()
        levels = levels - share @ levels * bool(self.difference_count)
        return np.asarray(levels.T * share @ levels)

    @cached_property
    def signature(self) -> tuple[object, ...]:
        arrays = (*self.components, *([] if self.basis is None else [self.basis]))
        return (*(hash(each.tobytes()) for each in arrays), self.variances, self.difference_count, self.direction)


class TableAxis(NamedTuple):
    """The rows of a table along one variable. Several levels may share a row."""

    labels: Sequence[str]
    row_by_code: Array  # NONE for a code that takes no effect from the table

    @classmethod
    def from_levels(cls, levels: Sequence[str]) -> "TableAxis":
        return cls(levels, np.arange(len(levels)))

    def rows(self, codes: Array) -> Array:
        return np.append(self.row_by_code, NONE)[np.minimum(codes.astype(np.intp), len(self.row_by_code))]

    def totals(self, by_level: Array) -> Array:
        return sum_by(self.row_by_code[: len(by_level)] + 1, by_level, len(self.labels) + 1)[1:]


def cell_indices(axes: Sequence[TableAxis], codes: Sequence[Array]) -> Array:
    """In a table with these axes, row by row; NONE outside it."""
    rows = [axis.rows(own) for axis, own in zip(axes, codes, strict=True)]
    if len(rows) == 1:
        return rows[0]
    cell = np.ravel_multi_index(rows, [len(axis.labels) for axis in axes], mode="clip")
    return np.where(np.min(rows, axis=0) == NONE, NONE, cell)


class PenalisedTable(NamedTuple):
    """A penalised table of one variable. Its main effect is the sum of one or more."""

    axis: TableAxis
    prior: Prior
    base: int | None = None  # the row that has no coefficient


def centred(contrasts: Array, exposure: Array) -> Array:
    """A column of ones, and then the contrasts with their means taken out."""
    return np.column_stack([np.ones(len(exposure)), contrasts - exposure @ contrasts / exposure.sum()])


def exchangeable(rows: int) -> Array:
    """Orthonormal contrasts, under which no row is closer to one than to another."""
    return np.asarray(np.linalg.qr(np.column_stack([np.ones(rows), np.eye(rows)[:, 1:]]))[0][:, 1:])


def fixed(penalty_weight: float | None, *shares: float) -> tuple[float, ...] | None:
    """The variances that a variable's `penalty` stands for. The least strength still keeps a rate finite."""
    return None if penalty_weight is None else tuple(share / max(penalty_weight, 1e-6) for share in shares)
