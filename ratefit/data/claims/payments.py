"""This module handles a claims file with several rows for one claim number: it refuses them, or sums them as payments.

`rows` is the table of the file's rows that `claims/read.py` describes.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.checks.amounts import AMOUNT_DECIMALS
from ratefit.data.claims.keys import display_key
from ratefit.data.columns.hints import name_words
from ratefit.data.costs import largest_amounts
from ratefit.data.faults import MAX_LINES_LISTED
from ratefit.data.roles import EACH_ROW, ClaimsJoin
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.notices import Notice, notice

_RUNNING_TOTAL_IN_NAME = r"incurred|ultimate|\bcum|to date|reserve|outstanding"
_CHANGE_IN_NAME = r"\b(change|chg|movement|mvt|delta|incr\w*|diff\w*|trans\w*|txn|variation)\b"
_MIN_ROWS_FOR_PATTERN = 10
_MAX_EQUAL_PAYMENT_SHARE = 0.02  # Up to this share of a claim's later rows may repeat an amount by chance.


def claim_number_key(column: str) -> str:
    """Return the name under which `rows` holds a column of the file that may be the claim number."""
    return f"number {column}"


def refuse_repeated_claim_numbers(rows: pd.DataFrame, column: str, is_copy: Array) -> None:
    """Raise if a claim number repeats within a policy and peril, since its rows may then be payments.

    A column is ignored unless its distinct values number over half the policies. A count of claims, or a number that
    starts again with each policy, has too few values to identify a claim. `is_copy` marks the rows that repeat
    another in every column.
    """
    numbers = rows[claim_number_key(column)]
    codes = claim_codes(rows, column)
    repeats = np.flatnonzero(pd.Series(codes).duplicated())
    if len(repeats) and 2 * numbers.nunique() > rows["key"].nunique():
        original = int(np.argmax(codes == codes[repeats[0]]))
        if is_copy[repeats].all():
            advice = "Each is an exact copy. Under `claims`, `duplicates: drop` leaves the copies out."
        elif rows["file"].iloc[original] != rows["file"].iloc[repeats[0]]:
            advice = (
                "If the files are extracts at different dates, `duplicates: latest` under `claims` takes each claim "
                f"from the latest file that has it. If the rows are payments, `id: {column}` adds them up."
            )
        else:
            advice = (
                f"Under `claims`, `id: {column}` adds up a claim's payments, `duplicates: latest` keeps the last of "
                f"its valuations, and `id: {EACH_ROW}` takes each row for a claim."
            )
        raise RatefitError(
            f"{locate_row(rows, repeats[0])}, column {quoted(column)}: claim {quoted(numbers.iloc[original])} of "
            f"policy {quoted(display_key(rows['key'].iloc[original]))} is also at {locate_row(rows, original)} "
            f"({counted(len(repeats), 'such row')}). Each row would be counted as a claim.\n{advice}"
        )


def sum_payments(rows: pd.DataFrame, join: ClaimsJoin) -> pd.DataFrame:
    """Return one row for each claim with the sum of its payments, or raise if they give different dates of loss.

    A claim's payments that `where` leaves out are summed in a separate row. That row counts as a claim only if `where`
    leaves out all the claim's payments.
    """
    assert join.id is not None
    codes = claim_codes(rows, join.id)
    is_used = rows["is_used"].to_numpy()
    group = pd.factorize(2 * codes + is_used)[0]
    first_rows = np.unique(group, return_index=True)[1]
    days = rows["day"].to_numpy()
    conflicts = np.flatnonzero((days != days[first_rows][group]) & is_used)
    if len(conflicts):
        claim_first_row = first_rows[group[conflicts[0]]]
        raise RatefitError(
            f"{locate_row(rows, conflicts[0])}, column {quoted(join.date)}: the same claim has another date at "
            f"{list_lines(rows, [claim_first_row])} ({counted(len(conflicts), 'such row')}).\n"
            "`date` is the date of the loss, and not of a payment."
        )
    # Adding 0.0 turns a negative zero into a positive one.
    amount = np.bincount(group, rows["amount"].fillna(0)).round(AMOUNT_DECIMALS) + 0.0
    counts_as_claim = is_used | ~np.isin(codes, codes[is_used])
    return rows.iloc[first_rows].assign(amount=amount, claims=(rows["claims"].to_numpy() * counts_as_claim)[first_rows])


def check_rows_are_payments(
    rows: pd.DataFrame, column: str, amount_columns: Sequence[str], may_have_copies: bool
) -> Iterator[Notice]:
    """Yield a warning if the rows of a claim look like its valuations at several dates, or like copies."""
    payments = pd.DataFrame({"claim": claim_codes(rows, column), "amount": rows["amount"].to_numpy()})
    later_rows = payments.duplicated("claim").sum()
    if not later_rows:
        return
    copies = np.flatnonzero(payments.duplicated() & (payments["amount"] != 0))
    if running_totals := list(filter(is_running_total, amount_columns)):
        symptom = f"{quoted(running_totals[0])} is named as a running total"
    elif later_rows >= _MIN_ROWS_FOR_PATTERN and _is_one_row_per_extract(rows, payments["claim"]):
        symptom = "no claim has two rows in one file or at one date of valuation"
    elif may_have_copies and len(copies) > _MAX_EQUAL_PAYMENT_SHARE * later_rows:
        symptom = f"an amount repeats within its claim in {counted(len(copies), 'row')} ({list_lines(rows, copies)})"
    else:
        return
    yield notice(
        "payments-look-cumulative",
        f"Rows that repeat a claim number ({counted(later_rows, 'row')}) are added to that claim as payments, but "
        f"{symptom}. If those rows are valuations or copies, the cost is too high. Under `claims`, "
        "`duplicates: latest` keeps only the last valuation of each claim. If they are payments, `duplicates: drop` "
        "leaves out copies.",
    )


def is_running_total(name: str) -> bool:
    """Return whether a column is named as a claim's total so far, such as `incurred`, and not as a change in that."""
    words = name_words(name)
    return bool(re.search(_RUNNING_TOTAL_IN_NAME, words)) and not re.search(_CHANGE_IN_NAME, words)


def _is_one_row_per_extract(rows: pd.DataFrame, claims: pd.Series) -> bool:
    """Return whether a claim's rows all differ in their file or their date of valuation, as payments would not."""
    return not rows[["file", "valued"]].assign(claim=claims.to_numpy()).duplicated().any()


def largest_claim_locations(rows: pd.DataFrame) -> dict[float, str]:
    """Return the location of the first row with each of the largest amounts, by that amount."""
    return {amount: locate_row(rows, row) for amount, row in largest_amounts(rows["amount"].to_numpy())}


def locate_row(rows: pd.DataFrame, row: int) -> str:
    """Return the location of the row at a position, such as "claims.csv, line 7"."""
    return f"{rows['file'].iloc[row]} {rows['line'].iloc[row]}"


def list_lines(rows: pd.DataFrame, positions: Sequence[int] | Array) -> str:
    """Return the line numbers of the rows at some positions, such as "lines 7, 12", or "rows 7, 12" in a workbook."""
    unit = rows["file"].iloc[positions[0]].rpartition(" ")[2]
    if len(positions) > 1:
        unit += "s"
    return f"{unit} {listed(list(map(str, rows['line'].iloc[list(positions)])), MAX_LINES_LISTED)}"


def claim_codes(rows: pd.DataFrame, column: str) -> Array:
    """Return a code that rows with the same key, peril and claim number share. A row with no number has its own."""
    number_key = claim_number_key(column)
    group = rows.groupby(["key", "peril", number_key], sort=False).ngroup().to_numpy()
    return np.asarray(pd.factorize(np.where(rows[number_key] == "", -1 - np.arange(len(rows)), group))[0])
