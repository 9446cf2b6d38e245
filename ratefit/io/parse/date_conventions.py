"""This module reads the dates whose text alone does not say which day they are.

Those are counts of days or seconds from an origin, two-digit years, and times that were stored in another zone. The
reading keys `date_origin`, `century_start` and `time_zone` supply what is missing.
"""

import datetime
import re
from collections.abc import Collection
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.arrays import Array
from ratefit.io.parse.dates import DAY_ZERO, LAST_DAY, days_by_date_order, iso_date, parse_dates, parse_unambiguous_date
from ratefit.io.parse.numbers import match_pattern

_SECONDS_PER_DAY = 86_400


class DateOrigin(NamedTuple):
    """The date that a program writes as 0, and how much its numbers grow in a day."""

    date: str
    units_per_day: int = 1

    def to_days(self, numbers: Array) -> Array:
        """Return the day number of each of the program's numbers, dropping any time of day."""
        return np.asarray(np.floor(numbers / self.units_per_day) + (np.datetime64(self.date) - DAY_ZERO).astype(int))


NAMED_ORIGINS = {
    "excel": DateOrigin("1899-12-30"),
    "excel_1904": DateOrigin("1904-01-01"),
    "sas": DateOrigin("1960-01-01"),
    "stata": DateOrigin("1960-01-01"),
    "r": DateOrigin("1970-01-01"),
    "unix": DateOrigin("1970-01-01"),
    "sas_seconds": DateOrigin("1960-01-01", _SECONDS_PER_DAY),
    "spss": DateOrigin("1582-10-14", _SECONDS_PER_DAY),
    "unix_seconds": DateOrigin("1970-01-01", _SECONDS_PER_DAY),
    "unix_milliseconds": DateOrigin("1970-01-01", 1000 * _SECONDS_PER_DAY),
}

_PLAUSIBLE_DAYS = (-36_524, 18_263)  # from 1900 to 2050

BARE_NUMBER_PATTERN = r"^-?\d+([.,]\d+)?([eE]\+?\d\d?)?$"
_EIGHT_DIGITS_PATTERN = r"^\d{8}(\.0)?$"
_FIRST_DAY = -730_119  # the day number of 0001-01-01
_FOUR_DIGITS_PATTERN = r"(^|\D)\d{4}(\D|$)"
_DATE_AND_TIME = re.compile(
    r"(?P<date>.{6,30}?)[T ](?P<hour>\d\d):(?P<minute>\d\d)(:(?P<second>\d\d)([.,]\d+)?)? ?"
    r"(Z|UTC|GMT)?(?P<offset>(?P<sign>[-+])(?P<offset_hours>\d\d):?(?P<offset_minutes>\d\d)?)?"
)

# These are the hours in UTC at which midnight falls in the zones east of Greenwich.
_EASTERN_MIDNIGHT_HOURS = range(11, 24)
# These are the hours in UTC in which the last second of a day falls in the Americas.
_WESTERN_END_OF_DAY_HOURS = range(2, 10)
# Cover often starts at noon or in the afternoon, so a time with no zone is suspected only from this hour on.
_FIRST_SUSPECT_LOCAL_HOUR = 18
_MAX_TIMES_OF_DAY = 4  # Midnight and the day's last second, each with and without summer time, make four.


def parse_origin(text: str) -> DateOrigin | None:
    """Return the origin that a program's name or a date gives, or None if the text is neither."""
    if text.lower() in NAMED_ORIGINS:
        return NAMED_ORIGINS[text.lower()]
    day = parse_unambiguous_date(text)
    return None if day is None else DateOrigin(str(DAY_ZERO + day))


class DateConventions(NamedTuple):
    """The values of `date_origin`, `century_start` and `time_zone` for one column. None means that a key is not set."""

    origin: str | None = None
    century_start: int | None = None
    time_zone: str | None = None

    def parse(self, texts: pa.Array, order: str | None) -> Array:
        """Return the day number of each text under these conventions, or NaN where the text is not a date."""
        days = parse_dates(texts, order)
        if self.century_start:
            days = _move_to_century(texts, days, self.century_start)
        if self.time_zone:
            days = _move_to_zone(texts, days, self.time_zone)
        if self.origin and (origin := parse_origin(self.origin)):
            days = _count_from_origin(texts, days, origin)
        return days


def _count_from_origin(texts: pa.Array, days: Array, origin: DateOrigin) -> Array:
    """Return the days, with each bare number read as a count from the origin."""
    is_count = match_pattern(texts, BARE_NUMBER_PATTERN)
    if origin.units_per_day == 1:
        # No count of days has eight digits, so such a number is still YYYYMMDD.
        is_count &= ~match_pattern(texts, _EIGHT_DIGITS_PATTERN)
    numbers = pc.replace_substring(texts.filter(is_count), ",", ".").cast(pa.float64()).to_numpy(zero_copy_only=False)
    counted_days = origin.to_days(numbers)
    days = days.copy()
    days[is_count] = np.where((counted_days >= _FIRST_DAY) & (counted_days <= LAST_DAY), counted_days, np.nan)
    return days


def _move_to_century(texts: pa.Array, days: Array, first_year: int) -> Array:
    """Return the days, with each two-digit year placed in the hundred years from `first_year`."""
    has_full_year = match_pattern(texts, _FOUR_DIGITS_PATTERN) | match_pattern(texts, BARE_NUMBER_PATTERN)
    rows = np.flatnonzero(~has_full_year & ~np.isnan(days))
    dates = DAY_ZERO + days[rows].astype("timedelta64[D]")
    months = dates.astype("datetime64[M]")
    years = 1970 + months.astype(int) // 12
    years_to_add = first_year + (years - first_year) % 100 - years
    moved_months = months + (12 * years_to_add).astype("timedelta64[M]")
    days = days.copy()
    days[rows] = (moved_months.astype("datetime64[D]") + (dates - months) - DAY_ZERO).astype(float)
    return days


def _move_to_zone(texts: pa.Array, days: Array, zone_name: str) -> Array:
    """Return the days, with each time converted to its date in the zone. A time with no offset is taken to be UTC."""
    rows, seconds_since_day_zero = [], []
    for row, text in enumerate(texts.to_pylist()):
        match = _DATE_AND_TIME.fullmatch(text)
        # A far date stands for open cover, and lies beyond the zone's rules.
        if match and abs(days[row]) < 200 * 365:
            rows.append(row)
            seconds_since_day_zero.append(days[row] * _SECONDS_PER_DAY + _seconds_in_utc(match))
    instants = pd.DatetimeIndex(DAY_ZERO + np.array(seconds_since_day_zero).astype("timedelta64[s]"), tz=datetime.UTC)
    local_times = instants.tz_convert(ZoneInfo(zone_name)).tz_localize(None).to_numpy()
    days = days.copy()
    days[rows] = (local_times.astype("datetime64[D]") - DAY_ZERO).astype(float)
    return days


def _seconds_in_utc(match: re.Match[str]) -> int:
    """Return a time as seconds after midnight in UTC, which an offset may take outside the day."""
    seconds = 3600 * int(match["hour"]) + 60 * int(match["minute"]) + int(match["second"] or 0)
    offset = 3600 * int(match["offset_hours"] or 0) + 60 * int(match["offset_minutes"] or 0)
    return seconds + offset if match["sign"] == "-" else seconds - offset


def find_shifted_midnight(texts: Collection[str]) -> str | None:
    """Return an example if a column's times look like local midnights that were stored in UTC, or else None.

    Such a column has only one or two times of day, such as 23:00 in winter and 22:00 in summer.
    """
    matches = [match for text in sorted(texts) if (match := _DATE_AND_TIME.fullmatch(text))]
    if len({match.group("hour", "minute", "second") for match in matches}) > _MAX_TIMES_OF_DAY:
        return None
    for match in matches:
        if _is_shifted_midnight(match) and days_by_date_order(match["date"]):
            return match.group()
    return None


def _is_shifted_midnight(match: re.Match[str]) -> bool:
    """Return whether a time in UTC, or with no zone, is midnight or the end of the day on another date elsewhere."""
    if int(match["offset_hours"] or 0) or int(match["offset_minutes"] or 0):
        return False  # The text has the local date already.
    hour, minute, second = (int(match[field] or 0) for field in ("hour", "minute", "second"))
    if (minute, second) == (59, 59):
        return hour in _WESTERN_END_OF_DAY_HOURS
    if minute not in (0, 30) or second:
        return False
    is_marked_as_utc = bool(match["offset"]) or not match.group()[-1].isdigit()
    if is_marked_as_utc:
        return hour in _EASTERN_MIDNIGHT_HOURS and hour != 12  # Some programs write a plain date as noon in UTC.
    return hour >= _FIRST_SUSPECT_LOCAL_HOUR


def describe_origins(number: float) -> str:
    """Return a sentence with the plausible dates that a number would be, and the named origins that give each."""
    names_by_date: dict[str, list[str]] = {}
    for name, origin in NAMED_ORIGINS.items():
        day = float(origin.to_days(np.array(number)))
        # A count of seconds that is under a year is more likely a count of days.
        suits_unit = origin.units_per_day == 1 or abs(number) > 365 * origin.units_per_day
        if suits_unit and _PLAUSIBLE_DAYS[0] < day < _PLAUSIBLE_DAYS[1]:
            names_by_date.setdefault(iso_date(day), []).append(f"`{name}`")
    if not names_by_date:
        return "Give the date that is written as 0."
    readings = "; ".join(f"{date} under {' or '.join(names)}" for date, names in names_by_date.items())
    return f"{number:.15g} would be {readings}."
