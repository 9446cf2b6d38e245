"""A factor made of a date: its year, or its month of the year."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from ratefit.arrays import Array
from ratefit.data.checks.block_checker import BlockChecker, VariableColumn
from ratefit.io.parse.dates import to_days, year_and_month
from ratefit.terms.base import Declaration
from ratefit.terms.kinds.factor import Factor, by_value
from ratefit.terms.lookup import LevelLookup
from ratefit.values import parse_number, plain_number


@dataclass(frozen=True)
class Calendar(Factor):
    keys: ClassVar[Mapping[str, Any]] = {"transform": Literal["year", "month"]}
    marker_key, noun, reads_numbers = "transform", "a factor made of a date", True
    stored_keys: ClassVar[Mapping[str, str]] = {**Factor.stored_keys, "transform": "transform"}

    transform: Literal["year", "month"] = "year"

    @classmethod
    def identifying_keys(cls, keys: Mapping[str, Any]) -> list[str]:
        return ["transform"] * (keys.get("transform") in ("year", "month"))

    @classmethod
    def from_declaration(cls, declaration: Declaration) -> Self:
        return replace(
            super().from_declaration(replace(declaration, dated=True)), transform=declaration.keys["transform"]
        )

    def label_numbers(self, values: Array, empty: Array, rows: BlockChecker) -> VariableColumn:
        parts = year_and_month(to_days(np.nan_to_num(values, nan=2000)))[self.transform == "month"]
        return by_value(np.where(np.isnan(values), np.nan, parts), plain_number)

    def lookup(self, empty_is_level: bool) -> LevelLookup:
        return super().lookup(empty_is_level)._replace(match_by=self.transform)

    def _value_of(self, label: str) -> float:
        return parse_number(label)

    def level_of(self, text: str) -> str | None:
        """A date means the year or month that holds it."""
        if not text.isdigit() and not np.isnan(years := self.numeric_column.parse_and_clip(text)):
            text = str(year_and_month(to_days(np.array([years])))[self.transform == "month"][0])
        return super().level_of(text.lstrip("0") if text.isdigit() and text not in self.level_codes else text)
