"""One block of records, and its share of the log-likelihood, the gradient and the Hessian."""

from collections.abc import Sequence
from itertools import combinations_with_replacement, zip_longest
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.records import Records
from ratefit.design.matrix import ColumnScaling, Design
from ratefit.families.base import Derivatives
from ratefit.glm.likelihood.gram import CrossProducts, HessianWeights
from ratefit.glm.likelihood.information import InformationKind, observed
from ratefit.glm.likelihood.joint_columns import JointColumns
from ratefit.glm.likelihood.risk_process import IndependentRows, SharedRiskLevel
from ratefit.glm.linalg.schur import SparseBlocks
from ratefit.glm.model import Model


class LikelihoodSums(NamedTuple):
    """The log-likelihood and its derivatives with respect to all the coefficients, summed over records."""

    log_likelihood: float
    value: float  # the function that is maximised: `log_likelihood`, plus the barrier if there is one
    gradient: Array
    unbounded_rows: int  # the number of records at which the likelihood is growing without bound


class RowDerivatives(NamedTuple):
    """A block's log-likelihood, and its derivatives with respect to each row's linear predictors."""

    log_likelihood: float
    rows: Derivatives  # unweighted, and with any barrier added
    hessian_weights: HessianWeights


class LikelihoodBlock:
    """A block of records, with the design of each parameter of a model.

    `scalings` centre and scale each design's columns, and the coefficients must then be the scaled ones. Under an
    additive link, a linear predictor of 1 stands for a rate of `rate_unit`.
    """

    def __init__(
        self, records: Records, model: Model, scalings: Sequence[ColumnScaling] = (), rate_unit: float = 1.0
    ) -> None:
        self.records = records
        self.model = model
        self.family = model.family
        self.link = model.link
        self.scalings = scalings
        self.designs = [
            Design(layout, records.covariates, scaling)
            for layout, scaling in zip_longest(model.layouts.values(), scalings)
        ]
        self.cross_products = CrossProducts(records, self.designs)
        self.process = (SharedRiskLevel if model.is_panel else IndependentRows)(records, model.family)
        self.log_exposure = np.log(records.exposure_with_offset(model.offset) * rate_unit)
        # Without a column of weights, `weight` is a single 1 that is repeated with a stride of 0.
        self._has_weights = bool(len(records)) and not (records.weight.strides == (0,) and records.weight[0] == 1)

    def unpenalised_design(self, predictor: int) -> Design:
        """Return a predictor's design without its penalised effects."""
        layout = list(self.model.layouts.values())[predictor]
        if layout.unpenalised is layout:
            return self.designs[predictor]
        return Design(layout.unpenalised, self.records.covariates, self.scalings[predictor].take(~layout.is_penalised))

    def row_predictors(self, coefficients: Array) -> list[Array]:
        """Return each row's log mean, with its exposure included, and then its other predictors, all unclipped."""
        parts = zip(self.designs, self.model.slices, strict=True)
        mean_predictor, *others = (design.matvec(coefficients[part]) for design, part in parts)
        return [self.link.log_rate(mean_predictor) + self.log_exposure, *self.process.other_predictors(others)]

    def log_likelihoods(self, coefficients: Array) -> Array:
        """Return the unweighted log-likelihood of each independent unit."""
        unclipped = self.row_predictors(coefficients)
        values = self.process.log_likelihoods(self.family.clip(*unclipped), saturated=False)
        has_claim_at_zero_rate = np.isneginf(unclipped[0]) & (self.records.response > 0)
        return np.where(self.records.sum_by_unit(has_claim_at_zero_rate) > 0, -np.inf, values)

    def sums_and_weights(
        self, coefficients: Array, kind: InformationKind, barrier: float, needs_hessian: bool
    ) -> tuple[LikelihoodSums, HessianWeights]:
        """Return the block's log-likelihood and its gradient, with the weights of its Hessian if they are needed.

        `barrier` is the weight of the log barriers that keep an interior-point solver inside the parameter space.
        """
        response = self.records.response
        unclipped = self.row_predictors(coefficients)
        if self.link.is_additive and np.isneginf(unclipped[0] if barrier else unclipped[0][response > 0]).any():
            return LikelihoodSums(-np.inf, -np.inf, np.zeros(len(coefficients)), 0), HessianWeights({}, (), {})

        predictors = self.family.clip(*unclipped)
        log_likelihood, rows, weights = self.derivatives(unclipped, predictors, kind, barrier, needs_hessian)
        value = float(self.apply_weights(rows.log_probability).sum()) if barrier else log_likelihood
        gradient = np.concatenate(
            [design.rmatvec(self.apply_weights(score)) for design, score in zip(self.designs, rows.score, strict=True)]
        )
        is_unbounded = self.family.unbounded_rows(response, *predictors)
        unbounded_rows = 0 if is_unbounded is None else int(is_unbounded.sum())
        return LikelihoodSums(log_likelihood, value, gradient, unbounded_rows), weights

    def sums(self, coefficients: Array, kind: InformationKind, barrier: float) -> LikelihoodSums:
        """Return the block's log-likelihood and its gradient."""
        sums, _ = self.sums_and_weights(coefficients, kind, barrier, needs_hessian=False)
        return sums

    def sums_with_information(
        self, coefficients: Array, kind: InformationKind, barrier: float, columns: JointColumns, has_sparse_rows: bool
    ) -> tuple[LikelihoodSums, Array, SparseBlocks | None]:
        """Return `sums`, a matrix H such that the dense Hessian is H + H', and the sparse rows of the information."""
        sums, weights = self.sums_and_weights(coefficients, kind, barrier, needs_hessian=True)
        sparse_blocks = self.cross_products.sparse_blocks(weights.negated()) if has_sparse_rows else None
        return sums, self.cross_products.dense_half(weights, columns), sparse_blocks

    def derivatives(
        self,
        unclipped: list[Array],
        predictors: list[Array],
        kind: InformationKind,
        barrier: float,
        needs_hessian: bool = True,
    ) -> RowDerivatives:
        """Return the derivatives with respect to the linear predictors. `predictors` are `unclipped` after clipping."""
        response = self.records.response
        rows, shares, by_policy = self.process.derivatives(kind, unclipped, predictors)
        log_likelihood = float(self.apply_weights(rows.log_probability).sum())
        slope = self.link_slope(predictors)
        if barrier:
            rows = rows.add_weighted(self.family.log_barrier(response, *predictors), barrier)
        rows = self.link.apply_chain_rule(rows, slope, kind is observed)
        if barrier:
            rows = rows.add_weighted(self.link.log_barrier(response, self.log_exposure, slope), barrier)
        by_row = {pair: self.apply_weights(entry) for pair, entry in rows.hessian.items()} if needs_hessian else {}
        if by_policy:
            shares = [shares[0] * slope, *shares[1:]]
        return RowDerivatives(log_likelihood, rows, HessianWeights(by_row, shares, by_policy))

    def information_diagonal(self, coefficients: Array, kind: InformationKind) -> Array:
        """Return the diagonal of the information. It is right only for indicator columns and independent rows."""
        unclipped = self.row_predictors(coefficients)
        weights = self.derivatives(unclipped, self.family.clip(*unclipped), kind, barrier=0.0).hessian_weights
        return -np.concatenate([design.rmatvec(weights.by_row[j, j]) for j, design in enumerate(self.designs)])

    def scores(self, coefficients: Array, kind: InformationKind) -> Sequence[Array]:
        """Return each row's unweighted score with respect to each linear predictor."""
        unclipped = self.row_predictors(coefficients)
        predictors = self.family.clip(*unclipped)
        rows = self.process.derivatives(kind, unclipped, predictors).by_row
        return self.link.apply_chain_rule(rows, self.link_slope(predictors), is_observed=False).score

    def score_product_weights(self, coefficients: Array, kind: InformationKind) -> HessianWeights:
        """Return the W for which X'WX is the sum of the outer products of the units' scores."""
        score = self.scores(coefficients, kind)
        pairs = list(combinations_with_replacement(range(len(score)), 2))
        if self.records.policy is not None:
            return HessianWeights(by_row={}, shares=score, by_policy=dict.fromkeys(pairs, np.ones(1)))
        by_row = {(j, k): self.apply_weights(score[j] * score[k]) for j, k in pairs}
        return HessianWeights(by_row, shares=(), by_policy={})

    def link_slope(self, predictors: list[Array]) -> Any:
        """Return the derivative of each row's log mean with respect to its linear predictor."""
        return self.link.slope(predictors[0] - self.log_exposure)

    def apply_weights(self, values: Array) -> Array:
        return values * self.records.weight if self._has_weights else values
