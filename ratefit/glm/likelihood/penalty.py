"""The normal priors of the penalised effects at given variance components, as a quadratic penalty.

An effect's coefficients are `prior.basis @ a`, and `a` is called its prior coordinates. Their covariance is the sum of
each variance component times its matrix. The penalty is a'Sa / 2, where S is the inverse of that covariance.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, principal_submatrix
from ratefit.design.layout import Layout
from ratefit.glm.linalg.cholesky import Cholesky
from ratefit.terms.prior import Prior

EffectKey = tuple[str, str, int]  # a penalised effect's parameter, its term, and its position among that term's effects

_STARTING_VARIANCE = 0.02  # the variance between levels that each component starts with


@dataclass(frozen=True)
class VarianceComponents:
    """All that REML estimates for one effect's prior."""

    variances: tuple[float, ...]  # of the prior's components, and then of each jump
    jumps: tuple[int, ...] = ()  # the differences of a curve that have a variance of their own
    dropped: tuple[int, ...] = ()  # components that are held at 0, as they gained less than their inclusion penalty
    active_set: tuple[int, ...] = ()  # the differences that are held at 0 to keep a curve monotone


VariancesByEffect = Mapping[EffectKey, VarianceComponents]


class PenalisedEffect(NamedTuple):
    """An effect's prior, and the positions of its coefficients."""

    key: EffectKey
    prior: Prior
    columns: Array
    is_sparse: bool = False
    is_reducible: bool = False  # a wide model crosses only its leading directions with the other effects

    @property
    def parameter_and_term(self) -> tuple[str, str]:
        parameter, term, _ = self.key
        return parameter, term

    def components(self, estimate: VarianceComponents) -> list[Array]:
        """Return the matrix, or the diagonal, that each variance multiplies. A jump's is a diagonal with a single 1."""
        return [*self.prior.components, *(np.eye(1, len(self.columns), jump)[0] for jump in estimate.jumps)]

    def covariance(self, estimate: VarianceComponents) -> Array:
        """Return the prior covariance of the effect's coordinates; or only its diagonal, if the rest is zero."""
        pairs = zip(estimate.variances, self.components(estimate), strict=True)
        terms = [variance * component for variance, component in pairs if variance]
        diagonal = sum((term for term in terms if term.ndim == 1), np.zeros(len(self.columns)))
        matrices = [term for term in terms if term.ndim == 2]
        return np.asarray(sum(matrices, np.diag(diagonal)) if matrices else diagonal)

    def component_scales(self, estimate: VarianceComponents) -> list[float]:
        """Return the variance between levels that each of `components` gives, at a variance of 1."""
        jumps = self.components(estimate)[len(self.prior.components) :]
        return [*self.prior.component_scales, *map(self.prior.between_level_variance, jumps)]

    def level_variance(self, estimate: VarianceComponents) -> float:
        """Return the prior variance of a typical level, if that were beyond every jump."""
        scales = [*self.prior.component_scales, *[1.0] * len(estimate.jumps)]
        return float(np.dot(estimate.variances, scales))

    @property
    def starting_variances(self) -> VarianceComponents:
        """The variances that the config fixes, or else those from which REML starts."""
        if self.prior.variances:
            return VarianceComponents(self.prior.variances)
        return VarianceComponents(tuple(_STARTING_VARIANCE / (scale or 1.0) for scale in self.prior.component_scales))

    @property
    def flat_variances(self) -> VarianceComponents:
        """The variances that the config fixes, or else 0 for each component."""
        return VarianceComponents(self.prior.variances or (0.0,) * len(self.prior.components))


def find_penalised_effects(layouts: Mapping[str, Layout], free: Array) -> list[PenalisedEffect]:
    """Return the effects that have a prior and a free coefficient, in the order of their coefficients."""
    effects: list[PenalisedEffect] = []
    start = 0
    for parameter, layout in layouts.items():
        for effect in layout.effects:
            columns = start + np.arange(effect.first_column, effect.columns.stop)
            if effect.prior and free[columns].any():
                position = sum(earlier.parameter_and_term == (parameter, effect.name) for earlier in effects)
                key = (parameter, effect.name, position)
                is_reducible = effect.is_reducible and parameter == "mean"
                effects.append(PenalisedEffect(key, effect.prior, columns, effect.is_sparse, is_reducible))
        start += layout.size
    return effects


class PenaltyBlock(NamedTuple):
    """One effect's diagonal block of S."""

    columns: Array  # of the coordinates that are not held at 0
    precision: Array  # a matrix, or its diagonal


class Penalty:
    """The penalty a'Sa / 2 on `size` prior coordinates.

    A coordinate with a prior variance of 0, or with an active monotone constraint, would need an infinite penalty. It
    is left out of S, and is marked in `is_held_at_zero` instead.
    """

    def __init__(self, effects: Sequence[PenalisedEffect], variance_components: VariancesByEffect, size: int) -> None:
        self.blocks: dict[EffectKey, PenaltyBlock] = {}
        self.is_held_at_zero = np.zeros(size, dtype=bool)
        self.sparse_variances = np.zeros(size)  # the prior variance of each sparse coordinate
        self.log_determinant = 0.0  # of the prior covariance of the dense coordinates whose variance is above 0
        for effect in effects:
            self._add_effect(effect, variance_components[effect.key])

    def _add_effect(self, effect: PenalisedEffect, estimate: VarianceComponents) -> None:
        is_free, precision, log_determinant = _prior_precision(effect, estimate)
        self.blocks[effect.key] = PenaltyBlock(effect.columns[is_free], precision)
        self.is_held_at_zero[effect.columns] = ~is_free
        if effect.is_sparse:
            self.sparse_variances[effect.columns] = effect.covariance(estimate)
        else:
            self.log_determinant += log_determinant

    def gradient(self, coordinates: Array) -> Array:
        """Return S a, the gradient of the penalty."""
        result = np.zeros(len(coordinates))
        for columns, precision in self.blocks.values():
            result[columns] = matrix_times(precision, coordinates[columns])
        return result

    def add_to(self, matrix: Array, row_by_coordinate: Array) -> None:
        """Add S to a matrix in place, leaving out each coordinate whose row there is given as -1."""
        for columns, precision in self.blocks.values():
            has_row = row_by_coordinate[columns] >= 0
            if not has_row.any():
                continue
            rows = row_by_coordinate[columns][has_row]
            if precision.ndim == 1:
                matrix[rows, rows] += precision[has_row]
            else:
                matrix[np.ix_(rows, rows)] += principal_submatrix(precision, has_row)


def _prior_precision(effect: PenalisedEffect, estimate: VarianceComponents) -> tuple[Array, Array, float]:
    """Return which of an effect's coordinates are free, their block of S, and the log-determinant of their prior.

    The block is the prior precision given that the active constraints hold.
    """
    covariance = effect.covariance(estimate)
    has_variance = diagonal_of(covariance) > 0
    is_free = has_variance.copy()
    is_free[list(estimate.active_set)] = False
    if covariance.ndim == 1:
        return is_free, 1 / covariance[is_free], float(np.log(covariance[has_variance]).sum())
    factor = Cholesky(principal_submatrix(covariance, has_variance))
    return is_free, principal_submatrix(factor.inverse(), is_free[has_variance]), factor.log_determinant


def std_error_of_first_variance(prior: Prior, marginal_information: Array) -> float:
    """Return sqrt(2 / tr(CMCM)) for the first component C, but no more than a variance of 1 between levels.

    The marginal information M may be given by its diagonal alone, if C is.
    """
    component = prior.components[0]
    product = matrix_times(component, marginal_information)
    trace = float((product * product.T).sum())
    return float(np.sqrt(2 / max(trace, 2 * prior.component_scales[0] ** 2, 1e-12)))


def as_matrix(matrix: Array) -> Array:
    """Return a matrix in full, which may be given by its diagonal alone."""
    return np.diag(matrix) if matrix.ndim == 1 else matrix


def diagonal_of(matrix: Array) -> Array:
    """Return the diagonal of a matrix, which may already be given by its diagonal alone."""
    return matrix if matrix.ndim == 1 else np.diag(matrix)


def matrix_times(matrix: Array, vectors: Array) -> Array:
    """Return `matrix @ vectors`, where the matrix may be given by its diagonal alone."""
    return np.asarray((matrix * vectors.T).T if matrix.ndim == 1 else matrix @ vectors)
