"""Estimate the A/E of groups of records, with its sandwich variance, from sums that add up over blocks."""

import numpy as np

from ratefit.arrays import Array, sum_by


def ratio_sums(groups: Array, group_count: int, weight: Array, claims: Array, actual: Array, expected: Array) -> Array:
    """Return each group's weighted claims, actual, expected and the three products of the last two, in six rows."""
    columns = (claims, actual, expected, actual**2, actual * expected, expected**2)
    return np.array([sum_by(groups, weight * column, group_count) for column in columns])


def compare_groups(first: Array, second: Array) -> tuple[float, float]:
    """Return one group's A/E over another's, and the z-score of its log, from their `ratio_sums`.

    Both are NaN unless each group has claims, an actual and an expected.
    """
    first_ae, first_variance = _actual_over_expected(first)
    second_ae, second_variance = _actual_over_expected(second)
    ratio = first_ae / second_ae
    return ratio, float(np.log(ratio) / np.sqrt(first_variance + second_variance))


def _actual_over_expected(sums: Array) -> tuple[float, float]:
    """Return a group's A/E and the sandwich variance of its log, which is no less than that of a Poisson count."""
    claims, actual, expected, actual_squares, cross_products, expected_squares = sums.tolist()
    if not (claims > 0 and actual > 0 and expected > 0):
        return np.nan, np.nan
    ae = actual / expected
    residual_squares = actual_squares - 2 * ae * cross_products + ae**2 * expected_squares
    return ae, max(residual_squares / actual**2, 1 / claims)
