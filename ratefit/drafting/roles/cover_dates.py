"""This module finds the pairs of date columns that could be the start and the end of cover."""

from dataclasses import replace
from itertools import permutations

import numpy as np

from ratefit.arrays import Array
from ratefit.data.columns.hints import Hint, is_cancellation
from ratefit.drafting.column_stats import estimate_elasticity, varies_only_with_claims
from ratefit.drafting.columns import FileColumn
from ratefit.drafting.roles.exposure_columns import (
    MIN_CLEAR_POWER,
    MIN_FULL_YEAR_SHARE,
    ExposureCandidate,
    ExposureConfidence,
    negatives_are_reversals,
)
from ratefit.drafting.roles.policy_changes import with_policy_changes
from ratefit.io.parse.dates import DAYS_PER_YEAR, today

# The median period of cover is shorter than this, which is a little over two years.
_MAX_MEDIAN_COVER_DAYS = 800
_COMPLETE_SHARE = 0.95  # Dates count as complete if this share of the rows have them.
# Unless their names suggest a start and an end of cover, two dates must both be present on this share of the rows.
_MIN_SHARE_IF_UNNAMED = 0.3


def cover_date_candidates(columns: list[FileColumn], claims: Array) -> list[ExposureCandidate]:
    """Return a candidate for the exposure from each pair of dates that could be the start and the end of cover.

    There is none if a column of exposure has reversals, since their dates would count as cover.
    """
    if any(column.has_hint(Hint.EXPOSURE) and column.is_number and _has_reversals(column) for column in columns):
        return []
    date_columns = [column for column in columns if column.kind == "date"]
    candidates = (_date_pair_candidate(start, end, claims) for start, end in permutations(date_columns, 2))
    return [with_policy_changes(candidate, columns) for candidate in candidates if candidate]


def _has_reversals(column: FileColumn) -> bool:
    return bool((column.values < 0).any()) and negatives_are_reversals(column)


def exposure_between(start: FileColumn, end: FileColumn, reason: str) -> ExposureCandidate:
    """Return the exposure in years between two columns of dates.

    The last day counts if full years tend to end on the day before their anniversary. If over 5% of the rows have no
    end date, or some end in the far future, their cover is cut off at the latest date in either column, or at today.
    """
    days = end.values - start.values
    is_inclusive = _years_end_before_anniversary(days)
    if end.is_filled.mean() >= _COMPLETE_SHARE and not end.has_open_dates:
        return ExposureCandidate((start, end), (days + is_inclusive) / DAYS_PER_YEAR, reason, is_inclusive=is_inclusive)
    until = max(start.maximum, min(end.distinct.max(initial=-np.inf), today()))
    years = (np.fmin(end.values, until) - start.values + is_inclusive) / DAYS_PER_YEAR
    return ExposureCandidate(
        (start, end), years, f"{reason}; some rows have no end date", is_inclusive=is_inclusive, until=until
    )


def _years_end_before_anniversary(days: Array) -> bool:
    """Return whether terms of 364 days are common, as they are when a year runs from 1 January to 31 December.

    They must be over 2% of the rows, and outnumber the terms of 366 days and half of those of 365. With that
    convention a leap year gives 365 days, and no year gives 366.
    """
    return bool((days == 364).sum() > max((days == 366).sum(), 0.5 * (days == 365).sum(), 0.02 * len(days)))


def _date_pair_candidate(start: FileColumn, end: FileColumn, claims: Array) -> ExposureCandidate | None:
    """Return the exposure between two dates, or None if they are unlikely to be the start and the end of cover."""
    days = (end.values - start.values)[start.is_filled & end.is_filled]
    # Dates with a defect may have been read with the day and the month swapped.
    min_share_in_order = 0.6 if start.defect or end.defect else 0.95
    if len(days) < 3 or (days >= 0).mean() < min_share_in_order:
        return None
    median_days = np.median(days)
    if median_days <= 0:
        return None
    if start.has_hint(Hint.ORIGIN, Hint.CLAIM) or end.has_hint(Hint.CLAIM, Hint.EVENT):
        return None
    if varies_only_with_claims(end, claims):
        return None

    is_named_cover = start.has_hint(Hint.START) and end.has_hint(Hint.END, Hint.LATER)
    has_annual_terms = ((days >= 364) & (days <= 366)).mean() >= MIN_FULL_YEAR_SHARE and median_days <= 366
    has_usual_length = median_days < _MAX_MEDIAN_COVER_DAYS
    claims_grow = estimate_elasticity(claims, end.values - start.values + 1).is_above(MIN_CLEAR_POWER, std_errors=2)
    has_enough_dates = len(days) >= _MIN_SHARE_IF_UNNAMED * len(claims)
    looks_like_cover = has_enough_dates and (has_annual_terms or (claims_grow and has_usual_length))
    if not is_named_cover and not looks_like_cover:
        return None
    reason = "the time from the start of cover to its end"
    if claims_grow:
        reason += "; claims grow with it"
    is_likely = has_usual_length and (len(days) >= _COMPLETE_SHARE * len(claims) or end.has_open_dates)
    # A date of cancellation ends only some cover, and is added to the expiry by `with_policy_changes`.
    is_likely = is_likely and not (is_cancellation(end.name) and end.has_open_dates)
    confidence = ExposureConfidence.LIKELY if is_likely else ExposureConfidence.POSSIBLE
    return replace(exposure_between(start, end, reason), confidence=confidence)
