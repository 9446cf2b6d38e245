"""The Poisson family, whose fit gives every other family of counts its starting values."""

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import Derivatives, StartingMoments
from ratefit.families.counts.base import CountFamily
from ratefit.families.log_gamma import log_factorial


class Poisson(CountFamily):
    """The Poisson distribution: log P(k) = k log(mu) - mu - log(k!)."""

    name = "poisson"
    title = "Poisson"
    variance_function = "mu"
    nests = ()
    pilot = None
    needs_multistart = False
    absorbs_overdispersion = False

    def derivatives(self, claims: Array, *predictors: Array) -> Derivatives:
        (log_mean,) = predictors
        mean = np.exp(log_mean)
        return Derivatives(claims * log_mean - mean - log_factorial(claims), (claims - mean,), {(0, 0): -mean})

    def variance(self, mean: Array, *others: Array) -> Array:
        return mean

    def expected_information(self, *predictors: Array) -> dict[tuple[int, int], Array]:
        (log_mean,) = predictors
        return {(0, 0): np.exp(log_mean)}

    def starting_values(self, moments: StartingMoments) -> tuple[float, ...]:
        return ()
