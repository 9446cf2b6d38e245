"""Tests of whether a symmetric matrix is positive definite, and the nearest matrix that is semidefinite."""

import numpy as np

from ratefit.arrays import Array


def is_positive_definite(matrix: Array) -> bool:
    """Return whether every eigenvalue is positive, by trying a Cholesky factorisation."""
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def is_semidefinite(matrix: Array) -> bool:
    """Return whether no eigenvalue is negative, beyond rounding."""
    rounding = 1e-10 * np.abs(matrix).max() + 1e-300
    return is_positive_definite(matrix + rounding * np.eye(len(matrix)))


def nearest_semidefinite(matrix: Array) -> Array:
    """Return the matrix with its negative eigenvalues set to 0."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, 0) @ vectors.T)
