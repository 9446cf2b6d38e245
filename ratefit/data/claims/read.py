"""This module reads and checks a claims file, and holds it whole, with one row for each claim and an index to join by.

The file's rows are first read into a table with these columns:

    file, line      the row's location; `file` ends in the word "line" or "row"
    is_used         whether the row meets `where`
    fails_on_amount whether only a condition on the amount leaves the row out
    key, hash       the key that ties the claim to its policy, and its hash
    has_empty_key   whether a column of that key is empty
    day             the day of the loss, or 0 if the join has no date
    valued          the day at which the row values its claim, or 0 if the file does not say
    reported        the day on which the claim was reported, or NaN if the file does not say
    booked          the day of the transaction or valuation, or NaN if the file does not say
    claims, amount  the number of claims, which is 1 without a `count`, and their amount
    peril           the peril's name, or "" if the book has no perils
    dates, others   hashes of the claim's further dates, and of all its further columns, by which copies are found
    number NAME     each column that may hold the claim number
    count NAME      each column that may count the row's claims, although the config does not say so
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ratefit import limits
from ratefit.arrays import Array
from ratefit.data.checks.amounts import (
    NEGATIVE_AMOUNT_ADVICE,
    dropped_recovery_notices,
    lost_claim_notices,
    read_total_amount,
    warn_of_positive_recovery_rows,
    warn_of_unused_recoveries,
)
from ratefit.data.checks.block_checker import BlockChecker, DroppedRows
from ratefit.data.checks.cells import check_defects, read_identifiers
from ratefit.data.checks.file import FileCheckStats
from ratefit.data.checks.rows import select_rows
from ratefit.data.claims.bookings import (
    booking_history,
    counted_bookings,
    valuation_notices,
    value_claims,
    with_bookings,
)
from ratefit.data.claims.counts import uncounted_claim_notices
from ratefit.data.claims.duplicates import drop_duplicates, duplicate_notices, find_copies
from ratefit.data.claims.keys import hash_rows, read_join_keys
from ratefit.data.claims.layout import ClaimsLayout, resolve_layout
from ratefit.data.claims.payments import (
    check_rows_are_payments,
    claim_number_key,
    list_lines,
    locate_row,
    refuse_repeated_claim_numbers,
    sum_payments,
)
from ratefit.data.claims_table import ClaimsIndex, ClaimsTable
from ratefit.data.costs import ClaimTotals
from ratefit.data.faults import Faults, raise_faults
from ratefit.data.read_plan import ReadPlan
from ratefit.data.roles import ClaimsJoin, ColumnRoles
from ratefit.errors import RatefitError, counted, quoted
from ratefit.io.cells import CellBlock
from ratefit.io.extract import Extract
from ratefit.io.layout import totals_row_error
from ratefit.io.spec import DataSpec
from ratefit.notices import Notice, notice
from ratefit.parallel.context import compute, job_executor, submit
from ratefit.parallel.partitions import Remote, add_results


class _ClaimRows(NamedTuple):
    """The rows of a block of a claims file, with their faults. Those of several blocks add up field by field."""

    tables: list[pd.DataFrame]
    faults: Faults
    file_stats: FileCheckStats


class _ClaimsSummary(NamedTuple):
    """The small results of reading a claims file, which are brought back from the workers."""

    in_file: ClaimTotals
    set_aside: ClaimTotals
    notices: list[Notice]


class _SelectedClaims(NamedTuple):
    """The claims in use, with one row each, and the summary of the file."""

    claims: pd.DataFrame
    summary: _ClaimsSummary
    history: pd.DataFrame | None = None  # the bookings, if the claims are valued at a date


def read_claims_table(extract: Extract, roles: ColumnRoles) -> ClaimsTable:
    """Return a claims file checked, with its payments summed, its conditions applied, and its index built."""
    layout = resolve_layout(extract, roles)
    selected = submit(_select_claims, _read_rows(extract, layout), extract.name, extract.spec, layout)
    claims = submit(lambda selection: selection.claims, selected)
    summary = compute(lambda selection: selection.summary, selected)
    perils = compute(lambda table: sorted(table["peril"].unique()), claims)
    return ClaimsTable(
        name=extract.name,
        claims=claims,
        index=submit(ClaimsIndex.from_claims, claims, layout.date_key_columns),
        history=submit(lambda selection: selection.history, selected),
        has_booking_dates=layout.has_booking_dates,
        date_key_columns=layout.date_key_columns,
        perils=perils,
        in_file=summary.in_file,
        set_aside=summary.set_aside,
        notices=[*extract.notices, *summary.notices],
    )


def _read_rows(extract: Extract, layout: ClaimsLayout) -> Remote[_ClaimRows]:
    """Return the rows of the whole file, which on a cluster stay with the workers."""
    join = layout.join
    plan = ReadPlan(ColumnRoles("", where=join.where, missing=extract.spec.missing), {})
    columns = [
        *layout.checked_columns,
        *layout.number_columns,
        *layout.possible_count_columns,
        *layout.possible_recovery_columns,
        *layout.type_columns,
        *filter(None, [layout.valuation_column]),
        *layout.compared_columns,
    ]
    date_columns = [*layout.date_key_columns, *join.date_columns, *filter(None, [layout.valuation_column])]
    pieces = plan.pieces(extract, list(dict.fromkeys(columns)), numeric=layout.summed_columns, dated=date_columns)
    with job_executor() as executor:
        return executor.load(pieces).reduce_remote(_read_block, plan.roles, layout)


def _read_block(cells: CellBlock, roles: ColumnRoles, layout: ClaimsLayout) -> _ClaimRows:
    """Return a block of the file as the table that the module's docstring describes, with its faults counted."""
    join = layout.join
    checker = BlockChecker(cells, roles)
    block = checker.block
    select_rows(checker)
    check_defects(checker, layout.checked_columns, layout.summed_columns)
    keys = read_join_keys(checker, join.claims_key_columns, layout.date_key_columns)
    days = _read_days(checker, join.date) if join.date else np.zeros(len(cells))
    claims, amount = _read_claims_and_amount(checker, layout)
    for column in layout.possible_recovery_columns:
        warn_of_unused_recoveries(checker, column, layout.roles)
    for column in layout.type_columns:
        warn_of_positive_recovery_rows(checker, column, amount)
    fails_on_amount = checker.fails_only_on(*layout.roles.amount)
    table: dict[str, Any] = {
        "file": f"{cells.locations.file}, {cells.locations.unit}",
        "line": cells.locations.select_rows(np.arange(len(cells))).row_numbers,
        "is_used": block.is_used,
        "fails_on_amount": False if fails_on_amount is None else fails_on_amount,
        "key": keys.texts.to_pandas(),
        "hash": keys.hashes,
        "has_empty_key": keys.is_empty,
        "day": days,
        "valued": np.nan_to_num(cells.days(layout.valuation_column).values) if layout.valuation_column else 0.0,
        "reported": _read_days_after_loss(checker, join.reported, days, join),
        "booked": _read_days_after_loss(
            checker, layout.booking_column if layout.roles.as_of else join.booked, days, join
        ),
        "claims": claims,
        "amount": amount,
        "peril": _read_perils(checker, join).to_pandas(),
        "dates": hash_rows(checker, layout.claim_date_columns, are_identifiers=False)[0],
        "others": hash_rows(checker, layout.compared_columns, are_identifiers=False)[0],
    }
    for column in layout.number_columns:
        codes, texts = read_identifiers(checker, column) if join.id else cells.labels(column)
        table[claim_number_key(column)] = texts.take(codes).to_pandas()
    for column in layout.possible_count_columns:
        table[f"count {column}"] = cells.numbers(column).values
    return _ClaimRows([pd.DataFrame(table)], block.faults, block.file_stats)


def _read_days(checker: BlockChecker, column: str) -> Array:
    advice = "Fill it in, or leave out such rows with `where` under `claims`."
    return checker.check_numbers(column, checker.cells.days(column), advice, dated=True)


def _read_days_after_loss(
    checker: BlockChecker, column: str | None, loss_days: Array, join: ClaimsJoin
) -> Array | float:
    """Return a column of dates that cannot precede the loss, such as that of the report, or NaN if there is none."""
    if column is None:
        return np.nan
    days = _read_days(checker, column)
    if join.date:
        problem = f"{{}} is before the date of the loss, in {quoted(join.date)}"
        advice = (
            "Check that the columns are not swapped, and that both have the same order of day and month. Then correct "
            f'the dates, or leave out such rows with `where` under `claims`, as "{column} >= {join.date}".'
        )
        checker.add_fault(column, days < loss_days, problem, advice, listing=True)
    return days


def _read_claims_and_amount(checker: BlockChecker, layout: ClaimsLayout) -> tuple[Array, Array]:
    """Return the number of claims that each row stands for, and their amount, which is 0 if the config has none."""
    count_column = layout.join.count
    claims = np.ones(len(checker.cells))
    if count_column:
        claims = checker.read_numbers(count_column, "Give each row its number of claims.")
        is_not_count = (claims < 0) | (claims % 1 > 0) | (claims > limits.CLAIMS)
        advice = f"`count` is a whole number of claims, from 0 to {limits.CLAIMS:,}."
        checker.add_fault(count_column, is_not_count, "{} is not a number of claims", advice)
    if not layout.roles.amount:
        return claims, np.zeros(len(claims))
    amount = read_total_amount(checker, layout.roles, claims != 0)
    if count_column:
        advice = "Correct the count, or the cost. `amount` is the total cost of the row's claims."
        checker.add_fault(count_column, (claims == 0) & (amount > 0), "the row has a cost but no claim", advice)
    return claims, np.where(claims == 0, np.nan_to_num(amount), amount)


def _read_perils(checker: BlockChecker, join: ClaimsJoin) -> pa.Array:
    """Return each row's peril, after merging labels into their groups, or "" if the book has no perils."""
    if not join.peril_column:
        return pa.repeat("", len(checker.cells))
    labels = checker.cells.labels(join.peril_column)
    advice = "Give each claim its peril."
    checker.add_fault(join.peril_column, labels.is_empty, "the cell is empty", advice, listing=True)
    perils = [join.peril_groups.get(label, label) for label in labels.texts.to_pylist()]
    return pa.array(perils, pa.string()).take(labels.codes)


def _select_claims(file_rows: _ClaimRows | None, name: str, spec: DataSpec, layout: ClaimsLayout) -> _SelectedClaims:
    """Return the claims that meet the conditions, with one row each, or raise the faults of the file.

    For a single peril, the notices about the rows and the conditions are left out, because the whole book has given
    them.
    """
    join = layout.join
    raise_faults(file_rows.faults if file_rows else None)
    if not file_rows or not any(map(len, file_rows.tables)):
        raise RatefitError(f"{name}: there are no claims in it.\nCheck that `claims` names the right file.")
    rows = pd.concat(file_rows.tables, ignore_index=True)
    notices = file_rows.file_stats.check(ColumnRoles("", where=join.where), spec)
    if spec.footer_rows is None:
        _refuse_totals_row(rows)
    rows = rows[(rows["claims"] != 0) | (rows["amount"] != 0)]  # A row with a `count` of 0 holds nothing.
    if join.duplicates == "drop":
        rows, dropping_notices = drop_duplicates(rows, layout, name)
        notices += dropping_notices
    as_of = layout.roles.as_of
    if as_of:
        rows = with_bookings(rows, layout)
    claims, combining_notices = _combine_rows(rows, name, layout)
    notices += combining_notices
    if not as_of:
        return _split_claims(_apply_total_conditions(claims, layout), name, layout, notices)

    bookings = counted_bookings(rows[rows["peril"] == join.peril] if join.peril else rows, layout)
    claims, later = value_claims(claims, bookings, as_of, name)
    claims = _apply_total_conditions(claims, layout)
    if not join.peril:
        notices += valuation_notices(claims, bookings, later, layout, as_of)
    claims, (in_file, set_aside, notices), _ = _split_claims(claims, name, layout, notices)
    summary = _ClaimsSummary(add_results(in_file, later), add_results(set_aside, later), notices)
    return _SelectedClaims(claims, summary, booking_history(claims, bookings, as_of))


def _combine_rows(rows: pd.DataFrame, name: str, layout: ClaimsLayout) -> tuple[pd.DataFrame, list[Notice]]:
    """Return one row for each claim of the peril, which is its latest valuation or the sum of its payments."""
    join = layout.join
    notices: list[Notice] = []
    if join.duplicates == "latest":
        rows, notices = drop_duplicates(rows, layout, name)
    if join.peril:
        rows = rows[rows["peril"] == join.peril]
    else:
        notices += _check_rows(rows[rows["is_used"]], layout)
    if layout.sums_payments:
        return sum_payments(rows, join), notices
    for column in layout.number_columns:
        refuse_repeated_claim_numbers(rows[rows["is_used"]], column, find_copies(rows[rows["is_used"]]))
    return rows, notices


def _apply_total_conditions(claims: pd.DataFrame, layout: ClaimsLayout) -> pd.DataFrame:
    """Return the claims with those whose total fails a condition on the amount marked as not in use."""
    for condition in layout.total_conditions:
        fails = claims["is_used"] & ~condition.holds_for(claims["amount"].to_numpy())
        claims = claims.assign(is_used=claims["is_used"] & ~fails, fails_on_amount=claims["fails_on_amount"] | fails)
    return claims


def _check_rows(rows: pd.DataFrame, layout: ClaimsLayout) -> Iterator[Notice]:
    """Yield a notice for each sign that the rows in use are not what the config takes them for."""
    join = layout.join
    if not join.duplicates:
        yield from duplicate_notices(rows)
    if join.id and layout.sums_payments:
        yield from check_rows_are_payments(rows, join.id, layout.roles.amount, may_have_copies=not join.duplicates)
    for column in layout.possible_count_columns:
        yield from uncounted_claim_notices(column, rows[f"count {column}"].to_numpy(), rows["hash"].to_numpy())


def _split_claims(rows: pd.DataFrame, name: str, layout: ClaimsLayout, notices: list[Notice]) -> _SelectedClaims:
    """Return the claims in use, and account for the others.

    Raise if none is left, or if one has a negative amount and recoveries are not to be netted off.
    """
    is_whole_book = not layout.join.peril
    if is_whole_book and not rows["is_used"].any():
        raise RatefitError(f"{name}: `where` under `claims` leaves no claims. Check its conditions.")
    claims = rows[rows["is_used"]].reset_index(drop=True)
    if not layout.roles.nets_recoveries:
        _refuse_negative_amounts(claims, layout)
    unused = rows[~rows["is_used"]]
    in_file, set_aside = _claim_totals(rows), _claim_totals(unused)
    if is_whole_book and len(unused):
        left_out = str(set_aside)
        if in_file.amount > 0 and set_aside.amount > 0:
            left_out += f", or {set_aside.amount / in_file.amount:.1%} of the cost,"
        message = (
            f"The conditions on the claims leave {left_out} out of the premiums. See `where` under `claims`, and "
            f"{name}, {list_lines(unused, range(len(unused)))}."
        )
        notices = [*notices, notice("claims-left-out-by-where", message)]
        is_incomplete = (unused["fails_on_amount"] & unused["amount"].isna()) | unused["day"].isna()
        remedy = "Fill in their dates and their amounts, with the reserve for a claim that is open."
        lost_claims = unused["claims"][is_incomplete].sum()
        notices += lost_claim_notices(lost_claims, claims["claims"].sum(), "have no amount or no date", remedy)
        recoveries = unused[unused["fails_on_amount"] & (unused["amount"] < 0)]
        if len(recoveries):
            dropped = DroppedRows([locate_row(recoveries, 0)], len(recoveries), -recoveries["amount"].sum())
            notices += dropped_recovery_notices(dropped, claims["amount"].sum())
    return _SelectedClaims(claims, _ClaimsSummary(in_file, set_aside, notices))


def _claim_totals(rows: pd.DataFrame) -> ClaimTotals:
    return ClaimTotals.from_amounts(rows["amount"].to_numpy(), rows["claims"].to_numpy())


def _refuse_totals_row(rows: pd.DataFrame) -> None:
    """Raise if the last row of a file has no key, and its amount is within 1 of the sum of the rows above."""
    for _, file_rows in rows.groupby("file"):
        amounts = file_rows["amount"]
        last_amount = amounts.iloc[-1]
        is_sum = last_amount > 1 and abs(amounts.iloc[:-1].sum() - last_amount) < 1
        if len(file_rows) > 3 and file_rows["has_empty_key"].iloc[-1] and is_sum:
            problem = "its amount is the sum of all the rows above, so it looks like a totals row"
            raise totals_row_error(f"{locate_row(file_rows, -1)}: {problem}.")


def _refuse_negative_amounts(claims: pd.DataFrame, layout: ClaimsLayout) -> None:
    """Raise if the total amount of any claim is negative."""
    negative_rows = np.flatnonzero(claims["amount"] < 0)
    if not len(negative_rows):
        return
    first = negative_rows[0]
    advice = NEGATIVE_AMOUNT_ADVICE
    if not layout.sums_payments:
        advice += " If the rows are payments, name the claim number under `claims`, as `id`, so that they are added up."
    count = counted(len(negative_rows), "such claim")
    if len(negative_rows) > 1:
        count += f": {list_lines(claims, negative_rows)}"
    raise RatefitError(
        f"{locate_row(claims, first)}, column {quoted(layout.roles.amount_formula)}: the claim's cost of "
        f"{claims['amount'].iloc[first]:.15g} is negative ({count}).\n{advice}"
    )
