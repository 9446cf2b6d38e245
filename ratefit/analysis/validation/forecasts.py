"""Forecast held-out records under some tariffs, and score the forecasts on the rows that all of them can price."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.analysis.validation.scores import Forecast, ForecastKey, HeldOutOutcomes, score_table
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
    """What a panel model needs to score all the rows of each policy together."""

    family: Family
    means: Array  # each row's expected claims, before its policy's risk level
    history: PolicyTotals  # an entry for each row, which is that of its policy


class BlockForecasts(NamedTuple):
    """One block's outcomes, and the forecasts of them."""

    outcomes: HeldOutOutcomes
    forecasts: dict[ForecastKey, Forecast]
    panels: dict[ForecastKey, PanelForecast]
    unpriced_levels: set[str]  # descriptions of the levels that left some rows without a price


class _APriori(NamedTuple):
    """One tariff's a priori figures for each row of a block."""

    rate: Array  # the mean per unit of exposure
    can_price: Array
    cost_per_claim: Array | float
    forecast: Forecast


def forecast_block(
    records: Records,
    tariffs: Sequence[FittedTariff],
    histories: Mapping[str, Remote[PolicyHistories]],
    levels_with_claims: Mapping[str, set[int]],
) -> list[BlockForecasts]:
    """Return each tariff's forecast of one block, in a list of one so that the blocks can be joined.

    A panel model that has an entry in `histories` gets a second forecast, given each policy's history.
    `levels_with_claims` holds the codes that had claims in training, to explain why a row has no price.
    """
    zeros = np.zeros(len(records))
    unit = np.arange(len(records)) if records.policy is None else records.policy
    amounts = records.claim_amounts
    cost = sum_by(amounts.row, amounts.projected, len(records)) if amounts else zeros
    # Immaturity goes into the exposure, since as part of the rate it would pass for lift in the Gini coefficient.
    records = replace(records, exposure=records.effective_exposure, times=None)
    outcomes = HeldOutOutcomes(records.response, records.exposure, records.weight, unit, cost)
    block = BlockForecasts(outcomes, {}, {}, set())
    for tariff in tariffs:
        model = tariff.model
        # A hold-out file is read without the control variables. A fold has them, and is scored at their own values.
        covariates = records.covariates.with_missing_controls(model.variables)
        a_priori = _forecast_a_priori(tariff, records, covariates)
        key = ForecastKey(model.name, uses_experience=False)
        block.forecasts[key] = a_priori.forecast
        if model.is_panel:
            _, *other_predictors = model.linear_predictors(model.designs(covariates))
            no_history = PolicyTotals(zeros, zeros, np.array(other_predictors))
            block.panels[key] = PanelForecast(model.family, a_priori.rate * records.exposure, no_history)
        if model.name in histories:
            forecast, panel = _forecast_with_experience(
                tariff, records, a_priori, block.panels[key], histories[model.name].value
            )
            key = ForecastKey(model.name, uses_experience=True)
            block.forecasts[key], block.panels[key] = forecast, panel
        if not a_priori.can_price.all():
            unpriced = covariates.take(np.flatnonzero(~a_priori.can_price))
            block.unpriced_levels.update(_describe_unpriced_levels(model, unpriced, levels_with_claims))
    return [block]


def _forecast_a_priori(tariff: FittedTariff, records: Records, covariates: Covariates) -> _APriori:
    """Return the forecast that treats each row as independent, and uses no policy's history."""
    model, family = tariff.model, tariff.model.family
    rate, other_predictors = tariff.forecast(records)
    if not tariff.cost:  # With a severity, the selections are of the cost and say nothing of the claim count.
        rate = rate * tariff.selection_factor(records)
    can_price = ~(np.isnan([rate, *other_predictors]).any(axis=0) | model.aliased_rows(covariates))
    mean = rate * records.exposure
    adjusted = family.adjust_for_exposure(records.exposure, *other_predictors)
    predictors = family.clip(np.log(mean[can_price]), *(predictor[can_price] for predictor in adjusted))
    log_probability = np.full(len(records), np.nan)
    log_probability[can_price] = family.log_probability(records.response[can_price], *predictors)
    log_probability += family.log_jacobian(records.exposure)
    frequency = family.expected_value(rate, *other_predictors)
    cost_per_claim = _cost_per_claim(tariff, records)
    forecast = Forecast(log_probability, frequency, log_probability, frequency * cost_per_claim)
    return _APriori(rate, can_price, cost_per_claim, forecast)


def _forecast_with_experience(
    tariff: FittedTariff, records: Records, a_priori: _APriori, panel: PanelForecast, histories: PolicyHistories
) -> tuple[Forecast, PanelForecast]:
    """Return a panel model's forecast given each policy's history. A newcomer keeps the a priori forecast."""
    history_index = histories.find(records)
    has_history = history_index >= 0
    factor = histories.experience_factors(history_index)
    experience = histories.take(history_index)
    # The off-balance factor fades as a history grows longer.
    faded_means = panel.means * tariff.off_balance_after(experience.years) / tariff.rebalance_factor
    means = np.where(has_history, faded_means, panel.means)
    fields = zip(experience.rebalanced_history(tariff), panel.history, strict=True)
    history = PolicyTotals(*(np.where(has_history, observed, empty) for observed, empty in fields))

    log_probability = a_priori.forecast.log_probability.copy()
    rows = np.flatnonzero(a_priori.can_price & has_history & ~np.isnan(factor))
    # Each row is scored alone here, as if it were a policy of its own.
    log_probability[rows] = joint_log_probability(
        panel.family, rows, records.response[rows], records.exposure[rows], means[rows], history.take(rows)
    )
    log_probability[np.isnan(factor)] = np.nan
    frequency = a_priori.rate * factor
    forecast = Forecast(log_probability, frequency, log_probability, frequency * a_priori.cost_per_claim)
    return forecast, PanelForecast(panel.family, means, history)


def _cost_per_claim(tariff: FittedTariff, records: Records) -> Array | float:
    """Return severity x load for each row. It is 0 where there is none, so the frequency still scores that row."""
    if not tariff.cost:
        return 0.0
    severity = tariff.cost.severity
    is_aliased = severity.model.aliased_rows(records.covariates.with_missing_controls(severity.model.variables))
    return (
        np.where(is_aliased, 0.0, np.nan_to_num(severity.expected(records)))
        * tariff.load
        * tariff.selection_factor(records)
    )


def _describe_unpriced_levels(
    model: FittedModel, unpriced: Covariates, levels_with_claims: Mapping[str, set[int]]
) -> set[str]:
    """Return a description of each level of some unpriced rows that is new, or that had no claims in training."""
    descriptions = set()
    for name, term in model.variables.items():
        if not term.forms_classes:
            continue
        for code in np.unique(unpriced.column(name)).tolist():
            if code == UNSEEN:
                descriptions.add(f"new levels of {name}")
            elif name in levels_with_claims and code not in levels_with_claims[name]:
                descriptions.add(f"{name} {quoted(term.levels[code])}")
    return descriptions


def score_forecasts(
    blocks: list[BlockForecasts], keys: list[ForecastKey], fit_name: str, component: Component
) -> tuple[pd.DataFrame, list[Notice]]:
    """Return the table of scores, and a notice if some rows were left out of it.

    Every model is scored on the same rows: those that all of them can price. `fit_name` is what the notice calls the
    fit that could not price the others.
    """
    if not keys:
        raise RatefitError(
            f"No model could be fitted in every fold. Use more folds, fewer terms, or {argument('holdout')}."
        )
    # Each array has a row for each field of `Forecast`, and a column for each held-out row.
    joined = {key: np.hstack([block.forecasts[key] for block in blocks]) for key in keys}
    is_scored = ~np.any([np.isnan(fields).any(axis=0) for fields in joined.values()], axis=0)
    unpriced_levels = sorted(set().union(*(block.unpriced_levels for block in blocks)))
    if not is_scored.any():
        cause = f", as there is no rate for {listed(unpriced_levels)}" if unpriced_levels else ""
        raise RatefitError(
            f"No held-out row could be priced by every model{cause}.\n"
            "Merge rare levels with `groups`. To hold out a period that is a factor, give it `price_at` or `unseen`."
        )
    all_outcomes = _join_outcomes(blocks)
    outcomes = HeldOutOutcomes(*(column[is_scored] for column in all_outcomes))
    forecasts = {key: Forecast(*fields[:, is_scored]) for key, fields in joined.items()}
    for key in keys:
        if key in blocks[0].panels:
            joint = _score_policies_jointly([block.panels[key] for block in blocks], outcomes, is_scored)
            forecasts[key] = forecasts[key]._replace(joint_log_probability=joint)
    table = score_table(outcomes, forecasts, component)
    if is_scored.all():
        return table, []
    return table, [_unscored_rows_notice(all_outcomes, ~is_scored, unpriced_levels, fit_name, component)]


def _join_outcomes(blocks: Sequence[BlockForecasts]) -> HeldOutOutcomes:
    """Return the outcomes of all the blocks, with their units renumbered so that no two blocks share a number."""
    renumbered, first_unit = [], 0
    for block in blocks:
        renumbered.append(block.outcomes._replace(unit=block.outcomes.unit + first_unit))
        first_unit += len(block.outcomes.unit)
    return HeldOutOutcomes(*map(np.concatenate, zip(*renumbered, strict=True)))


def _score_policies_jointly(panels: Sequence[PanelForecast], outcomes: HeldOutOutcomes, is_scored: Array) -> Array:
    """Return each scored row's share of the joint log-probability of its policy's scored rows."""
    means = np.concatenate([panel.means for panel in panels])[is_scored]
    fields = zip(*(panel.history for panel in panels), strict=True)
    history = PolicyTotals(*(np.concatenate(field, axis=-1) for field in fields)).take(is_scored)
    return joint_log_probability(panels[0].family, outcomes.unit, outcomes.claims, outcomes.exposure, means, history)


def _unscored_rows_notice(
    outcomes: HeldOutOutcomes, is_unscored: Array, unpriced_levels: Sequence[str], fit_name: str, component: Component
) -> Notice:
    """Return the notice that counts the records, and their claims, that some model could not price."""
    weight = outcomes.weight[is_unscored]
    claims = weight @ component.claim_count(outcomes.exposure, outcomes.claims)[is_unscored]
    consequence = "They are left out of every model's scores."
    if component is Component.SEVERITY:
        fit_name = f"the severity of {fit_name}"
        consequence = (
            "They are left out of the severities' scores, and every row of such a level is left out of the premiums' "
            "scores."
        )
    levels = f" ({listed(unpriced_levels)})" if unpriced_levels else ""
    return notice(
        "rows-not-scored",
        f"{counted(weight.sum(), 'record')} with {counted(claims, 'claim')} could not be priced by {fit_name}, which "
        f"had no records or no claims for their level{levels}. {consequence} Merge rare levels with `groups`.",
    )
