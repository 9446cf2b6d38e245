"""This module sums a book's exposure, premium and claims by day, from which any accident year can be totalled."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.calendar_time import calendar_time
from ratefit.data.projection import Projection, Timing
from ratefit.data.records import Records
from ratefit.data.times import DailyFactors


@dataclass(frozen=True)
class DailyTotals:
    """Totals by day. Those of several blocks add up.

    Attributes:
        table: A row for each day number, with these columns:
            exposure            in policy-years
            reported_exposure   the part of it whose claims have been reported
            premium             earned
            claims, cost        as reported, by the day of the loss
            developed_cost      the ultimate cost of those reported claims
    """

    table: pd.DataFrame

    def __add__(self, other: "DailyTotals") -> "DailyTotals":
        return DailyTotals(self.table.add(other.table, fill_value=0.0))

    @classmethod
    def from_records(
        cls, records: Records, timing: Timing, exposure_per_year: float, premium: Array | None = None
    ) -> "DailyTotals":
        """Return the totals of a block. Without claim amounts, each claim has a cost of 1."""
        assert records.times is not None
        projection = timing.projection or Projection(loss_time=0.0)
        rows = DailyFactors(timing, projection, records.times.start, records.times.stop)
        exposure, reported_exposure = rows.spread_exposure(records.weight * records.exposure / exposure_per_year)
        earned = np.zeros_like(exposure) if premium is None else rows.spread_evenly(records.weight * premium)
        table = _by_day(rows, exposure=exposure, reported_exposure=reported_exposure, premium=earned)

        amounts = records.claim_amounts
        if amounts and amounts.times:
            losses = DailyFactors(timing, projection, amounts.times.start, amounts.times.stop)
            claims = losses.spread_claims(records.weight[amounts.row] * amounts.claims)
            cost, developed_cost = losses.spread_cost(records.weight[amounts.row] * amounts.amount)
        else:
            losses = rows
            claims = cost = developed_cost = rows.spread_claims(records.weight * records.response)
        by_loss = _by_day(losses, claims=claims, cost=cost, developed_cost=developed_cost)
        return cls(table.join(by_loss, how="outer").fillna(0.0))

    def with_development(self) -> pd.DataFrame:
        """Return the days that have exposure or claims, with their dates and their ultimate claims and cost.

        The new columns are `start`, `end` and `time` as calendar times, `year`, `ultimate_claims` and `ultimate_cost`.
        The claims that are still to be reported are added year by year, as a chain ladder adds them.
        """
        table = self.table[self.table.any(axis=1)]
        days = table.index.to_numpy(float)
        time = calendar_time(days + 0.5)
        table = table.assign(start=calendar_time(days), end=calendar_time(days + 1), time=time, year=time.astype(int))
        by_year = table.groupby("year")[["exposure", "reported_exposure"]].transform("sum")
        claims_factor = (by_year["exposure"] / by_year["reported_exposure"]).fillna(1.0)
        return table.assign(
            ultimate_claims=table["claims"] * claims_factor, ultimate_cost=table["developed_cost"] * claims_factor
        )


def _by_day(days: DailyFactors, **columns: Array) -> pd.DataFrame:
    return pd.DataFrame(columns, index=int(days.first_day) + np.arange(len(days.time)))
