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
from ratefit.data.amounts import read_amounts
from ratefit.data.conditions import Condition, select
from ratefit.data.costs import Costs, Money
from ratefit.data.faults import LISTED, Fault, Faults
from ratefit.data.findings import Findings, note_codes, note_notation
from ratefit.data.flaws import check_flaws, policy_numbers
from ratefit.data.join import Matcher, Matches
from ratefit.data.plan import Period, Plan
from ratefit.errors import quoted
from ratefit.reading.cells import Cells, Numbers, Place
from ratefit.reading.dates import YEAR_DAYS, is_date, readings, sole_date
from ratefit.reading.numbers import TWOFOLD, UNKNOWN, bare, is_number

ZERO_EXPOSURE = "zero exposure and no claims"
ZERO_WEIGHT = "zero weight"
EMPTY_CELL = "an empty rating variable"

_LONGEST_COVER = 100  # years


class Column(NamedTuple):
    """A variable in one block, as read: numbers, or codes of `labels` that hold for this block alone."""

    values: Array
    labels: Sequence[str] = ()
    places: Array | None = None  # each row's two coordinates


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
    findings: Findings = field(default_factory=Findings.none)
    costs: Costs | None = None
    money: dict[str, Money] = field(default_factory=dict)  # by item of the account, where costs are on the row
    matches: Matches | None = None
    uncovered: Array | None = None  # rows without the peril's cover
    lacking: set[str] = field(default_factory=set)  # the labels by which they lack it, in a file to price
    tag: Array | None = None

    @cached_property
    def in_use(self) -> Array | slice:
        return slice(None) if self.kept.all() else self.kept

    @property
    def accounted(self) -> Array:
        """Rows in use, or without the peril's cover. Any other has no premium, where those have one of 0."""
        return self.kept if self.uncovered is None else self.kept | self.uncovered


def constant(value: float, size: int) -> Array:
    return np.broadcast_to(np.float64(value), size)


def check(cells: Cells, plan: Plan, among: Array | None = None) -> Checked:
    return Checker(cells, plan, among).run()


def _lacking(cells: Cells, cover: Sequence[Condition]) -> set[str]:
    found = set()
    for condition in (each for each in cover if each.operator == "in"):
        codes, texts = cells.labels(condition.column)
        failing = texts.take(np.unique(codes[~condition.test(cells).holds])[:20]).to_pylist()
        found |= {f"{condition.column} is {quoted(text) if text else 'empty'}" for text in failing}
    return found


class Checker:
    """Checks the roles, and then lets each variable read its own column."""

    def __init__(self, cells: Cells, plan: Plan, among: Array | None = None) -> None:
        """Only the rows `among` are in use, if that is given."""
        self.cells, self.plan, self.roles = cells, plan, plan.roles
        size = len(cells)
        fixed = self.roles.exposure if isinstance(self.roles.exposure, float | int) else 1.0
        claims, exposure, weight = (constant(value, size) for value in (0, fixed, 1))
        kept = np.ones(size, bool) if among is None else among.copy()
        self.out = Checked(cells.place, kept, claims, exposure, weight, set_aside=dict(cells.set_aside))
        self.spoilt: dict[str, Array] = {}  # the rows of each column whose fault is already told

    def run(self) -> Checked:
        roles, out, conditions = self.roles, self.out, self.roles.conditions
        tested = [column for condition in conditions for column in condition.columns]
        check_flaws(self, tested, ())
        select(self, conditions)
        if roles.cover:
            out.uncovered = ~out.kept
            out.lacking = _lacking(self.cells, conditions[len(roles.where) :]) if not roles.claims else set()
        summed = [each for each in (*roles.outcome_columns, roles.exposure, roles.weights) if isinstance(each, str)]
        check_flaws(self, [column for column in self.plan.columns if column not in tested or column in summed], summed)
        if roles.weights:
            out.weight = self._multiplier(roles.weights, "A weight counts identical records, from 0 up.")
            self.set_aside(ZERO_WEIGHT, out.weight == 0)
        matcher = Matcher(self, roles.join, self.plan.claims.index.value) if roles.join and self.plan.claims else None
        if roles.claims:
            out.claims = matcher.counts if matcher else self._claims(roles.claims)
        if roles.exposure_columns:
            out.exposure = self._exposure()
        self._empty_variables()
        for column in self.plan.offsets:
            advice = "An offset is a positive multiplier of the rate, never its log."
            out.offsets[column] = self._multiplier(column, advice)
            self.fault(column, out.offsets[column] == 0, "{} is not positive", advice)
        out.columns = {name: variable.read(self) for name, variable in self.plan.variables.items()}
        if roles.policy:
            numbers = policy_numbers(self, roles.policy)
            out.policy = numbers.texts.take(numbers.codes)
            if roles.claims:
                self.fault(roles.policy, numbers.empty, "the cell is empty", "Give each row its policy.")
        out.tag = self.plan.tag.read(self) if self.plan.tag else None
        if matcher:
            matcher.settle()
        elif roles.amount:
            read_amounts(self, roles.amount)
        return out

    def _empty_variables(self) -> None:
        columns = dict.fromkeys(variable.column for variable in self.plan.variables.values())
        for column in columns:
            note_codes(self, column)
        if self.roles.on_missing == "drop" and columns:
            empty = {column: self.cells.empty(column) & self.out.kept for column in columns}
            self.out.findings.dropped.update({column: int(rows.sum()) for column, rows in empty.items()})
            self.set_aside(EMPTY_CELL, np.any(list(empty.values()), axis=0))

    def _claims(self, column: str) -> Array:
        advice = "Give 0 where there was no claim, or say that this is what it means: `empty_claims: zero`."
        claims = self.numbers(column, advice if self.roles.empty_claims == "error" else None)
        if self.roles.empty_claims == "zero":
            self.remark(column, empty := self.cells.empty(column), "an empty cell is taken as no claim", "")
            claims = np.where(empty, 0.0, claims)
        self.fault(column, claims < 0, "{} is negative", "A claim count is 0 or more: net off reversals first.")
        advice = "If this column holds rates, give the claim count and name the exposure under `exposure`."
        self.fault(column, claims > np.floor(claims), "{} is not a whole number", advice)
        advice = "Is this column a claim amount? `claims` takes the number of claims."
        self.fault(column, claims > limits.CLAIMS, f"{{}} is past the limit of {limits.CLAIMS:,} claims", advice)
        return claims + 0.0  # no negative zero

    def _exposure(self) -> Array:
        given, column = self.roles.exposure, self.roles.exposure_columns[-1]
        remedy = "Correct the exposure, or leave out such rows with `where`."
        if isinstance(given, Period):
            exposure = self._period(given)
            remedy += "" if given.inclusive else " If the last day is on risk, add `inclusive: true`."
        else:
            advice = "Give the raw exposure, never its log, and net off cancellations first."
            exposure = self._multiplier(column, advice, required=bool(self.roles.claims))
        if self.roles.claims:
            advice = f"A claim needs some exposure. {remedy}"
            self.fault(column, (exposure == 0) & (self.out.claims > 0), "the exposure is 0, but has a claim", advice)
            self.set_aside(ZERO_EXPOSURE, exposure == 0)
        return exposure

    def _period(self, period: Period) -> Array:
        # A file to price has cover that is still to come.
        until = sole_date(period.until) if period.until and self.roles.claims else None
        running = "For cover that still runs, give the date of the extract under `exposure`, as `until: 2025-12-31`."
        if_no_start = "Fill it in, or leave out such rows with `where`." if self.roles.claims else None
        start = self.vetted(period.start, self.cells.days(period.start), if_no_start, dated=True)
        ends = self.cells.days(period.end)
        end = self.vetted(period.end, ends, running if if_no_start and until is None else None, dated=True)
        what = f"{{}} is before the date in {quoted(period.start)}"
        self.fault(period.end, end + period.inclusive < start, what, "Correct it, or leave out such rows with `where`.")
        if until is not None:
            self.remark(period.end, cut := ends.empty | (end > until), f"cover is cut off at {period.until}", "")
            end = np.where(cut, np.maximum(until, start - period.inclusive), end)
        years = (end - start + period.inclusive) / YEAR_DAYS
        what = f"{{}} is over {_LONGEST_COVER} years after the date in {quoted(period.start)}"
        self.fault(period.end, years > _LONGEST_COVER, what, running)
        return np.asarray(years)

    def _multiplier(self, column: str, advice: str, required: bool = True) -> Array:
        values = self.numbers(column, "Fill it in, or remove the row." if required else None)
        self.fault(column, values < 0, "{} is negative", advice)
        tiny = (values > 0) & (values < 1 / limits.MAGNITUDE)
        self.fault(column, tiny, f"{{}} is below the limit of {1 / limits.MAGNITUDE:g}", "Round it to 0.")
        return values

    def numbers(self, column: str, if_empty: str | None) -> Array:
        return self.vetted(column, self.cells.numbers(column), if_empty)

    def vetted(
        self, column: str, numbers: Numbers, if_empty: str | None, rated: bool = False, dated: bool = False
    ) -> Array:
        """The values of a column that was read as numbers or dates, with its faults counted."""
        if if_empty:
            self.fault(column, numbers.empty, "the cell is empty", if_empty)
        self.unreadable(column, numbers.unreadable, rated, dated)
        note_notation(self, column, numbers)
        huge = np.abs(numbers.values) > limits.MAGNITUDE
        self.fault(column, huge, f"{{}} is past the limit of {limits.MAGNITUDE:g}", "Correct it, or change its unit.")
        return numbers.values

    def unreadable(self, column: str, rows: Array, rated: bool = False, dated: bool = False) -> None:
        rows = rows & self.out.kept & ~self.spoilt.get(column, np.False_)
        if not rows.any():
            return
        text = self.cells.text_at(column, int(rows.argmax()))
        advice = "Correct it, or list it under `missing` in `data` if it means no value."
        if dated and readings(text):
            what = "does not have day and month in the order of its column"
            advice = "Correct it, or give the order under `data`: `date_order` is `dmy`, `mdy` or `ymd`."
        elif dated:
            what = "is not a date"
        elif is_number(text) and re.search("[.,]", bare(text)):
            twofold = self.cells.decimal == UNKNOWN or re.match(TWOFOLD, bare(text))
            what = "could hold a decimal mark or a thousands separator" if twofold else "has another decimal mark"
            advice = 'Say which mark the file uses: `decimal: "."` or `decimal: ","` under `data`.'
        elif is_date(text):
            what = "is a date, not a number"
            advice += " Exposure between two dates is `exposure: {from: COLUMN, to: COLUMN}`." * (not rated)
        else:
            what = "is not a number"
            advice += " If the column holds labels, declare `type: factor`." if rated else ""
        self.fault(column, rows, f"{{}} {what}", advice, quote=True)

    def note_range(self, name: str, values: Array, low: float | None, high: float | None) -> None:
        values = values[self.out.kept & ~np.isnan(values)]
        self.out.extremes[name] = extremes(values)
        if low is not None and high is not None:
            self.out.beyond[name] = int(((values < low) | (values > high)).sum())

    def set_aside(self, reason: str, rows: Array) -> None:
        self.out.set_aside[reason] = self.out.set_aside.get(reason, 0) + int((rows & self.out.kept).sum())
        self.out.kept &= ~rows

    def fault(
        self, column: str, rows: Array, what: str, advice: str, quote: bool = False, listing: bool = False
    ) -> None:
        if first := self.first_of(column, rows, what, advice, quote):
            lines = self.out.place.of(np.flatnonzero(rows & self.out.kept)[: LISTED * listing]).numbers
            self.out.faults[column, what] = replace(first, lines=tuple(map(str, np.ravel(lines))))

    def remark(self, column: str, rows: Array, what: str, advice: str, quote: bool = False) -> None:
        """As a fault, but it gives a warning."""
        if first := self.first_of(column, rows, what, advice, quote):
            self.out.findings.remarks[column, what] = first

    def first_of(self, column: str, rows: Array, what: str, advice: str, quote: bool) -> Fault | None:
        """Of the rows in use. A `what` that starts with {} gets the first one's cell there."""
        rows = rows & self.out.kept
        if not rows.any():
            return None
        first = int(rows.argmax())
        text = self.cells.text_at(column, first)
        value = quoted(text) if quote else text[:60]
        said = value + what[2:] if what.startswith("{}") else what
        return Fault(f"{self.cells.place.at(first)}, column {quoted(column)}", said, advice, int(rows.sum()))
