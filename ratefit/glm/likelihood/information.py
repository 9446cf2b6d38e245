"""Which derivatives to take of a family: those behind each kind of information matrix."""

from collections.abc import Callable

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import Derivatives, Family

InformationKind = Callable[[Family, Array, list[Array]], Derivatives]


def observed(family: Family, response: Array, predictors: list[Array]) -> Derivatives:
    return family.derivatives(response, *predictors)


def approximate(family: Family, response: Array, predictors: list[Array]) -> Derivatives:
    return family.approximate_derivatives(response, *predictors)


def complete_data(family: Family, response: Array, predictors: list[Array]) -> Derivatives:
    return family.expectation_step(response, *predictors)


def expected(family: Family, response: Array, predictors: list[Array]) -> Derivatives:
    """Only the Hessian means anything. The score is such that a policy's split of its claims is averaged too."""
    information = family.expected_information(*predictors)
    zeros = np.zeros(len(response))
    score = (response - np.exp(predictors[0]), *(zeros for _ in predictors[1:]))
    return Derivatives(zeros, score, {pair: -entry for pair, entry in information.items()})


def quasi(family: Family, response: Array, predictors: list[Array]) -> Derivatives:
    """The estimating equation for the mean that uses only the variance function."""
    mean, zeros = np.exp(predictors[0]), np.zeros(len(response))
    weight = mean / family.variance(mean, *predictors[1:])
    return Derivatives(zeros, ((response - mean) * weight, *(zeros for _ in predictors[1:])), {(0, 0): -mean * weight})
