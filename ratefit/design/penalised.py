"""Builds the effects of penalised variables: the tables of a main effect, and interactions on coarser axes."""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from math import prod

import numpy as np

from ratefit import limits
from ratefit.arrays import Array
from ratefit.design.effect import NO_SLOT, Effect, term_name
from ratefit.errors import RatefitError, quoted
from ratefit.terms.base import Term
from ratefit.terms.prior import Prior


def penalised_main_effects(term: Term, exposure: Array, base: int) -> list[Effect]:
    """Return an effect for each table of a penalised term, given the exposure by level and the base level's code."""
    effects = []
    for table in term.penalised_tables(exposure, base):
        rows = np.arange(len(table.axis.labels))
        slots = rows if table.base is None else np.where(rows == table.base, NO_SLOT, rows - (rows > table.base))
        effects.append(Effect((term,), rows[:, None], slots, 0, (table.axis,), table.prior))
    return effects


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
    if cell_count * basis_size > limits.COEFFICIENTS:
        raise RatefitError(
            f"{quoted(term_name(key))} has {cell_count * basis_size:,} coefficients, past the limit of "
            f"{limits.COEFFICIENTS:,}.\nCross fewer variables."
        )
    variances = reduce(np.kron, [*axis_variances, np.ones(basis_size)])
    prior = Prior((variances,), reduce(np.kron, [*axis_bases, np.eye(basis_size)]))
    cells = np.indices(shape).reshape(len(shape), cell_count).T
    return Effect(tuple(terms), cells, np.arange(cell_count), 0, tuple(axes), prior)
