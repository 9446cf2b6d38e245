"""This module reads and checks a claims file, and holds it whole, with one row for each claim and an index to join by.

The file's rows are first read into a table with these columns:

    file, line      the row's location; `file` ends in the word "line" or "row"
    is_used         whether the row meets `where`
    key, hash       the key that ties the claim to its policy, and its hash
    has_empty_key   whether a column of that key is empty
    day             the day of the loss, or 0 if the join has no date
    claims, amount  1, and the sum of the amount columns
    peril           the peril's name, or "" if the book has no perils
    number NAME     each column that may hold the claim number
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ratefit.arrays import Array
from ratefit.data.checks.amounts import NEGATIVE_AMOUNT_ADVICE, read_total_amount
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.checks.cells import check_defects, read_identifiers
from ratefit.data.checks.file import FileCheckStats
from ratefit.data.checks.rows import select_rows
from ratefit.data.claims.keys import read_join_keys
from ratefit.data.claims.payments import (
    check_rows_are_payments,
    claim_number_key,
    list_lines,
    locate_row,
    refuse_repeated_claim_numbers,
    sum_payments,
)
from ratefit.data.claims_table import ClaimsIndex, ClaimsTable
from ratefit.data.columns.hints import is_claim_number
from ratefit.data.conditions import Condition
from ratefit.data.costs import ClaimTotals
from ratefit.data.faults import Faults, raise_faults
from ratefit.data.read_plan import ReadPlan
from ratefit.data.roles import EACH_ROW, ClaimsJoin, ColumnRoles
from ratefit.errors import RatefitError, counted, quoted
from ratefit.io.cells import CellBlock
from ratefit.io.extract import Extract
from ratefit.io.layout import totals_row_error
from ratefit.io.spec import DataSpec
from ratefit.notices import Notice, notice
from ratefit.parallel.context import compute, job_executor, submit
from ratefit.parallel.partitions import Remote


class _ClaimsLayout(NamedTuple):
    """The columns and the conditions of a claims file."""

    join: ClaimsJoin  # its `where` has only the conditions that are tested on each row
    amount_columns: Sequence[str]
    number_columns: list[str]  # the column that `id` names, or else those that are named like a claim number
    date_key_columns: list[str]
    total_conditions: list[Condition]  # limits on the amount that are tested on each claim's total

    @property
    def date_and_peril_columns(self) -> list[str]:
        return list(filter(None, (self.join.date, self.join.peril_column)))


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


def read_claims_table(extract: Extract, join: ClaimsJoin, amount_columns: Sequence[str]) -> ClaimsTable:
    """Return a claims file checked, with its payments summed, its conditions applied, and its index built."""
    layout = _resolve_layout(extract, join, amount_columns)
    selected = submit(_select_claims, _read_rows(extract, layout), extract.name, extract.spec, layout)
    claims = submit(lambda selection: selection.claims, selected)
    summary = compute(lambda selection: selection.summary, selected)
    perils = compute(lambda table: sorted(table["peril"].unique()), claims)
    return ClaimsTable(
        name=extract.name,
        claims=claims,
        index=submit(ClaimsIndex.from_claims, claims, layout.date_key_columns),
        date_key_columns=layout.date_key_columns,
        perils=perils,
        in_file=summary.in_file,
        set_aside=summary.set_aside,
        notices=[*extract.notices, *summary.notices],
    )


def is_limit_on_amount(condition: Condition, amount_columns: Sequence[str]) -> bool:
    """Return whether a condition bounds the claim amount, which for several columns is named as `paid + reserve`."""
    named_columns = [condition.column] if len(amount_columns) == 1 else condition.column.split("+")
    folded_names = sorted(name.strip().casefold() for name in named_columns)
    names_amount = folded_names == sorted(column.casefold() for column in amount_columns)
    return condition.is_ordering and not condition.other_column and names_amount


def _resolve_layout(extract: Extract, join: ClaimsJoin, amount_columns: Sequence[str]) -> _ClaimsLayout:
    """Return which columns may hold the claim number, which hold dates, and which conditions are on a claim's total."""
    candidates = [join.id] if join.id else filter(is_claim_number, extract.shared_columns)
    not_claim_numbers = (EACH_ROW, join.date, *amount_columns, *join.claims_key_columns)
    number_columns = [column for column in candidates if column not in not_claim_numbers]
    conditions = list(map(Condition.parse, join.where))
    total_conditions = []
    if len(amount_columns) > 1 or (join.id and number_columns):
        # A limit on the amount applies to the claim's total, because a recovery is not a negative claim.
        total_conditions = [condition for condition in conditions if is_limit_on_amount(condition, amount_columns)]
    row_conditions = tuple(condition.text for condition in conditions if condition not in total_conditions)
    return _ClaimsLayout(
        join=replace(join, where=row_conditions),
        amount_columns=amount_columns,
        number_columns=number_columns,
        date_key_columns=list(filter(extract.is_date_column, join.claims_key_columns)),
        total_conditions=total_conditions,
    )


def _read_rows(extract: Extract, layout: _ClaimsLayout) -> Remote[_ClaimRows]:
    """Return the rows of the whole file, which on a cluster stay with the workers."""
    join = layout.join
    plan = ReadPlan(ColumnRoles("", where=join.where, missing=extract.spec.missing), {})
    columns = [*join.claims_key_columns, *layout.number_columns, *layout.amount_columns, *layout.date_and_peril_columns]
    date_columns = [*layout.date_key_columns, *filter(None, [join.date])]
    pieces = plan.pieces(extract, columns, numeric=layout.amount_columns, dated=date_columns)
    with job_executor() as executor:
        return executor.load(pieces).reduce_remote(_read_block, plan.roles, layout)


def _read_block(cells: CellBlock, roles: ColumnRoles, layout: _ClaimsLayout) -> _ClaimRows:
    """Return a block of the file as the table that the module's docstring describes, with its faults counted."""
    join, amount_columns = layout.join, layout.amount_columns
    checker = BlockChecker(cells, roles)
    block = checker.block
    select_rows(checker)
    check_defects(checker, [*join.claims_key_columns, *amount_columns, *layout.date_and_peril_columns], amount_columns)
    keys = read_join_keys(checker, join.claims_key_columns, layout.date_key_columns)
    days = np.zeros(len(cells))
    if join.date:
        advice = "Fill it in, or leave out such rows with `where` under `claims`."
        days = checker.check_numbers(join.date, cells.days(join.date), advice, dated=True)
    perils = _read_perils(checker, join)
    table: dict[str, Any] = {
        "file": f"{cells.locations.file}, {cells.locations.unit}",
        "line": cells.locations.select_rows(np.arange(len(cells))).row_numbers,
        "is_used": block.is_used,
        "key": keys.texts.to_pandas(),
        "hash": keys.hashes,
        "has_empty_key": keys.is_empty,
        "day": days,
        "claims": 1.0,
        "amount": read_total_amount(checker, amount_columns, block.is_used) if amount_columns else 0.0,
        "peril": perils.to_pandas(),
    }
    for column in layout.number_columns:
        codes, texts = read_identifiers(checker, column) if join.id else cells.labels(column)
        table[claim_number_key(column)] = texts.take(codes).to_pandas()
    return _ClaimRows([pd.DataFrame(table)], block.faults, block.file_stats)


def _read_perils(checker: BlockChecker, join: ClaimsJoin) -> pa.Array:
    """Return each row's peril, after merging labels into their groups, or "" if the book has no perils."""
    if not join.peril_column:
        return pa.repeat("", len(checker.cells))
    labels = checker.cells.labels(join.peril_column)
    advice = "Give each claim its peril."
    checker.add_fault(join.peril_column, labels.is_empty, "the cell is empty", advice, listing=True)
    perils = [join.peril_groups.get(label, label) for label in labels.texts.to_pylist()]
    return pa.array(perils, pa.string()).take(labels.codes)


def _select_claims(file_rows: _ClaimRows | None, name: str, spec: DataSpec, layout: _ClaimsLayout) -> _SelectedClaims:
    """Return the claims that meet the conditions, with one row each, or raise the faults of the file.

    For a single peril, the notices about payments and conditions are left out, because the whole book has given them.
    """
    join = layout.join
    raise_faults(file_rows.faults if file_rows else None)
    if not file_rows or not any(map(len, file_rows.tables)):
        raise RatefitError(f"{name}: there are no claims in it.\nCheck that `claims` names the right file.")
    rows = pd.concat(file_rows.tables, ignore_index=True)
    notices = file_rows.file_stats.check(ColumnRoles("", where=join.where), spec)
    if spec.footer_rows is None:
        _refuse_totals_row(rows)
    if join.peril:
        rows = rows[rows["peril"] == join.peril]
    if join.id and layout.number_columns:
        if not join.peril:
            notices += check_rows_are_payments(rows[rows["is_used"]], join.id, layout.amount_columns)
        rows = sum_payments(rows, join)
    else:
        for column in layout.number_columns:
            refuse_repeated_claim_numbers(rows[rows["is_used"]], column)

    is_used = rows["is_used"].to_numpy()
    for condition in layout.total_conditions:
        is_used = is_used & condition.holds_for(rows["amount"].to_numpy())
    return _split_claims(rows, is_used, name, layout, notices)


def _split_claims(
    rows: pd.DataFrame, is_used: Array, name: str, layout: _ClaimsLayout, notices: list[Notice]
) -> _SelectedClaims:
    """Return the claims in use, and account for the others. Raise if none is left, or if one has a negative amount."""
    is_whole_book = not layout.join.peril
    if is_whole_book and not is_used.any():
        raise RatefitError(f"{name}: `where` under `claims` leaves no claims. Check its conditions.")
    claims = rows[is_used].reset_index(drop=True)
    _refuse_negative_amounts(claims, layout.amount_columns)
    unused = rows[~is_used]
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


def _refuse_negative_amounts(claims: pd.DataFrame, amount_columns: Sequence[str]) -> None:
    """Raise if the total amount of any claim is negative."""
    negative_rows = np.flatnonzero(claims["amount"] < 0)
    if not len(negative_rows):
        return
    first = negative_rows[0]
    amount_name = " + ".join(amount_columns)
    count = counted(len(negative_rows), "such claim")
    if len(negative_rows) > 1:
        count += f": {list_lines(claims, negative_rows)}"
    raise RatefitError(
        f"{locate_row(claims, first)}, column {quoted(amount_name)}: the claim's cost of "
        f"{claims['amount'].iloc[first]:.15g} is negative ({count}).\n"
        f'{NEGATIVE_AMOUNT_ADVICE} under `claims`, as "{amount_name} >= 0". Rows that are payments are first added up '
        "by `id`."
    )
