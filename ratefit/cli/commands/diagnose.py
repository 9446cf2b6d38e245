"""Define `ratefit diagnose`, which shows observed and expected claim counts, residuals, and A/E by any column."""

from pathlib import Path
from typing import TYPE_CHECKING

import ratefit
from ratefit.cli.options import (
    ByOption,
    FormatOption,
    IndicatedOption,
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


_RESIDUAL_TITLES = {
    Component.FREQUENCY: "Randomised quantile residuals",
    Component.SEVERITY: "Quantile residuals of the claim amounts",
}
_MAX_CLAIM_COUNTS_SHOWN = 40


def diagnose(
    run: RunArgument = None,
    model: ModelsOption = None,
    by: ByOption = None,
    indicated: IndicatedOption = False,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    format: FormatOption = OutputFormat.table,
) -> None:
    """Check the fit by its residuals, or by A/E on any column.

    This compares observed with expected claim counts, and saves a QQ plot of the residuals. With --by, it shows A/E
    (actual over expected) by that column instead.

    \b
    Example:
      ratefit diagnose --model nbi --model piga
      ratefit diagnose --by year --by channel
    """
    from ratefit.report.tables import summaries

    fitted_run = ratefit.load(run)
    diagnosis = fitted_run.diagnose(model, save=True, by=by, indicated=indicated, threads=threads, scheduler=scheduler)
    actual_expected = diagnosis.actual_expected
    if actual_expected is None:
        # Severity models have no table of counts.
        main_table = diagnosis.counts if len(diagnosis.counts) else diagnosis.quantiles
        if terminal := print_or_open_terminal(format, main_table):
            _show_counts_and_residuals(terminal, fitted_run, diagnosis.counts, diagnosis.moments)
    elif terminal := print_or_open_terminal(format, actual_expected):
        if not model:  # Only the selected model is shown, and it comes first.
            actual_expected = summaries.model_rows(actual_expected, actual_expected["model"][0])
        _show_actual_expected(terminal, actual_expected, fitted_run.folder or Path())


def _show_counts_and_residuals(
    terminal: "Terminal", run: "ratefit.Run", counts: "pd.DataFrame", moments: "pd.DataFrame"
) -> None:
    """Print the observed and expected records by claim count, and the first four moments of the residuals."""
    from ratefit.report.tables import cost_tables, summaries

    if len(counts):
        for prefix, _, rows in cost_tables.split_by_peril_and_component(counts):
            title = f"{prefix}Records by claim count: observed, and expected by each model"
            table, headings = summaries.claim_count_table(rows)
            terminal.print_table(title, table, headings, max_rows=_MAX_CLAIM_COUNTS_SHOWN)
    plot_files = []
    for _, component, rows in cost_tables.split_by_peril_and_component(moments):
        title = f"{_RESIDUAL_TITLES[component]} (the right model gives about 0, 1, 0 and 0)"
        terminal.print_table(title, rows, {name: name.replace("_", " ") for name in rows.columns}, max_rows=None)
        plot_files.append(f"{component.words.table_prefix}qq.png")
    plot_location = " in each peril's folder" if run.perils else ""
    terminal.print_saved_files(run.folder, f"counts.csv, {', '.join(plot_files)}{plot_location}, qq.csv")


def _show_actual_expected(terminal: "Terminal", table: "pd.DataFrame", folder: Path) -> None:
    """Print A/E of the claims, and of any cost, for each model and column. The levels with most exposure are shown."""
    from ratefit.cli.terminal import MAX_ROWS_SHOWN
    from ratefit.report.tables import summaries

    for (model, variable), rows in table.groupby(["model", "variable"], sort=False):
        shown = rows.nlargest(MAX_ROWS_SHOWN, "exposure").sort_index()
        for response, (actual, expected, ratio, lower, upper) in summaries.ACTUAL_EXPECTED_COLUMNS.items():
            if actual not in rows:
                continue
            flagged = shown.assign(is_significant=(shown[lower] > 1) | (shown[upper] < 1))
            headings = {
                "level": str(variable),
                "exposure": "exposure",
                actual: response,
                expected: "expected",
                ratio: "A/E",
                lower: "lower",
                upper: "upper",
                "is_significant": "significant",
            }
            terminal.print_table(f"{model}: actual against expected {response}, with 95% intervals", flagged, headings)
        terminal.print_rows_omitted(len(rows) - len(shown), folder / "actual_expected.csv")
    terminal.print_saved_files(folder, "actual_expected.csv")
