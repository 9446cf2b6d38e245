"""What a curve is made of. Each of its components, and each jump, must pay a price in evidence to be there.

A jump is a single difference with a variance of its own.
"""

from dataclasses import replace

import numpy as np

from ratefit.glm.likelihood.penalty import VarianceComponents
from ratefit.glm.smoothing.marginal_likelihood import Posterior, maximise_marginal_likelihood
from ratefit.glm.smoothing.quadratic import Quadratic

_ODDS = 3.0  # the log odds against a curve having one more jump, wherever it is
_MOST = 20


def select_components(curve: Quadratic, estimate: VarianceComponents) -> VarianceComponents:
    """For the likelihood of one curve."""
    (effect,) = curve.effects
    found = _with_jumps(_best(curve, replace(estimate, dropped=())))
    for place, price in sorted(enumerate(effect.prior.inclusion_penalties), key=lambda each: -each[1]):
        now = found.variance_components[effect.key]
        variances = tuple(0.0 if other == place else each for other, each in enumerate(now.variances))
        simpler = _best(curve, replace(now, variances=variances, dropped=(*now.dropped, place)))
        found = simpler if simpler.log_marginal_likelihood > found.log_marginal_likelihood - price else found
    return found.variance_components[effect.key]


def _best(curve: Quadratic, start: VarianceComponents) -> Posterior:
    return maximise_marginal_likelihood(Posterior(curve, {curve.effects[0].key: start}), 8, 1e-2)[0]


def _with_jumps(found: Posterior) -> Posterior:
    """Those that no longer pay go first, and then the best are added one by one."""
    curve, (effect,) = found.quadratic, found.quadratic.effects
    price, shapes = np.log(effect.prior.difference_count) + _ODDS, len(effect.prior.components)
    for jump in found.variance_components[effect.key].jumps:
        now = found.variance_components[effect.key]
        place = now.jumps.index(jump)
        variances, jumps = np.delete(now.variances, shapes + place), np.delete(now.jumps, place)
        fewer = _best(curve, VarianceComponents(tuple(variances.tolist()), tuple(jumps.tolist())))
        found = fewer if fewer.log_marginal_likelihood > found.log_marginal_likelihood - price else found
    while len((now := found.variance_components[effect.key]).jumps) < _MOST and effect.prior.difference_count > 1:
        # A jump inflates the other variances, which then hide it. So it is also looked for with those at 0.
        bare = Posterior(curve, {effect.key: VarianceComponents((0.0,) * shapes + now.variances[shapes:], now.jumps)})
        tried = [_best(curve, each) for each in filter(None, map(_one_more, (found, bare)))]
        more = max(tried, key=lambda each: each.log_marginal_likelihood, default=found)
        if more.log_marginal_likelihood <= found.log_marginal_likelihood + price:
            break
        found = more
    return found


def _one_more(posterior: Posterior) -> VarianceComponents | None:
    (effect,) = posterior.quadratic.effects
    now, steps = posterior.variance_components[effect.key], effect.prior.difference_count
    slope, information = posterior.gradient[:steps], np.diag(posterior.residual_of(effect))[:steps]
    able = (information > 1e-6) & (slope * effect.prior.direction >= 0) & ~np.isin(np.arange(steps), now.jumps)
    score = np.where(able, slope**2 / np.maximum(information, 1e-6), 0.0)
    jump = int(np.argmax(score))
    if score[jump] < 4:
        return None
    return VarianceComponents((*now.variances, float((score[jump] - 1) / information[jump])), (*now.jumps, jump))
