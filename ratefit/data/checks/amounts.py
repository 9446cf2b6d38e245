"""This module reads and checks claim amounts, mainly those that stand on the policy's own row."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from ratefit.arrays import Array
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.columns.hints import name_words
from ratefit.data.costs import ClaimAmounts, ClaimTotals
from ratefit.errors import quoted
from ratefit.notices import Notice, notice

NEGATIVE_AMOUNT_ADVICE = "Net off recoveries against their claims, or leave out such rows with `where`"
AMOUNT_DECIMALS = 8  # Sums of amounts are rounded to this, so that a payment and its reversal give exactly 0.

_AVERAGE_IN_NAME = r"\b(avg|average|mean|moyen|durchschnitt)\b"
_MIN_SLOPE_OF_TOTALS = 0.8


def read_total_amount(checker: BlockChecker, columns: Sequence[str], needs_amount: Array) -> Array:
    """Return each row's sum of the amount columns, or NaN where they are all empty.

    An empty cell beside a filled one, such as the reserve of a closed claim, counts as 0. On the rows of the mask
    `needs_amount`, it is a fault if every cell is empty.
    """
    is_empty = [checker.cells.is_empty(column) for column in columns]
    amounts = [checker.read_numbers(column, None) for column in columns]
    is_all_empty = np.all(is_empty, axis=0)
    advice = "Fill it in: with 0 for a claim that cost nothing, or with its reserve for one that is open."
    checker.add_fault(columns[0], is_all_empty & needs_amount, "the cost of a claim is empty", advice, listing=True)
    total = np.where(is_empty, 0.0, amounts).sum(axis=0)
    return np.where(is_all_empty, np.nan, total.round(AMOUNT_DECIMALS) if len(columns) > 1 else total)


def read_amounts(checker: BlockChecker, columns: Sequence[str]) -> None:
    """Check the amounts on the policies' rows, and store them and their totals in the checker's block.

    Call this only when no more rows will be set aside.
    """
    block = checker.block
    has_claims = block.claims > 0
    amount = read_total_amount(checker, columns, has_claims)
    subject = "{}" if len(columns) == 1 else " + ".join(columns)
    checker.add_fault(columns[0], amount < 0, f"{subject} is negative", f"{NEGATIVE_AMOUNT_ADVICE}.", listing=True)
    checker.add_fault(
        columns[0],
        (amount > 0) & (block.claims == 0),
        f"{subject} is a cost without a claim",
        "Correct the count, or the cost. `amount` is the total cost of the row's claims.",
        listing=True,
    )
    claim_rows = np.flatnonzero(has_claims & block.is_used)
    block.claim_amounts = ClaimAmounts(claim_rows, block.claims[claim_rows], amount[claim_rows])
    is_unused = ~block.is_used
    block.cost_account = {
        "in_file": ClaimTotals.from_amounts(amount, block.claims, block.weight),
        "set_aside": ClaimTotals.from_amounts(amount[is_unused], block.claims[is_unused], block.weight[is_unused]),
    }


def log_regression_sums(amounts: ClaimAmounts) -> Array:
    """Return the 3 x 3 cross-products of (1, log claims, log amount) over the entries with a positive amount.

    They are the sufficient statistics for regressing the log amount on the log claim count, and add up over blocks.
    """
    has_cost = amounts.amount > 0
    columns = np.array([np.ones(has_cost.sum()), np.log(amounts.claims[has_cost]), np.log(amounts.amount[has_cost])])
    return np.asarray(columns @ columns.T)


def check_amount_is_total(column: str, sums: Array) -> Iterator[Notice]:
    """Yield a warning if a column looks like the average cost of each row's claims, by its name or by its values.

    `sums` comes from `log_regression_sums`.
    """
    log_claims_sum = sums[0, 1]
    if log_claims_sum == 0:  # Every row has one claim, so its average is its total.
        return
    if _grows_too_slowly(sums) or re.search(_AVERAGE_IN_NAME, name_words(column)):
        yield notice(
            "amount-looks-averaged",
            f"{quoted(column)} looks like the average cost of a row's claims, by its name or its values. If it is an "
            "average, the premiums are too low. `amount` takes the total cost of the row's claims.",
        )


def _grows_too_slowly(sums: Array) -> bool:
    """Return whether the least-squares slope of y = log amount on x = log claims is 3 standard errors below the limit.

    A total grows in proportion to its claims, with a slope of 1, and an average has a slope of 0. The skewness of
    claim amounts raises both slopes.
    """
    n, column_sums = sums[0, 0], sums[0, 1:]
    (s_xx, s_xy), (_, s_yy) = sums[1:, 1:] - np.outer(column_sums, column_sums) / max(n, 1)
    if not (n > 10 and s_xx > 1e-6):  # The rows are too few, or their claim counts do not vary.
        return False
    slope = s_xy / s_xx
    std_error = np.sqrt(max(s_yy - s_xy**2 / s_xx, 0) / (n - 2) / s_xx)
    return bool(slope + 3 * std_error < _MIN_SLOPE_OF_TOTALS)
