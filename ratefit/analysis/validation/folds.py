"""Refit a run's models without some of its records, for cross-validation or a hold-out.

A refit learns its own steps, `auto` levels, screened pairs, variance components and selected rates, so that nothing
about the held-out claims leaks into it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ratefit.analysis.components import FREQUENCY, SEVERITY
from ratefit.analysis.selection.auto_interactions import PairSearches
from ratefit.analysis.selection.binning import bin_training_fold, recode_records
from ratefit.analysis.selection.refit import TermRefitter
from ratefit.arrays import Array
from ratefit.config.spec import ModelSpec
from ratefit.data.claims.severity_records import severity_dataset
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.datasets.training import TrainingData
from ratefit.errors import RatefitError
from ratefit.glm.fit import fit_model
from ratefit.glm.optimise.options import Accuracy
from ratefit.glm.optimise.warm_start import WarmStart
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.result import FittedModel
from ratefit.messages import progress, stage
from ratefit.notices import Notice, notice
from ratefit.parallel.partitions import Partitions
from ratefit.selected_rates.bases import with_bases_of
from ratefit.selected_rates.book import SelectionBook
from ratefit.selected_rates.selector import with_selected_rates
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.load import estimate_claim_costs
from ratefit.tariff.model_choice import unusable_reason
from ratefit.terms.base import Term
from ratefit.wording import argument


class FoldFit(NamedTuple):
    """The models as refitted to some training records, with the records that were held out from them."""

    tariffs: dict[str, dict[str, FittedTariff]]  # by component, and then by model name
    training: dict[str, Dataset]  # by component
    held_out: Partitions[Records]
    terms: Mapping[str, Term]  # as the training records binned them


class BlockSplit(NamedTuple):
    """One block's records, divided for one fold."""

    training: Records
    held_out: Records


class CrossValidator:
    """A refitter of some tariffs, which drops a model for good once it cannot be fitted to some training records.

    The book's records must be coded in `unfitted` terms.

    Attributes:
        remaining: The tariffs that every refit so far could fit, by component and then by model name.
        notices: A notice for each model that was dropped.
    """

    def __init__(self, tariffs: Mapping[str, Sequence[FittedTariff]], book: TrainingData) -> None:
        self._book = book
        self.notices: list[Notice] = []
        self.remaining = {
            component: {tariff.name: tariff for tariff in tariffs.get(component, ())}
            for component in (FREQUENCY, SEVERITY)
        }
        # The selected severity is refitted even if it is not to be scored, since the premiums need it.
        self._selected_severity: str | None = None
        for tariff in tariffs.get(FREQUENCY, ()):
            if tariff.cost and tariff.has_premiums:
                self._selected_severity = tariff.cost.severity.name
                self.remaining[SEVERITY][self._selected_severity] = tariff.cost.severity
                break

    def fit_folds(self, fold_count: int) -> Iterator[FoldFit]:
        """Yield the refit without each fold in turn."""
        dataset = self._book.dataset
        if fold_count > dataset.total_weight:
            raise RatefitError(f"There are fewer records than the {fold_count} {argument('folds')}. Ask for fewer.")
        for fold in range(fold_count):
            split = dataset.blocks.map(_split_fold, self._book.config.seed, fold_count, fold)
            training, held_out = split.map(attrgetter("training")), split.map(attrgetter("held_out"))
            with stage(fold / fold_count, (fold + 1) / fold_count):
                fit = self.refit(training, held_out, f"fold {fold + 1}")
            yield fit

    def refit(self, training: Partitions[Records], held_out: Partitions[Records], held_out_name: str) -> FoldFit:
        """Return the refit to some training records. `held_out_name` is what messages call the other records."""
        config = self._book.config
        policies = Dataset(training, self._book.dataset.roles)
        if not policies.response:
            raise RatefitError(
                f"Without {held_out_name} there are no claims left to fit. Use more data, or {argument('holdout')}."
            )
        binning, policies = bin_training_fold(config, self._book.variables, policies)
        terms = binning.binned_terms(self._book.variables)
        if selected := next((tariff for tariff in self.remaining[FREQUENCY].values() if tariff.selected), None):
            terms = with_bases_of(selected, terms)
        datasets = {FREQUENCY: policies}
        if self.remaining[SEVERITY]:
            datasets[SEVERITY] = severity_dataset(policies, config.cap)
        tariffs = {
            component: self._refit_component(component, terms, dataset, held_out_name)
            for component, dataset in datasets.items()
        }
        if self._selected_severity and (severity := tariffs[SEVERITY].get(self._selected_severity)):
            frequencies = tariffs[FREQUENCY]
            costs = estimate_claim_costs(list(frequencies.values()), severity, policies, config.cap, config.rebalance)
            tariffs[FREQUENCY] = {name: replace(tariff, cost=costs[name]) for name, tariff in frequencies.items()}
        tariffs[FREQUENCY] = dict(self._select_rates(tariffs[FREQUENCY], policies, held_out_name))
        return FoldFit(tariffs, datasets, held_out.map(recode_records, binning), terms)

    def _select_rates(
        self, refits: Mapping[str, FittedTariff], policies: Dataset, held_out_name: str
    ) -> Iterator[tuple[str, FittedTariff]]:
        """Yield each refit by name, with its rates selected afresh if the whole book's model has selected rates."""
        training = self._book._replace(dataset=policies)
        for name, refit in refits.items():
            if self.remaining[FREQUENCY][name].selected:
                refit = with_selected_rates(SelectionBook.from_training(training, refit))
            if refit.selected and refit.selected.fault:
                message = f"{name} is not scored: without {held_out_name}, its selections fail. {refit.selected.fault}"
                self.notices.append(notice("model-left-out", message))
                del self.remaining[FREQUENCY][name]
            else:
                yield name, refit

    def _refit_component(
        self, component: str, terms: Mapping[str, Term], dataset: Dataset, held_out_name: str
    ) -> dict[str, FittedTariff]:
        """Return the refits of one component's remaining models, and drop each model whose refit cannot price."""
        config = self._book.config
        specs = {spec.name: spec for spec in (config.severity_models if component == SEVERITY else config.models)}
        workspace = Workspace(dataset)
        searches = PairSearches(list(specs.values()), terms, workspace)
        tariffs = {}
        for name, tariff in list(self.remaining[component].items()):
            progress("Without %s: fitting %s", held_out_name, name)
            model = _refit_model(specs[name], tariff.model, terms, workspace, searches)
            if reason := unusable_reason(model):
                message = f"{name} is not scored: without {held_out_name}, {reason}."
                self.notices.append(notice("model-left-out", message))
                del self.remaining[component][name]
            else:
                tariffs[name] = FittedTariff.from_model(model, 1.0, config.rebalance)
        return tariffs


def _refit_model(
    spec: ModelSpec, model: FittedModel, variables: Mapping[str, Term], workspace: Workspace, searches: PairSearches
) -> FittedModel:
    """Return a model refitted to the records of a workspace.

    The whole book's fit is the warm start, unless its claims also set the model's penalties, levels or pairs. Those
    must not reach a fold even as a start, so such a model is fitted from scratch, and searches for its own pairs.
    """
    if not (model.has_data_driven_terms or spec.finds_interactions):
        return fit_model(spec, model, workspace, WarmStart(model), Accuracy.FORECASTS, covariance=False)
    start = None
    if spec.finds_interactions or spec.screened:
        spec, start = searches.search(spec, again=True)
    refitter = TermRefitter(spec, variables, workspace, checks_claim_volume=False)
    accuracy = Accuracy.FORECASTS if start else Accuracy.EXACT
    refit = refitter.fit(spec.terms, start, "fitting to the fold", keep_moment_method=True, accuracy=accuracy)
    return refitter.with_goodness_of_fit(refit)


def _split_fold(records: Records, seed: int, fold_count: int, fold: int) -> BlockSplit:
    """Return one block's records outside a fold, and those in it.

    A unit, which is a policy or else a row, stays in one fold. A unit whose weight stands for many records is shared
    among the folds. Every fold makes the same random draws, so the folds partition the block.
    """
    random = records.random_generator(seed)
    weight = records.unit_weight()
    # One record of each unit goes to the folds in a shuffled rotation, so that the folds are of equal size.
    extra_records = np.maximum(np.ceil(weight) - 1, 0)
    unit_fold = (random.permutation(len(weight)) + random.integers(fold_count)) % fold_count
    weight_in_fold = np.where(unit_fold == fold, weight - extra_records, 0)
    # Any further records fall at random.
    shared_units = np.flatnonzero(extra_records)
    counts = np.minimum(extra_records[shared_units], 2**62).astype(np.int64)
    weight_in_fold[shared_units] += random.multinomial(counts, [1 / fold_count] * fold_count)[:, fold]

    def take(unit_weight: Array) -> Records:
        row_weight = unit_weight if records.policy is None else unit_weight[records.policy]
        rows = np.flatnonzero(row_weight > 0)
        return replace(records.take(rows), weight=row_weight[rows]) if len(shared_units) else records.take(rows)

    return BlockSplit(training=take(weight - weight_in_fold), held_out=take(weight_in_fold))
