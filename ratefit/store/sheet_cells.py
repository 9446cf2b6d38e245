"""Values into the cells of a workbook, each as what it is."""

import datetime
import math
from decimal import Decimal
from typing import Any

from ratefit.errors import RatefitError, quoted

MAX_CELL_CHARACTERS = 32_767
_DIGITS = 15  # all that a spreadsheet keeps of a number


class CellFormats:
    """Without one, a date shows as a number, and a long whole number as 1.23E+11."""

    def __init__(self, book: Any) -> None:
        codes = ("0", "yyyy-mm-dd", "yyyy-mm-dd hh:mm:ss", "hh:mm:ss", "[h]:mm:ss")
        self._whole, *timed = (book.add_format({"num_format": code}) for code in codes)
        self._timed = dict(
            zip((datetime.date, datetime.datetime, datetime.time, datetime.timedelta), timed, strict=True)
        )

    def for_value(self, value: Any) -> Any:
        if isinstance(value, int | float | Decimal):
            return self._whole if 1e10 < abs(float(value)) < 10**_DIGITS and value % 1 == 0 else None
        kinds = (kind for kind in type(value).__mro__ if kind in self._timed)
        return self._timed.get(next(kinds, object))


def write_cell(sheet: Any, row: int, column: int, value: Any, style: Any = None) -> None:
    """Text is always written as text, never left for the library to take as a formula or a link.

    So is what a cell cannot hold otherwise: a number of over 15 digits, a date before 1900, a time with a zone.
    """
    if value is None or value == "" or (isinstance(value, float) and math.isnan(value)):
        return
    if isinstance(value, bool):
        sheet.write_boolean(row, column, value, style)
    elif _is_number(value):
        sheet.write_number(row, column, float(value), style)
    elif _is_time(value):
        sheet.write_datetime(row, column, value, style)
    elif len(text := str(value)) > MAX_CELL_CHARACTERS:
        raise RatefitError(
            f"The text {quoted(text)}, for row {row + 1} and column {column + 1} of the workbook, has {len(text):,} "
            f"characters, past Excel's limit of {MAX_CELL_CHARACTERS:,} in a cell.\nShorten it, or write CSV or Parquet."
        )
    else:
        sheet.write_string(row, column, text, style)


def _is_number(value: Any) -> bool:
    if isinstance(value, Decimal):
        return abs(value) < 10**_DIGITS and len(value.normalize().as_tuple().digits) <= _DIGITS
    return math.isfinite(value) if isinstance(value, float) else isinstance(value, int) and abs(value) < 10**_DIGITS


def _is_time(value: Any) -> bool:
    timed = isinstance(value, datetime.date | datetime.time | datetime.timedelta)
    return timed and getattr(value, "tzinfo", None) is None and getattr(value, "year", 2000) > 1900
