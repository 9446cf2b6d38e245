"""Array helpers that every layer may use."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array = NDArray[Any]

Z_95 = 1.959963984540054


def group_rows(columns: Sequence[Array], size: int) -> tuple[Array, Array]:
    """Number the distinct rows of some columns. Returns each row's group, and a row of each group."""
    key, span = np.zeros(size, dtype=np.int64), 1
    for column in columns if size else ():
        if column.dtype.kind == "f":
            column = _as_codes(column)
        low = int(column.min())
        width = int(column.max()) - low + 1
        if span * width >= 2**62:
            key, span = pd.factorize(key)[0], size
        key *= width
        key += column
        key -= low
        span *= width
    if span > 4 * size:
        key, distinct = pd.factorize(key)
        span = len(distinct)
    row = np.full(span, -1)
    row[key] = np.arange(size)
    return (np.cumsum(row >= 0) - 1).take(key), row[row >= 0]


def _as_codes(values: Array) -> Array:
    low, high = values.min(), values.max()
    if low == high:
        return np.zeros(len(values), dtype=np.int8)
    if low >= 0 and high < 2**15 and ((whole := values.astype(np.int16)) == values).all():
        return whole
    return np.asarray(pd.factorize(values, use_na_sentinel=False)[0])


def extremes(values: Array) -> list[float]:
    """The least and the greatest, if there are any. Those of several blocks add up."""
    return [float(values.min()), float(values.max())] if len(values) else []


def sum_by(group: Array, values: Array, groups: int) -> Array:
    return np.bincount(group, values, minlength=groups).astype(float, copy=False)


def lattice_stencil(position: Array) -> tuple[Array, Array]:
    """The six whole numbers around each position, and the weights that interpolate between them."""
    floor = np.floor(position)
    offsets = range(-2, 4)
    gaps = [position - floor - offset for offset in offsets]
    weights = np.empty((6, len(position)))
    for row, offset in enumerate(offsets):
        weights[row] = 1 / np.prod([offset - other for other in offsets if other != offset])
        for other, gap in zip(offsets, gaps, strict=True):
            if other != offset:
                weights[row] *= gap
    return floor.astype(np.intp) + np.array(offsets)[:, None], weights


def labels_for_codes(labels: Sequence[str], codes: Array) -> Any:
    return pd.Series(labels).array.take(codes)


def equal_exposure_groups(values: Array, exposure: Array, count: int = 10) -> tuple[Array, Array, Array]:
    """About so many groups of equal exposure that keep equal values together, with the least and greatest of each."""
    distinct, index = np.unique(values, return_inverse=True)
    share = np.bincount(index, exposure) / exposure.sum()
    tenth = np.minimum((np.cumsum(share) - share / 2) * count, count - 1).astype(np.intp)
    _, first, group = np.unique(tenth if len(distinct) > count else np.arange(len(distinct)), True, True)
    return group[index], distinct[first], distinct[np.append(first[1:], len(distinct)) - 1]


def scale_rows(matrix: Any, by_row: Array) -> Any:
    """Of a sparse matrix that is stored by rows."""
    result = matrix.copy()
    result.data *= np.repeat(np.broadcast_to(by_row, matrix.shape[0]), np.diff(result.indptr))
    return result


def principal_submatrix(matrix: Array, kept: Array) -> Array:
    """A copy of a square matrix, with only some rows and the same columns."""
    index = np.flatnonzero(kept)
    return matrix.copy() if kept.all() else matrix.take(index, axis=0, mode="wrap").take(index, axis=1, mode="wrap")


def constant_array(value: float, size: int) -> Array:
    return np.broadcast_to(np.float64(value), size)
