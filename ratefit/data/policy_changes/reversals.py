"""This module nets off reversals, which are rows that take back the exposure, claims or cost of an earlier row.

A reversal is merged into the nearest row before it that has the same policy and rating values. If that leaves an
impossible record, such as a claim with no exposure, further rows are merged in until the record is possible.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.checks.amounts import AMOUNT_DECIMALS
from ratefit.data.checks.block_checker import BlockChecker, DroppedRows
from ratefit.data.checks.tags import row_ids
from ratefit.data.claims.keys import hash_rows
from ratefit.data.roles import ColumnRoles
from ratefit.data.row_corrections import NETTED_OFF, NOTHING_TO_REVERSE, RowCorrections
from ratefit.errors import counted
from ratefit.notices import Notice, notice

_EXPOSURE, _CLAIMS, _FIRST_AMOUNT = 0, 1, 2  # the positions of these values in a row's entry
_ROUNDING_SHARE = 1e-9  # A net exposure that is this small a share of the gross exposure is floating-point error.


def summed_columns(roles: ColumnRoles) -> list[str]:
    """Return the columns that netting adds up: the exposure, and then any claim count and amounts on the row."""
    return [*roles.exposure_columns, *roles.outcome_columns]


def read_entries(checker: BlockChecker, rating_columns: Sequence[str]) -> pd.DataFrame:
    """Return a table of the rows in use, indexed by row ID, with their group and then the `summed_columns` by position.

    A row with a cell that cannot be read is left out, and so is refused later in the usual way.
    """
    roles = checker.roles
    policy_hashes, _ = hash_rows(checker, roles.risk_columns, are_identifiers=True)
    rating_hashes, _ = hash_rows(checker, rating_columns, are_identifiers=False)
    columns = [checker.cells.ledger_numbers(column) for column in summed_columns(roles)]
    exposure = columns[_EXPOSURE].values
    is_readable = ~np.isnan(exposure) & ~np.any([column.is_unreadable for column in columns], axis=0)
    if roles.outcome_columns and roles.empty_claims == "error":
        is_readable &= ~columns[_CLAIMS].is_empty | (exposure < 0)
    entries: dict[Any, Array] = {"group": policy_hashes ^ (rating_hashes << np.uint64(1))}
    entries |= {position: column.values for position, column in enumerate(columns)}
    return pd.DataFrame(entries, index=row_ids(checker.cells)).iloc[np.flatnonzero(checker.block.is_used & is_readable)]


def net_reversals(blocks: Sequence[pd.DataFrame] | None, roles: ColumnRoles) -> RowCorrections:
    """Return the corrections that put each net total on the first of its rows, and set the other rows aside."""
    if not blocks:
        return RowCorrections(np.zeros(0), {}, {})
    entries = pd.concat(blocks)
    is_reversal = _is_impossible(np.nan_to_num(entries.iloc[:, 1:].to_numpy(float)).T)
    entries = entries[entries["group"].isin(entries["group"][is_reversal])].sort_values("group", kind="stable")
    values = entries.iloc[:, 1:].to_numpy(float)

    net_values = np.full(values.shape, np.nan)
    is_netted_off, has_nothing_to_reverse = np.zeros((2, len(values)), dtype=bool)
    for rows in _merged_rows(entries["group"].to_numpy(), np.nan_to_num(values)):
        totals = _net_totals(np.nan_to_num(values[rows]))
        if totals[_EXPOSURE] < 0:
            has_nothing_to_reverse[rows] = True
        elif rows.stop - rows.start > 1:
            is_netted_off[rows] = True
            is_netted_off[rows.start] = not totals.any()
            net_values[rows] = 0.0
            # An amount that is empty on all the rows stays empty, and is refused if there is a claim.
            net_values[rows.start] = np.where(np.isnan(values[rows]).all(axis=0), np.nan, totals)
    return RowCorrections.from_rows(
        entries.index.to_numpy(),
        dict(zip(summed_columns(roles), net_values.T, strict=True)),
        {NETTED_OFF: is_netted_off, NOTHING_TO_REVERSE: has_nothing_to_reverse},
    )


def _merged_rows(groups: Array, values: Array) -> Iterator[slice]:
    """Yield the runs of rows that each become one record. The rows are sorted by group, and then in file order."""
    group_starts = np.flatnonzero(np.append(True, groups[1:] != groups[:-1])[: len(groups)]).tolist()
    for group_start, group_stop in zip(group_starts, [*group_starts[1:], len(groups)], strict=False):
        starts: list[int] = []
        sums: list[Array] = []  # for each run so far, its totals and then its gross exposure
        for row in range(group_start, group_stop):
            starts.append(row)
            sums.append(np.append(values[row], abs(values[row, _EXPOSURE])))
            while len(sums) > 1 and (
                _needs_more_rows(sums[-2], starts[-1] - starts[-2]) or _needs_more_rows(sums[-1], row + 1 - starts[-1])
            ):
                starts.pop()
                last_sums = sums.pop()
                sums[-1] = sums[-1] + last_sums
        yield from map(slice, starts, [*starts[1:], group_stop])


def _needs_more_rows(sums: Array, row_count: int) -> bool:
    """Return whether a run is an impossible record, or has had all its claims taken back but not its cost."""
    totals = _round_totals(sums)
    has_cost_without_claim = totals[_FIRST_AMOUNT:].any() and not totals[_CLAIMS]
    return bool(_is_impossible(totals) or (row_count > 1 and has_cost_without_claim))


def _net_totals(values: Array) -> Array:
    return _round_totals(np.append(values.sum(axis=0), np.abs(values[:, _EXPOSURE]).sum()))


def _round_totals(sums: Array) -> Array:
    """Return a run's totals without their floating-point error, given those totals and then its gross exposure."""
    totals = sums[:-1].copy()
    totals[_CLAIMS:] = totals[_CLAIMS:].round(AMOUNT_DECIMALS)
    if abs(totals[_EXPOSURE]) <= _ROUNDING_SHARE * sums[-1]:
        totals[_EXPOSURE] = 0.0
    return totals


def _is_impossible(totals: Array) -> Array:
    """Return whether totals have a negative exposure or claim count, or have claims or a cost without any exposure.

    The first axis runs over the `summed_columns`. Any second axis runs over rows, and gives the result its shape.
    """
    has_negative_volume = (totals[:_FIRST_AMOUNT] < 0).any(axis=0)
    return np.asarray(has_negative_volume | ((totals[_EXPOSURE] == 0) & totals[_CLAIMS:].any(axis=0)))


def dropped_reversal_notice(dropped: DroppedRows, is_by_condition: bool, fitted_exposure: float) -> Notice:
    """Return the notice about negative exposure that `where` leaves out, or else that netting finds no row for."""
    if is_by_condition:
        finding = "a condition leaves out this row of negative exposure"
        advice = "Remove the condition from `where`, and set `reversals: net`."
    else:
        finding = "this reversal is set aside, as the rows with its policy and rating values have too little exposure"
        advice = "Give each reversal the `policy` and the rating values of the row that it reverses."
    return notice(
        "reversals-left-out" if is_by_condition else "reversals-unmatched",
        f"{dropped.locations[0]}: {finding} ({counted(dropped.row_count, 'such row')}). If the cover that these rows "
        f"cancel is fitted, the exposure is overstated by {dropped.total:,.2f}, or "
        f"{dropped.total / fitted_exposure:.1%} of it, and the rates are too low. {advice}",
    ).with_location()
