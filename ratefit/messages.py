"""The loggers for warnings and for progress. The command line shows both, and a Python program may configure them."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ratefit.errors import RatefitError, with_message

log = logging.getLogger("ratefit")

_SPAN: ContextVar[tuple[float, float] | None] = ContextVar("span", default=None)  # of the present stage
_CONTROL_CHARACTER = "[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]"


def progress(message: str, *arguments: object, is_detail: bool = False) -> None:
    """Log what is being done now. A detail belongs to the last message that was not one.

    The record also has `is_detail`, and `share_done`, which is the start of the present `stage` or else None.
    """
    span = _SPAN.get()
    extra = {"share_done": span[0] if span else None, "is_detail": is_detail}
    logging.getLogger("ratefit.progress").debug(message, *arguments, extra=extra)


@contextmanager
def stage(start: float, stop: float) -> Iterator[None]:
    """Mark the work in this context as lying between these shares of the job, or of the enclosing stage."""
    outer_start, outer_stop = _SPAN.get() or (0.0, 1.0)
    width = outer_stop - outer_start
    token = _SPAN.set((outer_start + start * width, outer_start + stop * width))
    try:
        yield
    finally:
        _SPAN.reset(token)


@contextmanager
def prefix_messages(prefix: str | None, raising: bool = True) -> Iterator[None]:
    """Put a prefix, such as a peril's name, before each message that is logged here, and before errors if `raising`."""
    if not prefix:
        yield
        return

    def add_prefix(record: logging.LogRecord) -> bool:
        record.msg = f"{prefix}: {record.getMessage()}"
        record.args = ()
        return True

    log.addFilter(add_prefix)
    try:
        yield
    except RatefitError as error:
        raise (with_message(error, f"{prefix}: {error}") if raising else error) from None
    finally:
        log.removeFilter(add_prefix)


def escape_controls(text: object) -> str:
    """Return the text with its control characters escaped, so that a label cannot move the cursor or break a plot."""
    return re.sub(_CONTROL_CHARACTER, lambda match: ascii(match[0])[1:-1], str(text))
