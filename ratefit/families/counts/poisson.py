import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import Derivatives, StartingMoments
from ratefit.families.counts.base import CountFamily
from ratefit.families.log_gamma import log_factorial


class Poisson(CountFamily):
    name, title = "poisson", "Poisson"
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
        return {(0, 0): np.exp(predictors[0])}

    def starting_values(self, excess: StartingMoments) -> tuple[float, ...]:
        return ()
