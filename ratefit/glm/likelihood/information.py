"""The kinds of information matrix. Each is a function that takes the matching derivatives from a family."""

from collections.abc import Callable

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import Derivatives, Family

InformationKind = Callable[[Family, Array, list[Array]], Derivatives]


def observed(family: Family, response: Array, predictors: list[Array]) -> Derivatives:
    """Return the exact derivatives, for the observed information."""
    return family.derivatives(response, *predictors)


def approximate(family: Family, response: Array, predictors: list[Array]) -> Derivatives:
    """Return derivatives that are quicker and less accurate, for a solver's first steps on a large book."""
    return family.approximate_derivatives(response, *predictors)


def complete_data(family: Family, response: Array, predictors: list[Array]) -> Derivatives:
    """Return the derivatives of the expected complete-data log-likelihood, for the EM algorithm."""
    return family.expectation_step(response, *predictors)


def expected(family: Family, response: Array, predictors: list[Array]) -> Derivatives:
    """Return minus the Fisher information as the Hessian. The log-probability and the score are placeholders.

    The mean's score is set to y - mu. In a panel, `SharedRiskLevel` then gives the expected information of the
    multinomial split of a policy's claims too.
    """
    information = family.expected_information(*predictors)
    log_mean, *others = predictors
    zeros = np.zeros(len(response))
    score = (response - np.exp(log_mean), *(zeros for _ in others))
    return Derivatives(zeros, score, {pair: -entry for pair, entry in information.items()})


def quasi(family: Family, response: Array, predictors: list[Array]) -> Derivatives:
    """Return the quasi-score (y - mu) mu / Var(y) of the log mean, and its expected derivative."""
    log_mean, *others = predictors
    mean = np.exp(log_mean)
    zeros = np.zeros(len(response))
    weight = mean / family.variance(mean, *others)
    return Derivatives(zeros, ((response - mean) * weight, *(zeros for _ in others)), {(0, 0): -mean * weight})
