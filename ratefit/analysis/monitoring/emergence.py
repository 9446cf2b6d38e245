"""This module turns a development pattern's steps into a curve, for a book whose losses are not evenly spread.

A step has the mean share that has emerged over a quarter or a year of losses. That suits a steady book. But a new
tariff's policies have most of their exposure in the latest weeks, where far less has emerged than that mean.

Within each step, the share is taken to rise exponentially from one end to the other, with the step's own mean.
"""

import numpy as np

from ratefit.arrays import Array
from ratefit.data.projection import DevelopmentPattern

_PARTS_PER_STEP = 26
_CURVATURES = np.linspace(-40.5, 40.5, 324)  # This grid leaves out 0, at which the formula has only a limit.


def smoothed_pattern(pattern: DevelopmentPattern) -> DevelopmentPattern:
    """Return the pattern in finer steps, which have the same means of the claims and of the cost over the old ones."""
    if len(pattern.lags) < 2:
        return pattern
    lags = np.array(pattern.lags)
    fine_lags = np.linspace(lags[:-1], lags[1:], _PARTS_PER_STEP, endpoint=False).T.ravel()
    starts_at_loss = lags[0] == 0
    reported = _rising_parts(np.array(pattern.reported), starts_at_loss)
    emerged_cost = _rising_parts(np.divide(pattern.reported, pattern.cost), starts_at_loss)
    step = np.append(np.repeat(np.arange(len(lags) - 1), _PARTS_PER_STEP), -1)
    fields = {name: np.take(getattr(pattern, name), step) for name in ("capped_cost", "not_nil")}
    fields |= {"lags": np.append(fine_lags, lags[-1]), "reported": reported, "cost": reported / emerged_cost}
    return pattern.model_copy(update={name: tuple(values.tolist()) for name, values in fields.items()})


def _rising_parts(means: Array, starts_at_loss: bool) -> Array:
    """Return the share that has emerged in each part of each step, and then in the last step, which has no end."""
    # What is still to emerge is taken to fall geometrically, as it does for an exponential delay.
    outstanding = 1 - means
    is_outstanding = (outstanding[:-1] > 0) & (outstanding[1:] > 0)
    ends = np.where(
        is_outstanding, 1 - np.sqrt(np.abs(outstanding[:-1] * outstanding[1:])), (means[:-1] + means[1:]) / 2
    )
    starts = np.append(0.0 if starts_at_loss else max(2 * means[0] - ends[0], 0.0), ends[:-1])

    midpoints = (np.arange(_PARTS_PER_STEP) + 0.5) / _PARTS_PER_STEP
    shapes = np.expm1(-np.outer(_CURVATURES, midpoints)) / np.expm1(-_CURVATURES)[:, None]
    parts = []
    for start, mean, end in zip(starts, means[:-1], ends, strict=True):
        if start < mean <= end:
            shape = shapes[np.abs(shapes.mean(axis=1) - (mean - start) / (end - start)).argmin()]
            curve = start + (end - start) * shape
            parts.append(curve * mean / curve.mean())
        else:
            parts.append(np.full(_PARTS_PER_STEP, mean))
    return np.append(parts, means[-1])
