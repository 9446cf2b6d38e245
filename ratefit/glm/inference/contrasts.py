"""The rows of a term's rate table, each as a combination of the model's coefficients."""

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
    levels: list[str]
    exposure: Array
    claims: Array
    contrasts: Any  # a matrix, sparse for a model with sparse effects
    unseen: Array
    axes: Mapping[str, TableAxis]  # of a penalised table, which lists every combination of their rows


def not_estimable(model: FittedModel, contrasts: Any) -> Array:
    return np.asarray((np.abs(contrasts @ model.null_probes) > PROBE_TOLERANCE).any(axis=-1))


def term_contrasts(
    model: FittedModel,
    parameter: str,
    term: TermKey,
    parts: list[Effect],
    classes: MarginalTotals | ClassTotals,
    held: bool = True,
) -> TermContrasts:
    """`held` puts the controls at their `price_at`."""
    factors = [name for name in term if model.variables[name].levels]
    tables = {name: model.variables[name].relativity_rows(detailed=True) for name in term}
    if (curves := sum(table.is_sampled for table in tables.values())) > 1:
        tables = {name: model.variables[name].relativity_rows(detailed=False) for name in term}
    axes = {name: _axis(model, name, parts) for name in factors if all(part.is_penalised for part in parts)}
    totals = _grid(axes, classes.by_factors(factors)) if axes else classes.by_factors(factors)
    for name, axis in axes.items():  # a row is priced as the first level in it
        rows_in_use, first = np.unique(axis.row_by_code, return_index=True)
        tables[name] = RelativityRows(axis.labels, first[rows_in_use >= 0])
    # Each combination of levels is listed at every point of the other terms.
    others = {name: len(table.labels) for name, table in tables.items() if name not in totals.codes}
    cell, *points = (each.ravel() for each in np.indices([len(totals), *others.values()]))
    rows = {name: code[cell] for name, code in totals.codes.items()} | dict(zip(others, points, strict=True))
    risks = Covariates.from_classes(len(cell), {n: tables[n].encoded[rows[n]] for n in term})
    risks = risks.with_controls_fixed(model.variables) if held else risks

    contrasts = model.contrasts(Design(model.layouts[parameter], risks, only=parts), parameter)
    contrasts = contrasts * (abs(contrasts) >= 1e-14)  # a spline at its own knots
    words = ([tables[name].labels[row] for row in rows[name].tolist()] for name in term)
    levels = [":".join(filter(None, row)) for row in zip(*words, strict=True)] or [""]
    exposure, claims = (np.full(len(cell), np.nan) if curves else each for each in (totals.exposure, totals.response))
    unseen = [part.find_cells(risks.codes, len(cell)) < 0 for part in parts if not part.is_penalised]
    return TermContrasts(
        levels, exposure, claims, contrasts, np.any([np.zeros(len(cell), bool), *unseen], axis=0), axes
    )


def exposure_and_claims(
    rows: TermContrasts, model: FittedModel, term: TermKey, parts: list[Effect], dataset: Dataset
) -> list[Array]:
    """Each row's exposure and claims. For costs, the claims are those with a cost, and their amount follows."""
    if dataset.roles.component is Component.FREQUENCY:
        return [rows.exposure, rows.claims]
    # With the book's levels added empty, one that has no claims keeps its row.
    factors = [name for name in term if model.variables[name].levels]
    book, costs = dataset.policy_totals.by_factors(factors), dataset.class_totals.by_factors(factors)
    every = costs + replace(book, exposure=0 * book.exposure, response=0 * book.response)
    own = term_contrasts(model, "mean", term, parts, every)
    return [rows.exposure, own.exposure, own.claims]


def _axis(model: FittedModel, name: str, parts: Sequence[Effect]) -> TableAxis:
    """The rows that all the parts share, or else the variable's own levels."""
    first, *others = (part.axes[[each.name for each in part.factors].index(name)] for part in parts)
    shared = all(np.array_equal(first.row_by_code, each.row_by_code) for each in others)
    return first if shared else TableAxis.from_levels(model.variables[name].levels)


def _grid(axes: Mapping[str, TableAxis], totals: ClassTotals) -> ClassTotals:
    shape = [len(axis.labels) for axis in axes.values()]
    cell = cell_indices(list(axes.values()), [totals.codes[name] for name in axes]) + 1
    exposure, claims = (sum_by(cell, each, prod(shape) + 1)[1:] for each in (totals.exposure, totals.response))
    codes = dict(zip(axes, np.indices(shape).reshape(len(shape), -1), strict=True))
    return replace(totals, codes=codes, exposure=exposure, response=claims, value_sums={})
