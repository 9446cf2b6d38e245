"""A matrix that is 0 outside a few blocks, such as a change of basis that treats each effect on its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array


class Block(NamedTuple):
    """One block, by the position of its first entry. An integer stands for the identity matrix of that size."""

    row: int
    column: int
    entries: Array | int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.entries, self.entries) if isinstance(self.entries, int) else self.entries.shape

    @property
    def rows(self) -> slice:
        return slice(self.row, self.row + self.shape[0])

    @property
    def columns(self) -> slice:
        return slice(self.column, self.column + self.shape[1])


def unit_blocks(rows: Array, columns: Array) -> list[Block]:
    """Return the blocks that put a 1 at each of these positions, with consecutive positions in one block."""
    if not len(rows):
        return []
    starts = np.flatnonzero((np.diff(rows) != 1) | (np.diff(columns) != 1)) + 1
    bounds = [0, *starts.tolist(), len(rows)]
    return [Block(int(rows[start]), int(columns[start]), stop - start) for start, stop in pairwise(bounds)]


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """A matrix A of some blocks, no two of which share a row or a column."""

    shape: tuple[int, int]
    blocks: Sequence[Block]

    @cached_property
    def T(self) -> "BlockMatrix":
        """The transpose."""
        blocks = [
            Block(column, row, entries if isinstance(entries, int) else entries.T)
            for row, column, entries in self.blocks
        ]
        return BlockMatrix((self.shape[1], self.shape[0]), blocks)

    def __matmul__(self, vectors: Array) -> Array:
        """Return A v, for a vector or for each column of a matrix."""
        result = np.zeros((self.shape[0], *vectors.shape[1:]))
        for block in self.blocks:
            part = vectors[block.columns]
            result[block.rows] = part if isinstance(block.entries, int) else block.entries @ part
        return result

    def premultiplied_by(self, matrix: Array) -> Array:
        """Return M A."""
        result = np.zeros((len(matrix), self.shape[1]))
        for block in self.blocks:
            part = matrix[:, block.rows]
            result[:, block.columns] = part if isinstance(block.entries, int) else part @ block.entries
        return result

    def congruence(self, matrix: Array, overwrite: bool = False) -> Array:
        """Return A'MA for a symmetric matrix M, as a new array unless M may be overwritten."""
        if not self._is_block_diagonal:
            return self.premultiplied_by(self.T @ matrix)
        result = matrix if overwrite else matrix.copy()
        for block in self.blocks:
            if not isinstance(block.entries, int):
                result[block.rows] = block.entries.T @ result[block.rows]
                result[:, block.rows] = result[:, block.rows] @ block.entries
        return result

    @cached_property
    def _is_block_diagonal(self) -> bool:
        """Whether the blocks are square, and cover the whole diagonal."""
        covers_all = self.shape[0] == self.shape[1] == sum(block.shape[0] for block in self.blocks)
        return covers_all and all(block.rows == block.columns for block in self.blocks)

    def to_sparse(self) -> Any:
        """Return A as a SciPy CSR array."""
        from scipy.sparse import coo_array, csr_array, eye_array

        if not self.blocks:
            return csr_array(self.shape)
        values, rows, columns = [], [], []
        for row, column, entries in self.blocks:
            part = coo_array(eye_array(entries) if isinstance(entries, int) else entries)
            values.append(part.data)
            rows.append(part.row + row)
            columns.append(part.col + column)
        return csr_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), self.shape)
