"""A claims file as it is held: its claims, the index by which policies find theirs, and what they found."""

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

DAYS = 2**23  # more than lie between any two dates


class ClaimsIndex(NamedTuple):
    """What a worker needs of a claims file."""

    hashes: Array  # distinct, and in order
    sieve: Array  # by a hash's remainder: whether it may be among them. Most policies need no search.
    places: Array  # of the claims by their hash and then their day, in order
    claims: Array  # at each of those
    keys: pa.Array
    amounts: Array
    days: Array
    span: tuple[float, float]  # the first and the last of those
    dated: Sequence[str]  # the columns of its key that hold dates

    @classmethod
    def of(cls, claims: pd.DataFrame, dated: Sequence[str]) -> "ClaimsIndex":
        hashes, rank = np.unique(claims["hash"].to_numpy(), return_inverse=True)
        days = claims["day"].to_numpy()
        span = (float(days.min(initial=np.inf)), float(days.max(initial=-np.inf)))
        places, known = sort_key(rank, days), np.flatnonzero(~claims["keyless"])
        order = known[np.argsort(places[known], kind="stable")]
        keys = pa.array(claims["key"], pa.string())
        keys = keys.combine_chunks() if isinstance(keys, pa.ChunkedArray) else keys
        sieve = np.zeros(8 * len(hashes) + 1, dtype=bool)
        sieve[hashes % np.uint64(len(sieve))] = True
        return cls(hashes, sieve, places[order], order, keys, claims["amount"].to_numpy(), days, span, dated)


class ClaimMatches(NamedTuple):
    """Those of blocks add up."""

    kept: list[tuple[Array, RowLocations]]  # claims, and where the rows that they match stand
    set_aside: list[Array]
    known: list[Array]  # the hashes that some policy has, whatever its dates
    respelt: list[tuple[int, str, str]]  # a claim, and the key and place of a policy that differs only in spelling
    examples: list[str]
    counts: dict[str, Array]  # see `rival_sums`
    days: Array  # of cover that is fitted: in all, before the first claim, and after the last
    repeats: Fault | None  # rows with the key and the start of an earlier one in their block


def sort_key(rank: Array, day: Array) -> Array:
    return np.asarray(rank.astype(np.int64) * DAYS + day.astype(np.int64))


@dataclass(frozen=True, eq=False)
class ClaimsTable:
    name: str
    claims: Remote[pd.DataFrame]  # those in use: file, line, key, hash, day, amount and peril
    index: Remote[ClaimsIndex]
    dated: Sequence[str]  # the columns of its key that hold dates
    perils: list[str]
    in_file: ClaimTotals
    set_aside: ClaimTotals
    notices: list[Notice]
