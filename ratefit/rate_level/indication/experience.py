"""This module reads a book's premium and claims, and totals them by accident year."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.config.spec import IndicationSpec
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.checks.cells import check_defects
from ratefit.data.faults import Faults, raise_faults
from ratefit.data.read_plan import ColumnRequest, ReadPlan
from ratefit.data.records import Covariates, Records
from ratefit.data.roles import TARIFF_CELL_MIN_YEARS
from ratefit.data.scan import check_block
from ratefit.errors import RatefitError, quoted
from ratefit.io.cells import CellBlock
from ratefit.io.extract import Extract
from ratefit.notices import Notice, notice
from ratefit.parallel.context import current_executor
from ratefit.rate_level.daily_totals import DailyTotals
from ratefit.rate_level.indication.exhibit import RERATED
from ratefit.selected_rates.current import Rerater

# The premiums of rows with under this many years of exposure are compared with those of rows with at least that many.
_SHORT_YEARS, _LONG_YEARS = 0.4, 0.75
_MIN_ROWS_TO_COMPARE = 30
_MAX_PREMIUM_RATIO = 2  # Short rows that pay this many times more or less per year have the wrong kind of premium.


class _BlockExperience(NamedTuple):
    """What adds up over the blocks."""

    faults: Faults
    daily: DailyTotals | None
    by_term: Array  # the rows, the years and the earned premium, of the short rows and of the long ones
    rerated: DailyTotals | None = None  # with the premium at the current tariff's rates


def read_experience(
    plan: ReadPlan, extract: Extract, premium: IndicationSpec | None, rerater: Rerater | None
) -> tuple[pd.DataFrame, list[Notice]]:
    """Return a row for each accident year, and a notice if the premium seems to be for another period than is said.

    The columns are `start`, `end` and `time`, which is the average date of loss; `exposure` and `earned_premium`; and
    `claims`, `reported_losses` and `developed_losses`. `premium` names the column of premiums, if there is one.
    With a `rerater`, `rerated_premium` is what the current tariff would have earned. It stands for the earned premium
    too if there is no column.
    """
    column = premium.premium_column if premium else None
    is_annual = bool(premium and premium.keys.annual_premium)
    if column and not is_annual and (plan.roles.nets_reversals or plan.roles.trims_overlaps):
        raise RatefitError(
            f"The exposure is netted or trimmed, and the earned premium in {quoted(column)} would not be.\n"
            "Name a column of annual premiums under `indication`, as `annual_premium`, which is earned over the "
            "exposure."
        )
    columns = [column] if column else []
    request = ColumnRequest(columns, columns, [])
    for tariff_plan in rerater.read_plans if rerater else ():
        request = tariff_plan.column_request(extract, *request)
    cells = current_executor().load(plan.pieces(extract, *request))
    faults, daily, by_term, rerated = cells.total(_read_block, plan, column, is_annual, rerater)
    raise_faults(faults)
    assert daily is not None  # The records have been read before, and had rows.

    days = daily.with_development()
    years = days.assign(time=days["time"] * days["exposure"]).groupby("year")
    table = years[["time", "exposure", "premium", "claims", "cost", "ultimate_cost"]].sum()
    table = table.rename(
        columns={"premium": "earned_premium", "cost": "reported_losses", "ultimate_cost": "developed_losses"}
    )
    table = table.assign(start=years["start"].min(), end=years["end"].max(), time=table["time"] / table["exposure"])
    if plan.roles.timing and plan.roles.timing.period:
        table["time"] = (table["start"] + table["end"]) / 2  # 1 July, which the mean over its days misses by a day
    if rerated:
        table[RERATED] = rerated.with_development().groupby("year")["premium"].sum()
    if not column:
        return table.assign(earned_premium=table.get(RERATED, np.nan)), []
    return table, list(_premium_period_notices(by_term, column, is_annual))


def _read_block(
    cells: CellBlock, plan: ReadPlan, column: str | None, is_annual: bool, rerater: Rerater | None
) -> _BlockExperience:
    checked = check_block(cells, plan)
    years = checked.exposure / plan.roles.exposure_per_year
    premium = np.zeros(len(cells))
    checker = BlockChecker(cells, plan.roles, checked.is_used)
    if column:
        check_defects(checker, [column], [column])
        premium = checker.read_numbers(column, "Give each row its premium, or leave out such rows with `where`.")
        checker.add_fault(column, premium < 0, "{} is negative", "Correct it, or leave out such rows with `where`.")
    if is_annual:
        premium = premium * years
    by_term = np.zeros((2, 3))
    annual_rates, tariff_faults = rerater.annual_premiums(cells, checked.is_used) if rerater else (None, {})
    if (faults := checked.faults | checker.block.faults | tariff_faults) or not checked.is_used.any():
        return _BlockExperience(faults, None, by_term)

    used = np.flatnonzero(checked.is_used)
    records = Records(
        checked.claims,
        checked.exposure,
        checked.weight,
        {},
        Covariates.from_rows(len(cells), {}),
        claim_amounts=checked.claim_amounts,
        times=checked.times,
    ).take(used)
    assert plan.roles.timing is not None
    years, premium = years[used], premium[used]
    for position, rows in enumerate((years < _SHORT_YEARS, (years >= _LONG_YEARS) & (years < TARIFF_CELL_MIN_YEARS))):
        by_term[position] = rows.sum(), years[rows].sum(), premium[rows].sum()
    daily_totals = partial(DailyTotals.from_records, records, plan.roles.timing, plan.roles.exposure_per_year)
    rerated = None if annual_rates is None else daily_totals(annual_rates[used] * years)
    return _BlockExperience({}, daily_totals(premium), by_term, rerated)


def _premium_period_notices(by_term: Array, column: str, is_annual: bool) -> Iterator[Notice]:
    """Yield a notice if short rows earn far more or far less per year than long ones, as the wrong key makes them."""
    rows, years, premium = by_term.T
    if rows.min() < _MIN_ROWS_TO_COMPARE or not premium.min() > 0:
        return
    short_rate, long_rate = premium / years
    if is_annual and short_rate * _MAX_PREMIUM_RATIO < long_rate:
        yield notice(
            "premium-period-wrong",
            f"{quoted(column)} is taken as a premium for a whole year, but it is far smaller on rows with little "
            "exposure. If it is the premium for the row's own period, too little is earned and the indicated change is "
            "too high. In that case, name it under `earned_premium`.",
        )
    if not is_annual and short_rate > _MAX_PREMIUM_RATIO * long_rate:
        yield notice(
            "premium-period-wrong",
            f"{quoted(column)} is taken as earned, but rows with little exposure pay {short_rate / long_rate:.1f} "
            "times as much per year as others. If it is the premium for a whole year, the indicated change is too low. "
            "In that case, name it under `annual_premium`.",
        )
