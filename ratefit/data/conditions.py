"""This module parses a condition on a column, such as `Year >= 2019`, and tests it on a block of cells.

A condition is never evaluated as code.
"""

import math
import operator
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.errors import RatefitError, quoted
from ratefit.io.cells import CellBlock, ParsedNumbers
from ratefit.io.parse.dates import days_by_date_order, is_date, parse_unambiguous_date
from ratefit.io.parse.spelling import parse_yes_no, standard_spelling, typed_spelling
from ratefit.values import parse_number

_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_SIGN_ALIASES = {"=": "==", "<>": "!=", "\u2260": "!=", "\u2264": "<=", "\u2265": ">="}
_EQUALITY_AS_MEMBERSHIP = {"==": "in", "!=": "not in"}
_QUOTED = r"\"[^\"]*\"|'[^']*'|`[^`]*`|\u201c[^\u201d]*\u201d|\u2018[^\u2019]*\u2019"
_SIGNS = "==|!=|<>|<=|>=|[<>=\u2260\u2264\u2265]"
# The groups are the column, either a sign or the keyword "in" or "not in", and the right-hand side.
_CONDITION = re.compile(rf"({_QUOTED}|.+?)(?:\s*({_SIGNS})|\s+(not\s+in|in)\s*(?=[\[(]))\s*(.*)", re.IGNORECASE)
_SYNTAX_ADVICE = "A condition is COLUMN OP VALUE, with one of == != < <= > >=, or `in [a, b]` or `not in [a, b]`."


class ConditionResult(NamedTuple):
    """The outcome of testing a condition on a block of cells."""

    holds: Array  # for each row
    seen_values: set[str]  # the condition's values that some row has; all of them for an ordering
    operands: dict[str, ParsedNumbers]  # the columns that an ordering compares; none for any other condition


@dataclass(frozen=True)
class Condition:
    """A comparison of a column with a value, a list of values, or another column."""

    text: str  # as the user wrote it
    column: str
    operator: str  # "<", "<=", ">", ">=", "in" or "not in"; equality is "in" with one value
    values: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Condition":
        """Return the condition that the text states, or raise ValueError with a message for the user."""
        if not (match := _CONDITION.fullmatch(text.strip())):
            raise ValueError(f"{quoted(text)} is not a condition. {_SYNTAX_ADVICE}")
        column, sign, keyword, right_side = match.groups()
        if keyword:
            comparison = " ".join(keyword.lower().split())
            raw_values = _split_list(text, right_side)
        else:
            comparison = _SIGN_ALIASES.get(sign, sign)
            _check_single_value(text, sign, right_side)
            raw_values = [right_side]
        if not raw_values or not all(map(str.strip, raw_values)):
            raise ValueError(f'{quoted(text)} has no value. For an empty cell, write "".')
        _check_dates(raw_values, is_ordering=comparison in _ORDERINGS)
        values = tuple(map(_unquote, raw_values))
        return cls(text.strip(), _unquote(column), _EQUALITY_AS_MEMBERSHIP.get(comparison, comparison), values)

    @property
    def is_ordering(self) -> bool:
        return self.operator in _ORDERINGS

    @property
    def other_column(self) -> str | None:
        """The column on the right of an ordering, if the value there is neither a number nor a date."""
        value = self.values[0]
        if self.is_ordering and math.isnan(parse_number(value)) and parse_unambiguous_date(value) is None:
            return value
        return None

    @property
    def columns(self) -> list[str]:
        return [self.column, *filter(None, [self.other_column])]

    @property
    def has_date_values(self) -> bool:
        return all(parse_unambiguous_date(value) is not None for value in self.values)

    @property
    def reason(self) -> str:
        """The reason under which the rows that fail the condition are counted, in messages and in run.json."""
        return f'"where" not met: {self.text}'

    @property
    def days(self) -> Array:
        """The values as day numbers, for a column of dates. A number such as 20240131 is a date, and any other NaN."""
        return np.array(list(map(_day_number, self.values)), float)

    def evaluate(self, cells: CellBlock) -> ConditionResult:
        if self.is_ordering:
            return self._evaluate_ordering(cells)
        rows_by_value = self._rows_by_value(cells)
        seen_values = {value for value, rows in zip(self.values, rows_by_value, strict=True) if rows.any()}
        has_listed_value = np.any(rows_by_value, axis=0)
        return ConditionResult(has_listed_value if self.operator == "in" else ~has_listed_value, seen_values, {})

    def holds_for(self, values: Array) -> Array:
        """Return where an ordering against a number holds for computed values, such as the totals of payments."""
        return np.asarray(_ORDERINGS[self.operator](values, parse_number(self.values[0])))

    def _evaluate_ordering(self, cells: CellBlock) -> ConditionResult:
        """Return the result of an ordering, which compares dates if its column is read as dates, or else numbers."""
        is_date_column = self.column in cells.date_orders
        read = cells.days if is_date_column else cells.ledger_numbers
        operands = {column: read(column) for column in self.columns}
        constant = self.days[0] if is_date_column else parse_number(self.values[0])
        bound = operands[self.other_column].values if self.other_column else constant
        holds = _ORDERINGS[self.operator](operands[self.column].values, bound)
        return ConditionResult(holds, set(self.values), operands)

    def _rows_by_value(self, cells: CellBlock) -> list[Array]:
        """Return a mask for each of the condition's values, of the rows that have that value."""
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
        def labels_in(spelling: Callable[[str], str]) -> Array:
            return np.array(list(map(spelling, texts.to_pylist())), dtype=object)

        def matching_labels(value: str) -> Array:
            """Return a mask of the labels that spell the value, using the looser spelling only if none is certain.

            So 0.5 matches 0,50, but 1.10 does not match 1.1 in a column that has both. Y matches a boolean's TRUE.
            """
            boolean = parse_yes_no(value)
            if boolean and set(labels_in(standard_spelling)) <= {"True", "False", ""}:
                return np.asarray(labels_in(standard_spelling) == boolean)
            is_certain = labels_in(standard_spelling) == standard_spelling(value)
            if is_certain.any():
                return np.asarray(is_certain)
            return np.asarray(labels_in(typed_spelling) == typed_spelling(value))

        return [matching_labels(value)[codes] for value in self.values]


def parse_conditions(named_by: str, texts: Iterable[str]) -> tuple[Condition, ...]:
    """Return the conditions that an argument gives. An error starts with `named_by`, the name of that argument."""
    try:
        return tuple(Condition.parse(str(text)) for text in texts)
    except ValueError as error:
        raise RatefitError(f"{named_by}: {error}") from None


def _split_list(text: str, right_side: str) -> list[str]:
    """Return the items of a list in brackets, with any quotes still on them."""
    if not re.fullmatch(r"\[.*\]|\(.*\)", right_side):
        raise ValueError(f"{quoted(text)}: its list is not closed. Put the whole condition in quotes.")
    return re.findall(rf"\s*({_QUOTED}|[^,]+?)\s*(?:,|$)", right_side[1:-1])


def _check_single_value(text: str, sign: str, right_side: str) -> None:
    """Raise ValueError if an unquoted value holds a second comparison, a list, or the rest of a mistyped sign."""
    if re.fullmatch(_QUOTED, right_side):
        return
    if re.search(rf"(\s(and|or)\s|[&|]).*({_SIGNS}|\sin\s)|\S\s*({_SIGNS})", right_side, re.IGNORECASE):
        raise ValueError(
            f"{quoted(text)} holds more than one comparison. List each on its own, as all must hold; for "
            "either of two values use `in [a, b]`."
        )
    # After == or !=, a value such as <25 is a label. After any other sign, < or > is a slip, as in =>.
    if right_side.startswith(("[", "=")) or (sign not in ("==", "!=") and right_side.startswith(("<", ">"))):
        raise ValueError(f"{quoted(text)} is not a condition. {_SYNTAX_ADVICE}")


def _check_dates(raw_values: Sequence[str], is_ordering: bool) -> None:
    """Raise ValueError if a date could be read in two orders, or has a time of day."""
    for raw_value in raw_values:
        value = _unquote(raw_value)
        # A quoted value that looks like a date may be a code, unless it is being ordered.
        may_be_code = value != raw_value and not is_ordering
        if not may_be_code and is_date(value) and parse_unambiguous_date(value) is None:
            raise ValueError(f"{quoted(value)} could be day-first or month-first. Write it as YYYY-MM-DD.")
    for value in map(_unquote, raw_values):
        if is_date(value) and re.search(r"\d:\d", standard_spelling(value)):
            raise ValueError(f"{quoted(value)} has a time of day, and dates are compared by the day. Leave it out.")


def _day_number(value: str) -> float | None:
    return parse_unambiguous_date(value) if is_date(value) else days_by_date_order(value).get("")


def _unquote(text: str) -> str:
    text = text.strip()
    return text[1:-1].strip() if re.fullmatch(_QUOTED, text) else text
