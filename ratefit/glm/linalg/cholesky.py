"""The Cholesky factorisation M = L L' of a positive definite matrix."""

import numpy as np

from ratefit.arrays import Array
from ratefit.parallel.partitions import parallel_map

_MAX_NUMPY_SIZE = 200  # up to this many rows, NumPy alone is quicker than importing SciPy
_MAX_SIZE_ON_ONE_THREAD = 1000
_BLOCK_SIZE = 128
_PART_COUNT = 4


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

    def whiten_rows(self, matrix: Array) -> Array:
        """Return (L^-1 A')' for a matrix A with many rows, which may be overwritten.

        SciPy's solver holds the interpreter's lock. So a large system is solved by block forward substitution, whose
        matrix products can run on several threads. The parts are the same for any number of threads.
        """
        size = len(self.lower)
        if size <= _MAX_SIZE_ON_ONE_THREAD:
            return self.solve_triangular(matrix.T).T
        from scipy.linalg.lapack import dtrtri

        blocks = [slice(start, start + _BLOCK_SIZE) for start in range(0, size, _BLOCK_SIZE)]
        inverses = [dtrtri(self.lower[block, block], lower=1)[0] for block in blocks]

        def substitute(rows: Array) -> None:
            for block, inverse in zip(blocks, inverses, strict=True):
                known = rows[:, : block.start] @ self.lower[block, : block.start].T
                rows[:, block] = (rows[:, block] - known) @ inverse.T

        parallel_map(substitute, np.array_split(matrix, _PART_COUNT))
        return matrix

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.factor_diagonal).sum())

    def inverse(self) -> Array:
        """Return M^-1."""
        if self._small_matrix is not None:
            return np.linalg.inv(self._small_matrix)
        from scipy.linalg.lapack import dpotri

        lower_triangle, _status = dpotri(self.lower, lower=1)
        inverse = lower_triangle + lower_triangle.T
        np.fill_diagonal(inverse, np.diag(lower_triangle))
        return np.asarray(inverse)


def pivoted_cholesky(matrix: Array) -> tuple[Array, Array]:
    """Return an order of the rows of a positive semi-definite matrix M, and L such that M[order, order] = L L'.

    L is 0 above its diagonal, and has as many columns as M has rank. The method is LAPACK's complete pivoting.
    """
    from scipy.linalg.lapack import dpstrf

    # At a unit diagonal, the rank does not depend on the units of the rows.
    std_dev = np.sqrt(np.maximum(np.diag(matrix), 0.0))
    divisor = np.where(std_dev > 0, std_dev, np.inf)
    factor, pivots, rank, _status = dpstrf((matrix / divisor / divisor[:, None]).T, lower=1, overwrite_a=1)
    order = pivots - 1
    return order, np.tril(factor[:, :rank]) * std_dev[order, None]


def pivoted_root(matrix: Array) -> Array:
    """Return a matrix F such that FF' is this positive semi-definite matrix."""
    order, lower = pivoted_cholesky(matrix)
    return np.asarray(lower[np.argsort(order)])
