"""Defines an effect: the columns of a design that belong to the intercept, a main effect or an interaction."""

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

TermKey = tuple[str, ...]  # the names of an effect's variables; empty for the intercept

INTERCEPT = "intercept"
NO_SLOT = -1  # the slot of a cell that has no coefficient, such as a base level
_MAX_LOOKUP_SIZE = 2**16  # combinations of levels, below which a lookup table is quicker than a search


def term_name(term: TermKey) -> str:
    """Return the name of an effect as a config writes it, such as `age:region`."""
    return ":".join(term) or INTERCEPT


@dataclass(frozen=True, eq=False)
class Effect:
    """One block of consecutive coefficients in a linear predictor.

    An effect has a cell for each observed combination of its factors' levels. The cells that have coefficients are
    numbered from 0, and that number is the cell's slot. A slot holds `basis_size` coefficients: one, unless a term is
    a spline. So coefficient j of slot s is in column `first_column` + s * `basis_size` + j.

    A penalised effect instead has a cell for every combination of the rows of its `axes`, observed or not. It adds
    nothing to the predictor of a record that falls outside them, or in a cell that a nested effect did not observe.

    Attributes:
        terms: The variables of the effect, in the order that the config writes them.
        cells: The level codes, or the rows of `axes`, of each cell. Sorted, and of shape (cells, factors).
        slots: The slot of each cell, or `NO_SLOT`.
        first_column: The position of the first coefficient among those of the parameter.
        axes: An axis for each factor if the effect is penalised, and otherwise empty.
        prior: The prior of a penalised effect. Only a fit needs it, so a model file does not store it.
        is_sparse: Whether the effect has too many coefficients for a dense matrix, and is eliminated first by a Schur
            complement.
        is_nested: Whether it is a nested random effect, in which each observed cell has an independent coefficient.
    """

    terms: tuple[Term, ...]
    cells: Array
    slots: Array
    first_column: int
    axes: tuple[TableAxis, ...] = ()
    prior: Prior | None = None
    is_sparse: bool = False
    is_nested: bool = False

    @property
    def is_penalised(self) -> bool:
        return bool(self.axes or self.prior)

    @property
    def is_reducible(self) -> bool:
        """Whether it is a curve or a two-way table, whose prior leaves only a few of its directions free to move."""
        if not (self.prior and self.is_table and self.prior.basis is not None):
            return False
        return bool(self.prior.difference_count) or len(self.terms) > 1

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
        """The labels to which each factor's column of `cells` refers."""
        return [axis.labels for axis in self.axes] or [factor.levels for factor in self.factors]

    @property
    def is_table(self) -> bool:
        """Whether all the terms are factors, so that no number multiplies a cell's coefficient."""
        return len(self.factors) == len(self.terms)

    @cached_property
    def basis_size(self) -> int:
        """The number of coefficients in each slot."""
        return prod(len(term.basis_labels) for term in self.terms)

    @cached_property
    def size(self) -> int:
        """The number of coefficients."""
        return int((self.slots != NO_SLOT).sum()) * self.basis_size

    @property
    def slot_count(self) -> int:
        return self.size // self.basis_size

    @property
    def empty_cell_count(self) -> int:
        """The number of combinations of levels that were not observed, and so cannot be priced."""
        return prod(map(len, self.axis_labels)) - len(self.cells)

    @property
    def columns(self) -> slice:
        """The positions of the effect's coefficients among those of the parameter."""
        return slice(self.first_column, self.first_column + self.size)

    def find_cells(self, codes: Mapping[str, Array], size: int) -> Array:
        """Return the cell of each of `size` combinations of level codes, or -1 for one that has no cell."""
        if self.axes:
            return cell_indices(self.axes, [codes[factor.name] for factor in self.factors])
        # Each combination becomes one mixed-radix number, in which the digit 0 is that of `UNSEEN`.
        cell_keys = np.zeros(len(self.cells), dtype=np.int64)
        query_keys = np.zeros(size, dtype=np.int64)
        for position, factor in enumerate(self.factors):
            radix = len(factor.levels) + 1
            cell_keys = cell_keys * radix + self.cells[:, position] + 1
            query_keys = query_keys * radix + codes[factor.name] + 1
        if cell_keys[-1] < _MAX_LOOKUP_SIZE:
            cell_by_key = np.full(cell_keys[-1] + 2, -1)
            cell_by_key[cell_keys] = np.arange(len(cell_keys))
            return cell_by_key.take(query_keys, mode="clip")
        cells = np.minimum(np.searchsorted(cell_keys, query_keys), len(cell_keys) - 1)
        return np.where(cell_keys[cells] == query_keys, cells, -1)

    def find_slots(self, codes: Mapping[str, Array], size: int) -> Array:
        """Return the slot of each of `size` combinations of level codes, or `slot_count` for one that has no slot.

        Where fewer combinations are possible than are asked for, the slots of all of them are tabulated first.
        """
        code_counts = [len(axis.row_by_code) for axis in self.axes] or [len(factor.levels) for factor in self.factors]
        # The table has an extra code at either end of each axis, for levels that the fit did not see.
        shape = [count + 2 for count in code_counts]
        if prod(shape) >= min(size, _MAX_LOOKUP_SIZE):
            return self._search_slots(codes, size)
        names = [factor.name for factor in self.factors]
        all_codes = dict(zip(names, np.indices(shape).reshape(len(shape), -1) - 1, strict=True))
        positions: Array | int = 0
        for name, length in zip(names, shape, strict=True):
            capped_codes = np.minimum(codes[name], length - 2, dtype=np.intp)
            positions = np.add(capped_codes, positions * length + 1, out=capped_codes)
        return self._search_slots(all_codes, prod(shape)).take(positions, mode="wrap")

    def _search_slots(self, codes: Mapping[str, Array], size: int) -> Array:
        # The appended entry is that of the cell -1.
        slot_by_cell = np.append(np.where(self.slots == NO_SLOT, self.slot_count, self.slots), self.slot_count)
        return slot_by_cell.take(self.find_cells(codes, size))

    def label(self, cell: int, points: Sequence[str] = ()) -> str:
        """Return a cell's levels joined by colons, in the order of the terms.

        `points` has a label for each term. That of a continuous term, such as a spline's knot, goes in its place.
        """
        levels = (labels[row] for labels, row in zip(self.axis_labels, self.cells[cell].tolist(), strict=True))
        points = points or [""] * len(self.terms)
        parts = (next(levels) if term.levels else point for term, point in zip(self.terms, points, strict=True))
        return ":".join(filter(None, parts))

    def labels(self) -> list[str]:
        """Return the label of each coefficient."""
        basis_labels = list(product(*(term.basis_labels for term in self.terms)))
        cells_with_slots = np.flatnonzero(self.slots != NO_SLOT).tolist()
        return [self.label(cell, points) for cell in cells_with_slots for points in basis_labels]

    def basis_columns(self, risks: Covariates) -> list[Array | None]:
        """Return what multiplies each of a slot's coefficients in every row. None stands for a column of ones.

        The columns are the row-wise tensor product of the terms' bases.
        """
        columns: list[Array | None] = [None]
        for term in self.terms:
            basis = term.basis(risks)
            columns = [_multiply(column, term_column) for column in columns for term_column in basis]
        return columns


def _multiply(left: Array | None, right: Array | None) -> Array | None:
    """Return the product of two columns, where None stands for a column of ones."""
    if left is None:
        return right
    return left if right is None else left * right
