"""A block of cells to checked values. Faults are counted rather than raised, so that a message can total them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ratefit import limits
from ratefit.arrays import Array, extremes
from ratefit.data.plan import Plan
from ratefit.errors import RatefitError, counted, quoted
from ratefit.reading.cells import ANY_NUMBER, UNKNOWN, Cells, Place, matches

ZERO_EXPOSURE = "zero exposure and no claims"
ZERO_WEIGHT = "zero weight"
EMPTY_CELL = "an empty rating variable"
BLANK = "nothing in them"


@dataclass(frozen=True)
class Fault:
    """The first of some rows that are wrong in the same way."""

    where: str
    what: str
    advice: str
    rows: int

    def __add__(self, later: "Fault") -> "Fault":
        return replace(self, rows=self.rows + later.rows)

    def __str__(self) -> str:
        return f"{self.where}: {self.what} ({counted(self.rows, 'such row')}).\n{self.advice}"


Faults = dict[tuple[str, str], Fault]


def raise_faults(faults: Faults | None) -> None:
    if faults:
        more = [f"... and {counted(len(faults) - 10, 'more fault')}."] if len(faults) > 10 else []
        raise RatefitError("\n".join([*map(str, list(faults.values())[:10]), *more]))


class Column(NamedTuple):
    """A variable in one block, as read: numbers, or codes of `labels` that hold for this block alone."""

    values: Array
    labels: Sequence[str] = ()


@dataclass
class Checked:
    place: Place
    kept: Array
    claims: Array
    exposure: Array
    weight: Array
    offsets: dict[str, Array] = field(default_factory=dict)
    columns: dict[str, Column] = field(default_factory=dict)
    policy: pa.Array | None = None
    extremes: dict[str, list[float]] = field(default_factory=dict)  # of each variable's numbers
    beyond: dict[str, int] = field(default_factory=dict)  # rows outside the range that a variable was fitted on
    set_aside: dict[str, int] = field(default_factory=dict)
    faults: Faults = field(default_factory=dict)

    @cached_property
    def in_use(self) -> Array | slice:
        return slice(None) if self.kept.all() else self.kept


def constant(value: float, size: int) -> Array:
    return np.broadcast_to(np.float64(value), size)


def check(cells: Cells, plan: Plan) -> Checked:
    return Checker(cells, plan).run()


class Checker:
    """Checks the roles, and then lets each variable read its own column."""

    def __init__(self, cells: Cells, plan: Plan) -> None:
        self.cells, self.plan, self.roles = cells, plan, plan.roles
        size = len(cells)
        fixed = 1.0 if isinstance(self.roles.exposure, str) else self.roles.exposure
        claims, exposure, weight = (constant(value, size) for value in (0, fixed, 1))
        self.out = Checked(cells.place, np.ones(size, bool), claims, exposure, weight)
        self.out.set_aside[BLANK] = cells.blank_rows

    def run(self) -> Checked:
        roles, out = self.roles, self.out
        if roles.weights:
            out.weight = self._multiplier(roles.weights, "A weight counts identical records, from 0 up.")
            self._set_aside(ZERO_WEIGHT, out.weight == 0)
        if roles.claims:
            out.claims = self._claims(roles.claims)
        if isinstance(roles.exposure, str):
            out.exposure = self._exposure(roles.exposure)
        if roles.on_missing == "drop":
            for variable in self.plan.variables.values():
                codes, texts = self.cells.labels(variable.column)
                self._set_aside(EMPTY_CELL, matches(texts, "^$").take(codes))
        for column in self.plan.offsets:
            advice = "An offset is a positive multiplier of the rate, never its log."
            out.offsets[column] = self._multiplier(column, advice)
            self.fault(column, out.offsets[column] == 0, "{} is not positive", advice)
        out.columns = {name: variable.read(self) for name, variable in self.plan.variables.items()}
        if roles.policy:
            codes, texts = self.cells.labels(roles.policy)
            out.policy = texts.take(codes)
            if roles.claims:
                self.fault(roles.policy, matches(texts, "^$")[codes], "the cell is empty", "Give each row its policy.")
        return out

    def _claims(self, column: str) -> Array:
        claims = self.numbers(column, "Give 0 where there was no claim, and delete notes and totals.")
        self.fault(column, claims < 0, "{} is negative", "A claim count is 0 or more: net off reversals first.")
        advice = "If this column holds rates, give the claim count and name the exposure under `exposure`."
        self.fault(column, claims > np.floor(claims), "{} is not a whole number", advice)
        advice = "Is this column a claim amount? `claims` takes the number of claims."
        self.fault(column, claims > limits.CLAIMS, f"{{}} is past the limit of {limits.CLAIMS:,} claims", advice)
        return claims + 0.0  # no negative zero

    def _exposure(self, column: str) -> Array:
        advice = "Give the raw exposure, never its log, and net off cancellations first."
        exposure = self._multiplier(column, advice, required=bool(self.roles.claims))
        if self.roles.claims:
            advice = "A claim needs some exposure. Correct the exposure, or remove the row."
            self.fault(column, (exposure == 0) & (self.out.claims > 0), "the exposure is 0, but has a claim", advice)
            self._set_aside(ZERO_EXPOSURE, exposure == 0)
        return exposure

    def _multiplier(self, column: str, advice: str, required: bool = True) -> Array:
        values = self.numbers(column, "Fill it in, or remove the row." if required else None)
        self.fault(column, values < 0, "{} is negative", advice)
        tiny = (values > 0) & (values < 1 / limits.MAGNITUDE)
        self.fault(column, tiny, f"{{}} is below the limit of {1 / limits.MAGNITUDE:g}", "Round it to 0.")
        return values

    def numbers(self, column: str, if_empty: str | None, rated: bool = False) -> Array:
        values, empty = numbers = self.cells.numbers(column)
        if if_empty:
            self.fault(column, empty, "the cell is empty", if_empty)
        self.unreadable(column, numbers.unreadable, rated)
        huge = np.abs(values) > limits.MAGNITUDE
        self.fault(column, huge, f"{{}} is past the limit of {limits.MAGNITUDE:g}", "Correct it, or change its unit.")
        return values

    def unreadable(self, column: str, rows: Array, rated: bool) -> None:
        rows = rows & self.out.kept
        if not rows.any():
            return
        text = self.cells.text_at(column, int(rows.argmax()))
        if re.match(ANY_NUMBER, text[:60]) and re.search("[.,]", text):
            twofold = self.cells.decimal == UNKNOWN or re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", text)
            what = "could hold a decimal mark or a thousands separator" if twofold else "has another decimal mark"
            advice = 'Say which mark the file uses: `decimal: "."` or `decimal: ","` under `data`.'
        else:
            what = "is not a number"
            advice = "Correct it, or list it under `missing` in `data` if it means no value."
            advice += " If the column holds labels, declare `type: factor`." if rated else ""
        self.fault(column, rows, f"{{}} {what}", advice, quote=True)

    def note_range(self, name: str, values: Array, low: float | None, high: float | None) -> None:
        values = values[self.out.kept & ~np.isnan(values)]
        self.out.extremes[name] = extremes(values)
        if low is not None and high is not None:
            self.out.beyond[name] = int(((values < low) | (values > high)).sum())

    def _set_aside(self, reason: str, rows: Array) -> None:
        self.out.set_aside[reason] = self.out.set_aside.get(reason, 0) + int((rows & self.out.kept).sum())
        self.out.kept &= ~rows

    def fault(self, column: str, rows: Array, what: str, advice: str, quote: bool = False) -> None:
        """Count the rows in use that are wrong. A `what` that starts with {} gets the first one's cell there."""
        rows = rows & self.out.kept
        if rows.any():
            first = int(rows.argmax())
            text = self.cells.text_at(column, first)
            where = f"{self.cells.place.at(first)}, column {quoted(column)}"
            value = quoted(text) if quote else text[:60]
            said = value + what[2:] if what.startswith("{}") else what
            self.out.faults[column, what] = Fault(where, said, advice, int(rows.sum()))
