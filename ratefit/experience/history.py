"""Each policyholder's own experience factor: the mean of their risk level, given their history."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.glm.likelihood.risk_process import PolicyTotals, policy_totals
from ratefit.glm.result import FittedModel
from ratefit.notices import notice
from ratefit.parallel.context import submit
from ratefit.parallel.partitions import Partitions, Remote
from ratefit.tariff.fitted import BALANCE_TOLERANCE, FittedTariff

_HALF_LIVES = (0.25, 1e4)  # years. With a shorter one, a day of history would show in the price.


class PolicyExperience(NamedTuple):
    """An entry for each policy."""

    history: PolicyTotals  # its mean is the fit's own, and NaN if some row has no rate
    years: Array

    def take(self, policies: Array) -> "PolicyExperience":
        return PolicyExperience(self.history.take(policies), self.years[policies])

    def rebalanced_history(self, tariff: FittedTariff) -> PolicyTotals:
        """Return the history, with as much of the off-balance factor in its mean as is left after its years."""
        return self.history._replace(mean=self.history.mean * tariff.off_balance_after(self.years))

    def experience_factors(self, tariff: FittedTariff) -> Array:
        """Return what multiplies each policy's a priori premium."""
        factor, known = np.full(len(self.years), np.nan), ~np.isnan(self.history.mean)
        factor[known] = self.rebalanced_history(tariff).take(known).posterior_mean(tariff.model.family)
        return np.asarray(factor * tariff.off_balance_after(self.years) / tariff.rebalance_factor)


@dataclass(frozen=True)
class PolicyHistories:
    tariff: FittedTariff
    policies: pd.Index
    experience: PolicyExperience

    @classmethod
    def from_records(cls, tariff: FittedTariff, history: Partitions[Records]) -> Remote["PolicyHistories"]:
        """`history` must have its rows together by policy."""

        def joined(blocks: list[list[Array]]) -> "PolicyHistories":
            policies, years, *history = (np.concatenate(each, axis=-1) for each in zip(*blocks, strict=True))
            return cls(tariff, pd.Index(policies), PolicyExperience(PolicyTotals(*history), years))

        return submit(joined, history.reduce_remote(_named, tariff.model))

    def find(self, records: Records) -> Array:
        """Each row's history, or -1 for a newcomer."""
        assert records.policy_ids is not None
        return np.asarray(self.policies.get_indexer(records.policy_ids.to_numpy(zero_copy_only=False))[records.policy])

    def count_leading_zero_matches(self, records: Records, rows: Array) -> int:
        """How many of these rows have a history under a number with more or fewer leading zeros."""
        assert records.policy_ids is not None and records.policy is not None
        new = records.policy_ids.take(records.policy[rows])
        return int(pc.is_in(pc.utf8_ltrim(new, "0"), self._unpadded).true_count) if len(new) else 0

    @cached_property
    def _unpadded(self) -> pa.Array:
        return pc.utf8_ltrim(pa.array(self.policies.to_numpy(object), pa.string()), "0")

    def take(self, found: Array) -> PolicyExperience:
        return self.experience.take(found)

    def experience_factors(self, found: Array) -> Array:
        factor = np.ones(len(found))
        factor[found >= 0] = self.take(found[found >= 0]).experience_factors(self.tariff)
        return factor


def with_off_balance_half_life(tariff: FittedTariff, dataset: Dataset) -> FittedTariff:
    """The rebalancing fades with a history, as slowly as keeps the fitted policies' total near their claims.

    Where a few large policies made the fit's imbalance, their own histories mend it, and the many small ones would
    still carry a factor that they never earned.
    """
    law = tariff.model.family.law
    if tariff.rebalance_factor == 1 or not dataset.roles.policy or not law or not law.is_loaded:
        return tariff
    policies = dataset.blocks.map(lambda records, model: (_past(records, model), records.unit_weight()), tariff.model)

    def balance(half_life: float) -> float:
        return policies.total(_rated_claims, replace(tariff, off_balance_half_life=half_life)) / dataset.response

    if abs((unfaded := balance(np.inf)) - 1) <= BALANCE_TOLERANCE:
        return tariff
    wanted, (short, long) = 1 + np.copysign(BALANCE_TOLERANCE, unfaded - 1), map(balance, _HALF_LIVES)
    if (short - wanted) * (long - wanted) <= 0:
        from scipy.optimize import brentq

        found = brentq(lambda log: balance(np.exp(log)) - wanted, *np.log(_HALF_LIVES), xtol=1e-9)
        return replace(tariff, off_balance_half_life=float(np.exp(found)))
    half_life, best = min((_HALF_LIVES[0], short), (np.inf, unfaded), key=lambda each: abs(each[1] - 1))
    warning = notice(
        "experience-out-of-balance",
        f"with their histories, the fitted policies are rated at {best:.3g} times their actual claims.",
    )
    return replace(tariff, off_balance_half_life=half_life).with_notices(
        [warning] * bool(abs(best - 1) > 1.5 * BALANCE_TOLERANCE)
    )


def _rated_claims(policies: tuple[PolicyExperience, Array], tariff: FittedTariff) -> float:
    past, weight = policies
    return float(np.nansum(weight * past.history.mean * past.experience_factors(tariff)) * tariff.rebalance_factor)


def _named(records: Records, model: FittedModel) -> list[list[Array]]:
    assert records.policy_ids is not None
    past = _past(records, model)
    return [[records.policy_ids.to_numpy(zero_copy_only=False), past.years, *past.history]]


def _past(records: Records, model: FittedModel) -> PolicyExperience:
    risks = records.covariates.with_missing_controls(model.variables)
    designs = model.designs(risks)
    log_rate, *others = model.predictors(risks, designs)
    unknown = np.isnan([log_rate, *others]).any(axis=0)
    means = np.where(unknown, np.nan, np.exp(log_rate)) * records.exposure_with_offset(model.offset)
    history = policy_totals(records, means, model.linear_predictors(designs)[1:])
    return PolicyExperience(history, records.sum_by_unit(records.exposure) / model.roles.exposure_per_year)
