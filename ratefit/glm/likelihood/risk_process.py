"""A policy's risk process: how its rows depend on one another, and so what its history says of its future.

This module is the only one that knows the joint likelihood of a policy's rows, and the posterior of its risk level.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ratefit import special
from ratefit.arrays import Array
from ratefit.data.records import Records
from ratefit.families.base import Derivatives, Family, OverdispersionTerms
from ratefit.families.counts.base import count_overdispersion_terms
from ratefit.families.log_gamma import log_factorial
from ratefit.glm.likelihood.information import InformationKind

Hessian = dict[tuple[int, int], Array]
PooledDerivatives = tuple[Derivatives, list[Array], Hessian]


class IndependentRows:
    """The process in which every row has its own risk level. Each other process extends it."""

    def __init__(self, records: Records, family: Family) -> None:
        self.records, self.family = records, family

    def other_predictors(self, others: list[Array]) -> list[Array]:
        """The predictors beyond the mean, as they apply to each row."""
        return self.family.adjust_for_exposure(self.records.exposure, *others)

    def log_likelihoods(self, predictors: list[Array], saturated: bool) -> Array:
        """One for each policy, or else for each row."""
        values = self._values(self.records.response, predictors, saturated)
        return self.records.sum_by_unit(values + self.family.log_jacobian(self.records.exposure))

    def derivatives(self, kind: InformationKind, raw: list[Array], predictors: list[Array]) -> PooledDerivatives:
        """Row by row; then the part of the Hessian that is by policy, after each row's share in each predictor."""
        rows = _still_where_clipped(kind(self.family, self.records.response, predictors), raw, predictors)
        rows = rows._replace(log_probability=rows.log_probability + self.family.log_jacobian(self.records.exposure))
        return rows, [], {}

    def deviance_with_scale(self, predictors: list[Array]) -> float:
        """Return the residual deviance of a family with a scale parameter, as a GLM states it: not divided by that."""
        response = self.records.response
        log_ratio = self._values(response, predictors, True) - self._values(response, predictors, False)
        scale = self.family.deviance_scale(self.records.exposure, *predictors)
        return 2 * float(self.records.weight @ (scale * log_ratio))

    def _values(self, response: Array, predictors: list[Array], saturated: bool) -> Array:
        if not saturated:
            return self.family.log_probability(response, *predictors)
        rows, values = np.flatnonzero(response > 0), np.zeros(len(response))
        values[rows] = self.family.saturated_log_probability(response[rows], *(other[rows] for other in predictors[1:]))
        return values


class SharedRiskLevel(IndependentRows):
    """A policy's likelihood is the family's at its total count and mean, times a multinomial for the split."""

    def __init__(self, records: Records, family: Family) -> None:
        super().__init__(records, family)
        self._claims, self._one_row = (
            records.sum_by_unit(records.response),
            np.empty(len(records.unit_weight()), np.intp),
        )
        self._exposure_share = records.exposure / records.sum_by_unit(records.exposure)[records.policy]
        self._one_row[records.policy] = np.arange(len(records))

    def other_predictors(self, others: list[Array]) -> list[Array]:
        return [self.records.sum_by_unit(self._exposure_share * each)[self.records.policy] for each in others]

    def log_likelihoods(self, predictors: list[Array], saturated: bool) -> Array:
        records, totals = self.records, self._pool(predictors)
        share = records.response / self._claims[records.policy] if saturated else self._share(predictors, totals)
        return np.asarray(self._values(self._claims, totals, saturated) + self._split(share))

    def derivatives(self, kind: InformationKind, raw: list[Array], predictors: list[Array]) -> PooledDerivatives:
        policy, totals, by_exposure = self.records.policy, self._pool(predictors), self._exposure_share
        value, score, hessian = _still_where_clipped(kind(self.family, self._claims, totals), self._pool(raw), totals)
        share, pull = self._share(predictors, totals), score[0] - self._claims
        scores = (self.records.response + pull[policy] * share, *(entry[policy] * by_exposure for entry in score[1:]))
        rows = Derivatives((value + self._split(share))[policy] * by_exposure, scores, {(0, 0): pull[policy] * share})
        return rows, [share, *(by_exposure for _ in score[1:])], hessian | {(0, 0): hessian[0, 0] - pull}

    def overdispersion_within_policies(self, expected: Array) -> OverdispersionTerms:
        """Return the scatter of each row's claims about its multinomial share of its policy's total."""
        policy = self.records.policy
        share = expected / self.records.sum_by_unit(expected)[policy]
        conditional_mean = self._claims[policy] * share
        return count_overdispersion_terms(self.records.response - conditional_mean, conditional_mean * (1 - share))

    def _pool(self, predictors: list[Array]) -> list[Array]:
        return [
            np.log(self.records.sum_by_unit(np.exp(predictors[0]))),
            *(each[self._one_row] for each in predictors[1:]),
        ]

    def _share(self, predictors: list[Array], totals: list[Array]) -> Array:
        return np.asarray(np.exp(predictors[0] - totals[0][self.records.policy]))

    def _split(self, share: Array) -> Array:
        claims = self.records.response
        terms = claims * np.log(np.where(claims > 0, share, 1.0)) - log_factorial(claims)
        return np.asarray(log_factorial(self._claims) + self.records.sum_by_unit(terms))


class PolicyTotals(NamedTuple):
    """What a shared risk level makes of each policy's past rows. Its arrays have a last axis of policies."""

    claims: Array
    mean: Array  # the total of the rows' a priori means
    others: Array  # a row for each predictor beyond the mean

    def take(self, policies: Array) -> "PolicyTotals":
        return PolicyTotals(*(each[..., policies] for each in self))

    def posterior_mean(self, family: Family) -> Array:
        """Return the posterior mean of each policy's risk level."""
        return posterior_mean(family, self.claims, np.log(self.mean), *self.others)


def policy_totals(records: Records, means: Array, others: Sequence[Array]) -> PolicyTotals:
    """Return each policy's totals. As in a fit, its other predictors are the exposure-weighted means of its rows'."""
    exposure = records.sum_by_unit(records.exposure)
    pooled = [records.sum_by_unit(records.exposure * each) / exposure for each in others]
    return PolicyTotals(
        records.sum_by_unit(records.response),
        records.sum_by_unit(means),
        np.reshape(pooled, (len(others), len(exposure))),
    )


def posterior_mean(family: Family, claims: Array, log_mean: Array, *others: Array) -> Array:
    """Return E[z | K claims] = (K + 1) P(K + 1) / (mean P(K)), which holds for any mixed Poisson.

    It is as accurate as the probabilities, however heavy the tail.
    """
    if not others:
        return np.ones(len(claims))
    predictors = family.clip(log_mean, *others)
    ratio = family.log_probability(claims + 1, *predictors) - family.log_probability(claims, *predictors)
    return np.asarray((claims + 1) * np.exp(ratio - predictors[0]))


def posterior_mean_with_slopes(family: Family, claims: Array, log_mean: Array, *others: Array) -> tuple[Array, Array]:
    """Return the posterior mean, and a row for each predictor with the derivative of its log."""
    predictors = family.clip(log_mean, *others)
    before, after = (family.derivatives(claims + extra, *predictors) for extra in (0.0, 1.0))
    slopes = np.subtract(after.score, before.score)
    slopes[0] -= 1
    return (claims + 1) * np.exp(after.log_probability - before.log_probability - predictors[0]), slopes


def joint_log_probability(
    family: Family, policy: Array, claims: Array, exposure: Array, means: Array, past: PolicyTotals
) -> Array:
    """Return each row's even share of the log-probability of all its policy's claims, given the policy's past.

    That is the probability of the total count, times a multinomial for its split among the past and the rows, over the
    probability of the past alone. `past` has an entry for each row, with no claims and a mean of 0 for a newcomer.
    """
    _, first, unit, size = np.unique(policy, return_index=True, return_inverse=True, return_counts=True)
    past_claims, past_mean = past.claims[first], past.mean[first]
    total, mean = np.bincount(unit, claims) + past_claims, np.bincount(unit, means) + past_mean
    others = [np.bincount(unit, exposure * each) / np.bincount(unit, exposure) for each in past.others]
    split = np.bincount(unit, special.xlogy(claims, means / mean[unit]) - log_factorial(claims))
    split = split + log_factorial(total) - log_factorial(past_claims) + special.xlogy(past_claims, past_mean / mean)
    value = family.log_probability(total, *family.clip(np.log(mean), *others)) + split
    known = past_mean > 0
    past_predictors = family.clip(np.log(past_mean[known]), *(each[known] for each in others))
    value[known] -= family.log_probability(past_claims[known], *past_predictors)
    return np.asarray((value / size)[unit])


def _still_where_clipped(derivatives: Derivatives, raw: list[Array], clipped: list[Array]) -> Derivatives:
    """Beyond its bounds, a predictor no longer moves the likelihood."""
    value, score, hessian = derivatives
    for index in range(1, len(raw)):
        free = raw[index] == clipped[index]
        if not free.all():
            score = tuple(entry * free if j == index else entry for j, entry in enumerate(score))
            hessian = {pair: entry * free if index in pair else entry for pair, entry in hessian.items()}
    return Derivatives(value, score, hessian)
