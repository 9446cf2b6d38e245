"""From a model's coefficients to rate tables. This is the only place where that is done for a price."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array, group_rows
from ratefit.data.records import UNSEEN, Covariates
from ratefit.design.effect import NO_SLOT, Effect, TermKey, term_name
from ratefit.design.matrix import Design
from ratefit.families.parameters import ZERO_SHARE_FACTOR
from ratefit.glm.linalg.null_space import PROBE_TOLERANCE
from ratefit.glm.result import CoefficientState, FittedModel
from ratefit.plan.columns import ColumnReading
from ratefit.plan.part import EXPONENTIAL, PRODUCT, SUM, ZERO_SHARE, Part
from ratefit.plan.peril_rates import ComponentRates, ObservedCells
from ratefit.plan.rate_table import NO_ROW, PiecewisePolynomial, RateTable, TableKey, all_cells, representative_classes
from ratefit.terms.base import Curve, Term

_FAR = 20.0  # a formula's log at the middle of its range, past which the base takes that over
_WRITABLE = 600.0  # the largest log of a relativity that can be written, and multiplied, as a number
_MOST_SUMS = 200_000


class _Share(NamedTuple):
    """What one effect adds to a table."""

    effect: Effect
    layers: Array  # its coefficients, and then each of their drifts
    has_fixed: bool


def effects_by_table(model: FittedModel, parameter: str = "mean") -> dict[TermKey, list[Effect]]:
    """Return a parameter's effects, gathered by what is left of them once the controls are held. First is the base."""
    by_variables: dict[frozenset[str], tuple[TermKey, list[Effect]]] = {}
    for effect in model.layouts[parameter].effects:
        left = tuple(term.name for term in effect.terms if term.price_at is None)
        by_variables.setdefault(frozenset(left), (left, []))[1].append(effect)
    return dict(by_variables.values())


def base_level_rows(model: FittedModel) -> dict[TermKey, Any]:
    """Return the design row of each declared `base` level of a term that is fitted against the collective."""
    found = {}
    for term, effects in effects_by_table(model).items():
        factor = model.variables[term[0]] if len(term) == 1 else None
        if factor and factor.base and all(each.axes and NO_SLOT not in each.slots for each in effects):
            base = Covariates.from_classes(1, {factor.name: np.array([factor.level_codes[factor.base]])})
            found[term] = model.contrasts(
                Design(model.layouts["mean"], base.with_controls_fixed(model.variables), only=effects), "mean"
            )
    return found


def component_rates(model: FittedModel, reading: ColumnReading) -> ComponentRates:
    """Return a model's rates per policy-year, or per claim, with its controls at their `price_at`."""
    name = model.component.value
    if not model.can_price:
        return ComponentRates((Part(name, PRODUCT, np.nan),), model.offset, model.offset_range)
    mean = _sum_of_tables(model, "mean", name, reading)
    mean = replace(mean, floor=model.zero_rate) if model.link.is_additive else _exponentiated(mean)
    parts = [_without_drifts(mean.scaled(model.roles.exposure_per_year))]
    for parameter in model.family.rate_parameters:
        assert parameter.rate_factor is ZERO_SHARE_FACTOR, "another kind of factor needs its own way to `combine`"
        odds = _sum_of_tables(model, parameter.name, parameter.name, reading)
        parts.append(replace(odds, combine=ZERO_SHARE, floor=parameter.threshold))
    return ComponentRates(tuple(parts), model.offset, model.offset_range)


def observed_cells(model: FittedModel) -> Iterator[ObservedCells]:
    """Yield the cells of each interaction of plain factors, in any of the model's parameters."""
    for layout in model.layouts.values():
        for effect in layout.unpenalised.effects:
            if len(effect.factors) > 1 and effect.empty_cell_count:
                yield ObservedCells(effect.name, tuple(each.name for each in effect.factors), effect.cells)


def base_level(factor: Term, models: Sequence[FittedModel]) -> str:
    """Return the level that a factor's relativities are against, or its first if they are against the collective."""
    for effect in (effect for model in models for effect in model.layouts["mean"].effects):
        if factor in effect.factors and (effect.slots == NO_SLOT).any():
            return factor.levels[int(effect.cells[np.argmax(effect.slots == NO_SLOT), effect.factors.index(factor)])]
    return factor.base or factor.levels[0]


def _sum_of_tables(model: FittedModel, parameter: str, name: str, reading: ColumnReading) -> Part:
    """Return a parameter's linear predictor as a base and tables that are added up."""
    part = model.slice_for(parameter)
    flat = model.null_probes[part].T
    layers, fixed = (
        np.vstack([model.coefficients[part], flat[flat.any(axis=1)]]),
        model.states[part] == CoefficientState.FIXED,
    )
    tables = {}
    for names, effects in effects_by_table(model, parameter).items():
        shares = [_Share(each, layers[:, each.columns], bool(fixed[each.columns].any())) for each in effects]
        tables[names] = _table([model.variables[each] for each in names], shares, reading)
    base = tables.pop(())
    constant = float(base.values[0])
    # As in the table of relativities, a declared base level is at 1.
    for names, row in base_level_rows(model).items() if parameter == "mean" else ():
        shift = float((row @ model.coefficients)[0])
        tables[names], constant = _lowered(tables[names], shift), constant + shift
    drifts = tuple(float(each[0]) for each in base.drifts)
    return Part(name, SUM, constant, tuple(tables.values()), drifts=drifts, has_fixed=base.has_fixed)


def _exponentiated(logs: Part) -> Part:
    """Return the product that a sum of logs stands for."""
    shifts = [_far_middle(table) for table in logs.tables]
    tables, base = list(map(_lowered, logs.tables, shifts)), logs.base + sum(shifts)
    plain = [np.array(base), *(each.values for each in tables if not each.polynomials)]
    if any((np.abs(each) > _WRITABLE).any() for each in plain):
        return replace(logs, combine=EXPONENTIAL)
    tables = [each if each.polynomials else replace(each, values=np.exp(each.values)) for each in tables]
    return replace(logs, combine=PRODUCT, base=float(np.exp(base)), tables=tuple(tables))


def _lowered(table: RateTable, shift: float) -> RateTable:
    values = table.values.copy()
    constants: Any = (slice(None), *(slice(None), 0) * len(table.polynomials))
    values[constants] -= shift
    return replace(table, values=values)


def _far_middle(table: RateTable) -> float:
    """Return a formula's log in the middle of its range, if that is so far from 0 as to make the base rate absurd.

    A slope in a calendar year, measured from the year 0, would do so.
    """
    if not table.polynomials:
        return 0.0
    middles = {each.term.name: np.array([float(each.curve.middle)]) for each in table.polynomials}
    value = float(
        table.evaluate(table.values, replace(representative_classes(table.keys, table.cells[:1]), values=middles))[0]
    )
    return value if abs(value) > _FAR else 0.0


def _table(terms: Sequence[Term], shares: Sequence[_Share], reading: ColumnReading) -> RateTable:
    effects = [each.effect for each in shares]
    keys = tuple(_key(term, effects, reading) for term in terms if term.levels)
    polynomials = tuple(PiecewisePolynomial.from_term(term, reading) for term in terms if not term.levels)
    cells = _cells(keys, effects)
    values, *drifts = sum(
        _figures(share, representative_classes(keys, cells), polynomials) for share in shares
    ) + np.zeros(1)
    name, has_fixed = term_name(tuple(each.name for each in terms)), any(each.has_fixed for each in shares)
    return RateTable(name, keys, polynomials, cells, values, tuple(drifts), has_fixed)


def _key(term: Term, effects: Sequence[Effect], reading: ColumnReading) -> TableKey:
    """Return the key in which codes share a row wherever no effect tells them apart."""
    codes = np.append(np.arange(term.code_count), UNSEEN)
    sides = [
        effect.axes[[each.name for each in effect.factors].index(term.name)].rows(codes) if effect.axes else codes
        for effect in effects
    ]
    rows = group_rows(sides, len(codes))[0]
    if not term.is_penalised:  # only a penalised term has a rate at no level: the collective's, or its base's
        rows[-1] = NO_ROW
    return TableKey(term, rows, reading)


def _cells(keys: Sequence[TableKey], effects: Sequence[Effect]) -> Array:
    """Return the cells that a plain effect observed, or else all."""
    plain = next((each for each in effects if not each.is_penalised), None)
    if not keys or not plain:
        return all_cells(keys)
    names = [each.name for each in plain.factors]
    return np.unique(
        np.transpose([key.row_by_code[plain.cells[:, names.index(key.term.name)]] for key in keys]), axis=0
    )


def _figures(share: _Share, classes: Covariates, polynomials: Sequence[PiecewisePolynomial]) -> Array:
    """Return an effect's figures, by layer and by class, and then by piece and by power for each polynomial."""
    effect, layers = share.effect, share.layers
    classes = classes.with_controls_fixed({term.name: term for term in effect.terms})
    cell, numeric = effect.find_cells(classes.codes, len(classes)), [each for each in effect.terms if not each.levels]
    by_slot = np.pad(layers.reshape(len(layers), -1, effect.basis_size), [(0, 0), (0, 1), (0, 0)])
    figures = by_slot[:, np.append(effect.slots, NO_SLOT)[cell]]
    if not effect.is_penalised:
        figures[0, cell < 0] = np.nan
    figures = figures.reshape(len(layers), len(classes), *(len(each.basis_labels) for each in numeric))

    # Each number's columns are summed out: into its polynomial's pieces and powers, or at a control's one value.
    operands: list[Any] = [figures, list(range(figures.ndim))]
    new_axes = {each.term.name: [20 + 2 * number, 21 + 2 * number] for number, each in enumerate(polynomials)}
    curves = {each.term.name: each.curve for each in polynomials}
    for axis, term in enumerate(numeric, 2):
        if term.name in curves:
            operands += [_coefficients(curves[term.name]), [axis, *new_axes[term.name]]]
        else:
            operands += [np.array(term.basis(classes))[:, 0], [axis]]
    return np.asarray(np.einsum(*operands, [0, 1, *(axis for pair in new_axes.values() for axis in pair)]))


def _coefficients(curve: Curve) -> Array:
    """Return the polynomial of each of a term's columns, by piece, and by power from 0 up."""
    return np.transpose(curve.cubics, (0, 2, 1))[..., ::-1] if curve.starts else np.array([[[0.0, 1.0]]])


def _without_drifts(part: Part) -> Part:
    """Mostly no drift can be undone by another table's, and then each of those rows simply has no rate."""
    if not part.drifts:
        return part
    if np.abs(part.drifts).max() > PROBE_TOLERANCE or any(t.polynomials and np.any(t.drifts) for t in part.tables):
        return part
    sums, tables = np.zeros((0, len(part.drifts))), []
    for table in part.tables:
        own = np.reshape(table.drifts, (len(part.drifts), len(table.cells), -1))[..., 0].T
        loose = np.abs(own).max(axis=1) > PROBE_TOLERANCE
        distinct = np.unique(own[loose], axis=0)
        if len(sums) * len(distinct) > _MOST_SUMS:
            return part
        sums = np.vstack([sums, distinct, (sums[:, None] + distinct).reshape(-1, len(part.drifts))])
        values = table.values.copy()
        values[loose] = np.nan
        tables.append(replace(table, values=values, drifts=()))
    return (
        part if (np.abs(sums).max(axis=1) <= PROBE_TOLERANCE).any() else replace(part, tables=tuple(tables), drifts=())
    )
