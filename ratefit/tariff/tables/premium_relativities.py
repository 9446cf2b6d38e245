"""This module builds `premium_relativities.csv`: the relativities of the frequency and severity, and their product."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ratefit.arrays import Z_95
from ratefit.design.effect import INTERCEPT
from ratefit.tariff.fitted import MULTIPLIER, FittedTariff

_COMPONENT_NAMES = ("frequency", "severity")
# The labels of two cells of an interaction may be equal once they are joined, so `occurrence` tells those rows apart.
_ROW_KEYS = ["term", "level", "occurrence"]


def _with_limits(name: str) -> list[str]:
    return [name, f"{name}_lower", f"{name}_upper"]


COLUMNS = [
    *("model", "term", "level", "exposure"),
    *_with_limits("frequency"),
    *_with_limits("severity"),
    *_with_limits("premium"),
]


def premium_relativities_table(
    tariffs: Sequence[FittedTariff], frequencies: pd.DataFrame, severities: pd.DataFrame
) -> pd.DataFrame:
    """Return the table for every tariff that has a severity, from the two components' tables of relativities."""
    tables = [
        _tariff_rows(tariff, frequencies, severities) for tariff in tariffs if tariff.cost and tariff.has_premiums
    ]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


def _tariff_rows(tariff: FittedTariff, frequencies: pd.DataFrame, severities: pd.DataFrame) -> pd.DataFrame:
    """Return one tariff's rows. The product is empty unless both components are multiplicative.

    The two likelihoods share no parameter, so the variances of the log relativities are added. The row of the base rate
    also includes the large-loss load and its variance.
    """
    assert tariff.cost is not None
    rows_by_component = [_model_rows(frequencies, tariff.name), _model_rows(severities, tariff.cost.severity.name)]
    table = pd.concat(rows_by_component).drop_duplicates(_ROW_KEYS)[[*_ROW_KEYS, "exposure"]].reset_index(drop=True)
    is_base_rate = table["term"] == INTERCEPT
    product = np.where(is_base_rate, tariff.cost.load, 1.0)
    log_variance = np.where(is_base_rate, tariff.cost.load_variance, 0.0)

    for name, component, rows in zip(_COMPONENT_NAMES, tariff.components, rows_by_component, strict=True):
        aligned = table[_ROW_KEYS].merge(rows, "left", _ROW_KEYS)
        relativity, lower, upper = aligned[["relativity", "lower", "upper"]].to_numpy(float).T
        has_term = table["term"].isin(rows["term"].unique())
        no_effect = 0.0 if component.model.link.is_additive else 1.0
        relativity = np.where(has_term, relativity, no_effect)
        table[_with_limits(name)] = np.transpose([relativity, lower, upper])
        with np.errstate(all="ignore"):
            product = product * relativity
            log_std_error = np.nan_to_num(np.log(upper / lower) / 2 / Z_95)
            log_variance = log_variance + log_std_error**2

    is_multiplicative = all(component.effect == MULTIPLIER for component in tariff.components)
    product = np.where(is_multiplicative, product, np.nan)
    with np.errstate(all="ignore"):
        margin = np.exp(np.where(log_variance > 0, Z_95 * np.sqrt(log_variance), np.nan))
        premium_columns = {"premium": product, "premium_lower": product / margin, "premium_upper": product * margin}
    return table.assign(model=tariff.name, **premium_columns)[COLUMNS]


def _model_rows(relativities: pd.DataFrame, model_name: str) -> pd.DataFrame:
    rows = relativities[relativities["model"] == model_name]
    return pd.DataFrame(rows.assign(occurrence=rows.groupby(["term", "level"]).cumcount()))
