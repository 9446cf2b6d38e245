"""Define `ratefit schema`, which prints the JSON Schema of a config."""

import json

from typer import echo

import ratefit


def schema() -> None:
    """Print the JSON Schema of a config.

    An editor can use the schema to complete and check a config as you type.

    \b
    Example:
      ratefit schema > ratefit.schema.json
    """
    echo(json.dumps(ratefit.schema(), indent=1))
