"""Tables for the terminal. No figure is ever cut short: a table that is too wide continues below."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ratefit.cli.console import ignore_broken_pipe
from ratefit.errors import counted
from ratefit.messages import escape_controls
from ratefit.report.tables.formats import format_value

MAX_ROWS_SHOWN = 30
_WIDEST_LABEL = 46


class Terminal:
    def __init__(self) -> None:
        self.console, self._started = Console(markup=False, emoji=False, highlight=False), False

    def print_line(self, text: str, style: str = "") -> None:
        if text or self._started:
            self._print(Text(escape_controls(text), style=style))

    def print_saved_files(self, folder: Path | None, names: str) -> None:
        self.print_line("")
        self.print_line(f"Saved in {folder}: {names}", "dim")

    def print_table(
        self,
        title: str,
        table: pd.DataFrame,
        columns: Mapping[str, str] | None = None,
        keys: int = 1,
        most: int = MAX_ROWS_SHOWN,
        rest: Path | None = None,
    ) -> None:
        """Show `columns` under their headings. The first `keys` are repeated if it has to be split."""
        columns = columns or {name: str(name) for name in table.columns}
        shown = table.head(most)
        cells = {name: [format_value(value, name) for value in shown[name].tolist()] for name in columns}
        names = [name for index, name in enumerate(columns) if index < keys or any(cells[name])]
        numeric = {name for name in names if shown[name].dtype.kind in "iuf" or name.isdecimal()}
        widths = {n: max(map(cell_len, [*escape_controls(columns[n]).split(), *cells[n]]), default=1) for n in names}
        widths |= {name: min(widths[name], _WIDEST_LABEL) for name in names if name not in numeric}
        self.print_line("")
        self.print_line(title, "bold")
        for part in self._parts(names, widths, keys):
            needed = sum(widths[name] + 2 for name in part) - 2
            spare = self.console.width - needed
            drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
            for name in part:
                heading = Text(escape_controls(columns[name]))
                extra = wanted if 0 < (wanted := heading.cell_len - widths[name]) <= spare else 0
                spare -= extra
                side: Any = "right" if name in numeric else "left"
                drawn.add_column(heading, justify=side, overflow="fold", width=widths[name] + extra)
            for row in zip(*(cells[name] for name in part), strict=True):
                drawn.add_row(*map(Text, row))
            options = self.console.options.update(width=max(self.console.width, needed))
            for line in self.console.render_lines(drawn, options, pad=False):
                text = Text.assemble(*((segment.text, segment.style or "") for segment in line))
                text.rstrip()
                self._print(text)
        self.print_rows_omitted(len(table) - most, rest)

    def print_rows_omitted(self, rows: int, file: Path | None) -> None:
        if rows > 0:
            self.print_line(f"... and {counted(rows, 'more row')}" + (f" in {file}" if file else ""), "dim")

    def _print(self, text: Text) -> None:
        # Left to itself, rich ends the process when a pipe closes.
        with self.console.capture() as captured:
            self.console.print(text, soft_wrap=True)
        self._started = True
        with ignore_broken_pipe(sys.stdout):
            sys.stdout.write(captured.get())

    def _parts(self, names: Sequence[str], widths: Mapping[str, int], keys: int) -> list[list[str]]:
        parts = [list(names[:keys])]
        for name in names[keys:]:
            used = sum(widths[each] + 2 for each in parts[-1])
            if len(parts[-1]) > keys and used + widths[name] > self.console.width:
                parts.append(list(names[:keys]))
            parts[-1].append(name)
        return parts
