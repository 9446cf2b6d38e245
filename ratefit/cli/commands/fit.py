"""Define `ratefit fit`, which fits a config and saves the run."""

from pathlib import Path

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


def fit(
    config: ConfigArgument,
    output: RunFolderOption = None,
    data: DataFileOption = None,
    claims_file: ClaimsFileOption = None,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    format: FormatOption = OutputFormat.table,
) -> None:
    """Fit every model of a config, and write the run folder.

    \b
    Example:
      ratefit fit config.yaml
      ratefit fit config.yaml --data 2026.parquet --output runs/2026
    """
    run = ratefit.fit(config, data, claims_file=claims_file, threads=threads, scheduler=scheduler, save=output or True)
    if terminal := print_or_open_terminal(format, run.comparison):
        from ratefit.cli.tariff_view import show_run

        show_run(terminal, run, run.folder or Path())
    if not run.ok:
        raise Exit(EXIT_FAILED)
