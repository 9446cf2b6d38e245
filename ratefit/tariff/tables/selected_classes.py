"""`premiums.csv` at the selected rates. It keeps each figure that those change in a last column `indicated_<name>`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ratefit.data.class_totals import ClassTotals
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.selected import SelectedRates, premiums_under_each
from ratefit.tariff.tables.classes import premiums_table

_PREFIX = "indicated_"


def selected_premiums_table(indicated: pd.DataFrame, tariffs: Sequence[FittedTariff], dataset: Dataset) -> pd.DataFrame:
    """Return the table of `premiums_table` at the selected rates, given that of the same models' own rates.

    Only protected variables change the frequency and the severity. Without them, the premiums alone are averaged again.
    """
    usable = [tariff for tariff in tariffs if tariff.model.can_price]
    if any(tariff.protected_mix for tariff in usable):
        return premiums_table(tariffs, dataset)
    sums = dataset.blocks.total(_premium_sums, usable)
    means = []
    for tariff in usable:
        totals = replace(sums, value_sums={"premium": sums.value_sums[tariff.name]}).by_factors(tariff.class_factors)
        means.append(totals.value_sums["premium"] / totals.exposure)
    premiums = np.concatenate(means)
    table = indicated.assign(premium=np.where(premiums > 0, premiums, np.nan))
    if "load" in table:  # As in `predict`, the effect of the selections is shown in the load.
        table["load"] = table["premium"] / (table["frequency"] * table["severity"])
    return table


def _premium_sums(records: Records, tariffs: Sequence[FittedTariff]) -> ClassTotals:
    """Return a block's sums of exposure x premium by class, before any offset, under each model's name."""
    all_rates = [tariff.selected or SelectedRates(tariff.peril_rates.premium_parts()) for tariff in tariffs]
    all_premiums = premiums_under_each(all_rates, replace(records, offsets={}))
    premiums = {tariff.name: values for tariff, values in zip(tariffs, all_premiums, strict=True)}
    codes = {name: records.covariates.codes[name] for tariff in tariffs for name in tariff.class_factors}
    covariates = replace(records.covariates, codes=codes, values=premiums)
    return ClassTotals.from_records(replace(records, covariates=covariates))


def with_indicated_columns(selected: pd.DataFrame, indicated: pd.DataFrame) -> pd.DataFrame:
    """Return the first of two tables of the same risk classes, with those figures of the second that differ."""
    figures = selected.loc[:, "exposure":].columns
    changed = [name for name in figures if not np.allclose(selected[name], indicated[name], 1e-12, 0, equal_nan=True)]
    return selected.assign(**{_PREFIX + name: indicated[name] for name in changed})


def at_indicated_rates(premiums: pd.DataFrame) -> pd.DataFrame:
    """Return the table that `with_indicated_columns` was given as its second."""
    figures = premiums.loc[:, "exposure":].columns
    columns = {name.removeprefix(_PREFIX): name for name in figures if name.startswith(_PREFIX)}
    return premiums.assign(**{name: premiums[column] for name, column in columns.items()}).drop(
        columns=list(columns.values())
    )
