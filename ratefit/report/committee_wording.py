"""Messages as the body of the report shows them to a pricing committee: with no config key, flag, command or path.

A notice states its finding first, and then its remedy in sentences that name keys or flags. The body leaves out each
sentence that names one, and the audit trail has the notice in full. If the finding itself names one, as it may in a run
that an earlier version stored, a fixed headline for the notice's code takes its place.
"""

import re

from ratefit.notices import Notice
from ratefit.report.tables.formats import format_conditions

_QUOTED_LABEL = re.compile(r'"[^"]*"')
_SENTENCE_BREAK = re.compile(r"(?<=[.?])\s+(?=[A-Z`\"]|--[a-z])")
_TECHNICAL_TEXT = re.compile(
    r"""
    `                                   # a config key, an argument or a command
    | (?<![\w-])--[a-z]                 # a flag
    | \bratefit\.\w                     # a Python call
    | \bratefit\ (init|fit|compare|bonus-malus|anova|select|diagnose|validate|indicate)\b
    | \bratefit\ (impact|report|export|predict|monitor|scale)\b
    | (?<!\S)(\.{0,2}|~)/\w             # the start of a path
    | (?<!\S)[A-Za-z]:\\
    | \.(?i:csv|tsv|txt|dat|psv|xls[xmb]?|ods|parquet|pq|json|ya?ml|html|png|sql|gz|bz2|xz|zst|zip)\b
    """,
    re.VERBOSE,
)

_HEADLINES = {
    # Reading a file
    "encoding-guessed": "The text encoding of a data file had to be guessed.",
    "duplicate-header": "A data file has the same column heading more than once.",
    "header-continued": "A line of a data file was taken as part of its header, and not as a record.",
    "last-line-unterminated": "A data file may have been cut short, as its last line is unfinished.",
    "nul-padding": "A data file may have been cut short, as it ends in empty bytes.",
    "workbook-errors": "The data has spreadsheet error values, which were read as empty cells.",
    "spreadsheet-error": "The data has spreadsheet error values.",
    "shared-missing-code": "One code is taken as a missing value in several columns, and may be a true value in some.",
    "dates-shifted-by-zone": "Some dates may be a day out, as their times seem to be in another time zone.",
    # Rows and their roles
    "implausible-dates": "Some dates cannot be right, such as a birth in the future or a placeholder.",
    "cover-may-end-early": "Some cover seems to have been cancelled, but counts as exposure until its expiry.",
    "overlapping-cover": "Some rows of one policy cover the same days, so the rates may be too low.",
    "reversals-left-out": "Cancellations were left out, but not the cover that they cancel, so the rates are too low.",
    "reversals-unmatched": "Some cancellations have no cover to be netted against, so the rates may be too low.",
    "condition-unmet": "A condition that selects the rows names a value that no row has.",
    "condition-near-miss": "Some rows fail a condition only by the way that a value is written.",
    "empty-in-condition": "Some rows have no value in a column that selects the rows.",
    "empty-claims-as-zero": "Empty claim counts were taken as no claim.",
    "cover-cut-off": "Some cover was cut off at a fixed date.",
    "fractional-weights": "The record weights are fractional, so they may really be exposure.",
    "exposure-unit": "The exposure may not be in the unit that was declared.",
    "exposure-counted-twice": "Exposure is counted twice, so the rates are wrong.",
    "policies-joined-to-claims": "Only the policies with a claim have repeated rows.",
    "many-rows-set-aside": "A material share of the rows was not fitted.",
    # A claims file
    "repeated-policy-rows": "Some policy rows repeat an earlier row's key and period.",
    "cover-beyond-claims": "Much of the cover lies outside the period of the claims, so the premiums may be too low.",
    "claim-counts-disagree": "The claim counts on the policies disagree with the claims file.",
    "payments-look-cumulative": "Payments that were added up look like running totals, so the cost may be too high.",
    "duplicate-claims": "Some claims seem to be listed twice, so the premiums may be too high.",
    "few-duplicate-claims": "A few claims seem to be listed twice.",
    "duplicates-dropped": "Some claims were listed twice, and the copies were left out.",
    "claim-count-ignored": "Each row of the claims is counted as one claim, but some seem to stand for several.",
    # Claim amounts
    "recoveries-added": "Recoveries seem to be added to the cost, so the premiums may be too high.",
    "recoveries-left-out": "Recoveries were left out, so the premiums are above the net cost.",
    "recoveries-unused": "The data has recoveries that may not have been taken off the cost.",
    "placeholder-amount": "A claim amount looks like a placeholder, and makes up a material share of the cost.",
    "dominant-claim": "One claim makes up a large share of the cost.",
    # Rating variables
    "ungrouped-levels": "Some levels of a grouped variable were given no group.",
    "label-is-group-name": "A level was taken for the group that has the same name.",
    "respelt-level": "A level is spelt differently from the same level in the fit.",
    "new-level": "The data has a level that the fit did not see.",
    "outside-clip": "Some values lie outside the bounds of their variable, and were moved to the nearest bound.",
    # The fit of a model
    "fit-failed": "The fit failed.",
    "method-not-available": "The estimation method is not available for this family, so maximum likelihood was used.",
    "monotone-opposed": "A smooth that must be monotone is flat, as the claims run the other way.",
    "policy-rows-independent": "The model treats the rows of a policy as independent.",
    "errors-understated": "The standard errors may be far too small.",
    # The tariff
    "model-far-out": "The model's expected total is far from the actual total.",
    "out-of-balance": "The model's expected total differs from the actual total.",
    "rebalanced": "The model's expected total differs from the actual total, so an off-balance factor is applied.",
    "premium-out-of-balance": "The total premium differs from the actual cost.",
    # Checks
    "thin-level": "A check failed: some levels have fewer claims than are required.",
    "balance-beyond-limit": "A check failed: the A/E is further from 100% than is allowed.",
    "check-failed": "A check failed: the fit gave a notice that is not allowed.",
    # The report
    "validation-note": "The validation comes with a qualification.",
}


def notice_for_committee(notice: Notice) -> str:
    """Return a notice's message without the sentences that name a config key, a flag, a command or a path."""
    prefix, text = _split_prefix(notice)
    finding, *others = split_sentences(text)
    others = [sentence for sentence in others if not _is_technical(sentence)]
    if not _is_technical(finding):
        return prefix + " ".join([finding, *others])
    headline = _HEADLINES.get(notice.code, f'There is a notice of the kind "{notice.code.replace("-", " ")}".')
    if prefix:
        headline = headline[0].lower() + headline[1:]
    return prefix + " ".join([headline, *others, "The audit trail has the details."])


def text_for_committee(text: str) -> str:
    """Return the sentences of a text that name no config key, flag, command or path. There may be none."""
    return " ".join(sentence for sentence in split_sentences(text) if not _is_technical(sentence))


def scheme_for_committee(scheme: str) -> str:
    """Return a validation's `scheme` without the name of any hold-out file."""
    return "hold-out on separate data" if scheme.startswith("hold-out on ") else format_conditions(scheme)


def split_sentences(text: str) -> list[str]:
    """Return the sentences of a message. A full stop within a quoted label ends no sentence."""
    sentences = []
    start = 0
    for sentence_break in _SENTENCE_BREAK.finditer(_mask_labels(text)):
        sentences.append(text[start : sentence_break.start()])
        start = sentence_break.end()
    return [*sentences, text[start:]]


def _split_prefix(notice: Notice) -> tuple[str, str]:
    """Return the names of the peril and the models that start a message, and the rest of the message."""
    text = notice.message
    if notice.peril:
        text = text.removeprefix(f"{notice.peril}: ")
    names, separator, rest = text.partition(": ")
    if separator and notice.model in names.split(", "):
        text = rest
    return notice.message.removesuffix(text), text


def _is_technical(sentence: str) -> bool:
    return bool(_TECHNICAL_TEXT.search(_mask_labels(sentence)))


def _mask_labels(text: str) -> str:
    """Return a text of the same length with the user's quoted labels hidden, since they may hold any characters."""
    return _QUOTED_LABEL.sub(lambda label: '"' + "x" * (len(label[0]) - 2) + '"', text)
