"""The workbook's rate indication, in which every result is a formula of the yellow cells."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from xlsxwriter.utility import xl_rowcol_to_cell

from ratefit.data.calendar_time import date_at
from ratefit.data.projection import Trend
from ratefit.rate_level.indication.exhibit import LOSS_RATIO, Exhibit
from ratefit.rate_level.indication.indicate import exhibit_table
from ratefit.report.excel.styles import Styles

_PREMIUM_HEADINGS = {
    "earned_premium": "Earned premium",
    "on_level_factor": "On-level factor",
    "premium_trend_factor": "Premium trend",
    "projected_premium": "Projected premium",
}
_LOSS_HEADINGS = {
    "claims": "Claims",
    "reported_losses": "Reported losses",
    "development_factor": "To ultimate",
    "loss_trend_factor": "Loss trend",
    "projected_losses": "Projected losses",
    "pure_premium": "Pure premium",
}
_SUMMED = ("exposure", "earned_premium", "projected_premium", "claims", "reported_losses", "projected_losses")
_NO_LIMIT = 9999  # a calendar time that lies beyond any other


class IndicationSheet:
    """The writer of the indication: its selections first, then the accident years, and then the result."""

    def __init__(self, sheet: Any, styles: Styles) -> None:
        self._sheet = sheet
        self._styles = styles
        self._next_row = 2

    def write(self, exhibit: Exhibit) -> None:
        sheet, summary = self._sheet, exhibit.summary
        sheet.hide_gridlines(2)
        sheet.set_landscape()
        sheet.set_column(0, 0, 44)
        sheet.set_column(1, 14, 19)
        sheet.write_string(0, 0, "Rate indication: change the yellow cells", self._styles.title)
        inputs = {
            "claims_handling": self._write_entry("Claims handling, as a share of claims", summary.claims_handling),
            "variable": self._write_entry("Variable expenses, as a share", summary.variable),
            "profit": self._write_entry("Profit, as a share", summary.profit),
            "full_credibility": self._write_entry("Claims for full credibility", summary.full_credibility),
        }
        if exhibit.fixed_is_ratio:
            inputs["fixed_ratio"] = self._write_entry("Fixed expenses, as a share", summary.fixed_expense_ratio)
        else:
            inputs["fixed"] = self._write_entry("Fixed expenses per policy-year", summary.fixed_expense)
        if exhibit.complement_is_change:
            inputs["complement_change"] = self._write_entry(
                "Complement of credibility, as a change", summary.complement
            )
        else:
            # A fully credible book may have no complement.
            complement = float(np.nan_to_num(summary.complement_pure_premium))
            inputs["complement"] = self._write_entry("Complement of credibility, as a pure premium", complement)
        totals = self._write_years(exhibit, inputs["claims_handling"], self._write_trends(exhibit))
        self._write_results(exhibit, inputs, totals)

    def _write_entry(self, label: str, value: float) -> str:
        self._sheet.write_number(self._next_row, 1, value, self._styles.number_entry)
        return self._finish_row(label)

    def _write_formula(self, label: str, formula: str, style: Any) -> str:
        self._sheet.write_formula(self._next_row, 1, f"={formula}", style, "")
        return self._finish_row(label)

    def _finish_row(self, label: str) -> str:
        self._sheet.write_string(self._next_row, 0, label, self._styles.bold)
        self._next_row += 1
        return str(xl_rowcol_to_cell(self._next_row - 1, 1, row_abs=True, col_abs=True))

    def _write_trends(self, exhibit: Exhibit) -> dict[str, str]:
        """Write the trends' rates, and return the formula of each trend factor, with {time} for a year's average date.

        A book with perils has no loss trend of its own, and a premium that is trended in two steps has no single rate.
        The factors of those are written as numbers.
        """
        end = self._write_entry("Average date of loss, in years", exhibit.loss_time)
        formulas = {}
        if projection := exhibit.projection:
            frequency = self._write_trend("Frequency trend", projection.frequency, end)
            formulas["loss_trend_factor"] = (
                f"{frequency}*{self._write_trend('Severity trend', projection.severity, end)}"
            )
        if exhibit.spec.premium_column and not exhibit.spec.latest_premium:
            trend = exhibit.spec.premium_trend
            formulas["premium_trend_factor"] = self._write_trend("Premium trend", trend, end, delay=exhibit.term / 2)
        return formulas

    def _write_trend(self, name: str, trend: Trend, end: str, delay: float = 0.0) -> str:
        """Write a rate for each period of a trend, and return the formula of `Trend.factor`.

        `delay` is the years until a change of rate is felt, as written premium is earned half a term later.
        """
        if not trend.changes:
            return f"(1+{self._write_entry(f'{name} a year', trend.rates[0])})^({end}-{{time}})"
        labels = [
            f"{name} before {date_at(trend.changes[0])}",
            *(f"{name} from {date_at(time)}" for time in trend.changes),
        ]
        changes = [time + delay for time in trend.changes]
        factors = []
        for label, rate, first, last in zip(labels, trend.rates, (0, *changes), (*changes, _NO_LIMIT), strict=True):
            years = f"MEDIAN({first!r},{end},{last!r})-MEDIAN({first!r},{{time}},{last!r})"
            factors.append(f"(1+{self._write_entry(label, rate)})^({years})")
        return "*".join(factors)

    def _write_years(self, exhibit: Exhibit, claims_handling: str, trend_formulas: Mapping[str, str]) -> dict[str, str]:
        """Write a row for each accident year and one for their total, and return the cells of that total by column."""
        has_premium = exhibit.summary.current_rate > 0
        headings = {"year": "Accident year", "time": "Average date", "exposure": "Exposure"}
        headings |= _PREMIUM_HEADINGS | _LOSS_HEADINGS | {"loss_ratio": "Loss ratio"} if has_premium else _LOSS_HEADINGS
        with_handling = f"(1+{claims_handling})"
        formulas = {
            **trend_formulas,
            "projected_premium": "{earned_premium}*{on_level_factor}*{premium_trend_factor}",
            "projected_losses": "{reported_losses}*{development_factor}*{loss_trend_factor}*" + with_handling,
            "pure_premium": "{projected_losses}/{exposure}",
            "loss_ratio": 'IF({projected_premium}>0,{projected_losses}/{projected_premium},"")',
        }
        sheet, styles = self._sheet, self._styles
        heading_row = self._next_row + 1
        for position, heading in enumerate(headings.values()):
            sheet.write_string(
                heading_row, position, heading, styles.number_heading if position else styles.text_heading
            )

        table = exhibit_table(exhibit).assign(time=[*exhibit.years["time"], np.nan])
        total_row = heading_row + len(table)
        cells: dict[str, str] = {}
        for row, year in enumerate(table.to_dict("records"), heading_row + 1):
            cells = {column: xl_rowcol_to_cell(row, position) for position, column in enumerate(headings)}
            sheet.write_string(row, 0, str(year["year"]).capitalize(), styles.bold)
            for position, column in list(enumerate(headings))[1:]:
                style = styles.for_exhibit(column, is_entry=False)
                if row == total_row and column in _SUMMED:
                    first, last = (xl_rowcol_to_cell(end, position) for end in (heading_row + 1, row - 1))
                    sheet.write_formula(row, position, f"=SUM({first}:{last})", style, "")
                elif column in formulas and (row < total_row or column in ("pure_premium", "loss_ratio")):
                    sheet.write_formula(row, position, f"={formulas[column].format(**cells)}", style, "")
                elif row < total_row:
                    # A year with no premium or no losses has no factor for them.
                    value = float(np.nan_to_num(year[column], nan=1.0))
                    sheet.write_number(row, position, value, styles.for_exhibit(column, is_entry=True))
        self._next_row = total_row + 2
        return cells

    def _write_results(self, exhibit: Exhibit, inputs: Mapping[str, str], totals: Mapping[str, str]) -> None:
        """Write the steps of `summarise` as formulas."""
        styles = self._styles
        money, share = (
            styles.for_exhibit("pure_premium", is_entry=False),
            styles.for_exhibit("loss_ratio", is_entry=False),
        )
        permissible = f"(1-{inputs['variable']}-{inputs['profit']})"
        credibility = self._write_formula(
            "Credibility", f"MIN(1,SQRT({totals['claims']}/{inputs['full_credibility']}))", share
        )
        current = ""
        if "projected_premium" in totals:
            formula = f"{totals['projected_premium']}/{totals['exposure']}"
            current = self._write_formula("Average premium at current rates", formula, money)
        fixed = inputs.get("fixed") or f"{inputs['fixed_ratio']}*{current}"

        if exhibit.summary.method == LOSS_RATIO:
            loss_ratio = self._write_formula("Projected loss ratio", totals["loss_ratio"], share)
            fixed_ratio = self._write_formula("Fixed expense ratio", f"{fixed}/{current}", share)
            formula = f"({loss_ratio}+{fixed_ratio})/{permissible}-1"
            experience = self._write_formula("Change that the experience indicates", formula, share)
            change = f"{credibility}*{experience}+(1-{credibility})*{inputs['complement_change']}"
            self._write_formula("Indicated average premium", f"{current}*(1+{change})", money)
        else:
            complement = (
                inputs.get("complement") or f"({current}*(1+{inputs['complement_change']})*{permissible}-{fixed})"
            )
            formula = f"{credibility}*{totals['pure_premium']}+(1-{credibility})*{complement}"
            weighted = self._write_formula("Credibility-weighted pure premium", formula, money)
            rate = self._write_formula("Indicated average premium", f"({weighted}+{fixed})/{permissible}", money)
            change = f"{rate}/{current}-1"
        if current:
            self._write_formula("Indicated change", change, styles.change_result)
