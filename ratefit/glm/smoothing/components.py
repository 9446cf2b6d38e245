"""The selection of a curve's components and jumps. Each must raise the log marginal likelihood by a set amount.

A jump is a single difference between neighbouring levels that has a variance of its own.
"""

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.penalty import EffectKey, VarianceComponents, as_matrix, matrix_times
from ratefit.glm.smoothing.marginal_likelihood import maximise_marginal_likelihood
from ratefit.glm.smoothing.posterior import Posterior
from ratefit.glm.smoothing.single_effect import EffectLikelihood, EffectPosterior
from ratefit.terms.curve_prior import JITTER

_JUMP_LOG_ODDS = 3.0  # the prior log odds against a curve having one more jump, wherever it is
_MAX_JUMPS = 20
_MIN_JUMP_INFORMATION = 1e-6
_MIN_JUMP_SCORE = 4  # the score statistic, a chi-square on 1 degree of freedom, at which a jump is worth trying


class SelectionRule(Enum):
    """How far the quadratic is trusted. It overstates the gain of a *large* jump, which moves the log rate by over 1.

    To the quadratic, one claim in a nearly empty tail is a huge and significant jump. Among a wide model's many tails,
    some have such a claim.
    """

    PLAIN = auto()
    WIDE = auto()  # a large jump must also gain enough under a Poisson likelihood with the same score and information
    # At flat curves, no large jump is added, and only the jitter may be dropped, since that keeps the rank low.
    PRELIMINARY = auto()


def select_for_every_curve(posterior: Posterior, rule: SelectionRule) -> dict[EffectKey, VarianceComponents]:
    """Return the variance components after selecting those of each estimated curve in turn.

    Each curve is judged with all other effects integrated out, and with the earlier curves as they were just selected.
    When a curve's prior covariance changes by D, the Woodbury identity updates M and q without a new factorisation:
    they fall by M K M and by M K q, where K = (1 + D M)^-1 D in that curve's rows and columns.
    """
    variance_components = dict(posterior.variance_components)
    curves = [effect for effect in posterior.effects if effect.prior.difference_count and not effect.prior.variances]
    if not curves:
        return variance_components
    # The changes are accumulated in the curves' joint coordinates, through which alone they reach other curves.
    between = posterior.joint_marginal_information(curves)
    information_fall, gradient_fall = np.zeros_like(between), np.zeros(len(between))
    start = 0
    for curve in curves:
        loading = posterior.joint_loading(curve)
        rows = slice(start, start + loading.shape[1])
        start = rows.stop
        current = variance_components[curve.key]
        covariance = curve.covariance(current)
        information = posterior.marginal_information(curve) - loading @ information_fall[rows, rows] @ loading.T
        fall = loading @ gradient_fall[rows]
        gradient = posterior.gradient[curve.columns] - fall
        mode = posterior.mode[curve.columns] - matrix_times(covariance, fall)
        try:
            likelihood = EffectLikelihood.from_posterior(curve, covariance, information, gradient, mode)
            selected = select_components(likelihood, current, rule)
            if replace(selected, variances=()) == replace(current, variances=()):
                continue  # only the values have changed, and the joint steps estimate those
            change = as_matrix(curve.covariance(selected)) - as_matrix(covariance)
            gain = loading.T @ np.linalg.solve(np.eye(len(change)) + change @ information, change)
        except np.linalg.LinAlgError:
            continue
        variance_components[curve.key] = selected
        later = slice(rows.stop, None)
        cross = between[later, rows] - information_fall[later, rows]
        gradient_fall[later] += cross @ (gain @ gradient)
        information_fall[later, later] += cross @ (gain @ loading) @ cross.T
    return variance_components


def select_components(curve: EffectLikelihood, estimate: VarianceComponents, rule: SelectionRule) -> VarianceComponents:
    """Return the variance components of one curve, with its jumps chosen and its needless components dropped.

    Components are tried for removal from the highest penalty down.
    """
    best = _select_jumps(_maximised(curve, replace(estimate, dropped=())), rule)
    inclusion_penalties = curve.effect.prior.inclusion_penalties
    for component in sorted(range(len(inclusion_penalties)), key=lambda index: -inclusion_penalties[index]):
        if rule is SelectionRule.PRELIMINARY and component != JITTER:
            continue
        current = best.estimate
        variances = tuple(0.0 if index == component else value for index, value in enumerate(current.variances))
        simpler = _maximised(curve, replace(current, variances=variances, dropped=(*current.dropped, component)))
        if simpler.log_marginal_likelihood > best.log_marginal_likelihood - inclusion_penalties[component]:
            best = simpler
    return best.estimate


def _maximised(curve: EffectLikelihood, start: VarianceComponents) -> EffectPosterior:
    """Return the curve's posterior at the variances that maximise its marginal likelihood, from this start."""
    return maximise_marginal_likelihood(EffectPosterior(curve, start), max_steps=8, tolerance=1e-2).posterior


def _select_jumps(best: EffectPosterior, rule: SelectionRule) -> EffectPosterior:
    """Return the posterior after backward elimination of the present jumps, and forward selection of new ones."""
    curve = best.likelihood
    difference_count = curve.effect.prior.difference_count
    jump_penalty = _jump_penalty(difference_count)
    component_count = len(curve.effect.prior.components)

    for jump in best.estimate.jumps:
        current = best.estimate
        index = current.jumps.index(jump)
        variances = np.delete(current.variances, component_count + index)
        jumps = np.delete(current.jumps, index)
        simpler = _maximised(curve, VarianceComponents(tuple(variances.tolist()), tuple(jumps.tolist())))
        if simpler.log_marginal_likelihood > best.log_marginal_likelihood - jump_penalty:
            best = simpler

    while difference_count > 1 and len(best.estimate.jumps) < _MAX_JUMPS:
        # A missing jump inflates the other variances, which then hide it. So it is also looked for with those at 0.
        current = best.estimate
        jump_variances = (0.0,) * component_count + current.variances[component_count:]
        jumps_only = EffectPosterior(curve, VarianceComponents(jump_variances, current.jumps))
        starts = filter(None, (_with_best_new_jump(posterior, rule) for posterior in (best, jumps_only)))
        candidates = [_maximised(curve, start) for start in starts]
        richer = max(candidates, key=lambda posterior: posterior.log_marginal_likelihood, default=best)
        if richer.log_marginal_likelihood <= best.log_marginal_likelihood + jump_penalty:
            break
        best = richer
    return best


def _with_best_new_jump(posterior: EffectPosterior, rule: SelectionRule) -> VarianceComponents | None:
    """Return the variance components with a jump added where its score statistic is highest, or None if all are low."""
    effect, current = posterior.likelihood.effect, posterior.estimate
    difference_count = effect.prior.difference_count
    score = posterior.gradient[:difference_count]
    information = np.diag(posterior.marginal_information)[:difference_count]
    has_allowed_sign = score * effect.prior.direction >= 0
    has_information = information > _MIN_JUMP_INFORMATION
    is_jump_already = np.isin(np.arange(difference_count), current.jumps)
    is_candidate = has_information & has_allowed_sign & ~is_jump_already
    is_candidate &= _is_credible(score, np.maximum(information, _MIN_JUMP_INFORMATION), rule)
    statistic = np.where(is_candidate, score**2 / np.maximum(information, _MIN_JUMP_INFORMATION), 0.0)
    jump = int(np.argmax(statistic))
    if statistic[jump] < _MIN_JUMP_SCORE:
        return None
    variance = float((statistic[jump] - 1) / information[jump])  # its maximum, with the other variances held
    return VarianceComponents((*current.variances, variance), (*current.jumps, jump))


def _jump_penalty(difference_count: int) -> float:
    """Return the gain in log marginal likelihood that a jump needs, given that it could have been at any difference."""
    return float(np.log(difference_count)) + _JUMP_LOG_ODDS


def _is_credible(score: Array, information: Array, rule: SelectionRule) -> Array:
    """Return which jumps are small, or else pass the rule for large ones."""
    excess = np.abs(score)
    if rule is SelectionRule.WIDE:
        poisson_gain = (information + excess) * np.log1p(excess / information) - excess
        return np.asarray((excess < information) | (poisson_gain > _jump_penalty(len(score))))
    return np.asarray((excess < information) | (rule is SelectionRule.PLAIN))
