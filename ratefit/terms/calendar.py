"""A factor made of a date: its year, or its month of the year."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from ratefit.data.checks import Checker, Column
from ratefit.reading.dates import calendar_of, to_days
from ratefit.terms.base import Declaration
from ratefit.terms.factor import Factor, by_value
from ratefit.values import plain_number


@dataclass(frozen=True)
class Calendar(Factor):
    keys: ClassVar[Mapping[str, Any]] = {"transform": Literal["year", "month"]}
    marked_by, noun, reads_numbers = "transform", "a factor made of a date", True

    transform: Literal["year", "month"] = "year"

    @classmethod
    def asked_by(cls, keys: Mapping[str, Any]) -> list[str]:
        return ["transform"] * (keys.get("transform") in ("year", "month"))

    @classmethod
    def declared(cls, declaration: Declaration) -> Self:
        return replace(super().declared(replace(declaration, dated=True)), transform=declaration.keys["transform"])

    def labels(self, rows: Checker) -> Column:
        numbers, own = self.own_labels(rows, self.measure.numbers(rows.cells))
        years = self.measure.vetted(rows, numbers, None)
        parts = calendar_of(to_days(np.nan_to_num(years, nan=2000)))[self.transform == "month"]
        return self.with_own(by_value(np.where(np.isnan(years), np.nan, parts), plain_number), own)

    def level_of(self, text: str) -> str | None:
        """A date means the year or month that holds it."""
        if not text.isdigit() and not np.isnan(years := self.measure.value(text)):
            text = str(calendar_of(to_days(np.array([years])))[self.transform == "month"][0])
        return super().level_of(text.lstrip("0") if text.isdigit() and text not in self.code else text)
