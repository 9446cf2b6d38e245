"""This module parses dates in the forms that people write. Any time of day is ignored.

A date is held as a day number: the number of days since 1 January 2000. A text such as 01/02/2024 has a different day
number under each date order, which is "dmy" (day first), "mdy" (month first) or "ymd" (year first).
"""

import datetime
import re
import unicodedata
from collections.abc import Collection
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.arrays import Array

DAYS_PER_YEAR = 365.25
DATE_ORDERS = ("dmy", "mdy", "ymd")
DAY_ZERO = np.datetime64("2000-01-01")
LAST_DAY = 2_921_939  # the day number of 9999-12-31

_ANY_ORDER = ""  # Stands for the date order of a text that needs none, such as 2024-01-31.
_DAY_ZERO_ORDINAL = datetime.date(2000, 1, 1).toordinal()
_SERIAL_ZERO_ORDINAL = datetime.date(1899, 12, 30).toordinal()
# A spreadsheet's serial numbers are accepted for 1982 to 2099. Smaller numbers may be the day numbers of SAS or R,
# which count from other origins, and so need `date_origin`.
_MIN_SERIAL, _MAX_SERIAL = 30_000, 73_050
# Open cover ends on these: the infinite date of PostgreSQL and DuckDB, and 9999-12-31 as a spreadsheet's serial number.
_OPEN_END_TEXTS = ("infinity", "2958465")
_LAST_TWO_DIGIT_YEAR = 39  # Two-digit years run from 1940 to 2039.
_MIN_DATE_CHARS, _MAX_DATE_CHARS = 6, 60
_MIN_SWAP_EXAMPLES = 5

_TIME_OF_DAY = r"(?i)(T|,? +|:)\d{1,2}:\d{2}(:\d{2}([.,]\d+)?)? *([ap]\.?m\.?)? *(Z|UTC|GMT)?( ?[-+]\d{2}(:?\d{2})?)?$"
_ORDER_DEPENDENT_DATE = re.compile(
    r"(?P<first>\d{1,2})(?P<separator>[-/.]) ?(?P<second>\d{1,2})(?P=separator) ?(?P<last>\d{2}|\d{4})\.?"
)
_YEAR_FIRST_DATE = re.compile(r"(\d{4})(?:[-/.\u5e74] ?)(\d{1,2})(?:[-/.\u6708] ?)(\d{1,2})[.\u65e5]?")
_EIGHT_DIGIT_DATE = re.compile(r"(\d{4})(\d{2})(\d{2})(?:\.0)?")
_SERIAL_DATE = re.compile(r"(?P<serial>\d{5})([.,]\d+)?")
# Articles, days of the week and ordinal endings, as in "Mon 1st of March".
_FILLER_WORDS = (
    r"\b(de|of|the|den|le|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?)\b|(?<=\d)(st|nd|rd|th|er)\b"
)
# English, French, German, Spanish, Italian, Dutch, Portuguese and the Scandinavian languages, without accents.
_MONTH_NAMES = (
    "january janvier januar janner enero gennaio januari janeiro",
    "february fevrier februar febrero febbraio februari fevereiro",
    "march mars marz maerz mrz marzo maart mrt marco marts",
    "april avril abril aprile",
    "may mai mayo maggio mei maio maj",
    "june juin juni junio giugno junho",
    "july juillet juli julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october octobre oktober octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dicembre dezembro desember",
)


def to_years(days: Any) -> Any:
    """Return day numbers as decimal years: 2000.0 is the start of 2000, and each 365.25 days add 1."""
    return 2000 + days / DAYS_PER_YEAR


def to_days(years: Any) -> Any:
    """Return the day numbers that are nearest to decimal years. This is the inverse of `to_years`."""
    return np.rint((years - 2000) * DAYS_PER_YEAR)


def today() -> int:
    """Return the day number of today's date."""
    return datetime.date.today().toordinal() - _DAY_ZERO_ORDINAL


def iso_date(days: float) -> str:
    """Return a day number as YYYY-MM-DD."""
    return str(DAY_ZERO + int(days))


def year_and_month(days: Array) -> tuple[Array, Array]:
    """Return the calendar year and the month (1 to 12) of each day number."""
    months_since_1970 = (DAY_ZERO + days.astype("timedelta64[D]")).astype("datetime64[M]").astype(int)
    return 1970 + months_since_1970 // 12, months_since_1970 % 12 + 1


def parse_dates(texts: pa.Array, order: str | None) -> Array:
    """Return the day number of each text, or NaN where the text is not a date in this date order.

    If `order` is None, a text that is a different day when read day first and month first gives NaN too.
    """
    encoded = pc.replace_substring_regex(texts, _TIME_OF_DAY, "").dictionary_encode()
    days = [_parse_in_order(text, order) for text in encoded.dictionary.to_pylist()]
    return np.asarray(np.array(days, dtype=float)[encoded.indices.to_numpy()])


def parse_unambiguous_date(text: str) -> int | None:
    """Return the day number of a text that can mean only one date, or else None.

    This is for a text with no column to show its date order, such as a value in a config. A bare number is not a date.
    """
    possible_days = set(days_by_date_order(text).values()) if is_date(text) else set()
    return possible_days.pop() if len(possible_days) == 1 else None


def is_date(text: str) -> bool:
    """Return whether a text looks like a date even where none is expected. A bare number, as 20240131, does not."""
    return len(text) >= _MIN_DATE_CHARS and not re.fullmatch(r"\d+([.,]\d*)?", text) and bool(days_by_date_order(text))


def days_by_date_order(text: str) -> dict[str, int]:
    """Return the day number of a text under each date order that makes it a valid date.

    A text that needs no date order has the single key "". The result is empty if the text is not a date.
    """
    return _days_by_date_order(_strip_time_of_day(text))


def possible_orders(texts: Collection[str]) -> list[str]:
    """Return the date orders that parse the most of the texts that need an order; an empty list if none needs one."""
    matches = [match for text in texts if (match := _ORDER_DEPENDENT_DATE.fullmatch(_strip_time_of_day(text)))]
    counts = {order: sum(order in _days_by_date_order(match.group()) for match in matches) for order in DATE_ORDERS}
    # 21/03/15 can be read year first too. Days vary more than years do, so year first loses a tie unless the last
    # field has more distinct values than the first.
    last_field_varies_more = len({match["last"] for match in matches}) > len({match["first"] for match in matches})
    if not last_field_varies_more and counts["ymd"] == max(counts["dmy"], counts["mdy"]):
        counts["ymd"] -= 1
    return [order for order in DATE_ORDERS if counts[order] == max(counts.values()) > 0]


def has_swapped_day_and_month(texts: Collection[str]) -> bool:
    """Return whether a spreadsheet seems to have imported a column of dates in the wrong date order.

    The spreadsheet then swaps day and month wherever the day is 12 or less, and leaves the other cells as text. So the
    converted dates all fall in the first 12 days of a month, and none of the remaining texts is ambiguous.
    """
    parsed = [days for days in map(days_by_date_order, texts) if days]
    converted = [iso_date(days[_ANY_ORDER]) for days in parsed if _ANY_ORDER in days]
    months_and_days = [(date[5:7], date[8:]) for date in converted]
    if sum(month != day for month, day in months_and_days) < _MIN_SWAP_EXAMPLES:
        return False
    if any(day > "12" for _, day in months_and_days):
        return False
    unconverted = [days for days in parsed if _ANY_ORDER not in days]
    return len(unconverted) >= _MIN_SWAP_EXAMPLES and not any("dmy" in days and "mdy" in days for days in unconverted)


def _strip_time_of_day(text: str) -> str:
    return re.sub(_TIME_OF_DAY, "", text[:_MAX_DATE_CHARS].strip())


def _parse_in_order(text: str, order: str | None) -> int | None:
    """Return the day number of a text in this date order; with no order, the day on which "dmy" and "mdy" agree."""
    days = _days_by_date_order(text[:_MAX_DATE_CHARS])
    if order and _ANY_ORDER not in days:
        return days.get(order)
    possible_days = {day for possible_order, day in days.items() if possible_order != "ymd"}
    return possible_days.pop() if len(possible_days) == 1 else None


@lru_cache(maxsize=2**16)
def _days_by_date_order(text: str) -> dict[str, int]:
    """Return what `days_by_date_order` does, for a text with no time of day."""
    if text in _OPEN_END_TEXTS:
        return {_ANY_ORDER: LAST_DAY}
    fields_by_order: dict[str, tuple[str, ...]] = {}  # The fields are the year, the month and the day.
    if match := _YEAR_FIRST_DATE.fullmatch(text) or _EIGHT_DIGIT_DATE.fullmatch(text):
        fields_by_order = {_ANY_ORDER: match.groups()}
    elif match := _ORDER_DEPENDENT_DATE.fullmatch(text):
        first, second, last = match.group("first", "second", "last")
        fields_by_order = {"dmy": (last, second, first), "mdy": (last, first, second)}
        if len(first) == len(last) == 2:
            fields_by_order["ymd"] = (first, second, last)
    elif match := _SERIAL_DATE.fullmatch(text):
        serial = int(match["serial"])
        if _MIN_SERIAL <= serial <= _MAX_SERIAL:
            return {_ANY_ORDER: serial + _SERIAL_ZERO_ORDINAL - _DAY_ZERO_ORDINAL}
    elif named_fields := _split_date_with_month_name(text):
        fields_by_order = {_ANY_ORDER: named_fields}
    days = {order: _day_number(*fields) for order, fields in fields_by_order.items()}
    return {order: day for order, day in days.items() if day is not None}


def _split_date_with_month_name(text: str) -> tuple[str, str, str] | None:
    """Return the year, month and day of a text such as "3 Feb 2020", or None if the text has another form.

    The month's name may be cut to three letters or more, provided that they fit only one month.
    """
    unaccented = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
    without_fillers = re.sub(_FILLER_WORDS, " ", unaccented)
    words = re.findall("[a-z]+", without_fillers)
    numbers = re.findall(r"\d+", without_fillers)
    if len(words) != 1 or len(words[0]) < 3 or len(numbers) != 2:
        return None
    months = [month for month, names in enumerate(_MONTH_NAMES, 1) if f" {words[0]}" in f" {names}"]
    is_year_first = len(numbers[0]) == 4
    day, year = numbers[::-1] if is_year_first else numbers
    if len(months) != 1 or len(year) not in (2, 4) or len(day) > 2:
        return None
    return year, str(months[0]), day


def _day_number(year: str, month: str, day: str) -> int | None:
    """Return the day number of a date, or None if the calendar has no such date."""
    full_year = int(year)
    if len(year) != 4:
        full_year += 2000 if full_year <= _LAST_TWO_DIGIT_YEAR else 1900
    try:
        return datetime.date(full_year, int(month), int(day)).toordinal() - _DAY_ZERO_ORDINAL
    except ValueError:
        return None
