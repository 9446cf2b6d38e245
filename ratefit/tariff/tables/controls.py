"""What `price_at` takes out of a tariff: each control's fitted effect, against the value that it is priced at."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ratefit.arrays import Z_95
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.glm.inference.contrasts import exposure_and_claims, not_estimable, term_contrasts
from ratefit.tariff.fitted import ADDITION, MULTIPLIER, FittedTariff

COLUMNS = ["model", "term", "level", "exposure", "claims", "relativity", "lower", "upper", "effect"]
WHOLE_BOOK = "all"


def controls_table(tariffs: Sequence[FittedTariff], dataset: Dataset) -> pd.DataFrame:
    tables = [table for each in tariffs if each.controls and each.model.can_price for table in _tables(each, dataset)]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


def _tables(tariff: FittedTariff, dataset: Dataset) -> Iterator[pd.DataFrame]:
    model = tariff.model
    layout = model.layouts["mean"]
    for effect in layout.effect_by_term.values():
        if not (controls := [term for term in effect.terms if term.name in tariff.controls]):
            continue
        parts = [each for each in layout.effects if each.key == effect.key]
        rows, priced = (
            term_contrasts(model, "mean", effect.key, parts, dataset.policy_totals, held) for held in (False, True)
        )
        # A straight slope's row is per unit, wherever it is priced.
        straight = any(term.curve and not term.curve.starts for term in controls)
        contrasts = rows.contrasts if straight else rows.contrasts - priced.contrasts
        estimate = np.where(not_estimable(model, contrasts) | priced.unseen, np.nan, contrasts @ model.coefficients)
        variances = model.variances(contrasts)
        margin = np.where(variances > 0, Z_95 * np.sqrt(variances), np.nan)
        limits = np.array([estimate, estimate - margin, estimate + margin])
        with np.errstate(over="ignore"):
            limits = tariff.yearly_factor * limits if model.link.is_additive else np.exp(limits)
        exposure, claims, *_ = exposure_and_claims(rows, model, effect.key, parts, dataset)
        figures = (rows.levels, exposure, claims, *limits, ADDITION if model.link.is_additive else MULTIPLIER)
        yield pd.DataFrame(dict(zip(COLUMNS, (model.name, effect.name, *figures), strict=True)))
    as_fitted, as_priced = dataset.blocks.total(_expected, tariff)
    ratio = as_fitted / as_priced if as_priced else np.nan
    whole = (
        model.name,
        WHOLE_BOOK,
        "",
        float(dataset.policy_totals.by_factors([]).exposure.sum()),
        dataset.claims,
        ratio,
        np.nan,
        np.nan,
        MULTIPLIER,
    )
    yield pd.DataFrame([whole], columns=COLUMNS)


def _expected(records: Records, tariff: FittedTariff) -> tuple[float, float]:
    priced = (
        tariff.peril_rates.frequency.rate(records.covariates, records.offsets) / tariff.model.roles.exposure_per_year
    )
    both = np.array([tariff.expected(records), priced]) * records.weight * records.exposure
    as_fitted, as_priced = both[:, ~np.isnan(both).any(axis=0)].sum(axis=1).tolist()
    return as_fitted, as_priced
