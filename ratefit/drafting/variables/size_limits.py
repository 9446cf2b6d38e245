"""This module leaves out the weakest columns of a book that has more than a model can take."""

import numpy as np

from ratefit import limits, special
from ratefit.arrays import Array, sum_by
from ratefit.design.constraints import ALSO_SPARSE_LEVELS
from ratefit.drafting.column_stats import bin_codes
from ratefit.drafting.columns import FileColumn
from ratefit.drafting.variables.declare import is_smoothed
from ratefit.terms.steps import choose_cuts

_SIGNIFICANCE = 0.05  # of a column's one-way test
_ROOM_FOR_OTHER_TERMS = 2000  # coefficients, for the areas of a map and for interactions
_JOINT_COLUMNS_OF_CURVE = 10  # about how many the solver needs for a typical curve
_MIN_TERMS_TO_SATURATE = 50  # More terms than this, and than half the rows, would fit little but noise.


def find_columns_past_limits(columns: list[FileColumn], claims: Array, exposure: Array) -> dict[FileColumn, str]:
    """Return the reason for each column that must go, which is none if the model is within ratefit's limits.

    Otherwise the columns with no significant one-way effect on the claims go, and then the weakest of the others.
    """
    max_terms = min(limits.TERMS, max(len(claims) // 2, _MIN_TERMS_TO_SATURATE))
    # The first limit is on all the coefficients, and the second on those outside the curves.
    max_sizes = np.array([limits.COEFFICIENTS, limits.JOINT_COEFFICIENTS]) - _ROOM_FOR_OTHER_TERMS
    if len(columns) <= max_terms and sum(column.level_count for column in columns) <= max_sizes.min():
        return {}
    sizes = {column: _count_coefficients(column, exposure) for column in columns}
    if len(columns) <= max_terms and (sum(sizes.values()) <= max_sizes).all():
        return {}
    p_values = {column: _one_way_p_value(column, claims, exposure) for column in columns}
    reasons = {}
    term_count, total_sizes = 0, np.zeros(2)
    for column in sorted(columns, key=p_values.__getitem__):
        if p_values[column] > _SIGNIFICANCE:
            reasons[column] = "there are too many columns for one model, and the claims show no effect of this one"
        elif term_count == max_terms or (total_sizes + sizes[column] > max_sizes).any():
            reasons[column] = "there are too many columns for one model, and the others have stronger effects"
        else:
            term_count += 1
            total_sizes += sizes[column]
    return reasons


def _count_coefficients(column: FileColumn, exposure: Array) -> Array:
    """Return the number of a variable's coefficients that count towards each of the two limits, or a little more."""
    if not is_smoothed(column):
        return np.full(2, column.level_count if column.level_count <= ALSO_SPARSE_LEVELS else 0)
    exposure_by_value = sum_by(column.codes, exposure, column.distinct_count + 1)[:-1]
    return np.array([len(choose_cuts(column.distinct, exposure_by_value, False)) + 1, _JOINT_COLUMNS_OF_CURVE])


def _one_way_p_value(column: FileColumn, claims: Array, exposure: Array) -> float:
    """Return the p-value of Pearson's test that the claim frequency is the same in all of a column's bins."""
    codes = bin_codes(column, 8)
    expected = np.bincount(codes, exposure) * claims.sum() / exposure.sum()
    is_used = expected > 0
    statistic = ((np.bincount(codes, claims) - expected)[is_used] ** 2 / expected[is_used]).sum()
    return float(special.chdtrc(max(is_used.sum() - 1, 1), statistic))
