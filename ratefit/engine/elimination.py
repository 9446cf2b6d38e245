"""Eliminating the wide effects from an information matrix, at a cost in line with their number of levels.

With A for the other coefficients, the matrix is [A B; B' W]. A record is in one level of a factor, so W is diagonal
for one wide effect, and B is sparse. What is left for the others is A - B D^-1 B', where D is W plus the penalty.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ratefit.arrays import Array, scaled_rows
from ratefit.data.partitions import side_by_side
from ratefit.engine.memo import Memo
from ratefit.engine.products import Edge

_CELLS = 4_000_000  # of a dense slice of B
_DENSE_IS_QUICKER = 40  # times, for each product of two numbers
_BINS, _MANY_LEVELS, _ALIKE = 32, 5000, 0.25
_ITERATIONS, _TOLERANCE = 200, 1e-6


class Border:
    """B and W."""

    def __init__(self, edge: Edge, wide: Array, moving: Array) -> None:
        from scipy.sparse import diags_array

        self.side, self.corner = -edge.side, -edge.corner  # the first is B', with a row for each level
        if not moving[wide].all():
            own = np.flatnonzero(moving[wide])
            self.side, self.corner = self.side[own], self.corner[own][:, own]
        self.own = self.corner.diagonal()
        coupling = self.corner - diags_array(self.own)
        self.coupling = coupling if coupling.count_nonzero() else None
        self._bins: tuple[Array, list[Array], Array] | None = None

    @classmethod
    def of(cls, edge: Edge, wide: Array, moving: Array, memo: Memo) -> "Border":
        return memo.once("border", moving[wide].tobytes(), lambda: cls(edge, wide, moving))

    def eliminated(self, variances: Array, memo: Memo) -> "Elimination":
        return memo.once("elimination", (self, variances.tobytes()), lambda: Elimination(self, variances))

    def slices(self) -> Iterator[slice]:
        levels, step = self.side.shape[0], max(_CELLS // self.side.shape[1], 1)
        return (slice(start, start + step) for start in range(0, levels, step))

    def gram(self, weight: Array) -> Array:
        """B diag(weight) B', for weights of 0 or more."""
        if self._is_sparse:
            side = scaled_rows(self.side, np.sqrt(weight))
            return np.asarray((side.T.tocsr() @ side).toarray())
        if not self._bins or not np.array_equal(weight, self._bins[0]):
            # As many matrices as fit in the room of one slice each, of levels with much the same information.
            count = int(np.clip(min(_BINS, _BINS * _CELLS / 8 / self.side.shape[1] ** 2), 1, len(weight)))
            bins = np.array_split(np.argsort(self.own, kind="stable"), count)
            parts = self._bins[2] if self._bins else np.empty((count, *self.side.shape[1:] * 2))
            side_by_side(lambda place: self._put(parts[place], bins[place], weight), range(count))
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
        counts, (levels, others) = np.diff(self.side.indptr), self.side.shape
        return bool(_DENSE_IS_QUICKER * float(counts @ counts.astype(float)) < levels * others**2)

    def _put(self, result: Array, levels: Array, weight: Array) -> None:
        result[:] = 0
        for own in np.array_split(levels, 1 + len(levels) * self.side.shape[1] // _CELLS):
            part = scaled_rows(self.side[own], np.sqrt(weight[own])).toarray()
            result += part.T @ part


class Elimination:
    """Written in the levels' prior variances, which may be 0."""

    def __init__(self, border: Border, variances: Array) -> None:
        self.border, self.variances = border, variances
        # Away from a maximum, a dispersion's own curvature can have the wrong sign.
        self._diagonal = np.maximum(1 + variances * border.own, 0.5)

    def solve(self, vectors: Array) -> Array:
        """D^-1 v"""
        if self.border.coupling is None:
            return np.asarray((vectors.T * self.variances / self._diagonal).T)
        root = np.sqrt(self.variances / self._diagonal)[:, None]
        return np.asarray((root * self._iterated(root * vectors.reshape(len(root), -1))).reshape(vectors.shape))

    @cached_property
    def response(self) -> Any:
        """D^-1 B': how far each level gives way when another coefficient moves."""
        side = self.border.side
        if self.border.coupling is None:
            return side.multiply((self.variances / self._diagonal)[:, None]).tocsr()
        step, columns = max(_CELLS // side.shape[0], 1), side.tocsc()
        return np.hstack([self.solve(columns[:, at : at + step].toarray()) for at in range(0, side.shape[1], step)])

    @cached_property
    def absorbed(self) -> Array:
        """B D^-1 B'"""
        if self.border.coupling is None:
            return self.border.gram(self.variances / self._diagonal)
        product = self.border.side.T @ self.response
        return np.asarray((product + product.T) / 2)

    @cached_property
    def about_absorbed(self) -> Array:
        """The same to about four figures, which is enough to steer by."""
        return (
            self.absorbed
            if self.border.coupling is not None
            else self.border.about_gram(self.variances / self._diagonal)
        )

    def left_over(self, levels: Array) -> Array:
        """R R', where R has some columns of B, less what the wide effects take up of them."""
        if self.border.coupling is None:
            return self.border.about_gram(levels / self._diagonal**2)
        rest = self.border.side[np.flatnonzero(levels)] - self.border.corner[np.flatnonzero(levels)] @ self.response
        return np.asarray(rest.T @ rest)

    @cached_property
    def information(self) -> Array:
        """Of each level, less what other wide effects take up of it. That part is right to the second order."""
        if self.border.coupling is None:
            return np.asarray(np.maximum(self.border.own, 0.0))
        shared = self.border.coupling.power(2) @ (self.variances / self._diagonal)
        return np.asarray(np.maximum(self.border.own - shared, 0.0))

    @property
    def log_determinant(self) -> float:
        """Of D times the prior covariance."""
        coupled = 0.0 if self.border.coupling is None else self._scaled_coupling.power(2).sum()
        return float(np.log(self._diagonal).sum() - coupled / 2)

    @cached_property
    def _scaled_coupling(self) -> Any:
        root = np.sqrt(self.variances / self._diagonal)
        assert self.border.coupling is not None
        return self.border.coupling.multiply(root[:, None]).multiply(root).tocsr()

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
