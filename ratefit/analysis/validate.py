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
from ratefit.analysis.parts import FREQUENCY, SEVERITY, by_part, halves
from ratefit.analysis.refitter import Refitter, changed
from ratefit.analysis.scores import JOINT
from ratefit.analysis.shapes import of_fold, recoded
from ratefit.arrays import sum_by
from ratefit.config.spec import Config, ModelSpec
from ratefit.data.dataset import Dataset
from ratefit.data.partitions import threads
from ratefit.data.plan import Plan
from ratefit.data.records import Records
from ratefit.data.severity import cost_records, costs_of
from ratefit.engine.estimate import fit_model
from ratefit.engine.fitted_model import FittedModel
from ratefit.engine.objective import Workspace
from ratefit.errors import RatefitError, check_within, listed, quoted
from ratefit.messages import progress, warn
from ratefit.pricing.choice import Tariffs, left_out, named, why_not, with_likelihood
from ratefit.pricing.experience import Histories
from ratefit.pricing.load import costs_under
from ratefit.pricing.tariff import Tariff
from ratefit.terms.base import Term
from ratefit.training.further import Further
from ratefit.training.provenance import Provenance
from ratefit.training.read import Training
from ratefit.training.sources import Data

_Scores = tuple[dict[str, pd.DataFrame], list[str]]  # by half; and the warnings
_Chosen = dict[str, list[Tariff]]  # by half


def validate(
    run: Tariffs, severities: Tariffs, names: Sequence[str], folds: int | None, holdout: Data | None, further: Further
) -> pd.DataFrame:
    if holdout is not None and folds is not None:
        raise RatefitError("Give --folds or --holdout, not both.")
    if holdout is None and further.claims is not None:
        raise RatefitError("--claims-file gives the claims of a --holdout. Folds use those of the fit.")
    folds = 5 if folds is None else folds
    if not isinstance(folds, int | np.integer):
        raise RatefitError("`folds` is a whole number. Give records to score as `holdout=`.")
    check_within("folds", folds, 2, limits.FOLDS)
    assert further.fitted is not None
    chosen = _chosen(run, severities, names)
    if holdout is None:
        scheme = f"{folds} folds"
        with further.fitted.read(reopened=True) as training:
            tables, warnings = _cross_validate(chosen, training, folds)
    else:
        tables, warnings = _hold_out(chosen, further.fitted, holdout, further)
        scheme = f"hold-out on {'a DataFrame' if isinstance(holdout, pd.DataFrame) else Path(holdout).name}"
    warn(warnings)
    for table in tables.values():
        # The table keeps how it was scored and who was left out, for the report to repeat.
        at = list(table.columns).index(JOINT[0])
        table.insert(at, "note", " ".join(warnings))
        table.insert(at, "scheme", scheme)
    whole, scored = by_part(tables, bool(severities)), {part: set(table["model"]) for part, table in tables.items()}
    whole.attrs["unscored"] = [
        t.name for part, own in chosen.items() for t in own if t.name not in scored.get(part, ())
    ]
    return whole


def _chosen(run: Tariffs, severities: Tariffs, names: Sequence[str]) -> _Chosen:
    chosen = {}
    for part, own in halves(names, run, severities).items():
        tariffs = run if part == FREQUENCY else severities
        if part == SEVERITY and not own:
            tariffs = {
                name: each for name, each in tariffs.items() if each.model.can_price and each.model.statistics.ranked
            }
            warn(
                f"Left out: {name}, as it has no premiums or no likelihood."
                for name in severities
                if name not in tariffs
            )
        if tariffs:
            candidates = with_likelihood(tariffs, own)
            chosen[part] = named(candidates, own)
            warn(left_out(candidates))
    return chosen


def _cross_validate(chosen: _Chosen, whole: Training, folds: int) -> _Scores:
    config, dataset, seed = whole.config, whole.dataset, whole.config.seed
    if folds > dataset.records:
        raise RatefitError(f"There are fewer records than the {folds} --folds. Ask for fewer.")
    # The severity that prices is fitted in any case, for the scores of the premiums.
    pricing = next((each.cost.severity for each in chosen.get(FREQUENCY, ()) if each.cost and each.has_premiums), None)
    live = {part: {each.name: each for each in chosen.get(part, ())} for part in (FREQUENCY, SEVERITY)}
    live[SEVERITY] |= {pricing.name: pricing} if pricing else {}
    parts, warnings = {part: list[Scored]() for part in chosen}, list[str]()
    for fold in range(folds):
        training = Dataset(dataset.blocks.map(_split_fold, seed, folds, fold, False), dataset.roles)
        if not training.response:
            raise RatefitError(f"Without fold {fold + 1} there are no claims left to fit. Use more data, or --holdout.")
        shapes, training = of_fold(config, whole.variables, training)
        learning = {FREQUENCY: training} | ({SEVERITY: costs_of(training, config.cap)} if live[SEVERITY] else {})
        refits = {}
        for part, own in learning.items():
            models, terms = [each.model for each in live[part].values()], shapes.terms(whole.variables)
            refits[part] = _refits(models, config, terms, own, fold + 1, folds, warnings)
            live[part] = {name: each for name, each in live[part].items() if name in refits[part]}
        if pricing and (severity := refits[SEVERITY].get(pricing.name)):
            costs = costs_under(list(refits[FREQUENCY].values()), severity, training, config.cap, config.rebalance)
            refits[FREQUENCY] = {name: replace(each, cost=costs[name]) for name, each in refits[FREQUENCY].items()}
        held_out = dataset.blocks.map(_split_fold, seed, folds, fold, True).map(recoded, shapes)
        for part in (part for part in chosen if part in refits):
            classes, blocks = (
                learning[part].classes,
                held_out.map(cost_records, config.cap) if part == SEVERITY else held_out,
            )
            with_claims = {name: set(codes[classes.response > 0].tolist()) for name, codes in classes.codes.items()}
            parts[part] += blocks.total(forecast_block, list(refits[part].values()), {}, with_claims)
    keys = {part: [(each.name, False) for each in own if each.name in live[part]] for part, own in chosen.items()}
    return _tables(parts, keys, "their training fold", warnings)


def _tables(
    parts: Mapping[str, list[Scored]], keys: Mapping[str, list[tuple[str, bool]]], fit: str, warnings: list[str]
) -> _Scores:
    """A severity that could not be scored does not take the frequency's scores with it."""
    tables = {}
    for part in (part for part in parts if keys[part] or part == next(iter(parts))):
        tables[part], unpriced = scores_of(parts[part], keys[part], fit, part == SEVERITY)
        warnings = [*warnings, *unpriced]
    return tables, warnings


def _refits(
    models: Sequence[FittedModel],
    config: Config,
    terms: Mapping[str, Term],
    dataset: Dataset,
    fold: int,
    folds: int,
    warnings: list[str],
) -> dict[str, Tariff]:
    specs = {spec.name: spec for spec in (config.severities if dataset.roles.of_costs else config.models)}
    workspace, refits = Workspace(dataset), {}
    for model in models:
        progress("Fold %d of %d: fitting %s", fold, folds, model.name)
        refit = _refit(specs[model.name], model, terms, workspace)
        if reason := why_not(refit):
            warnings.append(f"{model.name} is not scored: without fold {fold}, {reason}.")
        else:
            refits[model.name] = Tariff.of(refit, 1.0, config.rebalance)
    return refits


def _refit(spec: ModelSpec, model: FittedModel, variables: Mapping[str, Term], workspace: Workspace) -> FittedModel:
    """What the whole book taught a model of its own shape must not reach a fold, even as a start."""
    if not model.learned_its_shape:
        return fit_model(spec, model, workspace, model, errors=False)
    refitter = Refitter(replace(spec, screened=()), variables, workspace, strict=False)
    terms = changed(spec.terms, "mean", [term for term in spec.terms["mean"] if term not in spec.screened])
    refit = refitter.fit(terms, None, "learning its terms", own_method=True)
    searching = replace(refitter, strict=True)
    for tried in search_pairs(searching, terms, refit, "aic") if spec.screened and refit.statistics.ranked else ():
        refit = next((each.model for each in tried if each.taken and each.model), refit)
    return refit


def _hold_out(chosen: _Chosen, source: Provenance, data: Data, further: Further) -> _Scores:
    """Panel models are scored a second time, each policy rated on its history in the training records."""
    tariffs, warnings = [each for own in chosen.values() for each in own], []
    variables = {name: term for tariff in tariffs for name, term in tariff.rated.items()}
    offsets = tuple(dict.fromkeys(column for tariff in tariffs for column in tariff.offsets))
    roles = replace(
        tariffs[0].model.roles, exposure_per_year=source.record["config"]["exposure_per_year"], of_costs=False
    )
    plan, panels = Plan(roles, variables, offsets), [t for t in tariffs if t.model.panel]
    extract = further.extract(data, plan)
    if roles.policy and not panels and not extract.has_column(roles.policy):
        roles = replace(roles, policy=None)
    if (
        roles.amount
        and not roles.join
        and FREQUENCY in chosen
        and (lacking := [n for n in roles.amount if not extract.has_column(n)])
    ):
        warnings.append(f"The hold-out file has no {quoted(lacking[0])}, so only the frequency is scored.")
        roles, tariffs = replace(roles, amount=()), [replace(each, cost=None) for each in chosen[FREQUENCY]]
        chosen.clear()
        chosen[FREQUENCY] = tariffs
    with source.read() if panels else nullcontext() as training:
        histories = {each.name: Histories.of(each, training.dataset.blocks) for each in panels if training}
    with threads() as load:
        later, parts = further.dataset(replace(plan, roles=roles), extract, load), {}
        if FREQUENCY in chosen:
            parts[FREQUENCY] = later.blocks.total(forecast_block, chosen[FREQUENCY], histories, {})
        if SEVERITY in chosen:
            costs = later.blocks.map(cost_records, source.record["config"]["severity"].get("cap"))
            parts[SEVERITY] = costs.total(forecast_block, chosen[SEVERITY], {}, {})
        history = next(iter(histories.values()), None)  # every model has the same policies and claims
        found, repeated = later.blocks.total(_against_history, history) if history else (0, 0)
    keys = {part: list(own[0].forecasts) * any(len(each.outcomes.unit) for each in own) for part, own in parts.items()}
    tables, warnings = _tables(parts, keys, "the fit", warnings)
    seen_before = later.digest == source.record["data"]["records_digest"]
    if history:
        seen_before |= repeated == int(np.count_nonzero(history.past.claims)) >= 20
        if not found:
            warnings.append("No policy of the hold-out file is in the training data, so experience changes nothing.")
    if seen_before:
        warnings.append("The hold-out file seems to hold the training records, so these scores are not out of sample.")
    if not all(table["balance"].between(0.5, 2).any() for table in tables.values()):
        warnings.append("Every model's balance is off by over a factor of 2. Check the hold-out file's units.")
    if controls := {quoted(name) for tariff in tariffs for name in tariff.controls}:
        warnings.append(f"Every hold-out row is scored with {listed(sorted(controls))} at `price_at`, as it is priced.")
    return tables, warnings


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
