"""A tariff as look-ups and arithmetic on a policy's own columns. Every form of an export is made from this."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ratefit import special
from ratefit.arrays import Array
from ratefit.data.by_peril import ByPeril
from ratefit.data.conditions import Condition
from ratefit.data.records import Covariates, Records
from ratefit.glm.linalg.null_space import PROBE_TOLERANCE
from ratefit.terms.base import Curve, Term
from ratefit.terms.lookup import Lookup

PRODUCT, SUM, ZERO_SHARE = "product", "sum", "zero share"
NO_ROW = -1


class Source(NamedTuple):
    """A column, and what is read from its cells. A date is read as a number of years."""

    column: str
    read_as: Literal["text", "number", "date", "year", "month"]
    missing: tuple[str, ...] = ()  # codes for an empty cell
    ends: tuple[float, float] = (-np.inf, np.inf)  # within which a number or a date is held


@dataclass(frozen=True, eq=False)
class Key:
    """How one variable with levels picks a table's rows."""

    term: Term
    source: Source
    lookup: Lookup
    of_code: Array  # the row of each code, and last that of a new level
    coordinates: tuple[Source, ...] = ()

    def row(self, code: int | None) -> int:
        return NO_ROW if code is None else int(self.of_code[code])


class Bend(NamedTuple):
    """A number in a formula. In each piece of its range, the formula is in its distance from the piece's origin."""

    term: Term
    source: Source
    curve: Curve

    @property
    def origins(self) -> Sequence[float]:
        return self.curve.starts or [self.curve.origin]

    @property
    def cuts(self) -> Sequence[float]:
        return self.origins[1:]


@dataclass(frozen=True, eq=False)
class Table:
    """With `bends`, each figure is a polynomial: its further axes are a piece and a power for each of them in turn."""

    name: str
    keys: tuple[Key, ...]
    bends: tuple[Bend, ...]
    cells: Array  # the rows of the keys that it lists
    values: Array  # by cell; NaN where there is no rate. In a product, a polynomial is the log of the relativity.
    drifts: tuple[Array, ...] = ()  # like the values: see `Part`

    @property
    def sides(self) -> list[Key | Bend]:
        return [*self.keys, *self.bends]

    def at(self, figures: Array, risks: Covariates) -> Array:
        cell = np.zeros(len(risks), dtype=np.intp)
        if self.keys:
            rows = [key.of_code[risks.column(key.term.name)] for key in self.keys]
            cell = pd.MultiIndex.from_arrays(list(self.cells.T)).get_indexer(pd.MultiIndex.from_arrays(rows))
        found = figures[cell]
        for bend in self.bends:
            x = np.log(risks.values[bend.term.name]) if bend.curve.logarithmic else risks.values[bend.term.name]
            piece = np.searchsorted(bend.cuts, x, side="right")
            powers = (x - np.asarray(bend.origins)[piece])[:, None] ** np.arange(found.shape[2])
            found = np.einsum("rp...,rp->r...", found[np.arange(len(x)), piece], powers)
        return np.where(cell < 0, np.nan, found)


@dataclass(frozen=True, eq=False)
class Part:
    """One factor of a premium: a base, and the tables that are combined with it.

    A fit at a boundary leaves some combinations of levels without a rate. Where no single table shows which, they are
    those whose drifts do not add up to 0.
    """

    name: str
    combine: str
    base: float
    tables: tuple[Table, ...]
    floor: float = 0.0  # a sum up to this is no rate. Log-odds that drift below it are a zero share of 0.
    drifts: tuple[float, ...] = ()  # the base's

    def factor(self, risks: Covariates) -> Array:
        figures = [each.at(each.values, risks) for each in self.tables]
        loose = np.zeros(len(risks), dtype=bool)
        for number, base in enumerate(self.drifts):
            loose |= np.abs(base + sum(each.at(each.drifts[number], risks) for each in self.tables)) > PROBE_TOLERANCE
        if self.combine == PRODUCT:
            own = (np.exp(each) if table.bends else each for table, each in zip(self.tables, figures, strict=True))
            return np.where(loose, np.nan, self.base * np.prod(list(own), axis=0))
        total = np.full(len(risks), self.base) + sum(figures)
        if self.combine == SUM:
            return np.where(loose | ~(total > self.floor), np.nan, total)
        return np.where(loose, np.where(total < self.floor, 1.0, np.nan), special.expit(-total))


@dataclass(frozen=True, eq=False)
class Cover:
    """One peril's premium, or the only one: the product of its parts and its offsets, where its conditions hold."""

    parts: tuple[Part, ...]  # the first is a product
    offsets: Mapping[str, Source]  # by the tariff's name for the column
    times: Sequence[str]  # those names, once for each half that has the offset
    conditions: tuple[tuple[Condition, tuple[Source, ...]], ...]

    @property
    def tables(self) -> Iterator[Table]:
        return (table for part in self.parts for table in part.tables)

    def premiums(self, records: Records) -> Array:
        factors = [
            *(part.factor(records.risks) for part in self.parts),
            *(records.offsets[each] for each in self.times),
        ]
        return np.asarray(np.prod(np.broadcast_arrays(*factors), axis=0))


RateBook = ByPeril[Cover]


def sources_of(book: Mapping[str, Cover]) -> Iterator[Source]:
    for cover in book.values():
        for table in cover.tables:
            yield from (source for key in table.keys for source in (key.source, *key.coordinates))
            yield from (bend.source for bend in table.bends)
        yield from cover.offsets.values()
        yield from (source for _, sources in cover.conditions for source in sources)
