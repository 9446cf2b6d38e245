"""This module estimates the trends of the frequency and of the severity from a book's developed claims."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from ratefit.arrays import Array, group_rows
from ratefit.config.spec import ModelSpec
from ratefit.data.projection import Projection, Timing, Trend
from ratefit.data.times import DailyFactors
from ratefit.rate_level.pooled_records import PooledRecords
from ratefit.rate_level.trend_regression import TrendData, TrendFit, fit_trend

MIN_YEARS = 3  # of experience, for a trend to be estimated
_YEAR_TOLERANCE = 0.1
_NUMBER_BANDS = 40  # A number is held constant in this many bands.
_MIN_GROUP_CLAIMS = 5  # Groups that expect fewer claims are pooled, as credibility would pool them.
_MAX_CAP_ITERATIONS = 8
_CAP_TOLERANCE = 2e-4  # of the slope; the last fit is nearer still, since the cap limits only part of the cost
_MIN_ELASTICITY = 0.1  # A cap that limits nearly every claim leaves at least this share of the trend to be seen.


def has_enough_years(records: PooledRecords) -> bool:
    return records.last_time - records.first_time >= MIN_YEARS - _YEAR_TOLERANCE


def frequency_trend(
    records: PooledRecords, models: Sequence[ModelSpec], timing: Timing, developed: Projection, exposure_per_year: float
) -> TrendFit | None:
    """Return the trend of the reported claims per unit of developed exposure. `developed` has no frequency trend."""
    daily = DailyFactors(timing, developed, records.start, records.stop)
    base = records.exposure / exposure_per_year * daily.claims_offset * _offset(records, models)
    expected_claims = records.weight * base * (records.weight @ records.claims) / (records.weight @ base)
    groups = list(_groups(records, models, slice(None), expected_claims))
    time = daily.trend_time(expected_claims)
    return fit_trend(TrendData(time, records.claims, base, records.weight, None, groups))


def severity_trend(
    records: PooledRecords,
    models: Sequence[ModelSpec],
    timing: Timing,
    cap: float | None,
    projection_under: Callable[[Trend], Projection],
) -> TrendFit | None:
    """Return the trend of the developed cost per claim, in which nil claims count.

    A cap applies to trended amounts, so the amounts that are fitted depend on the trend itself. The estimate is the
    trend that they give back, which the secant method finds. `projection_under` gives the projection for any such
    trend.
    """
    assert records.amounts is not None
    amounts = records.amounts.take_entries(records.amounts.claims > 0)
    times = amounts.times
    assert times is not None
    weight = records.weight[amounts.row]
    base = amounts.claims * _offset(records, models)[amounts.row]
    groups = list(_groups(records, models, amounts.row, weight * amounts.claims))

    def fit_under(slope: float) -> TrendFit | None:
        daily = DailyFactors(timing, projection_under(Trend(rates=(np.expm1(slope),))), times.start, times.stop)
        projected = daily.for_amounts(times)
        cost = amounts._replace(times=projected).capped(cap) / projected.trend
        time = daily.trend_time(weight * amounts.claims)
        return fit_trend(TrendData(time, cost, base, weight, amounts.claims, groups)) if cost.any() else None

    assumed, elasticity = 0.0, 1.0
    fit = fit_under(assumed)
    for _ in range(_MAX_CAP_ITERATIONS if cap else 0):
        if fit is None or abs(fit.slope - assumed) < _CAP_TOLERANCE:
            break
        gap = fit.slope - assumed
        step = float(np.clip(gap / elasticity, -0.5, 0.5))
        assumed += step
        if fit := fit_under(assumed):
            elasticity = float(np.clip((gap - (fit.slope - assumed)) / step, _MIN_ELASTICITY, 1.0))
    return fit and fit._replace(margin=fit.margin / elasticity)


def _offset(records: PooledRecords, models: Sequence[ModelSpec]) -> Array:
    """Return the offset that all the models share, or 1 for each row if there is none."""
    columns = {model.offset for model in models}
    column = columns.pop() if len(columns) == 1 else None
    return records.offsets[column] if column else np.ones(len(records.weight))


def _groups(records: PooledRecords, models: Sequence[ModelSpec], rows: Array | slice, claims: Array) -> Iterator[Array]:
    """Yield the group of some rows under each term of the models' means. `claims` measures the volume of each row."""
    terms = dict.fromkeys(term for model in models for term in model.terms["mean"])
    codes = {name: _codes(records.variables[name][rows]) for name in {name for term in terms for name in term}}
    for term in terms:
        group = codes[term[0]] if len(term) == 1 else group_rows([codes[name] for name in term], len(claims))[0]
        is_large = np.bincount(group, claims) >= _MIN_GROUP_CLAIMS
        yield np.where(is_large, np.cumsum(is_large), 0)[group]


def _codes(values: Array) -> Array:
    """Return a factor's levels as codes from 0, or the bands of a number. A number with few values has one for each."""
    if values.dtype.kind == "i":
        return np.asarray(values.astype(np.intp) - values.min(initial=0))
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    if len(distinct) <= 2 * _NUMBER_BANDS:
        return np.asarray(codes)
    edges = np.unique(np.nanquantile(values, np.linspace(0, 1, _NUMBER_BANDS + 1)[1:-1]))
    return np.asarray(np.where(np.isnan(distinct), len(edges) + 1, np.searchsorted(edges, distinct))[codes])
