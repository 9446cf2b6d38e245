"""This module finds the column of claim amounts, or the columns that add up to it."""

import re
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.checks.amounts import (
    AMOUNT_DECIMALS,
    LARGEST_RECOVERY_FLAG,
    MAY_BE_NET_NAME,
    check_amount_is_total,
    log_regression_sums,
)
from ratefit.data.columns.hints import (
    Hint,
    is_amount_of_recoveries,
    is_claim_number,
    is_measure_of_activity,
    is_recovery,
    name_words,
)
from ratefit.data.costs import ClaimAmounts
from ratefit.drafting.column_stats import amount_accompanies_count, is_large_amount, is_serial_number
from ratefit.drafting.columns import FileColumn, RowSet
from ratefit.drafting.reading import LoadedFile, may_be_day_numbers
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.wording import argument

# This value of the argument `amount` asks for a draft of the claim frequency alone.
_NO_AMOUNT = "none"

_COST_NAME = r"cost|paid|incurred|severity"
_PAID_NAME = r"paid|pay|regl|zahl|pag|betaal"
_RESERVE_NAME = r"res(erv|v\b)|outstanding|\bo ?s\b|provision|\brap\b|ruckstell|riserv"
_TOTAL_NAME = r"incurred|ultimate|total"

# Every subset of this many columns is tried as the parts of a total.
_MAX_PARTS_TRIED = 8


class AmountChoice(NamedTuple):
    """The claim amount of a draft. The default is a draft without one.

    Attributes:
        columns: The columns that make up the claim amount.
        reason: Why they were chosen. If there are none, this says why a likely column was rejected, or is empty.
        is_total: Whether the file's other amounts are parts of this one.
        subtracted: Those of the columns that are subtracted.
        is_sum_of_parts: Whether the column equals the sum of some others, and so is not net of any recoveries.
    """

    columns: tuple[FileColumn, ...] = ()
    reason: str = ""
    is_total: bool = False
    subtracted: tuple[FileColumn, ...] = ()
    is_sum_of_parts: bool = False

    @property
    def config_names(self) -> list[str]:
        """The columns as `amount` lists them, with a minus before each that is subtracted."""
        return [f"-{column.name}" if column in self.subtracted else column.name for column in self.columns]

    @property
    def name(self) -> str:
        return " + ".join(self.config_names).replace("+ -", "- ")

    @property
    def values(self) -> Array:
        """The amount of each row, or NaN where all of them are empty."""
        is_filled = np.any([column.is_filled for column in self.columns], axis=0)
        parts = [-column.values if column in self.subtracted else column.values for column in self.columns]
        return np.where(is_filled, np.nansum(parts, axis=0).round(AMOUNT_DECIMALS), np.nan)


def amount_from_argument(file: LoadedFile, text: str | None) -> AmountChoice:
    """Return the claim amount that the user gave as a column or as A+B-C, or no amount for None or "none"."""
    if text is None:
        return AmountChoice()
    is_column = file.extract.has_column(text)
    if text.lower() == _NO_AMOUNT and not is_column:
        return AmountChoice()
    columns, subtracted = [], []
    for summand in [text] if is_column else text.split("+"):
        added_name, *subtracted_names = [summand] if file.extract.has_column(summand) else summand.split("-")
        subtracted += [file.find_column(name, argument("amount")) for name in subtracted_names]
        if added_name.strip() or not subtracted_names:
            columns.append(file.find_column(added_name, argument("amount")))
    columns += subtracted
    for column in columns:
        if not column.is_number:
            message = column.defect.message if column.defect else f"{quoted(column.name)} does not hold numbers."
            raise RatefitError(f"{argument('amount')}: {message}")
    return AmountChoice(tuple(columns), f"as given by {argument('amount')}", subtracted=tuple(subtracted))


def find_amount_in_policies(
    book: LoadedFile, claims: FileColumn, is_fitted: Array, role_columns: list[FileColumn]
) -> AmountChoice:
    """Return the total claim amount of each row of the policies, if the file has one.

    A draft of the frequency alone is better than no draft, so an amount that `fit` would refuse on the fitted rows is
    left out with a reason, and is not an error.
    """
    counts = np.nan_to_num(claims.values)
    amounts = [column for column in book.columns if column not in role_columns and _could_be_claim_amount(column)]
    matching = [column for column in amounts if _matches_claim_counts(column, counts)]
    if not matching:
        return AmountChoice()
    totals = [column for column in matching if not _is_average(column, counts, matching)]
    if not totals:
        return AmountChoice(reason=f"{quoted(matching[0].name)} is an average per claim, and not each row's total")
    # Only open claims have a reserve, so a reserve may be positive on too few rows to match the counts.
    for column in amounts:
        if column not in matching and _is_reserve(column) and not (column.values[counts == 0] > 0).any():
            totals.append(column)
    recoveries = [column for column in recovery_columns(book) if not np.nan_to_num(column.values[counts == 0]).any()]
    amount = _choose_net_amount(book, totals, recoveries, f"an amount only where {claims.name} is not 0")
    if fault := _describe_fault(amount, counts, is_fitted):
        return AmountChoice(reason=fault)
    return amount


def find_amount_in_claims_file(claims: LoadedFile, role_columns: list[FileColumn]) -> AmountChoice:
    """Return the claim amount of a claims file, with a preference for columns that are named or marked as one."""
    amounts = amount_columns(claims, role_columns)
    if not amounts:
        return AmountChoice(reason=f"no column of {claims.name} looks like a claim amount")
    named = [
        column for column in amounts if column.has_hint(Hint.AMOUNT) or column.has_currency_sign or _is_reserve(column)
    ]
    if named:
        reason = "its name or its currency sign suggests a claim amount"
        return _choose_net_amount(claims, named, recovery_columns(claims), reason)
    return _choose_net_amount(claims, amounts, recovery_columns(claims), "the only column of amounts")


def recovery_columns(file: LoadedFile) -> list[FileColumn]:
    """Return the columns of amounts that are named as recoveries, whichever sign they are written with."""
    return [
        column
        for column in file.columns
        if is_amount_of_recoveries(column.name)
        and column.is_number
        and np.abs(column.distinct).max() > LARGEST_RECOVERY_FLAG
    ]


def _choose_net_amount(
    file: LoadedFile, candidates: list[FileColumn], recoveries: list[FileColumn], reason: str
) -> AmountChoice:
    """Return the claim amount net of the recoveries, unless a column may be net of them already."""
    recoveries = _without_parts(recoveries)
    if not recoveries:
        return _choose_amount(file, candidates, reason)
    subtracted = tuple(column for column in recoveries if np.nansum(column.values) > 0)
    names = listed([column.name for column in recoveries])
    for net in candidates if len(candidates) > 1 else ():
        others = [column for column in candidates if column is not net][:_MAX_PARTS_TRIED]
        for parts in chain.from_iterable(combinations(others, size) for size in range(1, len(others) + 1)):
            if _are_equal_amounts(net.values, AmountChoice((*parts, *recoveries), subtracted=subtracted).values):
                return AmountChoice((net,), f"the cost net of {names}", is_total=True)
    gross = _choose_amount(file, candidates, reason)
    if len(gross.columns) == 1 and not gross.is_sum_of_parts and re.search(MAY_BE_NET_NAME, name_words(gross.name)):
        return gross._replace(is_total=False)
    return gross._replace(
        columns=(*gross.columns, *recoveries), subtracted=subtracted, reason=f"{gross.reason}, net of the recoveries"
    )


def _without_parts(recoveries: list[FileColumn]) -> list[FileColumn]:
    """Return only the total if one column of recoveries is the sum of the others, and otherwise all of them."""
    for column in recoveries if len(recoveries) > 1 else ():
        if _are_equal_amounts(
            column.values, np.nansum([other.values for other in recoveries if other is not column], axis=0)
        ):
            return [column]
    return recoveries


def amount_columns(claims: LoadedFile, role_columns: list[FileColumn]) -> list[FileColumn]:
    """Return the columns of a claims file that could be all or part of the claim amount.

    Deductibles, sums insured, years, codes and rates are left out, unless their name also suggests a claim amount.
    """
    amounts = []
    for column in claims.columns:
        if column in role_columns or not _could_be_claim_amount(column):
            continue
        if column.has_hint(Hint.AMOUNT) or not (
            column.has_hint(Hint.NOT_TIME, Hint.YEAR, Hint.CODE, Hint.SHARE) or is_serial_number(column)
        ):
            amounts.append(column)
    return amounts


def _describe_fault(amount: AmountChoice, counts: Array, is_fitted: Array) -> str | None:
    """Return why `fit` would refuse a claim amount on the policies' rows, or None if it would not."""
    faulty_rows = {
        "is empty although there is a claim": np.isnan(amount.values) & (counts > 0),
        "has an amount but no claim": (amount.values > 0) & (counts == 0),
    }
    for fault, rows in faulty_rows.items():
        if row_count := (rows & is_fitted).sum():
            return f"{quoted(amount.name)} {fault} in {counted(row_count, 'row')}"
    for column in amount.columns:
        if column.defect:
            return column.defect.message.splitlines()[0].rstrip(".")
    return None


def _could_be_claim_amount(column: FileColumn) -> bool:
    has_other_name = column.has_hint(Hint.PAST, Hint.PREMIUM, Hint.IDENTIFIER) or is_claim_number(column.name)
    has_other_name = has_other_name or is_recovery(column.name) or is_measure_of_activity(column.name)
    is_day_number = (
        column.has_hint(Hint.DATE) and may_be_day_numbers(column) and "to date" not in name_words(column.name)
    )
    return not has_other_name and not is_day_number and is_large_amount(column)


def _matches_claim_counts(column: FileColumn, counts: Array) -> bool:
    """Return whether an amount is positive where there are claims, and nowhere else.

    If every tariff cell has claims, the values show nothing, so a name for a claim amount lowers the bar.
    """
    is_positive = column.values > 0
    is_named_cost = re.search(_COST_NAME, name_words(column.name)) or {Hint.CLAIM, Hint.AMOUNT} <= column.hints
    if is_named_cost and not is_positive[counts == 0].any() and is_positive.sum() > 0.5 * (counts > 0).sum():
        return True
    has_other_name = column.has_hint(Hint.NOT_TIME, Hint.TIME) and not column.has_hint(Hint.AMOUNT)
    return not has_other_name and amount_accompanies_count(RowSet.from_mask(counts > 0), column.positive_rows)


def _is_average(column: FileColumn, counts: Array, amounts: list[FileColumn]) -> bool:
    """Return whether an amount is an average per claim: another amount is its total, or `fit` would warn of it."""
    values = np.nan_to_num(column.values)
    others = [other for other in amounts if other is not column]
    if counts.max() > 1 and any(_are_equal_amounts(values * counts, other.values) for other in others):
        return True
    rows = np.flatnonzero(counts > 0)
    return any(check_amount_is_total(column.name, log_regression_sums(ClaimAmounts(rows, counts[rows], values[rows]))))


def _is_reserve(column: FileColumn) -> bool:
    return bool(re.search(_RESERVE_NAME, name_words(column.name)))


def _choose_amount(file: LoadedFile, candidates: list[FileColumn], reason: str) -> AmountChoice:
    """Return the only candidate, the total of the others, or paid plus reserve. Otherwise raise an error that asks."""
    candidates = _remove_copies(candidates)
    if len(candidates) == 1:
        return AmountChoice((candidates[0],), reason)
    if total := _find_total(candidates):
        return total
    non_reserves = [column for column in candidates if not _is_reserve(column)]
    if len(candidates) == 2 and len(non_reserves) == 1 and re.search(_PAID_NAME, name_words(non_reserves[0].name)):
        return AmountChoice(tuple(candidates), "the amount paid plus the outstanding reserve")
    names = listed([quoted(column.name) for column in candidates])
    example_sum = "+".join(column.name for column in candidates[:2])
    raise RatefitError(
        f"{file.name}: each of {names} could be the claim amount.\nName it with {argument('amount')}; or its parts, as "
        f"{argument('amount')} {quoted(example_sum)}; or draft the frequency alone, with "
        f"{argument('amount', _NO_AMOUNT)}."
    )


def _remove_copies(columns: list[FileColumn]) -> list[FileColumn]:
    """Return the columns in their order, without those that are a copy or a capped form of another."""
    originals: list[FileColumn] = []
    for column in sorted(columns, key=lambda column: -column.maximum):
        capped_originals = (np.minimum(original.values, column.maximum) for original in originals)
        if not any(_are_equal_amounts(column.values, capped) for capped in capped_originals):
            originals.append(column)
    return [column for column in columns if column in originals]


def _find_total(columns: list[FileColumn]) -> AmountChoice | None:
    """Return the largest column if it is the sum of some others, or is named as a total and is never below them."""
    largest = max(columns, key=lambda column: np.nansum(column.values))
    others = [column for column in columns if column is not largest][:_MAX_PARTS_TRIED]
    for size in range(len(others), 1, -1):
        for parts in combinations(others, size):
            if _are_equal_amounts(largest.values, np.nansum([part.values for part in parts], axis=0)):
                reason = f"the sum of {listed([part.name for part in parts])}"
                return AmountChoice((largest,), reason, is_total=True, is_sum_of_parts=True)
    is_never_below = all(
        (np.nan_to_num(other.values) <= np.nan_to_num(largest.values) + 0.01).all() for other in others
    )
    if is_never_below and re.search(_TOTAL_NAME, name_words(largest.name)):
        reason = f"the total claim amount, which includes {listed([other.name for other in others])}"
        return AmountChoice((largest,), reason, is_total=True)
    return None


def _are_equal_amounts(first: Array, second: Array) -> bool:
    """Return whether two amounts are equal in every row, apart from rounding. An empty cell counts as 0."""
    return bool(np.allclose(np.nan_to_num(first), np.nan_to_num(second), rtol=1e-3, atol=0.05))
