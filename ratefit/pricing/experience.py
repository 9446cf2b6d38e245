"""Each policyholder's own experience factor: the mean of their risk level, given their history."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ratefit import special
from ratefit.arrays import Array
from ratefit.data.partitions import Partitions
from ratefit.data.records import Records
from ratefit.engine.block import Block
from ratefit.engine.fitted_model import FittedModel
from ratefit.pricing.bonus_malus import posterior_mean
from ratefit.pricing.tariff import BALANCE_WARNING, Tariff


def rebalancing_warning(tariff: Tariff) -> str | None:
    # The likelihood's own equation for the intercept makes the sum of mean x E[z | claims] equal the claims.
    if abs(tariff.rebalance_factor - 1) <= BALANCE_WARNING:
        return None
    return (
        f"{tariff.name}: `rebalance` scales experience-rated premiums by {tariff.rebalance_factor:.4g} too, though a "
        "history already corrects much of the fit's imbalance. Their total may be off by as much. For renewals "
        "with a history, use a run without `rebalance`."
    )


@dataclass(frozen=True)
class Histories:
    model: FittedModel
    policies: pd.Index
    claims: Array
    expected: Array  # by the fit itself, never rebalanced; NaN if some row has no rate
    others: list[Array]

    @classmethod
    def of(cls, model: FittedModel, history: Partitions[Records]) -> "Histories":
        """`history` must have its rows together by policy."""
        policies, claims, expected, *others = map(np.concatenate, zip(*history.total(_sums, model), strict=True))
        return cls(model, pd.Index(policies), claims, expected, others)

    def find(self, records: Records) -> Array:
        """Each row's history, or -1 for a newcomer."""
        assert records.policy_ids is not None
        return np.asarray(self.policies.get_indexer(records.policy_ids.to_numpy(zero_copy_only=False))[records.policy])

    def factors(self, found: Array) -> Array:
        factor = np.where(found < 0, 1.0, np.nan)
        rows = np.flatnonzero((found >= 0) & ~np.isnan(self.expected[found]))
        own = found[rows]
        others = (other[own] for other in self.others)
        factor[rows] = posterior_mean(self.model.family, self.claims[own], np.log(self.expected[own]), *others)
        return factor

    def log_predictive(self, found: Array, claims: Array, mean: Array) -> Array:
        """log P(claims | history), for rows that have one: the total's probability, and a binomial split."""
        family, past, before = self.model.family, self.claims[found], self.expected[found]
        others, total = [other[found] for other in self.others], before + mean
        joint = family.log_probability(past + claims, *family.clip(np.log(total), *others))
        choices = special.gammaln(past + claims + 1) - special.gammaln(past + 1) - special.gammaln(claims + 1)
        split = choices + special.xlogy(past, before / total) + special.xlogy(claims, mean / total)
        return np.asarray(joint + split - family.log_probability(past, *family.clip(np.log(before), *others)))


def _sums(records: Records, model: FittedModel) -> list[list[Array]]:
    records = replace(records, risks=records.risks.completed(model.variables))
    assert records.policy_ids is not None
    block = Block(records, model)
    log_rate, *others = model.predictors(records.risks, block.designs)
    unknown = np.isnan([log_rate, *others]).any(axis=0)
    expected = records.by_unit(np.where(unknown, np.nan, np.exp(log_rate)) * records.size(model.offset))
    # As in a panel fit, a policy's dispersion predictor is the exposure-weighted mean of its rows'.
    exposure = records.by_unit(records.exposure)
    pooled = [records.by_unit(records.exposure * x) / exposure for x in block.row_predictors(model.coefficients)[1:]]
    return [[records.policy_ids.to_numpy(zero_copy_only=False), records.by_unit(records.response), expected, *pooled]]
