"""The change of variables from the scaled coefficients to the free coordinates in which a solver moves.

It has two steps:

1. To the *prior coordinates*. A penalised effect's coefficients are `prior.basis @ a`, where `a` may be the
   differences between a curve's neighbouring levels. In `a`, a strong penalty is no worse conditioned than a weak one,
   and an active monotone constraint is exactly a coordinate at 0. Any other coefficient is its own coordinate.
2. To the *free coordinates*, by leaving out those that are fixed, aliased or held at 0. The dense ones come first, and
   the sparse ones last.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, principal_submatrix
from ratefit.glm.likelihood.penalty import PenalisedEffect, Penalty


class _BasisChange(NamedTuple):
    """One effect whose prior coordinates differ from its coefficients."""

    columns: Array
    basis: Array
    inverse_basis: Array


class Reparameterisation:
    """The maps between coefficients, prior coordinates and free coordinates, for vectors and for matrices.

    If `basis` is given, the dense free coordinates are restricted further, to the span of its columns.
    """

    def __init__(
        self, is_free: Array, is_sparse: Array, effects: Sequence[PenalisedEffect], basis: Array | None = None
    ) -> None:
        self.is_free_dense = is_free & ~is_sparse
        self.is_free_sparse = is_free & is_sparse
        self.basis = basis
        self.dense_size = int(self.is_free_dense.sum()) if basis is None else basis.shape[1]
        self._is_dense = ~is_sparse
        self._dense_row = np.cumsum(~is_sparse) - 1  # each dense coefficient's row in a dense matrix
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

    def gradient_to_free(self, gradients: Array, penalty_gradient: Array | None = None) -> Array:
        """Return a gradient with respect to the free coordinates, from one with respect to the coefficients.

        `gradients` may also be a matrix with one in each column. `penalty_gradient` is with respect to the prior
        coordinates, and is subtracted.
        """
        transformed = gradients.copy()
        for columns, basis, _ in self._changes:
            transformed[columns] = basis.T @ gradients[columns]
        if penalty_gradient is not None:
            transformed = transformed - penalty_gradient
        dense = transformed[self.is_free_dense]
        if self.basis is not None:
            dense = self.basis.T @ dense
        return np.concatenate([dense, transformed[self.is_free_sparse]])

    def information_to_free(self, matrix: Array, penalty: Penalty | None = None) -> Array:
        """Return an information matrix of the dense coefficients in the dense free coordinates, plus any penalty."""
        return self.restrict_to_free(self.information_to_prior_coordinates(matrix), penalty)

    def information_to_prior_coordinates(self, matrix: Array) -> Array:
        """Return B'MB for a symmetric matrix M of the dense coefficients, where B is the basis of the priors."""
        matrix = matrix.copy()
        for columns, basis, _ in self._changes:
            block = slice(self._dense_row[columns[0]], self._dense_row[columns[-1]] + 1)
            rows = basis.T @ matrix[block]
            rows[:, block] = rows[:, block] @ basis
            matrix[block] = rows
            matrix[:, block] = rows.T  # the matrix is symmetric, so the columns follow from the rows
        return matrix

    def restrict_to_free(self, matrix: Array, penalty: Penalty | None = None) -> Array:
        """Return the free rows and columns of a dense matrix in the prior coordinates, plus any penalty matrix."""
        matrix = principal_submatrix(matrix, self.is_free_dense[self._is_dense])
        if penalty:
            penalty.add_to(matrix, np.where(self.is_free_dense, np.cumsum(self.is_free_dense) - 1, -1))
        return matrix if self.basis is None else np.asarray(self.basis.T @ matrix @ self.basis)

    def from_free(self, step: Array) -> Array:
        """Return the change in all the coefficients for a step in the free coordinates, or for a matrix of steps.

        A step may leave out the sparse coordinates, which then do not change.
        """
        return self.from_prior_coordinates(self._pad_with_zeros(step))

    def gradient_from_free(self, gradient: Array) -> Array:
        """Return a gradient with respect to the coefficients, from one with respect to the dense free coordinates."""
        result = self._pad_with_zeros(gradient)
        for columns, _, inverse_basis in self._changes:
            result[columns] = inverse_basis.T @ result[columns]
        return result

    @cached_property
    def jacobian(self) -> Array:
        """The matrix of `from_free`, with a row for each dense coefficient and a column for each dense coordinate."""
        result = np.eye(int(self._is_dense.sum()))
        for columns, basis, _ in self._changes:
            result[np.ix_(self._dense_row[columns], self._dense_row[columns])] = basis
        result = result[:, self.is_free_dense[self._is_dense]]
        return result if self.basis is None else np.asarray(result @ self.basis)

    def covariance_from_free(self, covariance: Array) -> Array:
        """Return the covariance of the dense coefficients, from that of the dense free coordinates."""
        if self._changes or self.basis is not None:
            return np.asarray(self.jacobian @ covariance @ self.jacobian.T)
        is_free = self.is_free_dense[self._is_dense]
        result = np.zeros((len(is_free), len(is_free)))
        result[np.ix_(is_free, is_free)] = covariance
        return result

    def _pad_with_zeros(self, free: Array) -> Array:
        """Return values for all the prior coordinates, from those of the free ones, with 0 for the others."""
        result = np.zeros((len(self.is_free_dense), *free.shape[1:]))
        dense = free[: self.dense_size]
        result[self.is_free_dense] = dense if self.basis is None else self.basis @ dense
        if len(free) > self.dense_size:
            result[self.is_free_sparse] = free[self.dense_size :]
        return result
