"""One quadrature for every mixing law: a record's probability, and the posterior moments behind its derivatives.

Records with the same count and dispersion, and a similar mean, share a grid. Their integrals are then one
matrix product, and the law is evaluated once for them all.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, group_rows
from ratefit.families.log_gamma import log_factorial
from ratefit.families.mixing.grid import integration_range
from ratefit.families.mixing.laws import MixingLaw

_MOST_NODES = 4096
_CELLS = 32_768  # records x nodes in one product: small enough to stay in the processor's cache
_SHARED = 12  # a group this large repays a product of its own


class PosteriorMoments(NamedTuple):
    """Moments given the count, of the Poisson mean `load` = mu z and of the law's score for psi."""

    log_probability: Array
    load: Array
    load_variance: Array
    score: Array
    score_variance: Array
    score_slope: Array
    covariance: Array


def log_probability(law: MixingLaw, claims: Array, log_mean: Array, psi: Array) -> Array:
    return _integrate(law, claims, log_mean, psi, moments=False)[0]


def posterior_moments(law: MixingLaw, claims: Array, log_mean: Array, psi: Array) -> PosteriorMoments:
    value, load, (rise, rise_2, score, score_2, product, slope) = _integrate(law, claims, log_mean, psi, moments=True)
    spreads = (load**2 * (rise_2 - rise**2), score_2 - score**2, load * (product - rise * score))
    return PosteriorMoments(value, load * (1 + rise), spreads[0], score, spreads[1], slope, spreads[2])


def _integrate(law: MixingLaw, *records: Array, moments: bool) -> tuple[Array, Array, Array]:
    """Log-probabilities, mu z at each grid's centre, and the posterior means of `_integrands`."""
    claims, log_mean, psi = records
    if not len(claims):
        return claims, claims, np.empty((6, 0))
    mean = np.exp(log_mean)
    group, first = _bands(claims, log_mean, psi)
    order, size = np.argsort(group, kind="stable"), np.bincount(group)
    begin = np.cumsum(size) - size
    ordered = mean[order]
    least, most = np.minimum.reduceat(ordered, begin), np.maximum.reduceat(ordered, begin)

    count, dispersion = claims[first], psi[first]
    centre, low, step, nodes = _shared_grids(law, count, least, most, dispersion)
    level, peak = np.exp(centre), law.log_density(centre, dispersion)
    extra = (ordered - np.repeat(least, size)) * np.repeat(level, size)

    sums = np.empty((len(claims), 7 if moments else 1))
    for batch, width in _batches(nodes):
        offset = (low - centre)[batch, None] + step[batch, None] * np.arange(width)
        u, at, rise = centre[batch, None] + offset, dispersion[batch, None], np.expm1(offset)
        density = law.log_density(u, at) - peak[batch, None]
        height = np.exp(count[batch, None] * offset - (least * level)[batch, None] * rise + density)
        table = (_integrands(law, u, at, rise, height) if moments else height[None]).transpose(1, 2, 0)
        _sum_over_nodes(sums, extra, begin[batch], size[batch], rise, table)

    place = np.empty(len(order), dtype=np.intp)
    place[order] = np.arange(len(order))
    sums = sums.take(place, axis=0).T
    load = mean * level[group]
    constant = count * centre + peak + np.log(step) - log_factorial(count)
    return constant[group] + claims * log_mean - load + np.log(sums[0]), load, np.divide(sums[1:], sums[0], order="C")


def _bands(claims: Array, log_mean: Array, psi: Array) -> tuple[Array, Array]:
    """Across one, the posterior of the risk level moves by about two standard deviations at most.

    None spans two tiles of a table, so a tile's last digits do not depend on which others were made with it.
    """
    position = np.sqrt(claims + 1) * log_mean + 2 * np.exp(np.minimum(log_mean, 36.0) / 2)
    bands = [np.floor(np.fmin(np.fmax(each, -1e9), 1e9)).astype(np.int64) for each in (position / 2, log_mean)]
    return group_rows([claims, psi, *bands], len(claims))


def _shared_grids(
    law: MixingLaw, claims: Array, least: Array, most: Array, psi: Array
) -> tuple[Array, Array, Array, Array]:
    """Grids that cover each group's posterior at both its least and its greatest mean."""
    wide = np.flatnonzero(most > least)
    groups = len(claims)
    both = np.concatenate([np.arange(groups), wide])
    span = integration_range(law, claims[both], np.concatenate([least, most[wide]]), psi[both])
    centre, low, high, step = (entry[:groups] for entry in span)
    low[wide] = np.minimum(low[wide], span.low[groups:])
    high[wide] = np.maximum(high[wide], span.high[groups:])
    step[wide] = np.minimum(step[wide], span.step[groups:])
    needed = np.nan_to_num((high - low) / step + 1, nan=np.inf)
    multiple = np.where(needed > 128, 64, 8)
    nodes = (np.ceil(np.minimum(needed, _MOST_NODES) / multiple) * multiple).astype(np.intp)
    # A grid too coarse to trust gives no answer rather than a wrong one.
    return centre, low, np.where(needed > _MOST_NODES, np.nan, (high - low) / (nodes - 1)), nodes


def _batches(nodes: Array) -> Iterator[tuple[Array, int]]:
    for width in np.flatnonzero(np.bincount(nodes)).tolist():
        groups = np.flatnonzero(nodes == width)
        for start in range(0, len(groups), _CELLS // width):
            yield groups[start : start + _CELLS // width], width


def _integrands(law: MixingLaw, u: Array, psi: Array, rise: Array, height: Array) -> Array:
    score, slope = (np.where(height > 0, entry, 0.0) for entry in law.scores(u, psi))
    by_rise, by_score = height * rise, height * score
    return np.stack([height, by_rise, by_rise * rise, by_score, by_score * score, by_score * rise, height * slope])


def _sum_over_nodes(sums: Array, extra: Array, begin: Array, size: Array, rise: Array, table: Array) -> None:
    """Tilt each group's table from its least mean to each record's own, and add up the nodes."""
    alone = size == 1
    sums[begin[alone]] = table[alone].sum(axis=1)
    few = np.flatnonzero(~alone & (size < _SHARED))
    if len(few):
        group = np.repeat(few, size[few])
        rows = np.arange(len(group)) + np.repeat(begin[few] - np.cumsum(size[few]) + size[few], size[few])
        sums[rows] = (np.exp(-extra[rows, None] * rise[group])[:, None, :] @ table[group])[:, 0]
    stride = _CELLS // rise.shape[1]
    for shared in np.flatnonzero(size >= _SHARED).tolist():
        fall, columns, end = -rise[shared, :, None], np.ascontiguousarray(table[shared]), begin[shared] + size[shared]
        for start in range(begin[shared], end, stride):
            part = slice(start, min(start + stride, end))
            tilt = fall * extra[part]
            np.matmul(np.exp(tilt, out=tilt).T, columns, out=sums[part])
