"""This module finds the formulas that no spreadsheet has calculated.

A script that writes a workbook cannot calculate its formulas, so it stores either no result or a placeholder of 0.
"""

import ast
import operator
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from ratefit.io.excel.sheet_xml import FormulaOrErrorCell, column_index

_CELL_REFERENCE = r"\$?([A-Z]{1,3})\$?(\d+)"
_ARITHMETIC = re.compile(r"[-+*/(). \d]{1,200}")
_MAX_SUMMED_ROWS = 1000
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}


def uncalculated_formulas(
    formulas: Sequence[FormulaOrErrorCell], rows: Sequence[Sequence[Any]], is_written_by_script: bool
) -> Iterator[FormulaOrErrorCell]:
    """Yield the formulas that have no stored result, and those whose stored 0 seems to be a script's placeholder.

    The zeros of a column are judged together. They are placeholders if any of them evaluates to another number, or if
    some cannot be evaluated and the script stored no other result in that column.
    """
    formulas_by_column = defaultdict(list)
    for cell in formulas:
        if cell.stored_value is None:
            yield cell
        elif is_written_by_script:
            formulas_by_column[cell.column].append(cell)
    unknown_cells = {(cell.row, cell.column) for cell in formulas if cell.stored_value in (None, "0")}
    for column_formulas in formulas_by_column.values():
        zeros = [cell for cell in column_formulas if cell.stored_value == "0"]
        results = [_evaluate_formula(cell.formula or "", rows, unknown_cells) for cell in zeros]
        if any(results) or (None in results and len(zeros) == len(column_formulas)):
            yield from zeros


def _evaluate_formula(formula: str, rows: Sequence[Sequence[Any]], unknown_cells: set[tuple[int, int]]) -> float | None:
    """Return the result of a formula that uses only `SUM` and arithmetic on known numbers, or else None.

    `unknown_cells` has the row and column of each cell whose stored value cannot be trusted.
    """

    def sum_range(left: str, top: str, right: str, bottom: str) -> str:
        total = 0.0
        for row in range(int(top) - 1, min(int(bottom), len(rows), int(top) + _MAX_SUMMED_ROWS)):
            for column in range(column_index(left), min(column_index(right) + 1, len(rows[row]))):
                total += float("nan" if (row, column) in unknown_cells else rows[row][column] or 0)
        return f"({total!r})"

    try:
        text = re.sub(rf"SUM\({_CELL_REFERENCE}:{_CELL_REFERENCE}\)", lambda span: sum_range(*span.groups()), formula)
        # A single cell is a range whose two corners are the same.
        text = re.sub(_CELL_REFERENCE, lambda cell: sum_range(*cell.groups(), *cell.groups()), text)
        return _evaluate_arithmetic(ast.parse(text, mode="eval").body) if _ARITHMETIC.fullmatch(text) else None
    except (ArithmeticError, KeyError, SyntaxError, TypeError, ValueError):
        return None


def _evaluate_arithmetic(node: ast.expr) -> float:
    if isinstance(node, ast.BinOp):
        return float(_OPERATORS[type(node.op)](_evaluate_arithmetic(node.left), _evaluate_arithmetic(node.right)))
    return float(ast.literal_eval(node))
