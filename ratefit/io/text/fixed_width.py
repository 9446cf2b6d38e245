"""This module finds the columns of fixed-width text, and rewrites its lines with a separator between them.

The columns come from the key `widths`, from a ruled line under the header, or from the positions that are blank in
every line.
"""

import io
import re
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ratefit.errors import quoted, reading_error
from ratefit.io.layout import is_non_data_line
from ratefit.io.spec import DataSpec
from ratefit.wording import under_section

FIELD_SEPARATOR = "\x1f"  # ASCII's unit separator, which no label holds

_RULE_OF_COLUMNS = re.compile(r" *[-=]+( +[-=]+)+ *")
_MAX_TITLE_LINES = 30  # above the header
_MAX_SAMPLE_WIDTH = 5000  # characters; a longer line is not searched for blank columns
_MIN_ALIGNED_LINES = 4


class FixedColumns(NamedTuple):
    """The columns of a fixed-width file."""

    starts: Sequence[int]  # the offset of each column in a line, in characters
    header_line: int | None = None  # from 1; None if `widths` gave the columns, whose values may then touch

    def separate(self, name: str, text: str, first_line: int) -> str:
        """Return whole lines with a separator between their columns. Raise if a value runs into the next column."""
        lines = []
        for number, line in enumerate(io.StringIO(text, newline=""), first_line):
            content = line.rstrip("\r\n")
            if not content.strip() or is_non_data_line([content]):
                lines.append(line)
                continue
            if self.header_line and number > self.header_line and self.splits_a_value(content):
                raise reading_error(
                    f"{name}, line {number}: the file is fixed-width text, but this line does not fit its columns: "
                    f"{quoted(content)}.\nGive the columns' `widths`{under_section()}, or export the file with a "
                    "separator. If the line is a note at the end, set `footer_rows`.",
                    "widths",
                )
            cells = (content[start:stop].strip() for start, stop in pairwise([*self.starts, None]))
            lines.append(FIELD_SEPARATOR.join(map(_quote, cells)) + line[len(content) :])
        return "".join(lines)

    def splits_a_value(self, line: str) -> bool:
        """Return whether the start of some column falls between two characters of one word or number."""
        return any(" " not in line[start - 1 : start + 1] for start in self.starts[1:] if start < len(line))


def _quote(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if '"' in cell else cell


def find_fixed_columns(lines: Sequence[str], spec: DataSpec) -> FixedColumns | None:
    """Return the columns of a file whose first lines are fixed-width text, or None if they are not."""
    if spec.widths:
        widths = list(spec.widths.values() if isinstance(spec.widths, dict) else spec.widths)
        return FixedColumns([0, *accumulate(widths[:-1])])
    if spec.separator:
        return None
    # The last line may have been cut short, and the footer need not fit the columns.
    complete_lines = [line.rstrip("\r\n") for line in lines[: max(len(lines) - 1 - (spec.footer_rows or 0), 2)]]
    return _columns_from_rule(complete_lines) or _columns_from_blanks(complete_lines, spec.header_row)


def _columns_from_rule(lines: Sequence[str]) -> FixedColumns | None:
    """Return the columns that a ruled line marks under the header, if the header and the records fit them."""
    for index, line in enumerate(lines[1:_MAX_TITLE_LINES], 1):
        if _RULE_OF_COLUMNS.fullmatch(line) and not re.search("[\t|]", lines[index - 1]):
            starts = [run.start() for run in re.finditer("[-=]+", line)]
            columns = FixedColumns([0, *starts[1:]], header_line=index)
            return None if any(map(columns.splits_a_value, _table_lines(lines[index - 1 :]))) else columns
    return None


def _columns_from_blanks(lines: Sequence[str], header_row: int | None) -> FixedColumns | None:
    """Return the columns between the positions that are blank in every line, or None if the lines are not aligned.

    The result is also None if splitting at spaces gives the same cells, since that is quicker to read.
    """
    header_index = header_row - 1 if header_row else _find_aligned_header(lines)
    table = _table_lines(lines[header_index:])
    if len(table) < _MIN_ALIGNED_LINES or re.search('[,;\t|"]', table[0]):
        return None
    width = max(map(len, table))
    if width > _MAX_SAMPLE_WIDTH or any(re.search('[\t|]|(^| )"', line) for line in table):
        return None
    is_filled = np.array([line.ljust(width) for line in table]).view("U1").reshape(len(table), width) != " "
    edges = np.flatnonzero(np.diff(is_filled.any(axis=0), prepend=False, append=False)).tolist()
    starts = [0]
    previous_stop = last_value_stop = edges[1]
    for start, stop in zip(edges[2::2], edges[3::2], strict=True):
        # A stretch with no title continues the label before it, and one with no values continues the title.
        if is_filled[0, start:stop].any() and is_filled[1:, start:stop].any():
            has_value = is_filled[:, start:stop].any(axis=1)
            is_left_aligned = is_filled[has_value, start].all()
            boundary = start if is_left_aligned else (previous_stop + start + 1) // 2
            # A right-aligned title may have words that stand clear of its values, as "Claim" does in "Claim Count".
            title_start = _start_of_title(table[0], start)
            starts.append(min(boundary, title_start) if title_start > last_value_stop else boundary)
        if is_filled[1:, start:stop].any():
            last_value_stop = stop
        previous_stop = stop
    columns = FixedColumns(starts, header_line=header_index + 1)
    cells = [[line[start:stop].strip() for start, stop in pairwise([*starts, None])] for line in table]
    words = [line.split() for line in table]
    spaces_separate_more = len(words[0]) > len(starts) and all(len(row) == len(words[0]) for row in words)
    return None if len(starts) < 2 or cells == words or spaces_separate_more else columns


def _start_of_title(header: str, position: int) -> int:
    """Return where the title at a position starts, taking words with single spaces between them as one title."""
    titles = re.finditer(r"\S+( \S+)*", header)
    return next((title.start() for title in titles if title.start() <= position < title.end()), position)


def _find_aligned_header(lines: Sequence[str]) -> int:
    """Return the index of the first line with several gaps of padding, which a title above the table does not have."""
    gap_counts = [len(re.findall(r"\S {2,}(?=\S)", line)) for line in lines[:_MAX_TITLE_LINES]]
    return next((index for index, gaps in enumerate(gap_counts) if gaps and 2 * gaps >= max(gap_counts)), 0)


def _table_lines(lines: Sequence[str]) -> list[str]:
    return [line for line in lines if line.strip() and not is_non_data_line([line])]
