"""Pictures of the penalised terms: a curve of steps, a two-way table, and a map."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from ratefit.arrays import Array
from ratefit.report.plots import COLOURS, FULL, HALF, SLANT, exposure_bars, label, new_axes
from ratefit.terms.base import Term

_MOST_PLACES = 20_000  # the busiest are drawn
_WRITTEN_CELLS = 180


def steps_plot(rows: pd.DataFrame, title: str, neutral: float, term: Term) -> Figure:
    """Where a few steps would take up most of a true scale, every step is drawn as wide as the next instead."""
    figure, axes = new_axes(title, y="Relativity" if neutral else "Addition")
    cuts, (rows, empty) = np.array(term.cuts), (rows[: len(term.cuts) + 1], rows[len(term.cuts) + 1 :])
    assert term.low is not None and term.high is not None
    edges = np.concatenate([[term.low], cuts, [term.high]])
    edges[-1] = max(edges[-1], edges[-2] + np.median(np.diff(edges[:-1])))
    if (
        np.sort(np.diff(edges))[-max(len(cuts) // 10, 1) :].sum() > 0.5 * np.ptp(edges) and len(cuts) > 3
    ) or term.dated:
        starts, edges = edges[:-1], np.arange(len(edges), dtype=float)
        longest = max(len(term.measure.short(value)) for value in starts.tolist())
        ticks = np.unique(np.linspace(0, len(cuts), int(np.clip(36 // longest, 3, 7))).round().astype(int))
        axes.set_xticks(ticks, [term.measure.short(value) for value in starts[ticks].tolist()])
        axes.set_xlabel("Steps drawn at equal width")
    elif (edges % 1 == 0).all():
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    width = np.diff(edges)
    exposure_bars(axes, edges[:-1] + width / 2, rows["exposure"].to_numpy(), width)
    axes.axhline(neutral, color="#999999", linewidth=0.7)
    value, lower, upper = (
        rows[side].fillna(rows["relativity"]).to_numpy() for side in ("relativity", "lower", "upper")
    )
    axes.stairs(upper, edges, baseline=lower, fill=True, color=COLOURS[0], alpha=0.18, linewidth=0)
    axes.stairs(value, edges, baseline=None, color=COLOURS[0], linewidth=1.3)
    if neutral and np.nanmax(value) > 30 * np.nanmin(value):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(FuncFormatter(lambda tick, _: f"{tick:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    elif neutral:
        axes.set_ylim(0, min(1.05 * np.nanmax(upper), 1.6 * np.nanmax(value)))
    if len(empty):
        axes.set_title(f"missing: {empty['relativity'].item():.2f}", loc="right", fontweight="normal", fontsize=9)
    return figure


def heat_map(
    rows: pd.DataFrame, title: str, neutral: float, sides: Sequence[Sequence[str]], names: Sequence[str]
) -> Figure:
    """The longer side runs across. A cell with no exposure is grey, though it has a rate."""
    value, exposure = (
        rows[name].to_numpy().reshape(len(sides[0]), len(sides[1])) for name in ("relativity", "exposure")
    )
    if len(sides[0]) > len(sides[1]):
        value, exposure, sides, names = value.T, exposure.T, sides[::-1], names[::-1]
    size = ((FULL if len(sides[1]) > 10 else HALF)[0], min(1.5 + 0.24 * len(sides[0]), 8.0))
    figure, axes = new_axes(title, names[1], label(names[0], 30), size)
    shown = np.ma.masked_where(exposure == 0, value)
    axes.set_facecolor("#d9d9d9")
    colours = _colours(shown.compressed(), neutral)
    _key(figure, axes, axes.pcolormesh(shown, edgecolors="white", linewidth=0.4, **colours), neutral)
    for (row, column), each in np.ndenumerate(value) if value.size <= _WRITTEN_CELLS else ():
        dark = abs(colours["norm"](each) - 0.5) > 0.27 and exposure[row, column]
        axes.text(
            column + 0.5,
            row + 0.5,
            f"{each:.2f}",
            ha="center",
            va="center",
            fontsize=6.5,
            color="white" if dark else "#222222",
        )
    axes.set_xticks(np.arange(len(sides[1])) + 0.5, list(map(label, sides[1])), fontsize=8, **SLANT)
    axes.set_yticks(np.arange(len(sides[0])) + 0.5, list(map(label, sides[0])), fontsize=8)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return figure


def map_plot(rows: pd.DataFrame, title: str, neutral: float, term: Term) -> Figure:
    """A dot for each level, larger for more exposure."""
    assert term.points is not None
    figure, axes = new_axes(title, term.companions[0], label(term.companions[1]), (FULL[0], 6.0))
    exposure = rows["exposure"].to_numpy() * ~np.isnan(term.points).any(axis=1)
    drawn = np.argsort(-exposure, kind="stable")[: min(np.count_nonzero(exposure), _MOST_PLACES)]
    value, weight = rows["relativity"].to_numpy()[drawn], np.sqrt(exposure[drawn] / exposure[drawn].mean())
    area = np.clip(30_000 / len(drawn), 3, 120) * np.clip(weight, 0.4, 4)
    dots = axes.scatter(
        term.points[drawn, 0],
        term.points[drawn, 1],
        area,
        value,
        edgecolors="#777777",
        linewidths=0.2 * (len(drawn) < 3000),
        rasterized=len(drawn) > 3000,
        **_colours(value, neutral),
    )
    axes.set_aspect(term.stretch[1] / term.stretch[0], adjustable="datalim")
    _key(figure, axes, dots, neutral)
    return figure


def _colours(values: Array, neutral: float) -> dict[str, Any]:
    """Red is dearer and blue cheaper, by the same measure on either side of no effect."""
    reach = np.nanmax(np.abs(np.log(values) if neutral else values), initial=0.05 if neutral else 1e-6)
    return {"cmap": "RdBu_r", "norm": LogNorm(np.exp(-reach), np.exp(reach)) if neutral else CenteredNorm(0, reach)}


def _key(figure: Figure, axes: Axes, drawn: Any, neutral: float) -> None:
    key = figure.colorbar(drawn, ax=axes, fraction=0.04, pad=0.02, label="Relativity" if neutral else "Addition")
    if neutral:
        key.set_ticks(list(np.geomspace(drawn.norm.vmin, drawn.norm.vmax, 5)))
        key.ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.2f}"))
        key.ax.yaxis.set_minor_formatter(NullFormatter())
        key.minorticks_off()
