"""What every kind of file offers the reader."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ratefit import limits
from ratefit.errors import RatefitError, quoted
from ratefit.io.cells import CellBlock
from ratefit.io.layout import folded, loose
from ratefit.io.parse.numbers import IMPLIED_POINT, infer_decimal_mark
from ratefit.io.spec import MissingCodes
from ratefit.notices import Notice, notice

ColumnPositions = Mapping[str, int]  # the name a column is wanted under, and its position in the file

SAMPLE_ROWS = 2000


def raw_column_name(position: int) -> str:
    """The name, which no header can have, of a column that is read just as the file has it."""
    return f" {position}"


def is_raw_column(name: str) -> bool:
    return name.startswith(" ")


def positions(header: Sequence[str], name: str) -> list[int]:
    """Where a column stands: by its exact name, else whatever its case, else whatever its spacing."""
    for spelling in (str.strip, folded, loose):
        if found := [index for index, title in enumerate(header) if title and spelling(title) == spelling(name)]:
            return found
    return []


def header_spelling(header: Sequence[str], name: str) -> str:
    """A column's name as the file itself spells it."""
    return next((header[at].strip() for at in positions(header, name)), name)


def column_missing_codes(missing: MissingCodes, header: Sequence[str], name: str) -> tuple[str, ...]:
    if not isinstance(missing, Mapping):
        return missing
    own = header_spelling(header, name)
    return tuple(code for column, codes in missing.items() if header_spelling(header, column) == own for code in codes)


class TableSource(ABC):
    name: str
    header: list[str]
    sample: list[list[str]]  # the first rows under the header
    last_row: tuple[str, list[str]] | None = None  # where it stands, and its cells
    is_unterminated = False  # the last line has no line end
    has_types = True  # the file itself tells text from numbers
    decimal = IMPLIED_POINT

    def __init__(self, name: str) -> None:
        self.name = name
        self.detected_settings: dict[str, Any] = {}
        self.notices: list[Notice] = []
        self.mixed_type_columns: set[int] = (
            set()
        )  # columns with numbers in some cells and words in others, once they are read

    @abstractmethod
    def pieces(self) -> Sequence[Any]:
        """Handles on parts of the file that can be read independently, in order."""

    @abstractmethod
    def read(self, piece: Any, columns: ColumnPositions) -> Iterator[CellBlock]: ...

    def sample_texts(self, position: int) -> set[str]:
        """What the first rows have in a column. It may leave out what the file holds as numbers."""
        return set(map(str.strip, {row[position] for row in self.sample if position < len(row)}))

    def texts_by_block(self, position: int) -> Iterator[set[str]]:
        """More and more of a column, for as long as the caller is in doubt."""
        yield self.sample_texts(position)
        for piece in self.pieces():
            for cells in self.read(piece, {"": position}):
                codes, texts = cells.labels("")
                yield set(texts.take(np.unique(codes)).to_pylist())

    def detect_decimal_mark(self, positions: Sequence[int]) -> None:
        """Learn the decimal mark from the columns that may hold numbers."""
        self.decimal = infer_decimal_mark(text for at in positions for text in self.sample_texts(at)) or self.decimal

    def column_positions(self, name: str) -> list[int]:
        return positions(self.header, name)

    def _passed_over(self, where: str, row: Sequence[str]) -> None:
        shown = quoted(", ".join(filter(None, map(str.strip, row))))
        self.notices.append(
            notice(
                "header-continued",
                f"{self.name}, {where}: {shown} is taken as more of the header, and not as a record.",
            )
        )


def check_unpacked(name: str, path: Path, unpacked: int) -> None:
    allowed = max(limits.UNPACKED_BYTES, limits.UNPACKED_RATIO * path.stat().st_size)
    if unpacked > allowed:
        raise RatefitError(
            f"{name}: it unpacks to more than {allowed:,} bytes. The limit is {limits.UNPACKED_BYTES // 2**20} MiB, "
            f"or {limits.UNPACKED_RATIO} times the packed size if that is more.\n"
            "If the file is sound, unpack it and name the plain file."
        )
