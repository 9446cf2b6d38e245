"""The report's section on the rate level: the indication, the steps to the premium, the triangles and the trends."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ratefit.rate_level.indication.indicate import exhibit_table
from ratefit.report.data import ReportData
from ratefit.report.html.elements import HtmlTable, html_table
from ratefit.report.peril_report import PerilReport
from ratefit.report.plots import rate_level_plots
from ratefit.report.plots.picture import Picture, draw_picture
from ratefit.report.rate_level_choices import rate_level_choices
from ratefit.report.tables import indication_tables, rate_level_tables
from ratefit.report.tables.formats import format_value

_MAX_TRIANGLE_SIZE = 12  # The page shows this many of the latest years and first ages. The workbook has them all.


def rate_level_section(report: ReportData) -> dict[str, Any] | None:
    """Return the content of the section's template, or None if the config has no key for the rate level."""
    if report.adjustments is None and not any("trend" in peril.tables for peril in report.perils.values()):
        return None
    section: dict[str, Any] = {
        "indication": _indication(report),
        "selections": html_table(rate_level_choices(report), {"peril": "peril", "item": "selection", "value": "value"}),
        "perils": [_peril(name, peril) for name, peril in report.perils.labelled_items() if "trend" in peril.tables],
    }
    if report.adjustments is not None:
        steps = rate_level_tables.adjustment_steps(report.adjustments)
        section["steps"] = html_table(steps, rate_level_tables.STEP_HEADINGS)
        alt_text = "Waterfall from the reported cost to the premium"
        section["waterfall"] = draw_picture(alt_text, rate_level_plots.waterfall_plot, steps, is_wide=True)
    return section


def _indication(report: ReportData) -> dict[str, Any] | None:
    summary = report.indication_summary
    if not report.indication or not summary:
        return None
    years = exhibit_table(report.indication)
    perils = None
    if report.peril_indications:
        summaries = {peril: exhibit.summary._asdict() for peril, exhibit in report.peril_indications.items()}
        perils = html_table(indication_tables.peril_summaries(summaries), indication_tables.PERIL_HEADINGS)
    calculation = html_table(indication_tables.calculation(summary), indication_tables.CALCULATION_HEADINGS)
    return {
        "exhibits": [
            (title, html_table(years, headings)) for title, headings in indication_tables.exhibit_sections(summary)
        ],
        "calculation": calculation._replace(is_numeric=[False, True]),
        "perils": perils,
    }


def _peril(name: str, peril: PerilReport) -> dict[str, Any]:
    """Return one peril's triangles, or its selected factors, and its trends."""
    development = peril.tables.get("development")
    triangles = []
    for measure, title in rate_level_tables.MEASURE_TITLES.items():
        if development is not None and measure != "not_nil" and measure in set(development["measure"]):
            grid = rate_level_tables.triangle_grid(peril.tables["triangles"], measure)
            factors = development[development["measure"] == measure]
            triangles.append({"title": title, "table": _triangle_table(grid, factors), "is_selected": grid.empty})
    trends = rate_level_tables.trend_rates(peril.tables["trend"])
    return {
        "name": name,
        "triangles": triangles,
        "trends": html_table(trends, rate_level_tables.TREND_HEADINGS),
        "trend_pictures": list(_trend_pictures(peril)),
    }


def _triangle_table(grid: pd.DataFrame, factors: pd.DataFrame) -> HtmlTable:
    """Return a triangle with its link ratios, its factors to ultimate and their errors in the rows below it."""
    factors = factors.head(_MAX_TRIANGLE_SIZE)
    cells = grid.tail(_MAX_TRIANGLE_SIZE).reindex(columns=factors["age"])
    rows = [
        [str(year), *(format_value(value, "cost") for value in values.tolist())] for year, values in cells.iterrows()
    ]
    for label, column in (
        ("Link ratio", "link_ratio"),
        ("To ultimate", "to_ultimate"),
        ("Standard error", "std_error"),
    ):
        if factors[column].notna().any():
            rows.append([label, *("" if np.isnan(value) else f"{value:.4f}" for value in factors[column])])
    return HtmlTable(["Year", *(f"{age:.4g}" for age in factors["age"])], [False] + [True] * len(factors), rows)


def _trend_pictures(peril: PerilReport) -> Iterator[Picture]:
    projection = peril.tariff.model.roles.projection
    assert projection is not None
    for measure, points in peril.tables["trend_points"].groupby("measure", sort=False):
        trend = projection.frequency if measure == "frequency" else projection.severity
        yield draw_picture(
            f"Trend of the {measure}", rate_level_plots.trend_plot, points, measure, trend, projection.loss_time
        )
