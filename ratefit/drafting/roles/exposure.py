"""This module chooses the exposure among its candidates, and finds the column of weights in a frequency table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.columns.hints import Hint
from ratefit.drafting.column_stats import (
    are_proportional,
    are_tariff_cells,
    estimate_elasticity,
    is_function_of,
    rank_correlation,
)
from ratefit.drafting.columns import FileColumn
from ratefit.drafting.reading import LoadedFile
from ratefit.drafting.roles.cover_dates import cover_date_candidates, exposure_between
from ratefit.drafting.roles.exposure_columns import (
    ExposureCandidate,
    ExposureConfidence,
    column_candidate,
    infer_unit,
)
from ratefit.errors import RatefitError, listed, quoted
from ratefit.wording import argument

# If the median exposure of single policies is above this, it is not in years.
MAX_MEDIAN_POLICY_YEARS = 10
_MAX_FREQUENCY_TABLE_ROWS = 100_000


def find_exposure(
    book: LoadedFile, claims: FileColumn, exposure_argument: str | None, amount: FileColumn | None
) -> ExposureCandidate:
    """Return the exposure that the user named, or else the best candidate, together with any column of weights.

    With no candidate, each row counts as one year. An error asks the user to choose if the best candidates tie or
    the evidence is weak.
    """
    claim_counts = np.nan_to_num(claims.values)
    columns = [column for column in book.columns if column is not claims and column is not amount]
    weights = next((column for column in columns if _is_frequency_weight(column, claim_counts, columns)), None)
    if exposure_argument is not None:
        exposure = _exposure_from_argument(book, exposure_argument, claims)
        return replace(exposure, weights=None if weights in exposure.columns else weights)

    candidates = _best_candidates([column for column in columns if column is not weights], claim_counts)
    if not candidates:
        reason = "no column looks like the exposure, so each row counts as one year"
        return ExposureCandidate((), np.ones(book.row_count), reason, weights=weights)
    if len(candidates) > 1 or candidates[0].confidence is ExposureConfidence.POSSIBLE:
        choices = listed([f"{quoted(candidate.argument_text)} ({candidate.reason})" for candidate in candidates], 6)
        if len(candidates) > 1:
            choices = f"any of {choices}"
        raise RatefitError(
            f"{book.name}: the exposure could be {choices}.\n"
            f"Name it with {argument('exposure')}: a column, FROM..TO for two dates, or 1 if each row is a whole year."
        )
    (exposure,) = candidates
    if _has_unknown_unit(exposure, claim_counts):
        raise RatefitError(
            f"{book.name}: the exposure seems to be {quoted(exposure.argument_text)}, but it is not in years, and its "
            f"unit is unknown.\nName it with {argument('exposure')}, and then set `exposure_per_year` in the draft."
        )
    return replace(exposure, weights=weights)


def _best_candidates(columns: list[FileColumn], claims: Array) -> list[ExposureCandidate]:
    """Return the distinct candidates for the exposure that share the highest confidence."""
    candidates = list(filter(None, (column_candidate(column, claims) for column in columns)))
    candidates += cover_date_candidates(columns, claims)
    candidates = _remove_duplicates(candidates, claims)
    highest = max((candidate.confidence for candidate in candidates), default=ExposureConfidence.NONE)
    return [candidate for candidate in candidates if candidate.confidence == highest]


def _has_unknown_unit(exposure: ExposureCandidate, claims: Array) -> bool:
    """Return whether the exposure of single policies is a duration too long to be in years, and has no unit."""
    if exposure.is_from_dates or exposure.unit or exposure.columns[0].has_hint(Hint.EXPOSURE, Hint.SIZE):
        return False
    return not are_tariff_cells(claims) and bool(np.nanmedian(exposure.values) > MAX_MEDIAN_POLICY_YEARS)


def _remove_duplicates(candidates: list[ExposureCandidate], claims: Array) -> list[ExposureCandidate]:
    """Return the candidates without those that are another form of a better one.

    A constant candidate, such as a policy term of a year, is also removed if the claims grow with one that varies.
    """
    has_earned_exposure = any(
        candidate.confidence > ExposureConfidence.POSSIBLE
        and _varies(candidate)
        and estimate_elasticity(claims, candidate.values).is_increasing
        for candidate in candidates
    )
    distinct: list[ExposureCandidate] = []
    for candidate in sorted(candidates, key=_preference):
        is_duplicate = any(
            are_proportional(better.values, candidate.values) or is_function_of(candidate.values, better.values)
            for better in distinct
        )
        if not is_duplicate and (_varies(candidate) or not has_earned_exposure):
            distinct.append(candidate)
    return distinct


def _preference(candidate: ExposureCandidate) -> tuple[int, int, bool, int]:
    """Return a sort key that prefers high confidence, then one column to two, then years, then more distinct values."""
    return -candidate.confidence, len(candidate.columns), bool(candidate.unit), -len(pd.unique(candidate.values))


def _varies(exposure: ExposureCandidate) -> bool:
    return bool(np.nanstd(exposure.values) > 0.005 * np.nanmean(exposure.values))


def _is_frequency_weight(column: FileColumn, claims: Array, columns: list[FileColumn]) -> bool:
    """Return whether a column counts the records in a frequency table.

    Such a table has one row for each risk class and claim count, and ever fewer records as the claim count rises.
    """
    if not column.is_integer or column.minimum < 0 or not column.is_filled.all():
        return False
    if not 2 < len(claims) <= _MAX_FREQUENCY_TABLE_ROWS:
        return False
    if column.has_hint(Hint.EXPOSURE, Hint.NOT_TIME) or column.maximum < 10 * max(column.minimum, 1):
        return False
    factor_codes = {position: other.codes for position, other in enumerate(columns) if other is not column}
    # The constant column gives one risk class to a table that has no factors.
    factors = pd.DataFrame(factor_codes | {-1: 0}, range(len(claims)))
    risk_classes = factors.groupby(list(factors)).ngroup().to_numpy()
    has_unique_rows = len(pd.unique(risk_classes * (claims.max() + 1) + claims)) == len(claims)
    has_repeated_classes = risk_classes.max() + 1 <= 0.8 * len(claims)
    if not (has_unique_rows and has_repeated_classes and (claims == 0).any()):
        return False
    max_correlation = -0.2 if column.has_hint(Hint.SIZE) else -0.5
    return rank_correlation(column.values, claims) < max_correlation


def _exposure_from_argument(book: LoadedFile, text: str, claims: FileColumn) -> ExposureCandidate:
    """Return the exposure that the user gave as a column, as FROM..TO for two dates, or as 1."""
    argument_name = argument("exposure")
    reason = f"as given by {argument_name}"
    is_column = book.extract.has_column(text)
    if not is_column and text.strip() == "1":
        return ExposureCandidate((), np.ones(book.row_count), f"each row counts as one year, {reason}")
    if not is_column and ".." in text:
        start, end = (book.find_column(name, argument_name) for name in text.split("..", 1))
        for column in (start, end):
            if column.kind != "date":
                raise RatefitError(f"{argument_name}: {quoted(column.name)} of {book.name} does not hold dates.")
        return exposure_between(start, end, reason)

    column = book.find_column(text, argument_name)
    if column is claims:
        raise RatefitError(f"{argument_name}: {quoted(column.name)} is the claim count.")
    if not column.is_number or (column.values > 0).sum() <= (column.values < 0).sum():
        message = f"{argument_name}: {quoted(column.name)} does not hold positive numbers."
        if column.kind == "date":
            message += " For two dates, write FROM..TO."
        elif column.is_number:
            message += " Give the exposure itself, and not its logarithm."
        raise RatefitError(message)
    return ExposureCandidate((column,), column.values, reason, infer_unit(column, np.nan_to_num(claims.values)))
