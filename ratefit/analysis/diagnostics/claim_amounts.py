"""Check the claim amounts for placeholders, token amounts, and single claims that dominate the book or a level."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ratefit.analysis.diagnostics.groups import VariableGroups
from ratefit.arrays import Array, sum_by
from ratefit.data.costs import MATERIAL_SHARE
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.errors import counted, quoted
from ratefit.notices import Notice, notice
from ratefit.parallel.context import compute
from ratefit.tariff.fitted import FittedTariff
from ratefit.values import plain_number

_MAX_CLAIMS_IN_ROW = 5  # A row with more claims is a tariff cell or a fleet, and its total is no single claim.
_MIN_CLAIMS = 10  # With fewer, any claim is a large part of the cost.
_ALL_NINES = re.compile(r"9{4,}(\.9+)?")
_NEGATIVE_PLACEHOLDERS = 1 - 10.0 ** np.arange(3, 10)  # from -999
_PLACEHOLDER_GAP = 3  # An amount of nines is suspect if it is this many times the largest other amount.
_MIN_REPEATS = 3  # It is also suspect if it occurs this often, and far more often than other large amounts do.
_MIN_BOOK_SHARE = 0.1  # of the cost; a dominant claim has at least this, and stands far above the next largest
_DOMINANT_GAP = 8
_MIN_LEVEL_SHARE = 0.5
_MIN_LEVEL_MULTIPLE = 30  # of the book's mean claim
_MIN_LEVEL_SEVERITY = 1.25  # times the book's mean claim; a level that is fitted below this has not followed its claim
_TOKEN_SHARE_OF_MEDIAN = 0.005  # A token amount, such as a reserve of 1, is at most this share of the median claim.
_MIN_TOKEN_SHARE = 0.01  # of the claims
_RESIDUE_SHARE_OF_MEDIAN = 1e-7
_REMEDY = (
    "If the amount is wrong, correct it. A `cap` under `severity` keeps it out of the relativities, but not out of the "
    "load. A condition on the amount under `where` leaves the claim out altogether."
)


def claim_amount_notices(
    severity: FittedTariff, groups: Sequence[VariableGroups], policies: Dataset, cap: float | None
) -> Iterator[Notice]:
    """Yield the notices about amounts that are implausibly large or small. A level is named only if the book is not."""
    amounts = policies.blocks.reduce_remote(_single_claim_amounts)
    large_notice, token_notice = compute(_check_amounts, amounts, policies.claim_locations)
    yield from filter(None, [large_notice, token_notice])
    if policies.roles.nets_recoveries:
        yield from _negative_placeholder_notices(policies)
    rated_groups = [variable_groups for variable_groups in groups if variable_groups.variable in severity.variables]
    if not large_notice and rated_groups:
        yield from _dominated_level_notices(severity, rated_groups, policies, cap)


def _negative_placeholder_notices(policies: Dataset) -> Iterator[Notice]:
    """Yield a notice if several claims have an amount such as -9999, which is being netted off as a recovery."""
    for amount, count in zip(_NEGATIVE_PLACEHOLDERS, policies.blocks.total(_count_negative_placeholders), strict=True):
        if count >= _MIN_REPEATS:
            yield notice(
                "placeholder-amount",
                f"The amount {amount:,.0f} looks like a placeholder, but is taken off the cost as a recovery "
                f"({counted(count, 'such claim')}). The premiums may be far too low. Replace it with the true amount "
                "or an estimate.",
            )


def _count_negative_placeholders(policies: Records) -> Array:
    assert policies.claim_amounts is not None
    return np.asarray((policies.claim_amounts.amount[:, None] == _NEGATIVE_PLACEHOLDERS).sum(axis=0))


def _single_claim_amounts(policies: Records) -> tuple[list[Array], float]:
    """Return a block's positive amounts for entries with at most a few claims, and its whole positive cost."""
    assert policies.claim_amounts is not None
    row, claims, amount, _ = policies.claim_amounts
    return [amount[(amount > 0) & (claims <= _MAX_CLAIMS_IN_ROW)]], float(policies.weight[row] @ amount.clip(min=0))


def _check_amounts(
    amounts_and_cost: tuple[list[Array], float], locations: dict[float, str]
) -> tuple[Notice | None, Notice | None]:
    """Return any notice about the book's largest amounts, and any about its smallest."""
    blocks, total_cost = amounts_and_cost
    amounts = np.concatenate(blocks)
    if len(amounts) < _MIN_CLAIMS:
        return None, None
    distinct, counts = np.unique(amounts, return_counts=True)
    large_notice = _placeholder_notice(distinct, counts, total_cost, locations)
    large_notice = large_notice or _dominant_claim_notice(distinct, counts, total_cost, locations)
    return large_notice, _token_amount_notice(distinct, counts, float(np.median(amounts)))


def _placeholder_notice(
    distinct: Array, counts: Array, total_cost: float, locations: dict[float, str]
) -> Notice | None:
    """Return a notice if an amount such as 9999999 stands far above the others, or occurs suspiciously often."""
    candidates = np.flatnonzero((distinct >= 9999) & (np.floor(distinct) % 1000 == 999))
    nines = [index for index in candidates.tolist() if _ALL_NINES.fullmatch(plain_number(distinct[index]))]
    others = np.delete(np.arange(len(distinct)), nines)
    for index in reversed(nines) if len(others) else ():
        stands_out = distinct[index] >= _PLACEHOLDER_GAP * distinct[others[-1]]
        is_repeated = counts[index] >= _MIN_REPEATS * np.median(counts[others[-len(others) // 10 :]])
        share = distinct[index] * counts[index] / total_cost
        if (stands_out or is_repeated) and share > MATERIAL_SHARE:
            return _located_notice(
                notice(
                    "placeholder-amount",
                    f"the amount {distinct[index]:,.15g} looks like a placeholder, and it makes up {share:.1%} of the "
                    f"cost ({counted(counts[index], 'such claim')}). The premiums may be far too high. Replace it with "
                    "the true amount or an estimate. A condition on the amount under `where` leaves such claims out "
                    "altogether.",
                ),
                locations.get(distinct[index]),
            )
    return None


def _dominant_claim_notice(
    distinct: Array, counts: Array, total_cost: float, locations: dict[float, str]
) -> Notice | None:
    """Return a notice if one of the three largest amounts is far above the next, and has a large share of the cost."""
    for index in range(len(distinct) - 1, max(len(distinct) - 4, 0), -1):
        share = distinct[index:] @ counts[index:] / total_cost
        claim_count = counts[index:].sum()
        is_rare = claim_count <= max(3, 0.01 * counts.sum())
        if is_rare and share >= _MIN_BOOK_SHARE and distinct[index] >= _DOMINANT_GAP * distinct[index - 1]:
            subject = f"this claim of {distinct[-1]:,.2f}"
            if claim_count > 1:
                subject += f", with {counted(claim_count - 1, 'other')} like it,"
            return _located_notice(
                notice(
                    "dominant-claim",
                    f"{subject} makes up {share:.1%} of the cost, and the next largest is {distinct[index - 1]:,.2f}. "
                    f"The premiums depend heavily on it. {_REMEDY}",
                ),
                locations.get(distinct[-1]),
            )
    return None


def _token_amount_notice(distinct: Array, counts: Array, median: float) -> Notice | None:
    """Return a notice if many claims have one tiny amount, or if some are too small to be money."""
    is_common = counts >= max(_MIN_REPEATS, _MIN_TOKEN_SHARE * counts.sum())
    is_token = (is_common & (distinct <= _TOKEN_SHARE_OF_MEDIAN * median)) | (
        distinct <= _RESIDUE_SHARE_OF_MEDIAN * median
    )
    if not is_token.any():
        return None
    largest_token = distinct[is_token].max()
    return notice(
        "token-amounts",
        f"{counted(counts[distinct <= largest_token].sum(), 'claim')} cost {largest_token:.3g} or less, against a "
        f"median of {median:,.2f}. If such amounts stand for nil or for a reserve that is not yet set, they distort "
        "the severity's distribution and its intervals. Correct them to 0 or to an estimate, or leave them out with a "
        "condition on the amount under `where`.",
    )


def _dominated_level_notices(
    severity: FittedTariff, groups: Sequence[VariableGroups], policies: Dataset, cap: float | None
) -> Iterator[Notice]:
    """Yield a notice about the level whose severity depends most on one huge claim, if there is such a level."""
    findings = []
    level_sums = policies.blocks.total(_level_sums, severity, groups, cap)
    for variable_groups, ((claims, cost, fitted_cost), block_maxima) in zip(groups, level_sums, strict=True):
        largest = np.max(block_maxima, axis=0)
        capped_largest = largest.clip(max=cap or np.inf)
        mean_claim = cost.sum() / claims.sum()
        is_dominant = capped_largest > np.maximum(_MIN_LEVEL_MULTIPLE * mean_claim, _MIN_LEVEL_SHARE * cost)
        is_followed = fitted_cost > _MIN_LEVEL_SEVERITY * mean_claim * claims
        for level in np.flatnonzero(is_dominant & is_followed & (claims >= _MIN_CLAIMS)).tolist():
            level_name = f"{variable_groups.variable} {quoted(variable_groups.labels[level])}"
            findings.append((capped_largest[level] / cost[level], largest[level], level_name, claims[level]))
    if findings:
        share, amount, level_name, claim_count = max(findings)
        message = (
            f"one claim of {amount:,.2f} makes up {share:.0%} of the {'capped cost' if cap else 'cost'} of the "
            f"{counted(claim_count, 'claim')} with {level_name}, so that level's severity depends heavily on it. "
            f"{_REMEDY}"
        )
        yield _located_notice(notice("dominant-claim", message), policies.claim_locations.get(amount))


def _level_sums(
    policies: Records, severity: FittedTariff, groups: Sequence[VariableGroups], cap: float | None
) -> tuple[tuple[Array, list[Array]], ...]:
    """Return, for each variable, a block's claims, capped cost and fitted cost by group, and its largest claims.

    The largest claim of each group is in a list, so that adding up the blocks collects them.
    """
    assert policies.claim_amounts is not None
    row, claims, amount, _ = policies.claim_amounts
    rows_of_claims = policies.take_without_amounts(row)
    columns = (claims, policies.claim_amounts.capped(cap), claims * np.nan_to_num(severity.expected(rows_of_claims)))
    sums = []
    for variable_groups in groups:
        codes, size = variable_groups.row_codes(rows_of_claims.covariates), len(variable_groups.labels)
        largest = np.zeros(size)
        np.maximum.at(largest, codes, amount * (claims <= _MAX_CLAIMS_IN_ROW))
        totals = np.array([sum_by(codes, rows_of_claims.weight * column, size) for column in columns])
        sums.append((totals, [largest]))
    return tuple(sums)


def _located_notice(item: Notice, location: str | None) -> Notice:
    """Return a notice whose message continues a location, with that location before it, or else with a capital."""
    if location is None:
        return replace(item, message=item.message[0].upper() + item.message[1:])
    return replace(item, message=f"{location}: {item.message}").with_location()
