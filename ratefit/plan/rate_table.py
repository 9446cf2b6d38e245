"""A rate table gives a value, such as a relativity, for each combination of some rating variables.

A variable with levels is a *key* of the table, and maps each level to a *row*. Several levels may share a row. A *cell*
is a combination of one row from each key. If the table also has numeric variables, the value of a cell is a piecewise
polynomial in them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.records import UNSEEN, Covariates
from ratefit.errors import RatefitError, counted, quoted
from ratefit.plan.columns import ColumnReading, InputColumn
from ratefit.terms.base import Curve, Term
from ratefit.terms.lookup import LevelLookup

NO_ROW = -1  # the row of a level that has no rate
BOUND_TOLERANCE = 1e-13  # the share by which floating-point error may take a relativity past a bound
_LINEAR_COEFFICIENT_COUNT = 2
_CUBIC_COEFFICIENT_COUNT = 4


@dataclass(frozen=True, eq=False)
class TableKey:
    """The mapping from the levels of one rating variable to the rows of a rate table."""

    term: Term
    row_by_code: Array  # indexed by level code; the last entry is for a new level, whose code is UNSEEN (-1)
    reading: ColumnReading
    zone_by_row: Sequence[str] = ()  # the name of each row's zone, if the levels are grouped into zones

    @classmethod
    def with_row_per_level(cls, term: Term, reading: ColumnReading, prices_new_levels: bool) -> "TableKey":
        """Return a key whose rows are the level codes, followed by a row for a new level if that is priced."""
        new_level_row = term.code_count if prices_new_levels else NO_ROW
        return cls(term, np.append(np.arange(term.code_count), new_level_row), reading)

    def row(self, code: int | None) -> int:
        """Return the row of a level code. The code None, for a value that is refused, has `NO_ROW`."""
        return NO_ROW if code is None else int(self.row_by_code[code])

    @cached_property
    def first_codes(self) -> Array:
        """The first level code in each row, which represents that row. The last entry is for `NO_ROW`."""
        codes = np.append(np.arange(len(self.row_by_code) - 1), UNSEEN)
        first_codes = np.zeros(self.row_by_code.max() + 2, dtype=np.intp)
        # The last assignment to an index wins, so assigning in reverse keeps the first code.
        first_codes[self.row_by_code[::-1]] = codes[::-1]
        return first_codes

    def row_labels(self) -> list[str]:
        """Return a label for each row. A row that several levels share has a label like `North and 2 more`."""
        levels = self.term.levels
        area_count = self.term.code_count - len(levels)
        code_labels = [*levels, *(f"(area {number})" for number in range(1, area_count + 1))]
        # Rows are shifted by 1 because `bincount` does not accept NO_ROW.
        level_counts = np.bincount(self.row_by_code[: len(levels)] + 1, minlength=len(self.first_codes) + 1)[1:]
        labels = []
        for code, level_count in zip(self.first_codes.tolist(), level_counts.tolist(), strict=True):
            label = code_labels[code] if code >= 0 else "(no level)"
            labels.append(f"{label} and {level_count - 1} more" if level_count > 1 else label)
        return labels

    @cached_property
    def lookup(self) -> LevelLookup:
        """The rules by which a policy's value finds its level."""
        return self.term.lookup(self.reading.roles.on_missing == "level")

    @cached_property
    def input_column(self) -> InputColumn:
        if self.lookup.match_by == "label":
            return self.reading.input_column(self.term.column, "text")
        input_column = self.reading.numeric_input_column(self.term)
        if self.lookup.match_by in ("year", "month"):
            return input_column._replace(read_as=self.lookup.match_by)
        return input_column

    @property
    def coordinates(self) -> tuple[InputColumn, ...]:
        """The columns that place a new level on the map of a spatial term. Other terms have none."""
        if not self.lookup.area_map:
            return ()
        return tuple(self.reading.input_column(column, "number") for column in self.term.coordinates)


class _PiecePosition(NamedTuple):
    """Where each policy lies on a piecewise polynomial."""

    piece: Array | int
    distance: Array  # from the origin of that piece


class PiecewisePolynomial(NamedTuple):
    """A numeric variable of a rate table: a slope, with one linear piece, or a spline, with cubic pieces.

    Within a piece, the table's value is a polynomial in x - origin, where x is the variable or its log. The
    coefficients are in `RateTable.values`.
    """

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
        """The point from which each piece measures x."""
        return self.curve.starts or [self.curve.origin]

    @property
    def cuts(self) -> Sequence[float]:
        """The boundaries between the pieces."""
        return self.origins[1:]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of pieces, and the number of coefficients in a piece."""
        return len(self.origins), _CUBIC_COEFFICIENT_COUNT if self.curve.starts else _LINEAR_COEFFICIENT_COUNT

    def locate(self, covariates: Covariates) -> _PiecePosition:
        """Return each policy's piece, and its distance from the origin of that piece."""
        x = covariates.values[self.term.name]
        if self.curve.is_logarithmic:
            x = np.log(x)
        piece = np.searchsorted(self.cuts, x, side="right") if self.cuts else 0
        return _PiecePosition(piece, x - np.take(self.origins, piece))


@dataclass(frozen=True, eq=False)
class RateTable:
    """A value, or a piecewise polynomial, for each listed combination of the rows of some keys.

    Attributes:
        cells: The listed combinations, of shape (cells, keys). A policy in any other combination has no rate.
        values: The value of each cell, or NaN for no rate. The shape is (cells,), followed by (pieces, powers) for each
            polynomial, with powers from 0 up. In a `PRODUCT` part, a polynomial gives the log of the relativity.
        drifts: An array shaped like `values` for each null direction. See `Part`.
        has_fixed: Whether the user fixed any of the values.
        bounds: The selected minimum and maximum of each cell's relativity, of shape (2, cells), or None for no bounds.
    """

    name: str
    keys: tuple[TableKey, ...]
    polynomials: tuple[PiecewisePolynomial, ...]
    cells: Array
    values: Array
    drifts: tuple[Array, ...] = ()
    has_fixed: bool = False
    bounds: Array | None = None

    @property
    def dimensions(self) -> list[TableKey | PiecewisePolynomial]:
        return [*self.keys, *self.polynomials]

    @property
    def variables(self) -> frozenset[str]:
        return frozenset(dimension.term.name for dimension in self.dimensions)

    def with_reading(self, reading: ColumnReading) -> "RateTable":
        keys = tuple(replace(key, reading=reading) for key in self.keys)
        polynomials = tuple(PiecewisePolynomial.from_term(polynomial.term, reading) for polynomial in self.polynomials)
        return replace(self, keys=keys, polynomials=polynomials)

    def relativities(self, covariates: Covariates) -> Array:
        """Return each policy's relativity from a table of a product, or NaN where it has none."""
        if self.polynomials:
            return np.exp(self.evaluate(self.values, covariates))
        return self.by_class(self.values, covariates).take(covariates.class_by_row)

    def cell_by_row(self, covariates: Covariates) -> Array:
        """Return the index in `cells` of each policy, or -1 for one that the table does not list."""
        if not self.keys:
            return np.zeros(len(covariates), dtype=np.intp)
        return self.find_cells(covariates).take(covariates.class_by_row)

    def rounded(self, decimals: int) -> "RateTable":
        """Return the table with each value at the nearest multiple of 10^-decimals that lies within its bounds."""
        values = self.values.round(decimals) + 0.0  # Adding 0.0 turns -0.0 into 0.0.
        if self.bounds is None:
            return replace(self, values=values)
        lower, upper = self.bounds
        scale = 10.0**decimals
        lowest = np.ceil(lower * scale * (1 - BOUND_TOLERANCE)) / scale
        highest = np.floor(upper * scale * (1 + BOUND_TOLERANCE)) / scale
        if (is_impossible := (lowest > highest) & ~np.isnan(values)).any():
            cell = int(is_impossible.argmax())
            raise RatefitError(
                f"a relativity of {quoted(self.name)} must be from {lower[cell]:.6g} to {upper[cell]:.6g}, and no "
                f"number with {counted(decimals, 'decimal')} is. Keep more digits, or widen its bounds."
            )
        return replace(self, values=np.clip(values, lowest, highest))

    def labels(self) -> Iterator[list[str]]:
        """Yield, for each cell, the label of its row in each key."""
        labels_by_key = [key.row_labels() for key in self.keys]
        for cell in self.cells.tolist():
            yield [row_labels[row] for row_labels, row in zip(labels_by_key, cell, strict=True)]

    def by_class(self, cell_values: Array, classes: Covariates) -> Array:
        """Return the entry of `cell_values` for each risk class, or NaN for a class that the table does not list.

        `cell_values` is shaped like `values`. Polynomials are not evaluated: their coefficients are returned.
        """
        if not self.keys:
            return np.broadcast_to(cell_values, (classes.class_count, *cell_values.shape[1:]))
        return _append_nan_cell(cell_values).take(self.find_cells(classes), axis=0)

    def evaluate(self, cell_values: Array, covariates: Covariates) -> Array:
        """Return each policy's value, with any polynomials evaluated. `cell_values` is `values` or one of `drifts`."""
        cell = self.cell_by_row(covariates) if self.keys else 0
        positions = [polynomial.locate(covariates) for polynomial in self.polynomials]
        return _horner(_append_nan_cell(cell_values), (cell,), positions)

    def find_cells(self, classes: Covariates) -> Array:
        """Return the index in `cells` of each risk class, or -1 for a class that the table does not list."""
        if len(self.keys) == 1:
            (key,) = self.keys
            cell_by_row = np.full(key.row_by_code.max() + 2, -1)  # The last entry is for NO_ROW.
            cell_by_row[self.cells[:, 0]] = np.arange(len(self.cells))
            return cell_by_row.take(key.row_by_code).take(classes.codes[key.term.name])
        # Each combination of rows is packed into one integer, with a digit for each key. NO_ROW is the digit 0.
        cell_ids = np.zeros(len(self.cells), dtype=np.int64)
        class_ids = np.zeros(classes.class_count, dtype=np.int64)
        for key, rows in zip(self.keys, self.cells.T, strict=True):
            radix = int(key.row_by_code.max()) + 2
            cell_ids = cell_ids * radix + rows + 1
            class_ids = class_ids * radix + key.row_by_code.take(classes.codes[key.term.name]) + 1
        return np.asarray(pd.Index(cell_ids).get_indexer(pd.Index(class_ids)))


def _append_nan_cell(cell_values: Array) -> Array:
    """Return the values with a cell of NaN at the end, so that the index -1 finds no rate."""
    return np.concatenate([cell_values, np.full((1, *cell_values.shape[1:]), np.nan)])


def _horner(coefficients: Array, index: tuple[Array | int, ...], positions: Sequence[_PiecePosition]) -> Array:
    """Evaluate a polynomial in several variables for each policy, by Horner's scheme in one variable after another.

    `index` selects along the leading axes of `coefficients`: the cell, and then a piece and a power for each variable
    that an outer call is handling. `positions` is for the remaining variables.
    """
    if not positions:
        return np.asarray(coefficients[index])
    (piece, distance), *other_positions = positions
    *lower_powers, highest_power = range(coefficients.shape[len(index) + 1])
    total = _horner(coefficients, (*index, piece, highest_power), other_positions)
    for power in reversed(lower_powers):
        total = total * distance + _horner(coefficients, (*index, piece, power), other_positions)
    return total


def all_cells(keys: Sequence[TableKey]) -> Array:
    """Return every combination of the rows of some keys, with shape (cells, keys). No keys give one empty cell."""
    if not keys:
        return np.zeros((1, 0), dtype=np.intp)
    rows_by_key = [np.unique(key.row_by_code[key.row_by_code != NO_ROW]) for key in keys]
    return np.transpose([grid.ravel() for grid in np.meshgrid(*rows_by_key, indexing="ij")])


def representative_classes(keys: Sequence[TableKey], cells: Array) -> Covariates:
    """Return one risk class in each cell, made of the first level in each of the cell's rows."""
    codes = {key.term.name: key.first_codes[rows] for key, rows in zip(keys, cells.T, strict=True)}
    return Covariates.from_classes(len(cells), codes)
