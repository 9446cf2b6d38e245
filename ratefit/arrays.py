"""Array helpers that every layer may use."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array = NDArray[Any]

Z_95 = 1.959963984540054


def group_rows(columns: Sequence[Array], size: int) -> tuple[Array, Array]:
    """Number the distinct rows of some columns. Returns each row's group, and each group's first row."""
    key, span = np.zeros(size, dtype=np.int64), 1
    for column in columns if size else ():
        if column.dtype.kind == "f":
            column = pd.factorize(column, use_na_sentinel=False)[0]
        low = int(column.min())
        width = int(column.max()) - low + 1
        if span * width >= 2**62:
            key, span = pd.factorize(key)[0], size
        key *= width
        key += column
        key -= low
        span *= width
    group, distinct = pd.factorize(key)
    first = np.empty(len(distinct), dtype=np.intp)
    first[group[::-1]] = np.arange(size - 1, -1, -1)
    return group, first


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
