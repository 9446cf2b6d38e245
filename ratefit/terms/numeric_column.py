"""How a term that reads numbers gets them: from numbers or from dates, and held within `clip`.

A date is a number of years, such as 2024.5, so a curve or a band needs to know nothing more of it.
"""

import math
from collections.abc import Iterable
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema
from pydantic_core import PydanticCustomError

from ratefit.arrays import Array, sum_by
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.io.cells import CellBlock, ParsedNumbers
from ratefit.io.parse.dates import is_date, iso_date, parse_unambiguous_date, to_days, to_years
from ratefit.values import parse_number, plain_number, short_number

Clip = tuple[float | str | None, ...]  # none, or the least and the greatest as the config gives them


def _point(text: Any) -> float | str:
    if math.isfinite(value := parse_number(text)):
        return value
    if isinstance(text, str) and (day := parse_unambiguous_date(text)) is not None:
        return iso_date(day)
    if isinstance(text, str) and is_date(text):
        raise PydanticCustomError("date_order", "Input could be day-first or month-first. Write it as YYYY-MM-DD")
    raise PydanticCustomError("point", "Input should be a number, with a point as its decimal mark, or a date")


def _day(text: Any) -> str:
    if math.isfinite(parse_number(text)) or not is_date(str(text)):
        raise PydanticCustomError("day", "Input should be a date, such as 2025-12-31")
    return str(_point(text))


def _end(text: Any) -> float | str | None:
    return None if text is None or str(text).lower().lstrip("+-.") in ("null", "~", "inf", "none") else _point(text)


Point = Annotated[Any, PlainValidator(_point), WithJsonSchema({"type": ["number", "string"]})]
ConfigDate = Annotated[str, BeforeValidator(_day)]
End = Annotated[Any, PlainValidator(_end), WithJsonSchema({"type": ["number", "string", "null"]})]
ConfigRange = Annotated[list[End], Field(min_length=2, max_length=2)]


class NumericColumn(NamedTuple):
    column: str
    dated: bool = False
    clip: Clip = ()

    def numbers(self, cells: CellBlock) -> ParsedNumbers:
        """Not yet clipped."""
        if not self.dated:
            return cells.numbers(self.column)
        days = cells.days(self.column)
        return days._replace(values=to_years(days.values))

    def vetted(self, rows: BlockChecker, numbers: ParsedNumbers, if_empty: str | None) -> Array:
        values = rows.check_numbers(self.column, numbers, if_empty, rated=True, dated=self.dated)
        if not self.clip:
            return values
        low, high = self.clip_bounds
        if len(values) >= 20 and (beyond := (values < low) | (values > high)).mean() > 0.9:
            rows.add_notice(
                "outside-clip",
                self.column,
                beyond,
                "{} lies outside `clip`, as nearly all do",
                "Check the column's unit.",
            )
        return np.clip(values, low, high)

    @property
    def clip_bounds(self) -> tuple[float, float]:
        low, high = self.clip or (None, None)
        return -np.inf if low is None else self.parse(low), np.inf if high is None else self.parse(high)

    def parse(self, given: float | str) -> float:
        """A value in a config, or NaN. For dates, a whole number means the start of that year."""
        value = parse_number(given) if isinstance(given, str) else given
        if not self.dated:
            return value
        day = parse_unambiguous_date(f"{value:.0f}-01-01" if value % 1 == 0 else str(given))
        return float(to_years(day)) if day is not None else value if 1000 < value < 9999 else np.nan

    def parse_and_clip(self, given: str) -> float:
        """As a cell with that text would be taken."""
        return float(np.clip(self.parse(given), *self.clip_bounds))

    def misfits(self, key: str, given: Iterable[float | str | None]) -> list[tuple[str, str]]:
        """Dates given for a column of numbers, or the reverse."""
        odd = next((each for each in given if each is not None and math.isnan(self.parse(each))), None)
        wanted = "a date such as 2024-01-31, or a year, as the column holds dates" if self.dated else "a number"
        return (
            [] if odd is None else [(key, f"{odd if isinstance(odd, str) else plain_number(odd)} should be {wanted}.")]
        )

    def format_exact(self, value: float) -> str:
        return iso_date(to_days(value)) if self.dated else plain_number(value)

    def to_config_value(self, value: float) -> float | str:
        """For a config."""
        return self.format_exact(value) if self.dated else int(value) if value.is_integer() else value

    def format_short(self, value: float) -> str:
        return iso_date(to_days(value)) if self.dated else short_number(value)


def exposure_by_value(values: Array, exposure: Array, dated: bool, down: bool = False) -> Array:
    """Over their exposures. Numbers are rounded to five figures, so that a continuous column has few enough."""
    if not dated:
        digits = np.minimum(4 - np.floor(np.log10(np.where(np.abs(values) > 0, np.abs(values), 1.0))), 200)
        # Whole numbers stay whole: dates such as 20240131 differ only beyond the fifth figure.
        scale = 10.0 ** np.maximum(digits, 0)
        scaled = values * scale
        values = (np.floor(scaled + 4e-15 * np.abs(scaled) * (scaled % 1 > 0)) if down else np.round(scaled)) / scale
    distinct, index = np.unique(values, return_inverse=True)
    return np.array([distinct, sum_by(index, exposure, len(distinct))])
