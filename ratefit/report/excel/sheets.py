"""Opening a workbook, and writing tables and warnings to its sheets."""

import datetime
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd
import xlsxwriter

from ratefit.notices import Notice, distinct_messages
from ratefit.report.excel.styles import Styles
from ratefit.store.sheet_cells import write_cell

MAX_TEXT_CHARACTERS = 32_000  # just under Excel's limit for a cell

_STACKED_COLUMN_WIDTH = 28
_MAX_COLUMN_WIDTH = 40
_ROWS_TO_NEXT_TABLE = 4
# A merged cell does not grow with its text, so the height of a warning is estimated.
_WARNING_LINE_CHARACTERS = 90
_LINE_POINTS = 15
_MAX_ROW_POINTS = 400


@contextmanager
def new_workbook() -> Iterator[tuple[Any, Styles, io.BytesIO]]:
    """Yield an XlsxWriter workbook, its styles, and the buffer that holds the file once the context has ended."""
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as workbook:
        workbook.set_properties({"created": datetime.datetime(2000, 1, 1)})  # the same run gives the same bytes
        yield workbook, Styles(workbook), buffer
        for sheet in workbook.worksheets():
            sheet.fit_to_pages(1, 0)


def write_table(
    sheet: Any, styles: Styles, title: str, table: pd.DataFrame, top_row: int = 0, *, fills_sheet: bool = True
) -> None:
    """Write a title, a row of headings and a table's rows.

    A table that fills its sheet gets fitted column widths, frozen headings and a filter.
    """
    heading_row = top_row + 1
    sheet.write_string(top_row, 0, title, styles.title)
    for position, name in enumerate(table.columns):
        values = table[name].tolist()
        sheet.set_column(position, position, _column_width(name, values) if fills_sheet else _STACKED_COLUMN_WIDTH)
        is_numeric = table[name].dtype.kind in "iuf"
        sheet.write_string(heading_row, position, name, styles.number_heading if is_numeric else styles.text_heading)
        style = styles.for_column(name, table[name])
        for row, value in enumerate(values, heading_row + 1):
            if isinstance(value, bool):
                value = "yes" if value else ""
            write_cell(sheet, row, position, value, style)
    if fills_sheet:
        sheet.freeze_panes(heading_row + 1, 0)
        sheet.autofilter(heading_row, 0, heading_row + len(table), table.shape[1] - 1)
        sheet.repeat_rows(heading_row)


def write_stacked_tables(sheet: Any, styles: Styles, tables: dict[str, pd.DataFrame]) -> None:
    """Write the tables that have rows, one below another. A column of perils is left out if it has only one value."""
    row = 0
    for title, table in tables.items():
        if "peril" in table and table["peril"].nunique() <= 1:
            table = table.drop(columns="peril")
        if len(table):
            write_table(sheet, styles, title, table, row, fills_sheet=False)
            row += len(table) + _ROWS_TO_NEXT_TABLE


def _column_width(heading: str, values: Sequence[Any]) -> int:
    longest_text = max((len(value) for value in set(values) if isinstance(value, str)), default=0)
    return min(max(len(heading), longest_text, 9) + 5, _MAX_COLUMN_WIDTH)


def write_warnings(sheet: Any, styles: Styles, notices: Sequence[Notice], top_row: int) -> None:
    """Write each distinct notice in full, on a row of its own."""
    for row, message in enumerate(distinct_messages(notices), top_row):
        write_paragraph(sheet, row, f"Warning: {message}", styles.warning)


def write_paragraph(sheet: Any, row: int, text: str, style: Any) -> None:
    """Write a text across the first five columns, in a style that wraps it."""
    sheet.merge_range(row, 0, row, 4, "", style)
    sheet.write_string(row, 0, text[:MAX_TEXT_CHARACTERS], style)
    sheet.set_row(row, min(_LINE_POINTS * (len(text) // _WARNING_LINE_CHARACTERS + 1), _MAX_ROW_POINTS))
