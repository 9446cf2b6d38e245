"""Choose the bands and groups of `auto` variables, once for all the models of a run.

Each variable is first fitted with a penalty on its fine levels, beside the other terms of a pilot model. The score and
the information at that fit give each fine level an estimate and a weight of its own. The levels are put in order, and
dynamic programming finds exactly the partition into runs of adjacent levels that has the lowest SBC.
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
from ratefit.partitioning import optimal_cuts, pool_items, run_sums
from ratefit.terms.base import FusedFactor, Term

_MAX_GROUPS = 12
_MIN_GROUP_INFORMATION = 2.0  # for a Poisson, the information is the expected number of claims


def choose_auto_levels(config: Config, variables: Mapping[str, Term], policies: Dataset) -> dict[str, FusedFactor]:
    """Return each `auto` variable as a plain factor, chosen by the frequency unless only the severity has it."""
    # For each pilot model, by its index, this holds the parameter in which each of its `auto` variables is judged.
    pilots = defaultdict[int, dict[str, str]](dict)
    for name, term in variables.items():
        if term.needs_fusing:
            model_index, parameter = _choose_pilot(config, name)
            pilots[model_index][name] = parameter

    fused = {}
    for model_index, parameter_by_variable in pilots.items():
        spec = config.all_models[model_index]
        dataset = severity_dataset(policies, config.cap) if spec.component is Component.SEVERITY else policies
        workspace = Workspace(dataset)
        model = _fit_pilot(spec, parameter_by_variable, variables, workspace)
        for parameter in dict.fromkeys(parameter_by_variable.values()):
            terms = [variables[name] for name, judged_in in parameter_by_variable.items() if judged_in == parameter]
            level_scores = ScoreScreen(model, workspace, parameter).level_scores(list(map(_indicator_effect, terms)))
            for term, (score, information) in zip(terms, level_scores, strict=True):
                effects = _fitted_level_effects(model, parameter, term)
                likelihood = _LevelLikelihood.from_scores(model, parameter, effects, score, information)
                fused[term.name] = term.fuse_levels(_group_levels(term, likelihood, dataset))
    return {name: fused[name] for name in variables if name in fused}


def _choose_pilot(config: Config, variable: str) -> tuple[int, str]:
    """Return the index of the model, and the name of the parameter, by which to choose a variable's levels.

    A frequency is preferred to a severity, and then the mean to another parameter. Next a mixed Poisson family is
    preferred, since its dispersion best separates noise from signal. Of equal choices, the first is taken.
    """
    specs = config.all_models
    uses = []
    for model_index, spec in enumerate(specs):
        for parameter, terms in spec.terms.items():
            if any(variable in term for term in terms):
                uses.append((model_index, parameter))

    def preference(use: tuple[int, str]) -> tuple[bool, bool, bool]:
        model_index, parameter = use
        is_severity = model_index >= len(config.models)
        return is_severity, parameter != "mean", not specs[model_index].family.law

    return min(uses, key=preference)


def _fit_pilot(
    spec: ModelSpec, parameter_by_variable: Mapping[str, str], variables: Mapping[str, Term], workspace: Workspace
) -> FittedModel:
    """Return the fit of a model with a main effect for each of its `auto` variables, and no fixed values for any."""
    terms = dict(spec.terms)
    for name, parameter in parameter_by_variable.items():
        if (name,) not in terms[parameter]:
            terms[parameter] = (*terms[parameter], (name,))
    all_terms = [term for parameter_terms in terms.values() for term in parameter_terms]
    auto_terms = {term_name(term) for term in all_terms if any(variables[name].needs_fusing for name in term)}
    other_fixed = tuple(fixed for fixed in spec.fixed_coefficients if fixed.term not in auto_terms)
    refitter = TermRefitter(
        replace(spec, fixed_coefficients=other_fixed), variables, workspace, checks_claim_volume=False
    )
    names = list(parameter_by_variable)
    model = refitter.fit(terms, None, f"choosing the levels of {listed(names)}")
    if model.status == FitStatus.FAILED:
        raise RatefitError(
            f"`auto` chooses the levels of {listed(list(map(quoted, names)))} under model {quoted(spec.name)}, and "
            f"{model.notices[-1].message}\n"
            "List a simpler model first, or give the levels yourself."
        )
    return model


def _indicator_effect(term: Term) -> Effect:
    """Return an unpenalised effect with a coefficient for every level of a factor."""
    level_count = len(term.levels)
    return Effect((term,), np.arange(level_count)[:, None], np.arange(level_count), 0)


def _fitted_level_effects(model: FittedModel, parameter: str, term: Term) -> Array:
    """Return the pilot's shrunken main effect of each level, on the link scale."""
    layout = model.layouts[parameter]
    levels = Covariates.from_classes(len(term.levels), {term.name: np.arange(len(term.levels))})
    design = Design(layout, levels, only=[layout.effect_by_term[(term.name,)]])
    return design.matvec(model.coefficients[model.slice_for(parameter)])


class _LevelLikelihood(NamedTuple):
    """An approximate likelihood for a factor's levels, with two sufficient statistics that add up over a group.

    A group's own estimate is its total over its weight. `gain(weight, total)` is twice its log-likelihood at that
    estimate, apart from terms whose sum is the same for every partition.
    """

    effect: Array  # of each level in the pilot fit
    weight: Array
    total: Array
    gain: Callable[[Array, Array], Array]

    @classmethod
    def from_scores(
        cls, model: FittedModel, parameter: str, effect: Array, score: Array, information: Array
    ) -> "_LevelLikelihood":
        """Return a Poisson or gamma likelihood for a mean with a log link, and otherwise a normal one.

        A normal likelihood would make far too much of a few claims or of one large one, so the deviance of a GLM is
        used wherever it applies.
        """
        information = np.maximum(information, 0.0)
        is_mean = parameter == "mean"
        if is_mean and not model.link.is_additive and not model.family.needs_single_claims:
            actual = np.maximum(information + score, 0)
            if model.family.support.is_discrete:
                return cls(effect, information * np.exp(-effect), actual, _poisson_gain)
            return cls(effect, information, actual * np.exp(effect), _gamma_gain)
        unit = 1.0
        if is_mean and model.link.is_additive:
            # An additive effect is in the rate's own unit, which may be a currency.
            unit = model.statistics.actual_claims / model.statistics.exposure
        return cls(effect / unit, information * unit**2, (information * effect + score) * unit, _normal_gain)


def _poisson_gain(weight: Array, total: Array) -> Array:
    return np.asarray(2 * total * (np.log(total / weight) - 1))


def _gamma_gain(weight: Array, total: Array) -> Array:
    return np.asarray(-2 * weight * np.log(total / weight))


def _normal_gain(weight: Array, total: Array) -> Array:
    return np.asarray(total**2 / weight)


def _group_levels(term: Term, likelihood: _LevelLikelihood, dataset: Dataset) -> Array:
    """Return the group of each level, numbered from 0, under the partition with the lowest SBC.

    The steps of a number keep their order. Other levels are put in the order of their shrunken effects. A group must
    have a claim.
    """
    _, claims = dataset.class_totals.by_level(term.name, len(term.levels))
    order = np.arange(len(term.cuts) + 1) if term.cuts else np.argsort(likelihood.effect.round(8), kind="stable")
    level_count = len(order)
    pool = pool_items(level_count)
    weight, total, run_claims, run_levels = (
        run_sums(pool, by_level[order])
        for by_level in (likelihood.weight, likelihood.total, claims, np.ones(len(claims)))
    )
    with np.errstate(all="ignore"):
        # A cut could have fallen anywhere, and a level could have gone to any group. Noise alone would gain this much.
        search_penalty = np.log(level_count) if term.cuts else 2 * run_levels * np.log(level_count / run_levels)
        sbc = np.log(max(dataset.total_weight, 2.0)) + search_penalty - likelihood.gain(weight, total)
    is_allowed = (run_levels > 0) & (weight >= _MIN_GROUP_INFORMATION) & (run_claims > 0) & np.isfinite(sbc)
    sbc = np.where(is_allowed, sbc, np.inf)
    group = np.zeros(len(term.levels), dtype=np.intp)
    group[order] = np.searchsorted(optimal_cuts(sbc, _MAX_GROUPS), pool, side="right")
    return group
