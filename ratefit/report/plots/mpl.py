"""The parts of matplotlib that the plots use, imported on first use.

A process that leaves its plots to a second process never imports matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib import colors, figure, style, ticker
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    __all__ = ["Axes", "Figure", "colors", "figure", "style", "ticker"]
else:
    Axes = Figure = Any  # for annotations

    def __getattr__(name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return import_module(f"matplotlib.{name}")
