"""The workbook's sheets on the rate level: the indication, the steps to the premium, the triangles and the trends."""

from typing import Any

from ratefit.report.data import ReportData
from ratefit.report.excel.indication import IndicationSheet
from ratefit.report.excel.sheets import write_stacked_tables
from ratefit.report.excel.styles import Styles
from ratefit.report.rate_level_choices import rate_level_choices
from ratefit.report.tables import rate_level_tables


def write_rate_level_sheets(workbook: Any, styles: Styles, report: ReportData) -> None:
    """Write a sheet for each part of the rate level that the run has."""
    if report.indication:
        IndicationSheet(workbook.add_worksheet("Indication"), styles).write(report.indication)
    if report.adjustments is not None:
        steps = report.adjustments.drop(columns="peril")
        steps = steps.assign(step=steps["step"].map(rate_level_tables.STEP_TITLES))
        tables = {"From the reported cost to the premium": steps, "Selections": rate_level_choices(report)}
        write_stacked_tables(workbook.add_worksheet("Rate level"), styles, tables)

    development, trends = {}, {}
    for name, peril in report.perils.labelled_items():
        prefix = f"{name}: " if name else ""
        if "development" in peril.tables:
            development[f"{prefix}Link ratios and factors to ultimate"] = peril.tables["development"]
            development[f"{prefix}Ultimates, with Mack's standard errors"] = peril.tables["ultimates"]
            for measure, title in rate_level_tables.MEASURE_TITLES.items():
                grid = rate_level_tables.triangle_grid(peril.tables["triangles"], measure)
                development[f"{prefix}Triangle of the {title}"] = grid.rename(columns="{:.4g}".format).reset_index()
        if "trend" in peril.tables:
            trends[f"{prefix}Trends a year, with 95% intervals"] = peril.tables["trend"]
            trends[f"{prefix}Developed rates at a constant mix"] = peril.tables["trend_points"]
    for sheet_name, tables in (("Development", development), ("Trend", trends)):
        if any(map(len, tables.values())):
            write_stacked_tables(workbook.add_worksheet(sheet_name), styles, tables)
