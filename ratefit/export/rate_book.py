"""A plan's premium as look-ups and arithmetic on a policy's own columns. Each form of an export comes from this."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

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


@dataclass(frozen=True, eq=False)
class Cover:
    """One peril's premium: the product of its parts and its offsets, where its conditions hold."""

    parts: tuple[Part, ...]  # the first is a product
    offsets: Mapping[str, InputColumn]  # by the plan's name for the column
    times: Sequence[str]  # those names, once for each component that has the offset
    conditions: tuple[tuple[Condition, tuple[InputColumn, ...]], ...]

    @classmethod
    def of(cls, rates: PerilRates) -> "Cover":
        first, *others = parts = rates.premium_parts()
        if not 0 < first.base < np.inf:
            raise RatefitError(f"{rates.name} has no base rate, so it cannot be exported. See the warnings of the fit.")
        first = replace(first, tables=(*first.tables, *_neutral_tables(rates, parts)))
        offsets = {each: rates.reading.input_column(each, "number") for each in rates.offsets}
        conditions = tuple((each, _tested_sources(each, rates)) for each in map(Condition.parse, rates.roles.cover))
        return cls((first, *others), offsets, rates.offsets, conditions)

    @property
    def tables(self) -> Iterator[RateTable]:
        return (table for part in self.parts for table in part.tables)

    def premiums(self, records: Records) -> Array:
        return rate_from_parts(self.parts, [records.offsets[each] for each in self.times], records.covariates)


RateBook = ByPeril[Cover]


def sources_of(book: Mapping[str, Cover]) -> Iterator[InputColumn]:
    for cover in book.values():
        for table in cover.tables:
            yield from (source for key in table.keys for source in (key.input_column, *key.coordinates))
            yield from (polynomial.input_column for polynomial in table.polynomials)
        yield from cover.offsets.values()
        yield from (source for _, sources in cover.conditions for source in sources)


def _neutral_tables(rates: PerilRates, parts: Sequence[Part]) -> Iterator[RateTable]:
    """Yield tables of 1s. A term of the dispersion moves no premium, but `predict` refuses what it has not seen."""
    listed = [table.variables for part in parts for table in part.tables]
    wanted = [
        *(_at_controls(each, rates) for each in rates.observed),
        *(((name,), None) for name in rates.rating_variables),
    ]
    for names, observed in wanted:
        if not names or any(set(names) <= each for each in listed):
            continue
        listed.append(frozenset(names))
        terms = [rates.rating_variables[name] for name in names]
        keys = tuple(_neutral_key(term, observed is not None, rates) for term in terms if term.levels)
        polynomials = tuple(PiecewisePolynomial.from_term(term, rates.reading) for term in terms if not term.levels)
        cells = all_cells(keys) if observed is None else observed
        zeros = np.zeros((len(cells), *(size for each in polynomials for size in each.shape)))
        values = zeros if polynomials else zeros + 1
        yield RateTable(term_name(names), keys, polynomials, cells, values, (zeros,) * len(parts[0].drifts))


def _at_controls(observed: ObservedCells, rates: PerilRates) -> tuple[tuple[str, ...], Array | None]:
    """Return the rated factors of an interaction, and their combinations that were seen with the controls' values."""
    cells, is_rated = observed.cells, [name in rates.rating_variables for name in observed.factors]
    for position, name in enumerate(observed.factors):
        if name not in rates.rating_variables:
            cells = cells[cells[:, position] == rates.variables[name].control_value]
    return tuple(name for name in observed.factors if name in rates.rating_variables), cells[:, is_rated]


def _neutral_key(term: Term, by_level: bool, rates: PerilRates) -> TableKey:
    rows = np.arange(term.code_count) if by_level else np.zeros(term.code_count, dtype=np.intp)
    return TableKey(term, np.append(rows, 0 if term.is_penalised and not by_level else NO_ROW), rates.reading)


def _tested_sources(condition: Condition, rates: PerilRates) -> tuple[InputColumn, ...]:
    """Return how the columns of a condition of cover are read: as dates, as numbers or as text."""
    is_rated_date = any(term.dated and term.column in condition.columns for term in rates.variables.values())
    holds_dates = is_rated_date or rates.reading.file.holds_dates(condition.column)
    if condition.has_date_values or (condition.is_ordering and holds_dates):
        read_as = "date"
    else:
        read_as = "number" if condition.is_ordering else "text"
    return tuple(rates.reading.input_column(column, read_as) for column in condition.columns)
