"""Which column is the cost of the claims."""

import re
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.amounts import averaged, growth_sums
from ratefit.data.costs import Costs
from ratefit.data.names import Hint, is_claim_number, words
from ratefit.drafting.book import Book, Column
from ratefit.drafting.evidence import follows, is_money, is_serial, same_rows
from ratefit.errors import RatefitError, counted, listed, quoted

NONE = "none"


class Amount(NamedTuple):
    column: Column | None
    reason: str  # without a column: why one that looks like it is not used, if there is one


def named_amount(book: Book, flag: str | None) -> Column | None:
    if flag is None or (flag.lower() == NONE and not book.extract.has_column(flag)):
        return None
    if not (column := book.column(flag, "--amount")).is_number:
        raise RatefitError(f"--amount: {column.doubt or f'{quoted(column.name)} does not hold numbers.'}")
    return column


def amount_on_rows(book: Book, claims: Column, kept: Array, taken: list[Column]) -> Amount:
    """A draft for the frequency alone is better than none, so a cost that `fit` would refuse is only pointed out."""
    counts = np.nan_to_num(claims.values)
    found = [each for each in book.columns if each not in taken and _could_cost(each) and _goes_with(each, counts)]
    totals = [each for each in found if not _is_average(each, counts, found)]
    if found and not totals:
        return Amount(None, f"{quoted(found[0].name)} is an average cost, and `amount` takes each row's total")
    if len(totals) > 1 and _lacks_total(totals):
        return Amount(None, f"{_names(totals)} are parts of the cost, and no column has their sum")
    column, reason = _chosen(book, totals, f"a cost just where {claims.name} is not 0")
    if column is None:
        return Amount(None, "")
    faults = {
        "is empty beside a claim": ~column.filled & (counts > 0),
        "is negative": column.values < 0,
        "has a cost without a claim": (column.values > 0) & (counts == 0),
    }
    for what, rows in faults.items():
        if (rows & kept).any():
            return Amount(None, f"{quoted(column.name)} {what} in {counted((rows & kept).sum(), 'row')}")
    return Amount(None, column.doubt.splitlines()[0].rstrip(".")) if column.doubt else Amount(column, reason)


def amount_of_claims(claims: Book, taken: list[Column]) -> Amount:
    found = [each for each in claims.columns if each not in taken and _could_cost(each)]
    named = [each for each in found if each.named(Hint.AMOUNT) or each.money]
    others = [each for each in found if not each.named(Hint.NOT_TIME, Hint.YEAR, Hint.CODE) and not is_serial(each)]
    column, reason = _chosen(claims, named or others, "money, named for a cost" if named else "the one column of money")
    return Amount(column, reason if column else f"no column of {claims.name} looks like money")


def _could_cost(column: Column) -> bool:
    other = column.named(Hint.PAST, Hint.PREMIUM, Hint.IDENTIFIER) or is_claim_number(column.name)
    return is_money(column) and not other and column.distinct[-1] > 30


def _goes_with(column: Column, counts: Array) -> bool:
    """Every tariff cell may have claims, and then only its name tells."""
    paid = column.values > 0
    named = (
        bool(re.search(r"cost|paid|incurred|severity", words(column.name))) or {Hint.CLAIM, Hint.AMOUNT} <= column.hints
    )
    alone = named and not paid[counts == 0].any() and paid.sum() > 0.5 * (counts > 0).sum()
    return alone or (
        same_rows(counts, column.values) and (column.named(Hint.AMOUNT) or not column.named(Hint.NOT_TIME, Hint.TIME))
    )


def _is_average(column: Column, counts: Array, others: list[Column]) -> bool:
    own, rows = np.nan_to_num(column.values), np.flatnonzero(counts > 0)
    if counts.max() > 1 and any(_same(own * counts, each.values) for each in others if each is not column):
        return True
    return any(averaged(column.name, growth_sums(Costs(rows, counts[rows], own[rows]))))


def _lacks_total(columns: list[Column]) -> bool:
    return any(re.search("reserve|outstanding", words(each.name)) for each in columns) and not _whole(
        _distinct(columns)
    )


def _chosen(book: Book, columns: list[Column], reason: str) -> tuple[Column | None, str]:
    columns = _distinct(columns)
    if len(columns) < 2:
        return next(iter(columns), None), reason
    if whole := _whole(columns):
        return whole
    raise RatefitError(
        f"{book.name}: each of {_names(columns)} could be the cost of the claims.\n"
        f"Name it with --amount, or draft the frequency alone with --amount {NONE}."
    )


def _distinct(columns: list[Column]) -> list[Column]:
    """Without copies, and without what is one of them capped or rounded."""
    kept: list[Column] = []
    for column in sorted(columns, key=lambda each: -len(each.distinct)):
        own = np.nan_to_num(column.values)
        lesser = (
            len(each.distinct) > len(column.distinct) and follows(own, np.nan_to_num(each.values)) for each in kept
        )
        if not any(lesser) and not any(_same(own, each.values) for each in kept):
            kept.append(column)
    return [column for column in columns if column in kept]


def _whole(columns: list[Column]) -> tuple[Column, str] | None:
    """The one that takes in the others."""
    for column in sorted(columns, key=lambda each: -np.nansum(each.values))[:1]:
        others = [each for each in columns if each is not column][:8]
        for parts in (parts for size in range(len(others), 1, -1) for parts in combinations(others, size)):
            if _same(column.values, np.nansum([each.values for each in parts], axis=0)):
                return column, f"the sum of {listed([each.name for each in parts])}"
        within = all((np.nan_to_num(each.values) <= np.nan_to_num(column.values) + 0.01).all() for each in others)
        if within and re.search("incurred|ultimate|total", words(column.name)):
            return column, f"the whole cost, which takes in {listed([each.name for each in others])}"
    return None


def _same(first: Array, second: Array) -> bool:
    return bool(np.allclose(np.nan_to_num(first), np.nan_to_num(second), rtol=1e-3, atol=0.05))


def _names(columns: list[Column]) -> str:
    return listed([quoted(each.name) for each in columns])
