"""The `ratefit` command: its subcommands, and how it ends."""

import gc
from pkgutil import resolve_name
from typing import Annotated

import typer

import ratefit
from ratefit.cli.console import with_console_messages
from ratefit.cli.process import tune_process

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)

# A new command needs its name here. This is their order in the help.
_COMMANDS = "init fit compare bonus_malus anova select diagnose validate impact report export predict scale schema"
for name in _COMMANDS.split():
    app.command()(with_console_messages(resolve_name(f"ratefit.cli.commands.{name}:{name}")))


def _version(asked: bool) -> None:
    if asked:
        typer.echo(f"ratefit {ratefit.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_version, is_eager=True, help="Show it.")] = False,
) -> None:
    """Ratemaking: fit and compare overdispersed count models, and price them with the cost of claims.

    \b
    Example:
      ratefit init --example
      ratefit fit config.yaml
      ratefit bonus-malus --years 5 --claims 4
    """


def main() -> None:
    tune_process()
    try:
        # On Windows, a glob would be made into several arguments before ratefit saw it.
        app(prog_name="ratefit", windows_expand_args=False)
    finally:
        gc.freeze()  # spares a last collection on the way out
