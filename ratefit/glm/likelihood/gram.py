"""The weighted cross products X'WX of one block, from second derivatives with respect to the linear predictors."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array, scale_rows
from ratefit.data.records import Records
from ratefit.design.matrix import Design
from ratefit.glm.likelihood.risk_process import PredictorHessian
from ratefit.glm.linalg.schur import SparseBlocks


class HessianWeights(NamedTuple):
    """The W of X'WX: a diagonal, plus a term of rank one for each policy if a policy's rows are dependent.

    With X_j for the design of predictor j, the block of predictors j and k is

        X_j' diag(by_row[j, k]) X_k  +  (P_j X_j)' diag(policy weight * by_policy[j, k]) (P_k X_k),

    where P_j has a row for each policy, which holds `shares[j]` in the columns of that policy's rows.
    """

    by_row: PredictorHessian  # with the rows' weights included
    shares: Sequence[Array]
    by_policy: PredictorHessian


class CrossProducts:
    """The products X'WX for one block's designs. `slices` are each predictor's rows of the dense result."""

    def __init__(self, records: Records, designs: Sequence[Design], slices: Sequence[slice]) -> None:
        self._records = records
        self._designs = designs
        self._slices = slices

    def dense_half(self, weights: HessianWeights) -> Array:
        """Return a matrix H such that X'WX = H + H', for the dense columns.

        The caller adds the transpose once, after it has summed H over all the blocks.
        """
        slices, designs = self._slices, self._designs
        matrix = np.zeros((slices[-1].stop, slices[-1].stop))
        for (j, k), row_weights in weights.by_row.items():
            designs[j].write_cross_product(matrix[slices[j], slices[k]], row_weights, designs[k])
        if weights.by_policy:
            pooled = [self._sum_by_policy(weights, j, design) for j, design in enumerate(self._dense_columns)]
            for (j, k), policy_weights in weights.by_policy.items():
                product = self._policy_product(pooled[j], policy_weights, pooled[k]).toarray()
                matrix[slices[j], slices[k]] += product / 2 if j == k else product
        return matrix

    def sparse_blocks(self, weights: HessianWeights) -> SparseBlocks | None:
        """Return the rows of X'WX that belong to sparse effects, or None if the model has none."""
        if not self._has_sparse_effects:
            return None
        from scipy.sparse import block_array

        def sparse_rows(right_designs: list[Any]) -> Any:
            blocks = [
                [self.sparse_product(weights, j, left, k, right) for k, right in enumerate(right_designs)]
                for j, left in enumerate(self._sparse_columns)
            ]
            return blocks[0][0] if len(blocks) == 1 else block_array(blocks).tocsr()

        return SparseBlocks(sparse_rows(self._dense_columns), sparse_rows(self._sparse_columns))

    def with_new_design(self, weights: HessianWeights, k: int, new_design: Design) -> Array:
        """Return X'WZ, where Z is a further design for predictor k. It has a row for each coefficient of the model."""
        blocks = []
        for j, design in enumerate(self._designs):
            if weights.by_policy or design.is_sparse.any():
                product = self.sparse_product(weights, j, self._all_columns[j], k, new_design.to_sparse())
                blocks.append(product.toarray())
            else:
                row_weights = weights.by_row.get((min(j, k), max(j, k)), np.zeros(len(self._records)))
                blocks.append(design.cross_product(row_weights, new_design))
        return np.vstack(blocks)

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

    # Each predictor's design in CSR format: all of it, its dense effects, and its sparse effects.

    @cached_property
    def _all_columns(self) -> list[Any]:
        if not self._has_sparse_effects:
            return self._dense_columns
        return [design.to_sparse() for design in self._designs]

    @cached_property
    def _dense_columns(self) -> list[Any]:
        return [design.to_sparse(is_sparse=False) for design in self._designs]

    @cached_property
    def _sparse_columns(self) -> list[Any]:
        return [design.to_sparse(is_sparse=True) for design in self._designs]
