"""The Pareto severity of type II, also called the Lomax distribution."""

from typing import Any

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import Derivatives, StartingMoments
from ratefit.families.parameters import Link, Parameter
from ratefit.families.severity.base import SeverityFamily

_SHAPE_LINK = Link("log(shape - 1)", lambda predictor: 1 + np.exp(predictor), np.exp)


class ParetoSeverity(SeverityFamily):
    """The Pareto with mean mu and scale mu (shape - 1). The predictors are log(mu) and log(shape - 1).

    As the shape falls to 1 the mean ceases to exist, and as it grows the distribution tends to the exponential.
    """

    name = "pareto"
    title = "Pareto"
    variance_function = "mu^2 shape / (shape - 2)"
    parameters = (
        Parameter(
            "dispersion",
            _SHAPE_LINK,
            null_value=np.inf,
            threshold=3.0,
            null_message="the costs have no heavy tail in {}, so the fit there is at its exponential limit.",
        ),
    )
    needs_single_claims = True
    no_mean_cause = "a Pareto's shape falls to 1"
    no_mean_remedy = "Set a `cap`, or use another family."

    def derivatives(self, cost: Array, *predictors: Array) -> Derivatives:
        """Return the derivatives of log(1 + 1 / b) - log(mu) - (shape + 1) log(1 + x).

        Here b = shape - 1, and x = y / (mu b) is the amount over the scale.
        """
        log_mean, log_b = predictors
        b = np.exp(log_b)
        shape = 1 + b
        x = cost * np.exp(-log_mean - log_b)
        log1p_x = np.log1p(x)
        x_ratio = x / (1 + x)
        # The first two derivatives of (shape + 1) log(1 + x) with respect to log(x).
        d_kernel = (shape + 1) * x_ratio
        d2_kernel = d_kernel / (1 + x)

        value = np.log1p(1 / b) - log_mean - (shape + 1) * log1p_x
        hessian = {
            (0, 0): -d2_kernel,
            (0, 1): b * x_ratio - d2_kernel,
            (1, 1): b / shape**2 + b * (2 * x_ratio - log1p_x) - d2_kernel,
        }
        return Derivatives(value, (d_kernel - 1, d_kernel - 1 / shape - b * log1p_x), hessian)

    def variance(self, mean: Array, *others: Array) -> Array:
        (log_b,) = others
        shape_above_two = np.maximum(np.expm1(log_b), 0.0)  # the variance is infinite up to a shape of 2
        with np.errstate(divide="ignore"):
            return np.asarray(mean**2 * (1 + 2 / shape_above_two))

    def expected_information(self, *predictors: Array) -> dict[tuple[int, int], Array]:
        _, log_b = predictors
        shape = 1 + np.exp(log_b)
        return {
            (0, 0): shape / (shape + 2),
            (0, 1): 2 / (shape + 1) / (shape + 2),
            (1, 1): (shape * (shape - 1) + 2) / (shape**2 * (shape + 1) * (shape + 2)),
        }

    def lowest_dispersion(self, log_mean: Array) -> float:
        return -np.inf  # no shape makes an amount certain

    def scale_parameter(self, dispersion: Array) -> Array:
        """Return NaN: the Pareto is not a GLM family, so it has no deviance that is free of its shape."""
        return np.full(len(dispersion), np.nan)

    def starting_values(self, moments: StartingMoments) -> tuple[float, ...]:
        return (1.0,)

    def distribution(self, log_mean: Array, dispersion: Array) -> Any:
        from scipy.stats import lomax

        return lomax(1 + np.exp(dispersion), scale=np.exp(log_mean + dispersion))
