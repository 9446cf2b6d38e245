"""This module estimates the large-loss load, which takes frequency x severity to the whole cost of claims.

The severity is fitted to capped amounts and without nil claims, so

    load = (uncapped amount / capped amount) x (claims with a cost / all claims)

Under `recoveries: net`, the uncapped amount is net of the claims with a negative total, and those count as nil claims.
With development and trend, the amounts and the claims with a cost are the projected ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.tariff.fitted import ClaimCost, FittedTariff


class _ClaimSums(NamedTuple):
    """Weighted sums of four columns: the amount, the claims, the capped amount and the claims with a cost."""

    totals: Array  # of shape (4,)
    cross_products: Array  # of shape (4, 4)


def estimate_claim_costs(
    frequencies: Sequence[FittedTariff], severity: FittedTariff, policies: Dataset, cap: float | None, rebalance: bool
) -> dict[str, ClaimCost]:
    """Return the severity with its load for each frequency model, keyed by that model's name.

    A frequency and a severity that each match their own total need not match the total claim amount when multiplied.
    With `rebalance`, the load is therefore set so that the total premium equals the total uncapped amount.
    """
    sums = policies.blocks.total(_claim_sums, cap)
    actual_amount, claim_count, capped_amount, claims_with_cost = sums.totals.tolist()
    load = actual_amount / capped_amount * claims_with_cost / claim_count
    load_variance = _load_variance(sums)
    costs = {frequency.name: ClaimCost(severity, load, load_variance) for frequency in frequencies}

    usable = [frequency for frequency in frequencies if frequency.model.can_price and severity.model.can_price]
    if not usable:
        return costs
    expected_amounts = policies.blocks.total(_expected_amounts, usable, severity)
    for frequency, expected_amount in zip(usable, expected_amounts, strict=True):
        model_load = actual_amount / expected_amount if rebalance and expected_amount else load
        balance = float(expected_amount * model_load / actual_amount)
        costs[frequency.name] = ClaimCost(severity, float(model_load), load_variance, balance)
    return costs


def load_factors(policies: Dataset, cap: float | None) -> list[float]:
    """Return the three factors of the load: for large losses, for nil claims, and for claims with a negative total."""
    net_amount, claims, capped_amount, claims_with_cost = policies.blocks.total(_claim_sums, cap).totals.tolist()
    gross_amount = policies.blocks.total(_gross_amount)
    return [gross_amount / capped_amount, claims_with_cost / claims, round(net_amount / gross_amount, 12)]


def _gross_amount(policies: Records) -> float:
    amounts = policies.claim_amounts
    assert amounts is not None
    return float(policies.weight[amounts.row] @ amounts.projected.clip(min=0))


def _load_variance(sums: _ClaimSums) -> float:
    """Return what the load adds to the variance of the log premium, by the delta method.

    This is the variance of the log of the mean uncapped amount per claim, less that of the mean capped amount per claim
    with a cost, which the severity's own variance already covers.
    """
    uncapped_gradient, capped_gradient = np.array([[1, -1, 0, 0], [0, 0, 1, -1]]) / sums.totals
    uncapped_variance = uncapped_gradient @ sums.cross_products @ uncapped_gradient
    capped_variance = capped_gradient @ sums.cross_products @ capped_gradient
    return max(float(uncapped_variance - capped_variance), 0.0)


def _claim_sums(policies: Records, cap: float | None) -> _ClaimSums:
    amounts = policies.claim_amounts
    assert amounts is not None
    columns = np.array([amounts.projected, amounts.claims, amounts.capped(cap), amounts.claims_with_cost])
    weight = policies.weight[amounts.row]
    return _ClaimSums(columns @ weight, columns * weight @ columns.T)


def _expected_amounts(policies: Records, frequencies: Sequence[FittedTariff], severity: FittedTariff) -> Array:
    """Return the total of frequency x severity x exposure over a block of policies, for each frequency model."""
    weighted_severity = severity.expected(policies) * policies.weight * policies.exposure
    return np.array([np.nansum(frequency.expected(policies) * weighted_severity) for frequency in frequencies])


def cost_moments(records: Records, cap: float | None = None) -> Array:
    """Return the sums of a block's claim amounts and of their squares, sharing out any amount of several claims."""
    amounts = records.claim_amounts
    assert amounts is not None
    values = amounts.capped(cap)
    return np.asarray([values, values**2 / np.maximum(amounts.claims, 1)] @ records.weight[amounts.row])
