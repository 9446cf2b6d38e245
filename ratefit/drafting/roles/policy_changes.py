"""This module finds how a file records cancellations and mid-term changes: as dates, as overlaps, or as reversals."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.columns.hints import Hint, is_cancellation, name_words
from ratefit.data.columns.survey import FEW_DISTINCT_VALUES
from ratefit.drafting.columns import FileColumn
from ratefit.drafting.roles.exposure_columns import ExposureCandidate
from ratefit.io.parse.dates import DAYS_PER_YEAR

# These names identify one of several risks under a policy.
_RISK_NUMBER = (
    r"\b(vin|plate|regno|immat\w*|kenteken)\b"
    r"|\b(veh\w*|car|reg\w*|lic\w*|risk|item|object|location|site|member|driver|unit) ?(id|no|nr|nb|num\w*|ref|seq)\b"
)
_MAX_ROWS_PER_POLICY = 50
_MIN_SHARE_DISTINCT = 0.3
_MIN_SHARE_OF_CHANGES = 0.6  # Overlapping rows are trimmed if this share of them look like mid-term changes.
_MIN_SHARE_WITH_ORIGINAL = 0.5  # Of the reversals, this share must have the policy number of a positive row.
_MAX_SHARE_DIFFERING = 0.1  # of the reversals, in a column that is to be a rating variable


def with_policy_changes(cover: ExposureCandidate, columns: list[FileColumn]) -> ExposureCandidate:
    """Return an exposure between two dates, shortened by any dates of cancellation and by any mid-term changes."""
    return _with_overlaps(_with_cancellations(cover, columns), columns)


def _with_cancellations(cover: ExposureCandidate, columns: list[FileColumn]) -> ExposureCandidate:
    """Return the cover with each date that is named as a cancellation, and falls within it, as a further end."""
    start, _ = cover.columns
    for column in columns:
        if column.kind != "date" or column.defect or column in cover.columns or not is_cancellation(column.name):
            continue
        years_to_end = np.maximum(column.values - start.values + cover.is_inclusive, 0) / DAYS_PER_YEAR
        if (years_to_end < cover.values).any():
            cover = replace(
                cover,
                values=np.where(years_to_end < cover.values, years_to_end, cover.values),
                further_ends=(*cover.further_ends, column),
                reason=f"{cover.reason}; {column.name} ends it early",
            )
    return cover


def _with_overlaps(cover: ExposureCandidate, columns: list[FileColumn]) -> ExposureCandidate:
    """Return the cover with the columns that identify a risk, if its rows overlap, and trimmed if they are changes.

    A mid-term change starts after the row before it, and ends on the same day.
    """
    policy = find_repeated_policy_number(columns)
    if policy is None:
        return cover
    risk_columns = (policy, *(column for column in columns if column is not policy and _is_risk_number(column)))
    start, end = cover.columns
    spans = pd.DataFrame({"risk": _combined_codes(risk_columns), "start": start.values, "end": end.values})
    spans["stop"] = start.values + np.rint(cover.values * DAYS_PER_YEAR)
    spans = spans[policy.is_filled & start.is_filled].sort_values(["risk", "start"], kind="stable")
    following = spans.groupby("risk").shift(-1)
    overlaps = spans["stop"] - following["start"] > 1
    if not overlaps.any():
        return cover
    has_same_end = spans["end"].fillna(0) == following["end"].fillna(0)
    is_change = overlaps & has_same_end & (following["start"] > spans["start"])
    if is_change.sum() < _MIN_SHARE_OF_CHANGES * overlaps.sum():
        return replace(cover, risk_columns=risk_columns)
    years = cover.values.copy()
    years[spans.index] = np.fmin(years[spans.index], (following["start"] - spans["start"]) / DAYS_PER_YEAR)
    is_change_row = np.zeros(len(years), dtype=bool)
    is_change_row[spans.index] = overlaps.shift(fill_value=False)
    cancellation = _find_cancellation_label(columns, is_change_row)
    return replace(
        cover, values=years, risk_columns=risk_columns, trimmed_rows=int(overlaps.sum()), cancellation=cancellation
    )


def _find_cancellation_label(columns: list[FileColumn], is_change_row: Array) -> tuple[FileColumn, str] | None:
    """Return a column and its label for a cancellation, if nearly every row with that label cuts another row short.

    A status that the whole policy has is on its first row too, and so is not returned.
    """
    for column in columns:
        if column.kind == "label" and column.distinct_count <= FEW_DISTINCT_VALUES:
            for code, label in enumerate(column.labels):
                has_label = column.values == code
                if is_cancellation(label) and is_change_row[has_label].sum() > 0.9 * has_label.sum():
                    return column, label
    return None


def _is_risk_number(column: FileColumn) -> bool:
    return column.kind != "date" and bool(re.search(_RISK_NUMBER, name_words(column.name)))


def _combined_codes(columns: tuple[FileColumn, ...]) -> Array:
    """Return a code for each row that is equal where all the columns are."""
    codes = np.zeros(len(columns[0].values), dtype=np.int64)
    for column in columns:
        codes = pd.factorize(codes * (column.distinct_count + 1) + column.codes)[0]
    return codes


def find_repeated_policy_number(columns: list[FileColumn]) -> FileColumn | None:
    """Return the identifier that repeats, preferring one that is named for the policy and then the finest, or None."""
    candidates = [
        column
        for column in columns
        if (column.has_hint(Hint.IDENTIFIER) or _has_labels_of_identifier(column))
        and column.kind != "date"
        and column.distinct_count
        and 1 < column.counts.mean() < _MAX_ROWS_PER_POLICY
    ]
    return max(
        candidates,
        key=lambda column: ("pol" in name_words(column.name), column.has_hint(Hint.IDENTIFIER), column.distinct_count),
        default=None,
    )


def _has_labels_of_identifier(column: FileColumn) -> bool:
    """Return whether a column has so many labels that each can only be a policy, and is not named as a code."""
    has_many_labels = column.kind == "label" and column.distinct_count > _MIN_SHARE_DISTINCT * len(column.values)
    return has_many_labels and not column.has_hint(Hint.CODE)


def find_policy_of_reversals(columns: list[FileColumn], exposure: Array) -> FileColumn | None:
    """Return the policy number that ties the rows of negative exposure to their originals, or None if there is none."""
    policy = find_repeated_policy_number(columns)
    if policy is None or not policy.is_filled.all():
        return None
    return policy if _has_original((policy,), exposure).mean() >= _MIN_SHARE_WITH_ORIGINAL else None


def differs_on_reversals(column: FileColumn, policy: FileColumn | None, exposure: Array) -> bool:
    """Return whether many reversals have a value, such as a type of transaction, that their originals do not."""
    keys = (policy,) if policy else ()
    has_policy = _has_original(keys, exposure) if keys else np.ones((exposure < 0).sum(), dtype=bool)
    return bool((~_has_original((*keys, column), exposure)[has_policy]).mean() > _MAX_SHARE_DIFFERING)


def _has_original(columns: tuple[FileColumn, ...], exposure: Array) -> Array:
    """Return, for each row of negative exposure, whether some positive row has the same values in these columns."""
    codes = _combined_codes(columns)
    return np.isin(codes[exposure < 0], codes[exposure > 0])
