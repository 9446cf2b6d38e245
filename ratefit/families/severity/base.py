"""What the families of costs share.

A record holds some claims, which are its exposure, and their total cost, which is its response. Its rate is then the
cost of one claim, just as a policy's rate is its claims in one year.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import Family, OverdispersionTerms, StartingMoments, SumByUnit, Support
from ratefit.families.parameters import LOG, Parameter

DEGENERATE_LOG_CV2 = -25.0  # the log of a squared coefficient of variation that stands for none


class SeverityFamily(Family):
    """A distribution of the cost of claims, fitted from the gamma's solution."""

    support = Support.POSITIVE
    nests = ()
    pilot: str | None = "gamma"
    has_scale = True
    sensitive_to_large_values = True
    parameters = (Parameter("dispersion", LOG, null_value=np.nan),)
    averaging_power = 1  # the dispersion of a total is that of one claim, over its claims to this power

    @abstractmethod
    def distribution(self, log_mean: Array, dispersion: Array) -> Any:
        """As scipy.stats has it."""

    def adjust_for_exposure(self, exposure: Array, *others: Array) -> list[Array]:
        return [others[0] - self.averaging_power * np.log(exposure)]

    def log_jacobian(self, exposure: Array) -> Array:
        """Likelihoods are those of the average costs, as in any weighted GLM."""
        return np.asarray(np.log(exposure))

    def lowest_dispersion(self, log_mean: Array) -> Array | float:
        """The dispersion's predictor at which costs are as good as certain."""
        return DEGENERATE_LOG_CV2

    def clip(self, *predictors: Array) -> list[Array]:
        log_mean, dispersion = super().clip(*predictors)
        return [log_mean, np.maximum(dispersion, self.lowest_dispersion(log_mean))]

    def scale_parameter(self, dispersion: Array) -> Array:
        """What a GLM divides its deviance by, from one claim's predictor."""
        return np.asarray(np.exp(dispersion))

    def score_kurtosis(self, *predictors: Array) -> Array | float:
        """Return the excess kurtosis of a cost's score for the mean."""
        return 0.0

    def moment_terms(self, cost: Array, exposure: Array, mean: Array) -> Array:
        log_ratio = np.log(cost) - np.log(mean)
        gamma_deviance = 2 * exposure * (np.expm1(log_ratio) - log_ratio)
        return np.array([gamma_deviance, np.ones(len(cost)), cost, exposure])

    def starting_moments(self, sums: Array) -> StartingMoments:
        # The mean deviance of a gamma stands in for a variance, which one large claim would dominate.
        deviance, records, cost, claims = sums.tolist()
        return StartingMoments(max(deviance / records, 1e-6), 0.0, 0.0, cost / claims)

    def overdispersion_terms(
        self, cost: Array, predictors: Sequence[Array], sum_by_unit: SumByUnit
    ) -> OverdispersionTerms:
        # The residual is the mean's score. The dispersion fits the many small claims, while the mean follows the large.
        score = sum_by_unit(self.derivatives(cost, *predictors).score[0])
        information = self.expected_information(*predictors)[0, 0]
        variance = sum_by_unit(information)
        fourth_cumulant = sum_by_unit(self.score_kurtosis(*predictors) * information**2)
        return OverdispersionTerms(score**2, variance, 2 * variance**2 + fourth_cumulant)

    def information_about_mean(self, exposure: Array, mean: Array, *others: Array) -> Array:
        """Return Fisher's information, since a heavy tail's variance may be infinite."""
        return self.expected_information(*self.clip(np.log(mean), *self.adjust_for_exposure(exposure, *others)))[0, 0]

    def deviance_scale(self, exposure: Array, *predictors: Array) -> Array:
        return self.scale_parameter(predictors[1] + self.averaging_power * np.log(exposure))

    def pearson_terms(self, cost: Array, exposure: Array, *predictors: Array) -> Array:
        score = self.derivatives(cost, *predictors).score[0]
        return np.asarray(
            self.deviance_scale(exposure, *predictors) * score**2 / self.expected_information(*predictors)[0, 0]
        )

    def degenerate_rows(self, *predictors: Array) -> Array:
        return np.asarray(predictors[1] <= self.lowest_dispersion(predictors[0]))

    def log_tails(self, cost: Array, *predictors: Array) -> tuple[Array, Array, Array]:
        # Where a tail underflows, the density's own decay gives it.
        log_mean, dispersion = predictors
        law, (value, score, _) = self.distribution(log_mean, dispersion), self.derivatives(cost, log_mean, dispersion)
        far = value + np.log(cost / np.abs(score[0]))
        below, above = (np.where(np.isfinite(tail), tail, far) for tail in (law.logcdf(cost), law.logsf(cost)))
        return below, np.full(len(cost), -np.inf), above
