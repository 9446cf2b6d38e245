"""The tail of the claims' costs, by which to choose a cap."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Z_95, Array
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.parallel.context import submit
from ratefit.parallel.partitions import Remote

_SHARES = (0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 0.999)  # of the claims, below each candidate
_ROUND = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 7.5, 10])
_LEAST = 5  # claims above a threshold, for a mean of their excess


class LossDistribution(NamedTuple):
    """Those with a cost, from the least. A row of several claims stands for that many of their average."""

    cost: Array
    claims: Array

    @classmethod
    def from_amounts(cls, amount: Array, claims: Array, weight: Array | float = 1.0) -> "LossDistribution":
        paid = np.flatnonzero(amount > 0)
        order = paid[np.argsort(amount[paid] / claims[paid], kind="stable")]
        return cls(amount[order] / claims[order], (weight * claims)[order])

    @classmethod
    def from_dataset(cls, policies: Dataset) -> Remote["LossDistribution"]:
        return submit(lambda entries: cls.from_amounts(*np.hstack(entries)), policies.blocks.reduce_remote(_entries))

    def rounded_quantile(self, share: float) -> float:
        value = self.cost[np.searchsorted(np.cumsum(self.claims), share * self.claims.sum())]
        power = 10.0 ** np.floor(np.log10(value))
        return float(f"{power * _ROUND[np.argmin(np.abs(np.log(_ROUND * power / value)))]:.3g}")

    def excess_sums(self, thresholds: Array) -> Array:
        """For each: the claims above it, and the sums of their excess and of its square."""
        tails = np.cumsum((self.claims * self.cost ** np.arange(3)[:, None])[:, ::-1], axis=1)[:, ::-1]
        n, first, second = np.pad(tails, [(0, 0), (0, 1)])[:, np.searchsorted(self.cost, thresholds, side="right")]
        return np.array([n, first - n * thresholds, second - 2 * thresholds * first + n * thresholds**2])

    def cap_table(self, chosen: float | None) -> pd.DataFrame:
        caps = np.unique([*map(self.rounded_quantile, _SHARES), *([chosen] if chosen else [])])
        (claims, excess, _), total = self.excess_sums(caps), self.claims @ self.cost
        shares = {"share_of_claims": claims / self.claims.sum(), "excess": excess, "share_of_cost": excess / total}
        table = pd.DataFrame({"cap": caps, "claims": claims, **shares, "load": total / (total - excess)})
        return table.assign(chosen=caps == chosen).iloc[np.flatnonzero((claims > 0) | (caps == chosen))]

    def mean_excess(self) -> pd.DataFrame:
        """From the median up. It rises in a straight line for a Pareto, and levels off for a gamma."""
        middle = self.cost[np.searchsorted(np.cumsum(self.claims), self.claims.sum() / 2)]
        thresholds = np.geomspace(middle, self.cost[-1], 200)
        claims, excess, squares = self.excess_sums(thresholds)
        thresholds, claims, excess, squares = (each[claims >= _LEAST] for each in (thresholds, claims, excess, squares))
        mean = excess / claims
        margin = np.exp(Z_95 * np.sqrt(np.maximum(squares / claims / mean**2 - 1, 0) / (claims - 1)))
        return pd.DataFrame({"threshold": thresholds, "mean": mean, "lower": mean / margin, "upper": mean * margin})


def _entries(policies: Records) -> list[Array]:
    assert policies.claim_amounts is not None
    row, claims, amount = policies.claim_amounts
    return [np.array([amount, claims, policies.weight[row]])]
