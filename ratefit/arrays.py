"""Array helpers that every package may use."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array = NDArray[Any]

Z_95 = 1.959963984540054  # the 97.5% quantile of the standard normal, for two-sided 95% intervals
HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, as in Fibonacci hashing

FEW_VALUES_HINT = 1024  # for `pd.factorize`, whose hash table would otherwise start with room for every row

_MAX_KEY = 2**62  # a combined key must stay within a 64-bit integer
_STENCIL_OFFSETS = range(-2, 4)


def group_rows(columns: Sequence[Array], size: int) -> tuple[Array, Array]:
    """Return the group of each of `size` rows, and the index of one row of each group.

    Rows are in the same group if they are equal in every column. Groups are numbered from 0. The columns are combined
    into one integer key, as the digits of a mixed-radix number, so nothing has to be sorted.
    """
    key = np.zeros(size, dtype=np.int64)
    key_range = 1
    for column in columns if size else ():
        if column.dtype.kind == "f":
            column = _integer_codes(column)
        lowest = int(column.min())
        radix = int(column.max()) - lowest + 1
        if key_range * radix >= _MAX_KEY:
            key, key_range = pd.factorize(key)[0], size
        key *= radix
        key += column
        key -= lowest
        key_range *= radix
    if key_range > 4 * size:  # a table with an entry for every possible key would be mostly empty
        key, distinct_keys = pd.factorize(key)
        key_range = len(distinct_keys)
    row_by_key = np.full(key_range, -1)
    row_by_key[key] = np.arange(size)
    is_used = row_by_key >= 0
    return (np.cumsum(is_used) - 1).take(key), row_by_key[is_used]


def _integer_codes(values: Array) -> Array:
    """Return integers that are equal exactly where the floating-point values are equal."""
    lowest, highest = values.min(), values.max()
    if lowest == highest:
        return np.zeros(len(values), dtype=np.int8)
    if lowest >= 0 and highest < 2**15:
        integers = values.astype(np.int16)
        if (integers == values).all():
            return integers
    return np.asarray(pd.factorize(values, use_na_sentinel=False)[0])


def extremes(values: Array) -> list[float]:
    """Return [minimum, maximum], or [] if there are no values. The lists of several blocks can be concatenated."""
    return [float(values.min()), float(values.max())] if len(values) else []


def sum_by(group: Array, values: Array, group_count: int) -> Array:
    """Return the sum of the values in each group, for groups that are numbered from 0."""
    return np.bincount(group, values, minlength=group_count).astype(float, copy=False)


def lattice_stencil(position: Array) -> tuple[Array, Array]:
    """Return the six integers around each position, and their weights in Lagrange interpolation at that position.

    Both have the shape (6, positions). For a smooth f, f(position) is nearly `(weights * f(integers)).sum(axis=0)`.
    """
    floor = np.floor(position)
    distances = [position - floor - offset for offset in _STENCIL_OFFSETS]
    weights = np.empty((len(_STENCIL_OFFSETS), len(position)))
    for row, offset in enumerate(_STENCIL_OFFSETS):
        weights[row] = 1 / np.prod([offset - other for other in _STENCIL_OFFSETS if other != offset])
        for other, distance in zip(_STENCIL_OFFSETS, distances, strict=True):
            if other != offset:
                weights[row] *= distance
    return floor.astype(np.intp) + np.array(_STENCIL_OFFSETS)[:, None], weights


def labels_for_codes(labels: Sequence[str], codes: Array) -> Any:
    """Return `labels[code]` for each code, as a pandas array of text."""
    return pd.Series(labels).array.take(codes)


def equal_exposure_groups(values: Array, exposure: Array, count: int = 10) -> tuple[Array, Array, Array]:
    """Return each row's exposure-weighted quantile group, and the lowest and the highest value of each group.

    Equal values stay together, so there may be fewer than `count` groups. If there are no more than `count` distinct
    values, each is a group.
    """
    distinct, index = np.unique(values, return_inverse=True)
    if len(distinct) > count:
        share = np.bincount(index, exposure) / exposure.sum()
        middle_of_share = np.cumsum(share) - share / 2
        quantile_group = np.minimum(middle_of_share * count, count - 1).astype(np.intp)
    else:
        quantile_group = np.arange(len(distinct))
    _, first, group = np.unique(quantile_group, return_index=True, return_inverse=True)
    last = np.append(first[1:], len(distinct)) - 1
    return group[index], distinct[first], distinct[last]


def columns_after_combining(is_included: Array, bases: Mapping[int, Array]) -> tuple[Array, Array]:
    """Return which of a matrix's columns stay as they are, and how many columns take the place of each.

    `bases` has a matrix U under the first of some consecutive columns X, which are replaced by X U. All of those count
    for the first. A column that is not included is dropped.
    """
    is_whole = is_included.copy()
    for first, basis in bases.items():
        is_whole[first : first + len(basis)] = False
    counts = is_whole.astype(np.intp)
    counts[list(bases)] = [basis.shape[1] for basis in bases.values()]
    return is_whole, counts


def scale_rows(matrix: Any, row_factors: Array) -> Any:
    """Return diag(row_factors) times an array, or times a sparse matrix in CSR format."""
    if isinstance(matrix, np.ndarray):
        return matrix * row_factors.astype(matrix.dtype)[:, None]
    result = matrix.copy()
    result.data *= np.repeat(np.broadcast_to(row_factors, matrix.shape[0]), np.diff(result.indptr))
    return result


def to_array(matrix: Any) -> Array:
    """Return a matrix as a NumPy array, whether it is one already or is a sparse matrix."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def principal_submatrix(matrix: Array, is_included: Array) -> Array:
    """Return a copy of a square matrix with only the rows, and the same columns, that a boolean mask includes."""
    if is_included.all():
        return matrix.copy()
    index = np.flatnonzero(is_included)
    # "wrap" skips the check of each index against the bounds.
    return matrix.take(index, axis=0, mode="wrap").take(index, axis=1, mode="wrap")


def constant_array(value: float, size: int) -> Array:
    """Return a read-only array of one repeated value, which takes the memory of a single number."""
    return np.broadcast_to(np.float64(value), size)
