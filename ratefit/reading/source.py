"""What every kind of file offers the reader, and how a header row is found and matched."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ratefit import limits
from ratefit.errors import RatefitError
from ratefit.reading.cells import ANY_NUMBER, PLAIN, Cells, decimal_mark

Columns = Mapping[str, int]  # the name a column is wanted under, and its position in the file

SAMPLE_ROWS = 2000


class Source(ABC):
    name: str
    header: list[str]
    sample: list[list[str]]  # the first rows under the header
    last_row: tuple[str, list[str]] | None = None  # where it stands, and its cells
    unterminated = False  # the last line has no line end
    decimal = PLAIN

    def __init__(self, name: str) -> None:
        self.name = name
        self.choices: dict[str, Any] = {}
        self.warnings: list[str] = []

    @abstractmethod
    def pieces(self) -> Sequence[Any]:
        """Handles on parts of the file that can be read independently, in order."""

    @abstractmethod
    def read(self, piece: Any, columns: Columns) -> Iterator[Cells]: ...

    def settle_decimal(self, positions: Sequence[int]) -> None:
        """Learn the decimal mark from the columns that may hold numbers."""
        cells = (row[position] for row in self.sample for position in positions if position < len(row))
        self.decimal = decimal_mark(cells) or self.decimal

    def positions(self, name: str) -> list[int]:
        """Where a column stands: by its exact name, else whatever its case, else whatever its spacing."""
        for spelling in (str.strip, _folded, loose):
            found = [index for index, title in enumerate(self.header) if title and spelling(title) == spelling(name)]
            if found:
                return found
        return []


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


def loose(name: str) -> str:
    return re.sub(r"[\s_]+", "", _folded(name))


def clean_header(row: Sequence[str]) -> list[str]:
    header = [re.sub(r"^'(?='*[-=+@])", "", title.strip().lstrip("\ufeff")) for title in row]
    while header and not header[-1]:
        header.pop()
    return header


def find_header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> tuple[int, tuple[int, int]]:
    """The likeliest header row, and a score for it: wanted names found, then columns that the rows below share."""
    names = {loose(name) for name in wanted} - {""}
    found = [len(names & {loose(cell) for cell in row if len(cell) < 500}) for row in rows[:200]]
    widths = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = max(Counter(filter(None, widths)).most_common(), key=lambda item: item[::-1], default=(0, 0))[0]
    if any(found):
        best = max(range(len(found)), key=lambda index: (found[index], min(widths[index], usual), -index))
        return best, (found[best], widths[best])
    number = re.compile(ANY_NUMBER)
    for index, row in enumerate(rows[:200]):
        if widths[index] >= max(usual, 1) and sum(bool(number.match(cell.strip()[:60])) for cell in row) < usual / 2:
            return index, (0, usual)
    return next((index for index, width in enumerate(widths) if width), 0), (0, 0)


def check_unpacked(name: str, path: Path, unpacked: int) -> None:
    allowed = max(limits.UNPACKED_BYTES, limits.UNPACKED_RATIO * path.stat().st_size)
    if unpacked > allowed:
        raise RatefitError(
            f"{name}: it unpacks to more than {allowed:,} bytes. The limit is {limits.UNPACKED_BYTES // 2**20} MiB, "
            f"or {limits.UNPACKED_RATIO} times the packed size if that is more.\n"
            "If the file is sound, unpack it and name the plain file."
        )
