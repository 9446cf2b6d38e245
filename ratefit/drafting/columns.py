"""A file's columns, each read whole as what it seems to hold."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.arrays import Array
from ratefit.data.columns.hints import Hint, name_hints
from ratefit.errors import RatefitError, faulty_columns, quoted, reading_error, suggest_name
from ratefit.io.cells import CellBlock, CellDefect
from ratefit.io.extract import Extract
from ratefit.io.layout import ERROR_VALUE_PATTERN, MISSING_VALUE_WORDS
from ratefit.io.parse.dates import parse_dates
from ratefit.io.parse.numbers import (
    ANY_NUMBER_PATTERN,
    NUMBER_WITH_UNIT_PATTERN,
    are_empty,
    is_number,
    match_pattern,
    parse_numbers,
)
from ratefit.parallel.partitions import thread_loader
from ratefit.values import plain_number

_SENTINELS = (-1, -9, -99, -999, -9999, -99999, 99, 999, 9999, 99999, 999999, 9999999, 99999999, 999999999)
_STRAY_WORDS = 5


class Doubt(NamedTuple):
    """Why a column cannot be read as it stands."""

    message: str  # with the place, for an error
    reason: str  # without it, for a comment beside the column's name

    @classmethod
    def at(cls, where: str, reason: str) -> "Doubt":
        return cls(f"{where}: {reason}", reason)


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    kind: Literal["number", "label", "date"]
    values: Array  # numbers, days, or codes of labels; NaN where there is no value
    labels: list[str] = field(default_factory=list)
    missing: tuple[str, ...] = ()  # what was taken for no value
    money: bool = False  # it has a currency sign
    as_numbers: bool = False  # dates such as 20240131, or a spreadsheet's count of days
    doubt: Doubt | None = None

    @cached_property
    def hints(self) -> frozenset[Hint]:
        return name_hints(self.name)

    def named(self, *some: Hint) -> bool:
        return not self.hints.isdisjoint(some)

    @cached_property
    def filled(self) -> Array:
        return np.asarray(~np.isnan(self.values))

    @cached_property
    def _tally(self) -> tuple[Array, Array]:
        distinct, counts = np.unique(self.values[self.filled], return_counts=True)
        return distinct, counts

    @property
    def distinct(self) -> Array:
        return self._tally[0]

    @property
    def counts(self) -> Array:
        """The rows with each distinct value."""
        return self._tally[1]

    @cached_property
    def codes(self) -> Array:
        """Each row's place among the distinct values, or the place after them."""
        return np.searchsorted(self.distinct, self.values)

    @property
    def is_number(self) -> bool:
        return self.kind == "number" and len(self.distinct) > 0

    @cached_property
    def is_whole(self) -> bool:
        return self.is_number and bool((self.distinct % 1 == 0).all())

    def on(self, rows: Array) -> "Column":
        return replace(self, values=self.values[rows])


class SampledFile:
    def __init__(self, extract: Extract) -> None:
        self.extract, self.name = extract, extract.name
        titles = [title for title in extract.header if title]
        if not titles or sum(map(is_number, titles)) > len(titles) / 2:
            raise reading_error(
                f"{self.name}: no header row was found. Add one, or say where it is with `header_row`.", "header_row"
            )
        usable = extract.shared_columns
        self.unusable = list(dict.fromkeys(title for title in titles if title not in usable))
        doubts = {name: self._date_doubt(name) for name in usable if extract.is_date_column(name)}
        settled = [name for name, doubt in doubts.items() if doubt is None]
        with thread_loader() as load:
            pieces = extract.piece_readers(usable, [name for name in usable if name not in doubts], settled)
            blocks = [cells for cells in load(pieces).total(lambda cells: [cells]) or () if len(cells)]
        if not blocks or not usable:
            raise RatefitError(f"{self.name}: there are no rows under the header.")
        self.rows = sum(map(len, blocks))
        self.columns = [
            _dates(blocks, name, doubts[name]) if name in doubts else _column(blocks, name) for name in usable
        ]

    def column(self, name: str, flag: str) -> Column:
        """The one that a flag names."""
        titles = [self.extract.header[at] for at in self.extract.sources[0].column_positions(name)]
        if found := next((column for column in self.columns if column.name in titles), None):
            return found
        advice = "Its name is duplicated." if titles else suggest_name(name, (column.name for column in self.columns))
        raise RatefitError(f"{flag}: {self.name} has no column {quoted(name)} to use. {advice}")

    def _date_doubt(self, name: str) -> Doubt | None:
        try:
            for source in self.extract.sources:
                self.extract.resolve_date_orders(source, [name])
        except RatefitError as error:
            finding = faulty_columns(error).get(name)
            return Doubt(str(error), f"{finding}. Set `date_order`." if finding else str(error))
        return None


def _texts(blocks: list[CellBlock], name: str) -> tuple[Array, pa.Array, Array]:
    """Each row's code, the distinct texts, and the rows with each."""
    parts = [cells.labels(name) for cells in blocks]
    starts = np.cumsum([0, *(len(part.texts) for part in parts)])
    coded = pa.concat_arrays([part.texts for part in parts]).dictionary_encode()
    codes = coded.indices.to_numpy()[np.concatenate([p.codes + start for p, start in zip(parts, starts, strict=False)])]
    return codes, coded.dictionary, np.bincount(codes, minlength=len(coded.dictionary))


def _dates(blocks: list[CellBlock], name: str, doubt: Doubt | None) -> Column:
    codes, texts, _ = _texts(blocks, name)
    days = parse_dates(texts, "dmy")[codes] if doubt else np.concatenate([cells.days(name).values for cells in blocks])
    # Systems write 9999-12-31 or 1900-01-01 where there is no date.
    days[(days > 73_000) | (days <= -36_524)] = np.nan
    odd = [text for text in texts.take(np.unique(codes[np.isnan(days)])).to_pylist() if text]
    if len(odd) > _STRAY_WORDS:
        where = f"{blocks[0].locations.file}, column {quoted(name)}"
        doubt = doubt or Doubt.at(where, f"{quoted(odd[0])} is not a date like the others.")
    return Column(name, "date", days, missing=tuple(odd[:_STRAY_WORDS]), doubt=doubt)


def _column(blocks: list[CellBlock], name: str) -> Column:
    column = (
        _by_text(blocks, name) if not all(cells.is_typed_number(name) for cells in blocks) else _numbers(blocks, name)
    )
    for cells in blocks:
        for flaw, rows in cells.defects.get(name, {}).items():
            if flaw in (CellDefect.UNCALCULATED, CellDefect.NUL) and rows.any():
                cause = (
                    "a NUL byte"
                    if flaw is CellDefect.NUL
                    else "a formula that was never calculated: open and save the file"
                )
                where = f"{cells.locations.describe_row(int(rows.argmax()))}, column {quoted(name)}"
                return replace(column, doubt=Doubt.at(where, f"the cell holds {cause}."))
    return _if_dates(column)


def _if_dates(column: Column) -> Column:
    """A date of birth rates as well as a number, and is left as one."""
    if not column.is_whole or column.named(Hint.ORIGIN) or not 1 < len(column.distinct) < 50_000:
        return column
    named = column.named(Hint.DATE, Hint.START, Hint.END)
    if column.distinct[0] < (30_000 if named else 19_000_000) or (not named and len(column.distinct) <= 12):
        return column
    days = parse_dates(pa.array(list(map(plain_number, column.distinct))), None)
    if np.isnan(days).any():
        return column
    return replace(column, kind="date", values=np.append(days, np.nan)[column.codes], as_numbers=True)


def _by_text(blocks: list[CellBlock], name: str) -> Column:
    codes, texts, rows = _texts(blocks, name)
    used = (rows > 0) & ~are_empty(texts)
    number = used & match_pattern(texts, ANY_NUMBER_PATTERN)
    if (used & ~number).any():
        number |= used & (match_pattern(texts, NUMBER_WITH_UNIT_PATTERN) | ~np.isnan(parse_numbers(texts, ".")[0]))
    error = (
        used & match_pattern(texts, ERROR_VALUE_PATTERN) if pc.any(pc.starts_with(texts, "#")).as_py() else used & False
    )
    words = texts.filter(used & ~number & ~error)
    stray = [word for word in words[: 10 * _STRAY_WORDS].to_pylist() if word.casefold() not in MISSING_VALUE_WORDS]
    uncalculated = all(word.startswith("=") for word in stray)
    numeric = number.any() and not (used & match_pattern(texts, r"^0\d+$")).any()
    numeric &= not any(name in cells.categorical_columns for cells in blocks)
    if stray and not uncalculated:
        # A few words among many numbers mean no value, but 10+ among a few makes them all labels.
        numeric &= (
            len(stray) <= _STRAY_WORDS and number.sum() > 12 and rows[number].sum() > 4 * rows[used & ~number].sum()
        )
        numeric &= not match_pattern(words, r"\d").any() or number.sum() > 40
    if not numeric:
        values = np.where((used & ~error)[codes], codes, np.nan)
        return Column(name, "label", values, texts.to_pylist(), tuple(texts.filter(error).to_pylist()))
    column = _numbers(blocks, name, tuple(texts.filter(used & ~number)[: 10 * _STRAY_WORDS].to_pylist()))
    if (unread := number[codes] & np.isnan(column.values) & ~np.isin(codes, _coded(texts, column))).any():
        example = texts[int(codes[unread.argmax()])].as_py()
        doubt = Doubt.at(
            f"{blocks[0].locations.file}, column {quoted(name)}",
            f"{quoted(example)} could hold a decimal mark or a "
            'thousands separator.\nSay which mark the file uses: `decimal` is "." or ",".',
        )
        return replace(column, values=np.where(unread, parse_numbers(texts, ".")[0][codes], column.values), doubt=doubt)
    return replace(
        column,
        money=bool(
            match_pattern(texts[:50], NUMBER_WITH_UNIT_PATTERN).any() and not match_pattern(texts[:50], "%").any()
        ),
    )


def _coded(texts: pa.Array, column: Column) -> Array:
    """The texts that spell one of a column's numbers for no value."""
    sentinels = [float(code) for code in column.missing if is_number(code)]
    return (
        np.flatnonzero(
            np.isin(parse_numbers(texts, ".")[0], sentinels) | np.isin(parse_numbers(texts, ",")[0], sentinels)
        )
        if sentinels
        else np.zeros(0, int)
    )


def _numbers(blocks: list[CellBlock], name: str, words: tuple[str, ...] = ()) -> Column:
    values = np.concatenate([cells.numbers(name).values for cells in blocks])
    sentinels = _sentinels(values)
    values[np.isin(values, sentinels)] = np.nan
    return Column(name, "number", values, missing=(*words, *map(plain_number, sentinels)))


def _sentinels(values: Array) -> list[float]:
    """Codes such as -1 and 999, where they stand well apart from the other values."""
    distinct = np.sort(pd.unique(values[~np.isnan(values)]))
    suspect = np.isin(distinct, _SENTINELS)
    rest = distinct[~suspect]
    if not len(rest) or not suspect.any():
        return []
    times = Counter(values[np.isin(values, distinct[suspect])].tolist())
    return [
        code
        for code in distinct[suspect].tolist()
        if (code < 0 and rest[0] >= 0 and (code < -1 or rest[0] > 1 or len(rest) > 12))
        or (code > 3 * rest[-1] > 0 and (times[code] > 1 or code > 5 * rest[-1]))
    ]
