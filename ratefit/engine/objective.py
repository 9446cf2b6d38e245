"""The objective: a model's penalised log-likelihood on a dataset, with its gradient and Hessian."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.data.partitions import Partitions
from ratefit.engine.block import Block, Sums
from ratefit.engine.columns import Columns, condition
from ratefit.engine.curvature import FLAT, Curvature
from ratefit.engine.information import Rule, observed
from ratefit.engine.model import Model
from ratefit.engine.penalty import Penalty
from ratefit.families.base import Family

T = TypeVar("T")


@dataclass(frozen=True)
class Workspace:
    """A dataset, and the work on it that the models of a run can share."""

    dataset: Dataset
    _done: dict[Any, Any] = field(default_factory=dict)

    def once(self, key: tuple[Any, ...], work: Callable[[], T]) -> T:
        if key not in self._done:
            self._done[key] = work()
        result: T = self._done[key]
        return result


class Objective:
    """It takes scaled coefficients, and gives derivatives in the directions that may move."""

    basis: Array | None = None  # if given, the free coefficients move only in these directions
    barrier = 0.0
    near_enough = 0.0  # a Newton decrement at which to stop, where only a peak's rough place and height are wanted

    def __init__(self, model: Model, workspace: Workspace) -> None:
        self.model, self.workspace, self.dataset = model, workspace, workspace.dataset
        self.columns = [self._conditioned(name) for name in model.layouts]
        self.aliased = np.concatenate([columns.aliased for columns in self.columns])
        self.free: Array = np.isnan(model.fixed) & ~self.aliased
        self.unit = min(self.dataset.records / self.dataset.rows, 1.0)  # the weight of one record
        self.rate_unit = 1.0
        if model.link.additive:
            size = self.dataset.blocks.total(lambda records: float(records.weight @ records.size(model.offset)))
            self.rate_unit = self.dataset.response / size
        units = np.concatenate([1 / columns.scaling.scale for columns in self.columns])
        units[model.slices[0]] *= self.rate_unit
        self.penalty = Penalty.of(model.layouts.values(), units)

    def __call__(self, coefficients: Array, rule: Rule = observed) -> Sums:
        sums = self.penalty.taken_from(self.blocks.total(Block.sums, coefficients, rule, self.barrier), coefficients)
        gradient = self.along(sums.gradient)
        sums = sums._replace(gradient=gradient, hessian=self.narrow(sums.hessian))
        usable = np.isfinite(sums.value) and np.isfinite(gradient).all() and np.isfinite(sums.hessian).all()
        return sums if usable else sums._replace(value=-np.inf)

    @cached_property
    def blocks(self) -> Partitions[Block]:
        return self.dataset.blocks.map(Block, self.model, [each.scaling for each in self.columns], self.rate_unit)

    def under(self, family: Family) -> "Objective":
        return Objective(self.model.under(family), self.workspace)

    def restricted(self, **changes: Any) -> "Objective":
        """The same blocks, with another `free`, `basis`, `barrier` or `near_enough`."""
        other = copy.copy(self)
        vars(other).update(changes, blocks=self.blocks)
        return other

    def on(self, dataset: Dataset, near_enough: float) -> "Objective":
        """The same coefficients, for other records."""
        other = copy.copy(self)
        other.dataset, other.near_enough = dataset, near_enough
        vars(other).pop("blocks", None)
        return other

    def along(self, vectors: Array) -> Array:
        """In the directions that may move."""
        return vectors[self.free] if self.basis is None else np.asarray(self.basis.T @ vectors[self.free])

    def narrow(self, matrix: Array) -> Array:
        matrix = matrix[np.ix_(self.free, self.free)]
        return matrix if self.basis is None else np.asarray(self.basis.T @ matrix @ self.basis)

    def widen(self, step: Array) -> Array:
        """A step, or a matrix of them, over all the coefficients."""
        result = np.zeros((len(self.free), *step.shape[1:]))
        result[self.free] = step if self.basis is None else self.basis @ step
        return result

    def curvature(self, sums: Sums) -> Curvature:
        # A barrier's own curvature dwarfs the rest, which must not be mistaken for flat beside it.
        return Curvature(sums.hessian, sums.gradient, self.unit, FLAT / 1e3 if self.barrier else FLAT)

    def rounding(self, sums: Sums) -> float:
        """How far rounding alone can move the value."""
        return 4e-15 * (abs(sums.value) + 50 * self.dataset.response) + 1e-12 * self.unit

    def origin(self) -> Array:
        """The fixed coefficients in place, and the free ones at 0."""
        return np.where(self.free, 0.0, self.scaled(np.nan_to_num(self.model.fixed)))

    def scaled(self, coefficients: Array) -> Array:
        parts = [each.rescale(coefficients[part]) for part, each in zip(self.model.slices, self.columns, strict=True)]
        parts[0] /= self.rate_unit
        return np.concatenate(parts)

    def unscaled(self, scaled: Array, in_rate_units: bool = False) -> Array:
        """Back to the coefficients that users see, along the first axis."""
        parts = [each.unscale(scaled[part]) for part, each in zip(self.model.slices, self.columns, strict=True)]
        parts[0] *= 1.0 if in_rate_units else self.rate_unit
        return np.concatenate(parts)

    def _conditioned(self, parameter: str) -> Columns:
        layout, free = self.model.layouts[parameter], np.isnan(self.model.fixed[self.model.part(parameter)])
        key = ("columns", layout.signature, free.tobytes())
        return self.workspace.once(key, lambda: condition(layout, free, self.dataset.blocks))
