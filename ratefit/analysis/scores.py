"""Scores of predictions against claims, with standard errors from each unit's influence on them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit import special
from ratefit.arrays import Array, sum_by

JOINT = [f"joint_log_score{suffix}" for suffix in ("", "_std_error", "_difference", "_difference_std_error")]


class Outcomes(NamedTuple):
    claims: Array
    exposure: Array
    weight: Array
    unit: Array  # rows of one policy share a number


class Forecast(NamedTuple):
    log_probability: Array
    frequency: Array  # per unit of exposure
    joint: Array  # the row's part of its policy's joint log-probability


class _Score(NamedTuple):
    value: float
    influence: Array


def score_table(outcomes: Outcomes, forecasts: Mapping[tuple[str, bool], Forecast]) -> pd.DataFrame:
    """A row for each (model, uses experience), best log score first, with paired differences from that row."""
    units = int(outcomes.unit.max()) + 1
    weight = np.zeros(units)
    weight[outcomes.unit] = outcomes.weight

    def error(influence: Array) -> float:
        if weight.sum() <= 1:
            return np.nan
        return float(np.sqrt(weight @ sum_by(outcomes.unit, influence, units) ** 2 / (1 - 1 / weight.sum())))

    with np.errstate(all="ignore"):
        scores = {key: _scores(outcomes, forecast) for key, forecast in forecasts.items()}
        order = sorted(scores, key=lambda key: -round(scores[key]["log_score"].value, 12))
        joint = {key: _ratio(each.joint, np.ones(len(each.joint)), outcomes.weight) for key, each in forecasts.items()}
        top, rows = max((joint[key] for key in order), key=lambda each: round(each.value, 12)), []
        for key in order:
            row: dict[str, object] = {"model": key[0]} | {name: score.value for name, score in scores[key].items()}
            row |= {f"{name}_std_error": error(score.influence) for name, score in scores[key].items()}
            for name in ("log_score", "poisson_deviance", "gini"):
                own, best = scores[key][name], scores[order[0]][name]
                row[f"{name}_difference"] = own.value - best.value
                row[f"{name}_difference_std_error"] = error(own.influence - best.influence)
            row |= {"n": float(outcomes.weight.sum()), "experience": key[1]}
            own, gap = joint[key], _Score(joint[key].value - top.value, joint[key].influence - top.influence)
            figures = (own.value, error(own.influence), gap.value, error(gap.influence))
            rows.append(row | dict(zip(JOINT, figures, strict=True)))
    return pd.DataFrame(rows)


def _scores(outcomes: Outcomes, forecast: Forecast) -> dict[str, _Score]:
    claims, expected, ones = outcomes.claims, forecast.frequency * outcomes.exposure, np.ones(len(outcomes.claims))
    deviance = 2 * (special.xlogy(claims, claims / expected) - claims + expected)
    return {
        "log_score": _ratio(forecast.log_probability, ones, outcomes.weight),
        "poisson_deviance": _ratio(deviance, ones, outcomes.weight),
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
