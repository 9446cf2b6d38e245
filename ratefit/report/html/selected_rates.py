"""The report's section on selected rates: the selections and their costs, and each table's three relativities."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ratefit.report.data import ReportData
from ratefit.report.html.elements import MAX_TABLE_ROWS, HtmlTable, html_table
from ratefit.report.plots.base import MAX_HALF_WIDTH_LEVELS
from ratefit.report.plots.picture import draw_picture
from ratefit.report.plots.selection_plots import relativities_plot
from ratefit.report.tables import selection_tables as tables
from ratefit.report.tables.formats import MAX_LEVELS_SHOWN

_MAX_ORDERED_LEVELS = 150


def selected_rates_section(report: ReportData) -> dict[str, Any] | None:
    """Return the content of the section's template, or None if the config has no key for selected rates."""
    stored = report.selection_tables
    if "selections" not in stored:
        return None
    section: dict[str, Any] = {"variables": list(_variables(report, stored))}
    if "reconciliation" in stored:
        rows = tables.reconciliation_rows(stored["reconciliation"])
        section["reconciliation"] = html_table(rows, tables.RECONCILIATION_HEADINGS)
    if "selection_costs" in stored:
        section["costs"] = _table(tables.cost_rows(stored["selection_costs"]), tables.COST_HEADINGS)
    if "protected" in stored:
        section["protected"] = _table(stored["protected"], tables.PROTECTED_HEADINGS)
        section["proxies"] = _table(tables.proxy_rows(stored["proxies"]), tables.PROXY_HEADINGS)
    return section


def _table(rows: pd.DataFrame, headings: dict[str, str]) -> HtmlTable:
    return html_table(rows.head(MAX_TABLE_ROWS), tables.with_peril_heading(rows, headings))


def _variables(report: ReportData, stored: Mapping[str, pd.DataFrame]) -> Iterator[dict[str, Any]]:
    """Yield the plot of each table, with its figures if they are few, and the reasons for its selections."""
    terms = report.fitted_plan.plan.variables
    has_perils = stored["selections"]["peril"].nunique() > 1
    for (peril, variable), rows in stored["selections"].groupby(["peril", "variable"], sort=False):
        term = terms.get(str(variable))
        is_ordered = bool(term and (term.step_count or term.band_cuts or not term.levels))
        zones = stored.get("zones")
        if zones is not None:
            zones = zones[(zones["peril"] == peril) & (zones["variable"] == variable)]
        note = ""
        if zones is not None and len(zones) and not is_ordered:
            note = f"Its {len(rows):,} levels are in zones. Each figure is the mean of a zone's levels."
            rows, is_ordered = tables.means_by_zone(rows, zones), True
        elif len(rows) > (_MAX_ORDERED_LEVELS if is_ordered else MAX_LEVELS_SHOWN):
            note = f"Of its {len(rows):,} levels, these are the {MAX_LEVELS_SHOWN} most changed, or else the largest."
            moved = np.log(rows["selected"] / rows["indicated"]).abs().round(9).fillna(0.0) * rows["exposure"]
            rows, is_ordered = (
                rows.assign(moved=moved).nlargest(MAX_LEVELS_SHOWN, ["moved", "exposure"]).sort_index(),
                False,
            )
        title = f"{peril}: {variable}" if has_perils else str(variable)
        is_wide = len(rows) > MAX_HALF_WIDTH_LEVELS
        headings = {name: heading for name, heading in tables.RELATIVITY_HEADINGS.items() if name != "variable"}
        yield {
            "title": title,
            "note": note,
            "reasons": tables.reasons_for(stored.get("selection_costs"), str(peril), str(variable)),
            "picture": draw_picture(
                f"Current, indicated and selected relativities of {title}",
                relativities_plot,
                rows,
                is_ordered,
                is_wide=is_wide,
            ),
            "table": None if is_wide else html_table(rows, headings),
        }
