"""Prices a bonus-malus scale over a portfolio: Norberg's relativities, and measures by which to compare scales.

Let L be a driver's bonus-malus level in the long run, and z their risk level. With pi(rate) the stationary distribution
of the scale's Markov chain, and expectations over z and over the portfolio's a priori rates,

    P(L = l) = E[pi_l(rate z)]    and    r_l = E[z | L = l] = E[z pi_l(rate z)] / P(L = l).

Norberg's relativities r_l minimise E[(z - r_L)^2]. The linear relativities of Gilde and Sundt (1989) minimise the same
among straight lines in the level.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.errors import RatefitError, quoted
from ratefit.experience.bonus_malus import experience_notices
from ratefit.experience.rate_distribution import TrueRates, discretise_true_rates
from ratefit.experience.rate_spread import RatePoints, spread_points
from ratefit.experience.transition_rules import TransitionRules
from ratefit.notices import warn, warn_of
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.model_choice import TariffsByName
from ratefit.tariff.tables.classes import ClassColumns, RiskClasses
from ratefit.wording import argument

_PROJECTION_YEARS = 30
_MAX_CLAIMS_SHOWN = 4  # the table of levels shows the transitions after at most this many claims
_MIN_LEVEL_SHARE = 1e-10  # below this share of the drivers, rounding errors would show in a level's relativity
_RATES_PER_CHUNK = 250  # bounds the memory of the transition matrices
_LOG_RATE_STEP = 1e-4  # for the central difference in Loimaranta's efficiency
_MAX_EFFICIENCY_RATE = 100.0  # claims a year; far above it, the probability of a claim-free year would underflow


class BonusMalusScale(NamedTuple):
    """The tables of a priced scale, with the rows of each model in turn."""

    levels: pd.DataFrame  # the long-run share, the relativities and the transitions of each level
    measures: pd.DataFrame  # summary measures, for Norberg's relativities and for the linear ones
    drift: pd.DataFrame  # the portfolio year by year, after every driver starts at the same level


def price_scales(
    all_tariffs: TariffsByName,
    tariffs: Sequence[FittedTariff],
    premiums: pd.DataFrame,
    rules: TransitionRules,
    start: int | None,
) -> BonusMalusScale:
    """Return the scale priced under each of `tariffs`, which are among the run's `all_tariffs`.

    `premiums` is the run's table of premiums by risk class. `start` is the level of a newcomer, or None for the level
    whose relativity is nearest to 1.
    """
    warn(experience_notices(tariffs))
    columns = ClassColumns(all_tariffs.values())
    scales = []
    for tariff in tariffs:
        points = _portfolio_points(tariff, columns.read(tariff, premiums))
        scales.append(_price_scale(tariff, points, rules, start))
    return BonusMalusScale(*(pd.concat(tables, ignore_index=True) for tables in zip(*scales, strict=True)))


def _portfolio_points(tariff: FittedTariff, classes: RiskClasses) -> RatePoints:
    """Return the points of the tariff's stored spread, or else its risk classes. Warn of classes without a rate."""
    predictors = np.array(tariff.yearly_predictors(classes.covariates))
    has_rate = ~np.isnan([classes.frequency, *predictors]).any(axis=0)
    if unpriced_count := int((~has_rate).sum()):
        noun = "risk class that has" if unpriced_count == 1 else "risk classes that have"
        warn_of(
            "classes-unpriced", f"{tariff.name}: the bonus-malus scale leaves out {unpriced_count:,} {noun} no rate."
        )
    if tariff.spread is not None:
        return spread_points(tariff)
    log_rate, *other_predictors = (predictor[has_rate] for predictor in predictors)
    return RatePoints(classes.exposure[has_rate], log_rate, other_predictors)


def _price_scale(
    tariff: FittedTariff, points: RatePoints, rules: TransitionRules, start: int | None
) -> BonusMalusScale:
    """Return the tables of the scale under one tariff."""
    if start is not None and not 0 <= start < rules.levels:
        raise RatefitError(f"{argument('start')} must be a level from 0 to {rules.levels - 1}; it is {start}.")
    if not len(points.exposure):
        raise RatefitError(
            f"Model {quoted(tariff.name)} has no class with both a rate and a dispersion. Choose another."
        )
    true_rates = discretise_true_rates(tariff.model.family, *points, rules.levels)
    long_run = _long_run(rules, true_rates)
    levels = np.arange(rules.levels)
    is_occupied = long_run.shares > _MIN_LEVEL_SHARE
    norberg = np.where(is_occupied, long_run.risk_shares / np.where(is_occupied, long_run.shares, 1.0), np.nan)
    linear = _linear_relativities(long_run)
    # A driver may pass through a level that is empty in the long run, so its relativity is interpolated.
    interpolated = np.interp(levels, levels[is_occupied], norberg[is_occupied])
    if start is None:
        start = int(np.argmin(np.round(np.abs(interpolated - 1), 9)))

    model = {"model": tariff.name}
    level_table = {"level": levels, "share": long_run.shares, "relativity": norberg, "linear_relativity": linear}
    for claims in range(min(rules.claims_to_top, _MAX_CLAIMS_SHOWN) + 1):
        level_table[f"after_{claims}"] = rules.next_levels(claims)
    mean_rate = float(np.average(np.exp(points.log_rate), weights=points.exposure))
    settings = {"levels": rules.levels, "down": rules.down, "up": rules.up, "start": start}
    measures = [
        {**model, "relativities": name, **settings, **_measures(rules, relativities, long_run, mean_rate)}
        for name, relativities in (("norberg", interpolated), ("linear", linear))
    ]
    shares_by_year, premium_shares_by_year = _shares_by_year(rules, true_rates, start)
    drift = {
        "year": np.arange(_PROJECTION_YEARS + 1),
        "mean_level": shares_by_year @ levels,
        "mean_relativity": shares_by_year @ interpolated,
        "premium_over_claims": premium_shares_by_year @ interpolated,
        "linear_premium_over_claims": premium_shares_by_year @ linear,
    }
    return BonusMalusScale(pd.DataFrame(model | level_table), pd.DataFrame(measures), pd.DataFrame(model | drift))


class _LongRun(NamedTuple):
    """The portfolio's stationary distribution over the levels, under three weightings."""

    shares: Array  # P(L = l)
    risk_shares: Array  # E[z; L = l]
    premium_shares: Array  # the share of the a priori premium that is at level l


def _long_run(rules: TransitionRules, true_rates: TrueRates) -> _LongRun:
    """Return the stationary distributions of the chain, averaged over the true claim rates."""
    levels = np.arange(rules.levels)
    # A driver who never claims ends at the best level, and one with an infinite rate at the worst.
    stationary = np.vstack(
        [levels == 0, *map(rules.stationary_distributions, _chunks(true_rates.rates)), levels == levels[-1]]
    )
    return _LongRun(
        np.maximum(true_rates.exposure_weights @ stationary, 0.0),
        np.maximum(true_rates.risk_weights @ stationary, 0.0),
        true_rates.premium_weights @ stationary,
    )


def _linear_relativities(long_run: _LongRun) -> Array:
    """Return the least-squares line of the risk level on the bonus-malus level: 1 + (l - E[L]) cov(z, L) / var(L)."""
    levels = np.arange(len(long_run.shares))
    mean_level = long_run.shares @ levels
    covariance = (long_run.risk_shares - long_run.shares) @ levels
    variance = max(long_run.shares @ (levels - mean_level) ** 2, 1e-300)
    return np.asarray(1 + covariance / variance * (levels - mean_level))


def _measures(rules: TransitionRules, relativities: Array, long_run: _LongRun, mean_rate: float) -> dict[str, float]:
    """Return the summary measures of a scale with these relativities, in the long run.

    RSAL is the relative stationary average level: the mean relativity's position between the lowest and the highest.
    Loimaranta's efficiency is the elasticity d log(mean relativity) / d log(rate), for a driver at the mean rate.
    """
    mean = long_run.shares @ relativities
    relativity_range = np.ptp(relativities)
    nearby_rates = np.minimum(mean_rate, _MAX_EFFICIENCY_RATE) * np.exp([-_LOG_RATE_STEP, _LOG_RATE_STEP])
    mean_below, mean_above = rules.stationary_distributions(nearby_rates) @ relativities
    return {
        "premium_over_claims": long_run.premium_shares @ relativities,
        "rsal": (mean - relativities.min()) / relativity_range if relativity_range > 1e-6 else np.nan,
        "coefficient_of_variation": np.sqrt(long_run.shares @ (relativities - mean) ** 2) / mean,
        "efficiency": (mean_above - mean_below) / (mean_above + mean_below) / _LOG_RATE_STEP,
        "mean_frequency": mean_rate,
    }


def _shares_by_year(rules: TransitionRules, true_rates: TrueRates, start: int) -> tuple[Array, Array]:
    """Return each year's share by level of the drivers, and of the a priori premium, each of shape (years + 1, levels).

    Every driver is at level `start` in year 0.
    """
    years = np.arange(_PROJECTION_YEARS + 1)[:, None]
    levels = np.arange(rules.levels)
    weights = np.array([true_rates.exposure_weights, true_rates.premium_weights])
    # The paths of the two point masses are certain.
    zero_rate_path = levels == np.maximum(start - years * rules.down, 0)
    infinite_rate_path = levels == np.where(years > 0, levels[-1], start)
    shares = weights[:, :1, None] * zero_rate_path + weights[:, -1:, None] * infinite_rate_path
    position = 1
    for rates in _chunks(true_rates.rates):
        chunk_weights = weights[:, position : position + len(rates)]
        shares += np.einsum(
            "wr,yrl->wyl", chunk_weights, rules.transient_distributions(rates, start, _PROJECTION_YEARS)
        )
        position += len(rates)
    driver_shares, premium_shares = shares
    return driver_shares, premium_shares


def _chunks(rates: Array) -> list[Array]:
    return np.array_split(rates, len(rates) // _RATES_PER_CHUNK + 1)
