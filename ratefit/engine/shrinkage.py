"""What the penalties made of each term: its effective size and its strength, and the doubt that is left in those."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ratefit.engine.evidence import Posterior
from ratefit.engine.fitted_model import Shrinkage
from ratefit.engine.objective import Objective
from ratefit.engine.penalty import Key, Penalised, Strength, times

FLAT = 1e9  # the strength that stands for a variance of 0


def shrinkage_of(objective: Objective, tied: Posterior, untied: Posterior) -> tuple[Shrinkage, ...]:
    by_term = defaultdict[tuple[str, str], list[Penalised]](list)
    for effect in tied.quadratic.effects:
        by_term[effect.key[:2]].append(effect)
    result = []
    for (parameter, term), effects in by_term.items():
        effective, tested = np.sum([_degrees(tied, each) for each in effects], axis=0).tolist()
        spread = sum(each.prior.spread(each.covariance(tied.strengths[each.key]), by_exposure=True) for each in effects)
        unit = objective.rate_unit if parameter == "mean" else 1.0
        result.append(Shrinkage(parameter, term, effective, tested, _strength(untied, effects), unit * spread**0.5))
    return tuple(result)


def _degrees(posterior: Posterior, effect: Penalised) -> tuple[float, float]:
    """tr F and tr(2F - FF), where F takes the unpenalised estimate to the penalised one."""
    if effect.wide:
        (variance,) = posterior.strengths[effect.key].variances
        effective, own = variance * posterior.traces(effect)[0], variance * posterior.wide_residuals(effect)
        return effective, effective * (2 - own @ own / own.sum()) if own.any() else 0.0
    lost = posterior.shrinking(effect)
    return max(len(lost) - np.trace(lost), 0.0), max(len(lost) - (lost * lost.T).sum(), 0.0)


def _strength(posterior: Posterior, effects: list[Penalised]) -> float:
    """For a curve: that of the plain penalty on differences which gives it as many effective parameters."""
    first, variances = effects[0], [posterior.strengths[each.key].variances for each in effects]
    if not first.prior.steps:
        return 1 / max(sum(map(sum, variances)), 1 / FLAT)
    if first.prior.variances:
        return 1 / first.prior.variances[0]
    values, wanted = (
        np.maximum(np.linalg.eigvalsh(posterior.alone(first).information), 0),
        _degrees(posterior, first)[0],
    )
    strengths = np.geomspace(FLAT, 1e-6, 3000)
    found = np.interp(wanted, (values / (values + strengths[:, None])).sum(axis=1), np.log(strengths / FLAT))
    return float(FLAT * np.exp(found))


def for_intervals(posterior: Posterior) -> dict[Key, Strength]:
    """A term that was shrunk flat is not known to be flat. Nor is a tie known to be one: the posterior has none.

    So a curve or a table with less than one effective parameter is taken to have its first variance at one standard
    error, and so are independent levels wherever that is more than their estimate.
    """
    strengths = dict(posterior.strengths)
    for effect in (each for each in posterior.quadratic.effects if each.prior.variances is None):
        if not effect.prior.independent and _degrees(posterior, effect)[0] >= 1:
            continue
        own = strengths[effect.key]
        component = effect.components(own)[0]
        product = posterior.wide_residuals(effect) if effect.wide else times(component, posterior.residual_of(effect))
        error = np.sqrt(2 / max(float((product * product.T).sum()), 2 * effect.prior.spread(component) ** 2, 1e-12))
        strengths[effect.key] = replace(own, variances=(max(own.variances[0], float(error)), *own.variances[1:]))
    return strengths
