"""The selection of a curve's components and jumps. Each must raise the log marginal likelihood by a set amount.

A jump is a single difference between neighbouring levels that has a variance of its own.
"""

from dataclasses import replace

import numpy as np

from ratefit.glm.likelihood.penalty import VarianceComponents
from ratefit.glm.smoothing.marginal_likelihood import Posterior, maximise_marginal_likelihood
from ratefit.glm.smoothing.quadratic import Quadratic

_JUMP_LOG_ODDS = 3.0  # the prior log odds against a curve having one more jump, wherever it is
_MAX_JUMPS = 20
_MIN_JUMP_INFORMATION = 1e-6
_MIN_JUMP_SCORE = 4  # the score statistic, a chi-square on 1 degree of freedom, at which a jump is worth trying


def select_components(curve: Quadratic, estimate: VarianceComponents) -> VarianceComponents:
    """Return the variance components of one curve, with its jumps chosen and its needless components dropped.

    `curve` is the likelihood of that curve alone. Components are tried for removal from the highest penalty down.
    """
    (effect,) = curve.effects
    best = _select_jumps(_maximised(curve, replace(estimate, dropped=())))
    inclusion_penalties = effect.prior.inclusion_penalties
    for component in sorted(range(len(inclusion_penalties)), key=lambda index: -inclusion_penalties[index]):
        current = best.variance_components[effect.key]
        variances = tuple(0.0 if index == component else value for index, value in enumerate(current.variances))
        simpler = _maximised(curve, replace(current, variances=variances, dropped=(*current.dropped, component)))
        if simpler.log_marginal_likelihood > best.log_marginal_likelihood - inclusion_penalties[component]:
            best = simpler
    return best.variance_components[effect.key]


def _maximised(curve: Quadratic, start: VarianceComponents) -> Posterior:
    """Return the curve's posterior at the variances that maximise its marginal likelihood, from this start."""
    (effect,) = curve.effects
    return maximise_marginal_likelihood(Posterior(curve, {effect.key: start}), max_steps=8, tolerance=1e-2).posterior


def _select_jumps(best: Posterior) -> Posterior:
    """Return the posterior after backward elimination of the present jumps, and forward selection of new ones."""
    curve = best.quadratic
    (effect,) = curve.effects
    difference_count = effect.prior.difference_count
    jump_penalty = np.log(difference_count) + _JUMP_LOG_ODDS  # a jump could have been at any difference
    component_count = len(effect.prior.components)

    for jump in best.variance_components[effect.key].jumps:
        current = best.variance_components[effect.key]
        index = current.jumps.index(jump)
        variances = np.delete(current.variances, component_count + index)
        jumps = np.delete(current.jumps, index)
        simpler = _maximised(curve, VarianceComponents(tuple(variances.tolist()), tuple(jumps.tolist())))
        if simpler.log_marginal_likelihood > best.log_marginal_likelihood - jump_penalty:
            best = simpler

    while difference_count > 1 and len(best.variance_components[effect.key].jumps) < _MAX_JUMPS:
        # A missing jump inflates the other variances, which then hide it. So it is also looked for with those at 0.
        current = best.variance_components[effect.key]
        jump_variances = (0.0,) * component_count + current.variances[component_count:]
        jumps_only = Posterior(curve, {effect.key: VarianceComponents(jump_variances, current.jumps)})
        starts = filter(None, map(_with_best_new_jump, (best, jumps_only)))
        candidates = [_maximised(curve, start) for start in starts]
        richer = max(candidates, key=lambda posterior: posterior.log_marginal_likelihood, default=best)
        if richer.log_marginal_likelihood <= best.log_marginal_likelihood + jump_penalty:
            break
        best = richer
    return best


def _with_best_new_jump(posterior: Posterior) -> VarianceComponents | None:
    """Return the variance components with a jump added where its score statistic is highest, or None if all are low."""
    (effect,) = posterior.quadratic.effects
    current = posterior.variance_components[effect.key]
    difference_count = effect.prior.difference_count
    score = posterior.gradient[:difference_count]
    information = np.diag(posterior.marginal_information(effect))[:difference_count]
    has_allowed_sign = score * effect.prior.direction >= 0
    has_information = information > _MIN_JUMP_INFORMATION
    is_jump_already = np.isin(np.arange(difference_count), current.jumps)
    is_candidate = has_information & has_allowed_sign & ~is_jump_already
    statistic = np.where(is_candidate, score**2 / np.maximum(information, _MIN_JUMP_INFORMATION), 0.0)
    jump = int(np.argmax(statistic))
    if statistic[jump] < _MIN_JUMP_SCORE:
        return None
    variance = float((statistic[jump] - 1) / information[jump])  # its maximum, with the other variances held
    return VarianceComponents((*current.variances, variance), (*current.jumps, jump))
