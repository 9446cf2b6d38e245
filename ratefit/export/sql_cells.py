"""Reading a cell in the SQL that SQLite, DuckDB and PostgreSQL share.

A cell is first made text, since its column may have any type. A bad number must then give NULL: left to a cast, it
would be 0 in SQLite, and would stop the whole query in the others.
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
_SPACES = "".join(filter(str.isspace, map(chr, range(0x3001))))
_MOST_LETTERS = 16  # each is a call within a call, and SQLite's parser takes only so many


def name(identifier: str) -> str:
    return '"' + identifier.replace('"', '""') + '"'


def text(value: str) -> str:
    return "'" + value.replace("'", "''") + "'"


def texts(values: Iterable[str]) -> str:
    return f"({', '.join(map(text, dict.fromkeys(values)))})"


def number(value: float) -> str:
    """With an exponent, which keeps DuckDB from taking it for a decimal of fewer digits."""
    written = repr(float(value))
    return "NULL" if not np.isfinite(value) else written if "e" in written else f"{written}e0"


def comment(words: str) -> str:
    return "-- " + re.sub(r"[^\w .,()-]", " ", words.replace(":", " x "))[:100].rstrip()


def as_cell(column: str) -> str:
    return f"COALESCE(CAST(p.{name(column)} AS TEXT), '')"


def untyped(label: str) -> str:
    """Without what a typed column adds: a decimal's zeros at the end, or a date's midnight."""
    decimal = f"{label} LIKE '%.%0' AND LTRIM({label}, '-.{_DIGITS}') = ''"
    midnight = f"{label} LIKE '____-__-___00:00%' AND LTRIM(SUBSTR({label}, 17), ':.+Z0') = ''"
    return (
        f"CASE WHEN {decimal} THEN RTRIM(RTRIM({label}, '0'), '.')\n"
        f"    WHEN {midnight} THEN SUBSTR({label}, 1, 10) ELSE {label} END"
    )


def has_digit(label: str) -> str:
    return "(" + " OR ".join(f"{label} LIKE '%{digit}%'" for digit in _DIGITS) + ")"


def may_be_typed(labels: Iterable[str]) -> bool:
    return any(re.fullmatch(r"-?[\d.]+|\d{4}-\d\d-\d\d", each) for each in labels)


def among(label: str, values: Collection[str]) -> str:
    own = [label, *[untyped(label)] * may_be_typed(values)]
    return "\n    OR ".join(f"{each} IN {texts(values)}" for each in own)


def reading(source: InputColumn, cell: str) -> str:
    """A query of each distinct `cell`, its `label`, which is empty if it has no value, and its number `x`."""
    codes = [each for code in source.missing for each in (code, *other_spellings(code, flags=False))]
    query = f"SELECT DISTINCT {cell} AS cell, TRIM({cell}, {text(_SPACES)}) AS label FROM risks"
    if codes:
        query = (
            f"SELECT cell, CASE WHEN {among('label', codes)} THEN '' ELSE label END AS label\n  FROM ({query}) AS cells"
        )
    if source.read_as == "text":
        return query
    query = _numbers(query) if source.read_as == "number" else _years(query)
    low, high = source.ends
    held = "".join(
        f" WHEN x {sign} {number(end)} THEN {number(end)}"
        for sign, end in (("<", low), (">", high))
        if np.isfinite(end)
    )
    query = f"SELECT cell, label, CASE{held} ELSE x END AS x\n  FROM ({query}) AS unclipped" if held else query
    return _calendar(query, source.read_as) if source.read_as in ("year", "month") else query


def _numbers(labels: str) -> str:
    """A sign, digits with at most one point, and an exponent of up to two digits."""
    unsigned = "CASE WHEN SUBSTR(label, 1, 1) IN ('+', '-') THEN SUBSTR(label, 2) ELSE label END"
    past_whole = f"LTRIM(size, '{_DIGITS}')"
    power = f"CASE WHEN {past_whole} LIKE '.%' THEN LTRIM(SUBSTR({past_whole}, 2), '{_DIGITS}') ELSE {past_whole} END"
    mark = f"RTRIM(tail, '{_DIGITS}')"
    return (
        f"SELECT cell, label, CASE WHEN LTRIM(SUBSTR(size, 1, LENGTH(size) - LENGTH(tail)), '.') <> ''\n"
        f"    AND LENGTH(size) < 100 AND (tail = '' OR LOWER({mark}) IN ('e', 'e+', 'e-')\n"
        f"      AND LENGTH(tail) - LENGTH({mark}) IN (1, 2))\n"
        f"    THEN CAST(label AS {DOUBLE}) END AS x\n"
        f"  FROM (SELECT cell, label, size, {power} AS tail\n"
        f"  FROM (SELECT cell, label, {unsigned} AS size\n  FROM ({labels}) AS labels) AS sizes) AS tails"
    )


def _years(labels: str) -> str:
    """From YYYY-MM-DD, by counting days from a year that starts in March, so that a leap day comes last."""
    parts = {"y": "SUBSTR(label, 1, 4)", "m": "SUBSTR(label, 6, 2)", "d": "SUBSTR(label, 9, 2)"}
    shape = (
        f"LENGTH(label) >= 10 AND SUBSTR(label, 5, 1) = '-' AND SUBSTR(label, 8, 1) = '-'\n"
        "      AND SUBSTR(label, 11, 1) IN ('', ' ', 'T')"
        f" AND LTRIM({' || '.join(parts.values())}, '{_DIGITS}') = ''\n"
        f"      AND LTRIM(SUBSTR(label, 11), ' :.+-TZAPM{_DIGITS}') = ''"
    )
    split = ", ".join(f"CASE WHEN sound = 1 THEN CAST({part} AS {DOUBLE}) END AS {key}" for key, part in parts.items())
    leap_days = "(FLOOR({0} / 4) - FLOOR({0} / 100) + FLOOR({0} / 400))".format
    february = f"28 + {leap_days('y')} - {leap_days('(y - 1)')}"
    last = f"CASE WHEN m = 2 THEN {february} WHEN m IN (4, 6, 9, 11) THEN 30 ELSE 31 END"
    days = f"365 * y + {leap_days('y')} + FLOOR((153 * m + 2) / 5) + d - 730426"
    return (
        f"SELECT cell, label, 2000 + ({days}) / {number(DAYS_PER_YEAR)} AS x\n"
        "  FROM (SELECT cell, label, CASE WHEN m < 3 THEN y - 1 ELSE y END AS y,\n"
        "    CASE WHEN m < 3 THEN m + 9 ELSE m - 3 END AS m,\n"
        f"    CASE WHEN m BETWEEN 1 AND 12 AND d BETWEEN 1 AND {last} THEN d END AS d\n"
        f"  FROM (SELECT cell, label, {split}\n"
        f"  FROM (SELECT cell, label, CASE WHEN {shape} THEN 1 END AS sound\n"
        f"  FROM ({labels}) AS labels) AS shapes) AS dates) AS from_march"
    )


def _calendar(years: str, part: str) -> str:
    """The year or the month of a date that `clip` may have moved."""
    month = "FLOOR((5 * (days - FLOOR(365.25e0 * FLOOR((days + 0.75e0) / 365.25e0))) + 2) / 153)"
    later = f"CASE WHEN {month} > 9 THEN 1 ELSE 0 END"
    value = f"2000 + FLOOR((days + 0.75e0) / 365.25e0) + {later}" if part == "year" else f"{month} + 3 - 12 * {later}"
    day = f"FLOOR((x - 2000) * {number(DAYS_PER_YEAR)} + 0.5e0) - 60"
    centuries = "FLOOR((day_number + 0.75e0) / 36524.25e0)"  # with their leap days put back, every fourth year has one
    days = f"SELECT cell, label, {day} AS day_number\n  FROM ({years}) AS years"
    days = f"SELECT cell, label, day_number + {centuries} - FLOOR({centuries} / 4) AS days\n  FROM ({days}) AS days"
    return f"SELECT cell, label, {value} AS x\n  FROM ({days}) AS since_march_2000"


def folded(label: str, known: Collection[str]) -> str:
    """What a label shares with its slips of the hand, as far as SQL can tell and these known labels need."""
    code = f"LTRIM({label}, '0')"
    if all(each.isdigit() for each in known):
        return code
    is_code = f"LTRIM({label}, '{_DIGITS}') = ''"
    accented = sorted({letter for each in known for letter in each.lower() if not letter.isascii()})
    plain = {letter: unicodedata.normalize("NFKD", letter)[0] for letter in accented}
    changes = {
        case(letter): bare for letter, bare in plain.items() for case in (str.lower, str.upper) if bare.isascii()
    }
    # Between digits a mark matters: 1-2 is not 12.
    marks = dict.fromkeys(" -_'", "") if not any(re.search(r"\d\W?\d|^\W|\d\W", each) for each in known) else {}
    graded = f" || CASE WHEN {label} LIKE '%-' THEN '-' ELSE '' END" * bool(marks)  # A- is no slip for A
    for old, new in list((marks | changes).items())[:_MOST_LETTERS]:
        label = f"REPLACE({label}, {text(old)}, {text(new)})"
    label = f"LOWER({label}){graded}"
    return f"CASE WHEN {is_code} THEN {code} ELSE {label} END" if any(map(str.isdigit, known)) else label
