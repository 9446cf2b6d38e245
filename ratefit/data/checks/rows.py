"""This module checks each row: whether the conditions select it, and its claims, exposure, weight and policy."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ratefit import limits
from ratefit.arrays import Array
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.checks.cells import check_defects, read_identifiers
from ratefit.data.checks.cover import read_years_of_cover
from ratefit.data.conditions import Condition, ConditionResult
from ratefit.data.roles import ColumnRoles, CoverPeriod
from ratefit.data.row_corrections import NOTHING_TO_REVERSE
from ratefit.io.cells import CellBlock
from ratefit.io.parse.spelling import LabelMatcher
from ratefit.values import parse_number

# These reasons for setting a row aside appear in messages, and as keys in run.json.
ZERO_EXPOSURE = "zero exposure and no claims"
ZERO_WEIGHT = "zero weight"
EMPTY_CELL = "an empty rating variable"

_MAX_UNCOVERED_LABELS = 20  # for each condition and block
_MAX_OBVIOUS_MISSING_CODE = -9  # A code such as -9 or -999 is unlikely to be a true value in any column.


def select_rows(checker: BlockChecker) -> None:
    """Set aside the rows that fail `where`, or that are not covered for the peril."""
    roles, conditions = checker.roles, checker.roles.conditions
    check_defects(checker, [column for condition in conditions for column in condition.columns], ())
    _apply_conditions(checker, conditions)
    if roles.cover:
        checker.block.is_uncovered = ~checker.block.is_used
        if not roles.claims:
            checker.block.uncovered_labels = _uncovered_labels(checker.cells, conditions[len(roles.where) :])


def _apply_conditions(checker: BlockChecker, conditions: list[Condition]) -> None:
    """Check the cells that the conditions compare, and set aside each row under the first condition that it fails."""
    results = [condition.evaluate(checker.cells) for condition in conditions]
    equality_tests = [index for index, condition in enumerate(conditions) if not condition.is_ordering]
    for index, condition in enumerate(conditions):
        # A row that another condition leaves out by a test of equality need not be readable.
        other_tests = [results[other].holds for other in equality_tests if other != index]
        is_relevant = np.all([checker.block.is_used, *other_tests], axis=0)
        _check_compared_cells(checker, condition, results[index], is_relevant)
    for condition, result in zip(conditions, results, strict=True):
        checker.failed_conditions.append((condition.column, ~result.holds))
        checker.set_aside(condition.reason, ~result.holds)
        checker.block.file_stats.seen_condition_values.update((condition.text, value) for value in result.seen_values)


def _check_compared_cells(checker: BlockChecker, condition: Condition, result: ConditionResult, rows: Array) -> None:
    """Count the cells among `rows` that a condition could not compare, or that nearly match one of its values."""
    cells = checker.cells
    for column, operand in result.operands.items():
        checker.add_unreadable_fault(column, operand.is_unreadable & rows, dated=column in cells.date_orders)
        problem = f'the cell is empty, so the condition "{condition.text}" does not hold'
        checker.add_notice("empty-in-condition", column, operand.is_empty & rows, problem, "These rows are left out.")
    compares_labels = not (
        condition.is_ordering or condition.has_date_values or cells.is_typed_number(condition.column)
    )
    if compares_labels:
        has_no_listed_value = ~result.holds if condition.operator == "in" else result.holds
        _warn_of_lookalikes(checker, condition, rows & has_no_listed_value)


def _warn_of_lookalikes(checker: BlockChecker, condition: Condition, is_unmatched: Array) -> None:
    """Count the unmatched labels that differ from a value of the condition only in spelling, such as in case."""
    codes, texts = checker.cells.labels(condition.column)
    matcher = LabelMatcher(condition.values)
    is_lookalike = np.array([matcher.find_lookalike(text) is not None for text in texts.to_pylist()], dtype=bool)[codes]
    problem = f'{{}} is not matched by the condition "{condition.text}", though it looks like its value'
    advice = "List each spelling, with `in` or `not in`."
    rows = is_lookalike & is_unmatched
    checker.add_notice("condition-near-miss", condition.column, rows, problem, advice, quote=True)


def _uncovered_labels(cells: CellBlock, cover_conditions: Sequence[Condition]) -> set[tuple[str, str]]:
    """Return the (column, label) pairs of the rows that lack a value which a condition of cover requires."""
    pairs = set()
    for condition in cover_conditions:
        if condition.operator == "in":
            codes, texts = cells.labels(condition.column)
            failing_codes = np.unique(codes[~condition.evaluate(cells).holds])[:_MAX_UNCOVERED_LABELS]
            pairs |= {(condition.column, text) for text in texts.take(failing_codes).to_pylist()}
    return pairs


def read_claims(checker: BlockChecker, column: str) -> Array:
    """Return the claim counts, which must be whole numbers from 0 up to the limit."""
    empty_claims = checker.roles.empty_claims
    advice = "Give 0 where there was no claim, or say that this is what it means: `empty_claims: zero`."
    claims = checker.read_numbers(column, advice if empty_claims == "error" else None)
    if empty_claims == "zero":
        is_empty = checker.cells.is_empty(column) & np.isnan(claims)  # Netting may have given the row a count.
        checker.add_notice("empty-claims-as-zero", column, is_empty, "an empty cell is taken as no claim", "")
        claims = np.where(is_empty, 0.0, claims)
    advice = "A claim count is 0 or more. If the row reverses an earlier one, set `reversals: net`."
    if checker.roles.nets_reversals:
        advice = "It has no claim to reverse. Give it the `policy` and the rating values of the row that it reverses."
    checker.add_fault(column, claims < 0, "{} is negative", advice)
    advice = "If this column holds rates, give the claim count and name the exposure under `exposure`."
    checker.add_fault(column, claims > np.floor(claims), "{} is not a whole number", advice)
    advice = "Is this column a claim amount? `claims` takes the number of claims."
    checker.add_fault(column, claims > limits.CLAIMS, f"{{}} is past the limit of {limits.CLAIMS:,} claims", advice)
    return claims + 0.0  # Adding 0.0 turns a negative zero into a positive one.


def read_exposure(checker: BlockChecker) -> Array:
    """Return the exposure, from its column or from dates of cover.

    Unless the rows are only being priced, a row with no exposure is set aside, and is a fault if it has a claim.
    """
    roles = checker.roles
    remedy = "Correct the exposure, or leave out such rows with `where`."
    if isinstance(roles.exposure, CoverPeriod):
        column = roles.exposure.end
        exposure = read_years_of_cover(checker, roles.exposure)
        if not roles.exposure.inclusive:
            remedy += " If the last day is on risk, add `inclusive: true`."
    else:
        column = roles.exposure_columns[0]
        exposure = _read_exposure_column(checker, column)
    if roles.claims:
        is_impossible = (exposure == 0) & (checker.block.claims > 0)
        if (is_left_out := checker.fails_only_on(*roles.exposure_columns)) is not None and not _is_cut_off(roles):
            checker.block.claims_left_out = float(checker.block.claims[is_left_out & is_impossible].sum())
        advice = f"A claim needs some exposure. {remedy}"
        checker.add_fault(column, is_impossible, "the exposure is 0, but the row has a claim", advice)
        checker.set_aside(ZERO_EXPOSURE, exposure == 0)
    return exposure


def _is_cut_off(roles: ColumnRoles) -> bool:
    """Return whether cover after some date has no exposure, so that its claims are rightly left out with it."""
    return isinstance(roles.exposure, CoverPeriod) and bool(roles.exposure.until or roles.as_of)


def _read_exposure_column(checker: BlockChecker, column: str) -> Array:
    """Return a column of exposure, and record how much negative exposure is left out and not netted off."""
    roles = checker.roles
    if roles.nets_reversals and not roles.claims:
        return checker.read_numbers(column, None)  # A reversal is priced like any row, and expects negative claims.
    advice = "If such rows are cancellations, set `reversals: net`. Give the exposure itself, and never its log."
    exposure = _read_multiplier(checker, column, advice, is_required=bool(roles.claims))
    block = checker.block
    block.reversals_left_out = checker.describe_dropped(checker.fails_only_on(column), exposure)
    block.reversals_unmatched = checker.describe_dropped(
        checker.corrections.set_aside.get(NOTHING_TO_REVERSE), exposure
    )
    return exposure


def read_weights(checker: BlockChecker, column: str) -> Array:
    """Return the frequency weights, and set aside the rows whose weight is 0."""
    weights = _read_multiplier(checker, column, "A weight counts identical records, from 0 up.")
    checker.set_aside(ZERO_WEIGHT, weights == 0)
    return weights


def read_offset(checker: BlockChecker, column: str) -> Array:
    advice = "An offset is a positive multiplier of the rate, never its log."
    offset = _read_multiplier(checker, column, advice)
    checker.add_fault(column, offset == 0, "{} is not positive", advice)
    return offset


def _read_multiplier(checker: BlockChecker, column: str, if_negative: str, is_required: bool = True) -> Array:
    """Return a column whose numbers must be neither negative nor vanishingly small."""
    values = checker.read_numbers(column, "Fill it in, or remove the row." if is_required else None)
    checker.add_fault(column, values < 0, "{} is negative", if_negative)
    is_tiny = (values > 0) & (values < 1 / limits.MAGNITUDE)
    checker.add_fault(column, is_tiny, f"{{}} is below the limit of {1 / limits.MAGNITUDE:g}", "Round it to 0.")
    return values


def read_policy_ids(checker: BlockChecker, column: str) -> pa.Array:
    """Return each row's policy ID as text. An empty one is a fault, unless the rows are only being priced."""
    identifiers = read_identifiers(checker, column)
    if checker.roles.claims:
        checker.add_fault(column, identifiers.is_empty, "the cell is empty", "Give each row its policy.")
    return identifiers.texts.take(identifiers.codes)


def check_empty_variables(checker: BlockChecker, variable_columns: Iterable[str]) -> None:
    """Count the missing-value codes in the rating variables, and under `on_missing: drop` set aside the empty rows."""
    columns = dict.fromkeys(variable_columns)
    for column in columns:
        _count_shared_missing_codes(checker, column)
    if checker.roles.on_missing == "drop" and columns:
        block = checker.block
        masks = {column: checker.cells.is_empty(column) & block.is_used for column in columns}
        block.file_stats.empty_rows.update({column: int(is_empty.sum()) for column, is_empty in masks.items()})
        checker.set_aside(EMPTY_CELL, np.any(list(masks.values()), axis=0))


def _count_shared_missing_codes(checker: BlockChecker, column: str) -> None:
    """Count the rows of a column that a missing-value code makes empty, if that code could be a real value.

    The config's `missing` may list codes for all columns at once. A code such as 9 may then blank real values in some
    of them, so `checks/file.py` warns if these counts show it in several columns.
    """
    cells, block = checker.cells, checker.block
    missing_codes = checker.roles.missing
    if not isinstance(missing_codes, tuple):  # The config gives the codes column by column, so none is shared.
        return
    for code in missing_codes:
        could_be_real_value = parse_number(code) > _MAX_OBVIOUS_MISSING_CODE  # False for text, which parses as NaN
        if could_be_real_value:
            is_empty_with_code = replace(cells, missing_codes={column: (code,)}).is_empty(column)
            is_empty_anyway = replace(cells, missing_codes={column: ()}).is_empty(column)
            has_code = is_empty_with_code & ~is_empty_anyway & block.is_used
            block.file_stats.missing_code_rows[code, column] = int(has_code.sum())
