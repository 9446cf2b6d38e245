"""The update of the variance components in one round of REML: some steps, any selection, and any damping."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.penalty import EffectKey, VariancesByEffect
from ratefit.glm.optimise.evaluator import APPROXIMATE_REUSE_RADIUS, Evaluator
from ratefit.glm.optimise.solution import Solution
from ratefit.glm.smoothing.components import SelectionRule, select_for_every_curve
from ratefit.glm.smoothing.laplace import LaplaceApproximation, gradient_corrections
from ratefit.glm.smoothing.marginal_likelihood import VarianceUpdate, maximise_marginal_likelihood
from ratefit.glm.smoothing.posterior import Posterior
from ratefit.glm.smoothing.schedule import Care, Schedule

_UNDAMPED_ROUNDS = 8
_STEPS_PER_ROUND = 4
_STEPS_AT_FLAT_CURVES = 2


class _Move(NamedTuple):
    """The last change that was proposed for an effect's variances, and the share of it that each took."""

    change: Array
    share: Array


class VarianceUpdater:
    """The update of the variance components in each round, with what it must remember from earlier rounds."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule = schedule
        self._selections_left = list(schedule.selections)
        self._rounds = 0
        self._last_moves: dict[EffectKey, _Move] = {}

    @property
    def care(self) -> Care:
        """The accuracy of the next round."""
        return self.schedule.early if self._selections_left else self.schedule.final

    def update(
        self, evaluator: Evaluator, solution: Solution, approximation: LaplaceApproximation
    ) -> VarianceUpdate[Posterior]:
        """Return the posterior at the new variances. The predicted gain is infinite if the components have changed."""
        quadratic = approximation.posterior.quadratic
        is_at_flat = self.schedule.is_from_flat and not self._rounds
        step_count = _STEPS_AT_FLAT_CURVES if is_at_flat else _STEPS_PER_ROUND
        posterior, predicted_gain = _step_variances(evaluator, solution, approximation, step_count, self.care.tolerance)
        if self._selections_left and not predicted_gain > self._selections_left[0]:
            del self._selections_left[0]
            before = posterior.variance_components
            rule = SelectionRule.WIDE if evaluator.objective.is_reduced else SelectionRule.PLAIN
            posterior = _with_selected_components(posterior, SelectionRule.PRELIMINARY if is_at_flat else rule)
            if posterior.variance_components != before:
                predicted_gain = np.inf

        variance_components = posterior.variance_components
        if self._rounds >= _UNDAMPED_ROUNDS and predicted_gain < np.inf:
            variance_components, smallest_share = self._damp(
                evaluator.objective.variance_components, variance_components
            )
            predicted_gain = predicted_gain * smallest_share**2
        self._rounds += 1
        # Under a Pearson scale, the steps were taken on a rescaled quadratic, whose mode is not the one that is wanted.
        if variance_components is not posterior.variance_components or posterior.quadratic is not quadratic:
            posterior = Posterior(quadratic, variance_components)
        return VarianceUpdate(posterior, predicted_gain)

    def _damp(self, current: VariancesByEffect, proposed: VariancesByEffect) -> tuple[VariancesByEffect, float]:
        """Return the variances moved part of the way to their proposed values, and the smallest share that was taken.

        Where the quadratic is a poor guide, the rounds oscillate. Each reversal halves that variance's share.
        """
        damped = dict(proposed)
        smallest_share = 1.0
        for key, estimate in proposed.items():
            change = np.subtract(estimate.variances, current[key].variances)
            last = self._last_moves.get(key)
            if last and len(last.change) == len(change):
                share = np.where(change * last.change < 0, last.share / 2, last.share)
            else:
                share = np.ones(len(change))
            self._last_moves[key] = _Move(change, share)
            smallest_share = min(smallest_share, share.min())
            damped[key] = replace(estimate, variances=tuple((current[key].variances + share * change).tolist()))
        return damped, smallest_share


def _step_variances(
    evaluator: Evaluator, solution: Solution, approximation: LaplaceApproximation, step_count: int, tolerance: float
) -> VarianceUpdate[Posterior]:
    """Return the variances after a few average-information steps on the quadratic."""
    posterior = approximation.posterior
    pearson_scale = evaluator.objective.pearson_scale
    if pearson_scale != 1:
        # This has the marginal likelihood of the log-likelihood divided by the scale, as in a quasi-Poisson.
        rescaled = replace(posterior.quadratic, linear=posterior.quadratic.linear / pearson_scale**0.5)
        posterior = Posterior(rescaled, posterior.variance_components)
        return maximise_marginal_likelihood(posterior, step_count, tolerance)
    corrections = posterior.quadratic.information.memo.get_or_compute(
        "gradient corrections", None, lambda: gradient_corrections(evaluator, solution, approximation)
    )
    is_approximate = evaluator.hessian_is_costly and evaluator.hessian_reuse_radius >= APPROXIMATE_REUSE_RADIUS
    return maximise_marginal_likelihood(
        posterior, step_count, tolerance, corrections, takes_last_step=not is_approximate
    )


def _with_selected_components(posterior: Posterior, rule: SelectionRule) -> Posterior:
    """Return the posterior after selecting the components and jumps of each estimated curve."""
    selected = select_for_every_curve(posterior, rule)
    try:
        return posterior if selected == posterior.variance_components else posterior.with_variances(selected)
    except np.linalg.LinAlgError:
        return posterior
