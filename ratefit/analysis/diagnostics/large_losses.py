"""Summarise the tail of the claim amounts, to help choose a large-loss cap."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Z_95, Array
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.parallel.context import submit
from ratefit.parallel.partitions import Remote

_CANDIDATE_CAP_QUANTILES = (0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 0.999)
_ROUND_MANTISSAS = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 7.5, 10])
_MEAN_EXCESS_THRESHOLDS = 200  # points on the plot
_MIN_CLAIMS_ABOVE_THRESHOLD = 5  # with fewer, no mean excess is given


class LossDistribution(NamedTuple):
    """The empirical distribution of the claim amounts, without the nil claims.

    A row with several claims stands for that many claims of their average amount.
    """

    cost: Array  # the amount of one claim, in ascending order
    claims: Array  # the number of claims of that amount

    @classmethod
    def from_amounts(cls, amount: Array, claims: Array, weight: Array | float = 1.0) -> "LossDistribution":
        """Return the distribution of rows that each have a total amount, a number of claims and a weight."""
        paid = np.flatnonzero(amount > 0)
        order = paid[np.argsort(amount[paid] / claims[paid], kind="stable")]
        return cls(amount[order] / claims[order], (weight * claims)[order])

    @classmethod
    def from_dataset(cls, policies: Dataset) -> Remote["LossDistribution"]:
        """Return the distribution of a book's claims. On a cluster it stays with the workers."""
        blocks = policies.blocks.reduce_remote(_block_amounts)
        return submit(lambda amounts: cls.from_amounts(*np.hstack(amounts)), blocks)

    def rounded_quantile(self, probability: float) -> float:
        """Return the round number that is nearest to a quantile on the log scale."""
        quantile = self._quantile(probability)
        power_of_ten = 10.0 ** np.floor(np.log10(quantile))
        nearest = np.argmin(np.abs(np.log(_ROUND_MANTISSAS * power_of_ten / quantile)))
        return float(f"{power_of_ten * _ROUND_MANTISSAS[nearest]:.3g}")

    def excess_sums(self, thresholds: Array) -> Array:
        """Return the number of claims above each threshold, their total excess, and the sum of its squares.

        The result has shape (3, thresholds).
        """
        # Row k holds the sum of cost^k over the claims from each position upwards. A last column stands for no claims.
        tail_sums = np.cumsum((self.claims * self.cost ** np.arange(3)[:, None])[:, ::-1], axis=1)[:, ::-1]
        first_above = np.searchsorted(self.cost, thresholds, side="right")
        count, total, squares = np.pad(tail_sums, [(0, 0), (0, 1)])[:, first_above]
        return np.array([count, total - count * thresholds, squares - 2 * thresholds * total + count * thresholds**2])

    def cap_table(self, chosen_cap: float | None) -> pd.DataFrame:
        """Return the claims limited, the excess and the large-loss load under some round caps, and any chosen cap."""
        candidates = [self.rounded_quantile(probability) for probability in _CANDIDATE_CAP_QUANTILES]
        if chosen_cap:
            candidates.append(chosen_cap)
        caps = np.unique(candidates)
        claims, excess, _ = self.excess_sums(caps)
        total_cost = self.claims @ self.cost
        table = pd.DataFrame(
            {
                "cap": caps,
                "claims": claims,
                "share_of_claims": claims / self.claims.sum(),
                "excess": excess,
                "share_of_cost": excess / total_cost,
                "load": total_cost / (total_cost - excess),
                "chosen": caps == chosen_cap,
            }
        )
        return table.iloc[np.flatnonzero((claims > 0) | (caps == chosen_cap))]

    def mean_excess(self) -> pd.DataFrame:
        """Return the mean excess function, E[X - u | X > u], with 95% limits, for thresholds u from the median up.

        It rises in a straight line for a Pareto, and levels off for a gamma. The limits are normal on the log scale.
        """
        thresholds = np.geomspace(self._quantile(0.5), self.cost[-1], _MEAN_EXCESS_THRESHOLDS)
        claims, excess, squares = self.excess_sums(thresholds)
        has_enough = claims >= _MIN_CLAIMS_ABOVE_THRESHOLD
        thresholds, claims, excess, squares = (column[has_enough] for column in (thresholds, claims, excess, squares))
        mean = excess / claims
        squared_cv = np.maximum(squares / claims / mean**2 - 1, 0)
        margin = np.exp(Z_95 * np.sqrt(squared_cv / (claims - 1)))
        return pd.DataFrame({"threshold": thresholds, "mean": mean, "lower": mean / margin, "upper": mean * margin})

    def _quantile(self, probability: float) -> float:
        return float(self.cost[np.searchsorted(np.cumsum(self.claims), probability * self.claims.sum())])


def _block_amounts(policies: Records) -> list[Array]:
    amounts = policies.claim_amounts
    assert amounts is not None
    return [np.array([amounts.trended, amounts.claims, policies.weight[amounts.row]])]
