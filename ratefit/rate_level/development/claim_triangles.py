"""This module builds triangles from the histories of the claims that are fitted, by year or by quarter."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit import limits
from ratefit.arrays import Array, sum_by
from ratefit.data.calendar_time import calendar_time, date_of_midday, midday_time
from ratefit.data.checks.amounts import AMOUNT_DECIMALS
from ratefit.data.costs import ClaimAmounts
from ratefit.errors import RatefitError
from ratefit.rate_level.development.triangle import CAPPED_COST, CLAIMS, COST, Triangle

QUARTERS = 4
_MIN_SHARE_IN_QUARTER = 0.05  # Dates run all through the year if each of its quarters has this share of them.
MAX_VALUATION_GAP = 0.125  # years; valuations this near to the same date of two years are a year apart
_MIN_BOOKINGS_PER_VALUATION = 5
_MAX_VALUATIONS_SEARCHED = 100


class AccidentYears(NamedTuple):
    """The twelve-month periods of loss by which claims are developed, counted back from the latest, which is 0.

    Attributes:
        end: The calendar time at which the latest period ends.
        valuation: The calendar time at which the claims are valued.
    """

    end: float
    valuation: float

    @property
    def is_calendar(self) -> bool:
        return abs(self.end - round(self.end)) < 1e-9

    def period(self, loss_time: Array, per_year: int = 1) -> Array:
        """Return how many years, or parts of a year, each time of loss lies before the latest one."""
        return np.floor((self.end - loss_time) * per_year).astype(np.intp)

    def ages(self, count: int) -> Array:
        """Return the age in months of each of the latest years at the valuation."""
        return np.asarray((12 * (np.arange(count) + 1 + self.valuation - self.end)).round(6))

    def labels(self, count: int) -> Array:
        """Return the calendar year in which each of the latest years ends."""
        return np.asarray(int(np.ceil(self.end - 1e-9)) - 1 - np.arange(count))


class _Changes(NamedTuple):
    """Changes in a measure, each with the calendar times of its loss and of its booking."""

    loss_time: Array
    booking_time: Array
    change: Array


class ClaimHistories:
    """The reports and the bookings of the fitted claims."""

    def __init__(self, amounts: ClaimAmounts, claims: pd.DataFrame, bookings: pd.DataFrame) -> None:
        """Keep the claims of a file that have an entry in `amounts`. The tables are those of a `ClaimsTable`."""
        assert amounts.times is not None
        fitted = amounts.times.claim
        loss_time = calendar_time(claims["day"].to_numpy() + 0.5)
        counts = claims["claims"].to_numpy()
        report_time = midday_time(claims["reported"].to_numpy()[fitted])
        self._reports = _Changes(loss_time[fitted], report_time, counts[fitted])

        bookings = bookings[np.isin(bookings["claim"], fitted)]
        claim = bookings["claim"].to_numpy()
        self._bookings = _Changes(
            loss_time[claim], midday_time(bookings["day"].to_numpy()), bookings["change"].to_numpy()
        )
        self._claim_counts = counts[claim]
        self.is_booked_when_reported = np.array_equal(bookings["day"], claims["reported"].to_numpy()[claim]) and (
            len(bookings) == len(fitted)
        )
        self._cost_after = bookings["change"].groupby(claim).cumsum().to_numpy()

    @property
    def claim_count(self) -> float:
        return float(self._reports.change.sum())

    def claims_before(self, time: float) -> float:
        """Return the number of claims whose loss came before a calendar time."""
        return float(self._reports.change[self._reports.loss_time < time].sum())

    @property
    def first_booking_time(self) -> float:
        return float(self._bookings.booking_time.min())

    @property
    def booking_loss_times(self) -> Array:
        """The time of loss of each booking, for which `changes` needs a cap."""
        return self._bookings.loss_time

    @cached_property
    def are_reports_continuous(self) -> bool:
        return _run_through_year(self._reports.booking_time)

    @cached_property
    def are_bookings_continuous(self) -> bool:
        """Whether costs are booked all through the year, and not only at a yearly or half-yearly valuation."""
        return _run_through_year(self._bookings.booking_time)

    def changes(self, measure: str, caps: Array | None) -> _Changes:
        """Return the changes in a measure. `caps` has the cap of each booking's claim, in the money of its loss."""
        if measure == CLAIMS:
            return self._reports
        if measure == COST:
            return self._bookings
        after = self._cost_after.round(AMOUNT_DECIMALS)
        before = (self._cost_after - self._bookings.change).round(AMOUNT_DECIMALS)
        if measure == CAPPED_COST:
            assert caps is not None
            limit = caps * self._claim_counts
            return self._bookings._replace(change=np.clip(after, 0, limit) - np.clip(before, 0, limit))
        return self._bookings._replace(change=self._claim_counts * (1.0 * (after > 0) - (before > 0)))

    def cumulative(self, changes: _Changes, years: AccidentYears, per_year: int) -> Array:
        """Return the cumulative cells by period of loss and age, with NaN in the future. Row 0 is the latest period."""
        year_count = int(years.period(self._reports.loss_time).max()) + 1
        if year_count > limits.ACCIDENT_YEARS:
            raise RatefitError(
                f"The claims span {year_count} accident years, past the limit of {limits.ACCIDENT_YEARS}.\n"
                "Leave out the oldest cover with `where`."
            )
        size = year_count * per_year
        origin = years.period(changes.loss_time, per_year)
        periods_ago = np.floor((years.valuation - changes.booking_time) * per_year).astype(np.intp)
        column = np.maximum(origin - periods_ago, 0)
        cells = np.cumsum(sum_by(origin * size + column, changes.change, size * size).reshape(size, size), axis=1)
        return np.where(np.tri(size, dtype=bool), cells.round(AMOUNT_DECIMALS), np.nan)

    def triangle(self, measure: str, caps: Array | None, years: AccidentYears) -> Triangle:
        """Return the yearly triangle of a measure, without the diagonals at which the file gives no valuation."""
        changes = self.changes(measure, caps)
        cells = self.cumulative(changes, years, 1)
        count = len(cells)
        is_valued = _valued_diagonals(changes, years.valuation, count)
        if count > 2 and not is_valued[1:].any():
            _refuse_lone_valuation(changes)
        years_ago = np.subtract.outer(np.arange(count), np.arange(count)).clip(min=0)
        cells = np.where(is_valued[years_ago], cells, np.nan)
        return Triangle(years.labels(count)[::-1], years.ages(count), cells[::-1])


def _run_through_year(times: Array) -> bool:
    """Return whether some calendar times fall in every quarter, with no long gap between them."""
    shares = np.bincount((times % 1 * QUARTERS).astype(np.intp), minlength=QUARTERS) / max(len(times), 1)
    gaps = np.diff(np.unique(times))
    return bool((shares >= _MIN_SHARE_IN_QUARTER).all() and gaps.max(initial=0.0) < 1 / QUARTERS + MAX_VALUATION_GAP)


def _valued_diagonals(changes: _Changes, valuation: float, count: int) -> Array:
    """Return whether the file shows the claims as they stood each whole number of years before the valuation.

    It does not before its first booking. In a file of valuations, it does only where it has one at the same time of the
    year as its latest.
    """
    times = np.unique(changes.booking_time)
    diagonal_times = valuation - np.arange(count)
    last_booking = np.searchsorted(times, diagonal_times) - 1
    is_valued = last_booking >= 0
    # Valuations fall on a few dates, at most monthly, which many claims share.
    is_at_most_monthly = len(times) <= 12 * (count + 1)
    if is_at_most_monthly and len(changes.booking_time) > _MIN_BOOKINGS_PER_VALUATION * len(times):
        years_since_valuation = diagonal_times - times[last_booking]
        is_valued &= np.abs(years_since_valuation - years_since_valuation[0]) <= MAX_VALUATION_GAP
    is_valued[0] = True
    return np.asarray(is_valued)


def _refuse_lone_valuation(changes: _Changes) -> None:
    """Raise with the date to use as `as_of`, if an earlier valuation has another a year before it.

    The caller has found that the latest valuation has none.
    """
    times = np.unique(changes.booking_time)
    earlier = times[:-1]
    gaps_from_a_year = np.abs(earlier[:, None] - 1 - times[-_MAX_VALUATIONS_SEARCHED:])
    usable = earlier[(gaps_from_a_year <= MAX_VALUATION_GAP).any(axis=1)]
    if len(usable):
        latest, regular = date_of_midday(times[-1]), date_of_midday(usable[-1])
        raise RatefitError(
            f"The claims file's latest valuation is of {latest}, and it has none at that time of an earlier year. So "
            f"it cannot show how claims of those ages develop.\nGive `as_of: {regular}` under `development`, or give a "
            "`triangle` or selected factors there."
        )
