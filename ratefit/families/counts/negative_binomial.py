"""The two negative binomials of Ismail and Jemain (2007), written to keep their digits near the Poisson limit."""

import numpy as np

from ratefit import special
from ratefit.arrays import Array
from ratefit.families.base import Derivatives, StartingMoments
from ratefit.families.counts.base import CountFamily
from ratefit.families.counts.mixed_poisson import MixedPoisson
from ratefit.families.log_gamma import log_factorial
from ratefit.families.mixing.laws import GammaMixing
from ratefit.families.parameters import LOG, Parameter


class NegativeBinomialI(MixedPoisson):
    """The Poisson-gamma mixture, whose integrals have closed forms."""

    methods, has_approximate_derivatives = ("mle", "em", "moment"), False

    def __init__(self) -> None:
        super().__init__("nbi", "negative binomial", "mu + a mu^2", GammaMixing())

    def derivatives(self, claims: Array, *predictors: Array) -> Derivatives:
        log_mean, log_a = predictors
        mean, a = np.exp(log_mean), np.exp(log_a)
        ratio = a * mean
        inverse = 1 / (1 + ratio)
        share, log_ratio = ratio * inverse, np.log1p(ratio)
        gap = (log_ratio - share) / a
        score = (claims - mean) * inverse
        cross = -score * share
        rising, rising_1, rising_2 = _log_rising(claims, log_a)
        return Derivatives(
            rising + claims * (log_mean - log_ratio) - log_ratio / a - log_factorial(claims),
            (score, rising_1 + gap - claims * share),
            {(0, 0): -(mean + claims * ratio) * inverse**2, (0, 1): cross, (1, 1): rising_2 - gap + cross},
        )

    def log_probability(self, claims: Array, *predictors: Array) -> Array:
        return self.derivatives(claims, *predictors).log_probability

    def expectation_step(self, claims: Array, *predictors: Array) -> Derivatives:
        observed = self.derivatives(claims, *predictors)
        # The complete-data curvature of a gamma law is minus its score, less a term free of z.
        curvature = -observed.score[1] - GammaMixing.information(predictors[1])
        return observed._replace(hessian={(0, 0): observed.score[0] - claims, (1, 1): curvature})


class NegativeBinomialII(CountFamily):
    name, title = "nbii", "negative binomial"
    variance_function = "mu (1 + a)"
    parameters = (Parameter("dispersion", LOG, null_value=-np.inf, threshold=-3.0),)
    methods, variance_is_linear = ("mle", "moment"), True

    def derivatives(self, claims: Array, *predictors: Array) -> Derivatives:
        log_mean, log_a = predictors
        mean, a = np.exp(log_mean), np.exp(log_a)
        inverse, log_ratio = 1 / (1 + a), np.log1p(a)
        share = a * inverse
        load = mean * (log_ratio / a)
        load_1 = mean * inverse - load
        rising, rising_1, rising_2 = _log_rising(claims, log_a - log_mean)
        value = rising + claims * (log_mean - log_ratio) - load - log_factorial(claims)
        by_a = rising_2 + (mean - claims) * share * inverse + load_1
        hessian = {(0, 0): rising_2 - load, (0, 1): -rising_2 - load_1, (1, 1): by_a}
        return Derivatives(value, (claims - rising_1 - load, rising_1 - claims * share - load_1), hessian)

    def variance(self, mean: Array, *others: Array) -> Array:
        return np.asarray(mean * (1 + np.exp(others[0])))

    def starting_values(self, excess: StartingMoments) -> tuple[float, ...]:
        return (np.log(max(excess.linear, 0.02)),)


def _log_rising(claims: Array, log_a: Array) -> Array:
    """The sum of log(1 + j a) for j below the count, and its two derivatives with respect to log a."""
    result = np.zeros((3, len(claims)))
    several = np.flatnonzero(claims > 1)
    near_poisson = log_a[several] < -4.6
    for rows, formula in ((several[near_poisson], _by_stirling), (several[~near_poisson], _by_gamma)):
        result[:, rows] = formula(claims[rows], np.exp(-log_a[rows]))
    return result


def _by_gamma(claims: Array, shape: Array) -> tuple[Array, Array, Array]:
    harmonic = shape * (special.digamma(shape + claims) - special.digamma(shape + 1))
    return (
        special.gammaln(shape + claims) - special.gammaln(shape + 1) - (claims - 1) * np.log(shape),
        claims - 1 - harmonic,
        harmonic - shape**2 * (special.zeta(2, shape + 1) - special.zeta(2, shape + claims)),
    )


def _by_stirling(claims: Array, shape: Array) -> tuple[Array, Array, Array]:
    # Differences of gamma functions would cancel here, so the large terms are subtracted on paper.
    t = claims / shape
    log_t = np.log1p(t)
    remainder = shape * (log_t - t)

    def fall(power: int) -> Array:
        return np.asarray(-np.expm1(-power * log_t))

    small = 1 / shape
    value = remainder + (claims - 0.5) * log_t - small * fall(1) / 12 + small**3 * fall(3) / 360
    first = -remainder - fall(1) / 2 - small * fall(2) / 12 + small**3 * fall(4) / 120
    second = claims * fall(1) - first - fall(2) / 2 - small * fall(3) / 6 + small**3 * fall(5) / 30
    return value - small**5 * fall(5) / 1260, first - small**5 * fall(6) / 252, second - small**5 * fall(7) / 42
