"""This module reads the records in one sheet of an Excel or OpenDocument workbook."""

import datetime
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ratefit.arrays import Array
from ratefit.errors import quoted, reading_error
from ratefit.io.cells import BLANK_LINES_REASON, BLOCK_ROWS, NON_DATA_LINES_REASON, CellBlock, CellDefect, RowLocations
from ratefit.io.excel.sheets import HEADER_SEARCH_ROWS, LoadedSheet, WorkbookFile, format_cell, is_filled, row_texts
from ratefit.io.layout import SUBHEADER_SAMPLE_ROWS, clean_header, count_subheader_rows, find_header, is_non_data_line
from ratefit.io.parse.numbers import (
    AMBIGUOUS_NUMBER_PATTERN,
    UNKNOWN_MARK,
    infer_decimal_mark,
    is_number,
    strip_unit_sign,
)
from ratefit.io.source import SAMPLE_ROWS, ColumnPositions, LastRow, TableSource
from ratefit.io.spec import DataSpec

_MAX_EXACT_INTEGER = 1e15  # A spreadsheet keeps 15 significant digits.


class WorkbookSource(TableSource):
    """The sheet of a workbook that holds the records. The sheet is loaded whole, and is one piece."""

    def __init__(self, name: str, path: Path, spec: DataSpec, expected_columns: Sequence[str] | None) -> None:
        super().__init__(name)
        self._file = WorkbookFile(name, path)
        self.notices += self._file.check_archive()
        sheet = self._file.choose_sheet(spec.sheet, expected_columns, spec.fallback.sheet if spec.fallback else None)
        self.name = f"{name}, sheet {quoted(sheet.name)}"
        self._sheet_name = sheet.name
        self._cached_sheet: LoadedSheet | None = sheet
        self._cached_columns: dict[int, list[Any]] = {}
        header_index = self._read_header(sheet.rows, spec.header_row, expected_columns)
        self._find_records(sheet.rows, header_index, spec.footer_rows or 0, has_header=expected_columns is not None)
        self.sample = [row_texts(sheet.rows[index]) for index in self._record_indices[:SAMPLE_ROWS]]
        if self._record_indices:
            last_index = self._record_indices[-1]
            self.last_row = LastRow(f"{self.name}, row {last_index + 1}", row_texts(sheet.rows[last_index]))
        self.detected_settings = {"format": "workbook", "sheet": sheet.name, "header_row": header_index + 1}

    def __getstate__(self) -> dict[str, Any]:
        # The cells are not sent to a worker, which loads the sheet for itself.
        return self.__dict__ | {"_cached_sheet": None, "_cached_columns": {}}

    def detect_decimal_mark(self, positions: Sequence[int]) -> None:
        """Set `decimal` from all the text cells of the columns that may hold numbers."""
        texts = set[str]()
        for position in positions:
            texts.update(cell for cell in set(self._column_cells(position)) if isinstance(cell, str))
        if mark := infer_decimal_mark(texts):
            self.decimal = mark
        elif any(re.match(AMBIGUOUS_NUMBER_PATTERN, strip_unit_sign(text)) for text in texts):
            self.decimal = UNKNOWN_MARK  # Text in a sheet may have come from any locale.

    def pieces(self) -> Sequence[None]:
        return [None]

    def read(self, piece: None, columns: ColumnPositions) -> Iterator[CellBlock]:
        """Yield the sheet's records in blocks. The first block counts the rows set aside from the whole sheet."""
        arrays = {position: self._column_array(position) for position in set(columns.values())}
        table = pa.table({name: arrays[position] for name, position in columns.items()})
        for start in range(0, len(self._record_indices), BLOCK_ROWS):
            indices = np.array(self._record_indices[start : start + BLOCK_ROWS])
            yield CellBlock(
                table.slice(start, len(indices)),
                RowLocations(self.name, "row", indices + 1),
                self.decimal,
                set_aside=self._set_aside if start == 0 else {},
                defects=self._defect_masks(indices, columns),
            )

    def _read_header(
        self, rows: list[list[Any]], declared_row: int | None, expected_columns: Sequence[str] | None
    ) -> int:
        """Set the header, and return the index of its row. Raise if that row is empty."""
        if declared_row:
            index = declared_row - 1
        else:
            index = find_header(list(map(row_texts, rows[:HEADER_SEARCH_ROWS])), expected_columns).row
        self.header = clean_header(row_texts(rows[index])) if index < len(rows) else []
        if not self.header:
            message = f"{self.name}: there is no header in row {index + 1}. Check `header_row`."
            raise reading_error(message, "header_row")
        return index

    def _find_records(self, rows: list[list[Any]], header_index: int, footer_rows: int, has_header: bool) -> None:
        """Set the indices of the rows that are records, and count the rows among them that are set aside."""
        indices = [index for index in range(header_index + 1, len(rows)) if is_filled(rows[index])]
        indices = indices[: max(len(indices) - footer_rows, 0)]
        blank_count = indices[-1] - header_index - len(indices) if indices else 0
        non_data_indices = self._find_non_data_rows(rows, header_index, indices)
        if non_data_indices:
            indices = [index for index in indices if index not in non_data_indices]
        first_rows = [row_texts(rows[index]) for index in indices[:SUBHEADER_SAMPLE_ROWS]]
        subheader_count = count_subheader_rows(first_rows, self.header) if has_header else 0
        for index in indices[:subheader_count]:
            self._warn_of_subheader(f"row {index + 1}", row_texts(rows[index]))
        self._record_indices = indices[subheader_count:]
        self._set_aside = {BLANK_LINES_REASON: blank_count, NON_DATA_LINES_REASON: len(non_data_indices)}

    def _find_non_data_rows(self, rows: list[list[Any]], header_index: int, indices: list[int]) -> set[int]:
        """Return those of the indices whose rows are non-data lines.

        For speed, only the first row is examined, and any other that repeats the header's last title.
        """
        last_column = len(self.header) - 1
        candidates = {index for index in indices if rows[index][last_column] == rows[header_index][last_column]}
        candidates.update(indices[:1])
        return {index for index in candidates if is_non_data_line(row_texts(rows[index]), self.header)}

    def _defect_masks(self, indices: Array, columns: ColumnPositions) -> dict[str, dict[CellDefect, Array]]:
        """Return, for each column that has defects, a mask of which of these rows have each kind."""
        defects = self._sheet().defects
        masks = {}
        for name, position in columns.items():
            if position in defects:
                masks[name] = {defect: np.isin(indices, rows) for defect, rows in defects[position].items()}
        return masks

    def _column_cells(self, position: int) -> list[Any]:
        if position not in self._cached_columns:
            rows = self._sheet().rows
            self._cached_columns[position] = [rows[index][position] for index in self._record_indices]
        return self._cached_columns[position]

    def _column_array(self, position: int) -> pa.Array:
        """Return a whole column in the one type that suits all its cells. A column of mixed types becomes text."""
        cells = self._column_cells(position)
        cell_types = set(map(type, cells))
        if cell_types == {str}:
            return pa.array(cells, pa.string())
        values = cells
        if str in cell_types:
            values = [None if cell == "" else cell for cell in cells]
        value_types = set(map(type, values)) - {type(None)}
        if value_types <= {int, float}:
            return _numeric_array(values)
        if value_types == {datetime.date, datetime.datetime}:
            return pa.array(np.array(values, dtype="datetime64[us]"), from_pandas=True)
        if len(value_types) == 1 and str not in value_types:
            return pa.array(values)
        if value_types & {int, float} and not any(is_number(cell) for cell in set(cells) if isinstance(cell, str)):
            self.mixed_type_columns.add(position)
        return pa.array([format_cell(cell, self.decimal) for cell in cells], pa.string())

    def _sheet(self) -> LoadedSheet:
        if self._cached_sheet is None:
            self._cached_sheet = self._file.choose_sheet(self._sheet_name, ())
        return self._cached_sheet


def _numeric_array(values: list[float | None]) -> pa.Array:
    """Return numbers as integers if all are whole and exact, and otherwise as doubles."""
    doubles = np.array(values, dtype=float)
    is_integer = (doubles == np.floor(doubles)) & (np.abs(doubles) < _MAX_EXACT_INTEGER)
    data_type = pa.int64() if np.all(np.isnan(doubles) | is_integer) else pa.float64()
    return pa.array(doubles, from_pandas=True).cast(data_type)
