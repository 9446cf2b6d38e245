"""The frequency's rate table and the severity's side by side, with their product: the premium's."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ratefit.arrays import Z_95
from ratefit.design.effect import INTERCEPT
from ratefit.tariff.fitted import MULTIPLIER, FittedTariff

HALVES = ("frequency", "severity")
_ENDS = ("", "_lower", "_upper")
COLUMNS = ["model", "term", "level", "exposure", *(half + end for half in (*HALVES, "premium") for end in _ENDS)]


def premium_relativities_table(
    tariffs: Sequence[FittedTariff], frequencies: pd.DataFrame, severities: pd.DataFrame
) -> pd.DataFrame:
    tables = [_table(each, frequencies, severities) for each in tariffs if each.cost and each.has_premiums]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


def _table(tariff: FittedTariff, *tables: pd.DataFrame) -> pd.DataFrame:
    """A half that lacks a term has 1 for it. The two likelihoods share nothing, so their errors are independent."""
    assert tariff.cost is not None
    halves, keys = (tariff, tariff.cost.severity), ["term", "level", "again"]
    own = [table[table["model"] == half.name] for half, table in zip(halves, tables, strict=True)]
    own = [each.assign(again=each.groupby(keys[:2]).cumcount()) for each in own]  # labels of a pair may run together
    table = pd.concat(own).drop_duplicates(keys)[[*keys, "exposure"]].reset_index(drop=True)
    base = table["term"] == INTERCEPT
    product, variance = np.where(base, tariff.cost.load, 1.0), np.where(base, tariff.cost.load_variance, 0.0)
    for name, half, rows in zip(HALVES, halves, own, strict=True):
        value, lower, upper = table[keys].merge(rows, "left", keys)[["relativity", "lower", "upper"]].to_numpy(float).T
        value = np.where(table["term"].isin(rows["term"].unique()), value, float(not half.model.link.is_additive))
        table[[name + end for end in _ENDS]] = np.transpose([value, lower, upper])
        with np.errstate(all="ignore"):
            product, variance = product * value, variance + np.nan_to_num(np.log(upper / lower) / 2 / Z_95) ** 2
    product = np.where(all(half.effect == MULTIPLIER for half in halves), product, np.nan)
    with np.errstate(all="ignore"):
        margin = np.exp(np.where(variance > 0, Z_95 * np.sqrt(variance), np.nan))
        limits = {"premium": product, "premium_lower": product / margin, "premium_upper": product * margin}
    return table.assign(model=tariff.name, **limits)[COLUMNS]
