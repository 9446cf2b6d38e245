"""Score a run's models, as they were fitted, on a separate file of records."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit.analysis.components import FREQUENCY, SEVERITY
from ratefit.analysis.validation.forecasts import forecast_block
from ratefit.analysis.validation.score_components import (
    TariffsByComponent,
    ValidationScores,
    forecast_keys,
    score_components,
)
from ratefit.arrays import sum_by
from ratefit.component import Component
from ratefit.data.claims.severity_records import to_severity_records
from ratefit.data.read_plan import ReadPlan
from ratefit.data.records import Records
from ratefit.datasets.provenance import Provenance
from ratefit.datasets.scoring import ScoringSource
from ratefit.datasets.sources import DataInput
from ratefit.errors import listed, quoted
from ratefit.experience.history import PolicyHistories
from ratefit.notices import Notice, notice
from ratefit.parallel.context import compute, job_executor
from ratefit.parallel.partitions import Remote
from ratefit.tariff.fitted import FittedTariff

# If at least this many policies had claims in training, and all show them again, the file holds the training records.
_MIN_REPEATED_POLICIES = 20


class _HistoryOverlap(NamedTuple):
    """How the policies of a hold-out file overlap with those of the training records."""

    rows_with_history: int
    repeated_policies: int  # had claims in training, and have at least as many in the hold-out file


def score_holdout_file(
    tariffs: TariffsByComponent, provenance: Provenance, holdout: DataInput, source: ScoringSource
) -> ValidationScores:
    """Return the scores on a hold-out file, with its control variables at their `price_at` values.

    A panel model is scored a second time, with each policy rated on its history in the training records. A file without
    claim amounts is scored for the frequency alone.
    """
    all_tariffs = _all_tariffs(tariffs)
    panel_tariffs = [tariff for tariff in all_tariffs if tariff.model.is_panel]
    plan = _read_plan(all_tariffs, provenance)
    extract = source.open_extract(holdout, plan)
    roles, notices = plan.roles, []
    needs_policy = panel_tariffs or roles.trims_overlaps
    if roles.policy and not needs_policy and not extract.has_column(roles.policy):
        roles = replace(roles, policy=None)
    if not roles.join and FREQUENCY in tariffs:
        missing_amounts = [name for name in roles.amount if not extract.has_column(name)]
        if missing_amounts:
            message = f"The hold-out file has no {quoted(missing_amounts[0])}, so only the frequency is scored."
            notices.append(notice("rows-not-scored", message))
            roles = replace(roles, amount=())
            tariffs = {FREQUENCY: [replace(tariff, cost=None, selected=None) for tariff in tariffs[FREQUENCY]]}

    histories = _training_histories(panel_tariffs, provenance)
    any_history = next(iter(histories.values()), None)  # every model has the same policies and claims
    with job_executor() as workers:
        dataset = source.read_dataset(replace(plan, roles=roles), extract, workers.load)
        forecasts = {}
        if FREQUENCY in tariffs:
            forecasts[FREQUENCY] = dataset.blocks.reduce_remote(forecast_block, tariffs[FREQUENCY], histories, {})
        if SEVERITY in tariffs:
            blocks = dataset.blocks.map(to_severity_records, provenance.record.config["severity"].get("cap"))
            forecasts[SEVERITY] = blocks.reduce_remote(forecast_block, tariffs[SEVERITY], {}, {})
        overlap = dataset.blocks.total(_history_overlap, any_history) if any_history else None
    keys = {component: compute(forecast_keys, remote) for component, remote in forecasts.items()}
    scores = score_components(tariffs, forecasts, keys, "the fit", notices)

    has_training_records = dataset.digest == provenance.record.data.records_digest
    if any_history and overlap and _repeats_all_claims(overlap, any_history):
        has_training_records = True
    scores.notices.extend(_holdout_notices(scores, overlap, has_training_records))
    return scores


def _all_tariffs(tariffs: TariffsByComponent) -> list[FittedTariff]:
    return [tariff for component_tariffs in tariffs.values() for tariff in component_tariffs]


def _read_plan(tariffs: Sequence[FittedTariff], provenance: Provenance) -> ReadPlan:
    """Return the plan that reads a file as policies, with the rating variables and offsets of all the tariffs."""
    variables = {name: term for tariff in tariffs for name, term in tariff.rating_variables.items()}
    offsets = tuple(dict.fromkeys(column for tariff in tariffs for column in tariff.offsets))
    roles = replace(
        tariffs[0].model.roles,
        exposure_per_year=provenance.record.config["exposure_per_year"],
        component=Component.FREQUENCY,
    )
    raw_variables = [name for tariff in tariffs if tariff.selected for name in tariff.selected.raw_variables]
    return ReadPlan(roles, variables, offsets, raw_variables=tuple(dict.fromkeys(raw_variables)))


def _training_histories(
    panel_tariffs: Sequence[FittedTariff], provenance: Provenance
) -> dict[str, Remote[PolicyHistories]]:
    """Return the policies' histories under each panel model. Without any, the training records are not read."""
    if not panel_tariffs:
        return {}
    with provenance.read() as training:
        return {tariff.name: PolicyHistories.from_records(tariff, training.dataset.blocks) for tariff in panel_tariffs}


def _history_overlap(records: Records, histories: PolicyHistories) -> _HistoryOverlap:
    history_index = histories.find(records)
    past_claims = histories.experience.history.claims
    # A newcomer's index is -1, so newcomers are summed in a first entry, which is dropped.
    claims = sum_by(history_index + 1, records.response, len(past_claims) + 1)[1:]
    is_repeated = (claims >= past_claims) & (past_claims > 0)
    return _HistoryOverlap(int((history_index >= 0).sum()), int(is_repeated.sum()))


def _repeats_all_claims(overlap: _HistoryOverlap, histories: Remote[PolicyHistories]) -> bool:
    claimant_count = compute(lambda policies: int(np.count_nonzero(policies.experience.history.claims)), histories)
    return overlap.repeated_policies == claimant_count and claimant_count >= _MIN_REPEATED_POLICIES


def _holdout_notices(
    scores: ValidationScores, overlap: _HistoryOverlap | None, has_training_records: bool
) -> Iterator[Notice]:
    """Yield a notice for each reason why the scores on a hold-out file may not mean what they seem to."""
    if overlap and not overlap.rows_with_history:
        yield notice(
            "holdout-without-history",
            "No policy of the hold-out file is in the training data, so experience changes nothing.",
        )
    if has_training_records:
        yield notice(
            "holdout-seen-before",
            "The hold-out file seems to hold the training records, so these scores are not out of sample.",
        )
    if not all(table["balance"].between(0.5, 2).any() for table in scores.tables.values()):
        yield notice(
            "holdout-far-out", "Every model's A/E is below 0.5 or above 2. Check the units of the hold-out file."
        )
    if controls := {quoted(name) for tariff in _all_tariffs(scores.attempted) for name in tariff.controls}:
        yield notice(
            "holdout-at-known-level",
            f"Every hold-out row is scored as it is priced, with {listed(sorted(controls))} at a fixed value. That "
            "value is set by `price_at`.",
        )
