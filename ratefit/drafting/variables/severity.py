"""The draft's model of the cost of a claim, and its cap."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ratefit.analysis.diagnostics.large_losses import LossDistribution
from ratefit.arrays import Array
from ratefit.drafting.columns import Column
from ratefit.drafting.text import comment, line
from ratefit.errors import counted, listed

_ENOUGH, _IN_A_LEVEL = 200, 30  # claims with a cost: for any terms, and in each level of a plain factor
_BELOW_CAP, _WORTH_CAPPING = 0.995, 0.02  # shares of the claims, and of the cost


def severity_lines(
    rows: Array, claims: Array, amounts: Array, variables: Mapping[Column, Mapping[str, Any]]
) -> list[str]:
    """For entries of some claims and their cost, each on one of the rows that the variables have."""
    rows, paid, single = rows[amounts > 0], claims[amounts > 0], claims.max() == 1
    enough = paid.sum() >= _ENOUGH and len(rows) >= 10 * len(variables)
    others = "inverse_gaussian" + ", lognormal or pareto" * bool(single)
    lines = ["severity:", line("family", "gamma", f"its mean keeps to the claims' own. Compare it with {others}", 2)]
    thin = [
        c.name for c, keys in variables.items() if "type" in keys and _least_in_a_level(c, rows, paid) < _IN_A_LEVEL
    ]
    terms = [column.name for column in variables if column.name not in thin and enough]
    reason = "a penalty flattens what the costs do not show"
    if not enough:
        reason = f"{counted(len(rows), 'record')} with a cost are too few for terms"
    elif thin:
        reason += f". Without {listed(thin, 6)}: some level has under {_IN_A_LEVEL} claims"
    lines.append(line("mean", terms, reason, 2))
    lines.append(line("std_errors", "robust", "costs mostly scatter more than a gamma allows", 2))
    return [*lines, _cap(LossDistribution.from_amounts(amounts, claims))]


def _least_in_a_level(column: Column, rows: Array, claims: Array) -> int:
    return int(np.bincount(column.codes[rows], claims, column.codes.max() + 1).min())


def _cap(losses: LossDistribution) -> str:
    cap = losses.rounded_quantile(_BELOW_CAP)
    (claims,), (excess,), _ = losses.excess_sums(np.array([cap]))
    share = excess / (losses.claims @ losses.cost)
    above = f"{counted(claims, 'claim')} above it, whose excess is {share:.1%} of the cost"
    if share < _WORTH_CAPPING:
        return "  " + comment(line("cap", cap, f"not needed: {above}"))
    return line("cap", cap, f"about the largest 1 in 200: {above}. The report shows other caps", 2)
