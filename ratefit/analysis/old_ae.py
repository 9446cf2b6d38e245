"""Actual against expected frequency, or cost of a claim: by each rating variable, and by predicted rate (the lift)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array, even_groups, sum_by
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.pricing.tariff import Tariff
from ratefit.terms.base import Curve, Term


class ActualExpected(NamedTuple):
    """Tables of label, exposure, actual and expected, the last two per policy-year."""

    by_variable: dict[str, pd.DataFrame]
    lift: pd.DataFrame
    histograms: dict[str, tuple[Array, Array]]  # slope -> the exposure in each bin, and the bins' edges


def actual_expected(tariff: Tariff, terms: Mapping[str, Term], dataset: Dataset) -> ActualExpected:
    parts, variables = dataset.blocks.total(_rows, tariff)
    rate, exposure, claims = np.hstack(parts)

    def table(group: Array, labels: Sequence[str]) -> pd.DataFrame:
        total, actual, fitted = (sum_by(group, each, len(labels)) for each in (exposure, claims, rate * exposure))
        years = np.where(total > 0, total, np.nan) / dataset.roles.exposure_per_year
        return pd.DataFrame({"label": labels, "exposure": total, "actual": actual / years, "expected": fitted / years})

    by_variable, histograms = {}, {}
    for name, term in terms.items():
        values = np.concatenate(variables[name])
        by_variable[name] = table(*term.one_way(values, exposure))
        if curve := term.curve:
            histograms[name] = np.histogram(values, _bin_edges(curve, values), weights=exposure)
    group, lows, _ = even_groups(rate, exposure)
    return ActualExpected(by_variable, table(group, [str(number + 1) for number in range(len(lows))]), histograms)


def _rows(records: Records, tariff: Tariff) -> tuple[list[Array], dict[str, list[Array]]]:
    rate, risks = np.nan_to_num(tariff.expected(records)), records.risks
    variables = {name: [risks.column(name)] for name in risks.names}
    return [np.array([rate, records.weight * records.exposure, records.weight * records.response])], variables


def _bin_edges(curve: Curve, values: Array) -> Array:
    if curve.logarithmic:
        return np.geomspace(curve.low, curve.high, 21)
    if (values % 1).any():
        return np.linspace(curve.low, curve.high, 21)
    # Each bin holds equally many whole numbers, or the bars would be ragged.
    width = np.ceil((curve.high - curve.low + 1) / 30)
    return np.asarray(curve.low - 0.5 + width * np.arange((curve.high - curve.low) // width + 2))
