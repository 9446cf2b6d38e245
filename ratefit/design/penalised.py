"""Builds the effects of penalised variables: main effects, nested effects, and interactions on coarser axes."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import reduce
from math import prod

import numpy as np

from ratefit import limits
from ratefit.arrays import Array
from ratefit.data.class_totals import ClassTotals
from ratefit.design.effect import NO_SLOT, Effect, TermKey
from ratefit.errors import quoted
from ratefit.notices import Notice, notice
from ratefit.terms.base import Term
from ratefit.terms.prior import Prior, TableAxis


def penalised_main_effects(term: Term, exposure: Array, base: int) -> list[Effect]:
    """Return an effect for each table of a penalised term, given the exposure by level and the base level's code."""
    effects = []
    for table in term.penalised_tables(exposure, base):
        rows = np.arange(len(table.axis.labels))
        slots = rows if table.base is None else np.where(rows == table.base, NO_SLOT, rows - (rows > table.base))
        effects.append(Effect((term,), rows[:, None], slots, 0, (table.axis,), table.prior))
    return effects


def nested_variable(terms: Sequence[Term], model_terms: Collection[frozenset[str]]) -> Term | None:
    """Return the variable that an interaction nests within the others, as `a` with `a:b` nests b; or None.

    All must be credibility factors, and the nested one must have no main effect. A table that is too large to list
    is not nested, and has the coarse axes of any other interaction.
    """
    key = frozenset(term.name for term in terms)
    if len(terms) < 2 or not all(term.has_collective for term in terms):
        return None
    if prod(len(term.levels) for term in terms) > limits.NESTED_CELLS:
        return None
    inner = (term for term in terms if key - {term.name} in model_terms and frozenset([term.name]) not in model_terms)
    return next(inner, None)


def nested_effect(terms: Sequence[Term], inner: Term, observed: ClassTotals) -> Effect:
    """Return a nested random effect, which is independent for each observed combination of levels and 0 for others."""
    shape = [len(term.levels) for term in terms]
    is_observed = np.zeros(shape, dtype=bool)
    is_observed[tuple(observed.codes[term.name] for term in terms)] = True
    slots = np.where(is_observed.ravel(), np.cumsum(is_observed) - 1, NO_SLOT)
    prior = inner.independent_prior(int(is_observed.sum()))
    axes = tuple(TableAxis.from_levels(term.levels) for term in terms)
    return Effect(tuple(terms), np.indices(shape).reshape(len(shape), -1).T, slots, 0, axes, prior, is_nested=True)


def penalised_interaction_size(terms: Sequence[Term], exposures: Mapping[str, Array]) -> int:
    """Return the number of coefficients of a penalised interaction, without forming its prior, which is far larger."""
    row_counts = [len(term.interaction_axis(exposures[term.name])[0].labels) for term in terms if term.levels]
    return prod(row_counts) * prod(len(term.basis_labels) for term in terms)


def penalised_interaction(
    terms: Sequence[Term], exposures: Mapping[str, Array], model_terms: Collection[frozenset[str]]
) -> Effect:
    """Return the interaction of some variables as a random effect, with a coefficient for every cell, observed or not.

    The prior is a tensor product: its basis is the Kronecker product of the bases of the factors' axes, and the
    coordinates in that basis are independent with one variance. Along a factor whose removal leaves one of
    `model_terms`, the table averages to 0, since that lower-order term already holds the average.

    `exposures` gives each factor's exposure by level.
    """
    key = tuple(term.name for term in terms)
    factors = [term for term in terms if term.levels]
    axes = []
    axis_bases = []
    axis_variances = []
    for factor in factors:
        axis, basis = factor.interaction_axis(exposures[factor.name])
        axes.append(axis)
        axis_bases.append(basis)
        # The first column of the basis is the average along this axis. A variance of 0 holds that average at 0.
        is_average_free = frozenset(key) - {factor.name} not in model_terms
        axis_variances.append(np.append(is_average_free, np.ones(len(basis) - 1)))
    shape = [len(axis.labels) for axis in axes]
    cell_count = prod(shape)
    basis_size = prod(len(term.basis_labels) for term in terms)
    variances = reduce(np.kron, [*axis_variances, np.ones(basis_size)])
    prior = Prior((variances,), reduce(np.kron, [*axis_bases, np.eye(basis_size)]))
    cells = np.indices(shape).reshape(len(shape), cell_count).T
    return Effect(tuple(terms), cells, np.arange(cell_count), 0, tuple(axes), prior)


def pooled_level_notices(effects: Sequence[Effect], screened: Collection[TermKey]) -> Iterator[Notice]:
    """Yield a notice for each interaction of credibility factors in which some levels share a row.

    Such a term may be meant to give each combination its own effect, and the sharing defeats that. The pairs that a
    search chose are meant to be coarse, and get no notice.
    """
    for effect in effects:
        if len(effect.terms) < 2 or effect.key in screened or not all(term.has_collective for term in effect.terms):
            continue
        for factor, axis in zip(effect.factors, effect.axes, strict=True):
            if len(axis.labels) < len(factor.levels):
                pooled_count = len(factor.levels) - len(axis.labels) + 1
                yield notice(
                    "nested-levels-pooled",
                    f"in {quoted(effect.name)}, the {pooled_count:,} smallest levels of {quoted(factor.name)} are "
                    "pooled and share their rates, which may be far out for each of them. To give each combination an "
                    f"effect of its own, add a column to the data that joins {' and '.join(effect.key)}, and use it "
                    "with `credibility: true` in place of this term.",
                )
