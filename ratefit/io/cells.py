"""This module holds a block of cells as a file gives them, and parses its columns as labels, numbers or dates.

Text columns are dictionary-encoded, so each distinct cell is trimmed and parsed once.
"""

import math
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.arrays import Array
from ratefit.io.parse.date_conventions import DateConventions
from ratefit.io.parse.dates import days_by_date_order, parse_unambiguous_date
from ratefit.io.parse.numbers import IMPLIED_POINT, are_empty, convert_ledger_signs, match_pattern, parse_numbers
from ratefit.io.parse.typed import as_doubles, as_text, is_numeric
from ratefit.values import parse_number

BLOCK_ROWS = 2**17

# The reasons for which a reader sets lines aside. Each follows "rows with" in a message, and is a key in `run.json`.
BLANK_LINES_REASON = "nothing in them"
NON_DATA_LINES_REASON = "a repeated header, a ruled line or a count of rows"


class CellDefect(Enum):
    """Something that a reader knows to be wrong with a cell, even though the cell's value may look valid."""

    ERROR = auto()  # The cell holds a spreadsheet's error value, such as #N/A.
    UNCALCULATED = auto()  # The cell holds a formula that was never calculated.
    MERGED = auto()  # The cell took its value from the merged cell above.
    NUL = auto()  # The cell holds a NUL byte.


@dataclass(frozen=True)
class RowLocations:
    """The line or row numbers of a block's rows in their file."""

    file: str
    unit: str  # "line" or "row"
    row_numbers: Array | int  # Each row's number; or only the first, if the rows are consecutive.

    def describe_row(self, row: int) -> str:
        """Return the location of the row with this index in the block, as in "data.csv, line 7"."""
        number = self.row_numbers + row if isinstance(self.row_numbers, int) else self.row_numbers[row]
        return f"{self.file}, {self.unit} {number}"

    def select_rows(self, rows: Array) -> "RowLocations":
        """Return the locations of the rows with these indices in the block."""
        row_numbers = self.row_numbers + rows if isinstance(self.row_numbers, int) else self.row_numbers[rows]
        return replace(self, row_numbers=row_numbers)


class ParsedLabels(NamedTuple):
    """A column of a block as dictionary-encoded labels: row i has the label `texts[codes[i]]`."""

    codes: Array
    texts: pa.Array  # Trimmed, and "" for a missing value. The same text may appear more than once.

    @property
    def is_empty(self) -> Array:
        """A mask of the rows with no value."""
        is_empty_text = are_empty(self.texts)
        return is_empty_text.take(self.codes) if is_empty_text.any() else np.zeros(len(self.codes), dtype=bool)

    def rows_matching(self, pattern: str) -> Array:
        """Return a mask of the rows in whose label the regular expression is found."""
        return match_pattern(self.texts, pattern).take(self.codes)


class ParsedNumbers(NamedTuple):
    """A column of a block as numbers, with one entry for each row."""

    values: Array  # NaN where the cell is empty or unreadable.
    is_empty: Array
    source_labels: ParsedLabels | None = None  # The texts that were parsed; None for dates and for typed numbers.
    has_unit_signs: bool = False  # Some cells have a currency or percent sign.

    @property
    def is_unreadable(self) -> Array:
        """A mask of the cells that hold something which could not be parsed."""
        return np.asarray(np.isnan(self.values) & ~self.is_empty)


@dataclass(frozen=True)
class CellBlock:
    """A block of a file's rows, with the columns that were requested.

    Attributes:
        decimal: The decimal mark of the numbers that are stored as text.
        set_aside: The number of lines in this part of the file that are not records, by reason.
        categorical_columns: The columns that the file itself marks as categorical.
        defects: For each column that has defects, a mask of the rows with each kind.
        missing_codes: Each column's codes for a missing value.
        date_orders: The date order of each column that is read as dates, or None where the column needs no order.
        date_conventions: The origin, century and time zone of each column that is read as dates.
        labelled_numbers: For each column that holds a statistics package's value labels, the numbers behind them.
    """

    table: pa.Table
    locations: RowLocations
    decimal: str = IMPLIED_POINT
    set_aside: Mapping[str, int] = field(default_factory=dict)
    categorical_columns: frozenset[str] = frozenset()
    defects: Mapping[str, Mapping[CellDefect, Array]] = field(default_factory=dict)
    missing_codes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    date_orders: Mapping[str, str | None] = field(default_factory=dict)
    date_conventions: Mapping[str, DateConventions] = field(default_factory=dict)
    labelled_numbers: Mapping[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return int(self.table.num_rows)

    def head(self, rows: int) -> "CellBlock":
        """Return the first rows, without the masks of defects."""
        labelled_numbers = {name: numbers[:rows] for name, numbers in self.labelled_numbers.items()}
        return replace(self, table=self.table.slice(0, rows), defects={}, labelled_numbers=labelled_numbers)

    def is_typed_number(self, name: str) -> bool:
        """Return whether the file stores a column as numbers, and not as text."""
        return is_numeric(self.table[name].type)

    def labels(self, name: str) -> ParsedLabels:
        """Return a column as labels, trimmed and in Unicode's NFC form. A null or a missing code becomes ""."""
        column = self.table[name].combine_chunks()
        if not pa.types.is_dictionary(column.type):
            column = column.dictionary_encode()
        texts = pc.utf8_trim_whitespace(pc.fill_null(as_text(column.dictionary), ""))
        if pc.any(pc.starts_with(texts, "'")).as_py():
            texts = strip_formula_guard(texts)
        if not pc.all(pc.string_is_ascii(texts)).as_py():
            texts = pa.array([unicodedata.normalize("NFC", text) for text in texts.to_pylist()], pa.string())
        if self.missing_codes.get(name):
            texts = pc.if_else(self._is_missing_code(name, texts), "", texts)
        codes = column.indices
        if codes.null_count:
            codes = pc.fill_null(codes.cast(pa.int32()), len(texts))
            texts = pa.concat_arrays([texts, pa.array([""])])
        return ParsedLabels(codes.to_numpy(), texts)

    def numbers(self, name: str) -> ParsedNumbers:
        """Return a column as numbers. A missing code counts as empty, and an infinite value as unreadable."""
        if self.is_typed_number(name):
            values = as_doubles(self.table[name].combine_chunks())
            is_empty = np.isnan(values)
            if numeric_codes := self._numeric_missing_codes(name):
                is_empty |= np.isin(values, numeric_codes)
            return ParsedNumbers(np.where(np.isfinite(values) & ~is_empty, values, np.nan), is_empty)
        labels = self.labels(name)
        if name in self.labelled_numbers:
            values = self.labelled_numbers[name]
            is_empty = labels.is_empty | np.isin(values, self._numeric_missing_codes(name))
            return ParsedNumbers(np.where(is_empty, np.nan, values), is_empty)
        return self._parse_labels(name, labels)

    def ledger_numbers(self, name: str) -> ParsedNumbers:
        """Return a column as numbers, in which a ledger's (12.50), 12.50- and 12.50 CR are negative.

        A rating variable is not read in this way, because its 25- may well mean "25 or under".
        """
        numbers = self.numbers(name)
        if numbers.source_labels is None or not numbers.is_unreadable.any():
            return numbers
        codes, texts = numbers.source_labels
        return self._parse_labels(name, ParsedLabels(codes, convert_ledger_signs(texts)))

    def _parse_labels(self, name: str, labels: ParsedLabels) -> ParsedNumbers:
        values, has_unit_signs = parse_numbers(labels.texts, self._decimal_mark(name))
        return ParsedNumbers(values.take(labels.codes), labels.is_empty, labels, has_unit_signs)

    def days(self, name: str) -> ParsedNumbers:
        """Return a column of dates as the number of days since 1 January 2000."""
        if name not in self._days_by_name:
            labels = self.labels(name)
            days = self._parse_dates(name, labels.texts).take(labels.codes)
            days.flags.writeable = False
            self._days_by_name[name] = ParsedNumbers(days, labels.is_empty)
        return self._days_by_name[name]

    @cached_property
    def _days_by_name(self) -> dict[str, ParsedNumbers]:
        """The columns of dates that have been parsed, since several checks read the dates of cover."""
        return {}

    def _parse_dates(self, name: str, texts: pa.Array) -> Array:
        return self.date_conventions.get(name, DateConventions()).parse(texts, self.date_orders.get(name))

    def is_empty(self, name: str) -> Array:
        """Return a mask of the rows in which a column is empty or holds a missing code."""
        if self.is_typed_number(name) and name not in self.date_orders:
            return self.numbers(name).is_empty
        return self.labels(name).is_empty

    def cell_text(self, name: str, row: int) -> str:
        """Return one cell as trimmed text, for a message."""
        cell = as_text(self.table[name].slice(row, 1).combine_chunks())[0].as_py()
        return str(cell or "").strip()

    def _decimal_mark(self, name: str) -> str:
        """Return the decimal mark of a column's labels. Typed numbers become text with a point in every file."""
        data_type = self.table[name].type
        if pa.types.is_dictionary(data_type):
            data_type = data_type.value_type
        return IMPLIED_POINT if is_numeric(data_type) else self.decimal

    def _numeric_missing_codes(self, name: str) -> list[float]:
        """Return a column's missing codes that are numbers. Infinity is one, but a zero-padded 09 is a label."""
        unpadded = (code for code in self.missing_codes.get(name, ()) if not _is_zero_padded(code))
        return [value for value in map(parse_number, unpadded) if not math.isnan(value)]

    def _missing_code_days(self, name: str) -> list[int]:
        """Return the day numbers of a column's missing codes that are dates. In a date column, 99991231 is one."""
        days = []
        for code in self.missing_codes[name]:
            if name in self.date_orders and code.isdigit():
                days.append(days_by_date_order(code).get(""))
            else:
                days.append(parse_unambiguous_date(code))
        return [day for day in days if day is not None]

    def _is_missing_code(self, name: str, texts: pa.Array) -> Array:
        """Return a mask of the texts that are missing codes. A number or a date matches however the file spells it."""
        is_missing = pc.is_in(texts, pa.array(self.missing_codes[name], pa.string())).to_numpy(zero_copy_only=False)
        if numeric_codes := list(filter(_matches_any_spelling, self._numeric_missing_codes(name))):
            values, _ = parse_numbers(texts, self._decimal_mark(name))
            is_missing |= np.isin(values, numeric_codes) & ~match_pattern(texts, r"^0\d")
        if code_days := self._missing_code_days(name):
            # A bare number is taken for a date only in a column of dates.
            can_be_date = name in self.date_orders or ~match_pattern(texts, r"^[\d.,]*$")
            is_missing |= np.isin(self._parse_dates(name, texts), code_days) & can_be_date
        return np.asarray(is_missing)


def strip_formula_guard(texts: pa.Array) -> pa.Array:
    """Return the texts without the leading apostrophe that stops a spreadsheet from running a label as a formula."""
    return pc.replace_substring_regex(texts, r"^'(['\s]*[-=+@])", r"\1")


def _is_zero_padded(code: str) -> bool:
    return code[:1] == "0" and code[1:2].isdigit()


def _matches_any_spelling(code: float) -> bool:
    """Return whether a numeric missing code should match by its value, and not only by its exact text.

    1.1 and 1.10 may be two different labels. Whole numbers, negative numbers and the like of 99.9 are typical codes.
    """
    return code % 1 == 0 or code < 0 or "9.9" in str(code)
