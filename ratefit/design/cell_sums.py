"""Sums values into the cells of a one-way or two-way table, which takes most of the time of a long job.

There are two implementations, with NumPy and with SciPy. They add in the same order, and so give the same digits.
"""

from copy import copy
from functools import cache, lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from ratefit.arrays import Array, sum_by

# Above this many columns of the design, SciPy's loop repays the time of its import. It is quicker than NumPy's, and
# lets other threads run.
_MAX_COLUMNS_FOR_NUMPY = 150


class AxisIndices(NamedTuple):
    """The position of each value along one axis of a table."""

    indices: Array  # must lie in range(length), which nothing checks
    length: int


class CellSums(Protocol):
    """A function that sums values into the cells of a table."""

    def __call__(self, values: Array, rows: AxisIndices, columns: AxisIndices | None = None) -> Array:
        """Return the sum of the values in each cell, in row-major order. Without `columns`, the table has one."""


def choose_cell_sums(column_count: int) -> CellSums:
    """Return the implementation that suits a design with this many columns."""
    return _sum_with_scipy if column_count > _MAX_COLUMNS_FOR_NUMPY else _sum_with_numpy


def slot_type(column_count: int, slot_count: int) -> np.dtype[Any]:
    """Return the type in which a design with this many columns keeps an effect's slot for each class.

    The slots are most of a wide design's memory, so it has the smallest type. NumPy's sums need the largest.
    """
    return np.min_scalar_type(slot_count) if column_count > _MAX_COLUMNS_FOR_NUMPY else np.dtype(np.intp)


def _sum_with_numpy(values: Array, rows: AxisIndices, columns: AxisIndices | None = None) -> Array:
    if columns is None:
        return sum_by(rows.indices, values, rows.length)
    return sum_by(rows.indices * columns.length + columns.indices, values, rows.length * columns.length)


def _sum_with_scipy(values: Array, rows: AxisIndices, columns: AxisIndices | None = None) -> Array:
    """Return the cell sums by making a sparse COO array dense, which adds up the entries that share a cell."""
    if columns is None:
        columns = AxisIndices(_shared_zeros(len(rows.indices).bit_length())[: len(rows.indices)], 1)
    # The constructor of a sparse array would check every index, which takes longer than the sum.
    table = copy(_empty_coo_array((rows.length, columns.length)))
    table.coords = rows.indices.astype(np.int32, copy=False), columns.indices.astype(np.int32, copy=False)
    table.data = values
    sums: Array = table.toarray().ravel()
    return sums


@lru_cache(4096)
def _empty_coo_array(shape: tuple[int, ...]) -> Any:
    from scipy.sparse import coo_array

    return coo_array(shape)


@cache
def _shared_zeros(bits: int) -> Array:
    """Return 2^bits zeros. Lengths are powers of two so that only a few such arrays are ever cached."""
    return np.zeros(2**bits, np.int32)
