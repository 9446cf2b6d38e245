"""Keeping curves monotone, by tying the neighbours that would otherwise run the wrong way."""

from dataclasses import replace

import numpy as np

from ratefit.arrays import Array
from ratefit.design.effect import NO_SLOT
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.likelihood.penalty import EffectKey, VarianceComponents
from ratefit.glm.model import Model
from ratefit.glm.smoothing.marginal_likelihood import Posterior


def tied(posterior: Posterior) -> tuple[dict[EffectKey, VarianceComponents], Array]:
    """The ties at the quadratic's constrained maximum, and that maximum. They come from the dual problem."""
    variance_components = dict(posterior.variance_components)
    curves = [each for each in posterior.quadratic.effects if each.prior.direction]
    steps = [
        (e, step)
        for e in curves
        for step in range(e.prior.difference_count)
        if not posterior.penalty.held[e.columns[step]]
    ]
    if not steps:
        return variance_components, posterior.mode
    from scipy.optimize import nnls

    rises = np.zeros((len(posterior.mode), len(steps)))
    rises[[effect.columns[step] for effect, step in steps], range(len(steps))] = [e.prior.direction for e, _ in steps]
    moves = posterior.solve(rises)
    size = np.sqrt((rises * moves).sum(axis=0))
    root = np.linalg.cholesky(rises.T @ moves / size / size[:, None] + 1e-12 * np.eye(len(steps)))
    forces = nnls(root.T, -np.linalg.solve(root, posterior.mode @ rises / size), maxiter=100 * len(steps))[0] / size
    for curve in curves:
        active_set = [
            step for (effect, step), force in zip(steps, forces, strict=True) if effect is curve and force > 0
        ]
        variance_components[curve.key] = replace(variance_components[curve.key], active_set=tuple(active_set))
    return variance_components, posterior.mode + moves @ forces


def with_more_ties(objective: Objective, at: Array) -> Objective | None:
    """If a difference still runs the wrong way by more than rounding."""
    variance_components, coordinates = (
        dict(objective.variance_components),
        objective.reparameterisation.to_prior_coordinates(at),
    )
    for curve in objective.penalised_effects:
        if len(
            wrong := np.flatnonzero(
                coordinates[curve.columns[: curve.prior.difference_count]] * curve.prior.direction < -1e-12
            )
        ):
            active_set = sorted({*variance_components[curve.key].active_set, *wrong.tolist()})
            variance_components[curve.key] = replace(variance_components[curve.key], active_set=tuple(active_set))
    return (
        None
        if variance_components == objective.variance_components
        else objective.with_variance_components(variance_components)
    )


def exactly_monotone(model: Model, coefficients: Array) -> Array:
    """With rounding taken out, outwards from each curve's base."""
    result = coefficients.copy()
    for part, layout in zip(model.slices, model.layouts.values(), strict=True):
        for effect in layout.effects:
            if effect.prior and (sign := effect.prior.direction):
                own, base = (
                    result[part][effect.columns][: effect.prior.difference_count + 1],
                    int(np.argmax(effect.slots == NO_SLOT)),
                )
                if base > effect.prior.difference_count:  # the base is the level of empty cells
                    own[:] = sign * np.maximum.accumulate(sign * own)
                    continue
                below, above = own[:base][::-1], own[base : effect.prior.difference_count]
                below[:] = sign * np.minimum.accumulate(np.minimum(sign * below, 0.0)) + 0.0
                above[:] = sign * np.maximum.accumulate(np.maximum(sign * above, 0.0)) + 0.0
    return result
