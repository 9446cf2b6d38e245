"""Tables as CSV and JSON: full precision, the same bytes every time, and safe to open in a spreadsheet."""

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

from ratefit.io.cells import strip_formula_guard
from ratefit.io.parse.numbers import ANY_NUMBER_PATTERN
from ratefit.io.parse.typed import as_text
from ratefit.parallel.partitions import parallel_map

_ROWS = 24_000
_TEXT = ("model", "parameter", "term", "level", "family", "method", "link", "status", "variance_function")
_MORE_TEXT = (
    "against",
    "test",
    "effect",
    "relativities",
    "scheme",
    "note",
    "fit_id",
    "variable",
    "item",
    "part",
    "peril",
)
_WHOLE = ("iterations", "year", "start")


def to_arrow(table: pd.DataFrame) -> pa.Table:
    columns = [pa.array(column, from_pandas=True) for _, column in table.items()]
    return pa.table(columns, names=[str(name) for name in table.columns])


def add_byte_order_marks(files: Mapping[str, Any], bom: object) -> dict[str, Any]:
    """With a byte-order mark on each CSV file if that is asked for. Without one, Excel garbles accents."""

    def prefixed(content: bytes | Iterable[bytes]) -> bytes | Iterable[bytes]:
        return codecs.BOM_UTF8 + content if isinstance(content, bytes) else chain([codecs.BOM_UTF8], content)

    return {name: prefixed(each) if bom and name.endswith(".csv") else each for name, each in files.items()}


def csv_chunks(parts: Iterable[pa.Table], bom: bool = False) -> Iterator[bytes]:
    """Parts with the same columns, as one file."""
    yield from [codecs.BOM_UTF8] * bom
    for index, part in enumerate(parts):
        if not index:
            yield ",".join(_csv_text(pa.array(part.column_names, pa.string())).to_pylist()).encode() + b"\n"
        for start in range(0, part.num_rows, 8 * _ROWS):
            rows = part.slice(start, 8 * _ROWS)
            yield from parallel_map(_csv_lines, [rows.slice(at, _ROWS) for at in range(0, rows.num_rows, _ROWS)])


def _csv_lines(rows: pa.Table) -> bytes:
    *cells, last = _csv_cells([column.combine_chunks() for column in rows.columns])
    lines = pc.binary_join_element_wise(*cells, pc.binary_join_element_wise(last, "", "\n"), ",")
    ends = np.frombuffer(lines.buffers()[1], np.int32, len(lines) + 1)
    return bytes(lines.buffers()[2][ends[0] : ends[-1]])


def csv_bytes(table: pd.DataFrame) -> bytes:
    return b"".join(csv_chunks([to_arrow(table)]))


def _csv_cells(columns: list[pa.Array]) -> list[pa.Array]:
    """Return each column as the text of its cells. All distinct labels are guarded and quoted in one call."""
    cells = list(map(_csv_numbers, columns))
    coded = {
        place: column if pa.types.is_dictionary(column.type) else as_text(column).dictionary_encode()
        for place, column in enumerate(columns)
        if cells[place] is None
    }
    if coded:
        labels, start = _csv_text(pa.concat_arrays([as_text(each.dictionary) for each in coded.values()])), 0
        for place, column in coded.items():
            cells[place] = labels.slice(start, len(column.dictionary)).take(column.indices)
            start += len(column.dictionary)
    return [pc.fill_null(each, "") for each in cells]


def _csv_numbers(column: pa.Array) -> pa.Array | None:
    """Return a column of numbers or of truth values as text, and None for any other."""
    kind = column.type
    if pa.types.is_floating(kind) and not (pa.types.is_float64(kind) and (pc.max(pc.abs(column)).as_py() or 0) < 1e10):
        return as_text(column)  # a long whole number keeps its digits, and has no exponent
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return column.cast(pa.string())
    return None


def _csv_text(texts: pa.Array) -> pa.Array:
    formula = pc.match_substring_regex(texts, r"^(['\s]*[-=+@]|[\t\r])")
    formula = pc.and_(formula, pc.invert(pc.match_substring_regex(texts, ANY_NUMBER_PATTERN)))
    texts = pc.if_else(formula, pc.binary_join_element_wise("'", texts, ""), texts)
    wrapped = pc.binary_join_element_wise('"', pc.replace_substring(texts, '"', '""'), '"', "")
    # A semicolon or tab is quoted too, or a spreadsheet in another locale would start a new cell there.
    return pc.if_else(pc.match_substring_regex(texts, '[",;\t\r\n]'), wrapped, texts)


def read_csv(content: bytes, holds_text: Mapping[str, bool]) -> pd.DataFrame:
    """One of ratefit's own tables, with its labels as they were and its numbers to the last bit."""
    import pyarrow.csv

    parsing = pyarrow.csv.ParseOptions(newlines_in_values=True)
    written = pyarrow.csv.open_csv(pa.BufferReader(content), parse_options=parsing).schema.names
    names = strip_formula_guard(pa.array(written)).to_pylist()
    usual = dict.fromkeys((*_TEXT, *_MORE_TEXT), pa.string()) | dict.fromkeys(_WHOLE, pa.int64())
    usual |= dict.fromkeys(("fixed", "experience"), pa.bool_())
    usual |= {name: pa.string() if text else pa.float64() for name, text in holds_text.items()}
    kinds = [usual.get(name, pa.float64()) for name in names]
    converting = pyarrow.csv.ConvertOptions(column_types=dict(zip(written, kinds, strict=True)), null_values=[""])
    table = pyarrow.csv.read_csv(pa.BufferReader(content), parse_options=parsing, convert_options=converting)
    columns = [strip_formula_guard(column) if column.type == pa.string() else column for column in table.columns]
    frame: pd.DataFrame = pa.table(columns, names=names).to_pandas()
    counted = "parameters" in names and "parameters" not in holds_text and not (frame["parameters"] % 1).any()
    return frame.astype({"parameters": np.int64}) if counted else frame  # an effective number is not whole


def json_chunks(parts: Iterable[pa.Table]) -> Iterator[bytes]:
    """Strict JSON: a list with an object for each row."""
    opening = b"[\n"
    for part in parts:
        for batch in part.to_batches(_ROWS):
            rows = [json.dumps(to_strict_json(row), allow_nan=False, default=str) for row in batch.to_pylist()]
            if rows:
                yield opening + ",\n".join(rows).encode()
                opening = b",\n"
    yield b"[]\n" if opening == b"[\n" else b"\n]\n"


def json_bytes(document: Mapping[str, Any]) -> bytes:
    return json.dumps(to_strict_json(document), indent=1, allow_nan=False).encode() + b"\n"


def to_strict_json(value: Any) -> Any:
    """NaN becomes null and infinity "inf", since JSON has neither."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None if math.isnan(value) else str(value)
    if isinstance(value, str | int):
        return value
    if isinstance(value, dict):
        return {key: to_strict_json(item) for key, item in value.items()}
    return [to_strict_json(item) for item in value] if isinstance(value, list | tuple) else value
