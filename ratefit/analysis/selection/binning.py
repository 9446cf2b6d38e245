"""Bin the variables of records that have already been read.

Two kinds of binning depend on the records. The steps of a number are learned afresh in each cross-validation fold. The
levels of an `auto` variable are chosen for the whole book, and again in each fold.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ratefit.analysis.selection.auto_binning import choose_auto_levels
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
    """What some records taught the variables. A variable in both mappings is first cut into steps, and then fused."""

    stepped: Mapping[str, Term]  # numbers, with the steps that they learned
    fused: Mapping[str, FusedFactor]  # `auto` variables, with their fine levels joined

    @property
    def is_empty(self) -> bool:
        return not self.stepped and not self.fused

    def binned_terms(self, variables: Mapping[str, Term]) -> dict[str, Term]:
        """Return the variables, with each binned one replaced by its binned term."""
        return {**variables, **self.stepped, **{name: factor.term for name, factor in self.fused.items()}}

    def apply(self, dataset: Dataset) -> Dataset:
        """Return the dataset with its records coded in the binned terms."""
        if self.is_empty:
            return dataset
        return Dataset(dataset.blocks.map(recode_records, self), dataset.roles, dataset.set_aside, dataset.cost_account)


def recode_records(records: Records, binning: Binning) -> Records:
    """Return one block with its variables coded in the binned terms."""
    if binning.is_empty:
        return records
    columns = {name: records.covariates.column(name) for name in records.covariates.names}
    for name, term in binning.stepped.items():
        columns[name] = term.encode(VariableColumn(columns[name]))
    for name, factor in binning.fused.items():
        # UNSEEN is -1, so it indexes the last entry and stays unseen.
        columns[name] = np.append(factor.new_codes, UNSEEN).astype(np.int16)[columns[name]]
    return replace(records, covariates=Covariates.from_rows(len(records), columns))


def apply_auto_binning(training: TrainingData) -> TrainingData:
    """Return the training data with each `auto` variable made a plain factor, and log the levels that were chosen."""
    binning = Binning({}, choose_auto_levels(training.config, training.variables, training.dataset))
    notices = list(training.notices)
    for name, factor in binning.fused.items():
        levels = list(factor.term.levels)
        log.info("%s: `auto` chose %s: %s.", name, counted(len(levels), "level"), listed(levels, 12))
        if len(factor.config_keys.get("groups", ())) == 1:
            message = f"Automatic grouping found no significant difference between the levels of {quoted(name)}."
            notices.append(notice("auto-found-nothing", message))
    return training._replace(
        variables=binning.binned_terms(training.variables),
        dataset=binning.apply(training.dataset),
        notices=notices,
        auto_levels={name: factor.config_keys for name, factor in binning.fused.items()},
    )


def bin_training_fold(config: Config, variables: Mapping[str, Term], dataset: Dataset) -> tuple[Binning, Dataset]:
    """Return the binning that a fold's training records give, and those records coded in it.

    The variables must be `unfitted`, so that nothing learned from the whole book reaches the fold.
    """
    config_keys = {name: variable.keys for name, variable in config.variables.items()}
    summaries = dataset.blocks.reduce_remote(_block_summaries, variables)
    stepped = compute(_learn_steps, summaries, variables, config_keys, dataset.rows)
    del summaries  # The summaries grow with the records, so they are freed before any fit.
    dataset = Binning(stepped, {}).apply(dataset)
    # The pilot models are those of the whole run, whichever of its models are being scored.
    fused = choose_auto_levels(config, {**variables, **stepped}, dataset)
    return Binning(stepped, fused), Binning({}, fused).apply(dataset)


def _block_summaries(records: Records, variables: Mapping[str, Term]) -> dict[str, object]:
    """Return the summary of one block's values for each numeric variable that has steps to learn."""
    exposure = records.weight * records.exposure
    summaries = {}
    for name, values in records.covariates.values.items():
        summary = variables[name].summarise_records(values, exposure)
        if summary is not None:
            summaries[name] = summary
    return summaries


def _learn_steps(
    summaries: Mapping[str, Any], variables: Mapping[str, Term], config_keys: Mapping[str, Any], row_count: int
) -> dict[str, Term]:
    """Return each summarised variable with its steps learned, or raise one error with the faults of all of them."""
    stepped, faults = {}, []
    for name, summary in summaries.items():
        context = LearningContext(config_keys[name], (), row_count, None, [])
        stepped[name] = variables[name].learn(summary, context)
        faults += [f"In a fold, {message}" for _, message in context.faults]
    raise_together(faults)
    return stepped
