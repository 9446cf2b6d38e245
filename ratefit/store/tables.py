"""Write tables as CSV and JSON, and read ratefit's own CSV files back.

The output has full precision, is the same bytes every time, and is safe to open in a spreadsheet.
"""

import codecs
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.arrays import Array
from ratefit.io.cells import strip_formula_guard
from ratefit.io.parse.numbers import ANY_NUMBER_PATTERN
from ratefit.io.parse.typed import as_text
from ratefit.parallel.partitions import parallel_map

_ROWS_PER_CHUNK = 24_000
_CHUNKS_PER_BATCH = 8  # This many chunks are formatted in parallel, and held in memory, at once.
_LARGE_NUMBER = 1e10  # Arrow's own cast may write a float of this size with an exponent.
_FORMULA_START = r"^(['\s]*[-=+@]|[\t\r])"
# A semicolon or a tab needs quotes too, or a spreadsheet in another locale would start a new cell there.
_NEEDS_QUOTES = '[",;\t\r\n]'

# The columns of ratefit's own tables that are not floating-point numbers.
_TEXT_COLUMNS = (
    "accident_year",
    "against",
    "effect",
    "family",
    "fit_id",
    "item",
    "level",
    "measure",
    "step",
    "link",
    "method",
    "model",
    "note",
    "parameter",
    "part",
    "peril",
    "relativities",
    "scheme",
    "status",
    "term",
    "test",
    "variable",
    "variance_function",
)
_INTEGER_COLUMNS = ("iterations", "year", "start")
_BOOLEAN_COLUMNS = ("fixed", "experience")


def to_arrow(table: pd.DataFrame) -> pa.Table:
    columns = [pa.array(column, from_pandas=True) for _, column in table.items()]
    return pa.table(columns, names=[str(name) for name in table.columns])


def add_byte_order_marks(files: Mapping[str, Any], bom: object) -> dict[str, Any]:
    """Return the files with a byte-order mark on each CSV file, if `bom` is true. Excel needs it for accents."""

    def with_mark(content: bytes | Iterable[bytes]) -> bytes | Iterable[bytes]:
        return codecs.BOM_UTF8 + content if isinstance(content, bytes) else chain([codecs.BOM_UTF8], content)

    return {name: with_mark(content) if bom and name.endswith(".csv") else content for name, content in files.items()}


def csv_bytes(table: pd.DataFrame) -> bytes:
    return b"".join(csv_chunks([to_arrow(table)]))


def csv_chunks(blocks: Iterable[pa.Table], bom: bool = False) -> Iterator[bytes]:
    """Yield one CSV file in pieces, from blocks of rows that have the same columns."""
    if bom:
        yield codecs.BOM_UTF8
    rows_per_batch = _CHUNKS_PER_BATCH * _ROWS_PER_CHUNK
    for index, block in enumerate(blocks):
        if index == 0:
            headings = _escape_csv_text(pa.array(block.column_names, pa.string())).to_pylist()
            yield ",".join(headings).encode() + b"\n"
        for batch_start in range(0, block.num_rows, rows_per_batch):
            batch = block.slice(batch_start, rows_per_batch)
            chunks = [batch.slice(start, _ROWS_PER_CHUNK) for start in range(0, batch.num_rows, _ROWS_PER_CHUNK)]
            yield from parallel_map(_csv_lines, chunks)


def _csv_lines(rows: pa.Table) -> bytes:
    """Return rows as lines of CSV, without a header."""
    *first_columns, last_column = _csv_cells([column.combine_chunks() for column in rows.columns])
    lines = pc.binary_join_element_wise(*first_columns, pc.binary_join_element_wise(last_column, "", "\n"), ",")
    # An Arrow array of strings stores them end to end, so its data buffer is already the text of the file.
    _, offset_buffer, data_buffer = lines.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32, len(lines) + 1)
    return bytes(data_buffer[offsets[0] : offsets[-1]])


def _csv_cells(columns: list[pa.Array]) -> list[pa.Array]:
    """Return each column as the text of its cells. For speed, the distinct labels of all are escaped in one call."""
    cells = [_format_numbers(column) for column in columns]
    label_columns = {
        position: column if pa.types.is_dictionary(column.type) else as_text(column).dictionary_encode()
        for position, column in enumerate(columns)
        if cells[position] is None
    }
    if label_columns:
        labels = _escape_csv_text(pa.concat_arrays([as_text(column.dictionary) for column in label_columns.values()]))
        start = 0
        for position, column in label_columns.items():
            cells[position] = labels.slice(start, len(column.dictionary)).take(column.indices)
            start += len(column.dictionary)
    return [pc.fill_null(texts, "") for texts in cells]


def _format_numbers(column: pa.Array) -> pa.Array | None:
    """Return a column of numbers or of truth values as text, and None for any other column."""
    if pa.types.is_floating(column.type):
        if pa.types.is_float64(column.type) and (pc.max(pc.abs(column)).as_py() or 0) < _LARGE_NUMBER:
            return column.cast(pa.string())
        return as_text(column)  # Here a long whole number keeps its digits, and gets no exponent.
    if pa.types.is_integer(column.type) or pa.types.is_boolean(column.type):
        return column.cast(pa.string())
    return None


def _escape_csv_text(texts: pa.Array) -> pa.Array:
    """Return texts as CSV cells: quoted where needed, and with a leading ' if a spreadsheet would run a formula."""
    is_number = pc.match_substring_regex(texts, ANY_NUMBER_PATTERN)
    is_formula = pc.and_(pc.match_substring_regex(texts, _FORMULA_START), pc.invert(is_number))
    texts = pc.if_else(is_formula, pc.binary_join_element_wise("'", texts, ""), texts)
    in_quotes = pc.binary_join_element_wise('"', pc.replace_substring(texts, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(texts, _NEEDS_QUOTES), in_quotes, texts)


def read_csv(content: bytes, holds_text: Mapping[str, bool]) -> pd.DataFrame:
    """Return one of ratefit's own tables, with its labels as they were and its numbers exact to the last bit.

    A column's name decides its type, except that `holds_text` declares some columns as text (True) or numbers (False).
    """
    import pyarrow.csv

    parse_options = pyarrow.csv.ParseOptions(newlines_in_values=True)
    headings = pyarrow.csv.open_csv(pa.BufferReader(content), parse_options=parse_options).schema.names
    names = strip_formula_guard(pa.array(headings)).to_pylist()
    column_types = {heading: _column_type(name, holds_text) for heading, name in zip(headings, names, strict=True)}
    convert_options = pyarrow.csv.ConvertOptions(column_types=column_types, null_values=[""])
    table = pyarrow.csv.read_csv(pa.BufferReader(content), parse_options=parse_options, convert_options=convert_options)
    columns = [strip_formula_guard(column) if column.type == pa.string() else column for column in table.columns]
    frame: pd.DataFrame = pa.table(columns, names=names).to_pandas()
    # A count of parameters is an integer, but the effective degrees of freedom of a penalised model are not.
    has_parameter_count = "parameters" in names and "parameters" not in holds_text
    if has_parameter_count and not (frame["parameters"] % 1).any():
        return frame.astype({"parameters": np.int64})
    return frame


def _column_type(name: str, holds_text: Mapping[str, bool]) -> pa.DataType:
    """Return the type in which a column of one of ratefit's own tables is read."""
    if name in holds_text:
        return pa.string() if holds_text[name] else pa.float64()
    if name in _TEXT_COLUMNS:
        return pa.string()
    if name in _INTEGER_COLUMNS:
        return pa.int64()
    return pa.bool_() if name in _BOOLEAN_COLUMNS else pa.float64()


def json_chunks(blocks: Iterable[pa.Table]) -> Iterator[bytes]:
    """Yield a strict JSON list in pieces, with an object for each row of the blocks."""
    has_rows = False
    for block in blocks:
        for batch in block.to_batches(_ROWS_PER_CHUNK):
            rows = [json.dumps(to_strict_json(row), allow_nan=False, default=str) for row in batch.to_pylist()]
            if rows:
                prefix = b",\n" if has_rows else b"[\n"
                yield prefix + ",\n".join(rows).encode()
                has_rows = True
    yield b"\n]\n" if has_rows else b"[]\n"


def json_bytes(document: Mapping[str, Any]) -> bytes:
    return json.dumps(to_strict_json(document), indent=1, allow_nan=False).encode() + b"\n"


def to_strict_json(value: Any) -> Any:
    """Return a nested value with None for each NaN and "inf" or "-inf" for each infinity, since JSON has neither."""
    if isinstance(value, float):
        if math.isfinite(value):
            return value
        return None if math.isnan(value) else str(value)
    if isinstance(value, str | int):
        return value
    if isinstance(value, dict):
        return {key: to_strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_strict_json(item) for item in value]
    return value


def dump_numbers(values: Array) -> list[Any]:
    """Return a vector as a strict JSON list. Its entries are visited one at a time only if some are not finite."""
    return list(values.tolist() if np.isfinite(values).all() else to_strict_json(values.tolist()))
