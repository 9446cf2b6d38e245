"""This module groups the levels of a variable into zones, each of which has one relativity.

The levels are put in order of their relativities, or for a number in their own order. Dynamic programming then finds
the runs that lose least Poisson deviance against the unzoned premiums. A zone's relativity keeps its total premium.
"""

from dataclasses import replace

import numpy as np

from ratefit.arrays import Array, sum_by
from ratefit.partitioning import optimal_cuts, pool_items, run_sums
from ratefit.plan.rate_table import RateTable
from ratefit.selected_rates.figures import CellFigures

_COST_SCALE = 1e6  # The search rounds its costs to six decimals, so the total premium is scaled to this.


def zone_table(table: RateTable, figures: CellFigures, zone_count: int, base_codes: Array) -> RateTable:
    """Return a one-way table, which has a cell for each level code, with the relativity of its zone in each.

    A level without policies, and a new level, join the zone with the nearest relativity. A level without claims, and so
    without a rate, joins the lowest. The zone of the base level has a relativity of 1.
    """
    (key,) = table.keys
    values = table.values
    in_search = figures.volume > 0
    if key.term.step_count:
        in_search[key.term.step_count :] = False  # The level for an empty cell has no place in the order.
    # Levels with the same relativity must not be parted, so they are one item.
    position = np.cumsum(np.diff(values, prepend=np.nan) != 0) if key.term.step_count else values.round(12)
    _, item = np.unique(position[in_search], return_inverse=True)
    pool = pool_items(item.max() + 1)[item]

    volume = figures.volume * _COST_SCALE / np.nansum(figures.volume * values)
    run_volume, run_premium = (run_sums(pool, column[in_search]) for column in (volume, volume * values))
    with np.errstate(all="ignore"):
        cost = np.where(run_volume > 0, -run_premium * np.log(run_premium / run_volume), np.inf)
    zone = np.zeros(len(values), dtype=np.intp)
    zone[in_search] = np.searchsorted(optimal_cuts(cost, zone_count), pool, side="right")

    relativities = _zone_means(zone[in_search], values[in_search], volume[in_search])
    distances = np.abs(np.log(np.nan_to_num(values[~in_search, None], nan=relativities.min()) / relativities))
    zone[~in_search] = distances.argmin(axis=1)
    if len(base_codes):
        relativities = relativities / relativities[zone[base_codes[0]]]
    names = [f"zone {number + 1}" for number in zone.tolist()]
    return replace(table, keys=(replace(key, zone_by_row=names),), values=relativities[zone])


def with_current_by_zone(table: RateTable, figures: CellFigures) -> CellFigures:
    """Return the figures with `current_range` at the mean current relativity of each cell's zone."""
    _, zone = np.unique(table.keys[0].zone_by_row, return_inverse=True)
    exposure = np.where(np.isnan(figures.current), 0.0, figures.exposure)
    means = _zone_means(zone, np.nan_to_num(figures.current), exposure)[zone]
    return figures._replace(current_range=np.array([means, means]))


@np.errstate(all="ignore")
def _zone_means(zone: Array, values: Array, weights: Array) -> Array:
    return np.asarray(sum_by(zone, weights * values, zone.max() + 1) / sum_by(zone, weights, zone.max() + 1))
