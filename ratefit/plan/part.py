"""A rate is a product of parts. This module defines a part: a base, and the rate tables that are combined with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ratefit import special
from ratefit.arrays import Array, group_rows
from ratefit.data.records import Covariates
from ratefit.glm.linalg.null_space import PROBE_TOLERANCE
from ratefit.plan.rate_table import NO_ROW, RateTable, TableKey, all_cells, representative_classes

# These are the ways in which a part combines its base b with a policy's value t from each table.
PRODUCT = "product"  # b x prod(t)
SUM = "sum"  # b + sum(t)
ZERO_SHARE = "zero share"  # 1 / (1 + exp(b + sum(t))), which is one minus the zero share
EXPONENTIAL = "exponential of sum"  # exp(b + sum(t)), for relativities too large or too small to hold as numbers
VALUE_COLUMN_BY_COMBINE = {PRODUCT: "relativity", SUM: "addition", ZERO_SHARE: "log_odds"}  # in an export's tables


@dataclass(frozen=True, eq=False)
class Part:
    """One multiplicative factor of a rate, such as the mean claim frequency or one minus the zero share.

    Under separation, the rate of some combinations of levels is not estimable. The plan records this as *drifts*, which
    is also their name in `plan.json` and in the export. A drift is the change in a value per unit step along one null
    direction of the Hessian, in which the likelihood is constant. A policy's rate is estimable only if, for every such
    direction, the drifts of the base and of the policy's table rows sum to 0. The part for the mean keeps no drifts if
    table rows without a rate are enough to mark all the policies that are not estimable.

    Attributes:
        combine: `PRODUCT`, `SUM`, `ZERO_SHARE` or `EXPONENTIAL`.
        floor: For `SUM`, a total at or below this gives no rate. For `ZERO_SHARE`, log-odds that are not estimable but
            lie below this mean a zero share of 0.
        drifts: The drift of the base along each null direction.
        has_fixed: Whether the user fixed the base.
    """

    name: str
    combine: str
    base: float
    tables: tuple[RateTable, ...] = ()
    floor: float = 0.0
    drifts: tuple[float, ...] = ()
    has_fixed: bool = False

    @np.errstate(all="ignore")
    def factor(self, covariates: Covariates) -> Array:
        """Return the value of this part for each policy, or NaN for a policy that has no rate."""
        is_not_estimable = self._is_not_estimable(covariates)
        if self.combine == PRODUCT:
            # The values of a table with polynomials are already on the log scale.
            logs = [table.values if table.polynomials else np.log(table.values) for table in self.tables]
            return np.where(is_not_estimable, np.nan, self.base * np.exp(_sum_tables(self.tables, logs, covariates)))
        total = self.base + _sum_tables(self.tables, [table.values for table in self.tables], covariates)
        if self.combine == EXPONENTIAL:
            return np.where(is_not_estimable, np.nan, np.exp(total))
        if self.combine == SUM:
            return np.where(is_not_estimable | ~(total > self.floor), np.nan, total)
        return np.where(is_not_estimable, np.where(total < self.floor, 1.0, np.nan), special.expit(-total))

    def scaled(self, factor: float) -> "Part":
        """Return a part whose value for every policy is `factor` times as large."""
        if self.combine == PRODUCT:
            return replace(self, base=self.base * factor)
        if self.combine == EXPONENTIAL:
            return replace(self, base=self.base + float(np.log(factor)))
        assert self.combine == SUM, "a zero share cannot be scaled"
        tables = tuple(replace(table, values=table.values * factor) for table in self.tables)
        return replace(self, base=self.base * factor, tables=tables, floor=self.floor * factor)

    def _is_not_estimable(self, covariates: Covariates) -> Array:
        """Return, for each policy, whether its drifts fail to cancel along some null direction."""
        is_not_estimable = np.zeros(len(covariates), dtype=bool)
        for direction, base_drift in enumerate(self.drifts):
            table_drifts = [table.drifts[direction] for table in self.tables]
            total_drift = base_drift + _sum_tables(self.tables, table_drifts, covariates)
            is_not_estimable |= np.abs(total_drift) > PROBE_TOLERANCE
        return is_not_estimable


def _sum_tables(tables: Sequence[RateTable], values_by_table: Sequence[Array], covariates: Covariates) -> Array:
    """Return, for each policy, the sum of its values from all the tables.

    Tables without polynomials are summed once for each risk class, which is quicker than once for each policy.
    """
    class_totals = np.zeros(covariates.class_count)
    for table, values in zip(tables, values_by_table, strict=True):
        if not table.polynomials:
            class_totals += table.by_class(values, covariates)
    totals = class_totals.take(covariates.class_by_row)
    for table, values in zip(tables, values_by_table, strict=True):
        if table.polynomials:
            totals += table.evaluate(values, covariates)
    return totals


def multiply_parts(name: str, parts: Sequence[Part]) -> Part:
    """Return the product of some `PRODUCT` parts as one part, in which tables on the same variables are merged."""
    # The product has the null directions of every part, one part after another.
    base_drifts = tuple(drift for part in parts for drift in part.drifts)
    tables = dict[frozenset[str], RateTable]()
    first_direction = 0
    for part in parts:
        for table in part.tables:
            drifts = [np.zeros_like(table.values)] * len(base_drifts)
            drifts[first_direction : first_direction + len(part.drifts)] = table.drifts
            table = replace(table, drifts=tuple(drifts))
            if table.variables in tables:
                table = multiply_tables(tables[table.variables], table)
            tables[table.variables] = table
        first_direction += len(part.drifts)
    base = float(np.prod([part.base for part in parts]))
    has_fixed = any(part.has_fixed for part in parts)
    return Part(name, PRODUCT, base, tuple(tables.values()), drifts=base_drifts, has_fixed=has_fixed)


def multiply_tables(first: RateTable, second: RateTable) -> RateTable:
    """Return the product of two tables on the same variables, with the variables in the order of the first."""
    second_keys = {key.term.name: key for key in second.keys}
    keys = tuple(intersect_keys(key, second_keys[key.term.name]) for key in first.keys)
    cells = _product_cells(keys, first, second)
    classes = representative_classes(keys, cells)

    # After the axis of cells, each polynomial has an axis of pieces and an axis of powers.
    piece_axes = {polynomial.term.name: 1 + 2 * position for position, polynomial in enumerate(second.polynomials)}
    axis_order = [0]
    for polynomial in first.polynomials:
        piece_axis = piece_axes[polynomial.term.name]
        axis_order += [piece_axis, piece_axis + 1]

    def align(first_values: Array, second_values: Array) -> tuple[Array, Array]:
        return first.by_class(first_values, classes), second.by_class(second_values, classes).transpose(axis_order)

    # A polynomial gives the log of a relativity, so polynomials are added.
    combine = np.add if first.polynomials else np.multiply
    values = combine(*align(first.values, second.values))
    drifts = tuple(np.nan_to_num(np.add(*align(*pair))) for pair in zip(first.drifts, second.drifts, strict=True))
    return RateTable(first.name, keys, first.polynomials, cells, values, drifts, first.has_fixed or second.has_fixed)


def intersect_keys(first: TableKey, second: TableKey) -> TableKey:
    """Return a key in which two levels share a row only if they share one in both keys."""
    rows_in_both = [first.row_by_code, second.row_by_code]
    rows = group_rows(rows_in_both, len(first.row_by_code))[0]
    return replace(first, row_by_code=np.where(np.min(rows_in_both, axis=0) == NO_ROW, NO_ROW, rows))


def _product_cells(keys: Sequence[TableKey], *tables: RateTable) -> Array:
    """Return the cells that the product of some tables lists, as rows of `keys`.

    A table with a row for every level may list only the observed combinations, and then so does the product.
    Otherwise the product lists every combination.
    """
    for table in tables:
        has_row_per_level = all(len(np.unique(key.row_by_code)) == len(key.row_by_code) for key in table.keys)
        if table.keys and has_row_per_level:
            codes = representative_classes(table.keys, table.cells).codes
            cells = np.unique(np.transpose([key.row_by_code[codes[key.term.name]] for key in keys]), axis=0)
            return np.asarray(cells[(cells != NO_ROW).all(axis=1)])
    return all_cells(keys)
