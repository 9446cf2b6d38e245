"""Lays out a whole model: chooses its base levels, marks its sparse effects and places its fixed coefficients."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from ratefit import limits
from ratefit.arrays import Array
from ratefit.data.class_totals import MarginalTotals
from ratefit.design.effect import NO_SLOT, Effect, TermKey, term_name
from ratefit.design.layout import Layout, exposures_by_level, largest_class_with_claims, lay_out
from ratefit.design.penalised import nested_variable, penalised_interaction_size
from ratefit.errors import RatefitError, listed, quoted, raise_together, suggest_name
from ratefit.notices import Notice, notice
from ratefit.terms.base import Term

TermsByParameter = Mapping[str, tuple[TermKey, ...]]

# The mean's largest independent random effect is sparse above the first number of levels, and any other above the
# second. Eliminating one sparse effect is exact, but several need an iteration, so the others must be larger still.
SPARSE_LEVELS = 300
ALSO_SPARSE_LEVELS = 1500
_MAX_EMPTY_CELLS_SHOWN = 8


@dataclass(frozen=True)
class FixedCoefficient:
    """One coefficient that the config gives under `fixed` or `relativities`, on the link scale."""

    parameter: str
    term: str
    level: str | None  # None for the intercept or a slope
    value: float
    location: str  # the value's place in the config, for a message
    term_location: str  # the place of all the term's values together


_FixedByTerm = Mapping[tuple[str, TermKey], list[FixedCoefficient]]  # keyed by parameter and term


class ModelLayout(NamedTuple):
    """The layouts of all a model's parameters, with its fixed values and the notices about them."""

    layouts: dict[str, Layout]  # by parameter
    fixed: Array  # a value for each coefficient of each parameter in turn; NaN where the coefficient is free
    notices: tuple[Notice, ...]


def lay_out_model(
    model_name: str,
    terms: TermsByParameter,
    fixed_coefficients: Sequence[FixedCoefficient],
    variables: Mapping[str, Term],
    totals: MarginalTotals,
    can_reduce: bool,
) -> ModelLayout:
    """Return the layout of each parameter. Raise if a fixed value has no coefficient, or the model is too large."""
    fixed_by_term = _group_by_term(fixed_coefficients, terms)
    implied_bases = _find_implied_bases(terms, fixed_by_term, variables, totals)
    other_factors = {name: term for name, term in variables.items() if term.levels and name not in implied_bases.codes}
    notices: list[Notice] = []
    base_codes = dict(implied_bases.codes)
    for name, factor in other_factors.items():
        base_codes[name] = _choose_base(factor, totals, notices)

    fixed_variables = {name for _, term in fixed_by_term for name in term}
    _check_penalised_interactions(model_name, terms, variables, totals)
    layouts = {}
    for parameter, parameter_terms in terms.items():
        layout = lay_out(parameter_terms, variables, totals, base_codes, implied_bases.cells, fixed_variables)
        layouts[parameter] = _mark_sparse_effects(layout, is_mean=parameter == "mean")
    _check_size(model_name, layouts, can_reduce)
    fixed = _place_fixed_values(fixed_coefficients, layouts)

    default_bases = {
        name: factor.levels[base_codes[name]]
        for name, factor in other_factors.items()
        if factor.forms_classes and not (factor.base or factor.price_at)
    }
    if base_notice := _undeclared_base_notice(terms, fixed_by_term, variables, default_bases):
        notices.append(base_notice)
    effects = [effect for layout in layouts.values() for effect in layout.effects]
    notices += filter(None, map(_empty_cells_notice, effects))
    notices += filter(None, map(_monotone_interaction_notice, effects))
    return ModelLayout(layouts, fixed, tuple(dict.fromkeys(notices)))


def _group_by_term(fixed_coefficients: Sequence[FixedCoefficient], terms: TermsByParameter) -> _FixedByTerm:
    """Return the fixed coefficients of each parameter and term that has any."""
    fixed_by_term = defaultdict[tuple[str, TermKey], list[FixedCoefficient]](list)
    term_by_name = {
        (parameter, term_name(term)): term
        for parameter, parameter_terms in terms.items()
        for term in [(), *parameter_terms]
    }
    for coefficient in fixed_coefficients:
        term = term_by_name[coefficient.parameter, coefficient.term]
        fixed_by_term[coefficient.parameter, term].append(coefficient)
    return fixed_by_term


class _ImpliedBases(NamedTuple):
    """The bases that the config determines for the terms with fixed values."""

    codes: dict[str, int]  # the base level of each factor
    cells: dict[TermKey, Sequence[int]]  # the level codes of each term's base cell


def _find_implied_bases(
    terms: TermsByParameter, fixed_by_term: _FixedByTerm, variables: Mapping[str, Term], totals: MarginalTotals
) -> _ImpliedBases:
    """Return the bases of the unpenalised terms that have fixed values by level. Raise if one cannot be determined.

    Fixed values are relative to a base, so that base must come from the config and not from the data. It is the
    declared `base`, or else the only level that is given no value. Main effects are taken before interactions.
    """
    bases = _ImpliedBases({}, {})
    problems: list[str] = []
    for parameter, term in sorted(fixed_by_term, key=lambda parameter_and_term: len(parameter_and_term[1])):
        coefficients = [fixed for fixed in fixed_by_term[parameter, term] if fixed.level is not None]
        if not term or not coefficients or any(variables[name].is_penalised for name in term):
            continue
        # Only the cells of this effect are used, so any base levels will do.
        _, effect = lay_out([term], variables, totals, defaultdict(int), {}).effects
        has_lower_term = any(set(term) > set(other) for other in terms[parameter])
        problems += _add_term_base(bases, effect, coefficients, has_lower_term)
    raise_together(problems)
    return bases


def _add_term_base(
    bases: _ImpliedBases, effect: Effect, coefficients: Sequence[FixedCoefficient], has_lower_term: bool
) -> list[str]:
    """Add to `bases` what one term's declared bases and fixed values imply, and return any faults.

    `has_lower_term` says whether the model also has a term, other than the intercept, with a subset of its variables.
    """
    bases.codes.update({factor.name: factor.level_codes[factor.base] for factor in effect.factors if factor.base})
    if not effect.is_table and not has_lower_term:
        return []  # Every level has a slope of its own, so there is no base.
    labels = [effect.label(cell) for cell in range(len(effect.cells))]
    if effect.is_table and (unknown := [fixed for fixed in coefficients if fixed.level not in labels]):
        return [f"{fixed.location}: {_no_level_message(fixed, labels)}" for fixed in unknown]
    listed_levels = {fixed.level for fixed in coefficients}
    unlisted_cells = effect.cells[[label not in listed_levels for label in labels]].tolist()
    problem = _add_base_cell(bases, effect, unlisted_cells, has_lower_term)
    return [f"{coefficients[0].term_location}: {problem}"] if problem else []


def _add_base_cell(
    bases: _ImpliedBases, effect: Effect, unlisted_cells: list[list[int]], has_lower_term: bool
) -> str | None:
    """Add one term's base cell to `bases`, or return the reason why the config does not determine it.

    `unlisted_cells` has the level codes of the cells that are given no fixed value.
    """
    if undeclared := [quoted(factor.name) for factor in effect.factors if factor.name not in bases.codes]:
        if not effect.is_table or len(unlisted_cells) != 1:
            return (
                "these values need a base that does not move with the data. Declare the `base` of "
                f"{listed(undeclared)} under `variables`, or list every level but the base."
            )
        bases.cells[effect.key] = unlisted_cells[0]
        for factor, code in zip(effect.factors, unlisted_cells[0], strict=True):
            bases.codes.setdefault(factor.name, code)
    elif effect.is_table:
        base_cell = [bases.codes[factor.name] for factor in effect.factors]
        if base_cell in effect.cells.tolist():
            bases.cells[effect.key] = base_cell
        elif len(unlisted_cells) == 1:
            bases.cells[effect.key] = unlisted_cells[0]
        elif not has_lower_term:
            return "its base cell is empty. Declare another `base`."
    return None


def _choose_base(factor: Term, totals: MarginalTotals, notices: list[Notice]) -> int:
    """Return the code of a factor's base level, and add a notice if its declared `base` cannot be used.

    The base is the level `base` or `price_at`, provided that it has claims or the factor is penalised. Otherwise it is
    the level with the most exposure among those with claims.
    """
    level_totals = totals.by_factors([factor.name])
    codes = level_totals.codes[factor.name]
    if preferred := factor.base or factor.price_at:
        preferred_code = factor.level_codes[preferred]
        if factor.is_penalised or level_totals.response[codes == preferred_code].any():
            return preferred_code
    if factor.cuts:
        # The steps of a smooth are so fine that its level `missing` often outweighs each, so that level is passed over.
        is_step = codes <= len(factor.cuts)
        level_totals = replace(level_totals, response=level_totals.response * is_step)
    base = int(codes[largest_class_with_claims(level_totals)])
    if factor.base:
        notices.append(
            notice(
                "base-without-claims",
                f"the base level {quoted(factor.base)} of {quoted(factor.name)} has no claims, so relativities are "
                f"against {quoted(factor.levels[base])}.",
            )
        )
    return base


def _mark_sparse_effects(layout: Layout, is_mean: bool) -> Layout:
    """Return the layout with its independent random effects marked as sparse where they have very many levels."""
    candidates = [effect for effect in layout.effects if effect.prior and effect.prior.is_independent]
    largest = max(candidates, key=lambda effect: effect.size, default=None) if is_mean else None
    effects = []
    for effect in layout.effects:
        max_dense_size = SPARSE_LEVELS if effect is largest else ALSO_SPARSE_LEVELS
        is_sparse = effect in candidates and effect.size > max_dense_size
        effects.append(replace(effect, is_sparse=True) if is_sparse else effect)
    return Layout(tuple(effects))


def _check_penalised_interactions(
    model_name: str, terms: TermsByParameter, variables: Mapping[str, Term], totals: MarginalTotals
) -> None:
    """Raise if a penalised interaction is too large, before the memory for its prior is spent."""
    size = 0
    for parameter, term in [(name, key) for name, keys in terms.items() for key in keys]:
        members = [variables[name] for name in term]
        if len(term) < 2 or not any(member.is_penalised for member in members):
            continue
        if nested_variable(members, set(map(frozenset, terms[parameter]))):
            continue
        exposures = exposures_by_level([member.name for member in members if member.levels], variables, totals)
        term_size = penalised_interaction_size(members, exposures)
        size += term_size
        if term_size > limits.INTERACTION_COEFFICIENTS:
            problem = f"past the limit of {limits.INTERACTION_COEFFICIENTS:,} for one penalised interaction"
        elif size > limits.COEFFICIENTS:
            problem = f"which takes the model past the limit of {limits.COEFFICIENTS:,}"
        else:
            continue
        raise RatefitError(
            f"Model {quoted(model_name)}: {quoted(term_name(term))} has {term_size:,} coefficients, {problem}.\n"
            "Cross fewer variables, or drop some interactions."
        )


def _check_size(model_name: str, layouts: Mapping[str, Layout], can_reduce: bool) -> None:
    """Raise if there are too many coefficients outside the sparse effects, or too many for a dense Hessian."""
    dense_effects, joint_effects = [], []
    for parameter, layout in layouts.items():
        for effect in layout.effects:
            if effect.is_sparse:
                continue
            dense_effects.append(effect)
            if not (can_reduce and effect.is_reducible and parameter == "mean"):
                joint_effects.append(effect)
    has_reduced = len(joint_effects) < len(dense_effects)
    outside = " outside the curves and penalised two-way tables of its mean" if has_reduced else ""
    for effects, limit, where in (
        (joint_effects, limits.JOINT_COEFFICIENTS, outside),
        (dense_effects, limits.COEFFICIENTS, ""),
    ):
        size = sum(effect.size for effect in effects)
        if size > limit:
            largest = max(effects, key=lambda effect: effect.size)
            raise RatefitError(
                f"Model {quoted(model_name)} has {size:,} coefficients{where}, past the limit of {limit:,}; "
                f"{quoted(largest.name)} has {largest.size:,} of them.\nMerge levels with `groups`, or drop that term."
            )


def _place_fixed_values(fixed_coefficients: Sequence[FixedCoefficient], layouts: Mapping[str, Layout]) -> Array:
    """Return the fixed value of each coefficient of each parameter, or NaN. Raise if a value has no coefficient."""
    values = {parameter: np.full(layout.size, np.nan) for parameter, layout in layouts.items()}
    problems = []
    for fixed in fixed_coefficients:
        if problem := _place_fixed_value(fixed, layouts[fixed.parameter], values[fixed.parameter]):
            problems.append(f"{fixed.location}: {problem}")
    raise_together(problems)
    return np.concatenate(list(values.values()))


def _place_fixed_value(fixed: FixedCoefficient, layout: Layout, values: Array) -> str | None:
    """Write a fixed value at its coefficient's position in `values`, or return the reason why that is not possible."""
    effect = next(effect for effect in layout.effects if effect.name == fixed.term)
    if effect.prior:
        return (
            "a penalised term cannot have a fixed level, since its other levels would be drawn after that one. Make "
            "it an unpenalised factor, with `bands` or `groups`, or bring in known rates by `offset`."
        )
    labels = [level for name, level in layout.labels if name == fixed.term]
    level = fixed.level or ""
    if level in labels:
        position = effect.first_column + labels.index(level)
        if not np.isnan(values[position]):
            return "this is given under both `fixed` and `relativities`. Keep one."
        values[position] = fixed.value
        return None
    if level in (effect.label(cell) for cell in np.flatnonzero(effect.slots == NO_SLOT).tolist()):
        if fixed.value == 0:
            return None
        return f"{quoted(level)} is the base, where the relativity is 1. Leave it out, or declare another `base`."
    if labels == [""]:
        return f"{quoted(fixed.term)} has no levels. Give one number, or declare it with `type: factor`."
    if fixed.level is None:
        example = labels[0] if labels else "A"
        return f"{quoted(fixed.term)} needs a value for each level, such as {{{example}: 0.9}}."
    return _no_level_message(fixed, labels)


def _no_level_message(fixed: FixedCoefficient, labels: Sequence[str]) -> str:
    return f"{quoted(fixed.term)} has no level {quoted(fixed.level)}. {suggest_name(fixed.level or '', labels)}"


def _undeclared_base_notice(
    terms: TermsByParameter,
    fixed_by_term: _FixedByTerm,
    variables: Mapping[str, Term],
    default_bases: Mapping[str, str],
) -> Notice | None:
    """Return a notice if the meaning of a fixed value depends on a base level that the data chose.

    A fixed intercept or main effect is the value at the base level of each factor that a larger term adds to it.
    `default_bases` gives the base level of each factor for which the config names none.
    """
    added_factors = set[str]()
    for parameter, fixed_term in fixed_by_term:
        for term in terms[parameter]:
            added = set(term) - set(fixed_term)
            if set(fixed_term) < set(term) and all(variables[name].levels for name in added):
                added_factors |= added
    names = sorted(added_factors & default_bases.keys())
    if not names:
        return None
    levels = [f"{quoted(default_bases[name])} of {quoted(name)}" for name in names]
    return notice(
        "base-not-declared",
        f"its fixed values apply at the base level {listed(levels)}. The data chose that base, and other data may "
        "choose another. Declare `base` under `variables`.",
    )


def _empty_cells_notice(effect: Effect) -> Notice | None:
    """Return a notice that names the first few combinations of an interaction's levels that have no records."""
    empty_count = effect.empty_cell_count
    if not empty_count:
        return None
    observed = set(map(tuple, effect.cells.tolist()))
    all_cells = product(*(range(len(factor.levels)) for factor in effect.factors))
    names = []
    for cell in islice((cell for cell in all_cells if cell not in observed), _MAX_EMPTY_CELLS_SHOWN):
        levels = (factor.levels[code] for factor, code in zip(effect.factors, cell, strict=True))
        names.append(quoted(":".join(levels)))
    more = f" and {empty_count - len(names):,} more" if empty_count > len(names) else ""
    return notice(
        "empty-cells",
        f"{quoted(effect.name)} has no records for {', '.join(names)}{more}. Such a combination is left out as "
        "aliased, and never priced.",
    )


def _monotone_interaction_notice(effect: Effect) -> Notice | None:
    """Return a notice if the effect is an interaction with a monotone smooth, whose constraint does not cover it."""
    monotone_names = [term.name for term in effect.terms if term.direction]
    if len(effect.terms) < 2 or not monotone_names:
        return None
    return notice(
        "monotone-undone",
        f"only the main effect of {quoted(monotone_names[0])} is monotone. With the interaction "
        f"{quoted(effect.name)}, some premiums may run the other way.",
    )
