"""A design matrix that is never formed.

Each column is an indicator of some classes times a carrier: 1, or a slope's values. Products with the design are
therefore a sum of the rows into their classes, once per carrier, and then small sums over the classes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array, sum_by
from ratefit.data.layout import BASE, Layout, TermLayout
from ratefit.data.variables import Risks


class Strand(NamedTuple):
    """Columns of which each class has at most one."""

    columns: Array
    slot: Array | None  # class -> column, or len(columns) for none. None: one column, for every class.

    def total(self, by_class: Array) -> Array:
        if self.slot is None:
            return np.atleast_1d(by_class.sum())
        return sum_by(self.slot, by_class, len(self.columns) + 1)[:-1]


@dataclass(frozen=True)
class Carrier:
    values: Array | None
    strands: list[Strand]

    @property
    def by_class(self) -> bool:
        return any(strand.slot is not None for strand in self.strands)


class Scaling(NamedTuple):
    """What is taken from each column's carrier, and what it is then divided by."""

    centre: Array
    scale: Array


class Design:
    def __init__(
        self,
        layout: Layout,
        risks: Risks,
        scaling: Scaling | None = None,
        terms: Sequence[TermLayout] | None = None,
    ) -> None:
        """`terms` keeps some of the layout's terms; the columns of the others are zero."""
        self.size, self.classes, self.class_count = layout.size, risks.classes, risks.class_count
        self.carriers = [Carrier(None, [])]
        for term in layout.terms if terms is None else terms:
            count = term.size // term.width
            slot = None
            if term.factors:
                slots = np.append(np.where(term.slots == BASE, count, term.slots), count)
                slot = slots.take(term.cell_of(risks.codes, risks.class_count))
            for column, values in enumerate(term.carriers(risks) if count else (), term.first):
                strand = Strand(column + term.width * np.arange(count), slot)
                if values is None:
                    self.carriers[0].strands.append(strand)
                else:
                    values = values if scaling is None else (values - scaling.centre[column]) / scaling.scale[column]
                    self.carriers.append(Carrier(values, [strand]))

    def times(self, coefficients: Array) -> Array:
        """X b"""
        result = np.zeros(len(self.classes))
        for carrier in self.carriers:
            effect: Any = 0.0
            for columns, slot in carrier.strands:
                own = coefficients[columns]
                effect = effect + (own[0] if slot is None else np.append(own, 0.0).take(slot))
            effect = effect.take(self.classes) if carrier.by_class else effect
            result += effect if carrier.values is None else effect * carrier.values
        return result

    def totals(self, values: Array) -> Array:
        """X' v"""
        result = np.zeros(self.size)
        for carrier in self.carriers:
            by_class = self._sum(_carry(values, carrier), carrier.by_class)
            for strand in carrier.strands:
                result[strand.columns] = strand.total(by_class)
        return result

    def cross(self, weights: Array, other: "Design") -> Array:
        """X' diag(w) Z, for another design on the same rows."""
        result = np.zeros((self.size, other.size))
        mirrored = other is self
        for index, mine in enumerate(self.carriers):
            carried = _carry(weights, mine)
            for theirs in other.carriers[index if mirrored else 0 :]:
                by_class = self._sum(_carry(carried, theirs), mine.by_class or theirs.by_class)
                for position, left in enumerate(mine.strands):
                    for right in theirs.strands[position if theirs is mine else 0 :]:
                        if right is left:
                            result[left.columns, left.columns] = left.total(by_class)
                            continue
                        block = result[left.columns[:, None], right.columns] = _cross(left, right, by_class)
                        if mirrored:
                            result[right.columns[:, None], left.columns] = block.T
        return result

    def sparse(self) -> Any:
        """X as a sparse matrix, for the sums within a policy that classes cannot express."""
        from scipy.sparse import csr_array

        pairs = [(carrier.values, strand) for carrier in self.carriers for strand in carrier.strands]
        rows = len(self.classes)
        values, columns = np.ones((rows, len(pairs))), np.empty((rows, len(pairs)), dtype=np.int32)
        for position, (carried, (own, slot)) in enumerate(pairs):
            columns[:, position] = own[0] if slot is None else np.append(own, -1)[slot][self.classes]
            if carried is not None:
                values[:, position] = carried
        used = columns >= 0
        starts = np.append(0, np.cumsum(used.sum(axis=1)))
        return csr_array((values[used], columns[used], starts), shape=(rows, self.size))

    def dense(self, rows: Array | slice = slice(None)) -> Array:
        """A few rows of X."""
        classes = self.classes[rows]
        result = np.zeros((len(classes), self.size + 1))
        for carrier in self.carriers:
            for own, slot in carrier.strands:
                column = own[0] if slot is None else np.append(own, self.size)[slot[classes]]
                result[np.arange(len(classes)), column] = 1.0 if carrier.values is None else carrier.values[rows]
        return result[:, :-1]

    def _sum(self, values: Array, by_class: bool) -> Array:
        return sum_by(self.classes, values, self.class_count) if by_class else values


def _carry(values: Array, carrier: Carrier) -> Array:
    return values if carrier.values is None else values * carrier.values


def _cross(left: Strand, right: Strand, by_class: Array) -> Array:
    if left.slot is None:
        return right.total(by_class)[None, :]
    if right.slot is None:
        return left.total(by_class)[:, None]
    height, width = len(left.columns) + 1, len(right.columns) + 1
    return sum_by(left.slot * width + right.slot, by_class, height * width).reshape(height, width)[:-1, :-1]
