"""The layout of one parameter's coefficients: which term and level each belongs to."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from ratefit import limits
from ratefit.arrays import Array, group_rows
from ratefit.config.spec import Term, term_name
from ratefit.data.records import ClassTotals
from ratefit.data.variables import Factor, Risks, Slope, Variable

BASE = -1  # the slot of a cell that has no coefficient of its own


@dataclass(frozen=True, eq=False)
class TermLayout:
    """A term has a cell for each observed combination of its factors' levels, and some cells have a slot.

    Each slot holds one coefficient per column of the term's slopes: just one, unless there is a spline.
    """

    variables: tuple[Variable, ...]
    cells: Array  # a row of level codes per cell, sorted
    slots: Array
    first: int  # the position of its first coefficient

    @cached_property
    def term(self) -> Term:
        return tuple(variable.name for variable in self.variables)

    @property
    def name(self) -> str:
        return term_name(self.term)

    @cached_property
    def factors(self) -> list[Factor]:
        return [variable for variable in self.variables if isinstance(variable, Factor)]

    @cached_property
    def slopes(self) -> list[Slope]:
        return [variable for variable in self.variables if isinstance(variable, Slope)]

    @cached_property
    def width(self) -> int:
        return prod(len(slope.basis_labels) for slope in self.slopes)

    @cached_property
    def size(self) -> int:
        return int((self.slots != BASE).sum()) * self.width

    def cell_of(self, codes: Mapping[str, Array], size: int) -> Array:
        """The cell of each combination of levels, or -1 if it was not observed."""
        known, wanted = np.zeros(len(self.cells), dtype=np.int64), np.zeros(size, dtype=np.int64)
        for position, factor in enumerate(self.factors):
            known = known * (len(factor.levels) + 1) + self.cells[:, position] + 1
            wanted = wanted * (len(factor.levels) + 1) + codes[factor.name] + 1
        if known[-1] < 2**16:
            table = np.full(known[-1] + 2, -1)
            table[known] = np.arange(len(known))
            return table.take(wanted, mode="clip")
        cell = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        return np.where(known[cell] == wanted, cell, -1)

    def label(self, cell: int, points: Sequence[str] = ()) -> str:
        """A cell's levels, and the slopes' `points`, joined in the order that the term is written."""
        levels, at = iter(self.cells[cell].tolist()), iter(points)
        parts = (each.levels[next(levels)] if isinstance(each, Factor) else next(at, "") for each in self.variables)
        return ":".join(filter(None, parts))

    def labels(self) -> list[str]:
        points = list(product(*(slope.basis_labels for slope in self.slopes)))
        return [self.label(cell, at) for cell in np.flatnonzero(self.slots != BASE).tolist() for at in points]

    def carriers(self, risks: Risks) -> list[Array | None]:
        """What multiplies a slot's coefficients in each row; None stands for 1."""
        columns: list[Array | None] = [None]
        for slope in self.slopes:
            basis = slope.basis(risks.values[slope.name])
            columns = [part if column is None else column * part for column in columns for part in basis]
        return columns


@dataclass(frozen=True, eq=False)
class Layout:
    terms: tuple[TermLayout, ...]  # the intercept first

    @property
    def size(self) -> int:
        return self.terms[-1].first + self.terms[-1].size

    @cached_property
    def labels(self) -> list[tuple[str, str]]:
        return [(term.name, level) for term in self.terms for level in term.labels()]

    @cached_property
    def signature(self) -> tuple[object, ...]:
        """Equal for layouts that give the same design."""
        return tuple((term.term, term.slots.tobytes()) for term in self.terms)

    def unseen(self, risks: Risks) -> Array:
        """Rows in a cell that was not observed."""
        missing = [term.cell_of(risks.codes, risks.class_count) < 0 for term in self.terms]
        return np.asarray(np.any(missing, axis=0)).take(risks.classes)


def lay_out(
    terms: Sequence[Term],
    variables: Mapping[str, Variable],
    classes: ClassTotals,
    bases: Mapping[str, int],
    base_cells: Mapping[Term, Sequence[int]],
    pinned: Collection[str] = (),
) -> Layout:
    """A factor's base level has no coefficient in a term whose remainder is itself in the model.

    `pinned` names the variables of terms with fixed values, whose meaning must not depend on where the claims are.
    """
    present = {frozenset(term) for term in [(), *terms]}
    laid: list[TermLayout] = []
    for term in [(), *terms]:
        factors = [name for name in term if isinstance(variables[name], Factor)]
        totals = classes.over(factors)
        cells = np.array([totals.codes[name] for name in factors], dtype=np.intp).T.reshape(len(totals), len(factors))
        at_base = cells == np.array([bases[name] for name in factors], dtype=np.intp)
        contrasted = np.array([frozenset(term) - {name} in present for name in factors], dtype=bool)
        without = at_base[:, contrasted].any(axis=1)
        if len(factors) == len(term) > 0 and not contrasted.any():
            without = (cells == base_cells[term]).all(axis=1) if term in base_cells else at_base.all(axis=1)
            if term not in base_cells and not totals.claims[without].any():
                without = np.arange(len(cells)) == busiest(totals)
        elif len(factors) == len(term) > 1 and not set(term) & set(pinned) and not totals.claims[without].all():
            lower = [[term.index(name) for name in other] for other in present if other < frozenset(term)]
            without = _references(cells, lower, without, totals.claims > 0)
        slots = np.where(without, BASE, np.cumsum(~without) - 1)
        first = laid[-1].first + laid[-1].size if laid else 0
        laid.append(TermLayout(tuple(variables[name] for name in term), cells, slots, first))
    return Layout(tuple(laid))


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
    return int(np.argmax(np.where(totals.claims > 0, share, -1)))
