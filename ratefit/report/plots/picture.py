"""A drawn picture, as a page embeds it."""

import base64
from collections.abc import Callable
from typing import Any, NamedTuple

from ratefit.report.plots.background import painted


class Picture(NamedTuple):
    svg: Callable[[], bytes]
    text: str
    wide: bool

    @property
    def source(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg()).decode()


def picture(text: str, plot: Callable[..., Any], *arguments: Any, wide: bool = False) -> Picture:
    return Picture(painted(plot, *arguments), text, wide)
