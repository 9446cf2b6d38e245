"""The sheets of tariff.xlsx: the base rate, the calculator, the relativities and the tables that support them."""

from typing import Any

import pandas as pd

from ratefit.analysis.components import stack_tables
from ratefit.component import Component
from ratefit.design.effect import INTERCEPT
from ratefit.experience.double_counting import double_counting_notice
from ratefit.experience.scale import BonusMalusScale
from ratefit.messages import progress
from ratefit.report.data import ReportData
from ratefit.report.excel.calculator import Calculator
from ratefit.report.excel.rate_level import write_rate_level_sheets
from ratefit.report.excel.selected_rates import write_notes_sheet, write_selection_sheets
from ratefit.report.excel.sheets import MAX_TEXT_CHARACTERS, new_workbook, write_table, write_warnings
from ratefit.report.excel.styles import Styles
from ratefit.report.peril_report import PerilReport, SeverityReport
from ratefit.report.tables import cost_tables, impact_tables, summaries
from ratefit.report.tables.definitions import definitions
from ratefit.store.sheet_cells import write_cell
from ratefit.tariff.fitted import FittedTariff
from ratefit.values import actual_over_expected

_SCALE_TITLES = ("Bonus-malus levels (0 is the best)", "In the long run", "Year by year")
_RECONCILIATION_TITLE = "Reconciliation of claim amounts"
_CONTROL_SHEETS = {Component.FREQUENCY: "Controls", Component.SEVERITY: "Severity controls"}
# What follows a table starts this many rows below the table's title, plus the table's length.
_ROWS_TO_NOTES = 3
_ROWS_TO_NEXT_TABLE = 4


def render_workbook(report: ReportData) -> bytes:
    """Return the whole of tariff.xlsx."""
    progress("Writing the workbook")
    with new_workbook() as (workbook, styles, buffer):
        write_notes_sheet(workbook, styles, report)
        if report.unsplit_book:
            _write_tariff_sheets(workbook, styles, report, report.unsplit_book)
        else:
            _write_all_peril_sheets(workbook, styles, report)
        # The calculator adds its sheet of workings, which should be the last.
        Calculator(workbook, workbook.get_worksheet_by_name("Calculator"), styles).write(report.fitted_plan.plan)
    return buffer.getvalue()


def _write_all_peril_sheets(workbook: Any, styles: Styles, report: ReportData) -> None:
    """Write the sheets of a book with perils. Each peril also has a workbook of its own, with the other sheets."""
    headings = cost_tables.PERIL_HEADINGS
    perils = report.peril_table[list(headings)].dropna(axis=1, how="all").rename(columns=headings)
    sheet = workbook.add_worksheet("Perils")
    write_table(sheet, styles, f"Tariff: {report.title}, {report.results.fit_id}", perils, fills_sheet=False)
    write_warnings(sheet, styles, report.notices, len(perils) + _ROWS_TO_NOTES)
    write_rate_level_sheets(workbook, styles, report)
    write_selection_sheets(workbook, styles, report)
    workbook.add_worksheet("Calculator")

    by_peril = {name: peril.tariff_rows("premium_relativities") for name, peril in report.perils.items()}
    relativities = stack_tables(by_peril, "peril")
    relativities = relativities[["peril", *relativities.columns[1:-1]]]  # the peril takes the model's place
    title = "Frequency, severity and pure premium relativities of each peril, with 95% intervals"
    write_table(workbook.add_worksheet("Premium relativities"), styles, title, relativities)
    _write_variables(workbook, styles, report)
    _write_impact(workbook, styles, report)
    _write_risk_classes(workbook, styles, report)
    write_table(
        workbook.add_worksheet("Cost"), styles, _RECONCILIATION_TITLE, _reconciliation(report.results.table("cost"))
    )


def _write_tariff_sheets(workbook: Any, styles: Styles, report: ReportData, peril: PerilReport) -> None:
    """Write the sheets of one frequency model and any severity."""
    tariff = peril.tariff
    _write_base_rate(workbook.add_worksheet("Base rate"), styles, peril)
    write_rate_level_sheets(workbook, styles, report)
    write_selection_sheets(workbook, styles, report)
    workbook.add_worksheet("Calculator")
    relativities = peril.tariff_rows("relativities").drop(columns="model")
    if not tariff.model.shrinkage:
        relativities = relativities.drop(columns="credibility", errors="ignore")
    title = f"Claim frequency relativities of {tariff.name}, with 95% intervals"
    write_table(workbook.add_worksheet("Relativities"), styles, title, relativities)
    if peril.severity:
        _write_severity_sheets(workbook, styles, peril, peril.severity)
    _write_variables(workbook, styles, report)
    _write_impact(workbook, styles, report)
    _write_risk_classes(workbook, styles, report)
    _write_bonus_malus(workbook, styles, peril)
    if peril.scale:
        _write_scale(workbook.add_worksheet("Ladder"), styles, peril.scale)
    if tariff.model.shrinkage:
        title = "The effective degrees of freedom and the penalty weight of each term"
        write_table(workbook.add_worksheet("Terms"), styles, title, peril.tariff_rows("terms").drop(columns="model"))
    for component in peril.components:
        controls = peril.tariff_rows("controls", component).drop(columns="model")
        if len(controls):
            title = (
                "Effects of the control variables, against the values that are priced. The last row is the whole book."
            )
            write_table(workbook.add_worksheet(_CONTROL_SHEETS[component]), styles, title, controls)


def _write_base_rate(sheet: Any, styles: Styles, peril: PerilReport) -> None:
    """Write the tariff's main figures, a label and a value to each row, and then its warnings."""
    rows = [(label, value, styles.figure) for label, value in _base_rate_figures(peril).items()]
    rows += [(f"Priced at {name}", value, styles.plain_number) for name, value in peril.tariff.controls.items()]
    sheet.hide_gridlines(2)
    sheet.set_column(0, 0, 38)
    sheet.set_column(1, 1, 28)
    sheet.write_string(0, 0, f"Tariff: {peril.title}", styles.title)
    for row, (label, value, style) in enumerate(rows, 2):
        sheet.write_string(row, 0, label, styles.bold)
        write_cell(sheet, row, 1, value, style)
    write_warnings(sheet, styles, peril.notices, len(rows) + _ROWS_TO_NOTES)


def _base_rate_figures(peril: PerilReport) -> dict[str, Any]:
    """Return the tariff's main figures, by their labels."""
    tariff = peril.tariff
    relativities = peril.tariff_rows("relativities")
    base = relativities[relativities["term"] == INTERCEPT].iloc[0]
    return {
        "Model": tariff.name,
        "Fit": peril.results.fit_id,
        "Family": tariff.model.family.title,
        "Status": tariff.model.status.value,
        "Base rate (claims per policy-year)": float(base["relativity"]),
        "Lower 95% limit": float(base["lower"]),
        "Upper 95% limit": float(base["upper"]),
        **_cost_figures(peril, float(base["relativity"])),
        **_selected_figures(tariff),
        "Units of exposure in a policy-year": float(tariff.model.roles.exposure_per_year),
        "Each relativity is a": tariff.effect,
        "A/E of claims": float(actual_over_expected(tariff.balance)),
        "Off-balance factor, in the base rate": float(tariff.rebalance_factor),
    }


def _selected_figures(tariff: FittedTariff) -> dict[str, float]:
    """Return the base rate that goes with the selected relativities, if there are any."""
    return {"Base premium of the selected rates": float(tariff.selected.premium[0].base)} if tariff.selected else {}


def _cost_figures(peril: PerilReport, base_rate: float) -> dict[str, Any]:
    """Return the figures that take the base rate to the base premium. There are none if a claim has no cost."""
    tariff = peril.tariff
    if not (tariff.cost and peril.severity):
        if tariff.average_cost == 1:
            return {}
        return {"Average cost of a claim": float(tariff.average_cost), "Base premium": base_rate * tariff.average_cost}
    base_severity = float(peril.tariff_rows("relativities", Component.SEVERITY)["relativity"].iloc[0])
    loads = peril.load_factors
    return {
        "Severity model": peril.severity.tariff.name,
        "Severity family": peril.severity.tariff.model.family.title,
        "Base severity (cost of a claim)": base_severity,
        "Large-loss cap": peril.severity.cap or "none",
        "Large-loss load": loads.large_loss,
        "Nil-claim adjustment": loads.nil_claim,
        **({"Recovery adjustment": loads.recovery} if loads.recovery != 1 else {}),
        "Off-balance factor of the premium": loads.off_balance,
        "Combined load (product of these three)": tariff.load,
        "Base premium": base_rate * base_severity * tariff.load,
        "A/E of cost": actual_over_expected(tariff.cost.balance),
    }


def _write_severity_sheets(workbook: Any, styles: Styles, peril: PerilReport, severity: SeverityReport) -> None:
    """Write the severity's relativities, the pure premium's, and the reconciliation with the candidate caps."""
    title = f"Severity relativities of {severity.tariff.name}, with 95% intervals"
    relativities = _without_unused_columns(peril.tariff_rows("relativities", Component.SEVERITY))
    write_table(workbook.add_worksheet("Severity"), styles, title, relativities)

    title = "Frequency, severity and pure premium relativities, with 95% intervals. The intercept includes the loads."
    relativities = peril.tariff_rows("premium_relativities").drop(columns="model")
    write_table(workbook.add_worksheet("Premium relativities"), styles, title, relativities)

    sheet = workbook.add_worksheet("Cost")
    reconciliation = _reconciliation(peril.tables["cost"])
    write_table(sheet, styles, _RECONCILIATION_TITLE, reconciliation, fills_sheet=False)
    top_row = len(reconciliation) + _ROWS_TO_NEXT_TABLE
    write_table(sheet, styles, "The excess over each large-loss cap", severity.cap_table, top_row, fills_sheet=False)


def _reconciliation(cost: pd.DataFrame) -> pd.DataFrame:
    """Return the cost table with each item's meaning. Like the other sheets, it keeps the names of the CSV file."""
    return cost_tables.cost_reconciliation(cost).drop(columns="label")


def _write_variables(workbook: Any, styles: Styles, report: ReportData) -> None:
    table = definitions(report.fitted_plan.tariffs)
    if len(table):
        title = "Definitions of the rating variables, with the members of their groups"
        write_table(
            workbook.add_worksheet("Variables"), styles, title, table.map(lambda text: text[:MAX_TEXT_CHARACTERS])
        )


def _write_impact(workbook: Any, styles: Styles, report: ReportData) -> None:
    """Write the whole table of any rate impact, with its description below."""
    impact = report.impact
    if impact is None:
        return
    sheet = workbook.add_worksheet("Impact")
    current_premium = impact_tables.current_premium_name(impact.summary)
    write_table(sheet, styles, f"Rate impact of the proposed (new) premium against {current_premium} (old)", impact)
    for row, sentence in enumerate(impact_tables.describe_impact(impact.summary), len(impact) + _ROWS_TO_NOTES):
        sheet.write_string(row, 0, sentence)


def _write_risk_classes(workbook: Any, styles: Styles, report: ReportData) -> None:
    classes = report.risk_classes
    if len(classes) <= summaries.MAX_CLASSES_SHOWN:
        title = f"A priori {report.rate_name} of each risk class under {report.fitted_plan.plan.name}, per policy-year"
        write_table(workbook.add_worksheet("Premiums"), styles, title, _without_unused_columns(classes))


def _write_bonus_malus(workbook: Any, styles: Styles, peril: PerilReport) -> None:
    """Write the tariff's bonus-malus table if it has one, with a warning if the tariff already rates past claims."""
    if peril.bonus_malus is None:
        return
    name = peril.tariff.name
    rows = summaries.model_rows(peril.bonus_malus, name)
    if not len(rows):
        return
    sheet = workbook.add_worksheet("Bonus-malus")
    title = f"Bonus-malus table of {name}, for the risk classes with most exposure. The a priori index is 100."
    write_table(sheet, styles, title, _without_unused_columns(rows))
    if warning := double_counting_notice(peril.tariff):
        write_warnings(sheet, styles, [warning], len(rows) + _ROWS_TO_NOTES)


def _write_scale(sheet: Any, styles: Styles, scale: BonusMalusScale) -> None:
    top_row = 0
    for title, table in zip(_SCALE_TITLES, scale, strict=True):
        write_table(sheet, styles, title, table, top_row, fills_sheet=False)
        top_row += len(table) + _ROWS_TO_NEXT_TABLE


def _without_unused_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Return one model's rows without the model's name, and without the variables that only other models use."""
    return table[[name for name in table.columns[1:] if (table[name].notna() & (table[name] != "")).any()]]
