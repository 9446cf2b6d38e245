"""The cost of claims on the policy's own row."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from ratefit.arrays import Array
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.columns.hints import name_words
from ratefit.data.costs import ClaimAmounts, ClaimTotals
from ratefit.errors import quoted
from ratefit.notices import Notice, notice

NEGATIVE = "Net off recoveries against their claims, or leave out such rows with `where`"


def total_of(rows: BlockChecker, columns: Sequence[str], wanted: Array) -> Array:
    """An empty part, such as the reserve of a closed claim, is 0. On `wanted` rows they may not all be."""
    empty, parts = [rows.cells.is_empty(name) for name in columns], [rows.read_numbers(name, None) for name in columns]
    advice = "Fill it in: with 0 for a claim that cost nothing, or with its reserve for one that is open."
    rows.add_fault(columns[0], np.all(empty, axis=0) & wanted, "the cost of a claim is empty", advice, listing=True)
    total = np.where(empty, 0.0, parts).sum(axis=0)
    return np.where(np.all(empty, axis=0), np.nan, total.round(8) if len(columns) > 1 else total)


def read_amounts(rows: BlockChecker, columns: Sequence[str]) -> None:
    """Once every row that will be set aside has been."""
    out, claimed = rows.block, rows.block.claims > 0
    amount, cost = total_of(rows, columns, claimed), "{}" if len(columns) == 1 else " + ".join(columns)
    rows.add_fault(columns[0], amount < 0, f"{cost} is negative", f"{NEGATIVE}.", listing=True)
    advice = "Correct the count, or the cost. `amount` is the total cost of the row's claims."
    rows.add_fault(
        columns[0], (amount > 0) & (out.claims == 0), f"{cost} is a cost without a claim", advice, listing=True
    )
    own = np.flatnonzero(claimed & out.is_used)
    out.claim_amounts = ClaimAmounts(own, out.claims[own], amount[own])
    out.cost_account = {
        "in_file": ClaimTotals.from_amounts(amount, out.claims, out.weight),
        "set_aside": ClaimTotals.from_amounts(amount[~out.is_used], out.claims[~out.is_used], out.weight[~out.is_used]),
    }


def log_regression_sums(costs: ClaimAmounts) -> Array:
    """Of the regression of the log of a row's cost on the log of its claims."""
    paid = costs.amount > 0
    columns = np.array([np.ones(paid.sum()), np.log(costs.claims[paid]), np.log(costs.amount[paid])])
    return np.asarray(columns @ columns.T)


def check_amount_is_total(column: str, sums: Array) -> Iterator[Notice]:
    """A total grows in proportion to its claims, and an average does not. Skewness adds to both slopes of the log."""
    rows = sums[0, 0]
    (xx, xy), (_, yy) = sums[1:, 1:] - np.outer(sums[0, 1:], sums[0, 1:]) / max(rows, 1)
    if sums[0, 1] == 0:
        return
    slow = rows > 10 and xx > 1e-6 and xy / xx + 3 * np.sqrt(max(yy - xy**2 / xx, 0) / (rows - 2) / xx) < 0.8
    if slow or re.search(r"\b(avg|average|mean|moyen|durchschnitt)\b", name_words(column)):
        yield (
            notice(
                "amount-looks-averaged",
                f"{quoted(column)} looks like the average cost of a row's claims, by its name or its values. `amount` "
                "takes the total of the row's claims: with an average, premiums are too low.",
            )
        )
