"""The loggers for warnings and for progress. The command line shows both, and a Python program may configure them."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager

from ratefit.errors import RatefitError, with_message

log = logging.getLogger("ratefit")
progress = logging.getLogger("ratefit.progress").debug

_CONTROL_CHARACTER = "[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]"


@contextmanager
def naming_peril(peril: str | None, raising: bool = True) -> Iterator[None]:
    """Put the peril's name before every message that is logged in this context, and before errors if `raising`."""
    if not peril:
        yield
        return

    def add_peril_name(record: logging.LogRecord) -> bool:
        record.msg = f"{peril}: {record.getMessage()}"
        record.args = ()
        return True

    log.addFilter(add_peril_name)
    try:
        yield
    except RatefitError as error:
        raise (with_message(error, f"{peril}: {error}") if raising else error) from None
    finally:
        log.removeFilter(add_peril_name)


def escape_controls(text: object) -> str:
    """Return the text with its control characters escaped, so that a label cannot move the cursor or break a plot."""
    return re.sub(_CONTROL_CHARACTER, lambda match: ascii(match[0])[1:-1], str(text))
