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
from ratefit.engine.curvature import FLAT, Curvature, WideCurvature
from ratefit.engine.directions import Directions
from ratefit.engine.elimination import Border, Elimination
from ratefit.engine.information import Rule, observed
from ratefit.engine.model import Model
from ratefit.engine.penalty import Penalty, Strengths, penalised_of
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
    excess = 1.0  # of variance, which the strengths allow for: each is this many times a prior's precision
    near_enough = 0.0  # a Newton decrement at which to stop, where only a peak's rough place and height are wanted

    def __init__(self, model: Model, workspace: Workspace, strengths: Strengths | None = None) -> None:
        """Any penalty that `strengths` leaves out starts from a guess."""
        self.model, self.workspace, self.dataset = model, workspace, workspace.dataset
        self.columns = [self._conditioned(name) for name in model.layouts]
        self.aliased = np.concatenate([columns.aliased for columns in self.columns])
        self.free: Array = np.isnan(model.fixed) & ~self.aliased
        self.unit = min(self.dataset.records / self.dataset.rows, 1.0)  # the weight of one record
        self.rate_unit = 1.0
        if model.link.additive:
            size = self.dataset.blocks.total(lambda records: float(records.weight @ records.size(model.offset)))
            self.rate_unit = self.dataset.response / size
        self.penalised = penalised_of(model.layouts, self.free)
        self.strengths: Strengths = {e.key: (strengths or {}).get(e.key) or e.first_guess for e in self.penalised}
        self.penalty = Penalty(self.penalised, self.strengths, len(self.free))
        self._last: dict[tuple[object, ...], Sums] = {}

    def __call__(self, coefficients: Array, rule: Rule = observed) -> Sums:
        sums, directions = self.unpenalised(coefficients, rule), self.directions
        coordinates = directions.coordinates(coefficients)
        pull, information, elimination = self.penalty.pull(coordinates), -sums.hessian, None
        gradient, cost = directions.along(sums.gradient, pull), float(pull @ coordinates) / 2
        usable = np.isfinite(sums.value) and np.isfinite(gradient).all()
        if usable and directions.wide.any():
            border = Border(sums.edge, self.model.wide, directions.wide)
            elimination = Elimination(border, self.penalty.wide_variances[directions.wide])
            information = information - elimination.absorbed
        hessian = -directions.narrow(information, self.penalty)
        value = sums.value - cost if usable and np.isfinite(hessian).all() else -np.inf
        return Sums(sums.log_likelihood - cost, value, gradient, hessian, sums.collapsing, elimination)

    def unpenalised(self, coefficients: Array, rule: Rule) -> Sums:
        """Over all the coefficients. The last is kept, as a change of strengths asks for it again."""
        if (key := (coefficients.tobytes(), rule, self.barrier)) not in self._last:
            self._last.clear()
            sums = self.blocks.total(Block.sums, coefficients, rule, self.barrier)
            self._last[key] = sums._replace(hessian=sums.hessian + sums.hessian.T)
        return self._last[key]

    @cached_property
    def blocks(self) -> Partitions[Block]:
        return self.dataset.blocks.map(Block, self.model, [each.scaling for each in self.columns], self.rate_unit)

    @cached_property
    def directions(self) -> Directions:
        return Directions(self.free & ~self.penalty.held, self.model.wide, self.penalised, self.basis)

    @property
    def signature(self) -> tuple[object, ...]:
        return self.model.signature, tuple(self.strengths.values())

    def under(self, family: Family) -> "Objective":
        return Objective(self.model.under(family), self.workspace, self.strengths)

    def restricted(self, **changes: Any) -> "Objective":
        """The same blocks, with another `free`, `basis`, `barrier`, `excess` or `near_enough`."""
        other = copy.copy(self)
        vars(other).update(changes, blocks=self.blocks)
        vars(other).pop("directions", None)
        return other

    def with_strengths(self, strengths: Strengths) -> "Objective":
        strengths = {**self.strengths, **strengths}
        return self.restricted(strengths=strengths, penalty=Penalty(self.penalised, strengths, len(self.free)))

    def on(self, dataset: Dataset, near_enough: float) -> "Objective":
        """The same coefficients, for other records."""
        other = copy.copy(self)
        other.dataset, other.near_enough, other._last = dataset, near_enough, {}
        vars(other).pop("blocks", None)
        return other

    def admitted(self, coefficients: Array) -> Array:
        """With what the penalty holds at 0 put there."""
        coordinates = self.directions.coordinates(coefficients)
        if np.abs(coordinates[self.penalty.held]).max(initial=0) < 1e-13:
            return coefficients
        return self.directions.coefficients(np.where(self.penalty.held, 0.0, coordinates))

    def cost(self, coefficients: Array) -> float:
        """What the penalty takes from the log-likelihood."""
        coordinates = self.directions.coordinates(coefficients)
        return float(self.penalty.pull(coordinates) @ coordinates) / 2

    def widen(self, step: Array) -> Array:
        return self.directions.widen(step)

    def curvature(self, sums: Sums) -> Curvature:
        # A barrier's own curvature dwarfs the rest, which must not be mistaken for flat beside it.
        flat = FLAT / 1e3 if self.barrier else FLAT
        if sums.edge is None:
            return Curvature(sums.hessian, sums.gradient[: len(sums.hessian)], self.unit, flat)
        return WideCurvature(sums.hessian, sums.gradient, self.unit, flat, sums.edge, self.directions.matrix)

    def rounding(self, sums: Sums) -> float:
        """How far rounding alone can move the value."""
        return 4e-15 * (abs(sums.value) + 50 * self.dataset.claims) + 1e-12 * self.unit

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

    def unscaled_matrix(self, scaled: Array) -> Array:
        """The same for a covariance, which leaves out the wide coefficients."""
        columns = [
            each.of(~layout.wide) for each, layout in zip(self.columns, self.model.layouts.values(), strict=True)
        ]
        for _ in range(2):
            parts = [each.unscale(scaled[part]) for part, each in zip(self.model.dense_slices, columns, strict=True)]
            scaled = np.concatenate([parts[0] * self.rate_unit, *parts[1:]]).T
        return np.asarray((scaled + scaled.T) / 2)

    def unscaled_gradient(self, scaled: Array) -> Array:
        scalings = zip((each.scaling for each in self.columns), self.model.slices, strict=True)
        parts = [scale * scaled[part] + centre * scaled[part][0] for (centre, scale), part in scalings]
        return np.concatenate([parts[0] / self.rate_unit, *parts[1:]])

    def _conditioned(self, parameter: str) -> Columns:
        layout, free = self.model.layouts[parameter], np.isnan(self.model.fixed[self.model.part(parameter)])
        key = ("columns", layout.signature, free.tobytes())
        return self.workspace.once(key, lambda: condition(layout, free, self.dataset.blocks))
