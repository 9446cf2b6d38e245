from typing import Any

import numpy as np

from ratefit import special
from ratefit.arrays import Array
from ratefit.families.amounts.base import AmountFamily
from ratefit.families.base import Derivatives, Excess

_LARGE = 1e3  # a shape past which Stirling's series keeps more digits than the functions do


class Gamma(AmountFamily):
    name, title, variance_function = "gamma", "gamma", "phi mu^2"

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

    def start(self, excess: Excess) -> tuple[float, ...]:
        return (np.log(excess.quadratic),)

    def distribution(self, log_mean: Array, dispersion: Array) -> Any:
        from scipy.stats import gamma

        return gamma(np.exp(-dispersion), scale=np.exp(log_mean + dispersion))


def _of_shape(shape: Array) -> Array:
    """k log k - k - log Gamma(k), its slope along log k, and the information in log k."""
    k, index = np.unique(shape, return_inverse=True)
    exact = (
        k * np.log(k) - k - special.gammaln(k),
        k * (np.log(k) - special.digamma(k)),
        k * k * special.zeta(2, k) - k,
    )
    series = (np.log(k / 2 / np.pi) / 2 - (1 - 1 / (30 * k * k)) / (12 * k), 0.5 + 1 / (12 * k), 0.5 + 1 / (6 * k))
    return np.asarray(np.where(k > _LARGE, series, exact)[:, index])
