from typing import Annotated

from typer import Argument, Option, echo

import ratefit
from ratefit.cli.options import ReadingFlags, with_reading_options


@with_reading_options
def init(
    data: Annotated[str | None, Argument(metavar="[DATA]", help="The file to draft a config for.")] = None,
    example: Annotated[bool, Option("--example", help="Write an example, with simulated data.")] = False,
    claims: Annotated[str | None, Option(metavar="COLUMN", help="The claim count.")] = None,
    exposure: Annotated[
        str | None, Option(metavar="COLUMN", help="The time on risk; FROM..TO for two dates; 1 for a year a row.")
    ] = None,
    amount: Annotated[
        str | None, Option(metavar="COLUMN", help="The cost of the claims; A+B for its parts; `none` for no cost.")
    ] = None,
    claims_file: Annotated[str | None, Option(metavar="FILE", help="A file with a row for each claim.")] = None,
    claims_sheet: Annotated[str | None, Option(metavar="NAME", help="Its sheet.")] = None,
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
    written = ratefit.init(
        data,
        example=example,
        reading=reading,
        claims=claims,
        exposure=exposure,
        amount=amount,
        claims_file=claims_file,
        claims_sheet=claims_sheet,
    )
    note = "The policies are simulated." if example else "Check its choices."
    echo(f"Wrote {' and '.join(map(str, written[:2]))}. {note} Next: ratefit fit config.yaml")
    if example:
        echo(f"For premiums in money it also wrote {', '.join(map(str, written[2:]))}: ratefit fit {written[-1]}")
