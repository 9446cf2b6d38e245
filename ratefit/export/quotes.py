"""This module chooses and prices the test quotes, with which a user checks a rating system.

The quotes cover every level, both sides of every band boundary, and every cell of a two-way table. Each one differs
from a reference risk in one column, or in the columns of one table, so a wrong premium points to the table at fault.

The quotes also check the export itself. They are priced from the tables and from the model's coefficients, and nothing
is exported if the two differ.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.read_plan import ReadPlan, shared_pieces
from ratefit.data.scan import scan_block
from ratefit.errors import RatefitError
from ratefit.export.exported_plan import ExportedPlan, input_columns
from ratefit.export.quote_values import (
    NEW_LEVEL,
    RiskCells,
    comparison_values,
    condition_values,
    curve_values,
    new_level_locations,
    values_by_row,
)
from ratefit.io.cells import CellBlock
from ratefit.io.extract import Extract
from ratefit.io.parse.dates import is_date
from ratefit.io.spec import DataSpec
from ratefit.plan.columns import InputColumn
from ratefit.plan.loadings import GROSS_PREMIUM
from ratefit.plan.rate_table import RateTable
from ratefit.rating.rater import pricing_read_plan, unpriced_value, unseen_cell_faults
from ratefit.tariff.fitted import FittedPlan
from ratefit.values import parse_number

# These bound the searches for risks that have a premium.
_MAX_BACKGROUNDS = 40  # the other risks on which a change is tried, if it gives the reference risk no premium
_MAX_RETRIES = 200_000  # the risks that are priced in all those tries
_MAX_COVER_TRIES = 20_000  # the combinations of values that are tried, to meet one peril's conditions of cover
_MAX_COVER_VALUES = 20  # the test values of a column that go into those combinations
_MAX_FIRST_VALUES = 50  # the test values of a column among which the reference risk's first value is sought
_MAX_BETTER_VALUES = 200  # the test values of a column that are tried in order to improve the reference risk

# A cell's distance from a relativity of 1 is raised to these, so that the reference risk avoids such cells.
_UNLISTED_ROW_PENALTY = 1e9
_NO_RATE_PENALTY = 9e9


class _QuotePremiums(NamedTuple):
    """The premiums of some test risks, computed in two independent ways. NaN means no premium."""

    from_tables: Array
    from_model: Array  # from the coefficients; for a plan file or selected rates, as `predict` would give them
    is_covered: Array  # 1 or 0, of shape (perils, risks)
    has_faults: bool  # whether `predict` would refuse some of the risks


class _ColumnRules(NamedTuple):
    """What a cell must satisfy for every term that reads its column."""

    read_as: set[str]
    must_be_positive: bool
    can_be_empty: bool


class QuoteSet:
    """The test risks of an export. Making one raises an error if the tables do not reproduce the model's premiums.

    Attributes:
        risks: A row of text for each risk, with a column for each input of the tariff.
    """

    def __init__(self, fitted_plan: FittedPlan, exported: ExportedPlan) -> None:
        self._fitted_plan = fitted_plan
        self._exported = exported
        self._input_columns = list(input_columns(exported.values()))
        self._test_values = defaultdict[str, list[str]](list)  # by column
        self._reference_risk: RiskCells = {}
        risks = self._apply_changes(self._choose_changes())
        if self._reference_risk:
            self.risks = pd.DataFrame(risks, columns=list(self._reference_risk), dtype=object).drop_duplicates()
        else:
            self.risks = pd.DataFrame(index=[0])  # A tariff that reads no column has a single quote.
        self._check_tables_against_model()

    def rows(self, exported: ExportedPlan) -> Iterator[list[object]]:
        """Yield the header and the rows of `quotes.csv`, priced by `exported`, which may since have been rounded."""
        prices = {"premium": self._price(self.risks, exported).from_tables}
        if loadings := self._fitted_plan.plan.loadings:
            prices[GROSS_PREMIUM] = loadings.gross_premium(prices["premium"])
        yield [*self.risks.columns, *prices]
        for risk, premiums in zip(
            self.risks.to_numpy().tolist(), np.transpose(list(prices.values())).tolist(), strict=True
        ):
            if not np.isnan(premiums[0]):
                yield [*risk, *premiums]

    def _choose_changes(self) -> list[RiskCells]:
        """Choose the reference risk, and return the changes to it that test every table, offset and condition."""
        table_changes = {peril: self._add_peril_values(peril) for peril in self._exported}
        condition_columns = self._add_condition_values()
        # The columns that are still without a value, such as the coordinates of a spatial term, are left empty.
        for input_column in self._input_columns:
            self._reference_risk.setdefault(input_column.column, "")
        self._improve_reference_risk(condition_columns)
        if not self._has_premium([self._reference_risk])[0]:
            self._improve_reference_risk(self._test_values)

        changes = self._single_column_changes(self._test_values)
        for peril_changes in table_changes.values():
            changes += peril_changes
        # A peril that the reference risk lacks is tested again, on a risk that has its cover.
        for peril, peril_changes in table_changes.items():
            if cover_change := self._change_to_gain_cover(peril):
                columns = [input_column.column for input_column in input_columns([self._exported[peril]])]
                changes += [cover_change | change for change in (*self._single_column_changes(columns), *peril_changes)]
        return [change for change in changes if all(self._is_valid(column, value) for column, value in change.items())]

    def _apply_changes(self, changes: Sequence[RiskCells]) -> list[RiskCells]:
        """Return the reference risk and a risk for each change, leaving out those that cannot be given a premium.

        A change may give the reference risk a combination of levels that the fit did not see. Such a change is tried on
        a sample of the other risks (the backgrounds), and the first that has a premium is used.
        """
        risks = [self._reference_risk | change for change in ({}, *changes)]
        has_premium = self._has_premium(risks)
        priced_risks = [risk for risk, is_priced in zip(risks, has_premium, strict=True) if is_priced]
        backgrounds = priced_risks[:: len(priced_risks) // _MAX_BACKGROUNDS + 1]

        failed_changes = [change for change, is_priced in zip(changes, has_premium[1:], strict=True) if not is_priced]
        failed_changes = failed_changes[: _MAX_RETRIES // _MAX_BACKGROUNDS]
        retries = [background | change for change in failed_changes for background in backgrounds]
        retry_has_premium = self._has_premium(retries).reshape(len(failed_changes), len(backgrounds))
        for change, is_priced in zip(failed_changes, retry_has_premium, strict=True):
            if is_priced.any():
                priced_risks.append(backgrounds[int(is_priced.argmax())] | change)
        return priced_risks

    def _add_peril_values(self, peril: str) -> list[RiskCells]:
        """Record the test values of a peril's tables and offsets, and return its changes in several columns."""
        changes = []
        for table in sorted(self._exported[peril].tables, key=lambda table: len(table.keys)):
            changes += self._add_table_values(table)
        for input_column in self._exported[peril].offset_columns.values():
            self._add_values(input_column, ["1", "0.5"])
        return changes

    def _add_table_values(self, table: RateTable) -> list[RiskCells]:
        """Record the test values of a table's columns, and return the changes that test its areas and its cells."""
        key_values = [values_by_row(key) for key in table.keys]
        changes: list[RiskCells] = []
        for key, row_values, typical_row in zip(table.keys, key_values, _typical_cell(table, key_values), strict=True):
            all_values = [value for values in row_values.values() for value in values]
            self._add_values(key.input_column, [*row_values.get(typical_row, ())[:1], *all_values])
            changes += new_level_locations(key)
        points = {polynomial.input_column.column: curve_values(polynomial) for polynomial in table.polynomials}
        for polynomial in table.polynomials:
            self._add_values(polynomial.input_column, points[polynomial.input_column.column])
        if len(table.dimensions) > 1:
            changes += _cell_changes(table, key_values, points)
        return changes

    def _add_condition_values(self) -> list[str]:
        """Record the test values of every condition of cover, and return the columns that those conditions read."""
        columns = []
        for peril in self._exported.values():
            for condition, (tested_column, *other_columns) in peril.conditions:
                self._add_values(tested_column, condition_values(condition, tested_column))
                columns.append(tested_column.column)
                for other_column in other_columns:
                    self._add_values(other_column, comparison_values(other_column))
                    columns.append(other_column.column)
        return columns

    def _add_values(self, input_column: InputColumn, values: list[str]) -> None:
        """Record test values for a column. The reference risk takes the first valid one, unless it has a value."""
        column = input_column.column
        self._test_values[column] += values
        if valid_values := self._valid_values(column, values[:_MAX_FIRST_VALUES]):
            self._reference_risk.setdefault(column, valid_values[0])

    def _single_column_changes(self, columns: Iterable[str]) -> list[RiskCells]:
        return [
            {column: value} for column in dict.fromkeys(columns) for value in dict.fromkeys(self._test_values[column])
        ]

    def _improve_reference_risk(self, columns: Iterable[str]) -> None:
        """Change the reference risk, one column at a time, to give it a premium and cover for the most perils."""
        for column in dict.fromkeys(columns):
            values = self._valid_values(column, self._test_values[column][:_MAX_BETTER_VALUES])
            candidates = [self._reference_risk, *(self._reference_risk | {column: value} for value in values)]
            premiums = self._price_risks(candidates)
            covered_perils = np.where(np.isnan(premiums.from_tables), -1, premiums.is_covered.sum(axis=0))
            self._reference_risk[column] = candidates[int(np.argmax(covered_perils))][column]

    def _change_to_gain_cover(self, peril: str) -> RiskCells:
        """Return a change that gives the reference risk a peril's cover, or no change if it has that or none is found.

        One risk cannot always have every cover. For example, it is not both a car and a van.
        """
        values = defaultdict[str, list[str]](list)
        for condition, condition_columns in self._exported[peril].conditions:
            tested_column = condition_columns[0]
            values[tested_column.column] += condition_values(condition, tested_column)
            for input_column in condition_columns:
                values[input_column.column] += self._test_values[input_column.column][:_MAX_COVER_VALUES]
        if not values:
            return {}
        choices = [self._valid_values(column, dict.fromkeys(values[column])) for column in values]
        combinations = islice(product(*choices), _MAX_COVER_TRIES)
        changes = [{}, *(dict(zip(values, combination, strict=True)) for combination in combinations)]
        premiums = self._price_risks([self._reference_risk | change for change in changes])
        is_covered = premiums.is_covered[list(self._exported).index(peril)]
        return changes[int(np.argmax(is_covered * ~np.isnan(premiums.from_tables)))]

    def _valid_values(self, column: str, values: Iterable[str]) -> list[str]:
        return [value for value in values if self._is_valid(column, value)]

    def _is_valid(self, column: str, value: str) -> bool:
        """Return whether every term that reads a column can read this value."""
        rules = self._column_rules[column]
        if not value:
            return rules.can_be_empty
        if "number" in rules.read_as:
            return parse_number(value) > (0 if rules.must_be_positive else -np.inf)
        return rules.read_as == {"text"} or is_date(value)

    @cached_property
    def _column_rules(self) -> Mapping[str, _ColumnRules]:
        """The rules for each column. An offset must be positive, and so must a number whose log is taken unclipped."""
        perils = self._exported.values()
        offsets = {input_column.column for peril in perils for input_column in peril.offset_columns.values()}
        positive_columns, required_columns = set(offsets), set(offsets)
        for table in (table for peril in perils for table in peril.tables):
            required_columns |= {key.input_column.column for key in table.keys if key.lookup.empty_code is None}
            for _, input_column, curve in table.polynomials:
                required_columns.add(input_column.column)
                if curve.is_logarithmic and input_column.clip_bounds[0] <= 0:
                    positive_columns.add(input_column.column)
        read_as = defaultdict[str, set[str]](set)
        for input_column in self._input_columns:
            read_as[input_column.column].add(input_column.read_as)
        return {
            column: _ColumnRules(kinds, column in positive_columns, column not in required_columns)
            for column, kinds in read_as.items()
        }

    def _has_premium(self, risks: list[RiskCells]) -> Array:
        if not risks or not self._reference_risk:
            return np.ones(len(risks), dtype=bool)
        return np.asarray(~np.isnan(self._price_risks(risks).from_tables))

    def _price_risks(self, risks: list[RiskCells]) -> _QuotePremiums:
        return self._price(pd.DataFrame(risks, dtype=object), self._exported)

    def _price(self, risks: pd.DataFrame, exported: ExportedPlan) -> _QuotePremiums:
        """Read the risks as `predict` would read a file, and price them from `exported` and from the model."""
        read_plans = self._fitted_plan.plan.adjusted.map(pricing_read_plan)
        read_plans = read_plans.map(lambda plan: replace(plan, roles=replace(plan.roles, exposure=1.0)))
        spec = DataSpec(decimal=".", missing=read_plans.first.roles.missing)
        # The extra column keeps a risk whose cells are all empty from being skipped as a blank line.
        extract = Extract(spec, [], risks.assign(**{"quote number": 1}))
        pieces = shared_pieces(list(read_plans.values()), extract, more=["quote number"])
        blocks = [self._price_block(cells, read_plans, exported) for piece in pieces for cells in piece()]
        return _QuotePremiums(
            from_tables=np.hstack([block.from_tables for block in blocks]),
            from_model=np.hstack([block.from_model for block in blocks]),
            is_covered=np.hstack([block.is_covered for block in blocks]),
            has_faults=any(block.has_faults for block in blocks),
        )

    @np.errstate(all="ignore")
    def _price_block(
        self, cells: CellBlock, read_plans: Mapping[str, ReadPlan], exported: ExportedPlan
    ) -> _QuotePremiums:
        """Return the premiums of one block of risks, summed over the perils."""
        from_tables, from_model = np.zeros((2, len(cells)))
        is_covered = []
        has_faults = False
        for peril, read_plan in read_plans.items():
            rates = self._fitted_plan.plan.adjusted[peril]
            checked, records = scan_block(cells, read_plan)
            tariff = self._fitted_plan.tariffs.get(peril)
            if tariff and not tariff.selected:
                model_premiums = tariff.predicted_premium(records.covariates, records.offsets)
            else:
                model_premiums = rates.rates(records.covariates, records.offsets).premium
            from_model += np.where(checked.is_used, model_premiums, unpriced_value(checked))
            from_tables += np.where(checked.is_used, exported[peril].premiums(records), unpriced_value(checked))
            is_covered.append(checked.is_used)
            has_faults |= bool(checked.faults or unseen_cell_faults(rates, checked, records))
        return _QuotePremiums(from_tables, from_model, np.array(is_covered, dtype=float), has_faults)

    def _check_tables_against_model(self) -> None:
        """Raise an error if there is no quote, or if the tables and the model give different premiums for any."""
        name = self._fitted_plan.plan.name
        if not len(self.risks):
            raise RatefitError(
                f"{name} gives no premium to any policy that was tried, so nothing is exported.\n"
                "Check its base rates, and check that no control variable is priced at a level without claims."
            )
        premiums = self._price(self.risks, self._exported)
        if premiums.has_faults or not np.allclose(premiums.from_tables, premiums.from_model, rtol=1e-9, atol=0):
            raise RatefitError(
                f"The rate tables of {name} do not reproduce the model's premiums for the test quotes, so nothing is "
                "exported.\nIts relativities may be too large or too small to write. See the warnings of the fit, and "
                "try simpler terms."
            )


def _typical_cell(table: RateTable, key_values: Sequence[Mapping[int, list[str]]]) -> list[int]:
    """Return the rows of the cell that suits the reference risk best: the one whose value is nearest to 1.

    A cell is avoided if it has no rate, or if only a new level or an empty value reaches it. A rating system may not be
    able to hold such a value.
    """
    first_values = table.values.reshape(len(table.cells), -1)[:, 0]
    distances = np.nan_to_num(np.abs(first_values - 1), nan=_NO_RATE_PENALTY)
    for row_values, rows in zip(key_values, table.cells.T, strict=True):
        listed_rows = [row for row, values in row_values.items() if values[0] not in (NEW_LEVEL, "")]
        distances += _UNLISTED_ROW_PENALTY * ~np.isin(rows, listed_rows)
    return list(table.cells[np.argmin(distances)].tolist())


def _cell_changes(
    table: RateTable, key_values: Sequence[Mapping[int, list[str]]], points: Mapping[str, list[str]]
) -> Iterator[RiskCells]:
    """Yield changes that reach each cell of a table, with its numeric variables at their low and at their high ends.

    `points` has the `curve_values` of each numeric variable's column.
    """
    at_low_ends = {column: low for column, (_, low, *_) in points.items()}
    at_high_ends = {column: high for column, (_, _, high, *_) in points.items()}
    columns = [key.input_column.column for key in table.keys]
    for cell in table.cells.tolist():
        if all(row in row_values for row, row_values in zip(cell, key_values, strict=True)):
            values = [row_values[row][0] for row, row_values in zip(cell, key_values, strict=True)]
            change = dict(zip(columns, values, strict=True))
            yield change | at_low_ends
            yield change | at_high_ends
