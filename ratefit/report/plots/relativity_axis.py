"""A vertical axis of relativities that several plots share, and the marks for what lies beyond its ends."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.report.plots import mpl
from ratefit.report.plots.base import REFERENCE_LINE
from ratefit.report.plots.mpl import Axes

_LEGEND_HEADROOM = 0.12  # of the axis's range
_FINE_TICKS = (0.25, 0.33, 0.5, 0.67, 0.8, 1, 1.25, 1.5, 2, 3, 4)
_COARSE_TICKS = (0.02, 0.05, 0.125, 0.2, 0.33, 0.5, 0.75, 1, 1.5, 2, 3, 5, 8, 15, 30, 60)


class RelativityAxis(NamedTuple):
    """The range of the axis. Unless the tariff is additive it is logarithmic, so that a half is as far as a double."""

    low: float
    high: float
    is_additive: bool = False

    @property
    def title(self) -> str:
        return "Additive effect" if self.is_additive else "Relativity"

    @property
    def ticks(self) -> list[float]:
        """Round values on a logarithmic axis, spaced to suit its range."""
        if self.high > 100 * self.low:
            multiples = (1, 3) if self.high < 1e5 * self.low else (1,)
            candidates = tuple(multiple * 10.0**power for power in range(-12, 13) for multiple in multiples)
        else:
            candidates = _FINE_TICKS if self.high < 5 * self.low else _COARSE_TICKS
        return [tick for tick in candidates if self.low <= tick <= self.high]

    def apply(self, axes: Axes) -> None:
        """Set a plot's vertical axis, with a line at no effect and with room above for the legend."""
        axes.axhline(0.0 if self.is_additive else 1.0, **REFERENCE_LINE)
        if self.is_additive:
            axes.set_ylim(self.low, self.high + _LEGEND_HEADROOM * (self.high - self.low))
            return
        axes.set(yscale="log", ylim=(self.low, self.high * (self.high / self.low) ** _LEGEND_HEADROOM))
        axes.set_yticks(self.ticks, [f"{tick:g}" for tick in self.ticks])
        axes.yaxis.set_minor_locator(mpl.ticker.NullLocator())

    def clip(self, values: Array) -> Array:
        return np.clip(values, self.low, self.high)

    def draw_points(self, axes: Axes, x: Array, values: "pd.Series[float]", label: str, **style: Any) -> None:
        """Draw a series as points. A point that is off the axis is drawn as an arrow at its edge."""
        y = values.to_numpy(float)
        axes.plot(x, np.where(y == self.clip(y), y, np.nan), "o", label=label, **style)
        for marker, is_beyond in (("v", y < self.low), ("^", y > self.high)):
            if is_beyond.any():
                axes.plot(x[is_beyond], self.clip(y[is_beyond]), marker, clip_on=False, **style)

    def mark_extremes(self, axes: Axes, x: Array, values: Array, colour: str) -> None:
        """Mark a curve's minimum and maximum with an arrow and the value, wherever they are off the axis."""
        y = np.where(np.isnan(values), (self.low + self.high) / 2, values)
        lowest, highest = int(y.argmin()), int(y.argmax())
        if y[lowest] < self.low:
            _draw_labelled_arrow(axes, (x[lowest], self.low), y[lowest], colour)
        if y[highest] > self.high:
            _draw_labelled_arrow(axes, (x[highest], self.high), y[highest], colour)


def _draw_labelled_arrow(axes: Axes, edge: tuple[float, float], value: float, colour: str) -> None:
    """Draw an arrow at a point on the axis's edge towards a value beyond it, and write the value on the inside."""
    x, y = edge
    marker, text_offset = ("v", 11) if value < y else ("^", -11)
    axes.plot(x, y, marker, color=colour, clip_on=False)
    style: Any = {"textcoords": "offset points", "ha": "center", "va": "center", "color": colour, "fontsize": 8}
    background = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    axes.annotate(f"{value:.3g}", edge, (0, text_offset), bbox=background, **style)
