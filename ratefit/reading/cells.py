"""Cells as a file gives them, and their reading as labels or as numbers.

Text columns are dictionary-encoded, so each distinct cell is trimmed and parsed once.
"""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.arrays import Array

BLOCK_ROWS = 2**17

# A file's decimal mark is "." or "," once something settles it. Until then it is one of these.
PLAIN = "plain"  # the format implies a point, but nothing says that a comma groups thousands
UNKNOWN = "unknown"

_SPACES = " \u00a0\u202f\u2009'\u2019"
_SIGN, _POWER = "[-+\u2212]?", r"([eE][-+]?\d+)?"
_SPACED = rf"\d+|\d{{1,3}}([{_SPACES}]\d{{3}})+"


def _pattern(mark: str, thousands: str | None) -> str:
    whole = _SPACED + (rf"|[1-9]\d{{0,2}}([{thousands}]\d{{3}})+" if thousands else "")
    return rf"^{_SIGN}(({whole})([{mark}]\d*)?|[{mark}]\d+){_POWER}$"


PATTERNS = {
    ".": _pattern(".", ","),
    ",": _pattern(",", "."),
    PLAIN: _pattern(".", None),
    UNKNOWN: rf"^{_SIGN}({_SPACED}){_POWER}$",
}
ANY_NUMBER = f"{PATTERNS['.']}|{PATTERNS[',']}"


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of these cells can only be read with; None if they do not tell."""
    point, comma = re.compile(PATTERNS["."]), re.compile(PATTERNS[","])
    texts = {cell.strip() for cell in cells if len(cell) < 60}
    votes = [bool(point.match(text)) - bool(comma.match(text)) for text in texts]
    return None if not any(votes) else "." if sum(votes) >= 0 else ","


@dataclass(frozen=True)
class Place:
    """Where a block's rows stand in their file."""

    file: str
    unit: str  # "line" or "row"
    numbers: Array | int  # each row's number, or the first of a consecutive run

    def at(self, row: int) -> str:
        number = self.numbers + row if isinstance(self.numbers, int) else self.numbers[row]
        return f"{self.file}, {self.unit} {number}"


class Labels(NamedTuple):
    codes: Array
    texts: pa.Array  # trimmed; empty where there is no value. The same text may stand more than once.


class Numbers(NamedTuple):
    values: Array  # NaN where empty or unreadable
    empty: Array

    @property
    def unreadable(self) -> Array:
        return np.asarray(np.isnan(self.values) & ~self.empty)


@dataclass(frozen=True)
class Cells:
    """A block of rows, with the columns that were asked for."""

    table: pa.Table
    place: Place
    decimal: str = PLAIN
    missing: tuple[str, ...] = ()
    blank_rows: int = 0
    categorical: frozenset[str] = field(default_factory=frozenset)  # columns that the file itself calls labels

    def __len__(self) -> int:
        return int(self.table.num_rows)

    def is_typed_number(self, name: str) -> bool:
        kind = self.table[name].type
        return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))

    def labels(self, name: str) -> Labels:
        column = self.table[name].combine_chunks()
        if not pa.types.is_dictionary(column.type):
            column = column.dictionary_encode()
        texts = pc.utf8_trim_whitespace(pc.fill_null(as_text(column.dictionary), ""))
        # A spreadsheet-safe file guards a would-be formula with an apostrophe.
        texts = pc.replace_substring_regex(texts, r"^'('*[-=+@])", r"\1")
        if not pc.all(pc.string_is_ascii(texts)).as_py():
            texts = pa.array([unicodedata.normalize("NFC", text) for text in texts.to_pylist()], pa.string())
        if self.missing:
            texts = pc.if_else(pc.is_in(texts, pa.array(self.missing, pa.string())), "", texts)
        codes = column.indices
        if codes.null_count:
            codes = pc.fill_null(codes.cast(pa.int32()), len(texts))
            texts = pa.concat_arrays([texts, pa.array([""])])
        return Labels(codes.to_numpy(), texts)

    def numbers(self, name: str) -> Numbers:
        if self.is_typed_number(name) and not self.missing:
            values = self.table[name].cast(pa.float64(), safe=False).to_numpy()
            return Numbers(np.where(np.isfinite(values), values, np.nan), np.isnan(values))
        codes, texts = self.labels(name)
        values = _parse(texts, PLAIN if self.is_typed_number(name) else self.decimal)
        return Numbers(values.take(codes), matches(texts, "^$").take(codes))

    def text_at(self, name: str, row: int) -> str:
        return str(as_text(self.table[name].slice(row, 1).combine_chunks())[0].as_py() or "").strip()


def matches(texts: pa.Array, pattern: str) -> Array:
    return np.asarray(pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False), dtype=bool)


def as_text(values: pa.Array) -> pa.Array:
    """Typed values as the text a person would have typed: 7.0 is "7"."""
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if pa.types.is_boolean(values.type):
        return pc.if_else(values, "True", "False")
    if pa.types.is_floating(values.type):
        wide = values.cast(pa.float64())
        whole = pc.and_(pc.equal(pc.floor(wide), wide), pc.less(pc.abs(wide), 1e18))
        digits = pc.if_else(whole, wide, 0.0).cast(pa.int64(), safe=False).cast(pa.string())
        return pc.if_else(pc.is_nan(wide), "", pc.if_else(whole, digits, values.cast(pa.string())))
    if not pa.types.is_duration(values.type):  # its ticks would pass for a number
        with suppress(pa.ArrowException):
            return values.cast(pa.string())
    return pa.array([None if value is None else str(value) for value in values.to_pylist()], pa.string())


def _parse(texts: pa.Array, decimal: str) -> Array:
    try:
        parsed = texts.cast(pa.float64()) if decimal in (".", PLAIN) else None
    except pa.ArrowInvalid:
        parsed = None
    if parsed is None:
        valid = pc.if_else(pc.match_substring_regex(texts, PATTERNS[decimal]), texts, None)
        bare = pc.replace_substring_regex(valid, f"^[+]|[{'.' if decimal == ',' else ','}{_SPACES}]", "")
        parsed = pc.replace_substring(pc.replace_substring(bare, ",", "."), "\u2212", "-").cast(pa.float64())
    values = parsed.to_numpy(zero_copy_only=False)
    return np.where(np.isfinite(values), values, np.nan)


def unguarded(texts: pa.Array) -> pa.Array:
    """Without the apostrophe that keeps a spreadsheet from running a label as a formula."""
    return pc.replace_substring_regex(texts, r"^'(['\s]*[-=+@])", r"\1")
