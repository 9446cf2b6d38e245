"""Define `ratefit export`, which writes the rating plan for a rating system."""

import json
from pathlib import Path
from typing import Annotated

from typer import Option, echo

from ratefit.cli.console import stop_progress
from ratefit.cli.options import IndicatedOption, RunArgument, TariffOption, load_run_or_model
from ratefit.errors import counted


def export(
    run: RunArgument = None,
    round: Annotated[
        int | None,
        Option(metavar="DIGITS", help="Round the relativities to this many decimals, and keep the total premium."),
    ] = None,
    output: Annotated[
        Path | None, Option(metavar="FOLDER", help="The folder to write to. Default: export/ in the run folder.")
    ] = None,
    model: TariffOption = None,
    indicated: IndicatedOption = False,
) -> None:
    """Export the rating plan as rate tables, SQL and test quotes.

    \b
    Example:
      ratefit export
      ratefit export --round 3 --output rates/2027
    """
    folder = load_run_or_model(run).export(output, round=round, model=model, indicated=indicated)
    summary = json.loads((folder / "export.json").read_bytes())
    stop_progress()
    tables = counted(summary["tables"], "table")
    quotes = counted(summary["quotes"], "test quote")
    echo(
        f"Wrote {folder}: tariff.sql, {tables} in tables/, and {quotes} in quotes.csv. README.txt says how to use them."
    )
    if round is not None:
        echo(
            f"Relativities are rounded to {counted(round, 'decimal')}, and the base rate is reset to keep the fitted "
            f"book's total premium. The largest change in a premium is {summary['largest_change']:+.3%}."
        )
