"""The rows of a term's table of relativities, each as a contrast: a linear combination of the model's coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array, sum_by
from ratefit.component import Component
from ratefit.data.class_totals import ClassTotals, MarginalTotals
from ratefit.data.dataset import Dataset
from ratefit.data.records import Covariates
from ratefit.design.effect import Effect, TermKey
from ratefit.design.matrix import Design
from ratefit.glm.linalg.null_space import PROBE_TOLERANCE
from ratefit.glm.result import FittedModel
from ratefit.terms.base import RelativityRows
from ratefit.terms.prior import TableAxis, cell_indices


class TermContrasts(NamedTuple):
    """The rows that are listed for one term."""

    levels: list[str]  # the label of each row
    exposure: Array  # NaN for points along a curve, as are the claims
    claims: Array
    contrasts: Any  # of the shape (rows, coefficients); a sparse matrix for a model with sparse effects
    unseen: Array  # which rows are in a cell that the fit did not see
    axes: Mapping[str, TableAxis]  # of a penalised table, which lists every combination of their rows; not if nested


def not_estimable(model: FittedModel, contrasts: Any) -> Array:
    """Return which contrasts are not estimable, as they change along the null space of the Hessian."""
    return np.asarray((np.abs(contrasts @ model.null_probes) > PROBE_TOLERANCE).any(axis=-1))


def term_contrasts(
    model: FittedModel,
    parameter: str,
    term: TermKey,
    effects: list[Effect],
    classes: MarginalTotals | ClassTotals,
    held: bool = True,
) -> TermContrasts:
    """Return the rows of one term, whose effect on the parameter is the sum of `effects`.

    There is a row for each combination of the factors' levels, at each point that is listed for a slope or a spline.
    With `held`, control variables are at their `price_at`.
    """
    factors = [name for name in term if model.variables[name].levels]
    listed_rows, has_curve = _listed_rows(model, term)
    totals = classes.by_factors(factors)
    axes = {}
    if factors and all(effect.is_penalised and not effect.is_nested for effect in effects):
        axes = {name: _shared_axis(model, name, effects) for name in factors}
        totals = _totals_on_grid(axes, totals)
    for name, axis in axes.items():  # several levels may share a row, which is then priced as the first of them
        row_numbers, first_code = np.unique(axis.row_by_code, return_index=True)
        listed_rows[name] = RelativityRows(axis.labels, first_code[row_numbers >= 0])

    point_counts = {name: len(rows.labels) for name, rows in listed_rows.items() if name not in totals.codes}
    cell, *points = (index.ravel() for index in np.indices([len(totals), *point_counts.values()]))
    row_count = len(cell)
    positions = {name: code[cell] for name, code in totals.codes.items()} | dict(zip(point_counts, points, strict=True))
    covariates = Covariates.from_classes(row_count, {name: listed_rows[name].encoded[positions[name]] for name in term})
    if held:
        covariates = covariates.with_controls_fixed(model.variables)

    contrasts = model.contrasts(Design(model.layouts[parameter], covariates, only=effects), parameter)
    # At one of a spline's knots, its other basis functions should be exactly 0, so rounding errors are cleared.
    is_above_rounding_error = abs(contrasts) >= 1e-14
    contrasts = contrasts * is_above_rounding_error
    unseen = _is_in_unseen_cell(effects, covariates)
    exposure = np.full(row_count, np.nan) if has_curve else totals.exposure
    claims = np.full(row_count, np.nan) if has_curve else totals.response
    return TermContrasts(_row_labels(term, listed_rows, positions), exposure, claims, contrasts, unseen, axes)


def exposure_and_claims(
    rows: TermContrasts, model: FittedModel, term: TermKey, effects: list[Effect], dataset: Dataset
) -> list[Array]:
    """Return each row's exposure and claims; and for a severity, where claims are those with a cost, their amount."""
    if dataset.roles.component is Component.FREQUENCY:
        return [rows.exposure, rows.claims]
    factors = [name for name in term if model.variables[name].levels]
    policies = dataset.policy_totals.by_factors(factors)
    # The policies' levels are added with totals of 0, so that a level with no claims keeps its row.
    empty_levels = replace(policies, exposure=0 * policies.exposure, response=0 * policies.response)
    costs = term_contrasts(model, "mean", term, effects, dataset.class_totals.by_factors(factors) + empty_levels)
    return [rows.exposure, costs.exposure, costs.claims]


def _listed_rows(model: FittedModel, term: TermKey) -> tuple[dict[str, RelativityRows], bool]:
    """Return the levels or points that are listed for each variable, and whether any are points along a curve."""
    listed_rows = {name: model.variables[name].relativity_rows(detailed=True) for name in term}
    curve_count = sum(rows.is_sampled for rows in listed_rows.values())
    if curve_count > 1:  # every combination of their points would be too many rows
        listed_rows = {name: model.variables[name].relativity_rows(detailed=False) for name in term}
    return listed_rows, curve_count > 0


def _is_in_unseen_cell(effects: Sequence[Effect], rows: Covariates) -> Array:
    """Return which rows are in a cell of an unpenalised effect that the fit did not see."""
    unseen = np.zeros(len(rows), bool)
    for effect in effects:
        if not effect.is_penalised:
            unseen |= effect.find_cells(rows.codes, len(rows)) < 0
    return unseen


def _row_labels(term: TermKey, listed_rows: Mapping[str, RelativityRows], positions: Mapping[str, Array]) -> list[str]:
    """Return each row's label, such as "Private:26-40". The intercept has one row, with an empty label."""
    by_variable = ([listed_rows[name].labels[position] for position in positions[name].tolist()] for name in term)
    return [":".join(filter(None, labels)) for labels in zip(*by_variable, strict=True)] or [""]


def _shared_axis(model: FittedModel, name: str, effects: Sequence[Effect]) -> TableAxis:
    """Return the rows along one factor that all the effects share; or if they differ, the factor's own levels."""
    first, *others = (effect.axes[[factor.name for factor in effect.factors].index(name)] for effect in effects)
    is_shared = all(np.array_equal(first.row_by_code, other.row_by_code) for other in others)
    return first if is_shared else TableAxis.from_levels(model.variables[name].levels)


def _totals_on_grid(axes: Mapping[str, TableAxis], totals: ClassTotals) -> ClassTotals:
    """Return the totals for every combination of the axes' rows, from the totals by level."""
    shape = [len(axis.labels) for axis in axes.values()]
    cell = cell_indices(list(axes.values()), [totals.codes[name] for name in axes]) + 1  # 0 is for outside the table
    exposure, claims = (sum_by(cell, values, prod(shape) + 1)[1:] for values in (totals.exposure, totals.response))
    codes = dict(zip(axes, np.indices(shape).reshape(len(shape), -1), strict=True))
    return replace(totals, codes=codes, exposure=exposure, response=claims, value_sums={})
