"""The probability of a mixed Poisson count, and the posterior moments behind its derivatives, by the trapezoid rule.

    P(k) = mu^k / k! * integral of exp(k u - mu e^u) g(u) du,    where g is the mixing law's density of u = log z.

Records with the same count and dispersion, and a similar mean, form a group that shares one grid. The integrand is
evaluated once for the group, at its lowest mean. A record's own integrand is that one times an exponential tilt, so the
integrals of the whole group are one matrix product.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, group_rows
from ratefit.families.log_gamma import log_factorial
from ratefit.families.mixing.grid import integration_range
from ratefit.families.mixing.laws import MixingLaw

_MAX_NODES = 4096
_BATCH_CELLS = 32_768  # records times nodes in one product: few enough to stay in the processor's cache
_MIN_LARGE_GROUP = 12  # a group of this many records is worth a matrix product of its own
_MOMENT_COUNT = 6  # the integrands of `_moment_integrands`, apart from the first


class PosteriorMoments(NamedTuple):
    """The log-probability of each record's count, and moments of the posterior given that count.

    The Poisson mean is mu z. The score is the derivative of the mixing law's log-density with respect to psi.
    """

    log_probability: Array
    poisson_mean: Array
    poisson_mean_variance: Array
    score: Array
    score_variance: Array
    score_derivative: Array  # the posterior mean of the score's own derivative with respect to psi
    covariance: Array  # between the Poisson mean and the score


class _Integrals(NamedTuple):
    """The result of the quadrature, for each record."""

    log_probability: Array
    central_mean: Array  # mu z at the centre of the record's grid
    expectations: Array  # the posterior means of the functions in `_moment_integrands`; shape (6, records)


class _Grids(NamedTuple):
    """The grid of u for each group of records."""

    centre: Array  # the posterior mode at the group's lowest mean
    low: Array
    step: Array
    node_count: Array


def log_probability(law: MixingLaw, claims: Array, log_mean: Array, psi: Array) -> Array:
    """Return the log-probability of each record's count."""
    return _integrate(law, claims, log_mean, psi, with_moments=False).log_probability


def posterior_moments(law: MixingLaw, claims: Array, log_mean: Array, psi: Array) -> PosteriorMoments:
    """Return the log-probability of each record's count, with the posterior moments that its derivatives need."""
    value, central_mean, expectations = _integrate(law, claims, log_mean, psi, with_moments=True)
    # r is z over its value at the centre of the grid, less 1. Moments about the centre lose fewer digits.
    r, r_squared, score, score_squared, score_times_r, score_derivative = expectations
    return PosteriorMoments(
        log_probability=value,
        poisson_mean=central_mean * (1 + r),
        poisson_mean_variance=central_mean**2 * (r_squared - r**2),
        score=score,
        score_variance=score_squared - score**2,
        score_derivative=score_derivative,
        covariance=central_mean * (score_times_r - r * score),
    )


def _integrate(law: MixingLaw, claims: Array, log_mean: Array, psi: Array, with_moments: bool) -> _Integrals:
    """Return the integrals of all records, computed group by group."""
    if not len(claims):
        return _Integrals(claims, claims, np.empty((_MOMENT_COUNT, 0)))
    mean = np.exp(log_mean)
    group, group_row = _group_similar_records(claims, log_mean, psi)
    order = np.argsort(group, kind="stable")
    group_size = np.bincount(group)
    group_start = np.cumsum(group_size) - group_size
    sorted_mean = mean[order]
    lowest_mean = np.minimum.reduceat(sorted_mean, group_start)
    highest_mean = np.maximum.reduceat(sorted_mean, group_start)

    group_claims, group_psi = claims[group_row], psi[group_row]
    centre, low, step, node_count = _shared_grids(law, group_claims, lowest_mean, highest_mean, group_psi)
    central_z = np.exp(centre)
    central_log_density = law.log_density(centre, group_psi)
    tilt = (sorted_mean - np.repeat(lowest_mean, group_size)) * np.repeat(central_z, group_size)

    # The integrand is divided by its value at the centre of the grid, so that it neither overflows nor underflows.
    sums = np.empty((len(claims), 1 + _MOMENT_COUNT if with_moments else 1))
    for batch, nodes in _batches(node_count):
        offset = (low - centre)[batch, None] + step[batch, None] * np.arange(nodes)
        u = centre[batch, None] + offset
        r = np.expm1(offset)
        batch_psi = group_psi[batch, None]
        log_density = law.log_density(u, batch_psi) - central_log_density[batch, None]
        log_poisson = group_claims[batch, None] * offset - (lowest_mean * central_z)[batch, None] * r
        integrand = np.exp(log_poisson + log_density)
        integrands = _moment_integrands(law, u, batch_psi, r, integrand) if with_moments else integrand[None]
        _sum_over_nodes(sums, tilt, group_start[batch], group_size[batch], r, integrands.transpose(1, 2, 0))

    sorted_position = np.empty(len(order), dtype=np.intp)
    sorted_position[order] = np.arange(len(order))
    sums = sums.take(sorted_position, axis=0).T
    central_mean = mean * central_z[group]
    group_constant = group_claims * centre + central_log_density + np.log(step) - log_factorial(group_claims)
    value = group_constant[group] + claims * log_mean - central_mean + np.log(sums[0])
    return _Integrals(value, central_mean, np.divide(sums[1:], sums[0], order="C"))


def _group_similar_records(claims: Array, log_mean: Array, psi: Array) -> tuple[Array, Array]:
    """Return each record's group, and one record of each group, as `group_rows` does.

    Within a group the count and the dispersion are equal, and the posterior of the risk level moves by about two
    standard deviations at most. No group spans a whole number of the log mean, where the tiles of `tiles.py` meet. So
    the last digits of a tile do not depend on which other tiles were integrated with it.
    """
    # One unit of this scale moves the posterior by about one standard deviation.
    position = np.sqrt(claims + 1) * log_mean + 2 * np.exp(np.minimum(log_mean, 36.0) / 2)
    bands = [np.floor(np.fmin(np.fmax(values, -1e9), 1e9)).astype(np.int64) for values in (position / 2, log_mean)]
    return group_rows([claims, psi, *bands], len(claims))


def _shared_grids(law: MixingLaw, claims: Array, lowest_mean: Array, highest_mean: Array, psi: Array) -> _Grids:
    """Return grids that cover each group's posterior at both its lowest and its highest mean."""
    group_count = len(claims)
    varied = np.flatnonzero(highest_mean > lowest_mean)
    groups = np.concatenate([np.arange(group_count), varied])
    ranges = integration_range(law, claims[groups], np.concatenate([lowest_mean, highest_mean[varied]]), psi[groups])
    centre, low, high, step = (entry[:group_count] for entry in ranges)
    low[varied] = np.minimum(low[varied], ranges.low[group_count:])
    high[varied] = np.maximum(high[varied], ranges.high[group_count:])
    step[varied] = np.minimum(step[varied], ranges.step[group_count:])

    # The number of nodes is rounded up, so that many groups have the same number and can share a batch.
    needed = np.nan_to_num((high - low) / step + 1, nan=np.inf)
    multiple = np.where(needed > 128, 64, 8)
    node_count = (np.ceil(np.minimum(needed, _MAX_NODES) / multiple) * multiple).astype(np.intp)
    # A grid that is too coarse to trust gives NaN rather than a wrong answer.
    return _Grids(centre, low, np.where(needed > _MAX_NODES, np.nan, (high - low) / (node_count - 1)), node_count)


def _batches(node_count: Array) -> Iterator[tuple[Array, int]]:
    """Yield batches of groups whose grids have the same number of nodes, each with that number."""
    for nodes in np.flatnonzero(np.bincount(node_count)).tolist():
        groups = np.flatnonzero(node_count == nodes)
        batch_size = _BATCH_CELLS // nodes
        for start in range(0, len(groups), batch_size):
            yield groups[start : start + batch_size], nodes


def _moment_integrands(law: MixingLaw, u: Array, psi: Array, r: Array, integrand: Array) -> Array:
    """Return the integrand times each of 1, r, r^2, s, s^2, s r and s', where s is the law's score for psi.

    The shape is (7, groups, nodes).
    """
    # Where the integrand has underflowed to 0, the score may have overflowed.
    score, score_derivative = (np.where(integrand > 0, entry, 0.0) for entry in law.scores(u, psi))
    with_r = integrand * r
    with_score = integrand * score
    return np.stack(
        [integrand, with_r, with_r * r, with_score, with_score * score, with_score * r, integrand * score_derivative]
    )


def _sum_over_nodes(
    sums: Array, tilt: Array, group_start: Array, group_size: Array, r: Array, integrands: Array
) -> None:
    """Write into `sums`, for each record of some groups, the sum over the nodes of exp(-tilt r) times each integrand.

    The factor exp(-tilt r) moves the integrand from the group's lowest mean to the record's own. `r` has the shape
    (groups, nodes), and `integrands` (groups, nodes, integrands). `sums` and `tilt` have the records sorted by group.
    """
    is_single = group_size == 1
    sums[group_start[is_single]] = integrands[is_single].sum(axis=1)

    small = np.flatnonzero(~is_single & (group_size < _MIN_LARGE_GROUP))
    if len(small):
        sizes = group_size[small]
        group = np.repeat(small, sizes)
        rows = np.arange(len(group)) + np.repeat(group_start[small] - np.cumsum(sizes) + sizes, sizes)
        sums[rows] = (np.exp(-tilt[rows, None] * r[group])[:, None, :] @ integrands[group])[:, 0]

    batch_size = _BATCH_CELLS // r.shape[1]
    for large in np.flatnonzero(group_size >= _MIN_LARGE_GROUP).tolist():
        minus_r = -r[large, :, None]
        group_integrands = np.ascontiguousarray(integrands[large])
        end = group_start[large] + group_size[large]
        for start in range(group_start[large], end, batch_size):
            batch = slice(start, min(start + batch_size, end))
            factors = minus_r * tilt[batch]
            np.matmul(np.exp(factors, out=factors).T, group_integrands, out=sums[batch])
