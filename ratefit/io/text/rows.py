"""This module splits delimited text into rows with Python's `csv`, and keeps track of each row's lines."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from ratefit import limits
from ratefit.io.parse.numbers import is_number

_MAX_HEADER_LINES = 100  # A header's titles may be wrapped over this many lines.

csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))


class UnclosedQuoteError(Exception):
    """A quote opens in the row that starts on this line, and does not close within the row."""

    def __init__(self, line: int) -> None:
        super().__init__(line)
        self.line = line


def split_rows(text: str, separator: str, first_line: int, strict: bool) -> Iterator[tuple[int, int, list[str]]]:
    """Yield the first line, the last line and the cells of each row. A quoted cell may run over several lines.

    With `strict`, raise `UnclosedQuoteError` if the text ends inside a quoted cell.
    """
    is_exhausted = False

    def lines() -> Iterator[str]:
        nonlocal is_exhausted
        yield from io.StringIO(text, newline="")
        is_exhausted = True

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
    row_start = first_line
    try:
        for cells in reader:
            # The reader asks for a line beyond the last only from inside a quote.
            if is_exhausted and strict:
                raise UnclosedQuoteError(row_start)
            yield row_start, first_line + reader.line_num - 1, cells
            row_start = first_line + reader.line_num
    except csv.Error:
        raise UnclosedQuoteError(row_start) from None


def split_line(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def split_row_starting_at(lines: Sequence[str], start: int, separator: str) -> list[str]:
    """Return the cells of the row that starts at `lines[start]`.

    The row continues on later lines only if its quotes close properly, so that an unbalanced quote in a title above
    the table cannot hide the header.
    """
    if lines[start].count('"') % 2:
        with suppress(csv.Error):
            return next(csv.reader(lines[start : start + _MAX_HEADER_LINES], delimiter=separator, strict=True))
    return split_line(lines[start], separator)


def spans_several_records(row: list[str], separator: str, width: int, numeric_positions: list[int]) -> bool:
    """Return whether at least two lines of a multi-line row each look like a record, which implies an unclosed quote.

    A line looks like a record if it has enough cells, with numbers in at least half of the numeric columns.
    """

    def has_numbers_in_place(cells: list[str]) -> bool:
        return sum(is_number(cells[position]) for position in numeric_positions) >= len(numeric_positions) / 2

    def is_record(line: str) -> bool:
        cells = line.split(separator)
        if len(cells) < width or not numeric_positions:
            return len(cells) == width
        return has_numbers_in_place(cells[:width]) or has_numbers_in_place(cells[-width:])

    return sum(map(is_record, re.split(r"\r\n?|\n", separator.join(row)))) > 1
