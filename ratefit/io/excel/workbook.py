"""Excel and OpenDocument workbooks."""

import datetime
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ratefit import limits
from ratefit.errors import RatefitError, listed, quoted, reading_error, suggest_name
from ratefit.io.cells import BLANK_LINES_REASON, BLOCK_ROWS, NON_DATA_LINES_REASON, CellBlock, CellDefect, RowLocations
from ratefit.io.excel.formulas import uncalculated
from ratefit.io.excel.sheet_xml import SheetXml
from ratefit.io.layout import clean_header, find_header, is_furniture, subheadings
from ratefit.io.parse.numbers import (
    AMBIGUOUS_NUMBER_PATTERN,
    UNKNOWN_MARK,
    infer_decimal_mark,
    is_number,
    strip_unit_sign,
)
from ratefit.io.source import SAMPLE_ROWS, ColumnPositions, TableSource, check_unpacked
from ratefit.io.spec import DataSpec
from ratefit.notices import notice
from ratefit.wording import under_section


class _Sheet(NamedTuple):
    rows: list[list[Any]]
    flaws: dict[int, dict[CellDefect, list[int]]]  # the rows of each column that have each


class WorkbookSource(TableSource):
    def __init__(self, name: str, path: Path, spec: DataSpec, wanted: Sequence[str] | None) -> None:
        super().__init__(name)
        self.path, self._file, self._zipped = path, name, zipfile.is_zipfile(path)
        if self._zipped:
            self._guarded(self._check_archive)
        self.sheet, sheet = self._choose_sheet(spec.sheet, wanted, spec.fallback.sheet if spec.fallback else None)
        self._sheet: _Sheet | None = sheet
        self._columns: dict[int, list[Any]] = {}
        self.name, rows = f"{name}, sheet {quoted(self.sheet)}", sheet.rows
        top = spec.header_row - 1 if spec.header_row else find_header(_texts(rows[:300]), wanted)[0]
        self.header = clean_header(_texts(rows[top : top + 1])[0]) if top < len(rows) else []
        if not self.header:
            raise reading_error(f"{self.name}: there is no header in row {top + 1}. Check `header_row`.", "header_row")
        self._find_records(rows, top, spec.footer_rows or 0, wanted is not None)
        self.sample = _texts([rows[index] for index in self._filled[:SAMPLE_ROWS]])
        if self._filled:
            self.last_row = (f"{self.name}, row {self._filled[-1] + 1}", _texts([rows[self._filled[-1]]])[0])
        self.detected_settings = {"format": "workbook", "sheet": self.sheet, "header_row": top + 1}

    def __getstate__(self) -> dict[str, Any]:
        # A worker reads the sheet for itself.
        return self.__dict__ | {"_sheet": None, "_columns": {}}

    def detect_decimal_mark(self, positions: Sequence[int]) -> None:
        texts = {cell for at in positions for cell in set(self._cells(at)) if isinstance(cell, str)}
        # Text in a sheet may have come from any locale.
        self.decimal = infer_decimal_mark(texts) or (
            UNKNOWN_MARK
            if any(re.match(AMBIGUOUS_NUMBER_PATTERN, strip_unit_sign(text)) for text in texts)
            else self.decimal
        )

    def pieces(self) -> Sequence[None]:
        return [None]

    def read(self, piece: None, columns: ColumnPositions) -> Iterator[CellBlock]:
        arrays, flaws = {at: self._column(at) for at in set(columns.values())}, self._loaded().flaws
        table, set_aside = pa.table({name: arrays[at] for name, at in columns.items()}), self._set_aside
        for start in range(0, len(self._filled), BLOCK_ROWS):
            part = np.array(self._filled[start : start + BLOCK_ROWS])
            own = {
                name: {flaw: np.isin(part, rows) for flaw, rows in flaws[at].items()}
                for name, at in columns.items()
                if at in flaws
            }
            yield CellBlock(
                table.slice(start, len(part)),
                RowLocations(self.name, "row", part + 1),
                self.decimal,
                set_aside,
                defects=own,
            )
            set_aside = {}

    def _find_records(self, rows: list[list[Any]], top: int, footer_rows: int, has_header: bool) -> None:
        filled = [index for index in range(top + 1, len(rows)) if _is_filled(rows[index])]
        filled = filled[: max(len(filled) - footer_rows, 0)]
        blank, last = (filled[-1] - top - len(filled) if filled else 0), len(self.header) - 1
        again = {index for index in filled if rows[index][last] == rows[top][last]}
        again = {index for index in again | {*filled[:1]} if is_furniture(_texts([rows[index]])[0], self.header)}
        filled = [index for index in filled if index not in again] if again else filled
        more = subheadings(_texts([rows[index] for index in filled[:50]]), self.header) if has_header else 0
        for index in filled[:more]:
            self._passed_over(f"row {index + 1}", _texts([rows[index]])[0])
        self._filled, self._set_aside = filled[more:], {BLANK_LINES_REASON: blank, NON_DATA_LINES_REASON: len(again)}

    def _cells(self, position: int) -> list[Any]:
        if position not in self._columns:
            rows = self._loaded().rows
            self._columns[position] = [rows[index][position] for index in self._filled]
        return self._columns[position]

    def _column(self, position: int) -> pa.Array:
        """Its type is that of all its cells together."""
        cells = self._cells(position)
        kinds = set(map(type, cells))
        if kinds == {str}:
            return pa.array(cells, pa.string())
        filled = [None if cell == "" else cell for cell in cells] if str in kinds else cells
        kinds = set(map(type, filled)) - {type(None)}
        if kinds <= {int, float}:
            values = np.array(filled, dtype=float)
            whole = np.all(np.isnan(values) | ((values == np.floor(values)) & (np.abs(values) < 1e15)))
            return pa.array(values, from_pandas=True).cast(pa.int64() if whole else pa.float64())
        if kinds == {datetime.date, datetime.datetime}:
            return pa.array(np.array(filled, dtype="datetime64[us]"), from_pandas=True)
        if len(kinds) == 1 and str not in kinds:
            return pa.array(filled)
        if kinds & {int, float} and not any(is_number(cell) for cell in set(cells) if isinstance(cell, str)):
            self.mixed_type_columns.add(position)
        return pa.array([_text(cell, self.decimal) for cell in cells], pa.string())

    def _loaded(self) -> _Sheet:
        if self._sheet is None:
            self._sheet = self._choose_sheet(self.sheet, ())[1]
        return self._sheet

    def _choose_sheet(
        self, declared: str | None, wanted: Sequence[str] | None, fallback: str | None = None
    ) -> tuple[str, _Sheet]:
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

        with self.path.open("rb") as file:
            book = self._guarded(lambda: CalamineWorkbook.from_filelike(file))
        sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        names = [each.name for each in sheets]
        if declared is not None and declared not in names:
            raise reading_error(
                f"{self._file} has no `sheet` {quoted(declared)}. {suggest_name(declared, names)}", "sheet"
            )
        hidden = [each.name for each in sheets if each.visible != SheetVisibleEnum.Visible]
        best: dict[str, _Sheet] = {}
        most = 0
        for name in [name for name in names if name not in hidden] if declared is None else [declared]:
            sheet = self._guarded(lambda name=name: self._load(book, name))
            # With no columns to look for, a sheet with numbers still beats one of notes.
            numbers = any(type(cell) in (int, float) for row in sheet.rows[:300] for cell in row)
            found = find_header(_texts(sheet.rows[:300]), wanted)[1][0] if wanted else int(numbers)
            if any(map(_is_filled, sheet.rows)) and found >= most:
                best, most = (best if found == most else {}) | {name: sheet}, found
        if hidden and declared is None and not most:
            raise reading_error(
                f"{self._file}: no visible sheet has the records, and {listed([quoted(name) for name in hidden])} is "
                f"hidden.\nA hidden sheet is read only when `sheet`{under_section()} names it.",
                "sheet",
            )
        if not best:
            raise RatefitError(f"{self._file}: there is no header and no rows: the sheet is empty.")
        if fallback in best:
            return fallback, best[fallback]
        if len(best) > 1:
            raise reading_error(
                f"{self._file}: the records could be in any of the sheets {listed([quoted(name) for name in best])}.\n"
                f"Name one with `sheet`{under_section()}.",
                "sheet",
            )
        return best.popitem()

    def _load(self, book: Any, name: str) -> _Sheet:
        if not self._zipped:
            return _with_merges(book, name)
        with zipfile.ZipFile(self.path) as archive:
            xml = SheetXml(archive, name)
            # The library fills the whole rectangle, however few of its cells are in use.
            if corner := xml.corner(limits.SHEET_CELLS):
                raise RatefitError(
                    f"{self._file}: the sheet {quoted(name)} reaches cell {corner}, past the limit of "
                    f"{limits.SHEET_CELLS:,} cells.\nDelete stray cells far from the data, or export it as CSV."
                )
            sheet, specials = _with_merges(book, name), list(xml.specials())
        formulas = [cell for cell in specials if cell.formula is not None]
        stale = list(uncalculated(formulas, sheet.rows, xml.scripted)) if formulas else []
        marks = [(cell, CellDefect.ERROR, cell.error) for cell in specials if cell.error]
        marks += [(cell, CellDefect.UNCALCULATED, f"={cell.formula}") for cell in stale]
        width = max([len(sheet.rows[0]) if sheet.rows else 0, *(cell.column + 1 for cell, _, _ in marks)])
        for cell, flaw, text in marks:
            if cell.row < len(sheet.rows):
                sheet.rows[cell.row] += [""] * (width - len(sheet.rows[cell.row]))
                sheet.rows[cell.row][cell.column] = text
                sheet.flaws.setdefault(cell.column, defaultdict(list))[flaw].append(cell.row)
        return sheet

    def _check_archive(self) -> None:
        with zipfile.ZipFile(self.path) as archive:
            check_unpacked(self._file, self.path, sum(member.file_size for member in archive.infolist()))
            if "content.xml" in archive.namelist() and b'value-type="error"' in archive.read("content.xml"):
                self.notices.append(
                    notice(
                        "workbook-errors",
                        f"{self._file} has error values such as #N/A, which are read as empty cells. Save it as "
                        ".xlsx to "
                        "have them located.",
                    )
                )

    def _guarded(self, action: Any) -> Any:
        try:
            return action()
        except (RatefitError, KeyboardInterrupt):
            raise
        except BaseException as error:  # a panic in the library's Rust is not an Exception
            raise RatefitError(
                f"{self._file}: the workbook is damaged or protected by a password ({error}).\n"
                "Save it again without one, or export the sheet as CSV."
            ) from None


def _with_merges(book: Any, name: str) -> _Sheet:
    """Return a sheet in which a cell that is merged down several rows holds its value for each of them."""
    from python_calamine import MergedCellsNotSupported

    try:
        opened = book.get_sheet_by_name(name, load_merged_cells=True)
    except MergedCellsNotSupported:  # in .ods, so the rows under the first are empty there
        return _Sheet(book.get_sheet_by_name(name, load_merged_cells=False).to_python(skip_empty_area=False), {})
    sheet = _Sheet(opened.to_python(skip_empty_area=False), {})
    for (top, left), (bottom, _) in opened.merged_cell_ranges or ():
        for row in range(top + 1, min(bottom + 1, len(sheet.rows))):
            if left < len(sheet.rows[row]) and sheet.rows[row][left] == "" and _is_filled(sheet.rows[row]):
                sheet.rows[row][left] = sheet.rows[top][left]
                sheet.flaws.setdefault(left, defaultdict(list))[CellDefect.MERGED].append(row)
    return sheet


def _is_filled(row: list[Any]) -> bool:
    for cell in row:  # noqa: SIM110, as this runs for every row, and a generator is three times slower
        if not isinstance(cell, str) or cell.strip():
            return True
    return False


def _texts(rows: Sequence[Sequence[Any]]) -> list[list[str]]:
    return [[_text(cell, ".") for cell in row] for row in rows]


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell).replace(".", "," if decimal == "," else ".")
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return str(cell)
