"""These types hold the days that rows and claims belong to, and the factors that a projection gives them.

A claim count is never changed, since its distribution is one of whole numbers. Its row gets an offset instead. A claim
amount is multiplied by factors.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ratefit.arrays import Array, sum_by
from ratefit.data.calendar_time import calendar_time, end_of
from ratefit.data.projection import DevelopmentPattern, Projection, Timing

NO_CLAIM = -1  # the position of an amount that is on its policy's row, and not in a claims file
_FACTOR_DECIMALS = 10  # Rounding makes a factor the same in whichever block its row falls.


class RowTimes(NamedTuple):
    """The days on risk of some rows, and their offsets, which are 1 until there is a projection.

    Attributes:
        start: The first day on risk.
        stop: The day after the last.
        claims_offset: The claims that should have been reported by now, for each ultimate claim under the new rates.
        severity_offset: What a reported claim should have cost so far, over its ultimate cost under the new rates.
    """

    start: Array
    stop: Array
    claims_offset: Array
    severity_offset: Array

    @classmethod
    def from_days(cls, start: Array, stop: Array) -> "RowTimes":
        return cls(start, stop, np.ones(len(start)), np.ones(len(start)))


class AmountTimes(NamedTuple):
    """The days of loss of some claim amounts, and their factors, which are 1 until there is a projection.

    Attributes:
        claim: The position in the claims file's table, or `NO_CLAIM`.
        start: The day of the loss. An amount with no date has its row's first day.
        stop: The day after the loss, or after its row's last day.
        trend: The severity trend factor.
        cost, capped_cost, not_nil: The development factors that `DevelopmentPattern` describes.
    """

    claim: Array
    start: Array
    stop: Array
    trend: Array
    cost: Array
    capped_cost: Array
    not_nil: Array

    @classmethod
    def from_days(cls, claim: Array, start: Array, stop: Array) -> "AmountTimes":
        return cls(claim, start, stop, *np.ones((4, len(start))))


Times = TypeVar("Times", RowTimes, AmountTimes)


def take_times(times: Times | None, positions: Array) -> Times | None:
    """Return the times at some positions or in a mask, or None if there are no times."""
    return None if times is None else type(times)(*(column[positions] for column in times))


def concatenate_times(blocks: Sequence[Times | None]) -> Times | None:
    """Return the times of several blocks as one, or None if they have no times."""
    present = [times for times in blocks if times is not None]
    return type(present[0])(*map(np.concatenate, zip(*present, strict=True))) if present else None


class DailyFactors:
    """A projection's factors for each day of loss, with their means over the days of some rows or amounts.

    Losses are taken to be spread evenly over those days.

    Attributes:
        first_day: The first day of any of the spans.
        time: The calendar time at the middle of each day from that one on.
    """

    def __init__(self, timing: Timing, projection: Projection, start: Array, stop: Array) -> None:
        self.first_day = first_day = start.min() if len(start) else 0.0
        self._start = (start - first_day).astype(np.intp)
        self._stop = (stop - first_day).astype(np.intp)
        self.time = time = calendar_time(first_day + 0.5 + np.arange(self._stop.max(initial=1)))

        pattern = projection.development if timing.as_of else DevelopmentPattern()
        lag = end_of(timing.as_of) - time if timing.as_of else np.zeros(len(time))
        step = np.maximum(np.searchsorted(pattern.lags, lag, side="right") - 1, 0)
        self._development = {name: np.take(getattr(pattern, name), step) for name in ("cost", "capped_cost", "not_nil")}
        self._year_end = pattern.year_end
        self._reported = np.take(pattern.reported, step)
        self._claims_offset = self._reported / projection.frequency.factor(time, projection.loss_time)
        self._severity_trend = projection.severity.factor(time, projection.loss_time)

    def _mean(self, daily_values: Array, daily_weights: Array) -> Array:
        """Return the weighted mean of some daily values over each span of days, from their cumulative sums."""
        totals = np.append(0.0, np.cumsum(daily_values * daily_weights))
        weights = np.append(0.0, np.cumsum(daily_weights))
        means = self._over_spans(totals) / self._over_spans(weights)
        return np.asarray(means.round(_FACTOR_DECIMALS))

    def _over_spans(self, cumulative: Array) -> Array:
        """Return the total over each span of days, given the running totals of some daily values."""
        return np.asarray(cumulative.take(self._stop) - cumulative.take(self._start))

    def spread_claims(self, claims: Array) -> Array:
        """Return the reported claims of each day from the first, given those of each span of days."""
        return self._spread(claims, self._reported)

    def spread_cost(self, amounts: Array) -> tuple[Array, Array]:
        """Return the reported cost of each day from the first, and the ultimate cost of those same claims."""
        reported = self._spread(amounts, self._reported / self._development["cost"])
        return reported, reported * self._development["cost"]

    def spread_exposure(self, exposure: Array) -> tuple[Array, Array]:
        """Return the exposure of each day from the first, and the part of it whose claims have been reported."""
        earned = self.spread_evenly(exposure)
        return earned, earned * self._reported

    def spread_evenly(self, values: Array) -> Array:
        return self._spread(values, np.ones(len(self.time)))

    def _spread(self, values: Array, daily_weights: Array) -> Array:
        """Return the total on each day, when each value is shared among its days in proportion to their weights."""
        day_count = len(self.time)

        def running_total(steps: Array) -> Array:
            return np.cumsum(sum_by(self._start, steps, day_count + 1) - sum_by(self._stop, steps, day_count + 1))[:-1]

        weights = np.append(0.0, np.cumsum(daily_weights))
        totals = running_total(values / self._over_spans(weights)) * daily_weights
        # The running total leaves a rounding error on a day that nothing covers, so such days are found by counting.
        return np.where(running_total(1.0 * (values != 0)) > 0, totals, 0.0)

    def _harmonic_mean(self, daily_factors: Array, daily_weights: Array) -> Array:
        return 1 / self._mean(1 / daily_factors, daily_weights)

    def trend_time(self, claims: Array) -> Array:
        """Return the mean calendar time of the losses that should have been reported, given each span's `claims`.

        If the development is known only by year, a loss counts at the mean time of its accident year. At its own
        date, the fall in maturity within the latest year would be read as a trend.
        """
        time = self.time - self.time[0]
        if self._year_end is not None:
            year = np.floor(self._year_end - self.time).astype(np.intp).clip(min=0)
            weights = self.spread_claims(claims) + np.finfo(float).tiny
            time = np.bincount(year, weights * time)[year] / np.bincount(year, weights)[year]
        return np.asarray(self.time[0] + self._mean(time, self._reported))

    @property
    def claims_offset(self) -> Array:
        return self._mean(self._claims_offset, np.ones(len(self.time)))

    def for_rows(self, times: RowTimes) -> RowTimes:
        """Return the rows' times with their offsets."""
        severity_offset = self._mean(1 / (self._severity_trend * self._development["cost"]), self._claims_offset)
        return times._replace(claims_offset=self.claims_offset, severity_offset=severity_offset)

    def for_amounts(self, times: AmountTimes) -> AmountTimes:
        """Return the amounts' times with their factors.

        These are harmonic means, so that an amount that covers many days has the right expected value once multiplied.
        """
        cost_weights = self._claims_offset / self._severity_trend
        return times._replace(
            trend=self._harmonic_mean(self._severity_trend, self._claims_offset),
            cost=self._harmonic_mean(self._development["cost"], cost_weights),
            capped_cost=self._harmonic_mean(self._development["capped_cost"], cost_weights),
            not_nil=self._harmonic_mean(self._development["not_nil"], self._claims_offset),
        )


def project_rows(times: RowTimes, timing: Timing) -> RowTimes:
    """Return the rows' times with the offsets of the timing's projection, if it has one."""
    if timing.projection is None:
        return times
    return DailyFactors(timing, timing.projection, times.start, times.stop).for_rows(times)


def project_amounts(times: AmountTimes, timing: Timing) -> AmountTimes:
    """Return the amounts' times with the factors of the timing's projection, if it has one."""
    if timing.projection is None:
        return times
    return DailyFactors(timing, timing.projection, times.start, times.stop).for_amounts(times)
