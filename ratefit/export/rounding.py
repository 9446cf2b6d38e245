"""Relativities to so many decimals, with the base reset so that the fitted book pays the same in all."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, extremes
from ratefit.data.by_peril import ByPeril
from ratefit.data.scan import encode
from ratefit.datasets.portfolio import BlockFigures, PortfolioBlock, PortfolioSource
from ratefit.errors import RatefitError, counted, quoted
from ratefit.export.rate_book import ZERO_SHARE, Cover, Part, RateBook
from ratefit.wording import argument


class Rounded(NamedTuple):
    book: RateBook
    base_factors: ByPeril[float]
    changes: tuple[float, float]  # the least and the greatest, of a fitted policy's premium


def rounded(book: RateBook, digits: int, files: PortfolioSource) -> Rounded:
    """Each peril keeps its own total, which is premium x exposure."""
    coarse = book.map(lambda each: replace(each, parts=tuple(_part(p, digits) for p in each.parts)))
    with files.read([], _both, files, book, coarse) as rows:
        if lost := rows.tally:
            raise RatefitError(
                f"{argument('round', digits)} would leave {counted(lost, 'fitted row')} without a rate. Keep more "
                "digits."
            )
        exact, rough = ([f"{side} {peril}" for peril in book] for side in ("exact", "rough"))
        totals = rows.rows.total(lambda own: own["size"].to_numpy() @ own[[*exact, *rough]].to_numpy())
        factors = totals[: len(book)] / totals[len(book) :]

        def changes(own: Array, other: Array) -> list[float]:
            return extremes(other[own > 0] / own[own > 0] - 1)

        ends = rows.rows.total(lambda own: changes(own[exact].to_numpy().sum(axis=1), own[rough].to_numpy() @ factors))
    by_peril = book.like(dict(zip(book, factors.tolist(), strict=True)))
    return Rounded(
        book.like({peril: _scaled(each, by_peril[peril]) for peril, each in coarse.items()}),
        by_peril,
        (min(ends), max(ends)),
    )


def _part(part: Part, digits: int) -> Part:
    """A formula, and the log-odds of a zero share, are no relativities."""
    if part.combine == ZERO_SHARE:
        return part
    if part.drifts:
        raise RatefitError(
            f"{argument('round')}: this fit is at a boundary where some relativities are vast and others tiny, "
            "and they cancel.\n"
            "Merge the levels that have no claims with `groups`, or export it unrounded."
        )
    tables = [each if each.bends else replace(each, values=each.values.round(digits) + 0.0) for each in part.tables]
    if nil := next((each for each in tables if part.name == "premium" and not each.bends and 0 in each.values), None):
        raise RatefitError(
            f"{argument('round', digits)} would make a relativity of {quoted(nil.name)} 0. Keep more digits."
        )
    return replace(part, tables=tuple(tables))


def _scaled(cover: Cover, factor: float) -> Cover:
    first, *others = cover.parts
    return replace(cover, parts=(replace(first, base=first.base * factor), *others))


def _both(block: PortfolioBlock, files: PortfolioSource, exact: RateBook, rough: RateBook) -> BlockFigures:
    columns, lost = dict[str, Array](), 0
    for peril, checked in block.perils.items():
        records = encode(checked, files.perils[peril].variables)
        before, after = (np.where(checked.kept, each[peril].premiums(records), 0.0) for each in (exact, rough))
        lost += int((np.isnan(after) & ~np.isnan(before)).sum())
        columns |= {f"exact {peril}": np.nan_to_num(before), f"rough {peril}": np.nan_to_num(after + 0 * before)}
    return BlockFigures(columns, tally=lost)
