"""This module tests whether the A/E of each segment is further from 1 than a margin, allowing for the number of tests.

The actual total over its variance per unit is taken as a Poisson count. The expected total is uncertain too, since
the tariff was estimated, so that count has a negative binomial distribution. For a factor's level, this is the exact
binomial comparison of its new claims with those that it was fitted to.

The significance level is shared equally among the variables and the whole book, and within each by Holm's method.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit import special
from ratefit.analysis.diagnostics.actual_expected import CLAIM_AE_COLUMNS, COST_AE_COLUMNS
from ratefit.arrays import Array

SIGNIFICANCE = 0.025  # The tests are approximate, so they use half of the one in twenty that is promised.
ALARM_COLUMNS = ["variable", "level", "measure", "actual", "expected", "ratio", "lower", "upper", "p_value"]
_MAX_SHAPE = 1e9  # A gamma distribution of this shape is as good as a constant.


class TariffUncertainty(NamedTuple):
    """How well a tariff was estimated.

    Attributes:
        relative_volume: The claims of the new period over those of the fit, or 0 if the fit's are not known.
        unit_variances: The fitted book's variance per unit of the claims and of the cost, where it is known.
        level_variance: What the development and the trends add to the variance of every log expected value.
    """

    relative_volume: float
    unit_variances: Mapping[str, float]
    level_variance: float


def find_alarms(tables: list[pd.DataFrame], margin: float, uncertainty: TariffUncertainty) -> pd.DataFrame:
    """Return the segments that are significantly further out than the margin, with their adjusted p-values.

    `tables` has the result of `actual_expected_by_level` for the whole book and then for each variable, with its
    `share` and `fitted_share`.
    """
    whole_book, tests = tables[0], []
    shifts = list(map(_shift_in_mix, tables))
    for table, own_shift in zip(tables, shifts, strict=True):
        family = []
        for names in (CLAIM_AE_COLUMNS, COST_AE_COLUMNS):
            if names[1] in table and (table[names[1]] > 0).any():
                rows = table[table[names[1]] > 0]
                variance = _log_variance(rows, whole_book, names, sum(shifts) - own_shift, uncertainty)
                family.append(_tests(rows, names, margin, variance))
        rows = pd.concat(family, ignore_index=True)
        tests.append(rows.assign(p_value=np.minimum(len(tables) * _holm(rows["p_value"].to_numpy()), 1)))
    all_tests = pd.concat(tests, ignore_index=True)
    return all_tests[all_tests["p_value"] < SIGNIFICANCE].sort_values("p_value", kind="stable", ignore_index=True)


def _shift_in_mix(table: pd.DataFrame) -> float:
    """Return Pearson's distance of a variable's new mix from its fitted one, or 0 if that is not known."""
    known = table[table["fitted_share"] > 0]
    return float(((known["share"] - known["fitted_share"]) ** 2 / known["fitted_share"]).sum())


def _log_variance(
    table: pd.DataFrame, whole_book: pd.DataFrame, names: list[str], other_shifts: float, uncertainty: TariffUncertainty
) -> Array:
    """Return the variance of the log of each segment's expected total, by the delta method.

    Its own relativity has the variance of the total that it had in the fit. The errors in the other variables'
    relativities cancel at the fitted mix, and add to it as their mix shifts.
    """
    if not uncertainty.relative_volume:
        return np.full(len(table), uncertainty.level_variance)
    measure, expected = names[:2]
    unit_variance = uncertainty.unit_variances.get(measure) or table[f"{measure}_unit_variance"]
    # A segment that the fit did not have is taken to have had its present share.
    growth = (table["share"] / table["fitted_share"].where(table["fitted_share"] > 0)).fillna(1.0)
    fitted_total = table[expected] / uncertainty.relative_volume / growth
    fitted_book_total = whole_book[expected].sum() / uncertainty.relative_volume
    return np.asarray(
        unit_variance * (1 / fitted_total + other_shifts / fitted_book_total) + uncertainty.level_variance
    )


def _tests(table: pd.DataFrame, names: list[str], margin: float, log_variance: Array) -> pd.DataFrame:
    """Return a row for each segment with one measure's figures and its two-sided p-value."""
    measure, expected_column, *_ = names
    actual, expected = table[[measure, expected_column]].to_numpy().T / table[f"{measure}_unit_variance"].to_numpy()
    shape = 1 / np.maximum(log_variance, 1 / _MAX_SHAPE)
    highest, lowest = expected * (1 + margin), expected * max(1 - margin, 0)
    above = np.where(actual > 0, special.betainc(actual, shape + 1, highest / (highest + shape)), 1.0)
    below = special.betaincc(actual + 1, shape, lowest / (lowest + shape))
    figures = dict(zip(ALARM_COLUMNS[3:-1], table[names].to_numpy().T, strict=True))
    return table[["variable", "level"]].assign(measure=measure, **figures, p_value=2 * np.fmin(above, below))


def _holm(p_values: Array) -> Array:
    """Return p-values that are adjusted by Holm's step-down method."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return adjusted
