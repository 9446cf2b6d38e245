"""Define `ratefit predict`, which prices the records of a file."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ratefit.cli.options import (
    AsOfOption,
    FormatOption,
    IndicatedOption,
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

if TYPE_CHECKING:
    import pyarrow as pa

    from ratefit.cli.terminal import Terminal

_PREVIEW_ROWS = 10
_EXPLAINED_ROWS = 5


@with_reading_options
def predict(
    data: Annotated[str, Argument(metavar="DATA", help="The file of records to price.")],
    run: Annotated[
        Path | None,
        Option(metavar="RUN", help="A run folder, config, model file, export or tariff file. Default: the last run."),
    ] = None,
    model: ModelsOption = None,
    history: Annotated[
        str | None, Option(metavar="FILE", help="The policies' past exposure and claims, for experience rating.")
    ] = None,
    claims_file: Annotated[
        str | None, Option(metavar="FILE", help="The claims of the history, if they are not in the fit's claims file.")
    ] = None,
    output: Annotated[
        Path | None, Option(metavar="FILE", help="The file to write: .csv, .csv.gz, .parquet or .xlsx.")
    ] = None,
    bom: Annotated[bool, Option("--bom", help="Start CSV with a byte-order mark, for accents in Excel.")] = False,
    intervals: Annotated[bool, Option("--intervals", help="Add a 95% interval for each premium.")] = False,
    explain: Annotated[bool, Option("--explain", help="Add the base rate and each term's factor.")] = False,
    as_of: AsOfOption = None,
    indicated: IndicatedOption = False,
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
    predictions = load_run_or_model(run).predict_file(
        data,
        model,
        output=output,
        history=history,
        claims_file=claims_file,
        reading=reading,
        bom=bom,
        intervals=intervals,
        explain=explain,
        indicated=indicated,
        as_of=as_of,
        threads=threads,
        scheduler=scheduler,
    )
    if terminal := print_or_open_terminal(format, predictions, bom):
        first_block = next(iter(predictions))
        factor_columns = predictions.factor_columns
        other_columns = [name for name in predictions.columns if name not in factor_columns]
        _show_preview(terminal, first_block, other_columns, predictions.rows, intervals)
        if factor_columns:
            _show_factors(terminal, first_block, factor_columns)
        terminal.print_line("")
        advice = "Use --output or --format csv for every row and column."
        terminal.print_line(f"Saved in {predictions.path}" if predictions.path else advice, "dim")


def _show_preview(
    terminal: "Terminal", block: "pa.Table", columns: Sequence[str], row_count: int, has_intervals: bool
) -> None:
    """Print the first rows, each with its number, the file's first column and its main prices."""
    from ratefit.io.parse.typed import as_text

    block = block.slice(0, _PREVIEW_ROWS)
    # The first column is often a policy number, which must not be formatted as a quantity.
    preview = block.set_column(0, columns[0], as_text(block.column(0).combine_chunks())).to_pandas()
    row_number = " "  # This name cannot clash with a column of the file.
    preview.insert(0, row_number, range(1, len(preview) + 1))
    price_columns = columns[columns.index("model") :]
    hidden = _hidden_columns(price_columns, has_intervals)
    headings = {row_number: "row"} | {name: name for name in (columns[0], *price_columns) if name not in hidden}
    terminal.print_table(f"The first {len(preview)} of {counted(row_count, 'row')}", preview, headings)


def _show_factors(terminal: "Terminal", block: "pa.Table", factor_columns: Sequence[str]) -> None:
    """Print the base rate, the factors and the premium of the first rows, with a column for each of those rows."""
    factors = block.slice(0, _EXPLAINED_ROWS).select([*factor_columns, "premium"]).to_pandas().T
    factors.columns = [f"row {number}" for number in range(1, factors.shape[1] + 1)]
    factors.insert(
        0, "term", [name.removeprefix("factor_").replace("base_rate", "base rate") for name in factors.index]
    )
    terminal.print_table("The factors of the premium", factors, max_rows=None)


def _hidden_columns(price_columns: Sequence[str], has_intervals: bool) -> tuple[str, ...]:
    """Return the columns that the preview leaves out, to make room for a severity, experience factors or intervals."""
    if has_intervals or "experience_factor" in price_columns:
        return ("expected_claims", "variance", "frequency", "severity", "load")
    if "load" in price_columns:
        return ("expected_claims", "variance")
    return ()
