"""A factor made of a date: its year, or its month of the year."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from ratefit.arrays import Array
from ratefit.data.checks.collector import Collector, Column
from ratefit.io.parse.dates import calendar_of, to_days
from ratefit.terms.base import Declaration
from ratefit.terms.kinds.factor import Factor, by_value
from ratefit.terms.lookup import Lookup
from ratefit.values import number, plain_number


@dataclass(frozen=True)
class Calendar(Factor):
    keys: ClassVar[Mapping[str, Any]] = {"transform": Literal["year", "month"]}
    marked_by, noun, reads_numbers = "transform", "a factor made of a date", True
    stored_keys: ClassVar[Mapping[str, str]] = {**Factor.stored_keys, "transform": "transform"}

    transform: Literal["year", "month"] = "year"

    @classmethod
    def asked_by(cls, keys: Mapping[str, Any]) -> list[str]:
        return ["transform"] * (keys.get("transform") in ("year", "month"))

    @classmethod
    def declared(cls, declaration: Declaration) -> Self:
        return replace(super().declared(replace(declaration, dated=True)), transform=declaration.keys["transform"])

    def label_numbers(self, values: Array, empty: Array, rows: Collector) -> Column:
        parts = calendar_of(to_days(np.nan_to_num(values, nan=2000)))[self.transform == "month"]
        return by_value(np.where(np.isnan(values), np.nan, parts), plain_number)

    def lookup(self, empty_is_level: bool) -> Lookup:
        return super().lookup(empty_is_level)._replace(by=self.transform)

    def _value_of(self, label: str) -> float:
        return number(label)

    def level_of(self, text: str) -> str | None:
        """A date means the year or month that holds it."""
        if not text.isdigit() and not np.isnan(years := self.measure.value(text)):
            text = str(calendar_of(to_days(np.array([years])))[self.transform == "month"][0])
        return super().level_of(text.lstrip("0") if text.isdigit() and text not in self.code else text)
