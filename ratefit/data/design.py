"""A design matrix that is never formed.

Each column is an indicator of some classes times a carrier: 1, or a slope's values. Products with the design are
therefore a sum of the rows into their classes, once per carrier, and then small sums over the classes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array, sum_by
from ratefit.data.layout import BASE, Layout, TermLayout
from ratefit.data.variables import Risks

_BUNDLE_CELLS = 100


class Strand(NamedTuple):
    """Columns of which each class has at most one."""

    columns: Array
    slot: Array | None  # class -> column, or len(columns) for none. None: one column, for every class.


@dataclass(frozen=True)
class Bundle:
    """Strands taken together. Summing classes into their few joint cells first saves a sum for each pair of them."""

    columns: Array
    cell: Array | None  # class -> cell; None if there is only one
    cells: int
    spread: Array | None  # cells x columns. None for a lone strand, whose cells are its columns and then "none".

    @classmethod
    def of(cls, strands: list[Strand]) -> "Bundle":
        columns = np.concatenate([strand.columns for strand in strands])
        if len(strands) == 1 and strands[0].slot is not None:
            return cls(columns, strands[0].slot, len(columns) + 1, None)
        cell, spread = None, np.ones((1, 0))
        for own, slot in strands:
            block = np.ones((1, 1)) if slot is None else np.eye(len(own) + 1, len(own))
            spread = np.hstack([np.repeat(spread, len(block), axis=0), np.tile(block, (len(spread), 1))])
            if slot is not None:
                cell = slot if cell is None else cell * len(block) + slot
        return cls(columns, cell, len(spread), spread)

    def effect(self, coefficients: Array) -> Any:
        """For each class."""
        own = coefficients[self.columns]
        by_cell = np.append(own, 0.0) if self.spread is None else self.spread @ own
        return by_cell[0] if self.cell is None else by_cell.take(self.cell)

    def by_cell(self, by_class: Array) -> Array:
        return np.atleast_1d(by_class.sum()) if self.cell is None else sum_by(self.cell, by_class, self.cells)

    def by_column(self, by_cell: Array) -> Array:
        """Along the first axis."""
        return by_cell[:-1] if self.spread is None else np.asarray(self.spread.T @ by_cell)

    def cross(self, other: "Bundle", by_class: Array) -> Array:
        if other is self:
            totals = self.by_cell(by_class)
            return np.diag(totals[:-1]) if self.spread is None else self.by_column(self.spread * totals[:, None])
        if self.cell is None or other.cell is None:
            table = (other if self.cell is None else self).by_cell(by_class)
        else:
            table = sum_by(self.cell * other.cells + other.cell, by_class, self.cells * other.cells)
        return other.by_column(self.by_column(table.reshape(self.cells, other.cells)).T).T


@dataclass(frozen=True)
class Carrier:
    values: Array | None
    strands: list[Strand]

    @cached_property
    def by_class(self) -> bool:
        return any(strand.slot is not None for strand in self.strands)

    @cached_property
    def bundles(self) -> list[Bundle]:
        def cells(strands: list[Strand]) -> int:
            return prod(1 if slot is None else len(columns) + 1 for columns, slot in strands)

        groups: list[list[Strand]] = []
        for strand in sorted(self.strands, key=lambda strand: -len(strand.columns)):
            roomy = next((group for group in groups if cells([*group, strand]) <= _BUNDLE_CELLS), None)
            if roomy is None:
                groups.append([strand])
            else:
                roomy.append(strand)
        return [Bundle.of(group) for group in groups]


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
            effect: Any = sum(bundle.effect(coefficients) for bundle in carrier.bundles)
            effect = effect.take(self.classes) if carrier.by_class else effect
            result += effect if carrier.values is None else effect * carrier.values
        return result

    def totals(self, values: Array) -> Array:
        """X' v"""
        result = np.zeros(self.size)
        for carrier in self.carriers:
            by_class = self._sum(_carry(values, carrier), carrier.by_class)
            for bundle in carrier.bundles:
                result[bundle.columns] = bundle.by_column(bundle.by_cell(by_class))
        return result

    def cross(self, weights: Array, other: "Design") -> Array:
        """X' diag(w) Z, for another design on the same rows."""
        result = np.zeros((self.size, other.size))
        mirrored = other is self
        for index, mine in enumerate(self.carriers):
            carried = _carry(weights, mine)
            for theirs in other.carriers[index if mirrored else 0 :]:
                by_class = self._sum(_carry(carried, theirs), mine.by_class or theirs.by_class)
                for position, left in enumerate(mine.bundles):
                    for right in theirs.bundles[position if theirs is mine else 0 :]:
                        block = result[left.columns[:, None], right.columns] = left.cross(right, by_class)
                        if mirrored and right is not left:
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
