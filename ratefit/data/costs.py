"""These types hold the claim amounts of a block of rows, and the totals by which every claim is accounted for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.times import AmountTimes, concatenate_times, take_times
from ratefit.errors import counted

MATERIAL_SHARE = 0.005  # Leaving out more than this share of the cost, or of the rows, is material.
LOCATED_CLAIMS = 100  # The locations of this many of the largest amounts are kept, for the notices about them.


class ClaimAmounts(NamedTuple):
    """Claim amounts, with one entry for each claim of a claims file, or else for each row that has claims.

    Under `recoveries: net` an amount may be negative, and a row with a recovery but no claim has an entry too.
    """

    row: Array  # the row of the block that the entry belongs to
    claims: Array  # the entry's number of claims
    amount: Array  # the total amount of those claims, as the file has it
    times: AmountTimes | None = None  # with the factors for development and trend

    @property
    def trended(self) -> Array:
        """The amounts at the prices of the new rates, to which a cap applies."""
        return self.amount * self.times.trend if self.times else self.amount

    @property
    def projected(self) -> Array:
        """The amounts once they are trended and developed."""
        return self.trended * self.times.cost if self.times else self.amount

    @property
    def claims_with_cost(self) -> Array:
        """The number of each entry's claims that are not nil, developed for those that will yet close at nil."""
        claims = self.claims * (self.amount > 0)
        return np.asarray(claims * self.times.not_nil if self.times else claims)

    def capped(self, cap: float | None) -> Array:
        """Return what the severity models of each entry: its trended amount, capped for each claim, and developed."""
        capped = np.clip(self.trended, 0.0, self.claims * cap if cap else None)
        return np.asarray(capped * self.times.capped_cost if self.times else capped)

    def take(self, rows: Array, row_count: int) -> "ClaimAmounts":
        """Return the entries of some distinct `rows` of a block of `row_count`, renumbered to follow those rows."""
        new_row_of_old = np.full(row_count, -1)
        new_row_of_old[rows] = np.arange(len(rows))
        new_row = new_row_of_old[self.row]
        return self._replace(row=new_row).take_entries(new_row >= 0)

    def take_entries(self, mask: Array) -> "ClaimAmounts":
        return ClaimAmounts(self.row[mask], self.claims[mask], self.amount[mask], take_times(self.times, mask))

    @classmethod
    def from_blocks(cls, blocks: Sequence["ClaimAmounts"], row_counts: Sequence[int]) -> "ClaimAmounts":
        """Return the entries of several blocks, numbered as the rows are once the blocks are concatenated."""
        first_rows = np.cumsum([0, *row_counts])
        return cls(
            row=np.concatenate([block.row + first for block, first in zip(blocks, first_rows, strict=False)]),
            claims=np.concatenate([block.claims for block in blocks]),
            amount=np.concatenate([block.amount for block in blocks]),
            times=concatenate_times([block.times for block in blocks]),
        )


class ClaimTotals(NamedTuple):
    """A number of claims and their total amount. The totals of several blocks add up field by field."""

    claims: float = 0.0
    amount: float = 0.0

    @classmethod
    def from_amounts(cls, amounts: Array, claims: Array | float = 1.0, weight: Array | float = 1.0) -> "ClaimTotals":
        """Return the weighted totals. A NaN, from an unreadable cell in a row that is not in use, counts as 0."""
        claim_count = np.nansum(np.broadcast_to(weight * claims, len(amounts)))
        return cls(float(claim_count), float(np.nansum(weight * amounts)))

    def __str__(self) -> str:
        claims = counted(self.claims, "claim")
        return f"{claims} costing {self.amount:,.2f}" if self.amount else claims


def largest_amounts(amounts: Array) -> list[tuple[float, int]]:
    """Return the `LOCATED_CLAIMS` largest distinct amounts in ascending order, each with its first position."""
    distinct, first_positions = np.unique(amounts, return_index=True)
    return list(zip(distinct[-LOCATED_CLAIMS:].tolist(), first_positions[-LOCATED_CLAIMS:].tolist(), strict=True))
