"""A positive definite matrix, by its Cholesky factor L."""

from functools import cached_property

import numpy as np

from ratefit.arrays import Array
from ratefit.parallel.partitions import parallel_map

_SMALL = 200  # rows, up to which solving afresh is quicker than importing SciPy
_SLAB = 256  # rows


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
        if self._small is not None:
            return np.linalg.solve(self._small, vectors)
        return self.solve_triangular(self.solve_triangular(vectors), back=True)

    def solve_triangular(self, vectors: Array, back: bool = False) -> Array:
        """L^-1 v; or, going `back`, the same of L's transpose."""
        from scipy.linalg.lapack import dtrtrs

        if self._small is not None or back or vectors.ndim == 1 or vectors.shape[1] < _SMALL / 4:
            return np.asarray(dtrtrs(self.lower, vectors, lower=1, trans=int(back))[0]) if vectors.size else vectors
        # LAPACK holds the interpreter, and a product does not. The slabs are the same for any number of threads.
        inverse, ends = self.inverse, range(len(vectors), 0, -_SLAB)
        slabs = parallel_map(lambda end: inverse[max(end - _SLAB, 0) : end, :end] @ vectors[:end], ends)
        return np.vstack(slabs[::-1])

    @cached_property
    def inverse(self) -> Array:
        """Of L."""
        from scipy.linalg.lapack import dtrtri

        return np.asarray(dtrtri(self.lower, lower=1)[0]) if self.lower.size else self.lower
