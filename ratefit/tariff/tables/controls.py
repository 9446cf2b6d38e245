"""This module builds `controls.csv`, which shows the effects that are fitted but left out of the premium.

Each control variable's effect is given relative to its `price_at`, the value at which every policy is priced.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ratefit.arrays import Z_95
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.design.effect import Effect
from ratefit.glm.inference.contrasts import exposure_and_claims, not_estimable, term_contrasts
from ratefit.tariff.fitted import ADDITION, MULTIPLIER, FittedTariff

COLUMNS = ["model", "term", "level", "exposure", "claims", "relativity", "lower", "upper", "effect"]
WHOLE_BOOK = "all"


def controls_table(tariffs: Sequence[FittedTariff], dataset: Dataset) -> pd.DataFrame:
    """Return the rows of each term that has a control variable, and then a row for the whole book, for each tariff."""
    tables = []
    for tariff in tariffs:
        if not tariff.controls or not tariff.model.can_price:
            continue
        for effect in tariff.model.layouts["mean"].effect_by_term.values():
            if any(name in tariff.controls for name in effect.key):
                tables.append(_term_rows(tariff, effect, dataset))
        tables.append(_whole_book_row(tariff, dataset))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


def _term_rows(tariff: FittedTariff, effect: Effect, dataset: Dataset) -> pd.DataFrame:
    """Return one term's relativities against the `price_at` of its control variables, with 95% Wald intervals."""
    model = tariff.model
    term_effects = [other for other in model.layouts["mean"].effects if other.key == effect.key]
    as_fitted = term_contrasts(model, "mean", effect.key, term_effects, dataset.policy_totals, held=False)
    as_priced = term_contrasts(model, "mean", effect.key, term_effects, dataset.policy_totals, held=True)
    # The row of a linear slope is its effect per unit, which does not depend on `price_at`.
    controls = [term for term in effect.terms if term.name in tariff.controls]
    has_linear_control = any(term.curve and not term.curve.starts for term in controls)
    contrasts = as_fitted.contrasts if has_linear_control else as_fitted.contrasts - as_priced.contrasts

    estimate = np.where(not_estimable(model, contrasts) | as_priced.unseen, np.nan, contrasts @ model.coefficients)
    variances = model.variances(contrasts)
    margin = np.where(variances > 0, Z_95 * np.sqrt(variances), np.nan)
    on_link_scale = np.array([estimate, estimate - margin, estimate + margin])
    with np.errstate(over="ignore"):
        if model.link.is_additive:
            relativity, lower, upper = tariff.yearly_factor * on_link_scale
        else:
            relativity, lower, upper = np.exp(on_link_scale)
    exposure, claims, *_ = exposure_and_claims(as_fitted, model, effect.key, term_effects, dataset)
    return pd.DataFrame(
        {
            "model": model.name,
            "term": effect.name,
            "level": as_fitted.levels,
            "exposure": exposure,
            "claims": claims,
            "relativity": relativity,
            "lower": lower,
            "upper": upper,
            "effect": ADDITION if model.link.is_additive else MULTIPLIER,
        }
    )


def _whole_book_row(tariff: FittedTariff, dataset: Dataset) -> pd.DataFrame:
    """Return the row whose relativity is the book's expected total as fitted, over its expected total as priced."""
    as_fitted, as_priced = dataset.blocks.total(_expected_totals, tariff)
    row = {
        "model": tariff.name,
        "term": WHOLE_BOOK,
        "level": "",
        "exposure": float(dataset.policy_totals.by_factors([]).exposure.sum()),
        "claims": dataset.claims,
        "relativity": as_fitted / as_priced if as_priced else np.nan,
        "lower": np.nan,
        "upper": np.nan,
        "effect": MULTIPLIER,
    }
    return pd.DataFrame([row])


def _expected_totals(records: Records, tariff: FittedTariff) -> tuple[float, float]:
    """Return a block's expected total with the control variables as observed, and with them at their `price_at`.

    Only records that have both rates are counted.
    """
    yearly_rate = tariff.peril_rates.frequencies(records.covariates, records.offsets)
    priced_rate = yearly_rate / tariff.model.roles.exposure_per_year * records.claims_offset
    expected = np.array([tariff.expected(records), priced_rate]) * records.weight * records.exposure
    as_fitted, as_priced = expected[:, ~np.isnan(expected).any(axis=0)].sum(axis=1).tolist()
    return as_fitted, as_priced
