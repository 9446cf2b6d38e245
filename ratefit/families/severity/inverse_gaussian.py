"""The inverse Gaussian severity."""

from typing import Any

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import Derivatives, StartingMoments
from ratefit.families.severity.base import DEGENERATE_LOG_CV2, SeverityFamily


class InverseGaussianSeverity(SeverityFamily):
    """The inverse Gaussian distribution with mean mu. The predictors are log(mu) and log(phi)."""

    name = "inverse_gaussian"
    title = "inverse Gaussian"
    variance_function = "phi mu^3"
    averaging_power = 2
    needs_exact_information = True  # each claim below half of its mean has a negative observed information

    def derivatives(self, cost: Array, *predictors: Array) -> Derivatives:
        """Return the derivatives of -(y / mu - 1)^2 / (2 phi y) - log(2 pi phi y^3) / 2."""
        log_mean, log_phi = predictors
        relative_residual = np.expm1(np.log(cost) - log_mean)
        precision = np.exp(-log_mean - log_phi)  # 1 over the squared coefficient of variation
        half_deviance = relative_residual**2 / (2 * cost * np.exp(log_phi))
        value = -half_deviance - (log_phi + np.log(2 * np.pi) + 3 * np.log(cost)) / 2
        d_mean = relative_residual * precision
        hessian = {(0, 0): -precision - 2 * d_mean, (0, 1): -d_mean, (1, 1): -half_deviance}
        return Derivatives(value, (d_mean, half_deviance - 0.5), hessian)

    def variance(self, mean: Array, *others: Array) -> Array:
        (log_phi,) = others
        return np.asarray(np.exp(log_phi) * mean**3)

    def expected_information(self, *predictors: Array) -> dict[tuple[int, int], Array]:
        log_mean, log_phi = predictors
        return {(0, 0): np.exp(-log_mean - log_phi), (1, 1): np.full(len(log_mean), 0.5)}

    def score_kurtosis(self, *predictors: Array) -> Array:
        log_mean, log_phi = predictors
        return np.asarray(15 * np.exp(log_mean + log_phi))

    def lowest_dispersion(self, log_mean: Array) -> Array:
        return DEGENERATE_LOG_CV2 - log_mean  # the squared coefficient of variation is phi mu

    def starting_values(self, moments: StartingMoments) -> tuple[float, ...]:
        return (np.log(moments.quadratic / moments.mean),)

    def distribution(self, log_mean: Array, dispersion: Array) -> Any:
        from scipy.stats import invgauss

        return invgauss(np.exp(log_mean + dispersion), scale=np.exp(-dispersion))
