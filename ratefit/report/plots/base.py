"""Plots. Each takes a table and returns a figure; `png` and `svg` draw it in the house style."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.messages import escape_controls
from ratefit.report.plots import mpl
from ratefit.report.plots.mpl import Axes, Figure

# Okabe and Ito's colours, which stay apart for colour-blind readers; markers keep them apart in grey print.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
_MARKERS = "os^Dv<>PX*h"
INK, _BARS = "#222222", "#dde3ea"
HALF, FULL = (4.7, 2.8), (9.6, 2.8)
MANY_LEVELS = 12
SLANT: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
_STYLE = {
    "font.size": 9,
    "font.sans-serif": ["Helvetica", "Arial", "Liberation Sans", "DejaVu Sans"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # spares a search for ticks above the axes
    "axes.titleweight": "bold",
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "text.parse_math": False,  # a label such as $a$ is text
    "svg.fonttype": "none",
    "svg.hashsalt": "ratefit",
}


def png(plot: Callable[..., Figure], *arguments: Any) -> bytes:
    with _in_style() as buffer:
        plot(*arguments).savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return buffer.getvalue()


def svg(plot: Callable[..., Figure], *arguments: Any) -> bytes:
    from matplotlib.backends.backend_svg import FigureCanvasSVG

    with _in_style() as buffer:
        # `savefig` would draw it twice.
        canvas = FigureCanvasSVG(plot(*arguments))
        canvas.print_svg(buffer, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))  # type: ignore[no-untyped-call]
    return buffer.getvalue()


@contextmanager
def _in_style() -> Iterator[io.BytesIO]:
    with mpl.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a glyph that the measuring font lacks
        yield io.BytesIO()


def _thousands(value: float, _: object) -> str:
    return f"{value:,.0f}" if value >= 10 or value == int(value) else f"{value:g}"


def label(text: object, most: int = 22) -> str:
    word = escape_controls(text)
    return word if len(word) <= most else f"{word[: most - 1]}\u2026"


def new_axes(title: str, x: str = "", y: str = "", size: tuple[float, float] = HALF) -> tuple[Figure, Axes]:
    figure = mpl.figure.Figure(figsize=size)
    axes = figure.add_subplot(title=label(title, 60), xlabel=label(x, 60), ylabel=y)
    return figure, axes


def exposure_bars(axes: Axes, centres: Array, exposure: Array, width: float | Array) -> Axes:
    bars = axes.twinx()
    bars.bar(centres, exposure, color=_BARS, width=width)
    bars.set(ylim=(0, 3.2 * exposure.max()))
    bars.set_yticks(
        [tick for tick in mpl.ticker.MaxNLocator(2).tick_values(0, exposure.max()) if tick <= 1.2 * exposure.max()]
    )
    bars.yaxis.set_major_formatter(_thousands)
    bars.tick_params(colors="#666666", labelsize=8)
    bars.set_ylabel("Exposure (bars)", color="#666666", loc="bottom", fontsize=8)
    axes.set_zorder(bars.get_zorder() + 1)
    axes.patch.set_visible(False)
    return bars


def over_exposure(
    title: str, y: str, labels: Sequence[str], exposure: pd.Series, x: str = "", most: int = MANY_LEVELS
) -> tuple[Figure, Axes]:
    """Slanted labels get height of their own, so that a scale is as tall in one picture as in the next."""
    (width, height), positions, names = (
        FULL if len(labels) > most else HALF,
        np.arange(len(labels)),
        list(map(label, labels)),
    )
    longest, size = max(map(len, names)), 7 if len(names) > MANY_LEVELS else 8
    crowded = (longest + 1) * len(names) > 11 * (width - 1.3)
    figure, axes = new_axes(title, x, y, (width, height + crowded * longest * size / 230))
    exposure_bars(axes, positions, exposure.to_numpy(), 0.7)
    slant: dict[str, Any] = SLANT | {"fontsize": size} if crowded else {}
    axes.set_xticks(positions, names, **slant)
    return figure, axes


class Scale(NamedTuple):
    """One vertical scale for several pictures. For ratios it is logarithmic, so that a half is as far as a double."""

    low: float
    high: float
    additive: bool = False

    @property
    def title(self) -> str:
        return "Addition" if self.additive else "Relativity"

    @property
    def ticks(self) -> list[float]:
        if self.high > 100 * self.low:
            steps = (1, 3) if self.high < 1e5 * self.low else (1,)
            wide = (step * 10.0**power for power in range(-12, 13) for step in steps)
            return [each for each in wide if self.low <= each <= self.high]
        fine = self.high < 5 * self.low
        round_ones = (
            (0.25, 0.33, 0.5, 0.67, 0.8, 1, 1.25, 1.5, 2, 3, 4)
            if fine
            else (0.02, 0.05, 0.125, 0.2, 0.33, 0.5, 0.75, 1, 1.5, 2, 3, 5, 8, 15, 30, 60)
        )
        return [each for each in round_ones if self.low <= each <= self.high]

    def apply(self, axes: Axes) -> None:
        """With room above for the legend."""
        axes.axhline(float(not self.additive), color="#999999", linewidth=0.7)
        if self.additive:
            axes.set_ylim(self.low, self.high + 0.12 * (self.high - self.low))
            return
        axes.set(yscale="log", ylim=(self.low, self.high * (self.high / self.low) ** 0.12))
        axes.set_yticks(self.ticks, [f"{each:g}" for each in self.ticks])
        axes.yaxis.set_minor_locator(mpl.ticker.NullLocator())

    def held(self, values: Array) -> Array:
        return np.clip(values, self.low, self.high)

    def points(self, axes: Axes, at: Array, values: "pd.Series[float]", name: str, **style: Any) -> None:
        """One that is off the scale is an arrow at its edge."""
        own = values.to_numpy(float)
        axes.plot(at, np.where(own == self.held(own), own, np.nan), "o", label=name, **style)
        for marker, beyond in (("v", own < self.low), ("^", own > self.high)):
            if beyond.any():
                axes.plot(at[beyond], self.held(own[beyond]), marker, clip_on=False, **style)

    def ends(self, axes: Axes, at: Array, values: Array, colour: str) -> None:
        """A curve that leaves the scale says how far it goes."""
        own = np.where(np.isnan(values), (self.low + self.high) / 2, values)
        for marker, place, side in (("v", int(own.argmin()), 1), ("^", int(own.argmax()), -1)):
            if side * (edge := float(self.held(own[place]))) > side * own[place]:
                axes.plot(at[place], edge, marker, color=colour, clip_on=False)
                style: Any = {"textcoords": "offset points", "va": "center", "color": colour, "fontsize": 8}
                style["bbox"] = {"facecolor": "white", "edgecolor": "none", "pad": 1}
                axes.annotate(f"{own[place]:.3g}", (at[place], edge), (0, 11 * side), ha="center", **style)


def counts_plot(counts: pd.DataFrame) -> Figure:
    figure, axes = new_axes("Records by claim count", "Claims (the last point gathers the tail)", "Records")
    models = list(counts.groupby("model", sort=False))
    observed = models[0][1]
    handles: list[Any] = [axes.bar(observed["claims"], observed["observed"], color=_BARS)]
    for index, (_, rows) in enumerate(models):
        expected = rows["expected"].clip(lower=1e-9)
        handles += axes.plot(rows["claims"], expected, linewidth=1, markersize=3, **_style(index))
    axes.set_yscale("log")
    axes.set_ylim(0.1, 3 * max(observed["observed"].max(), 1))
    axes.yaxis.set_major_formatter(_thousands)
    axes.minorticks_off()
    axes.xaxis.set_major_locator(mpl.ticker.MaxNLocator(integer=True))
    axes.legend(handles, ["observed", *(label(name) for name, _ in models)], ncols=2)
    return figure


def qq_plot(quantiles: pd.DataFrame, residual: str = "Randomised quantile residual") -> Figure:
    """A panel for each model, on common axes, with the others behind it in grey."""
    models = list(quantiles.groupby("model", sort=False))
    columns = len(models) if len(models) <= 5 else 4
    rows = -(-len(models) // columns)
    width = min(9.6, 4.0 * columns)
    figure = mpl.figure.Figure(figsize=(max(width, 4.7), rows * max(width / columns, 2.3) + 0.6))
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for index, ((name, own), axes) in enumerate(zip(models, panels, strict=False)):
        for _, other in models:
            axes.plot(other["normal"], other["residual"], color="#cccccc", linewidth=0.8)
        axes.axline((0, 0), slope=1, color=INK, linewidth=0.8)
        axes.plot(own["normal"], own["residual"], ".", color=_style(index)["color"], markersize=3.5)
        clipped = int((own["residual"].abs() > 3 * own["normal"].max() + 1).sum())
        axes.set_title(label(name))
        if clipped:
            axes.text(0.04, 0.95, f"reaches {own['residual'].abs().max():,.0f}", transform=axes.transAxes, va="top")
    for axes in panels[len(models) :]:
        axes.set_visible(False)
    reach = 3 * quantiles["normal"].max() + 1
    low, high = panels[0].get_ylim()
    if np.isfinite(reach):
        panels[0].set_ylim(max(low, -reach), min(high, reach))
    figure.supxlabel("Standard normal quantile", fontsize=9)
    figure.supylabel(residual, fontsize=9)
    return figure


def bonus_malus_plot(rows: pd.DataFrame, title: str) -> Figure:
    figure, axes = new_axes(title, "Years observed", "Premium index")
    axes.axhline(100, color="#999999", linewidth=0.7)
    for claims in sorted(set(rows["claims"]), reverse=True):
        own, style = rows[rows["claims"] == claims], _style(claims)
        axes.fill_between(own["years"], own["lower"], own["upper"], color=style["color"], alpha=0.13, linewidth=0)
        axes.plot(own["years"], own["premium_index"], markersize=3.5, label=f"{claims}", **style)
    axes.set_ylim(0, 1.15 * np.fmax(rows["premium_index"].max(), 100))
    axes.xaxis.set_major_locator(mpl.ticker.MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(_thousands)
    axes.legend(title="Claims", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def ladder_plot(levels: pd.DataFrame) -> Figure:
    figure, axes = new_axes("Relativity by level", "Level", "Relativity")
    axes.plot(levels["level"], levels["relativity"], markersize=4, label="Norberg", **_style(0))
    axes.plot(levels["level"], levels["linear_relativity"], "--", color=COLOURS[1], label="linear")
    axes.xaxis.set_major_locator(mpl.ticker.MaxNLocator(integer=True))
    axes.legend()
    return figure


def drift_plot(drift: pd.DataFrame) -> Figure:
    figure, axes = new_axes("Premium over expected claims", "Years since the ladder began")
    axes.axhline(1, color="#999999", linewidth=0.7)
    axes.plot(drift["year"], drift["premium_over_claims"], color=COLOURS[0], label="Norberg")
    axes.plot(drift["year"], drift["linear_premium_over_claims"], "--", color=COLOURS[1], label="linear")
    axes.legend()
    return figure


def _style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}
