"""This module tests whether the A/E of each segment is further from 1 than a margin, allowing for the number of tests.

The actual total over its variance per unit is taken as a Poisson count. The expected total is uncertain too, since
the tariff was estimated, so that count has a negative binomial distribution. For a factor's level, this is the exact
binomial comparison of its new claims with those that it was fitted to.

The significance level is shared equally among the variables and the whole book, and within each by Holm's method.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit import special
from ratefit.analysis.diagnostics.actual_expected import CLAIM_AE_COLUMNS, COST_AE_COLUMNS
from ratefit.arrays import Array

SIGNIFICANCE = 0.05
ALARM_COLUMNS = ["variable", "level", "measure", "actual", "expected", "ratio", "lower", "upper", "p_value"]
_MAX_SHAPE = 1e9  # A gamma distribution of this shape is as good as a constant.


class TariffUncertainty(NamedTuple):
    """How well a tariff was estimated.

    Attributes:
        relative_volume: The claims of the new period over those of the fit, or 0 if the fit's are not known.
        level_variance: What estimating the development and the trends adds to the variance of every log premium.
    """

    relative_volume: float
    level_variance: float


def find_alarms(tables: list[pd.DataFrame], margin: float, uncertainty: TariffUncertainty) -> pd.DataFrame:
    """Return the segments that are significantly further out than the margin, with their adjusted p-values.

    `tables` has the result of `actual_expected_by_level` for each variable, with its `share` and `fitted_share`.
    """
    tests = []
    for table in tables:
        measures = [names for names in (CLAIM_AE_COLUMNS, COST_AE_COLUMNS) if (table[names[1]] > 0).any()]
        family = pd.concat([_tests(table, names, margin, uncertainty) for names in measures], ignore_index=True)
        tests.append(family.assign(p_value=np.minimum(len(tables) * _holm(family["p_value"].to_numpy()), 1)))
    all_tests = pd.concat(tests, ignore_index=True)
    return all_tests[all_tests["p_value"] < SIGNIFICANCE].sort_values("p_value", kind="stable", ignore_index=True)


def _tests(table: pd.DataFrame, names: list[str], margin: float, uncertainty: TariffUncertainty) -> pd.DataFrame:
    """Return a row for each segment with one measure's figures and its two-sided p-value."""
    table = table[table[names[1]] > 0]
    measure = names[0]
    unit_variance = table[f"{measure}_unit_variance"].to_numpy()
    actual, expected = table[names[:2]].to_numpy().T / unit_variance
    # A segment that has grown was estimated from relatively fewer claims. One that is new keeps the book's ratio.
    growth = (table["share"] / table["fitted_share"].where(table["fitted_share"] > 0)).fillna(1.0).to_numpy()
    log_variance = uncertainty.relative_volume * growth / expected + uncertainty.level_variance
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
