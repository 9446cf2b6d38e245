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
from ratefit.arrays import Array, constant_array, extremes
from ratefit.data.checks.file import AMBIGUOUS, LARGE, PADDED, SURE, WHOLE, FileCheckStats
from ratefit.data.claims_table import ClaimMatches
from ratefit.data.costs import ClaimAmounts, ClaimTotals
from ratefit.data.faults import LISTED, Fault, Faults
from ratefit.data.roles import ColumnRoles
from ratefit.errors import quoted
from ratefit.io.cells import CellBlock, ParsedNumbers, RowLocations
from ratefit.io.parse.dates import days_by_date_order, is_date
from ratefit.io.parse.numbers import (
    AMBIGUOUS_NUMBER_PATTERN,
    UNKNOWN_MARK,
    are_empty,
    convert_unit_signs,
    extract_unit_signs,
    is_number,
    match_pattern,
    strip_unit_sign,
)
from ratefit.wording import under_section


class VariableColumn(NamedTuple):
    """A variable in one block, as read: numbers, or codes of `labels` that hold for this block alone."""

    values: Array
    labels: Sequence[str] = ()
    coordinates: Array | None = None  # each row's two coordinates


@dataclass
class CheckedBlock:
    place: RowLocations
    is_used: Array
    claims: Array
    exposure: Array
    weight: Array
    offsets: dict[str, Array] = field(default_factory=dict)
    columns: dict[str, VariableColumn] = field(default_factory=dict)
    policy: pa.Array | None = None
    extremes: dict[str, list[float]] = field(default_factory=dict)  # of each variable's numbers
    out_of_range: dict[str, int] = field(default_factory=dict)  # rows outside the range that a variable was fitted on
    set_aside: dict[str, int] = field(default_factory=dict)
    faults: Faults = field(default_factory=dict)
    file_stats: FileCheckStats = field(default_factory=FileCheckStats.empty)
    claim_amounts: ClaimAmounts | None = None
    cost_account: dict[str, ClaimTotals] = field(
        default_factory=dict
    )  # by item of the account, where costs are on the row
    matches: ClaimMatches | None = None
    is_uncovered: Array | None = None  # rows without the peril's cover
    uncovered_labels: set[tuple[str, str]] = field(
        default_factory=set
    )  # the columns and labels by which they lack it, in a file to price
    tag: Array | None = None

    @cached_property
    def used_rows(self) -> Array | slice:
        return slice(None) if self.is_used.all() else self.is_used

    @property
    def is_accounted_for(self) -> Array:
        """Rows in use, or without the peril's cover. Any other has no premium, where those have one of 0."""
        return self.is_used if self.is_uncovered is None else self.is_used | self.is_uncovered


class BlockChecker:
    """Collects the values of one block as they are read, with its faults and the rows that are set aside."""

    def __init__(
        self, cells: CellBlock, roles: ColumnRoles, among: Array | None = None, refuse_unseen: bool = False
    ) -> None:
        """Only the rows `among` are in use, if that is given."""
        self.cells, self.roles, self.refuse_unseen = cells, roles, refuse_unseen
        size = len(cells)
        fixed = self.roles.exposure if isinstance(self.roles.exposure, float | int) else 1.0
        claims, exposure, weight = (constant_array(value, size) for value in (0, fixed, 1))
        kept = np.ones(size, bool) if among is None else among.copy()
        self.block = CheckedBlock(cells.locations, kept, claims, exposure, weight, set_aside=dict(cells.set_aside))
        self.faulted_rows: dict[str, Array] = {}  # the rows of each column whose fault is already told

    def read_numbers(self, column: str, if_empty: str | None) -> Array:
        return self.check_numbers(column, self.cells.numbers(column), if_empty)

    def check_numbers(
        self, column: str, numbers: ParsedNumbers, if_empty: str | None, rated: bool = False, dated: bool = False
    ) -> Array:
        """The values of a column that was read as numbers or dates, with its faults counted."""
        if if_empty:
            self.add_fault(column, numbers.is_empty, "the cell is empty", if_empty)
        self.add_unreadable_fault(column, numbers.is_unreadable, rated, dated)
        note_notation(self, column, numbers)
        huge = np.abs(numbers.values) > limits.MAGNITUDE
        self.add_fault(
            column, huge, f"{{}} is past the limit of {limits.MAGNITUDE:g}", "Correct it, or change its unit."
        )
        return numbers.values

    def add_unreadable_fault(self, column: str, rows: Array, rated: bool = False, dated: bool = False) -> None:
        rows = rows & self.block.is_used & ~self.faulted_rows.get(column, np.False_)
        if not rows.any():
            return
        text = self.cells.cell_text(column, int(rows.argmax()))
        advice = f"Correct it, or list it under `missing`{under_section()} if it means no value."
        reading_key = "missing"
        if dated and days_by_date_order(text):
            reading_key = "date_order"
            what = "does not have day and month in the order of its column"
            advice = f"Correct it, or give the order{under_section()}: `date_order` is `dmy`, `mdy` or `ymd`."
        elif dated:
            what = "is not a date"
        elif is_number(text) and re.search("[.,]", strip_unit_sign(text)):
            reading_key = "decimal"
            twofold = self.cells.decimal == UNKNOWN_MARK or re.match(AMBIGUOUS_NUMBER_PATTERN, strip_unit_sign(text))
            what = "could hold a decimal mark or a thousands separator" if twofold else "has another decimal mark"
            advice = f'Say which mark the file uses: `decimal: "."` or `decimal: ","`{under_section()}.'
        elif is_date(text):
            what = "is a date, not a number"
            advice += " Exposure between two dates is `exposure: {from: COLUMN, to: COLUMN}`." * (not rated)
        else:
            what = "is not a number"
            advice += " If the column holds labels, declare `type: factor`." if rated else ""
        self.add_fault(column, rows, f"{{}} {what}", advice, quote=True, reading_key=reading_key)

    def record_range(self, name: str, values: Array, low: float | None, high: float | None) -> None:
        values = values[self.block.is_used & ~np.isnan(values)]
        self.block.extremes[name] = extremes(values)
        if low is not None and high is not None:
            self.block.out_of_range[name] = int(((values < low) | (values > high)).sum())

    def set_aside(self, reason: str, rows: Array) -> None:
        self.block.set_aside[reason] = self.block.set_aside.get(reason, 0) + int((rows & self.block.is_used).sum())
        self.block.is_used &= ~rows

    def add_fault(
        self,
        column: str,
        rows: Array,
        what: str,
        advice: str,
        quote: bool = False,
        listing: bool = False,
        reading_key: str | None = None,
    ) -> None:
        if first := self.describe_rows(column, rows, what, advice, quote):
            lines = self.block.place.select_rows(
                np.flatnonzero(rows & self.block.is_used)[: LISTED * listing]
            ).row_numbers
            self.block.faults[column, what] = replace(
                first, reading_key=reading_key, lines=tuple(map(str, np.ravel(lines)))
            )

    def add_notice(self, code: str, column: str, rows: Array, what: str, advice: str, quote: bool = False) -> None:
        """Count rows as for a fault, but for a notice with this code."""
        if first := self.describe_rows(column, rows, what, advice, quote):
            self.block.file_stats.remarks[code, column, what] = first

    def describe_rows(self, column: str, rows: Array, what: str, advice: str, quote: bool) -> Fault | None:
        """Of the rows in use. A `what` that starts with {} gets the first one's cell there."""
        rows = rows & self.block.is_used
        if not rows.any():
            return None
        first = int(rows.argmax())
        text = self.cells.cell_text(column, first)
        value = quoted(text) if quote else text[:60]
        said = value + what[2:] if what.startswith("{}") else what
        return Fault(
            f"{self.cells.locations.describe_row(first)}, column {quoted(column)}",
            said,
            advice,
            int(rows.sum()),
            column,
        )


def note_notation(rows: BlockChecker, column: str, numbers: ParsedNumbers) -> None:
    """How the numbers of a column are written. Most columns are settled by their first few cells."""
    found, cells, kept = rows.block.file_stats, rows.cells, rows.block.is_used
    if numbers.source_labels is None:
        return
    codes, texts = numbers.source_labels
    signs = extract_unit_signs(texts) if numbers.has_unit_signs else None
    for unit in filter(None, signs.unique().to_pylist()) if signs else ():
        _note_unit(rows, column, unit, pc.equal(signs, unit).to_numpy(zero_copy_only=False)[codes])
    large = np.abs(numbers.values) > 1
    _note_unit(rows, column, LARGE, large & are_empty(signs)[codes] if signs else large)
    mark = "," if cells.decimal == "," else "."
    texts = convert_unit_signs(texts) if signs else texts
    if any(
        mark in text and not re.match(AMBIGUOUS_NUMBER_PATTERN, strip_unit_sign(text))
        for text in texts[:30].to_pylist()
    ):
        found.marks[column, SURE] = [(0.0, "")]
        return
    marked = pc.match_substring(texts, mark).to_numpy(zero_copy_only=False)
    if not marked.any():
        return
    twofold = marked & match_pattern(texts, AMBIGUOUS_NUMBER_PATTERN)
    uses = {WHOLE: ~marked, SURE: marked & ~twofold, AMBIGUOUS: twofold, PADDED: twofold & match_pattern(texts, "0$")}
    for use, own in uses.items():
        if (own := own[codes] & kept & ~np.isnan(numbers.values)).any():
            row = int(np.argmax(np.where(own, np.abs(numbers.values), -1)))
            found.marks[column, use] = [(float(numbers.values[row]), cells.cell_text(column, row))]


def _note_unit(rows: BlockChecker, column: str, unit: str, own: Array) -> None:
    if first := rows.describe_rows(column, own, "{}", "", quote=True):
        rows.block.file_stats.units[column, unit] = first
