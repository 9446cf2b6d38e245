"""A block of cells to checked values. Faults are counted rather than raised, so that a message can total them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ratefit import limits
from ratefit.arrays import Array, constant, extremes
from ratefit.data.checks.file import AMBIGUOUS, LARGE, PADDED, SURE, WHOLE, Findings
from ratefit.data.claims_table import Matches
from ratefit.data.costs import Costs, Money
from ratefit.data.faults import LISTED, Fault, Faults
from ratefit.data.roles import ColumnRoles
from ratefit.errors import quoted
from ratefit.io.cells import Cells, Numbers, Place
from ratefit.io.parse.dates import is_date, readings
from ratefit.io.parse.numbers import TWOFOLD, UNKNOWN, are_empty, bare, is_number, matches, undecorated, units
from ratefit.wording import under_section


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
    lacking: set[tuple[str, str]] = field(
        default_factory=set
    )  # the columns and labels by which they lack it, in a file to price
    tag: Array | None = None

    @cached_property
    def in_use(self) -> Array | slice:
        return slice(None) if self.kept.all() else self.kept

    @property
    def accounted(self) -> Array:
        """Rows in use, or without the peril's cover. Any other has no premium, where those have one of 0."""
        return self.kept if self.uncovered is None else self.kept | self.uncovered


class Collector:
    """Collects the values of one block as they are read, with its faults and the rows that are set aside."""

    def __init__(
        self, cells: Cells, roles: ColumnRoles, among: Array | None = None, refuse_unseen: bool = False
    ) -> None:
        """Only the rows `among` are in use, if that is given."""
        self.cells, self.roles, self.refuse_unseen = cells, roles, refuse_unseen
        size = len(cells)
        fixed = self.roles.exposure if isinstance(self.roles.exposure, float | int) else 1.0
        claims, exposure, weight = (constant(value, size) for value in (0, fixed, 1))
        kept = np.ones(size, bool) if among is None else among.copy()
        self.out = Checked(cells.place, kept, claims, exposure, weight, set_aside=dict(cells.set_aside))
        self.spoilt: dict[str, Array] = {}  # the rows of each column whose fault is already told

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
        advice = f"Correct it, or list it under `missing`{under_section()} if it means no value."
        reading_key = "missing"
        if dated and readings(text):
            reading_key = "date_order"
            what = "does not have day and month in the order of its column"
            advice = f"Correct it, or give the order{under_section()}: `date_order` is `dmy`, `mdy` or `ymd`."
        elif dated:
            what = "is not a date"
        elif is_number(text) and re.search("[.,]", bare(text)):
            reading_key = "decimal"
            twofold = self.cells.decimal == UNKNOWN or re.match(TWOFOLD, bare(text))
            what = "could hold a decimal mark or a thousands separator" if twofold else "has another decimal mark"
            advice = f'Say which mark the file uses: `decimal: "."` or `decimal: ","`{under_section()}.'
        elif is_date(text):
            what = "is a date, not a number"
            advice += " Exposure between two dates is `exposure: {from: COLUMN, to: COLUMN}`." * (not rated)
        else:
            what = "is not a number"
            advice += " If the column holds labels, declare `type: factor`." if rated else ""
        self.fault(column, rows, f"{{}} {what}", advice, quote=True, reading_key=reading_key)

    def note_range(self, name: str, values: Array, low: float | None, high: float | None) -> None:
        values = values[self.out.kept & ~np.isnan(values)]
        self.out.extremes[name] = extremes(values)
        if low is not None and high is not None:
            self.out.beyond[name] = int(((values < low) | (values > high)).sum())

    def set_aside(self, reason: str, rows: Array) -> None:
        self.out.set_aside[reason] = self.out.set_aside.get(reason, 0) + int((rows & self.out.kept).sum())
        self.out.kept &= ~rows

    def fault(
        self,
        column: str,
        rows: Array,
        what: str,
        advice: str,
        quote: bool = False,
        listing: bool = False,
        reading_key: str | None = None,
    ) -> None:
        if first := self.first_of(column, rows, what, advice, quote):
            lines = self.out.place.of(np.flatnonzero(rows & self.out.kept)[: LISTED * listing]).numbers
            self.out.faults[column, what] = replace(
                first, reading_key=reading_key, lines=tuple(map(str, np.ravel(lines)))
            )

    def remark(self, code: str, column: str, rows: Array, what: str, advice: str, quote: bool = False) -> None:
        """Count rows as for a fault, but for a notice with this code."""
        if first := self.first_of(column, rows, what, advice, quote):
            self.out.findings.remarks[code, column, what] = first

    def first_of(self, column: str, rows: Array, what: str, advice: str, quote: bool) -> Fault | None:
        """Of the rows in use. A `what` that starts with {} gets the first one's cell there."""
        rows = rows & self.out.kept
        if not rows.any():
            return None
        first = int(rows.argmax())
        text = self.cells.text_at(column, first)
        value = quoted(text) if quote else text[:60]
        said = value + what[2:] if what.startswith("{}") else what
        return Fault(f"{self.cells.place.at(first)}, column {quoted(column)}", said, advice, int(rows.sum()), column)


def note_notation(rows: Collector, column: str, numbers: Numbers) -> None:
    """How the numbers of a column are written. Most columns are settled by their first few cells."""
    found, cells, kept = rows.out.findings, rows.cells, rows.out.kept
    if numbers.written is None:
        return
    codes, texts = numbers.written
    signs = units(texts) if numbers.decorated else None
    for unit in filter(None, signs.unique().to_pylist()) if signs else ():
        _note_unit(rows, column, unit, pc.equal(signs, unit).to_numpy(zero_copy_only=False)[codes])
    large = np.abs(numbers.values) > 1
    _note_unit(rows, column, LARGE, large & are_empty(signs)[codes] if signs else large)
    mark = "," if cells.decimal == "," else "."
    texts = undecorated(texts) if signs else texts
    if any(mark in text and not re.match(TWOFOLD, bare(text)) for text in texts[:30].to_pylist()):
        found.marks[column, SURE] = [(0.0, "")]
        return
    marked = pc.match_substring(texts, mark).to_numpy(zero_copy_only=False)
    if not marked.any():
        return
    twofold = marked & matches(texts, TWOFOLD)
    uses = {WHOLE: ~marked, SURE: marked & ~twofold, AMBIGUOUS: twofold, PADDED: twofold & matches(texts, "0$")}
    for use, own in uses.items():
        if (own := own[codes] & kept & ~np.isnan(numbers.values)).any():
            row = int(np.argmax(np.where(own, np.abs(numbers.values), -1)))
            found.marks[column, use] = [(float(numbers.values[row]), cells.text_at(column, row))]


def _note_unit(rows: Collector, column: str, unit: str, own: Array) -> None:
    if first := rows.first_of(column, own, "{}", "", quote=True):
        rows.out.findings.units[column, unit] = first
