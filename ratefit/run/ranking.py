"""Ranking the models of one run, or of several."""

from collections.abc import Sequence

import pandas as pd

from ratefit.analysis.components import stacked_by_peril
from ratefit.analysis.tests.compare import Entry, compare
from ratefit.component import Component
from ratefit.errors import RatefitError
from ratefit.messages import about
from ratefit.store.results import PerilResults, Results


def ranking_of(runs: Sequence[Results], by: str, component: Component, save: bool) -> pd.DataFrame:
    """Return the ranking in each peril. Only that of several runs is a new table, and is saved with the first."""
    first, *others = runs
    if any(list(other.perils.named) != list(first.perils.named) for other in others):
        raise RatefitError("These runs have different perils, so their likelihoods cannot be compared.")
    tables = {}
    for name in first.perils:
        with about(name if first.perils.is_split else None):
            tables[name] = compare([_entry(run.perils[name], component) for run in runs], by)
    table = first.perils.like(tables).combined(stacked_by_peril)
    first.keep_tables({f"{component.words.table_prefix}comparison_of_runs": table}, save and bool(others))
    return table


def _entry(peril: PerilResults, component: Component) -> Entry:
    name, record = str(peril.folder), peril.record
    if component is Component.FREQUENCY:
        return Entry(name, record.data.records_digest, record.data, peril.tariffs)
    if not record.severity:
        raise RatefitError(f"{name} has no severity to rank, as its config has no `amount`.")
    return Entry(name, record.severity.records_digest, record.data, peril.severities)
