"""A factor whose levels lie on a map. A level's effect is that of its area, plus a part that is its own.

Areas that are close together have like effects. The own part is drawn towards 0, and so the level towards its
neighbours.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ratefit.arrays import Array, sum_by
from ratefit.data.checks.block_checker import BlockChecker, CheckedBlock, VariableColumn
from ratefit.data.records import UNSEEN
from ratefit.errors import counted, listed, quoted
from ratefit.notices import notice
from ratefit.terms.base import Declaration, LearningContext
from ratefit.terms.kinds.areas import centres_of, nearest_centre
from ratefit.terms.kinds.credibility import Credibility
from ratefit.terms.labels import MISSING
from ratefit.terms.lookup import AreaMap, LevelLookup
from ratefit.terms.prior import NONE, PenalisedTable, Prior, TableAxis, centred, exchangeable, fixed
from ratefit.values import PenaltyWeight, Texts

AREAS, _REGIONS = 300, 10
_RANGE = 0.5  # in root mean square distances from the middle of the map: how far likeness carries
_REACH = 0.5  # the same unit: a new place further than this from every area has no neighbours


@dataclass(frozen=True)
class Spatial(Credibility):
    kind, has_collective = "near", False
    keys: ClassVar[Mapping[str, Any]] = {"near": Texts, "penalty": PenaltyWeight}
    column_keys: ClassVar[tuple[str, ...]] = ("near",)
    stored_keys: ClassVar[Mapping[str, str]] = {
        **Credibility.stored_keys,
        "companions": "coordinates",
        "places": "places",
        "centres": "centres",
        "stretch": "stretch",
    }

    coordinates: tuple[str, ...] = ()
    places: tuple[tuple[float | None, float | None], ...] = ()  # of the levels
    centres: tuple[tuple[float, float], ...] = ()  # of the areas, as `stretch` puts them
    stretch: tuple[float, float] = (1.0, 1.0)

    @classmethod
    def identifying_keys(cls, keys: Mapping[str, Any]) -> list[str]:
        return ["near"] * ("near" in keys)

    @classmethod
    def faults(cls, keys: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
        if "near" in keys and not len(keys["near"]) == len({name.casefold() for name in keys["near"]}) == 2:
            yield "near", "name the two columns with its coordinates, as [long, lat]. Without any, use `credibility`."

    @classmethod
    def from_declaration(cls, declaration: Declaration) -> Self:
        return replace(super().from_declaration(declaration), coordinates=tuple(declaration.keys["near"]))

    def with_available_columns(self, has_column: Callable[[str], bool]) -> Self:
        return self if all(map(has_column, self.coordinates)) else replace(self, coordinates=())

    def read(self, rows: BlockChecker) -> VariableColumn:
        return super().read(rows)._replace(coordinates=self._places(rows))

    def summarise_block(self, column: VariableColumn, block: CheckedBlock) -> Any:
        """With each label's exposure where it has coordinates, their sums, and the sum of their squares."""
        assert column.coordinates is not None
        known = block.is_used & ~np.isnan(column.coordinates).any(axis=1)
        codes, size = column.values[known].astype(np.intp), (block.weight * block.exposure)[known]
        moments = (1.0, *column.coordinates[known].T, (column.coordinates[known] ** 2).sum(axis=1))
        sums = [sum_by(codes, size * each, len(column.labels)) for each in moments]
        return super().summarise_block(column, block), [pd.DataFrame(np.transpose(sums), list(column.labels))]

    def learn(self, summary: Any, learning: LearningContext) -> Self:
        learned, by_label = super().learn(summary[0], learning), pd.concat(summary[1]).groupby(level=0).sum()
        by_label = by_label[by_label[0] > 0]
        codes = Credibility.encode(learned, VariableColumn(np.arange(len(by_label)), list(by_label.index)))
        size, *sums, squares = (sum_by(codes, by_label[each].to_numpy(), len(learned.levels)) for each in range(4))
        size[[code for code, level in enumerate(learned.levels) if level == MISSING]] = 0
        known = size > 0
        # Rounded, since a mean of equal numbers can miss them in its last digits.
        points = np.array([[float(f"{value:.10g}") for value in each[known] / size[known]] for each in sums]).T
        stray = np.zeros(len(size), dtype=bool)
        stray[known] = _strays(points, squares[known] / size[known])
        points, unplaced, known = points[~stray[known]], ~known, known & ~stray
        if len(np.unique(points, axis=0)) < 3:
            advice = "Check those columns, or use `credibility: true`."
            learning.faults.append(("near", f"the levels of {quoted(self.name)} are at fewer than 3 places. {advice}"))
            return learned
        for rows, what in ((unplaced, "no coordinates"), (stray, "coordinates far off the map, in some rows or all,")):
            if lost := [
                quoted(learned.levels[code]) for code in np.flatnonzero(rows) if learned.levels[code] != MISSING
            ]:
                learning.notices.append(
                    notice(
                        "missing-coordinates",
                        f"{quoted(self.name)} has {what} for {counted(len(lost), 'level')} ({listed(lost, 5)}). "
                        "Those are "
                        "drawn towards the collective.",
                    )
                )
        stretch, found = self._stretch(points), iter(points.tolist())
        centres = centres_of(points * stretch, np.round(size[known] / size.sum(), 12) + 1e-12, AREAS)
        places = tuple(tuple(next(found)) if own else (None, None) for own in known.tolist())
        return replace(learned, places=places, centres=tuple(map(tuple, centres.tolist())), stretch=stretch)

    def encode(self, column: VariableColumn) -> Array:
        """A new level gets a code past the last level's, which names its area."""
        codes = super().encode(column).astype(np.int32)
        if column.coordinates is not None and len(new := np.flatnonzero(codes == UNSEEN)):
            area = self._areas_of(column.coordinates[new], _REACH * self._radius)
            codes[new] = np.where(area == NONE, UNSEEN, len(self.levels) + area)
        return codes

    @property
    def code_count(self) -> int:
        return len(self.levels) + (0 if self.unseen else len(self.centres))

    @cached_property
    def points(self) -> Array:
        return np.array(self.places, dtype=float)

    def penalised_tables(self, exposure: Array, base: int) -> list[PenalisedTable]:
        axis, centres = self._axis(np.array(self.centres), exposure), np.array(self.centres)
        likeness = np.exp(-np.linalg.norm(centres[:, None] - centres, axis=2) / self._radius / _RANGE)
        # Of the differences from the first area, since the collective already has the overall level.
        between = np.pad((likeness - likeness[0] - likeness[:, [0]] + 1 + 1e-6 * np.eye(len(centres)))[1:, 1:], (1, 0))
        basis = centred(np.eye(len(centres))[:, 1:], axis.totals(exposure))
        areas = Prior((between / (1 - likeness.mean()),), basis, fixed(self.penalty_weight, 0.5))
        own = Prior((np.ones(len(self.levels)),), variances=fixed(self.penalty_weight, 0.5))
        return [PenalisedTable(TableAxis.from_levels(self.levels), own), PenalisedTable(axis, areas)]

    def interaction_axis(self, exposure: Array) -> tuple[TableAxis, Array]:
        areas = self._axis(np.array(self.centres), exposure).totals(exposure)
        axis = self._axis(centres_of(np.array(self.centres), areas + 1e-9 * areas.sum(), _REGIONS), exposure)
        return axis, centred(exchangeable(len(axis.labels)), axis.totals(exposure))

    def lookup(self, empty_is_level: bool) -> LevelLookup:
        own = super().lookup(empty_is_level)
        return own if self.unseen else own._replace(area_map=AreaMap(self.centres, self.stretch, _REACH * self._radius))

    def tell_of_new(self, rows: BlockChecker, own: Array, labels: list[str]) -> None:
        placed, places = np.zeros(len(own), dtype=bool), self._places(rows)
        if places is not None:
            placed[own] = self._areas_of(places[own], _REACH * self._radius) != NONE
        named = f"New levels include {listed(list(map(quoted, labels[:5])))}."
        rows.add_notice(
            "new-level", self.column, placed, "a level that the fit did not see takes the rate of its neighbours", named
        )
        what = "a level that the fit did not see, with no place on its map, takes the collective rate"
        rows.add_notice(
            "new-level", self.column, own & ~placed, what, "To rate it by its neighbours, give its coordinates."
        )

    def _places(self, rows: BlockChecker) -> Array | None:
        return (
            np.column_stack([rows.read_numbers(name, None) for name in self.coordinates]) if self.coordinates else None
        )

    def _stretch(self, points: Array) -> tuple[float, float]:
        """A degree of longitude is shorter than one of latitude. Other coordinates are taken to share a unit."""
        is_latitude = [bool(re.search(r"(?<![a-z])(lat|breit)", name.lower())) for name in self.coordinates]
        latitude = points[:, is_latitude.index(True)] if sum(is_latitude) == 1 else np.array([np.inf])
        shrink = float(np.cos(np.radians(latitude.mean()))) if np.abs(latitude).max() < 90 else 1.0
        return (1.0, shrink) if is_latitude[0] else (shrink, 1.0)

    @cached_property
    def _radius(self) -> float:
        return float(np.sqrt(np.var(self.centres, axis=0).sum()))

    @cached_property
    def _area(self) -> Array:
        return self._areas_of(self.points, np.inf)

    def _areas_of(self, points: Array, reach: float) -> Array:
        areas, known = np.full(len(points), NONE), ~np.isnan(points).any(axis=1)
        area, distance = nearest_centre(np.array(self.centres), points[known] * self.stretch)
        areas[known] = np.where(distance <= reach, area, NONE)
        return areas

    def _axis(self, centres: Array, exposure: Array) -> TableAxis:
        """Each area goes to the nearest of these centres, which is named after its busiest level."""
        of_area = np.unique(nearest_centre(centres, np.array(self.centres))[0], return_inverse=True)[1]
        of_level = np.append(of_area, NONE)[self._area]
        order = np.argsort(np.round(exposure / exposure.sum(), 11), kind="stable")
        busiest = dict(zip(of_level[order].tolist(), order.tolist(), strict=True))
        labels = [f"around {self.levels[busiest[row]]}" for row in range(of_area.max() + 1)]
        return TableAxis(labels, np.concatenate([of_level, of_area]))


def _strays(points: Array, mean_squares: Array) -> Array:
    """One slipped decimal point would otherwise shrink the rest of the map to a dot."""
    distance = np.linalg.norm(points - np.median(points, axis=0), axis=1) if len(points) else np.zeros(0)
    radius = np.quantile(distance, 0.9, method="lower") if len(points) else 0.0
    scatter = np.sqrt(np.maximum(mean_squares * (1 - 1e-8) - (points**2).sum(axis=1), 0))
    return np.asarray((radius > 0) & ((distance > 10 * radius) | (scatter > 2 * radius)))
