"""Sources whose columns are already named and typed: Parquet files and DataFrames."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ratefit.errors import RatefitError
from ratefit.io.cells import BLOCK_ROWS, CellBlock, RowLocations
from ratefit.io.parse.typed import as_text, is_numeric
from ratefit.io.source import SAMPLE_ROWS, ColumnPositions, TableSource, check_unpacked, is_raw_column


class ColumnarSource(TableSource):
    def _cells(self, columns: dict[str, pa.Array], first_row: int) -> CellBlock:
        categorical = frozenset(name for name, column in columns.items() if pa.types.is_dictionary(column.type))
        return CellBlock(
            pa.table(columns),
            RowLocations(self.name, "row", first_row + 1),
            self.decimal,
            categorical_columns=categorical,
        )


class ParquetSource(ColumnarSource):
    def __init__(self, name: str, path: Path, footer_rows: int, partition: Mapping[str, str]) -> None:
        super().__init__(name)
        self.path, self.sample, self.detected_settings = path, [], {"format": "parquet"}
        with self._open() as file:
            schema = file.schema_arrow
            groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
        check_unpacked(name, path, sum(group.total_byte_size for group in groups))
        self._stored: list[str] = schema.names
        self._numbers = {field.name for field in schema if is_numeric(field.type)}
        self._texts = {field.name for field in schema if field.type in (pa.string(), pa.large_string())}
        self._dtypes, ranges = _pandas_notes(schema)
        self._implied: dict[str, str | tuple[int, int]] = {**ranges, **partition}  # columns that are in no row
        self._names = [*self._stored, *(name for name in self._implied if name not in self._stored)]
        self.header = [title.strip() for title in self._names]
        self._sizes: list[int] = [group.num_rows for group in groups]
        self._rows = sum(self._sizes) - footer_rows
        self._first: dict[int, set[str]] = {}

    @contextmanager
    def _open(self, coded: Sequence[str] = ()) -> Iterator[Any]:
        import pyarrow.parquet

        try:
            with pyarrow.parquet.ParquetFile(self.path, pre_buffer=False, read_dictionary=list(coded)) as file:
                yield file
        except (pa.ArrowException, OSError, ValueError) as error:
            raise RatefitError(f"{self.name}: the Parquet file is damaged ({error}).\nWrite it again.") from None

    def sample_texts(self, position: int) -> set[str]:
        if position not in self._first and self._names[position] not in self._numbers:
            first = next(self._batches(range(len(self._sizes)), {"": position}, SAMPLE_ROWS), None)
            self._first[position] = _distinct(first.table[""].combine_chunks()) if first else set()
        return self._first.get(position, set())

    def pieces(self) -> Sequence[range]:
        """Runs of row groups, so that many small groups still make blocks of a useful size."""
        pieces, start, rows = [], 0, 0
        for index, size in enumerate(self._sizes, 1):
            rows += size
            if rows >= BLOCK_ROWS / 2 or index == len(self._sizes):
                pieces.append(range(start, index))
                start, rows = index, 0
        return pieces

    def read(self, piece: range, columns: ColumnPositions) -> Iterator[CellBlock]:
        return self._batches(piece, columns, _even_blocks(sum(self._sizes[piece.start : piece.stop])))

    def _batches(self, groups: range, columns: ColumnPositions, size: int) -> Iterator[CellBlock]:
        row, wanted = sum(self._sizes[: groups.start]), {name: self._names[at] for name, at in columns.items()}
        stored = [name for name in dict.fromkeys(wanted.values()) if name in self._stored]
        # Text is mostly stored as codes, which are quicker to read as they are.
        untouched = {own for name, own in wanted.items() if is_raw_column(name)}
        with self._open(coded := [name for name in stored if name in self._texts - untouched]) as file:
            for batch in file.iter_batches(size, list(groups), stored or self._stored[:1], use_threads=False):
                batch.validate(full=True)
                batch = batch.slice(0, max(self._rows - row, 0))
                if batch.num_rows:
                    cells = self._cells({name: self._column(batch, own, row) for name, own in wanted.items()}, row)
                    yield replace(
                        cells, categorical_columns=cells.categorical_columns - {n for n in wanted if wanted[n] in coded}
                    )
                row += batch.num_rows

    def _column(self, batch: pa.RecordBatch, name: str, first_row: int) -> pa.Array:
        if name in self._stored:
            return _as_pandas_had_it(batch[name], self._dtypes.get(name, ""))
        implied = self._implied[name]
        if isinstance(implied, tuple):
            return pa.array(implied[0] + implied[1] * np.arange(first_row, first_row + batch.num_rows))
        return pa.repeat(int(implied) if re.fullmatch(r"0|-?[1-9]\d{0,17}", implied) else implied, batch.num_rows)


class DataFrameSource(ColumnarSource):
    def __init__(self, frame: pd.DataFrame) -> None:
        super().__init__("the DataFrame")
        self.frame, self.sample, self.detected_settings = frame, [], {"format": "dataframe"}
        self.header = [str(title).strip() for title in frame.columns]
        self._objects: dict[int, pa.Array] = {}

    def sample_texts(self, position: int) -> set[str]:
        return _distinct(_to_arrow(self.frame.iloc[:SAMPLE_ROWS, position]))

    def pieces(self) -> Sequence[slice]:
        size = _even_blocks(len(self.frame))
        return [slice(start, start + size) for start in range(0, len(self.frame), size)]

    def read(self, piece: slice, columns: ColumnPositions) -> Iterator[CellBlock]:
        yield self._cells({name: self._column(piece, at) for name, at in columns.items()}, piece.start)

    def _column(self, piece: slice, position: int) -> pa.Array:
        series = self.frame.iloc[:, position]
        if series.dtype != object:
            return _to_arrow(series.iloc[piece])
        if position not in self._objects:  # its type is that of all its cells together
            self._objects[position] = _to_arrow(series)
        return self._objects[position][piece]


def _distinct(column: pa.Array) -> set[str]:
    texts = [] if is_numeric(column.type) else as_text(column).drop_null().unique().to_pylist()
    return {text.strip() for text in texts}


def _even_blocks(rows: int) -> int:
    return -(-rows // -(-rows // BLOCK_ROWS)) if rows else 1


def _pandas_notes(schema: pa.Schema) -> tuple[dict[str, str], dict[str, tuple[int, int]]]:
    """Each column's type in pandas; and the start and step of a named index that it stored as a range."""
    with suppress(AttributeError, KeyError, TypeError, ValueError):
        notes = schema.pandas_metadata
        dtypes = {each["field_name"]: f"{each['pandas_type']} {each['numpy_type']}" for each in notes["columns"]}
        ranges = (each for each in notes["index_columns"] if isinstance(each, dict) and each["name"] is not None)
        return dtypes, {str(each["name"]): (int(each["start"]), int(each["step"])) for each in ranges}
    return {}, {}


def _as_pandas_had_it(column: pa.Array, dtype: str) -> pa.Array:
    """Parquet itself keeps only categories that are text, and stores a period as a count."""
    if dtype.startswith("categorical") and not pa.types.is_dictionary(column.type):
        return (as_text(column) if pa.types.is_nested(column.type) else column).dictionary_encode()
    if not (special := re.search(r"(period|interval)\[(.*)\]", dtype)):
        return column
    stored = getattr(column, "storage", column)
    if special[1] == "period":
        ordinals = stored.fill_null(np.iinfo(np.int64).min).to_numpy()
        return _to_arrow(pd.Series(pd.PeriodIndex.from_ordinals(ordinals, freq=special[2])))
    closed: Any = special[2].rpartition(" ")[2] if "," in special[2] else "right"
    ends = (each and (each["left"], each["right"]) for each in stored.to_pylist())
    return pa.array(
        [str(pd.Interval(*pair, closed)) if pair and None not in pair else None for pair in ends], pa.string()
    )


def _to_arrow(series: pd.Series) -> pa.Array:
    spans = (pd.IntervalDtype, pd.PeriodDtype)
    if isinstance(series.dtype, spans):
        series = series.astype("category")
    if isinstance(series.dtype, pd.CategoricalDtype) and isinstance(series.cat.categories.dtype, spans):
        series = series.cat.rename_categories(str)
    try:
        column = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        column = pa.array(series.astype(object).map(str).where(series.notna(), None), pa.string(), from_pandas=True)
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
