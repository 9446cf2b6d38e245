"""Scoring models on records that they were not fitted to."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.analysis.scores import Forecast, Outcomes, score_table
from ratefit.arrays import sum_by
from ratefit.config.spec import Config
from ratefit.data.dataset import Dataset
from ratefit.data.records import ClassTotals, Records
from ratefit.data.risks import UNSEEN, Risks
from ratefit.engine.estimate import fit_model
from ratefit.engine.fitted_model import FittedModel
from ratefit.engine.objective import Workspace
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.messages import progress
from ratefit.pricing.choice import why_not
from ratefit.pricing.experience import Histories, rebalancing_warning
from ratefit.pricing.tariff import Tariff


class Validation(NamedTuple):
    table: pd.DataFrame
    warnings: list[str]
    complete: bool  # every model could be fitted in every fold


class _Scored(NamedTuple):
    outcomes: Outcomes
    forecasts: dict[tuple[str, bool], Forecast]
    lost_levels: set[str]


def cross_validate(tariffs: Sequence[Tariff], config: Config, dataset: Dataset, folds: int) -> Validation:
    specs = {spec.name: spec for spec in config.models}
    parts: list[_Scored] = []
    warnings: list[str] = []
    for fold in range(folds):
        blocks = dataset.blocks.map(split_fold, config.seed, folds, fold, False)
        training = Dataset.of(blocks, dataset.roles)
        if not training.response:
            raise RatefitError(f"Without fold {fold + 1} there are no claims left to fit. Use more data, or --holdout.")
        workspace, refitted = Workspace(training), []
        for model in (tariff.model for tariff in tariffs):
            progress("Fold %d of %d: fitting %s", fold + 1, folds, model.name)
            refit = fit_model(specs[model.name], model, workspace, model, errors=False)
            if reason := why_not(refit):
                warnings.append(f"{model.name} is not scored: without fold {fold + 1}, {reason}.")
            else:
                refitted.append(Tariff.of(refit, config.average_cost, config.rebalance))
        tariffs = [tariff for tariff in tariffs if tariff.name in {refit.name for refit in refitted}]
        held_out = dataset.blocks.map(split_fold, config.seed, folds, fold, True)
        parts += held_out.total(_forecast, refitted, {}, _levels_with_claims(training.classes))
    table, left_out = _table(parts, [(tariff.name, False) for tariff in tariffs], "their training fold")
    return Validation(table, [*warnings, *left_out], not warnings)


def hold_out(tariffs: Sequence[Tariff], later: Dataset, training: Dataset | None, digest: str) -> Validation:
    """With `training`, panel models are scored a second time, each policy rated on its history there."""
    histories = {t.name: Histories.of(t.model, training.blocks) for t in tariffs if t.model.panel and training}
    parts = later.blocks.total(_forecast, tariffs, histories, {})
    table, warnings = _table(parts, list(parts[0].forecasts), "the fit")
    seen_before = later.digest == digest
    if histories:
        history = next(iter(histories.values()))  # every model has the same policies and claims
        found, repeated = later.blocks.total(_against_history, history)
        seen_before |= repeated == int(np.count_nonzero(history.claims)) >= 20
        if not found:
            warnings.append("No policy of the hold-out file is in the training data, so experience changes nothing.")
    if seen_before:
        warnings.append("The hold-out file seems to hold the training records, so these scores are not out of sample.")
    if not table["balance"].between(0.5, 2).any():
        warnings.append("Every model's balance is off by over a factor of 2. Check the hold-out file's units.")
    warnings += filter(None, (rebalancing_warning(tariff) for tariff in tariffs if tariff.name in histories))
    if controls := {quoted(name) for tariff in tariffs for name in tariff.controls}:
        warnings.append(f"Every hold-out row is scored with {listed(sorted(controls))} at `price_at`, as it is priced.")
    return Validation(table, warnings, True)


def split_fold(records: Records, seed: int, folds: int, fold: int, held_out: bool) -> Records:
    """One side of a fold. A policy goes whole, and a row that stands for many records is shared out."""
    random, weight = records.random(seed), records.unit_weight()
    # One record of each unit is dealt round like cards, so that the folds are even; any others fall at random.
    several = np.maximum(np.ceil(weight) - 1, 0)
    inside = np.where((random.permutation(len(weight)) + random.integers(folds)) % folds == fold, weight - several, 0)
    many = np.flatnonzero(several)
    inside[many] += random.multinomial(np.minimum(several[many], 2**62).astype(np.int64), [1 / folds] * folds)[:, fold]
    own = inside if held_out else weight - inside
    own = own if records.policy is None else own[records.policy]
    rows = np.flatnonzero(own > 0)
    return replace(records.take(rows), weight=own[rows]) if len(many) else records.take(rows)


def _levels_with_claims(classes: ClassTotals) -> dict[str, set[int]]:
    return {name: set(np.unique(codes[classes.response > 0]).tolist()) for name, codes in classes.codes.items()}


def _against_history(records: Records, histories: Histories) -> tuple[int, int]:
    """Rows with a history, and policies that show all of its claims again."""
    found = histories.find(records)
    claims = sum_by(found + 1, records.response, len(histories.claims) + 1)[1:]
    return int((found >= 0).sum()), int(((claims >= histories.claims) & (histories.claims > 0)).sum())


def _forecast(
    records: Records,
    tariffs: Sequence[Tariff],
    histories: Mapping[str, Histories],
    with_claims: Mapping[str, set[int]],
) -> list[_Scored]:
    forecasts, lost_levels = {}, set()
    for tariff in tariffs:
        # A hold-out file is read without the controls; a fold has them, and is scored at their own values.
        model, (rate, others) = tariff.model, tariff.forecast(records)
        risks = records.risks.completed(model.variables)
        known = ~(np.isnan([rate, *others]).any(axis=0) | model.aliased_rows(risks))
        mean, value = rate * records.exposure, np.full(len(records), np.nan)
        clipped = model.family.clip(np.log(mean[known]), *(other[known] for other in others))
        value[known] = model.family.log_probability(records.response[known], *clipped)
        forecasts[model.name, False] = Forecast(value, rate * model.family.claim_share(*others))
        if model.name in histories:
            history, rated = histories[model.name], value.copy()
            found = history.find(records)
            factor = history.factors(found)
            rows = known & (found >= 0) & ~np.isnan(factor)
            rated[rows] = history.log_predictive(found[rows], records.response[rows], mean[rows])
            forecasts[model.name, True] = Forecast(np.where(np.isnan(factor), np.nan, rated), rate * factor)
        if not known.all():
            lost_levels |= _lost_levels(model, risks.take(np.flatnonzero(~known)), with_claims)
    unit = np.arange(len(records)) if records.policy is None else records.policy
    return [_Scored(Outcomes(records.response, records.exposure, records.weight, unit), forecasts, lost_levels)]


def _lost_levels(model: FittedModel, unpriced: Risks, with_claims: Mapping[str, set[int]]) -> set[str]:
    return {
        f"new levels of {name}" if code == UNSEEN else f"{name} {quoted(factor.levels[code])}"
        for name, factor in model.variables.items()
        if factor.levels
        for code in np.unique(unpriced.column(name)).tolist()
        if code == UNSEEN or (name in with_claims and code not in with_claims[name])
    }


def _table(parts: list[_Scored], keys: list[tuple[str, bool]], fit: str) -> tuple[pd.DataFrame, list[str]]:
    """Every model is scored on the same rows: those that all of them can price."""
    if not keys:
        raise RatefitError("No model could be fitted in every fold. Use more folds, fewer terms, or --holdout.")
    firsts = np.cumsum([0, *(len(part.outcomes.unit) for part in parts)])
    numbered = [part.outcomes._replace(unit=part.outcomes.unit + n) for part, n in zip(parts, firsts, strict=False)]
    joined = {key: np.hstack([part.forecasts[key] for part in parts]) for key in keys}
    scored = ~np.any([np.isnan(each).any(axis=0) for each in joined.values()], axis=0)
    if not scored.any():
        raise RatefitError("No held-out row could be priced by every model. Merge rare levels with `groups`.")
    everything = Outcomes(*map(np.concatenate, zip(*numbered, strict=True)))
    outcomes = Outcomes(*(column[scored] for column in everything))
    table = score_table(outcomes, {key: Forecast(*each[:, scored]) for key, each in joined.items()})
    if scored.all():
        return table, []
    weight, levels = everything.weight[~scored], sorted(set().union(*(part.lost_levels for part in parts)))
    return table, [
        f"{counted(weight.sum(), 'record')} with {counted(weight @ everything.claims[~scored], 'claim')} could not be "
        f"priced by {fit}, which had no records or no claims for their level"
        + (f" ({listed(levels)})" if levels else "")
        + ". They are left out of every model's scores. Merge rare levels with `groups`."
    ]
