"""Pictures of the tail of the claims' costs."""

import numpy as np
import pandas as pd

from ratefit.report.plots import mpl
from ratefit.report.plots.base import COLOURS, new_axes
from ratefit.report.plots.mpl import Figure


def mean_excess_plot(points: pd.DataFrame, cap: float | None) -> Figure:
    figure, axes = new_axes("Mean excess", "Threshold", "Mean of the cost above it")
    axes.fill_between(points["threshold"], points["lower"], points["upper"], color=COLOURS[0], alpha=0.18, linewidth=0)
    axes.plot(points["threshold"], points["mean"], color=COLOURS[0])
    axes.set(xscale="log", yscale="log")
    for axis, values in ((axes.xaxis, points["threshold"]), (axes.yaxis, points["mean"])):
        axis.set_major_locator(mpl.ticker.LogLocator(subs=(1,) if values.max() > 100 * values.min() else (1, 2, 5)))
        axis.set_major_formatter(_plain)
        axis.set_minor_formatter(mpl.ticker.NullFormatter())
    if cap:
        axes.axvline(cap, color=COLOURS[1], linewidth=1, linestyle="--", label="the cap")
        axes.legend(loc="upper left")
    return figure


def caps_plot(caps: pd.DataFrame) -> Figure:
    figure, axes = new_axes("Share of the cost above each cap", "Cap")
    colours = [COLOURS[int(each)] for each in caps["chosen"]]
    bars = axes.bar(np.arange(len(caps)), caps["share_of_cost"], color=colours, width=0.7)
    axes.bar_label(bars, [f"{each:.1%}" for each in caps["share_of_cost"]], fontsize=8)
    axes.set_xticks(np.arange(len(caps)), [_plain(each) for each in caps["cap"]], fontsize=8)
    axes.yaxis.set_major_formatter(mpl.ticker.PercentFormatter(1))
    axes.margins(y=0.1)
    return figure


def _plain(value: float, _: object = None) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
