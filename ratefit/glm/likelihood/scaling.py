"""Conditioning a layout's columns for the solver: centring and scaling slopes, and finding aliased columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.records import Records
from ratefit.design.layout import Layout
from ratefit.design.matrix import ColumnScaling, Design
from ratefit.glm.linalg.null_space import independent_columns
from ratefit.glm.model import Model
from ratefit.parallel.partitions import Partitions


class ScaledColumns(NamedTuple):
    scaling: ColumnScaling
    aliased: Array
    relations: Array  # a column per aliased coefficient: a combination of scaled columns that is zero in the data
    response: Array  # X'y

    def unscale(self, scaled: Array) -> Array:
        """Coefficients of the scaled columns to coefficients of the columns as written, along the first axis."""
        result = (scaled.T / self.scaling.scale).T
        result[0] -= self.scaling.centre @ result
        return np.asarray(result)

    def of(self, kept: Array) -> "ScaledColumns":
        return self._replace(scaling=self.scaling.take(kept))

    def rescale(self, coefficients: Array) -> Array:
        result = (coefficients.T * self.scaling.scale).T
        result[0] += self.scaling.centre @ coefficients
        return np.asarray(result)


@dataclass(frozen=True, eq=False)
class CoefficientScaling:
    """The map between the coefficients that users see and the scaled ones that a solver moves."""

    model: Model
    columns: Sequence[ScaledColumns]  # for each parameter
    rate_unit: float  # under an additive link, the rate that a scaled predictor of 1 stands for

    @cached_property
    def aliased(self) -> Array:
        return np.concatenate([each.aliased for each in self.columns])

    def scale(self, coefficients: Array) -> Array:
        parts = [each.rescale(coefficients[part]) for part, each in zip(self.model.slices, self.columns, strict=True)]
        parts[0] /= self.rate_unit
        return np.concatenate(parts)

    def unscale(self, scaled: Array, in_rate_units: bool = False) -> Array:
        """Back to the coefficients that users see, along the first axis."""
        parts = [each.unscale(scaled[part]) for part, each in zip(self.model.slices, self.columns, strict=True)]
        parts[0] *= 1.0 if in_rate_units else self.rate_unit
        return np.concatenate(parts)

    def unscale_covariance(self, scaled: Array) -> Array:
        """The same for a covariance, which leaves out the sparse coefficients."""
        columns = [
            each.of(~layout.is_sparse) for each, layout in zip(self.columns, self.model.layouts.values(), strict=True)
        ]
        for _ in range(2):
            parts = [each.unscale(scaled[part]) for part, each in zip(self.model.dense_slices, columns, strict=True)]
            scaled = np.concatenate([parts[0] * self.rate_unit, *parts[1:]]).T
        return np.asarray((scaled + scaled.T) / 2)

    def unscale_gradient(self, scaled: Array) -> Array:
        scalings = zip((each.scaling for each in self.columns), self.model.slices, strict=True)
        parts = [scale * scaled[part] + centre * scaled[part][0] for (centre, scale), part in scalings]
        return np.concatenate([parts[0] / self.rate_unit, *parts[1:]])


def scale_columns(layout: Layout, free: Array, blocks: Partitions[Records]) -> ScaledColumns:
    """A penalty tells its own columns apart, whatever the records say, so only the others can be aliased."""
    scaling, plain = _scaling(layout, bool(free[0]), blocks), ~layout.is_penalised
    gram, totals = blocks.total(_products, layout.unpenalised, scaling.take(plain))
    kept = independent_columns(gram, free[plain])
    lost = free[plain] & ~kept
    aliased, relations, response = (
        np.zeros(layout.size, bool),
        np.zeros((layout.size, lost.sum())),
        np.zeros(layout.size),
    )
    aliased[plain], response[plain] = lost, totals
    if lost.any():
        relations[aliased] = np.eye(lost.sum())
        relations[np.flatnonzero(plain)[kept]] = -np.linalg.solve(gram[np.ix_(kept, kept)], gram[np.ix_(kept, lost)])
    return ScaledColumns(scaling, aliased, relations, response)


def _products(records: Records, layout: Layout, scaling: ColumnScaling) -> tuple[Array, Array]:
    design = Design(layout, records.covariates, scaling)
    return design.cross_product(np.ones(len(records)), design), design.rmatvec(records.response)


def _scaling(layout: Layout, has_intercept: bool, blocks: Partitions[Records]) -> ColumnScaling:
    scaling = ColumnScaling(np.zeros(layout.size), np.ones(layout.size))
    if all(effect.is_table for effect in layout.effects):
        return scaling
    moments = blocks.total(_moments, layout)
    for effect in layout.effects:
        for column in (
            range(effect.first_column, effect.first_column + effect.basis_size)
            if not effect.is_table and effect.size
            else ()
        ):
            rows, means, variances = np.array(moments[column]).T
            mean = np.average(means, weights=rows)
            spread = np.sqrt(np.average(variances + (means - mean) ** 2, weights=rows))
            columns = slice(column, effect.columns.stop, effect.basis_size)
            # Centring is harmless only where a free intercept takes up the shift. A constant stays whole, to be
            # found aliased.
            if has_intercept and not effect.factors and spread > 1e-12 * abs(mean):
                scaling.centre[columns], scaling.scale[columns] = mean, spread
            else:
                scaling.scale[columns] = np.hypot(mean, spread) or 1.0
    return scaling


def _moments(records: Records, layout: Layout) -> dict[int, list[tuple[float, float, float]]]:
    return {
        column: [(float(records.weight.sum()), *_mean_and_variance(values, records.weight))]
        for effect in layout.effects
        if not effect.is_table and effect.size and len(records)
        for column, values in enumerate(effect.basis_columns(records.covariates), effect.first_column)
        if values is not None
    }


def _mean_and_variance(values: Array, weight: Array) -> tuple[float, float]:
    mean = np.average(values, weights=weight)
    return float(mean), float(np.average((values - mean) ** 2, weights=weight))
