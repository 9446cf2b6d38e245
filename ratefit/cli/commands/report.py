"""Define `ratefit report`, which writes the report and the workbook."""

from typing import Annotated

from typer import Option, echo

import ratefit
from ratefit.cli.console import stop_progress
from ratefit.cli.options import IndicatedOption, RunArgument, SchedulerOption, TariffOption, ThreadsOption


def report(
    run: RunArgument = None,
    model: TariffOption = None,
    folds: Annotated[
        int | None,
        Option(metavar="K", help="The number of cross-validation folds; 0 for none. Default: 2, or 10 for few rows."),
    ] = None,
    indicated: IndicatedOption = False,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Write the report for sign-off, and the pricing workbook.

    They are report.html and tariff.xlsx, in the run folder.

    \b
    Example:
      ratefit report
      ratefit report results/motor --model nbi --folds 5
    """
    path = ratefit.load(run).report(model, folds=folds, indicated=indicated, threads=threads, scheduler=scheduler)
    stop_progress()
    echo(f"Wrote {path} and {path.with_name('tariff.xlsx')}")
