"""The tables of the page, and its rendering as one HTML file that runs no script and fetches nothing."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jinja2
import pandas as pd
from markupsafe import Markup, escape

from ratefit.messages import escape_controls
from ratefit.report.tables.formats import format_value

MAX_TABLE_ROWS = 400

_LOWER_CASE_HEADINGS = ("s.e.", "s.d. of levels", "df", "p")


class HtmlTable(NamedTuple):
    """A table whose cells have been formatted as text."""

    headings: list[str]
    is_numeric: list[bool]  # for each column
    rows: list[list[str]]


def render_template(name: str, context: Mapping[str, Any]) -> bytes:
    loader = jinja2.PackageLoader(__package__, "templates")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.filters |= {"format_value": format_value, "escape_controls": escape_controls, "with_code": _with_code}
    return environment.get_template(f"{name}.html.j2").render(context).encode(errors="backslashreplace")


def html_table(table: pd.DataFrame, headings: Mapping[str, str]) -> HtmlTable:
    """Return the columns that `headings` names, formatted and without any column that is wholly blank."""
    cells = {column: [format_value(value, column) for value in table[column].tolist()] for column in headings}
    columns = [column for column in headings if any(cells[column])]
    # The columns of a bonus-malus grid are named by claim counts, and hold numbers that are already formatted.
    is_numeric = [table[column].dtype.kind in "iuf" or column.isdecimal() for column in columns]
    rows = [list(row) for row in zip(*(cells[column] for column in columns), strict=True)]
    return HtmlTable([_capitalise(headings[column]) for column in columns], is_numeric, rows)


def _capitalise(heading: str) -> str:
    return heading if heading in _LOWER_CASE_HEADINGS else heading[:1].upper() + heading[1:]


def _with_code(message: str) -> Markup:
    """Return a message as HTML, with the words in backticks set as code."""
    return Markup(re.sub("`([^`]+)`", r"<code>\1</code>", str(escape(escape_controls(message)))))
