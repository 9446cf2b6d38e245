"""A condition on a column, such as `Year >= 2019`. It is parsed, and never evaluated as code."""

import math
import operator
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.errors import RatefitError, quoted
from ratefit.io.cells import CellBlock, ParsedNumbers
from ratefit.io.parse.dates import days_by_date_order, is_date, parse_unambiguous_date
from ratefit.io.parse.spelling import likely_spelling, parse_yes_no, standard_spelling
from ratefit.values import parse_number

_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_SPELT = {"=": "==", "<>": "!=", "\u2260": "!=", "\u2264": "<=", "\u2265": ">="}
_QUOTED = r"\"[^\"]*\"|'[^']*'|`[^`]*`|\u201c[^\u201d]*\u201d|\u2018[^\u2019]*\u2019"
_SIGNS = "==|!=|<>|<=|>=|[<>=\u2260\u2264\u2265]"
_SHAPE = re.compile(rf"({_QUOTED}|.+?)(?:\s*({_SIGNS})|\s+(not\s+in|in)\s*(?=[\[(]))\s*(.*)", re.IGNORECASE)
_FORM = "A condition is COLUMN OP VALUE, with one of == != < <= > >=, or `in [a, b]` or `not in [a, b]`."


@dataclass(frozen=True)
class Condition:
    text: str
    column: str
    operator: str  # an ordering, "in" or "not in"
    values: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Condition":
        """Raises ValueError, with a message for the user."""
        if not (match := _SHAPE.fullmatch(text.strip())):
            raise ValueError(f"{quoted(text)} is not a condition. {_FORM}")
        column, sign, word, rest = match.groups()
        sign = _SPELT.get(sign, sign) or " ".join(word.lower().split())
        if word and not re.fullmatch(r"\[.*\]|\(.*\)", rest):
            raise ValueError(f"{quoted(text)}: its list is not closed. Put the whole condition in quotes.")
        given = re.findall(rf"\s*({_QUOTED}|[^,]+?)\s*(?:,|$)", rest[1:-1]) if word else [rest]
        if not word and not re.fullmatch(_QUOTED, rest):
            if re.search(rf"(\s(and|or)\s|[&|]).*({_SIGNS}|\sin\s)|\S\s*({_SIGNS})", rest, re.IGNORECASE):
                raise ValueError(
                    f"{quoted(text)} holds more than one comparison. List each on its own, as all must hold; for "
                    "either of two values use `in [a, b]`."
                )
            if rest[:1] in ("[", "=") or (match[2] not in ("==", "!=") and rest[:1] in ("<", ">")):
                raise ValueError(f"{quoted(text)} is not a condition. {_FORM}")
        if not all(map(str.strip, given)) or not given:
            raise ValueError(f'{quoted(text)} has no value. For an empty cell, write "".')
        values = tuple(map(_unquoted, given))
        # In quotes, what looks like a date may be a code.
        as_dates = [value for value, each in zip(values, given, strict=True) if value == each or sign in _ORDERINGS]
        if twofold := next((each for each in as_dates if is_date(each) and parse_unambiguous_date(each) is None), None):
            raise ValueError(f"{quoted(twofold)} could be day-first or month-first. Write it as YYYY-MM-DD.")
        if timed := next(
            (each for each in values if is_date(each) and re.search(r"\d:\d", standard_spelling(each))), None
        ):
            raise ValueError(f"{quoted(timed)} has a time of day, and dates are compared by the day. Leave it out.")
        return cls(text.strip(), _unquoted(column), {"==": "in", "!=": "not in"}.get(sign, sign), values)

    @property
    def is_ordering(self) -> bool:
        return self.operator in _ORDERINGS

    @property
    def other_column(self) -> str | None:
        """The column that it is ordered against, if its value is neither a number nor a date."""
        value = self.values[0]
        return (
            value
            if self.is_ordering and math.isnan(parse_number(value)) and parse_unambiguous_date(value) is None
            else None
        )

    @property
    def columns(self) -> list[str]:
        return [self.column, *filter(None, [self.other_column])]

    @property
    def has_date_values(self) -> bool:
        return all(parse_unambiguous_date(value) is not None for value in self.values)

    @property
    def reason(self) -> str:
        return f'"where" not met: {self.text}'

    @property
    def days(self) -> Array:
        """Its values where its column is read as dates, as which 20240131 will do too. NaN for any other number."""
        return np.array(
            [
                parse_unambiguous_date(each) if is_date(each) else days_by_date_order(each).get("")
                for each in self.values
            ],
            float,
        )

    def evaluate(self, cells: CellBlock) -> "ConditionResult":
        if self.is_ordering:
            read = cells.days if self.column in cells.date_orders else cells.numbers
            operands = {column: read(column) for column in self.columns}
            fixed = self.days[0] if self.column in cells.date_orders else parse_number(self.values[0])
            bound = operands[self.other_column].values if self.other_column else fixed
            return ConditionResult(
                _ORDERINGS[self.operator](operands[self.column].values, bound), set(self.values), operands
            )
        each = self._equal(cells)
        seen = {value for value, rows in zip(self.values, each, strict=True) if rows.any()}
        return ConditionResult(np.any(each, axis=0) ^ (self.operator == "not in"), seen, {})

    def holds_for(self, values: Array) -> Array:
        """For an ordering against a number, and figures that are in no cell."""
        return np.asarray(_ORDERINGS[self.operator](values, parse_number(self.values[0])))

    def _equal(self, cells: CellBlock) -> list[Array]:
        """The rows with each of its values."""
        if self.has_date_values:
            days = cells.days(self.column).values
            return [days == day for day in self.days]
        if cells.is_typed_number(self.column):
            numbers = cells.numbers(self.column).values
            return [
                numbers == parse_number(value) if value else cells.labels(self.column).is_empty for value in self.values
            ]
        codes, texts = cells.labels(self.column)

        @cache
        def spelt(spelling: Callable[[str], str]) -> Array:
            return np.array(list(map(spelling, texts.to_pylist())), dtype=object)

        def labels_of(value: str) -> Array:
            """0.5 finds 0,50, but 1.10 is not 1.1 where there are both. Y finds a boolean's TRUE."""
            if (truth := parse_yes_no(value)) and set(spelt(standard_spelling)) <= {"True", "False", ""}:
                return np.asarray(spelt(standard_spelling) == truth)
            sure = spelt(standard_spelling) == standard_spelling(value)
            return np.asarray(sure if sure.any() else spelt(likely_spelling) == likely_spelling(value))

        return [labels_of(value)[codes] for value in self.values]


def parse_conditions(named_by: str, texts: Iterable[str]) -> tuple[Condition, ...]:
    """Return the conditions that an argument gives. A fault names that argument."""
    try:
        return tuple(Condition.parse(str(text)) for text in texts)
    except ValueError as error:
        raise RatefitError(f"{named_by}: {error}") from None


class ConditionResult(NamedTuple):
    holds: Array
    seen: set[str]  # those of its values that a row has
    operands: dict[str, ParsedNumbers]  # of an ordering


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1].strip() if re.fullmatch(_QUOTED, text) else text
