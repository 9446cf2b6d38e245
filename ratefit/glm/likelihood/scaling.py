"""Conditioning the design for a solver: centring and scaling its numeric columns, and finding its aliased ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.records import Records
from ratefit.design.effect import Effect
from ratefit.design.layout import Layout
from ratefit.design.matrix import ColumnScaling, Design
from ratefit.glm.likelihood.joint_columns import JointColumns
from ratefit.glm.linalg.null_space import independent_columns
from ratefit.glm.model import Model
from ratefit.parallel.partitions import Partitions


class ScaledColumns(NamedTuple):
    """One parameter's design columns, each as (x - centre) / scale. The first column is the intercept."""

    scaling: ColumnScaling
    aliased: Array  # which columns are combinations of earlier ones
    relations: Array  # for each aliased coefficient, a column r such that X r = 0 in the data
    response_totals: Array  # X'y, for the unpenalised columns

    def unscale(self, scaled: Array) -> Array:
        """Return the coefficients of the original columns from those of the scaled ones, along the first axis."""
        result = (scaled.T / self.scaling.scale).T
        result[0] -= self.scaling.centre @ result
        return np.asarray(result)

    def scale(self, coefficients: Array) -> Array:
        """Return the coefficients of the scaled columns from those of the original ones, along the first axis."""
        result = (coefficients.T * self.scaling.scale).T
        result[0] += self.scaling.centre @ coefficients
        return np.asarray(result)


@dataclass(frozen=True, eq=False)
class CoefficientScaling:
    """The linear map between the coefficients that users see and the scaled ones that a solver works on."""

    model: Model
    columns: Sequence[ScaledColumns]  # for each parameter
    rate_unit: float  # under an additive link, the rate that a scaled predictor of 1 stands for; otherwise 1

    @cached_property
    def aliased(self) -> Array:
        return np.concatenate([columns.aliased for columns in self.columns])

    def scale(self, coefficients: Array) -> Array:
        """Return the scaled coefficients for those that users see."""
        pairs = zip(self.model.slices, self.columns, strict=True)
        parts = [columns.scale(coefficients[part]) for part, columns in pairs]
        parts[0] /= self.rate_unit
        return np.concatenate(parts)

    def unscale(self, scaled: Array, in_rate_units: bool = False) -> Array:
        """Return the coefficients that users see, along the first axis.

        With `in_rate_units`, those of an additive mean stay multiples of `rate_unit`.
        """
        parts = [columns.unscale(scaled[part]) for part, columns in zip(self.model.slices, self.columns, strict=True)]
        parts[0] *= 1.0 if in_rate_units else self.rate_unit
        return np.concatenate(parts)

    def unscale_covariance(self, scaled: Array, joint: JointColumns) -> Array:
        """Return the covariance of the joint columns' coefficients that users see, from that of the scaled ones."""
        centre, scale = np.zeros(joint.size), np.ones(joint.size)
        rows = joint.column_by_coefficient[joint.is_whole]
        centre[rows] = np.concatenate([columns.scaling.centre for columns in self.columns])[joint.is_whole]
        scale[rows] = np.concatenate([columns.scaling.scale for columns in self.columns])[joint.is_whole]
        unit = np.where(np.arange(joint.size) < joint.slices[0].stop, self.rate_unit, 1.0)
        result = scaled * np.outer(unit / scale, unit / scale)
        for part in joint.slices:
            result[part.start] -= centre[part] @ result[part]
            result[:, part.start] -= result[:, part] @ centre[part]
        return np.asarray((result + result.T) / 2)

    def unscale_gradient(self, scaled: Array) -> Array:
        """Return a gradient with respect to the coefficients that users see, from one for the scaled coefficients."""
        parts = []
        for part, columns in zip(self.model.slices, self.columns, strict=True):
            gradient = scaled[part]
            parts.append(columns.scaling.scale * gradient + columns.scaling.centre * gradient[0])
        parts[0] = parts[0] / self.rate_unit
        return np.concatenate(parts)


def scale_columns(layout: Layout, free: Array, blocks: Partitions[Records]) -> ScaledColumns:
    """Return the scaling of a layout's columns, and which of its free columns are aliased in these records.

    A penalty identifies its own columns whatever the records are, so only unpenalised columns can be aliased.
    """
    scaling = _standardise(layout, has_free_intercept=bool(free[0]), blocks=blocks)
    is_unpenalised = ~layout.is_penalised
    gram, totals = blocks.total(_gram_and_response_totals, layout.unpenalised, scaling.take(is_unpenalised))
    is_independent = independent_columns(gram, free[is_unpenalised])
    is_dependent = free[is_unpenalised] & ~is_independent

    aliased = np.zeros(layout.size, bool)
    aliased[is_unpenalised] = is_dependent
    response_totals = np.zeros(layout.size)
    response_totals[is_unpenalised] = totals
    relations = np.zeros((layout.size, is_dependent.sum()))
    if is_dependent.any():
        # Each relation is an aliased column, less its regression on the independent columns.
        regression = np.linalg.solve(
            gram[np.ix_(is_independent, is_independent)], gram[np.ix_(is_independent, is_dependent)]
        )
        relations[aliased] = np.eye(is_dependent.sum())
        relations[np.flatnonzero(is_unpenalised)[is_independent]] = -regression
    return ScaledColumns(scaling, aliased, relations, response_totals)


def _gram_and_response_totals(records: Records, layout: Layout, scaling: ColumnScaling) -> tuple[Array, Array]:
    """Return one block's unweighted X'X and X'y."""
    design = Design(layout, records.covariates, scaling)
    return design.cross_product(np.ones(len(records)), design), design.rmatvec(records.response)


class _ColumnMoments(NamedTuple):
    """The weighted moments of one numeric column in one block."""

    weight: float
    mean: float
    variance: float


def _standardise(layout: Layout, has_free_intercept: bool, blocks: Partitions[Records]) -> ColumnScaling:
    """Return the centre and the scale of each column. An indicator column is left as it is."""
    scaling = ColumnScaling(np.zeros(layout.size), np.ones(layout.size))
    if all(effect.is_table for effect in layout.effects):
        return scaling
    moments = blocks.total(_column_moments, layout)
    for effect in filter(_has_numeric_columns, layout.effects):
        for column in range(effect.first_column, effect.first_column + effect.basis_size):
            weights, means, variances = np.array(moments[column]).T
            mean = np.average(means, weights=weights)
            std_dev = np.sqrt(np.average(variances + (means - mean) ** 2, weights=weights))
            columns = slice(column, effect.columns.stop, effect.basis_size)  # this basis function in every cell
            # Centring is harmless only where a free intercept absorbs the shift. A constant column is not centred, so
            # that it is found to be aliased.
            if has_free_intercept and not effect.factors and std_dev > 1e-12 * abs(mean):
                scaling.centre[columns] = mean
                scaling.scale[columns] = std_dev
            else:
                scaling.scale[columns] = np.hypot(mean, std_dev) or 1.0
    return scaling


def _has_numeric_columns(effect: Effect) -> bool:
    return not effect.is_table and effect.size > 0


def _column_moments(records: Records, layout: Layout) -> dict[int, list[_ColumnMoments]]:
    """Return the block's moments of each basis function, by its first column. Lists are joined across the blocks."""
    result: dict[int, list[_ColumnMoments]] = {}
    if not len(records):
        return result
    for effect in filter(_has_numeric_columns, layout.effects):
        for column, values in enumerate(effect.basis_columns(records.covariates), effect.first_column):
            if values is not None:
                mean = np.average(values, weights=records.weight)
                variance = np.average((values - mean) ** 2, weights=records.weight)
                result[column] = [_ColumnMoments(float(records.weight.sum()), float(mean), float(variance))]
    return result
