"""One block's share of the log-likelihood, its gradient and its Hessian."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement, zip_longest
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.records import Records
from ratefit.engine.information import Rule, observed
from ratefit.engine.model import Model
from ratefit.engine.panel import Hessian, Independent, Panel
from ratefit.terms.design import Design, Scaling


class Sums(NamedTuple):
    log_likelihood: float  # less the penalty, once the objective has taken that off
    value: float  # what is maximised: that, plus the barrier if there is one
    gradient: Array
    hessian: Array
    collapsing: int


class Block:
    """Records with their designs. Under an additive link, a predictor of 1 stands for a rate of `unit`."""

    def __init__(self, records: Records, model: Model, scalings: Sequence[Scaling] = (), unit: float = 1.0) -> None:
        self.records, self.model, self.family, self.link = records, model, model.family, model.link
        self.scalings = scalings
        self.designs = [Design(each, records.risks, s) for each, s in zip_longest(model.layouts.values(), scalings)]
        self.panel = (Panel if model.panel else Independent)(records, model.family)
        self.log_size = np.log(records.size(model.offset) * unit)
        self.weighted = bool(len(records)) and not (records.weight.strides == (0,) and records.weight[0] == 1)

    def row_predictors(self, coefficients: Array) -> list[Array]:
        """Each row's log mean, and its other predictors: in a panel, those of its policy."""
        mean, *others = (d.times(coefficients[part]) for d, part in zip(self.designs, self.model.slices, strict=True))
        return [self.link.log_rate(mean) + self.log_size, *map(self.panel.shared, others)]

    def log_likelihoods(self, coefficients: Array, saturated: bool = False) -> Array:
        """One for each independent unit, unweighted. `saturated` puts every row's mean at its response."""
        raw = self.row_predictors(coefficients)
        values = self.panel.log_likelihoods(self.family.clip(*raw), saturated)
        impossible = self.records.by_unit(np.isneginf(raw[0]) & (self.records.response > 0)) > 0
        return values if saturated else np.where(impossible, -np.inf, values)

    def sums(self, coefficients: Array, rule: Rule, barrier: float) -> Sums:
        """`barrier` weighs the log-distance to the edge of what is allowed, to keep the solver inside it."""
        raw, response, size = self.row_predictors(coefficients), self.records.response, len(coefficients)
        if self.link.additive and np.isneginf(raw[0] if barrier else raw[0][response > 0]).any():
            return Sums(-np.inf, -np.inf, np.zeros(size), np.zeros((size, size)), 0)
        predictors = self.family.clip(*raw)
        rows, shares, by_policy = self.panel.derivatives(rule, raw, predictors)
        log_likelihood, slope = float(self._weigh(rows.log_probability).sum()), self.link_slope(predictors)
        rows = rows.plus(self.family.edge(response, *predictors) if barrier else None, barrier)
        rows = self.link.chain(rows, slope, rule is observed)
        rows = rows.plus(self.link.edge(response, self.log_size, slope) if barrier else None, barrier)

        value = float(self._weigh(rows.log_probability).sum()) if barrier else log_likelihood
        gradient = np.concatenate([d.totals(self._weigh(s)) for d, s in zip(self.designs, rows.score, strict=True)])
        hessian = self._cross(rows.hessian)
        if by_policy:
            hessian += self._cross_policies([shares[0] * slope, *shares[1:]], by_policy)
        collapsing = self.family.collapsing(response, *predictors)
        return Sums(log_likelihood, value, gradient, hessian, 0 if collapsing is None else int(collapsing.sum()))

    def scores(self, coefficients: Array, rule: Rule) -> Sequence[Array]:
        """Each row's, along each linear predictor."""
        predictors = self.family.clip(*(raw := self.row_predictors(coefficients)))
        rows = self.panel.derivatives(rule, raw, predictors)[0]
        return self.link.chain(rows, self.link_slope(predictors), False).score

    def score_products(self, coefficients: Array, rule: Rule) -> Array:
        """The sum of the outer products of the units' scores: the meat of the sandwich."""
        score = self.scores(coefficients, rule)
        pairs = list(combinations_with_replacement(range(len(score)), 2))
        if self.records.policy is None:
            return self._cross({(j, k): score[j] * score[k] for j, k in pairs})
        return self._cross_policies(score, dict.fromkeys(pairs, np.ones(1)))

    def link_slope(self, predictors: list[Array]) -> Any:
        return self.link.slope(predictors[0] - self.log_size)

    def _weigh(self, values: Array) -> Array:
        return values * self.records.weight if self.weighted else values

    def _cross(self, entries: Hessian) -> Array:
        designs = self.designs
        return self._assemble({(j, k): designs[j].cross(self._weigh(e), designs[k]) for (j, k), e in entries.items()})

    def _cross_policies(self, row_factors: Sequence[Array], entries: Hessian) -> Array:
        from scipy.sparse import csr_array

        order, starts, matrices = self._sparse
        shape, weight = (len(starts) - 1, len(order)), self.records.unit_weight()
        pooled = [csr_array((f[order], order, starts), shape) @ x for f, x in zip(row_factors, matrices, strict=True)]
        blocks = {}
        for (j, k), entry in entries.items():
            scaled = pooled[k].copy()
            scaled.data *= np.repeat(weight * entry, np.diff(scaled.indptr))
            blocks[j, k] = (pooled[j].T @ scaled).toarray()
        return self._assemble(blocks)

    def _assemble(self, blocks: Hessian) -> Array:
        slices = self.model.slices
        matrix = np.zeros((slices[-1].stop, slices[-1].stop))
        for (j, k), block in blocks.items():
            matrix[slices[k], slices[j]] = block.T
            matrix[slices[j], slices[k]] = block
        return matrix

    @cached_property
    def _sparse(self) -> tuple[Array, Array, list[Any]]:
        policy = self.records.policy
        assert policy is not None
        starts = np.append(0, np.cumsum(np.bincount(policy)))
        return np.argsort(policy, kind="stable"), starts, [design.sparse() for design in self.designs]
