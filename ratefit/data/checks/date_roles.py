"""This module warns of dates in a rating variable that cannot be right, such as a birth in the future."""

import re

import numpy as np

from ratefit.arrays import Array
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.columns.hints import Hint, is_birth, name_hints
from ratefit.io.parse.dates import DAYS_PER_YEAR, parse_unambiguous_date, today
from ratefit.wording import under_section

# Databases, spreadsheets and statistics packages write these where they have no date.
_PLACEHOLDERS = ("0001-01-01", "1753-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01", "1904-01-01")
_ORIGINS = ("1960-01-01", "1970-01-01")  # These may be true dates, and so are suspected only if many rows have them.
_MIN_ROWS_AT_ORIGIN = 5
_MIN_HEAP_RATIO = 10  # over the rows of a common date
_MAX_YEARS_AHEAD = 20
_MAX_AGE = 120
_TWO_DIGIT_YEAR = re.compile(r"(?!.*\d{4})\d.*\d\d")


def warn_of_implausible_dates(checker: BlockChecker, column: str, days: Array) -> None:
    """Count the rows of a date variable that hold a placeholder, or a date that is impossible for its name."""
    missing_advice = f"If it stands for no date, list it under `missing`{under_section()}."
    is_placeholder = _find_placeholders(days)
    problem = "{} looks like a placeholder, and is taken for a true date"
    checker.add_notice("implausible-dates", column, is_placeholder, problem, missing_advice)

    is_origin_date = Hint.ORIGIN in name_hints(column)
    # A new vehicle or building may be insured shortly before it is registered or finished.
    years_ahead = 1 if is_origin_date else _MAX_YEARS_AHEAD
    if is_birth(column):
        years_ahead = 0
    is_in_future = (days > today() + years_ahead * DAYS_PER_YEAR) & checker.block.is_used
    if is_in_future.any():
        advice = f"Correct it. {missing_advice}"
        if _TWO_DIGIT_YEAR.fullmatch(checker.cells.cell_text(column, int(is_in_future.argmax()))):
            advice = (
                f"Its two-digit year is read in the wrong century. Give the earliest true year{under_section()}, as "
                f"`century_start: {{{column}: 1920}}`."
            )
        checker.add_notice("implausible-dates", column, is_in_future, "{} is read as a date in the future", advice)
    if is_birth(column):
        is_too_old = (days < today() - _MAX_AGE * DAYS_PER_YEAR) & ~is_placeholder
        problem = f"{{}} is a birth over {_MAX_AGE} years ago"
        # In an old book, such births are usual.
        if is_too_old.mean() < 0.1:
            checker.add_notice("implausible-dates", column, is_too_old, problem, f"Correct it. {missing_advice}")


def _find_placeholders(days: Array) -> Array:
    """Return a mask of the usual placeholders, and of any heap of rows on the day that a program counts from."""
    is_placeholder = np.isin(days, np.array(list(map(parse_unambiguous_date, _PLACEHOLDERS))))
    if is_placeholder.any() and np.nanmin(days[~is_placeholder], initial=np.inf) < np.nanmax(days[is_placeholder]):
        is_placeholder[:] = False  # Some dates are older still, so these may be true.
    for origin in map(parse_unambiguous_date, _ORIGINS):
        is_at_origin = days == origin
        if is_at_origin.sum() >= _MIN_ROWS_AT_ORIGIN:
            _, row_counts = np.unique(days[~is_at_origin & ~np.isnan(days)], return_counts=True)
            if len(row_counts) > _MIN_HEAP_RATIO and is_at_origin.sum() > _MIN_HEAP_RATIO * np.quantile(
                row_counts, 0.99
            ):
                is_placeholder |= is_at_origin
    return is_placeholder
