"""Define `ratefit monitor`, which compares a tariff with the claims of a new period."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from ratefit.cli.console import EXIT_FAILED
from ratefit.cli.options import (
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


@with_reading_options
def monitor(
    data: Annotated[str, Argument(metavar="DATA", help="The policies of the new period.")],
    run: Annotated[
        Path | None, Option(metavar="RUN", help="A run folder, export or tariff file. Default: the last run.")
    ] = None,
    claims_file: Annotated[str | None, Option(metavar="FILE", help="The claims of the new period.")] = None,
    as_of: Annotated[
        str | None, Option(metavar="DATE", help="The date at which they are valued. Default: their latest loss.")
    ] = None,
    by: ByOption = None,
    fail_over: Annotated[
        float | None,
        Option(metavar="SHARE", help="Exit 1 if a segment is significantly further out than this: 0.1 for 10%."),
    ] = None,
    where: Annotated[
        list[str] | None,
        Option(
            metavar="CONDITION", help="Use the rows that meet this, in place of the fit's `where`; can be repeated."
        ),
    ] = None,
    output: Annotated[
        Path | None, Option(metavar="FOLDER", help="Where to save. Default: the run folder, or else this one.")
    ] = None,
    model: TariffOption = None,
    loss_ratio: Annotated[
        float | None, Option(metavar="SHARE", help="The share of a tariff file's premiums that is meant for claims.")
    ] = None,
    claims: Annotated[str | None, Option(metavar="COLUMN", help="The claim counts, if not as in the fit.")] = None,
    exposure: Annotated[str | None, Option(metavar="COLUMN", help="The exposure, if not as in the fit.")] = None,
    amount: Annotated[str | None, Option(metavar="COLUMN", help="The claim amounts, if not as in the fit.")] = None,
    indicated: IndicatedOption = False,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    format: FormatOption = OutputFormat.table,
    reading: ReadingFlags = None,
) -> None:
    """Find where a tariff has gone wrong on new data.

    \b
    Example:
      ratefit monitor 2026.csv
      ratefit monitor 2026.csv --run rates/2026 --claims-file claims.csv --fail-over 0.1
    """
    from ratefit.report.tables import monitor_tables as tables

    monitoring = load_run_or_model(run).monitor(
        data,
        claims_file=claims_file,
        as_of=as_of,
        by=by,
        fail_over=fail_over,
        where=where,
        model=model,
        indicated=indicated,
        loss_ratio=loss_ratio,
        claims=claims,
        exposure=exposure,
        amount=amount,
        reading=reading,
        save=True,
        output=output,
        threads=threads,
        scheduler=scheduler,
    )
    if terminal := print_or_open_terminal(format, monitoring):
        summary, folder = monitoring.summary, monitoring.folder or Path()
        for sentence in tables.describe_book(summary):
            terminal.print_line(sentence)
        segments = tables.segment_rows(monitoring)
        shown = tables.segments_to_show(segments)
        title = "A/E by segment" if len(shown) == len(segments) else "A/E of the segments that are furthest out"
        terminal.print_table(title, shown, tables.segment_headings(summary), key_count=2)
        terminal.print_rows_omitted(len(segments) - len(shown), folder / "monitor.csv")
        if len(monitoring.mix):
            terminal.print_table("Drift in the mix of business", tables.mix_rows(monitoring.mix), tables.MIX_HEADINGS)
        if len(monitoring.alarms):
            alarms = tables.alarm_rows(monitoring.alarms)
            terminal.print_table(
                "Alarms", alarms, tables.ALARM_HEADINGS, key_count=3, full_file=folder / "monitor.json"
            )
        terminal.print_saved_files(folder, "monitor.csv, monitor.json, monitor.html")
        terminal.print_line("")
        terminal.print_line(tables.describe_alarms(summary, monitoring.alarms))
    if not monitoring.ok:
        raise Exit(EXIT_FAILED)
