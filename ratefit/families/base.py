"""What every family provides.

A family works on predictors: the log of a record's mean, then each further parameter on its link scale.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.families.mixing.laws import Law
from ratefit.families.parameters import Parameter

LOG_MEAN_RANGE = (-200.0, 200.0)


class Derivatives(NamedTuple):
    """Each record's log-probability, and its derivatives with respect to the predictors."""

    log_probability: Array
    score: tuple[Array, ...]
    hessian: dict[tuple[int, int], Array]  # upper triangle; a missing entry is zero

    def plus(self, other: "Derivatives | None", weight: float) -> "Derivatives":
        if other is None:
            return self
        score = [own + weight * extra for own, extra in zip(self.score, other.score, strict=False)]
        hessian = {pair: own + weight * other.hessian.get(pair, 0.0) for pair, own in self.hessian.items()}
        return Derivatives(self[0] + weight * other[0], (*score, *self.score[len(score) :]), hessian)


class StartingMoments(NamedTuple):
    """Moment estimates around a simpler fit, from which a family picks its starting values."""

    quadratic: float  # v in variance = mu + v mu^2; for costs, in v mu^2
    linear: float  # c in variance = mu + c mu
    zeros: float  # share of records that are zeros beyond the Poisson's
    mean: float  # expected claims of a typical record, or the cost of a claim


class Family(ABC):
    name: str
    title: str  # what a report calls it
    variance_function: str
    law: Law | None = None  # of a lasting risk level, which panels share and experience rating learns
    parameters: tuple[Parameter, ...] = ()
    methods: tuple[str, ...] = ("mle",)
    nests: tuple[str, ...] = ("poisson",)  # families that are special or limiting cases of this one
    variance_is_linear = False  # in the mean, so that `method: moment` has the Poisson's coefficients
    has_edge = False  # whether `edge` is defined
    has_rough = False  # whether `rough_derivatives` are any quicker
    of_costs = False  # it is a law of what claims cost, and not of how many there are
    needs_single_claims = False  # a total of several does not follow the same law

    @abstractmethod
    def derivatives(self, response: Array, /, *predictors: Array) -> Derivatives: ...

    @abstractmethod
    def variance(self, mean: Array, *others: Array) -> Array: ...

    @abstractmethod
    def expected_information(self, *predictors: Array) -> dict[tuple[int, int], Array]: ...

    @abstractmethod
    def start(self, excess: StartingMoments) -> tuple[float, ...]:
        """A starting predictor for each parameter beyond the mean."""

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return ("mean", *(parameter.name for parameter in self.parameters))

    def clip(self, *predictors: Array) -> list[Array]:
        bounds = (LOG_MEAN_RANGE, *(parameter.bounds for parameter in self.parameters))
        return [np.clip(predictor, *limits) for predictor, limits in zip(predictors, bounds, strict=True)]

    def for_weight(self, exposure: Array, *others: Array) -> list[Array]:
        """The predictors beyond the mean, as they apply to a record with this much exposure."""
        return list(others)

    def log_jacobian(self, exposure: Array) -> Array | float:
        """What a record's log-likelihood has beyond its `log_probability`."""
        return 0.0

    def score_kurtosis(self, *predictors: Array) -> Array | float:
        """The excess kurtosis of a cost's score for the mean."""
        return 0.0

    def log_probability(self, response: Array, /, *predictors: Array) -> Array:
        return self.derivatives(response, *predictors).log_probability

    def rough_derivatives(self, response: Array, /, *predictors: Array) -> Derivatives:
        """For the first steps of a climb. A log-probability may be out by 1e-6, as often up as down."""
        return self.derivatives(response, *predictors)

    def expectation_step(self, response: Array, /, *predictors: Array) -> Derivatives:
        """The derivatives that EM climbs by. With nothing hidden, they are the ordinary ones."""
        return self.derivatives(response, *predictors)

    def saturated(self, response: Array, /, *others: Array) -> Array:
        """The log-probability of a positive response at a mean equal to it."""
        return self.log_probability(response, np.log(response), *others)

    def claim_share(self, *others: Array) -> Array | float:
        """Expected claims over the mean parameter."""
        return 1.0

    def theta(self, *others: Array) -> tuple[Array, Array] | None:
        """ter Berg's theta over the mean, and the slope of its log along the dispersion's predictor, if it has one."""
        return None

    def moment_range(self, largest: float) -> tuple[float, float]:
        """Where to look for the moment estimate's predictor, given the largest count or mean."""
        return -40.0, 40.0

    def collapsing(self, response: Array, /, *predictors: Array) -> Array | None:
        """Records at which the likelihood is growing without a maximum; None if it never does."""
        return None

    def edge(self, response: Array, /, *predictors: Array) -> Derivatives | None:
        """The log-distance to the end of the support, for records whose likelihood does not keep them from it."""
        return None

    def truncated(self, *others: Array) -> Array | None:
        """Records whose probabilities end at some count; None if they never do."""
        return None

    def probability_error(self, *predictors: Array) -> float:
        """The most by which some record's probabilities miss a sum of 1."""
        return 0.0
