"""A rate table: a figure for each combination of the rows of its keys, which may be a formula in some numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.records import UNSEEN, Covariates
from ratefit.plan.columns import ColumnReading, InputColumn
from ratefit.terms.base import Curve, Term
from ratefit.terms.lookup import LevelLookup

NO_ROW = -1


@dataclass(frozen=True, eq=False)
class TableKey:
    """How one variable with levels picks a table's rows. Several levels may share a row."""

    term: Term
    row_by_code: Array  # the row of each code, and last that of a new level
    reading: ColumnReading

    def row(self, code: int | None) -> int:
        return NO_ROW if code is None else int(self.row_by_code[code])

    @cached_property
    def first_codes(self) -> Array:
        """For each row, a code that stands for it."""
        codes = np.append(np.arange(len(self.row_by_code) - 1), UNSEEN)
        first = np.zeros(self.row_by_code.max() + 2, dtype=np.intp)
        first[self.row_by_code[::-1]] = codes[::-1]
        return first

    @cached_property
    def lookup(self) -> LevelLookup:
        return self.term.lookup(self.reading.roles.on_missing == "level")

    @cached_property
    def input_column(self) -> InputColumn:
        if self.lookup.match_by == "label":
            return self.reading.input_column(self.term.column, "text")
        source = self.reading.numeric_input_column(self.term)
        return source._replace(read_as=self.lookup.match_by) if self.lookup.match_by in ("year", "month") else source

    @property
    def coordinates(self) -> tuple[InputColumn, ...]:
        """The columns that place a new level on a map, if it has one."""
        return tuple(
            self.reading.input_column(each, "number") for each in self.term.coordinates if self.lookup.area_map
        )


class PiecewisePolynomial(NamedTuple):
    """A number in a formula. In each piece of its range, the formula is in its distance from the piece's origin."""

    term: Term
    input_column: InputColumn
    curve: Curve

    @classmethod
    def from_term(cls, term: Term, reading: ColumnReading) -> "PiecewisePolynomial":
        curve = term.curve
        assert curve is not None
        return cls(term, reading.numeric_input_column(term), curve)

    @property
    def origins(self) -> Sequence[float]:
        return self.curve.starts or [self.curve.origin]

    @property
    def cuts(self) -> Sequence[float]:
        return self.origins[1:]

    @property
    def shape(self) -> tuple[int, int]:
        """Its numbers of pieces and of powers."""
        return len(self.origins), 4 if self.curve.starts else 2

    def locate(self, risks: Covariates) -> tuple[Array | int, Array]:
        """Return each row's piece, and its distance from that piece's origin."""
        x = risks.values[self.term.name]
        x = np.log(x) if self.curve.is_logarithmic else x
        piece = np.searchsorted(self.cuts, x, side="right") if self.cuts else 0
        return piece, x - np.take(self.origins, piece)


@dataclass(frozen=True, eq=False)
class RateTable:
    """A figure for each listed combination of the keys' rows.

    With `polynomials`, each figure is a formula, and `values` has an axis of pieces and one of powers for each.
    """

    name: str
    keys: tuple[TableKey, ...]
    polynomials: tuple[PiecewisePolynomial, ...]
    cells: Array  # the rows of the keys that it lists
    values: Array  # by cell; NaN where there is no rate. In a product, a formula gives the log of the relativity.
    drifts: tuple[Array, ...] = ()  # each is shaped like the values: see `Part`
    has_fixed: bool = False  # some of its figures were set by hand

    @property
    def dimensions(self) -> list[TableKey | PiecewisePolynomial]:
        return [*self.keys, *self.polynomials]

    @property
    def variables(self) -> frozenset[str]:
        return frozenset(side.term.name for side in self.dimensions)

    def labels(self) -> Iterator[list[str]]:
        """Yield the levels that name each cell. A row that several levels share is named like `North and 2 more`."""
        names = []
        for key in self.keys:
            labels = [*key.term.levels, *(f"(area {n + 1})" for n in range(key.term.code_count - len(key.term.levels)))]
            sharing = np.bincount(key.row_by_code[: len(key.term.levels)] + 1, minlength=len(key.first_codes) + 1)[
                1:
            ].tolist()
            first = [labels[code] if code >= 0 else "(no level)" for code in key.first_codes.tolist()]
            names.append(
                [f"{label} and {n - 1} more" if n > 1 else label for label, n in zip(first, sharing, strict=True)]
            )
        for cell in self.cells.tolist():
            yield [own[row] for own, row in zip(names, cell, strict=True)]

    def by_class(self, figures: Array, classes: Covariates) -> Array:
        """Return the figure or the formula of each class, or NaN if the table does not list it."""
        if not self.keys:
            return np.broadcast_to(figures, (classes.class_count, *figures.shape[1:]))
        return _with_no_rate(figures).take(self._cell_of(classes), axis=0)

    def evaluate(self, figures: Array, risks: Covariates) -> Array:
        """Return each row's figure, with any formula worked out. `figures` are the values or one of the drifts."""
        cell = self._cell_of(risks).take(risks.classes) if self.keys else 0
        return _horner(_with_no_rate(figures), (cell,), [each.locate(risks) for each in self.polynomials])

    def _cell_of(self, classes: Covariates) -> Array:
        """Return the cell of each class, or -1."""
        if len(self.keys) == 1:
            (key,) = self.keys
            return pd.Index(self.cells[:, 0]).get_indexer(pd.Index(key.row_by_code)).take(classes.codes[key.term.name])
        listed, wanted = np.zeros(len(self.cells), dtype=np.int64), np.zeros(classes.class_count, dtype=np.int64)
        for key, rows in zip(self.keys, self.cells.T, strict=True):
            count = int(key.row_by_code.max()) + 2
            listed = listed * count + rows + 1
            wanted = wanted * count + key.row_by_code.take(classes.codes[key.term.name]) + 1
        return np.asarray(pd.Index(listed).get_indexer(pd.Index(wanted)))


def _with_no_rate(figures: Array) -> Array:
    """Return the figures with NaN after the last, for the cell -1."""
    return np.concatenate([figures, np.full((1, *figures.shape[1:]), np.nan)])


def _horner(coefficients: Array, index: tuple[Array | int, ...], located: Sequence[tuple[Array | int, Array]]) -> Array:
    """Return the polynomial at each row by Horner's scheme, one number after another."""
    if not located:
        return np.asarray(coefficients[index])
    (piece, distance), *rest = located
    *lower, highest = range(coefficients.shape[len(index) + 1])
    total = _horner(coefficients, (*index, piece, highest), rest)
    for power in reversed(lower):
        total = total * distance + _horner(coefficients, (*index, piece, power), rest)
    return total


def all_cells(keys: Sequence[TableKey]) -> Array:
    """Return all combinations of the rows of some keys."""
    if not keys:
        return np.zeros((1, 0), dtype=np.intp)
    rows = [np.unique(key.row_by_code[key.row_by_code != NO_ROW]) for key in keys]
    return np.transpose([each.ravel() for each in np.meshgrid(*rows, indexing="ij")])


def representative_classes(keys: Sequence[TableKey], cells: Array) -> Covariates:
    """Return a class that stands for each cell."""
    codes = {key.term.name: key.first_codes[rows] for key, rows in zip(keys, cells.T, strict=True)}
    return Covariates.from_classes(len(cells), codes)
