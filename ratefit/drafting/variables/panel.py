"""This module detects a policy number that repeats, in a panel or because policies were joined to claims."""

import re
from itertools import compress
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.checks.column_roles import count_repeated_policies, is_claims_join
from ratefit.data.columns.hints import Hint, is_made_of_past_claims, name_words
from ratefit.data.columns.survey import FEW_DISTINCT_VALUES
from ratefit.drafting.column_stats import is_serial_number, is_unique_within_period, rank_correlation, sample_rows
from ratefit.drafting.columns import FileColumn

# A column with more distinct values than this may be an identifier rather than a rating factor.
MANY_LEVELS = 60
_MAX_PERIODS = 40
_MIN_CORRELATION_WITH_CLAIMS = 0.1  # of a variable's next change, if that follows the claims
_CRITICAL_Z = 5
_SAMPLED_PAIRS = 1000
_MIN_SAMPLED_REPEATS = 15

_YEAR_AND_MONTH = r"\b(?:19|20)\d\d[-/M]?(0[1-9]|1[0-2])\b"
_MONTH_NAME = r"\b(month|mois|monat|mes|mese|maand)\b"


class PanelColumns(NamedTuple):
    """The columns of a book that has a row for each policy and period."""

    policy: FileColumn
    period: FileColumn


def find_panel(columns: list[FileColumn], row_count: int, geographic_factor: FileColumn | None) -> PanelColumns | None:
    """Return an identifier and a period in which each of its values occurs once, or None if there is no such pair.

    Columns that are named as an identifier or as a year are tried first, as are dates.
    """
    periods = list(filter(_could_be_period, columns))
    periods.sort(key=lambda column: not (column.has_hint(Hint.YEAR) or column.kind == "date"))
    if not periods:
        return None
    period_codes = np.column_stack(
        [np.where(period.is_filled, period.codes, -1).astype(np.int16) for period in periods]
    )
    for column in sorted(columns, key=lambda column: not column.has_hint(Hint.IDENTIFIER)):
        if column is geographic_factor or not _could_be_repeated_policy(column, row_count):
            continue
        for period in compress(periods, ~_repeat_by_chance(column, period_codes)):
            if period is not column and is_unique_within_period(column, period):
                return PanelColumns(column, period)
    return None


def _repeat_by_chance(column: FileColumn, period_codes: Array) -> Array:
    """Return which periods clearly repeat among the rows that share a value of the column, from a sample of such pairs.

    That rules out nearly all of a wide file's candidates at once. Each is compared with how often it repeats between
    the same rows when they are paired in another way. `period_codes` has a column for each period, with -1 where that
    is missing.
    """
    rows = sample_rows(len(column.values))
    rows = rows[column.is_filled[rows]]
    rows = rows[np.argsort(column.codes[rows], kind="stable")]
    positions = np.flatnonzero(np.diff(column.codes[rows]) == 0)
    if len(positions) < _SAMPLED_PAIRS:
        return np.zeros(period_codes.shape[1], dtype=bool)
    positions = np.random.default_rng(0).choice(positions, _SAMPLED_PAIRS, replace=False)
    first, second = period_codes[rows[positions]], period_codes[rows[positions + 1]]
    repeats, repeats_by_chance = (((first == other) & (first >= 0)).sum(axis=0) for other in (second, second[::-1]))
    return np.asarray((repeats > _MIN_SAMPLED_REPEATS) & (repeats > repeats_by_chance / 2))


def count_periods_per_year(period: FileColumn) -> int:
    """Return 12 if a panel's periods are months, 4 if they are quarters, and otherwise 1."""
    labels = " ".join(period.labels or (f"{value:.0f}" for value in period.distinct))
    name = name_words(period.name)
    if period.kind == "date":
        days_between = np.median(np.diff(period.distinct))
        has_months = 28 <= days_between <= 31
        has_quarters = 89 <= days_between <= 92
    else:
        # Labels such as 2024-03 may mark quarters too, but those have only four distinct months.
        has_months = len(set(re.findall(_YEAR_AND_MONTH, labels))) > 4
        has_quarters = bool(re.search(r"Q[1-4]", labels))
    if has_months or re.search(_MONTH_NAME, name):
        return 12
    return 4 if has_quarters or "quarter" in name else 1


def find_column_repeated_by_claims(columns: list[FileColumn], claims: Array) -> FileColumn | None:
    """Return an identifier that repeats only on rows with a claim, as it does when policies are joined to claims."""
    for column in columns:
        has_many_values = column.distinct_count > max(len(claims) / 3, FEW_DISTINCT_VALUES) and column.is_filled.all()
        if has_many_values and (column.has_hint(Hint.IDENTIFIER) or column.kind == "label" or is_serial_number(column)):
            rows_with_claims = np.bincount(column.codes, claims > 0)
            if is_claims_join(count_repeated_policies(column.counts, rows_with_claims)):
                return column
    return None


def find_past_claims_variable(
    variables: list[FileColumn], policy: FileColumn, period: FileColumn | None, claims: Array
) -> FileColumn | None:
    """Return a variable that changes within policies and is made from their past claims, or None if there is none.

    Either its name says so, or it changes in another way after a period with a claim than after one without.
    """
    order = np.lexsort((period.values if period else np.arange(len(claims)), policy.codes))
    has_next_row = policy.codes[order[:-1]] == policy.codes[order[1:]]
    rows, next_rows = order[:-1][has_next_row], order[1:][has_next_row]
    for column in variables:
        changes = column.codes[next_rows] - column.codes[rows]
        if not changes.any() or column is period:
            continue
        if is_made_of_past_claims(column.name):
            return column
        moves = (changes != 0) if column.kind == "label" else np.sign(changes)
        correlation = abs(rank_correlation(moves.astype(float), (claims[rows] > 0).astype(float)))
        if correlation > max(_MIN_CORRELATION_WITH_CLAIMS, _CRITICAL_Z / np.sqrt(len(rows))):
            return column
    return None


def _could_be_period(column: FileColumn) -> bool:
    return 1 < column.distinct_count <= _MAX_PERIODS or (column.kind == "date" and bool(column.is_filled.all()))


def _could_be_repeated_policy(column: FileColumn, row_count: int) -> bool:
    if column.kind != "label" and not column.is_integer:
        return False
    min_policies = max(2 * FEW_DISTINCT_VALUES, row_count / _MAX_PERIODS)
    has_plausible_count = min_policies < column.distinct_count < 0.95 * row_count
    return has_plausible_count and (column.has_hint(Hint.IDENTIFIER) or column.distinct_count > MANY_LEVELS)
