"""Check that nil claims are equally common in every part of the book, as a single load assumes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ratefit.analysis.diagnostics.groups import VariableGroups
from ratefit.arrays import Array, sum_by
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.errors import quoted
from ratefit.notices import Notice, notice

_CRITICAL_Z = 4.0  # standard errors; it is high because many levels are tested
_SMALL_COUNT_ALLOWANCE = 2  # claims, since the normal approximation is poor for small counts
_MIN_PREMIUM_ERROR = 0.1  # as a share of a level's premium


class _UnevenLevel(NamedTuple):
    """A level whose share of nil claims differs from the book's. The worst level sorts last."""

    premium_error: float
    variable: str
    label: str
    nil_share: float
    book_nil_share: float


def nil_claim_notices(groups: Sequence[VariableGroups], policies: Dataset) -> Iterator[Notice]:
    """Yield a notice about the level whose premium is most wrong because of its share of nil claims, if any is."""
    if not groups:
        return
    uneven_levels = []
    for variable_groups, counts in zip(groups, policies.blocks.total(_claim_counts, groups), strict=True):
        if level := _most_uneven_level(variable_groups, *counts):
            uneven_levels.append(level)
    if not uneven_levels:
        return
    worst = max(uneven_levels)
    direction = "high" if worst.nil_share > worst.book_nil_share else "low"
    if policies.roles.join:
        remedy = f'with `where: "{" + ".join(policies.roles.amount)} > 0"` under `claims`'
    else:
        remedy = "by not counting them in the `claims` column"
    yield notice(
        "uneven-nil-claims",
        f"{worst.nil_share:.0%} of the claims are nil for {worst.variable} {quoted(worst.label)}, against "
        f"{worst.book_nil_share:.0%} in the whole book. The load assumes the same share everywhere, so the premiums "
        f"there are too {direction}. To correct this, leave nil claims out of the frequency too, {remedy}.",
    )


def _most_uneven_level(groups: VariableGroups, claims: Array, nil_claims: Array) -> _UnevenLevel | None:
    """Return a variable's level with the largest premium error, if that is both material and significant.

    Significance is by the normal approximation to the binomial, at the whole book's share of nil claims.
    """
    book_share = nil_claims.sum() / claims.sum()
    with np.errstate(all="ignore"):
        std_error = np.sqrt(claims * book_share * (1 - book_share))
        is_significant = np.abs(nil_claims - claims * book_share) > _CRITICAL_Z * std_error + _SMALL_COUNT_ALLOWANCE
        premium_error = np.where(is_significant, np.abs((1 - nil_claims / claims) / (1 - book_share) - 1), 0)
    worst = int(premium_error.argmax())
    if premium_error[worst] > _MIN_PREMIUM_ERROR:
        nil_share = nil_claims[worst] / claims[worst]
        return _UnevenLevel(premium_error[worst], groups.variable, groups.labels[worst], nil_share, book_share)
    return None


def _claim_counts(policies: Records, groups: Sequence[VariableGroups]) -> tuple[Array, ...]:
    """Return, for each variable, one block's claims and nil claims in each group, with shape (2, groups)."""
    assert policies.claim_amounts is not None
    row, claims, amount = policies.claim_amounts
    covariates = policies.covariates.take(row)
    all_claims = policies.weight[row] * claims
    nil_claims = all_claims * (amount == 0)
    counts = []
    for variable_groups in groups:
        codes = variable_groups.row_codes(covariates)
        group_count = len(variable_groups.labels)
        counts.append(np.array([sum_by(codes, all_claims, group_count), sum_by(codes, nil_claims, group_count)]))
    return tuple(counts)
