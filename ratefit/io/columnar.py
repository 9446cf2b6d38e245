"""This module reads the sources whose columns already have names and types: Parquet files and DataFrames."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ratefit.errors import RatefitError
from ratefit.io.cells import BLOCK_ROWS, CellBlock, RowLocations
from ratefit.io.parse.typed import as_text, is_numeric, to_ordinary_type
from ratefit.io.source import SAMPLE_ROWS, ColumnPositions, TableSource, check_unpacked_size, is_raw_column

_UNPADDED_INT64 = re.compile(r"0|-?[1-9]\d{0,17}")
_NOT_A_TIME = np.iinfo(np.int64).min  # The ordinal that pandas gives a missing period.

_MANY_COLUMNS = 200
_SAMPLE_BATCHES = 20


class _RangeIndex(NamedTuple):
    """A named pandas index that a Parquet file stores as a range in its metadata, and not as a column."""

    start: int
    step: int


class ColumnarSource(TableSource):
    """A source that gives each column as a typed Arrow array."""

    def _make_block(self, arrays: dict[str, pa.Array], first_row: int) -> CellBlock:
        """Return a block of these columns, whose first row has the index `first_row` in the source, from 0."""
        categorical = frozenset(name for name, array in arrays.items() if pa.types.is_dictionary(array.type))
        locations = RowLocations(self.name, "row", first_row + 1)
        table = pa.table({name: to_ordinary_type(array) for name, array in arrays.items()})
        return CellBlock(table, locations, self.decimal, categorical_columns=categorical)


class ParquetSource(ColumnarSource):
    """A Parquet file. Its columns include any that the names of its folders give, and any named pandas index."""

    def __init__(self, name: str, path: Path, footer_rows: int, partition: Mapping[str, str]) -> None:
        super().__init__(name)
        self.path = path
        self.sample = []
        self.detected_settings = {"format": "parquet"}
        with self._open() as file:
            schema = file.schema_arrow
            row_groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
        check_unpacked_size(name, path, sum(group.total_byte_size for group in row_groups))
        self._stored_fields: list[str] = schema.names
        self._numeric_fields = {field.name for field in schema if is_numeric(field.type)}
        self._text_fields = {field.name for field in schema if field.type in (pa.string(), pa.large_string())}
        self._pandas_dtypes, range_indexes = _read_pandas_metadata(schema)
        self._virtual_fields: dict[str, str | _RangeIndex] = {**range_indexes, **partition}  # No row stores these.
        self._fields = self._stored_fields + [field for field in self._virtual_fields if field not in schema.names]
        self.header = [field.strip() for field in self._fields]
        self._row_group_sizes: list[int] = [group.num_rows for group in row_groups]
        self._record_count = sum(self._row_group_sizes) - footer_rows
        self._cached_sample_texts: dict[int, set[str]] = {}

    @contextmanager
    def _open(self, dictionary_fields: Sequence[str] = ()) -> Iterator[Any]:
        """Open the file, to read `dictionary_fields` as dictionary arrays. Any failure becomes a `RatefitError`."""
        import pyarrow.parquet

        try:
            # Spark's timestamps would otherwise be read as nanoseconds, in which 9999-12-31 overflows to 1816.
            with pyarrow.parquet.ParquetFile(
                self.path, pre_buffer=False, read_dictionary=list(dictionary_fields), coerce_int96_timestamp_unit="us"
            ) as file:
                yield file
        except (pa.ArrowException, OSError, ValueError) as error:
            raise RatefitError(f"{self.name}: the Parquet file is damaged ({error}).\nWrite it again.") from None

    def sample_texts(self, position: int) -> set[str]:
        if position not in self._cached_sample_texts and self._fields[position] not in self._numeric_fields:
            # Opening a file takes a time in proportion to its columns, so a wide one has many sampled at once.
            batch_size = len(self._fields) // _SAMPLE_BATCHES if len(self._fields) > _MANY_COLUMNS else 1
            following = range(position, min(position + batch_size, len(self._fields)))
            self._sample_columns(
                [position, *(other for other in following[1:] if self._fields[other] in self._text_fields)]
            )
        return self._cached_sample_texts.get(position, set())

    def _sample_columns(self, positions: Sequence[int]) -> None:
        all_row_groups = range(len(self._row_group_sizes))
        columns = {str(position): position for position in positions}
        first_block = next(self._read_row_groups(all_row_groups, columns, SAMPLE_ROWS), None)
        for name, position in columns.items():
            texts = _distinct_texts(first_block.table[name].combine_chunks()) if first_block else set()
            self._cached_sample_texts[position] = texts

    def pieces(self) -> Sequence[range]:
        """Return runs of consecutive row groups, so that many small groups still make blocks of a useful size."""
        pieces = []
        start = row_count = 0
        for stop, size in enumerate(self._row_group_sizes, 1):
            row_count += size
            if row_count >= BLOCK_ROWS / 2 or stop == len(self._row_group_sizes):
                pieces.append(range(start, stop))
                start = stop
                row_count = 0
        return pieces

    def read(self, piece: range, columns: ColumnPositions) -> Iterator[CellBlock]:
        row_count = sum(self._row_group_sizes[piece.start : piece.stop])
        return self._read_row_groups(piece, columns, _even_block_size(row_count))

    def _read_row_groups(self, row_groups: range, columns: ColumnPositions, block_size: int) -> Iterator[CellBlock]:
        """Yield these row groups in blocks of at most `block_size` rows, without the footer rows."""
        fields = {name: self._fields[position] for name, position in columns.items()}
        stored_fields = [field for field in dict.fromkeys(fields.values()) if field in self._stored_fields]
        # Parquet mostly stores text as dictionary codes, which are quicker to read than to decode. That does not make
        # such a column categorical. Raw columns keep their own type.
        raw_fields = {field for name, field in fields.items() if is_raw_column(name)}
        dictionary_fields = [field for field in stored_fields if field in self._text_fields - raw_fields]
        text_columns = {name for name, field in fields.items() if field in dictionary_fields}
        fields_to_read = stored_fields or self._stored_fields[:1]  # One field at least is needed, to count the rows.
        first_row = sum(self._row_group_sizes[: row_groups.start])
        with self._open(dictionary_fields) as file:
            for batch in file.iter_batches(block_size, list(row_groups), fields_to_read, use_threads=False):
                batch.validate(full=True)
                batch = batch.slice(0, max(self._record_count - first_row, 0))
                if batch.num_rows:
                    arrays = {name: self._read_field(batch, field, first_row) for name, field in fields.items()}
                    cells = self._make_block(arrays, first_row)
                    yield replace(cells, categorical_columns=cells.categorical_columns - text_columns)
                first_row += batch.num_rows

    def _read_field(self, batch: pa.RecordBatch, field: str, first_row: int) -> pa.Array:
        """Return a field's values for a batch, from the batch itself, from a range index, or from a folder's name."""
        if field in self._stored_fields:
            return _restore_pandas_type(batch[field], self._pandas_dtypes.get(field, ""))
        virtual = self._virtual_fields[field]
        if isinstance(virtual, _RangeIndex):
            return pa.array(virtual.start + virtual.step * np.arange(first_row, first_row + batch.num_rows))
        return pa.repeat(int(virtual) if _UNPADDED_INT64.fullmatch(virtual) else virtual, batch.num_rows)


class DataFrameSource(ColumnarSource):
    """A pandas DataFrame, which is converted to Arrow a block at a time."""

    def __init__(self, frame: pd.DataFrame, name: str = "the DataFrame") -> None:
        super().__init__(name)
        self.frame = frame
        self.sample = []
        self.detected_settings = {"format": "dataframe"}
        self.header = [str(title).strip() for title in frame.columns]
        self._converted_object_columns: dict[int, pa.Array] = {}

    def sample_texts(self, position: int) -> set[str]:
        return _distinct_texts(to_ordinary_type(_to_arrow(self.frame.iloc[:SAMPLE_ROWS, position])))

    def pieces(self) -> Sequence[slice]:
        block_size = _even_block_size(len(self.frame))
        return [slice(start, start + block_size) for start in range(0, len(self.frame), block_size)]

    def read(self, piece: slice, columns: ColumnPositions) -> Iterator[CellBlock]:
        arrays = {name: self._read_column(piece, position) for name, position in columns.items()}
        yield self._make_block(arrays, piece.start)

    def _read_column(self, piece: slice, position: int) -> pa.Array:
        series = self.frame.iloc[:, position]
        if series.dtype != object:
            return _to_arrow(series.iloc[piece])
        # A column of objects is converted whole, so that it has the same type in every block.
        if position not in self._converted_object_columns:
            self._converted_object_columns[position] = _to_arrow(series)
        return self._converted_object_columns[position][piece]


def _distinct_texts(column: pa.Array) -> set[str]:
    """Return a column's distinct values as trimmed text; none if the column is numeric."""
    if is_numeric(column.type):
        return set()
    return {text.strip() for text in as_text(column).drop_null().unique().to_pylist()}


def _even_block_size(row_count: int) -> int:
    """Return the block size that spreads the rows evenly over the fewest blocks of at most `BLOCK_ROWS`."""
    if not row_count:
        return 1
    block_count = math.ceil(row_count / BLOCK_ROWS)
    return math.ceil(row_count / block_count)


def _read_pandas_metadata(schema: pa.Schema) -> tuple[dict[str, str], dict[str, _RangeIndex]]:
    """Return each field's pandas and NumPy types, and the named range indexes. Both are empty if unrecorded."""
    with suppress(AttributeError, KeyError, TypeError, ValueError):
        metadata = schema.pandas_metadata
        dtypes = {
            column["field_name"]: f"{column['pandas_type']} {column['numpy_type']}" for column in metadata["columns"]
        }
        range_indexes = {}
        for index in metadata["index_columns"]:
            if isinstance(index, dict) and index["name"] is not None:
                range_indexes[str(index["name"])] = _RangeIndex(int(index["start"]), int(index["step"]))
        return dtypes, range_indexes
    return {}, {}


def _restore_pandas_type(column: pa.Array, dtype: str) -> pa.Array:
    """Return a column of pandas categories, periods or intervals as labels, and any other column unchanged.

    Parquet itself preserves only categories that are text, and stores a period as an integer.
    """
    if dtype.startswith("categorical") and not pa.types.is_dictionary(column.type):
        return (as_text(column) if pa.types.is_nested(column.type) else column).dictionary_encode()
    extension = re.search(r"(?P<kind>period|interval)\[(?P<parameters>.*)\]", dtype)
    if not extension:
        return column
    storage = getattr(column, "storage", column)
    parameters = extension["parameters"]  # as in period[Q-DEC] or interval[int64, left]
    if extension["kind"] == "period":
        ordinals = storage.fill_null(_NOT_A_TIME).to_numpy()
        return _to_arrow(pd.Series(pd.PeriodIndex.from_ordinals(ordinals, freq=parameters)))
    closed_side = parameters.rpartition(" ")[2] if "," in parameters else "right"
    return pa.array([_interval_label(bounds, closed_side) for bounds in storage.to_pylist()], pa.string())


def _interval_label(bounds: dict[str, Any] | None, closed_side: Any) -> str | None:
    if not bounds or None in (bounds["left"], bounds["right"]):
        return None
    return str(pd.Interval(bounds["left"], bounds["right"], closed_side))


def _to_arrow(series: pd.Series) -> pa.Array:
    """Return a series as one Arrow array. Periods, intervals and any values that Arrow cannot hold become text."""
    labelled_dtypes = (pd.IntervalDtype, pd.PeriodDtype)
    if isinstance(series.dtype, labelled_dtypes):
        series = series.astype("category")
    if isinstance(series.dtype, pd.CategoricalDtype) and isinstance(series.cat.categories.dtype, labelled_dtypes):
        series = series.cat.rename_categories(str)
    try:
        column = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        column = pa.array(series.astype(object).map(str).where(series.notna(), None), pa.string(), from_pandas=True)
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
