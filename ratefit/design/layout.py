"""Lays out the coefficients of one parameter's linear predictor: which term and cell each belongs to.

Unpenalised factors have treatment contrasts, so their base levels have no coefficient.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ratefit import limits
from ratefit.arrays import Array, group_rows
from ratefit.data.class_totals import ClassTotals, MarginalTotals
from ratefit.data.records import Covariates
from ratefit.design.effect import NO_SLOT, Effect, TermKey
from ratefit.design.penalised import nested_effect, nested_variable, penalised_interaction, penalised_main_effects
from ratefit.terms.base import Term

_RANK_TOLERANCE = 1e-9  # the squared length below which a residual counts as 0


@dataclass(frozen=True, eq=False)
class Layout:
    """The effects of one linear predictor, in the order of their coefficients. The intercept is first."""

    effects: tuple[Effect, ...]

    @classmethod
    def from_effects(cls, effects: Iterable[Effect]) -> "Layout":
        """Return the layout of these effects, with their coefficients numbered consecutively from 0."""
        numbered_effects = []
        next_column = 0
        for effect in effects:
            numbered = replace(effect, first_column=next_column)
            numbered_effects.append(numbered)
            next_column = numbered.columns.stop
        return cls(tuple(numbered_effects))

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.effects[-1].first_column + self.effects[-1].size

    @cached_property
    def effect_by_term(self) -> dict[TermKey, Effect]:
        """The first effect of each term. Only a spatial term has a second, for its areas."""
        first_effects: dict[TermKey, Effect] = {}
        for effect in self.effects:
            first_effects.setdefault(effect.key, effect)
        return first_effects

    @cached_property
    def labels(self) -> list[tuple[str, str]]:
        """The name of the effect, and the level, of each coefficient."""
        return [(effect.name, level) for effect in self.effects for level in effect.labels()]

    @cached_property
    def signature(self) -> tuple[object, ...]:
        """A hashable value that is equal for layouts that give the same design and penalty."""
        return tuple(
            (effect.key, effect.slots.tobytes(), effect.prior and effect.prior.signature, effect.is_sparse)
            for effect in self.effects
        )

    @cached_property
    def is_penalised(self) -> Array:
        """A mask of the coefficients that belong to penalised effects."""
        return np.repeat([effect.is_penalised for effect in self.effects], [effect.size for effect in self.effects])

    @cached_property
    def is_sparse(self) -> Array:
        """A mask of the coefficients of the sparse effects, which have too many levels for a dense Hessian."""
        return np.repeat([effect.is_sparse for effect in self.effects], [effect.size for effect in self.effects])

    @cached_property
    def unpenalised(self) -> "Layout":
        """The layout without its penalised effects. It is this same object if there are none."""
        if not self.is_penalised.any():
            return self
        return Layout.from_effects(effect for effect in self.effects if not effect.is_penalised)

    def is_in_unseen_cell(self, risks: Covariates) -> Array:
        """Return a mask of the rows whose level, or combination of levels, an unpenalised effect did not observe."""
        is_unseen = np.zeros(risks.class_count, dtype=bool)
        for effect in self.unpenalised.effects:
            if effect.empty_cell_count or any(risks.codes[factor.name].min(initial=0) < 0 for factor in effect.factors):
                is_unseen |= effect.find_cells(risks.codes, risks.class_count) < 0
        return is_unseen.take(risks.class_by_row) if is_unseen.any() else np.zeros(len(risks), dtype=bool)


def lay_out(
    terms: Sequence[TermKey],
    variables: Mapping[str, Term],
    totals: MarginalTotals,
    base_codes: Mapping[str, int],
    base_cells: Mapping[TermKey, Sequence[int]],
    fixed_variables: Collection[str] = (),
) -> Layout:
    """Return the layout of an intercept and these terms.

    Arguments:
        base_codes: The code of each factor's base level.
        base_cells: The level codes of the base cell of each term whose fixed values determine that cell.
        fixed_variables: The variables of terms with fixed values. The meaning of their coefficients must not depend on
            where the claims are.
    """
    model_terms = {frozenset(term) for term in [(), *terms]}
    effects: list[Effect] = []
    for term in [(), *terms]:
        term_variables = tuple(variables[name] for name in term)
        factor_names = [name for name in term if variables[name].levels]
        if any(variable.is_penalised for variable in term_variables):
            exposures = exposures_by_level(factor_names, variables, totals)
            if inner := nested_variable(term_variables, model_terms):
                effects.append(nested_effect(term_variables, inner, totals.by_factors(term)))
            elif len(term) > 1:
                effects.append(penalised_interaction(term_variables, exposures, model_terms))
            else:
                effects += penalised_main_effects(term_variables[0], exposures[term[0]], base_codes[term[0]])
            continue
        cell_totals = totals.by_factors(factor_names)
        codes = np.array([cell_totals.codes[name] for name in factor_names], dtype=np.intp)
        cells = codes.T.reshape(len(cell_totals), len(factor_names))
        is_at_base = cells == np.array([base_codes[name] for name in factor_names], dtype=np.intp)
        # By marginality, a factor needs contrasts only if the term without that factor is also in the model.
        has_contrasts = np.array([frozenset(term) - {name} in model_terms for name in factor_names], dtype=bool)
        is_reference = is_at_base[:, has_contrasts].any(axis=1)
        is_table = len(factor_names) == len(term) > 0
        if is_table and not has_contrasts.any():
            is_reference = _single_reference_cell(cells, is_at_base, cell_totals, base_cells.get(term))
        elif is_table and len(term) > 1 and not set(term) & set(fixed_variables):
            is_reference = _reference_cells_with_claims(term, model_terms, cells, is_reference, cell_totals)
        slots = np.where(is_reference, NO_SLOT, np.cumsum(~is_reference) - 1)
        effects.append(Effect(term_variables, cells, slots, 0))
    return Layout.from_effects(effects)


def _single_reference_cell(
    cells: Array, is_at_base: Array, cell_totals: ClassTotals, base_cell: Sequence[int] | None
) -> Array:
    """Return a mask of the one cell that has no coefficient, in an interaction none of whose factors has contrasts.

    That is `base_cell` if there is one. Otherwise it is the cell of all the base levels, or the largest cell with
    claims if that one has none.
    """
    if base_cell is not None:
        return np.asarray((cells == base_cell).all(axis=1))
    is_reference = np.asarray(is_at_base.all(axis=1))
    if cell_totals.response[is_reference].any():
        return is_reference
    return np.asarray(np.arange(len(cells)) == largest_class_with_claims(cell_totals))


def _reference_cells_with_claims(
    term: TermKey, model_terms: Collection[frozenset[str]], cells: Array, is_default: Array, cell_totals: ClassTotals
) -> Array:
    """Return a mask of the cells of an interaction that have no coefficient, chosen to have claims where possible.

    These reference cells determine the lower-order terms, so a claim-free one would take those to infinity with it.
    If one of the default reference cells is claim-free, Gram-Schmidt orthogonalisation picks cells whose rows span the
    design of the lower-order terms. It prefers cells with claims, and among them the default ones.
    """
    if cell_totals.response[is_default].all() or len(cells) > limits.JOINT_COEFFICIENTS:
        return is_default
    indicators = []
    for lower_term in model_terms:
        if lower_term < frozenset(term):
            positions = [term.index(name) for name in lower_term]
            lower_cells, _ = group_rows(list(cells[:, positions].T), len(cells))
            indicators.append(lower_cells[:, None] == np.arange(lower_cells.max() + 1))
    lower_design = np.hstack(indicators).astype(float)
    has_claims = cell_totals.response > 0
    is_reference = np.zeros(len(cells), dtype=bool)
    orthonormal_rows = np.zeros((0, lower_design.shape[1]))
    for cell in np.lexsort((~is_default, ~has_claims)):
        residual = lower_design[cell] - (orthonormal_rows @ lower_design[cell]) @ orthonormal_rows
        if residual @ residual > _RANK_TOLERANCE:
            is_reference[cell] = True
            orthonormal_rows = np.vstack([orthonormal_rows, residual / np.linalg.norm(residual)])
    return is_reference


def exposures_by_level(
    factor_names: Iterable[str], variables: Mapping[str, Term], totals: MarginalTotals
) -> dict[str, Array]:
    """Return, for each of these factors, the exposure of each of its levels."""
    return {name: totals.by_level(name, len(variables[name].levels))[0] for name in factor_names}


def largest_class_with_claims(totals: ClassTotals) -> int:
    """Return the index of the class with the most exposure, among those that have claims."""
    # The shares are rounded so that a tie does not depend on the order of the rows.
    shares = np.round(totals.exposure / totals.exposure.sum(), 11)
    return int(np.argmax(np.where(totals.response > 0, shares, -1)))
