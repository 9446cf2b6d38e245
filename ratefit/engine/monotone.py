"""Keeping curves monotone, by tying the neighbours that would otherwise run the wrong way."""

from dataclasses import replace

import numpy as np

from ratefit.arrays import Array
from ratefit.engine.evidence import Posterior
from ratefit.engine.model import Model
from ratefit.engine.objective import Objective
from ratefit.engine.penalty import Key, Strength
from ratefit.terms.effect import BASE


def tied(posterior: Posterior) -> tuple[dict[Key, Strength], Array]:
    """The ties at the quadratic's constrained maximum, and that maximum. They come from the dual problem."""
    strengths = dict(posterior.strengths)
    curves = [each for each in posterior.quadratic.effects if each.prior.direction]
    steps = [(e, step) for e in curves for step in range(e.prior.steps) if not posterior.penalty.held[e.columns[step]]]
    if not steps:
        return strengths, posterior.mode
    from scipy.optimize import nnls

    rises = np.zeros((len(posterior.mode), len(steps)))
    rises[[effect.columns[step] for effect, step in steps], range(len(steps))] = [e.prior.direction for e, _ in steps]
    moves = posterior.solve(rises)
    size = np.sqrt((rises * moves).sum(axis=0))
    root = np.linalg.cholesky(rises.T @ moves / size / size[:, None] + 1e-12 * np.eye(len(steps)))
    forces = nnls(root.T, -np.linalg.solve(root, posterior.mode @ rises / size), maxiter=100 * len(steps))[0] / size
    for curve in curves:
        ties = [step for (effect, step), force in zip(steps, forces, strict=True) if effect is curve and force > 0]
        strengths[curve.key] = replace(strengths[curve.key], ties=tuple(ties))
    return strengths, posterior.mode + moves @ forces


def with_more_ties(objective: Objective, at: Array) -> Objective | None:
    """If a difference still runs the wrong way by more than rounding."""
    strengths, coordinates = dict(objective.strengths), objective.directions.coordinates(at)
    for curve in objective.penalised:
        if len(
            wrong := np.flatnonzero(coordinates[curve.columns[: curve.prior.steps]] * curve.prior.direction < -1e-12)
        ):
            ties = sorted({*strengths[curve.key].ties, *wrong.tolist()})
            strengths[curve.key] = replace(strengths[curve.key], ties=tuple(ties))
    return None if strengths == objective.strengths else objective.with_strengths(strengths)


def exactly_monotone(model: Model, coefficients: Array) -> Array:
    """With rounding taken out, outwards from each curve's base."""
    result = coefficients.copy()
    for part, layout in zip(model.slices, model.layouts.values(), strict=True):
        for effect in layout.effects:
            if effect.prior and (sign := effect.prior.direction):
                own, base = result[part][effect.columns][: effect.prior.steps + 1], int(np.argmax(effect.slots == BASE))
                if base > effect.prior.steps:  # the base is the level of empty cells
                    own[:] = sign * np.maximum.accumulate(sign * own)
                    continue
                below, above = own[:base][::-1], own[base : effect.prior.steps]
                below[:] = sign * np.minimum.accumulate(np.minimum(sign * below, 0.0)) + 0.0
                above[:] = sign * np.maximum.accumulate(np.maximum(sign * above, 0.0)) + 0.0
    return result
