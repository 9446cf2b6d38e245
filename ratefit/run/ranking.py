"""Rank the models of one run, or of several runs on the same records."""

from collections.abc import Sequence

import pandas as pd

from ratefit.analysis.components import stack_by_peril
from ratefit.analysis.tests.compare import RunModels, compare_runs
from ratefit.component import Component
from ratefit.errors import RatefitError
from ratefit.messages import prefix_messages
from ratefit.store.results import PerilResults, RunResults


def rank_runs(runs: Sequence[RunResults], by: str, component: Component, save: bool) -> pd.DataFrame:
    """Return the ranking of one component's models by the criterion `by`, within each peril.

    A ranking of several runs is saved in the first run's folder. That of one run is already there, as its comparison.
    """
    first_run, *other_runs = runs
    perils = first_run.perils
    if any(list(run.perils.named_perils) != list(perils.named_perils) for run in other_runs):
        raise RatefitError("These runs have different perils, so their likelihoods cannot be compared.")
    rankings = {}
    for peril_name in perils:
        with prefix_messages(peril_name if perils.is_split else None):
            rankings[peril_name] = compare_runs([_run_models(run.perils[peril_name], component) for run in runs], by)
    ranking = perils.with_members(rankings).combine(stack_by_peril)
    if other_runs:
        first_run.save_tables({f"{component.words.table_prefix}comparison_of_runs": ranking}, save)
    return ranking


def _run_models(peril: PerilResults, component: Component) -> RunModels:
    """Return the models of one component, with the digest of the records that they were fitted to."""
    run_name = str(peril.folder)
    record = peril.record
    if component is Component.FREQUENCY:
        return RunModels(run_name, record.data.records_digest, record.data, peril.tariffs)
    if not record.severity:
        raise RatefitError(f"{run_name} has no severity to rank, as its config has no `amount`.")
    return RunModels(run_name, record.severity.records_digest, record.data, peril.severities)
