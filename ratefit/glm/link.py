"""The links of the mean: log for a multiplicative tariff, and identity for an additive one."""

from typing import Any

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import Derivatives


class MeanLink:
    """The log link, which other links extend. A family's derivatives are already with respect to the log mean."""

    name = "log"
    is_additive = False

    def log_rate(self, predictor: Array, zero_rate: float = 0.0) -> Array:
        """Return the log of the rate for a linear predictor, or minus infinity if the rate is at most `zero_rate`."""
        return predictor

    def slope(self, log_rate: Array) -> Any:
        """Return the derivative of the log rate with respect to the linear predictor."""
        return 1.0

    def apply_chain_rule(self, derivatives: Derivatives, slope: Any, is_observed: bool) -> Derivatives:
        """Return derivatives with respect to the linear predictor, from those with respect to the log mean.

        The link's second derivative adds a term with expectation 0, which only an observed Hessian includes.
        """
        return derivatives

    def log_barrier(self, response: Array, log_exposure: Array, slope: Any) -> Derivatives | None:
        """Return a log barrier, with its derivatives, that keeps rates above 0; or None if the link needs none."""
        return None


class IdentityLink(MeanLink):
    """The identity link: the rate is the linear predictor itself."""

    name = "identity"
    is_additive = True

    def log_rate(self, predictor: Array, zero_rate: float = 0.0) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.where(predictor <= zero_rate, 0.0, predictor)))

    def slope(self, log_rate: Array) -> Any:
        return np.exp(-log_rate)

    def apply_chain_rule(self, derivatives: Derivatives, slope: Any, is_observed: bool) -> Derivatives:
        value, (mean_score, *other_scores), hessian = derivatives
        if is_observed:
            hessian = hessian | {(0, 0): hessian[0, 0] - mean_score}
        # An entry gains the factor `slope` once for each time that it is differentiated along the mean.
        hessian = {pair: entry * slope ** pair.count(0) for pair, entry in hessian.items()}
        return Derivatives(value, (mean_score * slope, *other_scores), hessian)

    def log_barrier(self, response: Array, log_exposure: Array, slope: Any) -> Derivatives:
        """Return exposure times log(r / (1 + r)) for each claim-free record, where r = 1 / slope is its rate.

        A record with a claim needs no barrier, as its likelihood falls to 0 with its rate. A plain log(r) has no upper
        bound, and would drive the rate to infinity under a heavy-tailed family.
        """
        weight = np.exp(log_exposure) * (response == 0)
        one_over_1_plus_r = slope / (1 + slope)
        hessian = {(0, 0): -weight * one_over_1_plus_r * (2 - one_over_1_plus_r) * slope**2}
        return Derivatives(-weight * np.log1p(slope), (weight * one_over_1_plus_r * slope,), hessian)


LINKS = {link.name: link for link in (MeanLink(), IdentityLink())}
