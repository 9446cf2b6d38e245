"""The calculator's second sheet, Workings, which holds its look-up tables and intermediate steps."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from xlsxwriter.utility import xl_range_abs, xl_rowcol_to_cell

from ratefit.arrays import Array
from ratefit.data.records import UNSEEN
from ratefit.plan.rate_table import RateTable
from ratefit.report.excel.styles import Styles
from ratefit.store.sheet_cells import write_cell

_MAX_SUMMANDS = 30  # in one step, since a formula has a limited length


class _RowIndex(NamedTuple):
    """How the rows of a rate table's look-up are numbered. A row is one cell of the table and one piece of each curve.

    The number is in mixed radix, with a digit for each factor's row and for each curve's piece.
    """

    numbers: Array  # of every row
    formula: str  # gives the number of the risk's row
    distances: list[str]  # for each curve, the cell with the risk's distance from the origin of its piece


class Workings:
    """The sheet of workings. Each method writes below the last, and returns references to what it wrote."""

    def __init__(self, workbook: Any, styles: Styles) -> None:
        self._sheet = workbook.add_worksheet("Workings")
        self._styles = styles
        self._next_row = 2
        self._sheet.write_string(0, 0, "Look-up tables and intermediate steps of the calculator", styles.title)
        self._sheet.set_column(0, 0, 34)

    def write_step(self, label: str, content: str | float) -> str:
        """Write a labelled number or formula, and return its cell."""
        row = self._next_row
        self._next_row += 1
        self._sheet.write_string(row, 0, label)
        if isinstance(content, str):
            # No result is stored, so that every spreadsheet program calculates the formula on opening.
            self._sheet.write_formula(row, 1, f"={content}", None, "")
        else:
            self._sheet.write_number(row, 1, content)
        return f"Workings!{xl_rowcol_to_cell(row, 1, row_abs=True, col_abs=True)}"

    def write_sum(self, name: str, formulas: Sequence[str]) -> str:
        """Write the sum of some formulas, in as many steps as it needs, and return the cell with the total."""
        total = "0"
        for start in range(0, len(formulas), _MAX_SUMMANDS):
            total = self.write_step(f"Sum for {name}", "+".join([total, *formulas[start : start + _MAX_SUMMANDS]]))
        return total

    def write_lookup(self, title: str, columns: Sequence[Any]) -> list[str]:
        """Write a title and some columns of equal length, and return the range of each."""
        self._sheet.write_string(self._next_row, 0, title, self._styles.bold)
        top = self._next_row + 1
        ranges = []
        for position, column in enumerate(columns):
            for row, value in enumerate(column, top):
                write_cell(self._sheet, row, position, value if isinstance(value, str) else float(value))
            ranges.append(f"Workings!{xl_range_abs(top, position, top + len(column) - 1, position)}")
        self._next_row = top + len(columns[0])
        return ranges

    def write_rate_table(self, table: RateTable, inputs: Mapping[str, str]) -> list[str]:
        """Write a rate table's look-up, and return the cells with the risk's value and then with each of its drifts.

        `inputs` gives the cell with each variable's level code or number. A risk that has no rate gets #N/A.
        """
        # The axes are: layer, cell, and then a piece and a power for each curve.
        layers = np.array([table.values, *table.drifts])
        power_combinations = list(product(*map(range, table.values.shape[2::2])))
        # The look-up has a row for each cell and piece, and a column for each layer and power.
        axis_order = [1, *range(2, layers.ndim, 2), 0, *range(3, layers.ndim, 2)]
        coefficients = layers.transpose(axis_order).reshape(-1, len(layers) * len(power_combinations))
        index = self._write_row_index(table, inputs)
        has_rate = ~np.isnan(coefficients).any(axis=1)
        if not has_rate.any():
            return ["NA()"] * len(layers)

        labels = np.repeat([":".join(levels) for levels in table.labels()], len(index.numbers) // len(table.cells))
        columns = [labels[has_rate].tolist(), index.numbers[has_rate], *coefficients[has_rate].T]
        _, number_range, *coefficient_ranges = self.write_lookup(f"Table {table.name}", columns)
        row = self.write_step("Row", f"MATCH({index.formula},{number_range},0)")
        monomials = [_times_powers(index.distances, powers) for powers in power_combinations]
        cells = []
        for start in range(0, len(coefficient_ranges), len(monomials)):
            layer_ranges = coefficient_ranges[start : start + len(monomials)]
            summands = [
                f"INDEX({column},{row}){monomial}" for column, monomial in zip(layer_ranges, monomials, strict=True)
            ]
            cells.append(self.write_sum(table.name, summands))
        return cells

    def _write_row_index(self, table: RateTable, inputs: Mapping[str, str]) -> _RowIndex:
        """Write the steps that find the risk's row for each factor of a table, and its piece of each curve."""
        numbers = np.zeros(len(table.cells))
        formula = "0"
        for key, cell_rows in zip(table.keys, table.cells.T, strict=True):
            row_by_level = key.row_by_code[[*range(len(key.term.levels)), UNSEEN]]
            (row_range,) = self.write_lookup(f"Rows of {key.term.name} in {table.name}", [row_by_level])
            row = self.write_step("Row", f"INDEX({row_range},{inputs[key.term.name]}+1)")
            # A level with no row has -1, so each digit is the row plus 1.
            radix = key.row_by_code.max() + 2
            numbers = numbers * radix + cell_rows + 1
            formula = f"({formula})*{radix}+{row}+1"
        distances = []
        for polynomial, piece_count in zip(table.polynomials, table.values.shape[1::2], strict=True):
            value = inputs[polynomial.term.name]
            (origins,) = self.write_lookup(f"Pieces of {polynomial.term.name}", [polynomial.origins])
            piece = self.write_step("Piece", f"MAX(SUMPRODUCT(({origins}<={value})*1),1)")
            distances.append(self.write_step("Distance from its origin", f"{value}-INDEX({origins},{piece})"))
            numbers = (numbers[:, None] * piece_count + np.arange(piece_count)).ravel()
            formula = f"({formula})*{piece_count}+{piece}-1"
        return _RowIndex(numbers, formula, distances)


def _times_powers(cells: Sequence[str], powers: Sequence[int]) -> str:
    """Return the end of a formula that multiplies by each cell to its power, such as "*A1*A1*B1"."""
    return "".join(f"*{cell}" for cell, power in zip(cells, powers, strict=True) for _ in range(power))
