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
from ratefit.drafting.reading import LoadedFile, may_be_day_numbers
from ratefit.drafting.roles.cover_dates import cover_date_candidates, exposure_between
from ratefit.drafting.roles.exposure_columns import (
    ExposureCandidate,
    ExposureConfidence,
    column_candidate,
    infer_unit,
)
from ratefit.drafting.roles.policy_changes import with_policy_changes
from ratefit.errors import RatefitError, counted, listed, quoted, reading_error
from ratefit.io.parse.date_conventions import describe_origins
from ratefit.io.parse.dates import is_date
from ratefit.values import parse_number
from ratefit.wording import argument

# If the median exposure of single policies is above this, it is not in years.
MAX_MEDIAN_POLICY_YEARS = 10
_MAX_FREQUENCY_TABLE_ROWS = 100_000
_MIN_LARGEST_PART = 0.3  # On some row, a part is at least this share of its whole.
_MIN_SAME_ACTIVITY_CORRELATION = 0.85
_MAX_STRAY_SHARE = 0.5  # With more texts than this, a column holds labels whatever its name.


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
    if not candidates or candidates[0].confidence is ExposureConfidence.POSSIBLE:
        _ask_for_date_origin(book)
        _ask_about_stray_text(book)
    if not candidates:
        if not weights:
            _ask_for_exposure_of_cells(book, columns, claim_counts)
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
    # Hours and employees may be near-copies, and `_whole_measures` chooses between those by their fit.
    activities = [candidate for candidate in candidates if candidate.is_activity]
    candidates = [*_remove_duplicates([other for other in candidates if other not in activities], claims), *activities]
    highest = max((candidate.confidence for candidate in candidates), default=ExposureConfidence.NONE)
    best = [candidate for candidate in candidates if candidate.confidence == highest]
    return _whole_measures(best, claims)


def _whole_measures(candidates: list[ExposureCandidate], claims: Array) -> list[ExposureCandidate]:
    """Return the candidates without those that measure a part of another, or the same activity less well.

    Only measures of activity and numbers of risks are compared. An earned time is also a part, of the whole term, but
    it is the right exposure.
    """

    def is_count(candidate: ExposureCandidate) -> bool:
        return candidate.is_activity or (len(candidate.columns) == 1 and candidate.columns[0].has_hint(Hint.SIZE))

    def is_part_of(part: ExposureCandidate, whole: ExposureCandidate) -> bool:
        # Employees never exceed their hours either, but unlike a part they never come near them.
        shares = part.values[whole.values > 0] / whole.values[whole.values > 0]
        return bool(np.nanmax(shares) > _MIN_LARGEST_PART) and not (part.values > whole.values).any()

    counts = list(filter(is_count, candidates))
    wholes = [part for part in counts if not any(whole is not part and is_part_of(part, whole) for whole in counts)]
    wholes.sort(key=lambda candidate: -estimate_elasticity(claims, candidate.values).deviance_explained)
    distinct_wholes = wholes[:1] + [
        whole
        for whole in wholes[1:]
        if rank_correlation(whole.values, wholes[0].values) < _MIN_SAME_ACTIVITY_CORRELATION
    ]
    return [candidate for candidate in candidates if candidate not in counts or candidate in distinct_wholes]


def _ask_for_exposure_of_cells(book: LoadedFile, columns: list[FileColumn], claims: Array) -> None:
    """Raise if the rows have too many claims to be one year each, and some column could be their size."""
    sizes = [
        column.name
        for column in columns
        if column.is_number and column.has_hint(Hint.SIZE) and column.minimum >= 0 and column.distinct_count > 2
    ]
    if sizes and are_tariff_cells(claims):
        raise RatefitError(
            f"{book.name}: the rows have {claims.mean():,.1f} claims on average, so each is unlikely to be one "
            f"policy-year. The exposure could be {listed(list(map(quoted, sizes)))}.\n"
            f"Name it with {argument('exposure')}, or give 1 if each row is a whole year."
        )


def _ask_about_stray_text(book: LoadedFile) -> None:
    """Raise if a column is named as the exposure or as a date of cover, and only a few stray texts keep it from use."""
    has_cover_dates = all(any(column.has_hint(hint) for column in book.columns) for hint in (Hint.START, Hint.END))
    for column in book.columns:
        if column.kind != "label" or not column.labels:
            continue
        if column.has_hint(Hint.EXPOSURE):
            kind, is_readable = "number", ~np.isnan([parse_number(text.replace(",", ".")) for text in column.labels])
        elif has_cover_dates and column.has_hint(Hint.START, Hint.END):
            kind, is_readable = "date", np.array(list(map(is_date, column.labels)))
        else:
            continue
        is_stray = ~is_readable[column.values[column.is_filled].astype(int)]
        if 0 < is_stray.mean() < _MAX_STRAY_SHARE:
            raise RatefitError(
                f"{book.name}: {quoted(column.name)} seems to give the exposure, but "
                f"{quoted(column.labels[is_readable.argmin()])} is not a {kind} "
                f"({counted(is_stray.sum(), 'such row')}).\nCorrect those rows. Or name another exposure with "
                f"{argument('exposure')}."
            )


def _ask_for_date_origin(book: LoadedFile) -> None:
    """Raise if the start and the end of cover seem to be day numbers, whose origin only the user can know."""
    numbers = list(filter(may_be_day_numbers, book.columns))
    starts = [column for column in numbers if column.has_hint(Hint.START)]
    ends = [column for column in numbers if column.has_hint(Hint.END) and column not in starts]
    if not (starts and ends):
        return
    raise reading_error(
        f"{book.name}: {quoted(starts[0].name)} and {quoted(ends[0].name)} seem to be dates of cover that count from "
        f"some origin. {describe_origins(starts[0].maximum)}\n"
        "Name the origin, or give its date, with `date_origin`.",
        "date_origin",
    )


def _has_unknown_unit(exposure: ExposureCandidate, claims: Array) -> bool:
    """Return whether the exposure of single policies is a duration too long to be in years, and has no unit."""
    if exposure.is_from_dates or exposure.unit or exposure.columns[0].has_hint(Hint.EXPOSURE, Hint.SIZE, Hint.VOLUME):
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
    max_correlation = -0.2 if column.has_hint(Hint.SIZE) else -0.5
    if rank_correlation(column.values, claims) >= max_correlation:
        return False
    factor_codes = {position: other.codes for position, other in enumerate(columns) if other is not column}
    # The constant column gives one risk class to a table that has no factors.
    factors = pd.DataFrame(factor_codes | {-1: 0}, range(len(claims)))
    risk_classes = factors.groupby(list(factors)).ngroup().to_numpy()
    has_unique_rows = len(pd.unique(risk_classes * (claims.max() + 1) + claims)) == len(claims)
    has_repeated_classes = risk_classes.max() + 1 <= 0.8 * len(claims)
    return bool(has_unique_rows and has_repeated_classes and (claims == 0).any())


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
                _ask_for_date_origin(book)
                raise RatefitError(f"{argument_name}: {quoted(column.name)} of {book.name} does not hold dates.")
        return with_policy_changes(exposure_between(start, end, reason), book.columns)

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
