"""Plots of the tail of the claim amounts, by which to choose a large-loss cap."""

import numpy as np
import pandas as pd

from ratefit.report.plots import mpl
from ratefit.report.plots.base import COLOURS, new_axes
from ratefit.report.plots.mpl import Figure


def mean_excess_plot(points: pd.DataFrame, cap: float | None) -> Figure:
    """Plot the mean excess over each threshold with its 95% interval, on logarithmic axes."""
    figure, axes = new_axes("Mean excess", "Threshold", "Mean excess over the threshold")
    axes.fill_between(points["threshold"], points["lower"], points["upper"], color=COLOURS[0], alpha=0.18, linewidth=0)
    axes.plot(points["threshold"], points["mean"], color=COLOURS[0])
    axes.set(xscale="log", yscale="log")
    for axis, values in ((axes.xaxis, points["threshold"]), (axes.yaxis, points["mean"])):
        ticks_per_decade = (1,) if values.max() > 100 * values.min() else (1, 2, 5)
        axis.set_major_locator(mpl.ticker.LogLocator(subs=ticks_per_decade))
        axis.set_major_formatter(_format_amount)
        axis.set_minor_formatter(mpl.ticker.NullFormatter())
    if cap:
        axes.axvline(cap, color=COLOURS[1], linewidth=1, linestyle="--", label="large-loss cap")
        axes.legend(loc="upper left")
    return figure


def caps_plot(caps: pd.DataFrame) -> Figure:
    """Plot the share of the cost that lies above each candidate cap, with the selected cap in a second colour."""
    figure, axes = new_axes("Share of the cost above each cap", "Large-loss cap")
    x = np.arange(len(caps))
    colours = [COLOURS[1] if is_selected else COLOURS[0] for is_selected in caps["chosen"]]
    bars = axes.bar(x, caps["share_of_cost"], color=colours, width=0.7)
    axes.bar_label(bars, [f"{share:.1%}" for share in caps["share_of_cost"]], fontsize=8)
    axes.set_xticks(x, [_format_amount(cap) for cap in caps["cap"]], fontsize=8)
    axes.yaxis.set_major_formatter(mpl.ticker.PercentFormatter(1))
    axes.margins(y=0.1)
    return figure


def _format_amount(amount: float, _position: object = None) -> str:
    return f"{amount:,.0f}" if amount >= 100 else f"{amount:.3g}"
