"""This module defines the interface that every file format gives the reader, and finds columns by name."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ratefit import limits
from ratefit.errors import RatefitError, quoted
from ratefit.io.cells import CellBlock
from ratefit.io.layout import fold_case, fold_case_and_spacing
from ratefit.io.parse.numbers import IMPLIED_POINT, infer_decimal_mark
from ratefit.io.spec import MissingCodes
from ratefit.notices import Notice, notice

# The columns to read: the name that each is to have in the block, and its position in the file, from 0.
ColumnPositions = Mapping[str, int]

SAMPLE_ROWS = 2000


def raw_column_name(position: int) -> str:
    """Return the name in a block of a column that is passed through exactly as the file has it.

    The name starts with a space, which a trimmed title cannot.
    """
    return f" {position}"


def is_raw_column(name: str) -> bool:
    return name.startswith(" ")


def header_spelling(header: Sequence[str], name: str) -> str:
    """Return a column's name as the header spells it, or unchanged if the header has no such column."""
    positions = _find_positions(header, name)
    return header[positions[0]].strip() if positions else name


def column_missing_codes(missing: MissingCodes, header: Sequence[str], name: str) -> tuple[str, ...]:
    """Return the missing codes that apply to one column, however the config spells the column's name."""
    if not isinstance(missing, Mapping):
        return missing
    title = header_spelling(header, name)
    column_codes: list[str] = []
    for column, codes in missing.items():
        if header_spelling(header, column) == title:
            column_codes += codes
    return tuple(column_codes)


def _find_positions(header: Sequence[str], name: str) -> list[int]:
    """Return the positions of the titles that match a name: exactly, or else in any case, or else in any spacing."""
    for normalise in (str.strip, fold_case, fold_case_and_spacing):
        positions = [position for position, title in enumerate(header) if title and normalise(title) == normalise(name)]
        if positions:
            return positions
    return []


class LastRow(NamedTuple):
    """A file's last record, which is checked in case it is a total or has been cut off."""

    location: str
    cells: list[str]


class TableSource(ABC):
    """One file, sheet or DataFrame whose header has been found, and whose rows can be read in pieces.

    Attributes:
        name: What messages call the source.
        sample: The first records, as text. It is empty for Parquet and DataFrames.
        is_unterminated: The last line has no line end.
        has_types: The file itself distinguishes text from numbers.
        decimal: The decimal mark of the numbers that are stored as text.
        detected_settings: The format and the reading keys in use, for `run.json`.
        mixed_type_columns: The positions of the columns, among those read so far, that mix numbers with words.
    """

    name: str
    header: list[str]
    sample: list[list[str]]
    last_row: LastRow | None = None
    is_unterminated = False
    has_types = True
    decimal = IMPLIED_POINT

    def __init__(self, name: str) -> None:
        self.name = name
        self.detected_settings: dict[str, Any] = {}
        self.notices: list[Notice] = []
        self.mixed_type_columns: set[int] = set()

    @abstractmethod
    def pieces(self) -> Sequence[Any]:
        """Return, in file order, a handle on each part of the file that `read` can read independently."""

    @abstractmethod
    def read(self, piece: Any, columns: ColumnPositions) -> Iterator[CellBlock]:
        """Yield the blocks of one piece, with these columns."""

    def sample_texts(self, position: int) -> set[str]:
        """Return a column's distinct texts in the first rows. Values that are stored as numbers may be left out."""
        return set(map(str.strip, {row[position] for row in self.sample if position < len(row)}))

    def texts_by_block(self, position: int) -> Iterator[set[str]]:
        """Yield a column's distinct texts in the sample and then in each block, so that a caller can stop early."""
        yield self.sample_texts(position)
        for piece in self.pieces():
            for cells in self.read(piece, {"": position}):
                codes, texts = cells.labels("")
                yield set(texts.take(np.unique(codes)).to_pylist())

    def detect_decimal_mark(self, positions: Sequence[int]) -> None:
        """Set `decimal` from the columns that may hold numbers, if they imply a decimal mark."""
        texts = (text for position in positions for text in self.sample_texts(position))
        self.decimal = infer_decimal_mark(texts) or self.decimal

    def column_positions(self, name: str) -> list[int]:
        """Return the position of each column whose title matches this name. There may be none, or several."""
        return _find_positions(self.header, name)

    def _warn_of_subheader(self, location: str, row: Sequence[str]) -> None:
        row_text = quoted(", ".join(filter(None, map(str.strip, row))))
        message = f"{self.name}, {location}: {row_text} is taken as part of the header, and not as a record."
        self.notices.append(notice("header-continued", message))


def check_unpacked_size(name: str, path: Path, unpacked_bytes: int) -> None:
    """Raise if a compressed file unpacks to more than the limit."""
    allowed_bytes = max(limits.UNPACKED_BYTES, limits.UNPACKED_RATIO * path.stat().st_size)
    if unpacked_bytes > allowed_bytes:
        raise RatefitError(
            f"{name}: it unpacks to more than {allowed_bytes:,} bytes. The limit is "
            f"{limits.UNPACKED_BYTES // 2**20} MiB, or {limits.UNPACKED_RATIO} times the packed size if that is more.\n"
            "If you trust the file, unpack it and name the unpacked file."
        )
