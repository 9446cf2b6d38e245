"""This module turns a model's coefficients into rate tables. No other code does that for a rate that is charged.

Each linear predictor is first written as a base plus a sum of tables, with the control variables at their `price_at`.
Under a log link, the sum is then exponentiated into a product. The null directions of the fit go through the same
linear steps as the coefficients, and become the drifts that `Part` describes.
"""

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

_MAX_LOG_RELATIVITY_AT_MIDDLE = 20.0  # a polynomial that is beyond this in the middle of its range is centred there
_MAX_LOG_RELATIVITY = 600.0  # beyond this, a relativity is too near overflow to be written and multiplied
_MAX_DRIFT_SUMS = 200_000  # this bounds the search for drifts that cancel
_FIRST_POLYNOMIAL_SUBSCRIPT = 20  # this is above the `einsum` subscript of any axis of an effect's coefficients


class _EffectCoefficients(NamedTuple):
    """The coefficients of one effect that goes into a rate table."""

    effect: Effect
    layers: Array  # of shape (1 + null directions, coefficients): the estimates, and then each null direction
    has_fixed: bool


def effects_by_table(model: FittedModel, parameter: str = "mean") -> dict[TermKey, list[Effect]]:
    """Return a parameter's effects, grouped by their rating variables.

    Control variables do not count, since they are fixed in pricing. The first group has no variables, and is the base.
    """
    table_keys: dict[frozenset[str], TermKey] = {}  # a table orders its variables as its first effect does
    effects: dict[TermKey, list[Effect]] = {}
    for effect in model.layouts[parameter].effects:
        names = tuple(term.name for term in effect.terms if term.price_at is None)
        table_key = table_keys.setdefault(frozenset(names), names)
        effects.setdefault(table_key, []).append(effect)
    return effects


def base_level_rows(model: FittedModel) -> dict[TermKey, Any]:
    """Return the design row of the declared `base` level of each term that is fitted against the collective rate.

    Such a term has a coefficient for every level. Subtracting this row gives the base level a relativity of 1.
    """
    rows: dict[TermKey, Any] = {}
    for table_key, effects in effects_by_table(model).items():
        if len(table_key) != 1:
            continue
        factor = model.variables[table_key[0]]
        if factor.base and all(effect.axes and NO_SLOT not in effect.slots for effect in effects):
            base_class = Covariates.from_classes(1, {factor.name: np.array([factor.level_codes[factor.base]])})
            design = Design(model.layouts["mean"], base_class.with_controls_fixed(model.variables), only=effects)
            rows[table_key] = model.contrasts(design, "mean")
    return rows


def component_rates(model: FittedModel, reading: ColumnReading) -> ComponentRates:
    """Return a model's rate tables, per policy-year or per claim, with its control variables at their `price_at`."""
    name = model.component.value
    if not model.can_price:
        return ComponentRates((Part(name, PRODUCT, np.nan),), model.offset, model.offset_range)
    predictor = _tabulate_predictor(model, "mean", name, reading)
    mean = replace(predictor, floor=model.zero_rate) if model.link.is_additive else _exponentiate(predictor)
    parts = [_drop_needless_drifts(mean.scaled(model.roles.exposure_per_year))]
    for parameter in model.family.rate_parameters:
        assert parameter.rate_factor is ZERO_SHARE_FACTOR, "another kind of factor needs its own way to `combine`"
        log_odds = _tabulate_predictor(model, parameter.name, parameter.name, reading)
        parts.append(replace(log_odds, combine=ZERO_SHARE, floor=parameter.threshold))
    return ComponentRates(tuple(parts), model.offset, model.offset_range)


def observed_cells(model: FittedModel) -> Iterator[ObservedCells]:
    """Yield the observed cells of each unpenalised interaction of factors that has empty cells, in any parameter."""
    for layout in model.layouts.values():
        for effect in layout.unpenalised.effects:
            if len(effect.factors) > 1 and effect.empty_cell_count:
                yield ObservedCells(effect.name, tuple(factor.name for factor in effect.factors), effect.cells)


def base_level(factor: Term, models: Sequence[FittedModel]) -> str:
    """Return a factor's base level. If it is fitted against the collective, return its declared or its first level."""
    for model in models:
        for effect in model.layouts["mean"].effects:
            if factor in effect.factors and (effect.slots == NO_SLOT).any():
                base_cell = np.argmax(effect.slots == NO_SLOT)
                return factor.levels[int(effect.cells[base_cell, effect.factors.index(factor)])]
    return factor.base or factor.levels[0]


def _tabulate_predictor(model: FittedModel, parameter: str, name: str, reading: ColumnReading) -> Part:
    """Return a parameter's linear predictor as a `SUM` part called `name`: a base, and tables that are added to it."""
    columns = model.slice_for(parameter)
    null_directions = model.null_probes[columns].T
    layers = np.vstack([model.coefficients[columns], null_directions[null_directions.any(axis=1)]])
    is_fixed = model.states[columns] == CoefficientState.FIXED
    tables = {}
    for table_key, effects in effects_by_table(model, parameter).items():
        coefficients = [
            _EffectCoefficients(effect, layers[:, effect.columns], bool(is_fixed[effect.columns].any()))
            for effect in effects
        ]
        terms = [model.variables[variable] for variable in table_key]
        tables[table_key] = _tabulate_effects(terms, coefficients, reading)

    base_table = tables.pop(())
    base = float(base_table.values[0])
    if parameter == "mean":
        # As in `relativities.csv`, a declared base level has a relativity of 1, and its effect goes into the base.
        for table_key, base_row in base_level_rows(model).items():
            shift = float((base_row @ model.coefficients)[0])
            tables[table_key] = _subtract_constant(tables[table_key], shift)
            base += shift
    base_drifts = tuple(float(drift[0]) for drift in base_table.drifts)
    return Part(name, SUM, base, tuple(tables.values()), drifts=base_drifts, has_fixed=base_table.has_fixed)


def _exponentiate(log_part: Part) -> Part:
    """Return the exponential of a `SUM` part: a `PRODUCT`, or an `EXPONENTIAL` if a relativity would overflow."""
    shifts = [_centring_shift(table) for table in log_part.tables]
    tables = list(map(_subtract_constant, log_part.tables, shifts))
    log_base = log_part.base + sum(shifts)
    logs = [np.array(log_base), *(table.values for table in tables if not table.polynomials)]
    if any((np.abs(values) > _MAX_LOG_RELATIVITY).any() for values in logs):
        return replace(log_part, combine=EXPONENTIAL)
    tables = [table if table.polynomials else replace(table, values=np.exp(table.values)) for table in tables]
    return replace(log_part, combine=PRODUCT, base=float(np.exp(log_base)), tables=tuple(tables))


def _subtract_constant(table: RateTable, constant: float) -> RateTable:
    """Return the table with a constant subtracted from each value, or from the constant term of each polynomial."""
    values = table.values.copy()
    constant_terms: list[Any] = [slice(None)]
    for _ in table.polynomials:
        constant_terms += [slice(None), 0]  # every piece, and the power 0
    values[tuple(constant_terms)] -= constant
    return replace(table, values=values)


def _centring_shift(table: RateTable) -> float:
    """Return the log relativity that should be moved from a table of polynomials into the base, which is mostly 0.

    It is the value in the middle of the fitted range, if that is so far from 0 as to make the base rate absurd. An
    example is a slope in the calendar year, measured from the year 0.
    """
    if not table.polynomials:
        return 0.0
    middles = {polynomial.term.name: np.array([float(polynomial.curve.middle)]) for polynomial in table.polynomials}
    middle_risk = replace(representative_classes(table.keys, table.cells[:1]), values=middles)
    log_relativity = float(table.evaluate(table.values, middle_risk)[0])
    return log_relativity if abs(log_relativity) > _MAX_LOG_RELATIVITY_AT_MIDDLE else 0.0


def _tabulate_effects(
    terms: Sequence[Term], effect_coefficients: Sequence[_EffectCoefficients], reading: ColumnReading
) -> RateTable:
    """Return the sum of some effects on the same rating variables as one table, on the link scale."""
    effects = [coefficients.effect for coefficients in effect_coefficients]
    keys = tuple(_table_key(term, effects, reading) for term in terms if term.levels)
    polynomials = tuple(PiecewisePolynomial.from_term(term, reading) for term in terms if not term.levels)
    cells = _table_cells(keys, effects)
    classes = representative_classes(keys, cells)
    layers = sum(_effect_values(coefficients, classes, polynomials) for coefficients in effect_coefficients)
    values, *drifts = np.asarray(layers)
    name = term_name(tuple(term.name for term in terms))
    has_fixed = any(coefficients.has_fixed for coefficients in effect_coefficients)
    return RateTable(name, keys, polynomials, cells, values, tuple(drifts), has_fixed)


def _table_key(term: Term, effects: Sequence[Effect], reading: ColumnReading) -> TableKey:
    """Return a key for a term, in which levels share a row wherever none of the effects distinguishes them."""
    codes = np.append(np.arange(term.code_count), UNSEEN)
    rows_by_effect = []
    for effect in effects:
        if effect.axes:
            axis = effect.axes[_factor_names(effect).index(term.name)]
            rows_by_effect.append(axis.rows(codes))
        else:
            rows_by_effect.append(codes)
    row_by_code = group_rows(rows_by_effect, len(codes))[0]
    # Only a penalised term has a rate for a new level: the collective rate, or that of its base level.
    if not term.is_penalised:
        row_by_code[-1] = NO_ROW
    return TableKey(term, row_by_code, reading)


def _table_cells(keys: Sequence[TableKey], effects: Sequence[Effect]) -> Array:
    """Return the cells that a table lists: those observed for its first unpenalised effect, or all if it has none."""
    unpenalised = next((effect for effect in effects if not effect.is_penalised), None)
    if not keys or not unpenalised:
        return all_cells(keys)
    names = _factor_names(unpenalised)
    rows_by_key = [key.row_by_code[unpenalised.cells[:, names.index(key.term.name)]] for key in keys]
    return np.unique(np.transpose(rows_by_key), axis=0)


def _factor_names(effect: Effect) -> list[str]:
    return [factor.name for factor in effect.factors]


def _effect_values(
    coefficients: _EffectCoefficients, classes: Covariates, polynomials: Sequence[PiecewisePolynomial]
) -> Array:
    """Return an effect's values, of shape (layers, classes) followed by (pieces, powers) for each polynomial."""
    effect, layers, _ = coefficients
    classes = classes.with_controls_fixed({term.name: term for term in effect.terms})
    numeric_terms = [term for term in effect.terms if not term.levels]
    cell = effect.find_cells(classes.codes, len(classes))
    # A slot of zeros is appended, which NO_SLOT (-1) selects for a base cell and for a cell that the effect lacks.
    by_slot = np.pad(layers.reshape(len(layers), -1, effect.basis_size), [(0, 0), (0, 1), (0, 0)])
    by_class = by_slot[:, np.append(effect.slots, NO_SLOT)[cell]]
    if not effect.is_penalised:
        by_class[0, cell < 0] = np.nan  # A combination that was not observed has no estimate.
    by_class = by_class.reshape(len(layers), len(classes), *(len(term.basis_labels) for term in numeric_terms))

    # Each numeric term's axis of basis functions is summed out. A rating variable's axis becomes the pieces and powers
    # of its polynomial, and a control variable's basis is evaluated at its `price_at`.
    curves = {polynomial.term.name: polynomial.curve for polynomial in polynomials}
    polynomial_subscripts = {}
    for position, name in enumerate(curves):
        piece_subscript = _FIRST_POLYNOMIAL_SUBSCRIPT + 2 * position
        polynomial_subscripts[name] = [piece_subscript, piece_subscript + 1]
    operands: list[Any] = [by_class, list(range(by_class.ndim))]
    for basis_axis, term in enumerate(numeric_terms, 2):
        if term.name in curves:
            operands += [basis_polynomials(curves[term.name]), [basis_axis, *polynomial_subscripts[term.name]]]
        else:
            operands += [np.array(term.basis(classes))[:, 0], [basis_axis]]
    output_subscripts = [0, 1, *(subscript for pair in polynomial_subscripts.values() for subscript in pair)]
    return np.asarray(np.einsum(*operands, output_subscripts))


def basis_polynomials(curve: Curve) -> Array:
    """Return a term's basis as polynomial coefficients, of shape (basis functions, pieces, powers from 0 up)."""
    if not curve.starts:
        return np.array([[[0.0, 1.0]]])
    return np.transpose(curve.cubics, (0, 2, 1))[..., ::-1]


def _drop_needless_drifts(part: Part) -> Part:
    """Return the part without its drifts if rows with no rate can take their place, and otherwise unchanged.

    Usually the drift of a row cannot be cancelled by rows of other tables, as with a level that has no claims. Every
    policy in that row is then not estimable, so the row can simply be given no rate. To check this, the function forms
    every sum of non-zero drifts that takes at most one from each table, and looks for a sum that is 0.
    """
    if not part.drifts:
        return part
    base_has_drift = np.abs(part.drifts).max() > PROBE_TOLERANCE
    if base_has_drift or any(table.polynomials and np.any(table.drifts) for table in part.tables):
        return part
    direction_count = len(part.drifts)
    drift_sums = np.zeros((0, direction_count))
    tables = []
    for table in part.tables:
        drift_by_cell = np.reshape(table.drifts, (direction_count, len(table.cells), -1))[..., 0].T
        has_drift = np.abs(drift_by_cell).max(axis=1) > PROBE_TOLERANCE
        distinct_drifts = np.unique(drift_by_cell[has_drift], axis=0)
        if len(drift_sums) * len(distinct_drifts) > _MAX_DRIFT_SUMS:
            return part
        drift_sums = np.vstack(
            [drift_sums, distinct_drifts, (drift_sums[:, None] + distinct_drifts).reshape(-1, direction_count)]
        )
        values = table.values.copy()
        values[has_drift] = np.nan
        tables.append(replace(table, values=values, drifts=()))
    can_cancel = (np.abs(drift_sums).max(axis=1) <= PROBE_TOLERANCE).any()
    return part if can_cancel else replace(part, tables=tuple(tables), drifts=())
