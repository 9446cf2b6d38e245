"""Checks of each row: whether the conditions select it, and its claims, exposure and weight."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ratefit import limits
from ratefit.arrays import Array
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.checks.cells import check_defects
from ratefit.data.conditions import Condition
from ratefit.data.roles import CoverPeriod
from ratefit.errors import quoted
from ratefit.io.cells import CellBlock
from ratefit.io.parse.dates import DAYS_PER_YEAR, parse_unambiguous_date
from ratefit.io.parse.spelling import LabelMatcher
from ratefit.values import parse_number

_LONGEST_COVER = 100  # years
ZERO_EXPOSURE = "zero exposure and no claims"
ZERO_WEIGHT = "zero weight"
EMPTY_CELL = "an empty rating variable"


def select_rows(rows: BlockChecker) -> None:
    """Set aside the rows that fail `where` or lack the peril's cover."""
    roles, conditions = rows.roles, rows.roles.conditions
    check_defects(rows, [column for condition in conditions for column in condition.columns], ())
    _select(rows, conditions)
    if roles.cover:
        rows.block.is_uncovered = ~rows.block.is_used
        if not roles.claims:
            rows.block.uncovered_labels = _lacking(rows.cells, conditions[len(roles.where) :])


def _select(rows: BlockChecker, conditions: list[Condition]) -> None:
    """Set aside each row under the first condition that it fails."""
    cells, found = rows.cells, [condition.evaluate(rows.cells) for condition in conditions]
    for index, condition in enumerate(conditions):
        # What the other conditions leave out need not be readable.
        others = [
            each.holds for other, each in enumerate(found) if other != index and not conditions[other].is_ordering
        ]
        wanted = np.all([rows.block.is_used, *others], axis=0)
        for column, operand in found[index].operands.items():
            rows.add_unreadable_fault(column, operand.is_unreadable & wanted, dated=column in cells.date_orders)
            what = f"the cell is empty, so `{condition.text}` does not hold"
            rows.add_notice("empty-in-condition", column, operand.is_empty & wanted, what, "These rows are left out.")
        if not (condition.is_ordering or condition.has_date_values or cells.is_typed_number(condition.column)):
            _remark_on_twins(rows, condition, wanted & (found[index].holds ^ (condition.operator == "in")))
    for condition, (holds, seen, _) in zip(conditions, found, strict=True):
        rows.set_aside(condition.reason, ~holds)
        rows.block.file_stats.met.update((condition.text, value) for value in seen)


def _remark_on_twins(rows: BlockChecker, condition: Condition, unmatched: Array) -> None:
    (codes, texts), known = rows.cells.labels(condition.column), LabelMatcher(condition.values)
    twins = np.array([known.find_lookalike(text) is not None for text in texts.to_pylist()], dtype=bool)[codes]
    what = f"{{}} is not matched by `{condition.text}`, though it looks like its value"
    advice = "List each spelling, with `in` or `not in`."
    rows.add_notice("condition-near-miss", condition.column, twins & unmatched, what, advice, quote=True)


def _lacking(cells: CellBlock, cover: Sequence[Condition]) -> set[tuple[str, str]]:
    found = set()
    for condition in (each for each in cover if each.operator == "in"):
        codes, texts = cells.labels(condition.column)
        failing = texts.take(np.unique(codes[~condition.evaluate(cells).holds])[:20]).to_pylist()
        found |= {(condition.column, text) for text in failing}
    return found


def read_claims(rows: BlockChecker, column: str) -> Array:
    advice = "Give 0 where there was no claim, or say that this is what it means: `empty_claims: zero`."
    claims = rows.read_numbers(column, advice if rows.roles.empty_claims == "error" else None)
    if rows.roles.empty_claims == "zero":
        rows.add_notice(
            "empty-claims-as-zero",
            column,
            empty := rows.cells.is_empty(column),
            "an empty cell is taken as no claim",
            "",
        )
        claims = np.where(empty, 0.0, claims)
    rows.add_fault(column, claims < 0, "{} is negative", "A claim count is 0 or more: net off reversals first.")
    advice = "If this column holds rates, give the claim count and name the exposure under `exposure`."
    rows.add_fault(column, claims > np.floor(claims), "{} is not a whole number", advice)
    advice = "Is this column a claim amount? `claims` takes the number of claims."
    rows.add_fault(column, claims > limits.CLAIMS, f"{{}} is past the limit of {limits.CLAIMS:,} claims", advice)
    return claims + 0.0  # no negative zero


def read_exposure(rows: BlockChecker) -> Array:
    given, column = rows.roles.exposure, rows.roles.exposure_columns[-1]
    remedy = "Correct the exposure, or leave out such rows with `where`."
    if isinstance(given, CoverPeriod):
        exposure = read_period(rows, given)
        remedy += "" if given.inclusive else " If the last day is on risk, add `inclusive: true`."
    else:
        advice = "Give the raw exposure, never its log, and net off cancellations first."
        exposure = read_multiplier(rows, column, advice, required=bool(rows.roles.claims))
    if rows.roles.claims:
        advice = f"A claim needs some exposure. {remedy}"
        rows.add_fault(column, (exposure == 0) & (rows.block.claims > 0), "the exposure is 0, but has a claim", advice)
        rows.set_aside(ZERO_EXPOSURE, exposure == 0)
    return exposure


def read_period(rows: BlockChecker, period: CoverPeriod) -> Array:
    # A file to price has cover that is still to come.
    until = parse_unambiguous_date(period.until) if period.until and rows.roles.claims else None
    running = "For cover that still runs, give the date of the extract under `exposure`, as `until: 2025-12-31`."
    if_no_start = "Fill it in, or leave out such rows with `where`." if rows.roles.claims else None
    start = rows.check_numbers(period.start, rows.cells.days(period.start), if_no_start, dated=True)
    ends = rows.cells.days(period.end)
    end = rows.check_numbers(period.end, ends, running if if_no_start and until is None else None, dated=True)
    what = f"{{}} is before the date in {quoted(period.start)}"
    rows.add_fault(period.end, end + period.inclusive < start, what, "Correct it, or leave out such rows with `where`.")
    if until is not None:
        rows.add_notice(
            "cover-cut-off", period.end, cut := ends.is_empty | (end > until), f"cover is cut off at {period.until}", ""
        )
        end = np.where(cut, np.maximum(until, start - period.inclusive), end)
    years = (end - start + period.inclusive) / DAYS_PER_YEAR
    what = f"{{}} is over {_LONGEST_COVER} years after the date in {quoted(period.start)}"
    rows.add_fault(period.end, years > _LONGEST_COVER, what, running)
    return np.asarray(years)


def read_multiplier(rows: BlockChecker, column: str, advice: str, required: bool = True) -> Array:
    values = rows.read_numbers(column, "Fill it in, or remove the row." if required else None)
    rows.add_fault(column, values < 0, "{} is negative", advice)
    tiny = (values > 0) & (values < 1 / limits.MAGNITUDE)
    rows.add_fault(column, tiny, f"{{}} is below the limit of {1 / limits.MAGNITUDE:g}", "Round it to 0.")
    return values


def check_empty_variables(rows: BlockChecker, rated: Iterable[str]) -> None:
    columns = dict.fromkeys(rated)
    for column in columns:
        note_codes(rows, column)
    if rows.roles.on_missing == "drop" and columns:
        empty = {column: rows.cells.is_empty(column) & rows.block.is_used for column in columns}
        rows.block.file_stats.dropped.update({column: int(blank.sum()) for column, blank in empty.items()})
        rows.set_aside(EMPTY_CELL, np.any(list(empty.values()), axis=0))


def note_codes(rows: BlockChecker, column: str) -> None:
    """A code such as 9 that is given for every column may be a true value in some."""
    shared = rows.roles.missing if isinstance(rows.roles.missing, tuple) else ()
    for code in (code for code in shared if parse_number(code) > -9):
        with_code, without = (
            replace(rows.cells, missing_codes={column: codes}).is_empty(column) for codes in ((code,), ())
        )
        rows.block.file_stats.coded[code, column] = int((with_code & ~without & rows.block.is_used).sum())
