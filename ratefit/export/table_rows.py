"""This module lays out the rows of one rate table's CSV file: the labels and ranges that find a row, and its value.

A key's row in a `RateTable` may stand for several labels of the data, and the file has a line for each of those.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby, pairwise, product
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.export.csv_text import CsvRow
from ratefit.export.exported_plan import ExportedPlan
from ratefit.io.parse.dates import iso_date, to_days
from ratefit.plan.columns import InputColumn
from ratefit.plan.rate_table import NO_ROW, PiecewisePolynomial, RateTable, TableKey
from ratefit.tariff.tables.classes import unique_column_names
from ratefit.values import plain_number


class SpecialLabels(NamedTuple):
    """The labels such as `(any other)`, `(empty)` and `(area 1)`, for rows that stand for no one label of the data."""

    bracket_count: int  # more than any label of that form in the data has, so that the two cannot be confused

    @classmethod
    def from_plan(cls, exported: ExportedPlan) -> "SpecialLabels":
        keys = [key for peril in exported.values() for table in peril.tables for key in table.keys]
        labels = {label for key in keys for label in key.lookup.codes}
        lookalikes = (re.fullmatch(r"(\(+)(any other|empty|area \d+)\)+", label) for label in labels)
        return cls(1 + max((len(match[1]) for match in lookalikes if match), default=0))

    def format(self, words: str) -> str:
        return "(" * self.bracket_count + words + ")" * self.bracket_count


class KeyEntry(NamedTuple):
    """One label or band of a key, as the file writes it."""

    position: int  # its place in the order of the file
    cells: CsvRow


KeyEntries = Mapping[int, list[KeyEntry]]  # the entries of a key, by their row of the rate table


class Headings(NamedTuple):
    """The column names of one table's file."""

    keys: list[str]
    symbols: list[str]  # the name that stands for each numeric variable in a formula
    values: list[str]  # the column of the relativity, addition or log-odds, and then those of the drifts


def table_headings(table: RateTable, value_columns: list[str]) -> Headings:
    """Return a table's headings. A variable has the name of its data column, unless that is ambiguous or taken."""
    columns = [dimension.input_column.column for dimension in table.dimensions]
    names = [
        column if columns.count(column) == 1 else dimension.term.name
        for column, dimension in zip(columns, table.dimensions, strict=True)
    ]
    key_count = len(table.keys)
    symbols = [formula_symbol(name, number) for number, name in enumerate(names[key_count:], 1)]
    unique_names = unique_column_names(
        [*names[:key_count], *symbols], ("from", "to", "group", "class", "rate_class", *value_columns)
    )
    return Headings(unique_names[:key_count], unique_names[key_count:], value_columns)


def formula_symbol(name: str, number: int) -> str:
    """Return `name` if it can stand for a variable in a formula, and otherwise x1, x2 and so on by `number`."""
    return name if re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and name not in ("exp", "ln") else f"x{number}"


def key_entries(key: TableKey, heading: str, is_one_way: bool, special_labels: SpecialLabels) -> KeyEntries:
    """Return the entries of a key: its labels or bands, any areas, an empty cell and any other value, if priced."""
    lookup = key.lookup
    levels = key.term.levels
    coded_cells: list[tuple[int | None, CsvRow]]
    if lookup.match_by == "band":
        coded_cells = list(_band_cells(key, heading, is_one_way))
    else:
        coded_cells = [(code, {heading: label}) for label, code in lookup.codes.items()]
    if is_one_way and any(code is not None and levels[code] != label for label, code in lookup.codes.items()):
        coded_cells = [(code, cells | {"group": None if code is None else levels[code]}) for code, cells in coded_cells]
    if lookup.area_map:
        for area in range(len(lookup.area_map.centres)):
            coded_cells.append((len(levels) + area, {heading: special_labels.format(f"area {area + 1}")}))
    if lookup.empty_code != lookup.unlisted_code:
        coded_cells.append((lookup.empty_code, {heading: special_labels.format("empty")}))
    coded_cells.append((lookup.unlisted_code, {heading: special_labels.format("any other")}))

    entries = defaultdict[int, list[KeyEntry]](list)
    for position, (code, cells) in enumerate(coded_cells):
        if key.row(code) != NO_ROW:
            if key.zone_by_row:
                cells = cells | {"rate_class": key.zone_by_row[key.row(code)]}
            entries[key.row(code)].append(KeyEntry(position, cells))
    return entries


def _band_cells(key: TableKey, heading: str, is_one_way: bool) -> Iterator[tuple[int | None, CsvRow]]:
    """Yield the level code and the cells of each band. Neighbouring bands that share a row are written as one."""
    edges = [-np.inf, *key.lookup.cuts, np.inf]
    codes = list(key.lookup.codes.values())
    for _, neighbours in groupby(range(len(codes)), lambda band: key.row(codes[band])):
        bands = list(neighbours)
        low = format_bound(key.input_column, edges[bands[0]])
        high = format_bound(key.input_column, edges[bands[-1] + 1])
        if len(bands) == len(codes):
            label = "any"
        elif bands[0] == 0:
            label = f"<{high}"
        elif bands[-1] == len(codes) - 1:
            label = f">={low}"
        else:
            label = f"{low}-<{high}"
        yield codes[bands[0]], {heading: label} | _range_cells(heading, is_one_way, low, high)


def table_rows(table: RateTable, entries: Sequence[KeyEntries], headings: Headings, is_product: bool) -> list[CsvRow]:
    """Return a row for each combination of the keys' entries and the polynomials' pieces, in the keys' order."""
    is_one_way = len(table.dimensions) == 1
    piece_ranges = [
        _piece_ranges(polynomial, symbol, is_one_way)
        for polynomial, symbol in zip(table.polynomials, headings.symbols, strict=True)
    ]
    piece_combinations = list(product(*(range(len(ranges)) for ranges in piece_ranges)))
    positioned_rows = []
    for (cell_index, cell), pieces in product(enumerate(table.cells.tolist()), piece_combinations):
        values = _cell_values(table, cell_index, pieces, headings.symbols, is_product)
        value_cells = dict(zip(headings.values, values, strict=True))
        range_cells = [ranges[piece] for ranges, piece in zip(piece_ranges, pieces, strict=True)]
        for combination in product(*(by_row[row] for by_row, row in zip(entries, cell, strict=True))):
            csv_row: CsvRow = {}
            for cells in (*(entry.cells for entry in combination), *range_cells, value_cells):
                csv_row |= cells
            positioned_rows.append(([entry.position for entry in combination], csv_row))
    positioned_rows.sort(key=lambda positioned_row: positioned_row[0])
    return [csv_row for _, csv_row in positioned_rows]


def no_premium_row(table: RateTable, headings: Headings, special_labels: SpecialLabels) -> CsvRow:
    """Return the row with no value, which shows that an unlisted label gets no premium whatever the other keys are."""
    row: CsvRow = {}
    for dimension, heading in zip(table.dimensions, [*headings.keys, *headings.symbols], strict=True):
        if isinstance(dimension, TableKey) and dimension.lookup.match_by != "band":
            row[heading] = special_labels.format("any other")
        else:
            low, high = (format_bound(dimension.input_column, end) for end in (-np.inf, np.inf))
            row |= _range_cells(heading, is_one_way=False, low=low, high=high)
    return row


def format_bound(input_column: InputColumn, value: float) -> str:
    """Return the end of a range as text. A date is given in years, and an infinite one becomes the year 1 or 9999."""
    if input_column.read_as == "number":
        return plain_number(value)
    if np.isfinite(value):
        return iso_date(to_days(value))
    return "0001-01-01" if value < 0 else "9999-12-31"


def _range_cells(heading: str, is_one_way: bool, low: str, high: str) -> CsvRow:
    prefix = "" if is_one_way else f"{heading}_"
    return {f"{prefix}from": low, f"{prefix}to": high}


def _piece_ranges(polynomial: PiecewisePolynomial, symbol: str, is_one_way: bool) -> list[CsvRow]:
    """Return the range of each piece of a polynomial, in the variable's own units and not in their log."""
    cuts = np.exp(polynomial.cuts) if polynomial.curve.is_logarithmic else polynomial.cuts
    edges = [format_bound(polynomial.input_column, edge) for edge in (-np.inf, *cuts, np.inf)]
    return [_range_cells(symbol, is_one_way, low, high) for low, high in pairwise(edges)]


def _cell_values(
    table: RateTable, cell_index: int, pieces: Sequence[int], symbols: Sequence[str], is_product: bool
) -> Sequence[float | str]:
    """Return the value of one cell and then its drifts: as numbers, or as formulas for one piece of each polynomial."""
    layers = [layer[cell_index] for layer in (table.values, *table.drifts)]
    if not table.polynomials:
        return [float(value) for value in layers]
    formula, *drift_formulas = (_formula(coefficients, table.polynomials, pieces, symbols) for coefficients in layers)
    if is_product and formula:
        formula = f"exp({formula})"
    return [formula, *drift_formulas]


def _formula(
    cell_coefficients: Array, polynomials: Sequence[PiecewisePolynomial], pieces: Sequence[int], symbols: Sequence[str]
) -> str:
    """Return one piece of a cell's polynomial as text, such as `0.1 + 0.02 * (age - 30.0)^2`, or "" for no rate."""
    coefficients = cell_coefficients[tuple(index for piece in pieces for index in (piece, slice(None)))]
    if np.isnan(coefficients).any():
        return ""
    distances = list(map(_distance_text, polynomials, pieces, symbols))
    # A formula that is 0 throughout keeps its linear term, so that it still needs a value of each variable.
    powers_to_keep = (1,) * len(polynomials) if not coefficients.any() else None
    terms = [
        _monomial_text(float(coefficient), distances, powers)
        for powers, coefficient in np.ndenumerate(coefficients)
        if coefficient or powers == powers_to_keep
    ]
    return " + ".join(terms).replace(" + -", " - ")


def _distance_text(polynomial: PiecewisePolynomial, piece: int, symbol: str) -> str:
    """Return the text for a variable's distance from the origin of a piece, such as `(ln(value) - 8.5)`."""
    variable = f"ln({symbol})" if polynomial.curve.is_logarithmic else symbol
    origin = float(polynomial.origins[piece])
    if not origin:
        return variable
    return f"({variable} {'-' if origin > 0 else '+'} {abs(origin)!r})"


def _monomial_text(coefficient: float, distances: Sequence[str], powers: Sequence[int]) -> str:
    factors = [repr(coefficient)]
    for distance, power in zip(distances, powers, strict=True):
        if power == 1:
            factors.append(distance)
        elif power > 1:
            factors.append(f"{distance}^{power}")
    return " * ".join(factors)
