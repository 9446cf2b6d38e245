"""Actual against expected claim frequency: by each rating variable, and by predicted rate (the lift)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array, sum_by
from ratefit.data.portfolio import Portfolio
from ratefit.data.records import Records
from ratefit.data.variables import Factor, Slope, short_number
from ratefit.engine.model import FittedModel


class ActualExpected(NamedTuple):
    """Tables of label, exposure, actual and expected, the last two per policy-year."""

    by_variable: dict[str, pd.DataFrame]
    lift: pd.DataFrame
    histograms: dict[str, tuple[Array, Array]]  # slope -> the exposure in each bin, and the bins' edges


def actual_expected(model: FittedModel, portfolio: Portfolio) -> ActualExpected:
    parts, variables = portfolio.blocks.total(_rows, model)
    rate, exposure, claims = np.hstack(parts)
    years = exposure / model.roles.exposure_per_year

    def table(group: Array, labels: list[str]) -> pd.DataFrame:
        total, actual, expected = (sum_by(group, each, len(labels)) for each in (years, claims, rate * exposure))
        return pd.DataFrame(
            {"label": labels, "exposure": total, "actual": actual / total, "expected": expected / total}
        )

    by_variable, histograms = {}, {}
    for name, variable in portfolio.variables.items():
        values = np.concatenate(variables[name])
        if isinstance(variable, Factor):
            by_variable[name] = table(values.astype(np.intp), list(variable.levels))
        else:
            group, lows, highs = _even_groups(values, exposure)
            spans = [
                short_number(low) if low == high else f"{short_number(low)} to {short_number(high)}"
                for low, high in zip(lows, highs, strict=True)
            ]
            by_variable[name] = table(group, spans)
            histograms[name] = np.histogram(values, _bin_edges(variable, values), weights=exposure)
    group, lows, _ = _even_groups(rate, exposure)
    return ActualExpected(by_variable, table(group, [str(number + 1) for number in range(len(lows))]), histograms)


def _rows(records: Records, model: FittedModel) -> tuple[list[Array], dict[str, list[Array]]]:
    log_rate, *others = model.predictors(records.risks)
    rate = np.nan_to_num(np.exp(log_rate) * model.family.claim_share(*others)) * model.rebalance_factor
    rate = rate * (records.offsets[model.offset] if model.offset else 1.0)
    risks = records.risks
    variables = {name: [risks.row_codes(name)] for name in risks.codes} | {n: [v] for n, v in risks.values.items()}
    return [np.array([rate, records.weight * records.exposure, records.weight * records.claims])], variables


def _even_groups(values: Array, exposure: Array) -> tuple[Array, Array, Array]:
    """About ten groups of equal exposure that keep equal values together, with the least and greatest of each."""
    distinct, index = np.unique(values, return_inverse=True)
    share = np.bincount(index, exposure) / exposure.sum()
    tenth = np.minimum((np.cumsum(share) - share / 2) * 10, 9).astype(np.intp)
    _, first, group = np.unique(tenth if len(distinct) > 10 else np.arange(len(distinct)), True, True)
    return group[index], distinct[first], distinct[np.append(first[1:], len(distinct)) - 1]


def _bin_edges(slope: Slope, values: Array) -> Array:
    if slope.transform:
        return np.geomspace(slope.low, slope.high, 21)
    if (values % 1).any():
        return np.linspace(slope.low, slope.high, 21)
    # Each bin holds equally many whole numbers, or the bars would be ragged.
    width = np.ceil((slope.high - slope.low + 1) / 30)
    return np.asarray(slope.low - 0.5 + width * np.arange((slope.high - slope.low) // width + 2))
