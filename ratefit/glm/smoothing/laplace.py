"""Laplace's approximation of the marginal likelihood: the quadratic expansion at a point, and its correction.

The expansion treats the information I as constant. In truth a variance moves the mode, and the mode moves I. That adds
a term to the derivative of the log-determinant, which matters when an effect has many levels.

`marginal_likelihood.py` gives the notation: I is the information matrix, S the prior precision, V the posterior
covariance, and q the gradient of the log-likelihood at the mode.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.likelihood.information import InformationKind, expected, observed
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.likelihood.penalty import EffectKey, PenalisedEffect
from ratefit.glm.optimise.evaluator import Evaluator, HessianCache
from ratefit.glm.optimise.solution import Solution
from ratefit.glm.smoothing.posterior import Posterior
from ratefit.glm.smoothing.quadratic import Quadratic

MANY_LEVELS = 30
_MIN_MEDIAN_INFORMATION = 1.0  # of a level, which for a Poisson is its expected number of claims


class LaplaceApproximation(NamedTuple):
    """The normal posterior about a point, and the kind of information that it uses."""

    posterior: Posterior
    kind: InformationKind


def laplace_approximation(
    evaluator: Evaluator, point: Array, barrier: float = 0.0, is_constrained: bool = True
) -> LaplaceApproximation | None:
    """Return the posterior at the objective's variance components, or None if no kind of information gives one.

    The observed information is used where it is safe. For a dispersion, a zero share or an additive rate, that of a
    low-volume level is often negative, and the marginal likelihood would then grow without bound. So such a model uses
    the expected information. Without `is_constrained`, the active monotone constraints are left out.
    """
    model = evaluator.objective.model
    variance_components = dict(evaluator.objective.variance_components)
    if not is_constrained:
        variance_components = {key: replace(value, active_set=()) for key, value in variance_components.items()}
    has_latent_classes = any(parameter.is_class_probability for parameter in model.family.parameters)
    observed_is_safe = not (model.is_penalised[~model.is_mean].any() or has_latent_classes or model.link.is_additive)
    for kind in (observed, expected) if observed_is_safe else (expected,):
        with suppress(np.linalg.LinAlgError):
            quadratic = _expand(evaluator, point, kind, barrier)
            return LaplaceApproximation(Posterior(quadratic, variance_components), kind)

    # At a limit, the expected information may overflow. The observed one is then used, without its negative part.
    with suppress(np.linalg.LinAlgError):
        quadratic = _expand(evaluator, point, observed, barrier)
        concave = replace(quadratic, information=quadratic.information.without_negative_part(quadratic.free))
        return LaplaceApproximation(Posterior(concave, variance_components), observed)
    return None


def gradient_corrections(
    evaluator: Evaluator, solution: Solution, approximation: LaplaceApproximation
) -> dict[EffectKey, float]:
    """Return the term that the change in the information adds to the derivative for each effect's variance.

    It is -1/2 times the derivative of log det(I + S) along the path of the mode, by a forward difference.
    """
    posterior = approximation.posterior
    corrections = {}
    for effect in posterior.quadratic.effects:
        if not _needs_correction(effect, posterior.quadratic):
            continue
        mode_derivative = _mode_derivative(posterior, effect)
        inverse_step = 1e4 * np.abs(mode_derivative).max()  # the difference moves no coefficient by more than 1e-4
        if not inverse_step:
            continue
        shift = mode_derivative / inverse_step
        if _diagonal_is_enough(evaluator.objective, posterior, effect):
            change = _log_det_change_from_diagonal(evaluator.objective, solution.coefficients, shift, approximation)
        else:
            try:
                change = _log_det_change(evaluator, solution, shift, approximation)
            except np.linalg.LinAlgError:
                continue
        corrections[effect.key] = -change * inverse_step / 2
    return corrections


def _expand(evaluator: Evaluator, point: Array, kind: InformationKind, barrier: float) -> Quadratic:
    """Return the quadratic with the true gradient and this kind of information. Raise if that is not finite."""
    evaluator = evaluator.with_barrier(barrier)
    gradient = evaluator.unpenalised(point, observed).expansion.sums.gradient
    information = evaluator.unpenalised(point, kind).expansion.information
    if information is None:
        raise np.linalg.LinAlgError
    return Quadratic.about_point(evaluator.objective, point, gradient, information)


def _needs_correction(effect: PenalisedEffect, quadratic: Quadratic) -> bool:
    """Return whether an effect has an estimated variance, and many independent levels that typically expect a claim.

    Where a typical level expects hardly a claim, the corrected estimate diverges, and the quadratic alone is safer.
    """
    if not effect.prior.is_independent or effect.prior.variances or len(effect.columns) < MANY_LEVELS:
        return False
    return bool(np.median(quadratic.information.diagonal[effect.columns]) > _MIN_MEDIAN_INFORMATION)


def _mode_derivative(posterior: Posterior, effect: PenalisedEffect) -> Array:
    """Return the derivative of the coefficients' mode with respect to the variance of independent levels.

    In the prior coordinates it is q - V I q, with q set to 0 outside the effect.
    """
    quadratic = posterior.quadratic
    gradient = np.zeros(len(posterior.mode))
    gradient[effect.columns] = posterior.gradient[effect.columns]
    derivative = gradient - posterior.solve(quadratic.information_times(gradient))
    return quadratic.reparameterisation.from_prior_coordinates(derivative)


def _diagonal_is_enough(objective: Objective, posterior: Posterior, effect: PenalisedEffect) -> bool:
    """Return whether `_log_det_change_from_diagonal` is accurate enough for this model.

    Beside an effect with very many levels, the mean's other coefficients add next to nothing to the change in the
    log-determinant. The coefficients of a dispersion do add to it. A wide model has too many effects for a Hessian
    each, so it uses the diagonal wherever its rows are independent.
    """
    if objective.is_reduced and not objective.model.is_panel:
        return True
    information = posterior.schur.sparse_information if posterior.schur and effect.is_sparse else None
    has_one_large_effect = information and information.can_approximate and information.coupling is None
    return bool(has_one_large_effect and not objective.model.family.parameters)


def _log_det_change_from_diagonal(
    objective: Objective, point: Array, shift: Array, approximation: LaplaceApproximation
) -> float:
    """Return an approximation of `_log_det_change` that uses only the diagonal of the information.

    It is the change in the sum of log(1 + v w) over all the levels that are independent a priori, where v is a level's
    prior variance and w is its information.
    """
    posterior, kind = approximation
    variances = np.zeros(len(point))
    for effect in posterior.effects:
        if effect.prior.is_independent:
            variances[effect.columns] = effect.covariance(posterior.variance_components[effect.key])
    before, after = (
        objective.blocks.total(LikelihoodBlock.information_diagonal, coefficients, kind)
        for coefficients in (point, point + shift)
    )
    return float(np.log1p(variances * (after - before) / np.maximum(1 + variances * before, 0.5)).sum())


def _log_det_change(
    evaluator: Evaluator, solution: Solution, shift: Array, approximation: LaplaceApproximation
) -> float:
    """Return the change in log det(I + S) when the coefficients shift from where the present I was computed."""
    posterior, kind = approximation
    point = solution.coefficients
    if evaluator.hessian_is_costly:
        point = evaluator.unpenalised(point, kind).hessian_point
    # This needs a fresh Hessian, which must not replace the one that the solver is reusing.
    shifted = _expand(replace(evaluator, cache=HessianCache()), point + shift, kind, solution.barrier)
    return Posterior(shifted, posterior.variance_components).log_determinant - posterior.log_determinant
