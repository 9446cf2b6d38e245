"""The line that shows a command's progress on a terminal: a bar, the time so far, and what is being done."""

import time
from typing import Any

_BAR_WIDTH = 24


def elapsed_text(started: float) -> str:
    """Return the minutes and seconds since a reading of `time.monotonic`, such as "1:05"."""
    minutes, seconds = divmod(int(time.monotonic() - started), 60)
    return f"{minutes}:{seconds:02}"


class ProgressBar:
    """A line on standard error that redraws itself until it is stopped, and is then cleared.

    The bar pulses until a share of the work is known to be done. It never moves back.
    """

    def __init__(self, started: float) -> None:
        self._started = started
        self._live: Any = None
        self._text = ""
        self._share_done: float | None = None

    def show(self, text: str, share_done: float | None) -> None:
        from rich.console import Console
        from rich.live import Live

        self._text = text
        if share_done is not None:
            self._share_done = max(share_done, self._share_done or 0.0)
        if self._live is None:
            console = Console(stderr=True)
            self._live = Live(console=console, transient=True, redirect_stdout=False, get_renderable=self._line)
            self._live.start()
        self._live.refresh()

    def stop(self) -> None:
        if self._live:
            self._live.stop()
        self._live = None

    def _line(self) -> Any:
        from rich.progress_bar import ProgressBar as Bar
        from rich.table import Table
        from rich.text import Text

        bar = Bar(1.0, self._share_done or 0.0, _BAR_WIDTH, pulse=self._share_done is None)
        line = Table.grid(padding=(0, 1))
        line.add_column(min_width=_BAR_WIDTH, no_wrap=True)
        line.add_column(no_wrap=True)
        line.add_row(bar, elapsed_text(self._started), Text(self._text, no_wrap=True, overflow="ellipsis"))
        return line
