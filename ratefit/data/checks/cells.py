"""Cells that a spreadsheet or an export has spoilt, though a value can be read from them."""

import re
from collections.abc import Iterable
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.data.checks.block_checker import BlockChecker
from ratefit.io.cells import CellDefect, ParsedLabels
from ratefit.io.layout import ERROR_VALUE_PATTERN
from ratefit.io.parse.numbers import match_pattern

_ERROR = ("{} is a spreadsheet's error value", "Mend its formula, or list it under `missing` if it means no value.")
_SAID = {
    CellDefect.ERROR: _ERROR,
    CellDefect.UNCALCULATED: (
        "{} is a formula that no spreadsheet has calculated",
        "Open the file in a spreadsheet, recalculate and save it; or have the script write values, not formulas.",
    ),
    CellDefect.MERGED: (
        "it is part of a merged cell, so its number may be for one row or for all",
        "Unmerge the cells.",
    ),
    CellDefect.NUL: ("the cell holds a NUL byte", "Delete that byte, or export the file again."),
}
_SCIENTIFIC = r"^\d([.,]\d+)?[eE]\+\d\d?$"


def check_defects(rows: BlockChecker, columns: Iterable[str], summed: Iterable[str]) -> None:
    """A merged label holds for each of its rows. A merged number in a `summed` column would be counted again."""
    cells = rows.cells
    for column in columns:
        for flaw, own in cells.defects.get(column, {}).items():
            if own.any() and (flaw is not CellDefect.MERGED or column in summed):
                key = "missing" if flaw is CellDefect.ERROR else None
                rows.add_fault(column, own & ~cells.is_empty(column), *_SAID[flaw], quote=True, reading_key=key)
                rows.faulted_rows[column] = rows.faulted_rows.get(column, False) | own
        if CellDefect.ERROR not in cells.defects.get(column, {}) and _may_hold_errors(cells.table[column]):
            rows.add_notice(
                "spreadsheet-error",
                column,
                cells.labels(column).rows_matching(ERROR_VALUE_PATTERN),
                *_ERROR,
                quote=True,
            )


def policy_numbers(rows: BlockChecker, column: str) -> ParsedLabels:
    """Without what a program added that took them for numbers. It cannot give back the digits that one dropped."""
    codes, texts = rows.cells.labels(column)
    advice = "Policies that differ only there would be taken for one. Export the column again, as text."
    what = "{} has had its last digits dropped, as a spreadsheet does with a long number"
    if pa.types.is_floating(kind := rows.cells.table[column].type):
        exact = 1e15 if pa.types.is_float64(kind) else 2.0**24
        rows.add_fault(column, np.abs(rows.cells.numbers(column).values) > exact, what, advice)
    if pa.types.is_decimal(kind):
        texts = pc.replace_substring_regex(texts, r"\.0+$", "")
    letters = bytes(texts.buffers()[2] or b"")  # all of them at once, which is much the quickest
    if b"." in letters or b"," in letters or b"+" in letters:
        texts = pc.replace_substring_regex(texts, r"^(\d+)[.,](00?|0{4,})$", r"\1")
        if (scientific := match_pattern(texts, _SCIENTIFIC)).any():
            whole = [_whole(text) for text in texts.filter(scientific).to_pylist()]
            texts = pc.replace_with_mask(texts, pa.array(scientific), pa.array(whole, pa.string()))
            rows.add_fault(column, match_pattern(texts, _SCIENTIFIC)[codes], what, advice)
    return ParsedLabels(codes, texts)


def _whole(text: str) -> str:
    """In full, if no digit is lost. R writes a round number such as 1e+05 so, and a spreadsheet never does."""
    value = Decimal(text.replace(",", "."))
    digits, power = len(value.as_tuple().digits), value.adjusted()
    return str(int(value)) if digits == power + 1 or (re.search(r"e\+(0|1[0-4])", text) and digits <= 3) else text


def _may_hold_errors(column: pa.ChunkedArray) -> bool:
    if not pa.types.is_dictionary(column.type) or not pa.types.is_string(column.type.value_type):
        return False
    return any(
        pc.any(pc.starts_with(part.dictionary, sign)).as_py() for part in column.chunks for sign in ("#", "Err:")
    )
