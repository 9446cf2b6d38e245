"""Standard output: a command's table as CSV or JSON, or else a terminal to show it on."""

import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING

from ratefit.cli.console import ignore_broken_pipe, stop_progress
from ratefit.cli.options import OutputFormat

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

    from ratefit.cli.terminal import Terminal


def print_or_open_terminal(
    format: OutputFormat, table: "pd.DataFrame | Iterable[pa.Table]", bom: bool = False
) -> "Terminal | None":
    import pandas as pd

    from ratefit.cli.terminal import Terminal
    from ratefit.store.tables import csv_chunks, json_chunks, to_arrow

    stop_progress()
    if format is OutputFormat.table:
        return Terminal()
    with ignore_broken_pipe(sys.stdout):
        parts = [to_arrow(table)] if isinstance(table, pd.DataFrame) else table
        sys.stdout.buffer.writelines(csv_chunks(parts, bom) if format is OutputFormat.csv else json_chunks(parts))
    return None
