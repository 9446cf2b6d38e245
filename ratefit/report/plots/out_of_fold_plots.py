"""Pictures of a tariff out of sample."""

import numpy as np
import pandas as pd

from ratefit.analysis.diagnostics.actual_expected import CLAIM_AE_COLUMNS, COST_AE_COLUMNS
from ratefit.report.plots.base import COLOURS, INK, MANY_LEVELS, Scale, over_exposure
from ratefit.report.plots.mpl import Figure

RATIOS = Scale(0.5, 2.0)


def lift_plot(lift: pd.DataFrame, per_year: float) -> Figure:
    actual, expected, ratio, lower, upper = COST_AE_COLUMNS if COST_AE_COLUMNS[2] in lift else CLAIM_AE_COLUMNS
    title = f"{'Cost' if actual == COST_AE_COLUMNS[0] else 'Claims'} per policy-year"
    names, at = [str(number + 1) for number in range(len(lift))], np.arange(len(lift))
    figure, axes = over_exposure(
        "Lift", title, names, lift["exposure"], "Groups of policies, from the lowest premium up", len(lift)
    )
    due = lift[expected] / lift["exposure"] * per_year
    axes.plot(at, due, "-s", color=COLOURS[0], markersize=3.5, label="expected")
    axes.vlines(at, due * lift[lower], due * lift[upper], color=INK, linewidth=0.9)
    axes.plot(at, due * lift[ratio], "o", color=INK, markerfacecolor="white", markersize=5, label="actual")
    axes.set_ylim(0, 1.3 * np.nanmax([due, due * lift[ratio]]))
    axes.legend(ncols=2, loc="upper left", borderaxespad=0)
    return figure


def double_lift_plot(table: pd.DataFrame, of: str, per_year: float) -> Figure:
    title = f"{of.capitalize()} per policy-year"
    figure, axes = over_exposure(
        "Double lift", title, list(table["new_over_old"]), table["exposure"], "New premium over old", len(table)
    )
    rates = table[["actual", "old", "new"]].div(table["exposure"] / per_year, axis=0)
    axes.plot(rates["old"].to_numpy(), "--^", color=COLOURS[1], markersize=3.5, label="old")
    axes.plot(rates["new"].to_numpy(), "-s", color=COLOURS[0], markersize=3.5, label="new")
    axes.plot(rates["actual"].to_numpy(), "o", color=INK, markerfacecolor="white", markersize=5, label="actual")
    axes.set_ylim(0, 1.3 * rates.to_numpy().max())
    axes.legend(ncols=3, loc="upper left", borderaxespad=0)
    return figure


def ratios_plot(table: pd.DataFrame, title: str) -> Figure:
    figure, axes = over_exposure(
        title, "Actual / expected", list(table["level"]), table["exposure"], most=2 * MANY_LEVELS
    )
    RATIOS.apply(axes)
    both = COST_AE_COLUMNS[2] in table
    for shift, (name, _, ratio, lower, upper), colour in zip(
        (-0.12 * both, 0.12), (CLAIM_AE_COLUMNS, COST_AE_COLUMNS)[: 1 + both], COLOURS, strict=False
    ):
        at = np.arange(len(table)) + shift
        axes.vlines(
            at,
            table[lower].clip(lower=0.01),
            table[upper],
            color=colour,
            linewidth=1.2,
            alpha=0.4 if name == COST_AE_COLUMNS[0] else 1,
        )
        RATIOS.points(axes, at, table[ratio], name, color=colour, markersize=4)
    axes.legend(ncols=2, loc="upper left", borderaxespad=0, borderpad=0, handletextpad=0, fontsize=8)
    return figure
