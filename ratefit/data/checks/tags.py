"""A number that goes with each record, and rates nothing: which side of a condition it is on, or which row it was."""

import hashlib
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from ratefit.arrays import Array
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.conditions import Condition, ConditionResult
from ratefit.io.cells import CellBlock
from ratefit.values import parse_number

HELD_OUT, EARLIER_TRAINING, OTHER_TRAINING = 0, 1, 2


@dataclass(frozen=True)
class RowTagger:
    """HELD if its conditions all hold, or EARLIER if it lies below what they name. Without any, the row's number."""

    conditions: tuple[Condition, ...] = ()

    def read(self, rows: BlockChecker) -> Array:
        if not self.conditions:
            return row_numbers(rows.cells)
        found = [condition.evaluate(rows.cells) for condition in self.conditions]
        for column, operand in (pair for each in found for pair in each.operands.items()):
            rows.add_unreadable_fault(column, operand.is_unreadable, dated=column in rows.cells.date_orders)
        earlier = np.any(list(map(_below, self.conditions, found, repeat(rows.cells))), axis=0)
        return np.where(
            np.all([each.holds for each in found], axis=0),
            HELD_OUT,
            np.where(earlier, EARLIER_TRAINING, OTHER_TRAINING),
        )


def _below(condition: Condition, found: ConditionResult, cells: CellBlock) -> Array:
    if condition.operator in (">", ">="):
        return ~found.holds
    if condition.operator != "in":
        return np.zeros(len(cells), dtype=bool)
    if condition.has_date_values:
        return np.asarray(cells.days(condition.column).values < condition.days.min())
    return np.asarray(cells.numbers(condition.column).values < np.min(list(map(parse_number, condition.values))))


def row_numbers(cells: CellBlock) -> Array:
    """The same however the files are cut into blocks, and different in different files."""
    first = int.from_bytes(hashlib.sha256(cells.locations.file.encode(errors="replace")).digest()[:7])
    return np.asarray(cells.locations.select_rows(np.arange(len(cells))).row_numbers, dtype=np.int64) + first
