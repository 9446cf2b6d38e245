"""Calendar time is the scale of development, trend and on-levelling: years, in which every month is a twelfth.

On it 1 April 2015 is exactly 2015.25, as in an actuary's exhibit.
"""

import numpy as np

from ratefit.arrays import Array
from ratefit.io.parse.dates import DAY_ZERO, iso_date, parse_unambiguous_date

FIRST_YEAR, LAST_YEAR = 1900, 2200  # Experience must lie between these years.
_HALF_DAY = 0.5 / 365  # in years
_EPOCH_YEAR = 1970  # NumPy counts months from the start of this year.


def calendar_time(days: Array | float) -> Array:
    """Return the calendar time at the start of each day number. A fraction of a day is kept."""
    month = (DAY_ZERO + np.floor(days).astype("timedelta64[D]")).astype("datetime64[M]")
    first_day, next_first_day = _first_day(month), _first_day(month + 1)
    return np.asarray(_EPOCH_YEAR + (month.astype(int) + (days - first_day) / (next_first_day - first_day)) / 12)


def midday_time(days: Array) -> Array:
    """Return the calendar time at the middle of each whole day number. Each day of their range is converted once."""
    first_day = days.min()
    return np.asarray(calendar_time(np.arange(first_day, days.max() + 1) + 0.5)[(days - first_day).astype(np.intp)])


def day_at(time: Array | float) -> Array:
    """Return the day number that starts nearest to each calendar time. This is the inverse of `calendar_time`."""
    months, fraction = np.divmod((np.asarray(time, float) - _EPOCH_YEAR) * 12, 1)
    month = months.astype(int).astype("datetime64[M]")
    return np.asarray(np.rint(_first_day(month) + fraction * (_first_day(month + 1) - _first_day(month))))


def _first_day(month: Array) -> Array:
    return np.asarray((month.astype("datetime64[D]") - DAY_ZERO).astype(float))


def day_of(date: str) -> int:
    """Return the day number of a date that the config has already checked."""
    day = parse_unambiguous_date(date)
    assert day is not None
    return day


def start_of(date: str) -> float:
    """Return the calendar time at which a date starts."""
    return float(calendar_time(day_of(date)))


def end_of(date: str) -> float:
    """Return the calendar time at which a date ends."""
    return float(calendar_time(day_of(date) + 1))


def date_at(time: float) -> str:
    """Return the date that starts nearest to a calendar time, as YYYY-MM-DD."""
    return iso_date(float(day_at(time)))


def date_ending_at(time: float) -> str:
    """Return the date that ends nearest to a calendar time. This is the inverse of `end_of`."""
    return iso_date(float(day_at(time)) - 1)


def date_of_midday(time: float) -> str:
    """Return the date whose middle is at a calendar time. This is the inverse of `midday_time`."""
    return date_at(time - _HALF_DAY)
