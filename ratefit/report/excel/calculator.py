"""The calculator sheet: drop-downs for one risk, and live formulas that price it from the rating plan.

A second sheet, Workings, holds what the formulas look up. Labels are matched with EXACT, since MATCH ignores case
and takes * and ? as wildcards.
"""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np
from xlsxwriter.utility import xl_range_abs, xl_rowcol_to_cell

from ratefit.data.records import UNSEEN
from ratefit.glm.linalg.null_space import PROBE_TOLERANCE
from ratefit.io.parse.dates import DAYS_PER_YEAR, to_days
from ratefit.plan.part import PRODUCT, SUM, ZERO_SHARE, Part
from ratefit.plan.peril_rates import PerilRates
from ratefit.plan.rate_table import RateTable
from ratefit.plan.rating_plan import RatingPlan
from ratefit.report.excel.styles import Styles
from ratefit.store.sheet_cells import write_cell
from ratefit.terms.base import Curve, Term
from ratefit.terms.lookup import lowered_cuts

_NEW_LEVEL = "(a new level, at the collective rate)"
_START_OF_2000 = 36526  # as a spreadsheet counts days


class Calculator:
    """Perils share a cell for a variable wherever they read it alike."""

    def __init__(self, book: Any, sheet: Any, styles: Styles) -> None:
        self.sheet, self.workings, self.styles = sheet, book.add_worksheet("Workings"), styles
        self._row, self._working_row = 2, 2
        self._cells: dict[tuple[object, ...], str] = {}  # that are filled in, by what they stand for
        self._values: dict[str, str] = {}  # for the peril at hand: the cell with each variable's level code or number

    def write(self, plan: RatingPlan) -> None:
        sheet, perils = self.sheet, plan.adjusted
        title = "in every peril" if perils.is_split else f"with {perils.first.name}"
        sheet.hide_gridlines(2)
        sheet.set_column(0, 0, 38)
        sheet.set_column(1, 2, 24)
        sheet.write_string(0, 0, f"Price one risk {title}: change the yellow cells", self.styles.title)
        self.workings.write_string(0, 0, "Look-up tables and steps of the calculator", self.styles.title)
        self.workings.set_column(0, 0, 34)
        inputs, premiums = [self._inputs(each, perils.values()) for each in perils.values()], []
        for (peril, rates), (values, cover) in zip(perils.labelled_items(), inputs, strict=True):
            self._values = values
            premium = self._premium(peril, rates)
            premium = f'IF({cover}="no",0,{premium})' if cover else premium
            premiums.append(self._result(f"Premium for {peril}" if peril else "Premium", premium, self.styles.result))
        if perils.is_split:
            self._row += 1
            self._result("Premium", "+".join(premiums), self.styles.result)

    def _inputs(self, rates: PerilRates, everyone: Iterable[PerilRates]) -> tuple[dict[str, str], str]:
        """Write the cells to fill in. Return the cell with each variable's value, and any that asks for the cover."""
        values, cover = {}, ""
        for name, term in rates.rating_variables.items():
            if curve := term.curve:
                values[name] = self._number(term, curve)
            elif term.cuts:
                values[name] = self._stepped(term, rates)
            else:
                values[name] = self._choice(
                    term, rates, [each.rating_variables[name] for each in everyone if name in each.rating_variables]
                )
        for column in rates.offsets:
            self._shared(("offset", column), f"{column} (offset)", 1.0, self.styles.number_entry)
        if conditions := rates.roles.cover:
            self.sheet.data_validation(self._row, 1, self._row, 1, {"validate": "list", "source": ["yes", "no"]})
            self.sheet.write_string(self._row, 2, f"  {' and '.join(conditions)}")
            cover = self._entry(f"Has the cover of {rates.roles.peril}", "yes", self.styles.label_entry)
        return values, cover

    def _premium(self, peril: str, rates: PerilRates) -> str:
        """Write the lines of one peril, and return a formula for its premium."""
        if rates.premium is not None:
            self._heading(peril)
            return self._product(rates.premium, rates.offsets, "Base premium")
        self._heading(peril or ("Frequency" if rates.severity else ""))
        formula = self._product(rates.frequency.parts, [rates.frequency.offset], "Base rate")
        if not rates.severity:
            self._row += 1
        factors = [self._result("Claims per policy-year", formula, self.styles.result)]
        if rates.severity:
            self._heading("" if peril else "Severity")
            formula = self._product(rates.severity.parts, [rates.severity.offset], "Base cost of a claim")
            factors.append(self._result("Cost of a claim", formula, self.styles.result))
        else:
            factors.append(self._entry("Average cost of a claim", rates.average_cost, self.styles.number_entry))
        if rates.severity or rates.load != 1:
            factors.append(self._result("Load", repr(rates.load), self.styles.fact))
        return "*".join(factors)

    def _product(self, parts: Sequence[Part], offsets: Sequence[str | None], base: str) -> str:
        """Write a line for each base, table and zero share, and return a formula for their product with the offsets."""
        if any(part.combine == ZERO_SHARE for part in parts):
            base += " before the zero share"
        factors = [
            self._zero_share(part)
            if part.combine == ZERO_SHARE
            else self._part(part, f"Base {part.name}" if number else base)
            for number, part in enumerate(parts)
        ]
        return "*".join([*factors, *(self._cells["offset", column] for column in offsets if column)])

    def _part(self, part: Part, base: str) -> str:
        """Write the lines of a product or a sum, and return a formula for its value."""
        terms = self._terms(part)
        names = [(base, part.has_fixed), *((table.name, table.has_fixed) for table in part.tables)]
        for (name, has_fixed), (figure, *drifts) in zip(names, terms, strict=True):
            shown = figure if part.combine == SUM else f"EXP({figure})"
            title = f"{name} (has fixed values)" if has_fixed else name
            self._result(title, f"IF({self._still(drifts)},{shown},NA())", self.styles.fact)
        total, *drifts = (self._sum(part.name, cells) for cells in zip(*terms, strict=True))
        if part.combine == SUM:
            return f"IF(AND({self._still(drifts)},{total}>{part.floor!r}),{total},NA())"
        return f"IF({self._still(drifts)},EXP({total}),NA())"

    def _zero_share(self, part: Part) -> str:
        odds, *drifts = (self._sum(part.name, cells) for cells in zip(*self._terms(part), strict=True))
        known = f"OR({self._still(drifts)},{odds}<{part.floor!r})"
        return self._result("1 - zero share", f"IF({known},1/(1+EXP({odds})),NA())", self.styles.fact)

    def _terms(self, part: Part) -> list[list[str]]:
        """Return cells for the base and for each table: its figure, as a log in a product, and then its drifts."""
        base = self._step(f"Base of the {part.name}", part.base)
        terms = [
            [f"LN({base})" if part.combine == PRODUCT else base, *(self._step("Drift", each) for each in part.drifts)]
        ]
        for table in part.tables:
            figure, *drifts = self._table(table)
            terms.append([f"LN({figure})" if part.combine == PRODUCT and not table.polynomials else figure, *drifts])
        return terms

    def _table(self, table: RateTable) -> list[str]:
        """Return cells with the risk's figure in a table, and with each of its drifts."""
        layers = np.array([table.values, *table.drifts])
        pieces, powers = table.values.shape[1::2], list(product(*map(range, table.values.shape[2::2])))
        # A row of the look-up is a cell and a piece of each formula, numbered as one. Its columns are the powers.
        order = [1, *range(2, layers.ndim, 2), 0, *range(3, layers.ndim, 2)]
        figures = layers.transpose(order).reshape(-1, len(layers) * len(powers))
        numbers, number, distances = np.zeros(len(table.cells)), "0", []
        for key, rows in zip(table.keys, table.cells.T, strict=True):
            of_level = key.row_by_code[[*range(len(key.term.levels)), UNSEEN]]
            (listed,) = self._lookup(f"Rows of {key.term.name} in {table.name}", [of_level])
            row, count = (
                self._step("Row", f"INDEX({listed},{self._values[key.term.name]}+1)"),
                key.row_by_code.max() + 2,
            )
            numbers, number = numbers * count + rows + 1, f"({number})*{count}+{row}+1"
        for polynomial, count in zip(table.polynomials, pieces, strict=True):
            at = self._values[polynomial.term.name]
            (origins,) = self._lookup(f"Pieces of {polynomial.term.name}", [polynomial.origins])
            piece = self._step("Piece", f"MAX(SUMPRODUCT(({origins}<={at})*1),1)")
            distances.append(self._step("Distance from its origin", f"{at}-INDEX({origins},{piece})"))
            numbers, number = (numbers[:, None] * count + np.arange(count)).ravel(), f"({number})*{count}+{piece}-1"

        labels = np.repeat([":".join(each) for each in table.labels()], len(numbers) // len(table.cells))
        priced = ~np.isnan(figures).any(axis=1)
        if not priced.any():
            return ["NA()"] * len(layers)
        _, known, *columns = self._lookup(
            f"Table {table.name}", [labels[priced].tolist(), numbers[priced], *figures[priced].T]
        )
        row, left = self._step("Row", f"MATCH({number},{known},0)"), iter(columns)
        times = ["".join(f"*{cell}" * power for cell, power in zip(distances, each, strict=True)) for each in powers]
        return [self._sum(table.name, [f"INDEX({next(left)},{row}){each}" for each in times]) for _ in layers]

    def _heading(self, text: str) -> None:
        self._row += 1
        if text:
            self.sheet.write_string(self._row, 0, text, self.styles.title)
            self._row += 1

    def _choice(self, term: Term, rates: PerilRates, namesakes: Sequence[Term]) -> str:
        """Write a drop-down, and return the cell with the code of its level."""
        # A peril that covers only some policies may lack some levels.
        alike = [each for each in namesakes if _reading(each) == _reading(term)]
        choices = [
            *dict.fromkeys(x for each in alike for x in each.levels),
            *[_NEW_LEVEL] * any(e.is_penalised for e in alike),
        ]
        own = {level: number for number, level in enumerate(term.levels, 1)}
        numbers = [own.get(level, (len(own) + 1) * term.is_penalised) for level in choices]
        labels, numbered = self._lookup(f"Levels of {term.name}", [choices, numbers])
        if (key := ("level", term.name, _reading(term))) not in self._cells:
            self.sheet.data_validation(self._row, 1, self._row, 1, {"validate": "list", "source": f"={labels}"})
        name = term.name + f" (for {rates.roles.peril})" * (len(alike) < len(namesakes))
        cell = self._shared(key, name, rates.base_levels[term.name], self.styles.label_entry)
        number = f"SUMPRODUCT(EXACT({labels},{cell})*{numbered})"
        return self._step(f"Level of {term.name}", f"IF({number}=0,NA(),{number}-1)")

    def _stepped(self, term: Term, rates: PerilRates) -> str:
        """Write a cell for a number that opens at the base step, and return the cell with the code of its step."""
        assert term.low is not None and term.high is not None
        starts, cuts = [term.low, *term.cuts, term.high], np.array(term.cuts)
        cell, value = self._measured(term, term.low, term.high, starts[term.level_codes[rates.base_levels[term.name]]])
        (lowered,) = self._lookup(f"Cuts of {term.name}", [lowered_cuts(term.cuts)])
        empty = len(cuts) + 1 if len(term.levels) > len(cuts) + 1 else "NA()"
        at = self._step(f"Value of {term.name}", value)
        return self._step(f"Step of {term.name}", f"IF(ISBLANK({cell}),{empty},SUMPRODUCT(({lowered}<={at})*1))")

    def _measured(self, term: Term, low: float, high: float, opening: float) -> tuple[str, str]:
        """The cell for a number or a date, and a formula for its value."""
        ends = (term.numeric_column.format_exact(end) if term.dated else f"{end:.6g}" for end in (low, high))
        if (key := ("number", term.name, term.column)) not in self._cells:
            self.sheet.write_string(self._row, 2, "  fitted from {} to {}".format(*ends))
        if term.dated:
            cell = self._shared(key, term.name, float(to_days(opening)) + _START_OF_2000, self.styles.date_entry)
            value = f"2000+(INT({cell})-DATE(2000,1,1))/{DAYS_PER_YEAR}"
        else:
            value = cell = self._shared(key, term.name, opening, self.styles.number_entry)
        for function, end in zip(("MAX", "MIN"), term.numeric_column.clip_bounds, strict=True):
            value = f"{function}({value},{end!r})" if np.isfinite(end) else value
        return cell, f"IF(ISNUMBER({cell}),{value},NA())"

    def _number(self, term: Term, curve: Curve) -> str:
        """Write a cell for a number, and return the cell with what a formula takes of it: itself, or its log."""
        middle = curve.middle if term.dated else float(np.clip(float(f"{curve.middle:.4g}"), curve.low, curve.high))
        cell = self._measured(term, curve.low, curve.high, middle)[1]
        return self._step(f"Value of {term.name}", f"LN({cell})" if curve.is_logarithmic else cell)

    @staticmethod
    def _still(moved: Sequence[str]) -> str:
        return f"AND({','.join(f'ABS({cell})<={PROBE_TOLERANCE}' for cell in moved)})" if moved else "TRUE"

    def _sum(self, name: str, formulas: Sequence[str]) -> str:
        """In steps, since a formula has a limited length."""
        total = "0"
        for start in range(0, len(formulas), 30):
            total = self._step(f"Sum for {name}", "+".join([total, *formulas[start : start + 30]]))
        return total

    def _lookup(self, title: str, columns: Sequence[Any]) -> list[str]:
        top, ranges = self._working_row + 1, []
        self.workings.write_string(top - 1, 0, title, self.styles.bold)
        for position, column in enumerate(columns):
            for row, value in enumerate(column, top):
                write_cell(self.workings, row, position, value if isinstance(value, str) else float(value))
            ranges.append(f"Workings!{xl_range_abs(top, position, top + len(column) - 1, position)}")
        self._working_row += len(columns[0]) + 1
        return ranges

    def _step(self, name: str, content: str | float) -> str:
        row = self._working_row
        self._working_row += 1
        self.workings.write_string(row, 0, name)
        if isinstance(content, str):
            # No stored result, so that every spreadsheet program calculates it on opening.
            self.workings.write_formula(row, 1, f"={content}", None, "")
        else:
            self.workings.write_number(row, 1, content)
        return f"Workings!{xl_rowcol_to_cell(row, 1, True, True)}"

    def _shared(self, key: tuple[object, ...], name: str, value: str | float, style: Any) -> str:
        if key not in self._cells:
            self._cells[key] = self._entry(name, value, style)
        return self._cells[key]

    def _entry(self, name: str, value: str | float, style: Any) -> str:
        write_cell(self.sheet, self._row, 1, value, style)
        return self._line(name)

    def _result(self, name: str, formula: str, style: Any) -> str:
        self.sheet.write_formula(self._row, 1, f'=IFERROR({formula},"no rate")', style, "")
        return self._line(name)

    def _line(self, name: str) -> str:
        self.sheet.write_string(self._row, 0, name, self.styles.bold)
        self._row += 1
        return f"Calculator!{xl_rowcol_to_cell(self._row - 1, 1, True, True)}"


def _reading(term: Term) -> str:
    """Equal for factors whose labels mean the same."""
    return repr([getattr(term, name, None) for name in ("column", "bands", "groups", "clip")])
