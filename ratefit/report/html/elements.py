"""What a page is made of: tables and pictures, in one HTML file that runs no script and fetches nothing."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jinja2
import pandas as pd
from markupsafe import Markup, escape

from ratefit.messages import escape_controls
from ratefit.report.tables.formats import format_value

MOST_ROWS = 400


class HtmlTable(NamedTuple):
    headings: list[str]
    numeric: list[bool]
    rows: list[list[str]]


def page(template: str, context: Mapping[str, Any]) -> bytes:
    loader = jinja2.PackageLoader(__package__, "templates")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.filters |= {"figure": format_value, "visible": escape_controls, "with_code": _with_code}
    return environment.get_template(f"{template}.html.j2").render(context).encode(errors="backslashreplace")


def table_of(table: pd.DataFrame, columns: Mapping[str, str]) -> HtmlTable:
    cells = {name: [format_value(value, name) for value in table[name].tolist()] for name in columns}
    names = [name for name in columns if any(cells[name])]
    headings = [h if h in ("s.e.", "df", "p") else h[:1].upper() + h[1:] for h in map(columns.__getitem__, names)]
    numeric = [table[name].dtype.kind in "iuf" or name.isdecimal() for name in names]
    return HtmlTable(headings, numeric, [list(row) for row in zip(*(cells[name] for name in names), strict=True)])


def _with_code(text: str) -> Markup:
    """A message's `keys` set as code."""
    return Markup(re.sub("`([^`]+)`", r"<code>\1</code>", str(escape(escape_controls(text)))))
