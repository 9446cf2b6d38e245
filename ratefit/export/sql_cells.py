"""This module writes SQL literals, and the SQL that reads a cell, in the dialect that three databases share.

The databases are SQLite, DuckDB and PostgreSQL. A cell is first cast to text, because its column may have any type.
Text that is not a number must then give NULL. A plain cast would give 0 in SQLite, and would stop the whole query in
the other two, so the SQL checks the form of the text first.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable

import numpy as np

from ratefit.io.parse.dates import DAYS_PER_YEAR
from ratefit.io.parse.spelling import other_spellings
from ratefit.plan.columns import InputColumn

DOUBLE = "DOUBLE PRECISION"
_DIGITS = "0123456789"
_SPACES = "".join(filter(str.isspace, map(chr, range(0x3001))))  # U+3000 is the last white space in Unicode
_MAX_NESTED_REPLACES = 16  # SQLite's parser allows only so many nested calls
_MAX_COMMENT_LENGTH = 117


def quote_identifier(identifier: str) -> str:
    return '"' + identifier.replace('"', '""') + '"'


def text_literal(value: str) -> str:
    return "'" + value.replace("'", "''") + "'"


def number_literal(value: float) -> str:
    """Return a number at full precision, or NULL if it is not finite.

    The literal always has an exponent, since DuckDB would otherwise read it as a DECIMAL with fewer digits.
    """
    if not np.isfinite(value):
        return "NULL"
    literal = repr(float(value))
    return literal if "e" in literal else f"{literal}e0"


def comment(words: str) -> str:
    """Return a one-line comment, with an interaction `a:b` written as `a x b`.

    The words may hold names from the data, so every character that could end the comment, or that a database client
    could take for a quote or a parameter, becomes a space.
    """
    return "-- " + re.sub(r"[^\w .,()+-]", " ", words.replace(":", " x "))[:_MAX_COMMENT_LENGTH].rstrip()


def cell_as_text(column: str) -> str:
    """Return the SQL for a column of the table `p` as text, with NULL as the empty string."""
    return f"COALESCE(CAST(p.{quote_identifier(column)} AS TEXT), '')"


def strip_type_padding(label_sql: str) -> str:
    """Return the SQL for a label without what a typed column adds: trailing decimal zeros, or a time of midnight.

    For example, 1.50 becomes 1.5, 2.0 becomes 2, and 2020-01-01 00:00:00 becomes 2020-01-01.
    """
    is_number = _has_only(label_sql, f"-.{_DIGITS}")
    is_padded_decimal = f"{label_sql} LIKE '%.%0' AND {is_number}"
    # In LIKE, _ is any one character. The pattern is YYYY-MM-DD, a space or a T, and then hours and minutes of 0.
    starts_at_midnight = f"{label_sql} LIKE '____-__-___00:00%'"
    seconds_and_zone = f"SUBSTR({label_sql}, {len('YYYY-MM-DD hh:mm') + 1})"
    is_midnight = f"{starts_at_midnight} AND {_has_only(seconds_and_zone, ':.+Z0')}"
    return (
        f"CASE WHEN {is_padded_decimal} THEN RTRIM(RTRIM({label_sql}, '0'), '.')\n"
        f"    WHEN {is_midnight} THEN SUBSTR({label_sql}, 1, {len('YYYY-MM-DD')}) ELSE {label_sql} END"
    )


def _has_only(text_sql: str, characters: str) -> str:
    """Return the SQL condition that a text has no characters but these, so that trimming them leaves nothing."""
    return f"LTRIM({text_sql}, '{characters}') = ''"


def can_have_type_padding(labels: Iterable[str]) -> bool:
    """Return whether any label is a number or a date, which a database may hold in a typed column."""
    return any(re.fullmatch(r"-?[\d.]+|\d{4}-\d\d-\d\d", label) for label in labels)


def has_digit_test(label_sql: str) -> str:
    """Return the SQL condition that a label contains a digit."""
    return "(" + " OR ".join(f"{label_sql} LIKE '%{digit}%'" for digit in _DIGITS) + ")"


def membership_test(label_sql: str, values: Collection[str]) -> str:
    """Return the SQL condition that a label is one of some values, with or without the padding of a typed column."""
    value_list = ", ".join(map(text_literal, dict.fromkeys(values)))
    test = f"{label_sql} IN ({value_list})"
    if can_have_type_padding(values):
        test += f"\n    OR {strip_type_padding(label_sql)} IN ({value_list})"
    return test


def read_column_query(input_column: InputColumn, alias: str) -> str:
    """Return a query that reads each distinct value of the column `alias` of `risks`.

    The query has the columns `cell`, which is the text as it stands, and `label`, which is trimmed, and empty for a
    missing value. Unless the column is read as text, it also has the number `x`, which is NULL if it cannot be read.
    """
    query = f"SELECT DISTINCT {alias} AS cell, TRIM({alias}, {text_literal(_SPACES)}) AS label FROM risks"
    missing_codes = [
        spelling for code in input_column.missing_codes for spelling in (code, *other_spellings(code, flags=False))
    ]
    if missing_codes:
        is_missing = membership_test("label", missing_codes)
        query = f"SELECT cell, CASE WHEN {is_missing} THEN '' ELSE label END AS label\n  FROM ({query}) AS cells"
    if input_column.read_as == "text":
        return query
    query = _parse_numbers(query) if input_column.read_as == "number" else _parse_dates(query)
    query = _clip(query, *input_column.clip_bounds)
    if input_column.read_as in ("year", "month"):
        return _year_or_month(query, input_column.read_as)
    return query


def _clip(query: str, low: float, high: float) -> str:
    """Return a query with `x` clipped to those of the bounds that are finite."""
    cases = ""
    for operator, bound in (("<", low), (">", high)):
        if np.isfinite(bound):
            cases += f" WHEN x {operator} {number_literal(bound)} THEN {number_literal(bound)}"
    if not cases:
        return query
    return f"SELECT cell, label, CASE{cases} ELSE x END AS x\n  FROM ({query}) AS unclipped"


def _parse_numbers(labels_query: str) -> str:
    """Return a query that adds `x`, the number in each label.

    A number is an optional sign, digits with at most one point, and an optional exponent of up to two digits. In the
    SQL, `size` is the label without its sign, and `tail` is what follows the digits and the point.
    """
    unsigned = "CASE WHEN SUBSTR(label, 1, 1) IN ('+', '-') THEN SUBSTR(label, 2) ELSE label END"
    after_integer = f"LTRIM(size, '{_DIGITS}')"
    after_fraction = f"LTRIM(SUBSTR({after_integer}, 2), '{_DIGITS}')"
    tail = f"CASE WHEN {after_integer} LIKE '.%' THEN {after_fraction} ELSE {after_integer} END"
    exponent_prefix = f"RTRIM(tail, '{_DIGITS}')"
    return (
        f"SELECT cell, label, CASE WHEN LTRIM(SUBSTR(size, 1, LENGTH(size) - LENGTH(tail)), '.') <> ''\n"
        f"    AND LENGTH(size) < 100 AND (tail = '' OR LOWER({exponent_prefix}) IN ('e', 'e+', 'e-')\n"
        f"      AND LENGTH(tail) - LENGTH({exponent_prefix}) IN (1, 2))\n"
        f"    THEN CAST(label AS {DOUBLE}) END AS x\n"
        f"  FROM (SELECT cell, label, size, {tail} AS tail\n"
        f"  FROM (SELECT cell, label, {unsigned} AS size\n  FROM ({labels_query}) AS labels) AS sizes) AS tails"
    )


def _parse_dates(labels_query: str) -> str:
    """Return a query that adds `x`, the date in each label as a number of years: 2000 + days since 2000-01-01 / 365.25.

    A date is YYYY-MM-DD, and any time after it is ignored. The databases share no date functions, so the days are
    counted by arithmetic, in years that start in March so that a leap day comes last. There are then
    FLOOR((153 m + 2) / 5) days before the month m, where March is 0. That count gives 730426 for 2000-01-01.
    """
    fields = {"y": "SUBSTR(label, 1, 4)", "m": "SUBSTR(label, 6, 2)", "d": "SUBSTR(label, 9, 2)"}
    is_well_formed = (
        f"LENGTH(label) >= 10 AND SUBSTR(label, 5, 1) = '-' AND SUBSTR(label, 8, 1) = '-'\n"
        "      AND SUBSTR(label, 11, 1) IN ('', ' ', 'T')"
        f" AND LTRIM({' || '.join(fields.values())}, '{_DIGITS}') = ''\n"
        f"      AND LTRIM(SUBSTR(label, 11), ' :.+-TZAPM{_DIGITS}') = ''"
    )
    numeric_fields = ", ".join(
        f"CASE WHEN sound = 1 THEN CAST({field} AS {DOUBLE}) END AS {name}" for name, field in fields.items()
    )
    february_days = f"28 + {_leap_days_up_to('y')} - {_leap_days_up_to('(y - 1)')}"
    days_in_month = f"CASE WHEN m = 2 THEN {february_days} WHEN m IN (4, 6, 9, 11) THEN 30 ELSE 31 END"
    days_since_2000 = f"365 * y + {_leap_days_up_to('y')} + FLOOR((153 * m + 2) / 5) + d - 730426"
    return (
        f"SELECT cell, label, 2000 + ({days_since_2000}) / {number_literal(DAYS_PER_YEAR)} AS x\n"
        "  FROM (SELECT cell, label, CASE WHEN m < 3 THEN y - 1 ELSE y END AS y,\n"
        "    CASE WHEN m < 3 THEN m + 9 ELSE m - 3 END AS m,\n"
        f"    CASE WHEN m BETWEEN 1 AND 12 AND d BETWEEN 1 AND {days_in_month} THEN d END AS d\n"
        f"  FROM (SELECT cell, label, {numeric_fields}\n"
        f"  FROM (SELECT cell, label, CASE WHEN {is_well_formed} THEN 1 END AS sound\n"
        f"  FROM ({labels_query}) AS labels) AS shapes) AS dates) AS from_march"
    )


def _leap_days_up_to(year: str) -> str:
    """Return the SQL for the number of Gregorian leap years from the year 1 to this one."""
    return f"(FLOOR({year} / 4) - FLOOR({year} / 100) + FLOOR({year} / 400))"


def _year_or_month(dates_query: str, read_as: str) -> str:
    """Return a query whose `x` is the calendar year or month of each date, by inverting the sum in `_parse_dates`.

    The year and month cannot be taken from the text, because `clip` may have moved the date.
    """
    days_since_march_2000 = f"FLOOR((x - 2000) * {number_literal(DAYS_PER_YEAR)} + 0.5e0) - 60"
    query = f"SELECT cell, label, {days_since_march_2000} AS day_number\n  FROM ({dates_query}) AS years"
    # The leap days that most centuries skip are put back, after which every fourth year has one.
    centuries = "FLOOR((day_number + 0.75e0) / 36524.25e0)"
    query = f"SELECT cell, label, day_number + {centuries} - FLOOR({centuries} / 4) AS days\n  FROM ({query}) AS days"

    years_since_2000 = "FLOOR((days + 0.75e0) / 365.25e0)"
    months_since_march = f"FLOOR((5 * (days - FLOOR(365.25e0 * {years_since_2000})) + 2) / 153)"
    is_january_or_february = f"CASE WHEN {months_since_march} > 9 THEN 1 ELSE 0 END"
    if read_as == "year":
        value = f"2000 + {years_since_2000} + {is_january_or_february}"
    else:
        value = f"{months_since_march} + 3 - 12 * {is_january_or_february}"
    return f"SELECT cell, label, {value} AS x\n  FROM ({query}) AS since_march_2000"


def lookalike_key_sql(label_sql: str, known_labels: Collection[str]) -> str:
    """Return the SQL for a key that a label shares with its likely misspellings.

    The key ignores case, accents, separators and the leading zeros of a code. It follows `lookalike_key` as far as SQL
    can, and has only the steps that `known_labels` need.
    """
    without_leading_zeros = f"LTRIM({label_sql}, '0')"
    if all(known.isdigit() for known in known_labels):
        return without_leading_zeros
    # A separator next to a digit is significant: 1-2 is not 12.
    ignores_separators = not any(re.search(r"\d\W?\d|^\W|\d\W", known) for known in known_labels)
    replacements = dict.fromkeys(" -_'", "") if ignores_separators else {}
    replacements |= _accent_replacements(known_labels)

    key = label_sql
    for old, new in list(replacements.items())[:_MAX_NESTED_REPLACES]:
        key = f"REPLACE({key}, {text_literal(old)}, {text_literal(new)})"
    key = f"LOWER({key})"
    if ignores_separators:
        # A final hyphen is kept, because the grade A- is not a misspelling of A.
        key += f" || CASE WHEN {label_sql} LIKE '%-' THEN '-' ELSE '' END"
    if any(map(str.isdigit, known_labels)):
        return f"CASE WHEN LTRIM({label_sql}, '{_DIGITS}') = '' THEN {without_leading_zeros} ELSE {key} END"
    return key


def _accent_replacements(labels: Iterable[str]) -> dict[str, str]:
    """Return the unaccented letter for the lower and upper case of each accented letter in some labels."""
    replacements = {}
    for letter in sorted({letter for label in labels for letter in label.lower() if not letter.isascii()}):
        unaccented = unicodedata.normalize("NFKD", letter)[0]
        if unaccented.isascii():
            replacements[letter.lower()] = unaccented
            replacements[letter.upper()] = unaccented
    return replacements
