"""Predictions to a CSV, Parquet or Excel file, a block at a time."""

import gzip
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa

from ratefit.errors import RatefitError
from ratefit.pricing.predict import Predictions
from ratefit.reading.extract import find_files
from ratefit.reading.spec import DataSpec
from ratefit.store.atomic import replacing
from ratefit.store.tables import csv_chunks

SHEET_ROWS = 1_048_575
_SUFFIXES = (".csv", ".csv.gz", ".parquet", ".xlsx")
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,10})(\.\d{0,12}[1-9]|\.0)?")


def check_destination(path: Path, inputs: Iterable[DataSpec], tables: Iterable[Path]) -> None:
    kept = list(tables)
    for spec in inputs:
        with suppress(RatefitError):
            kept += find_files(spec)
    if any(each.resolve() == path.resolve() for each in kept):
        raise RatefitError(
            f"{path} is an input of this command or of its run, and would be overwritten. Choose another --output."
        )
    if not path.name.lower().endswith(_SUFFIXES):
        raise RatefitError(f"{path}: --output must end in one of {', '.join(_SUFFIXES)}.")


def write_predictions(path: Path, predictions: Predictions) -> None:
    suffix = path.suffix.lower()
    if suffix == ".xlsx" and (rows := predictions.rows) > SHEET_ROWS:
        raise RatefitError(f"{path}: {rows:,} rows are past Excel's limit of {SHEET_ROWS:,}. Write CSV or Parquet.")
    parts = predictions.parts(typed=suffix in (".parquet", ".xlsx"))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary:
            if suffix == ".parquet":
                _parquet(temporary, parts)
            elif suffix == ".xlsx":
                _workbook(temporary, parts)
            else:
                with (
                    temporary.open("wb") as file,
                    gzip.GzipFile("", "wb", 4, file, 0) if suffix == ".gz" else file as out,
                ):
                    out.writelines(csv_chunks(parts))
    except OSError as error:
        raise RatefitError(f"Cannot write {path}: {error.strerror or error}. Choose another --output.") from None


def _parquet(path: Path, parts: Iterable[pa.Table]) -> None:
    import pyarrow.parquet

    writer = None
    try:
        for part in parts:
            if writer is None:
                writer = pyarrow.parquet.ParquetWriter(path, part.schema)
            writer.write_table(part.cast(writer.schema))
    except pa.ArrowInvalid as error:
        raise RatefitError(f"A column changes type part-way ({error}), which Parquet cannot hold. Write CSV.") from None
    finally:
        if writer is not None:
            writer.close()


def _workbook(path: Path, parts: Iterable[pa.Table]) -> None:
    import xlsxwriter

    try:
        with xlsxwriter.Workbook(path, {"constant_memory": True}) as book:
            sheet, line = book.add_worksheet("Predictions"), 0
            sheet.freeze_panes(1, 0)
            for part in parts:
                if not line:
                    sheet.set_column(0, part.num_columns - 1, 14)
                    for position, name in enumerate(part.column_names):
                        sheet.write_string(0, position, name, book.add_format({"bold": True}))
                columns = [_as_numbers(column.to_pylist()) for column in part.columns]
                for row in zip(*columns, strict=True):
                    line += 1
                    for position, value in enumerate(row):
                        write_cell(sheet, line, position, value)
    except xlsxwriter.exceptions.XlsxFileError as error:
        raise OSError(str(error)) from None


def _as_numbers(cells: list[Any]) -> list[Any]:
    """A text column becomes numbers only if every cell would read back as the same label: 007 and 1.10 do not."""
    if all(not cell or (isinstance(cell, str) and len(cell) < 16 and _PLAIN_NUMBER.fullmatch(cell)) for cell in cells):
        return [float(cell) if isinstance(cell, str) and cell else cell for cell in cells]
    return cells


def write_cell(sheet: Any, row: int, column: int, value: Any, style: Any = None) -> None:
    """Text is always written as text, never left for the library to take as a formula or a link."""
    if value is None or value == "" or (isinstance(value, float) and math.isnan(value)):
        return
    if isinstance(value, bool):
        sheet.write_boolean(row, column, value, style)
    elif (isinstance(value, float) and math.isfinite(value)) or (isinstance(value, int) and abs(value) < 10**15):
        sheet.write_number(row, column, value, style)
    else:
        sheet.write_string(row, column, str(value), style)
