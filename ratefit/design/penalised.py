"""The effects of a term that holds a penalised variable: its own tables, or a two-way table on coarser steps."""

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


def main_effects(term: Term, exposure: Array, base: int) -> list[Effect]:
    effects = []
    for axis, prior, own_base in term.penalised_tables(exposure, base):
        rows = np.arange(len(axis.labels))
        slots = rows if own_base is None else np.where(rows == own_base, NO_SLOT, rows - (rows > own_base))
        effects.append(Effect((term,), rows[:, None], slots, 0, (axis,), prior))
    return effects


def penalised_interaction(
    terms: Sequence[Term], exposures: Mapping[str, Array], present: Collection[frozenset[str]]
) -> Effect:
    """Every cell has a coefficient, observed or not.

    Along a variable whose removal leaves a term of the model, the table averages to 0: that term has the average.
    """
    key, axes, bases, varying = tuple(term.name for term in terms), [], [], []
    for term in (each for each in terms if each.levels):
        axis, basis = term.interaction_axis(exposures[term.name])
        axes.append(axis)
        bases.append(basis)
        varying.append(np.append(frozenset(key) - {term.name} not in present, np.ones(len(basis) - 1)))
    shape, width = [len(axis.labels) for axis in axes], prod(len(term.basis_labels) for term in terms)
    if prod(shape) * width > limits.COEFFICIENTS:
        raise RatefitError(
            f"{quoted(term_name(key))} has {prod(shape) * width:,} coefficients, past the limit of "
            f"{limits.COEFFICIENTS:,}.\nCross fewer variables."
        )
    prior = Prior((reduce(np.kron, [*varying, np.ones(width)]),), reduce(np.kron, [*bases, np.eye(width)]))
    cells = np.indices(shape).reshape(len(shape), prod(shape)).T
    return Effect(tuple(terms), cells, np.arange(len(cells)), 0, tuple(axes), prior)
