"""Print text and tables to the terminal. No figure is ever cut short: a table that is too wide continues below."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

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
_MAX_LABEL_WIDTH = 46  # in characters. A longer label wraps.
_COLUMN_GAP = 2  # in characters


class _TerminalColumn(NamedTuple):
    """One column of a table, formatted for printing."""

    heading: str
    cells: list[str]
    is_numeric: bool
    width: int  # enough for its cells and for the longest word of its heading, which may wrap

    @classmethod
    def from_values(cls, name: str, heading: str, values: pd.Series) -> "_TerminalColumn":
        """Return the column with its values in the format that its name calls for."""
        heading = escape_controls(heading)
        cells = [format_value(value, name) for value in values.tolist()]
        # A column that is named by a number, as in a bonus-malus grid, holds figures that are already text.
        is_numeric = values.dtype.kind in "iuf" or name.isdecimal()
        width = max(map(cell_len, [*heading.split(), *cells]), default=1)
        return cls(heading, cells, is_numeric, width if is_numeric else min(width, _MAX_LABEL_WIDTH))


class Terminal:
    """Standard output, for a person to read."""

    def __init__(self) -> None:
        self.console = Console(markup=False, emoji=False, highlight=False)
        self._has_printed = False

    def print_line(self, text: str, style: str = "") -> None:
        """Print a line in a Rich style. A blank line at the very start of the output is skipped."""
        if text or self._has_printed:
            self._write(Text(escape_controls(text), style=style))

    def print_saved_files(self, folder: Path | None, names: str) -> None:
        self.print_line("")
        self.print_line(f"Saved in {folder}: {names}", "dim")

    def print_table(
        self,
        title: str,
        table: pd.DataFrame,
        headings: Mapping[str, str] | None = None,
        *,
        key_count: int = 1,
        max_rows: int | None = MAX_ROWS_SHOWN,
        full_file: Path | None = None,
    ) -> None:
        """Print the columns that `headings` names, or else all columns, under a title.

        The first `key_count` columns identify a row, and are repeated if the table is too wide and has to be split.
        Any other column is left out if it is empty. After `max_rows` rows, unless that is None, a line says how many
        more there are and that they are in `full_file`.
        """
        headings = headings or {name: str(name) for name in table.columns}
        shown = table if max_rows is None else table.head(max_rows)
        columns = [_TerminalColumn.from_values(name, heading, shown[name]) for name, heading in headings.items()]
        key_columns = columns[:key_count]
        value_columns = [column for column in columns[key_count:] if any(column.cells)]
        self.print_line("")
        self.print_line(title, "bold")
        for column_group in self._split_to_fit(key_columns, value_columns):
            self._print_columns(column_group)
        self.print_rows_omitted(len(table) - len(shown), full_file)

    def print_rows_omitted(self, row_count: int, full_file: Path | None) -> None:
        """Print how many rows were not shown and which file has them, if there are any such rows."""
        if row_count > 0:
            location = f" in {full_file}" if full_file else ""
            self.print_line(f"... and {counted(row_count, 'more row')}{location}", "dim")

    def _split_to_fit(
        self, key_columns: Sequence[_TerminalColumn], value_columns: Sequence[_TerminalColumn]
    ) -> list[list[_TerminalColumn]]:
        """Return groups of columns that each fit the terminal. A group has the keys, and at least one other column."""
        groups = [list(key_columns)]
        for column in value_columns:
            has_values = len(groups[-1]) > len(key_columns)
            if has_values and _total_width([*groups[-1], column]) > self.console.width:
                groups.append(list(key_columns))
            groups[-1].append(column)
        return groups

    def _print_columns(self, columns: Sequence[_TerminalColumn]) -> None:
        """Print columns side by side. Any spare width goes to keeping headings on one line, from left to right."""
        needed_width = _total_width(columns)
        spare_width = self.console.width - needed_width
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for column in columns:
            heading = Text(column.heading)
            width = column.width
            if 0 < heading.cell_len - width <= spare_width:
                spare_width -= heading.cell_len - width
                width = heading.cell_len
            table.add_column(heading, justify="right" if column.is_numeric else "left", overflow="fold", width=width)
        for row in zip(*(column.cells for column in columns), strict=True):
            table.add_row(*map(Text, row))
        options = self.console.options.update(width=max(self.console.width, needed_width))
        for segments in self.console.render_lines(table, options, pad=False):
            line = Text.assemble(*((segment.text, segment.style or "") for segment in segments))
            line.rstrip()
            self._write(line)

    def _write(self, text: Text) -> None:
        # Rich would end the process if the pipe closed while it printed, so its output is captured and written here.
        with self.console.capture() as captured:
            self.console.print(text, soft_wrap=True)
        self._has_printed = True
        with ignore_broken_pipe(sys.stdout):
            sys.stdout.write(captured.get())


def _total_width(columns: Sequence[_TerminalColumn]) -> int:
    return sum(column.width + _COLUMN_GAP for column in columns) - _COLUMN_GAP
