"""The choice of terms: Tzougas's, backward for the mean and then forward for the dispersion; or that of pairs."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratefit.analysis.components import FREQUENCY, SEVERITY, stack_by_component, stack_tables
from ratefit.analysis.selection.interactions import search_pairs
from ratefit.analysis.selection.refit import TermRefitter, changed
from ratefit.config import schema
from ratefit.config.spec import Config
from ratefit.design.constraints import TermsByParameter
from ratefit.design.effect import TermKey, term_name
from ratefit.errors import RatefitError, listed, quoted
from ratefit.glm.fit import Cutoff, PrunedFit
from ratefit.glm.optimise.warm_start import CoefficientShift, WarmStart, shift_between
from ratefit.glm.result import TOLERATED_PEARSON_SCALE, FittedModel
from ratefit.notices import warn, warn_of
from ratefit.tariff.model_choice import model_notices

_CLOSE = 0.01  # criteria this near are not told apart by sketches
_TIED = 1e-6


class SelectionResult(NamedTuple):
    steps: pd.DataFrame
    trials: pd.DataFrame
    config: dict[str, Any]  # ready to fit


def select_terms(refitters: Iterable[TermRefitter], by: str, config: Config, interactions: bool) -> SelectionResult:
    """A half of which no model is weighed stays as the config has it."""
    if by not in ("aic", "sbc"):
        raise RatefitError(f"Terms are chosen by aic or sbc, not {by!r}.")
    selections = [StepwiseSearch(refitter, by, interactions) for refitter in refitters]
    warn(model_notices(selection.model for selection in selections))
    settings = {key: value for key, value in config.resolved_settings().items() if key != "output" and value != {}}
    settings["data"] = {key: value for key, value in settings["data"].items() if value != []}
    steps, trials, used = {}, {}, set[str]()
    for part, specs in ((FREQUENCY, config.models), (SEVERITY, config.severity_models)):
        own = [each for each in selections if each.model.component == part]
        used |= {name for each in [each.model for each in own] or specs for name in each.variables}
        if not own:
            continue
        section = settings if part == FREQUENCY else settings[SEVERITY]
        section["models"] = {each.model.name: each.keys for each in own}
        if section.get("tariff") not in section["models"]:
            section.pop("tariff", None)
        steps[part] = pd.DataFrame([row for each in own for row in each.steps])
        columns = [*steps[part].columns.drop("evidence"), "taken", "evidence"]
        trials[part] = pd.DataFrame([row for each in own for row in each.trials], columns=columns)
    settings["variables"] = {name: keys for name, keys in settings.get("variables", {}).items() if name in used}
    tables = (
        stack_by_component(each, bool(config.severity_models)) if each else pd.DataFrame() for each in (steps, trials)
    )
    return SelectionResult(next(tables), next(tables), settings)


def combine_peril_selections(book: Config, perils: Mapping[str, SelectionResult]) -> SelectionResult:
    """Each peril gets all of its keys, so that none of the book's defaults reaches it."""
    own_keys = ("variables", "tariff", "models", SEVERITY)
    keys = {
        key: value
        for key, value in book.settings.items()
        if key not in (*own_keys, *schema.Model.model_fields, "output")
    }
    keys["data"] = {key: value for key, value in keys["data"].items() if value != []}
    models = {
        name: each.config["perils"]["models"][name] | {key: each.config[key] for key in own_keys if key in each.config}
        for name, each in perils.items()
    }
    weighed = {name: each for name, each in perils.items() if len(each.steps)}
    steps = stack_tables({name: each.steps for name, each in weighed.items()}, "peril")
    trials = stack_tables({name: each.trials for name, each in weighed.items()}, "peril")
    return SelectionResult(steps, trials, keys | {"perils": keys["perils"] | {"models": models}})


class _Move(NamedTuple):
    terms: TermsByParameter
    model: FittedModel


class StepwiseSearch:
    """`steps` are the moves taken and `trials` all those weighed. A term with a fixed value always stays."""

    def __init__(self, refitter: TermRefitter, by: str, interactions: bool) -> None:
        self._refitter, self._by = refitter, by
        spec = refitter.spec
        if spec.method == "moment":
            warn_of(
                "selection-by-likelihood",
                f"{spec.name}: terms are judged by likelihood, so it is fitted by `mle` here, not `moment`.",
            )
        elif spec.std_errors == "robust":
            warn_of(
                "selection-by-likelihood",
                f"{spec.name}: terms are judged by likelihood, which ignores robust errors. `anova` does not.",
            )
        self._kept = {(held.parameter, held.term) for held in spec.fixed_coefficients}
        self.terms: TermsByParameter = spec.terms
        self._screened = list(spec.screened)
        written = None if interactions else spec.terms.get("dispersion")
        if written is not None:
            kept = [term for term in written if ("dispersion", term_name(term)) in self._kept]
            self.terms = changed(self.terms, "dispersion", kept)
        self.model = refitter.fit(self.terms, None, "the full model")
        if self.model.statistics.excess_variance > TOLERATED_PEARSON_SCALE and not interactions:
            effect = "so noise will pass for signal here. Try another family, or `anova` with robust errors."
            warn_of("errors-understated", f"{spec.name}: {self.model.overdispersion_text}, {effect}")
        self.steps = [self._row(self.model, 0, "mean", "start", ())]
        self.trials: list[dict[str, object]] = []
        if not self.model.statistics.ranked:
            return
        self._shifts: dict[
            tuple[str, TermKey], CoefficientShift | None
        ] = {}  # what each move did when it was last tried
        if interactions:
            self._add_pairs()
        while not interactions and self._take_best("mean", "drop", self._droppable()):
            pass
        if written is not None and spec.method != "moment":
            candidates = list({frozenset(term): term for term in (*self.terms["mean"], *written)}.values())
            while self._take_best("dispersion", "add", self._addable(candidates)):
                pass
        self._finish()

    @property
    def keys(self) -> dict[str, Any]:
        """The model's, for a config."""
        terms = {parameter: list(map(term_name, own)) for parameter, own in self.terms.items()}
        screened = [term_name(term) for term in self._screened if term in self.terms["mean"]]
        return {
            key: value
            for key, value in {**self._refitter.spec.settings, **terms, "screened": screened}.items()
            if value or key in terms
        }

    def _add_pairs(self) -> None:
        if monotone := [quoted(name) for name, term in self.model.variables.items() if term.direction]:
            warn_of(
                "term-not-tested",
                f"{self.model.name}: no pair is tried with {listed(monotone)}, as it would undo a monotone curve.",
            )
        for tried in search_pairs(self._refitter, self.terms, self.model, self._by):
            step = len(self.steps)
            for pair, evidence, model, taken in tried:
                row = self._row(model, step, "mean", "add", pair) | {"evidence": evidence}
                self.trials.append(row | {"taken": taken})
                if taken and model:
                    self.terms, self.model = changed(self.terms, "mean", [*self.terms["mean"], pair]), model
                    self.steps.append(row)
                    self._screened.append(pair)

    def _droppable(self) -> list[TermKey]:
        terms = self.terms["mean"]
        outermost = [term for term in terms if not any(set(term) < set(other) for other in terms)]
        return [term for term in outermost if ("mean", term_name(term)) not in self._kept]

    def _addable(self, candidates: Sequence[TermKey]) -> list[TermKey]:
        waiting = [term for term in candidates if set(term) not in map(set, self.terms["dispersion"])]
        return [term for term in waiting if not any(set(other) < set(term) for other in waiting)]

    def _take_best(self, parameter: str, action: str, candidates: Sequence[TermKey]) -> bool:
        moves, pruned = self._try_moves(parameter, action, candidates)
        rivals = [self.model, *(move.model for move in moves.values())]
        lowest, second, *_ = sorted(np.nan_to_num([*map(self._score, rivals), np.inf], nan=np.inf))
        if second - lowest < _CLOSE:
            self.model = self._exact(_Move(self.terms, self.model)).model
            moves |= {t: self._exact(move) for t, move in moves.items() if self._score(move.model) < lowest + _CLOSE}

        best = None
        # A term must earn its place: on a tie, the smaller model wins. Of tied moves, the first listed does.
        threshold = self._score(self.model) + (_TIED if action == "drop" else -_TIED)
        for term in (each for each in candidates if each in moves or each in pruned):
            move = moves.get(term)
            row = self._row(move.model if move else None, len(self.steps), parameter, action, term)
            self.trials.append(row | {"taken": False, "evidence": pruned.get(term, np.nan)})
            if move and (score := self._score(move.model)) < threshold:
                threshold, best = score - _TIED, (move, row, self.trials[-1])
        if best:
            (self.terms, self.model), row, trial = best
            self.steps.append(row)
            trial["taken"] = True
        return best is not None

    def _try_moves(
        self, parameter: str, action: str, candidates: Sequence[TermKey]
    ) -> tuple[dict[TermKey, _Move], dict[TermKey, float]]:
        """Return the moves that were fitted, and the predicted gains of those that were pruned."""
        moves, pruned, present = dict[TermKey, _Move](), dict[TermKey, PrunedFit](), self.terms[parameter]

        def try_move(term: TermKey, cutoff: float) -> None:
            after = [*present, term] if action == "add" else [each for each in present if each != term]
            terms = changed(self.terms, parameter, after)
            warm_start = WarmStart(self.model, shift=self._shifts.get((action, term)))
            try:
                result = self._fit(terms, warm_start, f"{action} {term_name(term)}?", cutoff)
            except RatefitError:  # past the limit on coefficients
                return
            if isinstance(result, PrunedFit):
                pruned[term], self._shifts[action, term] = result, result.shift
            else:
                moves[term], self._shifts[action, term] = _Move(terms, result), shift_between(self.model, result)

        # On a large book, a cutoff that none can meet gives each one Newton step. The most promising is then fitted
        # first.
        for term in candidates:
            try_move(term, -np.inf)
        for term in sorted(pruned, key=lambda term: pruned[term].predicted_criterion):
            lowest = np.nanmin([self._score(self.model), *(self._score(each.model) for each in moves.values())])
            if pruned[term].best_possible_criterion < lowest:
                del pruned[term]
                try_move(term, lowest)
        return moves, {term: each.predicted_gain for term, each in pruned.items()}

    def _score(self, model: FittedModel) -> float:
        return model.statistics.criterion(self._by) if model.can_price or not self.model.can_price else np.nan

    def _fit(
        self, terms: TermsByParameter, warm_start: WarmStart, doing: str, cutoff: float
    ) -> FittedModel | PrunedFit:
        doing = f"step {len(self.steps)}, {doing}"
        return self._refitter.fit_or_prune(terms, warm_start, doing, Cutoff(self._by, cutoff))

    def _exact(self, move: _Move) -> _Move:
        if not move.model.is_approximate:
            return move
        doing = f"step {len(self.steps)}, the last digits"
        return move._replace(model=self._refitter.fit(move.terms, WarmStart(move.model), doing))

    def _finish(self) -> None:
        """The chosen model has its warnings, and the figures that `fit` will give it."""
        if self.model.is_penalised.any():  # its strengths are no more settled than a sketch's
            self.model = self._refitter.reviewed(self.model)
            return
        self.model = self._exact(_Move(self.terms, self.model)).model
        taken = [each for each in self.trials if each["taken"]]
        for row in (self.steps[-1], *taken[-1:]):
            row.update(_criteria(self.model))

    def _row(
        self, model: FittedModel | None, step: int, parameter: str, action: str, term: TermKey
    ) -> dict[str, object]:
        """A move that was turned away or given up has no model."""
        where = {
            "model": self.model.name,
            "step": step,
            "parameter": parameter,
            "action": action,
            "term": ":".join(term),
        }
        return {**where, **_criteria(model), "evidence": np.nan}


def _criteria(model: FittedModel | None) -> dict[str, float]:
    names = {"global_deviance": "deviance", "aic": "aic", "sbc": "sbc"}
    return {column: model.statistics.criterion(name) if model else np.nan for column, name in names.items()}
