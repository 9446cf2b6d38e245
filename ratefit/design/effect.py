"""An effect: the intercept, one term's main effect, or the interaction of several."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from ratefit.arrays import Array
from ratefit.data.records import Covariates
from ratefit.terms.base import Term
from ratefit.terms.prior import Prior, TableAxis, cell_indices

TermKey = tuple[str, ...]  # an effect, by the names of its variables

INTERCEPT = "intercept"
_LOOKUP = 2**16  # combinations of levels, up to which a table beats a search
NO_SLOT = -1  # the slot of a cell that has no coefficient of its own


def term_name(term: TermKey) -> str:
    return ":".join(term) or INTERCEPT


@dataclass(frozen=True, eq=False)
class Effect:
    """It has a cell for each observed combination of its terms' levels, and some cells have a slot.

    Each slot holds one coefficient per column of the terms' bases: just one, unless there is a spline. A penalised
    effect has a cell for every combination of its axes' rows instead, and adds nothing to a record outside them.
    """

    terms: tuple[Term, ...]
    cells: Array  # a row of level codes per cell, sorted
    slots: Array
    first_column: int  # the position of its first coefficient
    axes: tuple[TableAxis, ...] = ()  # if it is penalised, one for each factor
    prior: Prior | None = None  # only a fit needs it, so a model file does not keep it
    is_sparse: bool = False  # it has too many coefficients for a dense matrix, and is eliminated first

    @property
    def is_penalised(self) -> bool:
        return bool(self.axes or self.prior)

    @cached_property
    def key(self) -> TermKey:
        return tuple(term.name for term in self.terms)

    @property
    def name(self) -> str:
        return term_name(self.key)

    @cached_property
    def factors(self) -> list[Term]:
        """The terms that have levels."""
        return [term for term in self.terms if term.levels]

    @cached_property
    def axis_labels(self) -> list[Sequence[str]]:
        """The labels of its rows along each factor."""
        return [axis.labels for axis in self.axes] or [factor.levels for factor in self.factors]

    @property
    def is_table(self) -> bool:
        """Each coefficient is the effect of a cell, with no number to multiply it."""
        return len(self.factors) == len(self.terms)

    @cached_property
    def basis_size(self) -> int:
        return prod(len(term.basis_labels) for term in self.terms)

    @cached_property
    def size(self) -> int:
        return int((self.slots != NO_SLOT).sum()) * self.basis_size

    @property
    def empty_cell_count(self) -> int:
        """Combinations of levels that it cannot price."""
        return prod(map(len, self.axis_labels)) - len(self.cells)

    @property
    def columns(self) -> slice:
        return slice(self.first_column, self.first_column + self.size)

    def find_cells(self, codes: Mapping[str, Array], size: int) -> Array:
        """The cell of each combination of levels, or -1 if it was not observed."""
        if self.axes:
            return cell_indices(self.axes, [codes[factor.name] for factor in self.factors])
        known, wanted = np.zeros(len(self.cells), dtype=np.int64), np.zeros(size, dtype=np.int64)
        for position, factor in enumerate(self.factors):
            known = known * (len(factor.levels) + 1) + self.cells[:, position] + 1
            wanted = wanted * (len(factor.levels) + 1) + codes[factor.name] + 1
        if known[-1] < _LOOKUP:
            table = np.full(known[-1] + 2, -1)
            table[known] = np.arange(len(known))
            return table.take(wanted, mode="clip")
        cell = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        return np.where(known[cell] == wanted, cell, -1)

    def find_slots(self, codes: Mapping[str, Array], size: int) -> Array:
        """The slot of each combination of levels. One that has none gets the number after the last."""
        known = [len(axis.row_by_code) for axis in self.axes] or [len(factor.levels) for factor in self.factors]
        shape = [each + 2 for each in known]  # with a code on either side, for levels that were not seen
        if prod(shape) >= min(size, _LOOKUP):
            return self._slot_of(codes, size)
        every = dict(zip((each.name for each in self.factors), np.indices(shape).reshape(len(shape), -1), strict=True))
        place: Array | int = 0
        for name, side in zip(every, shape, strict=True):
            own = np.minimum(codes[name], side - 2, dtype=np.intp)
            place = np.add(own, place * side + 1, out=own)
        return self._slot_of({name: each - 1 for name, each in every.items()}, prod(shape)).take(place, mode="wrap")

    def _slot_of(self, codes: Mapping[str, Array], size: int) -> Array:
        count = self.size // self.basis_size
        return np.append(np.where(self.slots == NO_SLOT, count, self.slots), count).take(self.find_cells(codes, size))

    def label(self, cell: int, points: Sequence[str] = ()) -> str:
        """A cell's levels, and a basis label for each term, joined in the order that the effect is written."""
        levels = (labels[row] for labels, row in zip(self.axis_labels, self.cells[cell].tolist(), strict=True))
        at = points or [""] * len(self.terms)
        parts = (next(levels) if term.levels else point for term, point in zip(self.terms, at, strict=True))
        return ":".join(filter(None, parts))

    def labels(self) -> list[str]:
        points = list(product(*(term.basis_labels for term in self.terms)))
        return [self.label(cell, at) for cell in np.flatnonzero(self.slots != NO_SLOT).tolist() for at in points]

    def basis_columns(self, risks: Covariates) -> list[Array | None]:
        """What multiplies a slot's coefficients in each row; None stands for 1."""
        columns: list[Array | None] = [None]
        for basis in (term.basis(risks) for term in self.terms):
            columns = [b if a is None else a if b is None else a * b for a in columns for b in basis]
        return columns
