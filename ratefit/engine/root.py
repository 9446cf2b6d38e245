"""A positive definite matrix, by its Cholesky factor L."""

import numpy as np

from ratefit.arrays import Array

_SMALL = 200  # rows, up to which solving afresh is quicker than importing SciPy


class Root:
    """Raises LinAlgError for any other matrix."""

    def __init__(self, matrix: Array) -> None:
        self._small = matrix if len(matrix) <= _SMALL else None
        if self._small is not None:
            self.lower = np.linalg.cholesky(matrix)
        else:
            from scipy.linalg import cholesky

            # LAPACK goes by columns, and would otherwise be given a transposed copy.
            self.lower = cholesky(matrix.T, lower=True, check_finite=False)
        self.diagonal = np.diag(self.lower)
        if not np.isfinite(self.diagonal).all():
            raise np.linalg.LinAlgError

    def solve(self, vectors: Array) -> Array:
        if self._small is not None:
            return np.linalg.solve(self._small, vectors)
        return self.halved(self.halved(vectors), back=True)

    def halved(self, vectors: Array, back: bool = False) -> Array:
        """L^-1 v; or, going `back`, the same of L's transpose."""
        from scipy.linalg.lapack import dtrtrs

        return np.asarray(dtrtrs(self.lower, vectors, lower=1, trans=int(back))[0]) if vectors.size else vectors
