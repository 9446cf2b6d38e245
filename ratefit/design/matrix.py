"""Computes products with a design matrix X, without ever forming it.

Each column of X is an indicator of some risk classes, times a multiplier that is either 1 or a column of a basis. So a
product with X needs one pass over the rows for each multiplier, which sums them into their classes. The rest of the
work is on the classes, which are usually far fewer.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array, columns_after_combining
from ratefit.data.records import Covariates
from ratefit.design.cell_sums import AxisIndices, CellSums, choose_cell_sums, slot_type
from ratefit.design.effect import Effect
from ratefit.design.layout import Layout

_MAX_CROSS_TABLE_CELLS = 100  # sets of indicators share a cross table only while it has no more cells than this


class Indicators(NamedTuple):
    """A set of indicator columns of the design, of which at most one is 1 in any class."""

    columns: Array  # the positions in the design
    slot_by_class: Array | None  # the indicator that is 1, or their number if none is. None for a column of ones.
    is_sparse: bool = False
    basis: Array | None = None  # if given, the design has these combinations of the indicators in their place

    @property
    def cell_count(self) -> int:
        """The number of distinct rows that the columns can have."""
        if self.slot_by_class is None:
            return 1
        return 1 + (len(self.columns) if self.basis is None else len(self.basis))

    @property
    def cell_design(self) -> Array:
        """Those rows. If the columns vary by class, the last row is of zeros."""
        if self.basis is None:
            return np.eye(self.cell_count, len(self.columns))
        return np.vstack([self.basis, np.zeros(len(self.columns))])


@dataclass(frozen=True)
class CrossTable:
    """The cross-classification of one or more sets of indicators.

    The columns' matrix Z, of shape (classes, columns), is C D: C assigns each class to its cell, and D is the small
    `cell_design`. Summing the classes into the few joint cells first saves a sum for each pair of sets.

    Attributes:
        columns: The positions in the design of the columns of all the sets.
        cell_by_class: The cell of each class, or None if there is only one cell.
        cell_design: D, of shape (cells, columns). None for a single set, which has a cell for each column and then one
            for no column.
    """

    columns: Array
    cell_by_class: Array | None
    cell_count: int
    cell_sums: CellSums
    cell_design: Array | None
    is_sparse: bool = False

    @classmethod
    def from_indicators(cls, indicator_sets: list[Indicators], cell_sums: CellSums) -> "CrossTable":
        """Return the table that has a cell for every combination of the sets' slots."""
        columns = np.concatenate([indicators.columns for indicators in indicator_sets])
        first = indicator_sets[0]
        if len(indicator_sets) == 1 and first.slot_by_class is not None and first.basis is None:
            return cls(columns, first.slot_by_class, first.cell_count, cell_sums, None, first.is_sparse)
        cell_by_class = None
        cell_design = np.ones((1, 0))
        for indicators in indicator_sets:
            slots = indicators.slot_by_class
            set_design = indicators.cell_design
            cell_design = np.hstack(
                [np.repeat(cell_design, len(set_design), axis=0), np.tile(set_design, (len(cell_design), 1))]
            )
            if slots is not None:
                cell_by_class = slots if cell_by_class is None else cell_by_class * len(set_design) + slots
        return cls(columns, cell_by_class, len(cell_design), cell_sums, cell_design)

    def matvec(self, coefficients: Array) -> Any:
        """Return Z b[columns] for each class, or as a single number if there is only one cell."""
        table_coefficients = coefficients[self.columns]
        if self.cell_design is None:
            by_cell = np.append(table_coefficients, 0.0)
        else:
            by_cell = self.cell_design @ table_coefficients
        return by_cell[0] if self.cell_by_class is None else by_cell.take(self.cell_by_class, mode="wrap")

    def sum_by_cell(self, by_class: Array) -> Array:
        """Return C' v. With only one cell, the values may just as well be by row."""
        if self.cell_by_class is None:
            return np.atleast_1d(by_class.sum())
        return self.cell_sums(by_class, AxisIndices(self.cell_by_class, self.cell_count))

    def sum_by_column(self, by_cell: Array) -> Array:
        """Return D' A, for a vector or matrix A with a row for each cell."""
        return (
            by_cell[:-1] if self.cell_design is None else self.cell_design.T.astype(by_cell.dtype, copy=False) @ by_cell
        )

    def cross_product(self, other: "CrossTable", weights_by_class: Array) -> Array:
        """Return Z' diag(w) Y, where Y is the other table's matrix, with a row for each of this table's columns."""
        if other is self:
            totals = self.sum_by_cell(weights_by_class)
            if self.cell_design is None:
                return np.diag(totals[:-1])
            return self.sum_by_column(self.cell_design * totals[:, None])
        if self.cell_by_class is None:
            totals = other.sum_by_cell(weights_by_class)
        elif other.cell_by_class is None:
            totals = self.sum_by_cell(weights_by_class)
        else:
            totals = self.cell_sums(weights_by_class, self._compact_indices, other._compact_indices)
        return other.sum_by_column(self.sum_by_column(totals.reshape(self.cell_count, other.cell_count)).T).T

    @cached_property
    def _compact_indices(self) -> AxisIndices:
        """The classes' cells as 32-bit integers, since the speed of a two-way sum is limited by memory."""
        return AxisIndices(np.asarray(self.cell_by_class, dtype=np.int32), self.cell_count)


@dataclass(frozen=True)
class ColumnGroup:
    """The columns of the design that share one multiplier."""

    multiplier: Array | None  # a value for each row; None stands for 1
    indicator_sets: list[Indicators]
    cell_sums: CellSums

    @cached_property
    def varies_by_class(self) -> bool:
        return any(indicators.slot_by_class is not None for indicators in self.indicator_sets)

    @cached_property
    def tables(self) -> list[CrossTable]:
        """The sets of indicators, packed into small cross tables by the first-fit decreasing rule."""
        bins: list[list[Indicators]] = []
        for indicators in sorted(self.indicator_sets, key=lambda indicators: -indicators.cell_count):
            for members in bins:
                if prod(member.cell_count for member in members) * indicators.cell_count <= _MAX_CROSS_TABLE_CELLS:
                    members.append(indicators)
                    break
            else:
                bins.append([indicators])
        return [CrossTable.from_indicators(members, self.cell_sums) for members in bins]

    def multiply(self, by_row: Array) -> Array:
        return by_row if self.multiplier is None else by_row * self.multiplier


class _PlacedTable(NamedTuple):
    """A cross table, with the positions of its columns among the dense columns of the design."""

    table: CrossTable
    positions: Any  # a slice if they are consecutive, which is quicker, and otherwise an array


class ColumnScaling(NamedTuple):
    """The standardisation of each column's multiplier x, which becomes (x - centre) / scale."""

    centre: Array
    scale: Array

    def take(self, columns: Array) -> "ColumnScaling":
        return ColumnScaling(self.centre[columns], self.scale[columns])


class Design:
    """The design matrix X of one layout on some rows, as a linear operator of shape (rows, `size`)."""

    def __init__(
        self, layout: Layout, risks: Covariates, scaling: ColumnScaling | None = None, only: Sequence[Effect] = ()
    ):
        """Build the design of all the layout's effects, or `only` of some, in which case the other columns are 0."""
        self.size = layout.size
        self.class_by_row = risks.class_by_row
        self.class_count = risks.class_count
        self.is_sparse = layout.is_sparse
        self._cell_sums = choose_cell_sums(layout.size)
        unmultiplied = ColumnGroup(None, [], self._cell_sums)
        self._groups = [unmultiplied]
        for effect in only or layout.effects:
            if not effect.slot_count:
                continue
            slot_by_class = None
            if effect.factors:
                slots = effect.find_slots(risks.codes, risks.class_count)
                slot_by_class = slots.astype(slot_type(layout.size, effect.slot_count), copy=False)
            for column, multiplier in enumerate(effect.basis_columns(risks), effect.first_column):
                columns = column + effect.basis_size * np.arange(effect.slot_count)
                indicators = Indicators(columns, slot_by_class, effect.is_sparse)
                if multiplier is None:
                    unmultiplied.indicator_sets.append(indicators)
                    continue
                if scaling is not None:
                    multiplier = (multiplier - scaling.centre[column]) / scaling.scale[column]
                self._groups.append(ColumnGroup(multiplier, [indicators], self._cell_sums))

    def with_bases(self, bases: Mapping[int, Array]) -> "Design":
        """Return the design with some tables' columns X replaced by X U, for use in cross products.

        `bases` has each U under the table's first column.
        """
        if not bases:
            return self
        _, column_counts = columns_after_combining(np.ones(self.size, dtype=bool), bases)
        new_position = np.cumsum(column_counts) - column_counts
        groups = []
        for group in self._groups:
            indicator_sets = []
            for indicators in group.indicator_sets:
                first = int(indicators.columns[0])
                if first not in bases:
                    indicator_sets.append(indicators._replace(columns=new_position[indicators.columns]))
                elif column_counts[first]:
                    columns = new_position[first] + np.arange(column_counts[first])
                    indicator_sets.append(indicators._replace(columns=columns, basis=bases[first]))
            groups.append(replace(group, indicator_sets=indicator_sets))
        return self._with_columns(groups, np.repeat(self.is_sparse, column_counts))

    def take(self, columns: Array) -> "Design":
        """Return the design of some effects' columns alone, none of which then counts as sparse."""
        new_position = np.full(self.size, -1)
        new_position[columns] = np.arange(len(columns))
        groups = []
        for group in self._groups:
            indicator_sets = [
                indicators._replace(columns=new_position[indicators.columns], is_sparse=False)
                for indicators in group.indicator_sets
                if new_position[indicators.columns[0]] >= 0
            ]
            if indicator_sets:
                groups.append(replace(group, indicator_sets=indicator_sets))
        return self._with_columns(groups, np.zeros(len(columns), dtype=bool))

    def _with_columns(self, groups: list[ColumnGroup], is_sparse: Array) -> "Design":
        """Return a design of other columns on the same rows."""
        design = copy(self)
        design.size, design.is_sparse, design._groups = len(is_sparse), is_sparse, groups
        return design

    def matvec(self, coefficients: Array) -> Array:
        """Return X b, with a value for each row."""
        result = np.zeros(len(self.class_by_row))
        for group in self._groups:
            contribution: Any = sum(table.matvec(coefficients) for table in group.tables)
            if group.varies_by_class:
                contribution = contribution.take(self.class_by_row, mode="wrap")
            result += group.multiply(contribution)
        return result

    def rmatvec(self, values: Array) -> Array:
        """Return X' v, with a value for each column."""
        result = np.zeros(self.size)
        for group in self._groups:
            by_class = self._sum_by_class(group.multiply(values), group.varies_by_class)
            for table in group.tables:
                result[table.columns] = table.sum_by_column(table.sum_by_cell(by_class))
        return result

    def cross_product(self, weights: Array, other: "Design") -> Array:
        """Return X' diag(w) Z, where Z is another design on the same rows. The sparse effects' columns are left out."""
        result = np.zeros((np.count_nonzero(~self.is_sparse), np.count_nonzero(~other.is_sparse)))
        self.write_cross_product(result, weights, other)
        return result + result.T if other is self else result

    def write_cross_product(self, result: Array, weights: Array, other: "Design") -> None:
        """Write `cross_product` into `result`, which must hold zeros.

        For a design with itself, this writes only a matrix H such that the product is H + H': one of each pair of
        off-diagonal blocks, and half of each diagonal block.
        """
        left_groups = self._dense_tables()
        right_groups = left_groups if other is self else other._dense_tables()
        for group_index, (left_group, left_tables) in enumerate(left_groups):
            weighted = left_group.multiply(weights)
            first_group = group_index if other is self else 0
            for right_group, right_tables in right_groups[first_group:]:
                varies_by_class = left_group.varies_by_class or right_group.varies_by_class
                by_class = self._sum_by_class(right_group.multiply(weighted), varies_by_class)
                for table_index, (left, rows) in enumerate(left_tables):
                    first_table = table_index if right_group is left_group else 0
                    for right, columns in right_tables[first_table:]:
                        block = left.cross_product(right, by_class)
                        # Two index arrays select a block only if they broadcast against each other.
                        has_slice = isinstance(rows, slice) or isinstance(columns, slice)
                        result[rows if has_slice else rows[:, None], columns] = block / 2 if right is left else block

    def _dense_tables(self) -> list[tuple[ColumnGroup, list[_PlacedTable]]]:
        """Return the groups of columns, each with those of its tables that do not belong to a sparse effect."""
        dense_positions = np.cumsum(~self.is_sparse) - 1

        def place(table: CrossTable) -> _PlacedTable:
            positions = dense_positions[table.columns]
            is_consecutive = (np.diff(positions) == 1).all()
            return _PlacedTable(table, slice(positions[0], positions[-1] + 1) if is_consecutive else positions)

        return [(group, [place(table) for table in group.tables if not table.is_sparse]) for group in self._groups]

    def to_sparse(self, is_sparse: bool | None = None) -> Any:
        """Return X as a SciPy CSR array, for sparse effects and for the sums within a policy that classes cannot give.

        With `is_sparse` True it has only the columns of the sparse effects, and with False only the others.
        """
        from scipy.sparse import csr_array

        is_included = np.ones(self.size, dtype=bool) if is_sparse is None else self.is_sparse == is_sparse
        new_positions = (np.cumsum(is_included) - 1).astype(np.int32)
        multipliers = []
        indicator_sets = []
        for group in self._groups:
            for indicators in group.indicator_sets:
                if is_sparse in (None, indicators.is_sparse):
                    multipliers.append(group.multiplier)
                    indicator_sets.append(indicators)

        # Each set of indicators gives a row at most one entry. The column -1 stands for none.
        row_count = len(self.class_by_row)
        entry_columns = np.empty((row_count, len(indicator_sets)), dtype=np.int32)
        for index, (columns, slot_by_class, *_) in enumerate(indicator_sets):
            by_slot = np.append(new_positions[columns], np.int32(-1))
            entry_columns[:, index] = by_slot[0] if slot_by_class is None else by_slot[slot_by_class][self.class_by_row]
        has_entry = entry_columns >= 0
        # With 64-bit row pointers, SciPy would widen the column indices to match, and then those of every product.
        pointer_type = np.int32 if has_entry.size < 2**31 else np.int64
        row_pointers = np.append(0, np.cumsum(has_entry.sum(axis=1))).astype(pointer_type)
        if all(multiplier is None for multiplier in multipliers):
            values = np.ones(row_pointers[-1])
        else:
            values = np.column_stack(
                [np.ones(row_count) if multiplier is None else multiplier for multiplier in multipliers]
            )[has_entry]
        shape = (row_count, np.count_nonzero(is_included))
        return csr_array((values, entry_columns[has_entry], row_pointers), shape=shape)

    def to_dense(self) -> Array:
        """Return X as an array, which is sensible only for a few rows."""
        rows = np.arange(len(self.class_by_row))
        # The extra last column receives the entries of rows that have no slot, such as those at a base level.
        # It is then dropped.
        result = np.zeros((len(rows), self.size + 1))
        for group in self._groups:
            for columns, slot_by_class, *_ in group.indicator_sets:
                if slot_by_class is None:
                    column_by_row = columns[0]
                else:
                    column_by_slot = np.append(columns, self.size)
                    slot_by_row = slot_by_class[self.class_by_row]
                    column_by_row = column_by_slot[slot_by_row]
                result[rows, column_by_row] = 1.0 if group.multiplier is None else group.multiplier
        return result[:, :-1]

    def _sum_by_class(self, by_row: Array, varies_by_class: bool) -> Array:
        """Return the sums by class, or the rows as they are for columns that need only their grand total."""
        return self._cell_sums(by_row, AxisIndices(self.class_by_row, self.class_count)) if varies_by_class else by_row
