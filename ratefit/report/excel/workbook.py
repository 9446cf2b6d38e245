"""The workbook's tables."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ratefit.analysis.components import stack_tables
from ratefit.design.effect import INTERCEPT
from ratefit.experience.double_counting import double_counting_notice
from ratefit.messages import progress
from ratefit.report.data import ReportData
from ratefit.report.excel.calculator import Calculator
from ratefit.report.excel.sheets import classes_sheet, new_workbook, shared_sheets, used, warnings_at, write_table
from ratefit.report.excel.styles import Styles
from ratefit.report.peril_report import PerilReport, SeverityReport
from ratefit.report.tables import cost_tables, summaries
from ratefit.store.sheet_cells import write_cell

_LADDER = ("Levels (0 is the best)", "Long run", "Year by year")


def render_workbook(report: ReportData) -> bytes:
    progress("Writing the workbook")
    return _of_one(report, report.single) if report.single else _of_perils(report)


def _of_perils(report: ReportData) -> bytes:
    """Each peril has a workbook of its own as well, with the rest."""
    results, summary = (
        report.results,
        report.peril_table[list(cost_tables.PERIL_HEADINGS)]
        .dropna(axis=1, how="all")
        .rename(columns=cost_tables.PERIL_HEADINGS),
    )
    sides = {
        name: summaries.model_rows(own.tables["premium_relativities"], own.tariff.name)
        for name, own in report.perils.items()
    }
    with new_workbook() as (book, styles, buffer):
        write_table(
            sheet := book.add_worksheet("Perils"),
            styles,
            f"Tariff: {report.title}, {results.fit_id}",
            summary,
            alone=False,
        )
        warnings_at(sheet, styles, report.notices, len(summary) + 3)
        calculator, table = book.add_worksheet("Calculator"), stack_tables(sides, "peril")
        title = "Frequency, severity and their product in each peril, with 95% intervals"
        write_table(book.add_worksheet("Premium relativities"), styles, title, table[["peril", *table.columns[1:-1]]])
        shared_sheets(book, styles, report)
        premiums = results.table("premiums")
        classes_sheet(book, styles, premiums, f"A priori premiums of {premiums['model'].iloc[0]}, per policy-year")
        write_table(
            book.add_worksheet("Cost"),
            styles,
            "Where the money went",
            cost_tables.cost_reconciliation(results.table("cost")),
        )
        Calculator(book, calculator, styles).write(report.fitted_plan.plan)
    return buffer.getvalue()


def _of_one(report: ReportData, peril_report: PerilReport) -> bytes:
    tariff = peril_report.tariff
    relativities, premiums = (
        summaries.model_rows(peril_report.tables[n], tariff.name) for n in ("relativities", "premiums")
    )
    with new_workbook() as (book, styles, buffer):
        _base_rate(book.add_worksheet("Base rate"), styles, peril_report, relativities)
        calculator = book.add_worksheet("Calculator")
        title = f"Relativities of {tariff.name}, with 95% intervals"
        write_table(
            book.add_worksheet("Relativities"),
            styles,
            title,
            relativities.drop(columns=["model"] + ["credibility"] * (not tariff.model.shrinkage), errors="ignore"),
        )
        if peril_report.cost:
            _cost_sheets(book, styles, peril_report, peril_report.cost)
        shared_sheets(book, styles, report)
        classes_sheet(book, styles, premiums, f"A priori premiums of {tariff.name}, per policy-year")
        _bonus_malus(book, styles, peril_report)
        if peril_report.scale:
            sheet, row = book.add_worksheet("Ladder"), 0
            for title, table in zip(_LADDER, peril_report.scale, strict=True):
                write_table(sheet, styles, title, table, row, alone=False)
                row += len(table) + 4
        if tariff.model.shrinkage:
            terms = summaries.model_rows(peril_report.tables["terms"], tariff.name).drop(columns="model")
            write_table(book.add_worksheet("Terms"), styles, "The effective size of each term, and its penalty", terms)
        for model, name in zip(tariff.models, ("controls", "severity_controls"), strict=False):
            title = "Taken out by price_at: each control's effect against its priced value, and last the whole book's"
            if len(controls := summaries.model_rows(peril_report.tables[name], model.name).drop(columns="model")):
                write_table(book.add_worksheet(name.replace("_", " ").capitalize()), styles, title, controls)
        Calculator(book, calculator, styles).write(report.fitted_plan.plan)
    return buffer.getvalue()


def _base_rate(sheet: Any, styles: Styles, peril_report: PerilReport, relativities: pd.DataFrame) -> None:
    tariff, base = peril_report.tariff, relativities[relativities["term"] == INTERCEPT].iloc[0]
    facts: Mapping[str, Any] = {
        "Model": tariff.name,
        "Fit": peril_report.results.fit_id,
        "Family": tariff.model.family.name,
        "Status": tariff.model.status.value,
        "Base rate (claims per policy-year)": float(base["relativity"]),
        "Lower 95% limit": float(base["lower"]),
        "Upper 95% limit": float(base["upper"]),
        **_cost_facts(peril_report, float(base["relativity"])),
        "Units of exposure in a policy-year": float(tariff.model.roles.exposure_per_year),
        "Each relativity is a": tariff.effect,
        "Balance (expected / actual claims)": float(tariff.balance),
        "Rebalancing factor, in the base rate": float(tariff.rebalance_factor),
        **{f"Priced at {name}": value for name, value in tariff.controls.items()},
    }
    sheet.hide_gridlines(2)
    sheet.set_column(0, 0, 38)
    sheet.set_column(1, 1, 28)
    sheet.write_string(0, 0, f"Tariff: {peril_report.title}", styles.title)
    for row, (name, value) in enumerate(facts.items(), 2):
        sheet.write_string(row, 0, name, styles.bold)
        write_cell(sheet, row, 1, value, styles.fact)
    warnings_at(sheet, styles, peril_report.notices, len(facts) + 3)


def _cost_facts(peril_report: PerilReport, base_rate: float) -> dict[str, Any]:
    tariff = peril_report.tariff
    if not tariff.cost:
        return {"Average cost of a claim": float(tariff.average_cost), "Base premium": base_rate * tariff.average_cost}
    severity = tariff.cost.severity
    base = float(
        summaries.model_rows(peril_report.tables["severity_relativities"], severity.name)["relativity"].iloc[0]
    )
    return {
        "Severity model": severity.name,
        "Base severity (cost of a claim)": base,
        "Cap": (peril_report.cost and peril_report.cost.cap) or "none",
        "Load": tariff.load,
        "Base premium": base_rate * base * tariff.load,
        "Balance (premium / actual cost)": tariff.cost.balance,
    }


def _cost_sheets(book: Any, styles: Styles, peril_report: PerilReport, own: SeverityReport) -> None:
    tables, name = peril_report.tables, own.severity.name
    severity = summaries.model_rows(tables["severity_relativities"], name)
    write_table(book.add_worksheet("Severity"), styles, f"Relativities of {name}, with 95% intervals", used(severity))
    title = "Frequency, severity and their product, with 95% intervals. The intercept's premium includes the load."
    sides = summaries.model_rows(tables["premium_relativities"], peril_report.tariff.name).drop(columns="model")
    write_table(book.add_worksheet("Premium relativities"), styles, title, sides)
    sheet = book.add_worksheet("Cost")
    write_table(sheet, styles, "Where the money went", cost_tables.cost_reconciliation(tables["cost"]), alone=False)
    write_table(sheet, styles, "The cost above each cap", own.caps, len(tables["cost"]) + 4, alone=False)


def _bonus_malus(book: Any, styles: Styles, peril_report: PerilReport) -> None:
    table, name = peril_report.bonus_malus, peril_report.tariff.name
    if table is not None and len(own := summaries.model_rows(table, name)):
        title = f"Bonus-malus of {name}, for the classes with most exposure. An index of 100 is the a priori premium."
        write_table(book.add_worksheet("Bonus-malus"), styles, title, used(own))
        warnings_at(
            book.worksheets()[-1],
            styles,
            list(filter(None, [double_counting_notice(peril_report.tariff)])),
            len(own) + 3,
        )
