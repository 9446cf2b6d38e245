"""Expresses the penalty of a term as a normal prior for its coefficients, and defines the tables that carry one.

A quadratic penalty b' S b / 2 is the negative log-density of a normal law with covariance S^-1, up to a constant. So a
penalised term is a random effect, and its penalty weight is the inverse of a variance component that REML can estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, sum_by

OUTSIDE_TABLE = -1  # the row, or cell, of a level that takes no effect from a table
_MIN_PENALTY_WEIGHT = 1e-6  # even this weak a penalty keeps the rate of a claim-free level finite on the log scale


@dataclass(frozen=True, eq=False)
class Prior:
    """A normal prior for the p coefficients of one effect.

    The coefficients are b = basis @ a, with a ~ N(0, v_1 C_1 + ... + v_k C_k). The C_j are the `components`, and the
    fit estimates the variance components v_j. An element of a that has no variance is held at exactly 0.

    Attributes:
        components: Each C_j, as a diagonal of shape (p,), or as a matrix of shape (p, p) that is positive definite
            apart from any rows and columns of zeros.
        basis: An invertible matrix of shape (p, p). None stands for the identity.
        variances: The v_j, if the config's `penalty` fixes them.
        difference_count: For a smooth, how many leading elements of a are first differences between neighbouring
            steps. The fit may treat any of these as a jump, with a variance of its own.
        direction: The sign that those differences must have, or 0 if they are free.
        inclusion_penalties: For a smooth, the gain in log marginal likelihood that each component needs to be kept.
        exposure: For a smooth, the exposure of each coefficient's level, and last that of the base level.
    """

    components: tuple[Array, ...]
    basis: Array | None = None
    variances: tuple[float, ...] | None = None
    difference_count: int = 0
    direction: int = 0
    inclusion_penalties: tuple[float, ...] = ()
    exposure: Array | None = None

    @property
    def is_independent(self) -> bool:
        """Whether the coefficients are independent with one variance component, as under credibility."""
        return self.basis is None and len(self.components) == 1 and self.components[0].ndim == 1

    @cached_property
    def inverse_basis(self) -> Array | None:
        return None if self.basis is None else np.linalg.inv(self.basis)

    def between_level_variance(self, covariance: Array, by_exposure: bool = False) -> float:
        """Return the mean variance of the levels' effects that a covariance of `a`, or its diagonal, implies.

        This is trace(G covariance), with G from `_gram`. The levels have equal weights, unless `by_exposure` is set
        and the prior has an `exposure`.
        """
        if self.basis is None:
            return float(covariance.mean())
        gram = self._gram(self.exposure) if by_exposure and self.exposure is not None else self._unweighted_gram
        if covariance.ndim != 2:
            gram = np.diag(gram)
        return float((gram * covariance).sum())

    @cached_property
    def component_scales(self) -> list[float]:
        """The variance between levels that each component gives, at a variance of 1."""
        return [self.between_level_variance(component) for component in self.components]

    @cached_property
    def _unweighted_gram(self) -> Array:
        level_count = len(self.components[0])
        if self.difference_count:
            level_count += 1  # a smooth's base level has no coefficient
        return self._gram(np.ones(level_count))

    def _gram(self, level_weights: Array) -> Array:
        """Return G = B' W B, where B maps `a` to the levels' effects, and W is the diagonal of the levels' shares.

        For a smooth, B has a last row of zeros for the base level, and is then centred on its weighted mean.
        """
        assert self.basis is not None
        shares = level_weights / level_weights.sum()
        level_basis = np.pad(self.basis, [(0, len(level_weights) - len(self.basis)), (0, 0)])
        if self.difference_count:
            level_basis = level_basis - shares @ level_basis
        return np.asarray(level_basis.T * shares @ level_basis)

    @cached_property
    def signature(self) -> tuple[object, ...]:
        """A hashable value that is equal for priors that give the same penalty."""
        arrays = self.components if self.basis is None else (*self.components, self.basis)
        return (*(hash(array.tobytes()) for array in arrays), self.variances, self.difference_count, self.direction)


class TableAxis(NamedTuple):
    """The rows of a penalised table along one variable. Several levels may share a row."""

    labels: Sequence[str]  # one for each row
    row_by_code: Array  # `OUTSIDE_TABLE` for a level code that takes no effect from the table

    @classmethod
    def from_levels(cls, levels: Sequence[str]) -> "TableAxis":
        """Return the axis with one row for each level."""
        return cls(levels, np.arange(len(levels)))

    def rows(self, codes: Array) -> Array:
        """Return the row of each level code. `UNSEEN`, and any code past the last, gets `OUTSIDE_TABLE`."""
        return np.append(self.row_by_code, OUTSIDE_TABLE)[np.minimum(codes.astype(np.intp), len(self.row_by_code))]

    def sum_by_row(self, by_level: Array) -> Array:
        """Return, for each row, the sum of a quantity over the row's levels."""
        # The shift by 1 collects the levels outside the table in a first sum, which is dropped.
        return sum_by(self.row_by_code[: len(by_level)] + 1, by_level, len(self.labels) + 1)[1:]


def cell_indices(axes: Sequence[TableAxis], codes: Sequence[Array]) -> Array:
    """Return the row-major index of each combination of level codes in a table, or `OUTSIDE_TABLE`."""
    rows = [axis.rows(axis_codes) for axis, axis_codes in zip(axes, codes, strict=True)]
    if len(rows) == 1:
        return rows[0]
    cells = np.ravel_multi_index(rows, [len(axis.labels) for axis in axes], mode="clip")
    return np.where(np.min(rows, axis=0) == OUTSIDE_TABLE, OUTSIDE_TABLE, cells)


class PenalisedTable(NamedTuple):
    """A table of effects along one variable, with its prior. A penalised main effect is the sum of one or more."""

    axis: TableAxis
    prior: Prior
    base: int | None = None  # the row that has no coefficient, if there is one


def centred_basis(contrasts: Array, exposure: Array) -> Array:
    """Return a column of ones, and then each contrast less its exposure-weighted mean.

    `contrasts` has shape (rows, rows - 1), and the result (rows, rows).
    """
    return np.column_stack([np.ones(len(exposure)), contrasts - exposure @ contrasts / exposure.sum()])


def exchangeable_contrasts(row_count: int) -> Array:
    """Return orthonormal contrasts of shape (rows, rows - 1), which are orthogonal to a column of ones.

    Independent coefficients with equal variances then make the rows exchangeable: no row is closer to one than to
    another.
    """
    orthonormal, _ = np.linalg.qr(np.column_stack([np.ones(row_count), np.eye(row_count)[:, 1:]]))
    return np.asarray(orthonormal[:, 1:])


def fixed_variances(penalty_weight: float | None, *shares: float) -> tuple[float, ...] | None:
    """Return share / `penalty_weight` as the variance of each component, or None if the config sets no `penalty`."""
    if penalty_weight is None:
        return None
    return tuple(share / max(penalty_weight, _MIN_PENALTY_WEIGHT) for share in shares)
