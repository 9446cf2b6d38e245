"""A claims file, checked and held whole: one entry for each claim, in an order in which a policy can find its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ratefit.arrays import Array
from ratefit.data.amounts import NEGATIVE
from ratefit.data.checks import Checker
from ratefit.data.costs import Money
from ratefit.data.faults import Faults, raise_faults
from ratefit.data.findings import Findings
from ratefit.data.flaws import check_flaws, policy_numbers
from ratefit.data.join import Index
from ratefit.data.keys import keys_of, shown
from ratefit.data.names import is_claim_number
from ratefit.data.partitions import add_all, apply
from ratefit.data.plan import EACH_ROW, Join, Plan, Roles
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.reading.cells import Cells
from ratefit.reading.extract import Extract
from ratefit.reading.layout import TOTALS_ADVICE


@dataclass(frozen=True, eq=False)
class Ledger:
    name: str
    claims: pd.DataFrame  # those in use: file, line, key, hash, day, amount and peril
    index: Index
    in_file: Money
    set_aside: Money
    warnings: list[str]

    @property
    def perils(self) -> list[str]:
        return sorted(self.claims["peril"].unique())

    def at(self, claim: int) -> str:
        return _at(self.claims, claim)


class _Block(NamedTuple):
    rows: list[pd.DataFrame]
    faults: Faults
    findings: Findings
    set_aside: dict[str, int]


def read_ledger(extract: Extract, join: Join, amount: str | None) -> Ledger:
    keys = [column for _, column in join.match]
    numbers = [join.id] if join.id else list(filter(is_claim_number, extract.shared_columns))
    numbers = [] if join.id == EACH_ROW else [name for name in numbers if name not in (*keys, amount, join.date)]
    plan, dated = (
        Plan(Roles("", where=join.where, missing=extract.spec.missing), {}),
        list(filter(extract.holds_dates, keys)),
    )
    more = [*keys, *numbers, *filter(None, (join.date, amount, join.peril_column))]
    pieces = plan.pieces(extract, more, [amount] if amount else [], [*dated, *filter(None, [join.date])])
    arguments = (plan, join, amount, numbers, dated)
    found: _Block = add_all(apply(_read, cells, arguments) for piece in pieces for cells in piece())
    raise_faults(found and found.faults)
    if not found or not any(each["kept"].any() for each in found.rows):
        advice = "Check `where` under `claims`." if join.where else "Check that `claims` names the right file."
        raise RatefitError(f"{extract.name}: there are no claims in it{' to use' * bool(join.where)}.\n{advice}")
    rows = pd.concat(found.rows, ignore_index=True)
    warnings = [*extract.warnings, *found.findings.judged(plan.roles, extract.spec)]
    if extract.spec.footer_rows is None:
        _refuse_total(rows)
    if join.peril:
        rows = rows[rows["peril"] == join.peril]
    if join.id and numbers:
        rows = _summed(rows, join)
    for column in numbers if not join.id else ():
        _refuse_payments(rows[rows["kept"]], column)
    claims, aside = rows[rows["kept"]].reset_index(drop=True), rows[~rows["kept"]]
    _refuse_negative(claims, amount)
    set_aside = Money.of(aside["amount"].to_numpy())
    if set_aside.claims and not join.peril:
        reasons = listed([reason for reason, count in found.set_aside.items() if count])
        warnings.append(f"Set aside {set_aside} in {extract.name}, with {reasons}.")
    index = Index.of(claims, dated)
    return Ledger(extract.name, claims, index, Money.of(rows["amount"].to_numpy()), set_aside, warnings)


def _read(cells: Cells, plan: Plan, join: Join, amount: str | None, numbers: list[str], dated: list[str]) -> _Block:
    rows, columns = Checker(cells, plan), [column for _, column in join.match]
    out, size = rows.run(), len(cells)
    check_flaws(rows, [*columns, *filter(None, (join.date, amount, join.peril_column))], filter(None, [amount]))
    keys, day, cost, peril = keys_of(rows, columns, dated), np.zeros(size), np.zeros(size), pa.repeat("", size)
    if join.date:
        advice = "Fill it in, or leave out such rows with `where` under `claims`."
        day = rows.vetted(join.date, cells.days(join.date), advice, dated=True)
    if amount:
        cost = rows.numbers(amount, None)
        advice = "Fill it in: with 0 for a claim that cost nothing, or with its reserve for one that is open."
        rows.fault(amount, cells.empty(amount), "the cell is empty", advice, listing=True)
    if join.peril_column:
        labels = cells.labels(join.peril_column)
        rows.fault(join.peril_column, labels.empty, "the cell is empty", "Give each claim its peril.", listing=True)
        peril = pa.array([join.peril_groups.get(each, each) for each in labels.texts.to_pylist()]).take(labels.codes)
    table = {"file": f"{cells.place.file}, {cells.place.unit}", "line": cells.place.of(np.arange(size)).numbers}
    table |= {"kept": out.kept, "key": keys.texts.to_pandas(), "hash": keys.hashes, "keyless": keys.empty}
    table |= {"day": day, "amount": cost, "peril": peril.to_pandas()}
    for name in numbers:
        codes, texts = policy_numbers(rows, name) if join.id else cells.labels(name)
        table[f"number {name}"] = texts.take(codes).to_pandas()
    return _Block([pd.DataFrame(table)], out.faults, out.findings, out.set_aside)


def _refuse_total(rows: pd.DataFrame) -> None:
    for _, own in rows.groupby("file"):
        last, rest = own["amount"].iloc[-1], own["amount"].iloc[:-1]
        if (
            len(own) > 3
            and own["kept"].iloc[-1]
            and own["keyless"].iloc[-1]
            and last > 0
            and abs(rest.sum() - last) < 1
        ):
            what = "its amount is the sum of all the rows above, so it looks like a totals row"
            raise RatefitError(f"{_at(own, -1)}: {what}.\n{TOTALS_ADVICE}")


def _same_claim(rows: pd.DataFrame, column: str) -> Array:
    """A row with no number is a claim of its own."""
    group = rows.groupby(["key", "peril", f"number {column}"], sort=False).ngroup().to_numpy()
    return np.asarray(pd.factorize(np.where(rows[f"number {column}"] == "", -1 - np.arange(len(rows)), group))[0])


def _refuse_payments(rows: pd.DataFrame, column: str) -> None:
    """A count of claims, or a number that starts again with each policy, has too few values to be a claim's own."""
    numbers, claim = rows[f"number {column}"], _same_claim(rows, column)
    again = np.flatnonzero(pd.Series(claim).duplicated())
    if len(again) and 2 * numbers.nunique() > rows["key"].nunique():
        first = int(np.argmax(claim == claim[again[0]]))
        raise RatefitError(
            f"{_at(rows, again[0])}, column {quoted(column)}: claim {quoted(numbers.iloc[first])} of policy "
            f"{quoted(shown(rows['key'].iloc[first]))} is also at {_lines(rows, [first])} "
            f"({counted(len(again), 'such row')}). If rows are payments, each would be counted as a claim.\n"
            f"Under `claims`, `id: {column}` adds up each claim's rows, and `id: {EACH_ROW}` takes each for a claim."
        )


def _summed(rows: pd.DataFrame, join: Join) -> pd.DataFrame:
    """The payments of a claim that `where` leaves out stay apart from those that it keeps."""
    assert join.id is not None
    claim = pd.factorize(2 * _same_claim(rows, join.id) + rows["kept"].to_numpy())[0]
    first = np.unique(claim, return_index=True)[1]
    days = rows["day"].to_numpy()
    if len(moved := np.flatnonzero((days != days[first][claim]) & rows["kept"])):
        raise RatefitError(
            f"{_at(rows, moved[0])}, column {quoted(join.date)}: the same claim has another date at "
            f"{_lines(rows, [first[claim[moved[0]]]])} ({counted(len(moved), 'such row')}).\n"
            "`date` is the date of the loss, and not of a payment."
        )
    # Rounded, since a payment and its reversal must come to nothing.
    return rows.iloc[first].assign(amount=np.bincount(claim, rows["amount"].fillna(0)).round(8) + 0.0)


def _refuse_negative(claims: pd.DataFrame, column: str | None) -> None:
    if len(negative := np.flatnonzero(claims["amount"] < 0)):
        lines, first = f": {_lines(claims, negative.tolist())}" * (len(negative) > 1), negative[0]
        raise RatefitError(
            f"{_at(claims, first)}, column {quoted(column)}: {claims['amount'].iloc[first]:.15g} is negative "
            f"({counted(len(negative), 'such claim')}{lines}).\n"
            f'{NEGATIVE} under `claims`, as "{column} >= 0". If rows are payments, `id` adds up those of each claim.'
        )


def _at(rows: pd.DataFrame, row: int) -> str:
    return f"{rows['file'].iloc[row]} {rows['line'].iloc[row]}"


def _lines(rows: pd.DataFrame, some: Sequence[int]) -> str:
    unit = rows["file"].iloc[some[0]].rpartition(" ")[2]
    return f"{unit}{'s' * (len(some) > 1)} {listed(list(map(str, rows['line'].iloc[list(some)])), 10)}"
