"""Poisson counts at mean mu z, where z is a lasting risk level drawn from a mixing law."""

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import Derivatives, Excess, log_factorial
from ratefit.families.counts.sums import CountFamily
from ratefit.families.mixing import quadrature
from ratefit.families.mixing.laws import Law
from ratefit.families.mixing.quadrature import Posterior


class MixedPoisson(CountFamily):
    methods: tuple[str, ...] = ("mle", "em")
    law: Law

    def __init__(self, name: str, title: str, variance_function: str, law: Law) -> None:
        self.name, self.title, self.variance_function, self.law = name, title, variance_function, law
        self.parameters = (law.parameter,)

    def derivatives(self, claims: Array, *predictors: Array) -> Derivatives:
        # Louis (1982): the observed Hessian is the mean complete-data Hessian plus the variance of its score.
        moments = self._posterior(claims, *predictors)
        by_mean, by_psi = moments.load_variance - moments.load, moments.score_slope + moments.score_variance
        hessian = {(0, 0): by_mean, (0, 1): -moments.covariance, (1, 1): by_psi}
        return Derivatives(moments.log_probability, (claims - moments.load, moments.score), hessian)

    def expectation_step(self, claims: Array, *predictors: Array) -> Derivatives:
        """The log-probability, with the score and Hessian of EM's expected complete-data log-likelihood."""
        moments = self._posterior(claims, *predictors)
        # Where the expansion stands in, z is all but normal, and this is a normal's curvature.
        curvature = np.where(moments.score_slope == 0, -(self.law.power**2) / 2, moments.score_slope)
        hessian = {(0, 0): -moments.load, (1, 1): curvature}
        return Derivatives(moments.log_probability, (claims - moments.load, moments.score), hessian)

    def log_probability(self, claims: Array, *predictors: Array) -> Array:
        near = self._near_poisson(claims, *predictors)
        result = np.empty(len(claims))
        with np.errstate(all="ignore"):
            result[~near] = quadrature.log_probability(self.law, claims[~near], *(p[~near] for p in predictors))
        result[near] = self._expansion(claims[near], *(p[near] for p in predictors)).log_probability
        return result

    def variance(self, mean: Array, *others: Array) -> Array:
        return np.asarray(mean + mean**2 * self.law.variance(others[0]))

    def start(self, excess: Excess) -> tuple[float, ...]:
        return (self.law.start(float(np.clip(excess.quadratic, 0.05 / (1 + excess.mean), 2.0))),)

    def _near_poisson(self, claims: Array, log_mean: Array, psi: Array) -> Array:
        if not len(psi) or self.law.variance(np.array([psi.min(), psi.max()])).min() > self.law.negligible:
            return np.zeros(len(psi), dtype=bool)
        return np.asarray(self.law.variance(psi) * (1 + claims + np.exp(log_mean)) ** 2 < self.law.negligible)

    def _posterior(self, claims: Array, log_mean: Array, psi: Array) -> Posterior:
        near = self._near_poisson(claims, log_mean, psi)
        with np.errstate(all="ignore"):
            if not near.any():
                return quadrature.posterior(self.law, claims, log_mean, psi)
            result = np.empty((len(Posterior._fields), len(claims)))
            result[:, ~near] = quadrature.posterior(self.law, claims[~near], log_mean[~near], psi[~near])
        result[:, near] = self._expansion(claims[near], log_mean[near], psi[near])
        return Posterior(*result)

    def _expansion(self, claims: Array, log_mean: Array, psi: Array) -> Posterior:
        """First order in the variance of z. Rounding in the quadrature would swamp derivatives this small."""
        mean, variance, power = np.exp(log_mean), self.law.variance(psi), self.law.power
        effect = variance * ((claims - mean) ** 2 - claims) / 2
        shift = variance * mean * (claims - mean)
        return Posterior(
            claims * log_mean - mean - log_factorial(claims) + effect,
            mean + shift,
            variance * mean**2,
            power * effect,
            # The two halves of Louis's formula would cancel, so their sum is kept in the first.
            power**2 * effect,
            np.zeros(len(claims)),
            power * shift,
        )
