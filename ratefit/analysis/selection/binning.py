"""What terms learn from records that are already read: in a fold their steps, and anywhere the levels of `auto`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ratefit.analysis.selection.auto_binning import fuse
from ratefit.config.spec import Config
from ratefit.data.checks.block_checker import VariableColumn
from ratefit.data.dataset import Dataset
from ratefit.data.records import UNSEEN, Covariates, Records
from ratefit.datasets.training import TrainingData
from ratefit.errors import counted, listed, quoted, raise_together
from ratefit.messages import log
from ratefit.notices import notice
from ratefit.parallel.context import compute
from ratefit.terms.base import FusedFactor, LearningContext, Term


class Binning(NamedTuple):
    stepped: Mapping[str, Term]
    fused: Mapping[str, FusedFactor]

    def terms(self, variables: Mapping[str, Term]) -> dict[str, Term]:
        return {**variables, **self.stepped, **{name: each.term for name, each in self.fused.items()}}

    def applied(self, dataset: Dataset) -> Dataset:
        if not self.stepped and not self.fused:
            return dataset
        return Dataset(dataset.blocks.map(recoded, self), dataset.roles, dataset.set_aside, dataset.cost_account)


def recoded(records: Records, shapes: Binning) -> Records:
    if not shapes.stepped and not shapes.fused:
        return records
    columns = {name: records.covariates.column(name) for name in records.covariates.names}
    columns |= {name: term.encode(VariableColumn(columns[name])) for name, term in shapes.stepped.items()}
    columns |= {
        name: np.append(each.new_codes, UNSEEN).astype(np.int16)[columns[name]] for name, each in shapes.fused.items()
    }
    return replace(records, covariates=Covariates.from_rows(len(records), columns))


def apply_auto_binning(training: TrainingData) -> TrainingData:
    """With each `auto` variable made a plain factor."""
    shapes = Binning({}, fuse(training.config, training.variables, training.dataset))
    notices = list(training.notices)
    for name, (term, _, keys) in shapes.fused.items():
        log.info("%s: `auto` chose %s: %s.", name, counted(len(term.levels), "level"), listed(list(term.levels), 12))
        if len(keys.get("groups", ())) == 1:
            notices.append(
                notice("auto-found-nothing", f"`auto` found no difference within {quoted(name)} that earns its place.")
            )
    chosen = {name: each.config_keys for name, each in shapes.fused.items()}
    terms, dataset = shapes.terms(training.variables), shapes.applied(training.dataset)
    return training._replace(variables=terms, dataset=dataset, notices=notices, auto_levels=chosen)


def of_fold(config: Config, variables: Mapping[str, Term], dataset: Dataset) -> tuple[Binning, Dataset]:
    """For terms that are `unfitted`. With the fold's records in the shapes that they gave."""
    keys = {name: each.keys for name, each in config.variables.items()}
    stepped = compute(_stepped, dataset.blocks.reduce_remote(_summaries, variables), variables, keys, dataset.rows)
    dataset = Binning(stepped, {}).applied(dataset)
    # Whichever models are scored, the levels are chosen as the run chose them.
    fused = fuse(config, {**variables, **stepped}, dataset)
    return Binning(stepped, fused), Binning({}, fused).applied(dataset)


def _stepped(
    summaries: Mapping[str, Any], variables: Mapping[str, Term], keys: Mapping[str, Any], rows: int
) -> dict[str, Term]:
    stepped, faults = {}, []
    for name, summary in summaries.items():
        stepped[name] = variables[name].learn(summary, learning := LearningContext(keys[name], (), rows, None, []))
        faults += [f"In a fold, {message}" for _, message in learning.faults]
    raise_together(faults)
    return stepped


def _summaries(records: Records, variables: Mapping[str, Term]) -> dict[str, object]:
    exposure = records.weight * records.exposure
    summaries = {
        name: variables[name].summarise_records(values, exposure) for name, values in records.covariates.values.items()
    }
    return {name: each for name, each in summaries.items() if each is not None}
