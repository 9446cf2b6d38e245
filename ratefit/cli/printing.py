"""Standard output: a command's table as CSV or JSON, or its view for the terminal."""

import sys
from collections.abc import Callable, Iterable

import pandas as pd
import pyarrow as pa

from ratefit.cli.console import reader_may_leave, stop_progress
from ratefit.cli.options import Format
from ratefit.cli.terminal import Terminal
from ratefit.store.tables import csv_chunks, json_chunks, to_arrow


def print_result(
    format: Format, table: pd.DataFrame | Iterable[pa.Table], view: Callable[[Terminal], None] | None
) -> None:
    stop_progress()
    with reader_may_leave(sys.stdout):
        if format is not Format.table:
            parts = [to_arrow(table)] if isinstance(table, pd.DataFrame) else table
            sys.stdout.buffer.writelines((csv_chunks if format is Format.csv else json_chunks)(parts))
        elif view:
            terminal = Terminal()
            with terminal.console.capture() as captured:
                view(terminal)
            sys.stdout.write(captured.get().lstrip("\n"))
