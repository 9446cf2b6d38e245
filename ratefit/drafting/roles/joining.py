"""How a claims file joins the policies: by which key, and by what else where a policy has several rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from ratefit.arrays import Array
from ratefit.data.claims.keys import normalise_keys
from ratefit.data.columns.hints import Hint, is_claim_number, name_words
from ratefit.drafting.column_stats import is_serial
from ratefit.drafting.columns import Column, SampledFile
from ratefit.drafting.roles.exposure import Exposure
from ratefit.errors import RatefitError, listed, quoted
from ratefit.io.parse.dates import DAYS_PER_YEAR, year_and_month

Pair = tuple[Column, Column]  # of the policies, and of the claims


@dataclass(frozen=True, eq=False)
class Link:
    """One way to join them."""

    match: tuple[Pair, ...]
    date: Column | None = None
    year: Column | None = None
    period: Exposure | None = None

    @cached_property
    def keys(self) -> tuple[Array, Array]:
        """A number for each policy's key, and for each claim's; -1 for a claim's that no policy has."""
        own, other = np.zeros(len(self.match[0][0].values), np.int64), np.zeros(len(self.match[0][1].values), np.int64)
        for policies, claims in self.match:
            codes, texts = pd.factorize(_texts(policies))
            wanted = np.append(pd.Index(texts).get_indexer(pd.Index(_texts(claims))), -1)[claims.codes]
            own = own * (len(texts) + 1) + np.append(codes, len(texts))[policies.codes]
            other = np.where((other < 0) | (wanted < 0), -1, other * (len(texts) + 1) + wanted)
        return own, other

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """Each row of the policies that matches a claim, and that claim."""
        own, other = (pd.DataFrame({"key": key, "at": np.arange(len(key))}) for key in self.keys)
        row, claim = own.merge(other, on="key")[["at_x", "at_y"]].to_numpy().T
        if self.date is None:
            return row, claim
        day = self.date.values[claim]
        if self.year:
            inside = (year_and_month(np.nan_to_num(day))[0] == self.year.values[row]) & ~np.isnan(day)
        else:
            assert self.period is not None
            first = self.period.columns[0].values[row]
            inside = (first <= day) & (day < first + np.rint(self.period.values[row] * DAYS_PER_YEAR))
        return row[inside], claim[inside]

    @cached_property
    def times(self) -> Array:
        return np.bincount(self.pairs[1], minlength=len(self.keys[1]))

    @property
    def score(self) -> int:
        return int((self.times == 1).sum() - (self.times > 1).sum())


class Joining:
    """`periods` are the pairs of dates that may be the exposure."""

    def __init__(self, policies: SampledFile, claims: SampledFile, periods: list[Exposure]) -> None:
        self.claims, by_key = claims, _by_key(policies, claims)
        self.id, self.claim = self._numbered(by_key)
        self.link = by_key
        if (by_key.times > 1).any():
            self.link = max(self._finer(by_key, policies, periods), key=lambda link: link.score, default=by_key)
        if (self.link.times > 1).sum() > (self.link.times == 1).sum():
            raise RatefitError(
                f"{policies.name}: {quoted(by_key.match[0][0].name)} has several rows for a policy, and nothing says "
                f"which one a claim of {claims.name} belongs to.\nGive the claims their date, and the policies their "
                "year or their dates of cover; or give both a column such as the year."
            )

    def within(self, period: Exposure) -> None:
        """A key may be enough, and only the date can show that a claim is outside the cover."""
        if self.link.date is None:
            dated = (replace(self.link, date=date, period=period) for date in self._dates)
            best = max(dated, key=lambda link: link.score, default=self.link)
            self.link = best if best.score > 0 else self.link

    def counts(self, kept: Array) -> Array:
        """Of each row of the policies, from some rows of the claims."""
        return np.bincount(self.entries(kept)[0], minlength=len(self.link.keys[0])).astype(float)

    def entries(self, kept: Array, amounts: Array | None = None) -> tuple[Array, Array]:
        """Each claim's row in the policies, and its cost."""
        row, own = (each[kept[self.link.pairs[1]]] for each in self.link.pairs)
        _, first, claim = np.unique(self.claim[own], return_index=True, return_inverse=True)
        return row[first], np.bincount(claim, None if amounts is None else np.nan_to_num(amounts[own]), len(first))

    def _numbered(self, link: Link) -> tuple[Column | None, Array]:
        """The claim number, if its rows are payments; and each row's claim."""
        key = link.match[0][1]
        for column in (each for each in self.claims.columns if each is not key and _numbers_claims(each, key)):
            same = key.codes * (len(column.distinct) + 1) + column.codes
            claim = pd.factorize(np.where(column.filled, same, -1 - np.arange(len(same))))[0]
            if claim.max() + 1 < len(claim) and 2 * len(column.distinct) > len(key.distinct):
                return column, claim
        return None, np.arange(self.claims.rows)

    @cached_property
    def _dates(self) -> list[Column]:
        """Those that may be the loss's, which comes before its report and its payments."""
        first = np.unique(self.claim, return_index=True)[1][self.claim]
        dates = [c for c in self.claims.columns if c.kind == "date" and np.array_equal(c.values, c.values[first], True)]
        dates = [
            each for each in dates if each.filled.mean() > 0.5 and not each.named(Hint.ORIGIN, Hint.START, Hint.END)
        ]
        return sorted(dates, key=lambda each: np.nanmean(each.values))[:1]

    def _finer(self, by_key: Link, policies: SampledFile, periods: list[Exposure]) -> Iterator[Link]:
        shared = [
            (own, other)
            for own in policies.columns
            for other in self.claims.columns
            if _alike(own, other) and other is not by_key.match[0][1] and _could_key(own) and _could_key(other)
        ]
        timely = [pair for pair in shared if pair[0].named(Hint.YEAR, Hint.START) or pair[0].kind == "date"]
        yield from (Link((*by_key.match, pair)) for pair in timely)
        years = [each for each in policies.columns if _holds_years(each)]
        for date in self._dates:
            yield from (Link(by_key.match, date, period=period) for period in periods)
            yield from (Link(by_key.match, date, year) for year in years)
        others = [each for each in self.claims.columns if _holds_years(each)]
        yield from (Link((*by_key.match, (year, other))) for year in years for other in others)
        yield from (Link((*by_key.match, pair)) for pair in shared if pair not in timely)
        if len(shared) > 1:
            yield Link((*by_key.match, *shared[:3]))


def _by_key(policies: SampledFile, claims: SampledFile) -> Link:
    """Claim numbers and whole amounts may all be among the policy numbers too, so names come first."""
    keys = [each for each in policies.columns if _could_key(each) and each.kind != "date" and not _holds_years(each)]
    keys = [each for each in keys if len(each.distinct) > max(policies.rows / 150, min(policies.rows / 6, 12))]
    others = [
        each for each in claims.columns if _could_key(each) and each.kind != "date" and not each.named(Hint.AMOUNT)
    ]
    ranked = []
    for own, other in ((own, other) for own in keys for other in others):
        named = [each.named(Hint.IDENTIFIER) or "pol" in name_words(each.name) for each in (own, other)]
        standing = _alike(own, other) + sum(named) - 3 * is_claim_number(other.name)
        plausible = named[0] or len(own.distinct) > policies.rows / 12
        if plausible and (share := ((link := Link(((own, other),))).keys[1] >= 0).mean()) > (
            0.05 if standing > 1 else 0.6
        ):
            ranked.append((standing, round(share, 1), len(own.distinct), link))
    best = [link for *rank, link in ranked if rank == list(max(each[:3] for each in ranked))]
    if len(best) == 1:
        return best[0]
    ways = listed([f"{quoted(link.match[0][0].name)} with {quoted(link.match[0][1].name)}" for link in best])
    what = f"it could join {policies.name} by any of {ways}" if best else f"no column has the keys of {policies.name}"
    raise RatefitError(f"{claims.name}: {what}.\nGive the policy number one name, and one spelling, in both files.")


def _numbers_claims(column: Column, key: Column) -> bool:
    """By its name; or each value belongs to one policy, a policy may have several, and it is no amount or date."""
    if is_claim_number(column.name):
        return True
    handed_out = (column.kind == "label" or is_serial(column)) and not column.named(Hint.AMOUNT, Hint.DATE)
    pairs = len(pd.unique(column.codes * (len(key.distinct) + 1) + key.codes))
    return (
        handed_out
        and bool(column.filled.all())
        and pairs == len(column.distinct) > max(len(key.distinct), 20)
        and not column.named(Hint.NOT_TIME)
    )


def _could_key(column: Column) -> bool:
    return (column.kind != "number" or column.is_whole) and not column.money and not column.named(Hint.PREMIUM)


def _holds_years(column: Column) -> bool:
    calendar = column.is_whole and column.distinct[0] >= 1950 and column.distinct[-1] <= 2100
    return calendar and not column.named(Hint.ORIGIN, Hint.IDENTIFIER)


def _alike(first: Column, second: Column) -> bool:
    return name_words(first.name).replace(" ", "") == name_words(second.name).replace(" ", "")


def _texts(column: Column) -> Array:
    """Of its distinct values, whatever their spelling: `fit` says so if that differs."""
    whole = column.distinct.astype(np.int64)
    texts = (
        pa.array(column.labels, pa.string()).take(whole)
        if column.kind == "label"
        else pa.array(whole).cast(pa.string())
    )
    return np.asarray(normalise_keys(texts).to_numpy(zero_copy_only=False))
