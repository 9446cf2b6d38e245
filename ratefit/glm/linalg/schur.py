"""Eliminating the sparse effects from an information matrix, at a cost in line with their number of levels.

With A for the other coefficients, the matrix is [A B; B' W]. A record is in one level of a factor, so W is diagonal
for one sparse effect, and B is sparse. What is left for the others is A - B D^-1 B', where D is W plus the penalty.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array, scale_rows
from ratefit.glm.linalg.memo import Memo
from ratefit.parallel.partitions import parallel_map

_CELLS = 4_000_000  # of a dense slice of B
_DENSE_IS_QUICKER = 40  # times, for each product of two numbers
_BINS, _MANY_LEVELS, _ALIKE = 32, 5000, 0.25
_ITERATIONS, _TOLERANCE = 200, 1e-6


class SparseBlocks(NamedTuple):
    """The sparse rows of a matrix, both parts sparse."""

    cross_block: Any  # against the other coefficients
    diagonal_block: Any


class SparseInformation:
    """B and W."""

    def __init__(self, edge: SparseBlocks, is_sparse: Array, moving: Array) -> None:
        from scipy.sparse import diags_array

        self.cross_block, self.diagonal_block = (
            -edge.cross_block,
            -edge.diagonal_block,
        )  # the first is B', with a row for each level
        if not moving[is_sparse].all():
            own = np.flatnonzero(moving[is_sparse])
            self.cross_block, self.diagonal_block = self.cross_block[own], self.diagonal_block[own][:, own]
        self.own = self.diagonal_block.diagonal()
        coupling = self.diagonal_block - diags_array(self.own)
        self.coupling = coupling if coupling.count_nonzero() else None
        self._bins: tuple[Array, list[Array], Array] | None = None

    @classmethod
    def of(cls, edge: SparseBlocks, is_sparse: Array, moving: Array, memo: Memo) -> "SparseInformation":
        return memo.get_or_compute("border", moving[is_sparse].tobytes(), lambda: cls(edge, is_sparse, moving))

    def eliminated(self, variances: Array, memo: Memo) -> "SchurComplement":
        return memo.get_or_compute("elimination", (self, variances.tobytes()), lambda: SchurComplement(self, variances))

    def slices(self) -> Iterator[slice]:
        levels, step = self.cross_block.shape[0], max(_CELLS // self.cross_block.shape[1], 1)
        return (slice(start, start + step) for start in range(0, levels, step))

    def gram(self, weight: Array) -> Array:
        """B diag(weight) B', for weights of 0 or more."""
        if self._is_sparse:
            cross_block = scale_rows(self.cross_block, np.sqrt(weight))
            return np.asarray((cross_block.T.tocsr() @ cross_block).toarray())
        if not self._bins or not np.array_equal(weight, self._bins[0]):
            # As many matrices as fit in the room of one slice each, of levels with much the same information.
            count = int(np.clip(min(_BINS, _BINS * _CELLS / 8 / self.cross_block.shape[1] ** 2), 1, len(weight)))
            bins = np.array_split(np.argsort(self.own, kind="stable"), count)
            parts = self._bins[2] if self._bins else np.empty((count, *self.cross_block.shape[1:] * 2))
            parallel_map(lambda place: self._put(parts[place], bins[place], weight), range(count))
            self._bins = weight, bins, parts
        return np.asarray(self._bins[2].sum(axis=0))

    def about_gram(self, weight: Array) -> Array:
        """For weights that vary smoothly with the levels' information, by rescaling each bin of the last `gram`."""
        if self._bins and self.approximates:
            before, bins, parts = self._bins
            ratios = [weight[levels] / np.where(before[levels] > 0, before[levels], np.nan) for levels in bins]
            if all(np.ptp(each) <= _ALIKE * each.mean() for each in ratios):
                sizes = [before[levels] * self.own[levels] + 1e-300 for levels in bins]
                return np.tensordot(list(map(np.average, ratios, [None] * _BINS, sizes)), parts, 1)
        return self.gram(weight)

    @property
    def approximates(self) -> bool:
        return bool(self._bins and len(self.own) > _MANY_LEVELS and len(self._bins[1]) == _BINS)

    @cached_property
    def _is_sparse(self) -> bool:
        counts, (levels, others) = np.diff(self.cross_block.indptr), self.cross_block.shape
        return bool(_DENSE_IS_QUICKER * float(counts @ counts.astype(float)) < levels * others**2)

    def _put(self, result: Array, levels: Array, weight: Array) -> None:
        result[:] = 0
        for own in np.array_split(levels, 1 + len(levels) * self.cross_block.shape[1] // _CELLS):
            part = scale_rows(self.cross_block[own], np.sqrt(weight[own])).toarray()
            result += part.T @ part


class SchurComplement:
    """Written in the levels' prior variances, which may be 0."""

    def __init__(self, sparse_information: SparseInformation, variances: Array) -> None:
        self.sparse_information, self.variances = sparse_information, variances
        # Away from a maximum, a dispersion's own curvature can have the wrong sign.
        self._diagonal = np.maximum(1 + variances * sparse_information.own, 0.5)

    def solve(self, vectors: Array) -> Array:
        """D^-1 v"""
        if self.sparse_information.coupling is None:
            return np.asarray((vectors.T * self.variances / self._diagonal).T)
        root = np.sqrt(self.variances / self._diagonal)[:, None]
        return np.asarray((root * self._iterated(root * vectors.reshape(len(root), -1))).reshape(vectors.shape))

    @cached_property
    def response(self) -> Any:
        """D^-1 B': how far each level gives way when another coefficient moves."""
        cross_block = self.sparse_information.cross_block
        if self.sparse_information.coupling is None:
            return cross_block.multiply((self.variances / self._diagonal)[:, None]).tocsr()
        step, columns = max(_CELLS // cross_block.shape[0], 1), cross_block.tocsc()
        return np.hstack(
            [self.solve(columns[:, at : at + step].toarray()) for at in range(0, cross_block.shape[1], step)]
        )

    @cached_property
    def schur_term(self) -> Array:
        """B D^-1 B'"""
        if self.sparse_information.coupling is None:
            return self.sparse_information.gram(self.variances / self._diagonal)
        product = self.sparse_information.cross_block.T @ self.response
        return np.asarray((product + product.T) / 2)

    @cached_property
    def approximate_schur_term(self) -> Array:
        """The same to about four figures, which is enough to steer by."""
        return (
            self.schur_term
            if self.sparse_information.coupling is not None
            else self.sparse_information.about_gram(self.variances / self._diagonal)
        )

    def left_over(self, levels: Array) -> Array:
        """R R', where R has some columns of B, less what the sparse effects take up of them."""
        if self.sparse_information.coupling is None:
            return self.sparse_information.about_gram(levels / self._diagonal**2)
        rest = (
            self.sparse_information.cross_block[np.flatnonzero(levels)]
            - self.sparse_information.diagonal_block[np.flatnonzero(levels)] @ self.response
        )
        return np.asarray(rest.T @ rest)

    @cached_property
    def information(self) -> Array:
        """Of each level, less what other sparse effects take up of it. That part is right to the second order."""
        if self.sparse_information.coupling is None:
            return np.asarray(np.maximum(self.sparse_information.own, 0.0))
        shared = self.sparse_information.coupling.power(2) @ (self.variances / self._diagonal)
        return np.asarray(np.maximum(self.sparse_information.own - shared, 0.0))

    @property
    def log_determinant(self) -> float:
        """Of D times the prior covariance."""
        coupled = 0.0 if self.sparse_information.coupling is None else self._scaled_coupling.power(2).sum()
        return float(np.log(self._diagonal).sum() - coupled / 2)

    @cached_property
    def _scaled_coupling(self) -> Any:
        root = np.sqrt(self.variances / self._diagonal)
        assert self.sparse_information.coupling is not None
        return self.sparse_information.coupling.multiply(root[:, None]).multiply(root).tocsr()

    def _iterated(self, targets: Array) -> Array:
        """Conjugate gradients on each column, for D scaled to a unit diagonal."""
        result, rest, way = np.zeros_like(targets), targets.copy(), targets.copy()
        first = size = np.einsum("ij,ij->j", rest, rest)
        for _ in range(_ITERATIONS):
            if not (live := size > _TOLERANCE**2 * first).any():
                break
            image = way + self._scaled_coupling @ way
            bend = np.einsum("ij,ij->j", way, image)
            length = np.divide(size, bend, out=np.zeros_like(size), where=(live := live & (bend > 0)))
            result += length * way
            rest -= length * image
            size, before = np.einsum("ij,ij->j", rest, rest) * live, size
            way = rest + way * np.divide(size, before, out=np.zeros_like(size), where=live)
        return result
