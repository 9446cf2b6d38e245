"""A plot for each term, with its exposure, its observed one-way and its fitted effect, all on one vertical axis."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.io.parse.dates import iso_date, to_days
from ratefit.report.effects import RELATIVITY_COLUMNS, EffectGroup, TermEffect
from ratefit.report.plots import mpl
from ratefit.report.plots.base import COLOURS, INK, MAX_HALF_WIDTH_LEVELS, add_exposure_bars, new_axes, new_level_axes
from ratefit.report.plots.colour_plots import MAX_HALF_WIDTH_COLUMNS, heat_map, map_plot
from ratefit.report.plots.mpl import Axes, Figure
from ratefit.report.plots.picture import Picture, draw_picture
from ratefit.report.plots.relativity_axis import RelativityAxis
from ratefit.report.tables.formats import MAX_LEVELS_SHOWN
from ratefit.terms.base import Term

_FITTED_COLOUR = COLOURS[0]
_COMPONENT_COLOURS = {"frequency": COLOURS[2], "severity": COLOURS[3]}
_INTERVAL_STYLE: dict[str, Any] = {"color": _FITTED_COLOUR, "alpha": 0.18, "linewidth": 0}
_MIN_SEVERITY_EFFECT = 0.005  # a smaller effect is not drawn apart from the frequency's
# At each level, the other series stand this far beside the fitted point.
_OBSERVED_SHIFT = -0.17
_COMPONENT_SHIFTS = {"frequency": 0.17, "severity": 0.29}
_TICK_LABEL_CHARACTERS = 36  # that fit along the horizontal axis


def draw_effects(group: EffectGroup) -> Iterator[Picture]:
    """Yield the kind of plot that suits each term. A product of curves has none, and is only in the rate table."""
    relativity_axis = RelativityAxis(*group.axis_limits, group.is_additive)
    for effect in group.terms:
        if picture := _draw_effect(effect, relativity_axis):
            yield picture


def _draw_effect(effect: TermEffect, relativity_axis: RelativityAxis) -> Picture | None:
    """Return the plot of one term, or None if no kind of plot can show it."""
    name, terms = effect.name, effect.terms
    curves = [curve for term in terms if (curve := term.curve)]
    if len(terms) == 1:
        has_one_way = "observed" in effect.rows
        if has_one_way and terms[0].cuts:
            return draw_picture(name, steps_plot, effect, relativity_axis)
        if has_one_way and terms[0].points is not None:
            return draw_picture(f"Map of {name}", map_plot, effect, relativity_axis, is_wide=True)
        if curves:
            return draw_picture(name, curve_plot, effect, relativity_axis)
    if labels := _two_way_labels(effect):
        is_wide = max(map(len, labels)) > MAX_HALF_WIDTH_COLUMNS
        return draw_picture(name, heat_map, effect, relativity_axis, labels, is_wide=is_wide)
    has_spline = any(curve.starts for curve in curves)
    if has_spline or (curves and len(curves) == len(terms)):
        return None
    return _draw_levels(effect, relativity_axis, f"{name} (per unit)" if curves else name)


def _draw_levels(effect: TermEffect, relativity_axis: RelativityAxis, title: str) -> Picture:
    """Return the plot of a term's levels, or of those with the most exposure if there are too many."""
    rows = effect.rows
    if len(rows) > MAX_LEVELS_SHOWN:
        title = f"{title[:25]} (largest {MAX_LEVELS_SHOWN} of {len(rows):,})"
        rows = rows.nlargest(MAX_LEVELS_SHOWN, "exposure").sort_index()
    is_wide = len(rows) > MAX_HALF_WIDTH_LEVELS
    return draw_picture(title, levels_plot, effect._replace(name=title, rows=rows), relativity_axis, is_wide=is_wide)


def _two_way_labels(effect: TermEffect) -> list[Sequence[str]]:
    """Return the labels along each side of a penalised two-way table, or nothing for any other term."""
    is_penalised = all(part.is_penalised and not part.is_nested for part in effect.effects)
    if len(effect.terms) != 2 or not is_penalised or any(term.curve for term in effect.terms):
        return []
    table = effect.effects[0]
    factor_names = [factor.name for factor in table.factors]
    first, second = (table.axis_labels[factor_names.index(term.name)] for term in effect.terms)
    return [first, second] if len(first) * len(second) == len(effect.rows) else []


def levels_plot(effect: TermEffect, relativity_axis: RelativityAxis) -> Figure:
    """Plot a point and an interval for each level of a factor, or for each cell of an interaction."""
    rows = effect.rows
    x = np.arange(len(rows))
    is_wide = len(rows) > MAX_HALF_WIDTH_LEVELS
    figure, axes = new_level_axes(
        effect.name, relativity_axis.title, list(rows["level"]), rows["exposure"], is_wide=is_wide
    )
    relativity_axis.apply(axes)
    axes.vlines(x, rows["lower"], rows["upper"], color=_FITTED_COLOUR, linewidth=1.5)
    marker_size = 5 if len(rows) < 15 else 3.5
    relativity_axis.draw_points(axes, x, rows["relativity"], "fitted", color=_FITTED_COLOUR, markersize=marker_size)
    is_fixed = rows["fixed"].to_numpy(bool) if "fixed" in rows else np.zeros(len(rows), dtype=bool)
    for point in zip(x[is_fixed], rows["relativity"][is_fixed], strict=True):
        axes.annotate("fixed", point, (0, 7), textcoords="offset points", ha="center", color=_FITTED_COLOUR, fontsize=8)
    for component, colour in _component_colours(rows).items():
        style: Any = {"color": colour, "markersize": min(7, 60 / len(rows)), "markeredgewidth": 2}
        axes.plot(x + _COMPONENT_SHIFTS[component], rows[component], "_", label=component, **style)
    if "observed" in rows:
        _draw_observed(axes, relativity_axis, x + _OBSERVED_SHIFT, rows["observed"])
    _add_legend(axes)
    return figure


def steps_plot(effect: TermEffect, relativity_axis: RelativityAxis) -> Figure:
    """Plot a numeric variable that is fitted in steps. The relativity of an empty value is written in a corner."""
    (term,) = effect.terms
    assert effect.observed is not None
    step_count = len(term.cuts) + 1
    rows = effect.rows[:step_count]
    missing_rows = effect.rows[step_count:]
    figure, axes = new_axes(effect.name, y_label=relativity_axis.title)
    edges = _lay_out_steps(axes, term)
    centres = edges[:-1] + np.diff(edges) / 2
    add_exposure_bars(axes, centres, rows["exposure"].to_numpy(), np.diff(edges))
    relativity_axis.apply(axes)
    fitted, lower, upper = (rows[column].fillna(rows["relativity"]).to_numpy() for column in RELATIVITY_COLUMNS)
    axes.stairs(upper, edges, baseline=lower, fill=True, **_INTERVAL_STYLE)
    for component, colour in _component_colours(rows).items():
        axes.stairs(rows[component], edges, baseline=None, color=colour, linewidth=0.8, label=component)
    axes.stairs(fitted, edges, baseline=None, color=_FITTED_COLOUR, linewidth=1.6, label="fitted")
    relativity_axis.mark_extremes(axes, centres, fitted, _FITTED_COLOUR)
    observed_x = np.interp(effect.observed["at"].to_numpy(), np.arange(len(centres)), centres)
    _draw_observed(axes, relativity_axis, observed_x, effect.observed["observed"])
    if len(missing_rows):
        axes.text(1, 0.02, f"missing: {missing_rows['relativity'].item():.2f}", transform=axes.transAxes, ha="right")
    _add_legend(axes)
    return figure


def _lay_out_steps(axes: Axes, term: Term) -> Array:
    """Set the horizontal axis for a variable's steps, and return their edges on it.

    The steps are drawn at equal width if they are dates, or if the widest tenth would take over half of a true scale.
    """
    assert term.low is not None and term.high is not None
    cut_count = len(term.cuts)
    edges = np.concatenate([[term.low], term.cuts, [term.high]])
    edges[-1] = max(edges[-1], edges[-2] + np.median(np.diff(edges[:-1])))  # The last step may be a single value.
    widest_steps = np.sort(np.diff(edges))[-max(cut_count // 10, 1) :]
    is_uneven = cut_count > 3 and widest_steps.sum() > 0.5 * np.ptp(edges)
    if not is_uneven and not term.dated:
        if (edges % 1 == 0).all():
            axes.xaxis.set_major_locator(mpl.ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        return edges
    labels = [term.numeric_column.format_short(start) for start in edges[:-1].tolist()]
    tick_count = int(np.clip(_TICK_LABEL_CHARACTERS // max(map(len, labels)), 3, 7))
    ticks = np.unique(np.linspace(0, cut_count, tick_count).round().astype(int))
    axes.set_xticks(ticks, [labels[tick] for tick in ticks])
    axes.set_xlabel("Steps are drawn at equal width")
    return np.arange(len(edges), dtype=float)


def curve_plot(effect: TermEffect, relativity_axis: RelativityAxis) -> Figure:
    """Plot a slope or a spline over a histogram of the variable's exposure."""
    (term,) = effect.terms
    assert term.curve and effect.histogram and effect.observed is not None
    rows, x = effect.rows, effect.rows["at"]
    x_label = "" if term.curve.starts else "A slope, relative to the middle of its range"
    figure, axes = new_axes(effect.name, x_label, relativity_axis.title)
    exposure, edges = effect.histogram
    add_exposure_bars(axes, (edges[1:] + edges[:-1]) / 2, exposure, 0.9 * np.diff(edges))
    relativity_axis.apply(axes)
    lower, upper = (rows[limit].fillna(rows["relativity"]) for limit in ("lower", "upper"))
    axes.fill_between(x, lower, upper, **_INTERVAL_STYLE)
    for component, colour in _component_colours(rows).items():
        axes.plot(x, rows[component], color=colour, linewidth=0.8, label=component)
    axes.plot(x, rows["relativity"], color=_FITTED_COLOUR, linewidth=1.6, label="fitted")
    relativity_axis.mark_extremes(axes, x.to_numpy(), rows["relativity"].to_numpy(), _FITTED_COLOUR)
    _draw_observed(axes, relativity_axis, effect.observed["at"].to_numpy(), effect.observed["observed"])
    if term.dated:
        _label_with_months(axes)
    if term.curve.is_logarithmic:
        _use_log_x_axis(axes, has_minor_labels=x.max() < 10 * x.min())
    _add_legend(axes)
    return figure


def _label_with_months(axes: Axes) -> None:
    """Label a horizontal axis of years with decimals as YYYY-MM."""
    axes.xaxis.set_major_locator(mpl.ticker.MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
    # A whole number of average years may end just before 1 January, so two days are added.
    axes.xaxis.set_major_formatter(mpl.ticker.FuncFormatter(lambda years, _: iso_date(to_days(years) + 2)[:7]))


def _use_log_x_axis(axes: Axes, has_minor_labels: bool) -> None:
    axes.set_xscale("log")
    axes.xaxis.set_minor_formatter(mpl.ticker.FuncFormatter(lambda value, _: f"{value:g}" if has_minor_labels else ""))
    axes.xaxis.set_major_formatter(mpl.ticker.FuncFormatter(lambda value, _: f"{value:,.10g}"))


def _component_colours(rows: pd.DataFrame) -> dict[str, str]:
    """Return the colours of the frequency and the severity if the term affects the severity, or else none."""
    has_severity_effect = "severity" in rows and ((rows["severity"] - 1).abs() > _MIN_SEVERITY_EFFECT).any()
    return _COMPONENT_COLOURS if has_severity_effect else {}


def _draw_observed(axes: Axes, relativity_axis: RelativityAxis, x: Array, values: "pd.Series[float]") -> None:
    style = {"color": INK, "markerfacecolor": "none", "markersize": 4.5, "markeredgewidth": 0.8}
    relativity_axis.draw_points(axes, x, values, "observed", **style)


def _add_legend(axes: Axes) -> None:
    """Add a legend in one row, with its series in the same order on every plot."""
    handles, labels = axes.get_legend_handles_labels()
    ordered_labels = [label for label in ("fitted", "observed", *_COMPONENT_COLOURS) if label in labels]
    ordered_handles = [handles[labels.index(label)] for label in ordered_labels]
    spacing: Any = {"borderaxespad": 0, "borderpad": 0, "handletextpad": 0.3, "columnspacing": 0.8, "handlelength": 1.2}
    axes.legend(
        ordered_handles, ordered_labels, ncols=4, loc="upper left", fontsize=8, bbox_to_anchor=(0.02, 1), **spacing
    )
