"""Every code of a notice, with its severity. docs/notices.md gives the cause and the remedy of each.

A released code is never renamed, since configs name it under `accept` and `fail_on`.
"""

from enum import StrEnum


class NoticeSeverity(StrEnum):
    """A serious notice means that a premium may be materially wrong."""

    INFO = "info"
    WARNING = "warning"
    SERIOUS = "serious"


_INFO, _WARNING, _SERIOUS = NoticeSeverity

# The codes that `fit` can give, and that `fail_on` can therefore name.
FIT_CODES = {
    # Reading a file
    "encoding-guessed": _WARNING,
    "duplicate-header": _WARNING,
    "header-continued": _WARNING,
    "last-line-unterminated": _WARNING,
    "nul-padding": _WARNING,
    "workbook-errors": _WARNING,
    "spreadsheet-error": _WARNING,
    "thousands-separator": _SERIOUS,
    "shared-missing-code": _WARNING,
    "dates-shifted-by-zone": _SERIOUS,
    # Rows and their roles
    "rows-set-aside": _INFO,
    "claims-set-aside": _INFO,
    "condition-unmet": _WARNING,
    "condition-near-miss": _WARNING,
    "empty-in-condition": _WARNING,
    "empty-claims-as-zero": _WARNING,
    "cover-cut-off": _WARNING,
    "cover-may-end-early": _SERIOUS,
    "overlapping-cover": _SERIOUS,
    "reversals-left-out": _SERIOUS,
    "reversals-unmatched": _SERIOUS,
    "implausible-dates": _SERIOUS,
    "fractional-weights": _WARNING,
    "exposure-unit": _SERIOUS,
    "exposure-counted-twice": _SERIOUS,
    "claims-look-like-money": _SERIOUS,
    "amount-looks-averaged": _SERIOUS,
    "recoveries-added": _SERIOUS,
    "recoveries-left-out": _SERIOUS,
    "only-claims-kept": _SERIOUS,
    "policies-joined-to-claims": _SERIOUS,
    "subtotal-level": _SERIOUS,
    "totals-label": _WARNING,
    # A claims file
    "unmatched-claims": _INFO,
    "many-unmatched-claims": _SERIOUS,
    "claims-left-out-by-where": _INFO,
    "repeated-policy-rows": _WARNING,
    "cover-beyond-claims": _SERIOUS,
    "claim-counts-disagree": _WARNING,
    "payments-look-cumulative": _SERIOUS,
    "duplicate-claims": _SERIOUS,
    "few-duplicate-claims": _WARNING,
    "duplicates-dropped": _INFO,
    "claim-count-ignored": _SERIOUS,
    "few-peril-claims": _WARNING,
    # Rating variables
    "outcome-variable": _SERIOUS,
    "identifier-variable": _WARNING,
    "few-whole-values": _INFO,
    "few-dates": _WARNING,
    "dates-as-numbers": _WARNING,
    "two-spellings": _WARNING,
    "lookalike-levels": _WARNING,
    "ungrouped-levels": _WARNING,
    "label-is-group-name": _WARNING,
    "respelt-level": _WARNING,
    "new-level": _WARNING,
    "outside-clip": _WARNING,
    "priced-beyond-range": _WARNING,
    "missing-coordinates": _WARNING,
    "auto-found-nothing": _INFO,
    # The fit of a model
    "fit-failed": _SERIOUS,
    "mean-does-not-exist": _SERIOUS,
    "method-not-available": _WARNING,
    "no-rate": _WARNING,
    "parameter-at-limit": _INFO,
    "parameter-undetermined": _WARNING,
    "dispersion-held": _WARNING,
    "maximum-on-edge": _WARNING,
    "moment-at-limit": _WARNING,
    "aliased-term": _WARNING,
    "empty-cells": _WARNING,
    "base-without-claims": _WARNING,
    "base-not-declared": _WARNING,
    "monotone-undone": _WARNING,
    "monotone-opposed": _WARNING,
    "penalties-unsettled": _WARNING,
    "no-likelihood": _WARNING,
    "exact-costs": _WARNING,
    "improper-probabilities": _WARNING,
    "infinite-variance": _WARNING,
    "policy-rows-independent": _WARNING,
    "errors-understated": _WARNING,
    "scatter-within-policy": _WARNING,
    "thin-robust-errors": _WARNING,
    "thin-severity-level": _WARNING,
    "heavy-tail": _WARNING,
    # The tariff
    "model-far-out": _SERIOUS,
    "segment-far-out": _SERIOUS,
    "no-sane-model": _SERIOUS,
    "model-passed-over": _WARNING,
    "out-of-balance": _WARNING,
    "rebalanced": _WARNING,
    "premium-out-of-balance": _WARNING,
    "experience-out-of-balance": _WARNING,
    "severity-cannot-price": _SERIOUS,
    "claims-capped": _INFO,
    "uneven-nil-claims": _SERIOUS,
    "fixed-in-one-component": _WARNING,
    "additive-tariff": _WARNING,
    "zero-share-varies": _WARNING,
    "extreme-base-rate": _WARNING,
    "extreme-relativity": _WARNING,
    "weak-penalty": _WARNING,
    "collective-far-out": _WARNING,
    # Checks
    "thin-level": _SERIOUS,
    "balance-beyond-limit": _SERIOUS,
    "check-failed": _SERIOUS,
}

OTHER_CODES = {
    # Drafting a config
    "draft-without-cost": _WARNING,
    "other-money": _WARNING,
    "mixed-currencies": _SERIOUS,
    "large-exposure": _WARNING,
    # Pricing a file
    "date-order-from-fit": _WARNING,
    "rows-passed-over": _WARNING,
    "rows-unpriced": _WARNING,
    "rows-without-cover": _WARNING,
    "beyond-fitted-range": _WARNING,
    "rate-beyond-fit": _WARNING,
    "aliased-rows": _WARNING,
    "history-leading-zeros": _WARNING,
    "history-unrated": _WARNING,
    "history-without-control": _WARNING,
    "claims-from-fit": _WARNING,
    "other-perils": _WARNING,
    "premium-period-assumed": _WARNING,
    "extreme-current-premium": _WARNING,
    "premium-units-differ": _WARNING,
    "rows-not-compared": _WARNING,
    "no-double-lift": _WARNING,
    "premium-column-clash": _WARNING,
    "sql-needs-typed-columns": _WARNING,
    # Experience rating
    "fitted-to-cells": _WARNING,
    "claims-charged-twice": _WARNING,
    "classes-limited": _WARNING,
    "class-at-base": _WARNING,
    "classes-unpriced": _WARNING,
    # Comparing and validating models
    "model-left-out": _WARNING,
    "severities-not-compared": _WARNING,
    "term-not-tested": _WARNING,
    "selection-by-likelihood": _WARNING,
    "rows-not-scored": _WARNING,
    "holdout-at-known-level": _WARNING,
    "holdout-without-history": _WARNING,
    "holdout-seen-before": _WARNING,
    "holdout-far-out": _SERIOUS,
    # The report
    "validation-note": _WARNING,
    "exposure-unpriced": _SERIOUS,
    "cost-set-aside": _SERIOUS,
    "many-rows-set-aside": _WARNING,
    "later-period": _WARNING,
    "not-tested-out-of-sample": _WARNING,
    "no-lift": _WARNING,
    "out-of-sample-balance": _WARNING,
    "level-moves-with-time": _WARNING,
    "predictive-column-left-out": _WARNING,
    "claims-not-proportional": _WARNING,
    "cost-above-premiums": _WARNING,
    "old-premium-better": _WARNING,
    "limit-not-in-tariff": _WARNING,
    "steep-rises": _WARNING,
    "impact-of-other-model": _WARNING,
    "stale-table": _SERIOUS,
    # Run folders and clusters
    "outdated-run": _SERIOUS,
    "uncoded": _WARNING,
    "config-edited": _WARNING,
    "earlier-files-removed": _WARNING,
    "edited-files-left": _WARNING,
    "predictions-not-saved": _WARNING,
    "worker-stopped": _WARNING,
}

CODES = FIT_CODES | OTHER_CODES


CHECK_CODES = ("thin-level", "balance-beyond-limit", "check-failed")  # each makes `fit` exit with 1
