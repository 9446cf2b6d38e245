from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ratefit.cli.options import (
    ByOption,
    FormatOption,
    OutputFormat,
    ReadingFlags,
    SchedulerOption,
    TariffOption,
    ThreadsOption,
    load_run_or_model,
    with_reading_options,
)
from ratefit.cli.printing import print_or_open_terminal

Period = StrEnum("Period", "year exposure")


@with_reading_options
def impact(
    data: Annotated[str | None, Argument(metavar="[DATA]", help="The policies. Default: those of the fit.")] = None,
    against: Annotated[str | None, Option(metavar="COLUMN", help="The current premium.")] = None,
    against_run: Annotated[Path | None, Option(metavar="RUN", help="Or the run, model or plan that gives it.")] = None,
    by: ByOption = None,
    limit: Annotated[float | None, Option(metavar="SHARE", help="The most that a policy moves: 0.15 for 15%.")] = None,
    keep_level: Annotated[bool, Option("--keep-level", help="Do not scale the new premiums to the old total.")] = False,
    per: Annotated[Period | None, Option(help="Whether the column is for a year, or for the row's exposure.")] = None,
    where: Annotated[list[str] | None, Option(metavar="CONDITION", help="Only these rows; can be repeated.")] = None,
    run: Annotated[Path | None, Option(metavar="RUN", help="The new run or plan. Default: the last run.")] = None,
    model: TariffOption = None,
    claims_file: Annotated[str | None, Option(metavar="FILE", help="The claims of DATA, for a double lift.")] = None,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    format: FormatOption = OutputFormat.table,
    reading: ReadingFlags = None,
) -> None:
    """Who pays more than today, and who less.

    \b
    Example:
      ratefit impact --against current_premium --by region
      ratefit impact renewals.csv --against-run results/last_year --limit 0.15
    """
    from ratefit.report.tables import impact_tables

    priced = load_run_or_model(run)
    found = priced.impact(
        data,
        against=against,
        against_run=against_run,
        by=by,
        limit=limit,
        keep_level=keep_level,
        per=per and per.value,
        where=where,
        model=model,
        reading=reading,
        claims_file=claims_file,
        save=priced.folder is not None,
        threads=threads,
        scheduler=scheduler,
    )
    if terminal := print_or_open_terminal(format, found):
        file = (priced.folder or Path()) / "impact.csv"
        for sentence in impact_tables.describe_impact(found.summary):
            terminal.print_line(sentence)
        bands, columns = impact_tables.split_impact(found)
        terminal.print_table("Policies by their change", bands, impact_tables.rate_change_headings("change"))
        for name, rows in columns.items():
            terminal.print_table(
                f"By {name}",
                (shown := rows.nlargest(30, "policies").sort_index()),
                impact_tables.rate_change_headings(name),
            )
            terminal.print_rows_omitted(len(rows) - len(shown), file)
        if len(found.movers) and not columns:
            terminal.print_table(
                "The groups that move most", impact_tables.largest_changes(found), impact_tables.LARGEST_CHANGE_HEADINGS
            )
        if len(found.double_lift):
            title = (
                f"Double lift: actual {found.summary['double_lift_of']} over each premium, where the nearer to 1 wins"
            )
            terminal.print_table(
                title, impact_tables.double_lift_ratios(found.double_lift), impact_tables.DOUBLE_LIFT_HEADINGS
            )
            if found.summary["data"] is None:
                terminal.print_line(
                    "The new tariff was fitted to these claims. The report draws this out of sample.", "dim"
                )
        if priced.folder:
            terminal.print_saved_files(priced.folder, "impact.csv, double_lift.csv, impact.json")
