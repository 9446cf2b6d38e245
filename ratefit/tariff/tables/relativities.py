"""This module builds `relativities.csv`: the base rate and each level's relativity, with 95% Wald intervals.

Each row is a contrast, that is, a linear combination of the coefficients, with the control variables at their
`price_at`. The table comes from the model and not from the rating plan, because a plan has no covariance.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Z_95, Array
from ratefit.component import Component
from ratefit.data.class_totals import ClassTotals, MarginalTotals
from ratefit.data.dataset import Dataset
from ratefit.design.effect import TermKey, term_name
from ratefit.glm.inference.contrasts import TermContrasts, exposure_and_claims, not_estimable, term_contrasts
from ratefit.glm.result import CoefficientState, FittedModel
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.tables.credibility import credibility_by_term
from ratefit.tariff.tabulate import base_level_rows

COLUMNS = [
    *("model", "term", "level", "exposure", "claims"),
    *("relativity", "lower", "upper", "fixed", "effect", "credibility"),
]


class _RateScale(NamedTuple):
    """The constant that takes the model's mean parameter to the tariff's rate per policy-year."""

    factor: float
    log_gradient: Array  # of the log of the factor, with respect to the coefficients


def relativities_table(tariffs: Sequence[FittedTariff], dataset: Dataset) -> pd.DataFrame:
    """Return the relativities of every tariff that can price. A severity's table has the further column `amount`."""
    tables = [table for tariff in tariffs if tariff.model.can_price for table in _term_tables(tariff, dataset)]
    columns = [*COLUMNS, "amount"] if dataset.roles.component is Component.SEVERITY else COLUMNS
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=columns)


def _term_tables(tariff: FittedTariff, dataset: Dataset) -> Iterator[pd.DataFrame]:
    """Yield the rows of the base rate, whose term is empty, and then those of each other term."""
    model = tariff.model
    totals = dataset.policy_totals
    base_rows = base_level_rows(model)
    scale = _rate_scale(tariff, totals)
    effects_by_term = tariff.tables
    rows_by_term = {
        term: term_contrasts(model, "mean", term, effects, totals) for term, effects in effects_by_term.items()
    }
    credibilities = credibility_by_term(tariff, rows_by_term, dataset)
    for term, rows in rows_by_term.items():
        contrasts = _rebase_contrasts(term, rows, base_rows)
        estimate = contrasts @ model.coefficients
        estimate[not_estimable(model, contrasts) | rows.unseen | _is_never_priced(tariff, term, totals)] = np.nan
        relativity, lower, upper = _relativities_with_limits(tariff, contrasts, estimate, scale, is_base_rate=not term)
        exposure, claims, *amounts = exposure_and_claims(rows, model, term, effects_by_term[term], dataset)
        columns = {
            "model": model.name,
            "term": term_name(term),
            "level": rows.levels,
            "exposure": exposure,
            "claims": claims,
            "relativity": relativity,
            "lower": lower,
            "upper": upper,
            "fixed": _is_fixed(model, contrasts),
            "effect": tariff.effect,
            "credibility": credibilities.get(term, np.nan),
        }
        if amounts:
            columns["amount"] = amounts[0]
        yield pd.DataFrame(columns)


def _rebase_contrasts(term: TermKey, rows: TermContrasts, base_rows: Mapping[TermKey, Any]) -> Any:
    """Return a term's contrasts, with the effect of each declared base level moved from its term to the base rate."""
    if base_rows and not term:
        return rows.contrasts + sum(base_rows.values())
    if term in base_rows:
        # The row is repeated by indexing, because a sparse matrix does not broadcast.
        return rows.contrasts - base_rows[term][np.zeros(len(rows.levels), np.intp)]
    return rows.contrasts


def _relativities_with_limits(
    tariff: FittedTariff, contrasts: Any, estimate: Array, scale: _RateScale, is_base_rate: bool
) -> Array:
    """Return the relativities and their lower and upper limits, with shape (3, rows), by the delta method.

    In a multiplicative tariff only the base rate is multiplied by `scale`, and so carries its error. In an additive
    tariff every row is.
    """
    model = tariff.model
    # This is the derivative of each row, on the link scale, with respect to the log of the scale.
    scale_weight = estimate if model.link.is_additive else float(is_base_rate)
    variances = model.variances(contrasts, scale_weight, scale.log_gradient)
    variances += np.where(scale_weight != 0, np.square(scale_weight) * tariff.off_balance_error.variance, 0.0)
    margin = np.where(variances > 0, Z_95 * np.sqrt(variances), np.nan)
    with np.errstate(over="ignore"):
        on_link_scale = estimate + np.array([np.zeros(len(margin)), -margin, margin])
        if model.link.is_additive:
            return np.asarray(scale.factor * on_link_scale)
        return np.asarray(np.exp(on_link_scale) * (scale.factor if is_base_rate else 1))


def _is_fixed(model: FittedModel, contrasts: Any) -> Array:
    """Return, for each row, whether it depends on some coefficient that the user fixed, and on no other."""
    is_fixed = model.states == CoefficientState.FIXED
    uses_fixed = abs(contrasts) @ (1.0 * is_fixed) > 0
    uses_other = abs(contrasts) @ (1.0 * ~is_fixed) > 0
    return np.asarray(uses_fixed & ~uses_other)


def _is_never_priced(tariff: FittedTariff, term: TermKey, totals: MarginalTotals) -> Array | bool:
    """Return, for each level of an additive tariff's term, whether all its classes have no claims and no rate."""
    if not tariff.model.zero_rate or not term or not set(term) <= set(tariff.class_factors):
        return False
    return np.asarray(totals.total(_claims_plus_priced_classes, tariff, term).by_factors(term).response == 0)


def _claims_plus_priced_classes(classes: ClassTotals, tariff: FittedTariff, term: TermKey) -> ClassTotals:
    """Return the totals for each level of a term, with 1 added to the response for each class that has a rate."""
    has_rate = np.isfinite(tariff.peril_rates.rates(classes.covariates()).frequency)
    return replace(classes, response=classes.response + has_rate).by_factors(term)


def _rate_scale(tariff: FittedTariff, totals: MarginalTotals) -> _RateScale:
    """Return the tariff's yearly factor, times any constant factor of the family such as one minus the zero share."""
    model = tariff.model
    scale = tariff.yearly_factor
    log_gradient = tariff.off_balance_error.gradient
    for parameter in model.family.rate_parameters:
        if parameter in tariff.varying_rate_parameters:
            continue
        assert parameter.rate_factor
        effects = list(model.layouts[parameter.name].effects)
        contrast = np.ones(1) @ term_contrasts(model, parameter.name, (), effects, totals).contrasts
        predictor = contrast @ model.coefficients
        factor = float(parameter.rate_factor.value(predictor))
        # A factor that is not estimable has gone to 0 or to 1. At 1 it drops out, but at 0 there is no base rate.
        if factor < 0.5 and not_estimable(model, contrast):
            return _RateScale(np.nan, log_gradient)
        scale = scale * factor
        log_gradient = log_gradient + parameter.rate_factor.log_slope(predictor) * contrast
    return _RateScale(scale, log_gradient)
