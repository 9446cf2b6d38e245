"""Ranking the models of one run, or of several."""

from collections.abc import Sequence

import pandas as pd

from ratefit.analysis.components import stack_by_peril
from ratefit.analysis.tests.compare import RunModels, compare_runs
from ratefit.component import Component
from ratefit.errors import RatefitError
from ratefit.messages import naming_peril
from ratefit.store.results import PerilResults, RunResults


def rank_runs(runs: Sequence[RunResults], by: str, component: Component, save: bool) -> pd.DataFrame:
    """Return the ranking in each peril. Only that of several runs is a new table, and is saved with the first."""
    first, *others = runs
    if any(list(other.perils.named_perils) != list(first.perils.named_perils) for other in others):
        raise RatefitError("These runs have different perils, so their likelihoods cannot be compared.")
    tables = {}
    for name in first.perils:
        with naming_peril(name if first.perils.is_split else None):
            tables[name] = compare_runs([_entry(run.perils[name], component) for run in runs], by)
    table = first.perils.with_members(tables).combine(stack_by_peril)
    first.save_tables({f"{component.words.table_prefix}comparison_of_runs": table}, save and bool(others))
    return table


def _entry(peril: PerilResults, component: Component) -> RunModels:
    name, record = str(peril.folder), peril.record
    if component is Component.FREQUENCY:
        return RunModels(name, record.data.records_digest, record.data, peril.tariffs)
    if not record.severity:
        raise RatefitError(f"{name} has no severity to rank, as its config has no `amount`.")
    return RunModels(name, record.severity.records_digest, record.data, peril.severities)
