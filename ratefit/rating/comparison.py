"""A book's rows with the premium that each pays now, and the one that a tariff would charge."""

from collections import Counter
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
from ratefit.data.faults import Faults
from ratefit.data.read_plan import ReadPlan
from ratefit.data.roles import ColumnRoles
from ratefit.data.scan import scan_block
from ratefit.datasets.portfolio import BlockFigures, Portfolio, PortfolioBlock, PortfolioSource
from ratefit.datasets.scoring import ScoringSource
from ratefit.datasets.sources import DataInput
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.io.source import column_missing_codes, header_spelling
from ratefit.notices import warn, warn_of
from ratefit.rating.rater import Rater, pricing_read_plan, unseen_cell_faults
from ratefit.tariff.fitted import FittedPlan
from ratefit.terms.labels import MISSING
from ratefit.wording import argument


class RateComparison(NamedTuple):
    files: PortfolioSource
    new: FittedPlan
    old: str | FittedPlan  # a column, or another run's tariff
    fitted: bool  # the rows are those of the new tariff's fit
    timed: bool = True  # they have the run's exposure
    claims_table: ClaimsTable | None = None
    policy: str | None = None  # the column that names a further file's policies, which may be empty

    @classmethod
    def from_file(
        cls, data: DataInput, further: ScoringSource, new: FittedPlan, old: str | FittedPlan
    ) -> "RateComparison":
        """Its exposure, weights and claims are used if it has them."""
        first = new.plan.adjusted.first
        roles, plan = first.roles, pricing_read_plan(first)
        extract = further.open_extract(data, plan)
        timed = all(map(extract.has_column, roles.exposure_columns))
        weights = roles.weights if roles.weights and extract.has_column(roles.weights) else None
        own = replace(
            plan.roles, cover=(), weights=weights, exposure=roles.exposure if timed else roles.exposure_per_year
        )
        amount = roles.amount if roles.join or all(map(extract.has_column, roles.amount)) else ()
        claims = replace(own, claims=roles.claims, amount=amount, join=roles.join and replace(roles.join, peril=None))
        policy = (
            header_spelling(extract.header, roles.policy) if roles.policy and extract.has_column(roles.policy) else None
        )
        if further.claims is None and (roles.join or not timed or not extract.has_column(roles.claims)):
            return cls(PortfolioSource(extract, ReadPlan(own, {}), ByPeril({})), new, old, False, timed, None, policy)
        outcomes, claims_table = further.join_claims(ReadPlan(replace(claims, exposure=roles.exposure), {}))
        return cls(
            PortfolioSource(extract, ReadPlan(own, {}), ByPeril.from_unsplit_book(outcomes)),
            new,
            old,
            False,
            timed,
            claims_table,
            policy,
        )

    def where(self, conditions: Sequence[Condition]) -> "RateComparison":
        if not conditions:
            return self
        for column in (column for each in conditions for column in each.columns):
            self.files.resolve_column(argument("where"), column)
        roles = self.files.book_plan.roles
        roles = replace(roles, where=(*roles.where, *(each.text for each in conditions)))
        return self._replace(files=replace(self.files, book_plan=replace(self.files.book_plan, roles=roles)))

    @contextmanager
    def read(self, names: Sequence[str]) -> Iterator[tuple[Portfolio, bool]]:
        """With `old` and `new`, which are per policy-year if they come from a tariff; and whether claims are known."""
        fitted_plans = {"new": self.new} | ({} if isinstance(self.old, str) else {"old": self.old})
        raters = {side: self._raters(fitted_plan, side) for side, fitted_plan in fitted_plans.items()}
        column = self.files.resolve_column(argument("against"), self.old) if isinstance(self.old, str) else None
        plans = [each.read_plan for own in raters.values() for each in own.values()]
        names = list(dict.fromkeys([*names, *filter(None, [column, self.policy])]))
        with self.files.read(names, _premiums, raters, column, self.fitted, plans=plans) as book:
            seen, faults = book.job_totals
            for (side, peril), tally in seen.items():
                raters[side][peril].tell(Counter(tally | {"uncovered": 0}))
            if faults and not self.fitted:
                first = next(iter(faults.values()))
                warn_of("no-double-lift", f"There is no double lift. {first.where}: {first.description}.")
            elif self.claims_table:
                warn(
                    reconcile_claims(
                        self.claims_table, book.matches, self.files.peril_plans.first.roles, self.files.extract.name
                    ).notices
                )
            if self.policy:
                book = book.map_rows(_with_policy, f"column {self.policy}")._replace(has_policies=True)
            yield _priced(book), bool(self.files.peril_plans) and (self.fitted or not faults)

    def _raters(self, fitted_plan: FittedPlan, side: str) -> dict[str, Rater]:
        extract, raters = self.files.extract, {}
        for peril, rates in fitted_plan.plan.adjusted.items():
            plan = pricing_read_plan(rates).for_extract(extract)
            plan = replace(plan, roles=replace(plan.roles, exposure=1.0))
            raters[peril] = Rater(rates, fitted_plan.tariffs.get(peril), plan)
        needed = dict.fromkeys(column for each in raters.values() for column in each.read_plan.columns)
        if lacking := [quoted(column) for column in needed if not extract.has_column(column)]:
            owner = f"The run of {argument('against_run')}" if side == "old" else "This run"
            raise RatefitError(
                f"{owner} prices by {listed(lacking)}, which {extract.name} does not have.\n"
                + (
                    "Name a file with the columns of both runs"
                    if isinstance(self.old, FittedPlan)
                    else "Name a file that does"
                )
                + "."
            )
        return raters


def _premiums(
    block: PortfolioBlock, raters: Mapping[str, Mapping[str, Rater]], column: str | None, fitted: bool
) -> BlockFigures:
    cells, kept, columns, faults, seen = block.cells, block.book.is_used, dict[str, Any](), Faults(), {}
    for side, own in raters.items():
        for peril, rater in own.items():
            # Each run has its own codes for no value.
            missing = {
                n: column_missing_codes(rater.read_plan.roles.missing, list(cells.missing_codes), n)
                for n in rater.read_plan.columns
            }
            checked, records = scan_block(replace(cells, missing_codes=missing), rater.read_plan, kept)
            found = checked.faults | unseen_cell_faults(rater.rates, checked, records)
            owner = f"for the run of {argument('against_run')}, " if side == "old" else ""
            faults |= {key: replace(each, problem=owner + each.problem) for key, each in found.items()}
            columns[side] = columns.get(side, 0.0) + rater.prices(checked, records)["premium"]
            if not found and (side == "old" or not fitted):
                seen[side, peril] = rater.observe(checked, records)
    if column:
        columns["old"], own_faults = _current(block, column)
        faults |= own_faults
    outcomes = block.perils.unsplit_member
    if outcomes and not fitted and not outcomes.faults:
        per_year = next(iter(raters["new"].values())).read_plan.roles.exposure_per_year
        columns["years"] = np.where(outcomes.is_used, outcomes.exposure, 0.0) / per_year  # cut off at `until`
    return BlockFigures(
        columns,
        faults,
        (seen, outcomes.faults if outcomes else {}),
        outcomes.matches if outcomes and not fitted else None,
    )


def _current(block: PortfolioBlock, column: str) -> tuple[Array, Faults]:
    leave_out = f"Correct it, or leave out such rows with {argument('where')}."
    rows = BlockChecker(block.columns[column].with_decimal_mark(block.cells), ColumnRoles(""), block.book.is_used)
    check_defects(rows, [column], [column])
    numbers = rows.cells.numbers(column)
    rows.add_fault(column, numbers.is_empty, "the current premium is missing", leave_out, listing=True)
    values = rows.check_numbers(column, numbers, None)
    rows.add_fault(
        column, values <= 0, "{} is no premium that a change could be measured from", leave_out, listing=True
    )
    # A code under `missing` would be refused as well.
    faults = rows.block.faults.items()
    return values, {
        key: replace(each, advice=leave_out) if each.reading_key == "missing" else each for key, each in faults
    }


def _with_policy(rows: pd.DataFrame, key: str) -> pd.DataFrame:
    """A row that names none is a policy of its own."""
    unnamed = rows[key].isna() | (rows[key] == MISSING)
    named = pd.util.hash_pandas_object(rows[key], index=False)
    return rows.assign(policy=np.where(unnamed, rows["row"].to_numpy().view(np.uint64), named))


def _priced(book: Portfolio) -> Portfolio:
    """Without the rows that a tariff has no rate for, or that the old one does not cover."""

    def lost(rows: pd.DataFrame) -> "pd.Series[bool]":
        return rows["new"].isna() | ~(rows["old"] > 0)

    left_out, size = book.rows.total(lambda rows: (int(lost(rows).sum()), len(rows)))
    if left_out == size:
        raise RatefitError("No row has both an old premium and a new one. See the warnings.")
    if left_out:
        warn_of(
            "rows-not-compared",
            f"The comparison leaves out {counted(left_out, 'row')} without both an old premium and a new one.",
        )
    return book.map_rows(lambda rows: rows[~lost(rows)])
