"""This module works out the exhibit of a rate indication, following Werner and Modlin (2016), chapters 8 and 12.

By the loss-ratio method, the change that the experience indicates is

    (loss ratio + fixed expense ratio) / (1 - variable - profit) - 1

By the pure-premium method, the average rate is (pure premium + fixed) / (1 - variable - profit). Either is weighted
with its complement by the credibility min(1, sqrt(claims / full credibility)).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.config.spec import IndicationSpec
from ratefit.data.calendar_time import date_at
from ratefit.data.projection import Projection
from ratefit.errors import RatefitError
from ratefit.plan.loadings import Loadings
from ratefit.rate_level.indication.on_level import on_level_factors

LOSS_RATIO, PURE_PREMIUM = "loss_ratio", "pure_premium"
RERATED = "rerated_premium"  # the column of years that were on-levelled by extension of exposures


class IndicationSummary(NamedTuple):
    """The overall figures of an indication, under their keys in `indication.json`. One that is not known is NaN.

    Attributes:
        loss_ratio: The projected losses, with claims handling, over the projected premium.
        experience_change: The rate change that the experience alone indicates.
        complement: The complement of credibility, as a rate change.
        indicated_change: The credibility-weighted rate change.
        pure_premium: The projected losses, with claims handling, per policy-year.
        complement_pure_premium: The complement of credibility, as such a pure premium.
        current_rate: The projected premium per policy-year, at current rates.
        indicated_rate: The average gross premium per policy-year that is needed.
        fixed_expense: The fixed expenses per policy-year.
    """

    method: str
    loss_ratio: float
    credibility: float
    indicated_change: float
    experience_change: float
    complement: float
    pure_premium: float
    complement_pure_premium: float
    weighted_pure_premium: float
    current_rate: float
    indicated_rate: float
    claims: float
    full_credibility: float
    claims_handling: float
    fixed_expense: float
    fixed_expense_ratio: float
    variable: float
    profit: float
    first_year: int
    last_year: int
    average_loss_date: str


class Exhibit(NamedTuple):
    """The indication of one peril or of a whole book.

    Attributes:
        years: A row for each accident year, by that year.
        projection: The peril's development and trends, or None for a book whose perils each have their own.
        loss_time: The calendar time of the average loss under the new rates.
        fixed_is_ratio: Whether the fixed expenses were given as a share of the premium, and not as an amount.
        term: The term of a policy, in years.
    """

    years: pd.DataFrame
    summary: IndicationSummary
    spec: IndicationSpec
    projection: Projection | None
    loss_time: float
    fixed_is_ratio: bool
    term: float

    @property
    def complement_is_change(self) -> bool:
        return _complement_is_change(self.spec, self.summary.current_rate)


def _complement_is_change(spec: IndicationSpec, current_rate: float) -> bool:
    """Return whether the complement is a rate change. From 1 up, or with no current premium, it is a pure premium."""
    return spec.keys.method == LOSS_RATIO or ((spec.keys.complement or 0.0) < 1 and current_rate > 0)


def project_losses(experience: pd.DataFrame, projection: Projection, loadings: Loadings) -> pd.DataFrame:
    """Return each year's experience with its losses trended from their average date, and with claims handling added."""
    time = experience["time"].to_numpy()
    trend = projection.frequency.factor(time, projection.loss_time) * projection.severity.factor(
        time, projection.loss_time
    )
    trended = experience["developed_losses"] * trend
    return experience.assign(trended_losses=trended, projected_losses=trended * (1 + loadings.claims_handling))


def project_premium(experience: pd.DataFrame, spec: IndicationSpec, term: float, loss_time: float) -> pd.DataFrame:
    """Return each year with its premium at the current rate level, and then trended. `term` is in years."""
    start, end, time = (experience[column].to_numpy() for column in ("start", "end", "time"))
    if RERATED in experience:
        on_level = experience[RERATED]
    else:
        on_level = experience["earned_premium"] * on_level_factors(start, end, spec.rate_changes, term)
    if spec.latest_premium:
        # Two-step trending: each year is first brought to the latest average premium, which is then trended.
        average, written_time = spec.latest_premium
        projected = experience["exposure"] * average * spec.premium_trend.factor(written_time, loss_time - term / 2)
    else:
        # A premium trend goes by the date of writing, which is on average half a term before that of earning.
        projected = on_level * spec.premium_trend.factor(time - term / 2, loss_time - term / 2)
    return experience.assign(on_level_premium=on_level, projected_premium=projected.where(on_level.notna()))


def summarise(
    years: pd.DataFrame, spec: IndicationSpec, loadings: Loadings, loss_time: float, fixed_ratio: float | None = None
) -> IndicationSummary:
    """Return the overall figures of some projected years.

    A `fixed_ratio` replaces the fixed expense of the loadings. It is NaN for a peril that cannot be given a share.
    """
    keys = spec.keys
    exposure, claims, losses = (float(years[column].sum()) for column in ("exposure", "claims", "projected_losses"))
    current_rate = float(years["projected_premium"].sum(min_count=1)) / exposure
    if current_rate == 0:
        raise RatefitError(
            "The current premium is 0 in all the years of the indication.\nCheck the column under `indication`."
        )
    if keys.fixed_expense_ratio is not None:
        fixed_ratio = keys.fixed_expense_ratio
    fixed = loadings.fixed if fixed_ratio is None else fixed_ratio * current_rate
    credibility = min(float(np.sqrt(round(claims, 6) / keys.full_credibility)), 1.0)

    def rate_for(pure_premium: float) -> float:
        return (pure_premium + fixed) / loadings.permissible_ratio

    pure_premium = losses / exposure
    complement = np.nan if keys.complement is None else keys.complement
    if _complement_is_change(spec, current_rate):
        complement = current_rate * (1 + (keys.complement or 0.0)) * loadings.permissible_ratio - fixed
    weighted = pure_premium if credibility == 1 else credibility * pure_premium + (1 - credibility) * complement
    return IndicationSummary(
        method=keys.method,
        loss_ratio=pure_premium / current_rate,
        credibility=credibility,
        indicated_change=rate_for(weighted) / current_rate - 1,
        experience_change=rate_for(pure_premium) / current_rate - 1,
        complement=round(rate_for(complement) / current_rate - 1, 12) + 0.0,  # Adding 0.0 turns -0.0 into 0.0.
        pure_premium=pure_premium,
        complement_pure_premium=complement,
        weighted_pure_premium=weighted,
        current_rate=current_rate,
        indicated_rate=rate_for(weighted),
        claims=round(claims, 6),
        full_credibility=keys.full_credibility,
        claims_handling=loadings.claims_handling,
        fixed_expense=fixed,
        fixed_expense_ratio=fixed / current_rate,
        variable=loadings.variable,
        profit=loadings.profit,
        first_year=int(years.index[0]),
        last_year=int(years.index[-1]),
        average_loss_date=date_at(loss_time),
    )
