"""Commands that build and choose models."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ratefit.cli import options
from ratefit.cli.console import FAILED
from ratefit.cli.options import ConfigArgument, Format, FormatOption, ModelsOption
from ratefit.errors import RatefitError


class Ranking(StrEnum):
    aic = "aic"
    sbc = "sbc"
    deviance = "deviance"


class Criterion(StrEnum):
    aic = "aic"
    sbc = "sbc"


def init(
    data: Annotated[str | None, typer.Argument(metavar="[DATA]", help="The file to draft a config for.")] = None,
    example: Annotated[bool, typer.Option("--example", help="Write an example, with simulated data.")] = False,
    sheet: options.Sheet = None,
    encoding: options.Encoding = None,
    separator: options.Separator = None,
    decimal: options.DecimalMark = None,
    header_row: options.HeaderRow = None,
    footer_rows: options.FooterRows = None,
) -> None:
    """Write config.yaml: a draft for your data, or an example.

    \b
    Example:
      ratefit init policies.xlsx
      ratefit init --example
    """
    if example == (data is not None):
        raise RatefitError("Give a data file or --example, but not both: `ratefit init policies.csv`.")
    from ratefit.api.starting import init_example, init_from
    from ratefit.reading.spec import DataSpec

    with options.keys_as_options():
        spec = DataSpec(data, sheet, encoding, separator, decimal and decimal.value, header_row, footer_rows)
        written = init_example() if example else init_from(spec)
    note = "The policies are simulated." if example else "Check its guesses."
    typer.echo(f"Wrote {' and '.join(map(str, written))}. {note} Next: ratefit fit config.yaml")


def fit(
    config: ConfigArgument,
    output: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The run folder, in place of the config's.")
    ] = None,
    data: Annotated[str | None, typer.Option(metavar="FILE", help="The data, in place of the config's.")] = None,
    threads: Annotated[int | None, typer.Option(metavar="N", help="Threads to use. Default: every core.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, or `local`.")] = None,
    format: FormatOption = Format.table,
) -> None:
    """Fit every model of a config, and write the run folder.

    \b
    Example:
      ratefit fit config.yaml
      ratefit fit config.yaml --data 2026.parquet --output runs/2026
    """
    from ratefit.api.fitting import fit_config
    from ratefit.api.locating import folder_for, remember
    from ratefit.cli.printing import print_result
    from ratefit.cli.views import show_fit
    from ratefit.config.load import read_config

    parsed = read_config(config)
    folder = output or folder_for(parsed)
    results = fit_config(parsed, data, threads, scheduler)
    results.save(folder)
    remember(folder)
    print_result(format, results.table("comparison"), lambda terminal: show_fit(terminal, results, folder))
    if not results.ok:
        raise typer.Exit(FAILED)


def compare(
    runs: Annotated[
        list[Path] | None, typer.Argument(metavar="[RUN]...", help="Run folders or configs. Default: the last run.")
    ] = None,
    by: Annotated[Ranking, typer.Option(help="What to rank by; `deviance` is the global deviance.")] = Ranking.aic,
    format: FormatOption = Format.table,
) -> None:
    """Rank the models of a run, or of several runs on the same records.

    \b
    Example:
      ratefit compare
      ratefit compare results/banded results/splines --by sbc
    """
    from ratefit.api import comparing
    from ratefit.api.locating import find_run
    from ratefit.api.results import open_results
    from ratefit.cli.printing import print_result
    from ratefit.cli.views import show_comparison
    from ratefit.store.tables import csv_bytes

    opened = [open_results(find_run(run)) for run in runs] if runs else [open_results(find_run(None))]
    table = comparing.compare(opened, by.value)
    if len(opened) > 1:
        opened[0].add({"comparison_of_runs.csv": csv_bytes(table)})
    print_result(format, table, lambda terminal: show_comparison(terminal, table, by.value, opened))


def anova(
    config: ConfigArgument,
    model: ModelsOption = None,
    interactions: Annotated[bool, typer.Option("--interactions", help="Then try each pair of factors.")] = False,
    format: FormatOption = Format.table,
) -> None:
    """Add a model's terms one by one, with likelihood-ratio tests.

    \b
    Example:
      ratefit anova config.yaml --model nbi --interactions
    """
    from ratefit.api.choosing import anova_of
    from ratefit.api.locating import folder_for
    from ratefit.api.reading import job_for
    from ratefit.cli.printing import print_result
    from ratefit.cli.views import show_anova
    from ratefit.config.load import read_config
    from ratefit.store.run_folder import add_from_config
    from ratefit.store.tables import csv_bytes

    parsed = read_config(config)
    folder = folder_for(parsed)
    with job_for(parsed, None) as job:
        table = anova_of(job, model or [], interactions)
    add_from_config(folder, {"anova.csv": csv_bytes(table)}, parsed.origin.path, job.basis)
    print_result(format, table, lambda terminal: show_anova(terminal, table, folder))
    if (table["status"] == "failed").any():
        raise typer.Exit(FAILED)


def select(
    config: ConfigArgument,
    model: ModelsOption = None,
    by: Annotated[Criterion, typer.Option(help="What a step must lower.")] = Criterion.aic,
    format: FormatOption = Format.table,
) -> None:
    """Choose terms for the mean and the dispersion, and write selected.yaml.

    \b
    Example:
      ratefit select config.yaml --model piga --by sbc
      ratefit fit results/config/selected.yaml
    """
    from ratefit.api.choosing import select_from, selected_files
    from ratefit.api.locating import folder_for
    from ratefit.api.reading import job_for
    from ratefit.cli.printing import print_result
    from ratefit.cli.views import show_selection
    from ratefit.config.load import read_config
    from ratefit.store.run_folder import add_from_config

    parsed = read_config(config)
    folder = folder_for(parsed)
    with job_for(parsed, None) as job:
        selected = select_from(job, model or [], by.value)
    add_from_config(folder, selected_files(selected, job, folder, by.value), parsed.origin.path, job.basis)
    print_result(format, selected.steps, lambda terminal: show_selection(terminal, selected, folder))
    if selected.steps["aic"].isna().any():
        raise typer.Exit(FAILED)
