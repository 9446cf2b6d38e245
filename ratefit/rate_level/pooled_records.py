"""`PooledRecords` hold what development and trend need of all a book's records, in one place.

On a cluster that place is one worker.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.calendar_time import calendar_time
from ratefit.data.costs import ClaimAmounts
from ratefit.data.projection import Projection, Timing
from ratefit.data.records import Records
from ratefit.data.times import DailyFactors


class PooledRecords(NamedTuple):
    """The fitted rows of a book.

    Attributes:
        start: Each row's first day on risk.
        stop: The day after its last.
        variables: The encoded value of each variable: integers for a factor, and floats for a number.
        offsets: The values of each offset column.
        amounts: The claim amounts with their days of loss, or None if the book has neither amounts nor a claims file.
    """

    start: Array
    stop: Array
    weight: Array
    exposure: Array
    claims: Array
    variables: dict[str, Array]
    offsets: dict[str, Array]
    amounts: ClaimAmounts | None

    @classmethod
    def from_blocks(cls, blocks: Sequence[Records]) -> "PooledRecords":
        first = blocks[0]
        times = [block.times for block in blocks if block.times]
        amounts = [block.claim_amounts for block in blocks if block.claim_amounts]
        return cls(
            start=np.concatenate([block.start for block in times]),
            stop=np.concatenate([block.stop for block in times]),
            weight=np.concatenate([block.weight for block in blocks]),
            exposure=np.concatenate([block.exposure for block in blocks]),
            claims=np.concatenate([block.response for block in blocks]),
            variables={
                name: np.concatenate([block.covariates.column(name) for block in blocks])
                for name in first.covariates.names
            },
            offsets={name: np.concatenate([block.offsets[name] for block in blocks]) for name in first.offsets},
            amounts=ClaimAmounts.from_blocks(amounts, list(map(len, blocks))) if amounts else None,
        )

    @property
    def first_time(self) -> float:
        """The calendar time at which the first cover starts."""
        return float(calendar_time(self.start.min()))

    @property
    def last_time(self) -> float:
        """The calendar time at which the last exposure ends."""
        return float(calendar_time(self.stop.max()))

    def daily_exposure(self) -> tuple[Array, Array]:
        """Return the calendar time at the middle of each day of the experience, and the exposure earned on that day."""
        days = DailyFactors(Timing(), Projection(loss_time=0.0), self.start, self.stop)
        return days.time, days.spread_evenly(self.weight * self.exposure)

    def daily_cost(self) -> tuple[Array, Array]:
        """Return the calendar time at the middle of each day of loss, and the reported cost of that day's losses."""
        assert self.amounts is not None and self.amounts.times is not None
        days = DailyFactors(Timing(), Projection(loss_time=0.0), self.amounts.times.start, self.amounts.times.stop)
        return days.time, days.spread_evenly(self.weight[self.amounts.row] * self.amounts.amount)
