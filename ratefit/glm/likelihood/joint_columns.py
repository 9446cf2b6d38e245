"""The columns of the design that are crossed with one another in the information matrix.

These *joint columns* are the columns of the dense coefficients, except in a wide model. There each curve's and each
two-way table's columns X are replaced by a few combinations X U of them, which `reduction.py` chooses.
"""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from ratefit.arrays import Array, columns_after_combining
from ratefit.glm.linalg.block_matrix import Block, BlockMatrix, unit_blocks
from ratefit.glm.model import Model


class JointColumns:
    """The numbering of a model's joint columns, which keeps the order of the coefficients.

    Attributes:
        bases: The matrix U of each reduced effect, by the position of its first coefficient.
        is_whole: Which coefficients have a joint column to themselves.
        column_by_coefficient: That column; or for a reduced effect's first coefficient, the first of its columns.
        slices: Each parameter's columns.
    """

    def __init__(self, model: Model, bases: Mapping[int, Array] | None = None) -> None:
        self.bases = bases or {}
        self._is_dense = ~model.is_sparse
        self._coefficient_slices = model.slices
        self.is_whole, column_counts = columns_after_combining(self._is_dense, self.bases)
        self.column_by_coefficient = np.cumsum(column_counts) - column_counts
        self.size = int(column_counts.sum())
        starts = [int(self.column_by_coefficient[part.start]) for part in model.slices]
        self.slices = [slice(start, stop) for start, stop in pairwise([*starts, self.size])]

    @property
    def is_reduced(self) -> bool:
        return bool(self.bases)

    def of_effect(self, coefficients: Array) -> slice:
        """Return the joint columns of the dense effect that has these coefficients."""
        first = int(coefficients[0])
        start = int(self.column_by_coefficient[first])
        return slice(start, start + (self.bases[first].shape[1] if first in self.bases else len(coefficients)))

    def bases_of_predictor(self, predictor: int) -> dict[int, Array]:
        """Return one predictor's `bases`, by the position among its own coefficients."""
        part = self._coefficient_slices[predictor]
        return {first - part.start: basis for first, basis in self.bases.items() if part.start <= first < part.stop}

    def combinations(self, predictor: int) -> BlockMatrix:
        """Return the matrix that takes a predictor's dense columns to its joint columns, on multiplying them."""
        part, columns = self._coefficient_slices[predictor], self.slices[predictor]
        dense_row = np.cumsum(self._is_dense[part]) - 1
        joint_column = self.column_by_coefficient[part] - columns.start
        is_whole = self.is_whole[part]
        blocks = unit_blocks(dense_row[is_whole], joint_column[is_whole])
        for first, basis in self.bases_of_predictor(predictor).items():
            blocks.append(Block(int(dense_row[first]), int(joint_column[first]), basis))
        return BlockMatrix((int(dense_row[-1]) + 1, columns.stop - columns.start), blocks)
