"""A slope: a straight line in a number, or in its log."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self, final

import numpy as np
import pandas as pd

from ratefit import limits
from ratefit.arrays import Array, equal_exposure_groups
from ratefit.data.checks.block_checker import BlockChecker, VariableColumn
from ratefit.data.records import Covariates
from ratefit.errors import RatefitError, quoted
from ratefit.io.parse.dates import days_by_date_order
from ratefit.notices import notice
from ratefit.terms.base import Curve, Declaration, LearningContext, RelativityRows, Term
from ratefit.terms.numeric_column import Clip
from ratefit.values import plain_number, short_number
from ratefit.wording import argument


@dataclass(frozen=True)
class Linear(Term):
    kind, noun, type = "slope", "a slope", "numeric"
    keys: ClassVar[Mapping[str, Any]] = {"transform": Literal["log"]}
    reads_numbers, unknown_value = True, np.nan
    stored_keys: ClassVar[Mapping[str, str]] = {
        "name": "name",
        "column": "column",
        "transform": "transform",
        "low": "low",
        "high": "high",
        "price_at": "price_at",
        "dated": "dated",
        "clip": "clip",
    }

    name: str
    column: str
    transform: Literal["log"] | None = None
    low: float = np.nan
    high: float = np.nan
    price_at: float | None = None
    dated: bool = False
    clip: Clip = ()

    @classmethod
    def identifying_keys(cls, keys: Mapping[str, Any]) -> list[str]:
        return [key for key in super().identifying_keys(keys) if key != "transform" or keys[key] == "log"]

    @classmethod
    def from_declaration(cls, declaration: Declaration) -> Self:
        transform, dated = declaration.keys.get("transform"), declaration.dated
        if transform and dated:
            declaration.raise_faults([("transform", "the column holds dates, which have no logarithm. Remove it.")])
        return cls(declaration.name, declaration.column, transform, dated=dated, clip=declaration.clip)

    def read(self, rows: BlockChecker) -> VariableColumn:
        advice = "Fill it in, or set `on_missing: drop`. Only a factor can have a level `missing`; `bands` makes one."
        values = self.numeric_column.vetted(rows, self.numeric_column.numbers(rows.cells), advice)
        if self.transform:
            advice = f"Remove `transform` from {quoted(self.name)}, or use `clip` or `bands`."
            rows.add_fault(self.column, values <= 0, "{} has no logarithm", advice)
        rows.record_range(self.name, values, self.low, self.high)
        return VariableColumn(
            np.where(rows.block.is_used & ((values > 0) if self.transform else np.isfinite(values)), values, 1.0)
        )

    def learn(self, summary: Any, learning: LearningContext) -> Self:
        learned = replace(self, low=min(learning.extremes), high=max(learning.extremes))
        if not self.dated and not learning.keys.get("type") and learned._spans_dates:
            learning.notices.append(
                notice(
                    "dates-as-numbers",
                    f"{quoted(self.name)} looks like dates written as numbers, and is fitted on those numbers. "
                    "For a trend "
                    "in years, declare `type: date`; if they are not dates, `type: numeric`.",
                )
            )
        if (text := learning.keys.get("price_at")) is None:
            return learned
        if not self._can_take(text):
            learning.faults.append(("price_at", f"{quoted(text)} should be a {self._wanted}, as this is a slope."))
        elif not learned.low <= (value := self.numeric_column.parse_and_clip(text)) <= learned.high:
            learning.notices.append(
                notice(
                    "priced-beyond-range",
                    f"{quoted(self.name)} is priced at {self.numeric_column.format_exact(value)}, beyond its fitted range.",
                )
            )
        return replace(learned, price_at=self.numeric_column.parse_and_clip(text))

    def encode(self, column: VariableColumn) -> Array:
        return column.values

    @property
    def control_value(self) -> float | None:
        return self.price_at

    @property
    def curve(self) -> Curve:
        middle = np.sqrt(self.low * self.high) if self.transform else (self.low + self.high) / 2
        # From the year 0, a trend would give a base rate of no use. It starts from the latest year instead.
        origin = self.numeric_column.parse(self.numeric_column.format_exact(self.high)[:4]) if self.dated else 0.0
        return Curve(self.low, self.high, middle, bool(self.transform), origin=origin)

    @final
    def basis(self, risks: Covariates) -> Sequence[Array]:
        """From `curve`, which the calculator and the plots follow too, so that they cannot disagree."""
        curve, at = self.curve, self.transformed(risks.values[self.name])
        if not curve.starts:
            return [at - curve.origin if curve.origin else at]
        from scipy.interpolate import PPoly

        pieces = PPoly(np.transpose(curve.cubics, (1, 2, 0)), [*curve.starts, curve.starts[-1] + 1])
        return list(np.ascontiguousarray(pieces(at).T))

    def relativity_rows(self, detailed: bool) -> RelativityRows:
        """Per unit of the transformed value."""
        assert not self.curve.starts, "a kind that bends needs a rate table of its own"
        label = f"per year from {self.curve.origin:.0f}" if self.dated else ""
        return RelativityRows([label], np.array([np.e if self.transform else self.curve.origin + 1.0]))

    def one_way_groups(self, encoded: Array, exposure: Array) -> tuple[Array, Sequence[str]]:
        group, *ends = equal_exposure_groups(encoded, exposure)
        if self.dated:  # two dates would be too long for an axis
            return group, [f"from {self.numeric_column.format_exact(low)}" for low in ends[0]]
        return group, [" to ".join(map(short_number, dict.fromkeys(pair))) for pair in zip(*ends, strict=True)]

    def to_table_column(self, encoded: Array) -> Array:
        return encoded

    def encode_table_column(self, column: pd.Series) -> Array:
        return column.to_numpy(float)

    def encode_class_values(self, texts: Sequence[str]) -> Array:
        if len(texts) > 1 or not self._can_take(texts[0]):
            wanted = f"takes one {self._wanted}; not {quoted(texts[0])}"
            raise RatefitError(f"{argument('classes')}: {quoted(self.name)} is a slope, and {wanted}.")
        return np.array([self.numeric_column.parse_and_clip(texts[0])])

    def transformed(self, values: Array) -> Array:
        return np.log(values) if self.transform else values

    def _can_take(self, text: str) -> bool:
        return (
            (0 if self.transform else -limits.MAGNITUDE) < self.numeric_column.parse_and_clip(text) < limits.MAGNITUDE
        )

    @property
    def _spans_dates(self) -> bool:
        """20240131, or under a name that says so, a spreadsheet's count of days."""
        named = re.search("dat[eu]|fecha|start|incep|effect", self.column, re.IGNORECASE)
        return all(
            days_by_date_order(plain_number(end)) and (named or 19e6 < end < 21e6) for end in (self.low, self.high)
        )

    @property
    def _wanted(self) -> str:
        return "date" if self.dated else "positive number" if self.transform else "number"
