"""Mixed Poisson families: the count is Poisson with mean mu z, where the risk level z follows a mixing law.

The probability is an integral over z, which `mixing/quadrature.py` computes and `mixing/tabulation.py` caches. The
predictors are log(mu) and psi, the log of the mixing law's parameter.
"""

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import Derivatives, StartingMoments
from ratefit.families.counts.base import CountFamily
from ratefit.families.log_gamma import log_factorial
from ratefit.families.mixing import quadrature
from ratefit.families.mixing.laws import MixingLaw
from ratefit.families.mixing.quadrature import PosteriorMoments
from ratefit.families.mixing.tabulation import TableRequest, look_up


class MixedPoisson(CountFamily):
    """A Poisson mixture over any smooth mixing law with mean 1."""

    methods: tuple[str, ...] = ("mle", "em")
    has_approximate_derivatives = True
    no_mean_cause = "for piga, phi falls to 0"
    law: MixingLaw

    def __init__(self, name: str, title: str, variance_function: str, law: MixingLaw) -> None:
        self.name = name
        self.title = title
        self.variance_function = variance_function
        self.law = law
        self.parameters = (law.parameter,)

    def derivatives(self, claims: Array, *predictors: Array) -> Derivatives:
        return self._look_up_derivatives(TableRequest(order=2), claims, *predictors)

    def approximate_derivatives(self, claims: Array, *predictors: Array) -> Derivatives:
        return self._look_up_derivatives(TableRequest(order=2, is_approximate=True), claims, *predictors)

    def expectation_step(self, claims: Array, *predictors: Array) -> Derivatives:
        """Return the log-probability, with the score and Hessian of EM's expected complete-data log-likelihood.

        That score equals the observed one, by Fisher's identity. That Hessian is diagonal, with -E[mu z | k] for the
        mean.
        """
        key = (self.law.key, "curvature")
        request = TableRequest(order=0, is_approximate=True)  # the Hessian sets only the step, and not the maximum
        integrate = self._complete_data_curvature
        (d2_psi,) = look_up(key, integrate, integrate, request, claims, *predictors)
        observed = self.derivatives(claims, *predictors)
        return observed._replace(hessian={(0, 0): observed.score[0] - claims, (1, 1): d2_psi})

    def log_probability(self, claims: Array, *predictors: Array) -> Array:
        request = TableRequest(order=0)
        rows = look_up(self.law.key, self._integrate_derivatives, self._integrate_value, request, claims, *predictors)
        return np.asarray(rows[0])

    def variance(self, mean: Array, *others: Array) -> Array:
        (psi,) = others
        return np.asarray(mean + mean**2 * self.law.variance(psi))

    def starting_values(self, moments: StartingMoments) -> tuple[float, ...]:
        variance_of_z = float(np.clip(moments.quadratic, 0.05 / (1 + moments.mean), 2.0))
        return (self.law.starting_value(variance_of_z),)

    def _look_up_derivatives(self, request: TableRequest, claims: Array, *predictors: Array) -> Derivatives:
        integrate = self._integrate_derivatives
        rows = look_up(self.law.key, integrate, integrate, request, claims, *predictors)
        value, d_mean, d_psi, d2_mean, d2_cross, d2_psi = rows
        return Derivatives(value, (d_mean, d_psi), {(0, 0): d2_mean, (0, 1): d2_cross, (1, 1): d2_psi})

    def _integrate_value(self, claims: Array, log_mean: Array, psi: Array) -> Array:
        """Return the log-probabilities by quadrature, in an array of the shape (1, records)."""
        near = self._is_near_poisson(claims, log_mean, psi)
        result = np.empty(len(claims))
        with np.errstate(all="ignore"):
            result[~near] = quadrature.log_probability(self.law, claims[~near], log_mean[~near], psi[~near])
        result[near] = self._expand_about_poisson(claims[near], log_mean[near], psi[near]).log_probability
        return result[None]

    def _integrate_derivatives(self, claims: Array, log_mean: Array, psi: Array) -> Array:
        """Return the log-probability and its five derivatives by quadrature, as the rows of `tiles.DERIVATIVE_ORDERS`.

        The score is the posterior mean of the complete-data score. The Hessian is the posterior mean of the
        complete-data Hessian, plus the posterior covariance of that score (Louis 1982).
        """
        moments = self._posterior_moments(claims, log_mean, psi)
        d_mean = claims - moments.poisson_mean
        d2_mean = moments.poisson_mean_variance - moments.poisson_mean
        d2_psi = moments.score_derivative + moments.score_variance
        return np.array([moments.log_probability, d_mean, moments.score, d2_mean, -moments.covariance, d2_psi])

    def _complete_data_curvature(self, claims: Array, log_mean: Array, psi: Array) -> Array:
        """Return the posterior mean of the second derivative in psi of the law's log-density, as one row."""
        curvature = self._posterior_moments(claims, log_mean, psi).score_derivative
        # The expansion about the Poisson gives 0. There z is nearly normal, so a normal's curvature is used.
        return np.where(curvature == 0, -(self.law.variance_power**2) / 2, curvature)[None]

    def _is_near_poisson(self, claims: Array, log_mean: Array, psi: Array) -> Array:
        """Return for which records z varies so little that a first-order expansion is better than the quadrature."""
        # The variance is monotone in psi, so its two extremes can rule out all the records at once.
        if not len(psi) or self.law.variance(np.array([psi.min(), psi.max()])).min() > self.law.negligible_effect:
            return np.zeros(len(psi), dtype=bool)
        effect_bound = self.law.variance(psi) * (1 + claims + np.exp(log_mean)) ** 2
        return np.asarray(effect_bound < self.law.negligible_effect)

    def _posterior_moments(self, claims: Array, log_mean: Array, psi: Array) -> PosteriorMoments:
        """Return the posterior moments: by quadrature, or by the expansion for records that are near the Poisson."""
        near = self._is_near_poisson(claims, log_mean, psi)
        with np.errstate(all="ignore"):
            if not near.any():
                return quadrature.posterior_moments(self.law, claims, log_mean, psi)
            result = np.empty((len(PosteriorMoments._fields), len(claims)))
            result[:, ~near] = quadrature.posterior_moments(self.law, claims[~near], log_mean[~near], psi[~near])
        result[:, near] = self._expand_about_poisson(claims[near], log_mean[near], psi[near])
        return PosteriorMoments(*result)

    def _expand_about_poisson(self, claims: Array, log_mean: Array, psi: Array) -> PosteriorMoments:
        """Return the posterior moments to the first order in v = Var(z).

        To that order, log P(k) is the Poisson's plus v ((k - mu)^2 - k) / 2. Rounding errors in the quadrature would
        be larger than derivatives this small.
        """
        mean = np.exp(log_mean)
        variance = self.law.variance(psi)
        power = self.law.variance_power  # the derivative of log(v) with respect to psi
        correction = variance * ((claims - mean) ** 2 - claims) / 2
        mean_shift = variance * mean * (claims - mean)
        return PosteriorMoments(
            log_probability=claims * log_mean - mean - log_factorial(claims) + correction,
            poisson_mean=mean + mean_shift,
            poisson_mean_variance=variance * mean**2,
            score=power * correction,
            # The two terms of Louis's formula would nearly cancel, so the first holds their sum and the second is 0.
            score_variance=power**2 * correction,
            score_derivative=np.zeros(len(claims)),
            covariance=power * mean_shift,
        )
