"""The log-gamma function, in the forms that the families need."""

import math

import numpy as np

from ratefit.arrays import Array


def log_factorial(claims: Array) -> Array:
    result = np.zeros(len(claims))
    several = np.flatnonzero(claims > 1)
    # A portfolio has few distinct counts, so a Poisson fit need not wait for scipy to load.
    distinct, index = np.unique(claims[several], return_inverse=True)
    result[several] = np.array([math.lgamma(count + 1) for count in distinct.tolist()])[index]
    return result
