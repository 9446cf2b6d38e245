"""What tariffs foresee for held-out records, and their scores on the rows that all of them can price."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.analysis.validation.joint import Shared, joint_log_probability
from ratefit.analysis.validation.scores import Forecast, Outcomes, score_table
from ratefit.arrays import Array, sum_by
from ratefit.data.records import UNSEEN, Covariates, Records
from ratefit.design.matrix import Design
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.experience.history import Histories
from ratefit.families.base import Family
from ratefit.glm.result import FittedModel
from ratefit.notices import Notice, notice
from ratefit.parallel.partitions import Remote
from ratefit.tariff.fitted import FittedTariff
from ratefit.wording import argument


class Scored(NamedTuple):
    outcomes: Outcomes
    forecasts: dict[tuple[str, bool], Forecast]
    panels: dict[tuple[str, bool], tuple[Family, Shared]]
    lost_levels: set[str]


def forecast_block(
    records: Records,
    tariffs: Sequence[FittedTariff],
    histories: Mapping[str, Remote[Histories]],
    claimed: Mapping[str, set[int]],
) -> list[Scored]:
    forecasts, panels, lost_levels, none = {}, {}, set(), np.zeros(len(records))
    unit = np.arange(len(records)) if records.policy is None else records.policy
    cost = sum_by(records.costs.row, records.costs.amount, len(records)) if records.costs else none
    outcomes = Outcomes(records.response, records.exposure, records.weight, unit, cost)
    for tariff in tariffs:
        # A hold-out file is read without the controls; a fold has them, and is scored at their own values.
        model, (rate, others) = tariff.model, tariff.forecast(records)
        risks = records.risks.completed(model.variables)
        known = ~(np.isnan([rate, *others]).any(axis=0) | model.aliased_rows(risks))
        mean, value = rate * records.exposure, np.full(len(records), np.nan)
        pooled = model.family.for_weight(records.exposure, *others)
        clipped = model.family.clip(np.log(mean[known]), *(other[known] for other in pooled))
        value[known] = model.family.log_probability(records.response[known], *clipped)
        value += model.family.log_jacobian(records.exposure)
        frequency, each_claim = rate * model.family.claim_share(*others), _cost_of_a_claim(tariff, records)
        forecasts[model.name, False] = Forecast(value, frequency, value, frequency * each_claim)
        if model.panel:
            dispersion = Design(model.layouts["dispersion"], risks).times(model.coefficients[model.part("dispersion")])
            panels[model.name, False] = model.family, (shared := Shared(mean, dispersion, none, none))
        if model.name in histories:
            own = histories[model.name].value
            found, rated = own.find(records), value.copy()
            factor, past = own.factors(found), own.take(found)
            level = tariff.level_after(past.years)
            with_past = (mean * level / tariff.rebalance_factor, past.dispersion, past.claims, past.expected * level)
            shared = Shared(*np.where(found >= 0, with_past, shared))
            rows = np.flatnonzero(known & (found >= 0) & ~np.isnan(factor))
            alone = Outcomes(*(each[rows] for each in outcomes))._replace(unit=np.arange(len(rows)))
            rated[rows] = joint_log_probability(model.family, alone, Shared(*(each[rows] for each in shared)))
            rated[np.isnan(factor)] = np.nan
            forecasts[model.name, True] = Forecast(rated, rate * factor, rated, rate * factor * each_claim)
            panels[model.name, True] = model.family, shared
        if not known.all():
            lost_levels |= _lost_levels(model, risks.take(np.flatnonzero(~known)), claimed)
    return [Scored(outcomes, forecasts, panels, lost_levels)]


def _cost_of_a_claim(tariff: FittedTariff, records: Records) -> Array | float:
    """With its load; 0 where there is none, which leaves the row in the frequency's scores."""
    if not tariff.cost:
        return 0.0
    severity = tariff.cost.severity
    unknown = severity.model.aliased_rows(records.risks.completed(severity.model.variables))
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
    parts: list[Scored], keys: list[tuple[str, bool]], fit: str, of_costs: bool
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
        shared = Shared(*np.hstack([part.panels[key][1] for part in parts])[:, scored])
        forecasts[key] = forecasts[key]._replace(joint=joint_log_probability(parts[0].panels[key][0], outcomes, shared))
    table = score_table(outcomes, forecasts, of_costs)
    if scored.all():
        return table, []
    weight = everything.weight[~scored]
    claims = weight @ (everything.exposure if of_costs else everything.claims)[~scored]
    lost = (
        "the severities' scores, and every row of such a level out of the premiums'"
        if of_costs
        else "every model's scores"
    )
    return table, [
        notice(
            "rows-not-scored",
            f"{counted(weight.sum(), 'record')} with {counted(claims, 'claim')} could not be "
            f"priced by {'the severity of ' * of_costs}{fit}, which had no records or no claims for their level"
            + (f" ({listed(levels)})" if levels else "")
            + f". They are left out of {lost}. Merge rare levels with `groups`.",
        )
    ]
