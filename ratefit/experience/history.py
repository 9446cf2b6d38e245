"""Compute each policyholder's experience factor: the posterior mean of their risk level, given their claims history.

A policy with K past claims, against a total of m that the model expected, has the factor E[z | K, m]. Under an
off-balance factor c, the history is weighed against c m. The factor c may also fade as a history grows: after t years
it is c^w, with w = 2^(-t / h) for a half-life h.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.data.records import Covariates, Records
from ratefit.glm.likelihood.risk_process import PolicyTotals, policy_totals
from ratefit.notices import notice
from ratefit.parallel.context import submit
from ratefit.parallel.partitions import Partitions, Remote
from ratefit.tariff.fitted import BALANCE_TOLERANCE, FittedTariff
from ratefit.values import actual_over_expected

_MIN_HALF_LIFE_YEARS = 0.25  # with a shorter half-life, a single day of history would show in the price
_MAX_HALF_LIFE_YEARS = 1e4
_IMBALANCE_FOR_NOTICE = 1.5 * BALANCE_TOLERANCE


class PolicyExperience(NamedTuple):
    """The past claims, expected claims and exposure of some policies. Each array has an entry for every policy."""

    history: PolicyTotals  # its mean is before any off-balance factor, and is NaN if some row has no rate
    years: Array  # the exposure in policy-years

    def take(self, policies: Array) -> "PolicyExperience":
        return PolicyExperience(self.history.take(policies), self.years[policies])

    def rebalanced_history(self, tariff: FittedTariff) -> PolicyTotals:
        """Return the history, with its mean multiplied by what is left of the off-balance factor after its years."""
        return self.history._replace(mean=self.history.mean * tariff.off_balance_after(self.years))

    def experience_factors(self, tariff: FittedTariff) -> Array:
        """Return what multiplies each policy's a priori premium, or NaN if a row of its history has no rate.

        That premium includes the whole off-balance factor, so the result also takes out the part that has faded.
        """
        risk_levels = np.full(len(self.years), np.nan)
        has_rate = ~np.isnan(self.history.mean)
        risk_levels[has_rate] = self.rebalanced_history(tariff).take(has_rate).posterior_mean(tariff.model.family)
        return np.asarray(risk_levels * tariff.off_balance_after(self.years) / tariff.rebalance_factor)


class _BlockHistories(NamedTuple):
    """The policies of one block of a history."""

    policy_ids: Array
    experience: PolicyExperience


@dataclass(frozen=True)
class PolicyHistories:
    """The experience of every policy in a history, under one tariff, to be looked up by policy number."""

    tariff: FittedTariff
    policies: pd.Index  # the policy numbers, as text
    experience: PolicyExperience

    @classmethod
    def from_records(cls, tariff: FittedTariff, history: Partitions[Records]) -> Remote["PolicyHistories"]:
        """Return the histories of these records, which must have each policy's rows together."""

        def concatenate(blocks: list[_BlockHistories]) -> "PolicyHistories":
            policy_ids = np.concatenate([block.policy_ids for block in blocks])
            years = np.concatenate([block.experience.years for block in blocks])
            fields = zip(*(block.experience.history for block in blocks), strict=True)
            totals = PolicyTotals(*(np.concatenate(arrays, axis=-1) for arrays in fields))
            return cls(tariff, pd.Index(policy_ids), PolicyExperience(totals, years))

        return submit(concatenate, history.reduce_remote(_block_histories, tariff))

    def find(self, records: Records) -> Array:
        """Return the position of each row's policy among the histories, or -1 for a newcomer."""
        assert records.policy_ids is not None
        return np.asarray(self.policies.get_indexer(records.policy_ids.to_numpy(zero_copy_only=False))[records.policy])

    def count_leading_zero_matches(self, records: Records, rows: Array) -> int:
        """Return how many of these rows would match a history if leading zeros in policy numbers were ignored."""
        assert records.policy_ids is not None and records.policy is not None
        policy_ids = records.policy_ids.take(records.policy[rows])
        if not len(policy_ids):
            return 0
        return int(pc.is_in(pc.utf8_ltrim(policy_ids, "0"), self._ids_without_leading_zeros).true_count)

    @cached_property
    def _ids_without_leading_zeros(self) -> pa.Array:
        return pc.utf8_ltrim(pa.array(self.policies.to_numpy(object), pa.string()), "0")

    def take(self, positions: Array) -> PolicyExperience:
        return self.experience.take(positions)

    def experience_factors(self, positions: Array) -> Array:
        """Return the experience factor for each position that `find` gave. A newcomer's is 1."""
        factors = np.ones(len(positions))
        has_history = positions >= 0
        factors[has_history] = self.take(positions[has_history]).experience_factors(self.tariff)
        return factors


def with_off_balance_half_life(tariff: FittedTariff, dataset: Dataset) -> FittedTariff:
    """Return the tariff with the half-life, in years of a policy's history, over which its off-balance factor fades.

    It is the longest half-life at which the fitted policies, rated on their own histories, are charged their actual
    claims to within `BALANCE_TOLERANCE`. Brent's method finds it on the log scale. If none does that, the better of
    the shortest half-life and no fading is taken, with a notice if it is well outside the tolerance.

    Fading is needed where a few large policies caused the fit's imbalance. Their own histories correct it, and the
    many small policies would still carry a factor that they did not earn.
    """
    law = tariff.model.family.law
    if tariff.rebalance_factor == 1 or not dataset.roles.policy or not law or not law.is_loaded:
        return tariff
    policies = dataset.blocks.map(_weighted_experience, tariff)

    def balance(half_life: float) -> float:
        """Return the experience-rated expected claims over the actual claims."""
        faded = replace(tariff, off_balance_half_life=half_life)
        return policies.total(_experience_rated_claims, faded) / dataset.response

    unfaded_balance = balance(np.inf)
    if abs(unfaded_balance - 1) <= BALANCE_TOLERANCE:
        return tariff
    target = 1 + np.copysign(BALANCE_TOLERANCE, unfaded_balance - 1)
    fastest_balance = balance(_MIN_HALF_LIFE_YEARS)
    slowest_balance = balance(_MAX_HALF_LIFE_YEARS)
    if (fastest_balance - target) * (slowest_balance - target) <= 0:
        from scipy.optimize import brentq

        bracket = np.log([_MIN_HALF_LIFE_YEARS, _MAX_HALF_LIFE_YEARS])
        root = brentq(lambda log_half_life: balance(np.exp(log_half_life)) - target, *bracket, xtol=1e-9)
        return replace(tariff, off_balance_half_life=float(np.exp(root)))

    is_unfaded_better = abs(unfaded_balance - 1) < abs(fastest_balance - 1)
    best_balance = unfaded_balance if is_unfaded_better else fastest_balance
    notices = []
    if abs(best_balance - 1) > _IMBALANCE_FOR_NOTICE:
        message = (
            "with their histories, the fitted policies have an overall A/E of "
            f"{actual_over_expected(best_balance):.3g}, so their experience premiums do not add up to their claims."
        )
        notices.append(notice("experience-out-of-balance", message))
    half_life = np.inf if is_unfaded_better else _MIN_HALF_LIFE_YEARS
    return replace(tariff, off_balance_half_life=half_life).with_notices(notices)


def _weighted_experience(records: Records, tariff: FittedTariff) -> tuple[PolicyExperience, Array]:
    """Return the experience of a block's policies, and the weight of each."""
    return _policy_experience(records, tariff), records.unit_weight()


def _experience_rated_claims(policies: tuple[PolicyExperience, Array], tariff: FittedTariff) -> float:
    """Return the total expected claims of a block's policies, when each is rated on its own history."""
    experience, weights = policies
    rated_claims = weights * experience.history.mean * experience.experience_factors(tariff)
    return float(np.nansum(rated_claims) * tariff.rebalance_factor)


def _block_histories(records: Records, tariff: FittedTariff) -> list[_BlockHistories]:
    """Return the block's histories in a list, since the lists of several blocks are joined when they are added."""
    assert records.policy_ids is not None
    return [_BlockHistories(records.policy_ids.to_numpy(zero_copy_only=False), _policy_experience(records, tariff))]


def _policy_experience(records: Records, tariff: FittedTariff) -> PolicyExperience:
    """Return the actual claims, the model's expected claims and the years of exposure of each policy in a block.

    The expected claims are averaged over any protected variables, so that an experience factor does not depend on them.
    """
    model = tariff.model
    risks = records.covariates.with_missing_controls(model.variables)
    (log_rate, *other_predictors), linear_predictors = _predictors(tariff, risks)
    has_no_rate = np.isnan([log_rate, *other_predictors]).any(axis=0)
    means = np.where(has_no_rate, np.nan, np.exp(log_rate)) * records.exposure_with_offset(model.offset)
    history = policy_totals(records, means, linear_predictors[1:])
    return PolicyExperience(history, records.sum_by_unit(records.exposure) / model.roles.exposure_per_year)


def _predictors(tariff: FittedTariff, risks: Covariates) -> tuple[list[Array], list[Array]]:
    """Return the predictors as they are priced, and the linear predictors whether or not they are estimable."""
    model = tariff.model
    if not tariff.protected_mix:
        designs = model.designs(risks)
        return model.predictors(risks, designs), model.linear_predictors(designs)
    by_group = (
        share * np.array(model.linear_predictors(model.designs(group)))
        for share, group in tariff.over_protected_mix(risks)
    )
    return tariff.priced_predictors(risks), list(np.asarray(sum(by_group)))
