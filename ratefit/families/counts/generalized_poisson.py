"""The generalized Poisson in the two forms of Ismail and Jemain (2007), and in the Lagrangian form of ter Berg (1996).

All three are parameterisations of

    P(k) = theta (theta + k zeta)^(k - 1) exp(-theta - k zeta) / k!,    with theta = mu (1 - zeta).

A negative zeta gives underdispersion. The support then ends where theta + k zeta reaches 0, and the probabilities no
longer sum to exactly 1. In the names below, `d_x` is a first derivative with respect to x, and `d2_x` a second.
"""

import numpy as np

from ratefit import special
from ratefit.arrays import Array
from ratefit.families.base import Derivatives, StartingMoments
from ratefit.families.counts.base import CountFamily
from ratefit.families.log_gamma import log_factorial
from ratefit.families.parameters import IDENTITY, LOG, LOGIT, Parameter


class GeneralizedPoissonI(CountFamily):
    """The form with zeta = a mu / (1 + a mu). The dispersion a has an identity link, so that it can be negative."""

    name = "gpi"
    title = "generalized Poisson I"
    variance_function = "mu (1 + a mu)^2"
    parameters = (Parameter("dispersion", IDENTITY, null_value=0.0, bounds=(-1e30, 1e30)),)
    methods = ("mle", "moment")

    def derivatives(self, claims: Array, *predictors: Array) -> Derivatives:
        """Return the derivatives of k log(theta) + (k - 1) log(1 + a k) - theta (1 + a k) - log(k!).

        Here theta = mu / (1 + a mu). Outside the support, the log-probability is minus infinity.
        """
        log_mean, a = predictors
        mean = np.exp(log_mean)
        in_support = 1 + a * np.maximum(mean, claims) > 0
        a = np.where(in_support, a, 0.0)
        one_minus_zeta = 1 / (1 + a * mean)
        one_plus_ak = 1 + a * claims
        theta = mean * one_minus_zeta

        value = claims * (log_mean - np.log1p(a * mean)) + (claims - 1) * np.log1p(a * claims) - theta * one_plus_ak
        value = np.where(in_support, value - log_factorial(claims), -np.inf)

        d_mean = (claims - mean) * one_minus_zeta**2
        count_term = claims * (claims - 1) / one_plus_ak  # the derivative of (k - 1) log(1 + a k)
        d_a = count_term - claims * theta - mean * d_mean
        hessian = {
            (0, 0): -theta * (one_minus_zeta + 2 * a * d_mean),
            (0, 1): -2 * theta * d_mean,
            (1, 1): claims * (theta**2 - count_term / one_plus_ak) + 2 * mean * theta * d_mean,
        }
        return Derivatives(value, (d_mean, d_a), hessian)

    def variance(self, mean: Array, *others: Array) -> Array:
        (a,) = others
        one_plus_a_mu = 1 + a * mean
        return np.where(one_plus_a_mu > 0, mean * one_plus_a_mu**2, np.nan)

    def starting_values(self, moments: StartingMoments) -> tuple[float, ...]:
        # The likelihood can be unbounded, so the fit is defined as the local maximum that is reached from the Poisson.
        return (0.0,)

    def moment_range(self, largest: float) -> tuple[float, float]:
        return -1 / (largest + 1), 1e12  # Ismail and Jemain, section 4.3

    def unbounded_rows(self, claims: Array, *predictors: Array) -> Array:
        # The variance of such a record is falling to 0, with its mean on its count.
        log_mean, a = predictors
        return np.asarray(1 + a * np.maximum(np.exp(log_mean), claims) < 1e-4)

    def truncated_rows(self, *others: Array) -> Array:
        (a,) = others
        return np.asarray(a < 0)


class GeneralizedPoissonII(CountFamily):
    """The form with zeta = 1 - 1 / a. The dispersion a has a log link, and is below 1 for underdispersion."""

    name = "gpii"
    title = "generalized Poisson II"
    variance_function = "a^2 mu"
    parameters = (Parameter("dispersion", LOG, null_value=0.0),)
    methods = ("mle", "moment")
    nests = ("poisson", "lagrangian")
    has_barrier = True
    variance_is_linear = True

    def derivatives(self, claims: Array, *predictors: Array) -> Derivatives:
        return _second_form_derivatives(claims, *predictors)

    def variance(self, mean: Array, *others: Array) -> Array:
        (log_a,) = others
        return np.asarray(mean * np.exp(2 * log_a))

    def starting_values(self, moments: StartingMoments) -> tuple[float, ...]:
        return (np.log1p(max(moments.linear, 0.0)) / 2,)

    def theta(self, *others: Array) -> tuple[Array, Array]:
        (log_a,) = others
        return np.exp(-log_a), -np.ones_like(log_a)

    def unbounded_rows(self, claims: Array, *predictors: Array) -> Array:
        # With each mean on its count, the likelihood grows like 1 / a as a falls to 0.
        _, log_a = predictors
        return np.asarray((log_a < np.log(1e-3)) & (claims > 0))

    def log_barrier(self, claims: Array, *predictors: Array) -> Derivatives:
        """Return log(mu + a - 1) and its derivatives for records with one claim, and 0 for the other records.

        A count of 1 is in the support while mu + a - 1 > 0, but its probability does not fall to 0 on the way there.
        From two claims up it does, so those records need no barrier.
        """
        log_mean, log_a = predictors
        has_one_claim = claims == 1
        mean, a = np.exp(log_mean), np.exp(log_a)
        slack = mean + np.expm1(log_a)
        slack = np.where(has_one_claim & (slack > 0), slack, 1.0)
        p = has_one_claim * mean / slack
        q = has_one_claim * a / slack
        return Derivatives(np.log(slack), (p, q), {(0, 0): p * (1 - p), (0, 1): -p * q, (1, 1): q * (1 - q)})

    def truncated_rows(self, *others: Array) -> Array:
        (log_a,) = others
        return np.asarray(log_a < 0)


class Lagrangian(CountFamily):
    """The second form with a = 1 / (1 - zeta) and a logit link for zeta, which allows overdispersion only."""

    name = "lagrangian"
    title = "Lagrangian Poisson"
    variance_function = "mu / (1 - zeta)^2"
    parameters = (Parameter("dispersion", LOGIT, null_value=-np.inf, threshold=-3.0),)

    def derivatives(self, claims: Array, *predictors: Array) -> Derivatives:
        """Return the second form's derivatives by the chain rule: log(a) = log(1 + exp(logit)) has the slope zeta."""
        log_mean, logit = predictors
        zeta = special.expit(logit)
        value, (d_mean, d_log_a), hessian = _second_form_derivatives(claims, log_mean, np.logaddexp(0, logit))
        d2_logit = zeta * (zeta * hessian[1, 1] + special.expit(-logit) * d_log_a)
        hessian |= {(0, 1): zeta * hessian[0, 1], (1, 1): d2_logit}
        return Derivatives(value, (d_mean, zeta * d_log_a), hessian)

    def variance(self, mean: Array, *others: Array) -> Array:
        (logit,) = others
        return np.asarray(mean * (1 + np.exp(logit)) ** 2)

    def starting_values(self, moments: StartingMoments) -> tuple[float, ...]:
        return (np.log(np.sqrt(1 + max(moments.linear, 0.02)) - 1),)

    def theta(self, *others: Array) -> tuple[Array, Array]:
        (logit,) = others
        return special.expit(-logit), -special.expit(logit)


def _second_form_derivatives(claims: Array, log_mean: Array, log_a: Array) -> Derivatives:
    """Return the derivatives of log(mu) + (k - 1) log(t) - k log(a) - t / a - log(k!), where t = mu + (a - 1) k.

    The support is t > 0. The derivatives of log(t) along log(mu) and log(a) are called p and q.
    """
    mean, a = np.exp(log_mean), np.exp(log_a)
    t = mean + np.expm1(log_a) * claims
    in_support = t > 0
    t = np.where(in_support, t, mean)
    p = mean / t
    q = a * claims / t
    theta = mean / a
    scaled_shortfall = (mean - claims) / a

    value = np.log(p) + claims * (np.log(t) - log_a) - t / a - log_factorial(claims)
    score = (1 + (claims - 1) * p - theta, (claims - 1) * q - claims + scaled_shortfall)
    hessian = {
        (0, 0): (claims - 1) * p * (1 - p) - theta,
        (0, 1): theta - (claims - 1) * p * q,
        (1, 1): (claims - 1) * q * (1 - q) - scaled_shortfall,
    }
    return Derivatives(np.where(in_support, value, -np.inf), score, hessian)
