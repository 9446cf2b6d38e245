"""Sums into the cells of a table, which take most of a long job's time.

SciPy's loop is quicker than NumPy's, and lets other threads run, but a short job would spend more on importing it
than it saves. Both add in the same order, so the switch changes no digit.
"""

import sys
from copy import copy
from functools import cache, lru_cache
from typing import Any

import numpy as np

from ratefit.arrays import Array, sum_by

Side = tuple[Array, int]  # a place for each value, which nothing checks; and the number of places

_REPAID = 4 * 10**8  # values summed, after which the import is worth its time
_MANY = 5000  # values, below which SciPy's checks cost more than its loop saves
_summed = 0


def cell_sums(values: Array, down: Side, across: Side | None = None) -> Array:
    global _summed
    _summed += len(values)
    (rows, height), (columns, width) = down, across or (None, 1)
    repaid = _summed * (10 if "scipy.special" in sys.modules else 1) >= _REPAID  # which shares most of the import
    if not repaid or len(values) < _MANY:
        return sum_by(rows if columns is None else rows * width + columns, values, height * width)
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
