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

PredictorHessian = dict[tuple[int, int], Array]  # second derivatives, by the pair of predictors (j, k) with j <= k


class ProcessDerivatives(NamedTuple):
    """Derivatives with respect to the rows' predictors. `gram.HessianWeights` shows how the parts make the Hessian."""

    by_row: Derivatives
    shares: list[Array]  # for each predictor, the derivative of the policy's predictor with respect to each row's
    by_policy: PredictorHessian  # empty if the rows are independent


class IndependentRows:
    """The process in which every row has its own risk level. Each other process extends it."""

    def __init__(self, records: Records, family: Family) -> None:
        self.records = records
        self.family = family

    def other_predictors(self, others: list[Array]) -> list[Array]:
        """Return the predictors beyond the mean as they apply to each row, from the rows' linear predictors."""
        return self.family.adjust_for_exposure(self.records.exposure, *others)

    def log_likelihoods(self, predictors: list[Array], saturated: bool) -> Array:
        """Return each unit's log-likelihood, or that of the saturated model."""
        values = self._log_probabilities(self.records.response, predictors, saturated)
        return self.records.sum_by_unit(values + self.family.log_jacobian(self.records.exposure))

    def derivatives(self, kind: InformationKind, unclipped: list[Array], predictors: list[Array]) -> ProcessDerivatives:
        """Return the log-likelihood and its derivatives with respect to each row's predictors."""
        rows = _zero_where_clipped(kind(self.family, self.records.response, predictors), unclipped, predictors)
        rows = rows._replace(log_probability=rows.log_probability + self.family.log_jacobian(self.records.exposure))
        return ProcessDerivatives(rows, shares=[], by_policy={})

    def deviance_with_scale(self, predictors: list[Array]) -> float:
        """Return the residual deviance of a family with a scale parameter, as a GLM states it: not divided by that."""
        response = self.records.response
        saturated = self._log_probabilities(response, predictors, saturated=True)
        fitted = self._log_probabilities(response, predictors, saturated=False)
        scale = self.family.deviance_scale(self.records.exposure, *predictors)
        return 2 * float(self.records.weight @ (scale * (saturated - fitted)))

    def _log_probabilities(self, response: Array, predictors: list[Array], saturated: bool) -> Array:
        if not saturated:
            return self.family.log_probability(response, *predictors)
        values = np.zeros(len(response))  # a count of 0 is certain at a mean of 0
        rows = np.flatnonzero(response > 0)
        values[rows] = self.family.saturated_log_probability(response[rows], *(other[rows] for other in predictors[1:]))
        return values


class SharedRiskLevel(IndependentRows):
    """The panel process, in which a policy's rows share one risk level: a random effect in a mixed Poisson.

    With k and mu for a row's claims and mean, and K and M for the policy's totals of those, its likelihood is

        P(K | M) * Multinomial(k | K, mu / M),

    where P is the family's probability. The policy's other predictors are the exposure-weighted means of its rows'.
    """

    def __init__(self, records: Records, family: Family) -> None:
        super().__init__(records, family)
        self._total_claims = records.sum_by_unit(records.response)
        self._exposure_share = records.exposure / records.sum_by_unit(records.exposure)[records.policy]
        self._row_of_policy = np.empty(len(records.unit_weight()), np.intp)  # any one of its rows
        self._row_of_policy[records.policy] = np.arange(len(records))

    def other_predictors(self, others: list[Array]) -> list[Array]:
        records = self.records
        return [records.sum_by_unit(self._exposure_share * predictor)[records.policy] for predictor in others]

    def log_likelihoods(self, predictors: list[Array], saturated: bool) -> Array:
        by_policy = self._policy_predictors(predictors)
        if saturated:
            mean_share = self.records.response / self._total_claims[self.records.policy]
        else:
            mean_share = self._mean_share(predictors, by_policy)
        log_total = self._log_probabilities(self._total_claims, by_policy, saturated)
        return np.asarray(log_total + self._log_multinomial(mean_share))

    def derivatives(self, kind: InformationKind, unclipped: list[Array], predictors: list[Array]) -> ProcessDerivatives:
        """Return the derivatives by the chain rule through the policy's predictors.

        Up to a constant, a policy's log-likelihood is g(log M) + sum(k log mu), where g = log P(K | M) - K log M. The
        derivative of log M with respect to a row's log mu is that row's share mu / M. The log-likelihood itself is
        divided among the rows by exposure, so that it can be summed with their weights.
        """
        policy = self.records.policy
        exposure_share = self._exposure_share
        by_policy = self._policy_predictors(predictors)
        derivatives = kind(self.family, self._total_claims, by_policy)
        log_total, (mean_score, *other_scores), hessian = _zero_where_clipped(
            derivatives, self._policy_predictors(unclipped), by_policy
        )
        mean_share = self._mean_share(predictors, by_policy)
        g_slope = mean_score - self._total_claims

        value = (log_total + self._log_multinomial(mean_share))[policy] * exposure_share
        row_mean_score = self.records.response + g_slope[policy] * mean_share
        scores = (row_mean_score, *(score[policy] * exposure_share for score in other_scores))
        return ProcessDerivatives(
            by_row=Derivatives(value, scores, {(0, 0): g_slope[policy] * mean_share}),
            shares=[mean_share, *(exposure_share for _ in other_scores)],
            by_policy=hessian | {(0, 0): hessian[0, 0] - g_slope},
        )

    def overdispersion_within_policies(self, expected: Array) -> OverdispersionTerms:
        """Return the terms that test each row's claims against its multinomial share of its policy's total."""
        policy = self.records.policy
        share = expected / self.records.sum_by_unit(expected)[policy]
        conditional_mean = self._total_claims[policy] * share
        return count_overdispersion_terms(self.records.response - conditional_mean, conditional_mean * (1 - share))

    def _policy_predictors(self, predictors: list[Array]) -> list[Array]:
        """Return each policy's log M, and its other predictors, which are already equal in all its rows."""
        log_mean, *others = predictors
        return [np.log(self.records.sum_by_unit(np.exp(log_mean))), *(other[self._row_of_policy] for other in others)]

    def _mean_share(self, predictors: list[Array], policy_predictors: list[Array]) -> Array:
        """Return mu / M for each row."""
        return np.asarray(np.exp(predictors[0] - policy_predictors[0][self.records.policy]))

    def _log_multinomial(self, mean_share: Array) -> Array:
        """Return the log-probability that each policy's claims fall in its rows as they did, given their total."""
        claims = self.records.response
        terms = claims * np.log(np.where(claims > 0, mean_share, 1.0)) - log_factorial(claims)
        return np.asarray(log_factorial(self._total_claims) + self.records.sum_by_unit(terms))


class PolicyTotals(NamedTuple):
    """The sufficient statistics of each policy's past rows under a shared risk level. The last axis is the policy."""

    claims: Array
    mean: Array  # the total of the rows' a priori means
    others: Array  # a row for each predictor beyond the mean

    def take(self, policies: Array) -> "PolicyTotals":
        return PolicyTotals(*(array[..., policies] for array in self))

    def posterior_mean(self, family: Family) -> Array:
        """Return the posterior mean of each policy's risk level."""
        return posterior_mean(family, self.claims, np.log(self.mean), *self.others)


def policy_totals(records: Records, means: Array, others: Sequence[Array]) -> PolicyTotals:
    """Return each policy's totals. As in a fit, its other predictors are the exposure-weighted means of its rows'."""
    exposure = records.sum_by_unit(records.exposure)
    averages = [records.sum_by_unit(records.exposure * predictor) / exposure for predictor in others]
    return PolicyTotals(
        claims=records.sum_by_unit(records.response),
        mean=records.sum_by_unit(means),
        others=np.reshape(averages, (len(others), len(exposure))),
    )


def posterior_mean(family: Family, claims: Array, log_mean: Array, *others: Array) -> Array:
    """Return E[z | K claims] = (K + 1) P(K + 1) / (mean P(K)), which holds for any mixed Poisson.

    It is as accurate as the probabilities, however heavy the tail. For the Poisson, it is 1.
    """
    if not others:
        return np.ones(len(claims))
    predictors = family.clip(log_mean, *others)
    log_ratio = family.log_probability(claims + 1, *predictors) - family.log_probability(claims, *predictors)
    return np.asarray((claims + 1) * np.exp(log_ratio - predictors[0]))


def posterior_mean_with_slopes(family: Family, claims: Array, log_mean: Array, *others: Array) -> tuple[Array, Array]:
    """Return the posterior mean, and the derivatives of its log with a row for each predictor."""
    predictors = family.clip(log_mean, *others)
    at_count, at_next_count = (family.derivatives(claims + extra, *predictors) for extra in (0.0, 1.0))
    slopes = np.subtract(at_next_count.score, at_count.score)
    slopes[0] -= 1  # for the division by the mean
    return (claims + 1) * np.exp(at_next_count.log_probability - at_count.log_probability - predictors[0]), slopes


def joint_log_probability(
    family: Family, policy: Array, claims: Array, exposure: Array, means: Array, past: PolicyTotals
) -> Array:
    """Return each row's equal share of the log-probability of all its policy's claims, given the policy's past.

    That is the probability of the total count, times a multinomial for its split among the past and the rows, over the
    probability of the past alone. `past` has an entry for each row, with no claims and a mean of 0 for a new policy.
    """
    _, first_row, unit, row_count = np.unique(policy, return_index=True, return_inverse=True, return_counts=True)
    past_claims = past.claims[first_row]
    past_mean = past.mean[first_row]
    total_claims = np.bincount(unit, claims) + past_claims
    total_mean = np.bincount(unit, means) + past_mean
    others = [np.bincount(unit, exposure * predictor) / np.bincount(unit, exposure) for predictor in past.others]

    log_multinomial = (
        np.bincount(unit, special.xlogy(claims, means / total_mean[unit]) - log_factorial(claims))
        + log_factorial(total_claims)
        - log_factorial(past_claims)
        + special.xlogy(past_claims, past_mean / total_mean)
    )
    value = family.log_probability(total_claims, *family.clip(np.log(total_mean), *others)) + log_multinomial
    has_past = past_mean > 0
    past_predictors = family.clip(np.log(past_mean[has_past]), *(predictor[has_past] for predictor in others))
    value[has_past] -= family.log_probability(past_claims[has_past], *past_predictors)
    return np.asarray((value / row_count)[unit])


def _zero_where_clipped(derivatives: Derivatives, unclipped: list[Array], clipped: list[Array]) -> Derivatives:
    """Return the derivatives with 0 for each predictor, other than the mean's, in the rows where it was clipped."""
    value, score, hessian = derivatives
    for index in range(1, len(unclipped)):
        is_in_range = unclipped[index] == clipped[index]
        if not is_in_range.all():
            score = tuple(entry * is_in_range if j == index else entry for j, entry in enumerate(score))
            hessian = {pair: entry * is_in_range if index in pair else entry for pair, entry in hessian.items()}
    return Derivatives(value, score, hessian)
