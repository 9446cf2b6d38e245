"""An extract: the files that one `data` key names, read as one table."""

import glob
import hashlib
import os
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ratefit.errors import RatefitError, listed, nearest, quoted
from ratefit.reading.cells import ANY_NUMBER, PLAIN, UNKNOWN, Cells
from ratefit.reading.columnar import Frame, Parquet
from ratefit.reading.delimited import Delimited
from ratefit.reading.source import Columns, Source
from ratefit.reading.spec import DataSpec
from ratefit.reading.streams import Stream
from ratefit.reading.workbook import Workbook

TOTALS_LABEL = re.compile(
    r"\W*((grand|sub|overall)[ -]?)?(totals?|totale|totaal|totalt|sum|summe|somme|suma|gesamt\w*|insgesamt)"
    r"( (general|g\u00e9n\u00e9ral|result))?\W*",
    re.IGNORECASE,
)
TOTALS_ADVICE = "Delete it or set `footer_rows: 1` under `data`. If it is a record, set `footer_rows: 0`."


Piece = Callable[[], Iterator[Cells]]  # part of a file, which any thread or worker can read


class Extract:
    def __init__(self, spec: DataSpec, wanted: Sequence[str], frame: pd.DataFrame | None = None) -> None:
        """Open the files and find their layout. `wanted` names columns that help to recognise the header row."""
        self.spec = spec
        self.paths = [] if frame is not None else find_files(spec)
        self.sources = [Frame(frame)] if frame is not None else [_open(path, spec, wanted) for path in self.paths]
        self.name, self.header = self.sources[0].name, self.sources[0].header
        self.warnings = [warning for source in self.sources for warning in source.warnings]
        twice = [quoted(title) for title, count in Counter(self.header).items() if title and count > 1]
        if twice:
            self.warnings.append(f"{self.name}: the header has {listed(twice)} more than once.")

    def has_column(self, name: str) -> bool:
        return bool(self.sources[0].positions(name))

    def pieces(self, names: Iterable[str], numeric: Iterable[str] = ()) -> Sequence[Piece]:
        """Readers for these columns. Those in `numeric` may hold numbers, and so tell the decimal mark."""
        names, numeric, pieces = list(names), list(numeric), []
        for source in self.sources:
            columns = {name: _position(source, name) for name in names}
            if self.spec.decimal:
                source.decimal = self.spec.decimal
            elif source.decimal in (PLAIN, UNKNOWN):
                source.settle_decimal([columns[name] for name in numeric])
            if source.decimal == UNKNOWN and self.spec.fallback:
                source.decimal = self.spec.fallback.decimal or UNKNOWN
            if self.spec.footer_rows is None:
                _check_last_row(source, columns)
            if source.unterminated and len(source.header) - 1 in columns.values() and source.last_row:
                self.warnings.append(
                    f"{source.last_row[0]}: the last line has no line end. If the file was cut short, so is its "
                    f"last value, {quoted(source.last_row[1][-1])}."
                )
            pieces += [partial(_read, source, handle, columns, self.spec.missing) for handle in source.pieces()]
        return pieces

    def whole_pieces(self) -> Sequence[Piece]:
        """Readers for every column, under its position in the first file."""
        pieces = []
        for source in self.sources:
            if source.header == self.header:
                positions = list(range(len(self.header)))
            elif len(source.header) == len(self.header):
                positions = [_position(source, title) for title in self.header]
            else:
                raise RatefitError(f"{source.name} and {self.name} have different columns. Give them one at a time.")
            columns = {str(index): position for index, position in enumerate(positions)}
            pieces += [partial(_read, source, handle, columns, ()) for handle in source.pieces()]
        return pieces

    def reading(self) -> list[dict[str, Any]]:
        """What the reader chose for each file."""
        return [{"file": s.name, **s.choices, "decimal": "," if s.decimal == "," else "."} for s in self.sources]


def find_files(spec: DataSpec) -> list[Path]:
    if spec.path is None:
        raise RatefitError("`data` is missing from the config. Name the file of records, as `data: policies.csv`.")
    pattern = os.path.expanduser(spec.path)
    path = spec.folder / pattern
    if os.path.isfile(path):
        return [path]
    if os.path.isdir(path):
        raise RatefitError(f"{path} is a folder. Name a file under `data`, or a glob such as {path / '*.parquet'}.")
    matched = (spec.folder / name for name in sorted(glob.glob(pattern, root_dir=spec.folder, recursive=True)))
    found = [path for path in matched if path.is_file() and not path.name.startswith("~$")]
    if not found:
        readable = os.path.isdir(path.parent) and os.access(path.parent, os.R_OK)
        advice = nearest(path.name, os.listdir(path.parent)[:2000] if readable else [])
        raise RatefitError(f"{path}: no such data file. A path under `data` is relative to the config. {advice}")
    return found


def fingerprint(paths: Sequence[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _open(path: Path, spec: DataSpec, wanted: Sequence[str]) -> Source:
    """Tell the format by its first bytes, since extracts often carry the wrong extension."""
    name, path = os.path.normpath(path), path.absolute()  # a worker has its own working directory
    try:
        with path.open("rb") as file:
            magic = file.read(4)
    except OSError as error:
        raise RatefitError(f"{name}: {error.strerror}. Check that the file can be read.") from None
    if magic == b"PAR1":
        return Parquet(name, path, spec.footer_rows or 0)
    if magic == b"\xd0\xcf\x11\xe0" or (magic == b"PK\x03\x04" and _is_workbook(path)):
        return Workbook(name, path, spec, wanted)
    packing = "gzip" if magic[:2] == b"\x1f\x8b" else "zip" if magic == b"PK\x03\x04" else None
    return Delimited(Stream(name, path, packing), spec, wanted)


def _is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.startswith("xl/") or name == "content.xml" for name in archive.namelist())
    except (zipfile.BadZipFile, NotImplementedError, OSError, ValueError):
        return False


def _position(source: Source, name: str) -> int:
    found = source.positions(name)
    if not found:
        raise RatefitError(f"{source.name} has no column {quoted(name)}. {nearest(name, filter(None, source.header))}")
    if len(found) > 1:
        raise RatefitError(
            f"{source.name}: the column name {quoted(name)} is duplicated, in columns "
            f"{listed([str(index + 1) for index in found])}.\nRename or delete all but one."
        )
    return found[0]


def _check_last_row(source: Source, columns: Columns) -> None:
    if source.last_row is None or len(source.sample) < 2:
        return
    where, row = source.last_row

    def above(position: int, test: Callable[[str], object]) -> bool:
        return any(position < len(other) and test(other[position].strip()) for other in source.sample[:-1])

    for position, cell in enumerate(row):
        if len(cell) < 40 and TOTALS_LABEL.fullmatch(cell) and not above(position, cell.strip().__eq__):
            raise RatefitError(f"{where}: {quoted(cell)} marks a totals row, not a record.\n{TOTALS_ADVICE}")
    position, cell = len(row) - 1, row[-1].strip()
    if not source.unterminated or position not in columns.values() or re.match(ANY_NUMBER, cell[:60]):
        return
    if cell and above(position, lambda label: label.startswith(cell)) and not above(position, cell.__eq__):
        raise RatefitError(
            f"{where}: the last line looks cut off at {quoted(cell)}.\n"
            "Export the file again. If the line is whole, end it with a line break."
        )


def _read(source: Source, handle: Any, columns: Columns, missing: tuple[str, ...]) -> Iterator[Cells]:
    return (replace(cells, missing=missing) for cells in source.read(handle, columns))
