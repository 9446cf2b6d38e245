"""Where to cut a number into steps. Only the exposure is consulted, never the claims."""

from collections.abc import Callable

import numpy as np

from ratefit.arrays import Array
from ratefit.io.parse.dates import DAY_ZERO, to_days, to_years
from ratefit.values import plain_number

EVERY_VALUE, STEPS = 150, 100
_TAILS = 0.5  # the share of the steps that are spread to favour the ends, where rates change fastest


def cuts_of(values: Array, exposure: Array, dated: bool) -> list[float]:
    """For distinct values in rising order. Each cut is as round as its place allows, and no step is empty."""
    roundest: Callable[[float, float], float] = _roundest_date if dated else roundest_between
    if len(values) <= EVERY_VALUE:
        pairs = zip(values.tolist(), values[1:].tolist(), strict=False)
        return [
            high if dated or float(f"{high:.4g}") == high or high % 1 == 0 else roundest(low, high)
            for low, high in pairs
        ]
    place, cuts = _places(exposure, STEPS), set[float]()
    for first in step_boundaries(exposure, STEPS).tolist():
        near = np.flatnonzero(np.abs(place - place[first - 1]) <= 0.4 / STEPS)
        cuts.add(roundest(float(values[near[0]]), float(values[near[-1] + 1])))
    ordered = np.array(sorted(cuts))
    return list(ordered[np.unique(np.searchsorted(values, ordered), return_index=True)[1]].tolist())


def step_boundaries(exposure: Array, count: int) -> Array:
    """The first member of each but the first of about `count` runs. A heap on one value is a run of its own."""
    if len(exposure) <= count:
        return np.arange(1, len(exposure))
    place, wanted = _places(exposure, count), np.arange(1, count) / count
    after = np.clip(np.searchsorted(place, wanted), 1, len(place) - 1)
    nearest = after - (wanted - place[after - 1] < place[after] - wanted)
    heaps = np.flatnonzero(exposure > 2 * exposure.sum() / count)
    return np.setdiff1d(np.concatenate([nearest + 1, heaps, heaps + 1]), [0, len(exposure)])


def _places(exposure: Array, count: int) -> Array:
    """Of each gap between neighbours, from 0 to 1. A heap counts for one step, however large it is."""
    size = exposure
    for _ in range(20):
        size = np.minimum(exposure, size.sum() / count)
    # Rounded, so that the order in which the exposure was added up cannot move a cut.
    share = np.round(np.cumsum(size)[:-1] / size.sum(), 9)
    return np.asarray((1 - _TAILS) * share + _TAILS * np.arccos(1 - 2 * share) / np.pi)


def roundest_between(low: float, high: float) -> float:
    """Above `low`, and no more than `high`."""
    for power in range(int(np.log10(max(abs(low), abs(high)))) + 1, int(np.log10(high - low)) - 3, -1):
        for step in (5 * 10.0**power, 10.0**power):
            if low < (cut := float(plain_number(np.floor(high / step + 1e-9) * step)) + 0.0) <= high:
                return cut
    return high


def _roundest_date(low: float, high: float) -> float:
    last = DAY_ZERO + int(to_days(high))
    starts = (float((last.astype(f"datetime64[{unit}]") - DAY_ZERO).astype(int)) for unit in "YMD")
    return next((float(to_years(day)) for day in starts if day > to_days(low)), high)
