"""The workbook's sheets on selected rates: the actuary's notes, the three relativities, and the selections."""

from typing import Any

from ratefit.report.data import ReportData
from ratefit.report.excel.sheets import write_paragraph, write_stacked_tables, write_table
from ratefit.report.excel.styles import Styles
from ratefit.report.tables.selection_tables import reasons_for

_REASONS = "selections on this variable"
_TITLES = {
    "selection_costs": "The selections in order, with their reasons and what each costs",
    "reconciliation": "The current tariff against the premiums that were charged",
    "protected": "Protected groups",
    "proxies": "How far other variables stand in for the protected ones",
}


def write_notes_sheet(workbook: Any, styles: Styles, report: ReportData) -> None:
    """Write the actuary's own title, name and notes, if the config has any."""
    title, author, paragraphs = report.own_words
    if not (title or author or paragraphs):
        return
    sheet = workbook.add_worksheet("Notes")
    sheet.hide_gridlines(2)
    sheet.set_column(0, 4, 19)
    sheet.write_string(0, 0, title or f"Tariff: {report.title}", styles.title)
    for row, text in enumerate([*([f"Prepared by {author}"] if author else []), *paragraphs], 2):
        write_paragraph(sheet, row, text, styles.paragraph)


def write_selection_sheets(workbook: Any, styles: Styles, report: ReportData) -> None:
    """Write a sheet for each part of the selected rates that the run has."""
    tables = report.selection_tables
    if "selections" not in tables:
        return
    relativities = tables["selections"].assign(**{_REASONS: ""})
    for (peril, variable), rows in relativities.groupby(["peril", "variable"]):
        reasons = reasons_for(tables.get("selection_costs"), str(peril), str(variable))
        relativities.loc[rows.index[0], _REASONS] = " ".join(reasons)
    unused = [] if report.perils.is_split else ["peril"]
    title = "Current, indicated and selected relativities of the premium"
    write_table(workbook.add_worksheet("Selected rates"), styles, title, relativities.drop(columns=unused))
    if stacked := {title: tables[name] for name, title in _TITLES.items() if name in tables}:
        write_stacked_tables(workbook.add_worksheet("Selections"), styles, stacked)
    if "zones" in tables:
        write_table(
            workbook.add_worksheet("Zones"), styles, "The zone of each level", tables["zones"].drop(columns=unused)
        )
