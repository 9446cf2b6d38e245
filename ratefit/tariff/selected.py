"""The selected rates of a tariff are the tables of the premium that is charged, in place of the model's own.

A selection may split a band or a group, so the selected rates can have finer levels than the model. Covariates are
therefore in one of two codings: the *model's*, which records have, or the *plan's*, in which a file is priced.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ratefit.arrays import Array
from ratefit.data.records import UNSEEN, Covariates, Records, raw_key
from ratefit.plan.averaging import ProtectedMix, average_parts
from ratefit.plan.part import Part
from ratefit.plan.peril_rates import ObservedCells, PerilRates, rate_from_parts
from ratefit.plan.rate_table import RateTable, TableKey
from ratefit.terms.base import SplitTerm, Term


@dataclass(frozen=True, eq=False)
class SelectedRates:
    """The premium's own tables, with all that relates them to the model's variables.

    Attributes:
        premium: The parts of the premium, of which the first is a product.
        offsets: The columns that multiply the premium.
        splits: The variables that have finer levels here than in the model.
        added_terms: The further ways in which the tables read a slope or a spline, each with that variable's name.
        mix: The book's mix of any protected variables, which the tables no longer have.
        notes: A sentence on each step from the model's rates to these.
        fault: Why the selections could not be applied to this model, which then has no selected premiums.
    """

    premium: tuple[Part, ...]
    offsets: tuple[str, ...] = ()
    splits: Mapping[str, SplitTerm] = field(default_factory=dict)
    added_terms: tuple[tuple[str, Term], ...] = ()
    mix: ProtectedMix | None = None
    notes: tuple[str, ...] = ()
    fault: str | None = None

    @property
    def tables(self) -> tuple[RateTable, ...]:
        """The tables of relativities."""
        return self.premium[0].tables

    @property
    def raw_variables(self) -> tuple[str, ...]:
        """The variables whose raw values `plan_covariates` needs in the records."""
        return (*self.splits, *(name for name, _ in self.added_terms))

    @property
    def variable_by_added_term(self) -> dict[str, str]:
        """The name of the model's slope or spline that each added term reads, by the name of that term."""
        return {term.name: name for name, term in self.added_terms}

    @property
    def step_table_names(self) -> set[str]:
        """The names of the tables that cut a slope or a spline into steps."""
        return {term.name for _, term in self.added_terms if term.levels}

    @property
    def coding(self) -> list[Term]:
        """The terms by which `plan_covariates` recodes the records. Rates with equal ones can share the result."""
        return [*(split.term for split in self.splits.values()), *(term for _, term in self.added_terms)]

    def with_tables(self, tables: tuple[RateTable, ...]) -> "SelectedRates":
        return replace(self, premium=(replace(self.premium[0], tables=tables), *self.premium[1:]))

    def scaled(self, factor: float) -> "SelectedRates":
        return replace(self, premium=(self.premium[0].scaled(factor), *self.premium[1:]))

    def with_splits(self, splits: Mapping[str, SplitTerm]) -> "SelectedRates":
        """Return the same rates on finer levels. They must have no splits yet."""
        premium = tuple(
            replace(part, tables=tuple(_split_table(table, splits) for table in part.tables)) for part in self.premium
        )
        return replace(self, premium=premium, splits=splits)

    def apply(self, indicated: PerilRates) -> PerilRates:
        """Return a peril's rates with this premium. The frequency and severity are the model's, over any mix."""
        rates = indicated
        if self.fault:
            return replace(rates, premium=self.premium)
        if mix := self.mix:
            rates = replace(
                rates.with_parts(lambda parts: average_parts(parts, mix)),
                variables={name: term for name, term in rates.variables.items() if name not in mix.variables},
                observed=tuple(cells for cells in rates.observed if mix.variables.isdisjoint(cells.factors)),
            )
        rates = rates.with_tables(lambda table: _split_table(table, self.splits))
        terms = {name: split.term for name, split in self.splits.items()}
        terms |= {term.name: term for _, term in self.added_terms}
        base_levels = dict(rates.base_levels)
        for name, (term, fitted_codes) in self.splits.items():
            base_code = indicated.variables[name].level_codes[base_levels[name]]
            base_levels[name] = term.levels[int(np.argmax(fitted_codes == base_code))]
        return replace(
            rates,
            variables={**rates.variables, **terms},
            observed=tuple(_split_observed_cells(cells, self.splits) for cells in rates.observed),
            base_levels=base_levels,
            premium=self.premium,
        ).with_reading(indicated.reading)

    def premiums(self, covariates: Covariates, offsets: Mapping[str, Array]) -> Array:
        """Return the premiums of covariates in the plan's coding. An offset that is not given is taken as 1."""
        return rate_from_parts(self.premium, [offsets.get(column, 1.0) for column in self.offsets], covariates)

    def plan_covariates(self, records: Records) -> Covariates:
        """Return the covariates of some records in the plan's coding."""
        covariates = records.covariates
        columns = {}
        for name, (term, fitted_codes) in self.splits.items():
            # A row whose cell names a whole band has no raw number, and takes the first part of that band.
            first_part = np.full(fitted_codes.max() + 2, UNSEEN)
            first_part[fitted_codes[::-1]] = np.arange(len(fitted_codes))[::-1]
            first_part[UNSEEN] = UNSEEN
            codes = first_part.take(covariates.column(name))
            if raw_key(name) in records.extra:
                raw_codes = term.encode_raw(records.extra[raw_key(name)])
                codes = np.where(raw_codes == UNSEEN, codes, raw_codes)
            columns[name] = codes
        for name, term in self.added_terms:
            values = covariates.values[name]
            columns[term.name] = term.encode_raw(records.extra.get(raw_key(name), values)) if term.levels else values
        return covariates.with_columns(columns)

    def model_covariates(self, covariates: Covariates) -> Covariates:
        """Return covariates of the plan's coding in that of the model. Any protected variable is still missing."""
        codes = {
            name: np.append(split.fitted_codes, UNSEEN).take(covariates.codes[name])
            for name, split in self.splits.items()
        }
        return replace(covariates, codes={**covariates.codes, **codes})


def premiums_under_each(all_rates: Iterable[SelectedRates], records: Records) -> Iterator[Array]:
    """Yield the records' premiums under each of the rates, with 0 for a row that has no rate."""
    coding: list[Term] = []
    covariates = records.covariates
    for rates in all_rates:
        if rates.coding != coding:
            coding, covariates = rates.coding, rates.plan_covariates(records)
        yield np.fmax(rates.premiums(covariates, records.offsets), 0.0)


def _split_table(table: RateTable, splits: Mapping[str, SplitTerm]) -> RateTable:
    """Return the table with each part of a level in the row of that level."""

    def split_key(key: TableKey) -> TableKey:
        if key.term.name not in splits:
            return key
        term, fitted_codes = splits[key.term.name]
        return replace(key, term=term, row_by_code=key.row_by_code.take(np.append(fitted_codes, UNSEEN)))

    return replace(table, keys=tuple(map(split_key, table.keys)))


def _split_observed_cells(observed: ObservedCells, splits: Mapping[str, SplitTerm]) -> ObservedCells:
    """Return the combinations of the finer levels that lie within an observed combination of the fitted ones."""
    cells = observed.cells
    for position, name in enumerate(observed.factors):
        if name in splits:
            cell_index, codes = np.nonzero(cells[:, [position]] == splits[name].fitted_codes)
            cells = cells[cell_index]
            cells[:, position] = codes
    return observed._replace(cells=cells)
