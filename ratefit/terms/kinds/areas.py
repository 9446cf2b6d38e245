"""Divides the points of a map into areas, each of which is the Voronoi cell of its centre."""

import heapq
from itertools import count
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array


class _Cluster(NamedTuple):
    """Some points, ordered for a heap so that the cluster with the largest sum of squares comes first."""

    negative_sum_of_squares: float
    serial_number: int  # breaks ties, so that the arrays are never compared
    members: Array
    centre: Array


def choose_centres(points: Array, weights: Array, max_areas: int) -> Array:
    """Return the centres of at most `max_areas` areas, of shape (areas, 2), for weighted points of shape (points, 2).

    The method is divisive clustering. The cluster with the largest weighted sum of squares about its centre is split
    in two until there are enough, so towns get small areas and the countryside large ones. A centre that ends up
    nearest to no point is dropped.
    """
    serial_numbers = count()

    def make_cluster(members: Array) -> _Cluster:
        centre = np.average(points[members], axis=0, weights=weights[members])
        sum_of_squares = 0.0
        # Identical points cannot be split, although floating-point error may put their centre beside them.
        if np.ptp(points[members], axis=0).any():
            sum_of_squares = (weights[members] @ (points[members] - centre) ** 2).sum()
        # Rounding keeps floating-point error from deciding a tie.
        return _Cluster(-float(f"{sum_of_squares:.8g}"), next(serial_numbers), members, centre)

    heap = [make_cluster(np.arange(len(points)))]
    while len(heap) < max_areas and heap[0].negative_sum_of_squares < 0:
        members = heapq.heappop(heap).members
        is_above = _split_at_mean(points[members], weights[members])
        heapq.heappush(heap, make_cluster(members[is_above]))
        heapq.heappush(heap, make_cluster(members[~is_above]))
    centres = np.array([cluster.centre for cluster in sorted(heap, key=lambda cluster: cluster.serial_number)])
    areas, _ = nearest_centre(centres, points)
    return np.asarray(centres[np.unique(areas)])


def _split_at_mean(points: Array, weights: Array) -> Array:
    """Return a mask of the points above the weighted mean of the coordinate with the wider range.

    If floating-point error would leave one side empty, that side gets the points at its end of the range.
    """
    coordinate = points[:, np.argmax(np.ptp(points, axis=0))]
    second_largest = coordinate[coordinate < coordinate.max()].max()
    is_above = coordinate > min(np.average(coordinate, weights=weights), second_largest)
    return np.asarray(coordinate > coordinate.min() if is_above.all() else is_above)


def nearest_centre(centres: Array, points: Array) -> tuple[Array, Array]:
    """Return, for each point, the index of the nearest centre and the distance to it."""
    from scipy.spatial import KDTree

    distances, areas = KDTree(centres).query(points)
    return areas, distances
