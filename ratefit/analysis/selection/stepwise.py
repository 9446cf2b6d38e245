"""Select a model's terms stepwise by AIC or SBC.

The search follows Tzougas (2020): backward elimination in the mean, and then forward selection in the dispersion. With
`interactions`, the terms as written are all kept, and two-way interactions are added to the mean instead.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratefit.analysis.components import FREQUENCY, SEVERITY, stack_by_component, stack_by_peril
from ratefit.analysis.selection.interactions import search_pairs
from ratefit.analysis.selection.refit import TermRefitter, is_marginal, replace_terms
from ratefit.config import schema
from ratefit.config.rate_level import RATE_LEVEL_KEYS
from ratefit.config.spec import Config, ModelSpec
from ratefit.design.constraints import TermsByParameter
from ratefit.design.effect import TermKey, term_name
from ratefit.errors import RatefitError, listed, quoted
from ratefit.glm.fit import Cutoff, PrunedFit
from ratefit.glm.optimise.warm_start import CoefficientShift, WarmStart, shift_between
from ratefit.glm.result import TOLERATED_PEARSON_SCALE, FittedModel
from ratefit.notices import warn, warn_of
from ratefit.tariff.model_choice import model_notices

_APPROXIMATE_RESOLUTION = 0.01  # approximate fits cannot rank models whose criteria are closer than this
_TIE_TOLERANCE = 1e-6  # criteria that are closer than this are tied

_Row = dict[str, object]


class SelectionResult(NamedTuple):
    """The result of `ratefit.select`."""

    steps: pd.DataFrame  # the moves that were taken
    trials: pd.DataFrame  # every move that was considered
    config: dict[str, Any]  # with the selected terms, ready to fit


def select_terms(refitters: Iterable[TermRefitter], by: str, config: Config, interactions: bool) -> SelectionResult:
    """Run a stepwise search for each model. A component with no model to search stays as the config has it."""
    if by not in ("aic", "sbc"):
        raise RatefitError(f"Terms are chosen by aic or sbc, not {by!r}.")
    searches = [StepwiseSearch(refitter, by, interactions) for refitter in refitters]
    warn(model_notices(search.model for search in searches))
    searches_by_component = {
        component: [search for search in searches if search.model.component == component]
        for component in (FREQUENCY, SEVERITY)
    }
    settings = _selected_settings(config, searches_by_component)
    if not searches:
        return SelectionResult(pd.DataFrame(), pd.DataFrame(), settings)

    steps, trials = {}, {}
    for component, component_searches in searches_by_component.items():
        if component_searches:
            steps[component] = pd.DataFrame([row for search in component_searches for row in search.steps])
            columns = [*steps[component].columns.drop("evidence"), "taken", "evidence"]
            trial_rows = [row for search in component_searches for row in search.trials]
            trials[component] = pd.DataFrame(trial_rows, columns=columns)
    has_severity = bool(config.severity_models)
    return SelectionResult(stack_by_component(steps, has_severity), stack_by_component(trials, has_severity), settings)


def _selected_settings(config: Config, searches_by_component: Mapping[str, list["StepwiseSearch"]]) -> dict[str, Any]:
    """Return the config with the searched models in place of its own, and without the variables that none uses."""
    settings = {key: value for key, value in config.resolved_settings().items() if key != "output" and value != {}}
    settings["data"] = _without_empty_lists(settings["data"])
    used_variables = set[str]()
    for component, specs in ((FREQUENCY, config.models), (SEVERITY, config.severity_models)):
        searches = searches_by_component[component]
        if not searches:
            used_variables.update(*(spec.variables for spec in specs))
            continue
        used_variables.update(*(search.model.variables for search in searches))
        section = settings if component == FREQUENCY else settings[SEVERITY]
        section["models"] = {search.model.name: search.config_keys for search in searches}
        section.pop("interactions", None)  # The pairs that `auto` chose are now among the terms.
        if section.get("tariff") not in section["models"]:
            section.pop("tariff", None)
    variables = settings.get("variables", {})
    settings["variables"] = {name: keys for name, keys in variables.items() if name in used_variables}
    return settings


def combine_peril_selections(book: Config, perils: Mapping[str, SelectionResult]) -> SelectionResult:
    """Return one result for a book with perils.

    Each peril gets all of its own model keys, and the book keeps none, so that no default of the book reaches a peril.
    """
    peril_keys = ("variables", "tariff", "models", SEVERITY)
    dropped_keys = (*peril_keys, *schema.Model.model_fields, "output")
    settings = {key: value for key, value in book.settings.items() if key not in dropped_keys}
    settings["data"] = _without_empty_lists(settings["data"])
    peril_settings = {}
    for name, result in perils.items():
        selected = {key: result.config[key] for key in peril_keys if key in result.config}
        own_keys = book.settings["perils"].get("models", {}).get(name) or {}
        rate_level = {key: own_keys[key] for key in RATE_LEVEL_KEYS if key in own_keys}
        peril_settings[name] = result.config["perils"]["models"][name] | rate_level | selected
    settings["perils"] = settings["perils"] | {"models": peril_settings}

    searched = {name: result for name, result in perils.items() if len(result.steps)}
    steps = stack_by_peril({name: result.steps for name, result in searched.items()})
    trials = stack_by_peril({name: result.trials for name, result in searched.items()})
    return SelectionResult(steps, trials, settings)


def _without_empty_lists(section: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in section.items() if value != []}


class _Candidate(NamedTuple):
    """The terms that a move would give, with their fit."""

    terms: TermsByParameter
    model: FittedModel


class StepwiseSearch:
    """The search for one model's terms, which runs on construction. A move adds or drops one whole term.

    A term with a fixed value is never dropped, and a main effect stays while its interaction is in the model.

    Attributes:
        terms, model: The selected terms, and their fit.
        steps: A table row for the starting model, and for each move that was taken.
        trials: A table row for each move that was considered.
    """

    def __init__(self, refitter: TermRefitter, criterion: str, interactions: bool) -> None:
        spec = refitter.spec
        _warn_of_ignored_settings(spec)
        self._refitter = refitter
        self._criterion = criterion
        self._fixed_terms = {(fixed.parameter, fixed.term) for fixed in spec.fixed_coefficients}
        self._screened_pairs = list(spec.screened)
        # This holds what each (action, term) did to the coefficients when it was last tried, for a warm start.
        self._shifts: dict[tuple[str, TermKey], CoefficientShift | None] = {}

        self.terms: TermsByParameter = spec.terms
        declared_dispersion = None if interactions else spec.terms.get("dispersion")
        if declared_dispersion is not None:
            # Forward selection starts from a constant dispersion, apart from any terms with fixed values.
            fixed = [term for term in declared_dispersion if self._is_fixed("dispersion", term)]
            self.terms = replace_terms(self.terms, "dispersion", fixed)
        self.model = refitter.fit(self.terms, None, "the full model")
        if self.model.statistics.excess_variance > TOLERATED_PEARSON_SCALE and not interactions:
            warn_of(
                "errors-understated",
                f"{spec.name}: {self.model.overdispersion_text}, so terms that are only noise may be selected. "
                "Try another family, or `anova` with robust errors.",
            )
        self.steps = [self._table_row(self.model, 0, "mean", "start", ())]
        self.trials: list[_Row] = []
        if not self.model.statistics.ranked:
            return

        if interactions:
            self._add_interactions()
        else:
            self._eliminate_from_mean()
        if declared_dispersion is not None and spec.method != "moment":
            self._add_to_dispersion(declared_dispersion)
        self._finish()

    @property
    def config_keys(self) -> dict[str, Any]:
        """The keys that declare the selected model in a config."""
        terms = {parameter: list(map(term_name, selected)) for parameter, selected in self.terms.items()}
        screened = [term_name(term) for term in self._screened_pairs if term in self.terms["mean"]]
        keys = {**self._refitter.spec.settings, **terms, "screened": screened}
        keys.pop("interactions", None)
        return {key: value for key, value in keys.items() if value or key in terms}

    def _is_fixed(self, parameter: str, term: TermKey) -> bool:
        return (parameter, term_name(term)) in self._fixed_terms

    def _add_interactions(self) -> None:
        """Add to the mean the pairs that `search_pairs` accepts, and record every pair that it screens."""
        if monotone := [quoted(name) for name, term in self.model.variables.items() if term.direction]:
            warn_of(
                "term-not-tested",
                f"{self.model.name}: no pair is tried with {listed(monotone)}, as it would undo a monotone curve.",
            )
        for pair_trials in search_pairs(self._refitter, self.terms, self.model, self._criterion):
            step = len(self.steps)
            for trial in pair_trials:
                row = self._table_row(trial.model, step, "mean", "add", trial.pair) | {"evidence": trial.predicted_gain}
                self.trials.append(row | {"taken": trial.is_accepted})
                if trial.is_accepted and trial.model:
                    self.terms = replace_terms(self.terms, "mean", [*self.terms["mean"], trial.pair])
                    self.model = trial.model
                    self.steps.append(row)
                    self._screened_pairs.append(trial.pair)

    def _eliminate_from_mean(self) -> None:
        while True:
            terms = self.terms["mean"]
            droppable = [term for term in terms if not is_marginal(term, terms) and not self._is_fixed("mean", term)]
            if not self._take_best_move("mean", "drop", droppable):
                return

    def _add_to_dispersion(self, declared: Sequence[TermKey]) -> None:
        """Run forward selection over the mean's remaining terms, and those that the config lists for the dispersion."""
        pool = list({frozenset(term): term for term in (*self.terms["mean"], *declared)}.values())
        while True:
            absent = [term for term in pool if set(term) not in map(set, self.terms["dispersion"])]
            # An interaction waits until the terms that it contains are in.
            addable = [term for term in absent if not any(set(other) < set(term) for other in absent)]
            if not self._take_best_move("dispersion", "add", addable):
                return

    def _take_best_move(self, parameter: str, action: str, terms: Sequence[TermKey]) -> bool:
        """Try to add or drop each term, take the move with the lowest criterion, and return whether one was taken.

        On a tie with the current model, the smaller model wins. Of tied moves, the first listed wins.
        """
        candidates, pruned = self._try_moves(parameter, action, terms)
        self._refine_near_ties(candidates)
        to_beat = self._score(self.model) + (_TIE_TOLERANCE if action == "drop" else -_TIE_TOLERANCE)
        best = None
        for term in terms:
            if term not in candidates and term not in pruned:
                continue
            candidate = candidates.get(term)
            row = self._table_row(candidate.model if candidate else None, len(self.steps), parameter, action, term)
            trial_row = row | {"taken": False, "evidence": pruned[term].predicted_gain if term in pruned else np.nan}
            self.trials.append(trial_row)
            if candidate and self._score(candidate.model) < to_beat:
                to_beat = self._score(candidate.model) - _TIE_TOLERANCE
                best = (candidate, row, trial_row)
        if best is None:
            return False
        best_candidate, row, trial_row = best
        self.terms, self.model = best_candidate
        self.steps.append(row)
        trial_row["taken"] = True
        return True

    def _try_moves(
        self, parameter: str, action: str, terms: Sequence[TermKey]
    ) -> tuple[dict[TermKey, _Candidate], dict[TermKey, PrunedFit]]:
        """Return the moves that were fitted, and those that were pruned, each by its term.

        A move that is past the limit on coefficients is in neither.
        """
        candidates: dict[TermKey, _Candidate] = {}
        pruned: dict[TermKey, PrunedFit] = {}
        current = self.terms[parameter]

        def try_move(term: TermKey, cutoff: float) -> None:
            """Fit one move, unless its criterion cannot get below the cutoff, and record the result."""
            moved = [*current, term] if action == "add" else [other for other in current if other != term]
            new_terms = replace_terms(self.terms, parameter, moved)
            warm_start = WarmStart(self.model, shift=self._shifts.get((action, term)))
            try:
                result = self._fit(new_terms, warm_start, f"{action} {term_name(term)}?", cutoff)
            except RatefitError:
                return
            if isinstance(result, PrunedFit):
                pruned[term] = result
                self._shifts[action, term] = result.shift
            else:
                candidates[term] = _Candidate(new_terms, result)
                self._shifts[action, term] = shift_between(self.model, result)

        # On a large book, a cutoff that no move can meet gives each move just one Newton step.
        for term in terms:
            try_move(term, -np.inf)
        # The most promising move is then fitted first, so that its criterion can rule out the others.
        for term in sorted(pruned, key=lambda term: pruned[term].predicted_criterion):
            lowest = np.nanmin(self._scores(candidates.values()))
            if pruned[term].best_possible_criterion < lowest:
                del pruned[term]
                try_move(term, lowest)
        return candidates, pruned

    def _refine_near_ties(self, candidates: dict[TermKey, _Candidate]) -> None:
        """Refit the current model and the leading candidates exactly, if approximate fits cannot rank the best two."""
        lowest, second, *_ = sorted(np.nan_to_num([*self._scores(candidates.values()), np.inf], nan=np.inf))
        if second - lowest < _APPROXIMATE_RESOLUTION:
            self.model = self._exact_fit(self.terms, self.model)
            for term, (terms, model) in candidates.items():
                if self._score(model) < lowest + _APPROXIMATE_RESOLUTION:
                    candidates[term] = _Candidate(terms, self._exact_fit(terms, model))

    def _score(self, model: FittedModel) -> float:
        """Return a model's criterion, or NaN if the model cannot price although the current one can."""
        return model.statistics.criterion(self._criterion) if model.can_price or not self.model.can_price else np.nan

    def _scores(self, candidates: Iterable[_Candidate]) -> list[float]:
        """Return the criterion of the current model, and then that of each candidate."""
        return [self._score(self.model), *(self._score(candidate.model) for candidate in candidates)]

    def _fit(self, terms: TermsByParameter, warm_start: WarmStart, move: str, cutoff: float) -> FittedModel | PrunedFit:
        activity = f"step {len(self.steps)}, {move}"
        return self._refitter.fit_or_prune(terms, warm_start, activity, Cutoff(self._criterion, cutoff))

    def _exact_fit(self, terms: TermsByParameter, model: FittedModel) -> FittedModel:
        if not model.is_approximate:
            return model
        return self._refitter.fit(terms, WarmStart(model), f"step {len(self.steps)}, refitting to full precision")

    def _finish(self) -> None:
        """Give the selected model its notices, and the same criteria that `fit` will give it."""
        if self.model.is_penalised.any():
            # An exact refit would settle the variance components no better than the approximate fit has.
            self.model = self._refitter.with_goodness_of_fit(self.model)
            return
        self.model = self._exact_fit(self.terms, self.model)
        criteria = _criterion_columns(self.model)
        self.steps[-1].update(criteria)
        if taken := [row for row in self.trials if row["taken"]]:
            taken[-1].update(criteria)

    def _table_row(self, model: FittedModel | None, step: int, parameter: str, action: str, term: TermKey) -> _Row:
        """Return the row of one move. `model` is None for a move that was screened out or pruned."""
        return {
            "model": self.model.name,
            "step": step,
            "parameter": parameter,
            "action": action,
            "term": ":".join(term),
            **_criterion_columns(model),
            "evidence": np.nan,
        }


def _warn_of_ignored_settings(spec: ModelSpec) -> None:
    """Warn if the model has a `method` or `std_errors` that a search by likelihood cannot follow."""
    if spec.method == "moment":
        warn_of(
            "selection-by-likelihood",
            f"{spec.name}: terms are selected by likelihood, so it is fitted by `mle` here, not `moment`.",
        )
    elif spec.std_errors == "robust":
        warn_of(
            "selection-by-likelihood",
            f"{spec.name}: terms are selected by likelihood, which ignores robust errors. The tests of `anova` use "
            "them.",
        )


def _criterion_columns(model: FittedModel | None) -> dict[str, float]:
    criteria = {"global_deviance": "deviance", "aic": "aic", "sbc": "sbc"}
    return {column: model.statistics.criterion(name) if model else np.nan for column, name in criteria.items()}
