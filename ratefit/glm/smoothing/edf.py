"""What the penalties made of each term: its effective size and its strength, and the doubt that is left in those."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ratefit.arrays import Array
from ratefit.errors import quoted
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.likelihood.penalty import EffectKey, PenalisedEffect, VarianceComponents, matrix_times
from ratefit.glm.result import Shrinkage
from ratefit.glm.smoothing.marginal_likelihood import Posterior
from ratefit.notices import Notice, notice

INFINITE_PENALTY = 1e9  # the strength that stands for a variance of 0
_NONE = 1e-9  # effective parameters


def shrinkage_by_term(objective: Objective, tied: Posterior, untied: Posterior) -> tuple[Shrinkage, ...]:
    by_term = defaultdict[tuple[str, str], list[PenalisedEffect]](list)
    for effect in tied.quadratic.effects:
        by_term[effect.key[:2]].append(effect)
    result = []
    for (parameter, term), effects in by_term.items():
        effective = sum(_degrees(tied, each) for each in effects)
        if effective < _NONE:
            result.append(Shrinkage(parameter, term, 0.0, 0, INFINITE_PENALTY, 0.0))
            continue
        spread = sum(
            each.prior.between_level_variance(each.covariance(tied.variance_components[each.key]), by_exposure=True)
            for each in effects
        )
        variances = sum(np.count_nonzero(tied.variance_components[each.key].variances) for each in effects)
        deviation = (objective.scaling.rate_unit if parameter == "mean" else 1.0) * (
            objective.pearson_scale * spread
        ) ** 0.5
        result.append(
            Shrinkage(parameter, term, effective, int(variances), _strength(untied, effects, effective), deviation)
        )
    return tuple(result)


def laplace_correction(objective: Objective, at: Array, posterior: Posterior) -> float:
    """By Laplace's approximation. A jump could have been at any step, and pays for that."""
    places = sum(
        len(objective.variance_components[each.key].jumps) * np.log(each.prior.difference_count or 1)
        for each in objective.penalised_effects
    )
    return objective.penalty_value(at) + posterior.log_det_ratio + float(places)


def monotone_conflict_notices(shrinkage: Sequence[Shrinkage], untied: Posterior) -> Iterator[Notice]:
    flat = {(each.parameter, each.term) for each in shrinkage if not each.effective_df}
    for effect in untied.quadratic.effects:
        if effect.prior.direction and effect.key[:2] in flat and _degrees(untied, effect) > 1:
            way = "increasing" if effect.prior.direction > 0 else "decreasing"
            yield notice(
                "monotone-opposed",
                f"{quoted(effect.key[1])} is flat in the {effect.key[0]}, as the claims run against `smooth: {way}`.",
            )


def _degrees(posterior: Posterior, effect: PenalisedEffect) -> float:
    """The trace of what takes the unpenalised estimate to the penalised one."""
    estimate = posterior.variance_components[effect.key]
    # The traces are at hand, but lose their digits under a penalty that was fixed at next to nothing.
    if effect.is_sparse or not (estimate.active_set or effect.prior.variances):
        return max(float(estimate.variances @ posterior.traces(effect)), 0.0)
    lost = posterior.shrinking(effect)
    return max(float(len(lost) - np.trace(lost)), 0.0)


def _strength(posterior: Posterior, effects: list[PenalisedEffect], effective: float) -> float:
    """For a curve: that of the plain penalty on differences which gives it as many effective parameters."""
    first = effects[0]
    if not first.prior.difference_count:
        return 1 / sum(sum(posterior.variance_components[each.key].variances) for each in effects)
    if first.prior.variances:
        return 1 / first.prior.variances[0]
    values = np.maximum(np.linalg.eigvalsh(posterior.alone(first).information), 0)
    variance_components = np.geomspace(INFINITE_PENALTY, 1e-6, 3000)
    return float(
        np.exp(
            np.interp(
                effective, (values / (values + variance_components[:, None])).sum(axis=1), np.log(variance_components)
            )
        )
    )


def variances_for_intervals(posterior: Posterior) -> dict[EffectKey, VarianceComponents]:
    """A term that was shrunk flat is not known to be flat. Nor is a tie known to be one: the posterior has none.

    So a curve or a table with less than one effective parameter is taken to have its first variance at one standard
    error, and so are independent levels wherever that is more than their estimate.
    """
    variance_components = dict(posterior.variance_components)
    for effect in (each for each in posterior.quadratic.effects if each.prior.variances is None):
        if not effect.prior.is_independent and _degrees(posterior, effect) >= 1:
            continue
        own = variance_components[effect.key]
        component = effect.components(own)[0]
        product = (
            posterior.wide_residuals(effect)
            if effect.is_sparse
            else matrix_times(component, posterior.residual_of(effect))
        )
        error = np.sqrt(
            2 / max(float((product * product.T).sum()), 2 * effect.prior.between_level_variance(component) ** 2, 1e-12)
        )
        variance_components[effect.key] = replace(
            own, variances=(max(own.variances[0], float(error)), *own.variances[1:])
        )
    return variance_components
