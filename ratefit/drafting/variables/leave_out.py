"""This module decides which columns must not be rating variables, and gives the reason for each.

It leaves out constants, identifiers, outcomes, dates of cover, other forms of the exposure, premiums and copies of
other columns. The tests run in a fixed order, and a column keeps the reason of the first test that it fails.
"""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from ratefit import limits
from ratefit.arrays import Array
from ratefit.data.columns.hints import Hint
from ratefit.data.columns.survey import FEW_DISTINCT_VALUES
from ratefit.design.effect import INTERCEPT
from ratefit.drafting import column_stats as stats
from ratefit.drafting.columns import FileColumn
from ratefit.drafting.variables.outcomes import OutcomeDetector
from ratefit.drafting.variables.panel import MANY_LEVELS, count_periods_per_year, find_panel
from ratefit.drafting.variables.places import find_geographic_factor

# With fewer rows than this on average, a code more likely identifies a policyholder than a level of a rating factor.
_MIN_ROWS_PER_LEVEL = 5
# Dates that span more days than this are taken for dates of birth or the like, and not for dates of cover.
_MAX_COVER_SPAN_DAYS = 15 * 365
_MIN_PREMIUM_PARTS = 3
_MAX_TOTALS_TRIED = 60
_MAX_SPLIT_SETS = 10  # A column that splits the records has no more values than ten-fold cross-validation needs.
# A number whose rank correlation with the exposure is above this is a copy of it. The limit is lower for tariff cells.
_MAX_EXPOSURE_CORRELATION = 0.97
_MAX_CELL_EXPOSURE_CORRELATION = 0.9
_MIN_TRANSFORM_CORRELATION = 0.98
_MIN_COPY_CORRELATION = 0.5  # This is only a first sieve, and allows for missing values.
_MIN_UPDATE_CORRELATION = 0.2
_PAIR_SAMPLE_ROWS = 4000
_QUICK_TEST_PAIRS = 50
_MAX_EXPLAINING_COLUMNS = 25
_MAX_COMPARED_COLUMNS = 20
_MIN_PREMIUM_ELASTICITY = 0.5  # The claims grow at least this fast with a premium, and seldom with a vehicle's value.
# The rating variables explain more than this share of the variance of a log premium.
_MIN_PREMIUM_R_SQUARED = 0.85

_SPLIT_LABELS = {"train", "training", "learn", "test", "testing", "valid", "validation", "holdout"}


class VariableFilter:
    """The division of the columns that have no role into rating variables and those that are left out.

    The columns, the claim counts and the exposure are those of the rows that will be fitted. Each `_check_` method
    returns the reason to leave a column out, in words for the draft, or None.

    Attributes:
        reasons: The reason for each column that is left out.
        doubts: Why each column that may be an outcome or a premium is in doubt, whether or not it is left out.
        periods_per_year: 12 or 4 if a policy has a row for each month or quarter, and otherwise 1.
    """

    def __init__(self, columns: list[FileColumn], claims: Array, exposure: Array, is_frequency_table: bool) -> None:
        self.columns = columns
        self.claims = claims
        self.exposure = exposure
        self.are_tariff_cells = stats.are_tariff_cells(claims)
        self._row_count = len(claims)
        self._sample = stats.sample_rows(self._row_count)
        self._exposure_varies = bool(np.ptp(exposure) > 0.01 * exposure.mean())
        self.geography = find_geographic_factor(columns)
        self.panel = None if is_frequency_table else find_panel(columns, self._row_count, self._geographic_factor)
        self.periods_per_year = count_periods_per_year(self.panel.period) if self.panel else 1
        self.reasons: dict[FileColumn, str] = {}
        self._equal_pairs: dict[FileColumn, tuple[Array, Array]] = {}
        if self.geography:
            reason = f"a coordinate, which `near` uses for {self.geography.factor.name}"
            self.reasons |= dict.fromkeys(self.geography.coordinates, reason)
        outcomes = OutcomeDetector(columns, claims, exposure, is_frequency_table)
        self.doubts = outcomes.doubts
        self._run_checks(outcomes)

    @property
    def rating_variables(self) -> list[FileColumn]:
        """The columns that have not been left out, in file order."""
        return [column for column in self.columns if column not in self.reasons]

    @property
    def _geographic_factor(self) -> FileColumn | None:
        return self.geography.factor if self.geography else None

    @property
    def _columns_to_check(self) -> list[FileColumn]:
        """The remaining columns, apart from a factor with coordinates, which is kept whatever else it looks like."""
        return [column for column in self.rating_variables if column is not self._geographic_factor]

    def _run_checks(self, outcomes: OutcomeDetector) -> None:
        """Fill `reasons`, first by the tests of single columns and then by those that compare columns."""
        for check in (
            self._check_is_usable,
            # In a file that is sorted by claims, a row number would otherwise be taken for an outcome.
            self._check_for_serial_number,
            outcomes.check_column,
            self._check_for_identifier,
            lambda column: self._check_for_cover_date(column) or self._check_for_exposure_copy(column),
            self._check_for_named_premium,
            self._check_can_be_fitted,
        ):
            self._apply_check(check, self._columns_to_check)
        # These run from the last column to the first, so that the later of two copies is the one left out.
        for comparison in (
            self._check_for_premium_part,
            lambda column: outcomes.check_for_updated_value(
                column, self._correlated_with(column, _MIN_UPDATE_CORRELATION)
            ),
            self._check_for_copy,
        ):
            self._apply_check(comparison, reversed(self._columns_to_check))
        # A premium has more distinct values than its factors, and must be left out before it is used to explain them.
        most_distinct_first = sorted(self._columns_to_check, key=lambda column: -column.distinct_count)
        self._apply_check(self._check_for_unnamed_premium, most_distinct_first)

    def _apply_check(self, check: Callable[[FileColumn], str | None], columns: Iterable[FileColumn]) -> None:
        """Leave out the columns that fail a check, one at a time, so that each is compared only with those left."""
        for column in columns:
            if reason := check(column):
                self.reasons[column] = reason

    @cached_property
    def _rank_correlations(self) -> dict[FileColumn, Array]:
        """Each column's Spearman correlations with all the columns in a small sample, from one matrix product.

        They pick out the few pairs that are worth a full comparison, so that a wide file is not slow.
        """
        rows = self._sample[:: len(self._sample) // _PAIR_SAMPLE_ROWS + 1]
        ranks = pd.DataFrame(np.array([column.codes[rows] for column in self.columns]).T).rank().to_numpy()
        with np.errstate(all="ignore"):
            # A column that is constant in the sample has no correlation, and so is compared with every other.
            correlations = np.nan_to_num(np.atleast_2d(np.corrcoef(ranks, rowvar=False)), nan=1.0)
        return dict(zip(self.columns, correlations, strict=True))

    def _correlated_with(self, column: FileColumn, min_correlation: float) -> list[FileColumn]:
        """Return the remaining columns whose rank correlation with this one is at least so large, of either sign.

        Of very many such columns, only the most closely correlated are returned.
        """
        strengths = np.abs(self._rank_correlations[column])
        positions = np.flatnonzero(strengths >= min_correlation).tolist()
        positions = [position for position in positions if self.columns[position] not in self.reasons]
        closest = sorted(positions, key=lambda position: -strengths[position])[:_MAX_COMPARED_COLUMNS]
        return [self.columns[position] for position in sorted(closest)]

    def _check_is_usable(self, column: FileColumn) -> str | None:
        """Return a reason if a column has a reserved name, is constant, or marks a training and a test set."""
        if column.name == INTERCEPT:
            return "its name is reserved"
        if column.level_count <= 1:
            return "it is the same in every row" if column.distinct_count else "it is empty"
        labels = {label.casefold() for label in column.labels[:_MAX_SPLIT_SETS]} - {""}
        is_named_split = column.has_hint(Hint.SPLIT) and column.distinct_count <= _MAX_SPLIT_SETS
        if is_named_split or (len(labels) > 1 and labels <= _SPLIT_LABELS):
            return "it splits the records into training and test sets"
        return None

    def _check_for_serial_number(self, column: FileColumn) -> str | None:
        """Return a reason if a column holds row numbers, or serial numbers that are not the codes of a factor."""
        if column.has_hint(Hint.NOT_TIME, Hint.YEAR, Hint.AMOUNT, Hint.PREMIUM):
            return None
        is_named_code = column.has_hint(Hint.CODE) and not column.has_hint(Hint.IDENTIFIER)
        is_factor_code = is_named_code and self._has_enough_rows_per_level(column)
        if (stats.is_serial_number(column) and not is_factor_code) or stats.is_row_number(column):
            return "an identifier: it holds serial numbers, and not measurements"
        return None

    def _check_for_identifier(self, column: FileColumn) -> str | None:
        """Return a reason if a column is a panel's policy, is named as an identifier, or has a label for most rows."""
        if self.panel and column is self.panel.policy:
            return f"an identifier: each value occurs once in each {self.panel.period.name}"
        has_many_values = column.distinct_count > min(MANY_LEVELS, max(self._row_count / 8, 4))
        if column.has_hint(Hint.IDENTIFIER) and has_many_values and column.kind != "date":
            return "an identifier"
        if column.kind == "label" and column.distinct_count > max(0.5 * self._row_count, FEW_DISTINCT_VALUES):
            return "an identifier, or free text: there is a different value for most rows"
        return None

    def _check_for_cover_date(self, column: FileColumn) -> str | None:
        """Return a reason if a column is a panel's month or quarter, or a date that is not one of birth or the like."""
        if self.panel and column is self.panel.period and self.periods_per_year > 1:
            return "the period of cover"
        if column.kind != "date" or column.has_hint(Hint.ORIGIN):
            return None
        earliest, latest = np.nanquantile(column.values, [0.05, 0.95])
        has_long_span = latest - earliest > _MAX_COVER_SPAN_DAYS
        if has_long_span and not column.has_hint(Hint.START, Hint.END) and not column.is_numeric_date:
            return None
        return "a date of cover, or of an event during the cover. To fit a trend, add it with `price_at`"

    def _check_for_exposure_copy(self, column: FileColumn) -> str | None:
        """Return a reason if a column is named as an exposure, or is nearly a function of the exposure."""
        if column.kind == "date":
            return None
        could_be_grade = column.is_integer and column.distinct_count <= FEW_DISTINCT_VALUES
        if column.has_hint(Hint.EXPOSURE) and column.is_number and not could_be_grade:
            return "its name suggests another form of the exposure"
        if not self._exposure_varies:
            return None
        values = column.values[self._sample]
        exposure = self.exposure[self._sample]
        max_correlation = _MAX_CELL_EXPOSURE_CORRELATION if self.are_tariff_cells else _MAX_EXPOSURE_CORRELATION
        has_enough_values = self._row_count >= 12 and column.distinct_count > 4
        is_highly_correlated = (
            column.is_number and has_enough_values and abs(stats.rank_correlation(values, exposure)) > max_correlation
        )
        if is_highly_correlated or stats.is_function_of(values, exposure):
            return "a copy or a function of the exposure, or nearly so"
        if column.is_number and column.distinct_count > FEW_DISTINCT_VALUES and _scales_with(values, exposure):
            if not stats.are_proportional(values, exposure) and not column.has_hint(Hint.PREMIUM):
                self.doubts[column] = (
                    "it grows with the exposure, so its ratio to the exposure may be a rating variable"
                )
            return "it grows in proportion to the exposure, on average"
        return None

    def _check_for_named_premium(self, column: FileColumn) -> str | None:
        """Return a reason if a number is named as a premium, and has too many or too large values for a code."""
        if not column.has_hint(Hint.PREMIUM) or not column.is_number:
            return None
        has_many_values = column.distinct_count > FEW_DISTINCT_VALUES
        if has_many_values or (stats.is_amount_like(column) and column.maximum > FEW_DISTINCT_VALUES):
            return "a premium, which the new tariff is to replace"
        return None

    def _check_can_be_fitted(self, column: FileColumn) -> str | None:
        """Return a reason if a column cannot be read, or has too many levels for its rows."""
        if column.defect:
            return f"it cannot be read as it stands: {' '.join(column.defect.reason.split())}"
        has_many_codes = column.distinct_count > MANY_LEVELS and stats.is_categorical(column)
        if has_many_codes and not self._has_enough_rows_per_level(column):
            return (
                f"{column.distinct_count:,} different codes, with few rows each. If it is not an identifier, add it "
                "with `credibility: true`"
            )
        return None

    def _has_enough_rows_per_level(self, column: FileColumn) -> bool:
        """Return whether a column could be a factor with credibility, given its numbers of levels and of rows."""
        if column.distinct_count > limits.PENALISED_LEVELS:
            return False
        return self.are_tariff_cells or column.distinct_count * _MIN_ROWS_PER_LEVEL <= self._row_count

    def _check_for_premium_part(self, column: FileColumn) -> str | None:
        """Return a reason if a column is a fixed share of a premium, or belongs to a total and its parts.

        Premiums by cover add up to their total, whatever they are called.
        """
        if column.is_number and column.distinct_count > FEW_DISTINCT_VALUES:
            for other in self.reasons:
                is_premium = other.has_hint(Hint.PREMIUM) and other.is_number
                if is_premium and stats.are_proportional(column.values, other.values):
                    return f"a fixed share of the premium {other.name}, such as its tax"
        if column not in self._total_and_parts:
            return None
        total = self._total_and_parts[0]
        finding = f"{total.name} is the sum of several such columns"
        if any(member.has_hint(Hint.PREMIUM) for member in self._total_and_parts):
            return f"a premium or a part of one: {finding}"
        # Sums insured and hours add up to their totals too, and their parts are rating variables.
        if any(member.has_hint(Hint.NOT_TIME, Hint.VOLUME, Hint.SHARE) for member in self._total_and_parts):
            return None
        self.doubts[column] = f"{finding}, as a premium is"
        return f"perhaps a premium or a part of one: {finding}" if _is_seldom_round(total) else None

    @cached_property
    def _total_and_parts(self) -> list[FileColumn]:
        """A column that is the sum of three or more others, followed by those others, or an empty list.

        Each possible total is regressed on the columns that never exceed it. Its parts are those whose coefficient
        is near 1, provided that they leave little of it unexplained.
        """
        amounts = list(filter(_could_be_summand, self.columns))
        sample = np.array([column.values[self._sample[::10]] for column in amounts]).T  # (rows, amounts)
        if len(amounts) <= _MIN_PREMIUM_PARTS or len(sample) <= 5 * len(amounts):
            return []
        for total in np.argsort(-sample.sum(axis=0))[:_MAX_TOTALS_TRIED]:
            never_exceeds_total = (sample <= sample[:, [total]] + 0.01).all(axis=0)
            smaller = np.flatnonzero(never_exceeds_total & (np.arange(len(amounts)) != total))
            if len(smaller) < _MIN_PREMIUM_PARTS:
                continue
            coefficients, *_ = np.linalg.lstsq(sample[:, smaller], sample[:, total], rcond=None)
            parts = smaller[np.abs(coefficients - 1) < 0.1]
            remainder = sample[:, total] - sample[:, parts].sum(axis=1)
            if len(parts) >= _MIN_PREMIUM_PARTS and remainder.std() < 0.05 * sample[:, total].std():
                return [amounts[total], *(amounts[part] for part in parts)]
        return []

    def _check_for_copy(self, column: FileColumn) -> str | None:
        """Return a reason if a column is a function of another remaining column of the same sort, factor or number.

        A banding of a number is kept beside the number, since its cut points may be the ones that count.
        """
        is_factor = _is_factor(column)
        is_copy = self._is_grouping_of if is_factor else self._is_monotone_transform_of
        for other in self.rating_variables if is_factor else self._correlated_with(column, _MIN_COPY_CORRELATION):
            if other is column or _is_factor(other) != is_factor or other.distinct_count < column.distinct_count:
                continue
            if is_copy(column, other):
                return f"it adds no information to {other.name}"
        return None

    def _is_grouping_of(self, factor: FileColumn, other: FileColumn) -> bool:
        """Return whether each level of `other` determines the level of `factor`.

        A grouping of very many levels does not count. A make is kept beside its models, for example, because the
        models with low volume are shrunk towards it.
        """
        if other.distinct_count > max(MANY_LEVELS, factor.distinct_count):
            return False
        first_rows, second_rows = self._rows_with_equal_levels(other)
        if (factor.codes[first_rows] != factor.codes[second_rows]).any():
            return False
        pair_count = len(np.unique(factor.codes * (other.distinct_count + 1) + other.codes))
        return pair_count == len(np.unique(other.codes)) <= self._row_count / 2

    def _rows_with_equal_levels(self, factor: FileColumn) -> tuple[Array, Array]:
        """Return a few pairs of rows that share a level, on which nearly all other factors soon show a difference."""
        if factor not in self._equal_pairs:
            rows = self._sample[np.argsort(factor.codes[self._sample], kind="stable")]
            positions = np.flatnonzero(np.diff(factor.codes[rows]) == 0)
            positions = positions[:: len(positions) // _QUICK_TEST_PAIRS + 1]
            self._equal_pairs[factor] = rows[positions], rows[positions + 1]
        return self._equal_pairs[factor]

    def _is_monotone_transform_of(self, number: FileColumn, other: FileColumn) -> bool:
        values = number.values[self._sample]
        other_values = other.values[self._sample]
        if not stats.is_function_of(values, other_values):
            return False
        return abs(stats.rank_correlation(values, other_values)) > _MIN_TRANSFORM_CORRELATION

    def _check_for_unnamed_premium(self, column: FileColumn) -> str | None:
        """Return a reason if a number is nearly a product of other columns' effects, and the claims follow it.

        The first alone is also true of many rating variables, such as a vehicle's value, and only raises a doubt.
        """
        if not column.is_number or column.distinct_count <= 2 * MANY_LEVELS or column.minimum <= 0:
            return None
        if column.has_hint(Hint.NOT_TIME) or stats.is_categorical(column):
            return None
        is_filled = column.is_filled[self._sample]
        rows = self._sample[is_filled]
        others = [other for other in self.rating_variables if other is not column]
        if len(others) > _MAX_EXPLAINING_COLUMNS:
            strength = dict(zip(self.columns, np.abs(self._rank_correlations[column]), strict=True))
            others = sorted(others, key=strength.__getitem__)[-_MAX_EXPLAINING_COLUMNS:]
        factors = [self._decile_codes[other][is_filled] for other in others]
        explained = stats.variance_explained(np.log(column.values[rows]), factors)
        # A number that one column explains alone, as a car's model explains its value, is still a rating variable.
        needs_several_columns = explained.best_alone < 0.85 * explained.together
        if explained.together <= _MIN_PREMIUM_R_SQUARED or not needs_several_columns:
            return None
        finding = f"the other columns explain {explained.together:.0%} of its variation"
        self.doubts[column] = f"{finding}, as they would of a premium"
        # Short terms are taken at the median exposure, so that a claim on one of them cannot outweigh the rest.
        frequencies = self.claims / self.exposure.clip(min=np.median(self.exposure))
        elasticity = stats.estimate_elasticity(frequencies, column.values)
        if _is_seldom_round(column) and elasticity.power > _MIN_PREMIUM_ELASTICITY and not column.has_hint(Hint.VOLUME):
            return f"it looks like a premium: {finding}, and the claims follow it"
        return None

    @cached_property
    def _decile_codes(self) -> dict[FileColumn, Array]:
        """Each rating variable's decile in the rows of the sample."""
        return {column: stats.bin_codes(column, 10, self._sample) for column in self.rating_variables}


def _scales_with(values: Array, exposure: Array) -> bool:
    """Return whether the slope of log(values) on log(exposure) is near 1, with a significant correlation."""
    rows = values > 0
    is_mostly_positive = rows.mean() > 0.9
    if not is_mostly_positive:
        return False
    x = np.log(exposure[rows])
    y = np.log(values[rows])
    correlation = np.corrcoef(x, y)[0, 1] if np.ptp(x) and np.ptp(y) else 0.0
    is_clearly_correlated = correlation > max(0.3, 4 / np.sqrt(len(x)))  # That is four standard errors above 0.
    if not is_clearly_correlated:
        return False
    slope = correlation * y.std() / x.std()
    return bool(0.75 < slope < 1.25)


def _is_seldom_round(column: FileColumn) -> bool:
    """Return whether a column is seldom a multiple of ten, as a premium is and a sum insured is not."""
    return bool((column.distinct % 10 != 0).mean() > 0.5)


def _could_be_summand(column: FileColumn) -> bool:
    has_many_numbers = column.is_number and column.distinct_count > FEW_DISTINCT_VALUES
    return has_many_numbers and column.minimum >= 0 and bool(column.is_filled.all())


def _is_factor(column: FileColumn) -> bool:
    return stats.is_categorical(column) or column.distinct_count <= FEW_DISTINCT_VALUES
