"""A tag is an integer that travels with a record and is not a variable: its side of a hold-out, or its row's ID."""

import hashlib
from dataclasses import dataclass

import numpy as np

from ratefit.arrays import Array
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.conditions import Condition, ConditionResult
from ratefit.io.cells import CellBlock
from ratefit.values import parse_number

HELD_OUT = 0  # The row meets every condition of the hold-out.
EARLIER_TRAINING = 1  # The row lies below a value that a condition names, as an earlier year does.
OTHER_TRAINING = 2

_FILE_HASH_BYTES = 7  # This leaves room in a signed 64-bit integer to add a row number.


@dataclass(frozen=True)
class RowTagger:
    """A rule that tags each row with its side of the hold-out `conditions`, or if there are none with its row ID."""

    conditions: tuple[Condition, ...] = ()

    def read(self, checker: BlockChecker) -> Array:
        """Return the tag of each row. A cell that a condition cannot compare is a fault."""
        cells = checker.cells
        if not self.conditions:
            return row_ids(cells)
        results = [condition.evaluate(cells) for condition in self.conditions]
        for result in results:
            for column, operand in result.operands.items():
                checker.add_unreadable_fault(column, operand.is_unreadable, dated=column in cells.date_orders)
        is_held_out = np.all([result.holds for result in results], axis=0)
        pairs = zip(self.conditions, results, strict=True)
        is_earlier = np.any([_is_below(condition, result, cells) for condition, result in pairs], axis=0)
        return np.where(is_held_out, HELD_OUT, np.where(is_earlier, EARLIER_TRAINING, OTHER_TRAINING))


def _is_below(condition: Condition, result: ConditionResult, cells: CellBlock) -> Array:
    """Return a mask of the rows that fail a lower bound, or that lie below all the values that a condition lists."""
    if condition.operator in (">", ">="):
        return ~result.holds
    if condition.operator != "in":
        return np.zeros(len(cells), dtype=bool)
    if condition.has_date_values:
        return np.asarray(cells.days(condition.column).values < condition.days.min())
    return np.asarray(cells.numbers(condition.column).values < np.min(list(map(parse_number, condition.values))))


def row_ids(cells: CellBlock) -> Array:
    """Return an ID for each row: its number in its file, plus a hash of the file's name.

    The IDs are the same however the files are cut into blocks, and differ between files.
    """
    file_digest = hashlib.sha256(cells.locations.file.encode(errors="replace")).digest()
    row_numbers = cells.locations.select_rows(np.arange(len(cells))).row_numbers
    return np.asarray(row_numbers, dtype=np.int64) + int.from_bytes(file_digest[:_FILE_HASH_BYTES])
