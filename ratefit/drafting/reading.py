"""This module reads a whole data file without a config, and infers whether each column holds numbers, labels or dates.

It also infers which words and numbers stand for a missing value.
"""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.arrays import Array
from ratefit.data.columns.hints import Hint, is_cancellation, is_recovery, may_count_claims, name_hints
from ratefit.data.columns.survey import FEW_DISTINCT_VALUES
from ratefit.drafting.columns import ColumnDefect, FileColumn
from ratefit.errors import RatefitError, faulty_columns, quoted, reading_error, suggest_name
from ratefit.io.cells import CellBlock, CellDefect
from ratefit.io.extract import Extract
from ratefit.io.layout import ERROR_VALUE_PATTERN, MISSING_VALUE_WORDS
from ratefit.io.parse.date_conventions import DateConventions
from ratefit.io.parse.dates import DAYS_PER_YEAR, parse_dates, today
from ratefit.io.parse.numbers import (
    ANY_NUMBER_PATTERN,
    NUMBER_WITH_UNIT_PATTERN,
    are_empty,
    convert_ledger_signs,
    is_number,
    match_pattern,
    parse_numbers,
)
from ratefit.parallel.partitions import thread_loader
from ratefit.values import plain_number

# Systems often write one of these numbers for a missing value.
_SENTINELS = (-1, -9, -99, -999, -9999, -99999, 99, 999, 9999, 99999, 999999, 9999999, 99999999, 999999999)
# A column of numbers or dates may have this many distinct other texts, which are then taken as missing values.
_MAX_MISSING_WORDS = 5
_MAX_TEXTS_EXAMINED = 50
_MAX_BAND_LABELS = 40
_MAY_HAVE_LEDGER_SIGN = (
    r"(?i)^[^\w.,]|[^\w.,]$|^cr|(cr|d[rb])[.]?$|-\s*\D"  # a quick test, which spares most texts the full one
)

# A date up to the start of 1900, or this many years in the future, is a placeholder for no date, as 9999-12-31 is.
_LAST_PLACEHOLDER_DAY = -36_524
_MAX_YEARS_AHEAD = 30
# A date that is written as a number is at least this: 1982 as a spreadsheet's count of days, or 1900 as YYYYMMDD.
_MIN_SPREADSHEET_DATE, _MIN_YYYYMMDD_DATE = 30_000, 19_000_000
_MIN_DAY_NUMBER = 7300  # 1980 in SAS, or 1990 in R
_MAX_DISTINCT_DATES = 50_000
_MAX_EXACT_INTEGER = 2**53  # A longer number is a key, whose last digits a float would lose.

_CELL_DEFECT_DESCRIPTIONS = {
    CellDefect.NUL: "a NUL byte",
    CellDefect.UNCALCULATED: "a formula that was never calculated: open and save the file",
}


class LoadedFile:
    """A whole data file in memory.

    Attributes:
        columns: The columns whose name is unique and, if there are several files, is in all of them.
        unusable_names: The names of the other columns.
    """

    def __init__(self, extract: Extract) -> None:
        self.extract = extract
        self.name = extract.name
        titles = [title for title in extract.header if title]
        if not titles or sum(map(is_number, titles)) > len(titles) / 2:
            raise reading_error(
                f"{self.name}: no header row was found. Add one, or say where it is with `header_row`.", "header_row"
            )
        usable_names = extract.shared_columns
        self.unusable_names = list(dict.fromkeys(title for title in titles if title not in usable_names))
        date_defects = {name: self._date_order_defect(name) for name in usable_names if extract.is_date_column(name)}
        non_date_names = [name for name in usable_names if name not in date_defects]
        readable_date_names = [name for name, defect in date_defects.items() if defect is None]
        with thread_loader() as load:
            pieces = extract.piece_readers(usable_names, non_date_names, readable_date_names)
            blocks = [cells for cells in load(pieces).total(lambda cells: [cells]) or () if len(cells)]
        if not blocks or not usable_names:
            raise RatefitError(f"{self.name}: there are no rows under the header.")
        self.row_count = sum(map(len, blocks))
        self.columns = [
            _read_dates(blocks, name, date_defects[name])
            if name in date_defects
            else _read_column(blocks, name, extract.date_conventions(name))
            for name in usable_names
        ]

    def find_column(self, name: str, argument_name: str) -> FileColumn:
        """Return the column that the user named in an argument, and raise if there is no such usable column."""
        titles = [self.extract.header[position] for position in self.extract.sources[0].column_positions(name)]
        for column in self.columns:
            if column.name in titles:
                return column
        advice = "Its name is duplicated." if titles else suggest_name(name, (column.name for column in self.columns))
        raise RatefitError(f"{argument_name}: {self.name} has no column {quoted(name)} to use. {advice}")

    def _date_order_defect(self, name: str) -> ColumnDefect | None:
        """Return a defect if the order of day, month and year in a column of dates cannot be inferred."""
        try:
            for source in self.extract.sources:
                self.extract.resolve_date_orders(source, [name])
        except RatefitError as error:
            finding = faulty_columns(error).get(name)
            return ColumnDefect(str(error), f"{finding}. Set `date_order`." if finding else str(error))
        return None


class _ColumnTexts(NamedTuple):
    """The text of a column's cells, dictionary-encoded over all the blocks of a file."""

    codes: Array  # This has each row's index into `texts`.
    texts: pa.Array
    row_counts: Array  # This has the number of rows with each text.


def _encode_texts(blocks: list[CellBlock], name: str) -> _ColumnTexts:
    block_labels = [cells.labels(name) for cells in blocks]
    offsets = np.cumsum([0, *(len(labels.texts) for labels in block_labels)])
    encoded = pa.concat_arrays([labels.texts for labels in block_labels]).dictionary_encode()
    codes = encoded.indices.to_numpy()[
        np.concatenate([labels.codes + offset for labels, offset in zip(block_labels, offsets, strict=False)])
    ]
    return _ColumnTexts(codes, encoded.dictionary, np.bincount(codes, minlength=len(encoded.dictionary)))


def _column_location(blocks: list[CellBlock], name: str) -> str:
    return f"{blocks[0].locations.file}, column {quoted(name)}"


def _read_dates(blocks: list[CellBlock], name: str, defect: ColumnDefect | None) -> FileColumn:
    """Return a column of dates. If `defect` says that their order is unknown, they are read day first for now."""
    codes, texts, _ = _encode_texts(blocks, name)
    days = parse_dates(texts, "dmy")[codes] if defect else np.concatenate([cells.days(name).values for cells in blocks])
    column = _without_placeholders(FileColumn(name, "date", days, defect=defect))
    non_dates = [text for text in texts.take(np.unique(codes[~column.is_filled])).to_pylist() if text]
    if len(non_dates) > _MAX_MISSING_WORDS and not defect:
        reason = f"{quoted(non_dates[0])} is not a date like the others."
        defect = ColumnDefect.from_location(_column_location(blocks, name), reason)
    return replace(column, missing_codes=tuple(non_dates[:_MAX_MISSING_WORDS]), defect=defect)


def _without_placeholders(dates: FileColumn) -> FileColumn:
    """Return a column of dates in which those that stand for no date are missing."""
    is_open = dates.values > today() + _MAX_YEARS_AHEAD * DAYS_PER_YEAR
    values = np.where(is_open | (dates.values <= _LAST_PLACEHOLDER_DAY), np.nan, dates.values)
    return replace(dates, values=values, has_open_dates=bool(is_open.any()))


def _read_column(blocks: list[CellBlock], name: str, conventions: DateConventions) -> FileColumn:
    """Return a column that the reader did not recognise as dates: numbers, labels, or dates written as numbers."""
    # A count may have a value label, such as "none" for 0.
    is_labelled_count = may_count_claims(name) and all(name in cells.labelled_numbers for cells in blocks)
    if is_labelled_count or all(cells.is_typed_number(name) for cells in blocks):
        column = _read_numbers(blocks, name)
    else:
        column = _read_text_column(blocks, name)
    if column.is_number and np.abs(column.distinct).max(initial=0) > _MAX_EXACT_INTEGER and column.is_integer:
        codes, texts, _ = _encode_texts(blocks, name)
        column = FileColumn(name, "label", np.where(column.is_filled, codes, np.nan), texts.to_pylist())
    for cells in blocks:
        for cell_defect, rows in cells.defects.get(name, {}).items():
            if cell_defect in _CELL_DEFECT_DESCRIPTIONS and rows.any():
                location = f"{cells.locations.describe_row(int(rows.argmax()))}, column {quoted(name)}"
                reason = f"the cell holds {_CELL_DEFECT_DESCRIPTIONS[cell_defect]}."
                return replace(column, defect=ColumnDefect.from_location(location, reason))
    return _convert_numeric_dates(column, conventions)


def _convert_numeric_dates(column: FileColumn, conventions: DateConventions) -> FileColumn:
    """Return a column of whole numbers as dates if all of them are valid dates, and otherwise unchanged.

    A date of birth is left as a number, since it makes as good a rating variable in that form.
    """
    if not column.is_integer or column.has_hint(Hint.ORIGIN) or not 0 < column.distinct_count < _MAX_DISTINCT_DATES:
        return column
    if conventions.origin and may_be_day_numbers(column):
        could_be_dates = True
    elif column.has_hint(Hint.DATE, Hint.START, Hint.END):
        could_be_dates = column.minimum >= _MIN_SPREADSHEET_DATE and column.distinct_count > 1
    else:
        # A few codes of eight digits might all be valid dates by chance.
        could_be_dates = column.minimum >= _MIN_YYYYMMDD_DATE and column.distinct_count > FEW_DISTINCT_VALUES
        conventions = DateConventions()
    if not could_be_dates:
        return column
    texts = [f"{value:.0f}" for value in column.distinct]
    days = conventions.parse(pa.array(texts), None)
    if np.isnan(days).any():
        return column
    dates = replace(column, kind="date", values=np.append(days, np.nan)[column.codes], is_numeric_date=True)
    dates = _without_placeholders(dates)
    placeholders = [texts[code] for code in np.unique(column.codes[column.is_filled & ~dates.is_filled])]
    return replace(dates, missing_codes=(*column.missing_codes, *placeholders[:_MAX_MISSING_WORDS]))


def may_be_day_numbers(column: FileColumn) -> bool:
    """Return whether a column is named as a date, and holds whole numbers large enough to count days from an origin."""
    is_named_date = column.has_hint(Hint.DATE, Hint.START, Hint.END) or is_cancellation(column.name)
    is_named_otherwise = column.has_hint(Hint.AMOUNT, Hint.PREMIUM, Hint.NOT_TIME, Hint.IDENTIFIER, Hint.VOLUME)
    is_plain_date_name = column.has_hint(Hint.DATE) or not is_named_otherwise
    return column.is_integer and is_named_date and is_plain_date_name and column.minimum >= _MIN_DAY_NUMBER


def _read_text_column(blocks: list[CellBlock], name: str) -> FileColumn:
    """Return a column of text as numbers if nearly all of it is numeric, and otherwise as labels."""
    codes, texts, row_counts = _encode_texts(blocks, name)
    is_ledger = _has_ledger_signs(name, texts)
    if is_ledger:
        texts = convert_ledger_signs(texts)
    # These masks are over the distinct texts, and not over the rows.
    is_used = (row_counts > 0) & ~are_empty(texts)
    is_numeric = is_used & match_pattern(texts, ANY_NUMBER_PATTERN)
    if (is_used & ~is_numeric).any():
        is_numeric |= is_used & (
            match_pattern(texts, NUMBER_WITH_UNIT_PATTERN) | ~np.isnan(parse_numbers(texts, ".")[0])
        )
    is_error_value = np.zeros_like(is_used)
    if pc.any(pc.starts_with(texts, "#")).as_py():
        is_error_value = is_used & match_pattern(texts, ERROR_VALUE_PATTERN)
    is_non_numeric = is_used & ~is_numeric

    holds_numbers = (
        is_numeric.any()
        and not (is_used & match_pattern(texts, r"^0\d+$")).any()  # Zero-padded numbers are codes.
        and not any(name in cells.categorical_columns for cells in blocks)
        and _are_missing_value_words(
            texts.filter(is_non_numeric & ~is_error_value), row_counts[is_numeric], row_counts[is_non_numeric].sum()
        )
    )
    if not holds_numbers:
        values = np.where((is_used & ~is_error_value)[codes], codes, np.nan)
        return FileColumn(name, "label", values, texts.to_pylist(), tuple(texts.filter(is_error_value).to_pylist()))

    column = _read_numbers(
        blocks, name, tuple(texts.filter(is_non_numeric)[:_MAX_TEXTS_EXAMINED].to_pylist()), is_ledger
    )
    is_ambiguous = is_numeric[codes] & np.isnan(column.values) & ~np.isin(codes, _sentinel_text_codes(texts, column))
    if is_ambiguous.any():
        example = texts[int(codes[is_ambiguous.argmax()])].as_py()
        defect = ColumnDefect.from_location(
            _column_location(blocks, name),
            f"{quoted(example)} could hold a decimal mark or a thousands separator.\n"
            'Say which mark the file uses: `decimal` is "." or ",".',
        )
        values = np.where(is_ambiguous, parse_numbers(texts, ".")[0][codes], column.values)
        return replace(column, values=values, defect=defect)
    return replace(column, has_currency_sign=_has_currency_sign(texts[:_MAX_TEXTS_EXAMINED]))


def _has_ledger_signs(name: str, texts: pa.Array) -> bool:
    """Return whether a column has negative numbers such as (12.50). Its name or its decimals must show it is money."""
    suspects = texts.filter(match_pattern(texts, _MAY_HAVE_LEDGER_SIGN))
    rewritten = suspects.filter(pc.not_equal(convert_ledger_signs(suspects), suspects))
    is_named_amount = name_hints(name) & {Hint.AMOUNT, Hint.CLAIM, Hint.EXPOSURE, Hint.PREMIUM} or is_recovery(name)
    return len(rewritten) > 0 and bool(is_named_amount or match_pattern(rewritten, r"\d[.,]\d").any())


def _are_missing_value_words(words: pa.Array, number_row_counts: Array, non_numeric_rows: int) -> bool:
    """Return whether the words in a column that also has numbers stand for missing values, and are not labels.

    `number_row_counts` has the number of rows with each distinct number.
    """
    examined = words[:_MAX_TEXTS_EXAMINED].to_pylist()
    unknown_words = [word for word in examined if word.casefold() not in MISSING_VALUE_WORDS]
    # A formula that was never calculated is reported later, as a defect of the column.
    if all(word.startswith("=") for word in unknown_words):
        return True
    distinct_numbers = len(number_row_counts)
    are_few_among_many = (
        len(unknown_words) <= _MAX_MISSING_WORDS
        and distinct_numbers > FEW_DISTINCT_VALUES
        and number_row_counts.sum() > 4 * non_numeric_rows
    )
    # A word with a digit, such as 10+, makes a short range of numbers into labels.
    could_be_bands = match_pattern(words, r"\d").any() and distinct_numbers <= _MAX_BAND_LABELS
    return bool(are_few_among_many and not could_be_bands)


def _has_currency_sign(texts: pa.Array) -> bool:
    return bool(match_pattern(texts, NUMBER_WITH_UNIT_PATTERN).any() and not match_pattern(texts, "%").any())


def _sentinel_text_codes(texts: pa.Array, column: FileColumn) -> Array:
    """Return the indices of the texts that spell one of the column's sentinels, with either decimal mark."""
    sentinels = [float(code) for code in column.missing_codes if is_number(code)]
    if not sentinels:
        return np.zeros(0, int)
    with_point, with_comma = (np.isin(parse_numbers(texts, mark)[0], sentinels) for mark in ".,")
    return np.flatnonzero(with_point | with_comma)


def _read_numbers(
    blocks: list[CellBlock], name: str, missing_words: tuple[str, ...] = (), is_ledger: bool = False
) -> FileColumn:
    values = np.concatenate(
        [cells.ledger_numbers(name).values if is_ledger else cells.numbers(name).values for cells in blocks]
    )
    sentinels = _find_sentinels(values)
    values[np.isin(values, sentinels)] = np.nan
    return FileColumn(name, "number", values, missing_codes=(*missing_words, *map(plain_number, sentinels)))


def _find_sentinels(values: Array) -> list[float]:
    """Return the numbers such as -1 and 999 that lie so far from the other values that they must mean "missing"."""
    extremes = [np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)]
    if not np.isin(extremes, _SENTINELS).any():
        return []
    distinct = np.sort(pd.unique(values[~np.isnan(values)]))
    is_candidate = np.isin(distinct, _SENTINELS)
    ordinary = distinct[~is_candidate]
    if not len(ordinary) or not is_candidate.any():
        return []
    lowest, highest = ordinary[0], ordinary[-1]
    row_counts = Counter(values[np.isin(values, distinct[is_candidate])].tolist())
    sentinels = []
    for candidate in distinct[is_candidate].tolist():
        # -1 may be a true value on a short scale that continues with 0 or 1.
        continues_short_scale = candidate == -1 and lowest <= 1 and len(ordinary) <= FEW_DISTINCT_VALUES
        # Beside parts of a year, -1 is the reversal of a whole year.
        may_be_reversal = candidate == -1 and highest <= 1.01
        is_far_below = candidate < 0 and lowest >= 0 and not continues_short_scale and not may_be_reversal
        is_far_above = candidate > 3 * highest > 0 and (row_counts[candidate] > 1 or candidate > 5 * highest)
        if is_far_below or is_far_above:
            sentinels.append(candidate)
    return sentinels
