"""An information matrix, factorised so that it can be indefinite, or flat in some directions."""

from functools import cached_property

import numpy as np

from ratefit.arrays import Array, principal_submatrix
from ratefit.glm.linalg.cholesky import Cholesky
from ratefit.glm.linalg.schur import SchurComplement

NULL_EIGENVALUE = 1e-11  # relative to the diagonal, an eigenvalue this small is rounding


class HessianFactor:
    """`unit` is the weight of one record, by which information counts as small."""

    def __init__(self, hessian: Array, gradient: Array, unit: float, flat: float = NULL_EIGENVALUE) -> None:
        # A coefficient that has run off to infinity has neither slope nor curvature left.
        self._live = np.abs(np.diag(hessian)) > 1e-9 * unit
        all_bent, doubtful = self._live.all(), ~self._live
        self._live[doubtful] = np.abs(np.vstack([hessian[:, doubtful], gradient[doubtful]])).max(axis=0) > 1e-9 * unit
        self._scale = np.sqrt(np.maximum(np.abs(np.diag(hessian)[self._live]), 100 * unit))
        self._matrix = principal_submatrix(hessian, self._live)
        self._matrix /= -self._scale
        self._matrix /= self._scale[:, None]
        self._gradient, self._flat, self._unit = gradient[self._live] / self._scale, flat, unit
        try:
            self._root = Cholesky(self._matrix)
            self._regular = bool(self._root.diagonal.min(initial=1) ** 2 > 1e3 * flat)
        except np.linalg.LinAlgError:
            self._regular = False
        self.whatever_the_slope = bool(self._regular and all_bent)  # it serves for any gradient

    @cached_property
    def _spectrum(self) -> tuple[Array, Array, Array]:
        """The eigenvalues and eigenvectors of the directions that matter, and the flat eigenvectors."""
        values, vectors = np.linalg.eigh(self._matrix)
        level = np.abs(self._gradient @ vectors) < 1e-7 * np.sqrt(self._unit)
        flat = (np.abs(values) < self._flat) & level & (not self._regular)
        return values[~flat], vectors[:, ~flat], vectors[:, flat]

    @property
    def is_concave(self) -> bool:
        return self._regular or bool((self._spectrum[0] > 0).all())

    def reduce_gradient(self, gradient: Array) -> Array:
        """In the directions of its matrix."""
        return gradient

    def solve(self, gradient: Array, longest: float = np.inf) -> Array:
        """Newton's step, turned uphill where the curvature has the wrong sign, and shortened direction by direction."""
        scaled = gradient[self._live] / self._scale
        step = self._root.solve(scaled) / self._scale if self._regular else None
        if step is None or np.abs(step).max(initial=0) > longest:
            values, vectors, _ = self._spectrum
            directions = vectors / self._scale[:, None]
            reach = longest / np.abs(directions).max(axis=0, initial=0)
            step = directions @ np.clip(scaled @ vectors / np.maximum(np.abs(values), self._flat / 10), -reach, reach)
        result = np.zeros(len(gradient))
        result[self._live] = step
        return result

    def inverse(self) -> Array:
        """A generalised inverse: right for every combination of coefficients that the data determine."""
        if self._regular:
            dense = np.linalg.inv(self._matrix)
        else:
            values, vectors, _ = self._spectrum
            dense = (vectors / values) @ vectors.T
        result = np.zeros((len(self._live), len(self._live)))
        result[np.ix_(self._live, self._live)] = dense / self._scale / self._scale[:, None]
        return result

    def null_directions(self) -> Array:
        dead = np.flatnonzero(~self._live)
        flat = np.zeros((self._live.sum(), 0)) if self._regular else self._spectrum[2] / self._scale[:, None]
        result = np.zeros((len(self._live), len(dead) + flat.shape[1]))
        result[dead, np.arange(len(dead))] = 1.0
        result[self._live, len(dead) :] = flat / np.linalg.norm(flat, axis=0)
        return result


class SchurHessianFactor(HessianFactor):
    """Its matrix is what is left once the sparse effects are eliminated, and so are its inverse and flat directions."""

    def __init__(
        self, hessian: Array, gradient: Array, unit: float, flat: float, schur: SchurComplement, directions: Array
    ) -> None:
        self._elimination, self._directions = schur, directions
        super().__init__(hessian, self.reduce_gradient(gradient), unit, flat)

    def reduce_gradient(self, gradient: Array) -> Array:
        dense, sparse_part = np.split(gradient, [self._directions.shape[1]])
        return np.asarray(
            dense
            - self._directions.T
            @ (self._elimination.sparse_information.cross_block.T @ self._elimination.solve(sparse_part))
        )

    def solve(self, gradient: Array, longest: float = np.inf) -> Array:
        dense = super().solve(self.reduce_gradient(gradient), longest)
        sparse_part = self._elimination.solve(
            gradient[len(dense) :] - self._elimination.sparse_information.cross_block @ (self._directions @ dense)
        )
        return np.asarray(
            np.concatenate([dense, sparse_part]) * min(1.0, longest / max(np.abs(sparse_part).max(), 1e-300))
        )
