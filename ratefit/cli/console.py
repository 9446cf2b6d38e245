"""Write progress, notes, warnings and errors to standard error, and turn an error into its exit code."""

import functools
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import typer

from ratefit.cli.progress_bar import ProgressBar, elapsed_text
from ratefit.errors import RatefitError
from ratefit.messages import escape_controls
from ratefit.wording import Wording, using_wording

EXIT_FAILED = 1  # A model failed or a check did not hold.
EXIT_WRONG_INPUT = 2  # The command line, the config or the data is wrong.
# These arguments of the Python API have another spelling on the command line than `--their-name`.
_IRREGULAR_FLAGS = {"classes": "--class", "data": "DATA", "reading": "the reading options"}
_PROGRESS_INTERVAL_SECONDS = 2.0  # In a log file, progress is worth a line only after this long without one.


class _ConsoleHandler(logging.Handler):
    """A log handler that prints to standard error. On a terminal it shows progress as a bar."""

    def __init__(self) -> None:
        super().__init__()
        self._started = self._last_print_time = time.monotonic()
        self._is_interactive = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._activity = ""  # the last report of progress that was not a detail
        self.bar = ProgressBar(self._started)

    def emit(self, record: logging.LogRecord) -> None:
        """Print a notice or a note. A record at the DEBUG level is a report of progress."""
        if notice := getattr(record, "notice", None):
            self.print_message(f"{record.getMessage()} [{notice.code}]", "Warning: ", "yellow")
        elif record.levelno > logging.DEBUG:
            self.print_message(record.getMessage())
        else:
            self._show_progress(record)

    def print_message(self, text: str, prefix: str = "", prefix_colour: str | None = None) -> None:
        self.bar.stop()
        self._last_print_time = time.monotonic()
        if self._is_interactive and not os.environ.get("NO_COLOR"):
            prefix = typer.style(prefix, fg=prefix_colour)
        with ignore_broken_pipe(sys.stderr):
            print(prefix + "\n".join(map(escape_controls, text.split("\n"))), file=sys.stderr)

    def _show_progress(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if getattr(record, "is_detail", False):
            text = f"{self._activity}, {text}"
        else:
            self._activity = text
        if self._is_interactive:
            self.bar.show(escape_controls(text), getattr(record, "share_done", None))
        elif time.monotonic() - self._last_print_time > _PROGRESS_INTERVAL_SECONDS:
            has_time_passed = time.monotonic() - self._started >= 1
            self.print_message(f"[{elapsed_text(self._started)}] {text} ..." if has_time_passed else f"{text} ...")


def stop_progress() -> None:
    """Clear any progress bar, so that it does not mix with what is printed to standard output."""
    for handler in logging.getLogger("ratefit").handlers:
        if isinstance(handler, _ConsoleHandler):
            handler.bar.stop()


@contextmanager
def ignore_broken_pipe(stream: Any) -> Iterator[None]:
    """Discard a stream's output once its reader has closed the pipe, as `head` does, so the exit code is unchanged."""
    try:
        yield
        stream.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def with_console_messages(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that its log is printed, its messages name flags, and a fault exits with code 2."""

    @functools.wraps(command)
    def run_command(**arguments: Any) -> None:
        """Run the command with the console's handler attached to the log."""
        logger = logging.getLogger("ratefit")
        handler = _ConsoleHandler()
        original_level = logger.level
        logger.setLevel(logging.DEBUG)
        logger.addHandler(handler)
        try:
            with using_wording(Wording(name_of_argument=flag_for_argument)):
                command(**arguments)
        except (RatefitError, OSError, MemoryError) as error:
            handler.print_message(_describe_error(error), "Error: ", "red")
            raise typer.Exit(EXIT_WRONG_INPUT) from None
        finally:
            handler.bar.stop()
            logger.removeHandler(handler)
            logger.setLevel(original_level)

    return run_command


def _describe_error(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "This machine ran out of memory. Use fewer levels or models, or fit on a cluster with --scheduler."
    if isinstance(error, OSError):
        return f"{error.filename or 'A file'}: {error.strerror or error}. Check the path, permissions and free space."
    return str(error)


def flag_for_argument(argument: str, value: object = None) -> str:
    """Return the command line's spelling of an argument of the Python API, with any value."""
    flag = _IRREGULAR_FLAGS.get(argument, f"--{argument.replace('_', '-')}")
    return flag if value is None else f"{flag} {value}"
