"""Test whether a variable is made from a policy's past claims, by how it changes between the policy's rows.

A no-claims level moves one way after a claim and the other way after none, so its change is correlated with the claims.
"""

from collections.abc import Sequence

import numpy as np

from ratefit.arrays import Array
from ratefit.data.records import Records

_MIN_CORRELATION = 0.25  # A variable that only affects the claims, such as a change of region, stays well below this.
_CRITICAL_Z = 5


def change_sums(records: Records, names: Sequence[str]) -> Array:
    """Return, for each variable, the cross-products of 1, the sign of its change, and whether each row had a claim.

    The sums are over the pairs of successive rows of one policy, and have the shape (variables, 4, 4). Both rows'
    claims are used, because the file may list a policy's periods in either order.
    """
    assert records.policy is not None
    order = np.argsort(records.policy, kind="stable")
    is_pair = records.policy[order[:-1]] == records.policy[order[1:]]
    rows, next_rows = order[:-1][is_pair], order[1:][is_pair]
    has_claim = records.response > 0
    sums = []
    for column in map(records.covariates.column, names):
        change = (column[next_rows] > column[rows]).astype(float) - (column[next_rows] < column[rows])
        columns = np.array([np.ones(len(rows)), change, has_claim[rows], has_claim[next_rows]])
        sums.append(columns @ columns.T)
    return np.array(sums)


def has_changes(sums: Array) -> bool:
    """Return whether a variable ever changes within a policy, given its `change_sums`."""
    return bool(sums[1, 1])


def follows_claims(sums: Array) -> bool:
    """Return whether a variable's changes are strongly and significantly correlated with the claims."""
    pair_count = sums[0, 0]
    covariance = sums[1:, 1:] - np.outer(sums[0, 1:], sums[0, 1:]) / pair_count
    variances = np.diag(covariance)
    if not (variances > 0.5).all():  # A change that is always the same, as that of an age is, shows nothing.
        return False
    correlations = covariance[0, 1:] / np.sqrt(variances[0] * variances[1:])
    return bool(np.abs(correlations).max() > max(_MIN_CORRELATION, _CRITICAL_Z / np.sqrt(pair_count)))
