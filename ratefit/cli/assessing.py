"""Commands that judge a fitted run, and present it."""

from typing import Annotated

import typer

from ratefit.cli import options
from ratefit.cli.console import FAILED, stop_progress
from ratefit.cli.options import Format, FormatOption, ModelsOption, RunArgument


def diagnose(run: RunArgument = None, model: ModelsOption = None, format: FormatOption = Format.table) -> None:
    """Observed against expected counts, and a QQ plot of the residuals.

    \b
    Example:
      ratefit diagnose --model nbi --model piga
    """
    from ratefit.api import assessing
    from ratefit.api.locating import find_run
    from ratefit.api.results import open_results
    from ratefit.cli.printing import print_result
    from ratefit.cli.views import show_diagnosis
    from ratefit.report.plots import png, qq_plot
    from ratefit.store.tables import csv_bytes

    folder = find_run(run)
    results = open_results(folder)
    found = assessing.diagnose(results, model or [])
    tables = {"counts.csv": csv_bytes(found.counts), "qq.csv": csv_bytes(found.quantiles)}
    results.add(tables | {"qq.png": png(qq_plot, found.quantiles)})
    print_result(format, found.counts, lambda terminal: show_diagnosis(terminal, found, folder))


def validate(
    run: RunArgument = None,
    folds: Annotated[int | None, typer.Option(metavar="K", help="Folds to cross-validate in. Default: 5.")] = None,
    holdout: Annotated[str | None, typer.Option(metavar="FILE", help="Score on this file instead.")] = None,
    model: ModelsOption = None,
    format: FormatOption = Format.table,
    sheet: options.Sheet = None,
    encoding: options.Encoding = None,
    separator: options.Separator = None,
    decimal: options.DecimalMark = None,
    header_row: options.HeaderRow = None,
    footer_rows: options.FooterRows = None,
) -> None:
    """Score the models on records that they were not fitted to.

    \b
    Example:
      ratefit validate --folds 5
      ratefit validate --holdout 2025.csv
    """
    from ratefit.api import assessing
    from ratefit.api.locating import find_run
    from ratefit.api.results import open_results
    from ratefit.cli.printing import print_result
    from ratefit.cli.views import show_validation
    from ratefit.reading.spec import DataSpec
    from ratefit.store.tables import csv_bytes

    folder = find_run(run)
    results = open_results(folder)
    reading = DataSpec(None, sheet, encoding, separator, decimal and decimal.value, header_row, footer_rows)
    with options.keys_as_options():
        validation = assessing.validate(results, folds, holdout, model or [], reading)
    results.add({"validation.csv": csv_bytes(validation.table)})
    print_result(format, validation.table, lambda terminal: show_validation(terminal, validation.table, folder))
    if not validation.complete:
        raise typer.Exit(FAILED)


def report(
    run: RunArgument = None,
    model: Annotated[str | None, typer.Option(metavar="NAME", help="The tariff's model. Default: the best.")] = None,
) -> None:
    """Write report.html for a committee, and tariff.xlsx for pricing.

    \b
    Example:
      ratefit report
      ratefit report results/motor --model nbi
    """
    from ratefit.api import reporting
    from ratefit.api.locating import find_run
    from ratefit.api.results import open_results

    path = reporting.report(open_results(find_run(run)), model)
    stop_progress()
    typer.echo(f"Wrote {path} and {path.with_name('tariff.xlsx')}")
