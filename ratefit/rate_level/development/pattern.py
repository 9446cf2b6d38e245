"""This module turns yearly development factors into the pattern that applies to each day of loss.

A year's factor is right for losses that are spread over the year as they were in earlier years. But its last quarter is
far less mature than its first, which matters to a segment that grew during the year. So where the claims file has the
dates, each year's development is shared among its quarters, in the proportions of a quarterly chain ladder.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, sum_by
from ratefit.data.projection import DevelopmentPattern
from ratefit.errors import listed
from ratefit.notices import Notice, notice
from ratefit.rate_level.development.claim_triangles import QUARTERS, ClaimHistories
from ratefit.rate_level.development.factors import Development
from ratefit.rate_level.development.triangle import CAPPED_COST, CLAIMS, COST, NOT_NIL

_SIZE_MEASURES = (COST, CAPPED_COST, NOT_NIL)  # in the order of the fields of `DevelopmentPattern`
# With fewer claims than these, the quarterly triangles of the count and of the cost are too noisy to use.
_MIN_CLAIMS_FOR_QUARTERLY_COUNT, _MIN_CLAIMS_FOR_QUARTERLY_COST = 200, 1000
_MIN_QUARTERLY_SHARE = 0.01
# A year keeps its triangle's factor unless the spread of its exposure would change that by more than this share.
_MAX_MATURITY_GAP = 0.005


class _Quarterly(NamedTuple):
    """A quarterly chain ladder. Both arrays have the shape (years, quarters), with the latest first."""

    share: Array  # of the ultimate, that has emerged
    emerged: Array


def development_pattern(
    development: Development, histories: ClaimHistories | None, caps: Array | None, daily_exposure: tuple[Array, Array]
) -> tuple[DevelopmentPattern, list[Notice]]:
    """Return the pattern, and a notice of any year whose exposure is so uneven that its factor was changed."""
    years = development.years
    times, exposure = daily_exposure
    year_count = int(years.period(times).max()) + 1
    for factors in development.factors.values():
        year_count = max(year_count, int(factors.ages[-1] // 12) + 1)
    yearly = {measure: development.developed_share(measure, year_count) for measure in (CLAIMS, *_SIZE_MEASURES)}
    quarterly = _quarterly_chain_ladders(development, histories, caps, year_count) if histories else {}
    if not quarterly:
        sizes = [yearly[CLAIMS] / yearly[measure] for measure in _SIZE_MEASURES]
        return _to_pattern(development, 1, yearly[CLAIMS], sizes), []

    exposure = sum_by(years.period(times, QUARTERS), exposure, QUARTERS * year_count).reshape(-1, QUARTERS)
    earlier_exposure = np.cumsum(exposure[::-1], axis=0)[::-1] - exposure
    shapes = {
        measure: quarterly.get(development.source_measure(measure), quarterly[CLAIMS]).share for measure in yearly
    }
    # This is each year's maturity, over what it would be if its exposure were spread as that of the earlier years.
    maturity = {measure: _mean(shape, exposure) / _mean(shape, earlier_exposure) for measure, shape in shapes.items()}
    is_uneven = (np.abs(maturity[COST] - 1) > _MAX_MATURITY_GAP) & (exposure.any(axis=1) & earlier_exposure.any(axis=1))
    shares = {}
    for measure, shape in shapes.items():
        yearly[measure] = yearly[measure] * np.where(is_uneven, maturity[measure], 1.0)
        shares[measure] = shape * (yearly[measure] / _mean(shape, exposure))[:, None]

    sizes = []
    for measure in _SIZE_MEASURES:
        size = shares[CLAIMS] / shares[measure]
        # The scale is set so that each year's total is developed by exactly the year's factor.
        emerged = quarterly.get(development.source_measure(measure), quarterly[CLAIMS]).emerged.clip(min=0)
        sizes.append(size * (yearly[CLAIMS] / yearly[measure] / _mean(size, emerged))[:, None])
    uneven_years = dict(zip(years.labels(year_count)[is_uneven], maturity[COST][is_uneven], strict=True))
    notices = [_uneven_exposure_notice(uneven_years)] if uneven_years else []
    return _to_pattern(development, QUARTERS, shares[CLAIMS], sizes), notices


def _quarterly_chain_ladders(
    development: Development, histories: ClaimHistories, caps: Array | None, year_count: int
) -> Mapping[str, _Quarterly]:
    """Return the volume-weighted quarterly chain ladder of each measure whose dates and volume allow one."""
    years = development.years
    has_counts = CLAIMS in development.from_claims and histories.are_reports_continuous
    if not has_counts or years.end > years.valuation or histories.claim_count < _MIN_CLAIMS_FOR_QUARTERLY_COUNT:
        return {}
    has_costs = histories.are_bookings_continuous and histories.claim_count >= _MIN_CLAIMS_FOR_QUARTERLY_COST
    quarterly = {}
    for measure in development.from_claims if has_costs else [CLAIMS]:
        cells = histories.cumulative(histories.changes(measure, caps), years, QUARTERS)
        later = np.nansum(cells[:, 1:], axis=0)
        earlier = np.where(np.isnan(cells[:, 1:]), 0.0, cells[:, :-1]).sum(axis=0)
        has_link = (earlier > 0) & (later > 0)
        links = np.divide(later, earlier, out=np.ones(len(later)), where=has_link)
        links[(later > 0) & ~has_link] = np.inf
        share, emerged = np.ones(QUARTERS * year_count), np.zeros(QUARTERS * year_count)
        share[: len(links)] = np.maximum(1 / np.cumprod(links[::-1])[::-1], _MIN_QUARTERLY_SHARE)
        emerged[: len(cells)] = np.diag(cells)
        quarterly[measure] = _Quarterly(share.reshape(-1, QUARTERS), emerged.reshape(-1, QUARTERS))
    return quarterly


def _mean(values: Array, weights: Array) -> Array:
    """Return each year's weighted mean over its quarters, or the plain mean if they have no weight."""
    return np.asarray(
        np.average(values, axis=1, weights=np.where(weights.sum(axis=1, keepdims=True) > 0, weights, 1.0))
    )


def _to_pattern(development: Development, per_year: int, reported: Array, sizes: list[Array]) -> DevelopmentPattern:
    """Return the pattern of some yearly or quarterly steps, with the latest first."""
    years = development.years
    lags = np.maximum(years.valuation - years.end + np.arange(reported.size) / per_year, 0.0)
    lags, reported, cost, capped_cost, not_nil = (
        np.ravel(values).round(12).tolist() for values in (lags, reported, *sizes)
    )
    return DevelopmentPattern(lags=lags, reported=reported, cost=cost, capped_cost=capped_cost, not_nil=not_nil)


def _uneven_exposure_notice(maturity_by_year: Mapping[int, float]) -> Notice:
    changes = [f"{1 / maturity - 1:+.1%} for {year}" for year, maturity in maturity_by_year.items()]
    return notice(
        "uneven-exposure",
        f"The triangle's factors to ultimate are changed by {listed(changes)}. The exposure is not spread over the "
        "months of every year alike, as when a book starts or stops, and a loss that comes late in its year is less "
        "mature.",
    )
