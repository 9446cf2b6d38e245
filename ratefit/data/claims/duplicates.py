"""This module finds the rows of a claims file that are copies of other rows, and drops them or warns of them.

`rows` is the table of the file's rows that `claims/read.py` describes.
"""

import math
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ratefit import special
from ratefit.arrays import Array
from ratefit.data.claims.layout import ClaimsLayout
from ratefit.data.claims.payments import claim_codes, list_lines, locate_row
from ratefit.data.columns.hints import name_words
from ratefit.data.costs import MATERIAL_SHARE, ClaimTotals
from ratefit.errors import RatefitError, counted
from ratefit.notices import Notice, notice

_DETAILS = ["amount", "day", "reported", "booked", "dates"]  # Two claims of one policy agree in these only by chance.
_SIGNIFICANCE = 1e-3
_MAX_FALL_IN_COST = 0.05  # Reserves are seldom released by more than this share of the whole cost.
# Dated rows whose latest amounts fall below this share of the earlier ones are transactions.
_MIN_SHARE_OF_EARLIER = 0.5
_MIN_CLAIMS_TO_COMPARE = 50
_TRANSACTION_NAME = r"\b(change|movement|mvt|delta|increment\w*|transaction|txn)\b"


def find_copies(rows: pd.DataFrame) -> Array:
    """Return a mask of the rows that equal an earlier row in every column that describes the claim."""
    return rows.duplicated(["key", "peril", "claims", "others", *_DETAILS]).to_numpy()


def drop_duplicates(rows: pd.DataFrame, layout: ClaimsLayout, name: str) -> tuple[pd.DataFrame, list[Notice]]:
    """Return the rows without those that `duplicates` leaves out, and a notice that counts any such rows."""
    notices: list[Notice] = []
    if layout.join.duplicates == "drop":
        is_dropped, description = find_copies(rows), "that repeat an earlier row"
    elif layout.number_columns:
        codes = claim_codes(rows, layout.number_columns[0])
        is_dropped = _find_earlier_valuations(rows, codes)
        description = "whose claim is valued again later"
        notices += _valuation_notices(rows, codes, is_dropped, layout, name)
    else:
        raise RatefitError(
            f"{name}: `duplicates: latest` keeps the last row of each claim, and no column is named as a claim "
            "number.\n"
            "Name it under `claims`, as `id: claim_no`."
        )
    if not is_dropped.any():
        return rows, []
    amount = rows["amount"][is_dropped].sum()
    cost = f", with amounts of {amount:,.2f}," if amount else ""
    message = f"Left out {counted(is_dropped.sum(), 'row')} of the claims{cost} {description}."
    return rows[~is_dropped], [notice("duplicates-dropped", message), *notices]


def valuation_order(rows: pd.DataFrame) -> Array:
    """Return the rows' positions by any date of valuation, then by the latest loss in their file, and then as read."""
    latest_loss_in_file = rows.groupby("file")["day"].transform("max").fillna(0)
    return np.asarray(np.lexsort((latest_loss_in_file, rows["valued"])))


def _find_earlier_valuations(rows: pd.DataFrame, codes: Array) -> Array:
    """Return a mask of all but the latest row of each claim."""
    order = valuation_order(rows)
    is_earlier = np.empty(len(rows), dtype=bool)
    is_earlier[order] = pd.Series(codes[order]).duplicated(keep="last")
    return is_earlier


def _valuation_notices(
    rows: pd.DataFrame, codes: Array, is_earlier: Array, layout: ClaimsLayout, name: str
) -> Iterator[Notice]:
    """Yield a notice if the rows look like transactions, or like undated valuations with the newest first."""
    amounts = rows["amount"].fillna(0).to_numpy()
    earlier = pd.Series(amounts[is_earlier]).groupby(codes[is_earlier]).mean()
    latest = pd.Series(amounts[~is_earlier], codes[~is_earlier])[earlier.index]
    is_dated = rows["valued"].any()
    is_named_as_change = any(re.search(_TRANSACTION_NAME, name_words(column)) for column in layout.roles.amount)
    has_collapsed = len(latest) >= _MIN_CLAIMS_TO_COMPARE and latest.sum() < _MIN_SHARE_OF_EARLIER * earlier.sum()
    if (is_named_as_change and len(latest)) or (is_dated and has_collapsed):
        yield notice(
            "transactions-as-valuations",
            f"The amounts in {name} look like changes in each claim's cost, and `duplicates: latest` keeps only the "
            "last of them. If so, the premiums are far too low. Remove that key, and they are summed.",
        )
    elif not is_dated and earlier.sum() - latest.sum() > _MAX_FALL_IN_COST * np.abs(amounts[~is_earlier]).sum():
        yield notice(
            "valuations-fall",
            f"The valuations that are taken as the latest total {latest.sum():,.2f}, against {earlier.sum():,.2f} for "
            f"the same claims before. If the newest rows of {name} come first, the premiums are too low. Add a column "
            "`valuation_date`, or put the newest rows last.",
        )


def duplicate_notices(rows: pd.DataFrame) -> Iterator[Notice]:
    """Yield a notice if more rows are copies than chance would give. It is serious if the copies are material.

    Two claims of one policy may have the same amount and dates by chance, as when a fixed sum is paid. The chance is
    estimated from the pairs of claims of different policies, and the number of copies is tested as a Poisson count.
    """
    copies = np.flatnonzero(find_copies(rows))
    if not len(copies):
        return
    policy_pairs = _count_pairs(rows, ["key"])
    matching_pairs = _count_pairs(rows, _DETAILS) - _count_pairs(rows, ["key", *_DETAILS])
    chance = (matching_pairs + 1) / (math.comb(len(rows), 2) - policy_pairs + 1)
    if special.gammainc(len(copies), chance * policy_pairs) > _SIGNIFICANCE:
        return
    totals = ClaimTotals.from_amounts(rows["amount"].to_numpy()[copies], rows["claims"].to_numpy()[copies])
    total_cost = rows["amount"].abs().sum()
    share = rows["amount"].iloc[copies].abs().sum() / total_cost if total_cost else len(copies) / len(rows)
    copies_in_first_file = copies[rows["file"].to_numpy()[copies] == rows["file"].iloc[copies[0]]]
    yield notice(
        "duplicate-claims" if share > MATERIAL_SHARE else "few-duplicate-claims",
        f"{locate_row(rows, copies[0])}: this row repeats an earlier one ({counted(len(copies), 'such row')}, as at "
        f"{list_lines(rows, copies_in_first_file)}). If they are copies, {totals} are counted twice, which is "
        f"{share:.1%} of {'the cost' if total_cost else 'the claims'}. Under `claims`, `duplicates: drop` leaves the "
        "copies out, and `duplicates: keep` says that they are real.",
    ).with_location()


def _count_pairs(rows: pd.DataFrame, columns: list[str]) -> float:
    """Return the number of pairs of rows that agree in these columns."""
    sizes = rows.groupby(columns, sort=False, dropna=False).size().to_numpy(float)
    return float(sizes @ (sizes - 1) / 2)
