"""One block's share of the log-likelihood, its gradient and its Hessian."""

from collections.abc import Sequence
from enum import Enum
from itertools import combinations_with_replacement, zip_longest
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.records import Records
from ratefit.design.matrix import ColumnScaling, Design
from ratefit.families.base import Derivatives
from ratefit.glm.likelihood.gram import HessianWeights, Products
from ratefit.glm.likelihood.information import InformationKind, observed
from ratefit.glm.likelihood.risk_process import IndependentRows, SharedRiskLevel
from ratefit.glm.model import Model

HessianMode = Enum("HessianMode", "NONE DENSE ALL")  # how much of the Hessian is wanted: DENSE leaves out its edge


class LikelihoodSums(NamedTuple):
    log_likelihood: float  # less the penalty, once the objective has taken that off
    value: float  # what is maximised: that, plus the barrier if there is one
    gradient: Array
    hessian: Array  # of all but the sparse coefficients
    unbounded_rows: int
    sparse_hessian: Any = None  # the Hessian's wide columns, if it has any; the objective puts their elimination here


class LikelihoodBlock:
    """Records with their designs. Under an additive link, a predictor of 1 stands for a rate of `unit`."""

    def __init__(
        self, records: Records, model: Model, scalings: Sequence[ColumnScaling] = (), unit: float = 1.0
    ) -> None:
        self.records, self.model, self.family, self.link = records, model, model.family, model.link
        self.scalings = scalings
        self.designs = [
            Design(each, records.covariates, s) for each, s in zip_longest(model.layouts.values(), scalings)
        ]
        self.products = Products(records, self.designs, model.dense_slices)
        self.process = (SharedRiskLevel if model.is_panel else IndependentRows)(records, model.family)
        self.log_size = np.log(records.exposure_with_offset(model.offset) * unit)
        self.weighted = bool(len(records)) and not (records.weight.strides == (0,) and records.weight[0] == 1)

    def unpenalised_design(self, predictor: int) -> Design:
        """Without its penalised effects."""
        layout = list(self.model.layouts.values())[predictor]
        if layout.unpenalised is layout:
            return self.designs[predictor]
        return Design(layout.unpenalised, self.records.covariates, self.scalings[predictor].take(~layout.is_penalised))

    def row_predictors(self, coefficients: Array) -> list[Array]:
        """Each row's log mean, and its other predictors as they apply to it."""
        mean, *others = (d.matvec(coefficients[part]) for d, part in zip(self.designs, self.model.slices, strict=True))
        return [self.link.log_rate(mean) + self.log_size, *self.process.other_predictors(others)]

    def log_likelihoods(self, coefficients: Array) -> Array:
        """Return the unweighted log-likelihood of each independent unit."""
        raw = self.row_predictors(coefficients)
        values = self.process.log_likelihoods(self.family.clip(*raw), saturated=False)
        impossible = self.records.sum_by_unit(np.isneginf(raw[0]) & (self.records.response > 0)) > 0
        return np.where(impossible, -np.inf, values)

    def sums(
        self, coefficients: Array, kind: InformationKind, barrier: float, hessian_mode: HessianMode = HessianMode.ALL
    ) -> LikelihoodSums:
        """With a half of the Hessian: see `Products.half`.

        `barrier` weighs the log-distance to the edge of what is allowed, to keep the solver inside it.
        """
        raw, response = self.row_predictors(coefficients), self.records.response
        if self.link.is_additive and np.isneginf(raw[0] if barrier else raw[0][response > 0]).any():
            size = self.model.dense_slices[-1].stop
            return LikelihoodSums(-np.inf, -np.inf, np.zeros(len(coefficients)), np.zeros((size, size)), 0)
        predictors = self.family.clip(*raw)
        log_likelihood, rows, second = self.derivatives(
            raw, predictors, kind, barrier, hessian_mode is not HessianMode.NONE
        )
        value = float(self.apply_weights(rows.log_probability).sum()) if barrier else log_likelihood
        gradient = np.concatenate(
            [d.rmatvec(self.apply_weights(s)) for d, s in zip(self.designs, rows.score, strict=True)]
        )
        collapsing = self.family.unbounded_rows(response, *predictors)
        count = 0 if collapsing is None else int(collapsing.sum())
        if hessian_mode is HessianMode.NONE:
            return LikelihoodSums(log_likelihood, value, gradient, np.zeros((0, 0)), count)
        edge = self.products.edge(second) if hessian_mode is HessianMode.ALL else None
        return LikelihoodSums(log_likelihood, value, gradient, self.products.half(second), count, edge)

    def derivatives(
        self,
        raw: list[Array],
        predictors: list[Array],
        kind: InformationKind,
        barrier: float,
        with_hessian: bool = True,
    ) -> tuple[float, Derivatives, HessianWeights]:
        """The log-likelihood, and its derivatives along the linear predictors, which are `raw` once clipped."""
        response = self.records.response
        rows, shares, by_policy = self.process.derivatives(kind, raw, predictors)
        log_likelihood, slope = float(self.apply_weights(rows.log_probability).sum()), self.link_slope(predictors)
        rows = rows.add_weighted(self.family.log_barrier(response, *predictors) if barrier else None, barrier)
        rows = self.link.apply_chain_rule(rows, slope, kind is observed)
        rows = rows.add_weighted(self.link.log_barrier(response, self.log_size, slope) if barrier else None, barrier)
        by_row = {pair: self.apply_weights(entry) for pair, entry in rows.hessian.items() if with_hessian}
        return (
            log_likelihood,
            rows,
            HessianWeights(by_row, [shares[0] * slope, *shares[1:]] if by_policy else (), by_policy),
        )

    def information_diagonal(self, coefficients: Array, kind: InformationKind) -> Array:
        """The diagonal for the coefficients of tables, where rows are independent."""
        second = self.derivatives(raw := self.row_predictors(coefficients), self.family.clip(*raw), kind, 0.0)[2]
        return -np.concatenate([design.rmatvec(second.by_row[j, j]) for j, design in enumerate(self.designs)])

    def scores(self, coefficients: Array, kind: InformationKind) -> Sequence[Array]:
        """Each row's, along each linear predictor."""
        predictors = self.family.clip(*(raw := self.row_predictors(coefficients)))
        rows = self.process.derivatives(kind, raw, predictors)[0]
        return self.link.apply_chain_rule(rows, self.link_slope(predictors), False).score

    def score_products(self, coefficients: Array, kind: InformationKind) -> tuple[Array, Any]:
        """A half of the sum of the outer products of the units' scores, the meat of the sandwich; and its edge."""
        score = self.scores(coefficients, kind)
        pairs = list(combinations_with_replacement(range(len(score)), 2))
        if self.records.policy is None:
            second = HessianWeights({(j, k): self.apply_weights(score[j] * score[k]) for j, k in pairs}, (), {})
        else:
            second = HessianWeights({}, score, dict.fromkeys(pairs, np.ones(1)))
        return self.products.half(second), self.products.edge(second)

    def link_slope(self, predictors: list[Array]) -> Any:
        return self.link.slope(predictors[0] - self.log_size)

    def apply_weights(self, values: Array) -> Array:
        return values * self.records.weight if self.weighted else values
