"""A number that goes with each record, and rates nothing: which side of a condition it is on, or which row it was."""

import hashlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ratefit.arrays import Array
from ratefit.data.conditions import Condition
from ratefit.reading.cells import Cells

if TYPE_CHECKING:
    from ratefit.data.checks import Checker


@dataclass(frozen=True)
class Tag:
    """Whether its conditions all hold; or if it has none, the row's number."""

    conditions: tuple[Condition, ...] = ()

    def read(self, rows: "Checker") -> Array:
        if not self.conditions:
            return row_numbers(rows.cells)
        found = [condition.test(rows.cells) for condition in self.conditions]
        for column, operand in (pair for each in found for pair in each.operands.items()):
            rows.unreadable(column, operand.unreadable, dated=column in rows.cells.date_orders)
        return np.asarray(np.all([each.holds for each in found], axis=0))


def row_numbers(cells: Cells) -> Array:
    """The same however the files are cut into blocks, and different in different files."""
    first = int.from_bytes(hashlib.sha256(cells.place.file.encode(errors="replace")).digest()[:7])
    return np.asarray(cells.place.of(np.arange(len(cells))).numbers, dtype=np.int64) + first
