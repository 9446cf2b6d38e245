"""Scoring models on records that they were not fitted to."""

import re
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from ratefit import limits
from ratefit.analysis.components import FREQUENCY, SEVERITY, model_names_by_component, stack_by_component
from ratefit.analysis.validation.folds import CrossValidator, Split
from ratefit.analysis.validation.forecasts import Scored, forecast_block, scores_of
from ratefit.analysis.validation.scores import JOINT
from ratefit.arrays import Array, sum_by
from ratefit.component import Component
from ratefit.data.checks.tags import HELD_OUT, OTHER_TRAINING, RowTagger
from ratefit.data.claims.severity_records import to_severity_records
from ratefit.data.conditions import parse_conditions
from ratefit.data.read_plan import ReadPlan
from ratefit.data.records import Records
from ratefit.datasets.provenance import Provenance
from ratefit.datasets.scoring import ScoringSource
from ratefit.datasets.sources import DataInput
from ratefit.datasets.training import TrainingData
from ratefit.errors import RatefitError, check_within, counted, listed, quoted
from ratefit.experience.history import PolicyHistories, with_off_balance_half_life
from ratefit.io.parse.dates import parse_unambiguous_date
from ratefit.notices import Notice, distinct_messages, notice, warn
from ratefit.parallel.context import compute, job_executor, submit
from ratefit.parallel.partitions import Remote
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.model_choice import TariffsByName, tariffs_with_likelihood, unusable_model_notices, usable_tariffs
from ratefit.terms.labels import MISSING
from ratefit.wording import argument

_Scores = tuple[dict[str, pd.DataFrame], list[Notice]]  # by half; and the warnings
_Chosen = dict[str, list[FittedTariff]]  # by half


def validate(
    run: TariffsByName,
    severities: TariffsByName,
    names: Sequence[str],
    folds: int | None,
    holdout: DataInput | None,
    where: Sequence[str],
    further: ScoringSource,
) -> pd.DataFrame:
    if (holdout is not None) + (folds is not None) + bool(where) > 1:
        raise RatefitError(
            f"Give one of {argument('folds')}, {argument('holdout')} and {argument('holdout_where')}, not both or all."
        )
    if holdout is None and further.claims is not None:
        raise RatefitError(
            f"{argument('claims_file')} gives the claims of a {argument('holdout')}. The fit's own rows keep theirs."
        )
    folds = 5 if folds is None else folds
    if not isinstance(folds, int | np.integer):
        raise RatefitError("`folds` is a whole number. Give records to score as `holdout=`.")
    check_within("folds", folds, 2, limits.FOLDS)
    assert further.provenance is not None
    chosen = _chosen(run, severities, names)
    if where:
        conditions = parse_conditions(argument("holdout_where"), where)
        said = " and ".join(each.text for each in conditions)
        scheme = f"hold-out where {said}"
        with further.provenance.read(unfitted=True, tag=RowTagger(conditions)) as training:
            tables, notices = _hold_out_rows(chosen, training, said)
    elif holdout is None:
        scheme = f"{folds} folds"
        with further.provenance.read(unfitted=True) as training:
            tables, notices = _cross_validate(chosen, training, folds)
    else:
        tables, notices = _hold_out(chosen, further.provenance, holdout, further)
        scheme = f"hold-out on {'a DataFrame' if isinstance(holdout, pd.DataFrame) else Path(holdout).name}"
    warn(notices)
    for table in tables.values():
        # The table keeps how it was scored and who was left out, for the report to repeat.
        at = list(table.columns).index(JOINT[0])
        table.insert(at, "note", " ".join(distinct_messages(notices)))
        table.insert(at, "scheme", scheme)
    whole, scored = (
        stack_by_component(tables, bool(severities)),
        {part: set(table["model"]) for part, table in tables.items()},
    )
    whole.attrs["unscored"] = [
        t.name for part, own in chosen.items() for t in own if t.name not in scored.get(part, ())
    ]
    return whole


def _chosen(run: TariffsByName, severities: TariffsByName, names: Sequence[str]) -> _Chosen:
    chosen = {}
    for part, own in model_names_by_component(names, run, severities).items():
        tariffs = run if part == FREQUENCY else severities
        if part == SEVERITY and not own:
            tariffs = {
                name: each for name, each in tariffs.items() if each.model.can_price and each.model.statistics.ranked
            }
            warn(
                notice("model-left-out", f"Left out: {name}, as it has no premiums or no likelihood.")
                for name in severities
                if name not in tariffs
            )
        if tariffs:
            candidates = tariffs_with_likelihood(tariffs, own)
            chosen[part] = usable_tariffs(candidates, own)
            warn(unusable_model_notices(candidates))
    return chosen


def _cross_validate(chosen: _Chosen, whole: TrainingData, folds: int) -> _Scores:
    refitting, parts = CrossValidator(chosen, whole), {part: list[Remote[list[Scored]]]() for part in chosen}
    for split in refitting.folds(folds):
        for part, own in _forecasts(chosen, split, whole.config.cap, {}).items():
            parts[part].append(own)
    keys = {part: [(t.name, False) for t in own if t.name in refitting.live[part]] for part, own in chosen.items()}
    whole_parts = {part: submit(lambda *folds: [*chain(*folds)], *own) for part, own in parts.items()}
    return _tables(whole_parts, keys, "their training fold", refitting.notices)


def _hold_out_rows(chosen: _Chosen, whole: TrainingData, said: str) -> _Scores:
    """Panel models are scored a second time, each policy rated on its other rows, if those all came before."""
    blocks, refitting = whole.dataset.blocks, CrossValidator(chosen, whole)
    sides = blocks.total(lambda records: np.bincount(records.tag, minlength=3))
    held = sides[HELD_OUT]
    if held in (0, whole.dataset.rows):
        effect = "every one" if held else "none"
        raise RatefitError(
            f"{argument('holdout_where')} {quoted(said)} selects {effect} of the "
            f"{counted(whole.dataset.rows, 'row')} that the run "
            f"was fitted to, which leaves nothing to {'fit' if held else 'score'}.\nCheck the value and its spelling. "
            "All conditions must hold at once: for either of two values, write `COLUMN in [a, b]`. "
            "Rows that the config's `where` leaves out cannot be selected."
        )
    split = refitting.without(blocks.map(_side, False), blocks.map(_side, True), "the held-out rows")
    split, notices = _at_known_levels(split)
    panels = [each for each in split.tariffs[FREQUENCY].values() if each.model.is_panel and not sides[OTHER_TRAINING]]
    for each in panels:
        split.tariffs[FREQUENCY][each.name] = with_off_balance_half_life(each, split.fitted[FREQUENCY])
    histories = {
        t.name: PolicyHistories.from_records(split.tariffs[FREQUENCY][t.name], split.fitted[FREQUENCY].blocks)
        for t in panels
    }
    parts = _forecasts(chosen, split, whole.config.cap, histories)
    named = {part: {each.name for each in own} for part, own in chosen.items()}
    keys = {part: [key for key in compute(_keys, own) if key[0] in named[part]] for part, own in parts.items()}
    return _tables(parts, keys, "the fit to the other rows", [*refitting.notices, *notices])


def _side(records: Records, held_out: bool) -> Records:
    return records.take(np.flatnonzero((records.tag == HELD_OUT) == held_out))


def _at_known_levels(split: Split) -> tuple[Split, list[Notice]]:
    """A later year is a new level. Under `price_at` or `unseen`, it is scored as it would have been priced before."""
    notices, held_out = [], split.held_out
    for name, term in split.terms.items():
        if (usual := term.price_at or term.unseen) and term.levels and not term.cuts:
            known = split.fitted[FREQUENCY].class_totals.by_factors([name]).codes[name]
            last = max(
                known.tolist(), key=lambda code: (term.levels[code] == usual, *_recency(term.levels[code]), code)
            )
            own = np.where(np.isin(np.arange(len(term.levels)), known), np.arange(len(term.levels)), last)
            if len(known) < len(own):
                held_out = held_out.map(_relevelled, name, own)
                notices.append(
                    notice(
                        "holdout-at-known-level",
                        f"Levels of {quoted(name)} that only held-out rows have are scored at "
                        f"{quoted(term.levels[last])}, so the balance shows how the level has moved since.",
                    )
                )
    return split._replace(held_out=held_out), notices


def _recency(level: str) -> tuple[bool, list[str], int]:
    """H1 2024 comes after H2 2023, and Dec 2023 after Oct 2023, though not in the alphabet."""
    day = parse_unambiguous_date(level) or parse_unambiguous_date(f"1 {level}") or 0
    return level != MISSING, re.findall(r"(?:19|20)\d\d", level), day


def _relevelled(records: Records, name: str, of_code: Array) -> Records:
    codes = {**records.covariates.codes, name: of_code[records.covariates.codes[name]]}
    return replace(records, covariates=replace(records.covariates, codes=codes))


def _forecasts(
    chosen: _Chosen, split: Split, cap: float | None, histories: Mapping[str, Remote[PolicyHistories]]
) -> dict[str, Remote[list[Scored]]]:
    parts = {}
    for part in (part for part in chosen if part in split.tariffs):
        tariffs, with_claims = list(split.tariffs[part].values()), split.fitted[part].blocks.total(_with_claims)
        blocks, own = (
            (split.held_out.map(to_severity_records, cap), {}) if part == SEVERITY else (split.held_out, histories)
        )
        parts[part] = blocks.reduce_remote(forecast_block, tariffs, own, with_claims)
    return parts


def _with_claims(records: Records) -> dict[str, set[int]]:
    classes = records.covariates.classes[records.response > 0]
    return {name: set(np.unique(codes[classes]).tolist()) for name, codes in records.covariates.codes.items()}


def _keys(scored: list[Scored]) -> list[tuple[str, bool]]:
    return list(scored[0].forecasts) if _has_rows(scored) else []


def _has_rows(scored: list[Scored]) -> bool:
    return any(len(each.outcomes.unit) for each in scored)


def _tables(
    parts: Mapping[str, Remote[list[Scored]]],
    keys: Mapping[str, list[tuple[str, bool]]],
    fit: str,
    notices: list[Notice],
) -> _Scores:
    """A severity that could not be scored does not take the frequency's scores with it."""
    tables = {}
    for part in (part for part in parts if keys[part] or part == next(iter(parts))):
        tables[part], unpriced = compute(scores_of, parts[part], keys[part], fit, Component(part))
        notices = [*notices, *unpriced]
    if SEVERITY in parts and not compute(_has_rows, parts[SEVERITY]):
        notices = [*notices, notice("rows-not-scored", "The severity is not scored, as no held-out claim has a cost.")]
    return tables, notices


def _hold_out(chosen: _Chosen, source: Provenance, data: DataInput, further: ScoringSource) -> _Scores:
    """Panel models are scored a second time, each policy rated on its history in the training records."""
    tariffs, notices = [each for own in chosen.values() for each in own], []
    variables = {name: term for tariff in tariffs for name, term in tariff.rating_variables.items()}
    offsets = tuple(dict.fromkeys(column for tariff in tariffs for column in tariff.offsets))
    roles = replace(
        tariffs[0].model.roles,
        exposure_per_year=source.record.config["exposure_per_year"],
        component=Component.FREQUENCY,
    )
    plan, panels = ReadPlan(roles, variables, offsets), [t for t in tariffs if t.model.is_panel]
    extract = further.open_extract(data, plan)
    if roles.policy and not panels and not extract.has_column(roles.policy):
        roles = replace(roles, policy=None)
    if (
        roles.amount
        and not roles.join
        and FREQUENCY in chosen
        and (lacking := [n for n in roles.amount if not extract.has_column(n)])
    ):
        notices.append(
            notice(
                "rows-not-scored", f"The hold-out file has no {quoted(lacking[0])}, so only the frequency is scored."
            )
        )
        roles, tariffs = replace(roles, amount=()), [replace(each, cost=None) for each in chosen[FREQUENCY]]
        chosen.clear()
        chosen[FREQUENCY] = tariffs
    with source.read() if panels else nullcontext() as training:
        histories = {
            each.name: PolicyHistories.from_records(each, training.dataset.blocks) for each in panels if training
        }
    with job_executor() as workers:
        later, parts = further.read_dataset(replace(plan, roles=roles), extract, workers.load), {}
        if FREQUENCY in chosen:
            parts[FREQUENCY] = later.blocks.reduce_remote(forecast_block, chosen[FREQUENCY], histories, {})
        if SEVERITY in chosen:
            costs = later.blocks.map(to_severity_records, source.record.config["severity"].get("cap"))
            parts[SEVERITY] = costs.reduce_remote(forecast_block, chosen[SEVERITY], {}, {})
        history = next(iter(histories.values()), None)  # every model has the same policies and claims
        found, repeated = later.blocks.total(_against_history, history) if history else (0, 0)
    keys = {part: compute(_keys, own) for part, own in parts.items()}
    tables, notices = _tables(parts, keys, "the fit", notices)
    seen_before = later.digest == source.record.data.records_digest
    if history:
        seen_before |= (
            repeated == compute(lambda own: int(np.count_nonzero(own.experience.history.claims)), history) >= 20
        )
        if not found:
            notices.append(
                notice(
                    "holdout-without-history",
                    "No policy of the hold-out file is in the training data, so experience changes nothing.",
                )
            )
    if seen_before:
        notices.append(
            notice(
                "holdout-seen-before",
                "The hold-out file seems to hold the training records, so these scores are not out of sample.",
            )
        )
    if not all(table["balance"].between(0.5, 2).any() for table in tables.values()):
        notices.append(
            notice(
                "holdout-far-out",
                "Every model's balance is off by over a factor of 2. Check the hold-out file's units.",
            )
        )
    if controls := {quoted(name) for tariff in tariffs for name in tariff.controls}:
        notices.append(
            notice(
                "holdout-at-known-level",
                f"Every hold-out row is scored with {listed(sorted(controls))} at `price_at`, as it is priced.",
            )
        )
    return tables, notices


def _against_history(records: Records, histories: PolicyHistories) -> tuple[int, int]:
    """Rows with a history, and policies that show all of its claims again."""
    found, past = histories.find(records), histories.experience.history.claims
    claims = sum_by(found + 1, records.response, len(past) + 1)[1:]
    return int((found >= 0).sum()), int(((claims >= past) & (past > 0)).sum())
