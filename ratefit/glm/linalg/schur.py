"""Eliminating the sparse effects from an information matrix by a Schur complement, in time linear in their levels.

With the dense coefficients first, the information matrix is

    [ A   B ]
    [ B'  W ]

A record is in one level of a factor, so B is sparse, and W is diagonal if there is one sparse effect. Let D be W plus
the sparse effects' prior precision. The information that is left for the dense coefficients is then A - B D^-1 B'.

With several sparse effects, W has entries off its diagonal, which are called the coupling. D is then solved by
conjugate gradients.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array, scale_rows, to_array
from ratefit.glm.linalg.cholesky import pivoted_root
from ratefit.glm.linalg.memo import Memo
from ratefit.parallel.partitions import parallel_map

_SLICE_CELLS = 4_000_000  # the most entries of B that are made dense at once
_DENSE_SPEEDUP = 40  # a dense matrix product does this many multiplications in the time of a sparse product's one
_BIN_COUNT = 32
_MIN_LEVELS_TO_APPROXIMATE = 5000
_MAX_BIN_SPREAD = 0.25  # a bin is rescaled only if its levels' weights have all changed by the same factor, within this
_TRACE_PROBES = 32
_CG_MAX_ITERATIONS = 200
_CG_TOLERANCE = 1e-6


class SparseBlocks(NamedTuple):
    """The rows of a symmetric matrix that belong to the sparse effects.

    In a wide model nearly every level meets nearly every joint column, so `cross_block` is then a dense array, often of
    single precision. Otherwise both blocks are sparse matrices.
    """

    cross_block: Any  # their entries in the joint columns
    diagonal_block: Any  # their entries in the sparse columns


class _BinnedGram(NamedTuple):
    """B diag(weight) B', kept as one term for each bin of levels with similar information."""

    weight: Array
    bins: list[Array]  # the levels in each
    terms: Array  # of the shape (bins, dense coefficients, dense coefficients)


class SparseInformation:
    """The blocks B' and W of the information, for the sparse levels that are free.

    `cross_block` is B', with a row for each level. `diagonal_block` is W, which is `diagonal` plus any `coupling`.
    """

    def __init__(self, blocks: SparseBlocks, is_free_level: Array) -> None:
        from scipy.sparse import diags_array

        self.cross_block, self.diagonal_block = blocks
        if not is_free_level.all():
            free_levels = np.flatnonzero(is_free_level)
            self.cross_block = self.cross_block[free_levels]
            self.diagonal_block = self.diagonal_block[free_levels][:, free_levels]
        self.diagonal = self.diagonal_block.diagonal()
        coupling = self.diagonal_block - diags_array(self.diagonal)
        self.coupling = coupling if coupling.count_nonzero() else None
        self._last_gram: _BinnedGram | None = None

    def from_dense(self, vectors: Array) -> Array:
        """Return B'v, for a vector or for each column of a matrix."""
        return np.asarray(self.cross_block @ vectors.astype(self.cross_block.dtype), dtype=float)

    def to_dense(self, vectors: Array) -> Array:
        """Return B v, for a vector or for each column of a matrix."""
        return np.asarray(self.cross_block.T @ vectors.astype(self.cross_block.dtype), dtype=float)

    def eliminate(self, variances: Array, memo: Memo) -> "SchurComplement":
        """Return the Schur complement at these prior variances, from the memo if it has been made before."""
        key = (self, variances.tobytes())
        return memo.get_or_compute("Schur complement", key, lambda: SchurComplement(self, variances))

    def level_slices(self) -> Iterator[slice]:
        """Yield slices of the levels whose rows of B' are small enough to be made dense."""
        level_count, dense_count = self.cross_block.shape
        step = max(_SLICE_CELLS // dense_count, 1)
        return (slice(start, start + step) for start in range(0, level_count, step))

    def gram(self, weight: Array) -> Array:
        """Return B diag(weight) B' exactly, for weights of 0 or more."""
        if not weight.any():
            return np.zeros((self.cross_block.shape[1],) * 2)
        if self._sparse_product_is_quicker:
            weighted = scale_rows(self.cross_block, np.sqrt(weight))
            return np.asarray((weighted.T.tocsr() @ weighted).toarray())
        if not self._last_gram or not np.array_equal(weight, self._last_gram.weight):
            self._last_gram = self._binned_gram(weight)
        return np.asarray(self._last_gram.terms.sum(axis=0), dtype=float)

    def approximate_gram(self, weight: Array) -> Array:
        """Return B diag(weight) B' to about four figures, by rescaling each bin's term of the last exact `gram`.

        That is accurate if the ratio of the new weights to the last is nearly constant within each bin, as it is when
        only a variance component has changed. Otherwise the exact product is returned.
        """
        if self._last_gram and self.can_approximate and weight.any():
            last_weight, bins, terms = self._last_gram
            divisor = np.where(last_weight > 0, last_weight, np.nan)
            ratios = [weight[levels] / divisor[levels] for levels in bins]
            if all(np.ptp(ratio) <= _MAX_BIN_SPREAD * ratio.mean() for ratio in ratios):
                contributions = [last_weight[levels] * self.diagonal[levels] + 1e-300 for levels in bins]
                factors = [np.average(ratio, weights=size) for ratio, size in zip(ratios, contributions, strict=True)]
                return np.asarray(np.tensordot(np.array(factors, terms.dtype), terms, 1), dtype=float)
        return self.gram(weight)

    @property
    def is_very_large(self) -> bool:
        return len(self.diagonal) > _MIN_LEVELS_TO_APPROXIMATE

    @property
    def can_approximate(self) -> bool:
        """Whether `approximate_gram` may return an approximation."""
        return bool(self._last_gram) and self.is_very_large

    @cached_property
    def _sparse_product_is_quicker(self) -> bool:
        if isinstance(self.cross_block, np.ndarray):
            return False
        level_count, dense_count = self.cross_block.shape
        entries_by_level = np.diff(self.cross_block.indptr)
        sparse_multiplications = float(entries_by_level @ entries_by_level.astype(float))
        return bool(_DENSE_SPEEDUP * sparse_multiplications < level_count * dense_count**2)

    def _binned_gram(self, weight: Array) -> _BinnedGram:
        """Return the exact product by dense slices. Many dense coefficients get fewer bins, to save memory."""
        dense_count = self.cross_block.shape[1]
        bins_that_fit = _BIN_COUNT * _SLICE_CELLS / 8 / dense_count**2
        bin_count = min(2 * int(np.clip(bins_that_fit, 2, _BIN_COUNT) / 2), len(weight))  # even, to share among threads
        bins = np.array_split(np.argsort(self.diagonal, kind="stable"), bin_count)
        shape = (bin_count, dense_count, dense_count)
        terms = self._last_gram.terms if self._last_gram else np.empty(shape, self.cross_block.dtype)
        parallel_map(lambda index: self._write_gram(terms[index], bins[index], weight), range(bin_count))
        return _BinnedGram(weight, bins, terms)

    def _write_gram(self, result: Array, levels: Array, weight: Array) -> None:
        """Write some levels' term of B diag(weight) B' into `result`."""
        result[:] = 0
        for part in np.array_split(levels, 1 + len(levels) * self.cross_block.shape[1] // _SLICE_CELLS):
            weighted = to_array(scale_rows(self.cross_block[part], np.sqrt(weight[part])))
            result += weighted.T @ weighted


class SchurComplement:
    """The matrix D at given prior variances v of the sparse levels, and the products that eliminate those levels.

    A level with the information w has w + 1 / v on D's diagonal. Every formula uses the inverse of that, v / (1 + v w),
    so a variance may be 0.
    """

    def __init__(self, sparse_information: SparseInformation, variances: Array) -> None:
        self.sparse_information = sparse_information
        self.variances = variances
        # Away from a maximum, the information about a dispersion can be negative. The floor keeps D positive.
        self._one_plus_vw = np.maximum(1 + variances * sparse_information.diagonal, 0.5)
        self._inverse_diagonal = variances / self._one_plus_vw
        self._coupling = sparse_information.coupling

    def solve(self, vectors: Array) -> Array:
        """Return D^-1 times a vector, or times each column of a matrix."""
        if self._coupling is None:
            return np.asarray((vectors.T * self.variances / self._one_plus_vw).T)
        scale = np.sqrt(self._inverse_diagonal)[:, None]
        solution = scale * self._conjugate_gradients(scale * vectors.reshape(len(scale), -1))
        return np.asarray(solution.reshape(vectors.shape))

    @cached_property
    def sensitivity(self) -> Any:
        """D^-1 B': how far each sparse level's estimate falls when a dense coefficient is raised by 1."""
        if self._coupling is None:
            return self.sensitivity_of(slice(None))
        cross_block = self.sparse_information.cross_block
        level_count, dense_count = cross_block.shape
        step = max(_SLICE_CELLS // level_count, 1)
        by_column = cross_block if isinstance(cross_block, np.ndarray) else cross_block.tocsc()
        return np.hstack(
            [self.solve(to_array(by_column[:, start : start + step])) for start in range(0, dense_count, step)]
        )

    def sensitivity_of(self, levels: slice) -> Any:
        """Return some rows of `sensitivity`, without forming the rest if that can be avoided."""
        if self._coupling is None:
            return scale_rows(self.sparse_information.cross_block[levels], self._inverse_diagonal[levels])
        return self.sensitivity[levels]

    @cached_property
    def schur_term(self) -> Array:
        """B D^-1 B', which the elimination takes from the dense information A."""
        if self._coupling is None:
            return self.sparse_information.gram(self._inverse_diagonal)
        product = self.sparse_information.cross_block.T @ self.sensitivity
        return np.asarray((product + product.T) / 2)

    def new_schur_term(self, may_approximate: bool) -> Array:
        """Return a new array with `schur_term`; perhaps to only four figures, which is enough to choose a step."""
        if may_approximate and self._coupling is None and self.sparse_information.can_approximate:
            return self.sparse_information.approximate_gram(self._inverse_diagonal)
        return self.schur_term.copy()

    def unabsorbed(self, vectors: Array) -> Array:
        """Return (1 - D^-1 W) v: what is left of a change in the levels, once their estimates have adjusted to it."""
        return vectors - self.solve(self.sparse_information.diagonal_block @ vectors)

    def residual_gram_root(self, is_included: Array) -> Array:
        """Return a matrix F such that FF' = R'R, where R is the included levels' rows of B' - W D^-1 B'.

        REML needs it for a trace. With very many levels that trace is a small correction, and F is R' times fixed
        pseudo-random signs, which gives Hutchinson's (1990) estimate of it.
        """
        information = self.sparse_information
        if information.is_very_large:
            signs = np.random.RandomState(0).choice([-1.0, 1.0], (len(is_included), _TRACE_PROBES))
            return information.to_dense(self.unabsorbed(signs * is_included[:, None] / np.sqrt(_TRACE_PROBES)))
        if self._coupling is None:
            gram = information.gram(is_included / self._one_plus_vw**2)
        else:
            levels = np.flatnonzero(is_included)
            residual = information.cross_block[levels] - information.diagonal_block[levels] @ self.sensitivity
            gram = np.asarray(residual.T @ residual)
        return pivoted_root(gram)

    @cached_property
    def level_information(self) -> Array:
        """The information about each level with the other sparse levels integrated out, to the second order."""
        information = self.sparse_information.diagonal
        if self._coupling is not None:
            information = information - self._coupling.power(2) @ self._inverse_diagonal
        return np.asarray(np.maximum(information, 0.0))

    @property
    def log_determinant(self) -> float:
        """The log-determinant of D times the prior covariance. Any coupling is allowed for to the second order."""
        squared_coupling = 0.0 if self._coupling is None else self._scaled_coupling.power(2).sum()
        return float(np.log(self._one_plus_vw).sum() - squared_coupling / 2)

    @cached_property
    def _scaled_coupling(self) -> Any:
        """The off-diagonal part of D, once D is scaled to a unit diagonal."""
        assert self._coupling is not None
        scale = np.sqrt(self._inverse_diagonal)
        return self._coupling.multiply(scale[:, None]).multiply(scale).tocsr()

    def _conjugate_gradients(self, targets: Array) -> Array:
        """Return the solution of (I + scaled coupling) x = b for each column b, by conjugate gradients."""
        solution = np.zeros_like(targets)
        residual = targets.copy()
        direction = targets.copy()
        initial_norm = squared_norm = np.einsum("ij,ij->j", residual, residual)
        for _ in range(_CG_MAX_ITERATIONS):
            is_unconverged = squared_norm > _CG_TOLERANCE**2 * initial_norm
            if not is_unconverged.any():
                break
            product = direction + self._scaled_coupling @ direction
            curvature = np.einsum("ij,ij->j", direction, product)
            is_active = is_unconverged & (curvature > 0)
            step_length = np.divide(squared_norm, curvature, out=np.zeros_like(squared_norm), where=is_active)
            solution += step_length * direction
            residual -= step_length * product
            last_norm = squared_norm
            squared_norm = np.einsum("ij,ij->j", residual, residual) * is_active
            beta = np.divide(squared_norm, last_norm, out=np.zeros_like(squared_norm), where=is_active)
            direction = residual + direction * beta
        return solution
