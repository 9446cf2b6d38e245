"""One factor of a rate: a base, and the tables that are combined with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ratefit import special
from ratefit.arrays import Array, group_rows
from ratefit.data.records import Covariates
from ratefit.glm.linalg.null_space import PROBE_TOLERANCE
from ratefit.plan.rate_table import NO_ROW, RateTable, TableKey, all_cells, representative_classes

PRODUCT, SUM, ZERO_SHARE = "product", "sum", "zero share"
EXPONENTIAL = "exponential of sum"  # a product whose relativities are too large or too small to write


@dataclass(frozen=True, eq=False)
class Part:
    """One factor of a rate, such as the frequency or one minus the zero share: a base and its tables.

    Under separation, the fit cannot estimate the rate of some combinations of levels. A drift is how far a figure
    moves along one direction in which the likelihood is flat. A policy has a rate only if, for each direction, the
    drifts of the base and of its rows add up to 0. A mean has none where rows with no rate show all such policies.
    """

    name: str
    combine: str
    base: float
    tables: tuple[RateTable, ...] = ()
    floor: float = 0.0  # a sum up to this is no rate. Log-odds that drift below it are a zero share of 0.
    drifts: tuple[float, ...] = ()  # the base's
    has_fixed: bool = False  # the base was set by hand

    @np.errstate(all="ignore")
    def factor(self, risks: Covariates) -> Array:
        """Return each row's factor, or NaN where it has none."""
        drifted = np.zeros(len(risks), dtype=bool)
        for number, base in enumerate(self.drifts):
            drift = base + _total(self.tables, [each.drifts[number] for each in self.tables], risks)
            drifted |= np.abs(drift) > PROBE_TOLERANCE
        if self.combine == PRODUCT:
            logs = [each.values if each.polynomials else np.log(each.values) for each in self.tables]
            return np.where(drifted, np.nan, self.base * np.exp(_total(self.tables, logs, risks)))
        total = self.base + _total(self.tables, [each.values for each in self.tables], risks)
        if self.combine == EXPONENTIAL:
            return np.where(drifted, np.nan, np.exp(total))
        if self.combine == SUM:
            return np.where(drifted | ~(total > self.floor), np.nan, total)
        return np.where(drifted, np.where(total < self.floor, 1.0, np.nan), special.expit(-total))

    def scaled(self, factor: float) -> "Part":
        """Return the part whose factors are all this many times as large."""
        if self.combine == PRODUCT:
            return replace(self, base=self.base * factor)
        if self.combine == EXPONENTIAL:
            return replace(self, base=self.base + float(np.log(factor)))
        assert self.combine == SUM, "a zero share cannot be scaled"
        tables = tuple(replace(each, values=each.values * factor) for each in self.tables)
        return replace(self, base=self.base * factor, tables=tables, floor=self.floor * factor)


def _total(tables: Sequence[RateTable], figures: Sequence[Array], risks: Covariates) -> Array:
    """Return the sum over the tables for each row. Those with no formula are summed once for each class."""
    by_class = np.zeros(risks.class_count)
    for table, own in zip(tables, figures, strict=True):
        if not table.polynomials:
            by_class += table.by_class(own, risks)
    total = by_class.take(risks.classes)
    for table, own in zip(tables, figures, strict=True):
        if table.polynomials:
            total += table.evaluate(own, risks)
    return total


def multiply_parts(name: str, parts: Sequence[Part]) -> Part:
    """Return several products as one, in which tables on the same variables are multiplied out."""
    drifts = tuple(drift for part in parts for drift in part.drifts)
    tables, start = dict[frozenset[str], RateTable](), 0
    for part in parts:
        for table in part.tables:
            layers = [np.zeros_like(table.values)] * len(drifts)
            layers[start : start + len(part.drifts)] = table.drifts
            table = replace(table, drifts=tuple(layers))
            tables[table.variables] = _product(tables[table.variables], table) if table.variables in tables else table
        start += len(part.drifts)
    base = float(np.prod([part.base for part in parts]))
    has_fixed = any(part.has_fixed for part in parts)
    return Part(name, PRODUCT, base, tuple(tables.values()), drifts=drifts, has_fixed=has_fixed)


def _product(first: RateTable, second: RateTable) -> RateTable:
    """Return the product of two tables on the same variables, in the order of the first."""
    keys, others = [], {key.term.name: key for key in second.keys}
    for key in first.keys:
        both = [key.row_by_code, others[key.term.name].row_by_code]
        rows = group_rows(both, len(key.row_by_code))[0]
        keys.append(replace(key, row_by_code=np.where(np.min(both, axis=0) == NO_ROW, NO_ROW, rows)))
    cells = _shared_cells(keys, first, second)
    classes = representative_classes(keys, cells)
    places = {each.term.name: 1 + 2 * number for number, each in enumerate(second.polynomials)}
    axes = [0, *(places[each.term.name] + step for each in first.polynomials for step in (0, 1))]

    def both_at_cells(mine: Array, theirs: Array) -> tuple[Array, Array]:
        return first.by_class(mine, classes), second.by_class(theirs, classes).transpose(axes)

    combine = np.add if first.polynomials else np.multiply
    values = combine(*both_at_cells(first.values, second.values))
    drifts = tuple(
        np.nan_to_num(np.add(*both_at_cells(*pair))) for pair in zip(first.drifts, second.drifts, strict=True)
    )
    return RateTable(
        first.name, tuple(keys), first.polynomials, cells, values, drifts, first.has_fixed or second.has_fixed
    )


def _shared_cells(keys: Sequence[TableKey], *tables: RateTable) -> Array:
    """Return the cells of a table that lists only the combinations of levels that were observed; or else all."""
    for table in tables:
        is_by_level = all(len(np.unique(key.row_by_code)) == len(key.row_by_code) for key in table.keys)
        if table.keys and is_by_level:
            codes = representative_classes(table.keys, table.cells).codes
            cells = np.unique(np.transpose([key.row_by_code[codes[key.term.name]] for key in keys]), axis=0)
            return np.asarray(cells[(cells != NO_ROW).all(axis=1)])
    return all_cells(keys)
