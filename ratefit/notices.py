"""Warnings as data: a notice has a code, a severity, the peril and model that it is about, and its message.

A message first states the finding, and then gives the remedy in sentences of its own, with any config key in
backticks. The report's findings leave those sentences out, so the statement must make sense alone.
"""

import logging
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from ratefit.messages import log
from ratefit.notice_codes import CODES, NoticeSeverity


@dataclass(frozen=True)
class Notice:
    """One warning. `peril` and `model` are None if it is about the whole book, or about no one model."""

    code: str
    severity: NoticeSeverity
    message: str
    peril: str | None = None
    model: str | None = None
    has_location: bool = field(default=False, compare=False)  # the message starts with the file and the line

    def for_model(self, model: str, shown_with: Sequence[str] = ()) -> "Notice":
        """Return the notice with a model's name before its message, or with `shown_with` if several models share it."""
        return replace(self, model=model, message=f"{', '.join(shown_with or [model])}: {self.message}")

    def with_location(self) -> "Notice":
        """Return the notice, marked as one whose message starts with the file and the line."""
        return replace(self, has_location=True)

    def for_peril(self, peril: str | None) -> "Notice":
        """Return the notice with the peril's name before its message. A book without perils has no name to add."""
        return replace(self, peril=peril, message=f"{peril}: {self.message}") if peril else self


def notice(code: str, message: str) -> Notice:
    """Return a notice with the severity that its code has in `notice_codes.py`."""
    return Notice(code, CODES[code], message)


def distinct_messages(notices: Iterable[Notice]) -> list[str]:
    """Return each distinct message once, in order."""
    return list(dict.fromkeys(item.message for item in notices))


def warn(notices: Iterable[Notice | None]) -> None:
    """Log each distinct message once. The log record has the notice itself as its attribute `notice`."""
    notice_by_message = {item.message: item for item in notices if item}
    for message, item in notice_by_message.items():
        log.warning("%s", message, extra={"notice": item})


@contextmanager
def recorded_notices() -> Iterator[list[Notice]]:
    """Yield a list that gains each notice that this thread logs meanwhile."""
    notices: list[Notice] = []
    thread = threading.get_ident()

    def record_notice(record: logging.LogRecord) -> bool:
        logged = getattr(record, "notice", None)
        if logged and record.thread == thread and logged not in notices:
            notices.append(logged)
        return True

    log.addFilter(record_notice)
    try:
        yield notices
    finally:
        log.removeFilter(record_notice)


def warn_of(code: str, message: str) -> None:
    """Log one notice at once, for a command that does not store its notices."""
    warn([notice(code, message)])


@dataclass(frozen=True)
class NoticePolicy:
    """What a config says of notices: which fail the fit, and which have been accepted."""

    fail_on: Sequence[str] = ()  # severities and codes
    accepted: Mapping[str, str] = field(default_factory=dict)  # the user's reason for each accepted code

    def unaccepted(self, notices: Iterable[Notice]) -> list[Notice]:
        return [item for item in notices if item.code not in self.accepted]

    def failures(self, notices: Iterable[Notice]) -> list[Notice]:
        """Return a failed check for each unaccepted code that `fail_on` covers, by name or by its severity."""
        failing_severities = self._failing_severities()
        severity_by_failing_code = {
            item.code: item.severity
            for item in self.unaccepted(notices)
            if item.code in self.fail_on or item.severity in failing_severities
        }
        return [
            notice(
                "check-failed",
                f"A check failed: the fit gave the notice {code} ({severity}). `fail_on` lists it, so remove its "
                "cause, or give a reason under `accept`.",
            )
            for code, severity in severity_by_failing_code.items()
        ]

    def _failing_severities(self) -> list[NoticeSeverity]:
        """Return the lowest severity that `fail_on` names, and all that are above it."""
        severities = list(NoticeSeverity)
        for position, severity in enumerate(severities):
            if severity in self.fail_on:
                return severities[position:]
        return []
