"""What the severity families share.

A record holds some claims. Their number is its exposure, and their total amount is its response. Its rate is then the
amount of one claim, just as a policy's rate is its number of claims in one year. The predictors are the log of the
expected total, and that of the dispersion.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import Family, OverdispersionTerms, StartingMoments, SumByUnit, Support
from ratefit.families.parameters import LOG, Parameter

DEGENERATE_LOG_CV2 = -25.0  # the log of a squared coefficient of variation that is taken as no variation at all


class SeverityFamily(Family):
    """A distribution of claim amounts, whose fit starts from the gamma's."""

    support = Support.POSITIVE
    nests = ()
    pilot: str | None = "gamma"
    has_scale = True
    sensitive_to_large_values = True
    parameters = (Parameter("dispersion", LOG, null_value=np.nan),)
    averaging_power = 1  # the total of n claims has the dispersion of one claim, divided by n to this power

    @abstractmethod
    def distribution(self, log_mean: Array, dispersion: Array) -> Any:
        """Return the frozen scipy.stats distribution at these predictors."""

    def adjust_for_exposure(self, exposure: Array, *others: Array) -> list[Array]:
        (dispersion,) = others
        return [dispersion - self.averaging_power * np.log(exposure)]

    def log_jacobian(self, exposure: Array) -> Array:
        """Return log(n), which makes the likelihood that of the average of the n claims, as in any weighted GLM."""
        return np.asarray(np.log(exposure))

    def lowest_dispersion(self, log_mean: Array) -> Array | float:
        """Return the dispersion's predictor at which an amount is taken to be certain, as for a fixed benefit."""
        return DEGENERATE_LOG_CV2

    def clip(self, *predictors: Array) -> list[Array]:
        log_mean, dispersion = super().clip(*predictors)
        return [log_mean, np.maximum(dispersion, self.lowest_dispersion(log_mean))]

    def scale_parameter(self, dispersion: Array) -> Array:
        """Return the GLM's scale parameter phi, from the dispersion's predictor for a single claim."""
        return np.asarray(np.exp(dispersion))

    def score_kurtosis(self, *predictors: Array) -> Array | float:
        """Return the excess kurtosis of a record's score for the log mean."""
        return 0.0

    def moment_terms(self, cost: Array, exposure: Array, mean: Array) -> Array:
        log_ratio = np.log(cost) - np.log(mean)
        gamma_deviance = 2 * exposure * (np.expm1(log_ratio) - log_ratio)
        return np.array([gamma_deviance, np.ones(len(cost)), cost, exposure])

    def starting_moments(self, sums: Array) -> StartingMoments:
        # The gamma's mean deviance is used in place of a sample variance, which one large claim would dominate.
        deviance, record_count, cost, claims = sums.tolist()
        return StartingMoments(quadratic=max(deviance / record_count, 1e-6), linear=0.0, zeros=0.0, mean=cost / claims)

    def overdispersion_terms(
        self, cost: Array, predictors: Sequence[Array], sum_by_unit: SumByUnit
    ) -> OverdispersionTerms:
        """Return the terms of the test, with the score for the log mean as the residual.

        The maximum-likelihood dispersion fits the many small claims, while the error of the mean comes from the large
        ones. So the score can vary more than the Fisher information implies, although a dispersion is fitted.
        """
        score = sum_by_unit(self.derivatives(cost, *predictors).score[0])
        information = self.expected_information(*predictors)[0, 0]
        variance = sum_by_unit(information)
        fourth_cumulant = sum_by_unit(self.score_kurtosis(*predictors) * information**2)
        return OverdispersionTerms(score**2, variance, 2 * variance**2 + fourth_cumulant)

    def information_about_mean(self, exposure: Array, mean: Array, *others: Array) -> Array:
        """Return the Fisher information about the log mean, which exists even where the variance is infinite."""
        predictors = self.clip(np.log(mean), *self.adjust_for_exposure(exposure, *others))
        return self.expected_information(*predictors)[0, 0]

    def deviance_scale(self, exposure: Array, *predictors: Array) -> Array:
        _, dispersion = predictors
        return self.scale_parameter(dispersion + self.averaging_power * np.log(exposure))

    def pearson_terms(self, cost: Array, exposure: Array, *predictors: Array) -> Array:
        """Return phi times score^2 / information, which is a GLM's squared Pearson residual before division by phi."""
        score = self.derivatives(cost, *predictors).score[0]
        information = self.expected_information(*predictors)[0, 0]
        return np.asarray(self.deviance_scale(exposure, *predictors) * score**2 / information)

    def degenerate_rows(self, *predictors: Array) -> Array:
        log_mean, dispersion = predictors
        return np.asarray(dispersion <= self.lowest_dispersion(log_mean))

    def log_tails(self, cost: Array, *predictors: Array) -> tuple[Array, Array, Array]:
        distribution = self.distribution(*predictors)
        log_density, (score, _), _ = self.derivatives(cost, *predictors)
        # Where a tail underflows, it is approximated by the density over its rate of decay, which is |score| / cost.
        log_far_tail = log_density + np.log(cost / np.abs(score))
        log_below, log_above = (
            np.where(np.isfinite(log_tail), log_tail, log_far_tail)
            for log_tail in (distribution.logcdf(cost), distribution.logsf(cost))
        )
        return log_below, np.full(len(cost), -np.inf), log_above
