"""Send a command's main table to standard output, in the format that `--format` asks for."""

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
    output_format: OutputFormat, table: "pd.DataFrame | Iterable[pa.Table]", bom: bool = False
) -> "Terminal | None":
    """Print the table as CSV or JSON and return None, or for `--format table` return a terminal and print nothing."""
    import pandas as pd

    from ratefit.cli.terminal import Terminal
    from ratefit.store.tables import csv_chunks, json_chunks, to_arrow

    stop_progress()
    if output_format is OutputFormat.table:
        return Terminal()
    with ignore_broken_pipe(sys.stdout):
        blocks = [to_arrow(table)] if isinstance(table, pd.DataFrame) else table
        chunks = csv_chunks(blocks, bom) if output_format is OutputFormat.csv else json_chunks(blocks)
        sys.stdout.buffer.writelines(chunks)
    return None
