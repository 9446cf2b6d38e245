"""Sums over the possible claim counts of a record: tails, total probability and expected information."""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement, pairwise

import numpy as np

from ratefit.arrays import Array, group_rows, lattice_stencil, sum_by
from ratefit.families.base import Family, OverdispersionTerms, StartingMoments, SumByUnit, Support

_CELLS = 2**16
_FEW = 2000  # records, below which a lattice saves nothing, and would only cost the last digits
_EXACT = (0, 8, 32, 256)  # counts below the last are summed one by one, in these stages
_GAUSS = np.polynomial.legendre.leggauss(10)


class MeanLattice:
    """Stands in for many records, for quantities that are smooth in the log of the mean.

    `predictors` are those of the stand-ins: the records themselves when that is no more work.
    """

    def __init__(self, family: Family, log_mean: Array, *others: Array, spacing: float = 0.04) -> None:
        size = len(log_mean)
        self.predictors: list[Array] = [log_mean, *others]
        self._stencil: tuple[Array, Array] | None = None
        # Past a mean of 20, probabilities change too fast with it to be interpolated at this spacing.
        if size < _FEW or log_mean.max() > 3:
            return
        # Where the support ends, they have a kink in it.
        if (short := family.truncated_rows(*others)) is not None and short.any():
            return
        group, first = group_rows(others, size)
        points, weights = lattice_stencil(log_mean / spacing)
        low, width = points.min(), np.ptp(points) + 1
        if len(first) * width < size:
            self._stencil = (group * width + points - low, weights)
            grid = np.tile((low + np.arange(width)) * spacing, len(first))
            self.predictors = [grid, *(np.repeat(other[first], width) for other in others)]

    def interpolate(self, values: Array) -> Array:
        if self._stencil is None:
            return values
        index, weights = self._stencil
        return np.asarray((values[index] * weights).sum(axis=0))

    def lattice_weights(self, weight: Array) -> Array:
        """Weights for the stand-ins that give the same weighted sums as `weight` does for the records."""
        if self._stencil is None:
            return weight
        index, weights = self._stencil
        return sum_by(index.ravel(), (weights * weight).ravel(), len(self.predictors[0]))


class CountFamily(Family):
    """A distribution of claim counts, fitted from the Poisson's solution."""

    support = Support.COUNTS
    pilot: str | None = "poisson"
    needs_multistart = True
    absorbs_overdispersion = True

    def moment_terms(self, claims: Array, exposure: Array, mean: Array) -> Array:
        surplus, excess_zeros = (claims - mean) ** 2 - claims, (claims == 0) - np.exp(-mean)
        return np.array([surplus, mean**2, mean, excess_zeros, np.ones(len(mean))])

    def starting_moments(self, sums: Array) -> StartingMoments:
        surplus, squares, means, zeros, records = sums
        with np.errstate(all="ignore"):
            return StartingMoments(
                *np.nan_to_num([surplus / squares, surplus / means, zeros / records, squares / means])
            )

    def overdispersion_terms(
        self, claims: Array, predictors: Sequence[Array], sum_by_unit: SumByUnit
    ) -> OverdispersionTerms:
        mean, others = np.exp(predictors[0]), predictors[1:]
        residual = sum_by_unit(claims - self.expected_value(mean, *others))
        return count_overdispersion_terms(residual, sum_by_unit(self.variance(mean, *others)))

    def log_tails(self, claims: Array, *predictors: Array) -> tuple[Array, Array, Array]:
        below, at = log_lower_tail(self, claims, *predictors), self.log_probability(claims, *predictors)
        above = np.log(np.maximum(-np.expm1(np.logaddexp(below, at)), 0.0))
        # Far out, the complement has lost its digits, and the upper tail is summed directly.
        far = np.flatnonzero(np.logaddexp(above, at) < np.log(1e-6))
        above[far] = log_upper_tail(self, claims[far], *(each[far] for each in predictors))
        return below, at, above

    def expected_information(self, *predictors: Array) -> dict[tuple[int, int], Array]:
        pairs, lattice = list(combinations_with_replacement(range(len(predictors)), 2)), MeanLattice(self, *predictors)
        moments = _expect(self, lattice.predictors, lambda score: [score[j] * score[k] for j, k in pairs])
        return {pair: lattice.interpolate(moment) for pair, moment in zip(pairs, moments[1:], strict=True)}

    def normalisation_error(self, *predictors: Array) -> float:
        if (short := self.truncated_rows(*predictors[1:])) is None or not short.any():
            return 0.0
        # One record speaks for those that are all but the same. A grid's points may lie outside the support.
        log_mean, dispersion = (each[short] for each in predictors)
        _, rows = group_rows([np.round(each / 0.002) for each in (log_mean, np.log(-dispersion))], len(log_mean))
        return float(np.abs(_expect(self, [log_mean[rows], dispersion[rows]], lambda score: [])[0] - 1).max())


def count_overdispersion_terms(residual: Array, variance: Array) -> OverdispersionTerms:
    """Return the scatter of counts. Its noise is twice that of a Poisson's squared residual, to be cautious."""
    return OverdispersionTerms(residual**2, variance, 2 * (variance + 2 * variance**2))


def _expect(family: Family, predictors: list[Array], functions: Callable[[tuple[Array, ...]], list[Array]]) -> Array:
    """Each record's total probability, then the expectation of each function of its score."""
    size = len(predictors[0])
    totals = np.zeros((1 + len(functions(tuple(predictors))), size))

    def add(rows: Array, counts: Array, weights: Array) -> None:
        width = counts.shape[1]
        with np.errstate(all="ignore"):
            value, score, _ = family.derivatives(counts.ravel(), *(np.repeat(p[rows], width) for p in predictors))
            mass = np.exp(value) * weights.ravel()
            terms = np.where(np.abs(mass) > 0, [mass, *(mass * entry for entry in functions(score))], 0.0)
        totals[:, rows] += terms.reshape(len(totals), -1, width).sum(axis=2)

    def unfinished(width: int) -> list[Array]:
        rows = np.flatnonzero(totals[0] < 1 - 1e-13)
        return [rows[start : start + _CELLS // width] for start in range(0, len(rows), _CELLS // width)]

    for low, high in pairwise(_EXACT):
        for rows in unfinished(high - low):
            counts = np.tile(np.arange(low, high, dtype=float), (len(rows), 1))
            add(rows, counts, np.ones_like(counts))
    for rows in unfinished(512):
        mean, others = np.exp(predictors[0][rows]), [p[rows] for p in predictors[1:]]
        spread = np.sqrt(np.fmin(family.variance(mean, *others), mean**2))
        add(rows, *_tail_nodes(mean, np.minimum(spread, mean / 8)))
    return totals


def _tail_nodes(mean: Array, spread: Array) -> tuple[Array, Array]:
    """The sum over large counts as an integral, in panels that widen with the count and narrow around the mean."""
    start = _EXACT[-1] - 0.5
    around = mean[:, None] + spread[:, None] * np.array([-7.5, -5, -3, -1.5, 0, 1.5, 3, 5, 8, 12])
    widening = np.tile(start * 2.5 ** np.arange(25), (len(mean), 1))
    edges = np.log(np.sort(np.clip(np.hstack([widening, around]), start, widening[0, -1]), axis=1))
    half = np.diff(edges, axis=1)[:, :, None] / 2
    counts = np.exp(edges[:, :-1, None] + half * (1 + _GAUSS[0]))
    weights = (counts * half * _GAUSS[1]).reshape(len(mean), -1)
    # Euler and Maclaurin's correction where the sum hands over to the integral.
    joint = np.ones((len(mean), 1))
    nodes = np.hstack([counts.reshape(len(mean), -1), joint * [start - 0.5, start + 0.5]])
    return nodes, np.hstack([weights, joint * [-1 / 24, 1 / 24]])


def log_lower_tail(family: Family, claims: Array, *predictors: Array) -> Array:
    """log P(fewer claims than observed), summed in logs so that it stays finite far out."""
    result = np.full(len(claims), -np.inf)
    end = np.cumsum(claims)
    total = int(end[-1]) if len(end) else 0
    for start in range(0, total, _CELLS):
        position = np.arange(start, min(start + _CELLS, total))
        row = np.searchsorted(end, position, side="right")
        value = family.log_probability(end[row] - position - 1, *(p[row] for p in predictors))
        begins = np.flatnonzero(np.diff(row, prepend=-1))
        result[row[begins]] = np.logaddexp(result[row[begins]], np.logaddexp.reduceat(value, begins))
    return result


def log_upper_tail(family: Family, claims: Array, *predictors: Array) -> Array:
    """log P(more claims than observed), for counts far enough into the tail that 1 - F has lost its digits."""
    near = np.arange(1.0, 65.0)
    edges = 64.5 * 2.0 ** np.arange(31)
    half = np.diff(edges)[:, None] / 2
    steps = np.concatenate([near, (edges[:-1, None] + half * (1 + _GAUSS[0])).ravel()])
    log_weight = np.concatenate([np.zeros(len(near)), np.log(half * _GAUSS[1]).ravel()])
    result = np.empty(len(claims))
    for start in range(0, len(claims), _CELLS // len(steps)):
        rows = slice(start, start + _CELLS // len(steps))
        counts = claims[rows, None] + steps
        value = family.log_probability(counts.ravel(), *(np.repeat(p[rows], len(steps)) for p in predictors))
        value = np.where(np.isnan(value), -np.inf, value).reshape(counts.shape)
        result[rows] = np.logaddexp.reduce(value + log_weight, axis=1)
    return result
