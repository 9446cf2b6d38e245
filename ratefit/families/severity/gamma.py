"""The gamma severity, whose fit gives the other severity families their starting values."""

from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import Derivatives, StartingMoments
from ratefit.families.severity.base import SeverityFamily

_SHAPE_SHIFT = 16  # Stirling's series is exact to rounding at any shape plus this
_STIRLING_COEFFICIENTS = {1: 1 / 12, 3: -1 / 360, 5: 1 / 1260, 7: -1 / 1680, 9: 1 / 1188}  # by the power of 1 / k


class _ShapeTerms(NamedTuple):
    """The terms of the gamma's log-density that depend on its shape k alone."""

    constant: Array  # c(k) = k log(k) - k - log Gamma(k)
    d_constant: Array  # the derivative of c with respect to log(k)
    information: Array  # the Fisher information about log(k), which is k^2 (trigamma(k) - 1 / k)


class GammaSeverity(SeverityFamily):
    """The gamma distribution with mean mu and shape k = 1 / phi. The predictors are log(mu) and log(phi)."""

    name = "gamma"
    title = "gamma"
    variance_function = "phi mu^2"
    pilot = None  # its likelihood is concave in the log mean

    def derivatives(self, cost: Array, *predictors: Array) -> Derivatives:
        """Return the derivatives of k (log(y / mu) - y / mu + 1) + c(k) - log(y)."""
        log_mean, log_phi = predictors
        shape = np.exp(-log_phi)
        log_ratio = np.log(cost) - log_mean
        constant, d_constant, information = _shape_terms(shape)
        d_mean = shape * np.expm1(log_ratio)
        kernel = shape * log_ratio - d_mean
        hessian = {(0, 0): -shape - d_mean, (0, 1): -d_mean, (1, 1): kernel + d_constant - information}
        return Derivatives(kernel + constant - np.log(cost), (d_mean, -kernel - d_constant), hessian)

    def variance(self, mean: Array, *others: Array) -> Array:
        (log_phi,) = others
        return np.asarray(np.exp(log_phi) * mean**2)

    def expected_information(self, *predictors: Array) -> dict[tuple[int, int], Array]:
        _, log_phi = predictors
        shape = np.exp(-log_phi)
        return {(0, 0): shape, (1, 1): _shape_terms(shape).information}

    def score_kurtosis(self, *predictors: Array) -> Array:
        _, log_phi = predictors
        return np.asarray(6 * np.exp(log_phi))

    def starting_values(self, moments: StartingMoments) -> tuple[float, ...]:
        return (np.log(moments.quadratic),)

    def distribution(self, log_mean: Array, dispersion: Array) -> Any:
        from scipy.stats import gamma

        return gamma(np.exp(-dispersion), scale=np.exp(log_mean + dispersion))


def _shape_terms(shape: Array) -> _ShapeTerms:
    """Return the terms by Stirling's series at a larger shape, and the recurrence Gamma(k + 1) = k Gamma(k).

    SciPy's functions would lose their digits to cancellation at a large shape, and take as long to load as this fit
    takes to run.
    """
    k, index = np.unique(shape, return_inverse=True)
    shifted = k + _SHAPE_SHIFT
    # These are c(k), its derivative with respect to k, and minus its second derivative.
    constant = np.log(shifted / 2 / np.pi) / 2
    slope = 1 / (2 * shifted)
    curvature = 1 / (2 * shifted**2)
    for power, coefficient in _STIRLING_COEFFICIENTS.items():
        term = coefficient * shifted**-power
        constant = constant - term
        slope = slope + power * term / shifted
        curvature = curvature + power * (power + 1) * term / shifted**2
    for step in range(_SHAPE_SHIFT):
        reciprocal = 1 / (k + step)
        log_growth = np.log1p(reciprocal)
        constant += 1 - (k + step + 1) * log_growth
        slope += reciprocal - log_growth
        curvature += reciprocal**2 / (k + step + 1)
    return _ShapeTerms(*np.array([constant, k * slope, k * k * curvature])[:, index])
