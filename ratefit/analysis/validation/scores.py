"""Scores of predictions against claims, with standard errors from each unit's influence on them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array, sum_by
from ratefit.component import Component

JOINT = [f"joint_log_score{suffix}" for suffix in ("", "_std_error", "_difference", "_difference_std_error")]


class Outcomes(NamedTuple):
    claims: Array
    exposure: Array
    weight: Array
    unit: Array  # rows of one policy share a number
    cost: Array  # uncapped; 0 where none is modelled


class Forecast(NamedTuple):
    log_probability: Array
    frequency: Array  # per unit of exposure
    joint: Array  # the row's part of its policy's joint log-probability
    premium: Array  # per unit of exposure; 0 where there is none


class _Score(NamedTuple):
    value: float
    influence: Array


def score_table(
    outcomes: Outcomes, forecasts: Mapping[tuple[str, bool], Forecast], component: Component
) -> pd.DataFrame:
    """A row for each (model, uses experience), best log score first, with paired differences from that row.

    For a severity, the outcomes' `claims` are money, and their exposure is claims.
    """
    units = int(outcomes.unit.max()) + 1
    weight = np.zeros(units)
    weight[outcomes.unit] = outcomes.weight

    def error(influence: Array) -> float:
        if weight.sum() <= 1:
            return np.nan
        return float(np.sqrt(weight @ sum_by(outcomes.unit, influence, units) ** 2 / (1 - 1 / weight.sum())))

    with np.errstate(all="ignore"):
        scores = {key: _scores(outcomes, forecast, component) for key, forecast in forecasts.items()}
        order = sorted(scores, key=lambda key: -round(scores[key]["log_score"].value, 12))
        joint = {key: _ratio(each.joint, np.ones(len(each.joint)), outcomes.weight) for key, each in forecasts.items()}
        top, rows = max((joint[key] for key in order), key=lambda each: round(each.value, 12)), []
        priced = np.all([each.premium > 0 for each in forecasts.values()], axis=0)
        for key in order:
            row: dict[str, object] = {"model": key[0]} | {name: score.value for name, score in scores[key].items()}
            row |= {f"{name}_std_error": error(score.influence) for name, score in scores[key].items()}
            for name in list(scores[key])[:3]:
                own, best = scores[key][name], scores[order[0]][name]
                row[f"{name}_difference"] = own.value - best.value
                row[f"{name}_difference_std_error"] = error(own.influence - best.influence)
            row |= {"n": float(outcomes.weight.sum()), "experience": key[1]}
            own, gap = joint[key], _Score(joint[key].value - top.value, joint[key].influence - top.influence)
            figures = (own.value, error(own.influence), gap.value, error(gap.influence))
            row |= dict(zip(JOINT, figures, strict=True))
            for name, score in _of_premiums(outcomes, forecasts[key].premium, priced).items() if priced.any() else ():
                row |= {name: score.value, f"{name}_std_error": error(score.influence)}
            rows.append(row)
    return pd.DataFrame(rows)


def _of_premiums(outcomes: Outcomes, premium: Array, priced: Array) -> dict[str, _Score]:
    own = outcomes._replace(claims=outcomes.cost * priced, exposure=outcomes.exposure * priced)
    return {"cost_gini": _gini(own, premium), "cost_balance": _ratio(premium * own.exposure, own.claims, own.weight)}


def _scores(outcomes: Outcomes, forecast: Forecast, component: Component) -> dict[str, _Score]:
    claims, expected, ones = outcomes.claims, forecast.frequency * outcomes.exposure, np.ones(len(outcomes.claims))
    if component is Component.SEVERITY:
        misfit = 2 * outcomes.exposure * (claims / expected - 1 - np.log(claims / expected))
        deviance = {"gamma_deviance": _ratio(misfit, outcomes.exposure, outcomes.weight)}
    else:
        misfit = 2 * (claims * np.log(np.where(claims > 0, claims / expected, 1.0)) - claims + expected)
        deviance = {"poisson_deviance": _ratio(misfit, ones, outcomes.weight)}
    return {
        "log_score": _ratio(forecast.log_probability, ones, outcomes.weight),
        **deviance,
        "gini": _gini(outcomes, forecast.frequency),
        "balance": _ratio(expected, claims, outcomes.weight),
    }


def _ratio(top: Array, bottom: Array, weight: Array) -> _Score:
    total = weight @ bottom
    value = weight @ top / total if total else np.nan
    return _Score(float(value), (top - value * bottom) / total)


def _gini(outcomes: Outcomes, frequency: Array) -> _Score:
    """Twice the area between the diagonal and the curve of claims against exposure, lowest predicted rate first."""
    tie = np.unique(frequency, return_inverse=True)[1]
    shares, ranks = [], []
    for values in (outcomes.claims, outcomes.exposure):
        shares.append(values / (outcomes.weight @ values))
        by_tie = np.bincount(tie, outcomes.weight * shares[-1])
        ranks.append((np.cumsum(by_tie) - by_tie / 2)[tie])
    area = outcomes.weight @ (shares[0] * ranks[1])
    return _Score(float(2 * area - 1), 2 * (shares[0] * (ranks[1] - area) + shares[1] * (1 - ranks[0] - area)))
