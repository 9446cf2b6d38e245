"""Score forecasts against actual claims: the log score, the deviance, the Gini coefficient and the balance.

A score's standard error comes from its influence function, which gives each row's first-order effect on the score. The
influences are summed within each policy, so the errors are clustered by policy. The difference between two models is
paired: its influence is the difference of theirs.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array, sum_by
from ratefit.component import Component

JOINT_SCORE = "joint_log_score"


class HeldOutOutcomes(NamedTuple):
    """What happened to each held-out row. For a severity, `claims` is the cost and `exposure` is the claim count."""

    claims: Array
    exposure: Array
    weight: Array
    unit: Array  # the rows of one policy share a number
    cost: Array  # uncapped; 0 where no cost is modelled


class ForecastKey(NamedTuple):
    """What a forecast is of. A panel model may have two forecasts: a priori, and given each policy's history."""

    model: str
    uses_experience: bool


class Forecast(NamedTuple):
    """What one model predicts for each held-out row. A row that the model cannot price has NaN."""

    log_probability: Array  # of the row's own outcome
    frequency: Array  # per unit of exposure; for a severity, the cost per claim
    joint_log_probability: Array  # the row's share of the log-probability of all its policy's rows together
    premium: Array  # the pure premium per unit of exposure; 0 where there is none


class _Score(NamedTuple):
    """A score, with the influence of each row on it."""

    value: float
    influence: Array

    def minus(self, other: "_Score") -> "_Score":
        return _Score(self.value - other.value, self.influence - other.influence)


class _ClusteredErrors:
    """A calculator of standard errors that are clustered by the units of some rows."""

    def __init__(self, outcomes: HeldOutOutcomes) -> None:
        self._unit = outcomes.unit
        self._unit_weight = np.zeros(int(outcomes.unit.max()) + 1)
        self._unit_weight[outcomes.unit] = outcomes.weight

    def std_error(self, score: _Score) -> float:
        """Return sqrt(n / (n - 1) x the sum of the squared influences of the n units), or NaN for a single unit."""
        unit_count = self._unit_weight.sum()
        if unit_count <= 1:
            return np.nan
        unit_influence = sum_by(self._unit, score.influence, len(self._unit_weight))
        return float(np.sqrt(self._unit_weight @ unit_influence**2 / (1 - 1 / unit_count)))

    def columns(self, name: str, score: _Score) -> dict[str, float]:
        return {name: score.value, f"{name}_std_error": self.std_error(score)}


def score_table(
    outcomes: HeldOutOutcomes, forecasts: Mapping[ForecastKey, Forecast], component: Component
) -> pd.DataFrame:
    """Return a row of scores for each forecast, with the best log score first, and paired differences from that row.

    The joint log score is compared with the best joint log score instead. The pure premiums are scored on the rows
    that have one under every model.
    """
    errors = _ClusteredErrors(outcomes)
    rows = []
    with np.errstate(all="ignore"):
        scores = {key: _forecast_scores(outcomes, forecast, component) for key, forecast in forecasts.items()}
        order = sorted(scores, key=lambda key: -round(scores[key]["log_score"].value, 12))
        best = scores[order[0]]
        joint_scores = {key: _mean(forecasts[key].joint_log_probability, outcomes.weight) for key in order}
        best_joint = max(joint_scores.values(), key=lambda score: round(score.value, 12))
        has_premium = np.all([forecast.premium > 0 for forecast in forecasts.values()], axis=0)
        for key in order:
            row: dict[str, object] = {"model": key.model}
            row |= {name: score.value for name, score in scores[key].items()}
            row |= {f"{name}_std_error": errors.std_error(score) for name, score in scores[key].items()}
            for name, score in scores[key].items():
                if name != "balance":
                    row |= errors.columns(f"{name}_difference", score.minus(best[name]))
            row |= {"n": float(outcomes.weight.sum()), "experience": key.uses_experience}
            row |= errors.columns(JOINT_SCORE, joint_scores[key])
            row |= errors.columns(f"{JOINT_SCORE}_difference", joint_scores[key].minus(best_joint))
            if has_premium.any():
                for name, score in _premium_scores(outcomes, forecasts[key].premium, has_premium).items():
                    row |= errors.columns(name, score)
            rows.append(row)
    return pd.DataFrame(rows)


def _forecast_scores(outcomes: HeldOutOutcomes, forecast: Forecast, component: Component) -> dict[str, _Score]:
    """Return the mean log-probability, the mean deviance, the Gini coefficient, and expected over actual.

    For y actual and mu expected, a frequency has the Poisson deviance per record, 2 (y log(y / mu) - y + mu). A
    severity has the gamma deviance per claim, 2 (y / mu - 1 - log(y / mu)).
    """
    actual = outcomes.claims
    expected = forecast.frequency * outcomes.exposure
    scores = {"log_score": _mean(forecast.log_probability, outcomes.weight)}
    if component is Component.SEVERITY:
        deviance = 2 * outcomes.exposure * (actual / expected - 1 - np.log(actual / expected))
        scores["gamma_deviance"] = _ratio(deviance, outcomes.exposure, outcomes.weight)
    else:
        deviance = 2 * (actual * np.log(np.where(actual > 0, actual / expected, 1.0)) - actual + expected)
        scores["poisson_deviance"] = _mean(deviance, outcomes.weight)
    scores["gini"] = _gini(actual, outcomes.exposure, outcomes.weight, forecast.frequency)
    scores["balance"] = _ratio(expected, actual, outcomes.weight)
    return scores


def _premium_scores(outcomes: HeldOutOutcomes, premium: Array, has_premium: Array) -> dict[str, _Score]:
    """Return the Gini coefficient and the balance of the pure premiums, against the uncapped cost."""
    cost = outcomes.cost * has_premium
    exposure = outcomes.exposure * has_premium
    return {
        "cost_gini": _gini(cost, exposure, outcomes.weight, premium),
        "cost_balance": _ratio(premium * exposure, cost, outcomes.weight),
    }


def _mean(values: Array, weight: Array) -> _Score:
    return _ratio(values, np.ones(len(values)), weight)


def _ratio(numerator: Array, denominator: Array, weight: Array) -> _Score:
    """Return the ratio of two weighted sums, with its influence by the delta method."""
    total = weight @ denominator
    value = weight @ numerator / total if total else np.nan
    return _Score(float(value), (numerator - value * denominator) / total)


def _gini(actual: Array, exposure: Array, weight: Array, predicted_rate: Array) -> _Score:
    """Return the Gini coefficient: twice the area between the diagonal and the ordered Lorenz curve.

    The curve plots the cumulative share of the actual against that of the exposure, with the lowest predicted rate
    first. Rows with equal predictions share their mid-rank, so the curve is straight across a tie.
    """
    distinct_rates, position = np.unique(predicted_rate, return_inverse=True)
    # Rates that differ by rounding error are tied, since that error may itself depend on the claims.
    starts_group = ~np.isclose(distinct_rates[1:], distinct_rates[:-1], rtol=1e-13, atol=0)
    tie_group = np.append(0, np.cumsum(starts_group))[position]

    def share_and_mid_rank(values: Array) -> tuple[Array, Array]:
        share = values / (weight @ values)
        group_share = np.bincount(tie_group, weight * share)
        return share, (np.cumsum(group_share) - group_share / 2)[tie_group]

    actual_share, actual_rank = share_and_mid_rank(actual)
    exposure_share, exposure_rank = share_and_mid_rank(exposure)
    area_above = weight @ (actual_share * exposure_rank)
    influence = 2 * (actual_share * (exposure_rank - area_above) + exposure_share * (1 - actual_rank - area_above))
    return _Score(float(2 * area_above - 1), influence)
