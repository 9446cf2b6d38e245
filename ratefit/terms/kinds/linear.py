"""Defines the slope: a term that is linear in a number, in its log, or in a date measured in years."""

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

_EMPTY_CELL_ADVICE = (
    "Fill it in, or set `on_missing: drop`. Only a factor can have a level `missing`; `bands` makes one."
)


@dataclass(frozen=True)
class Linear(Term):
    """A continuous term with one coefficient. A subclass may give it a piecewise cubic basis by overriding `curve`."""

    kind = "slope"
    noun = "a slope"
    type = "numeric"
    reads_numbers = True
    unknown_value = np.nan
    keys: ClassVar[Mapping[str, Any]] = {"transform": Literal["log"]}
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
        # Any `transform` but `log` calls for a factor made of a date.
        return [key for key in super().identifying_keys(keys) if key != "transform" or keys[key] == "log"]

    @classmethod
    def from_declaration(cls, declaration: Declaration) -> Self:
        transform = declaration.keys.get("transform")
        if transform and declaration.dated:
            declaration.raise_faults([("transform", "the column holds dates, which have no logarithm. Remove it.")])
        return cls(declaration.name, declaration.column, transform, dated=declaration.dated, clip=declaration.clip)

    def read(self, rows: BlockChecker) -> VariableColumn:
        """Return the clipped numbers, with 1 in place of any that is invalid or in a row that is not in use."""
        column = self.numeric_column
        values = column.check_and_clip(rows, column.read_numbers(rows.cells), _EMPTY_CELL_ADVICE)
        if self.transform:
            advice = f"Remove `transform` from {quoted(self.name)}, or use `clip` or `bands`."
            rows.add_fault(self.column, values <= 0, "{} has no logarithm", advice)
        rows.record_range(self.name, values, self.low, self.high)
        is_valid = values > 0 if self.transform else np.isfinite(values)
        return VariableColumn(np.where(rows.block.is_used & is_valid, values, 1.0))

    def learn(self, summary: Any, learning: LearningContext) -> Self:
        """Return the term with the range of its values, and with the fixed value that any `price_at` prices it at.

        If the numbers look like dates and the config gives no `type`, this adds a notice to `learning`. A linear term
        needs no `summary` of the data.
        """
        learned = replace(self, low=min(learning.extremes), high=max(learning.extremes))
        if not self.dated and not learning.config_entry.get("type") and learned._looks_like_dates():
            learning.notices.append(
                notice(
                    "dates-as-numbers",
                    f"{quoted(self.name)} looks like dates written as numbers, and is fitted on those numbers. "
                    "For a trend in years, declare `type: date`; if they are not dates, `type: numeric`.",
                )
            )
        price_at = learning.config_entry.get("price_at")
        return learned if price_at is None else learned._with_price_at(price_at, learning)

    def _with_price_at(self, text: str, learning: LearningContext) -> Self:
        """Return the term priced at this value, with a fault if that is invalid or a notice if it is out of range."""
        value = self.numeric_column.parse_and_clip(text)
        if not self._is_valid_value(text):
            learning.faults.append(("price_at", f"{quoted(text)} should be a {self._value_noun}, as this is a slope."))
        elif not self.low <= value <= self.high:
            value_text = self.numeric_column.format_exact(value)
            message = f"{quoted(self.name)} is priced at {value_text}, beyond its fitted range."
            learning.notices.append(notice("priced-beyond-range", message))
        return replace(self, price_at=value)

    def encode(self, column: VariableColumn) -> Array:
        return column.values

    @property
    def control_value(self) -> float | None:
        return self.price_at

    @property
    def curve(self) -> Curve:
        middle = np.sqrt(self.low * self.high) if self.transform else (self.low + self.high) / 2
        origin = 0.0
        if self.dated:
            # A trend from the year 0 would give a useless base rate, so it starts with the latest fitted year.
            latest_year = self.numeric_column.format_exact(self.high)[:4]
            origin = self.numeric_column.parse(latest_year)
        return Curve(self.low, self.high, middle, bool(self.transform), origin=origin)

    @final
    def basis(self, risks: Covariates) -> Sequence[Array]:
        """Return the columns of `curve` at each row's value.

        The calculator and the plots evaluate `curve` too, so they cannot disagree with the fit.
        """
        curve = self.curve
        x = self.apply_transform(risks.values[self.name])
        if not curve.starts:
            return [x - curve.origin if curve.origin else x]
        from scipy.interpolate import PPoly

        # PPoly takes coefficients of shape (power, piece, column), and extrapolates past the last piece's nominal end.
        polynomials = PPoly(np.transpose(curve.cubics, (1, 2, 0)), [*curve.starts, curve.starts[-1] + 1])
        return list(np.ascontiguousarray(polynomials(x).T))

    def relativity_rows(self, detailed: bool) -> RelativityRows:
        """Return one row, for the relativity per unit of the number or of its log."""
        assert not self.curve.starts, "a kind with a piecewise curve needs `relativity_rows` of its own"
        label = f"per year from {self.curve.origin:.0f}" if self.dated else ""
        return RelativityRows([label], np.array([np.e if self.transform else self.curve.origin + 1.0]))

    def one_way_groups(self, encoded: Array, exposure: Array) -> tuple[Array, Sequence[str]]:
        """Return groups of about equal exposure, each labelled with its range."""
        groups, lows, highs = equal_exposure_groups(encoded, exposure)
        if self.dated:
            # Two dates would make too long a label for an axis.
            return groups, [f"from {self.numeric_column.format_exact(low)}" for low in lows]
        return groups, [_range_label(low, high) for low, high in zip(lows, highs, strict=True)]

    def to_table_column(self, encoded: Array) -> Array:
        return encoded

    def encode_table_column(self, column: pd.Series) -> Array:
        return column.to_numpy(float)

    def encode_class_values(self, texts: Sequence[str]) -> Array:
        if len(texts) > 1 or not self._is_valid_value(texts[0]):
            raise RatefitError(
                f"{argument('classes')}: {quoted(self.name)} is a slope, and takes one {self._value_noun}; "
                f"not {quoted(texts[0])}."
            )
        return np.array([self.numeric_column.parse_and_clip(texts[0])])

    def apply_transform(self, values: Array) -> Array:
        return np.log(values) if self.transform else values

    def _is_valid_value(self, text: str) -> bool:
        lower_limit = 0 if self.transform else -limits.MAGNITUDE
        return lower_limit < self.numeric_column.parse_and_clip(text) < limits.MAGNITUDE

    def _looks_like_dates(self) -> bool:
        """Return whether both ends of the fitted range read as dates, such as 20240131.

        A spreadsheet's count of days is taken for a date only if the column's name suggests one.
        """
        has_date_name = bool(re.search("dat[eu]|fecha|start|incep|effect", self.column, re.IGNORECASE))
        return all(
            days_by_date_order(plain_number(end)) and (has_date_name or 19_000_000 < end < 21_000_000)
            for end in (self.low, self.high)
        )

    @property
    def _value_noun(self) -> str:
        """The kind of value that the term accepts, for a message."""
        if self.dated:
            return "date"
        return "positive number" if self.transform else "number"


def _range_label(low: float, high: float) -> str:
    return short_number(low) if low == high else f"{short_number(low)} to {short_number(high)}"
