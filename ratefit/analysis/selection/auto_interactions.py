"""Choose the pairs of the models that have `interactions: auto`.

Models that differ only in their family, or in the terms of other parameters, share one search: that of the first. They
then have the same mean, so that a comparison is of their families alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from ratefit.analysis.fitting import build_models
from ratefit.analysis.selection.interactions import ChosenPairs, choose_pairs
from ratefit.analysis.selection.refit import TermRefitter, replace_terms
from ratefit.component import Component
from ratefit.config.spec import ModelSpec
from ratefit.data.claims.severity_records import severity_dataset
from ratefit.datasets.training import TrainingData
from ratefit.design.effect import term_name
from ratefit.errors import counted, listed
from ratefit.glm.model import Model
from ratefit.glm.optimise.options import Accuracy
from ratefit.glm.optimise.warm_start import WarmStart
from ratefit.glm.optimise.workspace import Workspace
from ratefit.messages import log, stage
from ratefit.terms.base import Term


def apply_auto_interactions(training: TrainingData) -> TrainingData:
    """Return the training data with the chosen pairs among its models' terms, and log them.

    The models' settings stay as they were written, so the run's record still says `auto`.
    """
    config = training.config
    starts: dict[tuple[Component, str], WarmStart] = {}
    specs_by_component = {Component.FREQUENCY: config.models, Component.SEVERITY: config.severity_models}
    for component, specs in specs_by_component.items():
        if not any(spec.finds_interactions for spec in specs):
            continue
        dataset = training.dataset
        if component is Component.SEVERITY:
            dataset = severity_dataset(dataset, config.cap)
        build_models(specs, training.variables, dataset)  # so that a fault in any model stops the job before a search
        searches = PairSearches(specs, training.variables, Workspace(dataset))
        results = [searches.search(spec) if spec.finds_interactions else SearchedModel(spec) for spec in specs]
        specs_by_component[component] = tuple(result.spec for result in results)
        # A model that is not wide is fitted from scratch, and so exactly as if its pairs were listed.
        starts |= {(component, spec.name): start for spec, start in results if start and start.fit.is_wide}
        searches.log_choices()
    models, severity_models = specs_by_component.values()
    return training._replace(config=replace(config, models=models, severity_models=severity_models), starts=starts)


class SearchedModel(NamedTuple):
    """A model with the pairs that were chosen for it."""

    spec: ModelSpec
    start: WarmStart | None = None  # the search's last fit


class PairSearches:
    """The searches for one component's models on one set of records, each of which is run only once."""

    def __init__(self, specs: Sequence[ModelSpec], variables: Mapping[str, Term], workspace: Workspace) -> None:
        self._specs = specs
        self._variables = variables
        self._workspace = workspace
        self._results: dict[str, ChosenPairs] = {}  # by the name of the model that was searched

    def search(self, spec: ModelSpec, again: bool = False) -> SearchedModel:
        """Return a model with its pairs. With `again`, any that an earlier search chose are first taken out."""
        searched = next(other for other in self._specs if _share_a_search(other, spec))
        if again:
            spec, searched = _without_screened(spec), _without_screened(searched)
        if searched.name not in self._results:
            self._results[searched.name] = self._choose(searched)
        pairs, model = self._results[searched.name]
        terms = replace_terms(spec.terms, "mean", [*spec.terms["mean"], *pairs])
        start = WarmStart(model)
        return SearchedModel(replace(spec, terms=terms, screened=(*spec.screened, *pairs)), start)

    def _choose(self, spec: ModelSpec) -> ChosenPairs:
        refitter = TermRefitter(spec, self._variables, self._workspace)
        # A wide model's fit is refined after the search, so until then it need only be good enough to rank.
        is_wide = Model.from_spec(spec, self._variables, self._workspace.dataset).is_wide
        with stage(0, 0.4):
            without_pairs = replace(refitter, checks_claim_volume=False).fit(
                spec.terms, None, "fitting without pairs", accuracy=Accuracy.CRITERIA if is_wide else Accuracy.EXACT
            )
        with stage(0.4, 1):
            return choose_pairs(refitter, spec.terms, without_pairs)

    def log_choices(self) -> None:
        for name, (pairs, model) in self._results.items():
            chosen = f"{counted(len(pairs), 'pair')}: {listed(list(map(term_name, pairs)), 12)}" if pairs else "no pair"
            log.info("%s %s: `interactions: auto` chose %s.", model.component.words.model.capitalize(), name, chosen)


def _without_screened(spec: ModelSpec) -> ModelSpec:
    terms = replace_terms(spec.terms, "mean", [term for term in spec.terms["mean"] if term not in spec.screened])
    return replace(spec, terms=terms, screened=())


def _share_a_search(first: ModelSpec, second: ModelSpec) -> bool:
    """Return whether two models are the same one, or both have `interactions: auto` and the same mean."""

    def mean(spec: ModelSpec) -> tuple[object, ...]:
        fixed = [
            (fixed.term, fixed.level, fixed.value) for fixed in spec.fixed_coefficients if fixed.parameter == "mean"
        ]
        return spec.terms["mean"], spec.screened, spec.offset, spec.link, fixed

    is_shared = first.finds_interactions and second.finds_interactions and mean(first) == mean(second)
    return is_shared or first.name == second.name
