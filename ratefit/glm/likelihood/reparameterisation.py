"""The change of variables from the scaled coefficients to the free coordinates in which a solver moves.

It has two steps:

1. To the *prior coordinates*. A penalised effect's coefficients are `prior.basis @ a`, where `a` may be the
   differences between a curve's neighbouring levels. In `a`, a strong penalty is no worse conditioned than a weak one,
   and an active monotone constraint is exactly a coordinate at 0. Any other coefficient is its own coordinate.
2. To the *free coordinates*, by leaving out those that are fixed, aliased or held at 0. The dense ones come first, and
   the sparse ones last.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.penalty import PenalisedEffect


class _BasisChange(NamedTuple):
    """One effect whose prior coordinates differ from its coefficients."""

    columns: Array
    basis: Array
    inverse_basis: Array


class Reparameterisation:
    """The maps between coefficients, prior coordinates and free coordinates, for a vector or a matrix of them.

    If `basis` is given, the dense free coordinates are restricted further, to the span of its columns.
    """

    def __init__(
        self, is_free: Array, is_sparse: Array, effects: Sequence[PenalisedEffect], basis: Array | None = None
    ) -> None:
        self.is_free_dense = is_free & ~is_sparse
        self.is_free_sparse = is_free & is_sparse
        self.basis = basis
        self.dense_size = int(self.is_free_dense.sum()) if basis is None else basis.shape[1]
        self._changes = [
            _BasisChange(effect.columns, effect.prior.basis, effect.prior.inverse_basis)
            for effect in effects
            if effect.prior.basis is not None and effect.prior.inverse_basis is not None
        ]

    def to_prior_coordinates(self, coefficients: Array) -> Array:
        result = coefficients.copy()
        for columns, _, inverse_basis in self._changes:
            result[columns] = inverse_basis @ coefficients[columns]
        return result

    def from_prior_coordinates(self, coordinates: Array) -> Array:
        result = coordinates.copy()
        for columns, basis, _ in self._changes:
            result[columns] = basis @ coordinates[columns]
        return result

    def gradient_to_prior_coordinates(self, gradients: Array) -> Array:
        """Return a gradient with respect to the prior coordinates, from one with respect to the coefficients."""
        result = gradients.copy()
        for columns, basis, _ in self._changes:
            result[columns] = basis.T @ gradients[columns]
        return result

    def gradient_to_free(self, gradients: Array) -> Array:
        """Return a gradient with respect to the free coordinates, from one with respect to the coefficients."""
        return self.to_free(self.gradient_to_prior_coordinates(gradients))

    def to_free(self, values: Array) -> Array:
        """Return the free entries of a gradient, or of a matrix of them, with respect to the prior coordinates."""
        dense = values[self.is_free_dense]
        if self.basis is not None:
            dense = self.basis.T @ dense
        return np.concatenate([dense, values[self.is_free_sparse]])

    def from_free(self, step: Array) -> Array:
        """Return the change in all the coefficients for a step in the free coordinates, or for a matrix of steps.

        A step may leave out the sparse coordinates, which then do not change.
        """
        return self.from_prior_coordinates(self.pad_with_zeros(step))

    def gradient_from_prior_coordinates(self, gradient: Array) -> Array:
        """Return a gradient with respect to the coefficients, from one with respect to the prior coordinates."""
        result = gradient.copy()
        for columns, _, inverse_basis in self._changes:
            result[columns] = inverse_basis.T @ gradient[columns]
        return result

    def pad_with_zeros(self, free: Array) -> Array:
        """Return values for all the prior coordinates, from those of the free ones, with 0 for the others."""
        result = np.zeros((len(self.is_free_dense), *free.shape[1:]))
        dense = free[: self.dense_size]
        result[self.is_free_dense] = dense if self.basis is None else self.basis @ dense
        if len(free) > self.dense_size:
            result[self.is_free_sparse] = free[self.dense_size :]
        return result
