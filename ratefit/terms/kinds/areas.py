"""A map in areas, each of which is the places nearest to its centre."""

import heapq
from itertools import count

import numpy as np

from ratefit.arrays import Array


def centres_of(points: Array, weight: Array, most: int) -> Array:
    """The most spread-out area is halved until there are enough, so towns get small areas and moors large ones."""
    order = count()

    def entry(members: Array) -> tuple[float, int, Array, Array]:
        centre = np.average(points[members], axis=0, weights=weight[members])
        spread = weight[members] @ (points[members] - centre) ** 2 * np.ptp(points[members], axis=0).any()
        return -float(f"{spread.sum():.8g}"), next(order), members, centre

    areas = [entry(np.arange(len(points)))]
    while len(areas) < most and areas[0][0] < 0:
        _, _, members, _ = heapq.heappop(areas)
        along = points[members, np.argmax(np.ptp(points[members], axis=0))]
        beyond = along > min(np.average(along, weights=weight[members]), along[along < along.max()].max())
        beyond = beyond if not beyond.all() else along > along.min()
        for half in (members[beyond], members[~beyond]):
            heapq.heappush(areas, entry(half))
    centres = np.array([area[3] for area in sorted(areas, key=lambda area: area[1])])
    return np.asarray(centres[np.unique(nearest_centre(centres, points)[0])])


def nearest_centre(centres: Array, points: Array) -> tuple[Array, Array]:
    """For each point, which it is and how far away."""
    from scipy.spatial import KDTree

    distance, area = KDTree(centres).query(points)
    return area, distance
