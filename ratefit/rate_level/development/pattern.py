"""This module turns yearly development factors into the pattern that applies to each day of loss.

A year's factor is right for losses that are spread over the year as they were in earlier years. But its last quarter is
far less mature than its first, which matters to a segment that grew during the year. So each year's development is
shared among its quarters, unless the records give only the year.
"""

from collections.abc import Mapping

import numpy as np

from ratefit.arrays import Array, sum_by
from ratefit.data.projection import DevelopmentPattern
from ratefit.errors import listed
from ratefit.notices import Notice, notice
from ratefit.rate_level.development.claim_triangles import QUARTERS, ClaimHistories
from ratefit.rate_level.development.factors import Development
from ratefit.rate_level.development.quarters import assumed_quarters, measured_quarters
from ratefit.rate_level.development.triangle import CAPPED_COST, CLAIMS, COST, NOT_NIL

_PER_CLAIM_MEASURES = (COST, CAPPED_COST, NOT_NIL)  # in the order of the fields of `DevelopmentPattern`
# A year keeps its triangle's factor unless the spread of its exposure would change that by more than this share.
_MAX_MATURITY_GAP = 0.005
_MIN_EARLY_STOP = 1 / 12  # Exposure stops early if it ends this many years before its accident year does.


def development_pattern(
    development: Development,
    histories: ClaimHistories | None,
    caps: Array | None,
    daily_exposure: tuple[Array, Array],
    *,
    has_dated_cover: bool,
) -> tuple[DevelopmentPattern, list[Notice]]:
    """Return the pattern, and a notice of any year whose exposure is so uneven that its factor was changed."""
    years = development.years
    times, exposure_by_day = daily_exposure
    year_count = int(years.period(times).max()) + 1
    for factors in development.factors.values():
        year_count = max(year_count, int(factors.ages[-1] // 12) + 1)
    yearly = {measure: development.developed_share(measure, year_count) for measure in (CLAIMS, *_PER_CLAIM_MEASURES)}
    measured = measured_quarters(development, histories, caps, year_count) if histories else {}
    if not measured and (years.end > years.valuation or (years.is_calendar and not has_dated_cover)):
        per_claim = [yearly[CLAIMS] / yearly[measure] for measure in _PER_CLAIM_MEASURES]
        return _to_pattern(development, yearly[CLAIMS], per_claim, is_measured=False), []

    exposure = sum_by(years.period(times, QUARTERS), exposure_by_day, QUARTERS * year_count).reshape(-1, QUARTERS)
    sources = {measure: development.source_measure(measure) for measure in yearly}
    quarters = {
        measure: measured.get(source) or assumed_quarters(yearly[measure], years, exposure)
        for measure, source in sources.items()
    }
    relative_maturity = {measure: _relative_maturity(quarters[measure].share, exposure) for measure in yearly}
    is_uneven = np.abs(relative_maturity[COST] - 1) > _MAX_MATURITY_GAP
    if sources[COST] not in measured:
        # An assumed pattern is weak evidence, so it corrects only a latest year whose exposure stops early.
        stops_early = times[exposure_by_day > 0].max() < years.end - _MIN_EARLY_STOP
        is_uneven &= stops_early & (np.arange(year_count) == 0)
    shares = {}
    for measure, (share, _) in quarters.items():
        yearly[measure] = yearly[measure] * np.where(is_uneven, relative_maturity[measure], 1.0)
        shares[measure] = share * (yearly[measure] / _mean(share, exposure))[:, None]

    per_claim = []
    for measure in _PER_CLAIM_MEASURES:
        by_quarter = shares[CLAIMS] / shares[measure]
        if sources[measure] not in measured and years.is_calendar:
            # The amounts by quarter are not known here, so only a flat factor gives exactly the year's total.
            by_quarter = np.ones_like(by_quarter)
        # The scale is set so that each year's total is developed by exactly the year's factor.
        scale = yearly[CLAIMS] / yearly[measure] / _mean(by_quarter, quarters[measure].emerged.clip(min=0))
        per_claim.append(by_quarter * scale[:, None])
    uneven_years = dict(zip(years.labels(year_count)[is_uneven], relative_maturity[COST][is_uneven], strict=True))
    notices = [_uneven_exposure_notice(uneven_years)] if uneven_years else []
    return _to_pattern(development, shares[CLAIMS], per_claim, is_measured=sources[COST] in measured), notices


def _relative_maturity(share: Array, exposure: Array) -> Array:
    """Return each year's maturity, over what it would be if its exposure were spread as that of the earlier years."""
    earlier_exposure = np.cumsum(exposure[::-1], axis=0)[::-1] - exposure
    can_compare = exposure.any(axis=1) & earlier_exposure.any(axis=1)
    return np.where(can_compare, _mean(share, exposure) / _mean(share, earlier_exposure), 1.0)


def _mean(values: Array, weights: Array) -> Array:
    """Return each year's weighted mean over its quarters, or the plain mean if they have no weight."""
    return np.asarray(
        np.average(values, axis=1, weights=np.where(weights.sum(axis=1, keepdims=True) > 0, weights, 1.0))
    )


def _to_pattern(
    development: Development, reported: Array, per_claim: list[Array], *, is_measured: bool
) -> DevelopmentPattern:
    """Return the pattern of some steps, which have a row for each year from the latest, and any quarters as columns."""
    years = development.years
    steps_per_year = reported.size / len(reported)
    lags = np.maximum(years.valuation - years.end + np.arange(reported.size) / steps_per_year, 0.0)
    lags, reported, cost, capped_cost, not_nil = (
        np.ravel(values).round(12).tolist() for values in (lags, reported, *per_claim)
    )
    return DevelopmentPattern(
        lags=lags,
        reported=reported,
        cost=cost,
        capped_cost=capped_cost,
        not_nil=not_nil,
        year_end=years.end if development.factors and not is_measured else None,
    )


def _uneven_exposure_notice(maturity_by_year: Mapping[int, float]) -> Notice:
    changes = [f"{1 / maturity - 1:+.1%} for {year}" for year, maturity in maturity_by_year.items()]
    return notice(
        "uneven-exposure",
        f"The factors to ultimate are changed by {listed(changes)}, because a loss that comes late in its year is less "
        "mature. That exposure is spread over the months unlike that of the earlier years, which gave the factors. It "
        "happens when a book started within those years, has grown fast, or has stopped.",
    )
