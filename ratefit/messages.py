"""How ratefit speaks while it works. The command line shows both loggers; a program may configure them."""

import logging
import re
from collections.abc import Iterable

log = logging.getLogger("ratefit")
progress = logging.getLogger("ratefit.progress").debug


def warn(warnings: Iterable[str | None]) -> None:
    for warning in filter(None, warnings):
        log.warning("%s", warning)


def visible(text: object) -> str:
    """Control characters spelt out, so that a label cannot move the cursor or break a drawing."""
    return re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", lambda match: ascii(match[0])[1:-1], str(text))
