"""What the claims of some rows cost, and money that is counted but not modelled."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.errors import counted

MATERIAL_SHARE = 0.005  # of the cost or of the rows, past which leaving it out is material


class ClaimAmounts(NamedTuple):
    """An entry for each claim of a claims file, or else for each row that has claims."""

    row: Array
    claims: Array
    amount: Array

    def of_rows(self, rows: Array, size: int) -> "ClaimAmounts":
        """For some of `size` rows, none of which comes twice."""
        place = np.full(size, -1)
        place[rows] = np.arange(len(rows))
        own = (moved := place[self.row]) >= 0
        return ClaimAmounts(moved[own], self.claims[own], self.amount[own])

    @classmethod
    def joined(cls, parts: Sequence["ClaimAmounts"], sizes: Sequence[int]) -> "ClaimAmounts":
        shifted = (each._replace(row=each.row + n) for each, n in zip(parts, np.cumsum([0, *sizes]), strict=False))
        return cls(*map(np.concatenate, zip(*shifted, strict=True)))


class ClaimTotals(NamedTuple):
    """Those of blocks add up."""

    claims: float = 0.0
    amount: float = 0.0

    @classmethod
    def from_amounts(cls, amounts: Array, claims: Array | float = 1.0, weight: Array | float = 1.0) -> "ClaimTotals":
        """A cell that cannot be read, in a row that is not used, counts for nothing."""
        return cls(float(np.nansum(np.broadcast_to(weight * claims, len(amounts)))), float(np.nansum(weight * amounts)))

    def __str__(self) -> str:
        return counted(self.claims, "claim") + f" costing {self.amount:,.2f}" * bool(self.amount)
