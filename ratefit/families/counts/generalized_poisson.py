"""The generalized Poisson in Ismail and Jemain's two forms, and in ter Berg's Lagrangian form."""

import numpy as np

from ratefit import special
from ratefit.arrays import Array
from ratefit.families.base import Derivatives, StartingMoments
from ratefit.families.counts.base import CountFamily
from ratefit.families.log_gamma import log_factorial
from ratefit.families.parameters import IDENTITY, LOG, LOGIT, Parameter


class GeneralizedPoissonI(CountFamily):
    name, title = "gpi", "generalized Poisson"
    variance_function = "mu (1 + a mu)^2"
    parameters = (Parameter("dispersion", IDENTITY, null_value=0.0, bounds=(-1e30, 1e30)),)
    methods = ("mle", "moment")

    def derivatives(self, claims: Array, *predictors: Array) -> Derivatives:
        log_mean, a = predictors
        mean = np.exp(log_mean)
        inside = 1 + a * np.maximum(mean, claims) > 0
        a = np.where(inside, a, 0.0)
        inverse, by_count = 1 / (1 + a * mean), 1 + a * claims
        theta = mean * inverse
        score = (claims - mean) * inverse**2
        pairs = claims * (claims - 1) / by_count
        value = claims * (log_mean - np.log1p(a * mean)) + (claims - 1) * np.log1p(a * claims) - theta * by_count
        by_a = claims * (theta**2 - pairs / by_count) + 2 * mean * theta * score
        hessian = {(0, 0): -theta * (inverse + 2 * a * score), (0, 1): -2 * theta * score, (1, 1): by_a}
        value = np.where(inside, value - log_factorial(claims), -np.inf)
        return Derivatives(value, (score, pairs - claims * theta - mean * score), hessian)

    def variance(self, mean: Array, *others: Array) -> Array:
        spread = 1 + others[0] * mean
        return np.where(spread > 0, mean * spread**2, np.nan)

    def starting_values(self, excess: StartingMoments) -> tuple[float, ...]:
        # The fit is defined as the local maximum reached from the Poisson.
        return (0.0,)

    def moment_range(self, largest: float) -> tuple[float, float]:
        return -1 / (largest + 1), 1e12  # Ismail and Jemain, section 4.3

    def unbounded_rows(self, claims: Array, *predictors: Array) -> Array:
        log_mean, a = predictors
        return np.asarray(1 + a * np.maximum(np.exp(log_mean), claims) < 1e-4)

    def truncated_rows(self, *others: Array) -> Array:
        return np.asarray(others[0] < 0)


class GeneralizedPoissonII(CountFamily):
    name, title = "gpii", "generalized Poisson"
    variance_function = "a^2 mu"
    parameters = (Parameter("dispersion", LOG, null_value=0.0),)
    methods = ("mle", "moment")
    nests = ("poisson", "lagrangian")
    has_barrier = variance_is_linear = True

    def derivatives(self, claims: Array, *predictors: Array) -> Derivatives:
        return _second_form(claims, *predictors)

    def variance(self, mean: Array, *others: Array) -> Array:
        return np.asarray(mean * np.exp(2 * others[0]))

    def starting_values(self, excess: StartingMoments) -> tuple[float, ...]:
        return (np.log1p(max(excess.linear, 0.0)) / 2,)

    def theta(self, *others: Array) -> tuple[Array, Array]:
        return np.exp(-others[0]), -np.ones_like(others[0])

    def unbounded_rows(self, claims: Array, *predictors: Array) -> Array:
        # With each mean on its count, the likelihood grows like 1 / a.
        return np.asarray((predictors[1] < np.log(1e-3)) & (claims > 0))

    def log_barrier(self, claims: Array, *predictors: Array) -> Derivatives:
        # From two claims up, the probability itself falls to 0 at the end of the support.
        log_mean, log_a = predictors
        single = claims == 1
        mean, a = np.exp(log_mean), np.exp(log_a)
        slack = mean + np.expm1(log_a)
        slack = np.where(single & (slack > 0), slack, 1.0)
        p, q = single * mean / slack, single * a / slack
        return Derivatives(np.log(slack), (p, q), {(0, 0): p * (1 - p), (0, 1): -p * q, (1, 1): q * (1 - q)})

    def truncated_rows(self, *others: Array) -> Array:
        return np.asarray(others[0] < 0)


class Lagrangian(CountFamily):
    """`gpii` with a = 1 / (1 - zeta), which allows overdispersion only."""

    name, title = "lagrangian", "generalized Poisson"
    variance_function = "mu / (1 - zeta)^2"
    parameters = (Parameter("dispersion", LOGIT, null_value=-np.inf, threshold=-3.0),)

    def derivatives(self, claims: Array, *predictors: Array) -> Derivatives:
        log_mean, logit = predictors
        zeta = special.expit(logit)
        value, (by_mean, by_log_a), hessian = _second_form(claims, log_mean, np.logaddexp(0, logit))
        curvature = zeta * (zeta * hessian[1, 1] + special.expit(-logit) * by_log_a)
        hessian |= {(0, 1): zeta * hessian[0, 1], (1, 1): curvature}
        return Derivatives(value, (by_mean, zeta * by_log_a), hessian)

    def variance(self, mean: Array, *others: Array) -> Array:
        return np.asarray(mean * (1 + np.exp(others[0])) ** 2)

    def starting_values(self, excess: StartingMoments) -> tuple[float, ...]:
        return (np.log(np.sqrt(1 + max(excess.linear, 0.02)) - 1),)

    def theta(self, *others: Array) -> tuple[Array, Array]:
        return special.expit(-others[0]), -special.expit(others[0])


def _second_form(claims: Array, log_mean: Array, log_a: Array) -> Derivatives:
    mean, a = np.exp(log_mean), np.exp(log_a)
    total = mean + np.expm1(log_a) * claims
    inside = total > 0
    total = np.where(inside, total, mean)
    p, q = mean / total, a * claims / total
    load, gap = mean / a, (mean - claims) / a
    value = np.log(p) + claims * (np.log(total) - log_a) - total / a - log_factorial(claims)
    by_mean, by_a = (claims - 1) * p * (1 - p) - load, (claims - 1) * q * (1 - q) - gap
    hessian = {(0, 0): by_mean, (0, 1): load - (claims - 1) * p * q, (1, 1): by_a}
    score = (1 + (claims - 1) * p - load, (claims - 1) * q - claims + gap)
    return Derivatives(np.where(inside, value, -np.inf), score, hessian)
