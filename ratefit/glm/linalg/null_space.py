"""Aliased columns, and probes of a null space, by which to tell whether a linear combination is estimable."""

from contextlib import suppress

import numpy as np

from ratefit.arrays import Array

_ALIASING_TOLERANCE = 1e-9  # a column is aliased if earlier columns explain all but this share of its sum of squares

PROBE_TOLERANCE = 1e-3  # a combination whose product with a probe is larger than this is not estimable


def independent_columns(gram: Array, candidates: Array) -> Array:
    """Return which of the candidate columns are not linear combinations of earlier candidates, given X'X.

    The method is a Cholesky factorisation that skips each column whose pivot is nearly 0.
    """
    index = np.flatnonzero(candidates & (np.diag(gram) > 0))
    norm = np.sqrt(np.diag(gram)[index])
    matrix = gram[np.ix_(index, index)] / norm / norm[:, None]
    is_independent = np.zeros(len(candidates), dtype=bool)
    with suppress(np.linalg.LinAlgError):  # usually no column is aliased, and LAPACK shows that quickly
        if np.diag(np.linalg.cholesky(matrix)).min(initial=1) ** 2 > _ALIASING_TOLERANCE:
            is_independent[index] = True
            return is_independent
    factor = np.zeros_like(matrix)
    for j in range(len(index)):
        column = matrix[j:, j] - factor[j:, :j] @ factor[j, :j]
        pivot = column[0]
        if pivot > _ALIASING_TOLERANCE:
            factor[j:, j] = column / np.sqrt(pivot)
            is_independent[index[j]] = True
    return is_independent


def null_probes(directions: Array) -> Array:
    """Return two fixed pseudo-random combinations of the columns of `directions`, or none if it has no columns.

    A vector that is orthogonal to both probes is, barring a coincidence, orthogonal to the whole space. So a model
    can store two vectors in place of a basis of any size.
    """
    if not directions.shape[1]:
        return directions
    weights = np.random.RandomState(0).uniform(1, 2, (directions.shape[1], 2))
    weights[::2, 1] *= -1
    orthonormal_basis, _ = np.linalg.qr(directions)
    probes = orthonormal_basis @ weights
    return np.where(np.abs(probes) < PROBE_TOLERANCE / 30, 0.0, probes)
