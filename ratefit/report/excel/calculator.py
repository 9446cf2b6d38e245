"""The calculator sheet: entry cells for one risk, and live formulas that price it from the rating plan.

Labels are matched with EXACT, since MATCH ignores case and takes * and ? as wildcards. A risk has a rate only if it is
estimable, which it is when its drifts add up to 0: see `Part`.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from xlsxwriter.utility import xl_rowcol_to_cell

from ratefit.glm.linalg.null_space import PROBE_TOLERANCE
from ratefit.io.parse.dates import DAYS_PER_YEAR, to_days
from ratefit.plan.loadings import ROUNDING_TOLERANCE, Loadings
from ratefit.plan.part import PRODUCT, SUM, ZERO_SHARE, Part
from ratefit.plan.peril_rates import PerilRates
from ratefit.plan.rating_plan import RatingPlan
from ratefit.report.excel.styles import Styles
from ratefit.report.excel.workings import Workings
from ratefit.store.sheet_cells import write_cell
from ratefit.terms.base import Curve, Term
from ratefit.terms.lookup import lowered_cuts

_NEW_LEVEL = "(a new level, at the collective rate)"
_START_OF_2000 = 36526  # as a spreadsheet counts days


class _PerilInputs(NamedTuple):
    """The cells from which one peril is priced."""

    variables: dict[str, str]  # the cell with each variable's level code or number
    cover: str | None  # the cell that says whether the risk has the peril's cover, if only some risks do


class _Summand(NamedTuple):
    """Formulas for one summand of a linear predictor, or for the whole predictor, and for its drifts."""

    value: str  # in a product, this is the log of the factor
    drifts: Sequence[str]


class Calculator:
    """The writer of the calculator. Perils share an entry cell for a variable wherever they read it alike."""

    def __init__(self, workbook: Any, sheet: Any, styles: Styles) -> None:
        self._sheet = sheet
        self._styles = styles
        self._workings = Workings(workbook, styles)
        self._next_row = 2
        self._entry_cells: dict[tuple[object, ...], str] = {}  # by what each stands for

    def write(self, plan: RatingPlan) -> None:
        """Write the entry cells of all the perils, and then the lines of each peril's premium."""
        perils = plan.adjusted
        scope = "in every peril" if perils.is_split else f"with {perils.first.name}"
        self._sheet.hide_gridlines(2)
        self._sheet.set_column(0, 0, 38)
        self._sheet.set_column(1, 2, 24)
        self._sheet.write_string(0, 0, f"Price one risk {scope}: change the yellow cells", self._styles.title)
        peril_inputs = [self._write_inputs(rates, perils.values()) for rates in perils.values()]
        premium_cells = []
        for (peril, rates), inputs in zip(perils.labelled_items(), peril_inputs, strict=True):
            formula = self._write_peril(peril, rates, inputs.variables)
            if inputs.cover:
                formula = f'IF({inputs.cover}="no",0,{formula})'
            label = f"Premium for {peril}" if peril else "Premium"
            premium_cells.append(self._write_result(label, formula, self._styles.result))
        if perils.is_split:
            self._next_row += 1
            premium_cells = [self._write_result("Premium", "+".join(premium_cells), self._styles.result)]
        if plan.loadings:
            self._write_gross_premium(premium_cells[0], plan.loadings)

    def _write_gross_premium(self, premium: str, loadings: Loadings) -> None:
        """Write the loadings as entry cells, and the gross premium by the formula of `Loadings.steps`."""
        self._write_heading("Loadings")
        labels = {
            "claims_handling": "Claims handling, as a share of claims",
            "fixed": "Fixed expenses",
            "variable": "Variable expenses, as a share",
            "profit": "Profit, as a share",
            "minimum": "Minimum premium",
        }
        handling, fixed, variable, profit, minimum = (
            self._write_entry(label, getattr(loadings, name), self._styles.number_entry)
            for name, label in labels.items()
        )
        formula = f"MAX({minimum},({premium}*(1+{handling})+{fixed})/(1-{variable}-{profit}))"
        if loadings.round:
            unit = self._write_entry("Rounded to a multiple of", loadings.round, self._styles.number_entry)
            formula = f"INT({formula}/{unit}+{0.5 + ROUNDING_TOLERANCE!r})*{unit}"
        self._write_result("Gross premium", formula, self._styles.result)

    # The entry cells

    def _write_inputs(self, rates: PerilRates, all_perils: Iterable[PerilRates]) -> _PerilInputs:
        """Write those of a peril's entry cells that no earlier peril has written."""
        variables = {}
        for name, term in rates.rating_variables.items():
            if term.curve:
                variables[name] = self._write_curve_input(term, term.curve)
            elif term.cuts:
                variables[name] = self._write_step_input(term, rates)
            else:
                namesakes = [peril.rating_variables[name] for peril in all_perils if name in peril.rating_variables]
                variables[name] = self._write_factor_input(term, rates, namesakes)
        for column in rates.offsets:
            self._shared_entry(("offset", column), f"{column} (offset)", 1.0, self._styles.number_entry)
        cover = None
        if rates.roles.cover:
            self._add_drop_down(["yes", "no"])
            self._add_hint(" and ".join(rates.roles.cover))
            cover = self._write_entry(f"Has the cover of {rates.roles.peril}", "yes", self._styles.label_entry)
        return _PerilInputs(variables, cover)

    def _write_factor_input(self, term: Term, rates: PerilRates, namesakes: Sequence[Term]) -> str:
        """Write a drop-down of a factor's levels, and return the cell with the code of the chosen level.

        `namesakes` are the perils' variables of the same name. A peril that covers only some policies may lack some
        levels, so the drop-down has the levels of all those that read their column alike.
        """
        alike = [namesake for namesake in namesakes if _reading_key(namesake) == _reading_key(term)]
        choices = list(dict.fromkeys(level for namesake in alike for level in namesake.levels))
        if any(namesake.is_penalised for namesake in alike):
            choices.append(_NEW_LEVEL)
        # Levels are numbered from 1, so that 0 can mean no rate. Only a penalised factor has a rate for a new level.
        level_numbers = {level: number for number, level in enumerate(term.levels, 1)}
        new_level_number = len(level_numbers) + 1 if term.is_penalised else 0
        numbers = [level_numbers.get(level, new_level_number) for level in choices]
        label_range, number_range = self._workings.write_lookup(f"Levels of {term.name}", [choices, numbers])
        key = ("level", term.name, _reading_key(term))
        if key not in self._entry_cells:
            self._add_drop_down(f"={label_range}")
        label = term.name if len(alike) == len(namesakes) else f"{term.name} (for {rates.roles.peril})"
        cell = self._shared_entry(key, label, rates.base_levels[term.name], self._styles.label_entry)
        number = f"SUMPRODUCT(EXACT({label_range},{cell})*{number_range})"
        return self._workings.write_step(f"Level of {term.name}", f"IF({number}=0,NA(),{number}-1)")

    def _write_step_input(self, term: Term, rates: PerilRates) -> str:
        """Write a cell for a number that starts at the base step, and return the cell with the code of its step."""
        # Steps that multiply a curve have no range or base of their own, and share that curve's entry cell.
        low, high = term.cuts[0] if term.low is None else term.low, term.cuts[-1] if term.high is None else term.high
        step_starts = [min(low, np.nextafter(term.cuts[0], -np.inf)), *term.cuts, high]
        base_start = step_starts[term.level_codes[rates.base_levels.get(term.name, term.levels[0])]]
        cell, formula = self._write_number_entry(term, low, high, base_start)
        (cut_range,) = self._workings.write_lookup(f"Cuts of {term.name}", [lowered_cuts(term.cuts)])
        step_count = len(term.cuts) + 1
        # A level after the last step is the one for an empty value.
        code_if_empty = step_count if len(term.levels) > step_count else "NA()"
        value = self._workings.write_step(f"Value of {term.name}", formula)
        code = f"IF(ISBLANK({cell}),{code_if_empty},SUMPRODUCT(({cut_range}<={value})*1))"
        return self._workings.write_step(f"Step of {term.name}", code)

    def _write_curve_input(self, term: Term, curve: Curve) -> str:
        """Write a cell for a number, and return the cell with the curve's argument: that number, or its log."""
        initial_value = curve.middle
        if not term.dated:
            initial_value = float(np.clip(float(f"{curve.middle:.4g}"), curve.low, curve.high))
        _, formula = self._write_number_entry(term, curve.low, curve.high, initial_value)
        return self._workings.write_step(f"Value of {term.name}", f"LN({formula})" if curve.is_logarithmic else formula)

    def _write_number_entry(self, term: Term, low: float, high: float, initial_value: float) -> tuple[str, str]:
        """Write a cell for a number or a date. Return the cell, and a formula for its value within any `clip`."""
        key = ("number", term.column)
        if key not in self._entry_cells:
            start, end = (term.numeric_column.format_exact(x) if term.dated else f"{x:.6g}" for x in (low, high))
            self._add_hint(f"fitted from {start} to {end}")
        if term.dated:
            day = float(to_days(initial_value)) + _START_OF_2000
            cell = self._shared_entry(key, term.name, day, self._styles.date_entry)
            formula = f"2000+(INT({cell})-DATE(2000,1,1))/{DAYS_PER_YEAR}"
        else:
            cell = self._shared_entry(key, term.name, initial_value, self._styles.number_entry)
            formula = cell
        for function, bound in zip(("MAX", "MIN"), term.numeric_column.clip_bounds, strict=True):
            if np.isfinite(bound):
                formula = f"{function}({formula},{bound!r})"
        return cell, f"IF(ISNUMBER({cell}),{formula},NA())"

    # The lines of a premium

    def _write_peril(self, peril: str, rates: PerilRates, inputs: Mapping[str, str]) -> str:
        """Write the lines of one peril, and return a formula for its premium."""
        if rates.premium is not None:
            self._write_heading(peril)
            return self._write_rate(
                rates.premium, rates.offsets, "Base premium" if rates.has_cost else "Base rate", inputs
            )
        assert rates.frequency is not None
        default_heading = "Frequency" if rates.severity else ""
        self._write_heading(peril or default_heading)
        formula = self._write_rate(rates.frequency.parts, [rates.frequency.offset], "Base rate", inputs)
        if not rates.severity:
            self._next_row += 1
        factors = [self._write_result("Claims per policy-year", formula, self._styles.result)]
        if rates.severity:
            self._write_heading("" if peril else "Severity")
            formula = self._write_rate(rates.severity.parts, [rates.severity.offset], "Base cost of a claim", inputs)
            factors.append(self._write_result("Cost of a claim", formula, self._styles.result))
        else:
            factors.append(self._write_entry("Average cost of a claim", rates.average_cost, self._styles.number_entry))
        if rates.severity or rates.load != 1:
            factors.append(self._write_result("Combined load", repr(rates.load), self._styles.figure))
        return "*".join(factors)

    def _write_rate(
        self, parts: Sequence[Part], offsets: Sequence[str | None], base_label: str, inputs: Mapping[str, str]
    ) -> str:
        """Write a line for each base, table and zero share, and return a formula for their product with the offsets."""
        if any(part.combine == ZERO_SHARE for part in parts):
            base_label += " before the zero share"
        factors = []
        for position, part in enumerate(parts):
            if part.combine == ZERO_SHARE:
                factors.append(self._write_zero_share(part, inputs))
            else:
                factors.append(self._write_part(part, base_label if position == 0 else f"Base {part.name}", inputs))
        factors += [self._entry_cells["offset", column] for column in offsets if column]
        return "*".join(factors)

    def _write_part(self, part: Part, base_label: str, inputs: Mapping[str, str]) -> str:
        """Write the lines of a product or a sum, and return a formula for its value."""
        summands = self._write_summands(part, inputs)
        lines = [(base_label, part.has_fixed), *((table.name, table.has_fixed) for table in part.tables)]
        for (name, has_fixed), summand in zip(lines, summands, strict=True):
            value = summand.value if part.combine == SUM else f"EXP({summand.value})"
            label = f"{name} (has fixed values)" if has_fixed else name
            self._write_result(label, f"IF({_is_estimable(summand)},{value},NA())", self._styles.figure)
        total = self._write_total(part, summands)
        if part.combine == SUM:
            return f"IF(AND({_is_estimable(total)},{total.value}>{part.floor!r}),{total.value},NA())"
        return f"IF({_is_estimable(total)},EXP({total.value}),NA())"

    def _write_zero_share(self, part: Part, inputs: Mapping[str, str]) -> str:
        """Write the line for 1 minus the zero share, and return its cell."""
        log_odds = self._write_total(part, self._write_summands(part, inputs))
        # Below the floor the share is 0, whether or not its log odds are estimable.
        is_known = f"OR({_is_estimable(log_odds)},{log_odds.value}<{part.floor!r})"
        return self._write_result(
            "1 - zero share", f"IF({is_known},1/(1+EXP({log_odds.value})),NA())", self._styles.figure
        )

    def _write_summands(self, part: Part, inputs: Mapping[str, str]) -> list[_Summand]:
        """Write the workings of a part's base and of each of its tables, and return them on the predictor's scale."""
        is_product = part.combine == PRODUCT
        base = self._workings.write_step(f"Base of the {part.name}", part.base)
        base_drifts = [self._workings.write_step("Estimability check", drift) for drift in part.drifts]
        summands = [_Summand(f"LN({base})" if is_product else base, base_drifts)]
        for table in part.tables:
            value, *drifts = self._workings.write_rate_table(table, inputs)
            needs_log = is_product and not table.polynomials  # a polynomial already gives the log of the relativity
            summands.append(_Summand(f"LN({value})" if needs_log else value, drifts))
        return summands

    def _write_total(self, part: Part, summands: Sequence[_Summand]) -> _Summand:
        value = self._workings.write_sum(part.name, [summand.value for summand in summands])
        drifts_by_direction = zip(*(summand.drifts for summand in summands), strict=True)
        return _Summand(value, [self._workings.write_sum(part.name, drifts) for drifts in drifts_by_direction])

    # Single rows of the sheet

    def _write_heading(self, text: str) -> None:
        """Leave a blank row, and then write the heading unless it is empty."""
        self._next_row += 1
        if text:
            self._sheet.write_string(self._next_row, 0, text, self._styles.title)
            self._next_row += 1

    def _add_drop_down(self, source: str | list[str]) -> None:
        """Give the next entry cell a list of choices."""
        self._sheet.data_validation(self._next_row, 1, self._next_row, 1, {"validate": "list", "source": source})

    def _add_hint(self, text: str) -> None:
        """Write a hint beside the next entry cell."""
        self._sheet.write_string(self._next_row, 2, f"  {text}")

    def _shared_entry(self, key: tuple[object, ...], label: str, value: str | float, style: Any) -> str:
        """Return the entry cell for a key, which is written the first time that it is asked for."""
        if key not in self._entry_cells:
            self._entry_cells[key] = self._write_entry(label, value, style)
        return self._entry_cells[key]

    def _write_entry(self, label: str, value: str | float, style: Any) -> str:
        write_cell(self._sheet, self._next_row, 1, value, style)
        return self._finish_row(label)

    def _write_result(self, label: str, formula: str, style: Any) -> str:
        self._sheet.write_formula(self._next_row, 1, f'=IFERROR({formula},"no rate")', style, "")
        return self._finish_row(label)

    def _finish_row(self, label: str) -> str:
        """Label the current row, move on to the next, and return the cell with the row's value."""
        row = self._next_row
        self._sheet.write_string(row, 0, label, self._styles.bold)
        self._next_row += 1
        return f"Calculator!{xl_rowcol_to_cell(row, 1, row_abs=True, col_abs=True)}"


def _is_estimable(summand: _Summand) -> str:
    """Return a formula for whether every drift of a summand is 0, to within the tolerance."""
    if not summand.drifts:
        return "TRUE"
    return f"AND({','.join(f'ABS({cell})<={PROBE_TOLERANCE}' for cell in summand.drifts)})"


def _reading_key(term: Term) -> str:
    """Return a key that is equal for factors whose labels mean the same."""
    return repr([getattr(term, name, None) for name in ("column", "bands", "groups", "clip")])
