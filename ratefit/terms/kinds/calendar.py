"""Defines the factor that is made from a date: its calendar year, or its month of the year."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from ratefit.arrays import Array
from ratefit.data.checks.block_checker import BlockChecker, VariableColumn
from ratefit.io.parse.dates import to_days, year_and_month
from ratefit.terms.base import Declaration
from ratefit.terms.kinds.factor import Factor, label_distinct_values
from ratefit.terms.lookup import LevelLookup
from ratefit.values import parse_number, plain_number


@dataclass(frozen=True)
class Calendar(Factor):
    """A factor whose levels are the years of a date, or its months from 1 to 12."""

    marker_key = "transform"
    noun = "a factor made of a date"
    reads_numbers = True
    keys: ClassVar[Mapping[str, Any]] = {"transform": Literal["year", "month"]}
    stored_keys: ClassVar[Mapping[str, str]] = {**Factor.stored_keys, "transform": "transform"}

    transform: Literal["year", "month"] = "year"

    @classmethod
    def identifying_keys(cls, keys: Mapping[str, Any]) -> list[str]:
        return ["transform"] if keys.get("transform") in ("year", "month") else []

    @classmethod
    def from_declaration(cls, declaration: Declaration) -> Self:
        term = super().from_declaration(replace(declaration, dated=True))
        return replace(term, transform=declaration.keys["transform"])

    def label_numbers(self, values: Array, is_empty: Array, rows: BlockChecker) -> VariableColumn:
        # Any valid date can stand in for a missing one, since its period is discarded.
        periods = self._periods(np.nan_to_num(values, nan=2000))
        return label_distinct_values(np.where(np.isnan(values), np.nan, periods), plain_number)

    def lookup(self, empty_is_level: bool) -> LevelLookup:
        return super().lookup(empty_is_level)._replace(match_by=self.transform)

    def find_level(self, text: str) -> str | None:
        """Return the level that a user names. A date means its year or month, and a month may have a leading zero."""
        if not text.isdigit():
            date = self.numeric_column.parse_and_clip(text)
            if not np.isnan(date):
                text = str(self._periods(np.array([date]))[0])
        if text.isdigit() and text not in self.level_codes:
            text = text.lstrip("0")
        return super().find_level(text)

    def parse_level_start(self, config_value: float | str) -> float:
        return config_value if isinstance(config_value, float) else np.nan

    def _label_value(self, label: str) -> float:
        return parse_number(label)

    def _periods(self, dates: Array) -> Array:
        """Return the calendar year or the month of each date, which is given in years."""
        years, months = year_and_month(to_days(dates))
        return months if self.transform == "month" else years
