"""Which column is the cost of the claims."""

import re
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.checks.amounts import check_amount_is_total, log_regression_sums
from ratefit.data.columns.hints import Hint, is_claim_number, name_words
from ratefit.data.costs import ClaimAmounts
from ratefit.drafting.column_stats import is_money, is_serial, same_rows
from ratefit.drafting.columns import Column, SampledFile
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.wording import argument

NONE = "none"


class Amount(NamedTuple):
    parts: tuple[Column, ...]  # that add up to the cost
    reason: str  # without any: why a column that looks like it is not used, if there is one
    is_total: bool = False  # the file's other columns of money are parts of it

    @property
    def name(self) -> str:
        return " + ".join(each.name for each in self.parts)

    @property
    def values(self) -> Array:
        filled = np.any([each.filled for each in self.parts], axis=0)
        return np.where(filled, np.nansum([each.values for each in self.parts], axis=0), np.nan)


def named_amount(book: SampledFile, flag: str | None) -> Amount:
    whole = flag is not None and book.extract.has_column(flag)
    if flag is None or (flag.lower() == NONE and not whole):
        return Amount((), "")
    parts = tuple(book.column(name, argument("amount")) for name in ([flag] if whole else flag.split("+")))
    if odd := next((each for each in parts if not each.is_number), None):
        raise RatefitError(
            f"{argument('amount')}: {odd.doubt.message if odd.doubt else f'{quoted(odd.name)} does not hold numbers.'}"
        )
    return Amount(parts, f"as {argument('amount')} says")


def amount_on_rows(book: SampledFile, claims: Column, kept: Array, taken: list[Column]) -> Amount:
    """A draft for the frequency alone is better than none, so a cost that `fit` would refuse is only pointed out."""
    counts = np.nan_to_num(claims.values)
    money = [each for each in book.columns if each not in taken and _could_cost(each)]
    found = [each for each in money if _goes_with(each, counts)]
    totals = [each for each in found if not _is_average(each, counts, found)]
    if not totals:
        return Amount(
            (), f"{quoted(found[0].name)} is an average cost, and `amount` takes each row's total" if found else ""
        )
    totals += [
        each for each in money if each not in found and _is_reserve(each) and not (each.values[counts == 0] > 0).any()
    ]
    amount = _chosen(book, totals, f"a cost just where {claims.name} is not 0")
    faults = {
        "is empty beside a claim": np.isnan(amount.values) & (counts > 0),
        "is negative": amount.values < 0,
        "has a cost without a claim": (amount.values > 0) & (counts == 0),
    }
    for what, rows in faults.items():
        if (rows & kept).any():
            return Amount((), f"{quoted(amount.name)} {what} in {counted((rows & kept).sum(), 'row')}")
    doubt = next((each.doubt.message for each in amount.parts if each.doubt), None)
    return Amount((), doubt.splitlines()[0].rstrip(".")) if doubt else amount


def amount_of_claims(claims: SampledFile, taken: list[Column]) -> Amount:
    found = money_in(claims, taken)
    named = [each for each in found if each.named(Hint.AMOUNT) or each.money or _is_reserve(each)]
    if not found:
        return Amount((), f"no column of {claims.name} looks like money")
    return _chosen(claims, named or found, "money, named for a cost" if named else "the one column of money")


def money_in(claims: SampledFile, taken: list[Column]) -> list[Column]:
    """What could be a cost or a part of one, as against a deductible, a sum insured or a code."""
    found = [each for each in claims.columns if each not in taken and _could_cost(each)]
    other = (Hint.NOT_TIME, Hint.YEAR, Hint.CODE)
    return [each for each in found if each.named(Hint.AMOUNT) or not (each.named(*other) or is_serial(each))]


def _could_cost(column: Column) -> bool:
    other = column.named(Hint.PAST, Hint.PREMIUM, Hint.IDENTIFIER) or is_claim_number(column.name)
    return is_money(column) and not other and column.distinct[-1] > 30


def _goes_with(column: Column, counts: Array) -> bool:
    """Every tariff cell may have claims, and then only its name tells."""
    paid = column.values > 0
    named = (
        bool(re.search(r"cost|paid|incurred|severity", name_words(column.name)))
        or {Hint.CLAIM, Hint.AMOUNT} <= column.hints
    )
    alone = named and not paid[counts == 0].any() and paid.sum() > 0.5 * (counts > 0).sum()
    return alone or (
        same_rows(counts, column.values) and (column.named(Hint.AMOUNT) or not column.named(Hint.NOT_TIME, Hint.TIME))
    )


def _is_average(column: Column, counts: Array, others: list[Column]) -> bool:
    own, rows = np.nan_to_num(column.values), np.flatnonzero(counts > 0)
    if counts.max() > 1 and any(_same(own * counts, each.values) for each in others if each is not column):
        return True
    return any(check_amount_is_total(column.name, log_regression_sums(ClaimAmounts(rows, counts[rows], own[rows]))))


def _is_reserve(column: Column) -> bool:
    return bool(
        re.search(r"res(erv|v\b)|outstanding|\bo ?s\b|provision|\brap\b|ruckstell|riserv", name_words(column.name))
    )


def _chosen(book: SampledFile, columns: list[Column], reason: str) -> Amount:
    if len(columns := _distinct(columns)) == 1:
        return Amount((columns[0],), reason)
    if whole := _whole(columns):
        return Amount(whole[:1], whole[1], is_total=True)
    others = [name_words(each.name) for each in columns if not _is_reserve(each)]
    if len(columns) == 2 and len(others) == 1 and re.search("paid|pay|regl|zahl|pag|betaal", others[0]):
        return Amount(tuple(columns), "what is paid, and what is still in reserve")
    raise RatefitError(
        f"{book.name}: each of {_names(columns)} could be the cost of the claims.\nName it with {argument('amount')}; "
        f"or its parts, as {argument('amount')} {quoted('+'.join(each.name for each in columns[:2]))}; "
        f"or draft no cost, with {argument('amount', NONE)}."
    )


def _distinct(columns: list[Column]) -> list[Column]:
    """Without copies, and without what is one of them capped."""
    kept: list[Column] = []
    for column in sorted(columns, key=lambda each: -each.distinct[-1]):
        if not any(_same(column.values, np.minimum(each.values, column.distinct[-1])) for each in kept):
            kept.append(column)
    return [column for column in columns if column in kept]


def _whole(columns: list[Column]) -> tuple[Column, str] | None:
    """The one that takes in the others."""
    column = max(columns, key=lambda each: np.nansum(each.values))
    others = [each for each in columns if each is not column][:8]
    for parts in (parts for size in range(len(others), 1, -1) for parts in combinations(others, size)):
        if _same(column.values, np.nansum([each.values for each in parts], axis=0)):
            return column, f"the sum of {listed([each.name for each in parts])}"
    within = all((np.nan_to_num(each.values) <= np.nan_to_num(column.values) + 0.01).all() for each in others)
    if within and re.search("incurred|ultimate|total", name_words(column.name)):
        return column, f"the whole cost, which takes in {listed([each.name for each in others])}"
    return None


def _same(first: Array, second: Array) -> bool:
    return bool(np.allclose(np.nan_to_num(first), np.nan_to_num(second), rtol=1e-3, atol=0.05))


def _names(columns: list[Column]) -> str:
    return listed([quoted(each.name) for each in columns])
