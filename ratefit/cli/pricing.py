"""Commands that put a price on a risk."""

from pathlib import Path
from typing import Annotated

import typer

from ratefit.cli import options
from ratefit.cli.options import Format, FormatOption, ModelsOption, RunArgument
from ratefit.errors import RatefitError, quoted


def bonus_malus(
    run: RunArgument = None,
    years: Annotated[int, typer.Option(metavar="N", help="Years of history.")] = 5,
    claims: Annotated[int, typer.Option(metavar="N", help="The most claims in that time.")] = 4,
    model: ModelsOption = None,
    classes: Annotated[
        list[str] | None, typer.Option("--class", metavar="VARIABLE=VALUE", help="Only these classes; can be repeated.")
    ] = None,
    format: FormatOption = Format.table,
) -> None:
    """Premiums by years observed and claims made.

    \b
    Example:
      ratefit bonus-malus --years 5 --claims 4
      ratefit bonus-malus --model piga --class driver_age=18-25
    """
    from ratefit.api import rating
    from ratefit.api.locating import find_run
    from ratefit.api.results import open_results
    from ratefit.cli.printing import print_result
    from ratefit.cli.views import show_bonus_malus
    from ratefit.store.tables import csv_bytes

    folder = find_run(run)
    results = open_results(folder)
    wanted: dict[str, list[str]] = {}
    for text in classes or ():
        if "=" not in text:
            raise RatefitError(f"--class takes VARIABLE=VALUE, as in --class power=high; not {quoted(text)}.")
        # A name may itself hold an equals sign, and a band's label often does.
        known = [name for name in results.class_columns.variables if text.startswith(f"{name}=")]
        name = max(known, key=len, default=text.partition("=")[0])
        wanted.setdefault(name.strip(), []).append(text[len(name) + 1 :].strip())
    table = rating.bonus_malus(results, years, claims, model or [], wanted)
    results.add({"bonus_malus.csv": csv_bytes(table)})
    print_result(format, table, lambda terminal: show_bonus_malus(terminal, table, 4 if wanted else 1, folder))


def predict(
    data: Annotated[str, typer.Argument(metavar="DATA", help="The file of records to price.")],
    run: Annotated[
        Path | None, typer.Option(metavar="RUN", help="A run folder, config or model file. Default: the last run.")
    ] = None,
    model: ModelsOption = None,
    history: Annotated[str | None, typer.Option(metavar="FILE", help="Past claims, for experience factors.")] = None,
    output: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A .csv, .csv.gz, .parquet or .xlsx file.")
    ] = None,
    format: FormatOption = Format.table,
    sheet: options.Sheet = None,
    encoding: options.Encoding = None,
    separator: options.Separator = None,
    decimal: options.DecimalMark = None,
    header_row: options.HeaderRow = None,
    footer_rows: options.FooterRows = None,
) -> None:
    """Price the records of a file.

    \b
    Example:
      ratefit predict renewals.csv --output priced.xlsx
      ratefit predict renewals.csv --history claims.csv --format csv
    """
    from ratefit.api.predicting import Predictions, open_for_pricing
    from ratefit.cli.printing import print_result
    from ratefit.cli.views import show_predictions
    from ratefit.reading.spec import DataSpec

    results = open_for_pricing(run)
    reading = DataSpec(None, sheet, encoding, separator, decimal and decimal.value, header_row, footer_rows)
    with options.keys_as_options():
        predictions = Predictions(results, data, model or [], history, reading, output)
    saved = predictions.save()
    print_result(format, predictions, lambda terminal: show_predictions(terminal, predictions, saved))


def scale(
    levels: Annotated[int, typer.Option(metavar="N", help="Levels on the ladder; level 0 is the best.")],
    up: Annotated[str, typer.Option(metavar="N|top", help="Levels up for each claim.")],
    run: RunArgument = None,
    down: Annotated[int, typer.Option(metavar="N", help="Levels down for a claim-free year.")] = 1,
    start: Annotated[
        int | None, typer.Option(metavar="LEVEL", help="A newcomer's level. Default: the nearest to a relativity of 1.")
    ] = None,
    model: ModelsOption = None,
    format: FormatOption = Format.table,
) -> None:
    """Price a bonus-malus ladder.

    \b
    Example:
      ratefit scale --levels 9 --up 2 --start 4
      ratefit scale --levels 6 --up top
    """
    from ratefit.api import rating
    from ratefit.api.locating import find_run
    from ratefit.api.results import open_results
    from ratefit.cli.printing import print_result
    from ratefit.cli.views import show_scale
    from ratefit.pricing.ladder import Ladder
    from ratefit.store.tables import csv_bytes

    ladder, folder = Ladder.of(levels, down, up), find_run(run)
    results = open_results(folder)
    priced = rating.scale(results, ladder, start, model or [])
    results.add({f"{name}.csv": csv_bytes(table) for name, table in zip(rating.SCALE_TABLES, priced, strict=True)})
    print_result(format, priced.levels, lambda terminal: show_scale(terminal, priced, folder))
