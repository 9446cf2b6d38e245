"""This module places each row and each claim amount in time, for development and trend."""

import numpy as np

from ratefit.arrays import Array
from ratefit.data.calendar_time import FIRST_YEAR, LAST_YEAR, date_at, day_at, day_of, end_of
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.checks.cover import read_calendar_years, read_cover_dates
from ratefit.data.projection import Timing
from ratefit.data.roles import CoverPeriod
from ratefit.data.times import NO_CLAIM, AmountTimes, RowTimes, project_amounts, project_rows

AFTER_AS_OF = "a year after `as_of`"  # This reason for setting a row aside is in messages, and is a key in run.json.


def read_row_times(checker: BlockChecker, timing: Timing) -> RowTimes:
    """Return each row's days on risk, from its dates of cover or its year, with the offsets of any projection."""
    if timing.period:
        column = timing.period
        start, stop = _read_period(checker, column, timing.as_of)
    else:
        period = checker.roles.exposure
        assert isinstance(period, CoverPeriod)
        column = period.start
        dates = read_cover_dates(checker, period)
        start, stop = dates.start, dates.earned_stop
    is_out_of_range = (start < day_at(FIRST_YEAR)) | (stop > day_at(LAST_YEAR))
    problem = f"{{}} puts the cover outside the years {FIRST_YEAR} to {LAST_YEAR}"
    checker.add_fault(column, is_out_of_range, problem, "Correct it, or leave out such rows with `where`.")
    if timing.projection and timing.as_of:
        _refuse_undeveloped_cover(checker, column, stop, timing.as_of, timing.projection.development.lags[0])

    # A row that is set aside, or has a fault, is given one arbitrary day, so that its offsets are finite.
    has_days = checker.block.is_used & (stop > start) & ~is_out_of_range
    any_day = start[has_days.argmax()] if has_days.any() else 0.0
    times = RowTimes.from_days(np.where(has_days, start, any_day), np.where(has_days, stop, any_day + 1))
    return project_rows(times, timing)


def _read_period(checker: BlockChecker, column: str, as_of: str | None) -> tuple[Array, Array]:
    """Return the first day of each row's year and the day after its last, and set aside the years after `as_of`."""
    start, stop = read_calendar_years(checker, column, "`period`")
    if as_of is None:
        return start, stop
    cut_off = day_of(as_of) + 1
    checker.set_aside(AFTER_AS_OF, start >= cut_off)
    checker.add_notice(
        "part-year-exposure",
        column,
        stop > cut_off,
        f"{{}} had not ended on {as_of}, and its exposure is taken as earned by then",
        "If the exposure is that of the whole year, the premiums are too low. Give only the part that was earned.",
    )
    return start, np.minimum(stop, cut_off)


def _refuse_undeveloped_cover(checker: BlockChecker, column: str, stop: Array, as_of: str, first_lag: float) -> None:
    """Count the rows whose cover is more recent than the youngest step of the development pattern."""
    last_time = end_of(as_of) - first_lag
    problem = f"the cover runs on past {date_at(last_time)}, and the fit has no development factor for losses so recent"
    checker.add_fault(column, stop > day_at(last_time) + 1, problem, "Leave out such rows, or value the claims later.")


def place_amounts_in_time(checker: BlockChecker, timing: Timing) -> None:
    """Give the block's claim amounts their days of loss, and the factors of any projection.

    An amount with no date of its own takes the days of its row.
    """
    block = checker.block
    amounts = block.claim_amounts
    if amounts is None or block.times is None:
        return
    times = amounts.times or AmountTimes.from_days(
        np.full(len(amounts.row), NO_CLAIM), block.times.start[amounts.row], block.times.stop[amounts.row]
    )
    block.claim_amounts = amounts._replace(times=project_amounts(times, timing))
