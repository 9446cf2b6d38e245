"""`groups` from a file of two columns: the old level, and the new one."""

from collections import defaultdict
from pathlib import Path

from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.checks.cells import check_defects
from ratefit.data.faults import raise_faults
from ratefit.data.roles import ColumnRoles
from ratefit.errors import RatefitError, counted, quoted
from ratefit.io.extract import Extract
from ratefit.io.spec import DataSpec
from ratefit.notices import warn

Groups = dict[str, list[str]]


def read_groups(path: str, folder: Path) -> Groups:
    """A header is one more pair, which no record matches, so the file may have one or not."""
    extract = Extract(DataSpec(path, footer_rows=0, folder=folder), None)
    source = extract.sources[0]
    positions = [position for position, title in enumerate(source.header) if title]
    if len(positions) != 2 or len(extract.sources) > 1:
        raise RatefitError(
            f"{source.name} has {counted(len(positions), 'column')}. Give one file with two: the old level, and the "
            "new one."
        )
    warn(source.notices)
    pairs = [(source.header[positions[0]], source.header[positions[1]], f"{source.name}, at its top")]
    for piece in source.pieces():
        for cells in source.read(piece, columns := dict(zip(("old level", "new level"), positions, strict=True))):
            check_defects(rows := BlockChecker(cells, ColumnRoles("")), columns, ())
            raise_faults(rows.block.faults)
            old, new = (texts.take(codes).to_pylist() for codes, texts in map(cells.labels, columns))
            pairs += zip(old, new, map(cells.locations.describe_row, range(len(cells))), strict=True)
    groups, first = defaultdict(list), dict[str, tuple[str, str]]()
    for old, new, where in pairs:
        if not old or not new:
            raise RatefitError(
                f"{where}: a cell is empty. Give both levels, or delete the row. For no value, write `missing`."
            )
        if old not in first:
            groups[new].append(old)
        if first.setdefault(old, (new, where))[0] != new:
            raise RatefitError(
                f"{where}: {quoted(old)} is put in {quoted(new)}, and also in {quoted(first[old][0])} "
                f"({first[old][1]}). Keep one. The first column holds the old level, and the second the new."
            )
    return dict(groups)
