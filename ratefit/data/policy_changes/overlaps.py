"""This module finds the rows of one policy whose periods of cover overlap, and trims them.

Many systems add a row for a mid-term change and leave the row before it running to expiry, so that the rest of the term
counts twice. The rows are held in a table of *spans*, with these columns:

    risk          a hash of the columns that identify the insured risk
    start, stop   the first day of cover, and the first day without it
    row           the row's ID
    is_used       whether the row meets the conditions
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.checks.cover import read_cover_dates
from ratefit.data.checks.tags import row_ids
from ratefit.data.claims.keys import hash_rows
from ratefit.data.costs import MATERIAL_SHARE
from ratefit.data.roles import ColumnRoles, CoverPeriod
from ratefit.data.row_corrections import RowCorrections
from ratefit.errors import counted, listed, quoted
from ratefit.io.cells import RowLocations
from ratefit.io.parse.dates import DAYS_PER_YEAR
from ratefit.notices import Notice, notice


class BlockSpans(NamedTuple):
    """The spans of one block's rows, and where those rows are in their file."""

    table: pd.DataFrame
    locations: RowLocations


def read_spans(checker: BlockChecker, period: CoverPeriod) -> BlockSpans:
    """Return the span of each row that has a risk and a start, whether or not the row is in use."""
    dates = read_cover_dates(checker, period)
    risk, is_unidentified = hash_rows(checker, checker.roles.risk_columns, are_identifiers=True)
    rows = np.flatnonzero(~is_unidentified & ~np.isnan(dates.start))
    columns = {
        "risk": risk,
        "start": dates.start,
        "stop": dates.earned_stop,
        "row": row_ids(checker.cells),
        "is_used": checker.block.is_used,
    }
    table = pd.DataFrame({name: values[rows] for name, values in columns.items()})
    return BlockSpans(table, checker.cells.locations.select_rows(rows))


def _rows_of_repeated_risks(spans: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of the risks that have several, sorted by risk, then by start, and then in file order."""
    repeated = spans[spans["risk"].duplicated(keep=False)]
    return repeated.iloc[np.lexsort((repeated["start"], repeated["risk"]))]


def trim_overlaps(blocks: Sequence[BlockSpans] | None, period: CoverPeriod) -> RowCorrections:
    """Return the corrections that stop each row where the next row of its risk starts.

    A row that `where` leaves out still ends the row before it, since the policy has changed. Of the rows in use that
    start on one day, only the last in the file keeps any cover.
    """
    if not blocks:
        return RowCorrections(np.zeros(0), {}, {})
    spans = _rows_of_repeated_risks(pd.concat([block.table for block in blocks], ignore_index=True))
    starts = spans.drop_duplicates(["risk", "start"])
    starts = starts[["risk", "start"]].assign(next_start=starts.groupby("risk")["start"].shift(-1))
    spans = spans[spans["is_used"]].merge(starts, on=["risk", "start"], how="left")
    is_superseded = spans.duplicated(["risk", "start"], keep="last")
    new_stop: Array = np.where(is_superseded, spans["start"], spans["next_start"])
    is_trimmed = ~np.isnan(new_stop)
    return RowCorrections.from_rows(spans["row"].to_numpy()[is_trimmed], {period.end: new_stop[is_trimmed]}, {})


def overlap_notices(blocks: Sequence[BlockSpans], roles: ColumnRoles) -> Iterator[Notice]:
    """Yield a notice if some rows in use start more than a day before an earlier row of their risk stops."""
    spans = pd.concat([block.table for block in blocks], ignore_index=True)
    spans = spans[spans["is_used"]]
    repeated = _rows_of_repeated_risks(spans)
    earlier_stop = repeated.groupby("risk")["stop"].cummax().groupby(repeated["risk"]).shift()
    overlap_days = np.minimum(earlier_stop, repeated["stop"]) - repeated["start"]
    # One day is allowed for, as a system may write the day of a change as the end of one row and the start of the next.
    overlap_days = overlap_days[overlap_days > 1]
    if not len(overlap_days):
        return
    share = overlap_days.sum() / (spans["stop"] - spans["start"]).sum()
    columns = listed(list(map(quoted, roles.risk_columns)))
    message = (
        f"{_locate(blocks, int(overlap_days.index.min()))}: the cover overlaps that of another row with the same "
        f"{columns} ({counted(len(overlap_days), 'such row')}). If those rows are mid-term changes or copies, "
        f"{overlap_days.sum() / DAYS_PER_YEAR:,.1f} years, or {share:.1%} of the exposure, count twice, and the rates "
        "are too low. Under `exposure`, `overlaps: trim` stops each row where the next starts. Also leave out, with "
        "`where`, any rows that only record a cancellation. If the rows are separate risks, name the columns that tell "
        "them apart under `by`, or set `overlaps: keep`."
    )
    yield notice("overlapping-cover" if share > MATERIAL_SHARE else "repeated-policy-rows", message).with_location()


def _locate(blocks: Sequence[BlockSpans], position: int) -> str:
    """Return the location of the row at a position in the blocks' tables, laid end to end."""
    ends = np.cumsum([len(block.table) for block in blocks])
    index = int(np.searchsorted(ends, position, side="right"))
    return blocks[index].locations.describe_row(position - int(ends[index]) + len(blocks[index].table))
