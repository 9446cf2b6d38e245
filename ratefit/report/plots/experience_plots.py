"""Plots of experience rating: bonus-malus indices, and the relativities and drift of a bonus-malus scale."""

import numpy as np
import pandas as pd

from ratefit.report.plots import mpl
from ratefit.report.plots.base import COLOURS, REFERENCE_LINE, format_tick, new_axes, series_style
from ratefit.report.plots.mpl import Figure


def bonus_malus_plot(indices: pd.DataFrame, title: str) -> Figure:
    """Plot one risk class's premium index against the years observed, with a line for each number of claims."""
    figure, axes = new_axes(title, "Years observed", "Premium index")
    axes.axhline(100, **REFERENCE_LINE)
    for claims in sorted(set(indices["claims"]), reverse=True):
        rows = indices[indices["claims"] == claims]
        style = series_style(claims)
        axes.fill_between(rows["years"], rows["lower"], rows["upper"], color=style["color"], alpha=0.13, linewidth=0)
        axes.plot(rows["years"], rows["premium_index"], markersize=3.5, label=f"{claims}", **style)
    axes.set_ylim(0, 1.15 * np.fmax(indices["premium_index"].max(), 100))
    axes.xaxis.set_major_locator(mpl.ticker.MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(format_tick)
    axes.legend(title="Claims", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def scale_plot(levels: pd.DataFrame) -> Figure:
    figure, axes = new_axes("Relativity by bonus-malus level", "Bonus-malus level", "Relativity")
    axes.plot(levels["level"], levels["relativity"], markersize=4, label="Norberg", **series_style(0))
    axes.plot(levels["level"], levels["linear_relativity"], "--", color=COLOURS[1], label="linear")
    axes.xaxis.set_major_locator(mpl.ticker.MaxNLocator(integer=True))
    axes.legend()
    return figure


def drift_plot(drift: pd.DataFrame) -> Figure:
    figure, axes = new_axes("Premium over expected claims", "Years since the scale was introduced")
    axes.axhline(1, **REFERENCE_LINE)
    axes.plot(drift["year"], drift["premium_over_claims"], color=COLOURS[0], label="Norberg")
    axes.plot(drift["year"], drift["linear_premium_over_claims"], "--", color=COLOURS[1], label="linear")
    axes.legend()
    return figure
