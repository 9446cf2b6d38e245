"""The likelihood and the posterior of one effect alone, on which its components are chosen and a new term is screened.

`marginal_likelihood.py` gives the notation. P is the effect's prior covariance.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.penalty import PenalisedEffect, VarianceComponents, VariancesByEffect, matrix_times


class EffectLikelihood(NamedTuple):
    """The log-likelihood of an effect's prior coordinates a, as b'a - a'Ia / 2, where b is `linear`."""

    effect: PenalisedEffect  # with its columns numbered from 0
    information: Array
    linear: Array

    @classmethod
    def from_posterior(
        cls, effect: PenalisedEffect, prior_covariance: Array, marginal_information: Array, gradient: Array, mode: Array
    ) -> "EffectLikelihood":
        """Return the likelihood that gives this M, q and mode under P. Its information is (1 - M P)^-1 M."""
        size = len(mode)
        unabsorbed = np.eye(size) - matrix_times(prior_covariance, marginal_information).T
        information = np.linalg.solve(unabsorbed, marginal_information)
        information = (information + information.T) / 2
        return cls(effect._replace(columns=np.arange(size)), information, gradient + information @ mode)


class EffectPosterior:
    """The posterior of one effect. It needs no inverse of P, and so holds where a variance is 0.

    With B = 1 + I P, it has M = B^-1 I and q = B^-1 b. The constructor raises `LinAlgError` if there is no mode.
    """

    def __init__(self, likelihood: EffectLikelihood, estimate: VarianceComponents) -> None:
        from scipy.linalg.lapack import dgetrf, dgetrs

        self.likelihood = likelihood
        self.estimate = estimate
        effect, information, linear = likelihood
        self.effects = [effect]
        self.variance_components = {effect.key: estimate}
        prior_covariance = effect.covariance(estimate)
        matrix = matrix_times(prior_covariance, information).T
        matrix[np.diag_indices(len(matrix))] += 1
        factor, pivots, _status = dgetrf(matrix, overwrite_a=True)
        diagonal = np.diag(factor)
        sign_changes = np.count_nonzero(diagonal < 0) + np.count_nonzero(pivots != np.arange(len(pivots)))
        if sign_changes % 2 or not np.abs(diagonal).min() > 0:
            raise np.linalg.LinAlgError
        self._solver = partial(dgetrs, factor, pivots)
        self.gradient = self._solve(linear)
        self.mode = matrix_times(prior_covariance, self.gradient)
        self.log_marginal_likelihood = float(linear @ self.mode - np.log(np.abs(diagonal)).sum()) / 2

    def _solve(self, vectors: Array) -> Array:
        """Return B^-1 v."""
        solution, _status = self._solver(vectors)
        return np.asarray(solution)

    def with_variances(self, variance_components: VariancesByEffect) -> "EffectPosterior":
        return EffectPosterior(self.likelihood, variance_components[self.likelihood.effect.key])

    @cached_property
    def marginal_information(self) -> Array:
        """M."""
        return self._solve(self.likelihood.information)

    def marginal_information_form(self, vectors: Array) -> Array:
        """Return v'Mv for a matrix v."""
        return np.asarray(vectors.T @ self.marginal_information @ vectors)

    def traces(self, effect: PenalisedEffect) -> Array:
        """Return tr MC for each of the effect's components."""
        return traces_of_block(self.marginal_information, effect.components(self.estimate))


def traces_of_block(block: Array, components: Sequence[Array]) -> Array:
    """Return tr MC for an effect's block of M, and for each of its components or their diagonals."""
    return np.array([(block * c).sum() if c.ndim == 2 else np.diag(block) @ c for c in components])
