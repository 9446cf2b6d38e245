"""Formulas that no spreadsheet has calculated. A script stores nothing as their result, or else 0."""

import ast
import operator
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from ratefit.io.excel.sheet_xml import Special, column_number

_CELL = r"\$?([A-Z]{1,3})\$?(\d+)"
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}


def uncalculated(formulas: Sequence[Special], rows: Sequence[Sequence[Any]], scripted: bool) -> Iterator[Special]:
    """Zeros are believed if simple arithmetic bears them out, or if the script gave other results in their column."""
    by_column = defaultdict(list)
    for cell in formulas:
        if cell.value is None:
            yield cell
        elif scripted:
            by_column[cell.column].append(cell)
    unsure = {(cell.row, cell.column) for cell in formulas if cell.value in (None, "0")}
    for cells in by_column.values():
        if zeros := [cell for cell in cells if cell.value == "0"]:
            results = [_result(cell.formula or "", rows, unsure) for cell in zeros]
            if any(results) or (None in results and len(zeros) == len(cells)):
                yield from zeros


def _result(formula: str, rows: Sequence[Sequence[Any]], unsure: set[tuple[int, int]]) -> float | None:
    """Of sums and arithmetic on plain cells; None for anything else."""

    def total(match: re.Match[str]) -> str:
        left, top, right, bottom = match.groups() * (2 if len(match.groups()) == 2 else 1)
        found = 0.0
        for row in range(int(top) - 1, min(int(bottom), len(rows), int(top) + 1000)):
            for column in range(column_number(left), min(column_number(right) + 1, len(rows[row]))):
                found += float("nan" if (row, column) in unsure else rows[row][column] or 0)
        return f"({found!r})"

    def value(node: ast.expr) -> float:
        if isinstance(node, ast.BinOp):
            return float(_OPERATORS[type(node.op)](value(node.left), value(node.right)))
        return float(ast.literal_eval(node))

    try:
        text = re.sub(_CELL, total, re.sub(rf"SUM\({_CELL}:{_CELL}\)", total, formula))
        return value(ast.parse(text, mode="eval").body) if re.fullmatch(r"[-+*/(). \d]{1,200}", text) else None
    except (ArithmeticError, KeyError, SyntaxError, TypeError, ValueError):
        return None
