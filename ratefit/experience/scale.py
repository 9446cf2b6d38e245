"""The price of a ladder over a portfolio's records: Norberg's relativities, and measures to choose ladders by."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.errors import RatefitError, quoted
from ratefit.experience.bonus_malus import experience_notices
from ratefit.experience.rate_distribution import TrueRates, true_rates
from ratefit.experience.rate_spread import Points, points_of
from ratefit.experience.transition_rules import TransitionRules
from ratefit.notices import warn, warn_of
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.model_choice import TariffsByName
from ratefit.tariff.tables.classes import ClassColumns
from ratefit.wording import argument

DRIFT_YEARS = 30
_EMPTY_LEVEL = 1e-10  # below this share, rounding would show in a relativity
_CHUNK = 250


class BonusMalusScale(NamedTuple):
    levels: pd.DataFrame
    measures: pd.DataFrame
    drift: pd.DataFrame


def price_scales(
    run: TariffsByName,
    tariffs: Sequence[FittedTariff],
    premiums: pd.DataFrame,
    ladder: TransitionRules,
    start: int | None,
) -> BonusMalusScale:
    scales = []
    warn(experience_notices(tariffs))
    for tariff in tariffs:
        risks, exposure, frequency, _ = ClassColumns(run.values()).read(tariff, premiums)
        log_rate, *others = predictors = np.array(tariff.yearly_predictors(risks))
        known = ~np.isnan([frequency, *predictors]).any(axis=0)
        if unpriced := int((~known).sum()):
            warn_of(
                "classes-unpriced",
                f"{tariff.name}: the ladder leaves out the classes without a rate ({f'{unpriced:,}'}).",
            )
        if tariff.spread is not None:
            points = points_of(tariff)
        else:
            points = Points(exposure[known], log_rate[known], [each[known] for each in others])
        scales.append(_price(tariff, points, ladder, start))
    return BonusMalusScale(*(pd.concat(tables, ignore_index=True) for tables in zip(*scales, strict=True)))


def _price(tariff: FittedTariff, points: Points, ladder: TransitionRules, start: int | None) -> BonusMalusScale:
    """By default a newcomer starts where the relativity is nearest to 1."""
    if start is not None and not 0 <= start < ladder.levels:
        raise RatefitError(f"{argument('start')} must be a level from 0 to {ladder.levels - 1}; it is {start}.")
    exposure, log_rate, others = points
    if not len(exposure):
        raise RatefitError(
            f"Model {quoted(tariff.name)} has no class with both a rate and a dispersion. Choose another."
        )
    spread = true_rates(tariff.model.family, exposure, log_rate, others, ladder.levels)

    level, chunks = np.arange(ladder.levels), np.array_split(spread.rates, len(spread.rates) // _CHUNK + 1)
    long_run = np.vstack([level == 0, *map(ladder.stationary, chunks), level == level[-1]])
    share, risk = (np.maximum(measure @ long_run, 0.0) for measure in (spread.drivers, spread.risk))
    occupied = share > _EMPTY_LEVEL
    relativity = np.where(occupied, risk / np.where(occupied, share, 1.0), np.nan)
    # Gilde and Sundt (1989): the least-squares line of the risk level on the ladder's level.
    mean_level = share @ level
    slope = (risk - share) @ level / max(share @ (level - mean_level) ** 2, 1e-300)
    linear = 1 + slope * (level - mean_level)
    charged = np.interp(level, level[occupied], relativity[occupied])
    start = int(np.argmin(np.round(np.abs(charged - 1), 9))) if start is None else start

    rules = {f"after_{claims}": ladder.after(claims) for claims in range(min(ladder.claims_to_top, 4) + 1)}
    levels = {"level": level, "share": share, "relativity": relativity, "linear_relativity": linear, **rules}
    mean_rate = float(np.average(np.exp(log_rate), weights=exposure))
    measures = [
        {"model": tariff.name, "relativities": name, "levels": ladder.levels, "down": ladder.down, "up": ladder.up}
        | {"start": start, **_measures(ladder, values, share, spread.premium @ long_run, mean_rate)}
        for name, values in (("norberg", charged), ("linear", linear))
    ]
    drivers, premium = _by_year(ladder, spread, chunks, start)
    drift = {
        "year": np.arange(DRIFT_YEARS + 1),
        "mean_level": drivers @ level,
        "mean_relativity": drivers @ charged,
        "premium_over_claims": premium @ charged,
        "linear_premium_over_claims": premium @ linear,
    }
    name = {"model": tariff.name}
    return BonusMalusScale(pd.DataFrame(name | levels), pd.DataFrame(measures), pd.DataFrame(name | drift))


def _measures(
    ladder: TransitionRules, relativity: Array, share: Array, premium: Array, mean_rate: float
) -> dict[str, float]:
    mean, width = share @ relativity, np.ptp(relativity)
    lower, higher = ladder.stationary(np.minimum(mean_rate, 100.0) * np.exp([-1e-4, 1e-4])) @ relativity
    return {
        "premium_over_claims": premium @ relativity,
        "rsal": (mean - relativity.min()) / width if width > 1e-6 else np.nan,
        "coefficient_of_variation": np.sqrt(share @ (relativity - mean) ** 2) / mean,
        "efficiency": (higher - lower) / (higher + lower) / 1e-4,
        "mean_frequency": mean_rate,
    }


def _by_year(ladder: TransitionRules, spread: TrueRates, chunks: list[Array], start: int) -> tuple[Array, Array]:
    """Each year's distribution over the levels: of drivers, and of a priori premium."""
    year, level = np.arange(DRIFT_YEARS + 1)[:, None], np.arange(ladder.levels)
    measures = np.array([spread.drivers, spread.premium])
    never = level == np.maximum(start - year * ladder.down, 0)
    always = level == np.where(year > 0, level[-1], start)
    result, position = measures[:, :1, None] * never + measures[:, -1:, None] * always, 1
    for chunk in chunks:
        weights = measures[:, position : position + len(chunk)]
        result += np.einsum("mr,yrl->myl", weights, ladder.by_year(chunk, start, DRIFT_YEARS))
        position += len(chunk)
    return result[0], result[1]
