"""This module opens an extract: the files that one `data` key names, which are read as one table.

Each file's format, header, decimal mark and date orders are resolved here, before any piece is read. A piece can then
be read on any thread or worker with the same result.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from ratefit.errors import RatefitError, listed, quoted, reading_error, suggest_name
from ratefit.io.cells import CellBlock
from ratefit.io.columnar import DataFrameSource
from ratefit.io.excel.workbook import WorkbookSource
from ratefit.io.files import FileStamp, find_files
from ratefit.io.formats import open_source
from ratefit.io.last_row import check_last_row, unterminated_line_notices
from ratefit.io.layout import MISSING_VALUE_WORDS
from ratefit.io.parse.date_conventions import BARE_NUMBER_PATTERN, DateConventions, find_shifted_midnight
from ratefit.io.parse.dates import days_by_date_order, has_swapped_day_and_month, is_date, possible_orders
from ratefit.io.parse.numbers import IMPLIED_POINT, UNKNOWN_MARK, is_number
from ratefit.io.parse.typed import compact_column
from ratefit.io.source import (
    ColumnPositions,
    TableSource,
    column_missing_codes,
    header_spelling,
    is_raw_column,
    raw_column_name,
)
from ratefit.io.spec import DataSpec
from ratefit.notices import notice
from ratefit.wording import under_section

# A function that yields the blocks of one part of a file. Any thread or worker can call it.
PieceReader = Callable[[], Iterator[CellBlock]]

# A number and a date as a program writes them.
_PLAIN_NUMBER = re.compile(r"[-+]?[0-9.]+([eE][-+]?\d\d?)?")
_PLAIN_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?")

_DATE_SAMPLE_TEXTS = 50
_DATE_ORDER_NAMES = {"dmy": "day-first", "mdy": "month-first", "ymd": "year-first"}


class _DateOrderCandidates(NamedTuple):
    """The date orders that fit a column, and a date on which they disagree, if there is one."""

    orders: list[str]
    ambiguous_date: str | None


class Extract:
    """The files that one `data` key names, or a DataFrame, as one table with the name and header of the first."""

    def __init__(
        self, spec: DataSpec, expected_columns: Sequence[str] | None, frame: pd.DataFrame | None = None
    ) -> None:
        """Open the files and find their layout.

        `expected_columns` help to recognise the sheet and the header row. None means that there may be no header.
        """
        self.spec = spec
        self.files = [] if frame is not None else find_files(spec)
        self.paths = [file.path for file in self.files]
        self.sources: list[TableSource]
        if frame is not None:
            self.sources = [DataFrameSource(frame)]
        else:
            self.sources = [open_source(file, spec, expected_columns) for file in self.files]
        self._stamps = dict(zip(self.sources, map(FileStamp.from_path, self.paths), strict=False))
        # These are cached, as finding them can take a pass over a file, and `predict` asks for readers several times.
        self._date_order_candidates: dict[tuple[TableSource, str], _DateOrderCandidates] = {}
        self._numeric_columns = set[str]()
        self.name = self.sources[0].name
        self.header = self.sources[0].header
        self.notices = [source_notice for source in self.sources for source_notice in source.notices]
        duplicates = [quoted(title) for title, count in Counter(self.header).items() if title and count > 1]
        if duplicates:
            message = f"{self.name}: the header has {listed(duplicates)} more than once."
            self.notices.append(notice("duplicate-header", message))

    def has_column(self, name: str) -> bool:
        """Return whether the first file has this column."""
        return bool(self.sources[0].column_positions(name))

    @property
    def shared_columns(self) -> list[str]:
        """The columns that appear exactly once in every file."""
        titles = filter(None, self.header)
        return [title for title in titles if all(len(source.column_positions(title)) == 1 for source in self.sources)]

    def is_date_column(self, name: str) -> bool:
        """Return whether most of a column's distinct values look like dates, in the first rows of the first file."""
        source = self.sources[0]
        texts = source.sample_texts(_column_position(source, name)) - self._empty_texts(source, name)
        step = len(texts) // _DATE_SAMPLE_TEXTS + 1
        sample = [text for text in sorted(texts)[::step] if text.casefold() not in MISSING_VALUE_WORDS]
        return sum(map(is_date, sample)) > len(sample) / 2

    def can_read(self, name: str) -> bool:
        """Return False for a column of dates whose order is unknown, so that a check can do without that column."""
        try:
            for source in self.sources if self.is_date_column(name) else ():
                if self._find_date_order_candidates(source, name).ambiguous_date:
                    return False
        except RatefitError:
            return False
        return True

    def distinct_labels(self, name: str, enough: int) -> set[str]:
        """Return a column's distinct labels. Reading stops as soon as there are more than `enough`."""
        labels = set[str]()
        for source in self.sources:
            for texts in source.texts_by_block(_column_position(source, name)):
                labels |= texts - self._empty_texts(source, name)
                if len(labels) > enough:
                    return labels
        return labels

    def piece_readers(
        self,
        names: Iterable[str],
        numeric: Iterable[str] = (),
        dated: Iterable[str] = (),
        with_raw_columns: bool = False,
    ) -> Sequence[PieceReader]:
        """Return a reader for each piece of each file, in order, that gives the named columns.

        Args:
            numeric: The columns that may hold numbers, from which the decimal mark is inferred.
            dated: The columns to read as dates.
            with_raw_columns: Also give every column unparsed, under `raw_column_name`, in the first file's order.
        """
        names, numeric, dated = list(names), list(numeric), list(dated)
        self._numeric_columns.update(numeric)
        readers: list[PieceReader] = []
        for source in self.sources:
            columns = {name: _column_position(source, name) for name in names}
            self._resolve_decimal_mark(source, columns, numeric)
            if self.spec.footer_rows is None:
                check_last_row(source, columns)
            self.notices += unterminated_line_notices(source, columns)
            missing_codes = {name: self._missing_codes(source, name) for name in names}
            parsing = {
                "missing_codes": missing_codes,
                "date_orders": self.resolve_date_orders(source, dated),
                "date_conventions": {name: self.date_conventions(name) for name in dated},
            }
            self._warn_of_shifted_times(source, dated)
            if with_raw_columns:
                columns |= self._raw_columns(source)
            stamp = self._stamps.get(source)
            for piece in source.pieces():
                readers.append(partial(_read_piece, source, stamp, piece, columns, parsing))
        return readers

    def date_conventions(self, name: str) -> DateConventions:
        """Return a column's origin, century and time zone. A key that this file lacks is taken from the fit's file."""
        spec, fallback = self.spec, self.spec.fallback or DataSpec()
        century_start = spec.century_start or fallback.century_start
        if isinstance(century_start, dict):
            by_title = {header_spelling(self.header, column): year for column, year in century_start.items()}
            century_start = by_title.get(header_spelling(self.header, name))
        origin = spec.date_origin or fallback.date_origin
        return DateConventions(origin, century_start, spec.time_zone or fallback.time_zone)

    def _warn_of_shifted_times(self, source: TableSource, date_columns: Sequence[str]) -> None:
        """Add a notice for the first of these columns that seems to hold local midnights in UTC, if no zone is set."""
        for name in date_columns:
            if self.date_conventions(name).time_zone:
                return
            if example := find_shifted_midnight(source.sample_texts(_column_position(source, name))):
                message = (
                    f"{source.name}, column {quoted(name)}: the times, such as {quoted(example)}, look like local "
                    "midnight in UTC. If they are, the dates are a day early or late, and may fall in the wrong year. "
                    f"Name the local zone{under_section()}, as `time_zone: Europe/Paris`. `time_zone: UTC` keeps the "
                    "dates as they are written."
                )
                self.notices.append(notice("dates-shifted-by-zone", message).with_location())
                return

    def mixed_type_columns(self) -> set[int]:
        """Return the positions of the workbook columns that hold numbers in some cells and words in others."""
        workbooks = [source for source in self.sources if isinstance(source, WorkbookSource)]
        for workbook in workbooks:
            for piece in workbook.pieces():
                for _ in workbook.read(piece, self._raw_columns(workbook)):
                    pass  # A workbook finds its mixed columns as it is read.
        return set[int]().union(*(source.mixed_type_columns for source in self.sources))

    def reading_settings(self) -> list[dict[str, Any]]:
        """Return how each file was read, for `run.json`.

        Beside the format and the reading keys, "dates" lists the columns that were read as dates, and "written" has an
        example from each column whose numbers or dates are not as a program writes them.
        """
        return [self._source_settings(source) for source in self.sources]

    def _source_settings(self, source: TableSource) -> dict[str, Any]:
        """Return one file's entry in `reading_settings`."""
        settings = {"file": source.name, **source.detected_settings, "decimal": "," if source.decimal == "," else "."}
        date_columns = [name for dated_source, name in self._date_order_candidates if dated_source is source]
        if date_columns:
            settings["dates"] = date_columns
        examples = {}
        for name in dict.fromkeys([*date_columns, *sorted(self._numeric_columns)]):
            example = (
                self._formatted_date(source, name) if name in date_columns else self._formatted_number(source, name)
            )
            if example:
                examples[name] = example
        if examples:
            settings["written"] = examples
        return settings

    def _formatted_number(self, source: TableSource, name: str) -> str | None:
        """Return a number from a column's first rows that is not as a program writes it, or None."""
        texts = source.sample_texts(_column_position(source, name)) - self._empty_texts(source, name)
        return next((text for text in sorted(texts) if not _PLAIN_NUMBER.fullmatch(text) and is_number(text)), None)

    def _formatted_date(self, source: TableSource, name: str) -> str | None:
        """Return a date from a column's first values that is not in ISO form, or None."""
        # The sample may leave out dates that the file stores as numbers, so the search can go on to the blocks.
        for texts in source.texts_by_block(_column_position(source, name)):
            if filled_texts := texts - self._empty_texts(source, name):
                return next((text for text in sorted(filled_texts) if self._is_formatted_date(name, text)), None)
        return None

    def _is_formatted_date(self, name: str, text: str) -> bool:
        """Return whether a text is a date that cannot be read from its first ten characters as YYYY-MM-DD."""
        conventions = self.date_conventions(name)
        if _PLAIN_DATE.fullmatch(text):
            return bool(conventions.time_zone) and ":" in text
        return bool(days_by_date_order(text) or (conventions.origin and re.match(BARE_NUMBER_PATTERN, text)))

    def _raw_columns(self, source: TableSource) -> dict[str, int]:
        """Return the position in this file of each of the first file's columns, under its `raw_column_name`."""
        if source.header == self.header:
            return {raw_column_name(index): index for index in range(len(self.header))}
        if len(source.header) != len(self.header):
            raise RatefitError(f"{source.name} and {self.name} have different columns. Give one file at a time.")
        return {raw_column_name(index): _column_position(source, title) for index, title in enumerate(self.header)}

    def _missing_codes(self, source: TableSource, name: str) -> tuple[str, ...]:
        return column_missing_codes(self.spec.missing, source.header, name)

    def _empty_texts(self, source: TableSource, name: str) -> set[str]:
        return {"", *self._missing_codes(source, name)}

    def _resolve_decimal_mark(self, source: TableSource, columns: ColumnPositions, numeric: Sequence[str]) -> None:
        """Set a file's decimal mark from the config, or else from its numeric columns, or else as for the fit."""
        if self.spec.decimal:
            source.decimal = self.spec.decimal
        elif source.decimal in (IMPLIED_POINT, UNKNOWN_MARK):
            source.detect_decimal_mark([columns[name] for name in numeric])
        if source.decimal == UNKNOWN_MARK and self.spec.fallback:
            source.decimal = self.spec.fallback.decimal or UNKNOWN_MARK

    def resolve_date_orders(self, source: TableSource, names: Sequence[str]) -> dict[str, str | None]:
        """Return the date order of each of these columns of a file, or None for a column that needs no order.

        Each column has its own order, since an extract may be pasted together from several systems. An ambiguous
        column takes the order that the fit was given, with a notice. It is a fault if the fit was given none, or if
        any of these columns shows that this file has another order.
        """
        for name in names:
            if (source, name) not in self._date_order_candidates:
                self._date_order_candidates[source, name] = self._find_date_order_candidates(source, name)
        candidates = {name: self._date_order_candidates[source, name] for name in names}
        fit_order = self.spec.fallback.date_order if self.spec.fallback else None
        contradicts_fit = any(orders and fit_order not in orders for orders, _ in candidates.values())
        date_orders: dict[str, str | None] = {}
        for name, (orders, ambiguous_date) in candidates.items():
            if not ambiguous_date:
                date_orders[name] = orders[0] if orders else None
                continue
            ambiguity = f"{quoted(ambiguous_date)} could be {' or '.join(_DATE_ORDER_NAMES[key] for key in orders)}"
            if contradicts_fit or not fit_order:
                raise _ambiguous_date_error(source, name, ambiguity, orders)
            message = (
                f"{source.name}, column {quoted(name)}: {ambiguity}. The column is read "
                f"{_DATE_ORDER_NAMES[fit_order]}, as in the fit."
            )
            self.notices.append(notice("date-order-from-fit", message))
            date_orders[name] = fit_order
        if needed_orders := {name: order for name, order in date_orders.items() if order}:
            source.detected_settings["date_order"] = needed_orders
        return date_orders

    def _find_date_order_candidates(self, source: TableSource, name: str) -> _DateOrderCandidates:
        """Read a column until only one date order fits, or none is needed, and return the orders that remain."""
        dates = set[str]()
        orders: list[str] = []
        for texts in source.texts_by_block(_column_position(source, name)):
            dates |= texts - self._empty_texts(source, name)
            if has_swapped_day_and_month(dates):
                raise RatefitError(
                    f"{source.name}, column {quoted(name)}: some cells are dates, all in the first 12 days of a "
                    "month, and the rest are text. A spreadsheet has probably swapped day and month in those it could "
                    "read.\nImport the column again as text, or use the original file."
                )
            orders = [self.spec.date_order] if self.spec.date_order else possible_orders(dates)
            if len(orders) == 1 or (dates and not orders):
                break
        return _DateOrderCandidates(orders, next((date for date in sorted(dates) if _is_ambiguous(date, orders)), None))


def _is_ambiguous(date: str, orders: Sequence[str]) -> bool:
    """Return whether a date's text is parsed differently under these date orders."""
    days = days_by_date_order(date)
    return len({days.get(order) for order in orders}) > 1


def _ambiguous_date_error(source: TableSource, name: str, ambiguity: str, orders: Sequence[str]) -> RatefitError:
    finding = f"{ambiguity}, and no date in the column shows which"
    settings = " or ".join(f"`date_order: {order}`" for order in orders)
    message = f"{source.name}, column {quoted(name)}: {finding}.\nSay which{under_section()}: {settings}."
    return reading_error(message, "date_order", columns={name: finding})


def _column_position(source: TableSource, name: str) -> int:
    """Return the position of a column in a file. Raise unless exactly one column has that name."""
    positions = source.column_positions(name)
    if not positions:
        suggestion = suggest_name(name, filter(None, source.header))
        raise RatefitError(f"{source.name} has no column {quoted(name)}. {suggestion}")
    if len(positions) > 1:
        raise RatefitError(
            f"{source.name}: the column name {quoted(name)} is duplicated, in columns "
            f"{listed([str(position + 1) for position in positions])}.\nRename or delete all but one."
        )
    return positions[0]


def _read_piece(
    source: TableSource,
    stamp: FileStamp | None,
    piece: Any,
    columns: ColumnPositions,
    parsing: dict[str, Any],
) -> Iterator[CellBlock]:
    """Yield the blocks of one piece, with typed columns compacted, after checking that the file has not changed.

    `parsing` has the fields of `CellBlock` that say how its cells are to be parsed.
    """
    if stamp:
        stamp.check_unchanged()
    for cells in source.read(piece, columns):
        table = cells.table
        if source.has_types:
            arrays = {name: table[name].combine_chunks() for name in columns}
            table = pa.table(
                {name: array if is_raw_column(name) else compact_column(array) for name, array in arrays.items()}
            )
        yield replace(cells, table=table, **parsing)
