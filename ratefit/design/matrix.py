"""A design matrix that is never formed.

Each column is an indicator of some classes times a covariate: 1, or a column of a basis. Products with the design are
therefore a sum of the rows into their classes, once per covariate, and then small sums over the classes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.records import Covariates
from ratefit.design.cell_sums import CellSums, choose_cell_sums
from ratefit.design.effect import Effect
from ratefit.design.layout import Layout

_TABLE_CELLS = 100


class Dummies(NamedTuple):
    """Columns of which each class has at most one."""

    columns: Array
    slot: Array | None  # class -> column, or len(columns) for none. None: one column, for every class.
    is_sparse: bool = False


@dataclass(frozen=True)
class CrossTable:
    """Sets of dummies, crossed. Summing classes into their few joint cells first saves a sum for each pair of sets."""

    columns: Array
    cell: Array | None  # class -> cell; None if there is only one
    cells: int
    cell_sums: CellSums
    spread: Array | None  # cells x columns. None for a lone set, whose cells are its columns and then "none".
    is_sparse: bool = False

    @classmethod
    def of(cls, dummies: list[Dummies], cell_sums: CellSums) -> "CrossTable":
        columns = np.concatenate([each.columns for each in dummies])
        if len(dummies) == 1 and dummies[0].slot is not None:
            return cls(columns, dummies[0].slot, len(columns) + 1, cell_sums, None, dummies[0].is_sparse)
        cell, spread = None, np.ones((1, 0))
        for own, slot, _ in dummies:
            block = np.ones((1, 1)) if slot is None else np.eye(len(own) + 1, len(own))
            spread = np.hstack([np.repeat(spread, len(block), axis=0), np.tile(block, (len(spread), 1))])
            if slot is not None:
                cell = slot if cell is None else cell * len(block) + slot
        return cls(columns, cell, len(spread), cell_sums, spread)

    def times(self, coefficients: Array) -> Any:
        """For each class."""
        own = coefficients[self.columns]
        by_cell = np.append(own, 0.0) if self.spread is None else self.spread @ own
        return by_cell[0] if self.cell is None else by_cell.take(self.cell, mode="wrap")

    @cached_property
    def _narrow(self) -> Array:
        """For crossing, which waits on memory."""
        return np.asarray(self.cell, dtype=np.int32)

    def by_cell(self, by_class: Array) -> Array:
        return np.atleast_1d(by_class.sum()) if self.cell is None else self.cell_sums(by_class, (self.cell, self.cells))

    def by_column(self, by_cell: Array) -> Array:
        """Along the first axis."""
        return by_cell[:-1] if self.spread is None else np.asarray(self.spread.T @ by_cell)

    def cross(self, other: "CrossTable", by_class: Array) -> Array:
        if other is self:
            totals = self.by_cell(by_class)
            return np.diag(totals[:-1]) if self.spread is None else self.by_column(self.spread * totals[:, None])
        if self.cell is None or other.cell is None:
            table = (other if self.cell is None else self).by_cell(by_class)
        else:
            table = self.cell_sums(by_class, (self._narrow, self.cells), (other._narrow, other.cells))
        return other.by_column(self.by_column(table.reshape(self.cells, other.cells)).T).T


@dataclass(frozen=True)
class Covariate:
    values: Array | None
    dummies: list[Dummies]
    cell_sums: CellSums

    @cached_property
    def by_class(self) -> bool:
        return any(each.slot is not None for each in self.dummies)

    @cached_property
    def tables(self) -> list[CrossTable]:
        def cells(dummies: list[Dummies]) -> int:
            return prod(1 if slot is None else len(columns) + 1 for columns, slot, _ in dummies)

        groups: list[list[Dummies]] = []
        for each in sorted(self.dummies, key=lambda each: -len(each.columns)):
            roomy = next((group for group in groups if cells([*group, each]) <= _TABLE_CELLS), None)
            if roomy is None:
                groups.append([each])
            else:
                roomy.append(each)
        return [CrossTable.of(group, self.cell_sums) for group in groups]


class ColumnScaling(NamedTuple):
    """What is taken from each column's covariate, and what it is then divided by."""

    centre: Array
    scale: Array

    def take(self, kept: Array) -> "ColumnScaling":
        return ColumnScaling(self.centre[kept], self.scale[kept])


class Design:
    def __init__(
        self, layout: Layout, risks: Covariates, scaling: ColumnScaling | None = None, only: Sequence[Effect] = ()
    ):
        """`only` keeps some of the layout's effects; the columns of the others are zero."""
        self.size, self.classes, self.class_count = layout.size, risks.classes, risks.class_count
        self._cell_sums = choose_cell_sums(layout.size)
        self.covariates, self.is_sparse = [Covariate(None, [], self._cell_sums)], layout.is_sparse
        for effect in only or layout.effects:
            count = effect.size // effect.basis_size
            slot = effect.find_slots(risks.codes, risks.class_count) if effect.factors else None
            for column, values in enumerate(effect.basis_columns(risks) if count else (), effect.first_column):
                dummies = Dummies(column + effect.basis_size * np.arange(count), slot, effect.is_sparse)
                if values is None:
                    self.covariates[0].dummies.append(dummies)
                else:
                    values = values if scaling is None else (values - scaling.centre[column]) / scaling.scale[column]
                    self.covariates.append(Covariate(values, [dummies], self._cell_sums))

    def matvec(self, coefficients: Array) -> Array:
        """X b"""
        result = np.zeros(len(self.classes))
        for covariate in self.covariates:
            share: Any = sum(table.times(coefficients) for table in covariate.tables)
            share = share.take(self.classes, mode="wrap") if covariate.by_class else share
            result += share if covariate.values is None else share * covariate.values
        return result

    def rmatvec(self, values: Array) -> Array:
        """X' v"""
        result = np.zeros(self.size)
        for covariate in self.covariates:
            by_class = self._sum(_times(values, covariate), covariate.by_class)
            for table in covariate.tables:
                result[table.columns] = table.by_column(table.by_cell(by_class))
        return result

    def cross_product(self, weights: Array, other: "Design") -> Array:
        """X' diag(w) Z, for another design on the same rows. Wide columns are left out."""
        result = np.zeros((np.count_nonzero(~self.is_sparse), np.count_nonzero(~other.is_sparse)))
        self.write_cross_product(result, weights, other)
        return result + result.T if other is self else result

    def write_cross_product(self, result: Array, weights: Array, other: "Design") -> None:
        """The same, into zeros. Of a design with itself it puts only a half, to which its transpose must be added."""
        mirrored = other is self
        for index, (mine, lefts) in enumerate(self._placed):
            weighted = _times(weights, mine)
            for theirs, rights in other._placed[index if mirrored else 0 :]:
                by_class = self._sum(_times(weighted, theirs), mine.by_class or theirs.by_class)
                for position, (left, down) in enumerate(lefts):
                    for right, across in rights[position if theirs is mine else 0 :]:
                        block = left.cross(right, by_class)
                        runs = isinstance(down, slice) or isinstance(across, slice)
                        result[down if runs else down[:, None], across] = block / 2 if right is left else block

    @cached_property
    def _placed(self) -> list[tuple[Covariate, list[tuple[CrossTable, Any]]]]:
        """The dense tables, each with its rows in a matrix: as a slice if they run on, which is quicker."""
        place = np.cumsum(~self.is_sparse) - 1

        def rows(table: CrossTable) -> Any:
            own = place[table.columns]
            return slice(own[0], own[-1] + 1) if (np.diff(own) == 1).all() else own

        return [
            (each, [(table, rows(table)) for table in each.tables if not table.is_sparse]) for each in self.covariates
        ]

    def to_sparse(self, is_sparse: bool | None = None) -> Any:
        """X as a sparse matrix, for wide columns, and for the sums within a policy that classes cannot express.

        `is_sparse` keeps only the columns that are, or are not.
        """
        from scipy.sparse import csr_array

        kept = np.ones(self.size, dtype=bool) if is_sparse is None else self.is_sparse == is_sparse
        pairs = [(c.values, each) for c in self.covariates for each in c.dummies if is_sparse in (None, each.is_sparse)]
        rows, place = len(self.classes), (np.cumsum(kept) - 1).astype(np.int32)
        columns = np.empty((rows, len(pairs)), dtype=np.int32)
        for position, (_, (own, slot, _)) in enumerate(pairs):
            by_slot = np.append(place[own], np.int32(-1))
            columns[:, position] = by_slot[0] if slot is None else by_slot[slot][self.classes]
        used = columns >= 0
        # SciPy would widen the indices to match wider starts, and then those of every product.
        starts = np.append(0, np.cumsum(used.sum(axis=1))).astype(np.int32 if used.size < 2**31 else np.int64)
        if any(weighted is not None for weighted, _ in pairs):
            values = np.column_stack([np.ones(rows) if weighted is None else weighted for weighted, _ in pairs])[used]
        else:
            values = np.ones(starts[-1])
        return csr_array((values, columns[used], starts), shape=(rows, np.count_nonzero(kept)))

    def to_dense(self) -> Array:
        """X, for a few rows."""
        classes = self.classes
        result = np.zeros((len(classes), self.size + 1))
        for covariate in self.covariates:
            for own, slot, _ in covariate.dummies:
                column = own[0] if slot is None else np.append(own, self.size)[slot[classes]]
                result[np.arange(len(classes)), column] = 1.0 if covariate.values is None else covariate.values
        return result[:, :-1]

    def _sum(self, values: Array, by_class: bool) -> Array:
        return self._cell_sums(values, (self.classes, self.class_count)) if by_class else values


def _times(values: Array, covariate: Covariate) -> Array:
    return values if covariate.values is None else values * covariate.values
