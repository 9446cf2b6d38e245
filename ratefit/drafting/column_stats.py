"""This module has the statistics of one column, and between columns, from which a draft infers their roles."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import FEW_VALUES_HINT, Array, sum_by
from ratefit.data.checks.column_roles import is_outcome_variable
from ratefit.data.columns.hints import Hint
from ratefit.data.columns.survey import FEW_DISTINCT_VALUES
from ratefit.drafting.columns import FileColumn, RowSet

_MAX_SAMPLE_ROWS = 40_000
_MAX_NEWTON_STEPS = 30
_NEWTON_TOLERANCE = 1e-4
_BACKFITTING_SWEEPS = 4
# A column whose values never pass this is too small to be a claim amount.
_LARGEST_NON_AMOUNT = 30
# Claims "grow with" a column if its elasticity is in this range. With a higher one, the column is no exposure.
_MIN_INCREASING_POWER = 0.1
_MAX_INCREASING_POWER = 2.5
_MIN_CELL_INCIDENCE = 0.55  # More than this share of tariff cells have a claim.
_MIN_CELL_MEAN_CLAIMS = 2  # The mean claim count of tariff cells is above this.
# A pattern between two columns may have this share of exceptions, since real extracts have errors.
_MAX_EXCEPTION_SHARE = 0.02
_MIN_ROWS_FOR_PATTERN = 3
# A pattern is taken as real if it has less than this probability by chance.
_AMOUNT_PATTERN_SIGNIFICANCE = 1e-3
_OUTCOME_PATTERN_SIGNIFICANCE = 1e-5
_MIN_ROWS_FOR_FUNCTION = 12
# A policy number occurs on at most this many rows, as it would in five years of monthly records.
_MAX_ROWS_PER_SERIAL_NUMBER = 60
# If measurements would give more equal pairs than this, having none has a probability under exp(-7), or 0.001.
_MAX_EXPECTED_EQUAL_PAIRS = 7
_MIN_EXPECTED_REPEATS = 8
_EARLIEST_CALENDAR_YEAR = 1900
_LATEST_CALENDAR_YEAR = 2100


class Elasticity(NamedTuple):
    """The estimate of p in the model E[claims] = c x^p, for a column x. The default stands for no information.

    The power p is 1 if x is the exposure, and 0 if the claims do not depend on x.
    """

    power: float = 0.0
    std_error: float = np.inf
    deviance_explained: float = 0.0  # This is the share of the null deviance that x explains when it is the exposure.

    def is_above(self, power: float, *, std_errors: float) -> bool:
        """Return whether the estimate exceeds a power by more than so many standard errors."""
        return self.power - std_errors * self.std_error > power

    def is_below(self, power: float) -> bool:
        """Return whether the estimate is more than two standard errors below a power."""
        return self.power + 2 * self.std_error < power

    @property
    def is_increasing(self) -> bool:
        """Whether the claims grow significantly with x, though not far faster than they would with the exposure."""
        return self.is_above(_MIN_INCREASING_POWER, std_errors=2) and self.power < _MAX_INCREASING_POWER

    @property
    def is_proportional(self) -> bool:
        """Whether the power is within two standard errors of 1, with that margin kept between 0.2 and 0.4."""
        return abs(self.power - 1) < max(0.2, min(2 * self.std_error, 0.4))


class VarianceExplained(NamedTuple):
    """The shares of a variable's variance that some factors explain."""

    best_alone: float  # This is the R-squared of the best single factor.
    together: float  # This is the adjusted R-squared of an additive model with all of them.


def estimate_elasticity(claims: Array, values: Array) -> Elasticity:
    """Return the elasticity of the claims to some values, from a Poisson regression on their log.

    The intercept is profiled out, and the slope is found by Newton's method with steps of at most 0.5. The standard
    error is the larger of the sandwich and the model-based one. Only rows with a positive value are used.
    """
    rows = (values > 0) & (claims >= 0)
    by_row = claims[rows]
    # The rows that share a value are summed first, since there are often far fewer values than rows.
    group, distinct = pd.factorize(values[rows], size_hint=FEW_VALUES_HINT)
    x = np.log(distinct)
    if len(by_row) < 4 or not by_row.any() or np.ptp(x) < 1e-9:
        return Elasticity()
    row_counts, y, y_squared = np.bincount(group), np.bincount(group, by_row), np.bincount(group, by_row**2)
    x -= np.average(x, weights=y)
    saturated = float(by_row[by_row > 0] @ np.log(by_row[by_row > 0]))

    def fitted_mean(power: float) -> Array:
        """Return the mean of one row with each value."""
        unscaled = np.exp(power * x - (power * x).max())
        return np.asarray(unscaled * (y.sum() / (row_counts @ unscaled)))

    def half_deviance(power: float) -> float:
        deviance = saturated - float(y @ np.log(fitted_mean(power).clip(1e-300)))
        return deviance if deviance > 1e-12 * abs(saturated) else 0.0

    power = 0.5
    for _ in range(_MAX_NEWTON_STEPS):
        mu = fitted_mean(power)
        centred_x = x - np.average(x, weights=row_counts * mu)
        information = max(float(row_counts * mu @ centred_x**2), 1e-300)
        step = float(np.clip((y - row_counts * mu) @ centred_x / information, -0.5, 0.5))
        power += step
        if abs(step) < _NEWTON_TOLERANCE:
            break
    score_variance = float((y_squared - 2 * y * mu + row_counts * mu**2) @ centred_x**2)
    variance = max(score_variance, information) / information / information
    null_fit = half_deviance(0)
    deviance_explained = 1 - half_deviance(1) / null_fit if null_fit > 0 else 0.0
    return Elasticity(power, variance**0.5, deviance_explained)


@lru_cache(1)
def sample_rows(row_count: int) -> Array:
    """Return the sorted indices of a repeatable random sample of rows. The first rows of a sorted file would not do."""
    return np.sort(np.random.RandomState(0).permutation(row_count)[:_MAX_SAMPLE_ROWS])


def are_tariff_cells(claims: Array) -> bool:
    """Return whether the rows are tariff cells, most of which have claims, rather than single policies."""
    return bool(np.nanmean(claims > 0) > _MIN_CELL_INCIDENCE and np.nanmean(claims) > _MIN_CELL_MEAN_CLAIMS)


def is_categorical(column: FileColumn) -> bool:
    """Return whether a column holds labels, or whole numbers that its name marks as codes."""
    return column.kind == "label" or (column.has_hint(Hint.CODE) and column.is_integer)


def is_amount_like(column: FileColumn) -> bool:
    """Return whether a column of numbers looks like amounts, and not like counts.

    Amounts have a currency sign or fractions, or else under 5% of their positive values are 5 or less.
    """
    is_positive = column.distinct > 0
    if not column.is_number or not is_positive.any():
        return False
    small_rows = column.counts[is_positive & (column.distinct <= 5)].sum()
    is_seldom_small = bool(small_rows < 0.05 * column.counts[is_positive].sum())
    return column.has_currency_sign or not column.is_integer or is_seldom_small


def is_large_amount(column: FileColumn) -> bool:
    """Return whether a column looks like amounts, and is large enough for them to be claim amounts."""
    return is_amount_like(column) and column.maximum > _LARGEST_NON_AMOUNT


def amount_accompanies_count(has_count: RowSet, has_amount: RowSet) -> bool:
    """Return whether the amounts are positive on the same rows as the counts, too closely for it to be chance.

    Up to half of the rows with a count may have no amount, since claims can close at nil. Hardly any row may have an
    amount without a count.
    """
    if has_amount.size < 0.5 * has_count.size or has_count.file_size - has_count.size < _MIN_ROWS_FOR_PATTERN:
        return False
    rows_with_both = has_count.shared_with(has_amount)
    has_amounts_without_counts = has_amount.size - rows_with_both > _MAX_EXCEPTION_SHARE * rows_with_both
    most_counts_lack_amounts = rows_with_both < 0.5 * has_count.size
    if rows_with_both < _MIN_ROWS_FOR_PATTERN or has_amounts_without_counts or most_counts_lack_amounts:
        return False
    probability_by_chance = (has_count.size / has_count.file_size) ** min(rows_with_both, 100)
    return probability_by_chance < _AMOUNT_PATTERN_SIGNIFICANCE or has_count == has_amount


def are_proportional(first: Array, second: Array) -> bool:
    """Return whether two columns are proportional, apart from rounding or a difference such as one day of cover."""
    rows = (first > 0) & (second > 0)
    are_positive_together = rows.sum() >= 0.9 * max((first > 0).sum(), (second > 0).sum())
    if rows.sum() < _MIN_ROWS_FOR_PATTERN or not are_positive_together:
        return False
    ratio = first[rows].sum() / second[rows].sum()
    gaps = np.abs(first[rows] - second[rows] * ratio)
    is_close_on_most_rows = np.quantile(gaps, 0.95) <= 0.05 * first[rows].mean()
    # Two columns that hardly vary would be close without being related.
    gaps_are_small_beside_spread = gaps.mean() <= 0.2 * first[rows].std() + 1e-12
    return bool(is_close_on_most_rows and gaps_are_small_beside_spread)


def is_function_of(values: Array, other: Array) -> bool:
    """Return whether `values` is a monotone function or a step function of `other`.

    A step function is one that changes, in the order of `other`, far less often than it would in a random order.
    """
    rows = ~np.isnan(other)
    order = np.argsort(other[rows], kind="stable")
    ordered_values = np.nan_to_num(values[rows][order], nan=-1e300)
    is_tie = np.diff(other[rows][order]) == 0
    steps = np.diff(ordered_values)
    if len(ordered_values) < _MIN_ROWS_FOR_FUNCTION or not steps.any() or (steps[is_tie] != 0).any():
        return False
    _, value_counts = np.unique(ordered_values, return_counts=True)
    expected_changes = (1 - ((value_counts / len(ordered_values)) ** 2).sum()) * len(steps)
    is_monotone = (steps >= 0).all() or (steps <= 0).all()
    is_step_function = np.count_nonzero(steps) < min(0.2 * expected_changes, expected_changes - 20)
    return bool(is_monotone or is_step_function)


def rank_correlation(first: Array, second: Array) -> float:
    """Return Spearman's correlation over the rows that have both values, or 0 if it is undefined."""
    rows = ~np.isnan(first) & ~np.isnan(second)
    ranks = [pd.Series(values[rows]).rank().to_numpy() for values in (first, second)]
    if rows.sum() <= 2 or any(rank.min() == rank.max() for rank in ranks):
        return 0.0
    return float(np.corrcoef(np.array(ranks))[0, 1])


def bin_codes(column: FileColumn, max_bins: int = 20, rows: Array | slice = slice(None)) -> Array:
    """Return a code for some rows: that of the value, or of its quantile bin if there are many numbers or dates.

    Zeros and missing values each get a bin of their own.
    """
    if column.kind == "label" or column.distinct_count <= max_bins:
        return column.codes[rows]
    is_nonzero = column.distinct != 0
    cuts = np.unique(column.quantiles(np.arange(1, max_bins) / max_bins, is_nonzero))
    bin_by_value = np.where(is_nonzero, 2 + np.searchsorted(cuts, column.distinct), 1)
    return np.append(bin_by_value, 0).take(column.codes[rows])


def reveals_claims(codes: Array, claims: Array) -> bool:
    """Return whether some codes have a claim on nearly every row, which no rating factor could achieve."""
    code_count = int(codes.max()) + 1
    totals = [sum_by(codes, values, code_count) for values in (np.ones(len(claims)), claims > 0, claims)]
    return is_outcome_variable(np.array(totals))


def varies_only_with_claims(column: FileColumn, claims: Array) -> bool:
    """Return whether the claim-free rows nearly all share one value, and too many other rows differ for chance."""
    is_claim_free = claims == 0
    if is_claim_free.sum() < _MIN_ROWS_FOR_PATTERN or is_claim_free.all():
        return False
    has_usual_value = column.codes == np.bincount(column.codes[is_claim_free]).argmax()
    unusual_rows = (~has_usual_value).sum()
    if (~has_usual_value & is_claim_free).sum() > _MAX_EXCEPTION_SHARE * min(unusual_rows, is_claim_free.sum()):
        return False
    # These are the probabilities of the pattern if the column were independent of the claims.
    all_unusual_have_claims = (~is_claim_free).mean() ** min(unusual_rows, 200)
    all_claim_free_are_usual = has_usual_value.mean() ** min(is_claim_free.sum(), 200)
    return bool(min(all_unusual_have_claims, all_claim_free_are_usual) < _OUTCOME_PATTERN_SIGNIFICANCE)


def is_serial_number(column: FileColumn) -> bool:
    """Return whether a column has whole numbers that were assigned, as policy numbers are, and not measured.

    Among measurements, pairs of rows with equal values are about as common as pairs with adjacent values. Among
    serial numbers, equal pairs are much rarer.
    """
    distinct = column.distinct
    counts = column.counts.astype(float)
    if not column.is_integer or len(distinct) <= 2 * FEW_DISTINCT_VALUES:
        return False
    gaps = np.diff(distinct)
    equal_pairs = counts @ (counts - 1)
    # Values are adjacent if their gap is the usual smallest one, which is not 1 if they go up in tens, say.
    adjacent_pairs = (counts[1:] * counts[:-1]) @ (gaps == np.quantile(gaps, 0.1, method="lower"))
    has_few_equal_pairs = adjacent_pairs - equal_pairs > 4 * np.sqrt(2 * adjacent_pairs)
    if has_few_equal_pairs and counts.max() <= _MAX_ROWS_PER_SERIAL_NUMBER and len(distinct) > counts.max():
        return True
    if counts.max() > 1:
        return False

    # From here on, every value is unique.
    expected_equal_pairs = len(distinct) ** 2 / 2 / np.ptp(distinct)
    if expected_equal_pairs > _MAX_EXPECTED_EQUAL_PAIRS:
        return True
    median = np.median(distinct)
    # Large amounts may all differ too, but they have a long tail and are often round.
    is_large_without_tail = 1e6 <= column.maximum < 4 * median
    is_seldom_round = len(distinct) >= 100 and (distinct % 10 > 0).mean() > 0.7
    has_ten_digits = median >= 1e9
    is_in_file_order = (np.diff(column.values[column.is_filled]) > 0).all()
    has_narrow_range = np.ptp(distinct) < 0.2 * column.minimum
    return bool((is_large_without_tail and is_seldom_round) or has_ten_digits or is_in_file_order or has_narrow_range)


def has_calendar_year_values(column: FileColumn) -> bool:
    return column.is_integer and column.minimum >= _EARLIEST_CALENDAR_YEAR and column.maximum <= _LATEST_CALENDAR_YEAR


def is_row_number(column: FileColumn) -> bool:
    """Return whether a column of at least four rows starts at 1 or below, and rises by 1 on each row."""
    values = column.values
    return len(values) >= 4 and column.is_integer and values[0] <= 1 and bool((np.diff(values) == 1).all())


def is_unique_within_period(column: FileColumn, period: FileColumn) -> bool:
    """Return whether a column's values repeat across periods but hardly ever within one, as policy numbers do.

    The repeats within a period must be at most a tenth of the number expected if the two columns were independent.
    """
    rows = column.is_filled & period.is_filled
    counts = column.counts.astype(float)
    expected_repeats = counts @ (counts - 1) / 2 * ((period.counts / period.counts.sum()) ** 2).sum()
    if expected_repeats < _MIN_EXPECTED_REPEATS or counts.max() > 2 * period.distinct_count:
        return False
    pair_codes = column.codes[rows] * period.distinct_count + period.codes[rows]
    repeats = len(pair_codes) - len(pd.unique(pair_codes))
    return bool(repeats <= 0.1 * expected_repeats)


def variance_explained(target: Array, factors: list[Array]) -> VarianceExplained:
    """Return how much of a variable's variance some factors explain, each given as a code for every row.

    The additive model is fitted by backfitting. Both shares are 0 if there are under five rows for each level.
    """
    residual = target - target.mean()
    total_squares = float(residual @ residual)
    row_counts = [np.bincount(codes) for codes in factors]
    level_count = sum(map(np.count_nonzero, row_counts))
    if not total_squares or len(target) < 5 * level_count:
        return VarianceExplained(0.0, 0.0)

    best_alone = 0.0
    for codes, counts in zip(factors, row_counts, strict=True):
        best_alone = max(best_alone, float(_level_means(residual, codes, counts) @ residual) / total_squares)
    effects = [np.zeros(len(target)) for _ in factors]
    for _ in range(_BACKFITTING_SWEEPS):
        for index, codes in enumerate(factors):
            residual += effects[index]
            effects[index] = _level_means(residual, codes, row_counts[index])
            residual -= effects[index]
    together = 1 - float(residual @ residual) / total_squares * len(target) / (len(target) - level_count)
    return VarianceExplained(best_alone, together)


def _level_means(values: Array, codes: Array, row_counts: Array) -> Array:
    """Return, for each row, the mean of the values in that row's level."""
    return np.asarray((np.bincount(codes, values) / np.maximum(row_counts, 1)).take(codes))
