"""Many records at the cost of a few.

For a given count and dispersion, everything the quadrature returns is an analytic function of the log of the mean.
Over a narrow band, its Chebyshev interpolant on 16 points agrees with it to rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, group_rows

_POINTS = 16
_ANGLES = (np.arange(_POINTS) + 0.5) * np.pi / _POINTS
_TO_SERIES = np.cos(np.outer(_ANGLES, np.arange(_POINTS))) * np.where(np.arange(_POINTS), 2, 1) / _POINTS
_WORTHWHILE = 48  # records in a band, from which a table is quicker than their own integrals


class Bands(NamedTuple):
    """Records grouped by count, dispersion and a band of the mean."""

    group: Array
    first: Array  # one record of each group
    order: Array  # the records, group after group
    begin: Array  # where each group starts in `order`
    size: Array

    def place(self) -> Array:
        """Where each record stands in `order`."""
        place = np.empty(len(self.order), dtype=np.intp)
        place[self.order] = np.arange(len(self.order))
        return place


def in_bands(claims: Array, log_mean: Array, psi: Array, width: float) -> Bands:
    """Across a band, the posterior of the risk level moves by about `width` standard deviations at most."""
    position = np.sqrt(claims + 1) * log_mean + 2 * np.exp(np.minimum(log_mean, 36.0) / 2)
    band = np.floor(np.fmin(np.fmax(position / width, -1e9), 1e9)).astype(np.int64)
    group, first = group_rows([claims, psi, band], len(claims))
    order = np.argsort(group.astype(np.uint16) if len(first) < 2**16 else group, kind="stable")
    size = np.bincount(group)
    return Bands(group, first, order, np.cumsum(size) - size, size)


def tabulated(function: Callable[[Array, Array, Array], Array], claims: Array, log_mean: Array, psi: Array) -> Array:
    """`function(claims, log_mean, psi)`, which has a column for each record."""
    if len(claims) < 2000:
        return function(claims, log_mean, psi)
    bands = in_bands(claims, log_mean, psi, width=0.8)
    crowded = bands.size >= _WORTHWHILE
    ordered = log_mean[bands.order]
    low, high = (extreme.reduceat(ordered, bands.begin) for extreme in (np.minimum, np.maximum))
    middle, half = (low + high) / 2, np.maximum((high - low) / 2, 1e-9)
    own = np.flatnonzero(np.repeat(~crowded, bands.size))
    rows = np.concatenate([np.repeat(bands.first[crowded], _POINTS), bands.order[own]])
    points = (middle[crowded, None] + half[crowded, None] * np.cos(_ANGLES)).ravel()
    values = function(claims[rows], np.concatenate([points, ordered[own]]), psi[rows])

    result = np.empty((len(values), len(claims)))
    result[:, own] = values[:, len(points) :]
    series = values[:, : len(points)].reshape(len(values), -1, _POINTS) @ _TO_SERIES
    basis = _chebyshev((ordered - np.repeat(middle, bands.size)) / np.repeat(half, bands.size))
    for index, (start, size) in enumerate(
        zip(bands.begin[crowded].tolist(), bands.size[crowded].tolist(), strict=True)
    ):
        np.matmul(series[:, index], basis[:, start : start + size], out=result[:, start : start + size])
    return result.take(bands.place(), axis=1)


def _chebyshev(at: Array) -> Array:
    basis, twice = np.empty((_POINTS, len(at))), 2 * at
    basis[0], basis[1] = 1.0, at
    for degree in range(2, _POINTS):
        np.multiply(twice, basis[degree - 1], out=basis[degree])
        basis[degree] -= basis[degree - 2]
    return basis
