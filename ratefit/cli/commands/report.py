from typing import Annotated

from typer import Option, echo

import ratefit
from ratefit.cli.console import stop_progress
from ratefit.cli.options import RunArgument


def report(
    run: RunArgument = None,
    model: Annotated[str | None, Option(metavar="NAME", help="The tariff's model. Default: the run's own.")] = None,
) -> None:
    """Write report.html for a committee, and tariff.xlsx for pricing.

    \b
    Example:
      ratefit report
      ratefit report results/motor --model nbi
    """
    path = ratefit.load(run).report(model)
    stop_progress()
    echo(f"Wrote {path} and {path.with_name('tariff.xlsx')}")
