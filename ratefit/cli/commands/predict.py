from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ratefit.cli.options import (
    FormatOption,
    ModelsOption,
    OutputFormat,
    ReadingFlags,
    SchedulerOption,
    ThreadsOption,
    load_run_or_model,
    with_reading_options,
)
from ratefit.cli.printing import print_or_open_terminal
from ratefit.errors import counted


@with_reading_options
def predict(
    data: Annotated[str, Argument(metavar="DATA", help="The file of records to price.")],
    run: Annotated[
        Path | None, Option(metavar="RUN", help="A run folder, config, model file or plan. Default: the last run.")
    ] = None,
    model: ModelsOption = None,
    history: Annotated[str | None, Option(metavar="FILE", help="Past claims, for experience factors.")] = None,
    claims_file: Annotated[
        str | None, Option(metavar="FILE", help="The history's claims, if not in the fit's claims file.")
    ] = None,
    output: Annotated[Path | None, Option(metavar="FILE", help="A .csv, .csv.gz, .parquet or .xlsx file.")] = None,
    bom: Annotated[bool, Option("--bom", help="Start CSV with a byte-order mark, for accents in Excel.")] = False,
    intervals: Annotated[bool, Option("--intervals", help="Add a 95% interval for each premium.")] = False,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    format: FormatOption = OutputFormat.table,
    reading: ReadingFlags = None,
) -> None:
    """Price the records of a file.

    \b
    Example:
      ratefit predict renewals.csv --output priced.xlsx
      ratefit predict renewals.csv --history claims.csv --format csv
    """
    priced = load_run_or_model(run).predict_file(
        data,
        model,
        output=output,
        history=history,
        claims_file=claims_file,
        reading=reading,
        bom=bom,
        intervals=intervals,
        threads=threads,
        scheduler=scheduler,
    )
    if terminal := print_or_open_terminal(format, priced, bom):
        from ratefit.io.parse.typed import as_text

        part = next(iter(priced)).slice(0, 10)
        # The first column is often a policy number, which is no quantity.
        first = part.set_column(0, priced.columns[0], as_text(part.column(0).combine_chunks())).to_pandas()
        first.insert(0, " ", range(1, len(first) + 1))
        own = priced.columns[priced.columns.index("model") :]
        rated, costed = "experience_factor" in own, "load" in own
        spare = ["expected_claims", "variance"] * (rated or costed or intervals)
        spare += ["frequency", "severity", "load"] * (rated or intervals)
        columns = {" ": "row"} | {name: name for name in (priced.columns[0], *own) if name not in spare}
        terminal.print_table(f"The first {len(first)} of {counted(priced.rows, 'row')}", first, columns)
        terminal.print_line("")
        advice = "Use --output or --format csv for every row and column."
        terminal.print_line(f"Saved in {priced.path}" if priced.path else advice, "dim")
