"""The workbook's tables."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ratefit.analysis.parts import stacked
from ratefit.messages import progress
from ratefit.pricing.past_claims import charged_twice
from ratefit.report import money, summaries
from ratefit.report.calculator import Calculator
from ratefit.report.dossier import Dossier
from ratefit.report.exhibits import CostExhibits, Exhibits
from ratefit.report.sheets import classes_sheet, new_book, shared_sheets, used, warnings_at, write_table
from ratefit.report.styles import Styles
from ratefit.store.sheet_cells import write_cell
from ratefit.terms.effect import INTERCEPT

_LADDER = ("Levels (0 is the best)", "Long run", "Year by year")


def workbook(dossier: Dossier) -> bytes:
    progress("Writing the workbook")
    return _of_one(dossier, dossier.single) if dossier.single else _of_perils(dossier)


def _of_perils(dossier: Dossier) -> bytes:
    """Each peril has a workbook of its own as well, with the rest."""
    results, summary = (
        dossier.results,
        dossier.perils[list(money.PERILS)].dropna(axis=1, how="all").rename(columns=money.PERILS),
    )
    sides = {
        name: summaries.rows_of(own.tables["premium_relativities"], own.tariff.name)
        for name, own in dossier.exhibits.items()
    }
    with new_book() as (book, styles, buffer):
        write_table(
            sheet := book.add_worksheet("Perils"),
            styles,
            f"Tariff: {dossier.title}, {results.fit_id}",
            summary,
            alone=False,
        )
        warnings_at(sheet, styles, dossier.warnings, len(summary) + 3)
        calculator, table = book.add_worksheet("Calculator"), stacked(sides, "peril")
        title = "Frequency, severity and their product in each peril, with 95% intervals"
        write_table(book.add_worksheet("Premium relativities"), styles, title, table[["peril", *table.columns[1:-1]]])
        shared_sheets(book, styles, dossier)
        premiums = results.table("premiums")
        classes_sheet(book, styles, premiums, f"A priori premiums of {premiums['model'].iloc[0]}, per policy-year")
        write_table(book.add_worksheet("Cost"), styles, "Where the money went", money.explained(results.table("cost")))
        Calculator(book, calculator, styles).write(dossier.offer.tariffs)
    return buffer.getvalue()


def _of_one(dossier: Dossier, exhibits: Exhibits) -> bytes:
    tariff = exhibits.tariff
    relativities, premiums = (summaries.rows_of(exhibits.tables[n], tariff.name) for n in ("relativities", "premiums"))
    with new_book() as (book, styles, buffer):
        _base_rate(book.add_worksheet("Base rate"), styles, exhibits, relativities)
        calculator = book.add_worksheet("Calculator")
        title = f"Relativities of {tariff.name}, with 95% intervals"
        write_table(
            book.add_worksheet("Relativities"),
            styles,
            title,
            relativities.drop(columns=["model"] + ["credibility"] * (not tariff.model.shrinkage), errors="ignore"),
        )
        if exhibits.cost:
            _cost_sheets(book, styles, exhibits, exhibits.cost)
        shared_sheets(book, styles, dossier)
        classes_sheet(book, styles, premiums, f"A priori premiums of {tariff.name}, per policy-year")
        _bonus_malus(book, styles, exhibits)
        if exhibits.scale:
            sheet, row = book.add_worksheet("Ladder"), 0
            for title, table in zip(_LADDER, exhibits.scale, strict=True):
                write_table(sheet, styles, title, table, row, alone=False)
                row += len(table) + 4
        if tariff.model.shrinkage:
            terms = summaries.rows_of(exhibits.tables["terms"], tariff.name).drop(columns="model")
            write_table(book.add_worksheet("Terms"), styles, "The effective size of each term, and its penalty", terms)
        for model, name in zip(tariff.models, ("controls", "severity_controls"), strict=False):
            title = "Taken out by price_at: each control's effect against its priced value, and last the whole book's"
            if len(controls := summaries.rows_of(exhibits.tables[name], model.name).drop(columns="model")):
                write_table(book.add_worksheet(name.replace("_", " ").capitalize()), styles, title, controls)
        Calculator(book, calculator, styles).write({"": tariff})
    return buffer.getvalue()


def _base_rate(sheet: Any, styles: Styles, exhibits: Exhibits, relativities: pd.DataFrame) -> None:
    tariff, base = exhibits.tariff, relativities[relativities["term"] == INTERCEPT].iloc[0]
    facts: Mapping[str, Any] = {
        "Model": tariff.name,
        "Fit": exhibits.results.fit_id,
        "Family": tariff.model.family.name,
        "Status": tariff.model.status.value,
        "Base rate (claims per policy-year)": float(base["relativity"]),
        "Lower 95% limit": float(base["lower"]),
        "Upper 95% limit": float(base["upper"]),
        **_cost_facts(exhibits, float(base["relativity"])),
        "Units of exposure in a policy-year": float(tariff.model.roles.exposure_per_year),
        "Each relativity is a": tariff.effect,
        "Balance (expected / actual claims)": float(tariff.balance),
        "Rebalancing factor, in the base rate": float(tariff.rebalance_factor),
        **{f"Priced at {name}": value for name, value in tariff.controls.items()},
    }
    sheet.hide_gridlines(2)
    sheet.set_column(0, 0, 38)
    sheet.set_column(1, 1, 28)
    sheet.write_string(0, 0, f"Tariff: {exhibits.title}", styles.title)
    for row, (name, value) in enumerate(facts.items(), 2):
        sheet.write_string(row, 0, name, styles.bold)
        write_cell(sheet, row, 1, value, styles.fact)
    warnings_at(sheet, styles, exhibits.warnings, len(facts) + 3)


def _cost_facts(exhibits: Exhibits, base_rate: float) -> dict[str, Any]:
    tariff = exhibits.tariff
    if not tariff.cost:
        return {"Average cost of a claim": float(tariff.average_cost), "Base premium": base_rate * tariff.average_cost}
    severity = tariff.cost.severity
    base = float(summaries.rows_of(exhibits.tables["severity_relativities"], severity.name)["relativity"].iloc[0])
    return {
        "Severity model": severity.name,
        "Base severity (cost of a claim)": base,
        "Cap": (exhibits.cost and exhibits.cost.cap) or "none",
        "Load": tariff.load,
        "Base premium": base_rate * base * tariff.load,
        "Balance (premium / actual cost)": tariff.cost.balance,
    }


def _cost_sheets(book: Any, styles: Styles, exhibits: Exhibits, own: CostExhibits) -> None:
    tables, name = exhibits.tables, own.severity.name
    severity = summaries.rows_of(tables["severity_relativities"], name)
    write_table(book.add_worksheet("Severity"), styles, f"Relativities of {name}, with 95% intervals", used(severity))
    title = "Frequency, severity and their product, with 95% intervals. The intercept's premium includes the load."
    sides = summaries.rows_of(tables["premium_relativities"], exhibits.tariff.name).drop(columns="model")
    write_table(book.add_worksheet("Premium relativities"), styles, title, sides)
    sheet = book.add_worksheet("Cost")
    write_table(sheet, styles, "Where the money went", money.explained(tables["cost"]), alone=False)
    write_table(sheet, styles, "The cost above each cap", own.caps, len(tables["cost"]) + 4, alone=False)


def _bonus_malus(book: Any, styles: Styles, exhibits: Exhibits) -> None:
    table, name = exhibits.bonus_malus, exhibits.tariff.name
    if table is not None and len(own := summaries.rows_of(table, name)):
        title = f"Bonus-malus of {name}, for the classes with most exposure. An index of 100 is the a priori premium."
        write_table(book.add_worksheet("Bonus-malus"), styles, title, used(own))
        warnings_at(book.worksheets()[-1], styles, list(filter(None, [charged_twice(exhibits.tariff)])), len(own) + 3)
