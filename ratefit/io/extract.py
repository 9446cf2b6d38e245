"""An extract: the files that one `data` key names, read as one table."""

import os
import re
import zipfile
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ratefit.errors import RatefitError, listed, quoted, reading_error, suggest_name
from ratefit.io.cells import CellBlock
from ratefit.io.columnar import DataFrameSource, ParquetSource
from ratefit.io.excel.workbook import WorkbookSource
from ratefit.io.files import InputFile, Stamp, find_files
from ratefit.io.layout import MISSING_VALUE_WORDS, TOTALS_LABEL, totals_row_error
from ratefit.io.parse import dates
from ratefit.io.parse.numbers import IMPLIED_POINT, UNKNOWN_MARK, is_number
from ratefit.io.parse.typed import compact_column
from ratefit.io.source import ColumnPositions, TableSource, column_missing_codes, is_raw_column, raw_column_name
from ratefit.io.spec import DataSpec
from ratefit.io.text.delimited import DelimitedSource
from ratefit.io.text.streams import Stream
from ratefit.notices import notice
from ratefit.wording import under_section

PieceReader = Callable[[], Iterator[CellBlock]]  # part of a file, which any thread or worker can read

_PLAIN_NUMBER = re.compile(r"[-+]?[0-9.]+([eE][-+]?\d\d?)?")
_PLAIN_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?")


class Extract:
    def __init__(self, spec: DataSpec, wanted: Sequence[str] | None, frame: pd.DataFrame | None = None) -> None:
        """Open the files and find their layout.

        `wanted` names columns that help to recognise the header row. None says that there may be no header.
        """
        self.spec = spec
        self.files = [] if frame is not None else find_files(spec)
        # Settling a column can take a pass over its file, and `predict` asks for its pieces several times.
        self._orders: dict[tuple[TableSource, str], tuple[list[str], str | None]] = {}
        self._numeric = set[str]()
        self.paths = [file.path for file in self.files]
        self.sources = (
            [DataFrameSource(frame)] if frame is not None else [_open(file, spec, wanted) for file in self.files]
        )
        self._stamps = dict(zip(self.sources, map(Stamp.of, self.paths), strict=False))
        self.name, self.header = self.sources[0].name, self.sources[0].header
        self.notices = [warning for source in self.sources for warning in source.notices]
        twice = [quoted(title) for title, count in Counter(self.header).items() if title and count > 1]
        if twice:
            self.notices.append(
                notice("duplicate-header", f"{self.name}: the header has {listed(twice)} more than once.")
            )

    def has_column(self, name: str) -> bool:
        return bool(self.sources[0].column_positions(name))

    @property
    def shared_columns(self) -> list[str]:
        """Those that every file has, and has once."""
        return [
            name for name in self.header if name and all(len(each.column_positions(name)) == 1 for each in self.sources)
        ]

    def is_date_column(self, name: str) -> bool:
        """Judged by the first rows of the first file."""
        source = self.sources[0]
        texts = source.sample_texts(_position(source, name)) - {"", *self._missing(source, name)}
        some = [text for text in sorted(texts)[:: len(texts) // 50 + 1] if text.casefold() not in MISSING_VALUE_WORDS]
        return sum(map(dates.is_date, some)) > len(some) / 2

    def distinct_labels(self, name: str, enough: int) -> set[str]:
        """A column's labels, read until there are more than `enough`."""
        found = set[str]()
        for source in self.sources:
            for texts in source.texts_by_block(_position(source, name)):
                found |= texts - {"", *self._missing(source, name)}
                if len(found) > enough:
                    return found
        return found

    def piece_readers(
        self, names: Iterable[str], numeric: Iterable[str] = (), dated: Iterable[str] = (), whole: bool = False
    ) -> Sequence[PieceReader]:
        """Readers for these columns.

        Those in `numeric` may hold numbers, and so tell the decimal mark. Those in `dated` are read as dates.
        `whole` adds every column `as_given`, in the order of the first file.
        """
        names, numeric, dated, pieces = list(names), list(numeric), list(dated), []
        self._numeric.update(numeric)
        for source in self.sources:
            columns = {name: _position(source, name) for name in names}
            if self.spec.decimal:
                source.decimal = self.spec.decimal
            elif source.decimal in (IMPLIED_POINT, UNKNOWN_MARK):
                source.detect_decimal_mark([columns[name] for name in numeric])
            if source.decimal == UNKNOWN_MARK and self.spec.fallback:
                source.decimal = self.spec.fallback.decimal or UNKNOWN_MARK
            if self.spec.footer_rows is None:
                _check_last_row(source, columns)
            if source.is_unterminated and len(source.header) - 1 in columns.values() and source.last_row:
                self.notices.append(
                    notice(
                        "last-line-unterminated",
                        f"{source.last_row[0]}: the last line has no line end. If the file was cut short, so is its "
                        f"last value, {quoted(source.last_row[1][-1])}.",
                    )
                )
            missing = {name: self._missing(source, name) for name in names}
            orders = self.resolve_date_orders(source, dated)
            columns |= {raw_column_name(index): at for index, at in enumerate(self._aligned(source) if whole else ())}
            pieces += [
                partial(_read, source, self._stamps.get(source), handle, columns, missing, orders)
                for handle in source.pieces()
            ]
        return pieces

    def mixed_type_columns(self) -> set[int]:
        """Those of a sheet that hold both numbers and text, which it finds as it is read."""
        for sheet in (each for each in self.sources if isinstance(each, WorkbookSource)):
            for piece in sheet.pieces():
                deque(
                    sheet.read(piece, {raw_column_name(index): at for index, at in enumerate(self._aligned(sheet))}), 0
                )
        return set[int]().union(*(source.mixed_type_columns for source in self.sources))

    def reading_settings(self) -> list[dict[str, Any]]:
        """What the reader chose for each file."""
        return [
            {"file": s.name, **s.detected_settings, "decimal": "," if s.decimal == "," else ".", **self._forms(s)}
            for s in self.sources
        ]

    def _forms(self, source: TableSource) -> dict[str, Any]:
        """The columns read as dates; and a cell of each whose numbers or dates are not as a program writes them."""
        dated, written = [name for own, name in self._orders if own is source], {}
        for name in dict.fromkeys([*dated, *sorted(self._numeric)]):
            at, codes = _position(source, name), {"", *self._missing(source, name)}
            # The first texts may leave out dates that the file holds as numbers.
            blocks = source.texts_by_block(at) if name in dated else [source.sample_texts(at)]
            texts = next((own for each in blocks if (own := each - codes)), set[str]())
            plain, readable = (_PLAIN_DATE, dates.days_by_date_order) if name in dated else (_PLAIN_NUMBER, is_number)
            if odd := next((each for each in sorted(texts) if not plain.fullmatch(each) and readable(each)), None):
                written[name] = odd
        return {key: each for key, each in (("dates", dated), ("written", written)) if each}

    def _aligned(self, source: TableSource) -> list[int]:
        if source.header == self.header:
            return list(range(len(self.header)))
        if len(source.header) != len(self.header):
            raise RatefitError(f"{source.name} and {self.name} have different columns. Give them one at a time.")
        return [_position(source, title) for title in self.header]

    def _missing(self, source: TableSource, name: str) -> tuple[str, ...]:
        return column_missing_codes(self.spec.missing, source.header, name)

    def resolve_date_orders(self, source: TableSource, names: Sequence[str]) -> dict[str, str | None]:
        """Each column settles its own, since an extract may be pasted together from several systems.

        One that does not is read as the training file was, unless another shows that this file differs.
        """
        for name in names:
            if (source, name) not in self._orders:
                self._orders[source, name] = self._possible_orders(source, name)
        found = {name: self._orders[source, name] for name in names}
        usual, chosen = (self.spec.fallback or DataSpec()).date_order, dict[str, str | None]()
        differs = any(orders and usual not in orders for orders, _ in found.values())
        for name, (orders, example) in found.items():
            where = f"{source.name}, column {quoted(name)}: {quoted(example)} could be"
            ways = " or ".join({"dmy": "day-first", "mdy": "month-first", "ymd": "year-first"}[each] for each in orders)
            if example and (differs or not usual):
                keys = " or ".join(f"`date_order: {each}`" for each in orders)
                raise reading_error(
                    f"{where} {ways}, and nothing in the column settles it.\nSay which{under_section()}: {keys}.",
                    "date_order",
                    columns={name: f"{quoted(example)} could be {ways}, and nothing in the column settles it"},
                )
            if example:
                self.notices.append(
                    notice("date-order-from-fit", f"{where} {ways}. It is read as `{usual}`, as in the fit.")
                )
            chosen[name] = usual if example else next(iter(orders), None)
        if settled := {name: order for name, order in chosen.items() if order}:
            source.detected_settings["date_order"] = settled
        return chosen

    def _possible_orders(self, source: TableSource, name: str) -> tuple[list[str], str | None]:
        """With a date that they read differently, if there is one."""
        seen, orders, where = set[str](), list[str](), f"{source.name}, column {quoted(name)}"
        for texts in source.texts_by_block(_position(source, name)):
            seen |= texts - {"", *self._missing(source, name)}
            if dates.has_swapped_day_and_month(seen):
                raise RatefitError(
                    f"{where}: some cells are dates, all in the first 12 days of a month, and the rest are text. A "
                    "spreadsheet has probably swapped day and month in those it could read.\nImport the column again "
                    "as text, or use the original file."
                )
            orders = [self.spec.date_order] if self.spec.date_order else dates.possible_orders(seen)
            if len(orders) == 1 or (seen and not orders):
                break
        twofold = (text for text in sorted(seen) if len({*map(dates.days_by_date_order(text).get, orders)}) > 1)
        return orders, next(twofold, None)


def _open(file: InputFile, spec: DataSpec, wanted: Sequence[str] | None) -> TableSource:
    """Tell the format by its first bytes, since extracts often carry the wrong extension."""
    name, path = os.path.normpath(file.path), file.path.absolute()  # a worker has its own working directory
    try:
        with path.open("rb") as opened:
            magic = opened.read(4)
    except OSError as error:
        raise RatefitError(f"{name}: {error.strerror}. Check that the file can be read.") from None
    if magic == b"PAR1":
        return ParquetSource(name, path, spec.footer_rows or 0, file.partition)
    if magic == b"\xd0\xcf\x11\xe0" or (magic == b"PK\x03\x04" and _is_workbook(path)):
        return WorkbookSource(name, path, spec, wanted)
    packing = "gzip" if magic[:2] == b"\x1f\x8b" else "zip" if magic == b"PK\x03\x04" else None
    return DelimitedSource(Stream(name, path, packing), spec, wanted)


def _is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.startswith("xl/") or name == "content.xml" for name in archive.namelist())
    except (zipfile.BadZipFile, NotImplementedError, OSError, ValueError):
        return False


def _position(source: TableSource, name: str) -> int:
    found = source.column_positions(name)
    if not found:
        raise RatefitError(
            f"{source.name} has no column {quoted(name)}. {suggest_name(name, filter(None, source.header))}"
        )
    if len(found) > 1:
        raise RatefitError(
            f"{source.name}: the column name {quoted(name)} is duplicated, in columns "
            f"{listed([str(index + 1) for index in found])}.\nRename or delete all but one."
        )
    return found[0]


def _check_last_row(source: TableSource, columns: ColumnPositions) -> None:
    if source.last_row is None or len(source.sample) < 2:
        return
    where, row = source.last_row

    def above(position: int, test: Callable[[str], object]) -> bool:
        return any(position < len(other) and test(other[position].strip()) for other in source.sample[:-1])

    for position, cell in enumerate(row):
        if len(cell) < 40 and TOTALS_LABEL.fullmatch(cell) and not above(position, cell.strip().__eq__):
            raise totals_row_error(f"{where}: {quoted(cell)} marks a totals row, not a record.")
    position, cell = len(row) - 1, row[-1].strip()
    if not source.is_unterminated or position not in columns.values() or is_number(cell):
        return
    if cell and above(position, lambda label: label.startswith(cell)) and not above(position, cell.__eq__):
        raise RatefitError(
            f"{where}: the last line looks cut off at {quoted(cell)}.\n"
            "Export the file again. If the line is whole, end it with a line break."
        )


def _read(
    source: TableSource,
    stamp: Stamp | None,
    handle: Any,
    columns: ColumnPositions,
    missing: dict[str, tuple[str, ...]],
    orders: dict[str, str | None],
) -> Iterator[CellBlock]:
    if stamp:
        stamp.check()
    for cells in source.read(handle, columns):
        table = cells.table
        if source.has_types:
            arrays = {name: table[name].combine_chunks() for name in columns}
            table = pa.table(
                {name: each if is_raw_column(name) else compact_column(each) for name, each in arrays.items()}
            )
        yield replace(cells, table=table, missing_codes=missing, date_orders=orders)
