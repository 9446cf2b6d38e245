"""The calculator sheet: drop-downs for one risk, and live formulas that price it from the tariff.

A second sheet, Workings, holds what the formulas look up. Labels are matched with EXACT, since MATCH ignores case
and takes * and ? as wildcards.
"""

from collections.abc import Iterable, Sequence
from itertools import chain, product
from typing import Any

import numpy as np
from xlsxwriter.utility import xl_range_abs, xl_rowcol_to_cell

from ratefit.arrays import Array
from ratefit.component import Component
from ratefit.data.by_peril import ByPeril
from ratefit.design.effect import BASE, Effect, term_name
from ratefit.glm.linalg.null_space import PROBE_TOLERANCE
from ratefit.glm.result import FittedModel, State
from ratefit.io.parse.dates import YEAR_DAYS, to_days
from ratefit.report.excel.styles import Styles
from ratefit.store.sheet_cells import write_cell
from ratefit.tariff.fitted import FittedTariff, references
from ratefit.terms.base import Curve, Term
from ratefit.terms.prior import NONE

_NEW_LEVEL = "(a new level, at the collective rate)"
_START_OF_2000 = 36526  # as a spreadsheet counts days


class Calculator:
    """Perils share a cell for a variable wherever they read it alike."""

    def __init__(self, book: Any, sheet: Any, styles: Styles) -> None:
        self.sheet, self.workings, self.styles = sheet, book.add_worksheet("Workings"), styles
        self._row, self._working_row = 2, 2
        self._cells: dict[tuple[object, ...], str] = {}  # that are filled in, by what they stand for
        self._codes: dict[str, str] = {}  # factor -> the cell with its level's number, in the tariff at hand
        self._bases: dict[str, list[str]] = {}  # slope -> the cells with its columns

    def write(self, tariffs: ByPeril[FittedTariff]) -> None:
        sheet, name = self.sheet, "in every peril" if tariffs.is_split else f"with {tariffs.first.name}"
        sheet.hide_gridlines(2)
        sheet.set_column(0, 0, 38)
        sheet.set_column(1, 2, 24)
        sheet.write_string(0, 0, f"Price one risk {name}: change the yellow cells", self.styles.title)
        self.workings.write_string(0, 0, "Look-up tables and steps of the calculator", self.styles.title)
        self.workings.set_column(0, 0, 34)
        inputs, premiums = {peril: self._inputs(each, tariffs.values()) for peril, each in tariffs.labelled()}, []
        for peril, tariff in tariffs.labelled():
            self._codes, self._bases, cover = inputs[peril]
            self._heading(peril or "Frequency" * bool(tariff.cost))
            frequency = self._rate(tariff, "Base rate", "Claims per policy-year")
            if tariff.cost:
                self._heading("" if peril else "Severity")
                cost = self._rate(tariff.cost.severity, "Base cost of a claim", "Cost of a claim")
                cost += "*" + self._result("Load", repr(tariff.load), self.styles.fact)
            else:
                cost = self._entry("Average cost of a claim", tariff.average_cost, self.styles.number_entry)
            premium = f'IF({cover}="no",0,{frequency}*{cost})' if cover else f"{frequency}*{cost}"
            premiums.append(self._result(f"Premium for {peril}" if peril else "Premium", premium, self.styles.result))
        if tariffs.is_split:
            self._row += 1
            self._result("Premium", "+".join(premiums), self.styles.result)

    def _inputs(
        self, tariff: FittedTariff, everyone: Iterable[FittedTariff]
    ) -> tuple[dict[str, str], dict[str, list[str]], str]:
        self._codes, self._bases, cover = {}, {}, ""
        for variable in tariff.variables.values():
            if curve := variable.curve:
                self._number(variable, curve)
            elif variable.cuts and variable.control is None:
                self._stepped(variable, tariff)
            else:
                self._choice(
                    variable, tariff, [each.rated[variable.name] for each in everyone if variable.name in each.rated]
                )
        for column in tariff.offsets:
            self._shared(("offset", column), f"{column} (offset)", 1.0, self.styles.number_entry)
        if conditions := tariff.model.roles.cover:
            self.sheet.data_validation(self._row, 1, self._row, 1, {"validate": "list", "source": ["yes", "no"]})
            self.sheet.write_string(self._row, 2, f"  {' and '.join(conditions)}")
            cover = self._entry(f"Has the cover of {tariff.model.roles.peril}", "yes", self.styles.label_entry)
        return self._codes, self._bases, cover

    def _rate(self, tariff: FittedTariff, base: str, result: str) -> str:
        """Of one half: a line for each of its tables, and the cell with what they come to."""
        model, additive = tariff.model, tariff.model.link.additive
        scale = self._step("Policy-year and rebalancing factor", tariff.yearly_factor)
        parts, probes = [], []
        shifts = {term: -float((row @ model.coefficients)[0]) for term, row in references(tariff).items()}
        shifts |= {(): -sum(shifts.values())} if shifts else {}
        for term, own in tariff.tables.items():
            value, *moved = self._predictor(model, "mean", own)
            shown = f"({value}+{shifts[term]!r})" if term in shifts else value
            shown = f"EXP({shown})" if not additive else shown
            shown += f"*{scale}" if not term or additive else ""
            fixed = any((model.states[each.columns] == State.FIXED).any() for each in own)
            name = term_name(term) if term else base + " before the zero share" * ("zero" in model.layouts)
            name += " (has fixed values)" * fixed
            self._result(name, f"IF({self._still(moved)},{shown},NA())", self.styles.fact)
            parts.append(value)
            probes.append(moved)
        linear, *moved = (self._sum("Mean", cells) for cells in (parts, *zip(*probes, strict=True)))
        valid = f"AND({self._still(moved)},{linear}>{model.zero_rate!r})" if additive else self._still(moved)
        rate = f"{'EXP' if not additive else ''}({linear})*{scale}*{self._cells.get(('offset', model.offset), '1')}"
        if "zero" in model.layouts:
            odds, *moved = self._predictor(model, "zero", model.layouts["zero"].effects)
            known = f"OR({self._still(moved)},{odds}<{model.family.parameters[-1].threshold})"
            rate += "*" + self._result("1 - zero share", f"IF({known},1/(1+EXP({odds})),NA())", self.styles.fact)
        self._row += not tariff.cost and model.component is Component.FREQUENCY
        return self._result(result, f"IF({valid},{rate},NA())", self.styles.result)

    def _heading(self, text: str) -> None:
        self._row += 1
        if text:
            self.sheet.write_string(self._row, 0, text, self.styles.title)
            self._row += 1

    def _choice(self, term: Term, tariff: FittedTariff, namesakes: Sequence[Term]) -> None:
        if term.control is not None:
            self._codes[term.name] = str(term.control)
            return
        # A peril that covers only some policies may lack some levels.
        alike = [each for each in namesakes if _reading(each) == _reading(term)]
        choices = [
            *dict.fromkeys(x for each in alike for x in each.levels),
            *[_NEW_LEVEL] * any(e.penalised for e in alike),
        ]
        own = {level: number for number, level in enumerate(term.levels, 1)}
        numbers = [own.get(level, (len(own) + 1) * term.penalised) for level in choices]
        labels, numbered = self._lookup(f"Levels of {term.name}", [choices, numbers])
        if (key := ("level", term.name, _reading(term))) not in self._cells:
            self.sheet.data_validation(self._row, 1, self._row, 1, {"validate": "list", "source": f"={labels}"})
        name = term.name + f" (for {tariff.model.roles.peril})" * (len(alike) < len(namesakes))
        cell = self._shared(key, name, self._base_level(term, tariff), self.styles.label_entry)
        number = f"SUMPRODUCT(EXACT({labels},{cell})*{numbered})"
        self._codes[term.name] = self._step(f"Level of {term.name}", f"IF({number}=0,NA(),{number}-1)")

    def _stepped(self, term: Term, tariff: FittedTariff) -> None:
        """It opens at the base step. As for bands, a cut is a hair low."""
        assert term.low is not None and term.high is not None
        starts, cuts = [term.low, *term.cuts, term.high], np.array(term.cuts)
        cell, value = self._measured(term, term.low, term.high, starts[term.code[self._base_level(term, tariff)]])
        (lowered,) = self._lookup(f"Cuts of {term.name}", [cuts - 1e-14 * np.abs(cuts)])
        empty = len(cuts) + 1 if len(term.levels) > len(cuts) + 1 else "NA()"
        at = self._step(f"Value of {term.name}", value)
        self._codes[term.name] = self._step(
            f"Step of {term.name}", f"IF(ISBLANK({cell}),{empty},SUMPRODUCT(({lowered}<={at})*1))"
        )

    def _measured(self, term: Term, low: float, high: float, opening: float) -> tuple[str, str]:
        """The cell for a number or a date, and a formula for its value."""
        ends = (term.measure.exact(end) if term.dated else f"{end:.6g}" for end in (low, high))
        if (key := ("number", term.name, term.column)) not in self._cells:
            self.sheet.write_string(self._row, 2, "  fitted from {} to {}".format(*ends))
        if term.dated:
            cell = self._shared(key, term.name, float(to_days(opening)) + _START_OF_2000, self.styles.date_entry)
            value = f"2000+(INT({cell})-DATE(2000,1,1))/{YEAR_DAYS}"
        else:
            value = cell = self._shared(key, term.name, opening, self.styles.number_entry)
        for function, end in zip(("MAX", "MIN"), term.measure.ends, strict=True):
            value = f"{function}({value},{end!r})" if np.isfinite(end) else value
        return cell, f"IF(ISNUMBER({cell}),{value},NA())"

    def _number(self, term: Term, curve: Curve) -> None:
        cell = f"({term.control!r})"
        if term.control is None:
            middle = curve.middle if term.dated else float(np.clip(float(f"{curve.middle:.4g}"), curve.low, curve.high))
            cell = self._measured(term, curve.low, curve.high, middle)[1]
        at = self._step(f"Value of {term.name}", f"LN({cell})" if curve.logarithmic else cell)
        self._bases[term.name] = self._cubics(term.name, curve, at) if curve.starts else [f"({at}-{curve.origin!r})"]

    @staticmethod
    def _base_level(factor: Term, tariff: FittedTariff) -> str:
        for effect in (effect for model in tariff.models for effect in model.layouts["mean"].effects):
            if factor in effect.factors and (effect.slots == BASE).any():
                return factor.levels[int(effect.cells[np.argmax(effect.slots == BASE), effect.factors.index(factor)])]
        return factor.base or factor.levels[0]

    def _cubics(self, name: str, curve: Curve, at: str) -> list[str]:
        """Each column as a cubic in the distance from the start of its piece."""
        starts, *terms = self._lookup(f"Spline of {name}", [curve.starts, *chain(*curve.cubics)])
        piece = self._step("Piece", f"MAX(SUMPRODUCT(({starts}<={at})*1),1)")
        gap = self._step("Distance from its knot", f"{at}-INDEX({starts},{piece})")
        cells = []
        for column in range(len(curve.cubics)):
            a, b, c, d = (f"INDEX({term},{piece})" for term in terms[4 * column : 4 * column + 4])
            cells.append(self._step(f"Column {column + 1}", f"(({a}*{gap}+{b})*{gap}+{c})*{gap}+{d}"))
        return cells

    def _predictor(self, model: FittedModel, parameter: str, effects: Sequence[Effect]) -> list[str]:
        """Cells with the terms' share of a linear predictor, then with how far it moves along each flat direction."""
        part = model.part(parameter)
        vectors = [model.coefficients[part], *(model.flat[part].T if model.flat[part].any() else ())]
        shares = [self._effect(effect, vectors) for effect in effects]
        return [self._sum(parameter, cells) for cells in zip(*shares, strict=True)]

    def _effect(self, effect: Effect, vectors: list[Array]) -> list[str]:
        keys, key, places = np.zeros(len(effect.cells)), "0", [self._codes[each.name] for each in effect.factors]
        for position, (axis, factor) in enumerate(zip(effect.axes, effect.factors, strict=False)):
            of_level = np.append(axis.of_code[: len(factor.levels)], NONE)  # the last is for a new level
            (rows,) = self._lookup(f"Rows of {factor.name} in {effect.name}", [of_level])
            places[position] = self._step("Row", f"INDEX({rows},{places[position]}+1)")
        for position, side in enumerate(effect.sides):
            keys = keys * len(side) + effect.cells[:, position]
            key = f"({key})*{len(side)}+{places[position]}"
        bases = product(*(self._bases[each.name] for each in effect.terms if each.curve))
        covariates = ["".join(f"*{cell}" for cell in cells) for cells in bases]
        # The base cells' slot is the last row, of zeros.
        tables = [
            np.vstack([vector[effect.columns].reshape(-1, effect.width), np.zeros(effect.width)]) for vector in vectors
        ]
        columns = [column for table in tables for column in table[effect.slots].T]
        labels = [effect.label(cell) for cell in range(len(effect.cells))]
        _, known, *ranges = self._lookup(f"Coefficients of {effect.name}", [labels, keys, *columns])
        row, left = self._step("Row", f"MATCH(MAX({key},0),{known},0)"), iter(ranges)
        inside = f"*(MIN({','.join(places)})>=0)" if effect.axes else ""
        return [
            self._sum(effect.name, [f"INDEX({next(left)},{row}){each}{inside}" for each in covariates]) for _ in vectors
        ]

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
