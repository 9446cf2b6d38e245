"""Standard error: progress, notes, warnings and errors. And the exit code that goes with an error."""

import functools
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import typer

from ratefit.errors import RatefitError
from ratefit.messages import escape_controls
from ratefit.wording import Wording, using_wording

EXIT_FAILED, EXIT_WRONG_INPUT = 1, 2
_OTHER_NAMES = {"classes": "--class", "data": "DATA", "reading": "the reading options"}
_QUIET_SECONDS = 2.0  # in a log, progress is worth a line only when the work is long


class _Speaker(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._last, self._interactive = time.monotonic(), sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._spinner: Any = None

    def emit(self, record: logging.LogRecord) -> None:
        if notice := getattr(record, "notice", None):
            self.say(f"{record.getMessage()} [{notice.code}]", "Warning: ", "yellow")
        elif record.levelno > logging.DEBUG:
            self.say(record.getMessage())
        elif self._interactive:
            self._spin(escape_controls(record.getMessage()))
        elif time.monotonic() - self._last > _QUIET_SECONDS:
            self.say(f"{record.getMessage()} ...")

    def say(self, text: str, prefix: str = "", colour: str | None = None) -> None:
        self.stop()
        self._last = time.monotonic()
        styled = typer.style(prefix, fg=colour) if self._interactive and not os.environ.get("NO_COLOR") else prefix
        with ignore_broken_pipe(sys.stderr):
            print(styled + "\n".join(map(escape_controls, text.split("\n"))), file=sys.stderr)

    def stop(self) -> None:
        if self._spinner:
            self._spinner.stop()
        self._spinner = None

    def _spin(self, text: str) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner
        from rich.text import Text

        if self._spinner is None:
            self._spinner = Live(console=Console(stderr=True), transient=True, redirect_stdout=False)
            self._spinner.start()
        self._spinner.update(Spinner("line", Text(text)))


def stop_progress() -> None:
    for handler in logging.getLogger("ratefit").handlers:
        if isinstance(handler, _Speaker):
            handler.stop()


@contextmanager
def ignore_broken_pipe(stream: Any) -> Iterator[None]:
    """`head` closing the pipe is no fault, and must not change the exit code."""
    try:
        yield
        stream.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def with_console_messages(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        logger, speaker = logging.getLogger("ratefit"), _Speaker()
        level = logger.level
        logger.setLevel(logging.DEBUG)
        logger.addHandler(speaker)
        try:
            with using_wording(Wording(name_of_argument=flag_for_argument)):
                command(**arguments)
        except (RatefitError, OSError, MemoryError) as error:
            speaker.say(_explain(error), "Error: ", "red")
            raise typer.Exit(EXIT_WRONG_INPUT) from None
        finally:
            speaker.stop()
            logger.removeHandler(speaker)
            logger.setLevel(level)

    return run


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "This machine ran out of memory. Use fewer levels or models, or fit on a cluster with --scheduler."
    if isinstance(error, OSError):
        return f"{error.filename or 'A file'}: {error.strerror or error}. Check the path, permissions and free space."
    return str(error)


def flag_for_argument(argument: str, value: object = None) -> str:
    """Return the command line's spelling of an argument of the Python API, with any value."""
    flag = _OTHER_NAMES.get(argument, f"--{argument.replace('_', '-')}")
    return flag if value is None else f"{flag} {value}"
