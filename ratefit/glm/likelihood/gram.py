"""From second derivatives along the linear predictors to a matrix over the coefficients: X'WX, for one block."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array, scale_rows
from ratefit.data.records import Records
from ratefit.design.matrix import Design
from ratefit.glm.likelihood.risk_process import Hessian
from ratefit.glm.linalg.schur import SparseBlocks


class HessianWeights(NamedTuple):
    """A part for each row, already weighted; and a part for each policy, in which each row has its share."""

    by_row: Hessian
    shares: Sequence[Array]
    by_policy: Hessian


class Products:
    def __init__(self, records: Records, designs: Sequence[Design], slices: Sequence[slice]) -> None:
        self._records, self._designs, self._slices = records, designs, slices

    def half(self, second: HessianWeights) -> Array:
        """Without the sparse rows and columns. The matrix is this plus its transpose, once all the blocks are added."""
        slices, designs = self._slices, self._designs
        matrix = np.zeros((slices[-1].stop, slices[-1].stop))
        for (j, k), entry in second.by_row.items():
            designs[j].write_cross_product(matrix[slices[j], slices[k]], entry, designs[k])
        pooled = [self._pooled(second, j, x) for j, x in enumerate(self._narrow)] if second.by_policy else []
        for (j, k), entry in second.by_policy.items():
            matrix[slices[j], slices[k]] += self._by_policy(pooled[j], entry, pooled[k]).toarray() / (1 + (j == k))
        return matrix

    def edge(self, second: HessianWeights) -> SparseBlocks | None:
        if not any(design.is_sparse.any() for design in self._designs):
            return None
        from scipy.sparse import block_array

        def against(others: list[Any]) -> Any:
            parts = [[self.between(second, j, z, k, x) for k, x in enumerate(others)] for j, z in enumerate(self._wide)]
            return parts[0][0] if len(parts) == 1 else block_array(parts).tocsr()

        return SparseBlocks(against(self._narrow), against(self._wide))

    def beside(self, second: HessianWeights, k: int, other: Design) -> Array:
        """The columns that a further design for predictor k would add: a row for each of the model's coefficients."""
        parts = []
        for j, design in enumerate(self._designs):
            if second.by_policy or design.is_sparse.any():
                parts.append(self.between(second, j, self._whole[j], k, other.to_sparse()).toarray())
            else:
                entry = second.by_row.get((min(j, k), max(j, k)), np.zeros(len(self._records)))
                parts.append(design.cross_product(entry, other))
        return np.vstack(parts)

    def between(self, second: HessianWeights, j: int, left: Any, k: int, right: Any) -> Any:
        """For sparse designs of predictors j and k."""
        from scipy.sparse import csr_array

        pair, result = (min(j, k), max(j, k)), csr_array((left.shape[1], right.shape[1]))
        if pair in second.by_row and min(result.shape):
            result = scale_rows(left, second.by_row[pair]).T.tocsr() @ right
        if pair in second.by_policy and min(result.shape):
            result += self._by_policy(
                self._pooled(second, j, left), second.by_policy[pair], self._pooled(second, k, right)
            )
        return result.tocsr()

    def _pooled(self, second: HessianWeights, j: int, design: Any) -> Any:
        from scipy.sparse import csr_array

        order, starts = self._policies
        return csr_array((second.shares[j][order], order, starts), (len(starts) - 1, len(order))) @ design

    def _by_policy(self, left: Any, entry: Array, right: Any) -> Any:
        return left.T @ scale_rows(right, self._records.unit_weight() * entry)

    @cached_property
    def _policies(self) -> tuple[Array, Array]:
        policy = self._records.policy
        assert policy is not None
        return np.argsort(policy, kind="stable"), np.append(0, np.cumsum(np.bincount(policy)))

    @cached_property
    def _whole(self) -> list[Any]:
        if not any(design.is_sparse.any() for design in self._designs):
            return self._narrow
        return [design.to_sparse() for design in self._designs]

    @cached_property
    def _narrow(self) -> list[Any]:
        return [design.to_sparse(is_sparse=False) for design in self._designs]

    @cached_property
    def _wide(self) -> list[Any]:
        return [design.to_sparse(is_sparse=True) for design in self._designs]
