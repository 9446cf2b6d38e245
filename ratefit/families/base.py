"""The interface that every family implements.

A family works on predictors, each an array with one entry for each record. Predictor 0 is the log of the record's mean
parameter mu, with its exposure and offset included. Each further parameter, such as the dispersion, follows on the
scale of its link. An argument called `others` holds the predictors after the first.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.families.mixing.laws import MixingLaw
from ratefit.families.parameters import Parameter

LOG_MEAN_RANGE = (-200.0, 200.0)  # within which the cube of a mean neither overflows nor underflows


class Derivatives(NamedTuple):
    """Each record's log-probability, and its first and second derivatives with respect to the predictors."""

    log_probability: Array
    score: tuple[Array, ...]  # one array for each predictor
    hessian: dict[tuple[int, int], Array]  # by the pair of predictors (j, k) with j <= k; a missing entry is zero

    def add_weighted(self, other: "Derivatives | None", weight: float) -> "Derivatives":
        """Return the derivatives of this function plus `weight` times another, which may have fewer predictors."""
        if other is None:
            return self
        value = self.log_probability + weight * other.log_probability
        score = [first + weight * second for first, second in zip(self.score, other.score, strict=False)]
        hessian = {pair: entry + weight * other.hessian.get(pair, 0.0) for pair, entry in self.hessian.items()}
        return Derivatives(value, (*score, *self.score[len(score) :]), hessian)


class Support(Enum):
    """The values that a response can take."""

    COUNTS = "whole numbers from 0"
    POSITIVE = "positive numbers"

    @property
    def is_discrete(self) -> bool:
        return self is Support.COUNTS


class StartingMoments(NamedTuple):
    """Moment estimates from the residuals of a simpler fit, from which a family picks its starting values."""

    quadratic: float  # v in variance = mu + v mu^2; for a severity, in variance = v mu^2
    linear: float  # c in variance = mu + c mu
    zeros: float  # the share of records with no claims, less the share that the Poisson expects
    mean: float  # the expected claims of a typical record; for a severity, the average cost of a claim


class OverdispersionTerms(NamedTuple):
    """The terms of a test of whether residuals vary more than the family allows, for each independent unit."""

    squared_residual: Array
    variance: Array  # the expectation of the squared residual under the family
    variance_of_square: Array  # the variance of the squared residual under the family, or a high estimate of it


# Sums an array over the rows of each independent unit, which is a policy or else a single row.
SumByUnit = Callable[[Array], Array]


class Family(ABC):
    """A distribution of the response, with all that is needed to fit it and to price with it.

    `CountFamily` and `SeverityFamily` implement most of the methods, and a new family extends one of those two.
    """

    name: str  # as the config has it
    title: str  # its full name, for a reader
    variance_function: str  # as a formula, for a reader
    support: Support
    parameters: tuple[Parameter, ...] = ()  # beyond the mean, in the order of their predictors
    law: MixingLaw | None = None  # the distribution of the risk level, if the family is a mixed Poisson
    nests: tuple[str, ...] = ("poisson",)  # the families that are special or limiting cases of this one

    # How the family is fitted.
    methods: tuple[str, ...] = ("mle",)
    pilot: str | None = None  # the family whose fit gives its starting values; None if it has a single maximum
    needs_multistart = False  # its likelihood can have local maxima far from the pilot's fit
    variance_is_linear = False  # the variance is proportional to the mean, so quasi-likelihood gives the Poisson's fit
    has_barrier = False  # it implements `log_barrier`
    has_approximate_derivatives = False  # its `approximate_derivatives` are quicker than its exact ones
    needs_exact_information = False  # its likelihood is too far from concave for the rank of a wide model to be reduced
    needs_single_claims = False  # the total of several claims does not follow the same distribution

    # How its fit is assessed.
    has_scale = False  # its dispersion is a GLM's scale parameter, so the deviance is stated without it
    absorbs_overdispersion = False  # its fitted dispersion accounts for any extra variance between rows
    sensitive_to_large_values = False  # a few large responses can move the mean far more than its variance implies
    no_mean_cause = "a parameter runs to the end of its range"  # for the notice that the mean does not exist
    no_mean_remedy = ""

    @abstractmethod
    def derivatives(self, response: Array, /, *predictors: Array) -> Derivatives:
        """Return each record's log-probability or log-density, with its score and its observed Hessian."""

    @abstractmethod
    def variance(self, mean: Array, *others: Array) -> Array:
        """Return the variance of the response. `mean` is mu itself, and not its log."""

    @abstractmethod
    def expected_information(self, *predictors: Array) -> dict[tuple[int, int], Array]:
        """Return each record's Fisher information, by the pair of predictors (j, k) with j <= k."""

    @abstractmethod
    def starting_values(self, moments: StartingMoments) -> tuple[float, ...]:
        """Return a starting predictor for each parameter beyond the mean."""

    @abstractmethod
    def moment_terms(self, response: Array, exposure: Array, mean: Array) -> Array:
        """Return a row of terms for each sum that `starting_moments` needs, and a column for each record."""

    @abstractmethod
    def starting_moments(self, sums: Array) -> StartingMoments:
        """Return the moment estimates, from the weighted sums of `moment_terms` over all records."""

    @abstractmethod
    def log_tails(self, response: Array, /, *predictors: Array) -> tuple[Array, Array, Array]:
        """Return log P(Y < y), log P(Y = y) and log P(Y > y), where y is each record's response."""

    @abstractmethod
    def overdispersion_terms(
        self, response: Array, predictors: Sequence[Array], sum_by_unit: SumByUnit
    ) -> OverdispersionTerms:
        """Return the terms of the test for overdispersion, with rows summed into independent units."""

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return ("mean", *(parameter.name for parameter in self.parameters))

    def parameter(self, name: str) -> Parameter:
        """Return the parameter of this name."""
        return {parameter.name: parameter for parameter in self.parameters}[name]

    def clip(self, *predictors: Array) -> list[Array]:
        """Return the predictors, each limited to the range in which the family can be computed."""
        bounds = (LOG_MEAN_RANGE, *(parameter.bounds for parameter in self.parameters))
        return [np.clip(predictor, *limits) for predictor, limits in zip(predictors, bounds, strict=True)]

    def adjust_for_exposure(self, exposure: Array, *others: Array) -> list[Array]:
        """Return the predictors beyond the mean, as they apply to a record with this much exposure.

        Only a severity changes them, since the total of several claims is less dispersed than one claim.
        """
        return list(others)

    def log_jacobian(self, exposure: Array) -> Array | float:
        """Return the term that is added to `log_probability` where the likelihood is that of a rescaled response."""
        return 0.0

    def log_probability(self, response: Array, /, *predictors: Array) -> Array:
        """Return each record's log-probability, or its log-density if the response is continuous."""
        return self.derivatives(response, *predictors).log_probability

    def approximate_derivatives(self, response: Array, /, *predictors: Array) -> Derivatives:
        """Return derivatives that are accurate enough for a solver's first steps.

        A log-probability may be out by 1e-6, as often up as down.
        """
        return self.derivatives(response, *predictors)

    def expectation_step(self, response: Array, /, *predictors: Array) -> Derivatives:
        """Return the log-probability, with the score and Hessian of EM's expected complete-data log-likelihood.

        If the family has no latent variable, these are the ordinary derivatives.
        """
        return self.derivatives(response, *predictors)

    def saturated_log_probability(self, response: Array, /, *others: Array) -> Array:
        """Return the log-probability of a positive response in the saturated model, whose mean equals the response."""
        return self.log_probability(response, np.log(response), *others)

    @property
    def rate_parameters(self) -> tuple[Parameter, ...]:
        """The parameters beyond the mean on which the expected value depends, such as a zero share."""
        return tuple(parameter for parameter in self.parameters if parameter.rate_factor)

    def expected_value(self, mean: Array, *others: Array) -> Array:
        """Return the expected response, from the mean parameter and the other predictors."""
        for parameter, predictor in zip(self.parameters, others, strict=True):
            if parameter.rate_factor:
                mean = mean * parameter.rate_factor.value(predictor)
        return mean

    def expected_value_slopes(self, mean: Array, *others: Array) -> dict[str, Array]:
        """Return the derivative of the log expected value with respect to each predictor that affects it, by name."""
        slopes = {"mean": np.ones(np.shape(mean))}
        for parameter, predictor in zip(self.parameters, others, strict=True):
            if parameter.rate_factor:
                slopes[parameter.name] = parameter.rate_factor.log_slope(predictor)
        return slopes

    def information_about_mean(self, exposure: Array, mean: Array, *others: Array) -> Array:
        """Return each record's quasi-likelihood information about the log of its expected value: E[Y]^2 / Var(Y)."""
        return np.asarray(self.expected_value(mean, *others) ** 2 / self.variance(mean, *others))

    def deviance_scale(self, exposure: Array, *predictors: Array) -> Array | float:
        """Return the factor that takes twice a record's log-likelihood ratio to its share of the residual deviance."""
        return 1.0

    def pearson_terms(self, response: Array, exposure: Array, *predictors: Array) -> Array:
        """Return each record's squared Pearson residual, (y - E[Y])^2 / Var(Y)."""
        log_mean, *others = predictors
        mean = np.exp(log_mean)
        return np.asarray((response - self.expected_value(mean, *others)) ** 2 / self.variance(mean, *others))

    def degenerate_rows(self, *predictors: Array) -> Array:
        """Return which records have a distribution with all its mass on a single value."""
        return np.zeros(len(predictors[0]), dtype=bool)

    def theta(self, *others: Array) -> tuple[Array, Array] | None:
        """Return ter Berg's theta divided by the mean, and the derivative of its log along the dispersion's predictor.

        The result is None for a family that has no such parameter.
        """
        return None

    def moment_range(self, largest: float) -> tuple[float, float]:
        """Return the interval in which to search for the dispersion's predictor under `method: moment`.

        `largest` is the largest count or fitted mean of any record.
        """
        return -40.0, 40.0

    def unbounded_rows(self, response: Array, /, *predictors: Array) -> Array | None:
        """Return which records are so near a singularity that the likelihood is growing without bound.

        The result is None for a family whose likelihood is always bounded.
        """
        return None

    def log_barrier(self, response: Array, /, *predictors: Array) -> Derivatives | None:
        """Return a log barrier, with its derivatives, that keeps each record's response inside the support.

        The result is None for a family that needs none, as its likelihood itself keeps a solver inside.
        """
        return None

    def truncated_rows(self, *others: Array) -> Array | None:
        """Return which records have a distribution that ends at a finite count, or None if the family never does."""
        return None

    def normalisation_error(self, *predictors: Array) -> float:
        """Return the largest amount by which any record's probabilities miss a sum of 1."""
        return 0.0
