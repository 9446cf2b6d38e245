"""Defines the natural cubic spline, an unpenalised regression spline with knots at quantiles of the exposure.

The spline is cubic between its knots, and linear beyond the first and the last. It has the cardinal basis: each
coefficient is the height of the curve at one knot, relative to its height at the middle knot.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field

from ratefit import limits
from ratefit.arrays import Array
from ratefit.data.checks.block_checker import CheckedBlock, VariableColumn
from ratefit.io.parse.dates import to_days, to_years
from ratefit.terms.base import Curve, LearningContext, RelativityRows
from ratefit.terms.kinds.linear import Linear
from ratefit.terms.numeric_column import exposure_by_value

_GRID_POINTS = 41  # in the detailed table of relativities, besides the knots
# A variable with whole knots, such as age, is listed at every whole number if its range has a width within these.
_MIN_WHOLE_RANGE = 10
_MAX_WHOLE_RANGE = 120


@dataclass(frozen=True)
class Spline(Linear):
    """A natural cubic spline in a number, or in its log. The config's `spline: k` gives k + 1 knots and k columns."""

    marker_key = "knots"
    keys: ClassVar[Mapping[str, Any]] = {"spline": Annotated[int, Field(ge=1, le=limits.SPLINE)]}
    stored_keys: ClassVar[Mapping[str, str]] = {**Linear.stored_keys, "knots": "knots"}

    knots: tuple[float, ...] = ()  # before any transform; the first and last are the ends of the fitted range

    def summarise_block(self, column: VariableColumn, block: CheckedBlock) -> list[Array]:
        exposure = (block.weight * block.exposure)[block.used_rows]
        return [exposure_by_value(column.values[block.used_rows], exposure, self.dated)]

    def learn(self, summary: list[Array], learning: LearningContext) -> Self:
        """Return the term with its fitted range and its knots."""
        learned = super().learn(summary, learning)
        degrees_of_freedom = learning.config_entry["spline"]
        values, exposure = np.hstack(summary)
        distinct, index = np.unique(values, return_inverse=True)
        if len(distinct) <= degrees_of_freedom:
            advice = "Lower it, or use `bands`."
            learning.faults.append(("spline", f"{len(distinct)} distinct values are too few. {advice}"))
            return learned
        cumulative_share = np.cumsum(np.bincount(index, exposure)) / exposure.sum()
        interior_knots = distinct[_interior_knot_indices(cumulative_share, degrees_of_freedom)]
        return replace(learned, knots=(learned.low, *interior_knots.tolist(), learned.high))

    @property
    def curve(self) -> Curve:
        """The cardinal basis, in which each column is 1 at its own knot and 0 at the others.

        The middle knot has no column. There is a piece between each two knots, and a linear one at either end.
        """
        from scipy.interpolate import CubicSpline

        heights = np.delete(np.eye(len(self.knots)), self._middle_knot_index, axis=1)
        spline = CubicSpline(self.apply_transform(np.array(self.knots)), heights, bc_type="natural")
        end_knots = spline.x[[0, -1]]
        end_values = spline(end_knots)
        zeros = np.zeros_like(end_values)
        # The tangents, like `spline.c`, have the shape (power, piece, column).
        tangents = np.array([zeros, zeros, spline(end_knots, 1), end_values])
        cubics = np.concatenate([tangents[:, :1], spline.c, tangents[:, 1:]], axis=1).transpose(2, 0, 1)
        return super().curve._replace(
            middle=self.knots[self._middle_knot_index], starts=[end_knots[0], *spline.x], cubics=list(cubics)
        )

    @property
    def basis_labels(self) -> list[str]:
        labels = [self.numeric_column.format_exact(knot) for knot in self.knots]
        del labels[self._middle_knot_index]
        return labels

    def relativity_rows(self, detailed: bool) -> RelativityRows:
        points = self._grid() if detailed else self.knots
        return RelativityRows(list(map(self.numeric_column.format_exact, points)), np.array(points), is_sampled=True)

    def _grid(self) -> Sequence[float]:
        """Return the knots, and round values spread evenly over the fitted range, in increasing order."""
        if self.dated:
            whole_days = to_days(np.linspace(self.low, self.high, _GRID_POINTS))
            return sorted({*self.knots, *to_years(whole_days).tolist()})
        has_whole_knots = all(knot.is_integer() for knot in self.knots)
        if has_whole_knots and _MIN_WHOLE_RANGE <= self.high - self.low <= _MAX_WHOLE_RANGE:
            return list(map(float, range(int(self.low), int(self.high) + 1)))
        make_grid = np.geomspace if self.transform else np.linspace
        grid = make_grid(self.low, self.high, _GRID_POINTS)
        # Each point is rounded at the second significant figure of its distance from the point before.
        decimals = 1 - np.floor(np.log10(np.diff(grid)))
        rounded = (round(value, int(places)) for value, places in zip(grid[1:-1].tolist(), decimals, strict=False))
        return sorted({*self.knots, *rounded})

    @property
    def _middle_knot_index(self) -> int:
        return (len(self.knots) - 1) // 2


def _interior_knot_indices(cumulative_share: Array, interval_count: int) -> list[int]:
    """Return the indices of the distinct values that split the exposure into `interval_count` about equal intervals.

    Each knot divides the exposure above the previous knot evenly among the remaining intervals, so a point mass on one
    value does not use up several knots.
    """
    indices = []
    previous = 0
    for remaining in range(interval_count, 1, -1):
        share_below = cumulative_share[previous]
        target = np.searchsorted(cumulative_share, share_below + (1 - share_below) / remaining - 1e-12)
        previous = int(np.clip(target, previous + 1, len(cumulative_share) - remaining))
        indices.append(previous)
    return indices
