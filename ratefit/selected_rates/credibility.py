"""This module weights a table's experience with its complement, by a normal random-effects model.

The deviations u of the log relativities from the complement have the prior N(0, v_1 C_1 + ... + v_k C_k). The
log-likelihood of u is the quadratic g'u - u'Hu / 2. For independent levels the posterior mean is Bühlmann and Straub's,
with the credibility v H / (1 + v H). Each standard deviation has a half-Cauchy prior (Gelman 2006), since a table with
few levels or few claims says little about it. The logs of the variances are put at their posterior mode, by the update
of Fellner and Schall (Wood and Fasiolo 2017).

A matrix is held as a vector if it is diagonal, so that a table may have any number of independent levels.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array

_PRIOR_SCALE = 0.05  # the median of the half-Cauchy prior: a current relativity is expected to be about 5% out
_MAX_VARIANCE = 100.0
_VARIANCE_TOLERANCE = 1e-3
_MAX_UPDATES = {1: 100, 2: 10}  # by the number of dimensions of the matrices, since a dense update costs far more


class Deviations(NamedTuple):
    """A prior for the deviations of one table, with the regressors whose coefficients are estimated beside them."""

    components: Sequence[Array]  # each C_k
    regressors: Array  # of shape (cells, regressors)
    regressor_precisions: Array  # the prior precision of each regressor's coefficient


class Posterior(NamedTuple):
    """The posterior mean of the deviations and of the regressors' coefficients, at given variances."""

    deviations: Array
    coefficients: Array
    log_marginal_likelihood: float
    next_variances: Array  # after one update


def posterior(prior: Deviations, variances: Array, score: Array, information: Array) -> Posterior:
    """Return the posterior for a log-likelihood with this score and information at deviations of 0."""
    covariance = sum(variance * component for variance, component in zip(variances, prior.components, strict=True))
    assert isinstance(covariance, np.ndarray)
    # With z the unshrunk estimates and V = H^-1 + K their covariance, `precision` is V^-1 and `residual` is V^-1 z.
    if information.ndim == 1:
        scale = 1 + information * covariance
        precision, residual, log_determinant = information / scale, score / scale, np.log(scale).sum()
    else:
        scale = np.eye(len(score)) + information @ covariance
        solved = np.linalg.solve(scale, np.column_stack([information, score]))
        precision, residual, log_determinant = solved[:, :-1], solved[:, -1], np.linalg.slogdet(scale)[1]

    weighted = _times(precision, prior.regressors)
    gram = prior.regressors.T @ weighted + np.diag(prior.regressor_precisions)
    gram_inverse = np.linalg.inv(gram)
    coefficients = gram_inverse @ prior.regressors.T @ residual
    explained = score @ _times(covariance, residual) + coefficients @ prior.regressors.T @ residual
    log_marginal_likelihood = (explained - log_determinant - np.linalg.slogdet(gram)[1]) / 2
    residual = residual - weighted @ coefficients

    updates = []
    for variance, component in zip(variances, prior.components, strict=True):
        observed = residual @ _times(component, residual)
        expected = (precision * component).sum() - np.trace(gram_inverse @ weighted.T @ _times(component, weighted))
        # The second term on each side is from the prior.
        updates.append((variance * observed + 1) / (expected + 2 / (_PRIOR_SCALE**2 + variance)))
    return Posterior(_times(covariance, residual), coefficients, float(log_marginal_likelihood), np.array(updates))


def estimate_variances(prior: Deviations, start: Array, score: Array, information: Array) -> Array:
    """Return variances that are nearer to their posterior mode than those of `start`."""
    variances = start
    for _ in range(_MAX_UPDATES[information.ndim]):
        updated = posterior(prior, variances, score, information).next_variances
        previous, variances = variances, np.minimum(updated, _MAX_VARIANCE)
        if np.abs(variances - previous).max() < _VARIANCE_TOLERANCE * variances.max():
            break
    return variances


def _times(matrix: Array, other: Array) -> Array:
    """Return a matrix, or a diagonal one that is given as a vector, times a vector or a matrix."""
    return np.asarray(matrix @ other if matrix.ndim == 2 else (matrix * other.T).T)
