"""A second process that draws the plots while this one works on the records.

Drawing holds the interpreter's lock, so a thread would not help. A process pool would run the caller's script again,
unless that script has a `__main__` guard. If anything goes wrong in the second process, the plot is drawn in this one.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from ratefit.parallel.partitions import usable_cores
from ratefit.report.plots import base as plots

_MANY_ROWS = 100_000  # above this, the work on the records takes longer than the second process takes to start
_ACTIVE_PROCESS: ContextVar["_PlotProcess | None"] = ContextVar("plot_process", default=None)


def submit_plot(plot: Callable[..., Any], *arguments: Any) -> Callable[[], bytes]:
    """Draw a plot, in the second process if there is one, and return a function that waits for its SVG."""
    if process := _ACTIVE_PROCESS.get():
        # The arguments may hold a user's own mixing law, which may not be picklable.
        with suppress(pickle.PicklingError, AttributeError, TypeError):
            future = process.queue.submit(process.draw, pickle.dumps((plot, *arguments)))
            return lambda: future.result() or plots.svg(plot, *arguments)
    svg = plots.svg(plot, *arguments)
    return lambda: svg


@contextmanager
def background_plotting(rows: int, threads: int | None) -> Iterator[None]:
    """Draw the plots of this context in a second process, if the book is large and a second core may be used."""
    process = None
    if rows > _MANY_ROWS and (threads or usable_cores()) > 1:
        with suppress(OSError):
            process = _PlotProcess()
    token = _ACTIVE_PROCESS.set(process)
    try:
        yield
    finally:
        _ACTIVE_PROCESS.reset(token)
        if process:
            process.stop()


class _PlotProcess:
    """The process that runs `worker.py`, and the one thread that sends it requests in turn."""

    def __init__(self) -> None:
        command = [sys.executable, "-P", "-m", "ratefit.report.plots.worker"]
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            "OPENBLAS_NUM_THREADS": "1",
        }
        self._process: Any = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment
        )
        self.queue = ThreadPoolExecutor(1)

    def draw(self, request: bytes) -> bytes | None:
        """Return the SVG for a pickled plot function and its arguments, or None if the process has failed."""
        with suppress(OSError, EOFError, ValueError, pickle.UnpicklingError):
            self._process.stdin.write(request)
            self._process.stdin.flush()
            return bytes(pickle.load(self._process.stdout))
        return None

    def stop(self) -> None:
        self._process.kill()
        self.queue.shutdown(cancel_futures=True)
        # Leaving the process's context closes its pipes and waits for it to end.
        with suppress(OSError), self._process:
            pass
