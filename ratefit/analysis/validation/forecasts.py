"""What tariffs foresee for held-out records, and their scores on the rows that all of them can price."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.analysis.validation.scores import Forecast, Outcomes, score_table
from ratefit.arrays import Array, sum_by
from ratefit.component import Component
from ratefit.data.records import UNSEEN, Covariates, Records
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.experience.history import PolicyHistories
from ratefit.families.base import Family
from ratefit.glm.likelihood.risk_process import PolicyTotals, joint_log_probability
from ratefit.glm.result import FittedModel
from ratefit.notices import Notice, notice
from ratefit.parallel.partitions import Remote
from ratefit.tariff.fitted import FittedTariff
from ratefit.wording import argument


class PanelForecast(NamedTuple):
    """What is needed to score the rows of each policy together."""

    family: Family
    means: Array
    past: PolicyTotals  # an entry for each row


class Scored(NamedTuple):
    outcomes: Outcomes
    forecasts: dict[tuple[str, bool], Forecast]
    panels: dict[tuple[str, bool], PanelForecast]
    lost_levels: set[str]


def forecast_block(
    records: Records,
    tariffs: Sequence[FittedTariff],
    histories: Mapping[str, Remote[PolicyHistories]],
    claimed: Mapping[str, set[int]],
) -> list[Scored]:
    forecasts, panels, lost_levels, none = {}, {}, set(), np.zeros(len(records))
    unit = np.arange(len(records)) if records.policy is None else records.policy
    cost = (
        sum_by(records.claim_amounts.row, records.claim_amounts.amount, len(records)) if records.claim_amounts else none
    )
    outcomes = Outcomes(records.response, records.exposure, records.weight, unit, cost)
    for tariff in tariffs:
        # A hold-out file is read without the controls; a fold has them, and is scored at their own values.
        model, (rate, others) = tariff.model, tariff.forecast(records)
        risks = records.covariates.with_missing_controls(model.variables)
        known = ~(np.isnan([rate, *others]).any(axis=0) | model.aliased_rows(risks))
        mean, value = rate * records.exposure, np.full(len(records), np.nan)
        pooled = model.family.adjust_for_exposure(records.exposure, *others)
        clipped = model.family.clip(np.log(mean[known]), *(other[known] for other in pooled))
        value[known] = model.family.log_probability(records.response[known], *clipped)
        value += model.family.log_jacobian(records.exposure)
        frequency, each_claim = model.family.expected_value(rate, *others), _cost_of_a_claim(tariff, records)
        forecasts[model.name, False] = Forecast(value, frequency, value, frequency * each_claim)
        if model.is_panel:
            no_past = PolicyTotals(none, none, np.array(model.linear_predictors(model.designs(risks))[1:]))
            panels[model.name, False] = PanelForecast(model.family, mean, no_past)
        if model.name in histories:
            own = histories[model.name].value
            found, rated = own.find(records), value.copy()
            factor, past = own.experience_factors(found), own.take(found)
            means = np.where(found >= 0, mean * tariff.off_balance_after(past.years) / tariff.rebalance_factor, mean)
            history = PolicyTotals(
                *(np.where(found >= 0, *pair) for pair in zip(past.rebalanced_history(tariff), no_past, strict=True))
            )
            rows = np.flatnonzero(known & (found >= 0) & ~np.isnan(factor))
            # Each row is scored alone here, as if it were a policy of its own.
            rated[rows] = joint_log_probability(
                model.family, rows, records.response[rows], records.exposure[rows], means[rows], history.take(rows)
            )
            rated[np.isnan(factor)] = np.nan
            forecasts[model.name, True] = Forecast(rated, rate * factor, rated, rate * factor * each_claim)
            panels[model.name, True] = PanelForecast(model.family, means, history)
        if not known.all():
            lost_levels |= _lost_levels(model, risks.take(np.flatnonzero(~known)), claimed)
    return [Scored(outcomes, forecasts, panels, lost_levels)]


def _cost_of_a_claim(tariff: FittedTariff, records: Records) -> Array | float:
    """With its load; 0 where there is none, which leaves the row in the frequency's scores."""
    if not tariff.cost:
        return 0.0
    severity = tariff.cost.severity
    unknown = severity.model.aliased_rows(records.covariates.with_missing_controls(severity.model.variables))
    return np.where(unknown, 0.0, np.nan_to_num(severity.expected(records))) * tariff.load


def _lost_levels(model: FittedModel, unpriced: Covariates, claimed: Mapping[str, set[int]]) -> set[str]:
    return {
        f"new levels of {name}" if code == UNSEEN else f"{name} {quoted(factor.levels[code])}"
        for name, factor in model.variables.items()
        if factor.forms_classes
        for code in np.unique(unpriced.column(name)).tolist()
        if code == UNSEEN or (name in claimed and code not in claimed[name])
    }


def scores_of(
    parts: list[Scored], keys: list[tuple[str, bool]], fit: str, component: Component
) -> tuple[pd.DataFrame, list[Notice]]:
    """Every model is scored on the same rows: those that all of them can price."""
    if not keys:
        raise RatefitError(
            f"No model could be fitted in every fold. Use more folds, fewer terms, or {argument('holdout')}."
        )
    firsts = np.cumsum([0, *(len(part.outcomes.unit) for part in parts)])
    numbered = [part.outcomes._replace(unit=part.outcomes.unit + n) for part, n in zip(parts, firsts, strict=False)]
    joined = {key: np.hstack([part.forecasts[key] for part in parts]) for key in keys}
    scored = ~np.any([np.isnan(each).any(axis=0) for each in joined.values()], axis=0)
    levels = sorted(set().union(*(part.lost_levels for part in parts)))
    if not scored.any():
        raise RatefitError(
            f"No held-out row could be priced by every model{f', for want of {listed(levels)}' * bool(levels)}.\n"
            "Merge rare levels with `groups`. To hold out a period that is a factor, give it `price_at` or `unseen`."
        )
    everything = Outcomes(*map(np.concatenate, zip(*numbered, strict=True)))
    outcomes = Outcomes(*(column[scored] for column in everything))
    forecasts = {key: Forecast(*each[:, scored]) for key, each in joined.items()}
    for key in set(keys) & set(parts[0].panels):
        panels = [part.panels[key] for part in parts]
        means = np.concatenate([each.means for each in panels])[scored]
        past = PolicyTotals(
            *(np.concatenate(column, axis=-1) for column in zip(*(each.past for each in panels), strict=True))
        )
        joint = joint_log_probability(
            panels[0].family, outcomes.unit, outcomes.claims, outcomes.exposure, means, past.take(scored)
        )
        forecasts[key] = forecasts[key]._replace(joint=joint)
    table = score_table(outcomes, forecasts, component)
    if scored.all():
        return table, []
    weight = everything.weight[~scored]
    claims = weight @ component.claim_count(everything.exposure, everything.claims)[~scored]
    lost = "every model's scores"
    if component is Component.SEVERITY:
        fit = f"the severity of {fit}"
        lost = "the severities' scores, and every row of such a level out of the premiums'"
    return table, [
        notice(
            "rows-not-scored",
            f"{counted(weight.sum(), 'record')} with {counted(claims, 'claim')} could not be "
            f"priced by {fit}, which had no records or no claims for their level"
            + (f" ({listed(levels)})" if levels else "")
            + f". They are left out of {lost}. Merge rare levels with `groups`.",
        )
    ]
