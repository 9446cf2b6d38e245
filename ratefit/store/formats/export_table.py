"""Read one rate table of an export back from its CSV file. The export's README describes the layout."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.records import UNSEEN
from ratefit.errors import RatefitError, quoted
from ratefit.plan.columns import ColumnReading
from ratefit.plan.part import PRODUCT, VALUE_COLUMN_BY_COMBINE
from ratefit.plan.rate_table import NO_ROW, PiecewisePolynomial, RateTable, TableKey
from ratefit.store.formats.export_csv import ExportRow, read_export_csv
from ratefit.store.formats.export_formula import FormulaVariable, parse_formula, takes_logarithm
from ratefit.terms.base import Term
from ratefit.terms.from_tariff import ANY_OTHER, Range, band_term, curve_term, label_term, map_term, value_term
from ratefit.terms.labels import MISSING
from ratefit.terms.lookup import AreaMap
from ratefit.terms.numeric_column import NumericColumn

_SPECIAL_LABEL = re.compile(r"(\(+)(any other|empty|area \d+)\)+")
_ANY_OFFSET = (1e-6, 1e12)  # the range of an offset, whose table gives no fitted range


class _Key(NamedTuple):
    """A key of the table, and the rows of that key which each row of the file stands for."""

    key: TableKey
    rows_by_line: list[list[int]]


class _Curve(NamedTuple):
    """A numeric variable of the table's formulas, and the pieces that each row of the file stands for."""

    polynomial: PiecewisePolynomial
    symbol: str
    pieces_by_line: list[list[int]]


class ExportTableReader:
    """A reader of one peril's rate tables, which collects the terms that they are looked up by."""

    def __init__(self, folder: Path, reading: ColumnReading) -> None:
        self._folder = folder
        self._reading = reading
        self.terms: dict[str, Term] = {}

    def read(self, index_rows: Sequence[ExportRow], combine: str, drift_columns: Sequence[str]) -> RateTable:
        """Return the table that some rows of `index.csv` describe, with one of them for each of its variables."""
        value_column = VALUE_COLUMN_BY_COMBINE[combine]
        is_formula = [row.choice("match", ("equal", "range", "formula")) == "formula" for row in index_rows]
        key_headings = [row.text("key") for row in index_rows if row.text("match") == "equal"]
        lines = read_export_csv(self._folder, index_rows[0].text("table"), [*key_headings, value_column])
        if not any(line.text(value_column) for line in lines):
            raise index_rows[0].error("table", f"{quoted(index_rows[0].text('table'))} has no rates. Restore its rows.")

        keys, curves = [], []
        for row, has_formula in zip(index_rows, is_formula, strict=True):
            prefix = "" if len(index_rows) == 1 else f"{row.text('key')}_"
            if has_formula:
                curves.append(self._curve(row, lines, prefix, value_column))
            elif row.text("match") == "range":
                keys.append(self._band_key(row, lines, prefix, value_column))
            else:
                keys.append(self._label_key(row, lines, value_column))
        cells, layers = _fill_cells(lines, keys, curves, [value_column, *drift_columns], combine == PRODUCT)
        name = ":".join(row.text("column") for row in index_rows)
        polynomials = tuple(curve.polynomial for curve in curves)
        return RateTable(name, tuple(key.key for key in keys), polynomials, cells, layers[0], tuple(layers[1:]))

    def _register(self, term: Term) -> Term:
        """Return the term under a name that no other way of reading its column has."""
        for number in range(1, len(self.terms) + 2):
            named = replace(term, name=term.column if number == 1 else f"{term.column} ({number})")
            if self.terms.setdefault(named.name, named) == named:
                break
        return named

    def _label_key(self, index_row: ExportRow, lines: Sequence[ExportRow], value_column: str) -> _Key:
        """Return a key whose rows are labels, or classes of labels if the index names a file of those."""
        heading = index_row.text("key")
        has_classes = bool(index_row.text("classes"))
        listing = read_export_csv(self._folder, index_row.text("classes"), [heading, "class"]) if has_classes else lines
        special_name = _special_names([line.text(heading) for line in listing])
        labels = {line.text(heading): special_name(line.text(heading)) for line in listing}
        for line in listing:
            if not line.text(heading):
                raise line.error(heading, "the cell is empty. Give the level, or delete the row.")
        prices_others = any(
            labels[line.text(heading)] == "any other" and (has_classes or line.text(value_column)) for line in listing
        )
        levels = [label for label, special in labels.items() if not special]
        if index_row.text("empty") != "as unlisted" and self._reading.roles.on_missing == "level":
            levels = list(dict.fromkeys([*levels, MISSING]))
        term = self._register(self._label_term(index_row, levels, prices_others))

        def code(label: str) -> int:
            special = labels[label]
            if special == "any other":
                return term.level_codes.get(ANY_OTHER, UNSEEN) if term.unseen else UNSEEN
            if special and special != "empty":
                return min(len(term.levels) + int(special.removeprefix("area ")) - 1, term.code_count - 1)
            return term.level_codes.get(MISSING if special else label, UNSEEN)

        if not has_classes:
            key = TableKey.with_row_per_level(term, self._reading, term.is_penalised)
            rows = [key.row(code(line.text(heading))) for line in lines]
            return _Key(key, [[] if row == NO_ROW else [row] for row in rows])
        row_by_class = {name: row for row, name in enumerate(dict.fromkeys(line.text("class") for line in listing))}
        row_by_code = np.full(term.code_count + 1, NO_ROW)
        for line in listing:
            row_by_code[code(line.text(heading))] = row_by_class[line.text("class")]
        classes = [line.text(heading) for line in lines]
        rows_by_line = [[row_by_class[name]] if name in row_by_class else [] for name in classes]
        return _Key(TableKey(term, row_by_code, self._reading), rows_by_line)

    def _label_term(self, index_row: ExportRow, levels: Sequence[str], prices_others: bool) -> Term:
        column = index_row.text("column")
        read_as = index_row.choice("read_as", ("text", "number", "date", "year", "month"))
        if read_as != "text":
            return value_term(column, _numeric_column(index_row), read_as, levels, prices_others)
        if not index_row.text("areas"):
            return label_term(column, column, levels, prices_others)
        areas = read_export_csv(self._folder, index_row.text("areas"), ["x", "y", "x_column", "y_column"])
        if not areas:
            raise index_row.error("areas", "that file has no rows. Restore it from a copy.")
        centres = [(area.number("x"), area.number("y")) for area in areas]
        area_map = AreaMap(centres, (areas[0].number("x_scale"), areas[0].number("y_scale")), areas[0].number("reach"))
        return map_term(column, column, levels, [areas[0].text("x_column"), areas[0].text("y_column")], area_map)

    def _band_key(self, index_row: ExportRow, lines: Sequence[ExportRow], prefix: str, value_column: str) -> _Key:
        """Return a key whose rows are the bands between the ends of all the file's ranges."""
        column = _numeric_column(index_row)
        ranges: list[Range | None] = []
        for line in lines:
            special = _SPECIAL_LABEL.fullmatch(line.text(index_row.text("key")))
            ranges.append(None if special else _range(line, prefix, column.dated))
        priced = [ends for ends, line in zip(ranges, lines, strict=True) if ends and line.text(value_column)]
        term, codes_by_range = band_term(column.column, column, priced, None in ranges, _fitted_range(index_row))
        term = self._register(term)
        rows_by_line = [codes_by_range.get(ends, []) if ends else [term.level_codes[MISSING]] for ends in ranges]
        return _Key(TableKey.with_row_per_level(term, self._reading, prices_new_levels=False), rows_by_line)

    def _curve(self, index_row: ExportRow, lines: Sequence[ExportRow], prefix: str, value_column: str) -> _Curve:
        """Return a numeric variable of the formulas, with a piece for each of the file's ranges."""
        column, symbol = _numeric_column(index_row), index_row.text("key")
        ranges = [_range(line, prefix, column.dated) for line in lines]
        knots = sorted({end for ends in ranges for end in ends if math.isfinite(end)})
        is_logarithmic = any(takes_logarithm(line.text(value_column), symbol) for line in lines)
        if len(knots) == 1 or (is_logarithmic and min(knots, default=1) <= 0):
            raise index_row.error("table", "the ranges of its formulas have been changed. Restore them from a copy.")
        fitted_range = _fitted_range(index_row) or _ANY_OFFSET
        term = self._register(curve_term(column.column, column, is_logarithmic, knots, fitted_range))
        starts = np.array([-np.inf, *knots])
        pieces_by_line = [list(range(*np.searchsorted(starts, ends))) for ends in ranges]
        return _Curve(PiecewisePolynomial.from_term(term, self._reading), symbol, pieces_by_line)


def _special_names(labels: Sequence[str]) -> Callable[[str], str | None]:
    """Return a function that gives the words of a label such as `(empty)`, or None for a label of the data.

    If the data has such labels too, those of the export have more brackets.
    """
    bracket_count = max((len(match[1]) for match in map(_SPECIAL_LABEL.fullmatch, labels) if match), default=1)

    def special_name(label: str) -> str | None:
        match = _SPECIAL_LABEL.fullmatch(label)
        return match[2] if match and len(match[1]) == bracket_count else None

    return special_name


def _numeric_column(index_row: ExportRow) -> NumericColumn:
    column = NumericColumn(index_row.text("column"), dated=index_row.text("read_as") != "number")
    bounds = [index_row.bound(name, column.dated, math.inf) for name in ("least", "most")]
    clip = tuple(column.to_config_value(bound) if math.isfinite(bound) else None for bound in bounds)
    return column if clip == (None, None) else column._replace(clip=clip)


def _fitted_range(index_row: ExportRow) -> list[float]:
    if not index_row.text("fitted_from"):
        return []
    return [index_row.bound(name, index_row.text("read_as") != "number") for name in ("fitted_from", "fitted_to")]


def _range(line: ExportRow, prefix: str, is_date: bool) -> Range:
    start, end = line.bound(f"{prefix}from", is_date, -math.inf), line.bound(f"{prefix}to", is_date, math.inf)
    if start >= end:
        raise line.error(f"{prefix}to", "this is not above the start of its range.")
    return start, end


def _fill_cells(
    lines: Sequence[ExportRow], keys: Sequence[_Key], curves: Sequence[_Curve], columns: Sequence[str], is_product: bool
) -> tuple[Array, Array]:
    """Return the table's cells, and for each of the `columns` their values, or raise if a cell has two rows."""
    value_shape = [size for curve in curves for size in curve.polynomial.shape]
    layers_by_cell: dict[tuple[int, ...], Array] = {}
    first_lines: dict[tuple[tuple[int, ...], tuple[int, ...]], ExportRow] = {}
    for number, line in enumerate(lines):
        if not line.text(columns[0]):
            continue
        for cell in product(*(key.rows_by_line[number] for key in keys)):
            layers = layers_by_cell.setdefault(cell, np.full((len(columns), *value_shape), np.nan))
            for pieces in product(*(curve.pieces_by_line[number] for curve in curves)):
                # The label `missing` and an empty cell have a row each for one level, so a repeat is allowed if it
                # agrees.
                first = first_lines.setdefault((cell, pieces), line)
                if first.text(columns[0]) != line.text(columns[0]):
                    raise RatefitError(
                        f"{line.location}: this row overlaps {first.location}, and has another value. Make them agree."
                    )
                piece_index = [index for piece in pieces for index in (piece, slice(None))]
                for layer, column in enumerate(columns):
                    is_relativity = is_product and layer == 0
                    layers[(layer, *piece_index)] = _cell_value(line, column, curves, pieces, is_relativity)
    cells = np.array(list(layers_by_cell), dtype=np.intp).reshape(len(layers_by_cell), len(keys))
    return cells, np.swapaxes(list(layers_by_cell.values()), 0, 1)


def _cell_value(
    line: ExportRow, column: str, curves: Sequence[_Curve], pieces: Sequence[int], is_relativity: bool
) -> Array | float:
    """Return the number in one cell of the file, or the coefficients of its formula on one piece of each curve."""
    if not curves:
        value = line.number(column, None if is_relativity else 0.0)
        if not math.isfinite(value) or (is_relativity and value <= 0):
            raise line.error(column, f"{line.text(column)} should be a number above 0, or empty for no rate.")
        return value
    variables = [
        FormulaVariable(symbol, polynomial.curve.is_logarithmic, polynomial.origins[piece], polynomial.shape[1])
        for (polynomial, symbol, _), piece in zip(curves, pieces, strict=True)
    ]
    try:
        return parse_formula(line.text(column) or "0", variables, as_logarithm=is_relativity)
    except ValueError as error:
        raise line.error(column, f"this formula cannot be read, as {error}.") from None
