"""Aliased columns, and probes of the directions in which a likelihood is flat."""

import numpy as np

from ratefit.arrays import Array

_ALIASED = 1e-9  # the share of a column's sum of squares that earlier columns must leave unexplained

PROBE_TOLERANCE = 1e-3


def independent_columns(gram: Array, candidates: Array) -> Array:
    """Which candidates are not combinations of earlier ones, by a Cholesky factorisation that skips them."""
    index = np.flatnonzero(candidates & (np.diag(gram) > 0))
    norm = np.sqrt(np.diag(gram)[index])
    matrix = gram[np.ix_(index, index)] / norm / norm[:, None]
    kept = np.zeros(len(candidates), dtype=bool)
    try:
        if np.diag(np.linalg.cholesky(matrix)).min(initial=1) ** 2 > _ALIASED:
            kept[index] = True
            return kept
    except np.linalg.LinAlgError:
        pass
    factor = np.zeros_like(matrix)
    for j in range(len(index)):
        column = matrix[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] > _ALIASED:
            factor[j:, j], kept[index[j]] = column / np.sqrt(column[0]), True
    return kept


def null_probes(directions: Array) -> Array:
    """Two generic combinations of some directions. A row that is orthogonal to both is orthogonal to them all."""
    if not directions.shape[1]:
        return directions
    mix = np.random.RandomState(0).uniform(1, 2, (directions.shape[1], 2))
    mix[::2, 1] *= -1
    combined = np.linalg.qr(directions)[0] @ mix
    return np.where(np.abs(combined) < PROBE_TOLERANCE / 30, 0.0, combined)
