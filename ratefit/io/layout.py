"""This module finds a table's header, and recognises the lines in and around the table that are not records."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from ratefit.errors import RatefitError
from ratefit.io.parse.numbers import is_number
from ratefit.wording import under_section

TextRows = Sequence[Sequence[str]]

SUBHEADER_SAMPLE_ROWS = 50  # the rows under the header that a reader gives to `count_subheader_rows`

# Words that commonly stand for a missing value, in lower case.
MISSING_VALUE_WORDS = frozenset(
    ("na", "n/a", "n.a.", "null", "nan", "nat", "none", "<na>", "\\n", "(null)", ".", "-", "--", "?")
)
# The error values of spreadsheets, in several languages.
ERROR_VALUE_PATTERN = (
    r"^(#(N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|NV|N/B|N/D|WERT!|BEZUG!|ZAHL!|VALEUR!|NOM\?|NOMBRE!"
    r"|\x{a1}[A-Z/0]+!|VALORE!|WAARDE!|DEEL/0!)|#{4,}|Err:5\d\d)$"
)

_TOTAL = r"((grand|sub|sous|overall)[ -]?)?(totals?|totale|totaal|totalt|sum|summe|somme|suma|gesamt\w*|insgesamt)"
TOTALS_LABEL = re.compile(rf"\W*{_TOTAL}( (general|g\u00e9n\u00e9ral|result))?\W*", re.IGNORECASE)
SUBTOTAL_LABEL = re.compile(rf"\b({_TOTAL}|ergebnis|zwischensumme|result|all)\b", re.IGNORECASE)

_RULED_LINE = re.compile(r"[-+|:= ]*(---|===)[-+|:= ]*")
# What SQL tools print around a result, such as "(4 rows affected)"; or a Markdown code fence.
_ROW_COUNT_LINE = re.compile(
    r"\(\d+ (rows?|row\(s\)|lignes?|Zeilen?)( \w+)?\)|\d+ (rows?|record\(s\)) (selected\.?|in set\b.*)"
    r"|Completion time: .*|```\w*"
)

_HEADER_CANDIDATE_ROWS = 200
_NUMERIC_SAMPLE_ROWS = 40
_MAX_SUBHEADER_ROWS = 3
# These limits keep the patterns fast on a very long cell.
_MAX_TITLE_CHARS = 500
_MAX_RULED_LINE_CHARS = 2000
_MAX_ROW_COUNT_CHARS = 200


class HeaderScore(NamedTuple):
    """How well a row serves as the header. Scores compare as tuples, and the higher is the better."""

    matched_names: int  # The number of expected column names that the row has.
    width: int  # The number of columns that the table would have.


class HeaderCandidate(NamedTuple):
    """The likeliest header among some rows."""

    row: int
    score: HeaderScore


def fold_case(name: str) -> str:
    """Return a column name in a form that ignores case, outer spaces and the way that accents are encoded."""
    return unicodedata.normalize("NFC", name).strip().casefold()


@lru_cache(maxsize=4096)
def fold_case_and_spacing(name: str) -> str:
    """Return a column name in a form that also ignores inner spaces, underscores and zero-width characters."""
    return re.sub(r"[\s_\u200b\ufeff]+", "", fold_case(name))


def clean_header(row: Sequence[str]) -> list[str]:
    """Return a row's titles without outer spaces, byte-order marks, formula guards or trailing empty cells."""
    header = [re.sub(r"^'(?='*[-=+@])", "", title.strip().lstrip("\ufeff")) for title in row]
    while header and not header[-1]:
        header.pop()
    return header


def find_header(rows: TextRows, expected_columns: Sequence[str] | None) -> HeaderCandidate:
    """Return the index of the likeliest header row, with its score.

    This is the row with the most expected column names. If no row has any, it is the first row that is as wide as the
    table and not mostly numbers. If `expected_columns` is None, the table may have no header, so numbers are allowed.
    """
    widths = [0 if is_non_data_line(row) else sum(bool(cell.strip()) for cell in row) for row in rows]
    usual_width = _commonest_width(widths)
    candidates = rows[:_HEADER_CANDIDATE_ROWS]
    matched_names = _count_matched_names(candidates, expected_columns or ())
    if any(matched_names):
        best = max(
            range(len(candidates)), key=lambda index: (matched_names[index], min(widths[index], usual_width), -index)
        )
        return HeaderCandidate(best, HeaderScore(matched_names[best], widths[best]))
    for index, row in enumerate(candidates):
        number_count = sum(map(is_number, row))
        # R and pandas give no title to their column of row names.
        lacks_first_title = (
            widths[index] == usual_width - 1 > 1 and not number_count and (len(row) < usual_width or not row[0].strip())
        )
        is_full_width = widths[index] >= max(usual_width, 1)
        if lacks_first_title or (is_full_width and (expected_columns is None or number_count < usual_width / 2)):
            return HeaderCandidate(index, HeaderScore(0, usual_width))
    first_filled_row = next((index for index, width in enumerate(widths) if width), 0)
    return HeaderCandidate(first_filled_row, HeaderScore(0, 0))


def _commonest_width(widths: Sequence[int]) -> int:
    """Return the commonest width other than 0, and the largest of any that tie."""
    row_counts = Counter(filter(None, widths))
    return max(row_counts, key=lambda width: (row_counts[width], width), default=0)


def _count_matched_names(rows: TextRows, expected_columns: Sequence[str]) -> list[int]:
    """Return the number of expected column names in each row."""
    names = {fold_case_and_spacing(name) for name in expected_columns} - {""}
    if not names:
        return [0] * len(rows)
    return [len(names & {fold_case_and_spacing(cell) for cell in row if len(cell) < _MAX_TITLE_CHARS}) for row in rows]


def is_non_data_line(row: Sequence[str], header: Sequence[str] = ()) -> bool:
    """Return whether a row is a ruled line or a count of rows, as SQL tools print them, or a repeat of `header`."""
    text = "".join(row).strip()
    if text[:1] in ("-", "+", "=", ":") and len(header) != 1:
        # A record may have a dash or two in every cell, for missing values. A ruled line has longer runs.
        return bool(_RULED_LINE.fullmatch(text[:_MAX_RULED_LINE_CHARS])) and any(len(cell.strip()) > 2 for cell in row)
    if _ROW_COUNT_LINE.fullmatch(" ".join(row).strip()[:_MAX_ROW_COUNT_CHARS]):
        return True
    return len(header) > 1 and header[-1] in text and [title.strip('"') for title in clean_header(row)] == header


def numeric_positions(rows: TextRows, width: int) -> list[int]:
    """Return the positions of the columns that hold mostly numbers in the first rows."""
    full_rows = [row for row in rows[:_NUMERIC_SAMPLE_ROWS] if len(row) >= width]
    return [
        position for position in range(width) if sum(is_number(row[position]) for row in full_rows) > len(full_rows) / 2
    ]


def count_subheader_rows(rows: TextRows, header: Sequence[str]) -> int:
    """Return how many of the rows under a header continue it, with units, types or descriptions.

    If more than three rows look like subheaders, they are all taken for records.
    """
    for index, row in enumerate(rows[: _MAX_SUBHEADER_ROWS + 1]):
        if not _is_subheader(row, rows[index + 1 :], len(header)):
            return index
    return 0


def _is_subheader(row: Sequence[str], rows_below: TextRows, width: int) -> bool:
    """Return whether a row under the header describes the columns, and is not a record.

    Such a row has no numbers. Either it has only dashes and empty cells, or it shares no cell with the rows below and
    has words or bracketed units over the numeric columns, as in `Region, in years, (EUR)`.
    """
    cells = [cell.strip() for cell in row[:width]]
    if any(map(is_number, cells)) or len(cells) < width or len(rows_below) < 2:
        return False
    if set(cells) == {"", "-"}:
        return True
    for row_below in rows_below:
        if any(cell and cell == cell_below.strip() for cell, cell_below in zip(cells, row_below, strict=False)):
            return False
    cells_over_numbers = [cells[position] for position in numeric_positions(rows_below, width)]
    words = [cell for cell in cells_over_numbers if cell.casefold() not in MISSING_VALUE_WORDS]
    # A digit, or a spreadsheet's error such as #REF!, suggests a faulty record, which must not be skipped in silence.
    could_be_record = bool(re.search(r"[\d#]", "".join(cells)))
    has_only_words = len(words) > 1 and any(words) and not could_be_record
    has_bracketed_unit = any(word.startswith(("(", "[")) for word in words)
    return has_only_words or has_bracketed_unit


class TotalsRowError(RatefitError):
    """The last row of a file is a total, and not a record."""

    _reading_keys = ("footer_rows",)


def totals_row_error(finding: str) -> RatefitError:
    """Return the error for a totals row: the sentence that locates the row, and then the remedy."""
    advice = f"Delete it or set `footer_rows: 1`{under_section()}. If it is a record, set `footer_rows: 0`."
    return TotalsRowError(f"{finding}\n{advice}")
