"""The content of monitor.html: the alarms, the drift, and A/E by each variable."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from ratefit.analysis.monitoring.monitor import Monitoring
from ratefit.messages import progress
from ratefit.report.html.elements import MAX_TABLE_ROWS, html_table, render_template
from ratefit.report.plots.base import MAX_HALF_WIDTH_LEVELS
from ratefit.report.plots.out_of_fold_plots import actual_expected_plot
from ratefit.report.plots.picture import draw_picture
from ratefit.report.plots.selection_plots import mix_plot
from ratefit.report.tables import monitor_tables as tables
from ratefit.report.tables.formats import MAX_LEVELS_SHOWN


def render_monitor_page(monitoring: Monitoring) -> bytes:
    """Return the whole of monitor.html."""
    progress("Drawing the page")
    summary = monitoring.summary
    context = {
        "title": summary["data"],
        "model": summary["model"],
        "lead": tables.describe_alarms(summary, monitoring.alarms),
        "description": list(tables.describe_book(summary)),
        "notices": [notice["message"] for notice in summary["notices"]],
        "alarms": html_table(tables.alarm_rows(monitoring.alarms).head(MAX_TABLE_ROWS), tables.ALARM_HEADINGS),
        "mix": html_table(tables.mix_rows(monitoring.mix), tables.MIX_HEADINGS),
        "variables": list(_variable_sections(tables.segment_rows(monitoring))),
    }
    return render_template("monitor", context)


def _variable_sections(segments: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Yield the plots of each variable. One with many segments shows those that are furthest out."""
    for variable, rows in segments.groupby("variable", sort=False):
        shown = tables.segments_to_show(rows, MAX_LEVELS_SHOWN)
        is_wide = len(shown) > MAX_HALF_WIDTH_LEVELS
        pictures = [draw_picture(f"A/E by {variable}", actual_expected_plot, shown, "A/E", is_wide=is_wide)]
        if shown["share_of_fit"].notna().any():
            pictures.append(draw_picture(f"Mix of {variable}", mix_plot, shown, is_wide=is_wide))
        yield {"name": variable, "pictures": pictures, "shown": len(shown), "segments": len(rows)}
