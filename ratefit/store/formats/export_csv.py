"""Read the CSV files of an export, as ratefit wrote them or as a spreadsheet has saved them again."""

import codecs
import csv
import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ratefit import limits
from ratefit.errors import RatefitError, quoted
from ratefit.io.parse.dates import parse_unambiguous_date, to_years
from ratefit.values import parse_number

_OPEN_DATES = {"0001-01-01": -math.inf, "9999-12-31": math.inf}


class ExportRow(NamedTuple):
    """One row of a file, with its location for a message."""

    location: str
    cells: Mapping[str, str]
    has_decimal_comma: bool

    def text(self, column: str) -> str:
        return self.cells.get(column, "")

    def number(self, column: str, if_empty: float | None = None) -> float:
        """Return a cell as a number, or raise if it is none. An empty cell is `if_empty`, if that is given."""
        text = self.text(column)
        if not text and if_empty is not None:
            return if_empty
        number = parse_number(text.replace(",", ".") if self.has_decimal_comma else text)
        if math.isnan(number):
            raise self.error(column, f"{quoted(text)} is not a number.")
        return number

    def bound(self, column: str, is_date: bool, if_empty: float | None = None) -> float:
        """Return the end of a range as a number, or as a date in years."""
        text = self.text(column)
        if text == "#NAME?" and column.endswith("from"):  # Excel takes -inf for a formula, and saves its error.
            return -math.inf
        if not is_date or not text:
            return self.number(column, if_empty)
        if text in _OPEN_DATES:
            return _OPEN_DATES[text]
        day = parse_unambiguous_date(text)
        if day is None:
            raise self.error(column, f"{quoted(text)} should be a date in the form YYYY-MM-DD.")
        return float(to_years(day))

    def choice(self, column: str, choices: Sequence[str]) -> str:
        if self.text(column) not in choices:
            raise self.error(column, f"{quoted(self.text(column))} should be one of: {', '.join(choices)}.")
        return self.text(column)

    def error(self, column: str, problem: str) -> RatefitError:
        return RatefitError(f"{self.location}, column {quoted(column)}: {problem}")


def read_export_csv(folder: Path, name: str, required_columns: Sequence[str]) -> list[ExportRow]:
    """Return the rows of one file of an export, or raise if it is missing, empty, or lacks a column."""
    path = folder / name
    if Path(name).name != name or not path.is_file():
        raise RatefitError(f"{folder} has no file {quoted(name)}. Restore it from a copy, or export again.")
    if path.stat().st_size > limits.PLAN_BYTES:
        raise RatefitError(f"{path} is past the limit of {limits.PLAN_BYTES // 2**20} MB for a rate table.")
    text = _decode(path.read_bytes())
    first_line = text.partition("\n")[0]
    # A spreadsheet that writes a decimal comma separates its fields with a semicolon.
    separator = max(",;\t", key=first_line.count)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator)
    rows = []
    try:
        header = [title.strip() for title in next(reader, [])]
        for column in required_columns:
            if header.count(column) != 1:
                raise RatefitError(f"{path}, line 1: there should be one column {quoted(column)}. Mend the header.")
        for fields in reader:
            location = f"{path}, line {reader.line_num}"
            if any(fields[len(header) :]):
                raise RatefitError(
                    f"{location}: it has more fields than the header. Write a decimal point, not a comma."
                )
            if any(fields):
                rows.append(
                    ExportRow(location, dict(zip(header, map(str.strip, fields), strict=False)), separator != ",")
                )
    except csv.Error as error:
        raise RatefitError(f"{path}, line {reader.line_num}: this is not valid CSV ({error}).") from None
    return rows


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")  # as Excel saves a plain CSV file
