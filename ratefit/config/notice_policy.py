"""This module reads and checks the two keys that name notices: `fail_on` under `checks`, and `accept`."""

from ratefit.config import schema
from ratefit.config.section import YAML_NULLS
from ratefit.config.spec import ConfigOrigin
from ratefit.errors import quoted, suggest_name
from ratefit.notice_codes import CODES, FIT_CODES, OTHER_CODES, NoticeSeverity
from ratefit.notices import NoticePolicy


def notice_policy(top: schema.TopLevel, origin: ConfigOrigin, faults: list[str]) -> NoticePolicy:
    """Return which notices fail the fit, and which are accepted.

    A code that is misspelt is added to `faults`, because its check would otherwise pass silently on every run.
    """
    fail_on = top.checks.fail_on or []
    accepted = top.accept or {}
    allowed_names = [*NoticeSeverity, *FIT_CODES]
    for index, name in enumerate(fail_on):
        location = origin.locate(("checks", "fail_on", index))
        if name in OTHER_CODES:
            faults.append(
                f"{location}: `fail_on` checks the fit, and only other commands give {quoted(name)}. Remove it."
            )
        elif name not in allowed_names:
            advice = suggest_name(name, allowed_names)
            faults.append(f"{location}: {quoted(name)} is neither a severity nor the code of a notice. {advice}")
    for code, reason in accepted.items():
        location = origin.locate(("accept", code))
        if reason in YAML_NULLS:
            faults.append(f"{location}: this should give a reason, in words.")
        if code == "check-failed":
            faults.append(
                f"{location}: this would turn off all of `fail_on`. Accept the notice that failed the check instead."
            )
        elif code not in CODES:
            faults.append(f"{location}: {quoted(code)} is not the code of a notice. {suggest_name(code, CODES)}")
    return NoticePolicy(fail_on, accepted)
