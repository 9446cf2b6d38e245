"""What every family provides.

A family works on predictors: the log of a record's mean, then each further parameter on its link scale.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.families.mixing.laws import MixingLaw
from ratefit.families.parameters import Parameter

LOG_MEAN_RANGE = (-200.0, 200.0)


class Derivatives(NamedTuple):
    """Each record's log-probability, and its derivatives with respect to the predictors."""

    log_probability: Array
    score: tuple[Array, ...]
    hessian: dict[tuple[int, int], Array]  # upper triangle; a missing entry is zero

    def add_weighted(self, other: "Derivatives | None", weight: float) -> "Derivatives":
        if other is None:
            return self
        score = [own + weight * extra for own, extra in zip(self.score, other.score, strict=False)]
        hessian = {pair: own + weight * other.hessian.get(pair, 0.0) for pair, own in self.hessian.items()}
        return Derivatives(self[0] + weight * other[0], (*score, *self.score[len(score) :]), hessian)


class Support(Enum):
    """The values that a response can take."""

    COUNTS = "whole numbers from 0"
    POSITIVE = "positive numbers"

    @property
    def is_discrete(self) -> bool:
        return self is Support.COUNTS


class StartingMoments(NamedTuple):
    """Moment estimates around a simpler fit, from which a family picks its starting values."""

    quadratic: float  # v in variance = mu + v mu^2; for costs, in v mu^2
    linear: float  # c in variance = mu + c mu
    zeros: float  # share of records that are zeros beyond the Poisson's
    mean: float  # expected claims of a typical record, or the cost of a claim


class OverdispersionTerms(NamedTuple):
    """For each independent unit, the terms of a test of whether residuals vary more than the family says."""

    squared_residual: Array
    variance: Array  # the mean of the squared residual under the family
    noise: Array  # the variance of the squared residual, or a cautious estimate of it


SumByUnit = Callable[[Array], Array]


class Family(ABC):
    """A distribution of the response, which tells its callers all that they need to fit it and to price with it.

    Most of the optional parts are filled in by `CountFamily` and `SeverityFamily`.
    """

    name: str
    title: str  # what a report calls it
    variance_function: str
    support: Support
    parameters: tuple[Parameter, ...] = ()  # beyond the mean, in the order of their predictors
    law: MixingLaw | None = None  # of a lasting risk level, which panels share and experience rating learns
    nests: tuple[str, ...] = ("poisson",)  # families that are special or limiting cases of this one

    # How it is fitted.
    methods: tuple[str, ...] = ("mle",)
    pilot: str | None = None  # the family whose fit gives its starting values; None if it has a single maximum
    needs_multistart = False  # its likelihood can have local maxima far from the pilot's fit
    variance_is_linear = False  # in the mean, so that `method: moment` has the Poisson's coefficients
    has_barrier = False  # whether `edge` is defined
    has_approximate_derivatives = False  # whether `rough_derivatives` are any quicker
    needs_single_claims = False  # a total of several does not follow the same law

    # How its fit is judged.
    has_scale = False  # its dispersion is a GLM's scale: it can fall to 0, and the deviance is stated without it
    absorbs_overdispersion = False  # a fitted dispersion takes up any excess variance between rows
    sensitive_to_large_values = False  # a few large responses can move the mean far more than its variance says
    no_mean_cause = "a parameter runs to the end of its range"  # for the notice that the mean does not exist
    no_mean_remedy = ""

    @abstractmethod
    def derivatives(self, response: Array, /, *predictors: Array) -> Derivatives: ...

    @abstractmethod
    def variance(self, mean: Array, *others: Array) -> Array: ...

    @abstractmethod
    def expected_information(self, *predictors: Array) -> dict[tuple[int, int], Array]: ...

    @abstractmethod
    def starting_values(self, excess: StartingMoments) -> tuple[float, ...]:
        """Return a starting predictor for each parameter beyond the mean."""

    @abstractmethod
    def moment_terms(self, response: Array, exposure: Array, mean: Array) -> Array:
        """Return a row of terms for each sum that `starting_moments` needs, and a column for each record."""

    @abstractmethod
    def starting_moments(self, sums: Array) -> StartingMoments:
        """Return the moment estimates, from the weighted sums of `moment_terms` over all records."""

    @abstractmethod
    def log_tails(self, response: Array, /, *predictors: Array) -> tuple[Array, Array, Array]:
        """Return the log-probabilities of a lower response, of this very one, and of a higher one."""

    @abstractmethod
    def overdispersion_terms(
        self, response: Array, predictors: Sequence[Array], sum_by_unit: SumByUnit
    ) -> OverdispersionTerms:
        """Return the terms of the test for excess variance, with rows summed into independent units."""

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return ("mean", *(parameter.name for parameter in self.parameters))

    def parameter(self, name: str) -> Parameter:
        """Return the parameter of this name."""
        return {each.name: each for each in self.parameters}[name]

    def clip(self, *predictors: Array) -> list[Array]:
        bounds = (LOG_MEAN_RANGE, *(parameter.bounds for parameter in self.parameters))
        return [np.clip(predictor, *limits) for predictor, limits in zip(predictors, bounds, strict=True)]

    def adjust_for_exposure(self, exposure: Array, *others: Array) -> list[Array]:
        """The predictors beyond the mean, as they apply to a record with this much exposure."""
        return list(others)

    def log_jacobian(self, exposure: Array) -> Array | float:
        """What a record's log-likelihood has beyond its `log_probability`."""
        return 0.0

    def log_probability(self, response: Array, /, *predictors: Array) -> Array:
        return self.derivatives(response, *predictors).log_probability

    def approximate_derivatives(self, response: Array, /, *predictors: Array) -> Derivatives:
        """For the first steps of a climb. A log-probability may be out by 1e-6, as often up as down."""
        return self.derivatives(response, *predictors)

    def expectation_step(self, response: Array, /, *predictors: Array) -> Derivatives:
        """The derivatives that EM climbs by. With nothing hidden, they are the ordinary ones."""
        return self.derivatives(response, *predictors)

    def saturated_log_probability(self, response: Array, /, *others: Array) -> Array:
        """The log-probability of a positive response at a mean equal to it."""
        return self.log_probability(response, np.log(response), *others)

    @property
    def rate_parameters(self) -> tuple[Parameter, ...]:
        """The parameters beyond the mean on which the expected value depends."""
        return tuple(parameter for parameter in self.parameters if parameter.rate_factor)

    def expected_value(self, mean: Array, *others: Array) -> Array:
        """Return the expected response, from the mean parameter and the other predictors."""
        for parameter, predictor in zip(self.parameters, others, strict=True):
            if parameter.rate_factor:
                mean = mean * parameter.rate_factor.value(predictor)
        return mean

    def expected_value_slopes(self, mean: Array, *others: Array) -> dict[str, Array]:
        """Return the derivative of the log of the expected value along each predictor that moves it, by name."""
        slopes = {"mean": np.ones(np.shape(mean))}
        for parameter, predictor in zip(self.parameters, others, strict=True):
            if parameter.rate_factor:
                slopes[parameter.name] = parameter.rate_factor.log_slope(predictor)
        return slopes

    def information_about_mean(self, exposure: Array, mean: Array, *others: Array) -> Array:
        """Return each record's quasi-likelihood information about the log of its expected value."""
        return np.asarray(self.expected_value(mean, *others) ** 2 / self.variance(mean, *others))

    def deviance_scale(self, exposure: Array, *predictors: Array) -> Array | float:
        """Return the factor that takes twice a record's log-likelihood ratio to its share of the residual deviance."""
        return 1.0

    def pearson_terms(self, response: Array, exposure: Array, *predictors: Array) -> Array:
        """Return each record's share of Pearson's chi-square."""
        mean, others = np.exp(predictors[0]), predictors[1:]
        return np.asarray((response - self.expected_value(mean, *others)) ** 2 / self.variance(mean, *others))

    def degenerate_rows(self, *predictors: Array) -> Array:
        """Return which records have a distribution that has collapsed onto a single value."""
        return np.zeros(len(predictors[0]), dtype=bool)

    def theta(self, *others: Array) -> tuple[Array, Array] | None:
        """ter Berg's theta over the mean, and the slope of its log along the dispersion's predictor, if it has one."""
        return None

    def moment_range(self, largest: float) -> tuple[float, float]:
        """Where to look for the moment estimate's predictor, given the largest count or mean."""
        return -40.0, 40.0

    def unbounded_rows(self, response: Array, /, *predictors: Array) -> Array | None:
        """Records at which the likelihood is growing without a maximum; None if it never does."""
        return None

    def log_barrier(self, response: Array, /, *predictors: Array) -> Derivatives | None:
        """The log-distance to the end of the support, for records whose likelihood does not keep them from it."""
        return None

    def truncated_rows(self, *others: Array) -> Array | None:
        """Records whose probabilities end at some count; None if they never do."""
        return None

    def normalisation_error(self, *predictors: Array) -> float:
        """The most by which some record's probabilities miss a sum of 1."""
        return 0.0
