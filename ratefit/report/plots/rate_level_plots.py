"""Plots of the rate level: the waterfall from the reported cost to the premium, and the fits of the trends."""

import numpy as np
import pandas as pd

from ratefit.data.projection import Trend
from ratefit.report.plots import mpl
from ratefit.report.plots.base import COLOURS, FULL_WIDTH, INK, REFERENCE_LINE, new_axes
from ratefit.report.plots.mpl import Figure

_WATERFALL_HEIGHT = 2.4  # in inches
_LINE_POINTS = 60


def waterfall_plot(steps: pd.DataFrame) -> Figure:
    """Plot each subtotal per policy-year as a whole bar, and each step between them as a floating one."""
    title = f"From reported cost to {steps['title'].iloc[-1].lower()}, per policy-year"
    figure, axes = new_axes(title, size=(FULL_WIDTH, _WATERFALL_HEIGHT))
    x = np.arange(len(steps))
    total = steps["per_policy_year"].to_numpy()
    added = np.where(steps["is_subtotal"], total, steps["added"])
    colours = np.where(steps["is_subtotal"], COLOURS[0], np.where(added >= 0, COLOURS[4], COLOURS[2]))
    axes.bar(x, added, bottom=total - added, color=list(colours), width=0.7)
    axes.hlines(total[:-1], x[:-1] + 0.35, x[1:] - 0.35, **REFERENCE_LINE)
    decimals = int(np.clip(3 - np.floor(np.log10(total.max())), 0, 6))
    for position, value, top, is_subtotal in zip(
        x, added, np.maximum(total, total - added), steps["is_subtotal"], strict=True
    ):
        label = f"{value:,.{decimals}f}" if is_subtotal else f"{value:+z,.{decimals}f}"
        weight = "bold" if is_subtotal else "normal"
        axes.annotate(label, (position, top), (0, 2), textcoords="offset points", ha="center", color=INK, weight=weight)
    axes.set_xticks(x, [title.replace(" ", "\n") for title in steps["title"]])
    axes.set(ylim=(0, 1.12 * total.max()), yticks=[])
    axes.spines["left"].set_visible(False)
    return figure


def trend_plot(points: pd.DataFrame, measure: str, trend: Trend, loss_time: float) -> Figure:
    """Plot each year's developed rate at a constant mix, with the fitted trend and the one that is used."""
    y_label = "Claims per policy-year" if measure == "frequency" else "Cost per claim"
    figure, axes = new_axes(f"{measure.capitalize()} trend", "Date of loss", y_label)
    time, observed = points["time"].to_numpy(), points["observed"].to_numpy()
    errors = [observed - points["lower"], points["upper"] - observed]
    axes.errorbar(time, observed, errors, fmt="o", color=INK, markersize=4, linewidth=0.8, label="developed")
    axes.plot(time, points["fitted"], color=COLOURS[0], label="fitted")

    # The line that is used is scaled so that it balances with the points, in which a precise year counts for more.
    weights = np.nan_to_num((points["fitted"] / errors[1]).to_numpy() ** 2, posinf=1.0)
    level = np.average(observed * trend.factor(time, loss_time), weights=weights)
    line_time = np.linspace(time[0], loss_time, _LINE_POINTS)
    axes.plot(line_time, level / trend.factor(line_time, loss_time), color=COLOURS[1], linestyle="--", label="used")
    axes.plot(loss_time, level, "D", color=COLOURS[1], markersize=4)
    axes.xaxis.set_major_locator(mpl.ticker.MaxNLocator(6, integer=True))
    axes.margins(y=0.25)
    axes.legend(loc="upper left", ncols=3, columnspacing=1)
    return figure
