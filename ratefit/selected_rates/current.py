"""This module reads a book's rows as the current tariff reads them, and re-rates them at today's rates."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.config.spec import Config
from ratefit.data.by_peril import ByPeril
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.faults import Fault, Faults
from ratefit.data.read_plan import ReadPlan
from ratefit.data.records import UNSEEN, Covariates, Records
from ratefit.data.scan import scan_block
from ratefit.errors import RatefitError, quoted, suggest_name
from ratefit.io.cells import CellBlock
from ratefit.io.extract import Extract
from ratefit.plan.peril_rates import PerilRates
from ratefit.plan.rate_table import RateTable
from ratefit.plan.rating_plan import RatingPlan
from ratefit.rating.rater import pricing_read_plan, unpriced_value, with_missing_codes

_IS_COVERED = "covered by the current tariff"


class _RatedBlock(NamedTuple):
    """A block at one peril's current rates."""

    premium: Array  # per policy-year, and 0 without the peril's cover
    covariates: Covariates
    is_covered: Array
    faults: Faults


@dataclass(frozen=True, eq=False)
class CurrentRates:
    """One peril of the current tariff, ready to read the blocks of a book."""

    name: str  # of the tariff, for messages
    rates: PerilRates
    read_plan: ReadPlan

    @property
    def tables(self) -> tuple[RateTable, ...]:
        return self.rates.premium_parts()[0].tables

    @property
    def is_multiplicative(self) -> bool:
        return len(self.rates.premium_parts()) == 1

    def tables_on(self, columns: frozenset[str]) -> list[RateTable]:
        """Return the tables that read exactly these columns, whose names are in lower case."""
        return [table for table in self.tables if table_columns(table) == columns]

    def rate_block(self, cells: CellBlock, among: Array) -> _RatedBlock:
        """Return the premiums of the rows in the mask `among`, with a fault for any row that has none."""
        checked, records = scan_block(with_missing_codes(cells, self.read_plan), self.read_plan, among)
        premium = self.rates.premiums(records.covariates, records.offsets)
        premium = np.where(checked.is_used, premium, unpriced_value(checked))
        faults = dict(checked.faults)
        if not faults and (has_no_rate := among & np.isnan(premium)).any():
            location = cells.locations.describe_row(int(has_no_rate.argmax()))
            advice = "Give the tariff a rate for every level, or leave out such rows with `where`."
            faults["", "no rate"] = Fault(location, "there is no rate for this policy", advice, int(has_no_rate.sum()))
        faults = {
            (column, f"current {kind}"): replace(
                fault, problem=f"under the current tariff {self.name}, {fault.problem}"
            )
            for (column, kind), fault in faults.items()
        }
        return _RatedBlock(premium, records.covariates, checked.is_used, faults)

    def read(self, checker: BlockChecker) -> dict[str, Array]:
        """Return the current tariff's encoded variables for `Records.extra`, and add its faults to the block's."""
        rated = self.rate_block(checker.cells, checker.block.is_used)
        checker.block.faults |= rated.faults
        columns = {f"current {name}": rated.covariates.column(name) for name in rated.covariates.names}
        return columns | {_IS_COVERED: rated.is_covered}

    def rows_by_level(self, records: Records, variable: str) -> Array:
        """Return the number of records with a level that a variable does not list, and then with each that it does."""
        codes = records.extra[f"current {variable}"][records.extra[_IS_COVERED]]
        return np.bincount(codes - UNSEEN, minlength=len(self.rates.variables[variable].levels) + 1)

    def relativities(self, tables: Iterable[RateTable], records: Records) -> Array:
        """Return each record's product of some current tables, or NaN if the current tariff does not cover it."""
        product = np.where(records.extra[_IS_COVERED], 1.0, np.nan)
        for table in tables:
            columns = {name: records.extra[f"current {name}"] for name in table.variables}
            product *= table.relativities(Covariates.from_classes(len(records), columns))
        return product


class CurrentTariff(NamedTuple):
    """The rates that are charged today, which have only the premium's own tables."""

    name: str
    plan: RatingPlan

    def readers(self, config: Config, extract: Extract) -> ByPeril[CurrentRates]:
        """Return each peril's rates for a config's file, or raise if the file lacks a column that they need."""
        return self.plan.adjusted.map(lambda rates: self._reader(rates, config, extract))

    def peril_reader(self, config: Config, extract: Extract) -> CurrentRates | None:
        """Return the rates to set beside those of a config's one peril, or None if the two tariffs' perils differ.

        A current tariff that is not split stands for every peril.
        """
        readers = self.readers(config, extract)
        if config.peril_config:
            return None
        if config.roles.peril and readers.is_split:
            return next((readers[name] for name in readers if name.casefold() == config.roles.peril.casefold()), None)
        return readers.first if len(readers) == 1 else None

    def _reader(self, rates: PerilRates, config: Config, extract: Extract) -> CurrentRates:
        read_plan = pricing_read_plan(rates).for_extract(extract)
        roles = replace(read_plan.roles, exposure=1.0, missing=read_plan.roles.missing or config.roles.missing)
        read_plan = replace(read_plan, roles=roles)
        for column in read_plan.columns:
            if not extract.has_column(column):
                raise RatefitError(
                    f"{config.origin.locate(('current_tariff',))}: {self.name} prices by {quoted(column)}, which "
                    f"{extract.name} does not have. {suggest_name(column, filter(None, extract.header))}"
                )
        return CurrentRates(self.name, rates, read_plan)


class Rerater(NamedTuple):
    """A calculator of what the current tariff charges each row: for all its perils, or as the share of one."""

    plan: RatingPlan
    readers: Mapping[str, CurrentRates]
    peril: str | None = None

    @property
    def read_plans(self) -> list[ReadPlan]:
        return [reader.read_plan for reader in self.readers.values()]

    def annual_premiums(self, cells: CellBlock, among: Array) -> tuple[Array, Faults]:
        """Return the premiums per policy-year, with any loadings, and the faults of the rows that have none."""
        rated = {peril: reader.rate_block(cells, among) for peril, reader in self.readers.items()}
        faults = {key: fault for block in rated.values() for key, fault in block.faults.items()}
        total = np.nan_to_num(np.sum([block.premium for block in rated.values()], axis=0))
        charged = np.where(total > 0, self.plan.charged(total), 0.0)
        if self.peril:
            share = np.divide(
                np.nan_to_num(rated[self.peril].premium), total, out=np.zeros(len(total)), where=total > 0
            )
            charged = charged * share
        return charged, faults


def table_columns(table: RateTable) -> frozenset[str]:
    """Return the columns that a table reads, in lower case. Two tariffs' tables are matched by these."""
    return frozenset(dimension.term.column.casefold() for dimension in table.dimensions)
