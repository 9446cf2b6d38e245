"""One picture for each term: its exposure, the observed one-way, and the fitted effect. They share one scale."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.io.parse.dates import iso_date, to_days
from ratefit.report.effects import Effects, Shown
from ratefit.report.plots import mpl
from ratefit.report.plots.base import (
    COLOURS,
    FULL,
    HALF,
    INK,
    MANY_LEVELS,
    SLANT,
    Scale,
    exposure_bars,
    label,
    new_axes,
    over_exposure,
)
from ratefit.report.plots.mpl import Axes, Figure
from ratefit.report.plots.picture import Picture, picture
from ratefit.report.tables.formats import MAX_LEVELS_SHOWN
from ratefit.terms.base import Term

_HALVES = {"frequency": COLOURS[2], "severity": COLOURS[3]}
_MOST_PLACES = 20_000  # the busiest are drawn
_WRITTEN_CELLS = 180


def pictures(effects: Effects) -> Iterator[Picture]:
    """A product of curves has none, and is only in the rate table."""
    scale = Scale(*effects.limits, effects.additive)
    for shown in effects.shown:
        name, rows, terms = shown.name, shown.rows, shown.terms
        curves = [curve for term in terms if (curve := term.curve)]
        whole = len(terms) == 1 and "observed" in rows
        if whole and terms[0].cuts:
            yield picture(name, steps_plot, shown, scale)
        elif whole and terms[0].points is not None:
            yield picture(f"Map of {name}", map_plot, shown, scale, wide=True)
        elif len(terms) == 1 and curves:
            yield picture(name, curve_plot, shown, scale)
        elif sides := _sides(shown):
            yield picture(name, heat_map, shown, scale, sides, wide=max(map(len, sides)) > 10)
        elif not any(curve.starts for curve in curves) and (len(curves) < len(terms) or not terms):
            name += " (per unit)" * bool(curves)
            if len(rows) > MAX_LEVELS_SHOWN:
                name = f"{name[:25]} (largest {MAX_LEVELS_SHOWN} of {len(rows):,})"
                rows = rows.nlargest(MAX_LEVELS_SHOWN, "exposure").sort_index()
            yield picture(
                name, levels_plot, shown._replace(name=name, rows=rows), scale, wide=len(rows) > 2 * MANY_LEVELS
            )


def _sides(shown: Shown) -> list[Sequence[str]]:
    """Of a penalised two-way table."""
    if len(shown.terms) != 2 or not all(part.is_penalised for part in shown.parts) or any(t.curve for t in shown.terms):
        return []
    names = [each.name for each in shown.parts[0].factors]
    sides = [shown.parts[0].axis_labels[names.index(term.name)] for term in shown.terms]
    return sides if len(sides[0]) * len(sides[1]) == len(shown.rows) else []


def levels_plot(shown: Shown, scale: Scale) -> Figure:
    rows, at = shown.rows, np.arange(len(shown.rows))
    figure, axes = over_exposure(shown.name, scale.title, list(rows["level"]), rows["exposure"], most=2 * MANY_LEVELS)
    scale.apply(axes)
    fixed = rows["fixed"].to_numpy(bool) if "fixed" in rows else np.zeros(len(rows), dtype=bool)
    axes.vlines(at, rows["lower"], rows["upper"], color=COLOURS[0], linewidth=1.5)
    scale.points(axes, at, rows["relativity"], "fitted", color=COLOURS[0], markersize=5 if len(rows) < 15 else 3.5)
    for point in zip(at[fixed], rows["relativity"][fixed], strict=True):
        axes.annotate("fixed", point, (0, 7), textcoords="offset points", ha="center", color=COLOURS[0], fontsize=8)
    for shift, (half, colour) in zip((0.17, 0.29), _halves(rows).items(), strict=False):
        axes.plot(
            at + shift, rows[half], "_", color=colour, markersize=min(7, 60 / len(rows)), markeredgewidth=2, label=half
        )
    if "observed" in rows:
        _observed(axes, scale, at - 0.17, rows["observed"])
    return _with_legend(figure, axes)


def steps_plot(shown: Shown, scale: Scale) -> Figure:
    """Where a few steps would take up most of a true scale, every step is drawn as wide as the next instead."""
    (term,), (figure, axes) = shown.terms, new_axes(shown.name, y=scale.title)
    cuts, (rows, empty) = np.array(term.cuts), (shown.rows[: len(term.cuts) + 1], shown.rows[len(term.cuts) + 1 :])
    assert term.low is not None and term.high is not None and shown.observed is not None
    edges = np.concatenate([[term.low], cuts, [term.high]])
    edges[-1] = max(edges[-1], edges[-2] + np.median(np.diff(edges[:-1])))
    uneven = np.sort(np.diff(edges))[-max(len(cuts) // 10, 1) :].sum() > 0.5 * np.ptp(edges) and len(cuts) > 3
    if uneven or term.dated:
        starts, edges = edges[:-1], np.arange(len(edges), dtype=float)
        longest = max(len(term.numeric_column.format_short(value)) for value in starts.tolist())
        ticks = np.unique(np.linspace(0, len(cuts), int(np.clip(36 // longest, 3, 7))).round().astype(int))
        axes.set_xticks(ticks, [term.numeric_column.format_short(value) for value in starts[ticks].tolist()])
        axes.set_xlabel("Steps drawn at equal width")
    elif (edges % 1 == 0).all():
        axes.xaxis.set_major_locator(mpl.ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    centres = edges[:-1] + np.diff(edges) / 2
    exposure_bars(axes, centres, rows["exposure"].to_numpy(), np.diff(edges))
    scale.apply(axes)
    value, lower, upper = (
        rows[side].fillna(rows["relativity"]).to_numpy() for side in ("relativity", "lower", "upper")
    )
    axes.stairs(upper, edges, baseline=lower, fill=True, color=COLOURS[0], alpha=0.18, linewidth=0)
    for half, colour in _halves(rows).items():
        axes.stairs(rows[half], edges, baseline=None, color=colour, linewidth=0.8, label=half)
    axes.stairs(value, edges, baseline=None, color=COLOURS[0], linewidth=1.6, label="fitted")
    scale.ends(axes, centres, value, COLOURS[0])
    _observed(
        axes, scale, np.interp(shown.observed["at"], np.arange(len(centres)), centres), shown.observed["observed"]
    )
    if len(empty):
        axes.text(1, 0.02, f"missing: {empty['relativity'].item():.2f}", transform=axes.transAxes, ha="right")
    return _with_legend(figure, axes)


def curve_plot(shown: Shown, scale: Scale) -> Figure:
    (term,), rows = shown.terms, shown.rows
    assert term.curve and shown.histogram and shown.observed is not None
    figure, axes = new_axes(
        shown.name, "" if term.curve.starts else "A slope, against the middle of its range", scale.title
    )
    (exposure, edges), at = shown.histogram, rows["at"]
    exposure_bars(axes, (edges[1:] + edges[:-1]) / 2, exposure, 0.9 * np.diff(edges))
    scale.apply(axes)
    lower, upper = (rows[side].fillna(rows["relativity"]) for side in ("lower", "upper"))
    axes.fill_between(at, lower, upper, color=COLOURS[0], alpha=0.18, linewidth=0)
    for half, colour in _halves(rows).items():
        axes.plot(at, rows[half], color=colour, linewidth=0.8, label=half)
    axes.plot(at, rows["relativity"], color=COLOURS[0], linewidth=1.6, label="fitted")
    scale.ends(axes, at.to_numpy(), rows["relativity"].to_numpy(), COLOURS[0])
    _observed(axes, scale, shown.observed["at"].to_numpy(), shown.observed["observed"])
    if term.dated:
        axes.xaxis.set_major_locator(mpl.ticker.MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
        axes.xaxis.set_major_formatter(mpl.ticker.FuncFormatter(lambda years, _: iso_date(to_days(years) + 2)[:7]))
    if term.curve.is_logarithmic:
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(
            mpl.ticker.FuncFormatter(lambda value, _: f"{value:g}" if at.max() < 10 * at.min() else "")
        )
        axes.xaxis.set_major_formatter(mpl.ticker.FuncFormatter(lambda value, _: f"{value:,.10g}"))
    return _with_legend(figure, axes)


def _halves(rows: pd.DataFrame) -> dict[str, str]:
    """Both, if the premium's effect is more than its frequency's."""
    return _HALVES if "severity" in rows and ((rows["severity"] - 1).abs() > 0.005).any() else {}


def _observed(axes: Axes, scale: Scale, at: Array, values: "pd.Series[float]") -> None:
    scale.points(axes, at, values, "observed", color=INK, markerfacecolor="none", markersize=4.5, markeredgewidth=0.8)


def _with_legend(figure: Figure, axes: Axes) -> Figure:
    handles, names = axes.get_legend_handles_labels()
    order = [names.index(each) for each in ("fitted", "observed", *_HALVES) if each in names]
    spacing: Any = {"borderaxespad": 0, "borderpad": 0, "handletextpad": 0.3, "columnspacing": 0.8, "handlelength": 1.2}
    axes.legend(
        [handles[at] for at in order],
        [names[at] for at in order],
        ncols=4,
        loc="upper left",
        fontsize=8,
        bbox_to_anchor=(0.02, 1),
        **spacing,
    )
    return figure


def heat_map(shown: Shown, scale: Scale, sides: Sequence[Sequence[str]]) -> Figure:
    """The longer side runs across. A cell with no exposure is grey, though it has a rate."""
    names = [term.name for term in shown.terms]
    value, exposure = (
        shown.rows[name].to_numpy().reshape(len(sides[0]), len(sides[1])) for name in ("relativity", "exposure")
    )
    if len(sides[0]) > len(sides[1]):
        value, exposure, sides, names = value.T, exposure.T, sides[::-1], names[::-1]
    size = ((FULL if len(sides[1]) > 10 else HALF)[0], min(1.5 + 0.24 * len(sides[0]), 8.0))
    figure, axes = new_axes(shown.name, names[1], label(names[0], 30), size)
    axes.set_facecolor("#d9d9d9")
    colours = _colours(scale)
    _key(
        figure,
        [axes],
        axes.pcolormesh(np.ma.masked_where(exposure == 0, value), edgecolors="white", linewidth=0.4, **colours),
        scale,
    )
    for (row, column), each in np.ndenumerate(value) if value.size <= _WRITTEN_CELLS else ():
        dark = abs(colours["norm"](each) - 0.5) > 0.27 and exposure[row, column]
        axes.text(
            column + 0.5,
            row + 0.5,
            f"{each:.2f}",
            ha="center",
            va="center",
            fontsize=6.5,
            color="white" if dark else INK,
        )
    axes.set_xticks(np.arange(len(sides[1])) + 0.5, list(map(label, sides[1])), fontsize=8, **SLANT)
    axes.set_yticks(np.arange(len(sides[0])) + 0.5, list(map(label, sides[0])), fontsize=8)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return figure


def map_plot(shown: Shown, scale: Scale) -> Figure:
    """A dot for each level, larger for more exposure: as observed, and as fitted."""
    (term,), figure = shown.terms, mpl.figure.Figure(figsize=(FULL[0], 4.0))
    for axes, (column, title) in zip(
        figure.subplots(1, 2), {"observed": "observed", "relativity": "fitted"}.items(), strict=True
    ):
        axes.set_title(f"{label(shown.name, 40)}: {title}")
        dots = _dots(axes, term, shown.rows, scale.held(shown.rows[column].to_numpy()), scale)
    _key(figure, figure.axes[:2], dots, scale)
    return figure


def _dots(axes: Axes, term: Term, rows: pd.DataFrame, values: Array, scale: Scale) -> Any:
    assert term.points is not None
    exposure = rows["exposure"].to_numpy() * ~np.isnan(term.points).any(axis=1)
    drawn = np.argsort(-exposure, kind="stable")[: min(np.count_nonzero(exposure), _MOST_PLACES)]
    area = np.clip(14_000 / len(drawn), 2, 80) * np.clip(np.sqrt(exposure[drawn] / exposure[drawn].mean()), 0.4, 4)
    many = len(drawn) > 3000
    axes.set_aspect(term.stretch[1] / term.stretch[0], adjustable="datalim")
    axes.set(xlabel=label(term.coordinates[0]), ylabel=label(term.coordinates[1]))
    x, y = term.points[drawn].T
    return axes.scatter(
        x, y, area, values[drawn], edgecolors="#777777", linewidths=0.2 * (not many), rasterized=many, **_colours(scale)
    )


def _colours(scale: Scale) -> dict[str, Any]:
    """Red is dearer and blue cheaper, by the same measure on either side of no effect."""
    reach = max(-scale.low, scale.high) if scale.additive else max(1 / scale.low, scale.high)
    return {
        "cmap": "RdBu_r",
        "norm": mpl.colors.CenteredNorm(0, reach) if scale.additive else mpl.colors.LogNorm(1 / reach, reach),
    }


def _key(figure: Figure, axes: list[Axes], drawn: Any, scale: Scale) -> None:
    key = figure.colorbar(drawn, ax=axes, fraction=0.04, pad=0.02, label=scale.title)
    if not scale.additive:
        key.set_ticks(Scale(drawn.norm.vmin, drawn.norm.vmax).ticks)
        key.ax.yaxis.set_major_formatter(mpl.ticker.FuncFormatter(lambda value, _: f"{value:g}"))
        key.ax.yaxis.set_minor_formatter(mpl.ticker.NullFormatter())
        key.minorticks_off()
