"""The load: what takes frequency x severity to the whole cost, with its large losses and its nil claims."""

from collections.abc import Sequence

import numpy as np

from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.tariff.fitted import ClaimCost, FittedTariff


def estimate_claim_costs(
    frequencies: Sequence[FittedTariff], severity: FittedTariff, policies: Dataset, cap: float | None, rebalance: bool
) -> dict[str, ClaimCost]:
    """For each frequency model. Two halves that each meet their own total need not meet the cost's together."""
    sums, products = policies.blocks.total(_moments, cap)
    actual, claims, capped, with_a_cost = sums.tolist()
    load = actual / capped * with_a_cost / claims
    # What it adds to the variance of the log of a mean cost, over that of the mean capped cost.
    whole, modelled = np.array([[1, -1, 0, 0], [0, 0, 1, -1]]) / sums
    variance = max(float(whole @ products @ whole - modelled @ products @ modelled), 0.0)
    able = [each for each in frequencies if each.model.can_price and severity.model.can_price]
    costs = {each.name: ClaimCost(severity, load, variance) for each in frequencies}
    for each, expected in zip(able, policies.blocks.total(_expected, able, severity) if able else (), strict=True):
        own = actual / expected if rebalance and expected else load
        costs[each.name] = ClaimCost(severity, float(own), variance, float(expected * own / actual))
    return costs


def _moments(policies: Records, cap: float | None) -> tuple[Array, Array]:
    assert policies.claim_amounts is not None
    row, claims, amount = policies.claim_amounts
    columns = np.array([amount, claims, np.minimum(amount, claims * (cap or np.inf)), claims * (amount > 0)])
    return columns @ policies.weight[row], columns * policies.weight[row] @ columns.T


def _expected(policies: Records, frequencies: Sequence[FittedTariff], severity: FittedTariff) -> Array:
    cost = severity.expected(policies) * policies.weight * policies.exposure
    return np.array([np.nansum(each.expected(policies) * cost) for each in frequencies])
