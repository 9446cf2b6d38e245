"""Cells as a file gives them, and their reading as labels, numbers or dates.

Text columns are dictionary-encoded, so each distinct cell is trimmed and parsed once.
"""

import math
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.arrays import Array
from ratefit.io.parse.dates import days_by_date_order, parse_dates, parse_unambiguous_date
from ratefit.io.parse.numbers import IMPLIED_POINT, are_empty, match_pattern, parse_numbers
from ratefit.io.parse.typed import as_doubles, as_text, is_numeric
from ratefit.values import parse_number

BLOCK_ROWS = 2**17

BLANK_LINES_REASON = "nothing in them"
NON_DATA_LINES_REASON = "a repeated header, a ruled line or a count of rows"


class CellDefect(Enum):
    """What a reader knows to be wrong with a cell, though its value may look sound."""

    ERROR = auto()
    UNCALCULATED = auto()
    MERGED = auto()  # it took its value from the merged cell above
    NUL = auto()


@dataclass(frozen=True)
class RowLocations:
    """Where a block's rows stand in their file."""

    file: str
    unit: str  # "line" or "row"
    row_numbers: Array | int  # each row's number, or the first of a consecutive run

    def describe_row(self, row: int) -> str:
        number = self.row_numbers + row if isinstance(self.row_numbers, int) else self.row_numbers[row]
        return f"{self.file}, {self.unit} {number}"

    def select_rows(self, rows: Array) -> "RowLocations":
        return replace(
            self, row_numbers=self.row_numbers + rows if isinstance(self.row_numbers, int) else self.row_numbers[rows]
        )


class ParsedLabels(NamedTuple):
    codes: Array
    texts: pa.Array  # trimmed; empty where there is no value. The same text may stand more than once.

    @property
    def is_empty(self) -> Array:
        empty = are_empty(self.texts)
        return empty.take(self.codes) if empty.any() else np.zeros(len(self.codes), dtype=bool)

    def rows_matching(self, pattern: str) -> Array:
        return match_pattern(self.texts, pattern).take(self.codes)


class ParsedNumbers(NamedTuple):
    values: Array  # NaN where empty or unreadable
    is_empty: Array
    source_labels: ParsedLabels | None = None  # what they were read from, unless the file holds them as numbers
    has_unit_signs: bool = False  # some have a currency or percent sign

    @property
    def is_unreadable(self) -> Array:
        return np.asarray(np.isnan(self.values) & ~self.is_empty)


@dataclass(frozen=True)
class CellBlock:
    """A block of rows, with the columns that were asked for."""

    table: pa.Table
    locations: RowLocations
    decimal: str = IMPLIED_POINT
    set_aside: Mapping[str, int] = field(default_factory=dict)  # lines among these that are not records
    categorical_columns: frozenset[str] = frozenset()  # columns that the file itself calls labels
    defects: Mapping[str, Mapping[CellDefect, Array]] = field(default_factory=dict)
    missing_codes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # each column's codes for no value
    date_orders: Mapping[str, str | None] = field(default_factory=dict)  # of the columns that are read as dates

    def __len__(self) -> int:
        return int(self.table.num_rows)

    def head(self, rows: int) -> "CellBlock":
        return replace(self, table=self.table.slice(0, rows), defects={})

    def is_typed_number(self, name: str) -> bool:
        return is_numeric(self.table[name].type)

    def labels(self, name: str) -> ParsedLabels:
        column = self.table[name].combine_chunks()
        if not pa.types.is_dictionary(column.type):
            column = column.dictionary_encode()
        texts = pc.utf8_trim_whitespace(pc.fill_null(as_text(column.dictionary), ""))
        # A spreadsheet-safe file guards a would-be formula with an apostrophe.
        if pc.any(pc.starts_with(texts, "'")).as_py():
            texts = strip_formula_guard(texts)
        if not pc.all(pc.string_is_ascii(texts)).as_py():
            texts = pa.array([unicodedata.normalize("NFC", text) for text in texts.to_pylist()], pa.string())
        if self.missing_codes.get(name):
            texts = pc.if_else(self._coded(name, texts), "", texts)
        codes = column.indices
        if codes.null_count:
            codes = pc.fill_null(codes.cast(pa.int32()), len(texts))
            texts = pa.concat_arrays([texts, pa.array([""])])
        return ParsedLabels(codes.to_numpy(), texts)

    def numbers(self, name: str) -> ParsedNumbers:
        if self.is_typed_number(name):
            values = as_doubles(self.table[name].combine_chunks())
            empty = np.isnan(values)
            if codes := self._number_codes(name):
                empty |= np.isin(values, codes)
            return ParsedNumbers(np.where(np.isfinite(values) & ~empty, values, np.nan), empty)
        written = self.labels(name)
        values, decorated = parse_numbers(written.texts, self._decimal(name))
        return ParsedNumbers(values.take(written.codes), written.is_empty, written, decorated)

    def days(self, name: str) -> ParsedNumbers:
        written = self.labels(name)
        return ParsedNumbers(
            parse_dates(written.texts, self.date_orders.get(name)).take(written.codes), written.is_empty
        )

    def is_empty(self, name: str) -> Array:
        as_numbers = self.is_typed_number(name) and name not in self.date_orders
        return (self.numbers(name) if as_numbers else self.labels(name)).is_empty

    def cell_text(self, name: str, row: int) -> str:
        return str(as_text(self.table[name].slice(row, 1).combine_chunks())[0].as_py() or "").strip()

    def _decimal(self, name: str) -> str:
        kind = self.table[name].type
        return IMPLIED_POINT if is_numeric(kind.value_type if pa.types.is_dictionary(kind) else kind) else self.decimal

    def _number_codes(self, name: str) -> list[float]:
        """Infinity is a code like any other, but 09 is a label."""
        plain = (code for code in self.missing_codes.get(name, ()) if code[:1] != "0" or not code[1:2].isdigit())
        return [value for value in map(parse_number, plain) if not math.isnan(value)]

    def _coded(self, name: str, texts: pa.Array) -> Array:
        """A code that is a number or a date stands for it however the file spells it."""
        codes = self.missing_codes[name]
        found = pc.is_in(texts, pa.array(codes, pa.string())).to_numpy(zero_copy_only=False)
        # 1.1 and 1.10 may be two labels, but -9.9 and 99.9 are codes.
        if numbers := [each for each in self._number_codes(name) if each % 1 == 0 or each < 0 or "9.9" in str(each)]:
            found |= np.isin(parse_numbers(texts, self._decimal(name))[0], numbers) & ~match_pattern(texts, r"^0\d")
        meant = (
            days_by_date_order(code).get("")
            if name in self.date_orders and code.isdigit()
            else parse_unambiguous_date(code)
            for code in codes
        )
        if days := [day for day in meant if day is not None]:
            dated = name in self.date_orders or ~match_pattern(texts, r"^[\d.,]*$")
            found |= np.isin(parse_dates(texts, self.date_orders.get(name)), days) & dated
        return np.asarray(found)


def strip_formula_guard(texts: pa.Array) -> pa.Array:
    """Without the apostrophe that keeps a spreadsheet from running a label as a formula."""
    return pc.replace_substring_regex(texts, r"^'(['\s]*[-=+@])", r"\1")
