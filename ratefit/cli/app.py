"""The `ratefit` command: its subcommands, and how it ends."""

import gc
from typing import Annotated

import typer

import ratefit
from ratefit.cli import assessing, modelling, pricing
from ratefit.cli.console import speaking
from ratefit.cli.process import tune

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)

for command in (
    modelling.init,
    modelling.fit,
    modelling.compare,
    pricing.bonus_malus,
    modelling.anova,
    modelling.select,
    assessing.diagnose,
    assessing.validate,
    assessing.report,
    pricing.predict,
    pricing.scale,
):
    app.command()(speaking(command))


def _version(asked: bool) -> None:
    if asked:
        typer.echo(f"ratefit {ratefit.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_version, is_eager=True, help="Show it.")] = False,
) -> None:
    """Claim-frequency ratemaking: fit, compare and price overdispersed count models.

    \b
    Example:
      ratefit init --example
      ratefit fit config.yaml
      ratefit bonus-malus --years 5 --claims 4
    """


def main() -> None:
    tune()
    try:
        app(prog_name="ratefit")
    finally:
        gc.freeze()  # spares a last collection on the way out
