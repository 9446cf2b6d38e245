"""Plots that set figures side by side by level: a table's three relativities, and a book's mix then and now."""

from typing import Any

import numpy as np
import pandas as pd

from ratefit.report.plots import mpl
from ratefit.report.plots.base import COLOURS, INK, MAX_HALF_WIDTH_LEVELS, new_level_axes
from ratefit.report.plots.mpl import Figure
from ratefit.report.plots.relativity_axis import RelativityAxis

_SERIES: dict[str, dict[str, Any]] = {
    "current": {"color": COLOURS[1], "marker": "^", "markersize": 4},
    "indicated": {"color": INK, "marker": "o", "markerfacecolor": "white", "markersize": 5},
    "selected": {"color": COLOURS[0], "marker": "s", "markersize": 3.5},
}
_SERIES_SHIFT = 0.18  # sets the three points side by side at a level
_AXIS_MARGIN = 1.06
_MAX_LABELS = 30
_LEGEND: dict[str, Any] = {"ncols": 3, "loc": "upper left", "borderaxespad": 0, "borderpad": 0, "fontsize": 8}


def relativities_plot(rows: pd.DataFrame, is_ordered: bool) -> Figure:
    """Plot the current, indicated and selected relativities of one table. Ordered levels are joined by lines."""
    is_wide = len(rows) > MAX_HALF_WIDTH_LEVELS
    step = -(-len(rows) // _MAX_LABELS) if is_ordered else 1  # rounded up
    labels = [level if position % step == 0 else "" for position, level in enumerate(rows["level"])]
    figure, axes = new_level_axes("", "Relativity", labels, rows["exposure"], is_wide=is_wide)
    values = rows[list(_SERIES)].to_numpy(float)
    low, high = np.nanmin(values, initial=1.0), np.nanmax(values, initial=1.0)
    RelativityAxis(low / _AXIS_MARGIN, high * _AXIS_MARGIN).apply(axes)
    if high < 1.6 * low:
        axes.yaxis.set_major_locator(mpl.ticker.MaxNLocator(5))
        axes.yaxis.set_major_formatter("{x:g}")
    for position, (name, style) in enumerate(_SERIES.items()):
        if rows[name].notna().any():
            x = np.arange(len(rows)) + (0.0 if is_ordered else (position - 1) * _SERIES_SHIFT)
            axes.plot(x, rows[name], label=name, linewidth=0.9 if is_ordered else 0, **style)
    axes.legend(**_LEGEND)
    return figure


def mix_plot(rows: pd.DataFrame) -> Figure:
    """Plot each segment's share of the exposure in the fitted book and in the new one."""
    is_wide = len(rows) > MAX_HALF_WIDTH_LEVELS
    figure, axes = new_level_axes("Mix", "Share of exposure", list(rows["level"]), None, is_wide=is_wide)
    x = np.arange(len(rows))
    axes.bar(x - 0.2, rows["share_of_fit"], 0.4, color="#b4bec9", label="fitted")
    axes.bar(x + 0.2, rows["share_of_book"], 0.4, color=COLOURS[0], label="now")
    axes.set_ylim(0, 1.2 * rows[["share_of_fit", "share_of_book"]].max().max())
    axes.yaxis.set_major_formatter(mpl.ticker.PercentFormatter(1))
    axes.legend(**_LEGEND)
    return figure
