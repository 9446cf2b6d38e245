import json

from typer import echo

import ratefit


def schema() -> None:
    """Print the JSON Schema of the config, for an editor to complete and check it with.

    \b
    Example:
      ratefit schema > ratefit.schema.json
    """
    echo(json.dumps(ratefit.schema(), indent=1))
