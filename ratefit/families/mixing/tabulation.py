"""Many records at the cost of a few.

For a given count and dispersion, everything the quadrature returns is an analytic function of the log of the mean.
Over a narrow band, its Chebyshev interpolant on 16 points agrees with it to rounding. Where dispersions differ
from record to record, a second interpolation runs across a band of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, group_rows

Function = Callable[[Array, Array, Array], Array]

_POINTS, _ACROSS = 16, 12  # along the mean, and across the dispersion
_FEW = 2000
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

    def slices(self, groups: Array) -> list[slice]:
        """Where some groups stand in `order`."""
        return list(map(slice, self.begin[groups].tolist(), (self.begin + self.size)[groups].tolist()))


def in_bands(claims: Array, log_mean: Array, psi: Array, width: float) -> Bands:
    """Across a band, the posterior of the risk level moves by about `width` standard deviations at most."""
    position = np.sqrt(claims + 1) * log_mean + 2 * np.exp(np.minimum(log_mean, 36.0) / 2)
    band = np.floor(np.fmin(np.fmax(position / width, -1e9), 1e9)).astype(np.int64)
    group, first = group_rows([claims, psi, band], len(claims))
    order = np.argsort(group.astype(np.uint16) if len(first) < 2**16 else group, kind="stable")
    size = np.bincount(group)
    return Bands(group, first, order, np.cumsum(size) - size, size)


def tabulated(function: Function, claims: Array, log_mean: Array, psi: Array) -> Array:
    """`function(claims, log_mean, psi)`: a column for each record, with the log-probability in its first row."""
    if len(claims) < _FEW:
        return function(claims, log_mean, psi)
    bands = in_bands(claims, log_mean, psi, width=0.8)
    crowded = bands.size >= _WORTHWHILE
    alone = np.repeat(~crowded, bands.size)
    if alone.sum() > max(_FEW, len(claims) / 8):
        return _across_dispersions(function, claims, log_mean, psi)
    points, basis = _interpolation(bands, crowded, log_mean, _POINTS)
    own, shared = bands.order[alone], np.repeat(bands.first[crowded], _POINTS)
    rows = np.concatenate([shared, own])
    values = function(claims[rows], np.concatenate([points.ravel(), log_mean[own]]), psi[rows])

    result = np.empty((len(values), len(claims)))
    result[:, alone] = values[:, len(shared) :]
    series = values[:, : len(shared)].reshape(len(values), -1, _POINTS) @ _to_series(_POINTS)
    for index, part in enumerate(bands.slices(crowded)):
        np.matmul(series[:, index], basis[:, part], out=result[:, part])
    return result.take(bands.place(), axis=1)


def _across_dispersions(function: Function, claims: Array, log_mean: Array, psi: Array) -> Array:
    bands = in_bands(claims, log_mean, np.floor(2 * psi), width=0.8)
    crowded = bands.size >= _POINTS * _ACROSS
    if not crowded.any():
        return function(claims, log_mean, psi)
    means, along = _interpolation(bands, crowded, log_mean, _POINTS)
    dispersions, across = _interpolation(bands, crowded, psi, _ACROSS)
    grid = np.broadcast_arrays(claims[bands.first[crowded], None, None], means[:, None, :], dispersions[:, :, None])
    values = function(*(axis.ravel() for axis in grid)).reshape(-1, *grid[0].shape)
    series = _to_series(_ACROSS).T @ values @ _to_series(_POINTS)

    # A heavy tail can turn sharply with the dispersion. A series that has not died away is not used.
    remainder = np.abs(series[:, :, -1]).sum(axis=2)
    sound = (remainder[0] < 1e-12) & (remainder < 1e-10).all(axis=0)
    crowded[crowded] = sound
    alone = np.repeat(~crowded, bands.size)
    result, own = np.empty((len(values), len(claims))), bands.order[alone]
    if len(own):
        result[:, alone] = function(claims[own], log_mean[own], psi[own])
    for table, part in zip(series.swapaxes(0, 1)[sound], bands.slices(crowded), strict=True):
        by_degree = (table.reshape(-1, _POINTS) @ along[:, part]).reshape(len(values), _ACROSS, -1)
        result[:, part] = np.einsum("fdr,dr->fr", by_degree, across[:, part])
    return result.take(bands.place(), axis=1)


def _interpolation(bands: Bands, crowded: Array, values: Array, points: int) -> tuple[Array, Array]:
    """The Chebyshev points of each crowded band, and the polynomials at each record, in the bands' order."""
    ordered = values[bands.order]
    low, high = (extreme.reduceat(ordered, bands.begin) for extreme in (np.minimum, np.maximum))
    middle, half = (low + high) / 2, np.maximum((high - low) / 2, 1e-9)
    basis = np.empty((points, len(values)))
    basis[0], basis[1] = 1.0, (ordered - np.repeat(middle, bands.size)) / np.repeat(half, bands.size)
    twice = 2 * basis[1]
    for degree in range(2, points):
        np.multiply(twice, basis[degree - 1], out=basis[degree])
        basis[degree] -= basis[degree - 2]
    return middle[crowded, None] + half[crowded, None] * np.cos(_angles(points)), basis


def _angles(points: int) -> Array:
    return (np.arange(points) + 0.5) * np.pi / points


def _to_series(points: int) -> Array:
    """Takes values at the Chebyshev points to the coefficients of the polynomials."""
    degrees = np.arange(points)
    return np.asarray(np.cos(np.outer(_angles(points), degrees)) * np.where(degrees, 2, 1) / points)
