"""Several rows for one claim number: refusing them, or adding them up."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.claims.keys import shown
from ratefit.data.columns.hints import name_words
from ratefit.data.roles import EACH_ROW, ClaimsJoin
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.notices import Notice, notice

_RUNNING = r"incurred|ultimate|\bcum|to date|reserve|outstanding"


def refuse_payments(rows: pd.DataFrame, column: str) -> None:
    """A count of claims, or a number that starts again with each policy, has too few values to be a claim's own."""
    numbers, claim = rows[f"number {column}"], _same_claim(rows, column)
    again = np.flatnonzero(pd.Series(claim).duplicated())
    if len(again) and 2 * numbers.nunique() > rows["key"].nunique():
        first = int(np.argmax(claim == claim[again[0]]))
        raise RatefitError(
            f"{place_of(rows, again[0])}, column {quoted(column)}: claim {quoted(numbers.iloc[first])} of policy "
            f"{quoted(shown(rows['key'].iloc[first]))} is also at {lines_of(rows, [first])} "
            f"({counted(len(again), 'such row')}). If rows are payments, each would be counted as a claim.\n"
            f"Under `claims`, `id: {column}` adds up each claim's rows, and `id: {EACH_ROW}` takes each for a claim."
        )


def summed(rows: pd.DataFrame, join: ClaimsJoin) -> pd.DataFrame:
    """Payments that `where` leaves out stay apart, and count as a claim only if it leaves out them all."""
    assert join.id is not None
    whole, kept = _same_claim(rows, join.id), rows["kept"].to_numpy()
    claim = pd.factorize(2 * whole + kept)[0]
    first, days = np.unique(claim, return_index=True)[1], rows["day"].to_numpy()
    if len(moved := np.flatnonzero((days != days[first][claim]) & kept)):
        raise RatefitError(
            f"{place_of(rows, moved[0])}, column {quoted(join.date)}: the same claim has another date at "
            f"{lines_of(rows, [first[claim[moved[0]]]])} ({counted(len(moved), 'such row')}).\n"
            "`date` is the date of the loss, and not of a payment."
        )
    # Rounded, since a payment and its reversal must come to nothing.
    amount = np.bincount(claim, rows["amount"].fillna(0)).round(8) + 0.0
    return rows.iloc[first].assign(amount=amount, claims=1.0 * (kept | ~np.isin(whole, whole[kept]))[first])


def not_payments(rows: pd.DataFrame, column: str, amount: Sequence[str]) -> Iterator[Notice]:
    """Rows of one claim may instead be its valuations at several dates, or copies."""
    claim = pd.DataFrame({"claim": _same_claim(rows, column), "amount": rows["amount"].to_numpy()})
    again, copies = claim.duplicated("claim"), np.flatnonzero(claim.duplicated() & (claim["amount"] != 0))
    if running := [name for name in amount if re.search(_RUNNING, name_words(name))]:
        sign = f"{quoted(running[0])} is named as a running total"
    elif len(copies) > 0.02 * again.sum():
        sign = f"an amount repeats within its claim in {counted(len(copies), 'row')} ({lines_of(rows, copies)})"
    else:
        return
    if again.any():
        yield (
            notice(
                "payments-look-cumulative",
                f"`id` adds {counted(again.sum(), 'row')} to earlier ones of their claim, as payments, but "
                f"{sign}. If they "
                "are valuations or copies, the cost is too high: keep one row a claim, with `where` under `claims`.",
            )
        )


def place_of(rows: pd.DataFrame, row: int) -> str:
    return f"{rows['file'].iloc[row]} {rows['line'].iloc[row]}"


def lines_of(rows: pd.DataFrame, some: Sequence[int] | Array) -> str:
    unit = rows["file"].iloc[some[0]].rpartition(" ")[2]
    return f"{unit}{'s' * (len(some) > 1)} {listed(list(map(str, rows['line'].iloc[list(some)])), 10)}"


def _same_claim(rows: pd.DataFrame, column: str) -> Array:
    """A row with no number is a claim of its own."""
    group = rows.groupby(["key", "peril", f"number {column}"], sort=False).ngroup().to_numpy()
    return np.asarray(pd.factorize(np.where(rows[f"number {column}"] == "", -1 - np.arange(len(rows)), group))[0])
