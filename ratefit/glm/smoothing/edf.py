"""What the penalties did to each term: its effective degrees of freedom, its penalty weight, and its uncertainty."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ratefit.arrays import Array
from ratefit.errors import quoted
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.likelihood.penalty import EffectKey, PenalisedEffect, VarianceComponents, std_error_of_first_variance
from ratefit.glm.result import Shrinkage
from ratefit.glm.smoothing.posterior import Posterior
from ratefit.notices import Notice, notice

INFINITE_PENALTY = 1e9  # the penalty weight that is reported for a variance of 0
_NEGLIGIBLE_DF = 1e-9


def shrinkage_by_term(objective: Objective, constrained: Posterior, unconstrained: Posterior) -> tuple[Shrinkage, ...]:
    """Return each penalised term's row of `terms.csv`, from the posterior with and without its monotone constraints."""
    effects_by_term = defaultdict[tuple[str, str], list[PenalisedEffect]](list)
    for effect in constrained.quadratic.effects:
        effects_by_term[effect.parameter_and_term].append(effect)
    result = []
    for (parameter, term), effects in effects_by_term.items():
        effective_df = sum(_effective_df(constrained, effect) for effect in effects)
        if effective_df < _NEGLIGIBLE_DF:
            result.append(Shrinkage(parameter, term, 0.0, variances=0, penalty=INFINITE_PENALTY, level_std_dev=0.0))
            continue
        between_levels, variance_count = 0.0, 0
        for effect in effects:
            estimate = constrained.variance_components[effect.key]
            between_levels += effect.prior.between_level_variance(effect.covariance(estimate), by_exposure=True)
            variance_count += int(np.count_nonzero(estimate.variances))
        unit = objective.scaling.rate_unit if parameter == "mean" else 1.0
        level_std_dev = unit * (objective.pearson_scale * between_levels) ** 0.5
        penalty_weight = _penalty_weight(unconstrained, effects, effective_df)
        result.append(Shrinkage(parameter, term, effective_df, variance_count, penalty_weight, level_std_dev))
    return tuple(result)


def laplace_correction(objective: Objective, coefficients: Array, posterior: Posterior) -> float:
    """Return the log-likelihood less the log marginal likelihood, by Laplace's approximation.

    That is the penalty, plus the log-determinant term, plus log(differences) for the choice of each jump's position.
    """
    jump_positions = sum(
        len(objective.variance_components[effect.key].jumps) * np.log(effect.prior.difference_count or 1)
        for effect in objective.penalised_effects
    )
    return objective.penalty_value(coefficients) + posterior.log_det_ratio + float(jump_positions)


def monotone_conflict_notices(shrinkage: Sequence[Shrinkage], unconstrained: Posterior) -> Iterator[Notice]:
    """Yield a notice for each monotone curve that is flat only because the claims run in the other direction."""
    flat_terms = {(term.parameter, term.term) for term in shrinkage if not term.effective_df}
    for effect in unconstrained.quadratic.effects:
        is_flat_monotone = effect.prior.direction and effect.parameter_and_term in flat_terms
        if is_flat_monotone and _effective_df(unconstrained, effect) > 1:
            parameter, term = effect.parameter_and_term
            direction = "increasing" if effect.prior.direction > 0 else "decreasing"
            yield notice(
                "monotone-opposed",
                f"{quoted(term)} is flat in the {parameter}: it is constrained to be {direction}, and the claims run "
                f"the other way. Check `smooth: {direction}`.",
            )


def variances_for_intervals(posterior: Posterior) -> dict[EffectKey, VarianceComponents]:
    """Return the variance components under which intervals are computed, from the unconstrained posterior.

    A term that was shrunk flat is not known to be flat. So the first variance is raised to its own standard error, if
    it is below that: for independent levels, and for a curve or a table with less than one degree of freedom.
    """
    variance_components = dict(posterior.variance_components)
    for effect in posterior.quadratic.effects:
        is_estimated = effect.prior.variances is None
        if is_estimated and (effect.prior.is_independent or not _effective_df(posterior, effect) >= 1):
            estimate = variance_components[effect.key]
            first, *others = estimate.variances
            if effect.is_sparse:
                information = posterior.sparse_marginal_information(effect)
            else:
                information = posterior.marginal_information(effect)
            raised = max(first, std_error_of_first_variance(effect.prior, information))
            variance_components[effect.key] = replace(estimate, variances=(raised, *others))
    return variance_components


def _effective_df(posterior: Posterior, effect: PenalisedEffect) -> float:
    """Return the trace of the matrix that takes an effect's unpenalised estimate to its penalised one."""
    estimate = posterior.variance_components[effect.key]
    # The sum of each variance times tr(MC) is already at hand. It does not hold under an active constraint, and it
    # loses its digits under a penalty that the config fixes at nearly 0.
    if effect.is_sparse or not (estimate.active_set or effect.prior.variances):
        return max(float(estimate.variances @ posterior.traces(effect)), 0.0)
    shrinkage = posterior.shrinkage_matrix(effect)
    return max(float(len(shrinkage) - np.trace(shrinkage)), 0.0)


def _penalty_weight(posterior: Posterior, effects: list[PenalisedEffect], effective_df: float) -> float:
    """Return the reciprocal of a term's total variance.

    For an estimated curve, which has several kinds of variance, it is instead the weight of the plain penalty on first
    differences that gives the same effective degrees of freedom.
    """
    prior = effects[0].prior
    if not prior.difference_count:
        return 1 / sum(sum(posterior.variance_components[effect.key].variances) for effect in effects)
    if prior.variances:
        return 1 / prior.variances[0]
    eigenvalues = np.maximum(np.linalg.eigvalsh(posterior.effect_likelihood(effects[0]).information), 0)
    weights = np.geomspace(INFINITE_PENALTY, 1e-6, 3000)
    df_by_weight = (eigenvalues / (eigenvalues + weights[:, None])).sum(axis=1)
    return float(np.exp(np.interp(effective_df, df_by_weight, np.log(weights))))
