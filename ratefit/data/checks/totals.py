"""Rows that are the sum of others: totals at either end of a file, and a pivot table's subtotals."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.checks.block_checker import CheckedBlock
from ratefit.data.dataset import Dataset
from ratefit.errors import counted, quoted, reading_error
from ratefit.io.layout import SUBTOTAL_LABEL, totals_row_error
from ratefit.notices import Notice, notice
from ratefit.wording import under_section

_ROUNDING = 0.005  # of exposure, as a share
_SURELY = 5  # claims, below which a row may equal a sum by chance


class _Row(NamedTuple):
    where: str
    figures: Array  # its claims and its exposure
    kept: bool


class Sums(NamedTuple):
    """What a block shows."""

    file: str
    rows: int
    sums: Array
    ends: tuple[_Row, _Row]
    largest: float  # of the claims between its ends
    subtotals: list[str]  # where each stands


def sums_of(block: CheckedBlock, has_exposure: bool) -> list[Sums]:
    if not (size := len(block.is_used)):
        return []
    columns = (block.claims, block.exposure)
    first, last = (
        _Row(block.place.describe_row(at), np.array([c[at] for c in columns]), block.is_used[at])
        for at in (0, size - 1)
    )
    largest = float(np.fmax.reduce(block.claims[1:-1], initial=0))
    subtotals = [block.place.describe_row(row) for row in _subtotals(block, has_exposure).tolist()]
    return [Sums(block.place.file, size, np.array([np.nansum(c) for c in columns]), (first, last), largest, subtotals)]


def refuse_totals(blocks: Sequence[Sums], has_exposure: bool, footer_rows: int | None) -> None:
    """`footer_rows: 0` is the user's word that every row is a record."""
    for file in dict.fromkeys(block.file for block in blocks) if footer_rows != 0 else ():
        own = [block for block in blocks if block.file == file]
        if footer_rows is None and _is_total(own[-1].ends[1], own, has_exposure):
            raise totals_row_error(_said(own[-1].ends[1], "above"))
        records = f"If it is a record, set `footer_rows: 0`{under_section()}."
        if _is_total(own[0].ends[0], own, has_exposure):
            raise reading_error(f"{_said(own[0].ends[0], 'below')}\nDelete it. {records}", "footer_rows")
        if subtotals := [where for block in own for where in block.subtotals]:
            raise reading_error(
                f"{subtotals[0]}: this row is the sum of the rows next to it, so it looks like a subtotal, and their "
                f"claims would be counted twice ({counted(len(subtotals), 'such row')}).\n"
                f"Delete such rows, or leave them out with `where`. {records}",
                "footer_rows",
            )


def _said(row: _Row, side: str) -> str:
    figure = f"{row.figures[0]:,.0f} claims are" if row.figures[0] else "exposure is"
    what = f"its {figure} the sum of all the rows {side}"
    return f"{row.where}: {what}, so it looks like a totals row."


def _is_total(row: _Row, blocks: Sequence[Sums], has_exposure: bool) -> bool:
    (claims, exposure), rows = row.figures, sum(block.rows for block in blocks)
    others = sum(block.sums for block in blocks) - row.figures
    if has_exposure:
        matching = rows > 3 and exposure > 0 and abs(others[1] - exposure) <= _ROUNDING * exposure
    else:
        matching = rows > 10 and claims >= max(10, 3 * max(block.largest for block in blocks))
    # A footer may sum the exposure alone.
    return bool(row.kept and matching and (others[0] == claims > 0 or (has_exposure and claims == 0 and rows > 20)))


def _subtotals(block: CheckedBlock, has_exposure: bool) -> Array:
    """One is enough if its label says so. Otherwise they must follow one another, and hold much of the block."""
    labelled = np.zeros(len(block.is_used), dtype=bool)
    for column in block.columns.values():
        if any(sums := [len(label) < 80 and bool(SUBTOTAL_LABEL.search(label)) for label in column.labels]):
            labelled |= np.array(sums)[column.values]
    least = _SURELY if has_exposure else 4 * _SURELY
    rows = np.flatnonzero(labelled | (block.claims >= least))
    if not labelled[rows].any() and 4 * block.claims[rows].sum() < np.nansum(block.claims):
        return rows[:0]
    claims, exposure = (np.where(each > 0, each, 0.0) for each in (block.claims, block.exposure))
    size = exposure if has_exposure else None
    for turn in (1, -1):  # a subtotal may stand under its rows, or over them
        found, chained = _chains(claims, size, rows, turn)
        named = labelled[found] & (claims[found] >= (1 if has_exposure else _SURELY))
        # In a level that is truly called Total, a row may equal a sum by chance.
        many = chained.sum() >= (2 if has_exposure else 3) and 4 * claims[found[chained]].sum() >= claims.sum()
        if many or 2 * named.sum() > labelled[rows].sum():
            # Those with few claims show by their exposure.
            rows = np.union1d(rows, np.flatnonzero(exposure > 3 * np.median(exposure)))
            found, chained = _chains(claims, size, rows, turn)
            return np.sort(found[(labelled[found] | chained) & block.is_used[found]])
    return rows[:0]


def _chains(claims: Array, exposure: Array | None, rows: Array, turn: int) -> tuple[Array, Array]:
    """Those of the rows that are sums, and whether each has another at one end of its run."""
    at = rows if turn == 1 else len(claims) - 1 - rows[::-1]
    found, starts = _sums_of_runs(claims[::turn], None if exposure is None else exposure[::turn], at)
    return found if turn == 1 else len(claims) - 1 - found, np.isin(starts - 1, found) | np.isin(found + 1, starts)


def _sums_of_runs(claims: Array, exposure: Array | None, rows: Array) -> tuple[Array, Array]:
    """Those of the rows that equal the sum of two or more just before them, and where those start."""
    before = np.append(0, np.cumsum(claims))
    wanted = before[rows] - claims[rows]
    starts, latest = np.searchsorted(before, wanted), np.searchsorted(before, wanted, side="right") - 1
    matching = starts <= latest
    if exposure is not None:
        size = np.append(0, np.cumsum(exposure))
        halfway = (size[1:] + size[:-1]) / 2
        starts = np.clip(np.searchsorted(halfway, size[rows] - exposure[rows]), starts, np.maximum(latest, starts))
        matching &= np.abs(size[rows] - size[starts] - exposure[rows]) < _ROUNDING * exposure[rows]
    matching &= rows - starts >= 2
    return rows[matching], starts[matching]


def summing_levels(dataset: Dataset, name: str, levels: Sequence[str]) -> Iterator[Notice]:
    """Subtotals that stand apart from their rows, as SQL's ROLLUP gives them, make a level that repeats the rest."""
    suspects = [code for code, level in enumerate(levels) if level == "missing" or SUBTOTAL_LABEL.search(level[:80])]
    timed = bool(dataset.roles.exposure_columns)
    for code in suspects:
        exposure, claims = dataset.class_totals.by_level(name, len(levels))[:, code]
        share = claims / dataset.response
        # With a grand total, or totals of several depths, the records are counted more than twice.
        repeats = any(abs(share - each) < 1e-12 for each in (1 / 2, 1 / 3, 2 / 3, 1 / 4, 3 / 4))
        if (
            repeats
            and claims >= (10 if timed else 100)
            and (not timed or abs(exposure / dataset.exposure - share) < 0.001)
        ):
            yield (
                notice(
                    "subtotal-level",
                    f"The level {quoted(levels[code])} of {quoted(name)} has just {share:.0%} of the claims"
                    f"{' and of the exposure' * timed}, so its rows look like subtotals, which count claims again. If "
                    "they are, leave them out with `where`.",
                )
            )
