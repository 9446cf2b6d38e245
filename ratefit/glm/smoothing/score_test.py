"""What a further table would add to a fitted model, judged from its score and information, with no refit."""

from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.design.effect import Effect
from ratefit.design.layout import Layout
from ratefit.design.matrix import Design
from ratefit.glm.inference.overdispersion import pearson_scale_between_units
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.likelihood.gram import HessianWeights
from ratefit.glm.likelihood.information import InformationKind, expected, observed
from ratefit.glm.likelihood.penalty import PenalisedEffect, VarianceComponents
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.result import FittedModel
from ratefit.glm.smoothing.marginal_likelihood import Posterior, maximise_marginal_likelihood
from ratefit.glm.smoothing.quadratic import Quadratic
from ratefit.glm.smoothing.reml import APPROXIMATE_RADIUS, posterior_at

_Derived = tuple[LikelihoodBlock, list[Array], HessianWeights]


class ScreenedTerm(NamedTuple):
    log_marginal_likelihood: float
    estimate: VarianceComponents  # at which it has that


class ScoreScreen:
    def __init__(self, model: FittedModel, workspace: Workspace, parameter: str) -> None:
        self._objective = workspace.objective(model.without_covariance(), model.variance_components)
        self._evaluator = workspace.evaluator(self._objective).reusing_hessians(APPROXIMATE_RADIUS)
        self._at, self._predictor = (
            self._objective.scaling.scale(model.coefficients),
            list(model.layouts).index(parameter),
        )
        self._excess = pearson_scale_between_units(self._objective, self._at)
        if model.family.sensitive_to_large_values:
            self._excess = max(self._excess, model.statistics.pearson_scale)
        self._within = model.statistics.excess_variance if model.is_panel else 1.0

    def screen(self, effects: list[Effect]) -> list[ScreenedTerm]:
        """In evidence, of each penalised effect at its best strength. The model's own terms may adjust to it."""
        if not (found := posterior_at(self._evaluator, self._at)):
            return [ScreenedTerm(0.0, _alone(each).starting_variances) for each in effects]
        blocks = self._objective.blocks.map(_derived, self._at, found[1])
        return [self._gain(found[0], each, *blocks.total(_beside, self._predictor, each)) for each in effects]

    def level_scores(self, effects: list[Effect]) -> list[tuple[Array, Array]]:
        """Each coefficient's own score and information, as written, with all else held."""
        blocks = self._objective.blocks.map(_derived, self._at, expected)
        unit = 1.0 if self._predictor else self._objective.scaling.rate_unit
        sums = (blocks.total(_own, self._predictor, each) for each in effects)
        return [(score / unit / self._excess, -bend / unit**2 / self._excess) for score, bend in sums]

    def _gain(self, posterior: Posterior, effect: Effect, score: Array, own: Array, beside: Array) -> ScreenedTerm:
        assert effect.prior and effect.prior.basis is not None and posterior.quadratic.directions
        basis = effect.prior.basis
        if not effect.is_table:  # a slope may be in any unit
            basis = basis * np.sqrt(self._objective.dataset.claims / max(-np.trace(own), 1e-300))
        shared = posterior.quadratic.directions.gradient_to_free(beside @ basis)
        information, excess = basis.T @ -own @ basis - posterior.gram(shared), self._excess * self._within
        alone = _alone(effect)
        quadratic = Quadratic((information + information.T) / 2 / excess, basis.T @ score / excess, [alone])
        try:
            best = maximise_marginal_likelihood(Posterior(quadratic, {alone.key: alone.starting_variances}), 12, 1e-2)[
                0
            ]
        except np.linalg.LinAlgError:
            return ScreenedTerm(0.0, alone.starting_variances)
        as_fitted = effect.is_table and excess == 1 and self._evaluator.hessian_is_costly
        return ScreenedTerm(
            max(best.log_marginal_likelihood, 0.0),
            best.variance_components[alone.key] if as_fitted else alone.starting_variances,
        )


def _alone(effect: Effect) -> PenalisedEffect:
    assert effect.prior
    return PenalisedEffect(("", "", 0), effect.prior, np.arange(effect.size))


def _derived(block: LikelihoodBlock, at: Array, kind: InformationKind) -> _Derived:
    raw = block.row_predictors(at)
    predictors = block.family.clip(*raw)
    _, rows, second = block.derivatives(raw, predictors, observed, 0.0)
    second = second if kind is observed else block.derivatives(raw, predictors, kind, 0.0)[2]
    return block, [block.apply_weights(each) for each in rows.score], second


def _beside(derived: _Derived, predictor: int, effect: Effect) -> tuple[Array, Array, Array]:
    block, scores, second = derived
    design = Design(Layout((effect,)), block.records.covariates)
    if second.by_policy:
        own = block.products.between(second, predictor, sparse := design.to_sparse(), predictor, sparse).toarray()
    else:
        own = design.cross_product(second.by_row[predictor, predictor], design)
    return design.rmatvec(scores[predictor]), own, block.products.beside(second, predictor, design)


def _own(derived: _Derived, predictor: int, effect: Effect) -> tuple[Array, Array]:
    block, scores, second = derived
    sparse = Design(Layout((effect,)), block.records.covariates).to_sparse()
    return scores[predictor] @ sparse, block.products.between(second, predictor, sparse, predictor, sparse).diagonal()
