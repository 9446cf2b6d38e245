"""This module assesses whether a column of numbers could be the exposure, and infers its unit.

There are three kinds of evidence: the column's name, whether its values look like parts of a year, and the elasticity
of the claims to it, which is 1 for the true exposure.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.checks.column_roles import ExposureProfile, is_one_year, unit_in_name
from ratefit.data.columns.hints import Hint, is_measure_of_activity, name_words
from ratefit.data.columns.survey import FEW_DISTINCT_VALUES
from ratefit.drafting.column_stats import (
    Elasticity,
    are_tariff_cells,
    estimate_elasticity,
    has_calendar_year_values,
    is_row_number,
    is_serial_number,
    varies_only_with_claims,
)
from ratefit.drafting.columns import FileColumn
from ratefit.io.parse.dates import DAYS_PER_YEAR

# This has the value of a full year in each unit. None stands for years.
_FULL_YEAR = {None: 1.0, "months": 12.0, "weeks": 52.0, "percent": 100.0, "days": DAYS_PER_YEAR}
_NAME_MEANINGS = {
    Hint.EXPOSURE: "exposure",
    Hint.TIME: "a duration",
    Hint.SIZE: "a number of risks",
    Hint.VOLUME: "a measure of activity",
}
# A single policy whose "exposure" is typically above this has a sum insured in that column.
_MIN_SUM_INSURED = 5000
_MIN_VALUES_FOR_PATTERN = 20
_MAX_NEGATIVE_SHARE = 0.05  # An exposure may have this share of negative values that do not look like reversals.
_MAX_CLAIMS_WITHOUT_EXPOSURE = 0.25  # A column that is 0 for a larger share of the claims measures only a part.
_MIN_NEGATIVE_SHARE_OF_LOG = 0.2
# In a book of annual policies, at least this share of the rows have exactly a year of cover.
MIN_FULL_YEAR_SHARE = 0.08
# An elasticity in this range is roughly 1.
_MIN_ROUGHLY_PROPORTIONAL_POWER = 0.6
_MAX_ROUGHLY_PROPORTIONAL_POWER = 1.4
MIN_CLEAR_POWER = 0.3  # An elasticity above this is evidence that a column is the exposure.
_MIN_PLAUSIBLE_POWER = 0.25  # An elasticity significantly below this is evidence that it is not.
_NEGLIGIBLE_POWER = 0.05  # Significantly below this, the claims do not grow with the column at all.
# These are shares of the deviance of tariff cells that a column explains when it is taken as their exposure.
_EXPLAINED_FOR_LIKELY = 0.7
_EXPLAINED_FOR_LIKELY_IF_NAMED = 0.3
_EXPLAINED_FOR_POSSIBLE = 0.4


class ExposureConfidence(IntEnum):
    """How strong the evidence is that a candidate is the exposure."""

    NONE = 0
    POSSIBLE = 1  # The user is asked to confirm such a candidate.
    LIKELY = 2
    CERTAIN = 3


@dataclass(frozen=True, eq=False)
class ExposureCandidate:
    """One way to get the exposure of each row.

    Attributes:
        columns: One column of numbers, two columns of dates, or no column if each row counts as a year.
        values: The exposure of each row, in `unit`.
        reason: The evidence, in words for the draft.
        unit: The unit, such as "months", or None for years.
        is_inclusive: Whether the last day of cover counts.
        until: The day, since 2000, at which cover with no end date is cut off.
        further_ends: Further columns of end dates, such as that of a cancellation.
        risk_columns: The columns that identify a risk, if some of its rows overlap.
        trimmed_rows: The number of rows that are stopped where their risk's next row starts.
        cancellation: The column and the label that mark those next rows which cancel the cover, if any do.
        weights: The column with the number of identical records that each row stands for.
    """

    columns: tuple[FileColumn, ...]
    values: Array
    reason: str
    unit: str | None = None
    is_inclusive: bool = False
    until: float | None = None
    further_ends: tuple[FileColumn, ...] = ()
    risk_columns: tuple[FileColumn, ...] = ()
    trimmed_rows: int = 0
    cancellation: tuple[FileColumn, str] | None = None
    weights: FileColumn | None = None
    confidence: ExposureConfidence = ExposureConfidence.CERTAIN

    @property
    def is_from_dates(self) -> bool:
        return len(self.columns) == 2

    @property
    def is_activity(self) -> bool:
        """Whether the exposure is a measure such as hours worked or payroll, and not a time on risk."""
        return len(self.columns) == 1 and is_measure_of_activity(self.columns[0].name)

    @property
    def has_reversals(self) -> bool:
        return len(self.columns) == 1 and bool((self.values < 0).any())

    @property
    def argument_text(self) -> str:
        """The candidate in the form that the argument `exposure` of `init` takes."""
        return "..".join(column.name for column in self.columns)


class PartYearPattern(NamedTuple):
    """The way in which a column's values look like parts of a year."""

    description: str
    unit: str | None = None  # None stands for years.
    is_counted_in_days: bool = False


def find_part_year_pattern(column: FileColumn) -> PartYearPattern | None:
    """Return how a column's values alone look like parts of a year, or None if they do not.

    Such values reach down towards zero and heap at a full year, or they count the days of at most a year.
    """
    if not column.is_number or column.distinct_count < 3:
        return None
    if (column.values < 0).mean() > _MAX_NEGATIVE_SHARE and not negatives_are_reversals(column):
        return None
    is_positive = column.distinct > 0
    values, counts = column.distinct[is_positive], column.counts[is_positive]
    if counts.sum() < _MIN_VALUES_FOR_PATTERN:
        return None
    low, median, high = column.quantiles([0.01, 0.5, 0.99], is_positive)
    for unit, year in _FULL_YEAR.items():
        full_years = counts[is_one_year(values, year)].sum()
        outnumbers_other_values = full_years >= 1.5 * np.median(column.counts)
        has_heap = full_years / counts.sum() >= MIN_FULL_YEAR_SHARE and outnumbers_other_values
        has_short_terms = low <= 0.5 * year
        can_hold_part_years = unit is not None or not column.is_integer
        seldom_exceeds_year = counts[values > 1.02 * year].sum() < 0.5 * full_years
        if has_heap and can_hold_part_years and has_short_terms and seldom_exceeds_year:
            description = f"it runs up to a full year in {unit}" if unit else "it runs up to a full year"
            return PartYearPattern(description, unit, is_counted_in_days=unit == "days")
    if _are_days_over_year(column.distinct) and median < 1.5:
        return PartYearPattern("it counts days as fractions of a year", is_counted_in_days=True)
    has_many_short_terms = column.distinct_count > 30 and low < 100
    ends_at_year_in_days = 355 <= high <= column.maximum <= 366
    if column.is_integer and has_many_short_terms and ends_at_year_in_days:
        return PartYearPattern("it runs up to a full year in days", "days", is_counted_in_days=True)
    return None


def column_candidate(column: FileColumn, claims: Array) -> ExposureCandidate | None:
    """Return a column as a candidate for the exposure, or None if it cannot be the exposure."""
    if not column.is_number or column.is_filled.mean() < 0.5:
        return None
    if is_measure_of_activity(column.name) and not column.has_hint(Hint.EXPOSURE):
        return _activity_candidate(column, claims)
    if column.has_hint(Hint.PREMIUM) or column.has_currency_sign:
        return None
    is_named_exposure = column.has_hint(Hint.EXPOSURE)
    has_many_negatives = (column.values < 0).mean() > _MIN_NEGATIVE_SHARE_OF_LOG
    if column.maximum <= 0 or (has_many_negatives and not negatives_are_reversals(column)):
        if not is_named_exposure:
            return None
        reason = "it looks like a logarithm: add a column with its exponential, and name that"
        values = np.exp(column.values.clip(max=50))
        return ExposureCandidate((column,), values, reason, confidence=ExposureConfidence.POSSIBLE)
    if _has_another_meaning(column, claims) or (not is_named_exposure and _is_share(column, claims)):
        return None

    pattern = find_part_year_pattern(column)
    elasticity = estimate_elasticity(claims, column.values)
    assess = _confidence_if_named if is_named_exposure else _confidence_if_unnamed
    confidence = assess(column, claims, pattern, elasticity)
    if confidence is ExposureConfidence.NONE:
        return None
    reason = _describe_evidence(column, pattern, elasticity)
    return ExposureCandidate((column,), column.values, reason, infer_unit(column, claims), confidence=confidence)


def _activity_candidate(column: FileColumn, claims: Array) -> ExposureCandidate | None:
    """Return a measure such as hours or payroll as a candidate, if the claims grow with it.

    It is never certain, so a column that is clearly the time on risk is preferred, and this one then rates the risk.
    """
    elasticity = estimate_elasticity(claims, column.values)
    is_clearly_increasing = elasticity.is_increasing and elasticity.power > MIN_CLEAR_POWER
    confidence = _grade_evidence(is_likely=_is_roughly_proportional(elasticity), is_possible=is_clearly_increasing)
    if confidence is ExposureConfidence.NONE or column.distinct_count <= FEW_DISTINCT_VALUES:
        return None
    return ExposureCandidate(
        (column,), column.values, _describe_evidence(column, None, elasticity), confidence=confidence
    )


def negatives_are_reversals(column: FileColumn) -> bool:
    """Return whether a column's negative values could take back positive ones, and so are not logarithms."""
    negative_total = -column.values[column.values < 0].sum()
    is_outweighed = column.values[column.values > 0].sum() > 1.2 * negative_total
    is_named_log = "log" in name_words(column.name).split() or "ln" in name_words(column.name).split()
    return bool(is_outweighed and -column.minimum <= 1.01 * column.maximum and not is_named_log)


def _is_share(column: FileColumn, claims: Array) -> bool:
    """Return whether a column is a share of something other than the year, by its name or by its many zeros."""
    is_named_share = column.has_hint(Hint.SHARE) or "%" in column.name
    if is_named_share and (column.has_hint(Hint.VOLUME) or not column.has_hint(Hint.TIME, Hint.YEAR)):
        return True
    return bool(claims[column.values == 0].sum() > _MAX_CLAIMS_WITHOUT_EXPOSURE * claims.sum())


def infer_unit(column: FileColumn, claims: Array) -> str | None:
    """Return the unit of an exposure column, from its name or else its values. None stands for years."""
    rows = column.values > 0
    if not rows.any() or column.maximum <= 2 or is_measure_of_activity(column.name):
        return None
    pattern = find_part_year_pattern(column)
    pattern_unit = pattern.unit if pattern else None
    return (
        unit_in_name(column.name) or pattern_unit or ExposureProfile.from_rows(column.values[rows], claims[rows]).unit
    )


def _are_days_over_year(distinct: Array) -> bool:
    """Return whether nearly all values are a whole number of days over 365, 365.25 or 366, apart from quarter years."""
    fractions = distinct[(distinct > 0) & (distinct * 4 % 1 != 0)]
    days = fractions[:, None] * [365, DAYS_PER_YEAR, 366]
    if len(days) < _MIN_VALUES_FOR_PATTERN:
        return False
    is_whole_day = np.abs(days - np.rint(days)) < 0.02  # An exposure rounded to four decimals is this close.
    return bool(is_whole_day.mean(axis=0).max() > 0.9)


def _describe_evidence(column: FileColumn, pattern: PartYearPattern | None, elasticity: Elasticity) -> str:
    """Return the evidence that a column is the exposure, in words for the draft."""
    evidence = []
    if meaning := next((meaning for hint, meaning in _NAME_MEANINGS.items() if column.has_hint(hint)), None):
        evidence.append(f"its name suggests {meaning}")
    if pattern:
        evidence.append(pattern.description)
    if elasticity.is_increasing:
        evidence.append("claims grow in proportion to it" if elasticity.is_proportional else "claims grow with it")
    return "; ".join(evidence)


def _has_another_meaning(column: FileColumn, claims: Array) -> bool:
    """Return whether a column is a calendar year, an identifier or an outcome, or is named as something else."""
    if has_calendar_year_values(column):
        return True
    if column.has_hint(Hint.EXPOSURE):
        return False
    if column.has_hint(Hint.CLAIM, Hint.AMOUNT, Hint.IDENTIFIER, Hint.PAST):
        return True
    # A fractional "tenure" that never passes a year or two may be the exposure, whatever it is called.
    if column.has_hint(Hint.NOT_TIME) and (column.is_integer or column.maximum > 2.5):
        return True
    if is_row_number(column) or (is_serial_number(column) and not find_part_year_pattern(column)):
        return True
    is_zero_without_claims = (claims == 0).any() and (np.nan_to_num(column.values[claims == 0]) == 0).mean() > 0.9
    return bool(is_zero_without_claims and varies_only_with_claims(column, claims))


def _confidence_if_named(
    column: FileColumn, claims: Array, pattern: PartYearPattern | None, elasticity: Elasticity
) -> ExposureConfidence:
    """Return the confidence in a column that is named as the exposure.

    In property lines, that word may also mean the sum insured, or a grade of how open a site is to the weather.
    """
    if pattern:
        return ExposureConfidence.CERTAIN
    if not are_tariff_cells(claims) and np.nanmedian(column.values) > _MIN_SUM_INSURED:
        return ExposureConfidence.POSSIBLE
    has_few_values_for_its_rows = 1 < column.distinct_count <= FEW_DISTINCT_VALUES < len(claims) / 4
    could_be_grade = column.is_integer and has_few_values_for_its_rows and not unit_in_name(column.name)
    if elasticity.is_increasing and (elasticity.is_proportional or not could_be_grade):
        return ExposureConfidence.CERTAIN
    if could_be_grade and elasticity.is_below(0.5):
        return ExposureConfidence.POSSIBLE
    return ExposureConfidence.LIKELY


def _confidence_if_unnamed(
    column: FileColumn, claims: Array, pattern: PartYearPattern | None, elasticity: Elasticity
) -> ExposureConfidence:
    """Return the confidence in a column that is not named as the exposure."""
    is_named_duration = column.has_hint(Hint.TIME)
    if column.has_hint(Hint.NOT_TIME):
        claims_follow = _is_roughly_proportional(elasticity) or (pattern and elasticity.is_increasing)
        reaches_near_zero = column.minimum < 0.1
        return _grade_evidence(is_likely=False, is_possible=bool(claims_follow) and reaches_near_zero)
    if pattern:
        has_second_sign = is_named_duration or pattern.is_counted_in_days
        return _grade_evidence(
            is_likely=elasticity.is_increasing or (has_second_sign and not elasticity.is_below(_NEGLIGIBLE_POWER)),
            is_possible=is_named_duration or not elasticity.is_below(_MIN_PLAUSIBLE_POWER),
        )
    looks_aggregated = claims.mean() > 1 and elasticity.deviance_explained > 0.5
    if are_tariff_cells(claims) or looks_aggregated:
        return _confidence_for_tariff_cells(column, elasticity)
    return _confidence_for_policies(column, elasticity)


def _confidence_for_tariff_cells(column: FileColumn, elasticity: Elasticity) -> ExposureConfidence:
    """Return the confidence in an unnamed column of aggregated rows, whose exposure explains much of the deviance."""
    has_suggestive_name = column.has_hint(Hint.TIME, Hint.SIZE)
    min_explained = _EXPLAINED_FOR_LIKELY_IF_NAMED if has_suggestive_name else _EXPLAINED_FOR_LIKELY
    is_named_and_increasing = has_suggestive_name and elasticity.is_increasing
    return _grade_evidence(
        is_likely=_is_roughly_proportional(elasticity) and elasticity.deviance_explained > min_explained,
        is_possible=elasticity.deviance_explained > _EXPLAINED_FOR_POSSIBLE or is_named_and_increasing,
    )


def _confidence_for_policies(column: FileColumn, elasticity: Elasticity) -> ExposureConfidence:
    """Return the confidence in an unnamed column of single policies, whose values have no part-year pattern."""
    is_named_duration = column.has_hint(Hint.TIME)
    has_suggestive_name = column.has_hint(Hint.TIME, Hint.SIZE)
    if column.has_hint(Hint.YEAR) and column.is_integer and not is_named_duration:
        return ExposureConfidence.NONE
    is_fraction = not column.is_integer and column.minimum >= 0 and 0.9 < column.maximum <= 1.01
    if has_suggestive_name or is_fraction:
        is_named_fraction = is_named_duration and is_fraction
        has_short_terms = column.minimum < 0.3
        is_clearly_proportional = _is_roughly_proportional(elasticity) and (has_suggestive_name or has_short_terms)
        is_clearly_increasing = elasticity.is_increasing and elasticity.power > MIN_CLEAR_POWER
        is_plausible = not elasticity.is_below(_MIN_PLAUSIBLE_POWER)
        return _grade_evidence(
            is_likely=is_clearly_proportional or (is_named_fraction and elasticity.is_increasing),
            is_possible=is_clearly_increasing or (is_named_fraction and is_plausible),
        )
    # The claims are the only evidence, so they must be in proportion to the column over a wide range of its values.
    low, high = column.quantiles([0.02, 0.98])
    return _grade_evidence(
        is_likely=False,
        is_possible=elasticity.is_proportional and elasticity.is_above(0.5, std_errors=3) and low < high / 4,
    )


def _is_roughly_proportional(elasticity: Elasticity) -> bool:
    is_near_one = _MIN_ROUGHLY_PROPORTIONAL_POWER < elasticity.power < _MAX_ROUGHLY_PROPORTIONAL_POWER
    return is_near_one and elasticity.is_above(MIN_CLEAR_POWER, std_errors=2)


def _grade_evidence(*, is_likely: bool, is_possible: bool) -> ExposureConfidence:
    if is_likely:
        return ExposureConfidence.LIKELY
    return ExposureConfidence.POSSIBLE if is_possible else ExposureConfidence.NONE
