"""A second process that draws the pictures while this one works on the records.

Drawing holds the interpreter, so a thread would not do. A process pool would run the caller's script again, unless that
has a guard. If anything goes wrong in the second process, the picture is drawn here.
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

_MANY_ROWS = 100_000  # from which the records take longer than a painter takes to start
_AT_HAND: ContextVar["_Painter | None"] = ContextVar("painter", default=None)


def painted(plot: Callable[..., Any], *arguments: Any) -> Callable[[], bytes]:
    """What gives the SVG, once it is needed."""
    if painter := _AT_HAND.get():
        with suppress(pickle.PicklingError, AttributeError, TypeError):  # a user's own law may not travel
            drawing = painter.queue.submit(painter.draw, pickle.dumps((plot, *arguments)))
            return lambda: drawing.result() or plots.svg(plot, *arguments)
    picture = plots.svg(plot, *arguments)
    return lambda: picture


@contextmanager
def background_plotting(rows: int, threads: int | None) -> Iterator[None]:
    painter = None
    if rows > _MANY_ROWS and (threads or usable_cores()) > 1:
        with suppress(OSError):
            painter = _Painter()
    outer = _AT_HAND.set(painter)
    try:
        yield
    finally:
        _AT_HAND.reset(outer)
        if painter:
            painter.dismiss()


class _Painter:
    def __init__(self) -> None:
        command, pipe = [sys.executable, "-P", "-m", "ratefit.report.plots.worker"], subprocess.PIPE
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            "OPENBLAS_NUM_THREADS": "1",
        }
        self._process: Any = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment
        )
        self.queue = ThreadPoolExecutor(1)

    def draw(self, order: bytes) -> bytes | None:
        with suppress(OSError, EOFError, ValueError, pickle.UnpicklingError):
            self._process.stdin.write(order)
            self._process.stdin.flush()
            return bytes(pickle.load(self._process.stdout))
        return None

    def dismiss(self) -> None:
        self._process.kill()
        self.queue.shutdown(cancel_futures=True)
        with suppress(OSError), self._process:
            pass
