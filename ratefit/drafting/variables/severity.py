"""This module drafts the severity model and its large-loss cap."""

from collections.abc import Mapping

import numpy as np

from ratefit.analysis.diagnostics.large_losses import LossDistribution
from ratefit.arrays import Array
from ratefit.drafting.columns import FileColumn
from ratefit.drafting.text import yaml_comment, yaml_line
from ratefit.drafting.variables.declare import VariableDraft
from ratefit.errors import counted, listed

# These three limits count only what has a positive amount.
_MIN_CLAIMS_FOR_TERMS = 200
_MIN_RECORDS_PER_TERM = 10
_MIN_CLAIMS_PER_PLAIN_LEVEL = 30

_CAP_QUANTILE = 0.995
# A cap whose excess is below this share of the total cost is only suggested in a comment.
_MIN_EXCESS_SHARE = 0.02


def severity_lines(
    rows: Array, claims: Array, amounts: Array, variables: Mapping[FileColumn, VariableDraft]
) -> list[str]:
    """Return the `severity` section: a gamma model on those frequency variables that have enough claims.

    The three arrays have an item for each severity record: its row in the columns of `variables`, its number of
    claims and their total amount.
    """
    has_single_claims = claims.max() == 1
    alternatives = "inverse_gaussian, lognormal or pareto" if has_single_claims else "inverse_gaussian"
    is_paid = amounts > 0
    terms, terms_reason = _choose_terms(rows[is_paid], claims[is_paid], variables)
    return [
        "severity:",
        yaml_line("family", "gamma", f"its fitted mean follows the observed mean. Compare it with {alternatives}", 2),
        yaml_line("mean", terms, terms_reason, 2),
        yaml_line("std_errors", "robust", "claim amounts usually vary more than a gamma allows", 2),
        _cap_line(LossDistribution.from_amounts(amounts, claims)),
    ]


def _choose_terms(rows: Array, claims: Array, variables: Mapping[FileColumn, VariableDraft]) -> tuple[list[str], str]:
    """Return the terms of the severity and the reason for them, from the records with a positive amount."""
    if claims.sum() < _MIN_CLAIMS_FOR_TERMS or len(rows) < _MIN_RECORDS_PER_TERM * len(variables):
        return [], f"too little data for terms: {counted(len(rows), 'record')} with a positive claim amount"
    # Only a plain factor has the key `type`. The other variables are penalised, and so can stand sparse data.
    low_volume_names = [
        column.name
        for column, variable in variables.items()
        if "type" in variable.keys and _fewest_level_claims(column, rows, claims) < _MIN_CLAIMS_PER_PLAIN_LEVEL
    ]
    reason = "a penalised term shrinks to flat where the claim amounts show no effect"
    if low_volume_names:
        reason += (
            f". Left out, for a level with under {_MIN_CLAIMS_PER_PLAIN_LEVEL} claims: {listed(low_volume_names, 6)}"
        )
    return [column.name for column in variables if column.name not in low_volume_names], reason


def _fewest_level_claims(column: FileColumn, rows: Array, claims: Array) -> int:
    return int(np.bincount(column.codes[rows], claims, column.codes.max() + 1).min())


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
