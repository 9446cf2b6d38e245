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
from ratefit.data.checks.cells import check_flaws
from ratefit.data.checks.collector import Collector
from ratefit.data.claims.reconcile import verdict
from ratefit.data.claims_table import ClaimsTable
from ratefit.data.conditions import Condition
from ratefit.data.faults import Faults
from ratefit.data.read_plan import ReadPlan
from ratefit.data.roles import ColumnRoles
from ratefit.data.scan import scan
from ratefit.datasets.portfolio import BlockFigures, Portfolio, PortfolioBlock, PortfolioSource
from ratefit.datasets.scoring import ScoringSource
from ratefit.datasets.sources import Data
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.io.source import as_headed, missing_codes
from ratefit.notices import warn, warn_of
from ratefit.rating.rater import Rater, read_plan_for, unseen_cells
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
    def of_file(cls, data: Data, further: ScoringSource, new: FittedPlan, old: str | FittedPlan) -> "RateComparison":
        """Its exposure, weights and claims are used if it has them."""
        first = new.plan.adjusted.first
        roles, plan = first.roles, read_plan_for(first)
        extract = further.extract(data, plan)
        timed = all(map(extract.has_column, roles.exposure_columns))
        weights = roles.weights if roles.weights and extract.has_column(roles.weights) else None
        own = replace(
            plan.roles, cover=(), weights=weights, exposure=roles.exposure if timed else roles.exposure_per_year
        )
        amount = roles.amount if roles.join or all(map(extract.has_column, roles.amount)) else ()
        claims = replace(own, claims=roles.claims, amount=amount, join=roles.join and replace(roles.join, peril=None))
        policy = as_headed(extract.header, roles.policy) if roles.policy and extract.has_column(roles.policy) else None
        if further.claims is None and (roles.join or not timed or not extract.has_column(roles.claims)):
            return cls(PortfolioSource(extract, ReadPlan(own, {}), ByPeril({})), new, old, False, timed, None, policy)
        outcomes, claims_table = further.joined(ReadPlan(replace(claims, exposure=roles.exposure), {}))
        return cls(
            PortfolioSource(extract, ReadPlan(own, {}), ByPeril.one(outcomes)),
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
            self.files.heading(argument("where"), column)
        roles = self.files.whole.roles
        roles = replace(roles, where=(*roles.where, *(each.text for each in conditions)))
        return self._replace(files=replace(self.files, whole=replace(self.files.whole, roles=roles)))

    @contextmanager
    def read(self, names: Sequence[str]) -> Iterator[tuple[Portfolio, bool]]:
        """With `old` and `new`, which are per policy-year if they come from a tariff; and whether claims are known."""
        fitted_plans = {"new": self.new} | ({} if isinstance(self.old, str) else {"old": self.old})
        raters = {side: self._raters(fitted_plan, side) for side, fitted_plan in fitted_plans.items()}
        column = self.files.heading(argument("against"), self.old) if isinstance(self.old, str) else None
        plans = [each.read_plan for own in raters.values() for each in own.values()]
        names = list(dict.fromkeys([*names, *filter(None, [column, self.policy])]))
        with self.files.read(names, _premiums, raters, column, self.fitted, plans=plans) as book:
            seen, faults = book.tally
            for (side, peril), tally in seen.items():
                raters[side][peril].tell(Counter(tally | {"uncovered": 0}))
            if faults and not self.fitted:
                first = next(iter(faults.values()))
                warn_of("no-double-lift", f"There is no double lift. {first.where}: {first.finding}.")
            elif self.claims_table:
                warn(
                    verdict(
                        self.claims_table, book.matches, self.files.perils.first.roles, self.files.extract.name
                    ).notices
                )
            if self.policy:
                book = book.changed(_with_policy, f"column {self.policy}")._replace(has_policies=True)
            yield _priced(book), bool(self.files.perils) and (self.fitted or not faults)

    def _raters(self, fitted_plan: FittedPlan, side: str) -> dict[str, Rater]:
        extract, raters = self.files.extract, {}
        for peril, rates in fitted_plan.plan.adjusted.items():
            plan = read_plan_for(rates).within(extract)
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
    cells, kept, columns, faults, seen = block.cells, block.whole.kept, dict[str, Any](), Faults(), {}
    for side, own in raters.items():
        for peril, rater in own.items():
            # Each run has its own codes for no value.
            missing = {
                n: missing_codes(rater.read_plan.roles.missing, list(cells.missing), n) for n in rater.read_plan.columns
            }
            checked, records = scan(replace(cells, missing=missing), rater.read_plan, kept)
            found = checked.faults | unseen_cells(rater.rates, checked, records)
            owner = f"for the run of {argument('against_run')}, " if side == "old" else ""
            faults |= {key: replace(each, what=owner + each.what) for key, each in found.items()}
            columns[side] = columns.get(side, 0.0) + rater.prices(checked, records)["premium"]
            if not found and (side == "old" or not fitted):
                seen[side, peril] = rater.observe(checked, records)
    if column:
        columns["old"], own_faults = _current(block, column)
        faults |= own_faults
    outcomes = block.perils.unsplit
    if outcomes and not fitted and not outcomes.faults:
        per_year = next(iter(raters["new"].values())).read_plan.roles.exposure_per_year
        columns["years"] = np.where(outcomes.kept, outcomes.exposure, 0.0) / per_year  # cut off at `until`
    return BlockFigures(
        columns,
        faults,
        (seen, outcomes.faults if outcomes else {}),
        outcomes.matches if outcomes and not fitted else None,
    )


def _current(block: PortfolioBlock, column: str) -> tuple[Array, Faults]:
    leave_out = f"Correct it, or leave out such rows with {argument('where')}."
    rows = Collector(block.columns[column].cells(block.cells), ColumnRoles(""), block.whole.kept)
    check_flaws(rows, [column], [column])
    numbers = rows.cells.numbers(column)
    rows.fault(column, numbers.empty, "the current premium is missing", leave_out, listing=True)
    values = rows.vetted(column, numbers, None)
    rows.fault(column, values <= 0, "{} is no premium that a change could be measured from", leave_out, listing=True)
    # A code under `missing` would be refused as well.
    faults = rows.out.faults.items()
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
    return book.changed(lambda rows: rows[~lost(rows)])
