"""Define `ratefit impact`, which compares the proposed premiums with the current ones."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ratefit.cli.options import (
    AsOfOption,
    ByOption,
    FormatOption,
    IndicatedOption,
    OutputFormat,
    ReadingFlags,
    SchedulerOption,
    TariffOption,
    ThreadsOption,
    load_run_or_model,
    with_reading_options,
)
from ratefit.cli.printing import print_or_open_terminal

if TYPE_CHECKING:
    from ratefit.cli.terminal import Terminal

PremiumPeriod = StrEnum("PremiumPeriod", "year exposure")


@with_reading_options
def impact(
    data: Annotated[
        str | None, Argument(metavar="[DATA]", help="The file of policies. Default: those of the fit.")
    ] = None,
    against: Annotated[str | None, Option(metavar="COLUMN", help="The column of current premiums.")] = None,
    against_run: Annotated[
        Path | None,
        Option(metavar="RUN", help="Or the run, export or tariff file that gives them. Default: `current_tariff`."),
    ] = None,
    by: ByOption = None,
    limit: Annotated[
        float | None, Option(metavar="SHARE", help="Cap each policy's rate change, up or down: 0.15 for 15%.")
    ] = None,
    keep_level: Annotated[
        bool,
        Option("--keep-level", help="Keep the proposed rate level, instead of rescaling to the current total premium."),
    ] = False,
    rate_change: Annotated[
        float | None, Option(metavar="SHARE", help="Make the new total this much above the current one: 0.07 for 7%.")
    ] = None,
    per: Annotated[
        PremiumPeriod | None, Option(help="Whether the current premium is for a year, or for the row's exposure.")
    ] = None,
    where: Annotated[
        list[str] | None, Option(metavar="CONDITION", help="Use only the rows that meet this; can be repeated.")
    ] = None,
    run: Annotated[
        Path | None, Option(metavar="RUN", help="The run, export or tariff file proposed. Default: the last run.")
    ] = None,
    model: TariffOption = None,
    claims_file: Annotated[str | None, Option(metavar="FILE", help="The claims of DATA, for a double lift.")] = None,
    as_of: AsOfOption = None,
    indicated: IndicatedOption = False,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    format: FormatOption = OutputFormat.table,
    reading: ReadingFlags = None,
) -> None:
    """Measure the rate impact of proposed against current premiums.

    \b
    Example:
      ratefit impact --against current_premium --by region
      ratefit impact renewals.csv --against-run results/last_year --limit 0.15
    """
    proposed = load_run_or_model(run)
    rate_impact = proposed.impact(
        data,
        against=against,
        against_run=against_run,
        by=by,
        limit=limit,
        keep_level=keep_level,
        rate_change=rate_change,
        per=per and per.value,
        where=where,
        model=model,
        reading=reading,
        claims_file=claims_file,
        save=proposed.folder is not None,
        as_of=as_of,
        indicated=indicated,
        threads=threads,
        scheduler=scheduler,
    )
    if terminal := print_or_open_terminal(format, rate_impact):
        _show_rate_changes(terminal, rate_impact, (proposed.folder or Path()) / "impact.csv")
        if len(rate_impact.double_lift):
            _show_double_lift(terminal, rate_impact)
        if proposed.folder:
            terminal.print_saved_files(proposed.folder, "impact.csv, double_lift.csv, impact.json")


# In these two functions `rate_impact` is what `Run.impact` returns. The command line may not import its class.
def _show_rate_changes(terminal: "Terminal", rate_impact: Any, file: Path) -> None:
    """Print the summary, the bands of rate change, and the change by each column or else the largest changes."""
    from ratefit.cli.terminal import MAX_ROWS_SHOWN
    from ratefit.report.tables import impact_tables

    for sentence in impact_tables.describe_impact(rate_impact.summary):
        terminal.print_line(sentence)
    bands, rows_by_column = impact_tables.split_impact(rate_impact)
    terminal.print_table("Policies by their rate change", bands, impact_tables.rate_change_headings("change"))
    for column, rows in rows_by_column.items():
        shown = rows.nlargest(MAX_ROWS_SHOWN, "policies").sort_index()
        terminal.print_table(f"By {column}", shown, impact_tables.rate_change_headings(column))
        terminal.print_rows_omitted(len(rows) - len(shown), file)
    if len(rate_impact.movers) and not rows_by_column:
        largest_changes = impact_tables.largest_changes(rate_impact)
        terminal.print_table(
            "The groups with the largest rate changes", largest_changes, impact_tables.LARGEST_CHANGE_HEADINGS
        )


def _show_double_lift(terminal: "Terminal", rate_impact: Any) -> None:
    """Print A/E under both premiums, in groups by the ratio of the proposed premium to the current one."""
    from ratefit.report.tables import impact_tables

    response = rate_impact.summary["double_lift_of"]
    title = f"Double lift: actual {response} over each premium. The better premium has its A/E nearer to 1."
    ratios = impact_tables.double_lift_ratios(rate_impact.double_lift)
    terminal.print_table(title, ratios, impact_tables.DOUBLE_LIFT_HEADINGS)
    if rate_impact.summary["data"] is None:
        terminal.print_line(
            "The proposed tariff was fitted to these claims. The report draws the double lift out of sample.", "dim"
        )
