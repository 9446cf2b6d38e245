"""What the families of costs share.

A record holds some claims, which are its exposure, and their total cost, which is its response. Its rate is then the
cost of one claim, just as a policy's rate is its claims in one year.
"""

from abc import abstractmethod
from typing import Any

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import Family
from ratefit.families.parameters import LOG, Parameter

EXACT = -25.0  # the log of a squared coefficient of variation that stands for none


class SeverityFamily(Family):
    of_costs, nests = True, ()
    parameters = (Parameter("dispersion", LOG, null_value=np.nan),)
    power = 1  # the dispersion of a total is that of one claim, over its claims to this power

    @abstractmethod
    def distribution(self, log_mean: Array, dispersion: Array) -> Any:
        """As scipy.stats has it."""

    def for_weight(self, exposure: Array, *others: Array) -> list[Array]:
        return [others[0] - self.power * np.log(exposure)]

    def log_jacobian(self, exposure: Array) -> Array:
        """Likelihoods are those of the average costs, as in any weighted GLM."""
        return np.asarray(np.log(exposure))

    def floor(self, log_mean: Array) -> Array | float:
        """The dispersion's predictor at which costs are as good as certain."""
        return EXACT

    def clip(self, *predictors: Array) -> list[Array]:
        log_mean, dispersion = super().clip(*predictors)
        return [log_mean, np.maximum(dispersion, self.floor(log_mean))]

    def unit(self, dispersion: Array) -> Array:
        """What a GLM divides its deviance by, from one claim's predictor."""
        return np.asarray(np.exp(dispersion))

    def log_tails(self, cost: Array, log_mean: Array, dispersion: Array) -> tuple[Array, Array]:
        """Of a lower cost, and of a higher one. Where one underflows, the density's own decay gives it."""
        law, (value, score, _) = self.distribution(log_mean, dispersion), self.derivatives(cost, log_mean, dispersion)
        far = value + np.log(cost / np.abs(score[0]))
        below, above = (np.where(np.isfinite(tail), tail, far) for tail in (law.logcdf(cost), law.logsf(cost)))
        return below, above
