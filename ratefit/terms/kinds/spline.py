"""A natural cubic spline, through knots that split the exposure evenly. Beyond its end knots it goes straight on."""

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


@dataclass(frozen=True)
class Spline(Linear):
    keys: ClassVar[Mapping[str, Any]] = {"spline": Annotated[int, Field(ge=1, le=limits.SPLINE)]}
    marker_key = "knots"
    stored_keys: ClassVar[Mapping[str, str]] = {**Linear.stored_keys, "knots": "knots"}

    knots: tuple[float, ...] = ()

    def summarise_block(self, column: VariableColumn, block: CheckedBlock) -> list[Array]:
        exposure = (block.weight * block.exposure)[block.used_rows]
        return [exposure_by_value(column.values[block.used_rows], exposure, self.dated)]

    def learn(self, summary: list[Array], learning: LearningContext) -> Self:
        learned, size = super().learn(summary, learning), learning.keys["spline"]
        values, exposure = np.hstack(summary)
        distinct, index = np.unique(values, return_inverse=True)
        if len(distinct) <= size:
            advice = "Lower it, or use `bands`."
            learning.faults.append(("spline", f"{len(distinct)} distinct values are too few. {advice}"))
            return learned
        share, picks = np.cumsum(np.bincount(index, exposure)) / exposure.sum(), [0]
        for remaining in range(size, 1, -1):
            # Each knot splits the exposure above the last evenly, so a heap on one value does not use up several.
            done = share[picks[-1]]
            wanted = np.searchsorted(share, done + (1 - done) / remaining - 1e-12)
            picks.append(int(np.clip(wanted, picks[-1] + 1, len(distinct) - remaining)))
        return replace(learned, knots=(learned.low, *distinct[picks[1:]].tolist(), learned.high))

    @property
    def curve(self) -> Curve:
        """A column for each coefficient, which is the height at a knot against the height at the middle knot."""
        from scipy.interpolate import CubicSpline

        heights = np.delete(np.eye(len(self.knots)), self._middle, axis=1)
        spline = CubicSpline(self.transformed(np.array(self.knots)), heights, bc_type="natural")
        ends = spline.x[[0, -1]]
        straight = np.array([np.zeros_like(spline(ends)), np.zeros_like(spline(ends)), spline(ends, 1), spline(ends)])
        cubics = np.concatenate([straight[:, :1], spline.c, straight[:, 1:]], axis=1).transpose(2, 0, 1)
        return super().curve._replace(middle=self.knots[self._middle], starts=[ends[0], *spline.x], cubics=list(cubics))

    @property
    def basis_labels(self) -> list[str]:
        return [
            self.numeric_column.format_exact(knot) for index, knot in enumerate(self.knots) if index != self._middle
        ]

    def relativity_rows(self, detailed: bool) -> RelativityRows:
        points = self._points() if detailed else self.knots
        return RelativityRows(list(map(self.numeric_column.format_exact, points)), np.array(points), is_sampled=True)

    def _points(self) -> Sequence[float]:
        if self.dated:
            return sorted({*self.knots, *to_years(to_days(np.linspace(self.low, self.high, 41))).tolist()})
        if all(knot.is_integer() for knot in self.knots) and 10 <= self.high - self.low <= 120:
            return list(map(float, range(int(self.low), int(self.high) + 1)))
        grid = (np.geomspace if self.transform else np.linspace)(self.low, self.high, 41)
        digits = 1 - np.floor(np.log10(np.diff(grid)))
        rounded = (round(value, int(places)) for value, places in zip(grid[1:-1].tolist(), digits, strict=False))
        return sorted({*self.knots, *rounded})

    @property
    def _middle(self) -> int:
        return (len(self.knots) - 1) // 2
