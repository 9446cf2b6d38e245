"""These types hold a claims file in memory, with the index in which policies look up their claims, and the matches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ratefit.arrays import Array
from ratefit.data.costs import ClaimTotals
from ratefit.data.faults import Fault
from ratefit.io.cells import RowLocations
from ratefit.notices import Notice
from ratefit.parallel.partitions import Remote

MAX_DAY_SPAN = 2**23  # more days than lie between any two dates
_FILTER_SLOTS_PER_HASH = 8


def sort_key(hash_rank: Array, day: Array) -> Array:
    """Return integers that sort claims by the rank of their key's hash, and then by their day."""
    return np.asarray(hash_rank.astype(np.int64) * MAX_DAY_SPAN + day.astype(np.int64))


class ClaimsIndex(NamedTuple):
    """The arrays that a worker needs to match a block of policies to a claims file.

    A claim is identified by its position in `ClaimsTable.claims`.

    Attributes:
        hashes: The distinct hashes of the claims' keys, in ascending order.
        hash_filter: A Bloom filter with one hash function. Where `hash_filter[h % len(hash_filter)]` is false, no
            claim has the hash h, so most policies need no search.
        sort_keys: The `sort_key` of each claim that has a key, in ascending order.
        sorted_claims: The claim at each position of `sort_keys`.
        keys, amounts, days: The key as text, the amount and the day of loss of each claim.
        counts: The number of claims that each stands for, which is 1 unless the join has a `count`.
        day_range: The first and the last day of loss.
        date_key_columns: The columns of the key that hold dates.
    """

    hashes: Array
    hash_filter: Array
    sort_keys: Array
    sorted_claims: Array
    keys: pa.Array
    amounts: Array
    counts: Array
    days: Array
    day_range: tuple[float, float]
    date_key_columns: Sequence[str]

    @classmethod
    def from_claims(cls, claims: pd.DataFrame, date_key_columns: Sequence[str]) -> "ClaimsIndex":
        """Return the index of a table with the columns of `ClaimsTable.claims`."""
        hashes, hash_rank = np.unique(claims["hash"].to_numpy(), return_inverse=True)
        hash_filter = np.zeros(_FILTER_SLOTS_PER_HASH * len(hashes) + 1, dtype=bool)
        hash_filter[hashes % np.uint64(len(hash_filter))] = True

        days = claims["day"].to_numpy()
        sort_keys = sort_key(hash_rank, days)
        with_key = np.flatnonzero(~claims["has_empty_key"])
        order = with_key[np.argsort(sort_keys[with_key], kind="stable")]

        keys = pa.array(claims["key"], pa.string())
        if isinstance(keys, pa.ChunkedArray):
            keys = keys.combine_chunks()
        return cls(
            hashes=hashes,
            hash_filter=hash_filter,
            sort_keys=sort_keys[order],
            sorted_claims=order,
            keys=keys,
            amounts=claims["amount"].to_numpy(),
            counts=claims["claims"].to_numpy(),
            days=days,
            day_range=(float(days.min(initial=np.inf)), float(days.max(initial=-np.inf))),
            date_key_columns=date_key_columns,
        )

    def totals(self, claims: Array | list[int]) -> ClaimTotals:
        """Return the number and the amount of the claims at some positions, or in a mask."""
        return ClaimTotals.from_amounts(self.amounts[claims], self.counts[claims])


class MatchedClaims(NamedTuple):
    """Claims that match rows in use, and the location of the matching row for each."""

    claims: Array
    locations: RowLocations


class NearMatch(NamedTuple):
    """A claim whose key differs from a policy's key only in its spelling."""

    claim: int
    policy_key: str
    policy_location: str


class CountComparison(NamedTuple):
    """Totals over the rows in use that compare a column of the policies with the claim counts from the join."""

    column_total: float
    rows: float
    different_counts: float  # rows where the column differs from the joined count
    different_flags: float  # rows where just one of the two is positive
    above_one: float  # rows where the column exceeds 1
    not_counts: float  # rows where the column is negative or not whole
    positive_in_column: float
    positive_in_join: float
    positive_in_both: float


class CoverDays(NamedTuple):
    """The days of cover that are fitted: in all, before the first claim of the file, and after its last."""

    total: float = 0.0
    before_first_claim: float = 0.0
    after_last_claim: float = 0.0


class ClaimMatches(NamedTuple):
    """The outcome of matching policies to a claims file. The outcomes of several blocks add up field by field."""

    in_use: list[MatchedClaims]
    set_aside: list[Array]  # claims that match a row that is set aside, or that fall after the cut-off date
    policy_hashes: list[Array]  # the claims' hashes that some policy has, whatever its dates
    near_matches: list[NearMatch]
    example_keys: list[str]  # the first key of each block, for an error message
    count_comparisons: dict[str, CountComparison]  # by the column that may count the claims too
    cover_days: CoverDays
    repeated_rows: Fault | None  # rows with the same key and start as an earlier row of their block


@dataclass(frozen=True, eq=False)
class ClaimsTable:
    """A claims file that has been read and checked. On a cluster, its claims and their index stay with the workers."""

    name: str
    claims: Remote[pd.DataFrame]  # the claims in use: file, line, key, hash, has_empty_key, day, claims, amount, peril
    index: Remote[ClaimsIndex]
    history: Remote[pd.DataFrame | None]  # from `booking_history`, if the claims are valued at a date
    has_booking_dates: bool
    date_key_columns: Sequence[str]  # the columns of the key that hold dates
    perils: list[str]
    in_file: ClaimTotals
    set_aside: ClaimTotals  # the claims that fail `where` under `claims`
    notices: list[Notice]
