"""This module drafts the severity model and its large-loss cap."""

from typing import NamedTuple

import numpy as np

from ratefit.analysis.diagnostics.large_losses import LossDistribution
from ratefit.arrays import Array
from ratefit.drafting.text import yaml_comment, yaml_line
from ratefit.errors import counted

# These limits count only what has a positive amount.
_MIN_CLAIMS_FOR_TERMS = 200
_MIN_RECORDS_PER_TERM = 10

_CAP_QUANTILE = 0.995
# A cap whose excess is below this share of the total cost is only suggested in a comment.
_MIN_EXCESS_SHARE = 0.02


class SeverityRecords(NamedTuple):
    """The records of a draft's severity, each with its row among the fitted rows, its claims and their amount."""

    rows: Array
    claims: Array
    amounts: Array

    @property
    def with_cost(self) -> "SeverityRecords":
        return SeverityRecords(*(column[self.amounts > 0] for column in self))

    def can_have_terms(self, variable_count: int) -> bool:
        """Return whether there are enough claims with a cost for a severity on this many variables."""
        paid = self.with_cost
        return paid.claims.sum() >= _MIN_CLAIMS_FOR_TERMS and len(paid.rows) >= _MIN_RECORDS_PER_TERM * variable_count


def severity_lines(records: SeverityRecords, variable_names: list[str]) -> list[str]:
    """Return the `severity` section: a gamma model on the frequency's variables, if there are enough claims."""
    has_single_claims = records.claims.max() == 1
    alternatives = "inverse_gaussian, lognormal or pareto" if has_single_claims else "inverse_gaussian"
    terms, terms_reason = variable_names, "a penalised term shrinks to flat where the claim amounts show no effect"
    if not records.can_have_terms(len(variable_names)):
        paid_records = counted(len(records.with_cost.rows), "record")
        terms, terms_reason = [], f"too little data for terms: {paid_records} with a positive claim amount"
    return [
        "severity:",
        yaml_line("family", "gamma", f"its fitted mean follows the observed mean. Compare it with {alternatives}", 2),
        yaml_line("mean", terms, terms_reason, 2),
        yaml_line("std_errors", "robust", "claim amounts usually vary more than a gamma allows", 2),
        _cap_line(LossDistribution.from_amounts(records.amounts, records.claims)),
    ]


def _cap_line(losses: LossDistribution) -> str:
    """Return the line for a round large-loss cap, which is commented out if the excess above the cap is small."""
    cap = losses.rounded_quantile(_CAP_QUANTILE)
    (claims_above,), (excess,), _ = losses.excess_sums(np.array([cap]))
    excess_share = excess / (losses.claims @ losses.cost)
    effect = "no claims are above it"
    if claims_above:
        effect = f"it caps {counted(claims_above, 'claim')}, and the excess is {excess_share:.1%} of the total cost"
    if excess_share < _MIN_EXCESS_SHARE:
        return "  " + yaml_comment(yaml_line("cap", cap, f"not needed: {effect}"))
    return yaml_line("cap", cap, f"near the largest 1 claim in 200: {effect}. The report shows other caps", 2)
