from pathlib import Path
from typing import TYPE_CHECKING

import ratefit
from ratefit.cli.options import (
    ByOption,
    FormatOption,
    ModelsOption,
    OutputFormat,
    RunArgument,
    SchedulerOption,
    ThreadsOption,
)
from ratefit.cli.printing import print_or_open_terminal
from ratefit.component import Component

if TYPE_CHECKING:
    import pandas as pd

    from ratefit.cli.terminal import Terminal


_RESIDUALS = {
    Component.FREQUENCY: "Randomised quantile residuals",
    Component.SEVERITY: "Quantile residuals of the costs",
}


def diagnose(
    run: RunArgument = None,
    model: ModelsOption = None,
    by: ByOption = None,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    format: FormatOption = OutputFormat.table,
) -> None:
    """Observed against expected counts, and a QQ plot of the residuals; or actual against expected by a column.

    \b
    Example:
      ratefit diagnose --model nbi --model piga
      ratefit diagnose --by year --by channel
    """
    from ratefit.report.tables import cost_tables, summaries

    opened = ratefit.load(run)
    found = opened.diagnose(model, save=True, by=by, threads=threads, scheduler=scheduler)
    if (table := found.actual_expected) is not None:
        if terminal := print_or_open_terminal(format, table):
            _by_column(
                terminal, table if model else summaries.model_rows(table, table["model"][0]), opened.folder or Path()
            )
    elif terminal := print_or_open_terminal(format, found.counts if len(found.counts) else found.quantiles):
        for peril, _, counts in cost_tables.split_by_peril_and_component(found.counts) if len(found.counts) else ():
            title = f"{peril}Records by claim count: observed, and expected by each model"
            terminal.print_table(title, *summaries.claim_count_table(counts), most=40)
        for _, component, moments in cost_tables.split_by_peril_and_component(found.moments):
            title = _RESIDUALS[component]
            terminal.print_table(f"{title} (the right model gives about 0, 1, 0 and 0)", moments, most=len(moments))
        pictures = [
            f"{component.words.table_prefix}qq.png"
            for _, component, _ in cost_tables.split_by_peril_and_component(found.moments)
        ]
        where = " in each peril's folder" * bool(opened.perils)
        terminal.print_saved_files(opened.folder, f"counts.csv, {', '.join(pictures)}{where}, qq.csv")


def _by_column(terminal: "Terminal", table: "pd.DataFrame", folder: Path) -> None:
    from ratefit.report.tables import summaries

    for (model, variable), rows in table.groupby(["model", "variable"], sort=False):
        shown = rows.nlargest(30, "exposure").sort_index()
        for what, columns in summaries.ACTUAL_EXPECTED_COLUMNS.items():
            if columns[0] in rows:
                own = shown.assign(beyond=(shown[columns[3]] > 1) | (shown[columns[4]] < 1))
                headings = dict(zip(columns, (what, "expected", "ratio", "lower", "upper"), strict=True))
                headings = {"level": str(variable), "exposure": "exposure", **headings, "beyond": "beyond noise"}
                terminal.print_table(f"{model}: actual against expected {what}, with 95% intervals", own, headings)
        terminal.print_rows_omitted(len(rows) - len(shown), folder / "actual_expected.csv")
    terminal.print_saved_files(folder, "actual_expected.csv")
