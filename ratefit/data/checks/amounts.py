"""This module reads and checks claim amounts, mainly those that stand on the policy's own row."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from ratefit.arrays import Array
from ratefit.data.checks.block_checker import BlockChecker, DroppedRows
from ratefit.data.columns.hints import is_amount_of_recoveries, is_recovery, name_words
from ratefit.data.costs import MATERIAL_SHARE, ClaimAmounts, ClaimTotals
from ratefit.data.roles import ColumnRoles
from ratefit.errors import counted, quoted
from ratefit.notices import Notice, notice

NEGATIVE_AMOUNT_ADVICE = (
    "If such amounts are recoveries, set `recoveries: net`, so that they reduce the premiums. Replace a code such as "
    "-9999 with the true amount or an estimate."
)
MAY_BE_NET_NAME = r"^(?!.*\b(gross|brut\w*)\b).*(\bnet|incurred|ultimate)"
LARGEST_RECOVERY_FLAG = 2  # A column named for recoveries that stays within this says only whether there was one.
_MAX_LOST_CLAIM_SHARE = 0.02  # Up to this share of the claims may be left out for a missing value, with only a note.
AMOUNT_DECIMALS = 8  # Sums of amounts are rounded to this, so that a payment and its reversal give exactly 0.

_AVERAGE_IN_NAME = r"\b(avg|average|mean|moyen|durchschnitt)\b"
_MIN_SLOPE_OF_TOTALS = 0.8
_MAX_TYPES_OF_ROW = 100


def read_total_amount(checker: BlockChecker, roles: ColumnRoles, needs_amount: Array) -> Array:
    """Return each row's claim amount from the columns that `roles` add and subtract, or NaN where they are all empty.

    An empty cell beside a filled one, such as the reserve of a closed claim, counts as 0. On the rows of the mask
    `needs_amount`, it is a fault if every cell is empty.
    """
    columns = roles.amount
    parts = [checker.read_numbers(column, None) for column in columns]
    is_empty = [checker.cells.is_empty(column) & np.isnan(part) for column, part in zip(columns, parts, strict=True)]
    is_all_empty = np.all(is_empty, axis=0)
    advice = "Fill it in: with 0 for a claim that cost nothing, or with its reserve for one that is open."
    checker.add_fault(columns[0], is_all_empty & needs_amount, "the cost of a claim is empty", advice, listing=True)
    for column, part in zip(columns, parts, strict=True):
        _check_sign_of_part(checker, column, part, roles)

    signs = np.array([-1.0 if column in roles.subtracted else 1.0 for column in columns])
    total = (signs[:, None] * np.where(is_empty, 0.0, parts)).sum(axis=0)
    rounded = total.round(AMOUNT_DECIMALS) + 0.0  # Adding 0.0 turns a negative zero into a positive one.
    # A single column keeps all its digits, apart from a floating-point residue, such as 5.7e-14, that stands for 0.
    total = rounded if len(columns) > 1 else np.where(rounded == 0, 0.0, total)
    return np.where(is_all_empty, np.nan, total)


def _check_sign_of_part(checker: BlockChecker, column: str, values: Array, roles: ColumnRoles) -> None:
    """Count the rows of a column of recoveries, if its sign under `amount` makes them add to the cost."""
    total = np.nansum(values, where=checker.block.is_used)
    if column in roles.subtracted and total < 0:
        problem = "{} is negative and is subtracted, so it adds to the cost"
        advice = f"If the file already writes recoveries as negative, list `{column}` under `amount` without the minus."
        checker.add_notice("recoveries-added", column, values < 0, problem, advice)
    elif column not in roles.subtracted and total > 0 and len(roles.amount) > 1 and is_recovery(column):
        problem = "{} is added to the cost, although the column is named as a recovery"
        advice = f"To subtract it, list it under `amount` as `-{column}`."
        checker.add_notice("recoveries-added", column, values > 0, problem, advice)


def unused_recovery_columns(names: Iterable[str], roles: ColumnRoles) -> list[str]:
    """Return the columns that are named as recoveries, unless the claim amount has some or may be net of them."""
    if not roles.amount or roles.subtracted:
        return []
    if any(is_recovery(name) or re.search(f"{MAY_BE_NET_NAME}|total", name_words(name)) for name in roles.amount):
        return []
    return list(filter(is_amount_of_recoveries, names))


def warn_of_unused_recoveries(checker: BlockChecker, column: str, roles: ColumnRoles) -> None:
    """Count the rows with an amount in a column of recoveries that the claim amount ignores."""
    values = checker.cells.ledger_numbers(column).values
    part = f"-{column}" if np.nansum(values) > 0 else column
    problem = "{} is named as a recovery, and is not taken off the cost"
    advice = f"Unless the amount is net of it already, write `amount: [{', '.join(roles.amount)}, {part}]`."
    checker.add_notice("recoveries-unused", column, np.abs(values) > LARGEST_RECOVERY_FLAG, problem, advice)


def warn_of_positive_recovery_rows(checker: BlockChecker, column: str, amount: Array) -> None:
    """Count the rows of a claims file that a column of types calls recoveries, if together they add to the cost."""
    codes, texts = checker.cells.labels(column)
    if len(texts) > _MAX_TYPES_OF_ROW:
        return
    is_recovery_type = np.array([is_recovery(text) and len(text.split()) <= 2 for text in texts.to_pylist()], bool)
    is_recovery_row = is_recovery_type[codes]
    if np.nansum(amount[is_recovery_row]) > 0:
        problem = "this row has the type {}, but its amount is positive and so adds to the cost"
        advice = "Make the amounts of such rows negative in the file."
        checker.add_notice("recoveries-added", column, is_recovery_row & (amount > 0), problem, advice)


def lost_claim_notices(lost_claims: float, fitted_claims: float, defect: str, remedy: str) -> Iterator[Notice]:
    """Yield a notice if a condition leaves out many claims for a defect, although their cover is fitted."""
    share = lost_claims / (lost_claims + fitted_claims)
    if share > _MAX_LOST_CLAIM_SHARE:
        yield notice(
            "many-claims-left-out",
            f"A condition leaves out {counted(lost_claims, 'claim')} that {defect}, which is {share:.1%} of all the "
            f"claims. The premiums may be too low by that share. {remedy}",
        )


def read_amounts(checker: BlockChecker) -> None:
    """Check the amounts on the policies' rows, and store them and their totals in the checker's block.

    Call this only when no more rows will be set aside.
    """
    block, roles = checker.block, checker.roles
    columns = roles.amount
    has_claims = block.claims > 0
    amount = read_total_amount(checker, roles, has_claims)
    subject = "{}" if len(columns) == 1 else roles.amount_formula
    if not roles.nets_recoveries:
        checker.add_fault(columns[0], amount < 0, f"{subject} is negative", NEGATIVE_AMOUNT_ADVICE, listing=True)
    block.recoveries_left_out = checker.describe_dropped(checker.fails_only_on(*columns), block.weight * amount)
    checker.add_fault(
        columns[0],
        (amount > 0) & (block.claims == 0),
        f"{subject} is a cost without a claim",
        "Correct the count, or the cost. `amount` is the total cost of the row's claims.",
        listing=True,
    )
    claim_rows = np.flatnonzero((has_claims | (amount < 0)) & block.is_used)
    block.claim_amounts = ClaimAmounts(claim_rows, block.claims[claim_rows], amount[claim_rows])
    is_unused = ~block.is_used
    block.cost_account = {
        "in_file": ClaimTotals.from_amounts(amount, block.claims, block.weight),
        "set_aside": ClaimTotals.from_amounts(amount[is_unused], block.claims[is_unused], block.weight[is_unused]),
    }


def dropped_recovery_notices(dropped: DroppedRows, cost: float) -> Iterator[Notice]:
    """Yield a notice if a condition on the amount leaves out negative amounts that are a material share of `cost`."""
    if dropped.total > MATERIAL_SHARE * cost > 0:
        yield notice(
            "recoveries-left-out",
            f"{dropped.locations[0]}: a condition leaves out this negative amount "
            f"({counted(dropped.row_count, 'such row')}). If these are recoveries, the premiums are for a cost that is "
            f"{dropped.total:,.2f}, or {dropped.total / cost:.1%}, too high. Remove the condition from `where`, and "
            "set `recoveries: net`.",
        ).with_location()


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
