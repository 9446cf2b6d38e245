"""Block elimination of the penalised information I + S, down to the one dense matrix that must be factorised.

Two kinds of coordinate are eliminated, each at a cost that is linear in their number:

- the levels of the sparse effects, by the Schur complement of `linalg/schur.py`;
- the directions of each reduced effect that `reduction.py` does not cross with other effects.

What is left are the *retained coordinates*. A model with neither kind retains all its free coordinates.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, principal_submatrix
from ratefit.glm.likelihood.information_matrix import InformationMatrix
from ratefit.glm.likelihood.penalty import EffectKey, Penalty, as_matrix
from ratefit.glm.likelihood.reduction import ReducedEffect
from ratefit.glm.likelihood.reparameterisation import Reparameterisation
from ratefit.glm.linalg.block_matrix import Block, BlockMatrix, unit_blocks
from ratefit.glm.linalg.cholesky import Cholesky
from ratefit.glm.linalg.schur import SchurComplement

_MIN_VARIANCE_SHARE = 1e-12  # of an effect's largest; a direction with less is rounding error, and is not retained


class EliminatedEffect(NamedTuple):
    """The normal law of a reduced effect's free prior coordinates a, given its prior and its remainder R alone.

    That law has the covariance G = (S + R)^-1. It gives the effect's joint coordinates A a the covariance A G A', whose
    eigenvectors are the retained coordinates y. Given y, a has the mean `loading` y and the covariance `residual`.
    """

    is_free: Array  # among the effect's prior coordinates
    covariance: Array  # G
    eigenvectors: Array
    variances: Array  # of y
    loading: Array
    residual: Array
    log_determinant: float  # of S + R, plus that of the covariance of y

    @classmethod
    def from_penalty(cls, reduced: ReducedEffect, is_free: Array, precision: Array) -> "EliminatedEffect":
        """Return the law under the prior precision S. Raise `LinAlgError` if S + R is not positive definite."""
        factor = Cholesky(as_matrix(precision) + principal_submatrix(reduced.remainder, is_free))
        covariance = factor.inverse()
        projection = reduced.projection[:, is_free]
        with_joint = covariance @ projection.T
        variances, eigenvectors = np.linalg.eigh(projection @ with_joint)
        is_retained = variances > _MIN_VARIANCE_SHARE * variances.max(initial=0)
        variances, eigenvectors = variances[is_retained], eigenvectors[:, is_retained]
        with_retained = with_joint @ eigenvectors
        loading = with_retained / variances
        residual = covariance - loading @ with_retained.T
        log_determinant = factor.log_determinant + float(np.log(variances).sum())
        return cls(is_free, covariance, eigenvectors, variances, loading, residual, log_determinant)


class Elimination:
    """The maps between the free coordinates and the retained ones, for one information matrix and one penalty.

    The constructor raises `LinAlgError` if some reduced effect has no maximum even with all the others held.

    Attributes:
        effects: The reduced effects that have a free coordinate.
        row_by_coefficient: The retained coordinate of each free coefficient that is whole, and -1 for any other.
        selection: The matrix that takes the retained coordinates to the joint ones, before any restriction by `basis`.
        schur: The Schur complement of the free sparse levels, if there are any.
    """

    def __init__(
        self, information: InformationMatrix, penalty: Penalty, reparameterisation: Reparameterisation
    ) -> None:
        # The information's memo may hold this object, which therefore keeps only the small parts that it needs.
        self.columns = information.columns
        self._joint_basis = information.basis
        self._projection = information.projection
        self._reduced = information.reduction.effects
        self.penalty = penalty
        self.reparameterisation = reparameterisation
        self._basis = reparameterisation.basis
        assert self._basis is None or not self.columns.is_reduced

        is_free = reparameterisation.is_free_dense
        self.effects: dict[EffectKey, EliminatedEffect] = {}
        self._is_whole_and_free = self.columns.is_whole & is_free
        row_counts = self._is_whole_and_free.astype(np.intp)
        for key, reduced in self._reduced.items():
            coefficients = reduced.effect.columns
            if is_free[coefficients].any():
                precision = penalty.blocks[key].precision
                self.effects[key] = EliminatedEffect.from_penalty(reduced, is_free[coefficients], precision)
                row_counts[coefficients[0]] = len(self.effects[key].variances)
        self._first_row = np.cumsum(row_counts) - row_counts
        self._row_count = int(row_counts.sum())
        self.row_by_coefficient = np.where(self._is_whole_and_free, self._first_row, -1)
        self.selection = self._selection()

        self.schur: SchurComplement | None = None
        is_free_sparse = reparameterisation.is_free_sparse
        if sparse := information.sparse_information(is_free_sparse):
            self.schur = sparse.eliminate(penalty.sparse_variances[is_free_sparse], information.memo)

    def rows_before(self, coefficient: int) -> int:
        """Return how many retained coordinates belong to the coefficients before this one."""
        return int(self._first_row[coefficient]) if coefficient < len(self._first_row) else self._row_count

    def _row_of_effect(self, key: EffectKey) -> int:
        return self.rows_before(int(self._reduced[key].effect.columns[0]))

    def _selection(self) -> BlockMatrix:
        is_retained = self._is_whole_and_free
        blocks = unit_blocks(self.columns.column_by_coefficient[is_retained], self._first_row[is_retained])
        for key, eliminated in self.effects.items():
            joint_columns = self.columns.of_effect(self._reduced[key].effect.columns)
            blocks.append(Block(joint_columns.start, self._row_of_effect(key), eliminated.eigenvectors))
        return BlockMatrix((self.columns.size, self._row_count), blocks)

    @cached_property
    def _free_position(self) -> Array:
        """For each coefficient, the number of dense free coordinates before it."""
        is_free = self.reparameterisation.is_free_dense
        return np.asarray(np.cumsum(is_free) - is_free)

    @cached_property
    def loading(self) -> BlockMatrix:
        """The matrix that takes the retained coordinates to the best dense free coordinates that go with them."""
        size = self.reparameterisation.dense_size
        if self._basis is not None:
            return BlockMatrix((size, size), [Block(0, 0, size)])
        is_retained = self._is_whole_and_free
        blocks = unit_blocks(self._free_position[is_retained], self._first_row[is_retained])
        for key, eliminated in self.effects.items():
            first = int(self._free_position[self._reduced[key].effect.columns[0]])
            blocks.append(Block(first, self._row_of_effect(key), eliminated.loading))
        return BlockMatrix((size, self._row_count), blocks)

    @cached_property
    def residual(self) -> BlockMatrix:
        """The covariance of the dense free coordinates, given the retained ones."""
        blocks = []
        for key, eliminated in self.effects.items():
            first = int(self._free_position[self._reduced[key].effect.columns[0]])
            blocks.append(Block(first, first, eliminated.residual))
        return BlockMatrix((self.reparameterisation.dense_size,) * 2, blocks)

    @property
    def log_determinant(self) -> float:
        """The log-determinant of I + S less that of the retained matrix, plus that of the sparse levels' prior."""
        of_sparse_levels = self.schur.log_determinant if self.schur else 0.0
        return of_sparse_levels + sum(effect.log_determinant for effect in self.effects.values())

    # Matrices.

    def joint_information(self, information: InformationMatrix, approximate_schur: bool) -> Array:
        """Return J less what the sparse levels absorb of it, in the joint coordinates. It must not be changed."""
        if not self.schur:
            return information.joint
        matrix = self._joint_basis.congruence(self.schur.new_schur_term(approximate_schur), overwrite=True)
        return np.subtract(information.joint, matrix, out=matrix)

    def retained_matrix(self, joint: Array, is_penalised: bool = True) -> Array:
        """Return a matrix of the joint coordinates in the retained ones, plus their prior precision if penalised."""
        matrix = self.selection.congruence(joint)
        if is_penalised:
            self.penalty.add_to(matrix, self.row_by_coefficient)
            for key, eliminated in self.effects.items():
                rows = self._row_of_effect(key) + np.arange(len(eliminated.variances))
                matrix[rows, rows] += 1 / eliminated.variances
        return matrix if self._basis is None else np.asarray(self._basis.T @ matrix @ self._basis)

    def matrix_from_columns(self, matrix: Array, is_penalised: bool) -> Array:
        """Return `retained_matrix` for a matrix, such as a cross product, of the joint columns."""
        return self.retained_matrix(self._joint_basis.congruence(matrix), is_penalised)

    def covariance_to_columns(self, covariance: Array) -> Array:
        """Return the covariance of the joint columns' coefficients, from that of the retained coordinates."""
        if self._basis is not None:
            covariance = self._basis @ covariance @ self._basis.T
        return self._joint_basis.T.congruence(self.selection.T.congruence(covariance))

    # The solution of (I + S) x = g, where g and x are in the free coordinates. Each may be a matrix of columns.

    def reduce(self, gradients: Array) -> Array:
        """Return the gradient for the retained coordinates, once all the others are at their maximum."""
        dense, sparse = np.split(gradients, [self.reparameterisation.dense_size])
        retained = self.loading.T @ dense
        if not self.schur:
            return retained
        through_levels = self.schur.sparse_information.to_dense(self.schur.solve(sparse))
        through_levels = self.selection.T @ (self._joint_basis.T @ through_levels)
        return retained - (through_levels if self._basis is None else self._basis.T @ through_levels)

    def back_substitute(self, gradients: Array, retained: Array) -> Array:
        """Return x, given its retained coordinates."""
        dense_gradients, sparse_gradients = np.split(gradients, [self.reparameterisation.dense_size])
        dense = self.loading @ retained + self.residual @ dense_gradients
        if not self.schur:
            return dense
        by_column = self._joint_basis @ (self.selection @ (retained if self._basis is None else self._basis @ retained))
        sparse = self.schur.solve(sparse_gradients - self.schur.sparse_information.from_dense(by_column))
        return np.concatenate([dense, sparse])

    def eliminated_form(self, gradients: Array) -> Array:
        """Return the part of g'x that does not come from the retained coordinates."""
        dense, sparse = np.split(gradients, [self.reparameterisation.dense_size])
        form = dense.T @ (self.residual @ dense) if self.effects else np.zeros((gradients.shape[1],) * 2)
        return np.asarray(form + sparse.T @ self.schur.solve(sparse) if self.schur else form)

    # Vectors of the coefficients.

    def change_to_coefficients(self, retained: Array) -> Array:
        """Return the change in the dense coefficients for a change in the retained coordinates, padded with zeros."""
        return self.reparameterisation.from_free(self.loading @ retained)

    def change_from_coefficients(self, changes: Array) -> Array:
        """Return the change in the retained coordinates for a change in the coefficients."""
        coordinates = self.reparameterisation.to_prior_coordinates(changes)
        retained = self.selection.T @ (self._projection @ coordinates)
        return retained if self._basis is None else np.asarray(self._basis.T @ retained)

    def gradient_to_coefficients(self, gradient: Array) -> Array:
        """Return a gradient with respect to the coefficients, from one with respect to the retained coordinates."""
        if self._basis is not None:
            gradient = self._basis @ gradient
        return self.reparameterisation.gradient_from_prior_coordinates(self._projection.T @ (self.selection @ gradient))
