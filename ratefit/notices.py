"""Warnings as data: a notice has a code, a severity, the peril and model that it is about, and its message."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from ratefit.messages import log
from ratefit.notice_codes import CODES, NoticeSeverity


@dataclass(frozen=True)
class Notice:
    code: str
    severity: NoticeSeverity
    message: str
    peril: str | None = None
    model: str | None = None
    has_location: bool = field(default=False, compare=False)  # its message starts with the file and the line

    def for_model(self, model: str, shown_with: Sequence[str] = ()) -> "Notice":
        """Return it with the model's name before its message, or the names of all the models that it is shown with."""
        return replace(self, model=model, message=f"{', '.join(shown_with or [model])}: {self.message}")

    def for_peril(self, peril: str | None) -> "Notice":
        """Return it with the peril's name before its message. A book without perils has no name to add."""
        return replace(self, peril=peril, message=f"{peril}: {self.message}") if peril else self


def notice(code: str, message: str) -> Notice:
    """Return a notice with the severity that its code has in `notice_codes.py`."""
    return Notice(code, CODES[code], message)


def distinct_messages(notices: Iterable[Notice]) -> list[str]:
    """Return each distinct message once, in order."""
    return list(dict.fromkeys(each.message for each in notices))


def warn(notices: Iterable[Notice | None]) -> None:
    """Log each distinct message once. The log record has the notice itself as its attribute `notice`."""
    for message, each in {each.message: each for each in notices if each}.items():
        log.warning("%s", message, extra={"notice": each})


def warn_of(code: str, message: str) -> None:
    warn([notice(code, message)])


@dataclass(frozen=True)
class NoticePolicy:
    """What a config says of notices: which fail the fit, and which have been accepted."""

    fail_on: Sequence[str] = ()  # severities and codes
    accepted: Mapping[str, str] = field(default_factory=dict)  # the reason for each code

    def unaccepted(self, notices: Iterable[Notice]) -> list[Notice]:
        return [each for each in notices if each.code not in self.accepted]

    def failures(self, notices: Iterable[Notice]) -> list[Notice]:
        """Return a failed check for each code that `fail_on` covers. A severity covers those above it too."""
        severities = list(NoticeSeverity)
        least = min((severities.index(each) for each in severities if each in self.fail_on), default=len(severities))
        failing = {
            each.code: each.severity
            for each in self.unaccepted(notices)
            if each.code in self.fail_on or each.severity in severities[least:]
        }
        return [
            notice(
                "check-failed",
                f"Check `fail_on` failed: the fit gave the notice `{code}` ({severity}). Remove its cause, or "
                "give a reason under `accept`.",
            )
            for code, severity in failing.items()
        ]
