"""This module finds the column of claim counts.

There are three kinds of evidence: a name that suggests claims, an amount that is positive on the same rows, and
growth with the exposure.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.columns.hints import Hint, is_plain_claim_count
from ratefit.drafting.column_stats import (
    amount_accompanies_count,
    estimate_elasticity,
    is_amount_like,
    is_large_amount,
    is_serial_number,
)
from ratefit.drafting.columns import FileColumn, RowSet
from ratefit.drafting.reading import LoadedFile
from ratefit.drafting.roles.cover_dates import cover_date_candidates
from ratefit.drafting.roles.exposure_columns import find_part_year_pattern
from ratefit.errors import RatefitError, listed, quoted
from ratefit.wording import argument

# These meanings of a name suggest a claim count. The strongest comes first.
_CLAIM_COUNT_HINTS = (Hint.CLAIM, Hint.EVENT, Hint.FREQUENCY)
# An elasticity to the exposure that is significantly above this shows growth, and one significantly below shows none.
_MIN_ELASTICITY = 0.15
_FIRST_ROWS = 20
_MIN_ZERO_SHARE = 0.25
_MIN_ROWS_EXPECTED_ABOVE = 10
# A few counts may be negative, because they reverse a claim.
_MAX_NEGATIVE_SHARE = 0.05


class ClaimCountChoice(NamedTuple):
    """The column of claim counts, with the reason for choosing it."""

    column: FileColumn
    reason: str


class _CountCandidate(NamedTuple):
    """A column that could be the claim count, with the evidence for it.

    Attributes:
        forms: The column itself, and any copies, 0/1 flags and capped forms of it.
        amount: A column of amounts that is positive on the same rows.
        has_count_shape: Whether its distribution is like that of claim counts on single policies.
        grows_with_exposure: Whether it grows significantly with some candidate for the exposure.
        is_unrelated_to_exposure: Whether there are such candidates, and it clearly grows with none of them.
    """

    column: FileColumn
    forms: list[FileColumn]
    amount: FileColumn | None
    has_count_shape: bool
    grows_with_exposure: bool
    is_unrelated_to_exposure: bool


def find_claim_counts(book: LoadedFile, claims_argument: str | None, amount: FileColumn | None) -> ClaimCountChoice:
    """Return the column of claim counts that the user named, or else the one that the evidence points to.

    `amount` is the column of claim amounts, if the user named one. An error asks the user to choose if several
    columns are plausible, or none is.
    """
    if claims_argument is not None:
        column = book.find_column(claims_argument, argument("claims"))
        if not _could_be_count(column):
            raise RatefitError(f"{argument('claims')}: {_explain_not_a_count(column)}")
        return ClaimCountChoice(column, f"as given by {argument('claims')}")

    candidates = _count_candidates(book, amount)
    with_amount = [candidate for candidate in candidates if candidate.has_count_shape and candidate.amount]
    growing = [candidate for candidate in candidates if candidate.has_count_shape and candidate.grows_with_exposure]
    if named := _named_as_claims(candidates, any_has_amount=bool(with_amount)):
        return _choose_by_name(book, named, with_amount, growing)
    if len(with_amount) == 1:
        (candidate,) = with_amount
        # A 0/1 flag with an amount might be an optional cover and its limit.
        if candidate.amount and (candidate.column.maximum > 1 or amount):
            reason = f"a count, with a claim amount in {candidate.amount.name} only where it is not 0"
            return ClaimCountChoice(candidate.column, reason)
    if len(growing) == 1 and not with_amount:
        return ClaimCountChoice(growing[0].column, "the only count that grows with the exposure")
    if len(growing) > 1 and not with_amount and (total := _find_total([candidate.column for candidate in growing])):
        return total
    raise _no_clear_count_error(book, with_amount or growing or list(filter(_is_plausible, candidates)))


def _count_candidates(book: LoadedFile, named_amount: FileColumn | None) -> list[_CountCandidate]:
    """Return the distinct columns that could be the claim count, in file order, each with its evidence."""
    count_columns = [
        column
        for column in book.columns
        if column is not named_amount and _could_be_count(column) and not _has_another_meaning(column)
    ]
    if named_amount:
        amounts = [named_amount]
    else:
        amounts = [column for column in book.columns if is_amount_like(column) and not column.has_hint(Hint.PAST)]
    forms = _group_equivalent_counts(count_columns)
    exposures = _possible_exposures(book)
    return [_assess_count(column, forms[column], amounts, exposures) for column in count_columns if column in forms]


def _possible_exposures(book: LoadedFile) -> list[Array]:
    """Return the values of whatever looks like the exposure before the claims are known."""
    exposures = [
        column.values
        for column in book.columns
        if column.is_number and (column.has_hint(Hint.EXPOSURE) or find_part_year_pattern(column))
    ]
    return exposures + [period.values for period in cover_date_candidates(book.columns, np.zeros(book.row_count))]


def _assess_count(
    column: FileColumn, forms: list[FileColumn], amounts: list[FileColumn], exposures: list[Array]
) -> _CountCandidate:
    """Return a count with its evidence, given the columns that might be its claim amount and its exposure."""
    matching_amounts = (
        amount
        for amount in amounts
        if amount is not column and amount_accompanies_count(column.positive_rows, amount.positive_rows)
    )
    elasticities = [
        estimate_elasticity(np.nan_to_num(column.values), exposure)
        for exposure in exposures
        if exposure is not column.values
    ]
    never_grows = all(elasticity.is_below(_MIN_ELASTICITY) for elasticity in elasticities)
    return _CountCandidate(
        column,
        forms,
        amount=next(matching_amounts, None),
        has_count_shape=_has_claim_count_distribution(column),
        grows_with_exposure=any(elasticity.is_above(_MIN_ELASTICITY, std_errors=3) for elasticity in elasticities),
        is_unrelated_to_exposure=bool(elasticities) and never_grows,
    )


def _named_as_claims(candidates: list[_CountCandidate], any_has_amount: bool) -> list[_CountCandidate]:
    """Return the candidates with the strongest kind of name for claims, apart from those that their values rule out.

    The name of a flag or a copy counts for the column that it was made from. `any_has_amount` says whether some
    candidate has both a claim amount and the distribution of a claim count.
    """
    eligible = []
    for candidate in candidates:
        # Claim-free years and past claims are named for claims too, but do not grow with the exposure.
        has_evidence_against = candidate.is_unrelated_to_exposure or (any_has_amount and not candidate.has_count_shape)
        if candidate.amount or not has_evidence_against:
            eligible.append(candidate)
    for hint in _CLAIM_COUNT_HINTS:
        if named := [candidate for candidate in eligible if any(form.has_hint(hint) for form in candidate.forms)]:
            return named
    return []


def _choose_by_name(
    book: LoadedFile, named: list[_CountCandidate], with_amount: list[_CountCandidate], growing: list[_CountCandidate]
) -> ClaimCountChoice:
    """Return the one column that is named for claims, or the total of several.

    An error asks the user to choose if there is no such column, or if the values give stronger evidence for another.
    """
    named_by_column = {candidate.column: candidate for candidate in named}
    choice = _find_total(list(named_by_column))
    if choice is None:
        raise _ambiguous_count_error(book, list(named_by_column))
    column, reason = choice
    chosen = named_by_column[column]
    if chosen.amount:
        reason += f", and {chosen.amount.name} is its claim amount"
    elif with_amount or not (chosen.has_count_shape and chosen.grows_with_exposure):
        others = [other.column for other in with_amount or growing if not _never_exceeds(other.column, column)]
        if others:
            raise _ambiguous_count_error(book, list(dict.fromkeys([*named_by_column, *others])))
    if column.maximum == 1:
        reason += "; it is only ever 0 or 1, so give the full count instead if a policy can have more claims"
    return ClaimCountChoice(column, reason)


def _find_total(columns: list[FileColumn]) -> ClaimCountChoice | None:
    """Return the only column, or the one that includes the claims of all the others, or None if there is none."""
    if len(columns) == 1:
        return ClaimCountChoice(columns[0], "a count whose name suggests claims")
    for column in columns:
        others = [other for other in columns if other is not column]
        names = listed([other.name for other in others], 4)
        sum_of_others = np.nansum([other.values for other in others], axis=0)
        if len(others) > 1 and np.array_equal(sum_of_others, np.nan_to_num(column.values)):
            return ClaimCountChoice(column, f"the sum of {names}")
        if is_plain_claim_count(column.name) and all(
            _never_exceeds(other, column) and not is_plain_claim_count(other.name) for other in others
        ):
            return ClaimCountChoice(column, f"the count of all claims, which includes {names}")
    for column in columns:
        others = [other for other in columns if other is not column]
        if all(_is_part_of(other, column) for other in others):
            names = listed([other.name for other in others], 4)
            return ClaimCountChoice(column, f"the whole count: on no row is it below {names}")
    return None


def _is_part_of(part: FileColumn, whole: FileColumn) -> bool:
    """Return whether one count never exceeds another, although it would on several rows if the two were independent."""
    rows_expected_above = (part.values > 0).sum() * (np.nan_to_num(whole.values) == 0).mean()
    return _never_exceeds(part, whole) and rows_expected_above >= _MIN_ROWS_EXPECTED_ABOVE


def _group_equivalent_counts(columns: list[FileColumn]) -> dict[FileColumn, list[FileColumn]]:
    """Return each distinct count with all its forms: itself, and its copies, 0/1 flags and capped forms.

    The key of a group is the form with the highest maximum, and among those the one with the best name.
    """

    def preference(column: FileColumn) -> tuple[float, bool, bool]:
        return -column.maximum, not column.has_hint(*_CLAIM_COUNT_HINTS), not column.has_hint(Hint.COUNT)

    groups: dict[FileColumn, list[FileColumn]] = {}
    # A count's forms are all positive on the same rows, and must agree on the first few before the rest are compared.
    originals_by_rows = defaultdict[RowSet, list[FileColumn]](list)
    first_values = {column: np.nan_to_num(column.values[:_FIRST_ROWS]).tolist() for column in columns}

    def is_form_of(column: FileColumn, original: FileColumn, cap: float) -> bool:
        pairs = zip(first_values[original], first_values[column], strict=True)
        if any(min(whole, cap) != value for whole, value in pairs):
            return False
        return np.array_equal(np.minimum(np.nan_to_num(original.values), cap), np.nan_to_num(column.values))

    for column in sorted(columns, key=preference):
        originals, cap = originals_by_rows[column.positive_rows], column.maximum
        original = next((original for original in originals if is_form_of(column, original, cap)), column)
        if original is column:
            originals.append(column)
        groups.setdefault(original, []).append(column)
    return groups


def _could_be_count(column: FileColumn) -> bool:
    if not column.is_integer or column.maximum <= 0:
        return False
    return bool(column.counts[column.distinct < 0].sum() <= _MAX_NEGATIVE_SHARE * column.counts.sum())


def _is_plausible(candidate: _CountCandidate) -> bool:
    return candidate.has_count_shape or candidate.column.has_hint(Hint.TARGET, Hint.COUNT, *_CLAIM_COUNT_HINTS)


def _has_another_meaning(column: FileColumn) -> bool:
    """Return whether a column holds past claims, amounts, identifiers or dates, even if its name mentions claims."""
    if column.has_hint(Hint.PAST, Hint.PREMIUM, Hint.EXPOSURE, Hint.IDENTIFIER) or column.kind == "date":
        return True
    if column.has_hint(Hint.NOT_TIME) and not column.has_hint(Hint.CLAIM):
        return True
    # The claim counts of a frequency table look like serial numbers too, but they start from 0.
    if is_serial_number(column) and column.minimum > 0:
        return True
    if not column.is_number:
        return column.has_hint(Hint.AMOUNT)
    is_large = is_large_amount(column)
    is_named_count = column.has_hint(Hint.COUNT) or (column.has_hint(Hint.EVENT) and not is_large)
    if column.has_hint(Hint.AMOUNT) and not is_named_count:
        return True
    zero_or_empty_share = (column.values == 0).mean() + (~column.is_filled).mean()
    return bool(is_large and zero_or_empty_share > 0.3)


def _has_claim_count_distribution(column: FileColumn) -> bool:
    """Return whether many rows are 0, and the number of rows falls from 0 to 1 to 2, as with claim counts."""
    counts = np.nan_to_num(column.values).clip(0, 3).astype(np.intp)
    zeros, ones, twos, _ = np.bincount(counts, minlength=4)
    has_many_zeros = zeros >= _MIN_ZERO_SHARE * len(counts)
    # The margins allow for chance in a small sample, and for a book with a high frequency.
    is_decreasing = zeros >= 0.5 * ones and ones >= 0.8 * twos
    return bool(has_many_zeros and ones > 0 and is_decreasing)


def _never_exceeds(column: FileColumn, total: FileColumn) -> bool:
    return bool((np.nan_to_num(column.values) <= np.nan_to_num(total.values)).all())


def _explain_not_a_count(column: FileColumn) -> str:
    """Return a message that says why a column cannot be the claim count."""
    if column.defect:
        return column.defect.message
    if column.is_number:
        invalid = column.distinct[(column.distinct % 1 != 0) | (column.distinct < 0)]
        finding = f"has {invalid[0]:g}" if len(invalid) else "is 0 throughout"
    elif words := [label for label in column.labels if label and not label.isdigit()]:
        finding = f"has {quoted(words[0])}"
    elif column.distinct_count:
        finding = f"holds {column.kind}s"
    else:
        finding = "is empty"
    advice = "If it is the claim count, recode it."
    return f"{quoted(column.name)} {finding}, and a count is a whole number from 0 up. {advice}"


def _ambiguous_count_error(book: LoadedFile, columns: list[FileColumn]) -> RatefitError:
    return RatefitError(
        f"{book.name}: each of {_quoted_names(columns)} could be the claim count.\n"
        f"Name the column with {argument('claims')}."
    )


def _no_clear_count_error(book: LoadedFile, plausible: list[_CountCandidate]) -> RatefitError:
    """Return the error for a file with no clear claim count, with the fault of any column named for claims."""
    if plausible:
        names = _quoted_names([candidate.column for candidate in plausible])
        finding = f"no column is clearly the claim count. It could be {names}"
    else:
        names = _quoted_names(book.columns)
        finding = f"no column looks like a claim count, with whole numbers from 0 up. The columns are {names}"
    advice = f"Name the column with {argument('claims')}."
    for column in book.columns:
        if column.has_hint(Hint.CLAIM) and not _has_another_meaning(column) and not _could_be_count(column):
            advice = f"{_explain_not_a_count(column)} {advice}"
            break
    return RatefitError(f"{book.name}: {finding}.\n{advice}")


def _quoted_names(columns: list[FileColumn]) -> str:
    return listed([quoted(column.name) for column in columns], 30)
