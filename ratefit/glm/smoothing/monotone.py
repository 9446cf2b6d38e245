"""Monotone curves, by an active-set method: a difference that would have the wrong sign is held at 0.

`marginal_likelihood.py` gives the notation, in which V is the posterior covariance.
"""

from dataclasses import replace

import numpy as np

from ratefit.arrays import Array
from ratefit.design.effect import NO_SLOT
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.likelihood.penalty import EffectKey, VarianceComponents
from ratefit.glm.model import Model
from ratefit.glm.smoothing.posterior import Posterior


def constrained_mode(posterior: Posterior) -> tuple[dict[EffectKey, VarianceComponents], Array]:
    """Return the variance components with their active sets, and the posterior mode under the monotone constraints.

    For the constraints A'a >= 0 and the unconstrained mode m, that mode is m + V A l. The Lagrange multipliers l solve
    the dual problem: minimise l'A'VAl / 2 + l'A'm over l >= 0, which is a non-negative least squares problem.
    """
    variance_components = dict(posterior.variance_components)
    curves = [effect for effect in posterior.quadratic.effects if effect.prior.direction]
    constraints = [
        (curve, difference)
        for curve in curves
        for difference in range(curve.prior.difference_count)
        if not posterior.penalty.is_held_at_zero[curve.columns[difference]]
    ]
    if not constraints:
        return variance_components, posterior.mode
    from scipy.optimize import nnls

    constraint_matrix = np.zeros((len(posterior.mode), len(constraints)))
    for column, (curve, difference) in enumerate(constraints):
        constraint_matrix[curve.columns[difference], column] = curve.prior.direction
    moves = posterior.solve(constraint_matrix)
    std_dev = np.sqrt((constraint_matrix * moves).sum(axis=0))
    correlation = constraint_matrix.T @ moves / std_dev / std_dev[:, None]
    root = np.linalg.cholesky(correlation + 1e-12 * np.eye(len(constraints)))
    target = -np.linalg.solve(root, posterior.mode @ constraint_matrix / std_dev)
    scaled_multipliers, _ = nnls(root.T, target, maxiter=100 * len(constraints))
    multipliers = scaled_multipliers / std_dev

    active = [constraints[index] for index in np.flatnonzero(multipliers > 0)]
    for curve in curves:
        active_set = tuple(difference for effect, difference in active if effect is curve)
        variance_components[curve.key] = replace(variance_components[curve.key], active_set=active_set)
    return variance_components, posterior.mode + moves @ multipliers


def activate_violated_constraints(objective: Objective, coefficients: Array) -> Objective | None:
    """Return the objective with each difference of the wrong sign added to its active set, or None if there is none."""
    variance_components = dict(objective.variance_components)
    coordinates = objective.reparameterisation.to_prior_coordinates(coefficients)
    for effect in objective.penalised_effects:
        differences = coordinates[effect.columns[: effect.prior.difference_count]]
        violated = np.flatnonzero(differences * effect.prior.direction < -1e-12)
        if len(violated):
            active_set = sorted({*variance_components[effect.key].active_set, *violated.tolist()})
            variance_components[effect.key] = replace(variance_components[effect.key], active_set=tuple(active_set))
    if variance_components == objective.variance_components:
        return None
    return objective.with_variance_components(variance_components)


def exactly_monotone(model: Model, coefficients: Array) -> Array:
    """Return the coefficients with any rounding error removed that would make a monotone curve turn back."""
    result = coefficients.copy()
    for part, layout in zip(model.slices, model.layouts.values(), strict=True):
        for effect in layout.effects:
            if effect.prior and effect.prior.direction:
                difference_count = effect.prior.difference_count
                curve = result[part][effect.columns][: difference_count + 1]
                base = int(np.argmax(effect.slots == NO_SLOT))
                _make_monotone(curve, base, difference_count, effect.prior.direction)
    return result


def _make_monotone(curve: Array, base: int, difference_count: int, sign: int) -> None:
    """Take running extremes in place, outwards from the base level, which has the value 0 and no coefficient."""
    if base > difference_count:  # the base is the level for empty cells, so every level of the curve has a coefficient
        curve[:] = sign * np.maximum.accumulate(sign * curve)
        return
    below = curve[:base][::-1]
    above = curve[base:difference_count]
    # Adding 0.0 turns a negative zero into a plain one.
    below[:] = sign * np.minimum.accumulate(np.minimum(sign * below, 0.0)) + 0.0
    above[:] = sign * np.maximum.accumulate(np.maximum(sign * above, 0.0)) + 0.0
