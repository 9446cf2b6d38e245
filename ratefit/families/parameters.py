"""The parameters of a family beyond its mean, each with its link."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ratefit import special
from ratefit.arrays import Array


class Link(NamedTuple):
    name: str
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]


def _logistic(predictor: Array) -> Array:
    return np.asarray(special.expit(predictor))


def _logistic_slope(predictor: Array) -> Array:
    return _logistic(predictor) * _logistic(-predictor)


LOG = Link("log", np.exp, np.exp)

LOGIT = Link("logit", _logistic, _logistic_slope)

IDENTITY = Link("identity", np.asarray, np.ones_like)


@dataclass(frozen=True)
class Parameter:
    """A parameter beyond the mean."""

    name: str
    link: Link
    null_value: float  # the predictor at which it drops out of the family; infinite when that is a boundary
    bounds: tuple[float, float] = (-100.0, 100.0)  # predictors are clipped to these, which stand for infinity
    threshold: float = 0.0  # an undetermined predictor on the `null_value` side of this has run off to `null_value`
