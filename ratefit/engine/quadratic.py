"""A log-likelihood taken as quadratic, and its precision under a penalty. `evidence.py` explains the letters."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ratefit.arrays import Array, principal
from ratefit.data.partitions import side_by_side
from ratefit.engine.block import Sums
from ratefit.engine.directions import Directions
from ratefit.engine.elimination import Border
from ratefit.engine.memo import Memo
from ratefit.engine.objective import Objective
from ratefit.engine.penalty import Key, Penalised, Penalty, Strengths
from ratefit.engine.root import Root

_MANY = 10**6  # entries of a sparse matrix
_ANCHOR = 1e-9  # holds an unpenalised direction in which the likelihood is flat


@dataclass(frozen=True, eq=False)
class Quadratic:
    """b'a - a'Ia / 2. A penalised coordinate is measured from 0, and any other from where it was taken."""

    information: Array  # of the inner coordinates
    linear: Array
    effects: Sequence[Penalised]
    directions: Directions | None = None
    border: Border | None = None
    origin: Array | None = None
    memo: Memo = field(default_factory=Memo)  # quadratics with the same information share one

    @classmethod
    def of(cls, objective: Objective, at: Array, sums: Sums, memo: Memo) -> "Quadratic":
        """From sums with no penalty in them."""
        wide = objective.model.wide
        directions = Directions(objective.free, wide, objective.penalised)
        place = np.zeros(len(at), dtype=np.intp)
        order = np.concatenate([np.flatnonzero(directions.inner), np.flatnonzero(directions.wide)])
        place[order] = np.arange(len(order))
        effects = [each._replace(columns=place[each.columns]) for each in objective.penalised]
        border = Border.of(sums.edge, wide, objective.free, memo) if directions.wide.any() else None
        start = np.where(objective.model.penalised, directions.coordinates(at), 0.0)[order]
        free = objective.free.tobytes()
        information = memo.once("information", free, lambda: directions.chosen(objective.turned(sums, memo)))
        bare = cls(information, directions.along(sums.gradient), effects, directions, border, memo=memo)
        return replace(bare, linear=bare.linear + bare.times(start), origin=at - directions.widen(start))

    def times(self, vectors: Array) -> Array:
        """I v"""
        inner, wide = np.split(vectors, [len(self.information)])
        if self.border is None:
            return np.asarray(self.information @ inner)
        return np.concatenate(
            [self.information @ inner + self.pulled(wide), self.pushed(inner) + self.border.corner @ wide]
        )

    def pulled(self, wide: Array) -> Array:
        assert self.directions and self.border
        return np.asarray(self.directions.matrix.T @ _product(self.border.side.T, wide))

    def pushed(self, inner: Array) -> Array:
        assert self.directions and self.border
        return _product(self.border.side, self.directions.matrix @ inner)

    def coefficients(self, coordinates: Array) -> Array:
        assert self.directions and self.origin is not None
        return np.asarray(self.origin + self.directions.widen(coordinates))


class Precision:
    """The information plus the penalty, factorised. It is the costly part of a posterior, and needs no gradient."""

    def __init__(self, quadratic: Quadratic, strengths: Strengths) -> None:
        size = len(quadratic.information)
        self.penalty = Penalty(quadratic.effects, strengths, len(quadratic.linear))
        self.moving, self.information, self.elimination = ~self.penalty.held[:size], quadratic.information, None
        if quadratic.border and quadratic.directions:
            self.elimination = quadratic.border.eliminated(self.penalty.wide_variances[size:], quadratic.memo)
            self.information = self.information - quadratic.directions.narrow(self.elimination.about_absorbed)
        self.place, plain = np.cumsum(self.moving) - 1, np.ones(len(quadratic.linear), dtype=bool)
        for effect in quadratic.effects:
            plain[effect.columns] = False
        self.plain = self.place[plain[:size]]
        if self.elimination:
            matrix = principal(self.information, self.moving)
        else:  # a copy is quicker than a choice of columns
            matrix = quadratic.memo.once(
                "moving", self.moving.tobytes(), lambda: principal(self.information, self.moving)
            ).copy()
        self.penalty.add_to(matrix, self.place)
        matrix[self.plain, self.plain] += _ANCHOR * (1 + np.abs(matrix[self.plain, self.plain]))
        self.root = Root(matrix, overwrite=True)
        self.log_determinant = 2 * float(np.log(self.root.diagonal).sum()) + self.penalty.log_determinant
        self.log_determinant += self.elimination.log_determinant if self.elimination else 0.0
        self.traces, self._residuals = dict[Key, Array](), dict[Key, Array]()

    def residual_of(self, effect: Penalised) -> Array:
        if effect.key not in self._residuals:
            explained = self.root.halved(self.information[effect.columns].compress(self.moving, axis=1).T)
            self._residuals[effect.key] = (
                self.information[np.ix_(effect.columns, effect.columns)] - explained.T @ explained
            )
        return self._residuals[effect.key]

    def table_trace(self, effect: Penalised) -> Array | None:
        """Where S is a diagonal, M = S - S V S needs only that of V. None where that would lose its digits."""
        (index, precision), (component, *others) = self.penalty.blocks[effect.key], effect.prior.components
        if others or precision.ndim > 1 or effect.prior.steps or len(index) != np.count_nonzero(component):
            return None
        columns = self.root.inverse[:, self.place[index]]
        kept = 1 - precision * np.einsum("ij,ij->j", columns, columns)
        return np.array([component[component != 0] * precision @ kept]) if len(kept) and kept.mean() > 1e-4 else None


def _product(sparse: Any, vectors: Array) -> Array:
    """Most of the vectors are often zeros, and the rest are shared between two threads."""
    if vectors.ndim == 1 or sparse.nnz < _MANY:
        return np.asarray(sparse @ vectors)
    result, halves = (
        np.zeros((sparse.shape[0], vectors.shape[1])),
        np.array_split(np.flatnonzero(vectors.any(axis=0)), 2),
    )
    result[:, np.concatenate(halves)] = np.hstack(side_by_side(lambda own: sparse @ vectors[:, own], halves))
    return result
