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
_ROOM_FOR_AREAS = 400  # coefficients; a spatial term has up to 300 areas, beside the intercepts and the dispersion
_MIN_TERMS_TO_SATURATE = 50  # More terms than this, and than half the rows, would fit little but noise.


def find_columns_past_limits(columns: list[FileColumn], claims: Array, exposure: Array) -> dict[FileColumn, str]:
    """Return the reason for each column that must go, which is none if the model is within ratefit's limits.

    Otherwise the columns with no significant one-way effect on the claims go, and then the weakest of the others.
    """
    max_terms = min(limits.TERMS, max(len(claims) // 2, _MIN_TERMS_TO_SATURATE))
    max_coefficients = limits.COEFFICIENTS - _ROOM_FOR_AREAS
    if len(columns) <= max_terms and sum(column.level_count for column in columns) <= max_coefficients:
        return {}
    sizes = {column: _count_coefficients(column, exposure) for column in columns}
    if len(columns) <= max_terms and sum(sizes.values()) <= max_coefficients:
        return {}
    p_values = {column: _one_way_p_value(column, claims, exposure) for column in columns}
    reasons = {}
    term_count = coefficient_count = 0
    for column in sorted(columns, key=p_values.__getitem__):
        if p_values[column] > _SIGNIFICANCE:
            reasons[column] = "there are too many columns for one model, and the claims show no effect of this one"
        elif term_count == max_terms or coefficient_count + sizes[column] > max_coefficients:
            reasons[column] = "there are too many columns for one model, and the others have stronger effects"
        else:
            term_count += 1
            coefficient_count += sizes[column]
    return reasons


def _count_coefficients(column: FileColumn, exposure: Array) -> int:
    """Return the number of a variable's coefficients that count towards the limit, or a little more."""
    if not is_smoothed(column):
        return column.level_count if column.level_count <= ALSO_SPARSE_LEVELS else 0
    exposure_by_value = sum_by(column.codes, exposure, column.distinct_count + 1)[:-1]
    return len(choose_cuts(column.distinct, exposure_by_value, False)) + 1


def _one_way_p_value(column: FileColumn, claims: Array, exposure: Array) -> float:
    """Return the p-value of Pearson's test that the claim frequency is the same in all of a column's bins."""
    codes = bin_codes(column, 8)
    expected = np.bincount(codes, exposure) * claims.sum() / exposure.sum()
    is_used = expected > 0
    statistic = ((np.bincount(codes, claims) - expected)[is_used] ** 2 / expected[is_used]).sum()
    return float(special.chdtrc(max(is_used.sum() - 1, 1), statistic))
