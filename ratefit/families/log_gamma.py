"""The log of the factorial, computed without SciPy."""

import math

import numpy as np

from ratefit.arrays import Array


def log_factorial(claims: Array) -> Array:
    """Return log(k!) for each claim count k."""
    result = np.zeros(len(claims))
    above_one = np.flatnonzero(claims > 1)
    # A portfolio has few distinct counts, so this loop is short, and a Poisson fit need not wait for SciPy to load.
    distinct, index = np.unique(claims[above_one], return_inverse=True)
    result[above_one] = np.array([math.lgamma(count + 1) for count in distinct.tolist()])[index]
    return result
