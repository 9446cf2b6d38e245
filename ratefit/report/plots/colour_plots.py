"""Plots that show relativities by colour: the heat map of a two-way table, and the map of a spatial term.

Red is a higher rate and blue a lower one, on a colour scale that is symmetric about no effect.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ratefit.arrays import Array
from ratefit.report.effects import TermEffect
from ratefit.report.plots import mpl
from ratefit.report.plots.base import FULL_WIDTH, HALF_WIDTH, INK, SLANTED_LABELS, new_axes, short_label
from ratefit.report.plots.mpl import Axes, Figure
from ratefit.report.plots.relativity_axis import RelativityAxis

MAX_HALF_WIDTH_COLUMNS = 10  # of a heat map

_MAX_LABELLED_CELLS = 180
_DARK_COLOUR_DISTANCE = 0.27  # from the middle of the colour scale; a darker cell is labelled in white
_MAX_DOTS = 20_000  # the levels with the most exposure are drawn
_MAX_VECTOR_DOTS = 3000  # more dots than this are drawn as one bitmap, without outlines
_TOTAL_DOT_AREA = 14_000  # in square points
_TYPICAL_DOT_AREA_LIMITS = (2, 80)  # in square points, so that a dot is neither invisible nor a blot
_RELATIVE_DOT_AREA_LIMITS = (0.4, 4)  # as multiples of the typical area


def heat_map(effect: TermEffect, relativity_axis: RelativityAxis, labels: Sequence[Sequence[str]]) -> Figure:
    """Plot a two-way table with its longer side across. A cell with no exposure is grey, although it has a rate."""
    row_variable, column_variable = (term.name for term in effect.terms)
    row_labels, column_labels = labels
    shape = (len(row_labels), len(column_labels))
    relativities = effect.rows["relativity"].to_numpy().reshape(shape)
    exposure = effect.rows["exposure"].to_numpy().reshape(shape)
    if len(row_labels) > len(column_labels):
        relativities, exposure = relativities.T, exposure.T
        row_labels, column_labels = column_labels, row_labels
        row_variable, column_variable = column_variable, row_variable
    width = FULL_WIDTH if len(column_labels) > MAX_HALF_WIDTH_COLUMNS else HALF_WIDTH
    height = min(1.5 + 0.24 * len(row_labels), 8.0)
    figure, axes = new_axes(effect.name, column_variable, short_label(row_variable, 30), (width, height))
    axes.set_facecolor("#d9d9d9")
    colour_scale = _colour_scale(relativity_axis)
    cells = np.ma.masked_where(exposure == 0, relativities)
    mesh = axes.pcolormesh(cells, edgecolors="white", linewidth=0.4, **colour_scale)
    _add_colour_bar(figure, [axes], mesh, relativity_axis)
    if relativities.size <= _MAX_LABELLED_CELLS:
        _label_cells(axes, relativities, exposure, colour_scale["norm"])
    axes.set_xticks(
        np.arange(len(column_labels)) + 0.5, list(map(short_label, column_labels)), fontsize=8, **SLANTED_LABELS
    )
    axes.set_yticks(np.arange(len(row_labels)) + 0.5, list(map(short_label, row_labels)), fontsize=8)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return figure


def _label_cells(axes: Axes, relativities: Array, exposure: Array, norm: Any) -> None:
    for (row, column), relativity in np.ndenumerate(relativities):
        is_dark = abs(norm(relativity) - 0.5) > _DARK_COLOUR_DISTANCE and exposure[row, column]
        colour = "white" if is_dark else INK
        axes.text(column + 0.5, row + 0.5, f"{relativity:.2f}", ha="center", va="center", fontsize=6.5, color=colour)


def map_plot(effect: TermEffect, relativity_axis: RelativityAxis) -> Figure:
    """Plot a spatial term's observed and fitted relativities on two maps, with a larger dot for more exposure."""
    figure = mpl.figure.Figure(figsize=(FULL_WIDTH, 4.0))
    titles = {"observed": "observed", "relativity": "fitted"}
    for axes, (column, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        axes.set_title(f"{short_label(effect.name, 40)}: {title}")
        dots = _draw_dots(axes, effect, column, relativity_axis)
    _add_colour_bar(figure, figure.axes[:2], dots, relativity_axis)
    return figure


def _draw_dots(axes: Axes, effect: TermEffect, column: str, relativity_axis: RelativityAxis) -> Any:
    """Draw a dot for each level that has coordinates and exposure, coloured by a column, and return the dots."""
    (term,) = effect.terms
    assert term.points is not None
    has_coordinates = ~np.isnan(term.points).any(axis=1)
    exposure = effect.rows["exposure"].to_numpy()
    drawable = np.flatnonzero(has_coordinates & (exposure > 0))
    # The largest dots come first, so that they do not hide the smaller ones.
    largest_first = drawable[np.argsort(-exposure[drawable], kind="stable")]
    drawn = largest_first[:_MAX_DOTS]
    relative_size = np.clip(np.sqrt(exposure[drawn] / exposure[drawn].mean()), *_RELATIVE_DOT_AREA_LIMITS)
    area = np.clip(_TOTAL_DOT_AREA / len(drawn), *_TYPICAL_DOT_AREA_LIMITS) * relative_size
    is_bitmap = len(drawn) > _MAX_VECTOR_DOTS
    # A degree of longitude is shorter than one of latitude, so the map is drawn with equal distances on both axes.
    x_unit_length, y_unit_length = term.stretch
    axes.set_aspect(y_unit_length / x_unit_length, adjustable="datalim")
    axes.set(xlabel=short_label(term.coordinates[0]), ylabel=short_label(term.coordinates[1]))
    x, y = term.points[drawn].T
    values = relativity_axis.clip(effect.rows[column].to_numpy())[drawn]
    outline: dict[str, Any] = {"edgecolors": "#777777", "linewidths": 0.0 if is_bitmap else 0.2}
    return axes.scatter(x, y, area, values, rasterized=is_bitmap, **outline, **_colour_scale(relativity_axis))


def _colour_scale(relativity_axis: RelativityAxis) -> dict[str, Any]:
    if relativity_axis.is_additive:
        return {"cmap": "RdBu_r", "norm": mpl.colors.CenteredNorm(0, max(-relativity_axis.low, relativity_axis.high))}
    reach = max(1 / relativity_axis.low, relativity_axis.high)
    return {"cmap": "RdBu_r", "norm": mpl.colors.LogNorm(1 / reach, reach)}


def _add_colour_bar(figure: Figure, axes: list[Axes], coloured: Any, relativity_axis: RelativityAxis) -> None:
    bar = figure.colorbar(coloured, ax=axes, fraction=0.04, pad=0.02, label=relativity_axis.title)
    if not relativity_axis.is_additive:
        bar.set_ticks(RelativityAxis(coloured.norm.vmin, coloured.norm.vmax).ticks)
        bar.ax.yaxis.set_major_formatter(mpl.ticker.FuncFormatter(lambda value, _: f"{value:g}"))
        bar.ax.yaxis.set_minor_formatter(mpl.ticker.NullFormatter())
        bar.minorticks_off()
