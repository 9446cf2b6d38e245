"""This module joins a block of policies to a claims file, by key and by date.

Each row finds its claims by binary search in the `ClaimsIndex`, so the work grows with the rows and with the matches,
and never with the product of the rows and the claims.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.arrays import Array, sum_by
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.checks.cover import read_calendar_years, read_cover_dates
from ratefit.data.claims.keys import display_key, normalise_keys, read_join_keys
from ratefit.data.claims_table import (
    MAX_DAY_SPAN,
    ClaimMatches,
    ClaimsIndex,
    CountComparison,
    CoverDays,
    MatchedClaims,
    NearMatch,
    sort_key,
)
from ratefit.data.costs import ClaimAmounts
from ratefit.data.faults import Fault
from ratefit.data.roles import ClaimsJoin, CoverPeriod
from ratefit.data.times import AmountTimes
from ratefit.errors import RatefitError, listed, quoted

# A block may have this many matches for each claim of the file, and this many more, before its key is refused.
_MAX_MATCHES_PER_CLAIM = 10
_MAX_EXTRA_MATCHES = 2**22
_OPEN_END_DAY = MAX_DAY_SPAN // 2 - 1  # the last day of cover that has no end date, which is after any real date


class _CoverDates(NamedTuple):
    """The first and the last day on which a claim belongs to each row, and the day at which all cover is cut off."""

    first_day: Array
    last_day: Array
    cut_off_day: float = np.inf


class _Pairs(NamedTuple):
    """Pairs of a row of the block and a claim of the file."""

    row: Array
    claim: Array

    def select(self, mask: Array) -> "_Pairs":
        return _Pairs(self.row[mask], self.claim[mask])


class ClaimMatcher:
    """The matches between one block of policies and a claims file.

    Rows that `where` leaves out are matched too, so that their claims are known to have a policy.
    """

    def __init__(self, checker: BlockChecker, join: ClaimsJoin, index: ClaimsIndex) -> None:
        self._checker = checker
        self._join = join
        self._index = index
        date_columns = join.policy_columns_matching(index.date_key_columns)
        self._keys = read_join_keys(checker, join.policy_key_columns, date_columns)
        self._cover = _read_cover_dates(checker, join)

        rows, hash_ranks = self._find_hashes()
        self._policy_hashes = np.unique(self._keys.hashes[rows])
        candidates = self._find_claims_in_cover(rows, hash_ranks)
        # Equal hashes do not prove that the keys are equal.
        has_same_key = _are_equal(self._keys.texts.take(candidates.row), index.keys.take(candidates.claim))
        is_after_cut_off = index.days[candidates.claim] > self._cover.cut_off_day
        self._matches = candidates.select(has_same_key & ~is_after_cut_off)
        self._claims_after_cut_off = candidates.claim[has_same_key & is_after_cut_off]
        self._hash_only_matches = candidates.select(~has_same_key)

    def _find_hashes(self) -> tuple[Array, Array]:
        """Return the rows whose key has the hash of some claim, and the position of each one's hash in the index."""
        index, hashes = self._index, self._keys.hashes
        rows = np.flatnonzero(index.hash_filter[hashes % np.uint64(len(index.hash_filter))] & ~self._keys.is_empty)
        ranks = np.minimum(np.searchsorted(index.hashes, hashes[rows]), len(index.hashes) - 1)
        is_present = index.hashes[ranks] == hashes[rows]
        return rows[is_present], ranks[is_present]

    def _find_claims_in_cover(self, rows: Array, hash_ranks: Array) -> _Pairs:
        """Return each of these rows paired with every claim that has its hash and falls within its cover."""
        index = self._index
        first_day = self._cover.first_day[rows]
        last_day = self._cover.last_day[rows]
        has_cover = first_day <= last_day
        ranks = hash_ranks[has_cover]
        starts = np.searchsorted(index.sort_keys, sort_key(ranks, first_day[has_cover]))
        counts = np.searchsorted(index.sort_keys, sort_key(ranks, last_day[has_cover]), side="right") - starts
        if counts.sum() > _MAX_MATCHES_PER_CLAIM * len(index.sorted_claims) + _MAX_EXTRA_MATCHES:
            columns = listed(list(map(quoted, self._join.policy_key_columns)))
            raise RatefitError(
                f"{self._checker.cells.locations.file}: each claim matches many rows on {columns}.\n"
                "`match` needs the columns that tell one policy from another."
            )
        pair_rows = np.repeat(rows[has_cover], counts)
        # This concatenates range(start, start + count) over the rows, without a loop.
        positions = np.arange(len(pair_rows)) + np.repeat(starts - np.cumsum(counts) + counts, counts)
        return _Pairs(pair_rows, index.sorted_claims[positions])

    @property
    def claim_counts(self) -> Array:
        """The number of claims that match each row."""
        return sum_by(self._matches.row, self._index.counts[self._matches.claim], len(self._checker.cells))

    def record_matches(self, count_columns: Sequence[str]) -> None:
        """Store the claim amounts and the matches in the checker's block, once no more rows will be set aside.

        `count_columns` are columns of the policies that may count the claims too, and are compared with the join.
        """
        cells, block = self._checker.cells, self._checker.block
        is_used = block.is_used[self._matches.row]
        in_use = self._matches.select(is_used)
        times = None
        if block.times is not None and self._join.date:
            days = self._index.days[in_use.claim]
            times = AmountTimes.from_days(in_use.claim, days, days + 1)
        block.claim_amounts = ClaimAmounts(
            in_use.row, self._index.counts[in_use.claim], self._index.amounts[in_use.claim], times
        )
        block.matches = ClaimMatches(
            in_use=[MatchedClaims(in_use.claim, block.place.select_rows(in_use.row))],
            set_aside=[self._matches.claim[~is_used], self._claims_after_cut_off],
            policy_hashes=[self._policy_hashes],
            near_matches=self._near_matches(),
            example_keys=list(map(display_key, self._keys.texts[:1].to_pylist())),
            count_comparisons={
                column: _compare_counts(cells.numbers(column).values[block.is_used], block.claims[block.is_used])
                for column in count_columns
            },
            cover_days=self._count_cover_days(),
            repeated_rows=self._find_repeated_rows(),
        )

    def _near_matches(self) -> list[NearMatch]:
        """Return the claims whose key differs from a row's only in spelling, and did not share its hash by chance."""
        pairs, keys = self._hash_only_matches, self._keys.texts
        pairs = pairs.select(
            _are_equal(normalise_keys(keys.take(pairs.row)), normalise_keys(self._index.keys.take(pairs.claim)))
        )
        return [
            NearMatch(claim, display_key(keys[row].as_py()), self._checker.block.place.describe_row(row))
            for row, claim in zip(pairs.row.tolist(), pairs.claim.tolist(), strict=True)
        ]

    def _count_cover_days(self) -> CoverDays:
        """Return the days of cover of the rows in use, with those outside the dates of the claims file."""
        if not self._join.date:
            return CoverDays()
        first_claim_day, last_claim_day = self._index.day_range
        is_used = self._checker.block.is_used
        start = self._cover.first_day[is_used]
        stop = np.minimum(self._cover.last_day[is_used], self._cover.cut_off_day) + 1

        def total_days(days: Array) -> float:
            return float(np.nansum(np.maximum(days, 0)))

        return CoverDays(
            total=total_days(stop - start),
            before_first_claim=total_days(np.minimum(stop, first_claim_day) - start),
            after_last_claim=total_days(stop - np.maximum(start, last_claim_day + 1)),
        )

    def _find_repeated_rows(self) -> Fault | None:
        """Return the rows in use that have the key and the first day of an earlier row of the block.

        Such rows are refused if they have a claim, which then matches twice. Without one, they only add exposure.
        """
        checker = self._checker
        rows = np.flatnonzero(checker.block.is_used & ~self._keys.is_empty)
        first_days = np.nan_to_num(self._cover.first_day[rows]).astype(np.int64).view(np.uint64)
        is_repeat = np.zeros(len(checker.cells), dtype=bool)
        is_repeat[rows] = pd.Index(self._keys.hashes[rows] + first_days).duplicated()
        problem = "{} repeats an earlier row's key and period, so its exposure may count twice"
        advice = "Leave out the copies, or the premiums are too low."
        return checker.describe_rows(checker.roles.key_columns[0], is_repeat, problem, advice, quote=True)


def _compare_counts(column_values: Array, joined_counts: Array) -> CountComparison:
    """Return the totals that compare a column of the policies, in which NaN counts as 0, with the joined counts."""
    column_values = np.nan_to_num(column_values)
    in_column, in_join = column_values > 0, joined_counts > 0

    def count(mask: Array) -> float:
        return float(np.count_nonzero(mask))

    return CountComparison(
        column_total=float(column_values.sum()),
        rows=float(len(column_values)),
        different_counts=count(column_values != joined_counts),
        different_flags=count(in_column != in_join),
        above_one=count(column_values > 1),
        not_counts=count((column_values % 1 != 0) | (column_values < 0)),
        positive_in_column=count(in_column),
        positive_in_join=count(in_join),
        positive_in_both=count(in_column & in_join),
    )


def _read_cover_dates(checker: BlockChecker, join: ClaimsJoin) -> _CoverDates:
    """Return the days between which each row takes claims. If the join has no date, every claim and row is at day 0."""
    cells, period = checker.cells, checker.roles.exposure
    if not join.date:
        return _CoverDates(np.zeros(len(cells)), np.zeros(len(cells)))
    if join.year:
        start, stop = read_calendar_years(checker, join.year, "`year` under `claims`")
        return _CoverDates(start, stop - 1)
    assert isinstance(period, CoverPeriod)
    dates = read_cover_dates(checker, period)
    return _CoverDates(dates.start, np.minimum(dates.stop - 1, _OPEN_END_DAY), dates.cut_off_day)


def _are_equal(first: pa.Array, second: pa.Array) -> Array:
    return np.asarray(pc.equal(first, second).to_numpy(zero_copy_only=False), dtype=bool)
