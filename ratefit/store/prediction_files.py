"""Predictions to a CSV, Parquet or Excel file, a block at a time."""

import gzip
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ratefit.errors import RatefitError
from ratefit.io.files import find_files
from ratefit.io.parse.typed import as_doubles, as_text
from ratefit.io.spec import DataSpec
from ratefit.rating.predict import Predictions
from ratefit.store.atomic import atomic_write
from ratefit.store.sheet_cells import CellFormats, write_cell
from ratefit.store.tables import csv_chunks
from ratefit.wording import argument

MAX_SHEET_ROWS = 1_048_575
_SUFFIXES = (".csv", ".csv.gz", ".parquet", ".xlsx")
_PLAIN_NUMBER = r"-?(0|[1-9]\d{0,10})(\.\d{0,12}[1-9]|\.0)?"


def check_destination(path: Path, inputs: Iterable[DataSpec], tables: Iterable[Path]) -> None:
    kept = list(tables)
    for spec in inputs:
        with suppress(RatefitError):
            kept += [file.path for file in find_files(spec)]
    if any(each.resolve() == path.resolve() for each in kept):
        raise RatefitError(
            f"{path} is an input of this command or of its run, and would be overwritten. Choose another "
            f"{argument('output')}."
        )
    if not path.name.lower().endswith(_SUFFIXES):
        raise RatefitError(f"{path}: {argument('output')} must end in one of {', '.join(_SUFFIXES)}.")


def write_predictions(path: Path, predictions: Predictions, bom: bool) -> None:
    suffix = path.suffix.lower()
    if suffix == ".xlsx" and (rows := predictions.rows) > MAX_SHEET_ROWS:
        raise RatefitError(f"{path}: {rows:,} rows are past Excel's limit of {MAX_SHEET_ROWS:,}. Write CSV or Parquet.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as temporary:
            if suffix == ".parquet":
                _parquet(temporary, predictions)
            elif suffix == ".xlsx":
                _workbook(temporary, predictions)
            else:
                with (
                    temporary.open("wb") as file,
                    gzip.GzipFile("", "wb", 4, file, 0) if suffix == ".gz" else file as out,
                ):
                    out.writelines(csv_chunks(predictions, bom))
    except OSError as error:
        raise RatefitError(
            f"Cannot write {path}: {error.strerror or error}.\n"
            f"Close it if another program has it open, or choose another {argument('output')}."
        ) from None


def _parquet(path: Path, predictions: Predictions) -> None:
    import pyarrow.parquet

    schemas = (part.schema for part in predictions.parts(typed=True))
    # The files of a glob may differ in their types.
    schema = pa.schema(map(_common, zip(*schemas, strict=True))) if len(predictions.extract.sources) > 1 else None
    with ExitStack() as stack:
        writer = None
        for part in predictions.parts(typed=True):
            writer = writer or stack.enter_context(pyarrow.parquet.ParquetWriter(path, schema or part.schema))
            pairs = zip((column.combine_chunks() for column in part.columns), writer.schema.types, strict=True)
            columns = [as_text(column) if kind == pa.string() else column.cast(kind) for column, kind in pairs]
            writer.write_table(pa.table(columns, schema=writer.schema))


def _common(fields: tuple[pa.Field, ...]) -> pa.Field:
    try:
        return pa.unify_schemas([pa.schema([each]) for each in fields], promote_options="permissive").field(0)
    except pa.ArrowException:
        return fields[0].with_type(pa.string())


def _workbook(path: Path, predictions: Predictions) -> None:
    import xlsxwriter

    numbers = _columns_of_numbers(predictions)
    try:
        with xlsxwriter.Workbook(path, {"constant_memory": True}) as book:
            sheet, line, formats = book.add_worksheet("Predictions"), 0, CellFormats(book)
            sheet.freeze_panes(1, 0)
            sheet.set_column(0, len(predictions.columns) - 1, 19)
            for position, name in enumerate(predictions.columns):
                write_cell(sheet, 0, position, name, book.add_format({"bold": True}))
            for part in predictions.parts(typed=True):
                columns = [_cells(column.combine_chunks(), at in numbers) for at, column in enumerate(part.columns)]
                for row in zip(*columns, strict=True):
                    line += 1
                    for position, value in enumerate(row):
                        write_cell(sheet, line, position, value, formats.for_value(value))
    except xlsxwriter.exceptions.XlsxFileError as error:
        raise OSError(str(error)) from None


def _columns_of_numbers(predictions: Predictions) -> set[int]:
    """A text file's column becomes numbers only if each cell would read back the same: 007 and 1.10 do not."""
    sources = predictions.extract.sources
    if any(source.has_types for source in sources):
        return predictions.extract.mixed_type_columns()
    found = set(range(len(predictions.extract.header)))
    for part in predictions.parts(typed=True):
        texts = {at: part.column(at) for at in found if part.schema.types[at] == pa.string()}
        found = {at for at, each in texts.items() if pc.all(pc.or_(_is_plain(each), pc.equal(each, ""))).as_py()}
        if any(source.decimal == "," for source in sources):  # there, 1.255 is over a thousand
            found = {at for at in found if not pc.any(pc.match_substring(texts[at], ".")).as_py()}
    return found


def _is_plain(texts: pa.Array) -> pa.Array:
    return pc.and_(pc.match_substring_regex(texts, f"^{_PLAIN_NUMBER}$"), pc.less(pc.binary_length(texts), 16))


def _cells(column: pa.Array, as_numbers: bool) -> list[object]:
    if pa.types.is_floating(column.type):
        return list(as_doubles(column).tolist())
    cells: list[Any] = column.to_pylist()
    if not as_numbers or column.type != pa.string():
        return cells
    return [float(cell) if plain else cell for cell, plain in zip(cells, _is_plain(column).to_pylist(), strict=True)]
