from typing import Any

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import Derivatives, StartingMoments
from ratefit.families.severity.base import SeverityFamily

_STEPS = 16  # up from the shape, to where the series is exact to rounding
_STIRLING = {1: 1 / 12, 3: -1 / 360, 5: 1 / 1260, 7: -1 / 1680, 9: 1 / 1188}  # by power of 1 / k


class GammaSeverity(SeverityFamily):
    name, title, variance_function = "gamma", "gamma", "phi mu^2"
    pilot = None  # its likelihood is concave in the mean

    def derivatives(self, cost: Array, *predictors: Array) -> Derivatives:
        shape, log_ratio = np.exp(-predictors[1]), np.log(cost) - predictors[0]
        constant, slope, information = _of_shape(shape)
        by_mean = shape * np.expm1(log_ratio)
        misfit = shape * log_ratio - by_mean
        hessian = {(0, 0): -shape - by_mean, (0, 1): -by_mean, (1, 1): misfit + slope - information}
        return Derivatives(misfit + constant - np.log(cost), (by_mean, -misfit - slope), hessian)

    def variance(self, mean: Array, *others: Array) -> Array:
        return np.asarray(np.exp(others[0]) * mean**2)

    def expected_information(self, *predictors: Array) -> dict[tuple[int, int], Array]:
        shape = np.exp(-predictors[1])
        return {(0, 0): shape, (1, 1): _of_shape(shape)[2]}

    def score_kurtosis(self, *predictors: Array) -> Array:
        return np.asarray(6 * np.exp(predictors[1]))

    def starting_values(self, excess: StartingMoments) -> tuple[float, ...]:
        return (np.log(excess.quadratic),)

    def distribution(self, log_mean: Array, dispersion: Array) -> Any:
        from scipy.stats import gamma

        return gamma(np.exp(-dispersion), scale=np.exp(log_mean + dispersion))


def _of_shape(shape: Array) -> Array:
    """k log k - k - log Gamma(k), its slope along log k, and the information in log k.

    By Stirling's series and a recurrence: scipy's functions cancel at a large shape, and take as long to load as this
    fit takes to run.
    """
    k, index = np.unique(shape, return_inverse=True)
    far = k + _STEPS
    value, first, second = np.log(far / 2 / np.pi) / 2, 1 / (2 * far), 1 / (2 * far**2)
    for power, coefficient in _STIRLING.items():
        term = coefficient * far**-power
        value, first, second = value - term, first + power * term / far, second + power * (power + 1) * term / far**2
    for step in range(_STEPS):
        inverse = 1 / (k + step)
        growth = np.log1p(inverse)
        value += 1 - (k + step + 1) * growth
        first += inverse - growth
        second += inverse**2 / (k + step + 1)
    return np.array([value, k * first, k * k * second])[:, index]
