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
