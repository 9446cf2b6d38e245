"""The report and the workbook of a book with perils. Each peril has its own as well, with the rest."""

from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote

import pandas as pd

from ratefit.analysis.parts import stacked
from ratefit.report import money, summaries
from ratefit.report.calculator import Calculator
from ratefit.report.cost_page import side_plots
from ratefit.report.exhibits import Exhibits, title_of
from ratefit.report.parts import page, table_of
from ratefit.report.sheets import classes_sheet, new_book, warnings_at, write_table
from ratefit.store.model_file import peril_folder
from ratefit.store.results import Results


def render(results: Results, exhibits: Mapping[str, Exhibits]) -> bytes:
    summary, record = _summary(results, exhibits), results.record
    perils = [
        {"name": name, "link": quote(f"{peril_folder(name)}/report.html"), "told": own.premium_told}
        | {"cover": own.tariff.model.roles.cover, "plots": list(side_plots(own.tariff, _sides(own)))}
        for name, own in exhibits.items()
    ]
    context = {"title": _title(results), "warnings": record["warnings"], "data": record["data"], "perils": perils}
    context |= {"total": summary.iloc[-1].to_dict(), "summary": table_of(summary, money.PERILS)}
    context["account"] = table_of(money.explained(results.table("cost")), money.ACCOUNT)
    return page("perils", context | {"version": record["versions"]["ratefit"]})


def workbook(results: Results, exhibits: Mapping[str, Exhibits]) -> bytes:
    with new_book() as (book, styles, buffer):
        sheet, summary = book.add_worksheet("Perils"), _summary(results, exhibits)
        write_table(
            sheet,
            styles,
            f"Tariff: {_title(results)}",
            summary[list(money.PERILS)].rename(columns=money.PERILS),
            alone=False,
        )
        warnings_at(sheet, styles, results.record["warnings"], len(summary) + 3)
        calculator, sides = (
            book.add_worksheet("Calculator"),
            stacked({n: _sides(own) for n, own in exhibits.items()}, "peril"),
        )
        title = "Frequency, severity and their product in each peril, with 95% intervals"
        write_table(book.add_worksheet("Premium relativities"), styles, title, sides[["peril", *sides.columns[1:-1]]])
        premiums = results.table("premiums")
        classes_sheet(book, styles, premiums, f"A priori premiums of {premiums['model'].iloc[0]}, per policy-year")
        write_table(book.add_worksheet("Cost"), styles, "Where the money went", money.explained(results.table("cost")))
        Calculator(book, calculator, styles).write({name: own.tariff for name, own in exhibits.items()})
    return buffer.getvalue()


def _title(results: Results) -> str:
    return title_of(results.record, results.folder or Path())


def _sides(own: Exhibits) -> pd.DataFrame:
    return summaries.rows_of(own.tables["premium_relativities"], own.tariff.name)


def _summary(results: Results, exhibits: Mapping[str, Exhibits]) -> pd.DataFrame:
    rows = []
    for name, own in exhibits.items():
        models = (own.tariff.name, own.cost.severity.name if own.cost else None)
        tables = [own.tables[table] for table in ("comparison", "cost", "premiums")]
        rows.append(money.peril_row(name, models, tables, results.record["data"]["exposure"]))
    return money.with_total(rows)
