"""How ratefit speaks while it works. The command line shows both loggers; a program may configure them."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager

from ratefit.errors import RatefitError, with_message

log = logging.getLogger("ratefit")
progress = logging.getLogger("ratefit.progress").debug


@contextmanager
def naming_peril(peril: str | None, raising: bool = True) -> Iterator[None]:
    """Have whatever is said or raised meanwhile name the peril, if there is one."""
    if not peril:
        yield
        return

    def named(record: logging.LogRecord) -> bool:
        record.msg, record.args = f"{peril}: {record.getMessage()}", ()
        return True

    log.addFilter(named)
    try:
        yield
    except RatefitError as error:
        raise (with_message(error, f"{peril}: {error}") if raising else error) from None
    finally:
        log.removeFilter(named)


def escape_controls(text: object) -> str:
    """Control characters spelt out, so that a label cannot move the cursor or break a drawing."""
    return re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", lambda match: ascii(match[0])[1:-1], str(text))
