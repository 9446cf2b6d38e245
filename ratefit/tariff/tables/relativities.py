"""The rate table: a base rate, and a relativity for each level. Controls are folded in at their `price_at`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ratefit.arrays import Z_95, Array
from ratefit.component import Component
from ratefit.data.class_totals import ClassTotals, MarginalTotals
from ratefit.data.dataset import Dataset
from ratefit.design.effect import TermKey, term_name
from ratefit.glm.inference.contrasts import exposure_and_claims, not_estimable, term_contrasts
from ratefit.glm.result import CoefficientState
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.tables.credibility import credibilities
from ratefit.tariff.tabulate import base_level_rows

COLUMNS = ["model", "term", "level", "exposure", "claims", "relativity", "lower", "upper", "fixed", "effect"]
COLUMNS += ["credibility"]


def relativities_table(tariffs: Sequence[FittedTariff], dataset: Dataset) -> pd.DataFrame:
    tables = [table for tariff in tariffs if tariff.model.can_price for table in _tables(tariff, dataset)]
    columns = [*COLUMNS, "amount"] if dataset.roles.component is Component.SEVERITY else COLUMNS
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=columns)


def _tables(tariff: FittedTariff, dataset: Dataset) -> Iterator[pd.DataFrame]:
    model, classes, bases = tariff.model, dataset.policy_totals, base_level_rows(tariff.model)
    scale, log_scale_gradient = _level(tariff, classes)
    listed = {term: term_contrasts(model, "mean", term, parts, classes) for term, parts in tariff.tables.items()}
    weights = credibilities(tariff, listed, dataset)
    for term, rows in listed.items():
        contrasts = rows.contrasts + sum(bases.values()) if bases and not term else rows.contrasts
        contrasts = contrasts - bases[term][np.zeros(len(rows.levels), np.intp)] if term in bases else contrasts
        estimate = contrasts @ model.coefficients
        estimate[not_estimable(model, contrasts) | rows.unseen | _never_priced(tariff, term, classes)] = np.nan
        weight = estimate if model.link.is_additive else float(not term)  # how far each figure carries the scale
        variances = model.variances(contrasts, weight, log_scale_gradient)
        variances += np.where(weight != 0, np.square(weight) * tariff.off_balance_error[1], 0.0)
        margin = np.where(variances > 0, Z_95 * np.sqrt(variances), np.nan)
        with np.errstate(over="ignore"):
            limits = estimate + np.array([np.zeros(len(margin)), -margin, margin])
            value, lower, upper = scale * limits if model.link.is_additive else np.exp(limits) * (1 if term else scale)
        held, free = (
            abs(contrasts) @ (1.0 * ((model.states == CoefficientState.FIXED) == side)) > 0 for side in (True, False)
        )
        exposure, claims, *amount = exposure_and_claims(rows, model, term, tariff.tables[term], dataset)
        figures = (rows.levels, exposure, claims, value, lower, upper, held & ~free, tariff.effect)
        yield pd.DataFrame(
            dict(zip(COLUMNS, (model.name, term_name(term), *figures, weights.get(term, np.nan)), strict=True))
            | dict(zip(["amount"], amount, strict=False))
        )


def _never_priced(tariff: FittedTariff, term: TermKey, classes: MarginalTotals) -> Array | bool:
    """The levels of an additive tariff whose every class has a rate of 0."""
    if not tariff.model.zero_rate or not term or not set(term) <= set(tariff.class_factors):
        return False
    return np.asarray(classes.total(_priced, tariff, term).by_factors(term).response == 0)


def _priced(classes: ClassTotals, tariff: FittedTariff, term: TermKey) -> ClassTotals:
    priced = np.isfinite(tariff.peril_rates.rates(classes.covariates()).frequency)
    return replace(classes, response=classes.response + priced).by_factors(term)


def _level(tariff: FittedTariff, classes: MarginalTotals) -> tuple[float, Array]:
    """Return the yearly factor times any constant rate factor, and the gradient of the log of that product."""
    model, scale, gradient = tariff.model, tariff.yearly_factor, tariff.off_balance_error[0]
    for parameter in model.family.rate_parameters:
        if parameter in tariff.varying_rate_parameters:
            continue
        assert parameter.rate_factor
        effects = list(model.layouts[parameter.name].effects)
        contrast = np.ones(1) @ term_contrasts(model, parameter.name, (), effects, classes).contrasts
        predictor = contrast @ model.coefficients
        factor = float(parameter.rate_factor.value(predictor))
        if factor < 0.5 and not_estimable(model, contrast):  # it has run off to 0, and not to 1
            return np.nan, gradient
        scale, gradient = scale * factor, gradient + parameter.rate_factor.log_slope(predictor) * contrast
    return scale, gradient
