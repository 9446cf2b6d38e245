import json
from pathlib import Path
from typing import Annotated

from typer import Option, echo

from ratefit.cli.console import stop_progress
from ratefit.cli.options import RunArgument, TariffOption, load_run_or_model
from ratefit.errors import counted


def export(
    run: RunArgument = None,
    round: Annotated[int | None, Option(metavar="DIGITS", help="Round the relativities, and keep the total.")] = None,
    output: Annotated[Path | None, Option(metavar="FOLDER", help="Default: export/ in the run folder.")] = None,
    model: TariffOption = None,
) -> None:
    """Write the tariff for a rating system: tables, SQL and test quotes.

    \b
    Example:
      ratefit export
      ratefit export --round 3 --output rates/2027
    """
    folder = load_run_or_model(run).export(output, round=round, model=model)
    facts = json.loads((folder / "export.json").read_bytes())
    stop_progress()
    contents = (
        f"{counted(facts['tables'], 'table')} in tables/, and {counted(facts['quotes'], 'test quote')} in quotes.csv"
    )
    echo(f"Wrote {folder}: tariff.sql, {contents}. README.txt says how to use them.")
    if round is not None:
        echo(
            f"Relativities are rounded to {counted(round, 'decimal')}, and the base is reset to keep the fitted book's "
            f"total. The largest change in a premium is {facts['largest_change']:+.3%}."
        )
