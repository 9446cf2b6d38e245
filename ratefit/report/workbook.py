"""The workbook's tables."""

import datetime
import io
from collections.abc import Mapping
from typing import Any

import pandas as pd
import xlsxwriter

from ratefit.messages import progress
from ratefit.report import summaries
from ratefit.report.calculator import Calculator
from ratefit.report.exhibits import Exhibits
from ratefit.report.styles import Styles
from ratefit.store.sheet_cells import write_cell
from ratefit.terms.effect import INTERCEPT

MOST_CLASSES = 20_000
_LADDER = ("Levels (0 is the best)", "Long run", "Year by year")


def workbook(exhibits: Exhibits) -> bytes:
    progress("Writing the workbook")
    tariff, buffer = exhibits.tariff, io.BytesIO()
    relativities, premiums = (summaries.rows_of(exhibits.tables[n], tariff.name) for n in ("relativities", "premiums"))
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        book.set_properties({"created": datetime.datetime(2000, 1, 1)})  # the same run gives the same bytes
        styles = Styles(book)
        _base_rate(book.add_worksheet("Base rate"), styles, exhibits, relativities)
        calculator = book.add_worksheet("Calculator")
        title = f"Relativities of {tariff.name}, with 95% intervals"
        _table(
            book.add_worksheet("Relativities"),
            styles,
            title,
            relativities.drop(columns=["model"] + ["credibility"] * (not tariff.model.shrinkage), errors="ignore"),
        )
        title = f"A priori premiums of {tariff.name}, per policy-year"
        if len(premiums) > MOST_CLASSES:
            title += f": the {MOST_CLASSES:,} largest of {len(premiums):,} classes. All are in premiums.csv."
            premiums = premiums.nlargest(MOST_CLASSES, "exposure").sort_index()
        _table(book.add_worksheet("Premiums"), styles, title, _used(premiums))
        _bonus_malus(book.add_worksheet("Bonus-malus"), styles, exhibits)
        if exhibits.scale:
            sheet, row = book.add_worksheet("Ladder"), 0
            for title, table in zip(_LADDER, exhibits.scale, strict=True):
                _table(sheet, styles, title, table, row, alone=False)
                row += len(table) + 4
        if tariff.model.shrinkage:
            terms = summaries.rows_of(exhibits.tables["terms"], tariff.name).drop(columns="model")
            _table(book.add_worksheet("Terms"), styles, "The effective size of each term, and its penalty", terms)
        if tariff.controls:
            title = "Taken out by price_at: each control's effect against its priced value, and last the whole book's"
            controls = summaries.rows_of(exhibits.tables["controls"], tariff.name).drop(columns="model")
            _table(book.add_worksheet("Controls"), styles, title, controls)
        Calculator(book, calculator, styles, tariff).write()
    return buffer.getvalue()


def _used(table: pd.DataFrame) -> pd.DataFrame:
    """Without the model's name, and without variables that only other models use."""
    return table[[name for name in table.columns[1:] if (table[name].notna() & (table[name] != "")).any()]]


def _base_rate(sheet: Any, styles: Styles, exhibits: Exhibits, relativities: pd.DataFrame) -> None:
    tariff, base = exhibits.tariff, relativities[relativities["term"] == INTERCEPT].iloc[0]
    facts: Mapping[str, Any] = {
        "Model": tariff.name,
        "Family": tariff.model.family.name,
        "Status": tariff.model.status.value,
        "Base rate (claims per policy-year)": float(base["relativity"]),
        "Lower 95% limit": float(base["lower"]),
        "Upper 95% limit": float(base["upper"]),
        "Average cost of a claim": float(tariff.average_cost),
        "Base premium": float(base["relativity"]) * tariff.average_cost,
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
    for row, warning in enumerate(exhibits.warnings, len(facts) + 3):
        sheet.merge_range(row, 0, row, 4, "", styles.warning)
        sheet.write_string(row, 0, f"Warning: {warning}"[:32_000], styles.warning)
        sheet.set_row(row, min(15 * (len(warning) // 90 + 1), 400))


def _bonus_malus(sheet: Any, styles: Styles, exhibits: Exhibits) -> None:
    table, name = exhibits.bonus_malus, exhibits.tariff.name
    if table is None or not (table["model"] == name).any():
        title = f"{name} has no lasting risk level, so claims do not change its premiums."
        sheet.write_string(0, 0, title, styles.title)
        return
    title = f"Bonus-malus of {name}, for the classes with most exposure. An index of 100 is the a priori premium."
    _table(sheet, styles, title, _used(summaries.rows_of(table, name)))


def _table(sheet: Any, styles: Styles, title: str, table: pd.DataFrame, top: int = 0, alone: bool = True) -> None:
    sheet.write_string(top, 0, title, styles.title)
    for position, name in enumerate(table.columns):
        values, kind = table[name].tolist(), table[name].dtype.kind
        style = styles.for_column(name, kind)
        longest = max((len(value) for value in set(values) if isinstance(value, str)), default=0)
        sheet.set_column(position, position, min(max(len(name), longest, 9) + 5, 40) if alone else 28)
        sheet.write_string(top + 1, position, name, styles.number_heading if kind in "iuf" else styles.text_heading)
        for row, value in enumerate(values, top + 2):
            write_cell(sheet, row, position, ("yes" if value else "") if isinstance(value, bool) else value, style)
    if alone:
        sheet.freeze_panes(top + 2, 0)
        sheet.autofilter(top + 1, 0, top + 1 + len(table), table.shape[1] - 1)
        sheet.repeat_rows(top + 1)
    sheet.fit_to_pages(1, 0)
