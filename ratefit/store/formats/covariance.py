"""Write and read the covariance of a model file's dense coefficients.

A small matrix is stored under `covariance`, as the rows of its lower triangle. A large one, and that of any wide model,
is stored under `packed_covariance` in the form Z C Z' + E of `ReducedCovariance`. Its arrays are little-endian
single-precision numbers in base64. C and each block of E are stored as a pivoted Cholesky factor, so that rounding can
make no variance negative, and changes a standard error only in its seventh figure.
"""

import base64
from typing import Any

import numpy as np
from pydantic import BaseModel, NonNegativeInt

from ratefit import limits
from ratefit.arrays import Array
from ratefit.glm.linalg.cholesky import pivoted_cholesky
from ratefit.glm.linalg.reduced_covariance import EffectCovariance, ReducedCovariance
from ratefit.store.tables import dump_numbers

_MAX_PLAIN_SIZE = 1200  # rows, whose triangle takes about 16 MB as text


class _StoredFactor(BaseModel):
    """A positive semi-definite matrix M, as a lower trapezoidal L such that M[order, order] = L L'."""

    order: list[NonNegativeInt]
    rank: NonNegativeInt  # the number of columns of L
    lower: str  # the entries on and below its diagonal, row by row


class _StoredEffectCovariance(BaseModel):
    """One effect's blocks of Z and E."""

    first: NonNegativeInt
    loading: str  # row by row
    residual: _StoredFactor


class StoredPackedCovariance(BaseModel):
    """C, and the blocks of each reduced effect."""

    joint: _StoredFactor
    effects: list[_StoredEffectCovariance]


def dump_covariance(covariance: ReducedCovariance) -> dict[str, Any]:
    """Return the entries of a model file that hold the covariance. One that is wholly unknown has no rows."""
    joint = covariance.joint
    is_unknown = np.isnan(np.diag(joint))
    if is_unknown.all():
        return {"covariance": []}
    if not covariance.effects and (len(joint) <= _MAX_PLAIN_SIZE or is_unknown.any()):
        return {"covariance": [dump_numbers(row[: index + 1]) for index, row in enumerate(joint)]}
    effects = [
        {"first": first, "loading": _pack(loading), "residual": _dump_factor(residual)}
        for first, loading, residual in covariance.effects
    ]
    return {"covariance": [], "packed_covariance": {"joint": _dump_factor(joint), "effects": effects}}


def read_covariance(
    lower_triangle: list[list[float | None]], packed: StoredPackedCovariance | None, size: int
) -> ReducedCovariance:
    """Return the covariance of `size` coefficients, with NaN wherever the file has no figure.

    Raise ValueError if a packed one does not have that size.
    """
    if packed:
        effects = []
        for effect in packed.effects:
            residual = _read_factor(effect.residual)
            effects.append(EffectCovariance(effect.first, _unpack(effect.loading).reshape(len(residual), -1), residual))
        covariance = ReducedCovariance(_read_factor(packed.joint), effects)
        if covariance.loading.shape[0] != size:
            raise ValueError("the covariance does not fit the terms")
        return covariance
    if not lower_triangle:
        return ReducedCovariance(np.broadcast_to(np.nan, (size, size)))
    matrix = np.full((size, size), np.nan)
    for index, row in enumerate(lower_triangle):
        matrix[index, : index + 1] = matrix[: index + 1, index] = np.array(row, dtype=float)
    return ReducedCovariance(matrix)


def _dump_factor(matrix: Array) -> dict[str, Any]:
    """Return a matrix under the keys of `_StoredFactor`."""
    order, lower = pivoted_cholesky(matrix)
    size, rank = lower.shape
    return {"order": order.tolist(), "rank": rank, "lower": _pack(lower[np.tri(size, rank, dtype=bool)])}


def _read_factor(stored: _StoredFactor) -> Array:
    size = len(stored.order)
    if not stored.rank <= size <= limits.COEFFICIENTS or sorted(stored.order) != list(range(size)):
        raise ValueError("a factor of the covariance has the wrong shape")
    lower = np.zeros((size, stored.rank))
    lower[np.tri(size, stored.rank, dtype=bool)] = _unpack(stored.lower)
    root = lower[np.argsort(stored.order)]
    return np.asarray(root @ root.T)


def _pack(values: Array) -> str:
    return base64.b64encode(values.astype("<f4").tobytes()).decode()


def _unpack(text: str) -> Array:
    return np.frombuffer(base64.b64decode(text, validate=True), "<f4").astype(float)
