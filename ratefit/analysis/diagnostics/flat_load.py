"""Check that nil claims and the excess over the cap are spread evenly over the book, as a single load assumes."""

from collections.abc import Collection, Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ratefit.analysis.diagnostics.groups import VariableGroups
from ratefit.arrays import Array, sum_by
from ratefit.data.costs import ClaimAmounts
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.errors import quoted
from ratefit.notices import Notice, notice

_SIGNIFICANCE = 0.005  # for all the levels together, by Bonferroni's correction
_SMALL_COUNT_ALLOWANCE = 2  # claims, since the normal approximation is poor for small counts
_MIN_PREMIUM_ERROR = 0.05  # as a share of a level's premium
_MAX_ERROR_SHOWN = 99.0  # A level whose claims are all nil has an infinite error.


class _GroupSums(NamedTuple):
    """Weighted sums for each group of one variable. Those of several blocks add up field by field.

    A claim counts as nil if its entry has no positive amount. An entry that totals several claims hides some nil ones.
    """

    claims: Array
    nil_claims: Array
    single_claims: Array  # those that have an entry to themselves
    single_nil_claims: Array
    capped_cost: Array
    excess: Array
    capped_claims: Array  # the entries that exceed the cap


class _UnevenLevel(NamedTuple):
    """A level whose share of nil claims or of excess differs from the book's."""

    premium_error: float  # the level's premium over what its own share would give, less 1
    name: str
    share: float
    book_share: float

    @property
    def consequence(self) -> str:
        direction = "high" if self.premium_error > 0 else "low"
        return f"the premiums there are about {abs(self.premium_error):.0%} too {direction}"


def flat_load_notices(
    groups: Sequence[VariableGroups], severity_variables: Collection[str], policies: Dataset, cap: float | None
) -> Iterator[Notice]:
    """Yield a notice about the level that nil claims misprice most, and one about that which the cap misprices most."""
    if not groups:
        return
    sums = list(zip(groups, policies.blocks.total(_block_sums, groups, cap), strict=True))
    critical_z = NormalDist().inv_cdf(1 - _SIGNIFICANCE / 2 / sum(len(variable.labels) for variable in groups))
    uneven_nil = [
        _uneven_nil_level(variable_groups, totals.single_claims, totals.single_nil_claims, critical_z)
        for variable_groups, totals in sums
    ]
    # Only a severity that varies by the level takes its hidden nil claims for smaller claims.
    hidden_nil = [
        _uneven_nil_level(variable_groups, totals.claims, totals.nil_claims, critical_z)
        for variable_groups, totals in sums
        if variable_groups.variable in severity_variables
    ]
    uneven_excess = [_uneven_excess_level(variable_groups, totals, critical_z) for variable_groups, totals in sums]
    if worst := _most_mispriced(uneven_nil):
        yield _uneven_nil_notice(worst, policies)
    elif worst := _most_mispriced(hidden_nil):
        yield _hidden_nil_notice(worst)
    if worst := _most_mispriced(uneven_excess):
        yield notice(
            "uneven-excess",
            f"The excess over the cap is {worst.share:.1%} of the cost for {worst.name}, against "
            f"{worst.book_share:.1%} in the whole book. The large-loss load spreads it evenly, so {worst.consequence}. "
            "Raise the `cap` under `severity`, or remove it.",
        )


def _most_mispriced(levels: Sequence[_UnevenLevel | None]) -> _UnevenLevel | None:
    """Return the level with the largest premium error. The levels' own order settles a tie."""
    return max(filter(None, levels), key=lambda level: (abs(level.premium_error), level), default=None)


def _uneven_nil_notice(worst: _UnevenLevel, policies: Dataset) -> Notice:
    if policies.roles.join:
        remedy = f'with `where: "{policies.roles.amount_formula} > 0"` under `claims`'
    else:
        remedy = "by not counting them in the `claims` column"
    kind, advice = "nil", f"To correct this, leave nil claims out of the frequency too, {remedy}."
    if policies.roles.nets_recoveries:
        # A condition on the amount would drop the recoveries too.
        kind = "nil or negative"
        advice = "Remove from the data any claims that cost exactly 0. Keep the negative ones, which lower the cost."
    return notice(
        "uneven-nil-claims",
        f"{worst.share:.0%} of the claims are {kind} for {worst.name}, against {worst.book_share:.0%} in the whole "
        f"book. The load assumes the same share everywhere, so {worst.consequence}. {advice}",
    )


def _hidden_nil_notice(worst: _UnevenLevel) -> Notice:
    return notice(
        "hidden-nil-claims",
        "The amounts are totals for each row, so a nil claim is seen only if all the claims of its row are nil. That "
        f"is {'more' if worst.premium_error > 0 else 'less'} often so for {worst.name} than elsewhere, although the "
        f"load is the same, so {worst.consequence}. Give a claims file with a row for each claim, or count only the "
        "claims that have a cost in the `claims` column.",
    )


def _uneven_nil_level(
    groups: VariableGroups, claims: Array, nil_claims: Array, critical_z: float
) -> _UnevenLevel | None:
    """Return the level with the largest premium error from its nil claims, if that is material and significant.

    Significance is by the normal approximation to the binomial, at the whole book's share of nil claims.
    """
    with np.errstate(all="ignore"):
        book_share = nil_claims.sum() / claims.sum()
        std_error = np.sqrt(claims * book_share * (1 - book_share))
        is_significant = np.abs(nil_claims - claims * book_share) > critical_z * std_error + _SMALL_COUNT_ALLOWANCE
        return _worst_level(groups, is_significant, nil_claims / claims, book_share, sign=1)


def _uneven_excess_level(groups: VariableGroups, sums: _GroupSums, critical_z: float) -> _UnevenLevel | None:
    """Return the level with the largest premium error from its excess, if that is material and significant.

    The excess itself has too heavy a tail to test. So the test is of the number of capped claims, which under a flat
    load is binomial, in proportion to the capped cost.
    """
    with np.errstate(all="ignore"):
        cost_share = sums.capped_cost / sums.capped_cost.sum()
        expected = sums.capped_claims.sum() * cost_share
        surplus = sums.capped_claims - expected
        is_significant = np.abs(surplus) > critical_z * np.sqrt(expected * (1 - cost_share)) + _SMALL_COUNT_ALLOWANCE
        shares = sums.excess / (sums.capped_cost + sums.excess)
        book_share = sums.excess.sum() / (sums.capped_cost.sum() + sums.excess.sum())
        return _worst_level(groups, is_significant & (surplus * (shares - book_share) > 0), shares, book_share, sign=-1)


def _worst_level(
    groups: VariableGroups, is_significant: Array, shares: Array, book_share: float, sign: int
) -> _UnevenLevel | None:
    """Return the significant level with the largest premium error, if that is material.

    The premium is multiplied by 1 - share for nil claims, where `sign` is 1, and divided by it for the excess.
    """
    errors = np.where(is_significant, ((1 - book_share) / (1 - shares)) ** sign - 1, 0.0).clip(max=_MAX_ERROR_SHOWN)
    worst = int(np.abs(errors).argmax())
    if not abs(errors[worst]) > _MIN_PREMIUM_ERROR:
        return None
    name = f"{groups.variable} {quoted(groups.labels[worst])}"
    return _UnevenLevel(errors[worst], name, shares[worst], book_share)


def _block_sums(policies: Records, groups: Sequence[VariableGroups], cap: float | None) -> tuple[_GroupSums, ...]:
    """Return one block's sums for each variable."""
    assert policies.claim_amounts is not None
    # The amounts are not developed, so that a claim below the cap has no excess.
    row, claims, amount = policies.claim_amounts.row, policies.claim_amounts.claims, policies.claim_amounts.trended
    capped_cost = ClaimAmounts(row, claims, amount).capped(cap)
    excess = amount.clip(min=0) - capped_cost
    is_nil, is_single = amount <= 0, claims == 1
    columns = (claims, claims * is_nil, is_single, is_single & is_nil, capped_cost, excess, excess > 0)
    weighted_columns = [policies.weight[row] * column for column in columns]
    covariates = policies.covariates.take(row)
    sums = []
    for variable_groups in groups:
        codes = variable_groups.row_codes(covariates)
        sums.append(_GroupSums(*(sum_by(codes, column, len(variable_groups.labels)) for column in weighted_columns)))
    return tuple(sums)
