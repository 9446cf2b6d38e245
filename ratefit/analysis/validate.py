"""Scoring models on records that they were not fitted to."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ratefit import limits
from ratefit.analysis.forecasts import Scored, forecast_block, scores_of
from ratefit.analysis.pairs import search_pairs
from ratefit.analysis.refitter import Refitter, changed
from ratefit.analysis.scores import JOINT
from ratefit.analysis.shapes import of_fold, recoded
from ratefit.arrays import sum_by
from ratefit.config.spec import ModelSpec
from ratefit.data.dataset import Dataset
from ratefit.data.partitions import threads
from ratefit.data.plan import Plan
from ratefit.data.records import Records
from ratefit.engine.estimate import fit_model
from ratefit.engine.fitted_model import FittedModel
from ratefit.engine.objective import Workspace
from ratefit.errors import RatefitError, check_within, listed, quoted
from ratefit.messages import progress, warn
from ratefit.pricing.choice import Tariffs, left_out, named, why_not, with_likelihood
from ratefit.pricing.experience import Histories
from ratefit.pricing.tariff import Tariff
from ratefit.reading.spec import DataSpec
from ratefit.terms.base import Term
from ratefit.training import Data, Provenance, Training, further_extract, read_further

_Scores = tuple[pd.DataFrame, list[str]]  # and the warnings


def validate(
    run: Tariffs, names: Sequence[str], source: Provenance, folds: int | None, holdout: Data | None, options: DataSpec
) -> pd.DataFrame:
    if holdout is not None and folds is not None:
        raise RatefitError("Give --folds or --holdout, not both.")
    folds = 5 if folds is None else folds
    if not isinstance(folds, int | np.integer):
        raise RatefitError("`folds` is a whole number. Give records to score as `holdout=`.")
    check_within("folds", folds, 2, limits.FOLDS)
    candidates = with_likelihood(run, names)
    chosen = named(candidates, names)
    warn(left_out(candidates))
    if holdout is None:
        scheme = f"{folds} folds"
        with source.read(reopened=True) as training:
            table, warnings = _cross_validate(chosen, training, folds)
    else:
        table, warnings = _hold_out(chosen, source, holdout, options)
        scheme = f"hold-out on {'a DataFrame' if isinstance(holdout, pd.DataFrame) else Path(holdout).name}"
    warn(warnings)
    # The table keeps how it was scored and who was left out, for the report to repeat.
    joint = {name: table.pop(name) for name in JOINT}
    table = table.assign(scheme=scheme, note=" ".join(warnings), **joint)
    table.attrs["unscored"] = [tariff.name for tariff in chosen if tariff.name not in set(table["model"])]
    return table


def _cross_validate(tariffs: Sequence[Tariff], whole: Training, folds: int) -> _Scores:
    config, dataset, seed = whole.config, whole.dataset, whole.config.seed
    specs = {spec.name: spec for spec in config.models}
    if folds > dataset.records:
        raise RatefitError(f"There are fewer records than the {folds} --folds. Ask for fewer.")
    parts, warnings = list[Scored](), list[str]()
    for fold in range(folds):
        blocks = dataset.blocks.map(_split_fold, seed, folds, fold, False)
        training = Dataset(blocks, dataset.roles)
        if not training.response:
            raise RatefitError(f"Without fold {fold + 1} there are no claims left to fit. Use more data, or --holdout.")
        shapes, training = of_fold(config, whole.variables, training)
        workspace, refitted = Workspace(training), []
        for model in (tariff.model for tariff in tariffs):
            progress("Fold %d of %d: fitting %s", fold + 1, folds, model.name)
            refit = _refit(specs[model.name], model, shapes.terms(whole.variables), workspace)
            if reason := why_not(refit):
                warnings.append(f"{model.name} is not scored: without fold {fold + 1}, {reason}.")
            else:
                refitted.append(Tariff.of(refit, 1.0, config.rebalance))
        tariffs = [tariff for tariff in tariffs if tariff.name in {refit.name for refit in refitted}]
        claimed = training.classes.response > 0
        with_claims = {name: set(codes[claimed].tolist()) for name, codes in training.classes.codes.items()}
        held_out = dataset.blocks.map(_split_fold, seed, folds, fold, True).map(recoded, shapes)
        parts += held_out.total(forecast_block, refitted, {}, with_claims)
    table, unpriced = scores_of(parts, [(tariff.name, False) for tariff in tariffs], "their training fold")
    return table, [*warnings, *unpriced]


def _refit(spec: ModelSpec, model: FittedModel, variables: Mapping[str, Term], workspace: Workspace) -> FittedModel:
    """What the whole book taught a model of its own shape must not reach a fold, even as a start."""
    if not model.learned_its_shape:
        return fit_model(spec, model, workspace, model, errors=False)
    refitter = Refitter(replace(spec, screened=()), variables, workspace)
    terms = changed(spec.terms, "mean", [term for term in spec.terms["mean"] if term not in spec.screened])
    refit = refitter.fit(terms, None, "learning its terms", own_method=True)
    for tried in search_pairs(refitter, terms, refit, "aic") if spec.screened and refit.statistics.ranked else ():
        refit = next((each.model for each in tried if each.taken and each.model), refit)
    return refit


def _hold_out(tariffs: Sequence[Tariff], source: Provenance, data: Data, options: DataSpec) -> _Scores:
    """Panel models are scored a second time, each policy rated on its history in the training records."""
    variables = {name: term for tariff in tariffs for name, term in tariff.rated.items()}
    offsets = tuple(dict.fromkeys(column for tariff in tariffs for column in tariff.model.offsets))
    plan, panels = Plan(tariffs[0].model.roles, variables, offsets), [t for t in tariffs if t.model.panel]
    extract = further_extract(data, options, plan, source.spec)
    if plan.roles.policy and not panels and not extract.has_column(plan.roles.policy):
        plan = replace(plan, roles=replace(plan.roles, policy=None))
    with source.read() if panels else nullcontext() as training:
        histories = {each.name: Histories.of(each, training.dataset.blocks) for each in panels if training}
    with threads() as load:
        later = read_further(plan, extract, load)
        parts = later.blocks.total(forecast_block, tariffs, histories, {})
        history = next(iter(histories.values()), None)  # every model has the same policies and claims
        found, repeated = later.blocks.total(_against_history, history) if history else (0, 0)
    table, warnings = scores_of(parts, list(parts[0].forecasts), "the fit")
    seen_before = later.digest == source.record["data"]["records_digest"]
    if history:
        seen_before |= repeated == int(np.count_nonzero(history.past.claims)) >= 20
        if not found:
            warnings.append("No policy of the hold-out file is in the training data, so experience changes nothing.")
    if seen_before:
        warnings.append("The hold-out file seems to hold the training records, so these scores are not out of sample.")
    if not table["balance"].between(0.5, 2).any():
        warnings.append("Every model's balance is off by over a factor of 2. Check the hold-out file's units.")
    if controls := {quoted(name) for tariff in tariffs for name in tariff.controls}:
        warnings.append(f"Every hold-out row is scored with {listed(sorted(controls))} at `price_at`, as it is priced.")
    return table, warnings


def _split_fold(records: Records, seed: int, folds: int, fold: int, held_out: bool) -> Records:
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


def _against_history(records: Records, histories: Histories) -> tuple[int, int]:
    """Rows with a history, and policies that show all of its claims again."""
    found, past = histories.find(records), histories.past.claims
    claims = sum_by(found + 1, records.response, len(past) + 1)[1:]
    return int((found >= 0).sum()), int(((claims >= past) & (past > 0)).sum())
