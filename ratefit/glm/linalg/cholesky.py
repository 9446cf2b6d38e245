"""A positive definite matrix, by its Cholesky factor L."""

from functools import cached_property

import numpy as np

from ratefit.arrays import Array

_SMALL = 200  # rows, up to which NumPy alone is quicker than importing SciPy


class Cholesky:
    """Raises LinAlgError for any other matrix."""

    def __init__(self, matrix: Array, overwrite: bool = False) -> None:
        self._small = matrix if len(matrix) <= _SMALL else None
        if self._small is not None:
            self.lower = np.linalg.cholesky(matrix)
        else:
            from scipy.linalg import cholesky

            # LAPACK goes by columns, and would otherwise be given a transposed copy.
            self.lower = cholesky(matrix.T, lower=True, overwrite_a=overwrite, check_finite=False)
        self.diagonal = np.diag(self.lower)
        if not np.isfinite(self.diagonal).all():
            raise np.linalg.LinAlgError

    def solve(self, vectors: Array) -> Array:
        """Return the matrix's inverse times some vectors."""
        if self._small is not None:
            return np.linalg.solve(self._small, vectors)
        return self.solve_triangular(self.solve_triangular(vectors), back=True)

    def solve_triangular(self, vectors: Array, back: bool = False) -> Array:
        """Return L^-1 v; or, going `back`, the same of L's transpose."""
        from scipy.linalg.lapack import dtrtrs

        return np.asarray(dtrtrs(self.lower, vectors, lower=1, trans=int(back))[0]) if vectors.size else vectors

    @cached_property
    def inverse_diagonal(self) -> Array:
        """The diagonal of the matrix's inverse, which is the sum of squares of each column of L^-1."""
        from scipy.linalg.lapack import dtrtri

        inverse_factor = dtrtri(self.lower, lower=1)[0]
        return np.asarray(np.einsum("ij,ij->j", inverse_factor, inverse_factor))
