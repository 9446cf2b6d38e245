"""The factorisation of a Hessian that may be indefinite or singular, for Newton's step and for the covariance.

A Hessian that is clearly negative definite gets a Cholesky factorisation. Any other gets an eigendecomposition, which
gives a modified Newton step and the null space.

H is the Hessian and g is the gradient.
"""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ratefit.arrays import Array, principal_submatrix
from ratefit.glm.linalg.cholesky import Cholesky

NULL_EIGENVALUE = 1e-11  # an eigenvalue of the scaled information below this is taken as rounding error
_NEGLIGIBLE_ENTRY = 1e-9  # of the Hessian or the gradient, in weights of one record
_MAX_SIZE_TO_CUT_BY_EIGENVECTOR = 1200  # a larger definite matrix is not worth decomposing only to shorten a step


class _Spectrum(NamedTuple):
    """The eigendecomposition of the scaled information, with its null space set apart."""

    values: Array
    vectors: Array
    null_vectors: Array


class HessianFactor:
    """A factorised Hessian H. The matrix that is factorised is the information -H, scaled towards a unit diagonal.

    A direction belongs to the null space only if the gradient along it is 0 too, so the factorisation depends on the
    gradient. `record_weight` is the weight of one record, against which an entry counts as negligible.
    """

    def __init__(
        self, hessian: Array, gradient: Array, record_weight: float, null_eigenvalue: float = NULL_EIGENVALUE
    ) -> None:
        # A coefficient that has run off to infinity has neither slope nor curvature left. All others are active.
        negligible = _NEGLIGIBLE_ENTRY * record_weight
        has_curvature = np.abs(np.diag(hessian)) > negligible
        rest = ~has_curvature
        self._is_active = has_curvature.copy()
        self._is_active[rest] = np.abs(np.vstack([hessian[:, rest], gradient[rest]])).max(axis=0) > negligible

        self._scale = np.sqrt(np.maximum(np.abs(np.diag(hessian)[self._is_active]), 100 * record_weight))
        self._information = principal_submatrix(hessian, self._is_active)
        self._information /= -self._scale
        self._information /= self._scale[:, None]
        self._gradient = gradient[self._is_active] / self._scale
        self._null_eigenvalue = null_eigenvalue
        self._record_weight = record_weight
        try:
            self._cholesky = Cholesky(self._information)
            self._is_definite = bool(self._cholesky.factor_diagonal.min(initial=1) ** 2 > 1e3 * null_eigenvalue)
        except np.linalg.LinAlgError:
            self._is_definite = False
        # The factorisation then does not depend on the gradient, and can be used again with another.
        self.has_full_rank = bool(self._is_definite and has_curvature.all())

    @cached_property
    def _spectrum(self) -> _Spectrum:
        values, vectors = np.linalg.eigh(self._information)
        has_no_slope = np.abs(self._gradient @ vectors) < 1e-7 * np.sqrt(self._record_weight)
        is_null = (np.abs(values) < self._null_eigenvalue) & has_no_slope & (not self._is_definite)
        return _Spectrum(values[~is_null], vectors[:, ~is_null], vectors[:, is_null])

    @property
    def is_concave(self) -> bool:
        """Whether the Hessian is negative definite outside its null space."""
        return self._is_definite or bool((self._spectrum.values > 0).all())

    def solve(self, gradient: Array, max_step: float = np.inf) -> Array:
        """Return Newton's step -H^-1 g, modified so that it goes uphill and is not too long.

        If H is not negative definite, each eigenvalue is replaced by its absolute value. The part of the step along
        each eigenvector is cut back so that it changes no coordinate by more than `max_step`.
        """
        scaled_gradient = gradient[self._is_active] / self._scale
        step = self._cholesky.solve(scaled_gradient) / self._scale if self._is_definite else None
        if step is not None and len(step) > _MAX_SIZE_TO_CUT_BY_EIGENVECTOR:
            step *= min(1.0, max_step / max(np.abs(step).max(), 1e-300))
        elif step is None or np.abs(step).max(initial=0) > max_step:
            values, vectors, _ = self._spectrum
            directions = vectors / self._scale[:, None]
            lengths = scaled_gradient @ vectors / np.maximum(np.abs(values), self._null_eigenvalue / 10)
            max_lengths = max_step / np.abs(directions).max(axis=0, initial=0)
            step = directions @ np.clip(lengths, -max_lengths, max_lengths)
        result = np.zeros(len(gradient))
        result[self._is_active] = step
        return result

    def inverse(self) -> Array:
        """Return a generalised inverse of -H, which gives the right variance for every estimable contrast."""
        if self._is_definite:
            inverse = self._cholesky.inverse()
        else:
            values, vectors, _ = self._spectrum
            inverse = (vectors / values) @ vectors.T
        inverse /= self._scale
        inverse /= self._scale[:, None]
        if self._is_active.all():
            return inverse
        result = np.zeros((len(self._is_active), len(self._is_active)))
        result[np.ix_(self._is_active, self._is_active)] = inverse
        return result

    def null_directions(self) -> Array:
        """Return unit vectors, as columns, that span the directions with neither slope nor curvature."""
        inactive = np.flatnonzero(~self._is_active)
        if self._is_definite:
            null_vectors = np.zeros((self._is_active.sum(), 0))
        else:
            null_vectors = self._spectrum.null_vectors / self._scale[:, None]
        result = np.zeros((len(self._is_active), len(inactive) + null_vectors.shape[1]))
        result[inactive, np.arange(len(inactive))] = 1.0
        result[self._is_active, len(inactive) :] = null_vectors / np.linalg.norm(null_vectors, axis=0)
        return result


class BlockElimination(Protocol):
    """The elimination of some coordinates from the equations -H x = g, which leaves the retained ones."""

    def reduce(self, gradients: Array) -> Array:
        """Return the gradient for the retained coordinates, once all the others are at their maximum."""

    def back_substitute(self, gradients: Array, retained: Array) -> Array:
        """Return x, given its retained coordinates."""


class EliminatedHessianFactor(HessianFactor):
    """The factorisation of what is left of a Hessian after a block elimination.

    The inverse and the null directions are those of the retained coordinates. A gradient and a step have them all.
    """

    def __init__(
        self,
        hessian: Array,
        gradient: Array,
        record_weight: float,
        null_eigenvalue: float,
        elimination: BlockElimination,
    ) -> None:
        self._elimination = elimination
        super().__init__(hessian, elimination.reduce(gradient), record_weight, null_eigenvalue)

    def solve(self, gradient: Array, max_step: float = np.inf) -> Array:
        """Return Newton's step by back substitution, shortened if it would change a coordinate by over `max_step`."""
        retained = super().solve(self._elimination.reduce(gradient), max_step)
        step = self._elimination.back_substitute(gradient, retained)
        longest = np.abs(step).max(initial=0)
        return np.asarray(step * min(1.0, max(max_step, np.abs(retained).max(initial=0)) / max(longest, 1e-300)))
