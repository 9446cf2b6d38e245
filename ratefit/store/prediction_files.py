"""Write predictions to a CSV, Parquet or Excel file, one block of rows at a time."""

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

MAX_SHEET_ROWS = 1_048_575  # Excel's limit, less the header row
_SUFFIXES = (".csv", ".csv.gz", ".parquet", ".xlsx")
_GZIP_LEVEL = 4
_COLUMN_WIDTH = 19  # in characters
# A number in this form, and no longer than this, reads back from a spreadsheet as the same text.
_PLAIN_NUMBER = r"-?(0|[1-9]\d{0,10})(\.\d{0,12}[1-9]|\.0)?"
_MAX_PLAIN_NUMBER_LENGTH = 15


def check_destination(path: Path, inputs: Iterable[DataSpec], run_tables: Iterable[Path]) -> None:
    """Raise if writing to `path` would overwrite an input or a table of the run, or if its suffix is not supported."""
    protected = list(run_tables)
    for spec in inputs:
        with suppress(RatefitError):
            protected += [file.path for file in find_files(spec)]
    if any(file.resolve() == path.resolve() for file in protected):
        raise RatefitError(
            f"{path} is an input of this command or of its run, and would be overwritten. Choose another "
            f"{argument('output')}."
        )
    if not path.name.lower().endswith(_SUFFIXES):
        raise RatefitError(f"{path}: {argument('output')} must end in one of {', '.join(_SUFFIXES)}.")


def write_predictions(path: Path, predictions: Predictions, bom: bool) -> None:
    """Write the predictions in the format of the path's suffix. `bom` starts a CSV file with a byte-order mark."""
    suffix = path.suffix.lower()
    if suffix == ".xlsx" and predictions.rows > MAX_SHEET_ROWS:
        raise RatefitError(
            f"{path}: {predictions.rows:,} rows are past Excel's limit of {MAX_SHEET_ROWS:,}. Write CSV or Parquet."
        )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as temporary:
            if suffix == ".parquet":
                _write_parquet(temporary, predictions)
            elif suffix == ".xlsx":
                _write_workbook(temporary, predictions)
            else:
                _write_csv(temporary, predictions, bom, compress=suffix == ".gz")
    except OSError as error:
        raise RatefitError(
            f"Cannot write {path}: {error.strerror or error}.\n"
            f"Close it if another program has it open, or choose another {argument('output')}."
        ) from None


def _write_csv(path: Path, predictions: Predictions, bom: bool, compress: bool) -> None:
    with path.open("wb") as file:
        if compress:
            # Without a file name and a time in the gzip header, the bytes are the same on every run.
            with gzip.GzipFile(filename="", mode="wb", compresslevel=_GZIP_LEVEL, fileobj=file, mtime=0) as compressed:
                compressed.writelines(csv_chunks(predictions, bom))
        else:
            file.writelines(csv_chunks(predictions, bom))


def _write_parquet(path: Path, predictions: Predictions) -> None:
    """Write a Parquet file in which the input's columns keep their types."""
    import pyarrow.parquet

    schema = None
    if len(predictions.extract.sources) > 1:  # The files of a glob may differ in their types.
        block_schemas = (block.schema for block in predictions.parts(typed=True))
        schema = pa.schema(map(_common_field, zip(*block_schemas, strict=True)))
    with ExitStack() as stack:
        writer = None
        for block in predictions.parts(typed=True):
            if writer is None:
                writer = stack.enter_context(pyarrow.parquet.ParquetWriter(path, schema or block.schema))
            columns = [
                _cast_column(column.combine_chunks(), column_type)
                for column, column_type in zip(block.columns, writer.schema.types, strict=True)
            ]
            writer.write_table(pa.table(columns, schema=writer.schema))


def _cast_column(column: pa.Array, column_type: pa.DataType) -> pa.Array:
    return as_text(column) if column_type == pa.string() else column.cast(column_type)


def _common_field(fields: tuple[pa.Field, ...]) -> pa.Field:
    """Return a field whose type can hold one column of every block. It is text if no other type can."""
    try:
        return pa.unify_schemas([pa.schema([field]) for field in fields], promote_options="permissive").field(0)
    except pa.ArrowException:
        return fields[0].with_type(pa.string())


def _write_workbook(path: Path, predictions: Predictions) -> None:
    """Write a workbook of one sheet, row by row, so that memory does not grow with the rows."""
    import xlsxwriter

    number_columns = _find_number_columns(predictions)
    try:
        with xlsxwriter.Workbook(path, {"constant_memory": True}) as workbook:
            sheet = workbook.add_worksheet("Predictions")
            formats = CellFormats(workbook)
            sheet.freeze_panes(1, 0)
            sheet.set_column(0, len(predictions.columns) - 1, _COLUMN_WIDTH)
            for position, name in enumerate(predictions.columns):
                write_cell(sheet, 0, position, name, workbook.add_format({"bold": True}))
            row_number = 0
            for block in predictions.parts(typed=True):
                columns = [
                    _cell_values(column.combine_chunks(), position in number_columns)
                    for position, column in enumerate(block.columns)
                ]
                for row in zip(*columns, strict=True):
                    row_number += 1
                    for position, value in enumerate(row):
                        write_cell(sheet, row_number, position, value, formats.for_value(value))
    except xlsxwriter.exceptions.XlsxFileError as error:
        raise OSError(str(error)) from None


def _find_number_columns(predictions: Predictions) -> set[int]:
    """Return the positions of the input's text columns in which numbers are to be written as numbers.

    From a file with types, these are the columns of mixed type. From a text file, a column qualifies only if every
    cell would read back the same, which 007 and 1.10 would not.
    """
    sources = predictions.extract.sources
    if any(source.has_types for source in sources):
        return predictions.extract.mixed_type_columns()
    has_decimal_comma = any(source.decimal == "," for source in sources)
    positions = set(range(len(predictions.extract.header)))
    for block in predictions.parts(typed=True):
        positions = {position for position in positions if _holds_numbers(block.column(position), has_decimal_comma)}
    return positions


def _holds_numbers(column: pa.ChunkedArray, has_decimal_comma: bool) -> bool:
    """Return whether a column is text in which every cell is a plain number or empty."""
    if column.type != pa.string():
        return False
    if not pc.all(pc.or_(_is_plain_number(column), pc.equal(column, ""))).as_py():
        return False
    # In a file with decimal commas, 1.255 is over a thousand.
    return not (has_decimal_comma and pc.any(pc.match_substring(column, ".")).as_py())


def _is_plain_number(texts: pa.Array) -> pa.Array:
    is_short = pc.less_equal(pc.binary_length(texts), _MAX_PLAIN_NUMBER_LENGTH)
    return pc.and_(pc.match_substring_regex(texts, f"^{_PLAIN_NUMBER}$"), is_short)


def _cell_values(column: pa.Array, parse_numbers: bool) -> list[object]:
    """Return a column as Python values. With `parse_numbers`, text that is a plain number becomes a float."""
    if pa.types.is_floating(column.type):
        return list(as_doubles(column).tolist())
    cells: list[Any] = column.to_pylist()
    if not parse_numbers or column.type != pa.string():
        return cells
    are_numbers = _is_plain_number(column).to_pylist()
    return [float(cell) if is_number else cell for cell, is_number in zip(cells, are_numbers, strict=True)]
