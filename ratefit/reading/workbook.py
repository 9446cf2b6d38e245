"""Excel and OpenDocument workbooks."""

import datetime
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ratefit import limits
from ratefit.errors import RatefitError, listed, nearest, quoted
from ratefit.reading.cells import BLOCK_ROWS, Cells, Place, decimal_mark
from ratefit.reading.source import SAMPLE_ROWS, Columns, Source, check_unpacked, clean_header, find_header
from ratefit.reading.spec import DataSpec


class Workbook(Source):
    def __init__(self, name: str, path: Path, spec: DataSpec, wanted: Sequence[str]) -> None:
        super().__init__(name)
        self.path, self._file = path, name
        if zipfile.is_zipfile(path):
            self._guarded(self._check_size)
        self.sheet, rows = self._choose_sheet(spec.sheet, wanted, spec.fallback.sheet if spec.fallback else None)
        self._rows: list[list[Any]] | None = rows
        self.name = f"{name}, sheet {quoted(self.sheet)}"
        self._top = spec.header_row - 1 if spec.header_row else find_header(_texts(rows[:300]), wanted)[0]
        self.header = clean_header(_texts(rows[self._top : self._top + 1])[0]) if self._top < len(rows) else []
        if not self.header:
            raise RatefitError(f"{self.name}: there is no header in row {self._top + 1}. Check `header_row`.")
        filled = [index for index in range(self._top + 1, len(rows)) if _is_filled(rows[index])]
        self._filled = filled[: max(len(filled) - (spec.footer_rows or 0), 0)]
        self.sample = _texts([rows[index] for index in self._filled[:SAMPLE_ROWS]])
        if self._filled:
            self.last_row = (f"{self.name}, row {self._filled[-1] + 1}", _texts([rows[self._filled[-1]]])[0])
        self.choices = {"format": "workbook", "sheet": self.sheet, "header_row": self._top + 1}

    def __getstate__(self) -> dict[str, Any]:
        # A worker reads the sheet for itself.
        return self.__dict__ | {"_rows": None}

    def settle_decimal(self, positions: Sequence[int]) -> None:
        rows = self._sheet_rows()
        cells = (rows[index][position] for index in self._filled for position in positions)
        self.decimal = decimal_mark(cell for cell in cells if isinstance(cell, str)) or self.decimal

    def pieces(self) -> Sequence[None]:
        return [None]

    def read(self, piece: None, columns: Columns) -> Iterator[Cells]:
        rows, previous = self._sheet_rows(), self._top
        for start in range(0, len(self._filled), BLOCK_ROWS):
            part = self._filled[start : start + BLOCK_ROWS]
            table = {name: self._column([rows[index][at] for index in part]) for name, at in columns.items()}
            place = Place(self.name, "row", np.array(part) + 1)
            yield Cells(pa.table(table), place, self.decimal, blank_rows=part[-1] - previous - len(part))
            previous = part[-1]

    def _column(self, cells: list[Any]) -> pa.Array:
        if all(type(cell) in (int, float) or cell == "" for cell in cells):
            return pa.array([None if cell == "" else float(cell) for cell in cells], pa.float64())
        return pa.array([_text(cell, self.decimal) for cell in cells], pa.string())

    def _sheet_rows(self) -> list[list[Any]]:
        if self._rows is None:
            self._rows = self._choose_sheet(self.sheet, ())[1]
        return self._rows

    def _choose_sheet(
        self, declared: str | None, wanted: Sequence[str], fallback: str | None = None
    ) -> tuple[str, list[list[Any]]]:
        from python_calamine import CalamineWorkbook

        with self.path.open("rb") as file:
            book = self._guarded(lambda: CalamineWorkbook.from_filelike(file))
        names: list[str] = book.sheet_names
        if declared is not None and declared not in names:
            raise RatefitError(f"{self._file} has no `sheet` {quoted(declared)}. {nearest(declared, names)}")
        best: dict[str, list[list[Any]]] = {}
        most = 0
        for name in names if declared is None else [declared]:
            rows = self._guarded(lambda name=name: book.get_sheet_by_name(name).to_python(skip_empty_area=False))
            # With no columns to look for, a sheet with numbers still beats one of notes.
            numbers = any(type(cell) in (int, float) for row in rows[:300] for cell in row)
            found = find_header(_texts(rows[:300]), wanted)[1][0] if wanted else int(numbers)
            if any(map(_is_filled, rows)) and found >= most:
                best, most = (best if found == most else {}) | {name: rows}, found
        if not best:
            raise RatefitError(f"{self._file}: there is no header and no rows: the sheet is empty.")
        if fallback in best:
            return fallback, best[fallback]
        if len(best) > 1:
            raise RatefitError(
                f"{self._file}: the records could be in any of the sheets {listed([quoted(name) for name in best])}.\n"
                "Name one with `sheet` under `data`."
            )
        return best.popitem()

    def _check_size(self) -> None:
        with zipfile.ZipFile(self.path) as archive:
            check_unpacked(self._file, self.path, sum(member.file_size for member in archive.infolist()))
            for member in archive.infolist():
                with archive.open(member) as part:
                    corner = re.search(rb'<dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"', part.read(4096))
                # The library fills the whole rectangle, however few of its cells are in use.
                columns = sum((c - 64) * 26**n for n, c in enumerate(corner[1][::-1])) if corner else 0
                if corner and columns * int(corner[2]) > limits.SHEET_CELLS:
                    raise RatefitError(
                        f"{self._file}: a sheet reaches cell {(corner[1] + corner[2]).decode()}, past the limit of "
                        f"{limits.SHEET_CELLS:,} cells.\nDelete stray cells far from the data, or export it as CSV."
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


def _is_filled(row: list[Any]) -> bool:
    return any(not isinstance(cell, str) or cell.strip() for cell in row)


def _texts(rows: Sequence[Sequence[Any]]) -> list[list[str]]:
    return [[_text(cell, ".") for cell in row] for row in rows]


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell).replace(".", "," if decimal == "," else ".")
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return str(cell)
