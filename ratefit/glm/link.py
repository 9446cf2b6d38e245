"""How the mean's linear predictor becomes a rate."""

from typing import Any

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import Derivatives


class MeanLink:
    """The log link, of a multiplicative tariff. A family's derivatives are already in its terms."""

    name, is_additive = "log", False

    def log_rate(self, predictor: Array, zero: float = 0.0) -> Array:
        """Minus infinity where the rate is no more than `zero`."""
        return predictor

    def slope(self, log_rate: Array) -> Any:
        """Of the log rate, with respect to the predictor."""
        return 1.0

    def apply_chain_rule(self, rows: Derivatives, slope: Any, observed: bool) -> Derivatives:
        """From derivatives by the log mean. Only an `observed` Hessian has the term that averages to 0."""
        return rows

    def log_barrier(self, response: Array, log_size: Array, slope: Any) -> Derivatives | None:
        """The log-distance to the lowest rate allowed, for records whose likelihood does not keep them from it."""
        return None


class IdentityLink(MeanLink):
    name, is_additive = "identity", True

    def log_rate(self, predictor: Array, zero: float = 0.0) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.where(predictor <= zero, 0.0, predictor)))

    def slope(self, log_rate: Array) -> Any:
        return np.exp(-log_rate)

    def apply_chain_rule(self, rows: Derivatives, slope: Any, observed: bool) -> Derivatives:
        value, (first, *others), hessian = rows
        hessian = hessian | {(0, 0): hessian[0, 0] - first} if observed else hessian
        stretched = {pair: entry * slope ** pair.count(0) for pair, entry in hessian.items()}
        return Derivatives(value, (first * slope, *others), stretched)

    def log_barrier(self, response: Array, log_size: Array, slope: Any) -> Derivatives:
        # log(r / (1 + r)): a plain log has no ceiling, and would outbid a heavy tail on the way to infinity.
        size, pull = np.exp(log_size) * (response == 0), slope / (1 + slope)
        bend = {(0, 0): -size * pull * (2 - pull) * slope**2}
        return Derivatives(-size * np.log1p(slope), (size * pull * slope,), bend)


LINKS = {link.name: link for link in (MeanLink(), IdentityLink())}
