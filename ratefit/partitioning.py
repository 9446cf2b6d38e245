"""The best division of ordered items into runs of neighbours, by dynamic programming (Fisher 1958)."""

import numpy as np

from ratefit.arrays import Array

_MAX_POOLS = 1000  # More items than this are first pooled with their nearest neighbours, which bounds the time.


def pool_items(count: int) -> Array:
    """Return the pool of each of some ordered items."""
    return np.arange(count) * min(count, _MAX_POOLS) // count


def run_sums(pool: Array, values: Array) -> Array:
    """Return the matrix whose entry (i, j) is the sum of the items' values over the pools from i to j - 1."""
    cumulative = np.append(0, np.cumsum(np.bincount(pool, values)))
    return np.asarray(cumulative - cumulative[:, None])


def optimal_cuts(cost: Array, max_runs: int) -> list[int]:
    """Return the start of every run but the first, in the cheapest partition into at most `max_runs` runs.

    `cost[i, j]` is the cost of a run from i to j - 1.
    """
    # Entry j of least_cost[k] is the least cost of the first j items in k + 1 runs.
    least_cost = [cost[0]]
    last_run_starts = list[Array]()
    for _ in range(max_runs - 1):
        with_another_run = (least_cost[-1][:, None] + cost).round(6)
        last_run_starts.append(with_another_run.argmin(axis=0))
        least_cost.append(with_another_run.min(axis=0))

    cut_count = int(np.argmin([by_end[-1] for by_end in least_cost]))
    cuts, end = [], len(cost) - 1
    for starts in reversed(last_run_starts[:cut_count]):
        end = int(starts[end])
        cuts.append(end)
    return cuts[::-1]
