"""The weighted cross products X'WX of one block, from second derivatives with respect to the linear predictors."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ratefit.arrays import Array, scale_rows
from ratefit.data.records import Records
from ratefit.design.matrix import Design
from ratefit.glm.likelihood.joint_columns import JointColumns
from ratefit.glm.likelihood.risk_process import PredictorHessian
from ratefit.glm.linalg.schur import SparseBlocks

_SLICE_CELLS = 4_000_000  # the most entries of a sparse product that are made dense at once


class HessianWeights(NamedTuple):
    """The W of X'WX: a diagonal, plus a term of rank one for each policy if a policy's rows are dependent.

    With X_j for the design of predictor j, the block of predictors j and k is

        X_j' diag(by_row[j, k]) X_k  +  (P_j X_j)' diag(policy weight * by_policy[j, k]) (P_k X_k),

    where P_j has a row for each policy, which holds `shares[j]` in the columns of that policy's rows.
    """

    by_row: PredictorHessian  # with the rows' weights included
    shares: Sequence[Array]
    by_policy: PredictorHessian

    def negated(self) -> "HessianWeights":
        """Return the weights of minus the matrix."""
        by_row = {pair: -values for pair, values in self.by_row.items()}
        return HessianWeights(by_row, self.shares, {pair: -values for pair, values in self.by_policy.items()})

    def of_pair(self, j: int, k: int) -> Array | None:
        """Return `by_row` for two predictors in either order, or None if it is 0."""
        return self.by_row.get((min(j, k), max(j, k)))


class CrossProducts:
    """The products X'WX for one block's designs."""

    def __init__(self, records: Records, designs: Sequence[Design]) -> None:
        self._records = records
        self._designs = designs

    def dense_half(self, weights: HessianWeights, columns: JointColumns) -> Array:
        """Return a matrix H such that X'WX = H + H', for the joint columns.

        The caller adds the transpose once, after it has summed H over all the blocks.
        """
        slices, designs = columns.slices, self.joint_designs(columns)
        matrix = np.zeros((columns.size, columns.size))
        for (j, k), row_weights in weights.by_row.items():
            designs[j].write_cross_product(matrix[slices[j], slices[k]], row_weights, designs[k])
        if weights.by_policy:
            pooled = [self._sum_by_policy(weights, j, design) for j, design in enumerate(self._dense_columns)]
            for (j, k), policy_weights in weights.by_policy.items():
                product = _in_joint_columns(self._policy_product(pooled[j], policy_weights, pooled[k]), columns, k)
                product = columns.combinations(j).T @ product
                matrix[slices[j], slices[k]] += product / 2 if j == k else product
        return matrix

    def sparse_blocks(self, weights: HessianWeights) -> SparseBlocks | None:
        """Return the rows of X'WX that belong to sparse effects, or None if the model has none."""
        if not self._has_sparse_effects:
            return None
        return SparseBlocks(self._sparse_rows(weights, self._dense_columns), self.sparse_diagonal_block(weights))

    def sparse_diagonal_block(self, weights: HessianWeights) -> Any:
        """Return the rows and the columns of X'WX that belong to sparse effects."""
        return self._sparse_rows(weights, self._sparse_columns)

    def _sparse_rows(self, weights: HessianWeights, right_designs: list[Any]) -> Any:
        from scipy.sparse import block_array

        blocks = [
            [self.sparse_product(weights, j, left, k, right) for k, right in enumerate(right_designs)]
            for j, left in enumerate(self._sparse_columns)
        ]
        return blocks[0][0] if len(blocks) == 1 else block_array(blocks).tocsr()

    def joint_with_levels(
        self, weights: HessianWeights, columns: JointColumns, k: int, part: slice, dtype: DTypeLike
    ) -> Array:
        """Return X'WX with rows for some of predictor k's joint columns, and columns for the sparse effects."""
        ends = np.cumsum([0, *(design.is_sparse.sum() for design in self._designs)])
        matrix = np.zeros((part.stop - part.start, ends[-1]), dtype)
        joint_design = self._designs[k].with_bases(columns.bases_of_predictor(k))
        joint_design = joint_design.take(np.flatnonzero(~joint_design.is_sparse)[part])
        for j, design in enumerate(self._designs):
            block, row_weights = matrix[:, ends[j] : ends[j + 1]], weights.of_pair(j, k)
            if weights.by_policy and block.size:
                full = self.sparse_product(weights, j, self._sparse_columns[j], k, self._dense_columns[k])
                block[:] = _in_joint_columns(full, columns, k)[:, part].T
            elif row_weights is not None and block.size:
                levels = design.take(np.flatnonzero(design.is_sparse))
                joint_design.write_cross_product(block, row_weights.astype(dtype), levels)
        return matrix

    def diagonal_blocks(self, weights: HessianWeights, j: int, effects: Sequence[Array]) -> list[Array]:
        """Return the blocks on the diagonal of X'WX for some tables of predictor j, each given by its columns."""
        design = self._designs[j]
        diagonal = design.rmatvec(weights.by_row.get((j, j), np.zeros(len(self._records))))
        blocks = [np.diag(diagonal[effect]) for effect in effects]
        if (j, j) in weights.by_policy:
            pooled = self._sum_by_policy(weights, j, self._dense_columns[j]).tocsc()
            dense_position = np.cumsum(~design.is_sparse) - 1
            for block, effect in zip(blocks, effects, strict=True):
                part = pooled[:, dense_position[effect]].tocsr()
                block += self._policy_product(part, weights.by_policy[j, j], part).toarray()
        return blocks

    def with_new_design(
        self,
        weights: HessianWeights,
        k: int,
        new_design: Design,
        joint_designs: Sequence[Design],
        columns: JointColumns,
    ) -> tuple[Array, Array]:
        """Return X'WZ, where Z is a further design for predictor k: its rows for the joint and the sparse columns."""
        joint_rows, sparse_rows = [], []
        for j, design in enumerate(joint_designs):
            if weights.by_policy:
                new_columns = new_design.to_sparse()
                full = self.sparse_product(weights, j, self._dense_columns[j], k, new_columns).toarray()
                joint_rows.append(columns.combinations(j).T @ full)
                sparse_rows.append(self.sparse_product(weights, j, self._sparse_columns[j], k, new_columns).toarray())
            else:
                row_weights = weights.of_pair(j, k)
                if row_weights is None:
                    row_weights = np.zeros(len(self._records))
                joint_rows.append(design.cross_product(row_weights, new_design))
                sparse_rows.append(design.take(np.flatnonzero(design.is_sparse)).cross_product(row_weights, new_design))
        return np.vstack(joint_rows), np.vstack(sparse_rows)

    def joint_designs(self, columns: JointColumns) -> list[Design]:
        """Return each predictor's design with its joint columns in place of its dense ones."""
        return [design.with_bases(columns.bases_of_predictor(j)) for j, design in enumerate(self._designs)]

    def sparse_product(self, weights: HessianWeights, j: int, left: Any, k: int, right: Any) -> Any:
        """Return left' W right as a sparse matrix, where `left` and `right` are CSR designs of predictors j and k."""
        from scipy.sparse import csr_array

        pair = (min(j, k), max(j, k))
        result = csr_array((left.shape[1], right.shape[1]))
        if not min(result.shape):
            return result
        if pair in weights.by_row:
            result = scale_rows(left, weights.by_row[pair]).T.tocsr() @ right
        if pair in weights.by_policy:
            pooled_left = self._sum_by_policy(weights, j, left)
            pooled_right = self._sum_by_policy(weights, k, right)
            result += self._policy_product(pooled_left, weights.by_policy[pair], pooled_right)
        return result.tocsr()

    def _sum_by_policy(self, weights: HessianWeights, j: int, design: Any) -> Any:
        """Return P_j times a design: for each policy, the sum of its rows weighted by their shares."""
        from scipy.sparse import csr_array

        rows, policy_starts = self._rows_by_policy
        shape = (len(policy_starts) - 1, len(rows))
        return csr_array((weights.shares[j][rows], rows, policy_starts), shape) @ design

    def _policy_product(self, left: Any, policy_weights: Array, right: Any) -> Any:
        return left.T @ scale_rows(right, self._records.unit_weight() * policy_weights)

    @cached_property
    def _rows_by_policy(self) -> tuple[Array, Array]:
        """The rows sorted by policy, and where each policy's rows start: the index arrays of P in CSR format."""
        policy = self._records.policy
        assert policy is not None
        return np.argsort(policy, kind="stable"), np.append(0, np.cumsum(np.bincount(policy)))

    @property
    def _has_sparse_effects(self) -> bool:
        return any(design.is_sparse.any() for design in self._designs)

    # Each predictor's design in CSR format: its dense effects, and its sparse effects.

    @cached_property
    def _dense_columns(self) -> list[Any]:
        return [design.to_sparse(is_sparse=False) for design in self._designs]

    @cached_property
    def _sparse_columns(self) -> list[Any]:
        return [design.to_sparse(is_sparse=True) for design in self._designs]


def _in_joint_columns(product: Any, columns: JointColumns, predictor: int) -> Array:
    """Return a sparse matrix of a predictor's dense columns as an array of its joint columns."""
    if not columns.is_reduced:
        return np.asarray(product.toarray())
    combinations, by_row = columns.combinations(predictor), product.tocsr()
    step = max(_SLICE_CELLS // by_row.shape[1], 1)
    parts = (by_row[start : start + step].toarray() for start in range(0, by_row.shape[0], step))
    return np.vstack([combinations.premultiplied_by(part) for part in parts])
