"""This module reads a book's rows with each one's current premium and the premium that a tariff proposes.

In the rows, as in `double_lift.csv`, the current premium is the column `old` and the proposed premium is `new`.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.by_peril import ByPeril
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.checks.cells import check_defects
from ratefit.data.claims.reconcile import reconcile_claims
from ratefit.data.claims_table import ClaimsTable
from ratefit.data.conditions import Condition
from ratefit.data.faults import Faults, without_missing_advice
from ratefit.data.policy_changes.corrections import find_corrections
from ratefit.data.read_plan import ReadPlan
from ratefit.data.roles import ColumnRoles
from ratefit.data.row_corrections import RowCorrections
from ratefit.data.scan import scan_block
from ratefit.data.times import project_rows
from ratefit.datasets.portfolio import BlockFigures, Portfolio, PortfolioBlock, PortfolioSource
from ratefit.datasets.scoring import ScoringSource
from ratefit.datasets.sources import DataInput
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.io.extract import Extract
from ratefit.io.source import header_spelling
from ratefit.notices import warn, warn_of
from ratefit.parallel.partitions import Remote
from ratefit.plan.loadings import Loadings
from ratefit.rating.rater import PricingTally, Rater, pricing_read_plan, unseen_cell_faults, with_missing_codes
from ratefit.tariff.fitted import FittedPlan
from ratefit.terms.labels import MISSING
from ratefit.wording import argument

_RatersByColumn = Mapping[str, Mapping[str, Rater]]  # by `new` or `old`, and then by peril


class _ComparisonTotals(NamedTuple):
    """What adds up over the blocks of a comparison, besides its rows."""

    tallies: dict[tuple[str, str], PricingTally]  # by `new` or `old`, and peril
    claims_faults: Faults  # these prevent the double lift, but not the comparison


class RateComparison(NamedTuple):
    """The policies and the two premiums of a rate impact study.

    Attributes:
        current: The name of the column that holds the current premium, or the plan that gives it.
        fitted: Whether the rows are those to which the proposed tariff was fitted.
        has_exposure: Whether the rows have the run's exposure columns. If not, each is taken as one policy-year.
        claims_table: The claims file that is joined to the rows of a file other than the fitted one.
        policy_column: The column of policy numbers in such a file. Its cells may be empty.
        as_of: The date at which that file's claims are valued, if it is not the fit's.
    """

    files: PortfolioSource
    proposed: FittedPlan
    current: str | FittedPlan
    fitted: bool
    has_exposure: bool = True
    claims_table: ClaimsTable | None = None
    policy_column: str | None = None
    as_of: str | None = None

    @classmethod
    def from_file(
        cls, data: DataInput, source: ScoringSource, proposed: FittedPlan, current: str | FittedPlan
    ) -> "RateComparison":
        """Return a comparison on a file other than the fitted one, with any exposure, weights and claims it has."""
        rates = proposed.plan.adjusted.first
        read_plan = pricing_read_plan(rates)
        extract = source.open_extract(data, read_plan)
        fitted_roles = rates.roles.with_available_ends(extract.has_column)

        def if_present(column: str | None) -> str | None:
            return column if column and extract.has_column(column) else None

        has_exposure = all(map(extract.has_column, fitted_roles.exposure_columns))
        exposure = fitted_roles.exposure if has_exposure else fitted_roles.exposure_per_year
        book_roles = replace(read_plan.roles, cover=(), weights=if_present(fitted_roles.weights), exposure=exposure)
        policy_column = if_present(fitted_roles.policy)
        if policy_column:
            policy_column = header_spelling(extract.header, policy_column)

        claims_plans: ByPeril[ReadPlan] = ByPeril({})
        claims_table = None
        corrected_roles = replace(book_roles, policy=policy_column)
        claims_columns = filter(None, (fitted_roles.claims, fitted_roles.period_column))
        has_claims_on_rows = not fitted_roles.join and has_exposure and all(map(extract.has_column, claims_columns))
        if source.claims is not None or has_claims_on_rows:
            has_amount = fitted_roles.join or all(map(extract.has_column, fitted_roles.amount))
            claims_roles = replace(
                book_roles,
                claims=fitted_roles.claims,
                amount=fitted_roles.amount if has_amount else (),
                join=fitted_roles.join and replace(fitted_roles.join, peril=None),  # The claims of all perils count.
                exposure=fitted_roles.exposure,
            )
            claims_plan, claims_table = source.join_claims(ReadPlan(claims_roles, {}))
            claims_plans = ByPeril.from_unsplit_book(claims_plan)
            corrected_roles = replace(claims_roles, policy=policy_column)
        corrections = _find_corrections_if_possible(corrected_roles, read_plan.rating_columns, extract)
        claims_plans = claims_plans.map(lambda plan: replace(plan, corrections=corrections))
        files = PortfolioSource(extract, ReadPlan(book_roles, {}, corrections=corrections), claims_plans)
        return cls(
            files,
            proposed,
            current,
            fitted=False,
            has_exposure=has_exposure,
            claims_table=claims_table,
            policy_column=policy_column,
            as_of=source.as_of,
        )

    def where(self, conditions: Sequence[Condition]) -> "RateComparison":
        """Return the comparison on only the rows that meet the conditions. Raise an error for an unknown column."""
        if not conditions:
            return self
        for condition in conditions:
            for column in condition.columns:
                self.files.resolve_column(argument("where"), column)
        book_plan = self.files.book_plan
        roles = replace(book_plan.roles, where=(*book_plan.roles.where, *(condition.text for condition in conditions)))
        return self._replace(files=replace(self.files, book_plan=replace(book_plan, roles=roles)))

    @contextmanager
    def read(self, names: Sequence[str]) -> Iterator[tuple[Portfolio, bool]]:
        """Yield the rows that have both premiums, and whether their claims are known.

        The rows have the columns in `names`, and also `old` and `new`. A premium from a plan is per policy-year,
        and is gross if the plan has loadings. `emerged` is the share of the proposed cost that should be in the claims.
        """
        raters = {"new": self._make_raters(self.proposed, "This run")}
        current_column = None
        if isinstance(self.current, str):
            current_column = self.files.resolve_column(argument("against"), self.current)
        else:
            raters["old"] = self._make_raters(self.current, f"The run of {argument('against_run')}")
        read_plans = [rater.read_plan for by_peril in raters.values() for rater in by_peril.values()]
        names = list(dict.fromkeys([*names, *filter(None, [current_column, self.policy_column])]))

        with self.files.read(
            names, _price_block, raters, current_column, self.fitted, self.as_of, plans=read_plans
        ) as book:
            tallies, claims_faults = book.job_totals
            for (premium_column, peril), tally in tallies.items():
                raters[premium_column][peril].report(tally._replace(uncovered_rows=0))
            self._warn_of_claims(book, claims_faults)
            if self.policy_column:
                book = book.map_rows(_with_policy_ids, f"column {self.policy_column}")._replace(has_policies=True)
            has_claims = bool(self.files.peril_plans) and (self.fitted or not claims_faults)
            book = _drop_unpriced_rows(book).map_rows(_with_loadings, "new", self.proposed.plan.loadings)
            if isinstance(self.current, FittedPlan):
                book = book.map_rows(_with_loadings, "old", self.current.plan.loadings)
            yield book, has_claims

    def _warn_of_claims(self, book: Portfolio, claims_faults: Faults) -> None:
        """Warn if the claims of a file other than the fitted one cannot be read, or do not all match its policies."""
        if claims_faults and not self.fitted:
            fault = next(iter(claims_faults.values()))
            warn_of(
                "no-double-lift",
                f"There is no double lift, because the claims cannot be read. {fault.location}: {fault.description}.",
            )
        elif self.claims_table:
            roles = self.files.peril_plans.first.roles
            warn(reconcile_claims(self.claims_table, book.matches, roles, self.files.extract.name).notices)

    def _make_raters(self, fitted_plan: FittedPlan, run_description: str) -> dict[str, Rater]:
        """Return a rater for each peril of a plan. Raise an error if the file lacks a column that the plan needs."""
        extract = self.files.extract
        raters = {}
        for peril, rates in fitted_plan.plan.adjusted.items():
            read_plan = pricing_read_plan(rates).for_extract(extract)
            read_plan = replace(read_plan, roles=replace(read_plan.roles, exposure=1.0))
            raters[peril] = Rater(rates, fitted_plan.tariffs.get(peril), read_plan)
        needed_columns = dict.fromkeys(column for rater in raters.values() for column in rater.read_plan.columns)
        if missing_columns := [quoted(column) for column in needed_columns if not extract.has_column(column)]:
            advice = "Name a file that does."
            if isinstance(self.current, FittedPlan):
                advice = "Name a file with the columns of both runs."
            raise RatefitError(
                f"{run_description} prices by {listed(missing_columns)}, which {extract.name} does not have.\n{advice}"
            )
        return raters


def _price_block(
    block: PortfolioBlock, raters: _RatersByColumn, current_column: str | None, is_fitted_book: bool, as_of: str | None
) -> BlockFigures:
    """Return the columns `new` and `old` of one block, each summed over the perils, with their faults and tallies."""
    columns: dict[str, Any] = {}
    faults = Faults()
    tallies = {}
    emerged_cost = np.zeros(len(block.cells))
    for premium_column, raters_by_peril in raters.items():
        is_current = premium_column == "old"
        fault_prefix = f"for the run of {argument('against_run')}, " if is_current else ""
        for peril, rater in raters_by_peril.items():
            cells = with_missing_codes(block.cells, rater.read_plan)
            checked, records = scan_block(cells, rater.read_plan, block.book.is_used)
            peril_faults = checked.faults | unseen_cell_faults(rater.rates, checked, records)
            faults |= {key: replace(fault, problem=fault_prefix + fault.problem) for key, fault in peril_faults.items()}
            premium = rater.prices(checked, records)["premium"]
            columns[premium_column] = columns.get(premium_column, 0.0) + premium
            if not is_current:
                emerged_cost += premium * _emerged_share(block, peril, rater.rates.roles, as_of)
            # The fit has already given the proposed tariff's warnings about its own rows.
            if not peril_faults and (is_current or not is_fitted_book):
                tallies[premium_column, peril] = rater.tally(checked, records)
    columns["emerged"] = np.divide(
        emerged_cost, columns["new"], out=np.ones(len(emerged_cost)), where=columns["new"] > 0
    )
    if current_column:
        columns["old"], premium_faults = _read_current_premium(block, current_column)
        faults |= premium_faults

    with_claims = block.perils.unsplit_member
    if not with_claims:
        return BlockFigures(columns, faults, _ComparisonTotals(tallies, {}))
    if not is_fitted_book and not with_claims.faults:
        # The exposure that goes with the claims is used, because that one is cut off at the config's `until`.
        exposure_per_year = next(iter(raters["new"].values())).read_plan.roles.exposure_per_year
        columns["years"] = np.where(with_claims.is_used, with_claims.exposure, 0.0) / exposure_per_year
    matches = None if is_fitted_book else with_claims.matches
    return BlockFigures(columns, faults, _ComparisonTotals(tallies, with_claims.faults), matches)


def _emerged_share(block: PortfolioBlock, peril: str, roles: ColumnRoles, as_of: str | None) -> Array | float:
    """Return what each row's claims of a peril should show by now, per unit of their cost under the new rates."""
    # The claims of a file other than the fitted one are read for all perils together.
    with_claims = block.perils.get(peril) if block.perils.is_split else block.perils.unsplit_member
    timing = (roles.with_timing(as_of=as_of) if as_of and roles.as_of else roles).timing
    if not with_claims or not with_claims.times or not timing:
        return 1.0
    times = project_rows(with_claims.times, timing)
    has_amounts = with_claims.claim_amounts is not None and bool(roles.amount)
    return np.asarray(times.claims_offset * times.severity_offset if has_amounts else times.claims_offset)


def _with_loadings(rows: pd.DataFrame, column: str, loadings: Loadings | None) -> pd.DataFrame:
    return rows.assign(**{column: loadings.gross_premium(rows[column].to_numpy())}) if loadings else rows


def _read_current_premium(block: PortfolioBlock, column: str) -> tuple[Array, Faults]:
    """Return the column of current premiums, and a fault for each kind of cell that is not a positive number."""
    advice = f"Correct it, or leave out such rows with {argument('where')}."
    checker = BlockChecker(block.columns[column].with_decimal_mark(block.cells), ColumnRoles(""), block.book.is_used)
    check_defects(checker, [column], [column])
    numbers = checker.cells.numbers(column)
    checker.add_fault(column, numbers.is_empty, "the current premium is missing", advice, listing=True)
    premiums = checker.check_numbers(column, numbers, None)
    problem = "{} is not above 0, so no rate change can be measured from it"
    checker.add_fault(column, premiums <= 0, problem, advice, listing=True)
    return premiums, without_missing_advice(checker.block.faults, advice)


def _with_policy_ids(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    """Return the rows with a hash of the policy number in `policy`. A row with no number is a policy of its own."""
    has_no_number = rows[column].isna() | (rows[column] == MISSING)
    hashes = pd.util.hash_pandas_object(rows[column], index=False)
    return rows.assign(policy=np.where(has_no_number, rows["row"].to_numpy().view(np.uint64), hashes))


def _drop_unpriced_rows(book: Portfolio) -> Portfolio:
    """Return the book without the rows that either tariff has no rate for, or that the current one does not cover."""

    def is_unpriced(rows: pd.DataFrame) -> "pd.Series[bool]":
        return rows["new"].isna() | ~(rows["old"] > 0)

    unpriced_count, row_count = book.rows.total(lambda rows: (int(is_unpriced(rows).sum()), len(rows)))
    if unpriced_count == row_count:
        raise RatefitError("No row has both a current premium and a proposed one. See the warnings.")
    if unpriced_count:
        warn_of(
            "rows-not-compared",
            f"The comparison leaves out {counted(unpriced_count, 'row')} with no current premium or no proposed one.",
        )
    return book.map_rows(lambda rows: rows[~is_unpriced(rows)])


def _find_corrections_if_possible(
    roles: ColumnRoles, rating_columns: Sequence[str], extract: Extract
) -> Remote[RowCorrections] | None:
    """Return the corrections to a file's rows, or None if it lacks the exposure or the policy numbers for them."""
    has_columns = roles.exposure_columns and all(map(extract.has_column, roles.risk_columns))
    if not has_columns or (roles.trims_overlaps and not roles.risk_columns):
        return None
    return find_corrections(roles, rating_columns, extract)
