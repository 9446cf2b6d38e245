"""A `BlockChecker` turns a block of cells into checked values.

It counts faults rather than raising them, so that one message can give their totals for the whole file.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ratefit import limits
from ratefit.arrays import Array, constant_array, extremes
from ratefit.data.checks.file import NO_UNIT_ABOVE_ONE, FileCheckStats, MarkUse, NumberCell
from ratefit.data.claims_table import ClaimMatches
from ratefit.data.costs import ClaimAmounts, ClaimTotals
from ratefit.data.faults import MAX_LINES_LISTED, Fault, Faults
from ratefit.data.roles import ColumnRoles
from ratefit.data.row_corrections import BlockCorrections
from ratefit.data.times import RowTimes
from ratefit.errors import quoted
from ratefit.io.cells import CellBlock, ParsedLabels, ParsedNumbers, RowLocations
from ratefit.io.layout import fold_case
from ratefit.io.parse.date_conventions import BARE_NUMBER_PATTERN, describe_origins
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

_MAX_CELL_CHARACTERS_SHOWN = 60
_DECIMAL_MARK_SAMPLE_SIZE = 30  # In most columns, the first few distinct cells already show what the mark means.


class VariableColumn(NamedTuple):
    """A variable in one block, as it was read: numbers, or codes into `labels` that hold for this block alone."""

    values: Array
    labels: Sequence[str] = ()
    coordinates: Array | None = None  # for a spatial term, with shape (rows, 2)


class DroppedRows(NamedTuple):
    """Some negative rows that are left out. Those of several blocks add up field by field."""

    locations: list[str]  # of the first such row in each block
    row_count: int
    total: float  # of their exposure or amount, as a positive number


@dataclass
class CheckedBlock:
    """The checked values of a block, for all of its rows, with its faults and the counts that the file checks need.

    Attributes:
        place: The rows' locations in their file.
        is_used: A mask of the rows that have not been set aside.
        columns: Each variable as its term read it, by the variable's name.
        policy: The policy ID of each row.
        extremes: The lowest and the highest value of each numeric variable.
        out_of_range: The number of rows outside the range that each variable was fitted on.
        set_aside: The number of rows that were set aside, by reason.
        cost_account: The totals `in_file` and `set_aside`, if the amounts are on the policies' rows.
        reversals_left_out: The rows of negative exposure that a condition on the exposure leaves out.
        reversals_unmatched: The rows of negative exposure that have no row to be netted against.
        recoveries_left_out: The rows of negative amount that a condition on the amount leaves out.
        claims_left_out: The claims of the rows of zero exposure that a condition on the exposure leaves out.
        monthly_sums: The exposure and the claims by the month in which cover starts, if the latest year is checked.
        spans: The rows' periods of cover, if they are to be checked for overlaps.
        matches: The outcome of the join, if there is a claims file.
        is_uncovered: A mask of the rows that are not covered for the peril, if the peril has conditions of cover.
        uncovered_labels: In a file to price, the (column, label) pairs that left rows without cover.
        times: The rows' days on risk and their offsets, if the book is developed or trended.
        extra: The columns of `Records.extra`.
    """

    place: RowLocations
    is_used: Array
    claims: Array
    exposure: Array
    weight: Array
    offsets: dict[str, Array] = field(default_factory=dict)
    columns: dict[str, VariableColumn] = field(default_factory=dict)
    policy: pa.Array | None = None
    extremes: dict[str, list[float]] = field(default_factory=dict)
    out_of_range: dict[str, int] = field(default_factory=dict)
    set_aside: dict[str, int] = field(default_factory=dict)
    faults: Faults = field(default_factory=dict)
    file_stats: FileCheckStats = field(default_factory=FileCheckStats.empty)
    claim_amounts: ClaimAmounts | None = None
    cost_account: dict[str, ClaimTotals] = field(default_factory=dict)
    reversals_left_out: DroppedRows | None = None
    reversals_unmatched: DroppedRows | None = None
    recoveries_left_out: DroppedRows | None = None
    claims_left_out: float = 0.0
    monthly_sums: Array | None = None
    spans: Any = None
    matches: ClaimMatches | None = None
    is_uncovered: Array | None = None
    uncovered_labels: set[tuple[str, str]] = field(default_factory=set)
    tag: Array | None = None
    times: RowTimes | None = None
    extra: dict[str, Array] = field(default_factory=dict)

    @cached_property
    def used_rows(self) -> Array | slice:
        """An index of the rows in use, which is a slice, and so copies nothing, if all of them are."""
        return slice(None) if self.is_used.all() else self.is_used

    @property
    def is_accounted_for(self) -> Array:
        """A mask of the rows that have a premium: those in use, and those without cover, whose premium is 0."""
        return self.is_used if self.is_uncovered is None else self.is_used | self.is_uncovered


class _UnreadableMessage(NamedTuple):
    """The words for a cell that cannot be read, and the reading key that their advice names."""

    problem: str
    advice: str
    reading_key: str


class BlockChecker:
    """A collector of one block's values as they are read, with its faults and the rows that are set aside.

    The results build up in `block`. In every method, `rows` is a mask over the block, of which only the rows still in
    use count. A `problem` that starts with {} has the first such row's cell put there, in quotes under `quote`.
    """

    def __init__(
        self, cells: CellBlock, roles: ColumnRoles, among: Array | None = None, refuse_unseen: bool = False
    ) -> None:
        """Start with every row in use, or with only those of the mask `among`."""
        self.cells = cells
        self.roles = roles
        self.refuse_unseen = refuse_unseen
        self.has_listed_levels = False  # see `ReadPlan`
        row_count = len(cells)
        constant_exposure = roles.exposure if isinstance(roles.exposure, float | int) else 1.0
        self.block = CheckedBlock(
            place=cells.locations,
            is_used=np.ones(row_count, bool) if among is None else among.copy(),
            claims=constant_array(0, row_count),
            exposure=constant_array(constant_exposure, row_count),
            weight=constant_array(1, row_count),
            set_aside=dict(cells.set_aside),
        )
        # These cells already have a fault, and so are not reported again as unreadable.
        self.faulted_rows: dict[str, Array] = {}
        self.failed_conditions: list[tuple[str, Array]] = []  # each condition's column, and the rows that fail it
        self.corrections = BlockCorrections()

    @property
    def new_level_phrase(self) -> str:
        """The words for a label that is none of a variable's levels."""
        return "a level that the tariff does not list" if self.has_listed_levels else "a level that the fit did not see"

    def fails_only_on(self, *columns: str) -> Array | None:
        """Return a mask of the rows that only the conditions on these columns leave out, or None if there are none."""
        names = set(map(fold_case, columns))
        on_columns = [fails for column, fails in self.failed_conditions if fold_case(column) in names]
        on_others = [fails for column, fails in self.failed_conditions if fold_case(column) not in names]
        return np.asarray(np.any(on_columns, axis=0) & ~np.any(on_others, axis=0)) if on_columns else None

    def describe_dropped(self, is_dropped: Array | None, values: Array) -> DroppedRows | None:
        """Return the totals of the dropped rows whose value is negative, or None if there are none."""
        if is_dropped is None or not (rows := is_dropped & (values < 0)).any():
            return None
        location = self.cells.locations.describe_row(int(rows.argmax()))
        return DroppedRows([location], int(rows.sum()), -float(values[rows].sum()))

    def read_numbers(self, column: str, if_empty: str | None) -> Array:
        """Return a column as numbers, with any corrections made, and checked as in `check_numbers`."""
        numbers = self.cells.ledger_numbers(column)
        if column in self.corrections.values:
            values = self.corrections.apply(column, numbers.values)
            numbers = numbers._replace(values=values, is_empty=numbers.is_empty & np.isnan(values))
        return self.check_numbers(column, numbers, if_empty)

    def check_numbers(
        self, column: str, numbers: ParsedNumbers, if_empty: str | None, rated: bool = False, dated: bool = False
    ) -> Array:
        """Count the faults of a column that was read as numbers or dates, and return its values.

        `if_empty` is the advice for an empty cell, or None if empty cells are allowed. `rated` says that the column is
        a rating variable, and `dated` that it was read as dates.
        """
        if if_empty:
            self.add_fault(column, numbers.is_empty, "the cell is empty", if_empty)
        self.add_unreadable_fault(column, numbers.is_unreadable, rated, dated)
        self._record_notation(column, numbers)
        self.add_fault(
            column,
            np.abs(numbers.values) > limits.MAGNITUDE,
            f"{{}} is past the limit of {limits.MAGNITUDE:g}",
            "Correct it, or change its unit.",
        )
        return numbers.values

    def add_unreadable_fault(self, column: str, rows: Array, rated: bool = False, dated: bool = False) -> None:
        """Count cells that could not be read as numbers or dates, with advice that suits the first of them."""
        rows = rows & self.block.is_used & ~self.faulted_rows.get(column, np.False_)
        if not rows.any():
            return
        text = self.cells.cell_text(column, int(rows.argmax()))
        message = _explain_bad_date(text) if dated else _explain_bad_number(text, self.cells.decimal, rated)
        self.add_fault(column, rows, message.problem, message.advice, quote=True, reading_key=message.reading_key)

    def record_range(self, name: str, values: Array, low: float | None, high: float | None) -> None:
        """Store a variable's extremes, and count its values outside the fitted range, if `low` and `high` give one."""
        values = values[self.block.is_used & ~np.isnan(values)]
        self.block.extremes[name] = extremes(values)
        if low is not None and high is not None:
            self.block.out_of_range[name] = int(((values < low) | (values > high)).sum())

    def set_aside(self, reason: str, rows: Array) -> None:
        block = self.block
        block.set_aside[reason] = block.set_aside.get(reason, 0) + int((rows & block.is_used).sum())
        block.is_used &= ~rows

    def add_fault(
        self,
        column: str,
        rows: Array,
        problem: str,
        advice: str,
        quote: bool = False,
        listing: bool = False,
        reading_key: str | None = None,
    ) -> None:
        """Count rows as a fault. With `listing`, its message gives the line numbers of the first few."""
        if not (fault := self.describe_rows(column, rows, problem, advice, quote)):
            return
        lines: tuple[str, ...] = ()
        if listing:
            first_rows = np.flatnonzero(rows & self.block.is_used)[:MAX_LINES_LISTED]
            lines = tuple(map(str, np.ravel(self.block.place.select_rows(first_rows).row_numbers)))
        self.block.faults[column, problem] = replace(fault, reading_key=reading_key, lines=lines)

    def add_notice(self, code: str, column: str, rows: Array, problem: str, advice: str, quote: bool = False) -> None:
        """Count rows as for a fault, but for a notice with this code."""
        if fault := self.describe_rows(column, rows, problem, advice, quote):
            self.block.file_stats.row_notices[code, column, problem] = fault

    def describe_rows(self, column: str, rows: Array, problem: str, advice: str, quote: bool) -> Fault | None:
        """Return the `Fault` that describes some rows, without storing it, or None if none of them is in use."""
        rows = rows & self.block.is_used
        if not rows.any():
            return None
        first_row = int(rows.argmax())
        if problem.startswith("{}"):
            text = self.cells.cell_text(column, first_row)
            problem = (quoted(text) if quote else text[:_MAX_CELL_CHARACTERS_SHOWN]) + problem.removeprefix("{}")
        location = f"{self.cells.locations.describe_row(first_row)}, column {quoted(column)}"
        return Fault(location, problem, advice, int(rows.sum()), column)

    def _record_notation(self, column: str, numbers: ParsedNumbers) -> None:
        """Store how a column's numbers are written, for the file's checks of units and of thousands separators."""
        if numbers.source_labels is None:
            return
        codes, texts = numbers.source_labels
        unit_signs = extract_unit_signs(texts) if numbers.has_unit_signs else None
        is_above_one = np.abs(numbers.values) > 1
        if unit_signs:
            for unit in filter(None, unit_signs.unique().to_pylist()):
                self._record_unit(column, unit, pc.equal(unit_signs, unit).to_numpy(zero_copy_only=False)[codes])
            self._record_unit(column, NO_UNIT_ABOVE_ONE, is_above_one & are_empty(unit_signs)[codes])
            texts = convert_unit_signs(texts)
        else:
            self._record_unit(column, NO_UNIT_ABOVE_ONE, is_above_one)
        self._record_decimal_marks(column, numbers.values, ParsedLabels(codes, texts))

    def _record_unit(self, column: str, unit: str, rows: Array) -> None:
        if first_cell := self.describe_rows(column, rows, "{}", "", quote=True):
            self.block.file_stats.units[column, unit] = first_cell

    def _record_decimal_marks(self, column: str, values: Array, labels: ParsedLabels) -> None:
        """Store the cell of greatest magnitude for each way in which a column uses the decimal mark."""
        codes, texts = labels
        mark_uses = self.block.file_stats.mark_uses
        mark = "," if self.cells.decimal == "," else "."
        sample = texts[:_DECIMAL_MARK_SAMPLE_SIZE].to_pylist()
        if any(mark in text and not _is_ambiguous_number(text) for text in sample):
            mark_uses[column, MarkUse.DECIMAL] = [NumberCell(0.0, "")]  # No message quotes this kind of cell.
            return
        has_mark = pc.match_substring(texts, mark).to_numpy(zero_copy_only=False)
        if not has_mark.any():
            return
        is_ambiguous = has_mark & match_pattern(texts, AMBIGUOUS_NUMBER_PATTERN)
        texts_by_use = {
            MarkUse.ABSENT: ~has_mark,
            MarkUse.DECIMAL: has_mark & ~is_ambiguous,
            MarkUse.AMBIGUOUS: is_ambiguous,
            MarkUse.ZERO_PADDED: is_ambiguous & match_pattern(texts, "0$"),
        }
        for use, has_use in texts_by_use.items():
            rows = has_use[codes] & self.block.is_used & ~np.isnan(values)
            if rows.any():
                row = int(np.argmax(np.where(rows, np.abs(values), -1)))
                mark_uses[column, use] = [NumberCell(float(values[row]), self.cells.cell_text(column, row))]


def _is_ambiguous_number(text: str) -> bool:
    """Return whether a text such as 1.250 is a number whether its mark is a decimal mark or a thousands separator."""
    return bool(re.match(AMBIGUOUS_NUMBER_PATTERN, strip_unit_sign(text)))


def _missing_code_advice() -> str:
    return f"Correct it, or list it under `missing`{under_section()} if it means no value."


def _explain_bad_date(text: str) -> _UnreadableMessage:
    if days_by_date_order(text):
        advice = f"Correct it, or give the order{under_section()}: `date_order` is `dmy`, `mdy` or `ymd`."
        return _UnreadableMessage("{} does not have day and month in the order of its column", advice, "date_order")
    if re.match(BARE_NUMBER_PATTERN, text):
        advice = (
            f"If it counts days or seconds, name their origin with `date_origin`{under_section()}. "
            f"{describe_origins(float(text.replace(',', '.')))} If it means no value, list it under `missing`."
        )
        return _UnreadableMessage("{} is not a date", advice, "date_origin")
    return _UnreadableMessage("{} is not a date", _missing_code_advice(), "missing")


def _explain_bad_number(text: str, decimal_mark: str, is_rating_variable: bool) -> _UnreadableMessage:
    """Return the message for a cell that is a number under another decimal mark, a date, or other text."""
    if is_number(text) and re.search("[.,]", strip_unit_sign(text)):
        advice = f'Say which mark the file uses: `decimal: "."` or `decimal: ","`{under_section()}.'
        if decimal_mark == UNKNOWN_MARK or _is_ambiguous_number(text):
            return _UnreadableMessage("{} could hold a decimal mark or a thousands separator", advice, "decimal")
        return _UnreadableMessage("{} has another decimal mark", advice, "decimal")
    advice = _missing_code_advice()
    if is_date(text):
        if not is_rating_variable:
            advice += " Exposure between two dates is `exposure: {from: COLUMN, to: COLUMN}`."
        return _UnreadableMessage("{} is a date, not a number", advice, "missing")
    if is_rating_variable:
        advice += " If the column holds labels, declare `type: factor`."
    return _UnreadableMessage("{} is not a number", advice, "missing")
