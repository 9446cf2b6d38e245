"""A drawn plot, in the form in which the page embeds it."""

import base64
from collections.abc import Callable
from typing import Any, NamedTuple

from ratefit.report.plots.background import submit_plot


class Picture(NamedTuple):
    """A plot that has been drawn, or is being drawn in the background."""

    wait_for_svg: Callable[[], bytes]
    alt_text: str
    is_wide: bool  # it takes the page's full width, and not half

    @property
    def data_url(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.wait_for_svg()).decode()


def draw_picture(alt_text: str, plot: Callable[..., Any], *arguments: Any, is_wide: bool = False) -> Picture:
    return Picture(submit_plot(plot, *arguments), alt_text, is_wide)
