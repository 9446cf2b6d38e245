"""The lognormal severity, parameterised by its mean so that its relativities are those of the expected amount."""

from typing import Any

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import Derivatives, StartingMoments
from ratefit.families.parameters import LOG, Parameter
from ratefit.families.severity.base import SeverityFamily


class LognormalSeverity(SeverityFamily):
    """log(y) is normal with mean log(mu) - phi / 2 and variance phi. The predictors are log(mu) and log(phi)."""

    name = "lognormal"
    title = "lognormal"
    variance_function = "mu^2 (exp(phi) - 1)"
    parameters = (Parameter("dispersion", LOG, null_value=np.nan, bounds=(-100.0, 6.0)),)
    needs_single_claims = True

    def derivatives(self, cost: Array, *predictors: Array) -> Derivatives:
        log_mean, log_phi = predictors
        phi = np.exp(log_phi)
        residual = np.log(cost) - log_mean + phi / 2
        half_deviance = residual**2 / (2 * phi)
        value = -half_deviance - (log_phi + np.log(2 * np.pi)) / 2 - np.log(cost)
        hessian = {(0, 0): -1 / phi, (0, 1): 0.5 - residual / phi, (1, 1): residual / 2 - phi / 4 - half_deviance}
        return Derivatives(value, (residual / phi, half_deviance - residual / 2 - 0.5), hessian)

    def saturated_log_probability(self, cost: Array, *others: Array) -> Array:
        """Return the log-density at the mean that makes the residual of log(y) zero."""
        (log_phi,) = others
        return self.log_probability(cost, np.log(cost) + np.exp(log_phi) / 2, log_phi)

    def variance(self, mean: Array, *others: Array) -> Array:
        (log_phi,) = others
        return np.asarray(np.expm1(np.exp(log_phi)) * mean**2)

    def expected_information(self, *predictors: Array) -> dict[tuple[int, int], Array]:
        _, log_phi = predictors
        phi = np.exp(log_phi)
        return {(0, 0): 1 / phi, (0, 1): np.full(len(phi), -0.5), (1, 1): phi / 4 + 0.5}

    def starting_values(self, moments: StartingMoments) -> tuple[float, ...]:
        return (np.log(np.log1p(moments.quadratic)),)

    def distribution(self, log_mean: Array, dispersion: Array) -> Any:
        from scipy.stats import lognorm

        return lognorm(np.exp(dispersion / 2), scale=np.exp(log_mean - np.exp(dispersion) / 2))
