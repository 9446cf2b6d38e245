"""A run's models, fitted again without some of its records."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ratefit.analysis.components import FREQUENCY, SEVERITY
from ratefit.analysis.selection.binning import of_fold, recoded
from ratefit.analysis.selection.interactions import search_pairs
from ratefit.analysis.selection.refit import TermRefitter, changed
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
from ratefit.messages import progress
from ratefit.notices import Notice, notice
from ratefit.parallel.partitions import Partitions
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.load import estimate_claim_costs
from ratefit.tariff.model_choice import unusable_reason
from ratefit.terms.base import Term
from ratefit.wording import argument


class Split(NamedTuple):
    tariffs: dict[str, dict[str, FittedTariff]]  # by half, and then by name
    fitted: dict[str, Dataset]  # by half
    held_out: Partitions[Records]
    terms: Mapping[str, Term]


class CrossValidator:
    """A model that cannot be fitted once is not tried again. The records must be in terms that are `unfitted`."""

    def __init__(self, chosen: Mapping[str, Sequence[FittedTariff]], whole: TrainingData) -> None:
        # The severity that prices is fitted in any case, for the premiums.
        costed = (each.cost.severity for each in chosen.get(FREQUENCY, ()) if each.cost and each.has_premiums)
        self.whole, self.pricing, self.notices = whole, next(costed, None), list[Notice]()
        self.live = {part: {each.name: each for each in chosen.get(part, ())} for part in (FREQUENCY, SEVERITY)}
        self.live[SEVERITY] |= {self.pricing.name: self.pricing} if self.pricing else {}

    def folds(self, count: int) -> Iterator[Split]:
        blocks, seed = self.whole.dataset.blocks, self.whole.config.seed
        if count > self.whole.dataset.total_weight:
            raise RatefitError(f"There are fewer records than the {count} {argument('folds')}. Ask for fewer.")
        for fold in range(count):
            sides = blocks.map(_split_fold, seed, count, fold)
            yield self.without(sides.map(itemgetter(0)), sides.map(itemgetter(1)), f"fold {fold + 1}")

    def without(self, rest: Partitions[Records], held_out: Partitions[Records], name: str) -> Split:
        config, training = self.whole.config, Dataset(rest, self.whole.dataset.roles)
        if not training.response:
            raise RatefitError(
                f"Without {name} there are no claims left to fit. Use more data, or {argument('holdout')}."
            )
        shapes, training = of_fold(config, self.whole.variables, training)
        fitted = {FREQUENCY: training} | (
            {SEVERITY: severity_dataset(training, config.cap)} if self.live[SEVERITY] else {}
        )
        terms = shapes.terms(self.whole.variables)
        refits = {part: self._refits(part, terms, own, name) for part, own in fitted.items()}
        if self.pricing and (severity := refits[SEVERITY].get(self.pricing.name)):
            costs = estimate_claim_costs(
                list(refits[FREQUENCY].values()), severity, training, config.cap, config.rebalance
            )
            refits[FREQUENCY] = {name: replace(each, cost=costs[name]) for name, each in refits[FREQUENCY].items()}
        return Split(refits, fitted, held_out.map(recoded, shapes), terms)

    def _refits(self, part: str, terms: Mapping[str, Term], dataset: Dataset, without: str) -> dict[str, FittedTariff]:
        config, workspace, refits = self.whole.config, Workspace(dataset), {}
        specs = {spec.name: spec for spec in (config.severity_models if part == SEVERITY else config.models)}
        for name, tariff in list(self.live[part].items()):
            progress("Without %s: fitting %s", without, name)
            refit = _refit(specs[name], tariff.model, terms, workspace)
            if reason := unusable_reason(refit):
                self.notices.append(notice("model-left-out", f"{name} is not scored: without {without}, {reason}."))
                del self.live[part][name]
            else:
                refits[name] = FittedTariff.from_model(refit, 1.0, config.rebalance)
        return refits


def _refit(spec: ModelSpec, model: FittedModel, variables: Mapping[str, Term], workspace: Workspace) -> FittedModel:
    """What the whole book taught a model of its own shape must not reach a fold, even as a start."""
    if not model.has_data_driven_terms:
        return fit_model(spec, model, workspace, WarmStart(model), Accuracy.FORECASTS, covariance=False)
    refitter = TermRefitter(replace(spec, screened=()), variables, workspace, strict=False)
    terms = changed(spec.terms, "mean", [term for term in spec.terms["mean"] if term not in spec.screened])
    refit = refitter.fit(terms, None, "learning its terms", own_method=True)
    searching = replace(refitter, strict=True)
    for tried in search_pairs(searching, terms, refit, "aic") if spec.screened and refit.statistics.ranked else ():
        refit = next((each.model for each in tried if each.taken and each.model), refit)
    return refitter.reviewed(refit)


def _split_fold(records: Records, seed: int, folds: int, fold: int) -> list[Records]:
    """The rest, and the fold. A policy goes whole, and a row that stands for many records is shared out."""
    random, weight = records.random_generator(seed), records.unit_weight()
    # One record of each unit is dealt round like cards, so that the folds are even; any others fall at random.
    several = np.maximum(np.ceil(weight) - 1, 0)
    inside = np.where((random.permutation(len(weight)) + random.integers(folds)) % folds == fold, weight - several, 0)
    many = np.flatnonzero(several)
    inside[many] += random.multinomial(np.minimum(several[many], 2**62).astype(np.int64), [1 / folds] * folds)[:, fold]
    sides = []
    for own in (weight - inside, inside):
        own = own if records.policy is None else own[records.policy]
        rows = np.flatnonzero(own > 0)
        sides.append(replace(records.take(rows), weight=own[rows]) if len(many) else records.take(rows))
    return sides
