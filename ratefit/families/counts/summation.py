"""Sums over the possible claim counts of a record: its tail probabilities, and expectations of its score.

Small counts are summed one by one. Over large counts the probability is smooth in the count, so the sum is taken as an
integral, by Gauss-Legendre quadrature on intervals of growing length.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ratefit import special
from ratefit.arrays import Array
from ratefit.families.base import Family

_BATCH_CELLS = 2**16  # records times counts in one call of the family, which bounds the memory
_EXACT_STAGES = (0, 8, 32, 256)  # counts below the last are summed one by one, in these stages
_TAIL_BATCH_WIDTH = 512  # at least the number of nodes that `_tail_nodes` gives
_MAX_SUMMED_COUNT = 2000  # The probability below a larger count is integrated, which takes the same time for any count.
_LARGE_COUNT_BATCH = 50  # records
_NEGLIGIBLE_TAIL = 1e-13
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(10)


def score_expectations(family: Family, predictors: list[Array], pairs: Sequence[tuple[int, int]]) -> Array:
    """Return each record's total probability, and then E[score_j score_k] for each pair of predictors (j, k).

    The shape is (1 + pairs, records). A record's sum stops at the first stage after which its probabilities total 1.
    """
    totals = np.zeros((1 + len(pairs), len(predictors[0])))

    def add_terms(rows: Array, counts: Array, weights: Array) -> None:
        """Add the weighted terms for `counts`, which has the shape (rows, nodes)."""
        node_count = counts.shape[1]
        repeated = (np.repeat(predictor[rows], node_count) for predictor in predictors)
        with np.errstate(all="ignore"):
            log_probability, score, _ = family.derivatives(counts.ravel(), *repeated)
            mass = np.exp(log_probability) * weights.ravel()
            products = (mass * (score[j] * score[k]) for j, k in pairs)
            terms = np.where(np.abs(mass) > 0, [mass, *products], 0.0)  # a score outside the support may be NaN
        totals[:, rows] += terms.reshape(len(totals), -1, node_count).sum(axis=2)

    def unfinished_batches(node_count: int) -> list[Array]:
        """Return, in batches, the records whose probabilities do not yet total 1."""
        rows = np.flatnonzero(totals[0] < 1 - _NEGLIGIBLE_TAIL)
        batch_size = _BATCH_CELLS // node_count
        return [rows[start : start + batch_size] for start in range(0, len(rows), batch_size)]

    for low, high in pairwise(_EXACT_STAGES):
        for rows in unfinished_batches(high - low):
            counts = np.tile(np.arange(low, high, dtype=float), (len(rows), 1))
            add_terms(rows, counts, np.ones_like(counts))
    for rows in unfinished_batches(_TAIL_BATCH_WIDTH):
        log_mean, *others = (predictor[rows] for predictor in predictors)
        mean = np.exp(log_mean)
        std_dev = np.sqrt(np.fmin(family.variance(mean, *others), mean**2))
        add_terms(rows, *_tail_nodes(mean, np.minimum(std_dev, mean / 8)))
    return totals


def _tail_nodes(mean: Array, width: Array) -> tuple[Array, Array]:
    """Return nodes and weights, each of the shape (records, nodes), that sum a function over the large counts.

    The integral is over the log of the count. Its intervals grow geometrically, and are cut further into lengths of
    about `width` around the mean, where the probability is concentrated.
    """
    record_count = len(mean)
    start = _EXACT_STAGES[-1] - 0.5
    cuts_around_mean = mean[:, None] + width[:, None] * np.array([-7.5, -5, -3, -1.5, 0, 1.5, 3, 5, 8, 12])
    geometric_cuts = np.tile(start * 2.5 ** np.arange(25), (record_count, 1))
    cuts = np.clip(np.hstack([geometric_cuts, cuts_around_mean]), start, geometric_cuts[0, -1])
    log_cuts = np.log(np.sort(cuts, axis=1))
    half_lengths = np.diff(log_cuts, axis=1)[:, :, None] / 2
    counts = np.exp(log_cuts[:, :-1, None] + half_lengths * (1 + _GAUSS_NODES))
    weights = (counts * half_lengths * _GAUSS_WEIGHTS).reshape(record_count, -1)
    # Two more nodes give the Euler-Maclaurin correction, f'(start) / 24, where the sum changes to the integral.
    ones = np.ones((record_count, 1))
    nodes = np.hstack([counts.reshape(record_count, -1), ones * [start - 0.5, start + 0.5]])
    return nodes, np.hstack([weights, ones * [-1 / 24, 1 / 24]])


def log_lower_tail(family: Family, claims: Array, *predictors: Array) -> Array:
    """Return log P(Y < claims) for each record. The sum is taken in logs, so that it stays finite far from the mean."""
    is_large = claims > _MAX_SUMMED_COUNT
    result = _summed_lower_tail(family, np.where(is_large, _EXACT_STAGES[-1], claims), *predictors)
    large_rows = np.flatnonzero(is_large)
    for start in range(0, len(large_rows), _LARGE_COUNT_BATCH):
        rows = large_rows[start : start + _LARGE_COUNT_BATCH]
        integral = _integrated_lower_tail(family, claims[rows], [predictor[rows] for predictor in predictors])
        result[rows] = np.logaddexp(result[rows], integral)
    return result


def _integrated_lower_tail(family: Family, claims: Array, predictors: list[Array]) -> Array:
    """Return the log of the probability from the count 256 up to just below `claims`, for counts too large to sum.

    The last 256 counts are summed one by one. The rest are integrated over intervals that grow away from both ends of
    the range, and from the mean, since the probability is concentrated at one of those three places.
    """
    exact_count = _EXACT_STAGES[-1]
    start, stop = exact_count - 0.5, claims[:, None] - exact_count - 0.5
    mean = np.exp(predictors[0])[:, None]
    std_dev = np.sqrt(np.fmin(family.variance(mean[:, 0], *predictors[1:])[:, None], mean**2))
    growing = 1.7 ** np.arange(42)
    cuts_around_mean = mean + np.minimum(std_dev, mean / 8) * np.arange(-12, 13)
    cuts = np.hstack([np.tile(start * growing, (len(claims), 1)), stop + 4 - 4 * growing, cuts_around_mean])
    cuts = np.sort(np.clip(cuts, start, stop), axis=1)
    half_lengths = np.diff(cuts, axis=1)[:, :, None] / 2
    nodes = (cuts[:, :-1, None] + half_lengths * (1 + _GAUSS_NODES)).reshape(len(claims), -1)
    weights = (half_lengths * _GAUSS_WEIGHTS).reshape(len(claims), -1)
    # Four more nodes give the Euler-Maclaurin correction, (f'(start) - f'(stop)) / 24, at the ends of the integral.
    ends = np.hstack([np.tile([start - 0.5, start + 0.5], (len(claims), 1)), stop - 0.5, stop + 0.5])
    counts = np.hstack([nodes, ends, claims[:, None] - np.arange(1, exact_count + 1)])
    weights = np.hstack([weights, np.tile([-1 / 24, 1 / 24, 1 / 24, -1 / 24, *np.ones(exact_count)], (len(claims), 1))])
    repeated = (np.repeat(predictor, counts.shape[1]) for predictor in predictors)
    log_probability = np.nan_to_num(family.log_probability(counts.ravel(), *repeated), nan=-np.inf, neginf=-np.inf)
    log_total, _sign = special.logsumexp(log_probability.reshape(counts.shape), axis=1, b=weights, return_sign=True)
    return np.asarray(log_total)


def _summed_lower_tail(family: Family, claims: Array, *predictors: Array) -> Array:
    """Return log P(Y < claims) for each record, by summing every count below it."""
    result = np.full(len(claims), -np.inf)
    # A record with k claims needs the k counts below it. The terms of all records are numbered in one sequence.
    term_ends = np.cumsum(claims)
    term_count = int(term_ends[-1]) if len(term_ends) else 0
    for start in range(0, term_count, _BATCH_CELLS):
        term = np.arange(start, min(start + _BATCH_CELLS, term_count))
        row = np.searchsorted(term_ends, term, side="right")
        counts = term_ends[row] - term - 1
        log_probability = family.log_probability(counts, *(predictor[row] for predictor in predictors))
        row_starts = np.flatnonzero(np.diff(row, prepend=-1))
        rows = row[row_starts]
        result[rows] = np.logaddexp(result[rows], np.logaddexp.reduceat(log_probability, row_starts))
    return result


def log_upper_tail(family: Family, claims: Array, *predictors: Array) -> Array:
    """Return log P(Y > claims), for counts so far into the tail that 1 - F has lost its digits.

    The next 64 counts are summed one by one, and the rest are integrated over intervals that double in length.
    """
    exact_steps = np.arange(1.0, 65.0)
    cuts = 64.5 * 2.0 ** np.arange(31)
    half_lengths = np.diff(cuts)[:, None] / 2
    steps = np.concatenate([exact_steps, (cuts[:-1, None] + half_lengths * (1 + _GAUSS_NODES)).ravel()])
    log_weights = np.concatenate([np.zeros(len(exact_steps)), np.log(half_lengths * _GAUSS_WEIGHTS).ravel()])
    result = np.empty(len(claims))
    batch_size = _BATCH_CELLS // len(steps)
    for start in range(0, len(claims), batch_size):
        rows = slice(start, start + batch_size)
        counts = claims[rows, None] + steps
        repeated = (np.repeat(predictor[rows], len(steps)) for predictor in predictors)
        log_probability = family.log_probability(counts.ravel(), *repeated)
        log_probability = np.where(np.isnan(log_probability), -np.inf, log_probability).reshape(counts.shape)
        result[rows] = np.logaddexp.reduce(log_probability + log_weights, axis=1)
    return result
