"""This module defines the keys for the rate level: `development`, `trend`, `rates`, `loadings` and `indication`.

The names and docstrings of the classes are published in the JSON Schema.
"""

import math
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Discriminator, Field, PlainValidator, Tag, WithJsonSchema
from pydantic_core import PydanticCustomError

from ratefit import limits
from ratefit.config.file_schema import Data
from ratefit.config.section import Section
from ratefit.terms.base import AUTO
from ratefit.terms.numeric_column import ConfigDate
from ratefit.values import MAPPING, PLAIN, WORD, Number, Positive, Text, parse_number

BEFORE = "before"  # the key of a trend's first rate, ahead of the dates at which it changes
TAIL_CURVES = ("exponential", "inverse_power")
_MAX_LIKELY_FACTOR = 1.5  # A rate of change from 1 to this may have been meant as a factor.
_MIN_TAIL, _MAX_TAIL = 0.5, 3.0
_MIN_FACTOR, _MAX_FACTOR = 0.2, 100.0  # of a development factor to ultimate


def _parse_share(text: Any, lowest: float) -> float:
    """Return a share that is written as 0.05 or as 5%, or raise unless it is from `lowest` to below 1."""
    is_percentage = isinstance(text, str) and text.strip().endswith("%")
    share = parse_number(text.strip()[:-1]) / 100 if is_percentage else parse_number(text)
    if not math.isfinite(share):
        raise PydanticCustomError("share", "Input should be a share, such as 0.05 for 5%")
    if lowest <= share < 1:
        return share
    message = f"Input should be a share from {lowest:g} to below 1"
    if not is_percentage and lowest < 0 and 1 < share < _MAX_LIKELY_FACTOR:
        message += f". If it is a factor, write {share - 1:.6g}, and if it means {share:g}%, write {share / 100:g}"
    elif not is_percentage and lowest <= share / 100 < 1:
        message += f". If it means {share:g}%, write {share / 100:g}"
    raise PydanticCustomError("share", message)


def _parse_rate_of_change(text: Any) -> float:
    return _parse_share(text, -0.75)


def _parse_trend(text: Any) -> float | str:
    if str(text).lower() == AUTO:
        return AUTO
    if isinstance(text, str) and not any(map(str.isdigit, text)):
        raise PydanticCustomError("trend", "Input should be `auto`, or a yearly rate such as 0.05 for 5%")
    return _parse_rate_of_change(text)


def _parse_tail(text: Any) -> float | str:
    if text in TAIL_CURVES:
        return str(text)
    if not _MIN_TAIL <= parse_number(text) <= _MAX_TAIL:
        message = f"Input should be a factor from {_MIN_TAIL:g} to {_MAX_TAIL:g}, such as 1.02, or one of "
        raise PydanticCustomError("tail", message + ", ".join(TAIL_CURVES))
    return parse_number(text)


def _parse_factor(text: Any) -> float:
    if not _MIN_FACTOR <= parse_number(text) <= _MAX_FACTOR:
        message = f"Input should be a factor to ultimate from {_MIN_FACTOR:g} to {_MAX_FACTOR:g}, such as 1.45"
        raise PydanticCustomError("factor", message)
    return parse_number(text)


def _parse_complement(text: Any) -> float:
    """Return a rate change, or a number from 1 up, which only the pure-premium method accepts."""
    number = parse_number(text)
    return number if 1 <= number <= limits.MAGNITUDE else _parse_rate_of_change(text)


def _triangle_shape(value: Any) -> str:
    """Return the tag of a file's name, of a file with its reading keys, or of a file for each measure."""
    if isinstance(value, Data) or (isinstance(value, dict) and "path" in value):
        return PLAIN
    return MAPPING if isinstance(value, dict) else WORD


def _expand_trend(value: Any) -> Any:
    """Return the keys under `trend`, where `trend: auto` is short for estimating both."""
    if value == AUTO:
        return {"frequency": AUTO, "severity": AUTO}
    if isinstance(value, str | float | int):
        raise PydanticCustomError("trend", "Input should be `auto`, or rates such as {frequency: 0, severity: 0.05}")
    return value


_NUMBER_OR_TEXT = WithJsonSchema({"type": ["number", "string"]})
_mapping_or_plain = Discriminator(lambda value: MAPPING if isinstance(value, dict) else PLAIN)

Share = Annotated[Any, PlainValidator(lambda text: _parse_share(text, 0.0)), _NUMBER_OR_TEXT]
_RateOfChange = Annotated[Any, PlainValidator(_parse_rate_of_change), _NUMBER_OR_TEXT]
_RatesByDate = Annotated[dict[Text, _RateOfChange], Field(max_length=limits.RATE_CHANGES)]
_SelectedTrend = Annotated[
    Annotated[_RateOfChange, Tag(PLAIN)] | Annotated[_RatesByDate, Tag(MAPPING)], _mapping_or_plain
]
_Trend = Annotated[
    Annotated[Any, PlainValidator(_parse_trend), _NUMBER_OR_TEXT, Tag(PLAIN)] | Annotated[_RatesByDate, Tag(MAPPING)],
    _mapping_or_plain,
]
_FactorsByAge = Annotated[
    dict[Text, Annotated[Any, PlainValidator(_parse_factor), _NUMBER_OR_TEXT]],
    Field(min_length=1, max_length=12 * limits.ACCIDENT_YEARS),
]
_TriangleFile = Annotated[Annotated[Text, Tag(WORD)] | Annotated[Data, Tag(PLAIN)], Discriminator(_triangle_shape)]
_TriangleFiles = Annotated[
    Annotated[Text, Tag(WORD)]
    | Annotated[Data, Tag(PLAIN)]
    | Annotated[dict[Literal["claims", "cost", "capped_cost"], _TriangleFile], Tag(MAPPING)],
    Discriminator(_triangle_shape),
]
_Years = Annotated[int, Field(ge=1, le=limits.ACCIDENT_YEARS)]
_Months = Annotated[Number, Field(gt=0, le=limits.TERM_MONTHS)]
_Money = Annotated[Number, Field(ge=0, le=limits.MAGNITUDE)]


class Development(Section):
    """How the claims are developed to ultimate."""

    as_of: ConfigDate | None = None
    triangle: _TriangleFiles | None = None
    claims: _FactorsByAge | None = None
    cost: _FactorsByAge | None = None
    capped_cost: _FactorsByAge | None = None
    average: Literal["volume", "simple", "medial"] = "volume"
    latest: _Years | None = None
    tail: Annotated[Any, PlainValidator(_parse_tail), _NUMBER_OR_TEXT] | None = None


class Trends(Section):
    """The yearly trends of the claim frequency and of the severity."""

    frequency: _Trend | None = None
    severity: _Trend | None = None


TrendSection = Annotated[Trends, BeforeValidator(_expand_trend)]


class Rates(Section):
    """When the new rates apply."""

    effective: ConfigDate | None = None
    months_in_force: _Months = 12.0
    term_months: _Months = 12.0

    @property
    def years_to_average_loss(self) -> float:
        """The years from the effective date to the average date of loss, if policies are written evenly."""
        return (self.months_in_force + self.term_months) / 2 / 12


class Loadings(Section):
    """The expenses and the profit that take the pure premium to the gross premium."""

    claims_handling: Share = 0.0
    fixed: _Money = 0.0
    variable: Share = 0.0
    profit: _RateOfChange = 0.0
    minimum: _Money = 0.0
    round: Positive | None = None


class LatestPremium(Section):
    """The latest average written premium at current rates, for two-step trending of the premium."""

    average: Positive | None = None
    written: ConfigDate | None = None


class Indication(Section):
    """The current premium, and the choices of the rate indication."""

    annual_premium: Text | None = None
    earned_premium: Text | None = None
    rate_changes: _RatesByDate = {}
    years: _Years | None = None
    premium_trend: _SelectedTrend | None = None
    latest_premium: LatestPremium | None = None
    fixed_expense_ratio: Share | None = None
    full_credibility: Positive = 1082.0
    complement: Annotated[Any, PlainValidator(_parse_complement), _NUMBER_OR_TEXT] | None = None
    method: Literal["loss_ratio", "pure_premium"] = "loss_ratio"
