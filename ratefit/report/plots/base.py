"""The style and the parts that all plots share, and the plots of a model's fit to the claim counts.

A plot is a function that takes a table and returns a figure. `png` and `svg` call it in the shared style.
"""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.messages import escape_controls
from ratefit.report.plots import mpl
from ratefit.report.plots.mpl import Axes, Figure

# Okabe and Ito's colours, which stay apart for colour-blind readers. Markers keep the series apart in grey print.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
INK = "#222222"
REFERENCE_LINE: dict[str, Any] = {"color": "#999999", "linewidth": 0.7}
SLANTED_LABELS: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
# Sizes are in inches.
HALF_WIDTH = 4.7
FULL_WIDTH = 9.6
PLOT_HEIGHT = 2.8
MAX_HALF_WIDTH_LEVELS = 24

_MARKERS = "os^Dv<>PX*h"
_BAR_COLOUR = "#dde3ea"
_MAX_FULL_SIZE_LABELS = 12  # more slanted labels than this get a smaller font
_CHARACTERS_PER_INCH = 11
_AXIS_MARGINS = 1.3  # the inches of a plot's width that its two vertical axes take
_SLANTED_POINTS_PER_INCH = 230  # a slanted label's height is its characters times its font size, over this
_EXPOSURE_AXIS_RATIO = 3.2  # so that the exposure bars fill only the lowest third of a plot
_STYLE = {
    "font.size": 9,
    "font.sans-serif": ["Helvetica", "Arial", "Liberation Sans", "DejaVu Sans"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # spares a search for ticks above the axes
    "axes.titleweight": "bold",
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "text.parse_math": False,  # a label such as $a$ is text
    "svg.fonttype": "none",
    "svg.hashsalt": "ratefit",
}


def png(plot: Callable[..., Figure], *arguments: Any) -> bytes:
    with _styled_buffer() as buffer:
        plot(*arguments).savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return buffer.getvalue()


def svg(plot: Callable[..., Figure], *arguments: Any) -> bytes:
    from matplotlib.backends.backend_svg import FigureCanvasSVG

    with _styled_buffer() as buffer:
        # `savefig` would draw the figure twice.
        canvas = FigureCanvasSVG(plot(*arguments))
        canvas.print_svg(buffer, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))  # type: ignore[no-untyped-call]
    return buffer.getvalue()


@contextmanager
def _styled_buffer() -> Iterator[io.BytesIO]:
    """Yield a buffer to save a figure in, while the shared style is in force."""
    with mpl.style.context(["default", _STYLE]), warnings.catch_warnings():
        # matplotlib warns of any glyph that is not in the font with which it measures text.
        warnings.simplefilter("ignore", UserWarning)
        yield io.BytesIO()


def format_tick(value: float, _position: object) -> str:
    return f"{value:,.0f}" if value >= 10 or value == int(value) else f"{value:g}"


def short_label(text: object, max_characters: int = 22) -> str:
    label = escape_controls(text)
    return label if len(label) <= max_characters else f"{label[: max_characters - 1]}\u2026"


def series_style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def new_axes(
    title: str, x_label: str = "", y_label: str = "", size: tuple[float, float] = (HALF_WIDTH, PLOT_HEIGHT)
) -> tuple[Figure, Axes]:
    figure = mpl.figure.Figure(figsize=size)
    axes = figure.add_subplot(title=short_label(title, 60), xlabel=short_label(x_label, 60), ylabel=y_label)
    return figure, axes


def add_exposure_bars(axes: Axes, centres: Array, exposure: Array, width: float | Array) -> None:
    """Draw bars of exposure behind a plot, on an axis of their own at the right."""
    bars = axes.twinx()
    bars.bar(centres, exposure, color=_BAR_COLOUR, width=width)
    bars.set(ylim=(0, _EXPOSURE_AXIS_RATIO * exposure.max()))
    ticks = mpl.ticker.MaxNLocator(2).tick_values(0, exposure.max())
    bars.set_yticks([tick for tick in ticks if tick <= 1.2 * exposure.max()])
    bars.yaxis.set_major_formatter(format_tick)
    bars.tick_params(colors="#666666", labelsize=8)
    bars.set_ylabel("Exposure (bars)", color="#666666", loc="bottom", fontsize=8)
    axes.set_zorder(bars.get_zorder() + 1)
    axes.patch.set_visible(False)


def new_level_axes(
    title: str,
    y_label: str,
    levels: Sequence[str],
    exposure: pd.Series | None,
    x_label: str = "",
    *,
    is_wide: bool = False,
) -> tuple[Figure, Axes]:
    """Return a plot with a labelled position and any exposure bar for each level.

    Labels that would collide are slanted. The figure then grows, so that the axis is as tall as in the other plots.
    """
    width = FULL_WIDTH if is_wide else HALF_WIDTH
    height = PLOT_HEIGHT
    labels = [short_label(level) for level in levels]
    longest = max(map(len, labels))
    label_style: dict[str, Any] = {}
    if (longest + 1) * len(labels) > _CHARACTERS_PER_INCH * (width - _AXIS_MARGINS):
        font_size = 7 if len(labels) > _MAX_FULL_SIZE_LABELS else 8
        label_style = SLANTED_LABELS | {"fontsize": font_size}
        height += longest * font_size / _SLANTED_POINTS_PER_INCH
    figure, axes = new_axes(title, x_label, y_label, (width, height))
    positions = np.arange(len(labels))
    if exposure is not None:
        add_exposure_bars(axes, positions, exposure.to_numpy(), 0.7)
    axes.set_xticks(positions, labels, **label_style)
    return figure, axes


def counts_plot(counts: pd.DataFrame) -> Figure:
    """Plot the observed records with each claim count, and those that each model expects, on a log scale."""
    figure, axes = new_axes("Records by claim count", "Claims (the last point includes all higher counts)", "Records")
    rows_by_model = dict(list(counts.groupby("model", sort=False)))
    first_rows = next(iter(rows_by_model.values()))
    handles: list[Any] = [axes.bar(first_rows["claims"], first_rows["observed"], color=_BAR_COLOUR)]
    for index, rows in enumerate(rows_by_model.values()):
        expected = rows["expected"].clip(lower=1e-9)
        handles += axes.plot(rows["claims"], expected, linewidth=1, markersize=3, **series_style(index))
    axes.set_yscale("log")
    axes.set_ylim(0.1, 3 * max(first_rows["observed"].max(), 1))
    axes.yaxis.set_major_formatter(format_tick)
    axes.minorticks_off()
    axes.xaxis.set_major_locator(mpl.ticker.MaxNLocator(integer=True))
    axes.legend(handles, ["observed", *map(short_label, rows_by_model)], ncols=2)
    return figure


def qq_plot(quantiles: pd.DataFrame, y_label: str = "Randomised quantile residual") -> Figure:
    """Plot a normal QQ panel for each model, on common axes, with the other models behind it in grey."""
    rows_by_model = dict(list(quantiles.groupby("model", sort=False)))
    figure, panels = _new_panels(len(rows_by_model))
    for index, ((model, rows), axes) in enumerate(zip(rows_by_model.items(), panels, strict=True)):
        for other_rows in rows_by_model.values():
            axes.plot(other_rows["normal"], other_rows["residual"], color="#cccccc", linewidth=0.8)
        axes.axline((0, 0), slope=1, color=INK, linewidth=0.8)
        axes.plot(rows["normal"], rows["residual"], ".", color=series_style(index)["color"], markersize=3.5)
        axes.set_title(short_label(model))
        largest = rows["residual"].abs().max()
        if largest > _residual_limit(rows):
            axes.text(0.04, 0.95, f"reaches {largest:,.0f}", transform=axes.transAxes, va="top")
    limit = _residual_limit(quantiles)
    low, high = panels[0].get_ylim()
    if np.isfinite(limit):
        panels[0].set_ylim(max(low, -limit), min(high, limit))
    figure.supxlabel("Standard normal quantile", fontsize=9)
    figure.supylabel(y_label, fontsize=9)
    return figure


def _new_panels(count: int) -> tuple[Figure, list[Axes]]:
    """Return a figure with so many panels on common axes: in one row if there are up to five, or else four to a row."""
    columns = count if count <= 5 else 4
    rows = -(-count // columns)  # rounded up
    width = min(FULL_WIDTH, 4.0 * columns)
    figure = mpl.figure.Figure(figsize=(max(width, HALF_WIDTH), rows * max(width / columns, 2.3) + 0.6))
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for unused in panels[count:]:
        unused.set_visible(False)
    return figure, list(panels[:count])


def _residual_limit(quantiles: pd.DataFrame) -> float:
    """Return the size beyond which a residual is off the plot, so that one outlier cannot flatten the rest."""
    return float(3 * quantiles["normal"].max() + 1)
