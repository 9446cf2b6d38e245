"""Dates as people write them, as days from the start of 2000. A time of day is passed over."""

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
_EPOCH = datetime.date(2000, 1, 1).toordinal()
_SERIAL_EPOCH = datetime.date(1899, 12, 30).toordinal()
_SERIALS = (30_000, 73_050)  # 1982 to 2099. Smaller numbers may be the days of SAS or R, which start elsewhere.
_LAST_SHORT_YEAR = 39

_TIME = r"(?i)(T|,? +|:)\d{1,2}:\d{2}(:\d{2}([.,]\d+)?)? *([ap]\.?m\.?)? *(Z|UTC|GMT)?( ?[-+]\d{2}(:?\d{2})?)?$"
_SHORT = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{2}|\d{4})\.?")
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.\u5e74] ?)(\d{1,2})(?:[-/.\u6708] ?)(\d{1,2})[.\u65e5]?")
_FILLERS = r"\b(de|of|the|den|le|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?)\b|(?<=\d)(st|nd|rd|th|er)\b"
# English, French, German, Spanish, Italian, Dutch, Portuguese and the Scandinavian languages, without accents.
_MONTHS = (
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
    """A date as a number: 2000.0 is the start of 2000, and each 365.25 days add 1."""
    return 2000 + days / DAYS_PER_YEAR


def to_days(years: Any) -> Any:
    return np.rint((years - 2000) * DAYS_PER_YEAR)


def iso_date(days: float) -> str:
    return str(DAY_ZERO + int(days))


def year_and_month(days: Array) -> tuple[Array, Array]:
    """The year and the month."""
    months = (DAY_ZERO + days.astype("timedelta64[D]")).astype("datetime64[M]").astype(int)
    return 1970 + months // 12, months % 12 + 1


def parse_dates(texts: pa.Array, order: str | None) -> Array:
    """NaN where a text is not a date, or needs an `order` that is not given."""
    coded = pc.replace_substring_regex(texts, _TIME, "").dictionary_encode()
    days = [_in_order(text, order) for text in coded.dictionary.to_pylist()]
    return np.asarray(np.array(days, dtype=float)[coded.indices.to_numpy()])


def parse_unambiguous_date(text: str) -> int | None:
    """For a text that stands alone, such as a config's value. Bare numbers are not taken."""
    found = set(days_by_date_order(text).values()) if is_date(text) else set()
    return found.pop() if len(found) == 1 else None


def is_date(text: str) -> bool:
    """By its own look, and not only because a date was expected."""
    return len(text) >= 6 and not re.fullmatch(r"\d+([.,]\d*)?", text) and bool(days_by_date_order(text))


def days_by_date_order(text: str) -> dict[str, int]:
    """The day under each order that fits; under "" if the order is plain from the text."""
    return _readings(re.sub(_TIME, "", text[:60].strip()))


def possible_orders(texts: Collection[str]) -> list[str]:
    """The orders that read the most of those texts which need one. None if no text does."""
    short = [match for text in texts if (match := _SHORT.fullmatch(re.sub(_TIME, "", text[:60].strip())))]
    fits = {order: sum(order in _readings(match[0]) for match in short) for order in DATE_ORDERS}
    # 21/03/15 fits year-first too. That is a rival only where the last part varies more, as days do against years.
    if len({match[4] for match in short}) <= len({match[1] for match in short}):
        fits["ymd"] -= fits["ymd"] == max(fits["dmy"], fits["mdy"])
    return [order for order in DATE_ORDERS if fits[order] == max(fits.values()) > 0]


def has_swapped_day_and_month(texts: Collection[str]) -> bool:
    """A spreadsheet set to the other order makes wrong dates of the cells that it can, and leaves the rest as text."""
    found = [each for each in map(days_by_date_order, texts) if each]
    made, left = [iso_date(each[""]) for each in found if "" in each], [each for each in found if "" not in each]
    swappable = sum(text[5:7] != text[8:] for text in made) >= 5 and all(text[8:] <= "12" for text in made)
    return swappable and len(left) >= 5 and not any("dmy" in each and "mdy" in each for each in left)


def _in_order(text: str, order: str | None) -> int | None:
    found = _readings(text[:60])
    if order and "" not in found:
        return found.get(order)
    days = {day for each, day in found.items() if each != "ymd"}
    return days.pop() if len(days) == 1 else None


@lru_cache(maxsize=2**16)
def _readings(text: str) -> dict[str, int]:
    parts: dict[str, tuple[str, ...]] = {}
    if match := _YEAR_FIRST.fullmatch(text) or re.fullmatch(r"(\d{4})(\d{2})(\d{2})(?:\.0)?", text):
        parts = {"": match.groups()}
    elif match := _SHORT.fullmatch(text):
        first, _, second, last = match.groups()
        parts = {"dmy": (last, second, first), "mdy": (last, first, second)}
        parts |= {"ymd": (first, second, last)} if len(first) == len(last) == 2 else {}
    elif match := re.fullmatch(r"(\d{5})([.,]\d+)?", text):
        return {"": int(match[1]) + _SERIAL_EPOCH - _EPOCH} if _SERIALS[0] <= int(match[1]) <= _SERIALS[1] else {}
    elif named := _with_month_name(text):
        parts = {"": named}
    return {order: day for order, each in parts.items() if (day := _day(*each)) is not None}


def _with_month_name(text: str) -> tuple[str, str, str] | None:
    plain = re.sub(_FILLERS, " ", unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower())
    words, numbers = re.findall("[a-z]+", plain), re.findall(r"\d+", plain)
    if len(words) != 1 or len(words[0]) < 3 or len(numbers) != 2:
        return None
    months = [month for month, names in enumerate(_MONTHS, 1) if f" {words[0]}" in f" {names}"]
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return (year, str(months[0]), day) if len(months) == 1 and len(year) in (2, 4) and len(day) <= 2 else None


def _day(year: str, month: str, day: str) -> int | None:
    century = 0 if len(year) == 4 else 2000 if int(year) <= _LAST_SHORT_YEAR else 1900
    try:
        return datetime.date(century + int(year), int(month), int(day)).toordinal() - _EPOCH
    except ValueError:
        return None
