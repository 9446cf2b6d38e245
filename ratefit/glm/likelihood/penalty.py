"""The effects' priors at given strengths, as a penalty on the likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, principal_submatrix
from ratefit.design.layout import Layout
from ratefit.terms.prior import Prior

EffectKey = tuple[str, str, int]  # a penalised effect: its parameter, its term, and its place among that term's tables

_FIRST_GUESS = 0.02  # the variance between levels that each component starts with


@dataclass(frozen=True)
class VarianceComponents:
    """All that a fit learns of one prior."""

    variances: tuple[float, ...]  # of its components, and then of each jump
    jumps: tuple[int, ...] = ()
    dropped: tuple[int, ...] = ()  # components that did not pay their price
    active_set: tuple[int, ...] = ()  # differences that are held at 0 to keep a curve monotone


VariancesByEffect = Mapping[EffectKey, VarianceComponents]


class PenalisedEffect(NamedTuple):
    """An effect's prior, and where its coefficients stand."""

    key: EffectKey
    prior: Prior
    columns: Array
    is_sparse: bool = False

    def components(self, estimate: VarianceComponents) -> list[Array]:
        return [*self.prior.components, *(np.eye(1, len(self.columns), jump)[0] for jump in estimate.jumps)]

    def covariance(self, estimate: VarianceComponents) -> Array:
        """A diagonal if it can be."""
        shares = [v * each for v, each in zip(estimate.variances, self.components(estimate), strict=True) if v]
        diagonal = sum((each for each in shares if each.ndim == 1), np.zeros(len(self.columns)))
        full = [each for each in shares if each.ndim == 2]
        return np.asarray(sum(full, np.diag(diagonal)) if full else diagonal)

    @property
    def starting_variances(self) -> VarianceComponents:
        guesses = (
            _FIRST_GUESS / (self.prior.between_level_variance(each) or 1.0)
            for each in self.components(VarianceComponents(()))
        )
        return VarianceComponents(self.prior.variances or tuple(guesses))


def find_penalised_effects(layouts: Mapping[str, Layout], free: Array) -> list[PenalisedEffect]:
    found, start = list[PenalisedEffect](), 0
    for parameter, layout in layouts.items():
        for effect in layout.effects:
            index = start + np.arange(effect.first_column, effect.columns.stop)
            if effect.prior and free[index].any():
                place = sum(each.key[:2] == (parameter, effect.name) for each in found)
                found.append(PenalisedEffect((parameter, effect.name, place), effect.prior, index, effect.is_sparse))
        start += layout.size
    return found


class Penalty:
    """a'Sa / 2, in the priors' own coordinates. Those with no variance, and ties, are `held` at 0 instead."""

    def __init__(self, effects: Sequence[PenalisedEffect], variance_components: VariancesByEffect, size: int) -> None:
        self.held, self.wide_variances = np.zeros(size, dtype=bool), np.zeros(size)
        self.blocks: dict[EffectKey, tuple[Array, Array]] = {}  # where each stands, and its part of S
        self.log_determinant = 0.0  # of the covariance of what is neither held nor sparse
        self._wide = {effect.key for effect in effects if effect.is_sparse}
        for effect in effects:
            covariance = effect.covariance(variance_components[effect.key])
            varies = diagonal_of(covariance) > 0
            untied = ~np.isin(np.flatnonzero(varies), variance_components[effect.key].active_set)
            if covariance.ndim == 1:
                precision, logs = 1 / covariance[varies][untied], np.log(covariance[varies])
            else:
                root = np.linalg.cholesky(covariance[np.ix_(varies, varies)])
                half = np.linalg.inv(root)[:, untied]
                precision, logs = half.T @ half, 2 * np.log(np.diag(root))
            self.blocks[effect.key] = effect.columns[varies][untied], precision
            self.held[effect.columns], self.held[self.blocks[effect.key][0]] = True, False
            if effect.is_sparse:
                self.wide_variances[effect.columns] = covariance
            else:
                self.log_determinant += float(logs.sum())

    def gradient(self, coordinates: Array) -> Array:
        """S a"""
        result = np.zeros(len(coordinates))
        for index, precision in self.blocks.values():
            result[index] = matrix_times(precision, coordinates[index])
        return result

    def add_to(self, matrix: Array, place: Array) -> None:
        """All but the sparse part of S. `place` is each coefficient's row in the matrix, or -1 if it has none."""
        for key, (index, precision) in self.blocks.items():
            if key not in self._wide:
                rows = place[index][kept := place[index] >= 0]
                if precision.ndim == 1:
                    matrix[rows, rows] += precision[kept]
                else:
                    matrix[np.ix_(rows, rows)] += principal_submatrix(precision, kept)


def diagonal_of(matrix: Array) -> Array:
    return matrix if matrix.ndim == 1 else np.diag(matrix)


def matrix_times(matrix: Array, vectors: Array) -> Array:
    """For a matrix that may be given by its diagonal."""
    return np.asarray((matrix * vectors.T).T if matrix.ndim == 1 else matrix @ vectors)
