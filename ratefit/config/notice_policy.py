"""The keys that name notices: `fail_on` under `checks`, and `accept`."""

from ratefit.config import schema
from ratefit.config.spec import ConfigOrigin
from ratefit.errors import quoted, suggest_name
from ratefit.notice_codes import CODES, FIT_CODES, OTHER_CODES, NoticeSeverity
from ratefit.notices import NoticePolicy


def notice_policy(top: schema.TopLevel, origin: ConfigOrigin, problems: list[str]) -> NoticePolicy:
    """Return the policy. A code that is misspelt would quietly never fail, so it is added to `problems`."""
    fail_on, accepted = top.checks.fail_on or [], top.accept or {}
    allowed = [*NoticeSeverity, *FIT_CODES]
    for index, name in enumerate(fail_on):
        where = origin.locate(("checks", "fail_on", index))
        if name in OTHER_CODES:
            problems.append(
                f"{where}: `fail_on` checks the fit, and only other commands give {quoted(name)}. Remove it."
            )
        elif name not in allowed:
            problems.append(
                f"{where}: {quoted(name)} is neither a severity nor the code of a notice. {suggest_name(name, allowed)}"
            )
    for code, reason in accepted.items():
        if reason in schema.NULLS:
            problems.append(f"{origin.locate(('accept', code))}: this should give a reason, in words.")
        if code == "check-failed":
            problems.append(
                f"{origin.locate(('accept', code))}: this would turn off all of `fail_on`. Accept the notice that failed "
                "the check instead."
            )
        elif code not in CODES:
            advice = suggest_name(code, CODES)
            problems.append(f"{origin.locate(('accept', code))}: {quoted(code)} is not the code of a notice. {advice}")
    return NoticePolicy(fail_on, accepted)
