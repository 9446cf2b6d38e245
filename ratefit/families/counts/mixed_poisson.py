"""Poisson counts at mean mu z, where z is a lasting risk level drawn from a mixing law."""

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import Derivatives, StartingMoments
from ratefit.families.counts.base import CountFamily
from ratefit.families.log_gamma import log_factorial
from ratefit.families.mixing import quadrature
from ratefit.families.mixing.laws import MixingLaw
from ratefit.families.mixing.quadrature import PosteriorMoments
from ratefit.families.mixing.tabulation import Wanted, tabulated


class MixedPoisson(CountFamily):
    methods: tuple[str, ...] = ("mle", "em")
    has_approximate_derivatives = True
    no_mean_cause = "for piga, phi falls to 0"
    law: MixingLaw

    def __init__(self, name: str, title: str, variance_function: str, law: MixingLaw) -> None:
        self.name, self.title, self.variance_function, self.law = name, title, variance_function, law
        self.parameters = (law.parameter,)

    def derivatives(self, claims: Array, *predictors: Array) -> Derivatives:
        return self._looked_up(Wanted(2), claims, *predictors)

    def approximate_derivatives(self, claims: Array, *predictors: Array) -> Derivatives:
        return self._looked_up(Wanted(2, rough=True), claims, *predictors)

    def expectation_step(self, claims: Array, *predictors: Array) -> Derivatives:
        """The log-probability, with the score and Hessian of EM's expected complete-data log-likelihood."""
        key, wanted = (self.law.key, "curvature"), Wanted(0, rough=True)  # it only shapes a step
        (curvature,) = tabulated(key, self._curvature, self._curvature, wanted, claims, *predictors)
        observed = self.derivatives(claims, *predictors)
        return observed._replace(hessian={(0, 0): observed.score[0] - claims, (1, 1): curvature})

    def log_probability(self, claims: Array, *predictors: Array) -> Array:
        return np.asarray(tabulated(self.law.key, self._derivatives, self._values, Wanted(0), claims, *predictors)[0])

    def variance(self, mean: Array, *others: Array) -> Array:
        return np.asarray(mean + mean**2 * self.law.variance(others[0]))

    def starting_values(self, excess: StartingMoments) -> tuple[float, ...]:
        return (self.law.starting_value(float(np.clip(excess.quadratic, 0.05 / (1 + excess.mean), 2.0))),)

    def _looked_up(self, wanted: Wanted, *records: Array) -> Derivatives:
        value, *rest = tabulated(self.law.key, self._derivatives, self._derivatives, wanted, *records)
        return Derivatives(value, tuple(rest[:2]), dict(zip(((0, 0), (0, 1), (1, 1)), rest[2:], strict=True)))

    def _values(self, claims: Array, *predictors: Array) -> Array:
        near = self._near_poisson(claims, *predictors)
        result = np.empty(len(claims))
        with np.errstate(all="ignore"):
            result[~near] = quadrature.log_probability(self.law, claims[~near], *(p[~near] for p in predictors))
        result[near] = self._expansion(claims[near], *(p[near] for p in predictors)).log_probability
        return result[None]

    def _derivatives(self, claims: Array, *predictors: Array) -> Array:
        # Louis (1982): the observed Hessian is the mean complete-data Hessian plus the variance of its score.
        moments = self._posterior(claims, *predictors)
        by_mean, by_psi = moments.load_variance - moments.load, moments.score_slope + moments.score_variance
        scores = (claims - moments.load, moments.score)
        return np.array([moments.log_probability, *scores, by_mean, -moments.covariance, by_psi])

    def _curvature(self, claims: Array, *predictors: Array) -> Array:
        slope = self._posterior(claims, *predictors).score_slope
        # Where the expansion stands in, z is all but normal, and this is a normal's curvature.
        return np.where(slope == 0, -(self.law.variance_power**2) / 2, slope)[None]

    def _near_poisson(self, claims: Array, log_mean: Array, psi: Array) -> Array:
        if not len(psi) or self.law.variance(np.array([psi.min(), psi.max()])).min() > self.law.negligible_effect:
            return np.zeros(len(psi), dtype=bool)
        return np.asarray(self.law.variance(psi) * (1 + claims + np.exp(log_mean)) ** 2 < self.law.negligible_effect)

    def _posterior(self, claims: Array, log_mean: Array, psi: Array) -> PosteriorMoments:
        near = self._near_poisson(claims, log_mean, psi)
        with np.errstate(all="ignore"):
            if not near.any():
                return quadrature.posterior_moments(self.law, claims, log_mean, psi)
            result = np.empty((len(PosteriorMoments._fields), len(claims)))
            result[:, ~near] = quadrature.posterior_moments(self.law, claims[~near], log_mean[~near], psi[~near])
        result[:, near] = self._expansion(claims[near], log_mean[near], psi[near])
        return PosteriorMoments(*result)

    def _expansion(self, claims: Array, log_mean: Array, psi: Array) -> PosteriorMoments:
        """First order in the variance of z. Rounding in the quadrature would swamp derivatives this small."""
        mean, variance, power = np.exp(log_mean), self.law.variance(psi), self.law.variance_power
        effect = variance * ((claims - mean) ** 2 - claims) / 2
        shift = variance * mean * (claims - mean)
        return PosteriorMoments(
            claims * log_mean - mean - log_factorial(claims) + effect,
            mean + shift,
            variance * mean**2,
            power * effect,
            # The two halves of Louis's formula would cancel, so their sum is kept in the first.
            power**2 * effect,
            np.zeros(len(claims)),
            power * shift,
        )
