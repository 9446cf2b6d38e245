"""The directions in which a solver may move the coefficients.

A penalised effect moves in the coordinates of its prior, such as the differences between a curve's steps. A strong
penalty is then no worse conditioned than a weak one, and a tie is exact. The directions of wide effects come last,
and the others are called inner.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ratefit.arrays import Array, principal
from ratefit.engine.penalty import Penalised, Penalty


class Directions:
    """`basis`, if given, keeps the inner directions to some combinations of themselves."""

    def __init__(self, moving: Array, wide: Array, effects: Sequence[Penalised], basis: Array | None = None) -> None:
        self.inner, self.wide, self.basis = moving & ~wide, moving & wide, basis
        self.size = int(self.inner.sum()) if basis is None else basis.shape[1]  # of the inner ones
        self._dense, self._place = ~wide, np.cumsum(~wide) - 1
        turned = ((each.columns, each.prior.basis, each.prior.inverse) for each in effects)
        self._turned = [(own, a, b) for own, a, b in turned if a is not None and b is not None]

    def coordinates(self, coefficients: Array) -> Array:
        result = coefficients.copy()
        for index, _, inverse in self._turned:
            result[index] = inverse @ coefficients[index]
        return result

    def coefficients(self, coordinates: Array) -> Array:
        result = coordinates.copy()
        for index, basis, _ in self._turned:
            result[index] = basis @ coordinates[index]
        return result

    def along(self, vectors: Array, less: Array | None = None) -> Array:
        """A gradient, or a matrix of them, in these directions. `less` is in the priors' coordinates already."""
        turned = vectors.copy()
        for index, basis, _ in self._turned:
            turned[index] = basis.T @ vectors[index]
        turned = turned if less is None else turned - less
        inner = turned[self.inner] if self.basis is None else self.basis.T @ turned[self.inner]
        return np.concatenate([inner, turned[self.wide]])

    def narrow(self, matrix: Array, penalty: Penalty | None = None) -> Array:
        """An information matrix of all but the wide coefficients, in the inner directions."""
        return self.chosen(self.turned(matrix), penalty)

    def turned(self, matrix: Array) -> Array:
        """The first half of `narrow`: into the priors' coordinates, whichever of them move."""
        matrix = matrix.copy()
        for index, basis, _ in self._turned:
            own = slice(self._place[index[0]], self._place[index[-1]] + 1)
            # The matrix is symmetric, so the columns follow from the rows.
            rows = basis.T @ matrix[own]
            rows[:, own] = rows[:, own] @ basis
            matrix[own], matrix[:, own] = rows, rows.T
        return matrix

    def chosen(self, turned: Array, penalty: Penalty | None = None) -> Array:
        matrix = principal(turned, self.inner[self._dense])
        if penalty:
            penalty.add_to(matrix, np.where(self.inner, np.cumsum(self.inner) - 1, -1))
        return matrix if self.basis is None else np.asarray(self.basis.T @ matrix @ self.basis)

    def widen(self, step: Array) -> Array:
        """A step, or a matrix of them, over all the coefficients. It may lack the wide directions."""
        return self.coefficients(self._placed(step))

    def gradient(self, slopes: Array) -> Array:
        """Of a figure that has these slopes along the inner directions."""
        result = self._placed(slopes)
        for index, _, inverse in self._turned:
            result[index] = inverse.T @ result[index]
        return result

    @cached_property
    def matrix(self) -> Array:
        """A column for each inner direction, and a row for each coefficient that is not wide."""
        result = np.eye(len(self._place[self._dense]))
        for index, basis, _ in self._turned:
            result[np.ix_(self._place[index], self._place[index])] = basis
        result = result[:, self.inner[self._dense]]
        return result if self.basis is None else np.asarray(result @ self.basis)

    def spread(self, covariance: Array) -> Array:
        """From the inner directions to all the coefficients that are not wide."""
        if self._turned or self.basis is not None:
            return np.asarray(self.matrix @ covariance @ self.matrix.T)
        own = self.inner[self._dense]
        result = np.zeros((len(own), len(own)))
        result[np.ix_(own, own)] = covariance
        return result

    def _placed(self, step: Array) -> Array:
        result = np.zeros((len(self.inner), *step.shape[1:]))
        result[self.inner] = step[: self.size] if self.basis is None else self.basis @ step[: self.size]
        if len(step) > self.size:
            result[self.wide] = step[self.size :]
        return result
