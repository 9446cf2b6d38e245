"""Chooses where a number is cut into the steps of a smooth. Only the exposure is used, never the claims.

The cuts are roughly quantiles of the exposure, placed closer together in both tails, and each is then moved to a round
number nearby.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ratefit.arrays import Array
from ratefit.io.parse.dates import DAY_ZERO, to_days, to_years
from ratefit.values import plain_number

_MAX_VALUES_UNPOOLED = 150  # with no more distinct values than this, each is a step of its own
_STEP_COUNT = 100  # about how many steps there are otherwise
_TAIL_WEIGHT = 0.5  # the share of the steps that are spaced to favour the tails, where rates change fastest
_MAX_CUT_SHIFT = 0.4  # how far a cut may move to reach a round number, as a share of a step
_CAPPING_ITERATIONS = 20


def choose_cuts(values: Array, exposure: Array, dated: bool) -> list[float]:
    """Return the start of each step but the first, for sorted distinct values and the exposure of each.

    Each cut is as round as its position allows, and no step is empty.
    """
    roundest: Callable[[float, float], float] = _roundest_date_between if dated else roundest_between
    if len(values) <= _MAX_VALUES_UNPOOLED:
        return [
            value if dated or _is_round(value) else roundest(previous, value)
            for previous, value in pairwise(values.tolist())
        ]
    positions = _gap_positions(exposure, _STEP_COUNT)
    cuts = set[float]()
    for boundary in step_boundaries(exposure, _STEP_COUNT).tolist():
        nearby_gaps = np.flatnonzero(np.abs(positions - positions[boundary - 1]) <= _MAX_CUT_SHIFT / _STEP_COUNT)
        cuts.add(roundest(float(values[nearby_gaps[0]]), float(values[nearby_gaps[-1] + 1])))
    sorted_cuts = np.array(sorted(cuts))
    # Two cuts in the same gap between values would make an empty step, so only the first is kept.
    _, first_in_gap = np.unique(np.searchsorted(values, sorted_cuts), return_index=True)
    return list(sorted_cuts[first_in_gap].tolist())


def step_boundaries(exposure: Array, count: int) -> Array:
    """Return the indices at which to split ordered values into about `count` steps, given the exposure of each value.

    Each index is that of the first value of a step, and 0 is left out. A value with more than twice a step's share of
    the exposure is a step of its own.
    """
    if len(exposure) <= count:
        return np.arange(1, len(exposure))
    positions = _gap_positions(exposure, count)
    targets = np.arange(1, count) / count
    gap_above = np.clip(np.searchsorted(positions, targets), 1, len(positions) - 1)
    is_below_closer = targets - positions[gap_above - 1] < positions[gap_above] - targets
    nearest_gap = gap_above - is_below_closer
    point_masses = np.flatnonzero(exposure > 2 * exposure.sum() / count)
    return np.setdiff1d(np.concatenate([nearest_gap + 1, point_masses, point_masses + 1]), [0, len(exposure)])


def _gap_positions(exposure: Array, count: int) -> Array:
    """Return the position of each gap between neighbouring values, on a scale from 0 to 1 on which steps are equal.

    With s the share of the exposure below the gap and w = `_TAIL_WEIGHT`, the position is
    (1 - w) s + w arccos(1 - 2 s) / pi. The arcsine part stretches the tails. The exposure of each value is first capped
    at that of one step, so that a point mass counts as one step however large it is.
    """
    capped = exposure
    for _ in range(_CAPPING_ITERATIONS):
        capped = np.minimum(exposure, capped.sum() / count)
    # The shares are rounded so that the order in which the exposure was summed cannot move a cut.
    share_below = np.round(np.cumsum(capped)[:-1] / capped.sum(), 9)
    return np.asarray((1 - _TAIL_WEIGHT) * share_below + _TAIL_WEIGHT * np.arccos(1 - 2 * share_below) / np.pi)


def _is_round(value: float) -> bool:
    """Return whether a number is whole, or has at most four significant figures."""
    return float(f"{value:.4g}") == value or value % 1 == 0


def roundest_between(low: float, high: float) -> float:
    """Return the roundest number in (low, high]: a multiple of the largest possible 10^k or 5 x 10^k."""
    highest_power = int(np.log10(max(abs(low), abs(high)))) + 1
    lowest_power = int(np.log10(high - low)) - 2
    for power in range(highest_power, lowest_power - 1, -1):
        for unit in (5 * 10.0**power, 10.0**power):
            # Formatting removes floating-point error from the multiple, and adding 0.0 turns -0.0 into 0.0.
            cut = float(plain_number(np.floor(high / unit + 1e-9) * unit)) + 0.0
            if low < cut <= high:
                return cut
    return high


def _roundest_date_between(low: float, high: float) -> float:
    """Return the latest start of a year in (low, high], or failing that of a month or a day. All are in years."""
    last_date = DAY_ZERO + int(to_days(high))
    for unit in "YMD":
        day = float((last_date.astype(f"datetime64[{unit}]") - DAY_ZERO).astype(int))
        if day > to_days(low):
            return float(to_years(day))
    return high
