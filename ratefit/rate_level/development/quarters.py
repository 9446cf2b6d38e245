"""This module gives the maturity of each quarter of loss, measured from the claims or assumed from yearly factors."""

from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.rate_level.development.claim_triangles import QUARTERS, AccidentYears, ClaimHistories
from ratefit.rate_level.development.factors import Development
from ratefit.rate_level.development.triangle import CLAIMS

# With fewer claims than these, the quarterly triangles of the count and of the cost are too noisy to use.
_MIN_CLAIMS_FOR_COUNT, _MIN_CLAIMS_FOR_COST = 200, 1000
_MIN_SHARE = 0.01
# These are the yearly rates of emergence that are searched. A negative one gives a curve that starts slowly.
_EMERGENCE_RATES = np.append(-np.geomspace(2, 1e-3, 50), np.geomspace(1e-3, 1e6, 400))


class Quarters(NamedTuple):
    """One measure by quarter of loss. Both arrays have the shape (years, quarters), with the latest first.

    Attributes:
        share: The share of the ultimate that has emerged. Only its proportions within a year are used.
        emerged: What has emerged.
    """

    share: Array
    emerged: Array


def measured_quarters(
    development: Development, histories: ClaimHistories, caps: Array | None, year_count: int
) -> dict[str, Quarters]:
    """Return the volume-weighted quarterly chain ladder of each measure whose dates and volume allow one."""
    years = development.years
    has_counts = CLAIMS in development.from_claims and histories.are_reports_continuous
    if not has_counts or years.end > years.valuation or histories.claim_count < _MIN_CLAIMS_FOR_COUNT:
        return {}
    has_costs = histories.are_bookings_continuous and histories.claim_count >= _MIN_CLAIMS_FOR_COST
    quarters = {}
    for measure in development.from_claims if has_costs else [CLAIMS]:
        cells = histories.cumulative(histories.changes(measure, caps), years, QUARTERS)
        later = np.nansum(cells[:, 1:], axis=0)
        earlier = np.where(np.isnan(cells[:, 1:]), 0.0, cells[:, :-1]).sum(axis=0)
        has_link = (earlier > 0) & (later > 0)
        links = np.divide(later, earlier, out=np.ones(len(later)), where=has_link)
        links[(later > 0) & ~has_link] = np.inf
        share, emerged = np.ones(QUARTERS * year_count), np.zeros(QUARTERS * year_count)
        share[: len(links)] = np.maximum(1 / np.cumprod(links[::-1])[::-1], _MIN_SHARE)
        emerged[: len(cells)] = np.diag(cells)
        quarters[measure] = Quarters(share.reshape(-1, QUARTERS), emerged.reshape(-1, QUARTERS))
    return quarters


def assumed_quarters(yearly_share: Array, years: AccidentYears, exposure: Array) -> Quarters:
    """Return the quarters' maturity if a loss emerges after an exponential delay.

    Each year has the rate of emergence that gives its own link ratio. A year with no more to emerge is flat.
    """
    share = np.ones((len(yearly_share), QUARTERS))
    for year in np.flatnonzero(yearly_share[:-1] < yearly_share[1:]):
        lag = years.valuation - years.end + year
        ratios = _mean_emerged(_EMERGENCE_RATES, lag, 1) / _mean_emerged(_EMERGENCE_RATES, lag + 1, 1)
        rate = np.interp(yearly_share[year] / yearly_share[year + 1], ratios, _EMERGENCE_RATES)
        by_quarter = _mean_emerged(rate, lag + np.arange(QUARTERS) / QUARTERS, 1 / QUARTERS)
        share[year] = by_quarter / by_quarter.mean()
    return Quarters(share, share * exposure)


def _mean_emerged(rate: Array | float, lag: Array | float, width: float) -> Array:
    """Return the mean of 1 - exp(-rate x delay) over the delays from `lag` to `lag + width`."""
    return np.asarray(1 + np.exp(-rate * lag) * np.expm1(-rate * width) / (rate * width))
