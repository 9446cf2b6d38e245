from typing import Any

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import Derivatives, StartingMoments
from ratefit.families.severity.base import DEGENERATE_LOG_CV2, SeverityFamily


class InverseGaussianSeverity(SeverityFamily):
    name, title, variance_function = "inverse_gaussian", "inverse Gaussian", "phi mu^3"
    averaging_power = 2

    def derivatives(self, cost: Array, *predictors: Array) -> Derivatives:
        log_mean, log_phi = predictors
        gap, precision = np.expm1(np.log(cost) - log_mean), np.exp(-log_mean - log_phi)
        misfit, by_mean = gap**2 / (2 * cost * np.exp(log_phi)), gap * precision
        value = -misfit - (log_phi + np.log(2 * np.pi) + 3 * np.log(cost)) / 2
        hessian = {(0, 0): -precision - 2 * by_mean, (0, 1): -by_mean, (1, 1): -misfit}
        return Derivatives(value, (by_mean, misfit - 0.5), hessian)

    def variance(self, mean: Array, *others: Array) -> Array:
        return np.asarray(np.exp(others[0]) * mean**3)

    def expected_information(self, *predictors: Array) -> dict[tuple[int, int], Array]:
        return {(0, 0): np.exp(-predictors[0] - predictors[1]), (1, 1): np.full(len(predictors[0]), 0.5)}

    def score_kurtosis(self, *predictors: Array) -> Array:
        return np.asarray(15 * np.exp(predictors[0] + predictors[1]))

    def lowest_dispersion(self, log_mean: Array) -> Array:
        return DEGENERATE_LOG_CV2 - log_mean

    def starting_values(self, excess: StartingMoments) -> tuple[float, ...]:
        return (np.log(excess.quadratic / excess.mean),)

    def distribution(self, log_mean: Array, dispersion: Array) -> Any:
        from scipy.stats import invgauss

        return invgauss(np.exp(log_mean + dispersion), scale=np.exp(-dispersion))
