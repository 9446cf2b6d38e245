"""Define `ratefit init`, which drafts a config for a data file or writes an example."""

from typing import Annotated

from typer import Argument, Option, echo

import ratefit
from ratefit.cli.options import ReadingFlags, with_reading_options


@with_reading_options
def init(
    data: Annotated[str | None, Argument(metavar="[DATA]", help="The file to draft a config for.")] = None,
    example: Annotated[bool, Option("--example", help="Write an example, with simulated data.")] = False,
    claims: Annotated[str | None, Option(metavar="COLUMN", help="The column of claim counts.")] = None,
    exposure: Annotated[
        str | None,
        Option(
            metavar="COLUMN",
            help="The column of exposure. Write FROM..TO for two columns of dates, or 1 if each row is a policy-year.",
        ),
    ] = None,
    amount: Annotated[
        str | None,
        Option(
            metavar="COLUMN",
            help="The column of claim amounts. Write A+B-C for a sum of columns, or `none` for claim frequency alone.",
        ),
    ] = None,
    claims_file: Annotated[str | None, Option(metavar="FILE", help="A file with a row for each claim.")] = None,
    claims_sheet: Annotated[
        str | None, Option(metavar="NAME", help="The sheet to read, if the claims file is a workbook.")
    ] = None,
    match: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMNS",
            help="The columns that join the claims file, as A,B. Write A=C if the claims file calls that column C.",
        ),
    ] = None,
    reading: ReadingFlags = None,
) -> None:
    """Write config.yaml: a draft for your data, or an example.

    \b
    Example:
      ratefit init policies.xlsx
      ratefit init policies.xlsx --claims-file claims.xlsx
      ratefit init policies.csv --claims n_fire --exposure start..end
      ratefit init --example
    """
    paths = ratefit.init(
        data,
        example=example,
        reading=reading,
        claims=claims,
        exposure=exposure,
        amount=amount,
        claims_file=claims_file,
        claims_sheet=claims_sheet,
        match=match,
    )
    if not example:
        echo(f"Wrote {paths[0]}. Check its choices. Next: ratefit fit config.yaml")
        return
    # The frequency example comes before the one with claim amounts, and each has its config after its data.
    frequency_data, frequency_config, *cost_files = map(str, paths)
    echo(f"Wrote {frequency_data} and {frequency_config}. The policies are simulated. Next: ratefit fit config.yaml")
    echo(f"For an example with claim amounts, it also wrote {', '.join(cost_files)}: ratefit fit {cost_files[-1]}")
