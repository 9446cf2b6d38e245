"""The Cholesky factorisation M = L L' of a positive definite matrix."""

from functools import cached_property

import numpy as np

from ratefit.arrays import Array

_MAX_NUMPY_SIZE = 200  # up to this many rows, NumPy alone is quicker than importing SciPy


class Cholesky:
    """A symmetric matrix M with its lower triangular factor L.

    The constructor raises `LinAlgError` if M is not positive definite. With `overwrite`, it may reuse the memory of a
    large M for L.
    """

    def __init__(self, matrix: Array, overwrite: bool = False) -> None:
        # NumPy has no triangular solver, so a small matrix is kept for `solve` to use directly.
        self._small_matrix = matrix if len(matrix) <= _MAX_NUMPY_SIZE else None
        if self._small_matrix is not None:
            self.lower = np.linalg.cholesky(matrix)
        else:
            from scipy.linalg import cholesky

            # LAPACK stores a matrix by columns. The transpose of a symmetric matrix is in that order without a copy.
            self.lower = cholesky(matrix.T, lower=True, overwrite_a=overwrite, check_finite=False)
        self.factor_diagonal = np.diag(self.lower)
        if not np.isfinite(self.factor_diagonal).all():
            raise np.linalg.LinAlgError

    def solve(self, vectors: Array) -> Array:
        """Return M^-1 v, for a vector or for each column of a matrix."""
        if self._small_matrix is not None:
            return np.linalg.solve(self._small_matrix, vectors)
        return self.solve_triangular(self.solve_triangular(vectors), back=True)

    def solve_triangular(self, vectors: Array, back: bool = False) -> Array:
        """Return L^-1 v by forward substitution; or with `back`, (L')^-1 v by back substitution."""
        from scipy.linalg.lapack import dtrtrs

        if not vectors.size:
            return vectors
        solution, _status = dtrtrs(self.lower, vectors, lower=1, trans=int(back))
        return np.asarray(solution)

    @cached_property
    def inverse_diagonal(self) -> Array:
        """The diagonal of M^-1, which is the sum of squares of each column of L^-1."""
        from scipy.linalg.lapack import dtrtri

        inverse_factor, _status = dtrtri(self.lower, lower=1)
        return np.asarray(np.einsum("ij,ij->j", inverse_factor, inverse_factor))
