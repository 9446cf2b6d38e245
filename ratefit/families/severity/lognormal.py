from typing import Any

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import Derivatives, StartingMoments
from ratefit.families.parameters import LOG, Parameter
from ratefit.families.severity.base import SeverityFamily


class LognormalSeverity(SeverityFamily):
    """Its dispersion is the variance of the log, half of which separates the log of the mean from the mean log."""

    name, title, variance_function = "lognormal", "lognormal", "mu^2 (exp(phi) - 1)"
    parameters = (Parameter("dispersion", LOG, null_value=np.nan, bounds=(-100.0, 6.0)),)
    needs_single_claims = True

    def derivatives(self, cost: Array, *predictors: Array) -> Derivatives:
        log_mean, log_phi = predictors
        phi = np.exp(log_phi)
        gap = np.log(cost) - log_mean + phi / 2
        misfit = gap**2 / (2 * phi)
        hessian = {(0, 0): -1 / phi, (0, 1): 0.5 - gap / phi, (1, 1): gap / 2 - phi / 4 - misfit}
        value = -misfit - (log_phi + np.log(2 * np.pi)) / 2 - np.log(cost)
        return Derivatives(value, (gap / phi, misfit - gap / 2 - 0.5), hessian)

    def saturated_log_probability(self, cost: Array, *others: Array) -> Array:
        return self.log_probability(cost, np.log(cost) + np.exp(others[0]) / 2, *others)

    def variance(self, mean: Array, *others: Array) -> Array:
        return np.asarray(np.expm1(np.exp(others[0])) * mean**2)

    def expected_information(self, *predictors: Array) -> dict[tuple[int, int], Array]:
        phi = np.exp(predictors[1])
        return {(0, 0): 1 / phi, (0, 1): np.full(len(phi), -0.5), (1, 1): phi / 4 + 0.5}

    def starting_values(self, excess: StartingMoments) -> tuple[float, ...]:
        return (np.log(np.log1p(excess.quadratic)),)

    def distribution(self, log_mean: Array, dispersion: Array) -> Any:
        from scipy.stats import lognorm

        return lognorm(np.exp(dispersion / 2), scale=np.exp(log_mean - np.exp(dispersion) / 2))
