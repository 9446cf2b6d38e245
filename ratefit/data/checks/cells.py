"""This module finds cells that a spreadsheet or an export has damaged, although a value can still be read from them."""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.data.checks.block_checker import BlockChecker
from ratefit.io.cells import CellDefect, ParsedLabels
from ratefit.io.layout import ERROR_VALUE_PATTERN
from ratefit.io.parse.numbers import match_pattern


class _DefectMessage(NamedTuple):
    """The words for a kind of defect. A leading {} stands for the cell's text."""

    problem: str
    advice: str


_DEFECT_MESSAGES = {
    CellDefect.ERROR: _DefectMessage(
        "{} is a spreadsheet's error value", "Mend its formula, or list it under `missing` if it means no value."
    ),
    CellDefect.UNCALCULATED: _DefectMessage(
        "{} is a formula that no spreadsheet has calculated",
        "Open the file in a spreadsheet, recalculate and save it; or have the script write values, not formulas.",
    ),
    CellDefect.MERGED: _DefectMessage(
        "it is part of a merged cell, so its number may be for one row or for all", "Unmerge the cells."
    ),
    CellDefect.NUL: _DefectMessage("the cell holds a NUL byte", "Delete that byte, or export the file again."),
}
_LOST_DIGITS = _DefectMessage(
    "{} has had its last digits dropped, as a spreadsheet does with a long number",
    "Policies that differ only there would be taken for one. Export the column again, as text.",
)
_SCIENTIFIC_PATTERN = r"^\d([.,]\d+)?[eE]\+\d\d?$"
_MAX_EXACT_FLOAT64 = 1e15  # A spreadsheet keeps 15 significant digits.
_MAX_EXACT_FLOAT32 = 2.0**24


def check_defects(checker: BlockChecker, columns: Iterable[str], summed: Iterable[str]) -> None:
    """Count the defects that the reader found in these columns as faults.

    A merged cell is a fault only in a `summed` column, where its number would be counted once for each of its rows. A
    merged label simply holds for each row. Text that only looks like an error value gets a warning instead.
    """
    cells = checker.cells
    for column in columns:
        defects = cells.defects.get(column, {})
        for defect, has_defect in defects.items():
            if not has_defect.any() or (defect is CellDefect.MERGED and column not in summed):
                continue
            problem, advice = _DEFECT_MESSAGES[defect]
            reading_key = "missing" if defect is CellDefect.ERROR else None
            is_faulty = has_defect & ~cells.is_empty(column)
            checker.add_fault(column, is_faulty, problem, advice, quote=True, reading_key=reading_key)
            checker.faulted_rows[column] = checker.faulted_rows.get(column, False) | has_defect
        if CellDefect.ERROR not in defects and _may_hold_error_values(cells.table[column]):
            problem, advice = _DEFECT_MESSAGES[CellDefect.ERROR]
            is_error_value = cells.labels(column).rows_matching(ERROR_VALUE_PATTERN)
            checker.add_notice("spreadsheet-error", column, is_error_value, problem, advice, quote=True)


def _may_hold_error_values(column: pa.ChunkedArray) -> bool:
    """Return whether any distinct text starts as an error value does, which is quicker to test than the pattern."""
    if not pa.types.is_dictionary(column.type) or not pa.types.is_string(column.type.value_type):
        return False
    return any(
        pc.any(pc.starts_with(chunk.dictionary, prefix)).as_py() for chunk in column.chunks for prefix in ("#", "Err:")
    )


def read_identifiers(checker: BlockChecker, column: str) -> ParsedLabels:
    """Return policy or claim numbers as text, undoing the formatting of a program that took them for numbers.

    So 7.0 becomes 7, and 1e+05 becomes 100000. An identifier whose last digits were dropped is a fault.
    """
    codes, texts = checker.cells.labels(column)
    column_type = checker.cells.table[column].type
    if pa.types.is_floating(column_type):
        max_exact = _MAX_EXACT_FLOAT64 if pa.types.is_float64(column_type) else _MAX_EXACT_FLOAT32
        checker.add_fault(column, np.abs(checker.cells.numbers(column).values) > max_exact, *_LOST_DIGITS)
    # Searching the bytes of all the texts at once is much the quickest way to rule out any formatting.
    all_bytes = bytes(texts.buffers()[2] or b"")
    if b"." in all_bytes or b"," in all_bytes or b"+" in all_bytes:
        texts = pc.replace_substring_regex(texts, r"^(\d+)[.,](00?|0{4,})$", r"\1")
        is_scientific = match_pattern(texts, _SCIENTIFIC_PATTERN)
        if is_scientific.any():
            expanded = [_expand_scientific(text) for text in texts.filter(is_scientific).to_pylist()]
            texts = pc.replace_with_mask(texts, pa.array(is_scientific), pa.array(expanded, pa.string()))
            checker.add_fault(column, match_pattern(texts, _SCIENTIFIC_PATTERN)[codes], *_LOST_DIGITS)
    return ParsedLabels(codes, texts)


def _expand_scientific(text: str) -> str:
    """Return a number in scientific notation written out in full, or unchanged if it may have lost digits."""
    value = Decimal(text.replace(",", "."))
    digit_count = len(value.as_tuple().digits)
    has_every_digit = digit_count == value.adjusted() + 1
    # R writes a round number in the form 1e+05, with a small e, and a spreadsheet never does.
    is_round_number_from_r = digit_count <= 3 and re.search(r"e\+(0|1[0-4])", text)
    return str(int(value)) if has_every_digit or is_round_number_from_r else text
