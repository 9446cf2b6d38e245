"""This module reads a variable's `groups` from a file of two columns: the old level and the new level."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.checks.cells import check_defects
from ratefit.data.faults import raise_faults
from ratefit.data.roles import ColumnRoles
from ratefit.errors import RatefitError, counted, quoted
from ratefit.io.extract import Extract
from ratefit.io.spec import DataSpec
from ratefit.notices import warn

# Each new level, with the old levels that it replaces.
LevelGroups = dict[str, list[str]]


class _LevelPair(NamedTuple):
    """One row of the file, with its location for a message."""

    old_level: str
    new_level: str
    location: str


def read_groups(path: str, folder: Path) -> LevelGroups:
    """Return the groups in a file, and raise if a cell is empty or an old level is put in two groups."""
    groups = defaultdict(list)
    first_pairs: dict[str, _LevelPair] = {}
    for pair in _read_level_pairs(path, folder):
        if not pair.old_level or not pair.new_level:
            raise RatefitError(
                f"{pair.location}: a cell is empty. Give both levels, or delete the row. For no value, write `missing`."
            )
        if pair.old_level not in first_pairs:
            first_pairs[pair.old_level] = pair
            groups[pair.new_level].append(pair.old_level)
        first = first_pairs[pair.old_level]
        if first.new_level != pair.new_level:
            raise RatefitError(
                f"{pair.location}: {quoted(pair.old_level)} is put in {quoted(pair.new_level)}, and also in "
                f"{quoted(first.new_level)} ({first.location}). Keep one. The first column holds the old level, and "
                "the second the new."
            )
    return dict(groups)


def _read_level_pairs(path: str, folder: Path) -> list[_LevelPair]:
    """Return every row of the file, including the first.

    The file may have a header or not, since a header is only one more pair, which no record matches.
    """
    extract = Extract(DataSpec(path, footer_rows=0, folder=folder), None)
    source = extract.sources[0]
    positions = [position for position, title in enumerate(source.header) if title]
    if len(positions) != 2 or len(extract.sources) > 1:
        raise RatefitError(
            f"{source.name} has {counted(len(positions), 'column')}. Give one file with two: the old level, and the "
            "new one."
        )
    warn(source.notices)
    old_position, new_position = positions
    columns = {"old level": old_position, "new level": new_position}
    pairs = [_LevelPair(source.header[old_position], source.header[new_position], f"{source.name}, at its top")]
    for piece in source.pieces():
        for cells in source.read(piece, columns):
            checker = BlockChecker(cells, ColumnRoles(""))
            check_defects(checker, columns, ())
            raise_faults(checker.block.faults)
            old_levels, new_levels = (texts.take(codes).to_pylist() for codes, texts in map(cells.labels, columns))
            locations = map(cells.locations.describe_row, range(len(cells)))
            pairs += map(_LevelPair._make, zip(old_levels, new_levels, locations, strict=True))
    return pairs
