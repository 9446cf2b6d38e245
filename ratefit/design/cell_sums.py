"""Sums into the cells of a table, which take most of a long job's time.

There are two ways, which add in the same order and so give the same digits.
"""

from copy import copy
from functools import cache, lru_cache
from typing import Any, Protocol

import numpy as np

from ratefit.arrays import Array, sum_by

Side = tuple[Array, int]  # a place for each value, which nothing checks; and the number of places


_WIDE = 150  # columns, past which SciPy's loop repays its import. It is quicker, and lets other threads run.


class CellSums(Protocol):
    def __call__(self, values: Array, down: Side, across: Side | None = None) -> Array:
        """Return the sum of the values in each cell of the table, row by row."""


def choose_cell_sums(columns: int) -> CellSums:
    """Return the way that suits a design of this many columns."""
    return _by_scipy if columns > _WIDE else _by_numpy


def _by_numpy(values: Array, down: Side, across: Side | None = None) -> Array:
    (rows, height), (columns, width) = down, across or (None, 1)
    return sum_by(rows if columns is None else rows * width + columns, values, height * width)


def _by_scipy(values: Array, down: Side, across: Side | None = None) -> Array:
    (rows, height), (columns, width) = down, across or (None, 1)
    # Building a sparse array would check every place, which takes longer than the sum.
    table = copy(_empty((height, width)))
    table.coords = rows, _zeros(len(rows).bit_length())[: len(rows)] if columns is None else columns
    table.data = values
    result: Array = table.toarray().ravel()
    return result


@lru_cache(4096)
def _empty(shape: tuple[int, ...]) -> Any:
    from scipy.sparse import coo_array

    return coo_array(shape)


@cache
def _zeros(bits: int) -> Array:
    return np.zeros(2**bits, np.intp)
