"""The covariance matrix of a model's dense coefficients, in a form that stays small for a wide model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array, columns_after_combining
from ratefit.glm.linalg.block_matrix import Block, BlockMatrix, unit_blocks

_BATCH_CELLS = 4_000_000  # of a product with a row for each linear combination, to bound the memory


class EffectCovariance(NamedTuple):
    """A reduced effect's coefficients, as `loading` times its joint columns' coefficients plus an independent error."""

    first: int  # the position of its first coefficient among the dense ones
    loading: Array
    residual: Array  # the covariance of that error


@dataclass(frozen=True, eq=False)
class ReducedCovariance:
    """The matrix V = Z C Z' + E, where Z and E are block diagonal and C is `joint`.

    A coefficient outside `effects` has a row of C to itself, so without any effects V is C. A NaN in C stands for a
    coefficient with no known variance, and counts as 0 in a product.
    """

    joint: Array
    effects: Sequence[EffectCovariance] = ()

    @cached_property
    def loading(self) -> BlockMatrix:
        """Z."""
        size = len(self.joint) + sum(len(loading) - loading.shape[1] for _, loading, _ in self.effects)
        loadings = {first: loading for first, loading, _ in self.effects}
        is_whole, column_counts = columns_after_combining(np.ones(size, dtype=bool), loadings)
        column = np.cumsum(column_counts) - column_counts
        blocks = [Block(first, int(column[first]), loading) for first, loading, _ in self.effects]
        return BlockMatrix((size, len(self.joint)), [*blocks, *unit_blocks(np.flatnonzero(is_whole), column[is_whole])])

    @cached_property
    def _residual(self) -> BlockMatrix:
        size = self.loading.shape[0]
        return BlockMatrix((size, size), [Block(first, first, residual) for first, _, residual in self.effects])

    @cached_property
    def _with_joint(self) -> Array:
        """Z C."""
        known = np.nan_to_num(self.joint) if np.isnan(self.joint).any() else self.joint
        return self.loading @ known if self.effects else known

    def to_matrix(self) -> Array:
        """Return V itself."""
        if not self.effects:
            return self.joint
        matrix = self.loading.T.congruence(self.joint)
        for block in self._residual.blocks:
            matrix[block.rows, block.columns] += block.entries
        return matrix

    def diagonal(self) -> Array:
        result = np.empty(self.loading.shape[0])
        for block in self.loading.blocks:
            joint = self.joint[block.columns, block.columns]
            if isinstance(block.entries, int):
                result[block.rows] = np.diag(joint)
            else:
                result[block.rows] = (block.entries @ joint * block.entries).sum(axis=1)
        for first, _, residual in self.effects:
            result[first : first + len(residual)] += np.diag(residual)
        return result

    def times(self, vectors: Array) -> Array:
        """Return V v, for a vector or for each column of a matrix."""
        return np.asarray(self._with_joint @ (self.loading.T @ vectors) + self._residual @ vectors)

    def paired_forms(self, left: Any, right: Any) -> Array:
        """Return the diagonal of L V R', for two arrays or two sparse matrices with a row for each combination."""
        result = np.zeros(left.shape[0])
        batch_size = max(_BATCH_CELLS // len(self.joint), 1)
        for start in range(0, len(result), batch_size):
            rows = slice(start, start + batch_size)
            joint_right = right[rows]
            if self.effects:
                loading, residual = self._sparse_parts
                joint_right = joint_right @ loading
                result[rows] = (left[rows] @ residual * right[rows]).sum(axis=1)
            result[rows] += (joint_right * (left[rows] @ self._with_joint)).sum(axis=1)
        return result

    @cached_property
    def _sparse_parts(self) -> tuple[Any, Any]:
        return self.loading.to_sparse(), self._residual.to_sparse()
