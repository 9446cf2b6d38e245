from typing import Any

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import Derivatives, StartingMoments
from ratefit.families.parameters import Link, Parameter
from ratefit.families.severity.base import SeverityFamily

_SHAPE = Link("log(shape - 1)", lambda predictor: 1 + np.exp(predictor), np.exp)


class ParetoSeverity(SeverityFamily):
    """Type II, with scale mu (shape - 1). It runs from no mean at a shape of 1 to the exponential at infinity."""

    name, title, variance_function = "pareto", "Pareto", "mu^2 shape / (shape - 2)"
    parameters = (
        Parameter(
            "dispersion",
            _SHAPE,
            null_value=np.inf,
            threshold=3.0,
            null_message="the costs have no heavy tail in {}, so the fit there is at its exponential limit.",
        ),
    )
    needs_single_claims = True
    no_mean_cause = "a Pareto's shape falls to 1"
    no_mean_remedy = "Set a `cap`, or use another family."

    def derivatives(self, cost: Array, *predictors: Array) -> Derivatives:
        log_mean, log_surplus = predictors
        surplus, scaled = np.exp(log_surplus), cost * np.exp(-log_mean - log_surplus)
        shape, tail, share = 1 + surplus, np.log1p(scaled), scaled / (1 + scaled)
        pull = (shape + 1) * share
        bend = pull / (1 + scaled)
        value = np.log1p(1 / surplus) - log_mean - (shape + 1) * tail
        by_shape = surplus / shape**2 + surplus * (2 * share - tail) - bend
        hessian = {(0, 0): -bend, (0, 1): surplus * share - bend, (1, 1): by_shape}
        return Derivatives(value, (pull - 1, pull - 1 / shape - surplus * tail), hessian)

    def variance(self, mean: Array, *others: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(mean**2 * (1 + 2 / np.maximum(np.expm1(others[0]), 0.0)))

    def expected_information(self, *predictors: Array) -> dict[tuple[int, int], Array]:
        shape = 1 + np.exp(predictors[1])
        between = 2 / (shape + 1) / (shape + 2)
        own = (shape * (shape - 1) + 2) / (shape**2 * (shape + 1) * (shape + 2))
        return {(0, 0): shape / (shape + 2), (0, 1): between, (1, 1): own}

    def lowest_dispersion(self, log_mean: Array) -> float:
        return -np.inf

    def scale_parameter(self, dispersion: Array) -> Array:
        """It is no GLM, and has no deviance apart from its shape."""
        return np.full(len(dispersion), np.nan)

    def starting_values(self, excess: StartingMoments) -> tuple[float, ...]:
        return (1.0,)

    def distribution(self, log_mean: Array, dispersion: Array) -> Any:
        from scipy.stats import lomax

        return lomax(1 + np.exp(dispersion), scale=np.exp(log_mean + dispersion))
