"""Write Python values into the cells of a workbook, so that each keeps its type and all of its digits."""

import datetime
import math
from decimal import Decimal
from typing import Any

from ratefit.errors import RatefitError, quoted

MAX_CELL_CHARACTERS = 32_767  # Excel's limit
_MAX_DIGITS = 15  # A spreadsheet keeps no more significant digits of a number.
_LONG_INTEGER = 1e10  # Above this, a spreadsheet may show a number in scientific notation.
_LAST_YEAR_AS_TEXT = 1900  # Excel's calendar starts in 1900, and wrongly gives that year a leap day.
_TIME_FORMATS = {
    datetime.date: "yyyy-mm-dd",
    datetime.datetime: "yyyy-mm-dd hh:mm:ss",
    datetime.time: "hh:mm:ss",
    datetime.timedelta: "[h]:mm:ss",
}


class CellFormats:
    """The number formats of a workbook, without which a date shows as a number, and a long integer as 1.23E+11."""

    def __init__(self, workbook: Any) -> None:
        self._integer_format = workbook.add_format({"num_format": "0"})
        self._time_formats = {kind: workbook.add_format({"num_format": code}) for kind, code in _TIME_FORMATS.items()}

    def for_value(self, value: Any) -> Any:
        """Return the format that a value needs, or None if the default will do."""
        if isinstance(value, int | float | Decimal):
            is_long_integer = _LONG_INTEGER < abs(float(value)) < 10**_MAX_DIGITS and value % 1 == 0
            return self._integer_format if is_long_integer else None
        # The most specific class decides, since a datetime is a date too.
        for kind in type(value).__mro__:
            if kind in self._time_formats:
                return self._time_formats[kind]
        return None


def write_cell(sheet: Any, row: int, column: int, value: Any, style: Any = None) -> None:
    """Write one value into a cell, or leave the cell blank for None, NaN or empty text.

    Text is always written as text, so that XlsxWriter cannot take it for a formula or a link. A value that a cell
    cannot hold is written as text too: a number of over 15 digits, a date up to 1900, or a time with a time zone.
    """
    if value is None or value == "" or (isinstance(value, float) and math.isnan(value)):
        return
    if isinstance(value, bool):
        sheet.write_boolean(row, column, value, style)
    elif _is_cell_number(value):
        sheet.write_number(row, column, float(value), style)
    elif _is_cell_time(value):
        sheet.write_datetime(row, column, value, style)
    else:
        text = str(value)
        if len(text) > MAX_CELL_CHARACTERS:
            raise RatefitError(
                f"The text {quoted(text)}, for row {row + 1} and column {column + 1} of the workbook, has "
                f"{len(text):,} characters, past Excel's limit of {MAX_CELL_CHARACTERS:,} in a cell.\n"
                "Shorten it, or write CSV or Parquet."
            )
        sheet.write_string(row, column, text, style)


def _is_cell_number(value: Any) -> bool:
    """Return whether a value is a number that a cell can hold."""
    if isinstance(value, Decimal):
        return abs(value) < 10**_MAX_DIGITS and len(value.normalize().as_tuple().digits) <= _MAX_DIGITS
    if isinstance(value, float):
        return math.isfinite(value)
    return isinstance(value, int) and abs(value) < 10**_MAX_DIGITS


def _is_cell_time(value: Any) -> bool:
    """Return whether a value is a date, a time or a duration that a cell can hold."""
    if not isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return False
    if getattr(value, "tzinfo", None) is not None:
        return False
    return not isinstance(value, datetime.date) or value.year > _LAST_YEAR_AS_TEXT
