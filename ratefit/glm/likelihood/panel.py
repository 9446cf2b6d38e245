"""Which rows share a risk level: none, or those of one policy."""

import numpy as np

from ratefit.arrays import Array
from ratefit.data.records import Records
from ratefit.families.base import Derivatives, Family
from ratefit.families.log_gamma import log_factorial
from ratefit.glm.likelihood.information import InformationKind

Hessian = dict[tuple[int, int], Array]
Pooled = tuple[Derivatives, list[Array], Hessian]


class Independent:
    def __init__(self, records: Records, family: Family) -> None:
        self.records, self.family = records, family

    def shared(self, others: list[Array]) -> list[Array]:
        """The predictors beyond the mean, as they apply to each row."""
        return self.family.for_weight(self.records.exposure, *others)

    def log_likelihoods(self, predictors: list[Array], saturated: bool) -> Array:
        """One for each policy, or else for each row."""
        values = self._values(self.records.response, predictors, saturated)
        return self.records.by_unit(values + self.family.log_jacobian(self.records.exposure))

    def derivatives(self, kind: InformationKind, raw: list[Array], predictors: list[Array]) -> Pooled:
        """Row by row; then the part of the Hessian that is by policy, after each row's share in each predictor."""
        rows = _still_where_clipped(kind(self.family, self.records.response, predictors), raw, predictors)
        if self.family.of_costs:
            rows = rows._replace(log_probability=rows.log_probability + self.family.log_jacobian(self.records.exposure))
        return rows, [], {}

    def _values(self, response: Array, predictors: list[Array], saturated: bool) -> Array:
        if not saturated:
            return self.family.log_probability(response, *predictors)
        rows, values = np.flatnonzero(response > 0), np.zeros(len(response))
        values[rows] = self.family.saturated(response[rows], *(other[rows] for other in predictors[1:]))
        return values


class Panel(Independent):
    """A policy's likelihood is the family's at its total count and mean, times a multinomial for the split."""

    def __init__(self, records: Records, family: Family) -> None:
        super().__init__(records, family)
        self._claims, self._one_row = records.by_unit(records.response), np.empty(len(records.unit_weight()), np.intp)
        self._exposure_share = records.exposure / records.by_unit(records.exposure)[records.policy]
        self._one_row[records.policy] = np.arange(len(records))

    def shared(self, others: list[Array]) -> list[Array]:
        return [self.records.by_unit(self._exposure_share * each)[self.records.policy] for each in others]

    def log_likelihoods(self, predictors: list[Array], saturated: bool) -> Array:
        records, totals = self.records, self._pool(predictors)
        share = records.response / self._claims[records.policy] if saturated else self._share(predictors, totals)
        return np.asarray(self._values(self._claims, totals, saturated) + self._split(share))

    def derivatives(self, kind: InformationKind, raw: list[Array], predictors: list[Array]) -> Pooled:
        policy, totals, by_exposure = self.records.policy, self._pool(predictors), self._exposure_share
        value, score, hessian = _still_where_clipped(kind(self.family, self._claims, totals), self._pool(raw), totals)
        share, pull = self._share(predictors, totals), score[0] - self._claims
        scores = (self.records.response + pull[policy] * share, *(entry[policy] * by_exposure for entry in score[1:]))
        rows = Derivatives((value + self._split(share))[policy] * by_exposure, scores, {(0, 0): pull[policy] * share})
        return rows, [share, *(by_exposure for _ in score[1:])], hessian | {(0, 0): hessian[0, 0] - pull}

    def _pool(self, predictors: list[Array]) -> list[Array]:
        return [np.log(self.records.by_unit(np.exp(predictors[0]))), *(each[self._one_row] for each in predictors[1:])]

    def _share(self, predictors: list[Array], totals: list[Array]) -> Array:
        return np.asarray(np.exp(predictors[0] - totals[0][self.records.policy]))

    def _split(self, share: Array) -> Array:
        claims = self.records.response
        terms = claims * np.log(np.where(claims > 0, share, 1.0)) - log_factorial(claims)
        return np.asarray(log_factorial(self._claims) + self.records.by_unit(terms))


def _still_where_clipped(derivatives: Derivatives, raw: list[Array], clipped: list[Array]) -> Derivatives:
    """Beyond its bounds, a predictor no longer moves the likelihood."""
    value, score, hessian = derivatives
    for index in range(1, len(raw)):
        free = raw[index] == clipped[index]
        if not free.all():
            score = tuple(entry * free if j == index else entry for j, entry in enumerate(score))
            hessian = {pair: entry * free if index in pair else entry for pair, entry in hessian.items()}
    return Derivatives(value, score, hessian)
