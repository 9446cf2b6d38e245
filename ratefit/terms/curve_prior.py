"""Defines the prior of a curve: effects in a fixed order, each of which is shrunk towards its neighbours.

The prior is placed on the first differences d_i = b_(i+1) - b_i between neighbouring steps. Their covariance is a sum
of up to three components, each with a variance that REML estimates:

- A first-order random walk, in which the differences are independent.
- A trend whose slope changes slowly, in which they have the AR(1) correlation exp(-|i - j| / range).
- A jitter, which is an independent effect for each step. Its differences have correlation -1/2 at lag 1.

The fit also gives a variance of its own to any single difference that the claims show to be a jump.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator

from ratefit.arrays import Array
from ratefit.terms.prior import PenalisedTable, Prior, TableAxis, fixed_variances
from ratefit.values import PenaltyWeight

_DIRECTIONS = {"increasing": 1, "decreasing": -1}
_BOOLEAN_WORDS = dict.fromkeys(("true", "yes", "on"), True) | dict.fromkeys(("false", "no", "off"), False)
_TREND_RANGE = 0.3  # the lag over which the trend's slope stays correlated, as a share of the steps
# The gain in log marginal likelihood that the random walk, the trend and the jitter each need in order to be kept.
_INCLUSION_PENALTIES = (0.5, 0.5, 2.0)
JITTER = 2  # its position among the components

ConfigSmooth = Annotated[
    Literal[True, False, "increasing", "decreasing"],
    BeforeValidator(lambda text: _BOOLEAN_WORDS.get(str(text).lower(), str(text).lower())),
]


# These are the config keys of every smoothed curve, and the fields that a model file stores under each of its own keys.
CURVE_KEYS: Mapping[str, Any] = {"smooth": ConfigSmooth, "penalty": PenaltyWeight, "jitter": bool}
STORED_CURVE_KEYS = {"direction": "direction", "strength": "penalty_weight", "jitter": "has_jitter"}


def curve_fields(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of a smoothed term that a variable's config keys set."""
    return {
        "direction": _DIRECTIONS.get(keys.get("smooth", ""), 0),
        "penalty_weight": keys.get("penalty"),
        "has_jitter": keys.get("jitter", True),
    }


def jitter_faults(keys: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield (key, message) if a variable has `jitter` and is not smoothed."""
    if "jitter" in keys and not keys.get("smooth"):
        yield "jitter", "it applies to a smoothed curve. Add `smooth: true`, or remove it."


class CurvePrior(NamedTuple):
    """The settings of a curve's prior.

    Attributes:
        direction: 1 if the curve must increase, -1 if it must decrease, and 0 if it is free.
        penalty_weight: A fixed weight, or None if REML is to estimate the variance components.
        has_jitter: Whether a step may move on its own.
    """

    step_count: int
    direction: int
    penalty_weight: float | None
    has_jitter: bool

    def table(self, levels: Sequence[str], exposure: Array, base: int) -> PenalisedTable:
        """Return the table of the steps and of any level `missing` after them, with its prior.

        The level `missing` is the exposure-weighted mean of the curve, plus a deviation with a variance component of
        its own.
        """
        difference_count = self.step_count - 1
        coefficient_count = len(levels) - 1
        has_missing_level = coefficient_count > difference_count
        curve_components = self._difference_covariances()
        components = [np.pad(component, (0, coefficient_count - difference_count)) for component in curve_components]
        # Row i of the cumulative sums gives the effect of level i, relative to the first step.
        cumulative_sums = np.tri(len(levels), coefficient_count, -1)
        if has_missing_level:
            curve_rows = cumulative_sums[:-1, :difference_count]
            cumulative_sums[-1, :difference_count] = np.average(curve_rows, axis=0, weights=exposure[:-1])
            components.append(np.eye(coefficient_count)[-1])
        prior = Prior(
            tuple(components),
            basis=np.delete(cumulative_sums - cumulative_sums[base], base, axis=0),
            variances=fixed_variances(self.penalty_weight, *[1.0] * len(components)),
            difference_count=difference_count,
            direction=self.direction,
            inclusion_penalties=_INCLUSION_PENALTIES[: len(curve_components)],
            exposure=np.append(np.delete(exposure, base), exposure[base]),
        )
        return PenalisedTable(TableAxis.from_levels(levels), prior, base)

    def _difference_covariances(self) -> list[Array]:
        """Return the covariance of the differences under the random walk (as a diagonal), the trend and the jitter.

        A single difference, or a fixed `penalty`, has only the random walk. A monotone curve has no jitter.
        """
        difference_count = self.step_count - 1
        random_walk = np.ones(difference_count)
        if difference_count == 1 or self.penalty_weight is not None:
            return [random_walk]
        lags = np.abs(np.subtract.outer(np.arange(difference_count), np.arange(difference_count)))
        trend = np.exp(-lags / (_TREND_RANGE * self.step_count))
        if self.direction or not self.has_jitter:
            return [random_walk, trend]
        jitter = np.select([lags == 0, lags == 1], [1.0, -0.5])
        return [random_walk, trend, jitter]
