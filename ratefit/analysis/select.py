"""The choice of terms: Tzougas's, backward for the mean and then forward for the dispersion; or that of pairs."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratefit.analysis.pairs import search_pairs
from ratefit.analysis.parts import FREQUENCY, SEVERITY, by_part, stacked
from ratefit.analysis.refitter import Refitter, changed
from ratefit.config import schema
from ratefit.config.spec import Config
from ratefit.engine.fitted_model import FittedModel
from ratefit.engine.scatter import TOLERATED_EXCESS
from ratefit.errors import RatefitError, listed, quoted
from ratefit.messages import log, warn
from ratefit.pricing.choice import model_warnings
from ratefit.terms.effect import TermKey, term_name
from ratefit.terms.model_layout import Terms


class Selected(NamedTuple):
    steps: pd.DataFrame
    trials: pd.DataFrame
    config: dict[str, Any]  # ready to fit


def select_terms(refitters: Iterable[Refitter], by: str, config: Config, interactions: bool) -> Selected:
    """A half of which no model is weighed stays as the config has it."""
    if by not in ("aic", "sbc"):
        raise RatefitError(f"Terms are chosen by aic or sbc, not {by!r}.")
    selections = [Selection(refitter, by, interactions) for refitter in refitters]
    warn(model_warnings(selection.model for selection in selections))
    settings = {key: value for key, value in config.resolved().items() if key != "output" and value != {}}
    settings["data"] = {key: value for key, value in settings["data"].items() if value != []}
    steps, trials, used = {}, {}, set[str]()
    for part, specs in ((FREQUENCY, config.models), (SEVERITY, config.severities)):
        own = [each for each in selections if each.model.family.of_costs == (part == SEVERITY)]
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
    tables = (by_part(each, bool(config.severities)) if each else pd.DataFrame() for each in (steps, trials))
    return Selected(next(tables), next(tables), settings)


def of_perils(book: Config, perils: Mapping[str, Selected]) -> Selected:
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
    steps = stacked({name: each.steps for name, each in weighed.items()}, "peril")
    trials = stacked({name: each.trials for name, each in weighed.items()}, "peril")
    return Selected(steps, trials, keys | {"perils": keys["perils"] | {"models": models}})


class Selection:
    """`steps` are the moves taken and `trials` all those weighed. A term with a fixed value always stays."""

    def __init__(self, refitter: Refitter, by: str, interactions: bool) -> None:
        self._refitter, self._by = refitter, by
        spec = refitter.spec
        if spec.method == "moment":
            log.warning("%s: terms are judged by likelihood, so it is fitted by `mle` here, not `moment`.", spec.name)
        elif spec.std_errors == "robust":
            log.warning("%s: terms are judged by likelihood, which ignores robust errors. `anova` does not.", spec.name)
        self._kept = {(held.parameter, held.term) for held in spec.held}
        self.terms: Terms = spec.terms
        self._screened = list(spec.screened)
        written = None if interactions else spec.terms.get("dispersion")
        if written is not None:
            kept = [term for term in written if ("dispersion", term_name(term)) in self._kept]
            self.terms = changed(self.terms, "dispersion", kept)
        self.model = refitter.fit(self.terms, None, "the full model")
        if self.model.statistics.excess_variance > TOLERATED_EXCESS and not interactions:
            effect = "so noise will pass for signal here. Try another family, or `anova` with robust errors."
            log.warning("%s: %s, %s", spec.name, self.model.excess_told, effect)
        self.steps = [self._row(self.model, 0, "mean", "start", ())]
        self.trials: list[dict[str, object]] = []
        if not self.model.statistics.ranked:
            return
        if interactions:
            self._add_pairs()
            return
        while self._take_best("mean", "drop", self._droppable()):
            pass
        if written is not None and spec.method != "moment":
            candidates = list({frozenset(term): term for term in (*self.terms["mean"], *written)}.values())
            while self._take_best("dispersion", "add", self._addable(candidates)):
                pass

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
            log.warning(
                "%s: no pair is tried with %s, as it would undo a monotone curve.", self.model.name, listed(monotone)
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
        best = None
        # A term must earn its place: on a tie, the smaller model wins.
        threshold = self.model.statistics.criterion(self._by) + (1e-6 if action == "drop" else -1e-6)
        for term in candidates:
            own = self.terms[parameter]
            terms = changed(self.terms, parameter, [*own, term] if action == "add" else [t for t in own if t != term])
            try:
                model = self._refitter.fit(terms, self.model, f"step {len(self.steps)}, {action} {term_name(term)}?")
            except RatefitError:  # past the limit on coefficients
                continue
            row = self._row(model, len(self.steps), parameter, action, term)
            self.trials.append(row | {"taken": False})
            score = model.statistics.criterion(self._by) if model.can_price or not self.model.can_price else np.nan
            if score < threshold:
                threshold, best = score, (terms, model, row, self.trials[-1])
        if best:
            self.terms, self.model, row, trial = best
            self.steps.append(row)
            trial["taken"] = True
        return best is not None

    def _row(
        self, model: FittedModel | None, step: int, parameter: str, action: str, term: TermKey
    ) -> dict[str, object]:
        """A pair that the screen turned away has no model."""
        where = {
            "model": self.model.name,
            "step": step,
            "parameter": parameter,
            "action": action,
            "term": ":".join(term),
        }
        names = {"global_deviance": "deviance", "aic": "aic", "sbc": "sbc"}
        scores = {column: model.statistics.criterion(name) if model else np.nan for column, name in names.items()}
        return {**where, **scores, "evidence": np.nan}
