"""This module finds the dates by which the claims of a file develop: of each report, each booking, and the extract."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.calendar_time import calendar_time, day_at
from ratefit.data.claims.layout import is_valuation_date
from ratefit.data.claims.payments import is_running_total
from ratefit.data.columns.hints import Hint, name_words
from ratefit.drafting.columns import FileColumn
from ratefit.drafting.roles.amount import AmountChoice
from ratefit.errors import counted
from ratefit.io.parse.dates import today

_REPORT_NAME = r"report|\brpt|notif|declar|fnol|advis|meld|\bopen|ouvert|aviso|denunc|zglosz|anmal|lodg|receiv"
_BOOKING_NAME = r"book|trans|\btxn|\bpa(y|id)|\bpost|\bentry|account|movement|buchung|zahlung|regl|compta|boek|pago"
_MIN_ROWS_PER_VALUATION = 20  # on average, for dates to be those of regular valuations and not of transactions
# Dates that lie this many days after all the others, and are under this share of the rows, are taken for errors.
_STRAY_DAYS, _STRAY_SHARE = 90, 0.002
_MAX_DAYS_TO_MONTH_END = 10


class ExtractDate(NamedTuple):
    """The day of an extract, with the reason for it."""

    day: float
    reason: str
    is_guess: bool


class ClaimDates(NamedTuple):
    """The dates of a claims file besides that of the loss. The default is a file with none.

    Attributes:
        are_valuations: Whether each row gives its claim's total on the date `booked`, and not a change in that total.
        doubt: Why a column that is named as a date of report or of booking is not used.
    """

    reported: FileColumn | None = None
    booked: FileColumn | None = None
    are_valuations: bool = False
    as_of: ExtractDate | None = None
    doubt: str = ""

    def latest_rows(self, claim_codes: Array) -> Array:
        """Return a mask of each claim's latest valuation."""
        assert self.booked is not None
        order = np.argsort(self.booked.values, kind="stable")
        is_latest = np.zeros(len(order), dtype=bool)
        is_latest[order] = ~pd.Series(claim_codes[order]).duplicated(keep="last")
        return is_latest


def find_claim_dates(
    columns: list[FileColumn], loss: FileColumn, claim_codes: Array, amount: AmountChoice, is_included: Array
) -> ClaimDates:
    """Return the dates of a claims file. Only the rows in `is_included` need to have them."""
    dates = [
        column
        for column in columns
        if column.kind == "date" and column.distinct_count and column is not loss and not column.defect
    ]
    extract_dates = [column for column in dates if column.distinct_count == 1 and is_valuation_date(column.name)]
    dates = [column for column in dates if column not in extract_dates]
    first_row = np.unique(claim_codes, return_index=True)[1][claim_codes]
    varying = [
        column for column in dates if not np.array_equal(column.values, column.values[first_row], equal_nan=True)
    ]
    named_bookings = [column for column in dates if _is_named(column, _BOOKING_NAME) or is_valuation_date(column.name)]
    bookings = sorted(varying, key=lambda column: column not in named_bookings)
    reports = [
        column
        for column in dates
        if column not in varying and _is_named(column, _REPORT_NAME) and not column.has_hint(Hint.ORIGIN, Hint.END)
    ]
    reported, report_doubt = _first_usable(reports, loss, is_included)
    booked, booking_doubt = _first_usable(bookings, loss, is_included)
    if booking_doubt or not (reported or booked):
        return ClaimDates(doubt=booking_doubt or report_doubt)

    if extract_dates:
        as_of = ExtractDate(extract_dates[0].maximum, f"the date in {extract_dates[0].name}", is_guess=False)
    else:
        days = [column.values[is_included] for column in (reported, booked) if column]
        reason = "a guess at the date of the extract, from the latest date in the claims file"
        as_of = ExtractDate(_extract_day(np.concatenate(days)), reason, is_guess=True)
    return ClaimDates(
        reported, booked, bool(booked and _are_valuations(booked, claim_codes, amount)), as_of, report_doubt
    )


def _is_named(column: FileColumn, pattern: str) -> bool:
    return bool(re.search(pattern, name_words(column.name)))


def _first_usable(columns: list[FileColumn], loss: FileColumn, is_included: Array) -> tuple[FileColumn | None, str]:
    """Return the first column that is filled and never precedes the loss, or else why the first of all is not."""
    doubts = []
    for column in columns:
        empty, early = (int((mask & is_included).sum()) for mask in (~column.is_filled, column.values < loss.values))
        if not empty and not early:
            return column, ""
        problem = (
            f"is empty in {counted(empty, 'row')}" if empty else f"is before {loss.name} in {counted(early, 'row')}"
        )
        doubts.append(f"{column.name} {problem}")
    return None, next(iter(doubts), "")


def _are_valuations(booked: FileColumn, claim_codes: Array, amount: AmountChoice) -> bool:
    """Return whether no claim has two rows on one date, and the names or the few dates suggest regular valuations."""
    if pd.DataFrame({"claim": claim_codes, "day": booked.values}).duplicated().any():
        return False
    is_total = any(is_running_total(column.name) for column in amount.columns)
    has_few_dates = len(claim_codes) >= _MIN_ROWS_PER_VALUATION * booked.distinct_count
    return (is_valuation_date(booked.name) and (is_total or has_few_dates)) or (is_total and has_few_dates)


def _extract_day(days: Array) -> float:
    """Return the latest of some days that is not a stray one, or the end of its month if that is near."""
    days = np.sort(days[days <= today()] if (days <= today()).any() else days)
    latest = days[int((1 - _STRAY_SHARE) * (len(days) - 1)) :]
    gaps = np.flatnonzero(np.diff(latest) > _STRAY_DAYS)
    last_day = float(latest[gaps[0] if len(gaps) else -1])
    month_end = float(day_at(np.floor(12 * calendar_time(last_day + 0.5) + 1) / 12)) - 1
    # A quiet book may have no claim in the last days of a month, but a busy one that stops short was extracted then.
    recent_rows_per_day = (days > last_day - 365).sum() / 365
    is_near = month_end - last_day <= min(_MAX_DAYS_TO_MONTH_END, 3 + 5 / recent_rows_per_day)
    return month_end if is_near and month_end <= today() else last_day
