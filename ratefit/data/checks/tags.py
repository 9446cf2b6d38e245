"""A number that goes with each record, and rates nothing: which side of a condition it is on, or which row it was."""

import hashlib
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from ratefit.arrays import Array
from ratefit.data.checks.collector import Collector
from ratefit.data.conditions import Condition, Result
from ratefit.io.cells import Cells
from ratefit.values import number

HELD, EARLIER, OTHER = 0, 1, 2


@dataclass(frozen=True)
class Tag:
    """HELD if its conditions all hold, or EARLIER if it lies below what they name. Without any, the row's number."""

    conditions: tuple[Condition, ...] = ()

    def read(self, rows: Collector) -> Array:
        if not self.conditions:
            return row_numbers(rows.cells)
        found = [condition.test(rows.cells) for condition in self.conditions]
        for column, operand in (pair for each in found for pair in each.operands.items()):
            rows.unreadable(column, operand.unreadable, dated=column in rows.cells.date_orders)
        earlier = np.any(list(map(_below, self.conditions, found, repeat(rows.cells))), axis=0)
        return np.where(np.all([each.holds for each in found], axis=0), HELD, np.where(earlier, EARLIER, OTHER))


def _below(condition: Condition, found: Result, cells: Cells) -> Array:
    if condition.operator in (">", ">="):
        return ~found.holds
    if condition.operator != "in":
        return np.zeros(len(cells), dtype=bool)
    if condition.names_dates:
        return np.asarray(cells.days(condition.column).values < condition.days.min())
    return np.asarray(cells.numbers(condition.column).values < np.min(list(map(number, condition.values))))


def row_numbers(cells: Cells) -> Array:
    """The same however the files are cut into blocks, and different in different files."""
    first = int.from_bytes(hashlib.sha256(cells.place.file.encode(errors="replace")).digest()[:7])
    return np.asarray(cells.place.of(np.arange(len(cells))).numbers, dtype=np.int64) + first
