"""Plots of a tariff's out-of-fold performance: lift, double lift, and A/E by the levels of a column."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ratefit.analysis.diagnostics.actual_expected import CLAIM_AE_COLUMNS, COST_AE_COLUMNS
from ratefit.report.plots.base import COLOURS, INK, MAX_HALF_WIDTH_LEVELS, new_level_axes
from ratefit.report.plots.mpl import Axes, Figure
from ratefit.report.plots.relativity_axis import RelativityAxis

_AE_AXIS = RelativityAxis(0.5, 2.0)
_ACTUAL_STYLE: dict[str, Any] = {"color": INK, "markerfacecolor": "white", "markersize": 5}
_LEGEND_HEADROOM = 1.3
_SERIES_SHIFT = 0.12  # sets the claims and the cost side by side at a level


def lift_plot(lift: pd.DataFrame, exposure_per_year: float) -> Figure:
    """Plot the actual and expected cost, or else claims, per policy-year in groups of rising predicted rate."""
    has_cost = "cost_ratio" in lift
    _, expected, ae, lower, upper = COST_AE_COLUMNS if has_cost else CLAIM_AE_COLUMNS
    y_label = "Cost per policy-year" if has_cost else "Claims per policy-year"
    x_label = "Groups of policies, from the lowest-rated to the highest"
    x = np.arange(len(lift))
    figure, axes = new_level_axes("Lift", y_label, [str(number + 1) for number in x], lift["exposure"], x_label)
    expected_rate = lift[expected] / lift["exposure"] * exposure_per_year
    actual_rate = expected_rate * lift[ae]
    axes.plot(x, expected_rate, "-s", color=COLOURS[0], markersize=3.5, label="expected")
    axes.vlines(x, expected_rate * lift[lower], expected_rate * lift[upper], color=INK, linewidth=0.9)
    axes.plot(x, actual_rate, "o", label="actual", **_ACTUAL_STYLE)
    axes.set_ylim(0, _LEGEND_HEADROOM * np.nanmax([expected_rate, actual_rate]))
    axes.legend(ncols=2, loc="upper left", borderaxespad=0)
    return figure


def double_lift_plot(table: pd.DataFrame, measure: str, exposure_per_year: float) -> Figure:
    """Plot the actual claims or cost against the current and proposed premiums, in groups by the premiums' ratio."""
    y_label = f"{measure.capitalize()} per policy-year"
    x_label = "Proposed premium / current premium"
    figure, axes = new_level_axes("Double lift", y_label, list(table["new_over_old"]), table["exposure"], x_label)
    rates = table[["actual", "old", "new"]].div(table["exposure"] / exposure_per_year, axis=0)
    axes.plot(rates["old"].to_numpy(), "--^", color=COLOURS[1], markersize=3.5, label="current")
    axes.plot(rates["new"].to_numpy(), "-s", color=COLOURS[0], markersize=3.5, label="proposed")
    axes.plot(rates["actual"].to_numpy(), "o", label="actual", **_ACTUAL_STYLE)
    axes.set_ylim(0, _LEGEND_HEADROOM * rates.to_numpy().max())
    axes.legend(ncols=3, loc="upper left", borderaxespad=0)
    return figure


def actual_expected_plot(table: pd.DataFrame, title: str) -> Figure:
    """Plot the A/E of the claims, and of any cost, at each level of a column."""
    is_wide = len(table) > MAX_HALF_WIDTH_LEVELS
    figure, axes = new_level_axes(title, "Actual / expected", list(table["level"]), table["exposure"], is_wide=is_wide)
    _AE_AXIS.apply(axes)
    if "cost_ratio" in table:
        _draw_ae_series(axes, table, CLAIM_AE_COLUMNS, -_SERIES_SHIFT, COLOURS[0], interval_opacity=1)
        _draw_ae_series(axes, table, COST_AE_COLUMNS, _SERIES_SHIFT, COLOURS[1], interval_opacity=0.4)
    else:
        _draw_ae_series(axes, table, CLAIM_AE_COLUMNS, 0.0, COLOURS[0], interval_opacity=1)
    axes.legend(ncols=2, loc="upper left", borderaxespad=0, borderpad=0, handletextpad=0, fontsize=8)
    return figure


def _draw_ae_series(
    axes: Axes, table: pd.DataFrame, columns: Sequence[str], shift: float, colour: str, interval_opacity: float
) -> None:
    measure, _, ae, lower, upper = columns
    if table[ae].isna().all():
        return
    x = np.arange(len(table)) + shift
    # A lower limit of 0 cannot be drawn on a logarithmic axis.
    axes.vlines(x, table[lower].clip(lower=0.01), table[upper], color=colour, linewidth=1.2, alpha=interval_opacity)
    _AE_AXIS.draw_points(axes, x, table[ae], measure, color=colour, markersize=4)
