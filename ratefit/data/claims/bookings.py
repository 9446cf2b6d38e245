"""This module gives each claim of a file its history, and its cost as it stood at the date of valuation.

`rows` is the table of the file's rows that `claims/read.py` describes. Transactions and valuations both become
*bookings*: changes in a claim's cost, each on a day.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ratefit.arrays import Array, sum_by
from ratefit.data.calendar_time import day_of
from ratefit.data.checks.amounts import AMOUNT_DECIMALS
from ratefit.data.claims.duplicates import valuation_order
from ratefit.data.claims.layout import ClaimsLayout
from ratefit.data.claims.payments import claim_codes
from ratefit.data.costs import ClaimTotals
from ratefit.errors import RatefitError, counted
from ratefit.io.parse.dates import iso_date
from ratefit.notices import Notice, notice

_MAX_SHARE_SELECTED_BY_AMOUNT = 0.02  # A condition on the amount may leave out this share of claims without a notice.
_MAX_SHARE_REPORTED_LATER = 0.02
# Bookings have stopped if there are none for this many days, in which the year before would have had this many.
_MAX_DAYS_WITHOUT_BOOKING, _MAX_BOOKINGS_MISSED = 45, 30


def with_bookings(rows: pd.DataFrame, layout: ClaimsLayout) -> pd.DataFrame:
    """Return the rows with the columns `claim`, which numbers the claims, and `change`, and with their days filled in.

    A claim with no date of report is reported at its first booking, or else at its loss. Nothing is booked before that.
    """
    are_valuations = layout.join.duplicates == "latest"
    has_several_rows = bool(layout.number_columns) and (are_valuations or layout.sums_payments)
    claim = claim_codes(rows, layout.number_columns[0]) if has_several_rows else np.arange(len(rows))
    change = rows["amount"].fillna(0).to_numpy(copy=True)
    if are_valuations:
        order = valuation_order(rows)
        change[order] -= pd.Series(change[order]).groupby(claim[order]).shift(fill_value=0.0).to_numpy()
    reported = rows["reported"].fillna(rows["booked"]).fillna(rows["day"]).groupby(claim).transform("min")
    return rows.assign(claim=claim, change=change, reported=reported, booked=np.fmax(rows["booked"], reported))


def counted_bookings(rows: pd.DataFrame, layout: ClaimsLayout) -> pd.DataFrame:
    """Return the rows that make up the cost of the claims in use.

    `where` selects transactions one by one, whereas a claim's latest valuation decides for all its valuations.
    """
    return rows if layout.join.duplicates == "latest" else rows[rows["is_used"]]


def value_claims(
    claims: pd.DataFrame, bookings: pd.DataFrame, as_of: str, name: str
) -> tuple[pd.DataFrame, ClaimTotals]:
    """Return the claims as they stood on a date, and the totals of the later claims and bookings."""
    last_day = day_of(as_of)
    later = bookings[bookings["booked"] > last_day]
    is_unreported = claims["is_used"] & (claims["reported"] > last_day)
    if len(claims) and is_unreported.all():
        raise RatefitError(f"{name}: none of its claims had been reported by {as_of}.\nCheck the date under `as_of`.")
    if later.empty:
        return claims, ClaimTotals()
    change_by_claim = sum_by(
        later["claim"].to_numpy(), later["change"].to_numpy(), max(claims["claim"].max(), later["claim"].max()) + 1
    )
    later_change = np.where(claims["is_used"], change_by_claim[claims["claim"]], 0.0)
    # Adding 0.0 turns a negative zero into a positive one.
    amount = np.where(
        later_change == 0, claims["amount"], (claims["amount"] - later_change).round(AMOUNT_DECIMALS) + 0.0
    )
    totals = ClaimTotals(float(claims["claims"][is_unreported].sum()), float(later_change.sum()))
    return claims.assign(amount=amount)[~is_unreported], totals


def booking_history(claims: pd.DataFrame, bookings: pd.DataFrame, as_of: str) -> pd.DataFrame:
    """Return the bookings up to a date, sorted by claim and day, with the columns `claim`, `day` and `change`.

    Here `claim` is a position in `claims`, which are the claims in use.
    """
    position = pd.Index(claims["claim"]).get_indexer(pd.Index(bookings["claim"]))
    day, change = bookings["booked"].to_numpy(), bookings["change"].to_numpy()
    rows = np.flatnonzero((position >= 0) & (day <= day_of(as_of)))
    rows = rows[np.lexsort((day[rows], position[rows]))]
    return pd.DataFrame({"claim": position[rows], "day": day[rows], "change": change[rows]})


def valuation_notices(
    claims: pd.DataFrame, bookings: pd.DataFrame, later: ClaimTotals, layout: ClaimsLayout, as_of: str
) -> Iterator[Notice]:
    """Yield a notice of what came after the valuation, and of any reason to doubt the claims at that date."""
    if later.claims or later.amount:
        yield notice(
            "later-claims-set-aside",
            f"Set aside {counted(later.claims, 'claim')} and bookings of {later.amount:,.2f} that came after {as_of}.",
        )
    if layout.has_booking_dates:
        yield from _early_stop_notices(bookings["booked"].to_numpy(), as_of)
    elif layout.roles.amount and later.claims > _MAX_SHARE_REPORTED_LATER * claims["claims"].sum():
        yield notice(
            "amounts-after-as-of",
            f"The claims file was extracted after {as_of}, and its amounts have no booking dates. So they are more "
            "mature than they were then, and factors for the cost would develop them too far. Give the date of the "
            "extract as `as_of`.",
        )
    share = claims["fails_on_amount"].mean()
    if layout.has_booking_dates and share > _MAX_SHARE_SELECTED_BY_AMOUNT:
        yield notice(
            "triangles-of-selected-claims",
            f"A condition on the amount leaves out {share:.0%} of the claims, by what they cost today. Recent claims "
            "have not had time to close at nil or to grow, so triangles of the other claims give the wrong "
            "development. Remove that condition from `where` under `claims`. Nil claims need none, and large claims "
            "take a `cap`.",
        )


def _early_stop_notices(days: Array, as_of: str) -> Iterator[Notice]:
    """Yield a notice if the bookings, which have these day numbers, stop well before the valuation."""
    days = days[days <= day_of(as_of)]
    if not len(days):
        return
    gap = day_of(as_of) - days.max()
    if gap > _MAX_DAYS_WITHOUT_BOOKING and gap * (days > days.max() - 365).sum() / 365 > _MAX_BOOKINGS_MISSED:
        yield notice(
            "bookings-stop-early",
            f"The claims are taken as they stood on {as_of}, but their last booking or valuation up to then is of "
            f"{iso_date(days.max())}. They would be taken as more mature than they are, and so as too cheap. Give the "
            "date of the extract or of a valuation as `as_of`.",
        )
