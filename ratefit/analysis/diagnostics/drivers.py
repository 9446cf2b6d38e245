"""Rank the terms of a tariff by importance, which is how widely each one spreads the premiums of the book.

The measure is the exposure-weighted standard deviation of the log of a term's effect on the premium, with the
frequency and the severity taken together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array, sum_by
from ratefit.data.dataset import Dataset
from ratefit.data.records import Covariates, Records
from ratefit.design.effect import Effect, TermKey, term_name
from ratefit.design.matrix import Design
from ratefit.glm.linalg.null_space import PROBE_TOLERANCE
from ratefit.plan.part import Part
from ratefit.plan.peril_rates import rate_from_parts
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.selected import SelectedRates

_TAIL_SHARE = 0.1  # of the exposure, at each end
_MIN_ADDITIVE_RELATIVITY = 0.01  # keeps the log finite where an additive effect cancels the whole mean rate


class Driver(NamedTuple):
    """The effect on the premium of one term, or of several variables that can only be measured together.

    `low` and `high` are tail means and not percentiles, which would miss a small level with a very high rate.
    """

    term: str
    spread: float  # the exposure-weighted standard deviation of the log of the effect
    low: float  # the mean effect in the bottom decile of the exposure, over the mean effect in the whole book
    high: float  # the same for the top decile

    @classmethod
    def from_log_effects(cls, term: str, log_effects: Array, exposure: Array) -> "Driver":
        """Summarise the log effects of some rows or risk classes, ignoring those with no rate or no exposure."""
        usable = np.flatnonzero(np.isfinite(log_effects) & (exposure > 0))
        if not len(usable):
            return cls(term, 0.0, 1.0, 1.0)
        order = usable[np.argsort(log_effects[usable], kind="stable")]
        log_effects = log_effects[order] - log_effects[order].max()
        share = exposure[order] / exposure[order].sum()
        spread = np.sqrt(share @ (log_effects - share @ log_effects) ** 2)
        # The tail means are read from the Lorenz curve of the effect against the exposure.
        cumulative_exposure = np.append(0, np.cumsum(share))
        cumulative_effect = np.append(0, np.cumsum(share * np.exp(log_effects)))
        lorenz_curve = cumulative_effect / cumulative_effect[-1]
        in_bottom, below_top = np.interp([_TAIL_SHARE, 1 - _TAIL_SHARE], cumulative_exposure, lorenz_curve).tolist()
        return cls(term, float(spread), in_bottom / _TAIL_SHARE, (1 - below_top) / _TAIL_SHARE)


def rank_drivers(drivers: Sequence[Driver]) -> list[Driver]:
    """Return the drivers with the largest spread first. Ties keep their order."""
    return sorted(drivers, key=lambda driver: -round(driver.spread, 9))


def tariff_drivers(tariff: FittedTariff, policies: Dataset) -> list[Driver]:
    """Return the drivers of a tariff, with the largest spread first.

    Variables count as one driver if they interact in a way that makes their main effects arbitrary. So do all the
    variables of a zero share. A tariff with selected rates has the drivers of those.
    """
    if tariff.selected and not tariff.selected.fault:
        return _selected_drivers(tariff.selected, policies)
    effects_by_term = {
        term: effects for component in tariff.components for term, effects in component.tables.items() if term
    }
    zero_share_variables = _zero_share_variables(tariff)
    linked = [term for term, effects in effects_by_term.items() if _is_uncentred_interaction(tariff, term, effects)]
    if zero_share_variables:
        linked.append(zero_share_variables)
    variable_sets = _merge_overlapping(linked)

    drivers = []
    for variables in variable_sets:
        terms = [term for term in effects_by_term if set(term) <= set(variables)]
        with_zero_share = not set(zero_share_variables).isdisjoint(variables)
        drivers.append(_measure_driver(tariff, policies, " and ".join(variables), variables, terms, with_zero_share))
    for term in effects_by_term:
        if not any(set(term) <= set(variables) for variables in variable_sets):
            drivers.append(_measure_driver(tariff, policies, term_name(term), term, [term], with_zero_share=False))
    return rank_drivers(drivers)


def _selected_drivers(rates: SelectedRates, policies: Dataset) -> list[Driver]:
    """Return the drivers of selected rates, in which the variables of any interaction count as one."""
    product, *other_parts = rates.premium
    parts = [*(replace(product, base=1.0, tables=(table,), drifts=()) for table in product.tables), *other_parts]
    source_by_name = rates.variable_by_added_term

    def variables_of(part: Part) -> TermKey:
        names = [dimension.term.name for table in part.tables for dimension in table.dimensions]
        return tuple(source_by_name.get(name, name) for name in names)

    def is_centred_interaction(part: Part) -> bool:
        tables = part.tables
        return len(tables) == 1 and len(tables[0].keys) > 1 and any(key.term.is_penalised for key in tables[0].keys)

    parts_by_title = {part.tables[0].name: [part] for part in parts if is_centred_interaction(part)}
    parts = [part for part in parts if part.tables and not is_centred_interaction(part)]
    for variables in _merge_overlapping(list(map(variables_of, parts))):
        parts_by_title[" and ".join(variables)] = [part for part in parts if set(variables_of(part)) <= set(variables)]
    histograms = policies.blocks.total(_selected_histograms, rates, parts_by_title) or {}
    return rank_drivers([Driver.from_log_effects(title, *np.hstack(blocks)) for title, blocks in histograms.items()])


def _selected_histograms(
    records: Records, rates: SelectedRates, parts_by_title: Mapping[str, Sequence[Part]]
) -> dict[str, list[Array]]:
    """Return what `_log_effect_histogram` does for each group of parts, measured by risk class where that is enough."""
    rows, row_exposure = rates.plan_covariates(records), records.exposure * records.weight
    classes = Covariates.from_classes(rows.class_count, rows.codes)
    class_exposure = sum_by(rows.class_by_row, row_exposure, rows.class_count)
    histograms = {}
    for title, parts in parts_by_title.items():
        has_curve = any(table.polynomials for part in parts for table in part.tables)
        covariates, exposure = (rows, row_exposure) if has_curve else (classes, class_exposure)
        histograms[title] = [_histogram(np.log(rate_from_parts(parts, (), covariates)), exposure)]
    return histograms


def _zero_share_variables(tariff: FittedTariff) -> tuple[str, ...]:
    """Return the rating variables that move the rate through a parameter other than the mean, such as a zero share."""
    names = []
    for parameter in tariff.varying_rate_parameters:
        for effect in tariff.model.layouts[parameter.name].effects:
            names += [name for name in effect.key if name in tariff.rating_variables]
    return tuple(dict.fromkeys(names))


def _is_uncentred_interaction(tariff: FittedTariff, term: TermKey, effects: Sequence[Effect]) -> bool:
    """Return whether a term is an interaction whose main effects cannot be measured apart from it.

    A penalised table of levels is centred. Under any other interaction, a main effect is only the effect at the other
    variable's base level, or at 0 for a slope.
    """
    if len(term) == 1:
        return False
    is_penalised = all(effect.is_penalised for effect in effects)
    return not (is_penalised and all(tariff.rating_variables[name].levels for name in term))


def _merge_overlapping(terms: Sequence[TermKey]) -> list[list[str]]:
    """Return the sets of variables that the terms connect, directly or through other terms."""
    variable_sets: list[list[str]] = []
    for term in terms:
        overlapping = [variables for variables in variable_sets if set(variables) & set(term)]
        variable_sets = [variables for variables in variable_sets if variables not in overlapping]
        names = [name for variables in overlapping for name in variables]
        variable_sets.append(list(dict.fromkeys([*names, *term])))
    return variable_sets


def _measure_driver(
    tariff: FittedTariff,
    policies: Dataset,
    title: str,
    variables: Sequence[str],
    terms: Sequence[TermKey],
    with_zero_share: bool,
) -> Driver:
    """Return the joint effect of some terms, measured over the risk classes if all their variables are factors."""
    components = tariff.components
    if all(tariff.rating_variables[name].levels for name in variables):
        classes = policies.class_totals.by_factors(variables)
        covariates = Covariates.from_classes(len(classes), classes.codes)
        log_effects = _log_effects(covariates, classes.exposure, components, terms, with_zero_share)
        return Driver.from_log_effects(title, log_effects, classes.exposure)
    log_effects, exposure = np.hstack(policies.blocks.total(_log_effect_histogram, components, terms, with_zero_share))
    return Driver.from_log_effects(title, log_effects, exposure)


def _log_effect_histogram(
    records: Records, components: Sequence[FittedTariff], terms: Sequence[TermKey], with_zero_share: bool
) -> list[Array]:
    """Return one block's distinct log effects, rounded to 0.1%, and the exposure at each, as an array (2, values)."""
    exposure = records.exposure * records.weight
    return [_histogram(_log_effects(records.covariates, exposure, components, terms, with_zero_share), exposure)]


def _histogram(log_effects: Array, exposure: Array) -> Array:
    index, distinct = pd.factorize(log_effects.round(3), use_na_sentinel=False)
    return np.array([distinct, np.bincount(index, exposure)])


def _log_effects(
    covariates: Covariates,
    exposure: Array,
    components: Sequence[FittedTariff],
    terms: Sequence[TermKey],
    with_zero_share: bool,
) -> Array:
    """Return the log of the terms' joint effect on each row's premium. The frequency is the first component."""
    contributions = []
    for component in components:
        if effects := [effect for term in terms for effect in component.tables.get(term, ())]:
            contributions.append(_log_mean_effect(component, effects, covariates, exposure))
    if with_zero_share:
        frequency = components[0]
        model = frequency.model
        for parameter in frequency.varying_rate_parameters:
            assert parameter.rate_factor
            design = Design(model.layouts[parameter.name], frequency.at_controls(covariates))
            with np.errstate(divide="ignore"):
                predictor = design.matvec(model.coefficients[model.slice_for(parameter.name)])
                contributions.append(np.log(parameter.rate_factor.value(predictor)))
    return np.asarray(sum(contributions))


def _log_mean_effect(
    component: FittedTariff, effects: Sequence[Effect], covariates: Covariates, exposure: Array
) -> Array:
    """Return the log of the relativity that some effects give each row's mean, or NaN where it is not estimable.

    An additive effect is centred, and then taken as a share of the book's mean rate.
    """
    model = component.model
    design = Design(model.layouts["mean"], component.at_controls(covariates), only=effects)
    predictor = design.matvec(model.coefficients[model.slice_for("mean")])
    for probe in model.null_probes[model.slice_for("mean")].T:
        predictor[np.abs(design.matvec(probe)) > PROBE_TOLERANCE] = np.nan
    if not model.link.is_additive:
        return predictor
    mean_rate = model.statistics.expected_claims / model.statistics.exposure
    mean_effect = np.nansum(predictor * exposure) / exposure.sum()
    return np.asarray(np.log(np.maximum(1 + (predictor - mean_effect) / mean_rate, _MIN_ADDITIVE_RELATIVITY)))
