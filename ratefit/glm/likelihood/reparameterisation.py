"""The directions in which a solver may move the coefficients.

A penalised effect moves in the coordinates of its prior, such as the differences between a curve's steps. A strong
penalty is then no worse conditioned than a weak one, and a tie is exact. The directions of sparse effects come last,
and the others are called inner.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ratefit.arrays import Array, principal_submatrix
from ratefit.glm.likelihood.penalty import PenalisedEffect, Penalty


class Reparameterisation:
    """`basis`, if given, keeps the dense directions to some combinations of themselves."""

    def __init__(
        self, moving: Array, is_sparse: Array, effects: Sequence[PenalisedEffect], basis: Array | None = None
    ) -> None:
        self.dense, self.is_sparse, self.basis = moving & ~is_sparse, moving & is_sparse, basis
        self.size = int(self.dense.sum()) if basis is None else basis.shape[1]  # of the dense ones
        self._dense, self._place = ~is_sparse, np.cumsum(~is_sparse) - 1
        turned = ((each.columns, each.prior.basis, each.prior.inverse_basis) for each in effects)
        self._turned = [(own, a, b) for own, a, b in turned if a is not None and b is not None]

    def to_prior_coordinates(self, coefficients: Array) -> Array:
        result = coefficients.copy()
        for index, _, inverse in self._turned:
            result[index] = inverse @ coefficients[index]
        return result

    def from_prior_coordinates(self, coordinates: Array) -> Array:
        result = coordinates.copy()
        for index, basis, _ in self._turned:
            result[index] = basis @ coordinates[index]
        return result

    def gradient_to_free(self, vectors: Array, less: Array | None = None) -> Array:
        """A gradient, or a matrix of them, in these directions. `less` is in the priors' coordinates already."""
        turned = vectors.copy()
        for index, basis, _ in self._turned:
            turned[index] = basis.T @ vectors[index]
        turned = turned if less is None else turned - less
        dense = turned[self.dense] if self.basis is None else self.basis.T @ turned[self.dense]
        return np.concatenate([dense, turned[self.is_sparse]])

    def information_to_free(self, matrix: Array, penalty: Penalty | None = None) -> Array:
        """An information matrix of all but the sparse coefficients, in the dense directions."""
        return self.restrict_to_free(self.information_to_prior_coordinates(matrix), penalty)

    def information_to_prior_coordinates(self, matrix: Array) -> Array:
        """The first half of `information_to_free`: into the priors' coordinates, whichever of them move."""
        matrix = matrix.copy()
        for index, basis, _ in self._turned:
            own = slice(self._place[index[0]], self._place[index[-1]] + 1)
            # The matrix is symmetric, so the columns follow from the rows.
            rows = basis.T @ matrix[own]
            rows[:, own] = rows[:, own] @ basis
            matrix[own], matrix[:, own] = rows, rows.T
        return matrix

    def restrict_to_free(self, turned: Array, penalty: Penalty | None = None) -> Array:
        matrix = principal_submatrix(turned, self.dense[self._dense])
        if penalty:
            penalty.add_to(matrix, np.where(self.dense, np.cumsum(self.dense) - 1, -1))
        return matrix if self.basis is None else np.asarray(self.basis.T @ matrix @ self.basis)

    def from_free(self, step: Array) -> Array:
        """A step, or a matrix of them, over all the coefficients. It may lack the sparse directions."""
        return self.from_prior_coordinates(self._placed(step))

    def gradient_from_free(self, slopes: Array) -> Array:
        """Of a figure that has these slopes along the dense directions."""
        result = self._placed(slopes)
        for index, _, inverse in self._turned:
            result[index] = inverse.T @ result[index]
        return result

    @cached_property
    def matrix(self) -> Array:
        """A column for each inner direction, and a row for each coefficient that is not sparse."""
        result = np.eye(len(self._place[self._dense]))
        for index, basis, _ in self._turned:
            result[np.ix_(self._place[index], self._place[index])] = basis
        result = result[:, self.dense[self._dense]]
        return result if self.basis is None else np.asarray(result @ self.basis)

    def covariance_from_free(self, covariance: Array) -> Array:
        """From the dense directions to all the coefficients that are not sparse."""
        if self._turned or self.basis is not None:
            return np.asarray(self.matrix @ covariance @ self.matrix.T)
        own = self.dense[self._dense]
        result = np.zeros((len(own), len(own)))
        result[np.ix_(own, own)] = covariance
        return result

    def _placed(self, step: Array) -> Array:
        result = np.zeros((len(self.dense), *step.shape[1:]))
        result[self.dense] = step[: self.size] if self.basis is None else self.basis @ step[: self.size]
        if len(step) > self.size:
            result[self.is_sparse] = step[self.size :]
        return result
