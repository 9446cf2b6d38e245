"""This module reads each row's dates of cover, checks that they are plausible, and gives the years between them."""

from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.calendar_time import day_at, day_of
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.roles import ColumnRoles, CoverPeriod
from ratefit.errors import quoted
from ratefit.io.parse.dates import DAYS_PER_YEAR, iso_date, to_days, today
from ratefit.wording import under_section

_MAX_COVER_YEARS = 100
# A renewal may be cancelled up to this many days before it starts. An earlier date is a placeholder or an error.
_MAX_DAYS_CANCELLED_AHEAD = 366
# Systems write a date up to the start of this year, such as 1900-01-01 or 1970-01-01, where they have none.
_LAST_PLACEHOLDER_YEAR = 1970.1
# Cover is suspected of resting on a placeholder if it is this many years long, and this many times the usual length.
_MIN_SUSPECT_YEARS = 10
_MAX_YEARS_AHEAD = 2  # Cover that ends further in the future than this cannot have been earned.
_UNTIL_ADVICE = "For cover that still runs, give the date of the extract under `exposure`, as `until: 2025-12-31`."


class CoverDates(NamedTuple):
    """The dates of cover of a block's rows, as day numbers.

    Attributes:
        stop: The first day without cover. It is infinite for open cover under `until`, and NaN if it is unknown.
        cut_off_day: The date of the extract, or infinity if there is none.
        earned_stop: The same as `stop`, but cut off at the date of the extract.
    """

    start: Array
    stop: Array
    cut_off_day: float
    earned_stop: Array


def read_cover_dates(checker: BlockChecker, period: CoverPeriod) -> CoverDates:
    """Return each row's dates of cover, from the earliest of its ends and after any trimming, without checking them."""
    cells = checker.cells
    extra_day = int(period.inclusive)
    start = cells.days(period.start).values
    ends = [cells.days(column) for column in period.ends]
    stop = np.fmin.reduce([end.values for end in ends]) + extra_day
    if period.further_ends:
        stop = np.maximum(stop, start)  # A policy that is cancelled before it starts has no cover.
    cut_off_day, cut_off_stop = _cut_off(checker.roles, period)
    if cut_off_day < np.inf:
        stop = np.where(np.all([end.is_empty for end in ends], axis=0), np.inf, stop)
    if period.end in checker.corrections.values:
        stop = np.fmin(stop, checker.corrections.values[period.end])
    if cut_off_day == np.inf:
        return CoverDates(start, stop, np.inf, stop)
    # Cover that starts after the cut-off is left with no exposure.
    return CoverDates(start, stop, cut_off_day, np.where(stop > cut_off_stop, np.maximum(cut_off_stop, start), stop))


def _cut_off(roles: ColumnRoles, period: CoverPeriod) -> tuple[float, float]:
    """Return the last day whose claims count and the first day without exposure, or infinities if there is no cut-off.

    `until` counts as an end date does, whereas the day of `as_of` is always on risk. The earlier of the two applies.
    """
    cut_offs = [(np.inf, np.inf)]
    if not roles.claims:  # In a file to price, the cover is still to come.
        return cut_offs[0]
    if period.until and period.until != roles.as_of:
        cut_offs.append((day_of(period.until), day_of(period.until) + period.inclusive))
    if roles.as_of:
        cut_offs.append((day_of(roles.as_of), day_of(roles.as_of) + 1))
    return min(cut_offs)


def read_calendar_years(checker: BlockChecker, column: str, key: str) -> tuple[Array, Array]:
    """Return 1 January of each row's year and of the next, or NaN where the cell is not a year.

    `key` is the config key that names the column, for the advice on such a cell.
    """
    year = checker.read_numbers(column, "Give each row its year.")
    is_not_year = (year % 1 > 0) | (year < 1000) | (year > 9999)
    checker.add_fault(column, is_not_year, "{} is not a year", f"{key} names a column of calendar years.")
    is_year = ~is_not_year & ~np.isnan(year)
    years, positions = np.unique(np.where(is_year, year, 2000), return_inverse=True)
    return np.where(is_year, day_at(years)[positions], np.nan), np.where(is_year, day_at(years + 1)[positions], np.nan)


def read_years_of_cover(checker: BlockChecker, period: CoverPeriod) -> Array:
    """Return the years between each row's dates of cover, and count the faults of those dates."""
    cells = checker.cells
    has_claims = bool(checker.roles.claims)  # A file to price may have empty dates.
    if_no_start = "Fill it in, or leave out such rows with `where`." if has_claims else None
    checker.check_numbers(period.start, cells.days(period.start), if_no_start, dated=True)
    dates = read_cover_dates(checker, period)
    is_unreadable = np.isnan(dates.start)
    for column in period.ends:
        end = cells.days(column)
        checker.check_numbers(column, end, None, dated=True)
        _check_end_follows_start(checker, period, column, end.values, dates.start)
        is_unreadable |= end.is_unreadable
    if has_claims:
        checker.add_fault(period.end, np.isnan(dates.stop) & ~is_unreadable, "the cell is empty", _UNTIL_ADVICE)
    if dates.cut_off_day < np.inf:
        is_cut_off = dates.stop > _cut_off(checker.roles, period)[1]
        problem = f"cover is cut off at {iso_date(dates.cut_off_day)}"
        # `as_of` always ends the exposure, so only an `until` that cuts it sooner needs a notice.
        if iso_date(dates.cut_off_day) != checker.roles.as_of:
            checker.add_notice("cover-cut-off", period.end, is_cut_off, problem, "")

    years = (dates.earned_stop - dates.start) / DAYS_PER_YEAR
    problem = f"{{}} is over {_MAX_COVER_YEARS} years after the date in {quoted(period.start)}"
    checker.add_fault(period.end, years > _MAX_COVER_YEARS, problem, _UNTIL_ADVICE)
    if has_claims:
        _warn_of_implausible_cover(checker, period, dates, years)
    return np.asarray(years)


def _check_end_follows_start(checker: BlockChecker, period: CoverPeriod, column: str, end: Array, start: Array) -> None:
    """Count the end dates that lie before their start, with other advice for those that look like placeholders."""
    allowed_days = _MAX_DAYS_CANCELLED_AHEAD if period.further_ends else int(period.inclusive)
    is_too_early = end + allowed_days < start
    is_placeholder = is_too_early & (end < to_days(_LAST_PLACEHOLDER_YEAR))
    problem = f"{{}} is before the date in {quoted(period.start)}"
    advice = (
        f"If it stands for no end date, list it under `missing`{under_section()}. {_UNTIL_ADVICE} If it has a "
        "two-digit year, set `century_start`."
    )
    checker.add_fault(column, is_placeholder, f"{problem}, and looks like a placeholder", advice)
    checker.add_fault(
        column, is_too_early & ~is_placeholder, problem, "Correct it, or leave out such rows with `where`."
    )


def _warn_of_implausible_cover(checker: BlockChecker, period: CoverPeriod, dates: CoverDates, years: Array) -> None:
    """Count the rows whose cover runs far into the future, or starts on what looks like a placeholder."""
    is_far_ahead = (dates.earned_stop > today() + _MAX_YEARS_AHEAD * DAYS_PER_YEAR) & (years > 0)
    problem = "{} lies years in the future, and cover that has not been earned counts as claim-free exposure"
    checker.add_notice("implausible-dates", period.end, is_far_ahead, problem, _UNTIL_ADVICE)
    is_long = (years > _MIN_SUSPECT_YEARS) & ~is_far_ahead
    if is_long.any():
        is_unusual = years > _MIN_SUSPECT_YEARS * np.nanmedian(years)
        starts_on_placeholder = dates.start < to_days(_LAST_PLACEHOLDER_YEAR)
        problem = (
            f"{{}} gives one row over {_MIN_SUSPECT_YEARS} years of cover, and if that is wrong the rates are too low"
        )
        advice = "Correct the row's dates, or leave out such rows with `where`."
        is_suspect = is_long & (is_unusual | (starts_on_placeholder & (dates.earned_stop > 0)))
        checker.add_notice("implausible-dates", period.start, is_suspect, problem, advice)


def warn_of_earlier_end(checker: BlockChecker, period: CoverPeriod, column: str) -> None:
    """Count the rows in which a date that the config does not use, such as a cancellation, falls within the cover."""
    dates = read_cover_dates(checker, period)
    other_end = checker.cells.days(column).values
    ends_early = (other_end >= dates.start) & (other_end + 1 < dates.earned_stop)
    problem = "{} falls within the period of cover, so if the cover ended then, the exposure is too long"
    advice = f"List both end dates under `exposure`, as `to: [{', '.join(period.ends)}, {column}]`."
    checker.add_notice("cover-may-end-early", column, ends_early, problem, advice)
