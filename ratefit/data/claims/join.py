"""Each block of policies looks up its own claims. The work grows with the rows and the matches, never their product."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.arrays import Array
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.claims.keys import keys_of, normalise_keys, shown
from ratefit.data.claims_table import DAYS, ClaimMatches, ClaimsIndex, sort_key
from ratefit.data.costs import ClaimAmounts
from ratefit.data.faults import Fault
from ratefit.data.roles import ClaimsJoin, CoverPeriod
from ratefit.errors import RatefitError, listed, quoted
from ratefit.io.parse.dates import DAY_ZERO, parse_unambiguous_date

_MOST_MATCHES = 2**22  # in a block, beyond ten for each claim


class Matcher:
    """Rows that `where` leaves out are matched too, so that their claims are known to have a policy."""

    def __init__(self, rows: BlockChecker, join: ClaimsJoin, index: ClaimsIndex) -> None:
        self.rows, self.index = rows, index
        self.keys = keys = keys_of(rows, [own for own, _ in join.match], [a for a, b in join.match if b in index.dated])
        hit = np.flatnonzero(index.sieve[keys.hashes % np.uint64(len(index.sieve))] & ~keys.empty)
        rank = np.zeros(len(keys.hashes), np.intp)
        rank[hit] = np.minimum(np.searchsorted(index.hashes, keys.hashes[hit]), len(index.hashes) - 1)
        hit = hit[index.hashes[rank[hit]] == keys.hashes[hit]]
        self.first, self.last, until = _cover(rows, join)
        first, last = self.first[hit], self.last[hit]
        dated = first <= last
        start = np.searchsorted(index.places, sort_key(rank[hit[dated]], first[dated]))
        sizes = np.searchsorted(index.places, sort_key(rank[hit[dated]], last[dated]), side="right") - start
        if sizes.sum() > 10 * len(index.claims) + _MOST_MATCHES:
            columns = listed([quoted(own) for own, _ in join.match])
            raise RatefitError(
                f"{rows.cells.locations.file}: each claim matches many rows on {columns}.\n"
                "`match` needs the columns that tell one policy from another."
            )
        self.known, row = np.unique(keys.hashes[hit]), np.repeat(hit[dated], sizes)
        claim = index.claims[np.arange(len(row)) + np.repeat(start - np.cumsum(sizes) + sizes, sizes)]
        same = _equal(keys.texts.take(row), index.keys.take(claim))
        late, self.last = index.days[claim] > until, np.minimum(self.last, until)
        self.row, self.claim = row[same & ~late], claim[same & ~late]
        self._late, self._others = claim[same & late], (row[~same], claim[~same])

    @property
    def counts(self) -> Array:
        return np.bincount(self.row, minlength=len(self.rows.cells)).astype(float)

    def settle(self, count_columns: Sequence[str]) -> None:
        """Record the matches, once no more rows will be set aside. `count_columns` may count the claims too."""
        out, (row, claim) = self.rows.block, self._others
        kept, near = (
            out.is_used[self.row],
            _equal(normalise_keys(self.keys.texts.take(row)), normalise_keys(self.index.keys.take(claim))),
        )
        pairs = zip(row[near].tolist(), claim[near].tolist(), strict=True)
        out.claim_amounts = ClaimAmounts(self.row[kept], np.ones(kept.sum()), self.index.amounts[self.claim[kept]])
        out.matches = ClaimMatches(
            [(self.claim[kept], out.place.select_rows(self.row[kept]))],
            [self.claim[~kept], self._late],
            [self.known],
            [(own, self.keys.shown(policy), out.place.describe_row(policy)) for policy, own in pairs],
            list(map(shown, self.keys.texts[:1].to_pylist())),
            {name: rival_sums(self.rows.cells.numbers(name).values, out.claims, out.is_used) for name in count_columns},
            self._days(),
            self._repeats(),
        )

    def _days(self) -> Array:
        (earliest, latest), kept = self.index.span, self.rows.block.is_used
        if not (self.rows.roles.join and self.rows.roles.join.date):
            return np.zeros(3)
        first, after = self.first[kept], self.last[kept] + 1
        parts = (after - first, np.minimum(after, earliest) - first, after - np.maximum(first, latest + 1))
        return np.array([np.nansum(np.maximum(each, 0)) for each in parts])

    def _repeats(self) -> Fault | None:
        """With a claim they would be refused. Without one, they only add exposure."""
        own, again = np.flatnonzero(self.rows.block.is_used & ~self.keys.empty), np.zeros(len(self.first), dtype=bool)
        again[own] = pd.Index(
            self.keys.hashes[own] + np.nan_to_num(self.first[own]).astype(np.int64).view(np.uint64)
        ).duplicated()
        what = "{} repeats an earlier row's key and period, so its exposure may count twice"
        advice = "Leave out the copies, or the premiums are too low."
        return self.rows.describe_rows(self.rows.roles.key_columns[0], again, what, advice, quote=True)


def rival_sums(stated: Array, joined: Array, kept: Array) -> Array:
    """For a column of the policies that may count their claims too."""
    stated, joined = np.nan_to_num(stated[kept]), joined[kept]
    some, claimed = stated > 0, joined > 0
    rows = (
        stated != joined,
        some != claimed,
        stated > 1,
        (stated % 1 != 0) | (stated < 0),
        some,
        claimed,
        some & claimed,
    )
    return np.array([stated.sum(), len(stated), *map(np.count_nonzero, rows)])


def _cover(rows: BlockChecker, join: ClaimsJoin) -> tuple[Array, Array, float]:
    """The first and the last day on which a claim belongs to each row; and the day at which cover is cut off."""
    cells, period = rows.cells, rows.roles.exposure
    if not join.date:
        return np.zeros(len(cells)), np.zeros(len(cells)), np.inf
    if join.year:
        year = rows.read_numbers(join.year, "Give each row its year.")
        odd = (year % 1 > 0) | (year < 1000) | (year > 9999)
        rows.add_fault(join.year, odd, "{} is not a year", "`year` under `claims` names a column of calendar years.")
        known = ~odd & ~np.isnan(year)
        starts = ((np.where(known, year, 2000) - 1970 + later).astype("datetime64[Y]") for later in (0, 1))
        first, after = (np.where(known, (each - DAY_ZERO).astype(float), np.nan) for each in starts)
        return first, after - 1, np.inf
    assert isinstance(period, CoverPeriod)
    end = cells.days(period.end)
    last = end.values - (not period.inclusive)
    if (until := parse_unambiguous_date(period.until) if period.until else None) is None:
        return cells.days(period.start).values, last, np.inf
    return cells.days(period.start).values, np.where(end.is_empty, DAYS // 2 - 1, last), until


def _equal(first: pa.Array, second: pa.Array) -> Array:
    return np.asarray(pc.equal(first, second).to_numpy(zero_copy_only=False), dtype=bool)
