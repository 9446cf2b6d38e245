"""This module gives notices of a trend that is uncertain, that the data reject, or that rests on a doubtful basis."""

from collections.abc import Iterator

import numpy as np

from ratefit.arrays import Z_95, Array
from ratefit.component import Component
from ratefit.config.rate_level_schema import Rates
from ratefit.data.projection import Projection, Trend
from ratefit.errors import quoted
from ratefit.notices import Notice, notice
from ratefit.rate_level.trend_regression import TrendFit

_MAX_LEVEL_MARGIN = 0.15  # Development and trend may add this 95% margin to the level without a notice.
_REJECTION_MARGINS = 1.5  # The data reject a trend that is this many 95% margins away, which is three standard errors.
_MAX_TREND_EFFECT = 0.03  # A trend that the data reject gets a notice if it moves the level by more than this share.
_MAX_SHORTFALL = 0.05  # The latest year lacks claims if its frequency is this far below the line of the earlier years.
_HALF_YEAR_DAYS = (178, 187)


def uncertainty_notices(development_variance: float, trend_variance: float) -> Iterator[Notice]:
    margin = np.expm1(min(Z_95 * np.sqrt(development_variance + trend_variance), np.log(10)))
    if margin > _MAX_LEVEL_MARGIN:
        is_trend = trend_variance > development_variance
        remedy = "Select the rates under `trend`" if is_trend else "Select the factors under `development`"
        yield notice(
            "rate-level-uncertain",
            f"Development and trend leave the rate level uncertain by {margin:.0%}, mostly through the "
            f"{'trend' if is_trend else 'development'}. {remedy}, from a larger book or from the market.",
        )


def rejected_trend_notices(
    component: Component, fit: TrendFit, trend: Trend, loss_time: float, has_trend: bool
) -> Iterator[Notice]:
    """Yield a notice if the trend that is used over the years of the data lies far outside the estimate's interval."""
    first_time, last_time = fit.points["time"].iloc[[0, -1]]
    if last_time <= first_time:
        return
    used_slope = float(np.log(trend.factor(first_time, last_time))) / (last_time - first_time)
    effect = float(np.expm1((fit.slope - used_slope) * (loss_time - fit.mean_time)))
    if abs(fit.slope - used_slope) < _REJECTION_MARGINS * fit.margin or abs(effect) < _MAX_TREND_EFFECT:
        return
    lower, upper = fit.limits
    finding = f"The {component.value} has changed by {fit.rate:+.1%} a year ({lower:+.1%} to {upper:+.1%})"
    consequence = (
        f"If that goes on, the premiums should be about {abs(effect):.0%} {'higher' if effect > 0 else 'lower'}."
    )
    remedy = f"`{component.value}: auto` under `trend` uses the estimate."
    if has_trend:
        yield notice(
            "trend-differs", f"{finding}, against the selected {np.expm1(used_slope):+.1%}. {consequence} {remedy}"
        )
    else:
        yield notice("trend-ignored", f"{finding}, and no trend is applied. {consequence} {remedy}")


def lacks_late_claims(projection: Projection, frequency: TrendFit | None) -> bool:
    """Return whether the cost develops and the count does not, although the latest year is short of claims."""
    pattern = projection.development
    if frequency is None or min(pattern.reported) < 1 or max(pattern.cost) < 1 + _MAX_SHORTFALL:
        return False
    points = frequency.points[frequency.points["observed"] > 0]
    if len(points) < 3:
        return False
    earlier, latest = points.iloc[:-1], points.iloc[-1]
    line = np.polynomial.Polynomial.fit(earlier["time"], np.log(earlier["observed"]), 1)
    expected = np.exp(line(latest["time"]))
    return bool(latest["observed"] < (1 - _MAX_SHORTFALL) * expected and latest["upper"] < expected)


def undeveloped_counts_notice(estimated: Component) -> Notice:
    return notice(
        "trend-of-undeveloped-counts",
        "The claim count has no development factors, and the latest year is short of claims. Claims that are still to "
        "be reported look like a falling frequency and a rising severity, and only one of those is estimated. So the "
        f"premiums may be far too {'low' if estimated is Component.FREQUENCY else 'high'}. Give factors for `claims` "
        "under `development`, or estimate both trends, or select both.",
    )


def year_with_trend_notice(variable: str) -> Notice:
    return notice(
        "year-with-trend",
        f"The variable {quoted(variable)} is time itself, so the rate level rests on the claims of the one period that "
        "is priced, and not on all the trended years. Leave it out of the models, since the trend replaces it.",
    )


def term_notices(days_of_cover: Array, rates: Rates) -> Iterator[Notice]:
    """Yield a notice if the longest cover lasts about six months, and the term was left at its default of a year."""
    shortest, longest = _HALF_YEAR_DAYS
    if "term_months" not in rates.model_fields_set and shortest <= np.quantile(days_of_cover, 0.95) <= longest:
        yield notice(
            "term-differs",
            "The cover seems to last six months, and the losses are trended as if a policy lasted twelve. If so, give "
            "`term_months: 6` under `rates`.",
        )
