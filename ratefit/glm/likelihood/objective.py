"""The objective: a model's penalised log-likelihood on a dataset, with its gradient and Hessian."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.families.base import Family
from ratefit.glm.likelihood.block import Block, HessianMode, Sums
from ratefit.glm.likelihood.information import InformationKind, observed, rough
from ratefit.glm.likelihood.penalty import Penalty, VariancesByEffect, penalised_of
from ratefit.glm.likelihood.reparameterisation import Reparameterisation
from ratefit.glm.likelihood.scaling import Columns, condition
from ratefit.glm.linalg.hessian import FLAT, HessianFactor, SchurHessianFactor
from ratefit.glm.linalg.memo import Memo
from ratefit.glm.linalg.schur import SchurComplement, SparseInformation
from ratefit.glm.model import Model
from ratefit.glm.optimise.cache import Pass, Passes
from ratefit.glm.optimise.workspace import Workspace
from ratefit.parallel.partitions import Partitions

_MANY_ROWS, _MANY_COEFFICIENTS = 30_000, 150
_STALE = 0.15  # a step on a Hessian this old leaves at most this share of the way to go


class Objective:
    """It takes scaled coefficients, and gives derivatives in the directions that may move."""

    basis: Array | None = None  # if given, the free coefficients move only in these directions
    barrier = 0.0
    excess = 1.0  # of variance, which the strengths allow for: each is this many times a prior's precision
    near_enough = 0.0  # a Newton decrement at which to stop, where only a peak's rough place and height are wanted
    to_beat = -np.inf  # a height, without hope of which a climb is given up
    rough = False  # it takes the family's `rough_derivatives`
    stale = 1e-5  # how far coefficients may move before a Hessian is taken again, if that is `dear`

    def __init__(
        self, model: Model, workspace: Workspace, variance_components: VariancesByEffect | None = None
    ) -> None:
        """Any penalty that `variance_components` leaves out starts from a guess."""
        self.model, self.workspace, self.dataset = model, workspace, workspace.summed
        self.columns = [self._conditioned(name) for name in model.layouts]
        self.aliased = np.concatenate([columns.aliased for columns in self.columns])
        self.free: Array = np.isnan(model.fixed) & ~self.aliased
        self.unit = min(workspace.dataset.records / workspace.dataset.rows, 1.0)  # the weight of one record
        self.rate_unit = 1.0
        if model.link.additive:
            size = self.dataset.blocks.total(lambda records: float(records.weight @ records.size(model.offset)))
            self.rate_unit = self.dataset.response / size
        self.penalised = penalised_of(model.layouts, self.free)
        self.variance_components: VariancesByEffect = {
            e.key: (variance_components or {}).get(e.key) or e.first_guess for e in self.penalised
        }
        self.penalty = Penalty(self.penalised, self.variance_components, len(self.free))
        # Near an edge, the shortest step can change everything.
        self.large = self.dataset.rows > _MANY_ROWS and not (model.link.additive or model.family.has_edge)
        self.dear = self.large and len(self.free) > _MANY_COEFFICIENTS  # a Hessian costs far more than a gradient
        self._passes, self._curvature = Passes(), list[tuple[Array, HessianFactor]]()
        if workspace.latest and (kept := workspace.latest.get(model.signature)):
            self.blocks, self._passes = kept

    def __call__(self, coefficients: Array, kind: InformationKind = observed) -> Sums:
        (sums, memo, _), directions = self.unpenalised(coefficients, kind), self.directions
        coordinates = directions.coordinates(coefficients)
        pull = self.penalty.pull(coordinates)
        gradient, cost = directions.gradient_to_free(sums.gradient, pull), float(pull @ coordinates) / 2
        if not (np.isfinite(sums.value) and np.isfinite(gradient).all()):
            return Sums(sums.log_likelihood - cost, -np.inf, gradient, np.zeros((directions.size,) * 2), 0)
        key = (
            tuple(self.variance_components.values()),
            self.free.tobytes(),
            self.basis is None or self.basis.tobytes(),
            self._steers,
        )
        hessian, schur, finite = memo.once("penalised", key, lambda: self._penalised(sums, memo))
        value = sums.value - cost if finite else -np.inf
        return Sums(sums.log_likelihood - cost, value, gradient, hessian, sums.collapsing, schur)

    def _penalised(self, sums: Sums, memo: Memo) -> tuple[Array, SchurComplement | None, bool]:
        directions, schur = self.directions, None
        information = self.turned(sums, memo)
        if directions.is_sparse.any():
            sparse_information = SparseInformation.of(sums.edge, self.model.is_sparse, directions.is_sparse, memo)
            schur = sparse_information.eliminated(self.penalty.wide_variances[directions.is_sparse], memo)
            schur_term = schur.approximate_schur_term if self._steers else schur.schur_term
            information = information - directions.turned(schur_term)
        hessian = -directions.chosen(information, self.penalty)
        return hessian, schur, bool(np.isfinite(hessian).all())

    @property
    def _steers(self) -> bool:
        """Its Hessian only has to point the way."""
        return self.dear and self.stale > Objective.stale

    def turned(self, sums: Sums, memo: Memo) -> Array:
        """The information of some sums with no penalty in them, in the priors' coordinates."""
        return memo.once("turned", None, lambda: self.directions.turned(-sums.hessian))

    def value(self, coefficients: Array) -> float:
        """The value alone."""
        if not self.dear:
            return self(coefficients).value
        sums = self.restricted(stale=np.inf).unpenalised(coefficients, observed).sums
        usable = np.isfinite(sums.value) and np.isfinite(sums.gradient).all()
        return sums.value - self.cost(coefficients) if usable else -np.inf

    def unpenalised(self, coefficients: Array, kind: InformationKind) -> Pass:
        kind = rough if kind is observed and self.rough else kind
        hessian_mode = HessianMode.ALL if (self.free & self.model.is_sparse).any() else HessianMode.DENSE
        return self._passes.at(
            self.blocks, coefficients, (kind, self.barrier, hessian_mode), self.stale if self.dear else 0.0
        )

    def hasty(self, near_enough: float) -> "Objective":
        """For steps whose end will be checked, or is only wanted roughly: with the shortcuts that a large book has."""
        rough = self.large and self.model.family.has_rough
        return self.restricted(
            near_enough=near_enough * self.unit,
            rough=rough,
            stale=max(self.stale, _STALE * (4 if near_enough >= 1 else 1)),
        )

    @cached_property
    def blocks(self) -> Partitions[Block]:
        return self.dataset.blocks.map(Block, self.model, [each.scaling for each in self.columns], self.rate_unit)

    @cached_property
    def directions(self) -> Reparameterisation:
        return Reparameterisation(self.free & ~self.penalty.held, self.model.is_sparse, self.penalised, self.basis)

    @property
    def signature(self) -> tuple[object, ...]:
        return self.model.signature, tuple(self.variance_components.values())

    def under(self, family: Family) -> "Objective":
        return Objective(self.model.under(family), self.workspace, self.variance_components)

    def restricted(self, **changes: Any) -> "Objective":
        """The same blocks, with another `free`, or any of the attributes that head this class."""
        other = copy.copy(self)
        vars(other).update(changes, blocks=self.blocks)
        vars(other).pop("directions", None)
        return other

    def with_variance_components(self, variance_components: VariancesByEffect) -> "Objective":
        variance_components = {**self.variance_components, **variance_components}
        return self.restricted(
            variance_components=variance_components,
            penalty=Penalty(self.penalised, variance_components, len(self.free)),
        )

    def on(self, dataset: Dataset, near_enough: float) -> "Objective":
        """The same coefficients, for other records."""
        other = copy.copy(self)
        other.dataset, other.near_enough, other._passes, other.dear = dataset, near_enough, Passes(), False
        vars(other).pop("blocks", None)
        return other

    def row_by_row(self) -> "Objective":
        """On the records as they were read, for what counts rows."""
        return self if self.dataset is self.workspace.dataset else self.on(self.workspace.dataset, 0.0)

    def keep(self) -> None:
        """Leave its designs and its last pass for whoever next asks about the same model."""
        self.workspace.latest[self.model.signature] = self.blocks, self._passes

    def lend(self, hessian: Array, at: Array) -> None:
        """For the first steps from there. It is taken to be too old for anything else."""
        if self.dear and len(hessian) == len(at):
            self._passes.lend(hessian, at + _STALE / 2, (observed, self.barrier, HessianMode.DENSE))

    def aside(self) -> "Objective":
        """For a pass that is not on the way, and must neither use the last Hessian nor replace it."""
        return self.restricted(_passes=Passes())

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

    def from_free(self, step: Array) -> Array:
        return self.directions.from_free(step)

    def curvature(self, sums: Sums) -> HessianFactor:
        # A barrier's own curvature dwarfs the rest, which must not be mistaken for flat beside it.
        flat = FLAT / 1e3 if self.barrier else FLAT
        if self._curvature and (last := self._curvature[0])[0] is sums.hessian and last[1].whatever_the_slope:
            return last[1]
        if sums.edge is None:
            curvature = HessianFactor(sums.hessian, sums.gradient[: len(sums.hessian)], self.unit, flat)
        else:
            curvature = SchurHessianFactor(
                sums.hessian, sums.gradient, self.unit, flat, sums.edge, self.directions.matrix
            )
        self._curvature[:] = [(sums.hessian, curvature)]
        return curvature

    def rounding(self, sums: Sums) -> float:
        """How far rounding alone can move the value."""
        noise = 1e-7 * np.sqrt(self.dataset.claims * self.unit) * self.rough
        return float(noise) + 4e-15 * (abs(sums.value) + 50 * self.dataset.claims) + 1e-12 * self.unit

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
        """The same for a covariance, which leaves out the sparse coefficients."""
        columns = [
            each.of(~layout.is_sparse) for each, layout in zip(self.columns, self.model.layouts.values(), strict=True)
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
