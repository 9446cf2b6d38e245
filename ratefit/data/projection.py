"""A `Projection` takes claims as they stand to their ultimate cost at the average date of loss under the new rates.

The `rate_level` package estimates it. It is stored with every model, so that any later file of claims is read on the
same basis. The field names are the keys of the stored files, and must never change.
"""

import numpy as np
from pydantic import BaseModel

from ratefit.arrays import Array


class _Stored(BaseModel, frozen=True, extra="forbid", defer_build=True):
    """An immutable record that is stored under the names of its fields."""


class Trend(_Stored, frozen=True):
    """A yearly rate of change, which may differ between periods.

    Attributes:
        rates: The rate of each period, where 0.05 is a rise of 5% a year.
        changes: The calendar time at which each rate after the first starts.
    """

    rates: tuple[float, ...] = (0.0,)
    changes: tuple[float, ...] = ()

    def factor(self, start: Array | float, end: float) -> Array:
        """Return the trend factor from each calendar time in `start` to the time `end`, compounded over the periods."""
        log_factor = np.zeros(np.shape(start))
        for rate, first, last in zip(self.rates, (-np.inf, *self.changes), (*self.changes, np.inf), strict=True):
            log_factor += np.log1p(rate) * (np.clip(end, first, last) - np.clip(start, first, last))
        return np.asarray(np.exp(log_factor))


class DevelopmentPattern(_Stored, frozen=True):
    """How far claims have developed, in steps of the time from the loss to the valuation.

    Attributes:
        lags: The years from loss to valuation at which each step starts, in ascending order. The last has no end.
        reported: The share of the ultimate claims that have been reported.
        cost: The ultimate cost per ultimate claim, over the cost so far per reported claim.
        capped_cost: The same ratio for the cost up to the large-loss cap.
        not_nil: The same ratio for the share of claims that have a cost.
        year_end: The calendar time at which the latest accident year ends, if the development is known only by year.
    """

    lags: tuple[float, ...] = (0.0,)
    reported: tuple[float, ...] = (1.0,)
    cost: tuple[float, ...] = (1.0,)
    capped_cost: tuple[float, ...] = (1.0,)
    not_nil: tuple[float, ...] = (1.0,)
    year_end: float | None = None


class Projection(_Stored, frozen=True):
    """The development and the trends of one peril.

    Attributes:
        loss_time: The calendar time of the average loss under the new rates.
        level_variance: What estimating the development and the trends adds to the variance of every log premium.
    """

    loss_time: float
    development: DevelopmentPattern = DevelopmentPattern()
    frequency: Trend = Trend()
    severity: Trend = Trend()
    level_variance: float = 0.0


class Timing(_Stored, frozen=True):
    """What places a book's records in time. Only a config with development, trend or an indication has it.

    Attributes:
        period: The column with each row's calendar year, or None if the rows have dates of cover.
        as_of: The date at which the claims are valued, or None if they are taken as fully developed.
        projection: None until it has been estimated from the records.
    """

    period: str | None = None
    as_of: str | None = None
    projection: Projection | None = None
