"""Defines the spatial term: a factor whose levels lie on a map, and are shrunk towards their neighbours.

The levels are clustered into areas, and a level's effect is the sum of two random effects:

- That of its area, from a Gaussian random field with the exponential correlation exp(-distance / range). This is the
  Matérn correlation with smoothness 1/2.
- An independent effect of its own, which is shrunk towards 0, and so draws the level towards its area.

The unit of distance is the radius of the map: the root mean square distance of the areas' centres from their mean.
"""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from ratefit.arrays import Array, sum_by
from ratefit.data.checks.block_checker import BlockChecker, CheckedBlock, VariableColumn
from ratefit.data.records import UNSEEN
from ratefit.errors import counted, listed, quoted
from ratefit.notices import Notice, notice
from ratefit.terms.base import Declaration, LearningContext, SplitTerm
from ratefit.terms.kinds.areas import choose_centres, nearest_centre
from ratefit.terms.kinds.credibility import Credibility
from ratefit.terms.labels import MISSING
from ratefit.terms.level_index import list_examples
from ratefit.terms.lookup import AreaMap, LevelLookup
from ratefit.terms.prior import (
    OUTSIDE_TABLE,
    PenalisedTable,
    Prior,
    TableAxis,
    centred_basis,
    exchangeable_contrasts,
    fixed_variances,
)
from ratefit.values import PenaltyWeight, Texts, plain_number

_MAX_AREAS = 300
_MAX_INTERACTION_REGIONS = 10  # rows along a spatial term's axis of a penalised interaction
_MIN_DISTINCT_POINTS = 3
_CORRELATION_RANGE = 0.5  # in radii of the map
_MAX_NEIGHBOUR_DISTANCE = 0.5  # in radii of the map; a new level further than this from every area has no neighbours
_MIN_SHARING_RATIO = 5  # A point is suspect if it has this many times the levels of any other.
_MIN_SHARING_SHARE = 0.03  # It must also have this share of all the levels.
_NUGGET = 1e-6  # is added to the diagonal of the areas' covariance, to keep it positive definite


class _CoordinateSums(NamedTuple):
    """Sums by label or by level, over the rows that have both coordinates. All are weighted by exposure."""

    exposure: Array
    x: Array
    y: Array
    squared_norm: Array  # of x^2 + y^2
    exposure_at_origin: Array  # of the rows at 0, 0, which a failed geocoding gives


@dataclass(frozen=True)
class Spatial(Credibility):
    """A factor with a spatially correlated random effect. Each level lies at the mean of its rows' coordinates."""

    kind = "near"
    has_collective = False
    keys: ClassVar[Mapping[str, Any]] = {"near": Texts, "penalty": PenaltyWeight}
    column_keys: ClassVar[tuple[str, ...]] = ("near",)
    stored_keys: ClassVar[Mapping[str, str]] = {
        **Credibility.stored_keys,
        "companions": "coordinates",
        "places": "places",
        "centres": "centres",
        "stretch": "stretch",
    }

    coordinates: tuple[str, ...] = ()  # the names of the two columns
    places: tuple[tuple[float | None, float | None], ...] = ()  # the coordinates of each level, or None if it has none
    centres: tuple[tuple[float, float], ...] = ()  # the centre of each area, multiplied by `stretch`
    stretch: tuple[float, float] = (1.0, 1.0)

    @classmethod
    def identifying_keys(cls, keys: Mapping[str, Any]) -> list[str]:
        return ["near"] if "near" in keys else []

    @classmethod
    def faults(cls, keys: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
        if "near" not in keys:
            return
        columns = keys["near"]
        if len(columns) != 2 or columns[0].casefold() == columns[1].casefold():
            yield "near", "name the two columns with its coordinates, as [long, lat]. Without any, use `credibility`."

    @classmethod
    def from_declaration(cls, declaration: Declaration) -> Self:
        return replace(super().from_declaration(declaration), coordinates=tuple(declaration.keys["near"]))

    def with_available_columns(self, has_column: Callable[[str], bool]) -> Self:
        return self if all(map(has_column, self.coordinates)) else replace(self, coordinates=())

    def read(self, rows: BlockChecker) -> VariableColumn:
        return super().read(rows)._replace(coordinates=self._read_coordinates(rows))

    def _read_coordinates(self, rows: BlockChecker) -> Array | None:
        """Return the rows' coordinates, of shape (rows, 2), or None if the file lacks their columns."""
        if not self.coordinates:
            return None
        return np.column_stack([rows.read_numbers(name, None) for name in self.coordinates])

    def summarise_block(self, column: VariableColumn, block: CheckedBlock) -> Any:
        """Return the summary of a factor, and a table with a row of `_CoordinateSums` for each label."""
        assert column.coordinates is not None
        is_located = block.is_used & ~np.isnan(column.coordinates).any(axis=1)
        codes = column.values[is_located].astype(np.intp)
        exposure = (block.weight * block.exposure)[is_located]
        coordinates = column.coordinates[is_located]
        summands = (1.0, *coordinates.T, (coordinates**2).sum(axis=1), ~coordinates.any(axis=1))
        sums = [sum_by(codes, exposure * summand, len(column.labels)) for summand in summands]
        sums_by_label = pd.DataFrame(np.transpose(sums), list(column.labels), _CoordinateSums._fields)
        return super().summarise_block(column, block), [sums_by_label]

    def learn(self, summary: Any, learning: LearningContext) -> Self:
        """Return the term with its levels, their coordinates, and the areas into which they are clustered."""
        factor_summary, sums_by_block = summary
        learned = super().learn(factor_summary, learning)
        sums = learned._sum_by_level(sums_by_block)
        has_coordinates = sums.exposure > 0
        sums = _without_failed_geocodings(sums)
        is_located = sums.exposure > 0
        points = _mean_points(sums)
        is_outlier = has_coordinates.copy()
        is_outlier[is_located] = _find_outliers(points, sums.squared_norm[is_located] / sums.exposure[is_located])
        points = points[~is_outlier[is_located]]
        if len(np.unique(points, axis=0)) < _MIN_DISTINCT_POINTS:
            problem = f"the levels of {quoted(self.name)} are at fewer than {_MIN_DISTINCT_POINTS} places."
            learning.faults.append(("near", f"{problem} Check those columns, or use `credibility: true`."))
            return learned
        learned._warn_of_levels_off_map(~has_coordinates, "no coordinates", learning)
        learned._warn_of_levels_off_map(is_outlier, "coordinates far off the map, in some rows or all,", learning)
        learning.notices += _shared_point_notices(self.name, points)

        is_on_map = has_coordinates & ~is_outlier
        stretch = self._choose_stretch(points)
        # The shares are rounded so that the areas do not depend on the order of summation, and are then kept above 0.
        weights = np.round(sums.exposure[is_on_map] / sums.exposure.sum(), 12) + 1e-12
        centres = choose_centres(points * stretch, weights, _MAX_AREAS)
        places: list[tuple[float | None, float | None]] = [(None, None)] * len(learned.levels)
        for code, (x, y) in zip(np.flatnonzero(is_on_map).tolist(), points.tolist(), strict=True):
            places[code] = (x, y)
        return replace(learned, places=tuple(places), centres=tuple(map(tuple, centres.tolist())), stretch=stretch)

    def _sum_by_level(self, sums_by_block: list[pd.DataFrame]) -> _CoordinateSums:
        """Return the blocks' sums by label, added up by level. The level `missing` is given no exposure."""
        by_label = pd.concat(sums_by_block).groupby(level=0).sum()
        by_label = by_label[by_label["exposure"] > 0]
        codes = Credibility.encode(self, VariableColumn(np.arange(len(by_label)), list(by_label.index)))
        sums = _CoordinateSums(*(sum_by(codes, by_label[name].to_numpy(), len(self.levels)) for name in by_label))
        if MISSING in self.level_codes:
            sums.exposure[self.level_codes[MISSING]] = 0
        return sums

    def _warn_of_levels_off_map(self, is_off_map: Array, problem: str, learning: LearningContext) -> None:
        """Add a notice that names the levels in this mask, apart from `missing`, which never has a place."""
        levels = [quoted(self.levels[code]) for code in np.flatnonzero(is_off_map) if self.levels[code] != MISSING]
        if levels:
            learning.notices.append(
                notice(
                    "missing-coordinates",
                    f"{quoted(self.name)} has {problem} for {counted(len(levels), 'level')} ({listed(levels, 5)}). "
                    "Such a level is shrunk towards the collective rate, and not towards its neighbours.",
                )
            )

    def _choose_stretch(self, points: Array) -> tuple[float, float]:
        """Return the multipliers that put the two coordinates in one unit of distance.

        If one column is named as a latitude and holds degrees, the other is multiplied by the cosine of the mean
        latitude, since a degree of longitude is that much shorter. Other coordinates are taken to share a unit.
        """
        is_latitude = [bool(re.search(r"(?<![a-z])(lat|breit)", name.lower())) for name in self.coordinates]
        longitude_scale = 1.0
        if sum(is_latitude) == 1:
            latitudes = points[:, is_latitude.index(True)]
            if np.abs(latitudes).max() < 90:
                longitude_scale = float(np.cos(np.radians(latitudes.mean())))
        return (1.0, longitude_scale) if is_latitude[0] else (longitude_scale, 1.0)

    def encode(self, column: VariableColumn) -> Array:
        """Return each row's level code. A new level near an area gets the number of levels plus that area's index."""
        codes = super().encode(column).astype(np.int32)
        if column.coordinates is None:
            return codes
        new_rows = np.flatnonzero(codes == UNSEEN)
        if len(new_rows):
            areas = self._find_areas(column.coordinates[new_rows], self._max_distance)
            codes[new_rows] = np.where(areas == OUTSIDE_TABLE, UNSEEN, len(self.levels) + areas)
        return codes

    @property
    def code_count(self) -> int:
        return len(self.levels) + (0 if self.unseen else len(self.centres))

    def split(self, cuts: Collection[float], labels: Collection[str]) -> SplitTerm:
        """Return the term with these labels taken out of their groups. Any other label is placed by its coordinates."""
        term, fitted_codes = super().split(cuts, list(filter(self.find_level, labels)))
        places = tuple(self.places[code] for code in fitted_codes[: len(term.levels)])
        return SplitTerm(replace(term, places=places), fitted_codes)

    @cached_property
    def points(self) -> Array:
        return np.array(self.places, dtype=float)

    def penalised_tables(self, exposure: Array, base: int) -> list[PenalisedTable]:
        """Return the table of the levels' own effects, and that of the areas' effects.

        A fixed `penalty` shares the variance equally between the two. The areas' effects have an exposure-weighted
        mean of 0, since the intercept already holds the overall level.
        """
        variances = fixed_variances(self.penalty_weight, 0.5)
        level_prior = Prior((np.ones(len(self.levels)),), variances=variances)
        area_axis = self._region_axis(np.array(self.centres), exposure)
        area_basis = centred_basis(np.eye(len(self.centres))[:, 1:], area_axis.sum_by_row(exposure))
        area_prior = Prior((self._area_covariance(),), area_basis, variances)
        return [PenalisedTable(TableAxis.from_levels(self.levels), level_prior), PenalisedTable(area_axis, area_prior)]

    def _area_covariance(self) -> Array:
        """Return the covariance of each area's difference from the first, of shape (areas, areas).

        With R the correlation matrix, cov(f_i - f_0, f_j - f_0) = R_ij - R_0j - R_i0 + 1. The first row and column are
        0. Dividing by 1 - mean(R) makes the mean variance of the areas about their own mean equal to 1.
        """
        centres = np.array(self.centres)
        distances = np.linalg.norm(centres[:, None] - centres, axis=2)
        correlation = np.exp(-distances / self._radius / _CORRELATION_RANGE)
        covariance = correlation - correlation[0] - correlation[:, [0]] + 1 + _NUGGET * np.eye(len(centres))
        return np.asarray(np.pad(covariance[1:, 1:], (1, 0)) / (1 - correlation.mean()))

    def interaction_axis(self, exposure: Array) -> tuple[TableAxis, Array]:
        """Return an axis of a few exchangeable regions, each of which is a cluster of areas."""
        area_centres = np.array(self.centres)
        area_exposure = self._region_axis(area_centres, exposure).sum_by_row(exposure)
        weights = area_exposure + 1e-9 * area_exposure.sum()  # no weight may be 0
        axis = self._region_axis(choose_centres(area_centres, weights, _MAX_INTERACTION_REGIONS), exposure)
        return axis, centred_basis(exchangeable_contrasts(len(axis.labels)), axis.sum_by_row(exposure))

    def _region_axis(self, region_centres: Array, exposure: Array) -> TableAxis:
        """Return the axis that puts each area in the region with the nearest of these centres.

        Each region is named after its level with the most exposure. The codes cover the levels, and then the areas.
        """
        nearest_regions, _ = nearest_centre(region_centres, np.array(self.centres))
        _, row_by_area = np.unique(nearest_regions, return_inverse=True)
        row_by_level = np.append(row_by_area, OUTSIDE_TABLE)[self._area_by_level]
        # The codes run from the least exposure to the most, so each row ends up with its largest level.
        codes = np.argsort(np.round(exposure / exposure.sum(), 11), kind="stable")
        largest_level_by_row = dict(zip(row_by_level[codes].tolist(), codes.tolist(), strict=True))
        labels = [f"around {self.levels[largest_level_by_row[row]]}" for row in range(row_by_area.max() + 1)]
        return TableAxis(labels, np.concatenate([row_by_level, row_by_area]))

    def lookup(self, empty_is_level: bool) -> LevelLookup:
        factor_lookup = super().lookup(empty_is_level)
        if self.unseen:
            return factor_lookup
        return factor_lookup._replace(area_map=AreaMap(self.centres, self.stretch, self._max_distance))

    def warn_of_new_levels(self, rows: BlockChecker, is_new: Array, new_labels: list[str]) -> None:
        """Add a notice for the new levels that take the rate of an area, and another for those that have no area."""
        has_area = np.zeros(len(is_new), dtype=bool)
        coordinates = self._read_coordinates(rows)
        if coordinates is not None:
            has_area[is_new] = self._find_areas(coordinates[is_new], self._max_distance) != OUTSIDE_TABLE
        problem = f"{rows.new_level_phrase} takes the rate of its neighbours"
        rows.add_notice("new-level", self.column, has_area, problem, f"New levels include {list_examples(new_labels)}.")
        problem = f"{rows.new_level_phrase}, with no place on its map, takes the collective rate"
        advice = "To rate it by its neighbours, give its coordinates."
        rows.add_notice("new-level", self.column, is_new & ~has_area, problem, advice)

    @cached_property
    def _radius(self) -> float:
        """The root mean square distance of the areas' centres from their mean."""
        return float(np.sqrt(np.var(self.centres, axis=0).sum()))

    @property
    def _max_distance(self) -> float:
        return _MAX_NEIGHBOUR_DISTANCE * self._radius

    @cached_property
    def _area_by_level(self) -> Array:
        return self._find_areas(self.points, np.inf)

    def _find_areas(self, points: Array, max_distance: float) -> Array:
        """Return the nearest area of each point, or `OUTSIDE_TABLE` if it is too far away or lacks a coordinate."""
        areas = np.full(len(points), OUTSIDE_TABLE)
        is_located = ~np.isnan(points).any(axis=1)
        nearest_areas, distances = nearest_centre(np.array(self.centres), points[is_located] * self.stretch)
        areas[is_located] = np.where(distances <= max_distance, nearest_areas, OUTSIDE_TABLE)
        return areas


def _mean_points(sums: _CoordinateSums) -> Array:
    """Return the mean coordinates of the levels that have exposure, with shape (levels, 2)."""
    is_located = sums.exposure > 0
    return np.array([_round_means(total[is_located] / sums.exposure[is_located]) for total in (sums.x, sums.y)]).T


def _without_failed_geocodings(sums: _CoordinateSums) -> _CoordinateSums:
    """Return the sums without the rows at 0, 0, unless that point lies on the map, as it may on a local grid."""
    is_elsewhere = sums.exposure_at_origin < sums.exposure * (1 - 1e-9)
    elsewhere = sums._replace(exposure=np.where(is_elsewhere, sums.exposure - sums.exposure_at_origin, 0.0))
    points = _mean_points(elsewhere)
    if not sums.exposure_at_origin.any() or len(np.unique(points, axis=0)) < _MIN_DISTINCT_POINTS:
        return sums
    return elsewhere if np.linalg.norm(points, axis=1).min() > _map_size(points) else sums


def _shared_point_notices(name: str, points: Array) -> Iterator[Notice]:
    """Yield a notice if far more levels share one point than any other, as when a geocoder falls back on a centre."""
    distinct, level_counts = np.unique(points, axis=0, return_counts=True)
    second, first = np.sort(level_counts)[-2:]
    if first >= max(_MIN_SHARING_RATIO * second, _MIN_SHARING_SHARE * len(points)):
        x, y = map(plain_number, distinct[level_counts.argmax()])
        yield notice(
            "missing-coordinates",
            f"{quoted(name)} has {first:,} levels at the one point {x}, {y}. If that is where a failed geocoding puts "
            "them, they take the rate of the wrong neighbours. In that case, list those two values under `missing`, "
            "each for its column.",
        )


def _map_size(points: Array) -> float:
    """Return the 90th percentile of the distances of the distinct points from their median."""
    distinct = np.unique(points, axis=0)
    return float(np.quantile(np.linalg.norm(distinct - np.median(distinct, axis=0), axis=1), 0.9, method="lower"))


def _round_means(means: Array) -> list[float]:
    """Return the means to ten significant figures, since a mean of equal numbers can miss them in its last digits."""
    return [float(f"{mean:.10g}") for mean in means]


def _find_outliers(points: Array, mean_squared_norms: Array) -> Array:
    """Return a mask of the levels that lie far off the map, or whose rows are scattered far more widely than it.

    Without this check, one misplaced decimal point would shrink the rest of the map to a dot. Levels that share a
    point count once towards the map's size, so a code such as -999 is found however many levels have it.
    """
    if not len(points):
        return np.zeros(0, dtype=bool)
    distances = np.linalg.norm(points - np.median(np.unique(points, axis=0), axis=0), axis=1)
    map_size = _map_size(points)
    # The variance within a level is a difference of large numbers, so a margin absorbs their rounding errors.
    within_level_sd = np.sqrt(np.maximum(mean_squared_norms * (1 - 1e-8) - (points**2).sum(axis=1), 0))
    return np.asarray((map_size > 0) & ((distances > 10 * map_size) | (within_level_sd > 2 * map_size)))
