"""The information matrix I of the likelihood at one point, as an operator on the prior coordinates."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property

import numpy as np

from ratefit.arrays import Array, principal_submatrix
from ratefit.glm.likelihood.penalty import PenalisedEffect
from ratefit.glm.likelihood.reduction import Reduction
from ratefit.glm.linalg.block_matrix import Block, BlockMatrix, unit_blocks
from ratefit.glm.linalg.definiteness import nearest_semidefinite
from ratefit.glm.linalg.memo import Memo
from ratefit.glm.linalg.schur import SparseBlocks, SparseInformation


class InformationMatrix:
    """The matrix A'JA + R of `reduction.py` for the dense coordinates, with the rows of any sparse effects.

    The *joint coordinates* are the coefficients of the joint columns, except that a whole effect has its prior
    coordinates there. The constructor takes J for the joint columns, and overwrites it.

    Attributes:
        basis: The matrix that takes the joint coordinates to the coefficients of the joint columns.
        joint: J, in the joint coordinates.
        diagonal: The information about each coefficient, with all the others held.
        memo: A cache of the matrices that are derived from this one.
    """

    def __init__(
        self,
        by_column: Array,
        sparse_blocks: SparseBlocks | None,
        reduction: Reduction,
        effects: Sequence[PenalisedEffect],
        is_sparse: Array,
    ) -> None:
        self.reduction = reduction
        self.columns = reduction.columns
        self.effects = effects
        self.is_sparse = is_sparse
        self.memo = Memo(1 if self.columns.is_reduced else 2)
        self._sparse_blocks = sparse_blocks
        self.basis = self._joint_basis()
        self.diagonal = self._diagonal(by_column)
        self.joint = self.basis.congruence(by_column, overwrite=True)

    def _diagonal(self, by_column: Array) -> Array:
        diagonal = np.zeros(len(self.is_sparse))
        is_whole = self.columns.is_whole
        diagonal[is_whole] = np.diag(by_column)[self.columns.column_by_coefficient[is_whole]]
        for reduced in self.reduction.effects.values():
            diagonal[reduced.effect.columns] = reduced.level_information
        if self._sparse_blocks:
            diagonal[self.is_sparse] = self._sparse_blocks.diagonal_block.diagonal()
        return diagonal

    def _joint_basis(self) -> BlockMatrix:
        is_unchanged = np.ones(self.columns.size, dtype=bool)
        blocks = []
        for effect in self.effects:
            if effect.prior.basis is not None and effect.key not in self.reduction.effects:
                rows = self.columns.of_effect(effect.columns)
                is_unchanged[rows] = False
                blocks.append(Block(rows.start, rows.start, effect.prior.basis))
        unchanged = np.flatnonzero(is_unchanged)
        return BlockMatrix((self.columns.size, self.columns.size), [*blocks, *unit_blocks(unchanged, unchanged)])

    @cached_property
    def projection(self) -> BlockMatrix:
        """A, which takes all the prior coordinates to the joint coordinates."""
        whole = np.flatnonzero(self.columns.is_whole)
        blocks = unit_blocks(self.columns.column_by_coefficient[whole], whole)
        for effect, projection, *_ in self.reduction.effects.values():
            blocks.append(Block(self.columns.of_effect(effect.columns).start, int(effect.columns[0]), projection))
        return BlockMatrix((self.columns.size, len(self.is_sparse)), blocks)

    @cached_property
    def remainder(self) -> BlockMatrix:
        """R, for all the prior coordinates."""
        firsts = [int(reduced.effect.columns[0]) for reduced in self.reduction.effects.values()]
        remainders = [reduced.remainder for reduced in self.reduction.effects.values()]
        return BlockMatrix((len(self.is_sparse),) * 2, list(map(Block, firsts, firsts, remainders)))

    def sparse_information(self, is_free: Array) -> SparseInformation | None:
        """Return the rows of the free sparse levels, with columns that are the joint columns; or None if none is."""
        is_free_level = is_free[self.is_sparse]
        if not is_free_level.any():
            return None
        blocks = self._sparse_blocks
        assert blocks is not None
        return self.memo.get_or_compute(
            "sparse information", is_free_level.tobytes(), lambda: SparseInformation(blocks, is_free_level)
        )

    def times(self, vectors: Array, is_free: Array) -> Array:
        """Return I v for a vector, or for each column of a matrix. Sparse levels that are not free are left out."""
        joint_vectors = self.projection @ vectors
        joint_product = self.joint @ joint_vectors
        sparse = self.sparse_information(is_free)
        is_level = self.is_sparse & is_free
        if sparse:
            joint_product += self.basis.T @ sparse.to_dense(vectors[is_level])
        result = self.projection.T @ joint_product
        if sparse:
            result[is_level] = sparse.from_dense(self.basis @ joint_vectors) + sparse.diagonal_block @ vectors[is_level]
        return result + self.remainder @ vectors

    def without_negative_part(self, is_free: Array) -> "InformationMatrix":
        """Return a copy in which the free part of J has its negative eigenvalues set to 0."""
        is_included = np.ones(self.columns.size, dtype=bool)
        is_included[self.columns.column_by_coefficient[self.columns.is_whole & ~is_free]] = False
        free_part = principal_submatrix(self.joint, is_included)
        concave = copy(self)
        concave.memo = Memo(1)
        concave.joint = np.zeros_like(self.joint)
        concave.joint[np.ix_(is_included, is_included)] = nearest_semidefinite(free_part)
        return concave
