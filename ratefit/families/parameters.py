"""The parameters of a family beyond its mean, each with its link."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ratefit import special
from ratefit.arrays import Array


class Link(NamedTuple):
    """A link function, given by its inverse, which takes a predictor to the parameter."""

    name: str
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]  # the derivative of the inverse


def _logistic(predictor: Array) -> Array:
    return np.asarray(special.expit(predictor))


def _logistic_slope(predictor: Array) -> Array:
    return _logistic(predictor) * _logistic(-predictor)


LOG = Link("log", np.exp, np.exp)

LOGIT = Link("logit", _logistic, _logistic_slope)

IDENTITY = Link("identity", np.asarray, np.ones_like)


class RateFactor(NamedTuple):
    """The expected value over the mean parameter, as a function of the predictor of another parameter."""

    value: Callable[[Array], Array]
    log_slope: Callable[[Array], Array]  # the derivative of the factor's log


def _complement(predictor: Array) -> Array:
    return _logistic(-predictor)


def _complement_log_slope(predictor: Array) -> Array:
    return -_logistic(predictor)


ZERO_SHARE_FACTOR = RateFactor(_complement, _complement_log_slope)  # 1 - pi, where the predictor is logit(pi)


@dataclass(frozen=True)
class Parameter:
    """A named parameter of a family beyond its mean. The config gives its terms under this name."""

    name: str
    link: Link
    null_value: float  # the predictor at which it drops out of the family; infinite when that is a boundary
    bounds: tuple[float, float] = (-100.0, 100.0)  # predictors are clipped to these, which stand for infinity
    # A predictor that is not estimable, and lies on the `null_value` side of this, is taken to be at `null_value`.
    threshold: float = 0.0
    title: str = "dispersion"  # what a message calls it
    # The notices for rows in which it has reached its null value, or cannot be estimated. {} describes those rows.
    null_message: str = "there is no overdispersion in {}, so the fit there is at its Poisson limit."
    not_estimable_message: str = "the dispersion cannot be estimated in {}, so variances and indices there are empty."
    # True for the probability of a latent class of records. With terms, the likelihood then has many local maxima.
    is_class_probability: bool = False
    rate_factor: RateFactor | None = None  # given if it enters the expected value
