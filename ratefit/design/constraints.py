"""A model's layouts, with its base levels chosen and its fixed coefficients placed."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ratefit import limits
from ratefit.arrays import Array
from ratefit.data.class_totals import MarginalTotals
from ratefit.design.effect import NO_SLOT, Effect, TermKey, term_name
from ratefit.design.layout import Layout, busiest, lay_out
from ratefit.errors import RatefitError, listed, quoted, raise_together, suggest_name
from ratefit.notices import Notice, notice
from ratefit.terms.base import Term

TermsByParameter = Mapping[str, tuple[TermKey, ...]]  # by parameter

# Eliminating one large table is exact. Doing so for several needs an iteration, so the others must be larger still.
SPARSE_LEVELS, ALSO_SPARSE_LEVELS = 300, 1500


@dataclass(frozen=True)
class FixedCoefficient:
    """One coefficient given under `fixed` or `relativities`, on the link scale."""

    parameter: str
    term: str
    level: str | None
    value: float
    location: str  # its place in the config, for a message
    term_location: str  # and that of its term's values together


def lay_out_model(
    name: str,
    terms: TermsByParameter,
    values: Sequence[FixedCoefficient],
    variables: Mapping[str, Term],
    classes: MarginalTotals,
) -> tuple[dict[str, Layout], Array, tuple[Notice, ...]]:
    """Each parameter's layout; a value for each coefficient in turn, NaN where it is free; and the warnings."""
    notices: list[Notice] = []
    keys = {(parameter, term_name(term)): term for parameter, own in terms.items() for term in [(), *own]}
    held_terms = defaultdict[tuple[str, TermKey], list[FixedCoefficient]](list)
    for held in values:
        held_terms[held.parameter, keys[held.parameter, held.term]].append(held)
    plain = {key: own for key, own in held_terms.items() if not any(variables[each].is_penalised for each in key[1])}
    listed_bases, base_cells = _unlisted_bases(terms, plain, variables, classes)
    free = {key: term for key, term in variables.items() if term.levels and key not in listed_bases}
    bases = listed_bases | {key: _base(factor, classes, notices) for key, factor in free.items()}
    pinned = {variable for _, term in held_terms for variable in term}
    layouts = {key: lay_out(own, variables, classes, bases, base_cells, pinned) for key, own in terms.items()}
    layouts = {key: _with_wide(layout, key == "mean") for key, layout in layouts.items()}
    _check_size(name, list(layouts.values()))
    fixed = {parameter: np.full(layout.size, np.nan) for parameter, layout in layouts.items()}
    faults = [(held.location, _place(held, layouts[held.parameter], fixed[held.parameter])) for held in values]
    raise_together([f"{where}: {fault}" for where, fault in faults if fault])

    # A fixed intercept or main effect is the value at the base of each factor that a larger term adds to it.
    larger = [set(term) - set(own) for name, own in held_terms for term in terms[name] if set(own) < set(term)]
    added = {key for extra in larger if all(variables[each].levels for each in extra) for key in extra}
    if drifting := [
        key
        for key in sorted(added & free.keys())
        if not (free[key].base or free[key].price_at) and free[key].forms_classes
    ]:
        levels = [f"{quoted(free[key].levels[bases[key]])} of {quoted(key)}" for key in drifting]
        notices.append(
            notice(
                "base-not-declared",
                f"its fixed values hold at the base level {listed(levels)}, which the data chose and other data "
                "may not. "
                "Declare `base` under `variables`.",
            )
        )
    notices += filter(None, (_empty_cells(effect) for layout in layouts.values() for effect in layout.effects))
    notices += filter(None, (_bent(effect) for layout in layouts.values() for effect in layout.effects))
    return layouts, np.concatenate(list(fixed.values())), tuple(dict.fromkeys(notices))


def _with_wide(layout: Layout, of_mean: bool) -> Layout:
    able = [effect for effect in layout.effects if effect.prior and effect.prior.is_independent]
    largest = max(able, key=lambda effect: effect.size, default=None) if of_mean else None
    is_sparse = [
        effect for effect in able if effect.size > (SPARSE_LEVELS if effect is largest else ALSO_SPARSE_LEVELS)
    ]
    return Layout(
        tuple(replace(effect, is_sparse=True) if effect in is_sparse else effect for effect in layout.effects)
    )


def _bent(effect: Effect) -> Notice | None:
    monotone = [term.name for term in effect.terms if term.direction]
    if len(effect.terms) < 2 or not monotone:
        return None
    return notice(
        "monotone-undone",
        f"only the main effect of {quoted(monotone[0])} is monotone. With {quoted(effect.name)}, some premiums may run "
        "the other way.",
    )


def _base(factor: Term, classes: MarginalTotals, notices: list[Notice]) -> int:
    totals = classes.by_factors([factor.name])
    preferred = factor.base or factor.price_at
    if preferred and (
        factor.is_penalised or totals.response[totals.codes[factor.name] == factor.level_codes[preferred]].any()
    ):
        return factor.level_codes[preferred]
    codes = totals.codes[factor.name]
    # A curve's steps are so fine that its empty cells often outweigh each.
    on_curve = codes <= len(factor.cuts) if factor.cuts else True
    base = int(codes[busiest(replace(totals, response=totals.response * on_curve))])
    if factor.base:
        notices.append(
            notice(
                "base-without-claims",
                f"the base level {quoted(factor.base)} of {quoted(factor.name)} has no claims, so relativities are "
                f"against {quoted(factor.levels[base])}.",
            )
        )
    return base


def _unlisted_bases(
    terms: TermsByParameter,
    held: Mapping[tuple[str, TermKey], list[FixedCoefficient]],
    variables: Mapping[str, Term],
    classes: MarginalTotals,
) -> tuple[dict[str, int], dict[TermKey, Sequence[int]]]:
    """Fixed values are relative to a base, so that base must come from the config and not from the data."""
    by_term = {key: own for key in held if key[1] and (own := [each for each in held[key] if each.level is not None])}
    problems: list[str] = []
    bases: dict[str, int] = {}
    cells: dict[TermKey, Sequence[int]] = {}
    for (parameter, term), entries in sorted(by_term.items(), key=lambda item: len(item[0][1])):
        factors = [variables[name] for name in term if variables[name].levels]
        bases |= {factor.name: factor.level_codes[factor.base] for factor in factors if factor.base}
        whole = lay_out([term], variables, classes, defaultdict(int), {}).effects[1]
        if len(factors) < len(term) and not any(set(term) > set(other) for other in terms[parameter]):
            continue  # a slope for every level: there is no base
        labels = [whole.label(cell) for cell in range(len(whole.cells))]
        named = {each.level for each in entries}
        rest = [cell for cell, label in enumerate(labels) if label not in named]
        undeclared = [factor.name for factor in factors if factor.name not in bases]
        if len(factors) == len(term) and (strange := [each for each in entries if each.level not in labels]):
            problems += [f"{each.location}: {_no_level(each, labels)}" for each in strange]
        elif not undeclared and len(factors) == len(term):
            cell = [bases[factor.name] for factor in factors]
            if cell in whole.cells.tolist() or len(rest) == 1:
                cells[term] = cell if cell in whole.cells.tolist() else whole.cells[rest[0]].tolist()
            elif not any(set(term) > set(other) for other in terms[parameter]):
                problems.append(f"{entries[0].term_location}: its base cell is empty. Declare another `base`.")
        elif undeclared and len(rest) == 1 and len(factors) == len(term):
            cells[term] = whole.cells[rest[0]].tolist()
            bases = dict(zip((factor.name for factor in factors), cells[term], strict=True)) | bases
        elif undeclared:
            problems.append(
                f"{entries[0].term_location}: these values need a base that does not move with the data. "
                f"Declare the `base` of {listed([quoted(name) for name in undeclared])} under `variables`, or list "
                "every level but the base."
            )
    raise_together(problems)
    return bases, cells


def _no_level(held: FixedCoefficient, labels: Sequence[str]) -> str:
    return f"{quoted(held.term)} has no level {quoted(held.level)}. {suggest_name(held.level or '', labels)}"


def _place(held: FixedCoefficient, layout: Layout, fixed: Array) -> str | None:
    """Put a value in its place, or say why it has none."""
    effect = next(effect for effect in layout.effects if effect.name == held.term)
    if effect.prior:
        return (
            "a term with a penalty cannot hold a level fixed, since the others would be drawn after it. Make it a "
            "plain factor, with `bands` or `groups`, or bring in known rates by `offset`."
        )
    labels = [level for name, level in layout.labels if name == held.term]
    level = held.level or ""
    if level in labels:
        position = effect.first_column + labels.index(level)
        if not np.isnan(fixed[position]):
            return "this is given under both `fixed` and `relativities`. Keep one."
        fixed[position] = held.value
        return None
    if level in (effect.label(cell) for cell in np.flatnonzero(effect.slots == NO_SLOT).tolist()):
        neutral = f"{quoted(level)} is the base, where the relativity is 1. Leave it out, or declare another `base`."
        return None if held.value == 0 else neutral
    if labels == [""]:
        return f"{quoted(held.term)} has no levels. Give one number, or declare it with `type: factor`."
    if held.level is None:
        return f"{quoted(held.term)} needs a value for each level, such as {{{labels[0] if labels else 'A'}: 0.9}}."
    return _no_level(held, labels)


def _check_size(model: str, layouts: list[Layout]) -> None:
    dense = [effect for layout in layouts for effect in layout.effects if not effect.is_sparse]
    if (size := sum(effect.size for effect in dense)) > limits.COEFFICIENTS:
        largest = max(dense, key=lambda effect: effect.size)
        raise RatefitError(
            f"Model {quoted(model)} has {size:,} coefficients, past the limit of {limits.COEFFICIENTS:,}; "
            f"{quoted(largest.name)} has {largest.size:,} of them.\nMerge levels with `groups`, or drop that term."
        )


def _empty_cells(effect: Effect) -> Notice | None:
    if not (empty := effect.empty_cell_count):
        return None
    observed = set(map(tuple, effect.cells.tolist()))
    names: list[str] = []
    for cell in product(*(range(len(factor.levels)) for factor in effect.factors)):
        if cell not in observed:
            names.append(quoted(":".join(f.levels[code] for f, code in zip(effect.factors, cell, strict=True))))
        if len(names) == 8:
            break
    more = f" and {empty - len(names):,} more" if empty > len(names) else ""
    return notice(
        "empty-cells",
        f"{quoted(effect.name)} has no records for {', '.join(names)}{more}: left out as aliased, and never priced.",
    )
