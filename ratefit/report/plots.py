"""Plots. Each takes a table and returns a figure; `png` and `svg` draw it in the house style."""

import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ratefit.arrays import Array
from ratefit.messages import visible
from ratefit.reading.dates import iso, to_days

# Okabe and Ito's colours, which stay apart for colour-blind readers; markers keep them apart in grey print.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
_MARKERS = "os^Dv<>PX*h"
_INK, _BARS = "#222222", "#dde3ea"
HALF, FULL = (4.7, 3.0), (9.6, 3.2)
MANY_LEVELS = 12
EXPOSURE = "Exposure (bars)"
SLANT: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
_STYLE = {
    "font.size": 9,
    "font.sans-serif": ["Helvetica", "Arial", "Liberation Sans", "DejaVu Sans"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "text.parse_math": False,  # a label such as $a$ is text
    "svg.fonttype": "none",
    "svg.hashsalt": "ratefit",
}
_THOUSANDS = FuncFormatter(lambda value, _: f"{value:,.0f}" if value >= 10 or value == int(value) else f"{value:g}")


def _drawn(plot: Callable[..., Figure], *arguments: Any, **options: Any) -> bytes:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a glyph that the measuring font lacks
        buffer = io.BytesIO()
        plot(*arguments).savefig(buffer, **options)
    return buffer.getvalue()


png = partial(_drawn, format="png", dpi=130, metadata={"Software": None})
svg = partial(_drawn, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))


def label(text: object, most: int = 22) -> str:
    word = visible(text)
    return word if len(word) <= most else f"{word[: most - 1]}\u2026"


def new_axes(title: str, x: str = "", y: str = "", size: tuple[float, float] = HALF) -> tuple[Figure, Axes]:
    figure = Figure(figsize=size)
    axes = figure.add_subplot(title=label(title, 60), xlabel=label(x, 60), ylabel=y)
    return figure, axes


def exposure_bars(axes: Axes, centres: Array, exposure: Array, width: float | Array, name: str = EXPOSURE) -> Axes:
    bars = axes.twinx()
    bars.bar(centres, exposure, color=_BARS, width=width)
    bars.set(ylim=(0, 2.2 * exposure.max()), ylabel=name)
    bars.set_yticks([tick for tick in MaxNLocator(3).tick_values(0, exposure.max()) if tick <= 1.2 * exposure.max()])
    bars.yaxis.set_major_formatter(_THOUSANDS)
    bars.tick_params(colors="#666666")
    bars.yaxis.label.set_color("#666666")
    axes.set_zorder(bars.get_zorder() + 1)
    axes.patch.set_visible(False)
    return bars


def over_exposure(
    title: str, y: str, labels: Sequence[str], exposure: pd.Series, x: str = "", bars: str = EXPOSURE
) -> tuple[Figure, Axes]:
    size = FULL if len(labels) > MANY_LEVELS else HALF
    figure, axes = new_axes(title, x, y, size)
    positions, names = np.arange(len(labels)), list(map(label, labels))
    exposure_bars(axes, positions, exposure.to_numpy(), 0.7, bars)
    crowded = (max(map(len, names)) + 1) * len(names) > 11 * (size[0] - 1.3)
    slant = SLANT if crowded else {}
    axes.set_xticks(positions, names, **slant)
    return figure, axes


def relativity_plot(rows: pd.DataFrame, title: str, neutral: float) -> Figure:
    figure, axes = over_exposure(title, "Relativity" if neutral else "Addition", list(rows["level"]), rows["exposure"])
    positions, fixed = np.arange(len(rows)), rows["fixed"].to_numpy(bool)
    axes.axhline(neutral, color="#999999", linewidth=0.7)
    axes.vlines(positions, rows["lower"], rows["upper"], color=COLOURS[0], linewidth=1.4)
    axes.plot(positions[~fixed], rows["relativity"][~fixed], "o", color=COLOURS[0], markersize=5)
    axes.plot(positions[fixed], rows["relativity"][fixed], "D", color=COLOURS[1], markersize=5)
    for point in zip(positions[fixed], rows["relativity"][fixed], strict=True):
        axes.annotate("fixed", point, (5, 0), textcoords="offset points", va="center", color=COLOURS[1], fontsize=8)
    # One thin level's interval must not flatten all the others.
    if neutral and rows["upper"].max() > 2 * rows["relativity"].max():
        axes.set_ylim(0, 2 * rows["relativity"].max())
    return figure


def curve_plot(
    rows: pd.DataFrame, title: str, neutral: float, logarithmic: bool, exposure: Array, edges: Array, dated: bool
) -> Figure:
    figure, axes = new_axes(title, y="Relativity" if neutral else "Addition")
    exposure_bars(axes, (edges[1:] + edges[:-1]) / 2, exposure, 0.9 * np.diff(edges))
    at = rows["level"].astype(float)
    axes.axhline(neutral, color="#999999", linewidth=0.7)
    lower, upper = (rows[side].fillna(rows["relativity"]) for side in ("lower", "upper"))
    axes.fill_between(at, lower, upper, color=COLOURS[0], alpha=0.18, linewidth=0)
    axes.plot(at, rows["relativity"], color=COLOURS[0])
    if dated:
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda years, _: iso(to_days(years) + 2)[:7]))
    if logarithmic:
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(FuncFormatter(lambda value, _: f"{value:g}" if at.max() < 10 * at.min() else ""))
        axes.xaxis.set_major_formatter(_THOUSANDS)
    if neutral and upper.max() > 2 * rows["relativity"].max():
        axes.set_ylim(0, 2 * rows["relativity"].max())
    return figure


def actual_expected_plot(
    rows: pd.DataFrame, title: str, x: str = "", y: str = "Claims per policy-year", bars: str = EXPOSURE
) -> Figure:
    figure, axes = over_exposure(title, y, list(rows["label"]), rows["exposure"], x, bars)
    axes.plot(rows["actual"].to_numpy(), "o", color=_INK, markersize=7, markerfacecolor="none", label="actual")
    axes.plot(rows["expected"].to_numpy(), "s", color=COLOURS[0], markersize=3.5, label="expected")
    axes.set_ylim(0, 1.3 * max(rows["actual"].max(), rows["expected"].max()))
    axes.legend(ncols=2, loc="upper left", borderaxespad=0, handletextpad=0.1)
    return figure


def counts_plot(counts: pd.DataFrame) -> Figure:
    figure, axes = new_axes("Records by claim count", "Claims (the last point gathers the tail)", "Records")
    models = list(counts.groupby("model", sort=False))
    observed = models[0][1]
    handles: list[Any] = [axes.bar(observed["claims"], observed["observed"], color=_BARS)]
    for index, (_, rows) in enumerate(models):
        expected = rows["expected"].clip(lower=1e-9)
        handles += axes.plot(rows["claims"], expected, linewidth=1, markersize=3, **_style(index))
    axes.set_yscale("log")
    axes.set_ylim(0.1, 3 * max(observed["observed"].max(), 1))
    axes.yaxis.set_major_formatter(_THOUSANDS)
    axes.minorticks_off()
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(handles, ["observed", *(label(name) for name, _ in models)], ncols=2)
    return figure


def qq_plot(quantiles: pd.DataFrame, residual: str = "Randomised quantile residual") -> Figure:
    """A panel for each model, on common axes, with the others behind it in grey."""
    models = list(quantiles.groupby("model", sort=False))
    columns = len(models) if len(models) <= 5 else 4
    rows = -(-len(models) // columns)
    width = min(9.6, 4.0 * columns)
    figure = Figure(figsize=(max(width, 4.7), rows * max(width / columns, 2.3) + 0.6))
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for index, ((name, own), axes) in enumerate(zip(models, panels, strict=False)):
        for _, other in models:
            axes.plot(other["normal"], other["residual"], color="#cccccc", linewidth=0.8)
        axes.axline((0, 0), slope=1, color=_INK, linewidth=0.8)
        axes.plot(own["normal"], own["residual"], ".", color=_style(index)["color"], markersize=3.5)
        clipped = int((own["residual"].abs() > 3 * own["normal"].max() + 1).sum())
        axes.set_title(label(name))
        if clipped:
            axes.text(0.04, 0.95, f"reaches {own['residual'].abs().max():,.0f}", transform=axes.transAxes, va="top")
    for axes in panels[len(models) :]:
        axes.set_visible(False)
    reach = 3 * quantiles["normal"].max() + 1
    low, high = panels[0].get_ylim()
    if np.isfinite(reach):
        panels[0].set_ylim(max(low, -reach), min(high, reach))
    figure.supxlabel("Standard normal quantile", fontsize=9)
    figure.supylabel(residual, fontsize=9)
    return figure


def bonus_malus_plot(rows: pd.DataFrame, title: str) -> Figure:
    figure, axes = new_axes(title, "Years observed", "Premium index")
    axes.axhline(100, color="#999999", linewidth=0.7)
    for claims in sorted(set(rows["claims"]), reverse=True):
        own, style = rows[rows["claims"] == claims], _style(claims)
        axes.fill_between(own["years"], own["lower"], own["upper"], color=style["color"], alpha=0.13, linewidth=0)
        axes.plot(own["years"], own["premium_index"], markersize=3.5, label=f"{claims}", **style)
    axes.set_ylim(0, 1.15 * np.fmax(rows["premium_index"].max(), 100))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(_THOUSANDS)
    axes.legend(title="Claims", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def ladder_plot(levels: pd.DataFrame) -> Figure:
    figure, axes = new_axes("Relativity by level", "Level", "Relativity")
    axes.plot(levels["level"], levels["relativity"], markersize=4, label="Norberg", **_style(0))
    axes.plot(levels["level"], levels["linear_relativity"], "--", color=COLOURS[1], label="linear")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    return figure


def drift_plot(drift: pd.DataFrame) -> Figure:
    figure, axes = new_axes("Premium over expected claims", "Years since the ladder began")
    axes.axhline(1, color="#999999", linewidth=0.7)
    axes.plot(drift["year"], drift["premium_over_claims"], color=COLOURS[0], label="Norberg")
    axes.plot(drift["year"], drift["linear_premium_over_claims"], "--", color=COLOURS[1], label="linear")
    axes.legend()
    return figure


def _style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}
