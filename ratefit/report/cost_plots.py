"""Pictures of the cost of claims: both halves beside their product, and the tail."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, PercentFormatter

from ratefit.arrays import Array
from ratefit.report.plots import COLOURS, FULL, exposure_bars, label, new_axes, over_exposure

SIDES = {"frequency": (COLOURS[0], "o"), "severity": (COLOURS[1], "s"), "premium": ("#222222", "D")}
_PLAIN = FuncFormatter(lambda value, _: f"{value:,.0f}" if value >= 100 else f"{value:.3g}")


def levels_plot(rows: pd.DataFrame, title: str) -> Figure:
    figure, axes = over_exposure(title, "Relativity", list(rows["level"]), rows["exposure"])
    for shift, (side, (colour, marker)) in zip((-0.22, 0, 0.22), SIDES.items(), strict=True):
        at = np.arange(len(rows)) + shift
        axes.vlines(at, rows[f"{side}_lower"], rows[f"{side}_upper"], color=colour, linewidth=1)
        axes.plot(at, rows[side], marker, color=colour, markersize=4 if len(rows) < 20 else 3, label=side)
    _by_ratio(axes, rows, headroom=0.16)
    axes.legend(ncols=3, loc="upper left", borderaxespad=0, handletextpad=0, columnspacing=0.6)
    return figure


def curves_plot(rows: pd.DataFrame, title: str, labels: Sequence[str], stepped: bool) -> Figure:
    """A panel for each, on one scale. Steps, or points along a curve, are drawn at equal distances."""
    figure, at = Figure(figsize=(FULL[0], 2.8)), np.arange(len(rows))
    ticks = np.unique(np.linspace(0, len(rows) - 1, 5 if max(map(len, labels)) < 8 else 3).round().astype(int))
    drawn: Any = {"step": "mid"} if stepped else {}
    for axes, (side, (colour, _)) in zip(figure.subplots(1, 3, sharey=True), SIDES.items(), strict=True):
        if stepped:
            exposure_bars(axes, at, rows["exposure"].to_numpy(), 1.0).set(yticks=[], ylabel="")
        lower, upper = (rows[f"{side}_{end}"].fillna(rows[side]) for end in ("lower", "upper"))
        axes.fill_between(at, lower, upper, color=colour, alpha=0.18, linewidth=0, **drawn)
        axes.plot(at, rows[side], color=colour, linewidth=1.3, drawstyle="steps-mid" if stepped else "default")
        axes.set_xticks(ticks, [labels[tick] for tick in ticks])
        axes.set_title(f"{label(title, 22)}: {side}")
        _by_ratio(axes, rows)
    figure.axes[0].set_ylabel("Relativity")
    return figure


def _by_ratio(axes: Axes, rows: pd.DataFrame, headroom: float = 0.0) -> None:
    """On a log scale, where a product is a sum. One thin level's interval must not flatten all the others."""
    values: Array = np.log(rows[list(SIDES)].to_numpy(float))
    ends = np.log(rows.filter(regex="_(lower|upper)$").to_numpy(float))
    least, most = np.nanmin(values, initial=-0.1), np.nanmax(values, initial=0.1)
    low, high = max(np.nanmin(ends, initial=least), least - 0.5), min(np.nanmax(ends, initial=most), most + 0.5)
    axes.axhline(1, color="#999999", linewidth=0.7)
    axes.set(yscale="log", ylim=np.exp([low - 0.04 * (high - low), high + (0.04 + headroom) * (high - low)]))
    axes.yaxis.set_major_locator(
        LogLocator(subs=(1, 2, 5)) if high - low > 1.8 else MaxNLocator(6, steps=[1, 2, 2.5, 5])
    )
    axes.yaxis.set_major_formatter(_PLAIN)
    axes.minorticks_off()


def mean_excess_plot(points: pd.DataFrame, cap: float | None) -> Figure:
    figure, axes = new_axes("Mean excess", "Threshold", "Mean of the cost above it")
    axes.fill_between(points["threshold"], points["lower"], points["upper"], color=COLOURS[0], alpha=0.18, linewidth=0)
    axes.plot(points["threshold"], points["mean"], color=COLOURS[0])
    axes.set(xscale="log", yscale="log")
    for axis, values in ((axes.xaxis, points["threshold"]), (axes.yaxis, points["mean"])):
        axis.set_major_locator(LogLocator(subs=(1,) if values.max() > 100 * values.min() else (1, 2, 5)))
        axis.set_major_formatter(_PLAIN)
        axis.set_minor_formatter(NullFormatter())
    if cap:
        axes.axvline(cap, color=COLOURS[1], linewidth=1, linestyle="--", label="the cap")
        axes.legend(loc="upper left")
    return figure


def caps_plot(caps: pd.DataFrame) -> Figure:
    figure, axes = new_axes("Share of the cost above each cap", "Cap")
    colours = [COLOURS[int(each)] for each in caps["chosen"]]
    bars = axes.bar(np.arange(len(caps)), caps["share_of_cost"], color=colours, width=0.7)
    axes.bar_label(bars, [f"{each:.1%}" for each in caps["share_of_cost"]], fontsize=8)
    axes.set_xticks(np.arange(len(caps)), [_PLAIN(each) for each in caps["cap"]], fontsize=8)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.margins(y=0.1)
    return figure
