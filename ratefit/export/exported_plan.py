"""This module states a plan's premium as table look-ups and arithmetic on a policy's own columns.

The SQL, the CSV tables and the test quotes are all made from this one form.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.by_peril import ByPeril
from ratefit.data.conditions import Condition
from ratefit.data.records import Records
from ratefit.design.effect import term_name
from ratefit.errors import RatefitError
from ratefit.plan.columns import InputColumn
from ratefit.plan.part import Part
from ratefit.plan.peril_rates import ObservedCells, PerilRates, rate_from_parts
from ratefit.plan.rate_table import NO_ROW, PiecewisePolynomial, RateTable, TableKey, all_cells
from ratefit.terms.base import Term

_FLAT_TOLERANCE = 1e-12


class CoverCondition(NamedTuple):
    """A condition that a policy must meet to have a peril's cover."""

    condition: Condition
    input_columns: tuple[InputColumn, ...]  # the column that is tested, and then any column that it is compared with


@dataclass(frozen=True, eq=False)
class ExportedPeril:
    """One peril's premium: the product of its parts and offsets where its conditions of cover hold, and else 0."""

    parts: tuple[Part, ...]  # the first is a `PRODUCT`
    offset_columns: Mapping[str, InputColumn]  # keyed by the plan's name for the column
    offsets: Sequence[str]  # those names; an offset of both components is listed twice, and multiplies twice
    conditions: tuple[CoverCondition, ...]

    @classmethod
    def from_rates(cls, rates: PerilRates) -> "ExportedPeril":
        """Return the exported form of a peril's adjusted rates. Raise an error if they have no base rate."""
        parts = rates.premium_parts()
        product, *other_parts = parts
        if not 0 < product.base < np.inf:
            raise RatefitError(f"{rates.name} has no base rate, so it cannot be exported. See the warnings of the fit.")
        product = replace(product, tables=(*product.tables, *_neutral_tables(rates, parts)))
        offset_columns = {name: rates.reading.input_column(name, "number") for name in rates.offsets}
        conditions = tuple(_cover_condition(Condition.parse(text), rates) for text in rates.roles.cover)
        return cls((product, *other_parts), offset_columns, rates.offsets, conditions)

    def without_tables_of(self, variables: Collection[str]) -> "ExportedPeril":
        """Return the peril without the tables that have any of these variables."""
        parts = (
            replace(part, tables=tuple(table for table in part.tables if table.variables.isdisjoint(variables)))
            for part in self.parts
        )
        return replace(self, parts=tuple(parts))

    @property
    def tables(self) -> Iterator[RateTable]:
        return (table for part in self.parts for table in part.tables)

    def premiums(self, records: Records) -> Array:
        """Return each record's premium per policy-year, without regard to the conditions of cover."""
        return rate_from_parts(self.parts, [records.offsets[name] for name in self.offsets], records.covariates)


ExportedPlan = ByPeril[ExportedPeril]


def flat_variables(perils: ByPeril[PerilRates]) -> list[str]:
    """Return the penalised variables that the fit shrank flat, so that all their relativities are 1 in every peril."""
    is_flat: dict[str, bool] = {}
    for rates in perils.values():
        for position, part in enumerate(rates.premium_parts()):
            for table in part.tables:
                # Only the first part is a plain product, in which a relativity of 1 changes nothing.
                is_flat_table = position == 0 and len(table.variables) == 1 and not table.polynomials
                is_flat_table = is_flat_table and bool(np.all(np.abs(table.values - 1) < _FLAT_TOLERANCE))
                for name in table.variables:
                    is_flat[name] = is_flat.get(name, True) and is_flat_table and rates.variables[name].is_penalised
    return sorted(name for name in is_flat if is_flat[name])


def input_columns(perils: Iterable[ExportedPeril]) -> Iterator[InputColumn]:
    """Yield every column that some perils read. A column is repeated for each place in which it is read."""
    for peril in perils:
        for table in peril.tables:
            for key in table.keys:
                yield key.input_column
                yield from key.coordinates
            for polynomial in table.polynomials:
                yield polynomial.input_column
        yield from peril.offset_columns.values()
        for condition in peril.conditions:
            yield from condition.input_columns


def _neutral_tables(rates: PerilRates, parts: Sequence[Part]) -> Iterator[RateTable]:
    """Yield a table with every relativity at 1 for each variable or interaction that has no table in `parts`.

    A term of the dispersion does not affect the premium, but `predict` refuses a level or a combination of it that the
    fit did not see. These tables make the export refuse the same policies.
    """
    tabulated = [table.variables for part in parts for table in part.tables]
    candidates: list[tuple[tuple[str, ...], Array | None]] = [
        _observed_rating_cells(cells, rates) for cells in rates.observed
    ]
    candidates += [((name,), None) for name in rates.rating_variables]
    for names, observed_cells in candidates:
        if not names or any(set(names) <= variables for variables in tabulated):
            continue
        tabulated.append(frozenset(names))
        yield _neutral_table(names, observed_cells, rates, direction_count=len(parts[0].drifts))


def _neutral_table(
    names: tuple[str, ...], observed_cells: Array | None, rates: PerilRates, direction_count: int
) -> RateTable:
    """Return a table of 1s on some variables. It lists `observed_cells` if they are given, and else every level."""
    terms = [rates.rating_variables[name] for name in names]
    keys = tuple(_neutral_key(term, observed_cells is not None, rates) for term in terms if term.levels)
    polynomials = tuple(PiecewisePolynomial.from_term(term, rates.reading) for term in terms if not term.levels)
    cells = all_cells(keys) if observed_cells is None else observed_cells
    zeros = np.zeros((len(cells), *(size for polynomial in polynomials for size in polynomial.shape)))
    values = zeros if polynomials else zeros + 1  # A polynomial gives the log of the relativity.
    return RateTable(term_name(names), keys, polynomials, cells, values, (zeros,) * direction_count)


def _observed_rating_cells(observed: ObservedCells, rates: PerilRates) -> tuple[tuple[str, ...], Array]:
    """Return the rating factors of an interaction, and their combinations that were observed.

    If the interaction has a control variable, only the combinations that were observed at its `price_at` count.
    """
    cells = observed.cells
    for position, name in enumerate(observed.factors):
        if name not in rates.rating_variables:
            cells = cells[cells[:, position] == rates.variables[name].control_value]
    is_rating_factor = [name in rates.rating_variables for name in observed.factors]
    return tuple(name for name in observed.factors if name in rates.rating_variables), cells[:, is_rating_factor]


def _neutral_key(term: Term, has_row_per_level: bool, rates: PerilRates) -> TableKey:
    """Return a key with a row for each level, or else with one row, which a penalised term's new levels share."""
    if has_row_per_level:
        return TableKey(term, np.append(np.arange(term.code_count), NO_ROW), rates.reading)
    new_level_row = 0 if term.is_penalised else NO_ROW
    return TableKey(term, np.append(np.zeros(term.code_count, dtype=np.intp), new_level_row), rates.reading)


def _cover_condition(condition: Condition, rates: PerilRates) -> CoverCondition:
    """Return a condition with its columns, which are read as dates, as numbers or as text, according to its test."""
    is_date_variable = any(term.dated and term.column in condition.columns for term in rates.variables.values())
    holds_dates = is_date_variable or rates.reading.file.holds_dates(condition.column)
    if condition.has_date_values or (condition.is_ordering and holds_dates):
        read_as = "date"
    elif condition.is_ordering:
        read_as = "number"
    else:
        read_as = "text"
    return CoverCondition(condition, tuple(rates.reading.input_column(column, read_as) for column in condition.columns))
