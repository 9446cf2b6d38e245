"""Choosing the bands and groups of `auto` variables, once for all the models of a run.

Each is fitted with a penalty beside its model's other terms. Around that fit, each fine level has an estimate and a
weight of its own, and the runs of neighbours with the least SBC are found exactly.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit.analysis.selection.refit import TermRefitter
from ratefit.arrays import Array
from ratefit.component import Component
from ratefit.config.spec import Config, ModelSpec
from ratefit.data.claims.severity_records import severity_dataset
from ratefit.data.dataset import Dataset
from ratefit.data.records import Covariates
from ratefit.design.effect import Effect, term_name
from ratefit.design.matrix import Design
from ratefit.errors import RatefitError, listed, quoted
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.result import FitStatus, FittedModel
from ratefit.glm.smoothing.score_test import ScoreScreen
from ratefit.terms.base import FusedFactor, Term

MOST_GROUPS = 12
_MOST_LEVELS = 1000  # more are first pooled with those of the nearest rates
_LEAST_INFORMATION = 2.0


def fuse(config: Config, variables: Mapping[str, Term], policies: Dataset) -> dict[str, FusedFactor]:
    """By the frequency, unless only the severity has the variable."""
    specs = config.all_models
    pilots = defaultdict[int, dict[str, str]](dict)  # a model, and the parameter by which it judges each variable
    for name in (name for name, term in variables.items() if term.needs_fusing):
        uses = [(p, n) for n, spec in enumerate(specs) for p, own in spec.terms.items() if any(name in t for t in own)]
        # A family with a dispersion knows best what is noise.
        parameter, number = min(
            uses, key=lambda use: (use[1] >= len(config.models), use[0] != "mean", not specs[use[1]].family.law)
        )
        pilots[number][name] = parameter
    fused = {}
    for number, own in pilots.items():
        dataset = severity_dataset(policies, config.cap) if specs[number].component is Component.SEVERITY else policies
        workspace = Workspace(dataset)
        model = _pilot(specs[number], own, variables, workspace)
        for parameter in dict.fromkeys(own.values()):
            terms = [variables[name] for name in own if own[name] == parameter]
            effects = [Effect((t,), np.arange(len(t.levels))[:, None], np.arange(len(t.levels)), 0) for t in terms]
            for term, sums in zip(terms, ScoreScreen(model, workspace, parameter).level_scores(effects), strict=True):
                loss = _Loss.of(model, parameter, _effects(model, parameter, term), *sums)
                fused[term.name] = term.fuse_levels(_groups(term, loss, dataset))
    return {name: fused[name] for name in variables if name in fused}


def _pilot(spec: ModelSpec, own: Mapping[str, str], variables: Mapping[str, Term], workspace: Workspace) -> FittedModel:
    terms = {p: (*ts, *((n,) for n in own if own[n] == p and (n,) not in ts)) for p, ts in spec.terms.items()}
    fusing = {term_name(t) for ts in terms.values() for t in ts if any(variables[name].needs_fusing for name in t)}
    spec = replace(spec, fixed_coefficients=tuple(each for each in spec.fixed_coefficients if each.term not in fusing))
    model = TermRefitter(spec, variables, workspace, strict=False).fit(
        terms, None, f"choosing the levels of {listed(list(own))}"
    )
    if model.status == FitStatus.FAILED:
        raise RatefitError(
            f"`auto` chooses the levels of {listed(list(map(quoted, own)))} under model {quoted(spec.name)}, and "
            f"{model.notices[-1].message}\n"
            "List a simpler model first, or give the levels yourself."
        )
    return model


def _effects(model: FittedModel, parameter: str, term: Term) -> Array:
    layout, risks = (
        model.layouts[parameter],
        Covariates.from_classes(len(term.levels), {term.name: np.arange(len(term.levels))}),
    )
    return Design(layout, risks, only=[layout.effect_by_term[term.name,]]).matvec(
        model.coefficients[model.slice_for(parameter)]
    )


class _Loss(NamedTuple):
    """Two sums for each level, and what a run of levels with such sums gains by having an effect of its own."""

    effect: Array
    size: Array
    moment: Array
    gain: Callable[[Array, Array], Array]

    @classmethod
    def of(cls, model: FittedModel, parameter: str, effect: Array, score: Array, information: Array) -> "_Loss":
        """A square would make far too much of a few claims or of one large one, so a GLM's own deviance is used."""
        weight, family = np.maximum(information, 0.0), model.family
        if parameter == "mean" and not model.link.is_additive and not family.needs_single_claims:
            actual = np.maximum(weight + score, 0)
            if family.support.is_discrete:  # the Poisson deviance, and otherwise the gamma's
                return cls(
                    effect, weight * np.exp(-effect), actual, lambda n, total: 2 * total * (np.log(total / n) - 1)
                )
            return cls(effect, weight, actual * np.exp(effect), lambda n, total: -2 * n * np.log(total / n))
        # An additive effect is in the rate's own unit, which may be money.
        unit = (
            model.statistics.actual_claims / model.statistics.exposure
            if parameter == "mean" and model.link.is_additive
            else 1.0
        )
        return cls(effect / unit, weight * unit**2, (weight * effect + score) * unit, lambda n, total: total**2 / n)


def _groups(term: Term, loss: _Loss, dataset: Dataset) -> Array:
    """Steps keep their order. Other levels are put in the order of their shrunken effects."""
    claims = dataset.class_totals.by_level(term.name, len(term.levels))[1]
    order = np.arange(len(term.cuts) + 1) if term.cuts else np.argsort(loss.effect.round(8), kind="stable")
    pool = np.arange(len(order)) * min(len(order), _MOST_LEVELS) // len(order)
    columns = (loss.size, loss.moment, claims, np.ones(len(claims)))
    totals = [np.append(0, np.cumsum(np.bincount(pool, each[order]))) for each in columns]
    size, moment, claimed, members = (each - each[:, None] for each in totals)  # of the run from a row to a column
    with np.errstate(all="ignore"):
        # A cut could have fallen anywhere, and a level could have gone to any group. Noise alone would earn that much.
        freedom = np.log(len(order)) if term.cuts else 2 * members * np.log(len(order) / members)
        cost = np.log(max(dataset.total_weight, 2.0)) + freedom - loss.gain(size, moment)
    cost = np.where((members > 0) & (size >= _LEAST_INFORMATION) & (claimed > 0) & np.isfinite(cost), cost, np.inf)
    group = np.zeros(len(term.levels), dtype=np.intp)
    group[order] = np.searchsorted(_cheapest(cost), pool, side="right")
    return group


def _cheapest(cost: Array) -> list[int]:
    """The starts of all runs but the first, by dynamic programming."""
    best, starts = [cost[0]], list[Array]()
    for _ in range(MOST_GROUPS - 1):
        longer = (best[-1][:, None] + cost).round(6)
        starts.append(longer.argmin(axis=0))
        best.append(longer.min(axis=0))
    cuts = [len(cost) - 1]
    for own in reversed(starts[: int(np.argmin([each[-1] for each in best]))]):
        cuts.append(int(own[cuts[-1]]))
    return cuts[:0:-1]
