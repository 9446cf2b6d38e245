"""Check that frequent claimers have claims of the usual size, as experience rating on claim counts assumes."""

from collections.abc import Iterator

import numpy as np

from ratefit.analysis.diagnostics.fitted_claims import expected_claims
from ratefit.analysis.diagnostics.ratio_sums import compare_groups, ratio_sums
from ratefit.arrays import Array, sum_by
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.notices import Notice, notice
from ratefit.tariff.fitted import FittedTariff

_BINS = 60
_LOG_RATIO_RANGE = 3.0  # The log of (1 + claims) / (1 + expected claims) is binned up to this far from 0.
_CRITICAL_Z = 4.0
_MIN_DIFFERENCE = 0.1  # between the two halves' mean claims, which puts each about 5% from the average


def claim_size_notices(tariff: FittedTariff, policies: Dataset, cap: float | None) -> Iterator[Notice]:
    """Yield a notice if a panel model's most frequent claimers differ from the others in their capped cost per claim.

    The policies are ordered by their claims over those expected, and split into two groups with about equal claims.
    """
    if not tariff.cost or not tariff.model.is_panel:
        return
    sums = policies.blocks.total(_sums_by_experience, tariff, cap)
    first_frequent_bin = int(np.abs(np.cumsum(sums[0]) - sums[0].sum() / 2).argmin()) + 1
    ratio, z = compare_groups(sums[:, first_frequent_bin:].sum(axis=1), sums[:, :first_frequent_bin].sum(axis=1))
    if abs(z) > _CRITICAL_Z and abs(ratio - 1) > _MIN_DIFFERENCE:
        yield notice(
            "experience-ignores-claim-size",
            f"The claims of the policies that claim most often cost {abs(ratio - 1):.0%} "
            f"{'more' if ratio > 1 else 'less'} than the others, for the same rating values. Experience rating uses "
            f"only the number of claims, so it {'undercharges' if ratio > 1 else 'overcharges'} frequent claimers. The "
            "a priori premiums are not affected.",
        )


def _sums_by_experience(records: Records, tariff: FittedTariff, cap: float | None) -> Array:
    """Return the `ratio_sums` of a block's capped cost, with the policies binned by their experience."""
    assert tariff.cost is not None and records.claim_amounts is not None
    row, claims = records.claim_amounts.row, records.claim_amounts.claims
    severities = np.nan_to_num(tariff.cost.severity.expected(records.take_without_amounts(row)))
    actual_cost, expected_cost = (
        records.sum_by_unit(sum_by(row, cost, len(records)))
        for cost in (records.claim_amounts.capped(cap), claims * severities)
    )
    counts = records.sum_by_unit(records.response)
    log_ratio = np.log1p(counts) - np.log1p(records.sum_by_unit(expected_claims(records, tariff)))
    bins = np.clip((log_ratio / _LOG_RATIO_RANGE + 1) * _BINS / 2, 0, _BINS - 1).astype(np.intp)
    return ratio_sums(bins, _BINS, records.unit_weight(), counts, actual_cost, expected_cost)
