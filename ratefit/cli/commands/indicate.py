"""Define `ratefit indicate`, which says how much the rates must change overall."""

from typer import Exit

import ratefit
from ratefit.cli.console import EXIT_FAILED
from ratefit.cli.options import (
    ClaimsFileOption,
    ConfigArgument,
    DataFileOption,
    FormatOption,
    OutputFormat,
    RunFolderOption,
    SchedulerOption,
    ThreadsOption,
)
from ratefit.cli.printing import print_or_open_terminal
from ratefit.notice_codes import CHECK_CODES


def indicate(
    config: ConfigArgument,
    output: RunFolderOption = None,
    data: DataFileOption = None,
    claims_file: ClaimsFileOption = None,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    format: FormatOption = OutputFormat.table,
) -> None:
    """Work out the indicated change in the overall rate level.

    It needs no fit, and works on yearly totals too.

    \b
    Example:
      ratefit indicate config.yaml
    """
    from ratefit.report.tables import indication_tables

    indication = ratefit.indicate(
        config, data, claims_file=claims_file, threads=threads, scheduler=scheduler, save=output or True
    )
    summary = indication.summary
    if terminal := print_or_open_terminal(format, indication):
        years = indication[indication["peril"] == ""]
        for title, headings in indication_tables.exhibit_sections(summary):
            terminal.print_table(title, years, headings, max_rows=None)
        if summary["perils"]:
            perils = indication_tables.peril_summaries(summary["perils"])
            terminal.print_table("By peril", perils, indication_tables.PERIL_HEADINGS, max_rows=None)
        terminal.print_table(
            "The indication", indication_tables.calculation(summary), indication_tables.CALCULATION_HEADINGS
        )
        terminal.print_saved_files(indication.folder, "indication.csv, indication.json")
        terminal.print_line("")
        terminal.print_line(indication_tables.describe_indication(summary))
    if any(notice["code"] in CHECK_CODES for notice in summary["notices"]):
        raise Exit(EXIT_FAILED)
