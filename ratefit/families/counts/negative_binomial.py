"""The two negative binomials of Ismail and Jemain (2007), written so that they keep their digits near the Poisson.

Both use S(k, a), the sum of log(1 + j a) for j from 0 to k - 1, in place of a difference of log-gamma functions. In the
names below, `d_x` is a first derivative with respect to the log of x, and `d2_x` a second.
"""

import numpy as np

from ratefit import special
from ratefit.arrays import Array
from ratefit.families.base import Derivatives, StartingMoments
from ratefit.families.counts.base import CountFamily
from ratefit.families.counts.mixed_poisson import MixedPoisson
from ratefit.families.log_gamma import log_factorial
from ratefit.families.mixing.laws import GammaMixing
from ratefit.families.parameters import LOG, Parameter

_STIRLING_BELOW_LOG_A = -4.6  # the shape 1 / a is then about 100 or more


class NegativeBinomialI(MixedPoisson):
    """The Poisson-gamma mixture, often called NB2. Its integrals have closed forms, so it needs no quadrature."""

    methods = ("mle", "em", "moment")
    has_approximate_derivatives = False

    def __init__(self) -> None:
        super().__init__("nbi", "negative binomial I", "mu + a mu^2", GammaMixing())

    def derivatives(self, claims: Array, *predictors: Array) -> Derivatives:
        """Return the derivatives of S(k, a) + k log(mu) - (k + 1 / a) log(1 + a mu) - log(k!)."""
        log_mean, log_a = predictors
        mean, a = np.exp(log_mean), np.exp(log_a)
        a_mu = a * mean
        p = 1 / (1 + a_mu)  # the textbook's probability of success
        q = a_mu * p
        minus_log_p = np.log1p(a_mu)
        s, d_s, d2_s = _log_rising_product(claims, log_a)

        value = s + claims * (log_mean - minus_log_p) - minus_log_p / a - log_factorial(claims)
        d_mean = (claims - mean) * p
        d_log_p0 = (minus_log_p - q) / a  # of log P(0), with respect to log(a)
        d2_cross = -d_mean * q
        hessian = {(0, 0): -(mean + claims * a_mu) * p**2, (0, 1): d2_cross, (1, 1): d2_s - d_log_p0 + d2_cross}
        return Derivatives(value, (d_mean, d_s + d_log_p0 - claims * q), hessian)

    def log_probability(self, claims: Array, *predictors: Array) -> Array:
        return self.derivatives(claims, *predictors).log_probability

    def expectation_step(self, claims: Array, *predictors: Array) -> Derivatives:
        _, log_a = predictors
        observed = self.derivatives(claims, *predictors)
        d_mean, d_a = observed.score
        # For a gamma law, the complete-data second derivative is minus the score, less a term that is free of z.
        d2_a = -d_a - GammaMixing.information(log_a)
        return observed._replace(hessian={(0, 0): d_mean - claims, (1, 1): d2_a})


class NegativeBinomialII(CountFamily):
    """The negative binomial whose variance is proportional to its mean, often called NB1."""

    name = "nbii"
    title = "negative binomial II"
    variance_function = "mu (1 + a)"
    parameters = (Parameter("dispersion", LOG, null_value=-np.inf, threshold=-3.0),)
    methods = ("mle", "moment")
    variance_is_linear = True

    def derivatives(self, claims: Array, *predictors: Array) -> Derivatives:
        """Return the derivatives of S(k, a / mu) + k log(mu) - (k + mu / a) log(1 + a) - log(k!)."""
        log_mean, log_a = predictors
        mean, a = np.exp(log_mean), np.exp(log_a)
        p = 1 / (1 + a)  # the textbook's probability of success
        q = a * p
        minus_log_p = np.log1p(a)
        minus_log_p0 = mean * (minus_log_p / a)  # -log P(0)
        d_minus_log_p0 = mean * p - minus_log_p0  # with respect to log(a)
        s, d_s, d2_s = _log_rising_product(claims, log_a - log_mean)

        value = s + claims * (log_mean - minus_log_p) - minus_log_p0 - log_factorial(claims)
        score = (claims - d_s - minus_log_p0, d_s - claims * q - d_minus_log_p0)
        hessian = {
            (0, 0): d2_s - minus_log_p0,
            (0, 1): -d2_s - d_minus_log_p0,
            (1, 1): d2_s + (mean - claims) * q * p + d_minus_log_p0,
        }
        return Derivatives(value, score, hessian)

    def variance(self, mean: Array, *others: Array) -> Array:
        (log_a,) = others
        return np.asarray(mean * (1 + np.exp(log_a)))

    def starting_values(self, moments: StartingMoments) -> tuple[float, ...]:
        return (np.log(max(moments.linear, 0.02)),)


def _log_rising_product(claims: Array, log_a: Array) -> Array:
    """Return S(k, a) and its first two derivatives with respect to log(a), in an array of the shape (3, records)."""
    result = np.zeros((3, len(claims)))
    above_one = np.flatnonzero(claims > 1)  # S is 0 for a count of 0 or 1
    near_poisson = log_a[above_one] < _STIRLING_BELOW_LOG_A
    for rows, formula in ((above_one[near_poisson], _by_stirling), (above_one[~near_poisson], _by_gamma_functions)):
        result[:, rows] = formula(claims[rows], np.exp(-log_a[rows]))
    return result


def _by_gamma_functions(claims: Array, shape: Array) -> tuple[Array, Array, Array]:
    """Return S and its two derivatives from the log-gamma, digamma and trigamma functions, where shape = 1 / a."""
    digamma_term = shape * (special.digamma(shape + claims) - special.digamma(shape + 1))
    trigamma_term = shape**2 * (special.zeta(2, shape + 1) - special.zeta(2, shape + claims))
    value = special.gammaln(shape + claims) - special.gammaln(shape + 1) - (claims - 1) * np.log(shape)
    return value, claims - 1 - digamma_term, digamma_term - trigamma_term


def _by_stirling(claims: Array, shape: Array) -> tuple[Array, Array, Array]:
    """Return S and its two derivatives from Stirling's series, for a large shape = 1 / a.

    A difference of gamma functions would lose its digits there, so the large terms are cancelled algebraically.
    """
    t = claims / shape
    log1p_t = np.log1p(t)
    remainder = shape * (log1p_t - t)
    a = 1 / shape

    def drop(power: int) -> Array:
        """Return 1 - (1 + t)^-power."""
        return np.asarray(-np.expm1(-power * log1p_t))

    value = remainder + (claims - 0.5) * log1p_t - a * drop(1) / 12 + a**3 * drop(3) / 360
    first = -remainder - drop(1) / 2 - a * drop(2) / 12 + a**3 * drop(4) / 120
    second = claims * drop(1) - first - drop(2) / 2 - a * drop(3) / 6 + a**3 * drop(5) / 30
    return value - a**5 * drop(5) / 1260, first - a**5 * drop(6) / 252, second - a**5 * drop(7) / 42
