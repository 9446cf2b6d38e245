"""Assemble the `ratefit` command from its subcommands, and run it."""

import gc
from pkgutil import resolve_name
from typing import Annotated

import typer

import ratefit
from ratefit.cli.console import with_console_messages
from ratefit.cli.process import tune_process

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)

# A new command needs its name here, which is that of its module and of its function. The help keeps this order.
_COMMANDS = (
    "init fit compare bonus_malus anova select diagnose validate indicate impact report export predict monitor scale "
    "schema"
)
for name in _COMMANDS.split():
    app.command()(with_console_messages(resolve_name(f"ratefit.cli.commands.{name}:{name}")))


def _print_version(is_requested: bool) -> None:
    if is_requested:
        typer.echo(f"ratefit {ratefit.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Fit and compare models of claim frequency and severity, and turn them into a rating plan.

    \b
    Example:
      ratefit init --example
      ratefit fit config.yaml
      ratefit bonus-malus --years 5 --claims 4
    """


def main() -> None:
    """Run the command line. This is the entry point of the `ratefit` script."""
    tune_process()
    try:
        # On Windows, Click would otherwise expand a glob into several arguments before ratefit saw it.
        app(prog_name="ratefit", windows_expand_args=False)
    finally:
        gc.freeze()  # This spares a last garbage collection when the interpreter exits.
