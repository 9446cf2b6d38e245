"""Sources whose columns are already named and typed: Parquet files and DataFrames."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ratefit.errors import RatefitError
from ratefit.reading.cells import BLOCK_ROWS, Cells, Place, as_text, decimal_mark
from ratefit.reading.source import SAMPLE_ROWS, Columns, Source, check_unpacked


class Columnar(Source):
    def settle_decimal(self, positions: Sequence[int]) -> None:
        columns = {str(position): position for position in positions}
        first = next((cells for piece in self.pieces()[:1] for cells in self.read(piece, columns)), None)
        if first is not None:
            texts = [first.labels(name).texts[:SAMPLE_ROWS] for name in columns if not first.is_typed_number(name)]
            self.decimal = decimal_mark(text for column in texts for text in column.to_pylist()) or self.decimal

    def _cells(self, columns: dict[str, pa.Array], first_row: int) -> Cells:
        categorical = frozenset(name for name, column in columns.items() if pa.types.is_dictionary(column.type))
        table = pa.table({name: _compact(column) for name, column in columns.items()})
        return Cells(table, Place(self.name, "row", first_row + 1), self.decimal, categorical=categorical)


class Parquet(Columnar):
    def __init__(self, name: str, path: Path, footer_rows: int) -> None:
        super().__init__(name)
        self.path, self.sample, self.choices = path, [], {"format": "parquet"}
        with self._open() as file:
            self._names: list[str] = file.schema_arrow.names
            groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
        check_unpacked(name, path, sum(group.total_byte_size for group in groups))
        self.header = [title.strip() for title in self._names]
        self._sizes: list[int] = [group.num_rows for group in groups]
        self._rows = sum(self._sizes) - footer_rows

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import pyarrow.parquet

        try:
            with pyarrow.parquet.ParquetFile(self.path, pre_buffer=False) as file:
                yield file
        except (pa.ArrowException, OSError, ValueError) as error:
            raise RatefitError(f"{self.name}: the Parquet file is damaged ({error}).\nWrite it again.") from None

    def pieces(self) -> Sequence[range]:
        """Runs of row groups, so that many small groups still make blocks of a useful size."""
        pieces, start, rows = [], 0, 0
        for index, size in enumerate(self._sizes, 1):
            rows += size
            if rows >= BLOCK_ROWS / 2 or index == len(self._sizes):
                pieces.append(range(start, index))
                start, rows = index, 0
        return pieces

    def read(self, piece: range, columns: Columns) -> Iterator[Cells]:
        row, rows = sum(self._sizes[: piece.start]), sum(self._sizes[piece.start : piece.stop])
        names = list(dict.fromkeys(self._names[position] for position in columns.values()))
        with self._open() as file:
            for batch in file.iter_batches(_even_blocks(rows), list(piece), names, use_threads=False):
                batch.validate(full=True)
                batch = batch.slice(0, max(self._rows - row, 0))
                if batch.num_rows:
                    yield self._cells({name: batch[self._names[at]] for name, at in columns.items()}, row)
                row += batch.num_rows


class Frame(Columnar):
    def __init__(self, frame: pd.DataFrame) -> None:
        super().__init__("the DataFrame")
        self.frame, self.sample, self.choices = frame, [], {"format": "dataframe"}
        self.header = [str(title).strip() for title in frame.columns]

    def pieces(self) -> Sequence[slice]:
        size = _even_blocks(len(self.frame))
        return [slice(start, start + size) for start in range(0, len(self.frame), size)]

    def read(self, piece: slice, columns: Columns) -> Iterator[Cells]:
        yield self._cells({name: _to_arrow(self.frame.iloc[piece, at]) for name, at in columns.items()}, piece.start)


def _even_blocks(rows: int) -> int:
    return -(-rows // -(-rows // BLOCK_ROWS)) if rows else 1


def _to_arrow(series: pd.Series) -> pa.Array:
    if isinstance(series.dtype, pd.CategoricalDtype) and isinstance(series.cat.categories, pd.IntervalIndex):
        series = series.cat.rename_categories(str)
    try:
        column = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        column = pa.array(series.astype(object).map(str).where(series.notna(), None), pa.string(), from_pandas=True)
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _compact(column: pa.Array) -> pa.Array:
    """The same values in less memory, since every block is held until the columns' kinds are known."""
    if pa.types.is_integer(column.type):
        for narrow in (pa.int8(), pa.int16(), pa.int32()):
            try:
                return column.cast(narrow)
            except pa.ArrowInvalid:
                continue
        return column
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        return column.cast(pa.float32()) if pa.types.is_float16(column.type) else column
    return column if pa.types.is_dictionary(column.type) else as_text(column).dictionary_encode()
