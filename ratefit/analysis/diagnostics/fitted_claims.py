"""Hold each record's actual and expected claims, with their variance, for the checks that a fit makes of its tariff.

The variance does not rest on the model's family. It is the larger of two moment estimates: phi x mu, as under
quasi-Poisson, and mu + alpha x mu x M, as under a negative binomial, where M is the expected claims of the whole
policy.
"""

from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, sum_by
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.parallel.partitions import Partitions
from ratefit.tariff.fitted import FittedTariff


class FittedClaims(NamedTuple):
    """A block of records with three weighted values for each. Sums of `variance` allow for the rows of a policy."""

    records: Records
    actual: Array
    expected: Array
    variance: Array
    claim_rows: Array  # the positions where `actual` is not 0

    def sums_by(self, codes: Array, group_count: int) -> Array:
        """Return the actual claims, the expected claims and the variance of each group, with shape (3, groups)."""
        actual = sum_by(codes[self.claim_rows], self.actual[self.claim_rows], group_count)
        return np.array([actual, *(sum_by(codes, column, group_count) for column in (self.expected, self.variance))])


class Overdispersion(NamedTuple):
    """The moment estimates of phi and alpha."""

    phi: float
    alpha: float

    def fitted_claims(self, records: Records, expected: Array) -> FittedClaims:
        policy_expected = expected if records.policy is None else records.sum_by_unit(expected)[records.policy]
        variance = expected * np.maximum(self.phi, 1 + self.alpha * policy_expected)
        weight = records.weight
        claim_rows = np.flatnonzero(records.response)
        return FittedClaims(records, weight * records.response, weight * expected, weight * variance, claim_rows)


def expected_claims(records: Records, tariff: FittedTariff) -> Array:
    """Return each record's expected claims, scaled so that those of the fitted book total its actual claims."""
    return np.asarray(np.nan_to_num(tariff.expected(records)) * records.exposure / tariff.balance)


def fit_claims(tariff: FittedTariff, dataset: Dataset) -> tuple[Partitions[FittedClaims], Overdispersion]:
    """Return the fitted claims of the records that a frequency model was fitted to, and their overdispersion."""
    blocks = dataset.blocks.map(lambda records: (records, expected_claims(records, tariff)))
    claims, residual_squares, expected_squares = blocks.total(lambda block: _moment_sums(*block))
    overdispersion = Overdispersion(
        phi=max(residual_squares / claims, 1.0), alpha=max((residual_squares - claims) / expected_squares, 0.0)
    )
    return blocks.map(lambda block: overdispersion.fitted_claims(*block)), overdispersion


def _moment_sums(records: Records, expected: Array) -> Array:
    """Return the weighted sums, over independent units, of the claims, the squared residual and the squared mean."""
    actual, expected = records.sum_by_unit(records.response), records.sum_by_unit(expected)
    return np.asarray(np.array([actual, (actual - expected) ** 2, expected**2]) @ records.unit_weight())
