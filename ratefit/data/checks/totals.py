"""This module finds rows that are the sum of other rows: totals at either end of a file, and a pivot table's subtotals.

A row is a sum if its claims equal those of the other rows exactly, and its exposure equals theirs up to rounding.
Without a column of exposure, such a match is more likely to be chance, so every test then asks for more.
"""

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

_EXPOSURE_TOLERANCE = 0.005  # the share by which rounding may change a sum of exposure
_MIN_SUBTOTAL_CLAIMS = 5  # With fewer claims, a row may equal a sum by chance.
_MAX_LABEL_CHARACTERS = 80
# A file needs more rows than these for a match to be more than chance. The less that matches, the more rows it needs.
_ROWS_TO_MATCH_BOTH = 3
_ROWS_TO_MATCH_CLAIMS_ALONE = 10
_ROWS_TO_MATCH_EXPOSURE_ALONE = 20
# Subtotals alone have half of all the claims. A grand total, or subtotals at several depths, give the other shares.
_SUBTOTAL_SHARES = (1 / 2, 1 / 3, 2 / 3, 1 / 4, 3 / 4)


class _EndRow(NamedTuple):
    """The first or the last row of a block."""

    location: str
    claims: float
    exposure: float
    is_used: bool


class BlockRowSums(NamedTuple):
    """The figures of a block that the search for totals needs. They include the rows that were set aside."""

    file: str
    row_count: int
    claims: float
    exposure: float
    first_row: _EndRow
    last_row: _EndRow
    max_inner_claims: float  # the most claims in a row other than the first and the last
    subtotal_locations: list[str]


def summarise_row_sums(block: CheckedBlock, has_exposure: bool) -> list[BlockRowSums]:
    """Return a list of the block's summary, so that the lists of all blocks join in order. An empty block has none."""
    row_count = len(block.is_used)
    if not row_count:
        return []

    def end_row(row: int) -> _EndRow:
        return _EndRow(block.place.describe_row(row), block.claims[row], block.exposure[row], block.is_used[row])

    summary = BlockRowSums(
        file=block.place.file,
        row_count=row_count,
        claims=np.nansum(block.claims),
        exposure=np.nansum(block.exposure),
        first_row=end_row(0),
        last_row=end_row(row_count - 1),
        max_inner_claims=float(np.fmax.reduce(block.claims[1:-1], initial=0)),
        subtotal_locations=[block.place.describe_row(row) for row in _find_subtotals(block, has_exposure).tolist()],
    )
    return [summary]


def refuse_totals_rows(blocks: Sequence[BlockRowSums], has_exposure: bool, footer_rows: int | None) -> None:
    """Raise if a file has a totals row at either end, or subtotals, unless `footer_rows: 0` says that it has none."""
    if footer_rows == 0:
        return
    record_advice = f"If it is a record, set `footer_rows: 0`{under_section()}."
    for file in dict.fromkeys(block.file for block in blocks):
        file_blocks = [block for block in blocks if block.file == file]
        first_row = file_blocks[0].first_row
        last_row = file_blocks[-1].last_row
        if footer_rows is None and _is_grand_total(last_row, file_blocks, has_exposure):
            raise totals_row_error(_describe_grand_total(last_row, "above"))
        if _is_grand_total(first_row, file_blocks, has_exposure):
            message = f"{_describe_grand_total(first_row, 'below')}\nDelete it. {record_advice}"
            raise reading_error(message, "footer_rows")
        if locations := [location for block in file_blocks for location in block.subtotal_locations]:
            raise reading_error(
                f"{locations[0]}: this row is the sum of the rows next to it, so it looks like a subtotal, and their "
                f"claims would be counted twice ({counted(len(locations), 'such row')}).\n"
                f"Delete such rows, or leave them out with `where`. {record_advice}",
                "footer_rows",
            )


def _describe_grand_total(row: _EndRow, side: str) -> str:
    subject = f"{row.claims:,.0f} claims are" if row.claims else "exposure is"
    return f"{row.location}: its {subject} the sum of all the rows {side}, so it looks like a totals row."


def _is_grand_total(row: _EndRow, blocks: Sequence[BlockRowSums], has_exposure: bool) -> bool:
    """Return whether a row in use is the sum of all the other rows of its file."""
    if not row.is_used:
        return False
    row_count = sum(block.row_count for block in blocks)
    other_claims = sum(block.claims for block in blocks) - row.claims
    sums_claims = other_claims == row.claims > 0
    if not has_exposure:
        stands_out = row.claims >= max(10, 3 * max(block.max_inner_claims for block in blocks))
        return bool(row_count > _ROWS_TO_MATCH_CLAIMS_ALONE and sums_claims and stands_out)
    other_exposure = sum(block.exposure for block in blocks) - row.exposure
    sums_exposure = row.exposure > 0 and abs(other_exposure - row.exposure) <= _EXPOSURE_TOLERANCE * row.exposure
    may_sum_exposure_alone = row.claims == 0 and row_count > _ROWS_TO_MATCH_EXPOSURE_ALONE
    return bool(row_count > _ROWS_TO_MATCH_BOTH and sums_exposure and (sums_claims or may_sum_exposure_alone))


def _find_subtotals(block: CheckedBlock, has_exposure: bool) -> Array:
    """Return the indices of the rows in use that are subtotals of the rows next to them.

    A single subtotal is enough if its label calls it one. Otherwise subtotals must follow one another in a chain, and
    hold at least a quarter of the block's claims.
    """
    is_labelled = _has_subtotal_label(block)
    min_claims = _MIN_SUBTOTAL_CLAIMS if has_exposure else 4 * _MIN_SUBTOTAL_CLAIMS
    candidates = np.flatnonzero(is_labelled | (block.claims >= min_claims))
    no_rows = candidates[:0]
    if not is_labelled[candidates].any() and 4 * block.claims[candidates].sum() < np.nansum(block.claims):
        return no_rows

    claims, exposure = (np.where(column > 0, column, 0.0) for column in (block.claims, block.exposure))
    exposure_to_match = exposure if has_exposure else None
    min_labelled_claims = 1 if has_exposure else _MIN_SUBTOTAL_CLAIMS
    min_chained = 2 if has_exposure else 3
    for stands_above in (False, True):
        sum_rows, is_chained = _find_adjacent_sums(claims, exposure_to_match, candidates, stands_above)
        labelled_sums = (is_labelled[sum_rows] & (claims[sum_rows] >= min_labelled_claims)).sum()
        # Most labelled rows must be sums, since in a level that is really called Total one may be a sum by chance.
        has_labelled_subtotals = 2 * labelled_sums > is_labelled[candidates].sum()
        has_chain = is_chained.sum() >= min_chained and 4 * claims[sum_rows[is_chained]].sum() >= claims.sum()
        if has_chain or has_labelled_subtotals:
            # Subtotals with too few claims to have been candidates stand out by their exposure.
            candidates = np.union1d(candidates, np.flatnonzero(exposure > 3 * np.median(exposure)))
            sum_rows, is_chained = _find_adjacent_sums(claims, exposure_to_match, candidates, stands_above)
            return np.sort(sum_rows[(is_labelled[sum_rows] | is_chained) & block.is_used[sum_rows]])
    return no_rows


def _has_subtotal_label(block: CheckedBlock) -> Array:
    """Return a mask of the rows in which some rating variable has a label such as "Total"."""
    is_labelled = np.zeros(len(block.is_used), dtype=bool)
    for column in block.columns.values():
        by_label = [
            len(label) < _MAX_LABEL_CHARACTERS and bool(SUBTOTAL_LABEL.search(label)) for label in column.labels
        ]
        if any(by_label):
            is_labelled |= np.array(by_label)[column.values]
    return is_labelled


def _find_adjacent_sums(
    claims: Array, exposure: Array | None, candidates: Array, stands_above: bool
) -> tuple[Array, Array]:
    """Return the candidates that are the sum of the rows just above them, or just below under `stands_above`.

    The second array says whether each is chained: its group of rows directly follows, or is followed by, another's.
    """
    last_row = len(claims) - 1
    if stands_above:
        claims = claims[::-1]
        exposure = None if exposure is None else exposure[::-1]
        candidates = last_row - candidates[::-1]
    sum_rows, run_starts = _find_sums_of_runs(claims, exposure, candidates)
    is_chained = np.isin(run_starts - 1, sum_rows) | np.isin(sum_rows + 1, run_starts)
    return (last_row - sum_rows if stands_above else sum_rows), is_chained


def _find_sums_of_runs(claims: Array, exposure: Array | None, candidates: Array) -> tuple[Array, Array]:
    """Return the candidates that equal the sum of two or more rows just before them, and the first row of each run.

    With C[i] the claims before row i, a run from row s sums to row r where C[s] = C[r] - claims[r]. Binary search finds
    the range of such s, which claim-free rows widen. The exposure then picks the nearest s in that range.
    """
    claims_before = np.append(0, np.cumsum(claims))
    claims_before_run = claims_before[candidates] - claims[candidates]
    starts = np.searchsorted(claims_before, claims_before_run)
    latest_starts = np.searchsorted(claims_before, claims_before_run, side="right") - 1
    is_sum = starts <= latest_starts
    if exposure is not None:
        exposure_before = np.append(0, np.cumsum(exposure))
        midpoints = (exposure_before[1:] + exposure_before[:-1]) / 2
        nearest_starts = np.searchsorted(midpoints, exposure_before[candidates] - exposure[candidates])
        starts = np.clip(nearest_starts, starts, np.maximum(latest_starts, starts))
        run_exposure = exposure_before[candidates] - exposure_before[starts]
        is_sum &= np.abs(run_exposure - exposure[candidates]) < _EXPOSURE_TOLERANCE * exposure[candidates]
    is_sum &= candidates - starts >= 2
    return candidates[is_sum], starts[is_sum]


def check_subtotal_levels(dataset: Dataset, name: str, levels: Sequence[str]) -> Iterator[Notice]:
    """Yield a warning for each empty or "Total" level of a factor whose claims repeat those of the other levels.

    Subtotals that stand apart from their rows, as SQL's ROLLUP gives them, make such a level.
    """
    has_exposure = bool(dataset.roles.exposure_columns)
    min_claims = 10 if has_exposure else 100
    for code, level in enumerate(levels):
        if level != "missing" and not SUBTOTAL_LABEL.search(level[:_MAX_LABEL_CHARACTERS]):
            continue
        exposure, claims = dataset.class_totals.by_level(name, len(levels))[:, code]
        share = claims / dataset.response
        has_subtotal_share = any(abs(share - subtotal_share) < 1e-12 for subtotal_share in _SUBTOTAL_SHARES)
        exposure_agrees = not has_exposure or abs(exposure / dataset.exposure - share) < 0.001
        if has_subtotal_share and exposure_agrees and claims >= min_claims:
            totals = "the claims and of the exposure" if has_exposure else "the claims"
            yield notice(
                "subtotal-level",
                f"The level {quoted(level)} of {quoted(name)} has {share:.0%} of {totals}, so its rows look like "
                "subtotals of the other rows, which would count claims again. If they are, leave them out with "
                "`where`.",
            )
