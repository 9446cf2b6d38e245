"""This module measures how a book has changed since the fit: in its mix of business, and in the tariff's Gini."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.datasets.portfolio import Portfolio

MIX_COLUMNS = ["variable", "share_moved", "level", "share", "fitted_share"]
_PREMIUM_GROUPS_PER_LOG = 1000  # Premiums that differ by under 0.1% are tied in the Lorenz curve.


class Gini(NamedTuple):
    """The Gini coefficient of a tariff on a book, with its standard error and the value that the tariff expects."""

    actual: float
    std_error: float
    expected: float


def mix_drift(segments: pd.DataFrame) -> pd.DataFrame:
    """Return each variable's share of the exposure that has moved between its segments, with the largest move."""
    rows = []
    for variable, table in segments.dropna(subset="fitted_share").groupby("variable", sort=False):
        change = table["share"] - table["fitted_share"]
        largest = table.iloc[int(change.abs().argmax())]
        # Only the rises are added up, since a segment that has gone altogether has no row.
        rows.append((variable, change.clip(lower=0).sum(), *largest[["level", "share", "fitted_share"]]))
    return pd.DataFrame(rows, columns=MIX_COLUMNS).sort_values("share_moved", ascending=False, ignore_index=True)


def gini(book: Portfolio, actual_name: str, expected_name: str) -> Gini:
    """Return twice the area between the diagonal and the Lorenz curve, with the rows in order of their premiums.

    The exposure is reduced to the share of the claims that should have emerged, so that immaturity does not count.
    """
    sums = pd.concat(book.rows.total(_sums_by_premium, actual_name, expected_name)).groupby(level=0).sum()
    exposure_share = sums["exposure"] / sums["exposure"].sum()
    rank = exposure_share.cumsum() - exposure_share / 2
    actual_total, expected_total = sums["actual"].sum(), sums["expected"].sum()
    expected_gini = 2 * rank @ sums["expected"] / expected_total - 1
    if not actual_total:
        return Gini(np.nan, np.nan, float(expected_gini))
    mean_rank = rank @ sums["actual"] / actual_total
    variance = 4 * (rank - mean_rank) ** 2 @ sums["actual_squares"] / actual_total**2
    return Gini(float(2 * mean_rank - 1), float(np.sqrt(variance)), float(expected_gini))


def _sums_by_premium(rows: pd.DataFrame, actual_name: str, expected_name: str) -> list[pd.DataFrame]:
    actual, expected = rows[actual_name], rows[expected_name]
    columns = {
        "exposure": expected / rows["premium"],
        "actual": actual,
        "expected": expected,
        "actual_squares": (actual - expected) ** 2,
    }
    group = np.round(np.log(rows["premium"].to_numpy()) * _PREMIUM_GROUPS_PER_LOG)
    return [pd.DataFrame(columns).mul(rows["weight"], axis=0).groupby(group).sum()]
