"""A claims file, checked and held whole: one entry for each claim, in an order in which a policy can find its own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ratefit.data.checks.amounts import NEGATIVE, total_of
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.checks.cells import check_defects, policy_numbers
from ratefit.data.checks.file import FileCheckStats
from ratefit.data.checks.rows import select_rows
from ratefit.data.claims.keys import keys_of
from ratefit.data.claims.payments import lines_of, not_payments, place_of, refuse_payments, summed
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


class _Read(NamedTuple):
    claims: pd.DataFrame
    in_file: ClaimTotals
    set_aside: ClaimTotals
    notices: list[Notice]


class _Block(NamedTuple):
    rows: list[pd.DataFrame]
    faults: Faults
    findings: FileCheckStats


def read_claims_table(extract: Extract, join: ClaimsJoin, amount: Sequence[str]) -> ClaimsTable:
    numbers = [join.id] if join.id else list(filter(is_claim_number, extract.shared_columns))
    taken = (EACH_ROW, join.date, *amount, *(column for _, column in join.match))
    numbers, conditions = [name for name in numbers if name not in taken], list(map(Condition.parse, join.where))
    # A limit on the amount is one on the claim's total: a recovery is no negative claim.
    on_totals = [
        each for each in conditions if (len(amount) > 1 or (join.id and numbers)) and is_limit_on_amount(each, amount)
    ]
    by_row = replace(join, where=tuple(c.text for c in conditions if c not in on_totals))
    rows, dated = _rows(extract, by_row, amount, numbers)
    read = submit(_claims, rows, extract.name, extract.spec, by_row, amount, numbers, on_totals)
    claims, found = submit(lambda own: own.claims, read), compute(lambda own: own._replace(claims=None), read)
    perils, notices = (
        compute(lambda own: sorted(own["peril"].unique()), claims),
        [*extract.notices, *found.notices],
    )
    return ClaimsTable(
        extract.name,
        claims,
        submit(ClaimsIndex.of, claims, dated),
        dated,
        perils,
        found.in_file,
        found.set_aside,
        notices,
    )


def _claims(
    found: _Block | None,
    name: str,
    spec: DataSpec,
    join: ClaimsJoin,
    amount: Sequence[str],
    numbers: list[str],
    on_totals: list[Condition],
) -> _Read:
    raise_faults(found.faults if found else None)
    if not found or not any(map(len, found.rows)):
        raise RatefitError(f"{name}: there are no claims in it.\nCheck that `claims` names the right file.")
    rows, notices = (
        pd.concat(found.rows, ignore_index=True),
        list(found.findings.check(ColumnRoles("", where=join.where), spec)),
    )
    if spec.footer_rows is None:
        _refuse_total(rows)
    if join.peril:
        rows = rows[rows["peril"] == join.peril]
    if join.id and numbers:
        notices += not_payments(rows[rows["kept"]], join.id, amount) if not join.peril else ()
        rows = summed(rows, join)
    for column in numbers if not join.id else ():
        refuse_payments(rows[rows["kept"]], column)
    used = rows["kept"].to_numpy()
    for each in on_totals:
        used = used & each.holds_for(rows["amount"].to_numpy())
    if not used.any() and not join.peril:
        raise RatefitError(f"{name}: `where` under `claims` leaves no claims. Check its conditions.")
    claims, aside = rows[used].reset_index(drop=True), rows[~used]
    _refuse_negative(claims, amount)
    in_file, set_aside = (
        ClaimTotals.from_amounts(each["amount"].to_numpy(), each["claims"].to_numpy()) for each in (rows, aside)
    )
    if len(aside) and not join.peril:
        share = (
            f", or {set_aside.amount / in_file.amount:.1%} of the cost,"
            if in_file.amount > 0 < set_aside.amount
            else ""
        )
        lines = lines_of(aside, range(len(aside)))
        notices.append(
            notice(
                "claims-left-out-by-where",
                f"`where` leaves {set_aside}{share} of {name} out of the premiums ({lines}).",
            )
        )
    return _Read(claims, in_file, set_aside, notices)


def is_limit_on_amount(condition: Condition, amount: Sequence[str]) -> bool:
    """A cost in several columns is named by their sum, as `paid + reserve`."""
    named = [condition.column] if len(amount) == 1 else condition.column.split("+")
    same = sorted(each.strip().casefold() for each in named) == sorted(each.casefold() for each in amount)
    return condition.is_ordering and not condition.other_column and same


def _rows(
    extract: Extract, join: ClaimsJoin, amount: Sequence[str], numbers: list[str]
) -> tuple[Remote[_Block], list[str]]:
    """With the columns of the key that hold dates."""
    keys, plan = (
        [column for _, column in join.match],
        ReadPlan(ColumnRoles("", where=join.where, missing=extract.spec.missing), {}),
    )
    dated, more = list(filter(extract.is_date_column, keys)), filter(None, (join.date, join.peril_column))
    pieces = plan.pieces(extract, [*keys, *numbers, *amount, *more], amount, [*dated, *filter(None, [join.date])])
    with job_executor() as workers:
        return workers.load(pieces).reduce_remote(_read, plan, join, amount, numbers, dated), dated


def _read(
    cells: CellBlock, plan: ReadPlan, join: ClaimsJoin, amount: Sequence[str], numbers: list[str], dated: list[str]
) -> _Block:
    rows, columns = BlockChecker(cells, plan.roles), [column for _, column in join.match]
    select_rows(rows)
    out, size = rows.block, len(cells)
    check_defects(rows, [*columns, *amount, *filter(None, (join.date, join.peril_column))], amount)
    keys, day, peril = keys_of(rows, columns, dated), np.zeros(size), pa.repeat("", size)
    if join.date:
        advice = "Fill it in, or leave out such rows with `where` under `claims`."
        day = rows.check_numbers(join.date, cells.days(join.date), advice, dated=True)
    if join.peril_column:
        labels = cells.labels(join.peril_column)
        rows.add_fault(
            join.peril_column, labels.is_empty, "the cell is empty", "Give each claim its peril.", listing=True
        )
        peril = pa.array([join.peril_groups.get(each, each) for each in labels.texts.to_pylist()], pa.string()).take(
            labels.codes
        )
    table: dict[str, Any] = {"file": f"{cells.locations.file}, {cells.locations.unit}"}
    table["line"] = cells.locations.select_rows(np.arange(size)).row_numbers
    table |= {
        "kept": out.is_used,
        "key": keys.texts.to_pandas(),
        "hash": keys.hashes,
        "keyless": keys.empty,
        "day": day,
    }
    table |= {
        "claims": 1.0,
        "amount": total_of(rows, amount, out.is_used) if amount else 0.0,
        "peril": peril.to_pandas(),
    }
    for name in numbers:
        codes, texts = policy_numbers(rows, name) if join.id else cells.labels(name)
        table[f"number {name}"] = texts.take(codes).to_pandas()
    return _Block([pd.DataFrame(table)], out.faults, out.file_stats)


def _refuse_total(rows: pd.DataFrame) -> None:
    for _, own in rows.groupby("file"):
        last, rest = own["amount"].iloc[-1], own["amount"].iloc[:-1]
        if len(own) > 3 and own["keyless"].iloc[-1] and abs(rest.sum() - last) < 1 < last:
            what = "its amount is the sum of all the rows above, so it looks like a totals row"
            raise totals_row_error(f"{place_of(own, -1)}: {what}.")


def _refuse_negative(claims: pd.DataFrame, amount: Sequence[str]) -> None:
    if len(negative := np.flatnonzero(claims["amount"] < 0)):
        cost = " + ".join(amount)
        lines, first = f": {lines_of(claims, negative)}" * (len(negative) > 1), negative[0]
        raise RatefitError(
            f"{place_of(claims, first)}, column {quoted(cost)}: the claim's cost of "
            f"{claims['amount'].iloc[first]:.15g} is negative ({counted(len(negative), 'such claim')}{lines}).\n"
            f'{NEGATIVE} under `claims`, as "{cost} >= 0". Rows that are payments are first added up by `id`.'
        )
