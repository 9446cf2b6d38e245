"""This module chooses the sheet of a workbook that holds the records, and loads its cells with their defects."""

import datetime
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ratefit import limits
from ratefit.errors import RatefitError, listed, quoted, reading_error, suggest_name
from ratefit.io.cells import CellDefect
from ratefit.io.excel.formulas import uncalculated_formulas
from ratefit.io.excel.merged_cells import MergedRows, find_merged_rows
from ratefit.io.excel.sheet_xml import FormulaOrErrorCell, SheetXml
from ratefit.io.layout import find_header
from ratefit.io.source import check_unpacked_size
from ratefit.notices import Notice, notice
from ratefit.wording import under_section

HEADER_SEARCH_ROWS = 300


class LoadedSheet(NamedTuple):
    """The cells of one sheet as Python values, with "" for an empty cell. Rows and columns count from 0."""

    name: str
    rows: list[list[Any]]
    defects: dict[int, dict[CellDefect, list[int]]]  # For each column, the rows with each kind of defect.

    def record_defect(self, row: int, column: int, defect: CellDefect) -> None:
        self.defects.setdefault(column, defaultdict(list))[defect].append(row)


class WorkbookFile:
    """An .xlsx, .xls, .xlsb or .ods file, from which sheets are loaded."""

    def __init__(self, name: str, path: Path) -> None:
        self.name = name
        self.path = path
        self._is_zipped = zipfile.is_zipfile(path)

    def check_archive(self) -> list[Notice]:
        """Raise if a zipped workbook unpacks past the limit. Return a notice if it is .ods and has error values."""
        if not self._is_zipped:
            return []
        with self._translate_errors(), zipfile.ZipFile(self.path) as archive:
            check_unpacked_size(self.name, self.path, sum(member.file_size for member in archive.infolist()))
            if "content.xml" not in archive.namelist() or b'value-type="error"' not in archive.read("content.xml"):
                return []
        message = (
            f"{self.name} has error values such as #N/A, which are read as empty cells. Save it as .xlsx, so that "
            "ratefit can say which cells they are."
        )
        return [notice("workbook-errors", message)]

    def choose_sheet(
        self, declared: str | None, expected_columns: Sequence[str] | None, fallback: str | None = None
    ) -> LoadedSheet:
        """Return the declared sheet, or else the visible sheet whose header has the most expected columns.

        If several sheets tie, `fallback` names the one to take: the training file's. Any other tie is a fault.
        """
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

        with self.path.open("rb") as file, self._translate_errors():
            book = CalamineWorkbook.from_filelike(file)
        worksheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        names = [sheet.name for sheet in worksheets]
        if declared is not None and declared not in names:
            suggestion = suggest_name(declared, names)
            raise reading_error(f"{self.name} has no `sheet` {quoted(declared)}. {suggestion}", "sheet")
        hidden = [sheet.name for sheet in worksheets if sheet.visible != SheetVisibleEnum.Visible]
        candidates = [name for name in names if name not in hidden] if declared is None else [declared]
        best_sheets, best_score = self._load_best_sheets(book, candidates, expected_columns)
        if hidden and declared is None and not best_score:
            verb = "is" if len(hidden) == 1 else "are"
            raise reading_error(
                f"{self.name}: no visible sheet has the records, and {listed(list(map(quoted, hidden)))} {verb} "
                f"hidden.\nA hidden sheet is read only when `sheet`{under_section()} names it.",
                "sheet",
            )
        return self._break_tie(best_sheets, fallback)

    def _load_best_sheets(
        self, book: Any, names: Sequence[str], expected_columns: Sequence[str] | None
    ) -> tuple[dict[str, LoadedSheet], int]:
        """Return, by name, the non-empty sheets that share the highest score; and that score."""
        best_sheets: dict[str, LoadedSheet] = {}
        best_score = 0
        for name in names:
            with self._translate_errors():
                sheet = self._load_sheet(book, name)
            score = _score_sheet(sheet, expected_columns)
            if score < best_score or not any(map(is_filled, sheet.rows)):
                continue
            if score > best_score:
                best_sheets = {}
                best_score = score
            best_sheets[name] = sheet
        return best_sheets, best_score

    def _break_tie(self, sheets: dict[str, LoadedSheet], fallback: str | None) -> LoadedSheet:
        """Return the fallback if it is among these sheets, or else the only one. Raise if there are none or several."""
        if not sheets:
            raise RatefitError(f"{self.name}: there is no header and no rows: the sheet is empty.")
        if fallback in sheets:
            return sheets[fallback]
        if len(sheets) > 1:
            raise reading_error(
                f"{self.name}: the records could be in any of the sheets {listed(list(map(quoted, sheets)))}.\n"
                f"Name one with `sheet`{under_section()}.",
                "sheet",
            )
        return next(iter(sheets.values()))

    def _load_sheet(self, book: Any, name: str) -> LoadedSheet:
        """Return a sheet with its merged cells marked, and in .xlsx its error values and uncalculated formulas too."""
        if not self._is_zipped:
            return _load_with_merged_cells(book, name)
        with zipfile.ZipFile(self.path) as archive:
            xml = SheetXml(archive, name)
            # The size is checked first, because the library fills the whole rectangle however few cells are in use.
            if last_cell := xml.last_cell_if_too_large(limits.SHEET_CELLS):
                raise RatefitError(
                    f"{self.name}: the sheet {quoted(name)} reaches cell {last_cell}, past the limit of "
                    f"{limits.SHEET_CELLS:,} cells.\nDelete any cells far from the data, or export the sheet as CSV."
                )
            sheet = _load_with_merged_cells(book, name, archive)
            cells = xml.formula_and_error_cells()
        _mark_errors_and_formulas(sheet, cells, xml.is_written_by_script)
        return sheet

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        """Turn any failure to read the workbook into a `RatefitError`."""
        try:
            yield
        except (RatefitError, KeyboardInterrupt):
            raise
        except BaseException as error:  # A panic in the library's Rust code is not an `Exception`.
            raise RatefitError(
                f"{self.name}: the workbook is damaged or protected by a password ({error}).\n"
                "Save it again without a password, or export the sheet as CSV."
            ) from None


def is_filled(row: list[Any]) -> bool:
    """Return whether any cell of a row has a value."""
    for cell in row:  # noqa: SIM110, as this runs for every row, and a generator is three times slower
        if not isinstance(cell, str) or cell.strip():
            return True
    return False


def row_texts(row: Sequence[Any]) -> list[str]:
    return [format_cell(cell, ".") for cell in row]


def format_cell(cell: Any, decimal: str) -> str:
    """Return a cell as text with this decimal mark. A whole number has no decimals, and midnight is left off a date."""
    if isinstance(cell, float):
        if cell.is_integer():
            return str(int(cell))
        return repr(cell).replace(".", ",") if decimal == "," else repr(cell)
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return str(cell)


def _score_sheet(sheet: LoadedSheet, expected_columns: Sequence[str] | None) -> int:
    """Return the number of expected columns in a sheet's header.

    If no columns are expected, return 1 for a sheet with numbers and 0 for one without, so that data beat notes.
    """
    first_rows = sheet.rows[:HEADER_SEARCH_ROWS]
    if expected_columns:
        return find_header(list(map(row_texts, first_rows)), expected_columns).score.matched_names
    return int(any(type(cell) in (int, float) for row in first_rows for cell in row))


def _load_with_merged_cells(book: Any, name: str, archive: zipfile.ZipFile | None = None) -> LoadedSheet:
    """Return a sheet in which a cell that is merged down several rows holds its value for each of them."""
    if archive and not {"content.xml", "xl/workbook.bin"}.isdisjoint(archive.namelist()):
        worksheet = book.get_sheet_by_name(name, load_merged_cells=False)
        merged_cells = find_merged_rows(archive, name)
    else:
        worksheet = book.get_sheet_by_name(name, load_merged_cells=True)
        merged_cells = [
            MergedRows(top, bottom, left) for (top, left), (bottom, _) in worksheet.merged_cell_ranges or ()
        ]
    sheet = LoadedSheet(name, worksheet.to_python(skip_empty_area=False), {})
    for top, bottom, column in merged_cells:
        for row in range(top + 1, min(bottom + 1, len(sheet.rows))):
            if column < len(sheet.rows[row]) and sheet.rows[row][column] == "" and is_filled(sheet.rows[row]):
                sheet.rows[row][column] = sheet.rows[top][column]
                sheet.record_defect(row, column, CellDefect.MERGED)
    return sheet


def _mark_errors_and_formulas(sheet: LoadedSheet, cells: list[FormulaOrErrorCell], is_written_by_script: bool) -> None:
    """Record each error value and uncalculated formula as a defect, and put its text in the cell for messages."""
    formulas = [cell for cell in cells if cell.formula is not None]
    uncalculated = uncalculated_formulas(formulas, sheet.rows, is_written_by_script)
    defective_cells = [(cell, CellDefect.ERROR, cell.error) for cell in cells if cell.error]
    defective_cells += [(cell, CellDefect.UNCALCULATED, f"={cell.formula}") for cell in uncalculated]
    # Such cells may lie to the right of every cell that the library loaded.
    loaded_width = len(sheet.rows[0]) if sheet.rows else 0
    width = max([loaded_width, *(cell.column + 1 for cell, _, _ in defective_cells)])
    for cell, defect, text in defective_cells:
        if cell.row < len(sheet.rows):
            sheet.rows[cell.row] += [""] * (width - len(sheet.rows[cell.row]))
            sheet.rows[cell.row][cell.column] = text
            sheet.record_defect(cell.row, cell.column, defect)
