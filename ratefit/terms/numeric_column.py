"""Reads, clips and formats the numbers of a term, whether its column holds numbers or dates.

A date becomes a number of years, such as 2024.5, so curves and bands need no code of their own for dates.
"""

import math
from collections.abc import Iterable
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema
from pydantic_core import PydanticCustomError

from ratefit.arrays import FEW_VALUES_HINT, Array, sum_by
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.checks.date_roles import warn_of_implausible_dates
from ratefit.io.cells import CellBlock, ParsedNumbers
from ratefit.io.parse.dates import is_date, iso_date, parse_unambiguous_date, to_days, to_years
from ratefit.values import parse_number, plain_number, short_number

# The lower and upper bound as the config gives them, with None for an open end. Empty if there is no `clip`.
Clip = tuple[float | str | None, ...]

# If more than this share of a block of at least so many rows is clipped, the column is probably in another unit.
_SUSPECT_CLIPPED_SHARE = 0.9
_MIN_ROWS_TO_CHECK_CLIP = 20
_SIGNIFICANT_FIGURES = 5
_MAX_DECIMAL_PLACES = 200  # more could overflow the power of ten that rounding multiplies by


def _parse_number_or_date(text: Any) -> float | str:
    """Return a config value as a number, or as a date in the form YYYY-MM-DD."""
    value = parse_number(text)
    if math.isfinite(value):
        return value
    if isinstance(text, str):
        day = parse_unambiguous_date(text)
        if day is not None:
            return iso_date(day)
        if is_date(text):
            raise PydanticCustomError("date_order", "Input could be day-first or month-first. Write it as YYYY-MM-DD")
    raise PydanticCustomError("point", "Input should be a number, with a point as its decimal mark, or a date")


def _parse_date(text: Any) -> str:
    if math.isfinite(parse_number(text)) or not is_date(str(text)):
        raise PydanticCustomError("day", "Input should be a date, such as 2025-12-31")
    return str(_parse_number_or_date(text))


def _parse_bound(text: Any) -> float | str | None:
    """Return one end of a range in a config, or None if that end is open."""
    if text is None or str(text).lower().lstrip("+-.") in ("null", "~", "inf", "none"):
        return None
    return _parse_number_or_date(text)


NumberOrDate = Annotated[Any, PlainValidator(_parse_number_or_date), WithJsonSchema({"type": ["number", "string"]})]
ConfigDate = Annotated[str, BeforeValidator(_parse_date)]
ConfigBound = Annotated[Any, PlainValidator(_parse_bound), WithJsonSchema({"type": ["number", "string", "null"]})]
ConfigRange = Annotated[list[ConfigBound], Field(min_length=2, max_length=2)]


class NumericColumn(NamedTuple):
    """A column that a term reads as numbers, or as dates in years, with the bounds to which it is clipped."""

    column: str
    dated: bool = False  # whether the column holds dates
    clip: Clip = ()

    def read_numbers(self, cells: CellBlock) -> ParsedNumbers:
        """Return the column's numbers, or its dates in years, before any check or clipping."""
        if not self.dated:
            return cells.numbers(self.column)
        days = cells.days(self.column)
        return days._replace(values=to_years(days.values))

    def check_and_clip(self, rows: BlockChecker, numbers: ParsedNumbers, if_empty: str | None) -> Array:
        """Return the clipped values, and record the faults of their cells in `rows`.

        `if_empty` is the advice for an empty cell, or None if an empty cell is no fault.
        """
        values = rows.check_numbers(self.column, numbers, if_empty, rated=True, dated=self.dated)
        if self.dated and self.column not in rows.roles.exposure_columns:
            warn_of_implausible_dates(rows, self.column, to_days(values))
        if not self.clip:
            return values
        low, high = self.clip_bounds
        if len(values) >= _MIN_ROWS_TO_CHECK_CLIP:
            is_clipped = (values < low) | (values > high)
            if is_clipped.mean() > _SUSPECT_CLIPPED_SHARE:
                problem = "{} lies outside the range that the variable is limited to, as nearly all values do"
                advice = "Check the column's unit against `clip`."
                rows.add_notice("outside-clip", self.column, is_clipped, problem, advice)
        return np.clip(values, low, high)

    @property
    def clip_bounds(self) -> tuple[float, float]:
        """The lower and upper bound as numbers. An open end is infinite."""
        low, high = self.clip or (None, None)
        return -np.inf if low is None else self.parse(low), np.inf if high is None else self.parse(high)

    def parse(self, config_value: float | str) -> float:
        """Return a value from a config as a number, or NaN if it does not suit the column.

        For a column of dates the result is in years, and a whole number means the start of that year.
        """
        value = parse_number(config_value) if isinstance(config_value, str) else config_value
        if not self.dated:
            return value
        day = parse_unambiguous_date(f"{value:.0f}-01-01" if value % 1 == 0 else str(config_value))
        if day is not None:
            return float(to_years(day))
        is_fractional_year = 1000 < value < 9999
        return value if is_fractional_year else np.nan

    def parse_and_clip(self, text: str) -> float:
        """Return the value that a cell with this text would have after clipping."""
        return float(np.clip(self.parse(text), *self.clip_bounds))

    def type_faults(self, key: str, config_values: Iterable[float | str | None]) -> list[tuple[str, str]]:
        """Return (key, message) for the first date given for a column of numbers, or the reverse, if there is one."""
        expected = "a date such as 2024-01-31, or a year, as the column holds dates" if self.dated else "a number"
        for value in config_values:
            if value is not None and math.isnan(self.parse(value)):
                text = value if isinstance(value, str) else plain_number(value)
                return [(key, f"{text} should be {expected}.")]
        return []

    def format_exact(self, value: float) -> str:
        return iso_date(to_days(value)) if self.dated else plain_number(value)

    def format_short(self, value: float) -> str:
        return iso_date(to_days(value)) if self.dated else short_number(value)

    def to_config_value(self, value: float) -> float | str:
        """Return a value as a config would give it: a date as text, and a whole number as an integer."""
        if self.dated:
            return self.format_exact(value)
        return int(value) if value.is_integer() else value


def exposure_by_value(values: Array, exposure: Array, dated: bool, down: bool = False) -> Array:
    """Return the sorted distinct values and the exposure of each, as an array of shape (2, distinct values).

    Numbers are first rounded to five significant figures, so that a continuous column has few enough distinct values.
    They are rounded down if `down`, and otherwise to the nearest. Dates are not rounded.
    """
    codes, unrounded = pd.factorize(values, use_na_sentinel=False, size_hint=FEW_VALUES_HINT)
    distinct, index = np.unique(unrounded if dated else _round_significant(unrounded, down), return_inverse=True)
    return np.array([distinct, sum_by(index.take(codes), exposure, len(distinct))])


def _round_significant(values: Array, down: bool) -> Array:
    """Return the values rounded to five significant figures, but never to fewer than all their whole digits."""
    exponents = np.floor(np.log10(np.where(np.abs(values) > 0, np.abs(values), 1.0)))
    # Whole digits are never rounded, since dates written as 20240131 differ only beyond the fifth figure.
    scale = 10.0 ** np.clip(_SIGNIFICANT_FIGURES - 1 - exponents, 0, _MAX_DECIMAL_PLACES)
    scaled = values * scale
    if not down:
        return np.asarray(np.round(scaled) / scale)
    # The margin keeps a product that floating-point error left just below a whole number from losing a digit.
    return np.asarray(np.floor(scaled + 4e-15 * np.abs(scaled) * (scaled % 1 > 0)) / scale)
