"""What a workbook is made of."""

import datetime
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd
import xlsxwriter

from ratefit.notices import Notice, distinct_messages
from ratefit.report.data import ReportData
from ratefit.report.excel.styles import Styles
from ratefit.report.tables import impact_tables, summaries
from ratefit.report.tables.definitions import definitions
from ratefit.store.sheet_cells import write_cell


@contextmanager
def new_workbook() -> Iterator[tuple[Any, Styles, io.BytesIO]]:
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        book.set_properties({"created": datetime.datetime(2000, 1, 1)})  # the same run gives the same bytes
        yield book, Styles(book), buffer
        for sheet in book.worksheets():
            sheet.fit_to_pages(1, 0)


def classes_sheet(book: Any, styles: Styles, premiums: pd.DataFrame, title: str) -> None:
    if len(premiums) <= summaries.MAX_CLASSES_SHOWN:
        write_table(book.add_worksheet("Premiums"), styles, title, used(premiums))


def shared_sheets(book: Any, styles: Styles, report: ReportData) -> None:
    """Those that a book with perils has just as any other."""
    if len(table := definitions(report.fitted_plan.tariffs)):
        title = "What each variable reads, and the members of its groups"
        write_table(book.add_worksheet("Variables"), styles, title, table.map(lambda text: text[:32_000]))
    if (impact := report.impact) is not None:
        sheet, told = book.add_worksheet("Impact"), list(impact_tables.describe_impact(impact.summary))
        write_table(sheet, styles, f"New premiums against {impact_tables.current_premium_name(impact.summary)}", impact)
        for row, sentence in enumerate(told, len(impact) + 3):
            sheet.write_string(row, 0, sentence)


def used(table: pd.DataFrame) -> pd.DataFrame:
    """Without the model's name, and without variables that only other models use."""
    return table[[name for name in table.columns[1:] if (table[name].notna() & (table[name] != "")).any()]]


def warnings_at(sheet: Any, styles: Styles, notices: Sequence[Notice], top: int) -> None:
    for row, warning in enumerate(distinct_messages(notices), top):
        sheet.merge_range(row, 0, row, 4, "", styles.warning)
        sheet.write_string(row, 0, f"Warning: {warning}"[:32_000], styles.warning)
        sheet.set_row(row, min(15 * (len(warning) // 90 + 1), 400))


def write_table(sheet: Any, styles: Styles, title: str, table: pd.DataFrame, top: int = 0, alone: bool = True) -> None:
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
