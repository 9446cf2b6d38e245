"""Score tests of further effects: what each would add to a fitted model, judged without a refit."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.design.effect import Effect, TermKey
from ratefit.design.layout import Layout
from ratefit.design.matrix import Design
from ratefit.glm.inference.overdispersion import pearson_scale_between_units
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.likelihood.gram import HessianWeights
from ratefit.glm.likelihood.information import InformationKind, expected, observed
from ratefit.glm.likelihood.joint_columns import JointColumns
from ratefit.glm.likelihood.penalty import PenalisedEffect, VarianceComponents
from ratefit.glm.optimise.evaluator import approximate_reuse_radius
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.result import FittedModel
from ratefit.glm.smoothing.laplace import laplace_approximation
from ratefit.glm.smoothing.marginal_likelihood import maximise_marginal_likelihood
from ratefit.glm.smoothing.pair_ranking import RowScores, rough_pair_gains
from ratefit.glm.smoothing.posterior import Posterior
from ratefit.glm.smoothing.single_effect import EffectLikelihood, EffectPosterior
from ratefit.terms.base import Term


class ScreenedTerm(NamedTuple):
    """The result of screening one effect."""

    log_marginal_likelihood: float  # its predicted gain over the model without the effect
    estimate: VarianceComponents  # from which to start a fit with the effect


class _BlockDerivatives(NamedTuple):
    """A block with its derivatives at the fitted model, which are computed once for all the candidates."""

    block: LikelihoodBlock
    scores: list[Array]  # weighted, for each linear predictor
    hessian_weights: HessianWeights
    columns: JointColumns
    joint_designs: list[Design]


class _CandidateSums(NamedTuple):
    """The derivatives of the log-likelihood for a candidate effect's coefficients, at 0."""

    score: Array
    hessian: Array
    joint_cross_hessian: Array  # with a row for each of the model's joint columns
    sparse_cross_hessian: Array  # and for each of its sparse levels


class ScoreScreen:
    """The screen of candidate effects for one parameter of a fitted model, allowing for any overdispersion."""

    def __init__(self, model: FittedModel, workspace: Workspace, parameter: str) -> None:
        self._objective = workspace.objective(model.without_covariance(), model.variance_components)
        self._evaluator = workspace.evaluator(self._objective).reusing_hessians(
            approximate_reuse_radius(self._objective)
        )
        self._point = self._objective.scaling.scale(model.coefficients)
        self._parameter = parameter
        self._predictor = list(model.layouts).index(parameter)
        self._pearson_scale = pearson_scale_between_units(self._objective, self._point)
        if model.family.sensitive_to_large_values:
            self._pearson_scale = max(self._pearson_scale, model.statistics.pearson_scale)
        self._scale_within_policies = model.statistics.excess_variance if model.is_panel else 1.0

    def screen(self, effects: list[Effect]) -> list[ScreenedTerm]:
        """Return each penalised effect's gain in log marginal likelihood, at its best variance components."""
        approximation = laplace_approximation(self._evaluator, self._point)
        if not approximation:
            return [ScreenedTerm(0.0, _as_only_effect(effect).starting_variances) for effect in effects]
        columns = approximation.posterior.quadratic.information.columns
        blocks = self._objective.blocks.map(_block_derivatives, self._point, approximation.kind, columns)
        return [
            self._screen_one(approximation.posterior, effect, blocks.total(_candidate_sums, self._predictor, effect))
            for effect in effects
        ]

    def fitted_gains(self, names: Sequence[str]) -> list[float]:
        """Return the gain in log marginal likelihood of each of these penalised terms, which the model already has."""
        approximation = laplace_approximation(self._evaluator, self._point)
        if not approximation:
            return [0.0] * len(names)
        posterior = approximation.posterior
        effects = {effect.parameter_and_term: effect for effect in posterior.effects}
        gains = []
        for name in names:
            effect = effects[self._parameter, name]
            likelihood = posterior.effect_likelihood(effect)
            likelihood = likelihood._replace(linear=likelihood.linear / self._scale**0.5)
            gains.append(EffectPosterior(likelihood, posterior.variance_components[effect.key]).log_marginal_likelihood)
        return gains

    @property
    def _scale(self) -> float:
        return self._pearson_scale * self._scale_within_policies

    def rough_pair_gains(
        self, variables: Sequence[Term], exposures: Mapping[str, Array], pairs: Sequence[TermKey]
    ) -> list[float]:
        """Return a far quicker estimate of what `screen` would give for each pair, which is enough to rank them."""
        blocks = self._objective.blocks.map(_row_scores, self._point, self._predictor)
        return rough_pair_gains(blocks, variables, exposures, pairs, self._scale)

    def level_scores(self, effects: list[Effect]) -> list[tuple[Array, Array]]:
        """Return the score and the expected information of each coefficient of each effect, with all others held.

        Both are for the coefficients that users see, and are divided by the Pearson scale.
        """
        columns = self._objective.likelihood.no_reduction.columns
        blocks = self._objective.blocks.map(_block_derivatives, self._point, expected, columns)
        unit = self._objective.scaling.rate_unit if self._predictor == 0 else 1.0
        scale = self._pearson_scale
        sums = (blocks.total(_score_and_hessian_diagonal, self._predictor, effect) for effect in effects)
        return [(score / unit / scale, -diagonal / unit**2 / scale) for score, diagonal in sums]

    def _screen_one(self, posterior: Posterior, effect: Effect, sums: _CandidateSums) -> ScreenedTerm:
        """Return the maximum of the effect's marginal likelihood, on the quadratic with its efficient information.

        That is its own information, less what the model's present coefficients would absorb by adjusting to it.
        """
        assert effect.prior and effect.prior.basis is not None
        basis = effect.prior.basis
        if not effect.is_table:  # a slope may be in any unit, so its information is scaled to that of the claims
            basis = basis * np.sqrt(self._objective.dataset.claims / max(-np.trace(sums.hessian), 1e-300))
        model_information = posterior.quadratic.information
        cross_hessian = model_information.projection.T @ (model_information.basis.T @ sums.joint_cross_hessian)
        cross_hessian[model_information.is_sparse] = sums.sparse_cross_hessian
        cross_hessian = cross_hessian @ basis
        information = basis.T @ -sums.hessian @ basis - posterior.covariance_form(cross_hessian)
        scale = self._scale
        candidate = _as_only_effect(effect)
        likelihood = EffectLikelihood(
            candidate, (information + information.T) / 2 / scale, basis.T @ sums.score / scale
        )
        try:
            start = EffectPosterior(likelihood, candidate.starting_variances)
            best = maximise_marginal_likelihood(start, max_steps=12, tolerance=1e-2).posterior
        except np.linalg.LinAlgError:
            return ScreenedTerm(0.0, candidate.starting_variances)
        # These variances start a fit only if nothing was rescaled, and only where that saves costly Hessians.
        is_useful_start = effect.is_table and scale == 1 and self._evaluator.hessian_is_costly
        estimate = best.estimate if is_useful_start else candidate.starting_variances
        return ScreenedTerm(max(best.log_marginal_likelihood, 0.0), estimate)


def _as_only_effect(effect: Effect) -> PenalisedEffect:
    """Return a candidate as the only effect of a quadratic of its own."""
    assert effect.prior
    return PenalisedEffect(("", "", 0), effect.prior, np.arange(effect.size))


def _block_derivatives(
    block: LikelihoodBlock, point: Array, kind: InformationKind, columns: JointColumns
) -> _BlockDerivatives:
    """Return a block's true scores, with the Hessian's weights for this kind of information."""
    unclipped = block.row_predictors(point)
    predictors = block.family.clip(*unclipped)
    _, rows, weights = block.derivatives(unclipped, predictors, observed, barrier=0.0)
    if kind is not observed:
        weights = block.derivatives(unclipped, predictors, kind, barrier=0.0).hessian_weights
    scores = [block.apply_weights(score) for score in rows.score]
    return _BlockDerivatives(block, scores, weights, columns, block.cross_products.joint_designs(columns))


def _row_scores(block: LikelihoodBlock, point: Array, predictor: int) -> RowScores:
    unclipped = block.row_predictors(point)
    _, rows, weights = block.derivatives(unclipped, block.family.clip(*unclipped), observed, barrier=0.0)
    information = np.maximum(-weights.by_row[predictor, predictor], 0.0)
    return RowScores(block.records.covariates, block.apply_weights(rows.score[predictor]), information)


def _candidate_sums(derivatives: _BlockDerivatives, predictor: int, effect: Effect) -> _CandidateSums:
    """Return one block's share of the derivatives for an effect that is added to a predictor."""
    block, scores, weights, columns, joint_designs = derivatives
    design = Design(Layout((effect,)), block.records.covariates)
    if weights.by_policy:
        sparse = design.to_sparse()
        hessian = block.cross_products.sparse_product(weights, predictor, sparse, predictor, sparse).toarray()
    else:
        hessian = design.cross_product(weights.by_row[predictor, predictor], design)
    cross_hessians = block.cross_products.with_new_design(weights, predictor, design, joint_designs, columns)
    return _CandidateSums(design.rmatvec(scores[predictor]), hessian, *cross_hessians)


def _score_and_hessian_diagonal(derivatives: _BlockDerivatives, predictor: int, effect: Effect) -> tuple[Array, Array]:
    block, scores, weights, *_ = derivatives
    design = Design(Layout((effect,)), block.records.covariates).to_sparse()
    hessian = block.cross_products.sparse_product(weights, predictor, design, predictor, design)
    return scores[predictor] @ design, hessian.diagonal()
