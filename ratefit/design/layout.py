"""The layout of one parameter's coefficients: which term and level each belongs to."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ratefit import limits
from ratefit.arrays import Array, group_rows
from ratefit.data.class_totals import ClassTotals, MarginalTotals
from ratefit.data.records import Covariates
from ratefit.design.effect import NO_SLOT, Effect, TermKey
from ratefit.design.penalised import main_effects, penalised_interaction
from ratefit.terms.base import Term


@dataclass(frozen=True, eq=False)
class Layout:
    effects: tuple[Effect, ...]  # the intercept first

    @classmethod
    def from_effects(cls, effects: Iterable[Effect]) -> "Layout":
        """With their coefficients numbered in turn."""
        laid: list[Effect] = []
        for effect in effects:
            laid.append(replace(effect, first_column=laid[-1].columns.stop if laid else 0))
        return cls(tuple(laid))

    @property
    def size(self) -> int:
        return self.effects[-1].first_column + self.effects[-1].size

    @cached_property
    def effect_by_term(self) -> dict[TermKey, Effect]:
        """The first effect of each. A term on a map has two."""
        return {effect.key: next(e for e in self.effects if e.key == effect.key) for effect in self.effects}

    @cached_property
    def labels(self) -> list[tuple[str, str]]:
        return [(effect.name, level) for effect in self.effects for level in effect.labels()]

    @cached_property
    def signature(self) -> tuple[object, ...]:
        """Equal for layouts that give the same design and penalty."""
        return tuple((e.key, e.slots.tobytes(), e.prior and e.prior.signature, e.is_sparse) for e in self.effects)

    @cached_property
    def is_penalised(self) -> Array:
        """For each coefficient."""
        return np.repeat([effect.is_penalised for effect in self.effects], [effect.size for effect in self.effects])

    @cached_property
    def is_sparse(self) -> Array:
        return np.repeat([effect.is_sparse for effect in self.effects], [effect.size for effect in self.effects])

    @cached_property
    def unpenalised(self) -> "Layout":
        """Without its penalised effects."""
        return Layout.from_effects(e for e in self.effects if not e.is_penalised) if self.is_penalised.any() else self

    def is_in_unseen_cell(self, risks: Covariates) -> Array:
        """Rows in a cell that was not observed."""
        missing = np.zeros(risks.class_count, dtype=bool)
        for effect in self.unpenalised.effects:
            if effect.empty_cell_count or any(risks.codes[each.name].min(initial=0) < 0 for each in effect.factors):
                missing |= effect.find_cells(risks.codes, risks.class_count) < 0
        return missing.take(risks.classes) if missing.any() else np.zeros(len(risks), dtype=bool)


def lay_out(
    terms: Sequence[TermKey],
    variables: Mapping[str, Term],
    classes: MarginalTotals,
    bases: Mapping[str, int],
    base_cells: Mapping[TermKey, Sequence[int]],
    pinned: Collection[str] = (),
) -> Layout:
    """A factor's base level has no coefficient in a term whose remainder is itself in the model.

    `pinned` names the variables of terms with fixed values, whose meaning must not depend on where the claims are.
    """
    present = {frozenset(term) for term in [(), *terms]}
    laid: list[Effect] = []
    for term in [(), *terms]:
        factors = [name for name in term if variables[name].levels]
        if any(variables[name].is_penalised for name in term):
            own, exposures = [variables[name] for name in term], exposures_by_level(factors, variables, classes)
            laid += (
                [penalised_interaction(own, exposures, present)]
                if len(term) > 1
                else main_effects(own[0], exposures[term[0]], bases[term[0]])
            )
            continue
        totals = classes.by_factors(factors)
        cells = np.array([totals.codes[name] for name in factors], dtype=np.intp).T.reshape(len(totals), len(factors))
        at_base = cells == np.array([bases[name] for name in factors], dtype=np.intp)
        contrasted = np.array([frozenset(term) - {name} in present for name in factors], dtype=bool)
        without = at_base[:, contrasted].any(axis=1)
        if len(factors) == len(term) > 0 and not contrasted.any():
            without = (cells == base_cells[term]).all(axis=1) if term in base_cells else at_base.all(axis=1)
            if term not in base_cells and not totals.response[without].any():
                without = np.arange(len(cells)) == busiest(totals)
        elif len(factors) == len(term) > 1 and not set(term) & set(pinned) and not totals.response[without].all():
            lower = [[term.index(name) for name in other] for other in present if other < frozenset(term)]
            without = _references(cells, lower, without, totals.response > 0)
        slots = np.where(without, NO_SLOT, np.cumsum(~without) - 1)
        laid.append(Effect(tuple(variables[name] for name in term), cells, slots, 0))
    return Layout.from_effects(laid)


def exposures_by_level(
    factors: Iterable[str], variables: Mapping[str, Term], classes: MarginalTotals
) -> dict[str, Array]:
    return {name: classes.by_level(name, len(variables[name].levels))[0] for name in factors}


def _references(cells: Array, lower: list[list[int]], usual: Array, claimed: Array) -> Array:
    """Cells of an interaction that settle its lower terms. A claim-free one would drag those to infinity with it."""
    if len(cells) > limits.COEFFICIENTS:
        return usual
    groups = [group_rows(list(cells[:, positions].T), len(cells))[0] for positions in lower]
    rows = np.hstack([group[:, None] == np.arange(group.max() + 1) for group in groups]).astype(float)
    chosen, basis = np.zeros(len(cells), dtype=bool), np.zeros((0, rows.shape[1]))
    for cell in np.lexsort((~usual, ~claimed)):
        new = rows[cell] - (basis @ rows[cell]) @ basis
        if new @ new > 1e-9:
            chosen[cell], basis = True, np.vstack([basis, new / np.linalg.norm(new)])
    return chosen


def busiest(totals: ClassTotals) -> int:
    """The class with most exposure among those with claims. Rounding keeps a tie from depending on row order."""
    share = np.round(totals.exposure / totals.exposure.sum(), 11)
    return int(np.argmax(np.where(totals.response > 0, share, -1)))
