"""Give notice codes to the warnings of formats 1 and 2, which stored each warning as text alone.

The patterns describe what those releases wrote, so they never change. A new notice code needs no pattern.
"""

import re
from collections.abc import Collection, Iterable
from dataclasses import replace

from ratefit.notices import Notice, notice

# These are the notices on a model's overall A/E. In format 1 they gave wrong advice.
BALANCE_CODES = ("out-of-balance", "rebalanced", "model-far-out")

# The first pattern that is found gives the code.
_PATTERNS = {
    "encoding-guessed": r"is not UTF-8, and was read as",
    "duplicate-header": r"the header has .* more than once",
    "header-continued": r"is taken as more of the header",
    "last-line-unterminated": r"the last line has no line end",
    "nul-padding": r"NUL bytes?, passed over here",
    "workbook-errors": r"has error values such as",
    "spreadsheet-error": r"is a spreadsheet's error value",
    "thousands-separator": r"that mark groups thousands",
    "shared-missing-code": r"`missing` takes .* for no value in",
    "rows-set-aside": r"^Set aside [\d,]+ rows? with",
    "claims-set-aside": r"^Set aside .*, with cover that is not fitted",
    "condition-unmet": r"`where` has .*, but no row has",
    "condition-near-miss": r"though it looks like its value",
    "empty-in-condition": r"the cell is empty, so `",
    "empty-claims-as-zero": r"an empty cell is taken as no claim",
    "cover-cut-off": r"cover is cut off at",
    "fractional-weights": r"has fractional `weights`",
    "exposure-unit": r"^The exposure .* runs from",
    "exposure-counted-twice": r"time on risk counts twice",
    "claims-look-like-money": r"looks like money, not a count",
    "amount-looks-averaged": r"looks like the average cost of a row",
    "only-claims-kept": r"^Every record has a claim once",
    "policies-joined-to-claims": r"repeats only on rows with a claim",
    "subtotal-level": r"so its rows look like subtotals",
    "totals-label": r"If its rows are subtotals, delete them",
    "unmatched-claims": r"^Left out .*, or 0\.[0-5]% of .*, that match no policy",
    "many-unmatched-claims": r"^Left out .*, that match no policy",
    "claims-left-out-by-where": r"^`where` leaves",
    "repeated-policy-rows": r"repeats an earlier row's key and period",
    "cover-beyond-claims": r"of the cover lies (before|after)",
    "claim-counts-disagree": r"The counts come from the claims file",
    "payments-look-cumulative": r"^`id` adds",
    "few-peril-claims": r"with a cost, so its premium is unsure",
    "outcome-variable": r"looks like an outcome",
    "identifier-variable": r"If it is an identifier, take it out",
    "few-whole-values": r"whole values, and is fitted as a slope",
    "few-dates": r"dates, and is fitted as a",
    "dates-as-numbers": r"looks like dates written as numbers",
    "two-spellings": r"spells a value in two ways",
    "lookalike-levels": r"has levels that differ only in case",
    "ungrouped-levels": r"gives no group for",
    "label-is-group-name": r"is taken for the group of that name",
    "respelt-level": r"that the fit spelt another way",
    "new-level": r"a level that the fit did not see",
    "outside-clip": r"lies outside `clip`",
    "priced-beyond-range": r"is priced at .*, beyond its fitted range",
    "missing-coordinates": r"are drawn towards the collective",
    "auto-found-nothing": r"^`auto` found no difference",
    "fit-failed": r"^the fit failed",
    "mean-does-not-exist": r"where the mean does not exist",
    "method-not-available": r"its family has no `method",
    "no-rate": r"^(there are no claims in|the additive rate is 0)",
    "parameter-at-limit": r"^(there is no overdispersion|there are no excess zeros|the costs have no heavy tail)",
    "parameter-undetermined": r"^the (dispersion|zero share runs to 1 or) cannot be estimated",
    "dispersion-held": r"the dispersion is held at the Poisson's",
    "maximum-on-edge": r"where the family's probabilities end",
    "moment-at-limit": r"the moment estimate lies outside",
    "aliased-term": r"^in the \w+, .* is aliased",
    "empty-cells": r"left out as aliased, and never priced",
    "base-without-claims": r"^the base level .* has no claims",
    "base-not-declared": r"its fixed values hold at the base level",
    "monotone-undone": r"^only the main effect of",
    "monotone-opposed": r"as the claims run against",
    "penalties-unsettled": r"strengths had not settled",
    "no-likelihood": r"some records have probability 0",
    "exact-costs": r"^it fits the costs of",
    "improper-probabilities": r"its probabilities miss a sum of 1",
    "infinite-variance": r"^the variance is infinite",
    "policy-rows-independent": r"^it treats the rows of a `policy` as independent\.$",
    "errors-understated": r"may be far too small",
    "scatter-within-policy": r"the counts scatter too much within",
    "thin-robust-errors": r"^too few records stand behind",
    "thin-severity-level": r"rests on few claims in",
    "heavy-tail": r"^with so heavy a tail",
    "model-far-out": r"model this far out should not price",
    "segment-far-out": r"^it is far out for a large part",
    "no-sane-model": r"has a sane level",
    "model-passed-over": r"^Passed over: ",
    "out-of-balance": r"^its balance is",
    "rebalanced": r"^the fit's own balance is",
    "premium-out-of-balance": r"^its premiums come to",
    "experience-out-of-balance": r"^with their histories",
    "severity-cannot-price": r"^The premiums are empty, as the severity",
    "claims-capped": r"^The cap of",
    "uneven-nil-claims": r"of the claims are nil for",
    "fixed-in-one-component": r"is not the fixed one",
    "additive-tariff": r"^the tariff is additive",
    "zero-share-varies": r"^the zero share varies",
    "extreme-base-rate": r"is for slopes at 0",
    "extreme-relativity": r"hold its curve down",
    "weak-penalty": r"Its penalty is too weak",
    "collective-far-out": r"would take the collective rate",
    "thin-level": r"^Check `min_level_claims` failed",
    "balance-beyond-limit": r"^Check `max_balance_error`",
}


def notice_from_text(text: str) -> Notice:
    """Return the notice for a stored warning. The text must not start with the names of a peril or of models."""
    # A user's own labels stand in quotes, and must not be taken for ratefit's words.
    without_labels = re.sub(r'"[^"]*"', '""', text)
    code = next((code for code, pattern in _PATTERNS.items() if re.search(pattern, without_labels)), "uncoded")
    return notice(code, text)


def run_notices_from_text(warnings: Iterable[str], models: Collection[str], peril: str | None) -> list[Notice]:
    """Return the notices for the stored warnings of one peril.

    A warning that starts with the names of models, as in "nbi, pig: ...", gives a notice for each of those models.
    """
    notices = []
    for message in warnings:
        prefix, _, text = message.partition(": ")
        names = prefix.split(", ")
        if set(names) <= set(models):
            notices += [replace(notice_from_text(text), message=message, peril=peril, model=name) for name in names]
        else:
            notices.append(replace(notice_from_text(message), peril=peril))
    return notices
