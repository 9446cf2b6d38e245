"""The weighted cross product X'WX of a whole book, in several passes over blocks whose weights are already known.

A wide model's information takes such passes. The first gives each effect's own block, from which `reduction.py` chooses
its directions, and the others cross those directions.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ratefit.arrays import Array
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.likelihood.gram import HessianWeights
from ratefit.glm.likelihood.joint_columns import JointColumns
from ratefit.glm.likelihood.penalty import PenalisedEffect
from ratefit.glm.likelihood.reduction import EffectInformation
from ratefit.glm.linalg.schur import SparseBlocks
from ratefit.glm.model import Model
from ratefit.parallel.partitions import Partitions

_CELLS_PER_PASS = 4_000_000  # of a wide model's sparse rows, so that no block needs a copy of them all
_MAX_SINGLE_PRECISION_INFORMATION = 300.0  # of a level, which for a Poisson is its expected number of claims


class WeightedBlock(NamedTuple):
    """A block with its W."""

    block: LikelihoodBlock
    weights: HessianWeights


class GramPasses:
    """The parts of X'WX, each summed over the blocks."""

    def __init__(self, model: Model, blocks: Partitions[WeightedBlock]) -> None:
        self._model = model
        self._blocks = blocks

    def effect_blocks(self, effects: Sequence[PenalisedEffect]) -> Sequence[EffectInformation]:
        """Return each effect's own block."""
        return self._blocks.total(_effect_blocks, [effect.columns for effect in effects])

    def joint_block(self, columns: JointColumns) -> Array:
        """Return the block of the joint columns."""
        half = self._blocks.total(_half_joint_block, columns)
        return np.asarray(half + half.T)

    def sparse_blocks(self, columns: JointColumns) -> SparseBlocks | None:
        """Return the rows of the sparse effects."""
        if not columns.is_reduced:
            return self._blocks.total(_sparse_blocks)
        diagonal_block = self._blocks.total(_sparse_diagonal_block)
        level_count = diagonal_block.shape[0]
        dtype = _cross_block_type(diagonal_block.diagonal())
        by_column = np.empty((columns.size, level_count), dtype)
        for predictor, part in self._column_ranges(columns, _CELLS_PER_PASS // level_count):
            rows = self._blocks.total(_with_levels, columns, predictor, part, dtype)
            by_column[columns.slices[predictor]][part] = rows
        return SparseBlocks(by_column.T, diagonal_block)

    def _column_ranges(self, columns: JointColumns, width: int) -> Iterator[tuple[int, slice]]:
        """Yield each predictor with ranges of its joint columns, which hold whole effects and are about this wide."""
        model = self._model
        for predictor, (part, layout) in enumerate(zip(model.slices, model.layouts.values(), strict=True)):
            joint = columns.slices[predictor]
            firsts = [part.start + effect.first_column for effect in layout.effects if effect.size]
            ends = [*(columns.column_by_coefficient[firsts[1:]] - joint.start).tolist(), joint.stop - joint.start]
            start = 0
            for end, next_end in pairwise(ends):
                # A panel's products are no cheaper in parts.
                if next_end - start > width and start < end < ends[-1] and not model.is_panel:
                    yield predictor, slice(start, end)
                    start = end
            yield predictor, slice(start, ends[-1])


def _cross_block_type(level_information: Array) -> DTypeLike:
    """Return the type of the sparse levels' entries in the joint columns: single precision where it is enough.

    It halves the memory. But eliminating a level with much information cancels nearly all of the other columns'
    information, and rounding would swamp the rest. So the choice is by the size-weighted mean of the levels'
    information.
    """
    sizes = np.abs(level_information)
    return np.float64 if sizes @ sizes > _MAX_SINGLE_PRECISION_INFORMATION * sizes.sum() else np.float32


def _effect_blocks(weighted: WeightedBlock, effects: Sequence[Array]) -> tuple[EffectInformation, ...]:
    """Return the own blocks of some tables, which are given in order by their coefficients."""
    block, weights = weighted
    result = []
    for predictor, part in enumerate(block.model.slices):
        tables = [columns - part.start for columns in effects if part.start <= columns[0] < part.stop]
        if tables:
            intercept, *matrices = block.cross_products.diagonal_blocks(weights, predictor, [np.arange(1), *tables])
            result += [EffectInformation(matrix, float(intercept.item())) for matrix in matrices]
    return tuple(result)


def _half_joint_block(weighted: WeightedBlock, columns: JointColumns) -> Array:
    return weighted.block.cross_products.dense_half(weighted.weights, columns)


def _sparse_blocks(weighted: WeightedBlock) -> SparseBlocks | None:
    return weighted.block.cross_products.sparse_blocks(weighted.weights)


def _sparse_diagonal_block(weighted: WeightedBlock) -> Any:
    return weighted.block.cross_products.sparse_diagonal_block(weighted.weights)


def _with_levels(
    weighted: WeightedBlock, columns: JointColumns, predictor: int, part: slice, dtype: DTypeLike
) -> Array:
    return weighted.block.cross_products.joint_with_levels(weighted.weights, columns, predictor, part, dtype)
