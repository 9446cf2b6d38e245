"""This module detects the separator of a text file, together with the line that holds its header.

Each usual separator is tried on the first lines, and the one that gives the best header is chosen.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ratefit.errors import quoted, reading_error
from ratefit.io.layout import HeaderScore, find_header
from ratefit.io.spec import DataSpec
from ratefit.io.text.rows import split_row_starting_at

_USUAL_SEPARATORS = (",", ";", "\t", "|")
_SEPARATORS_BY_NAME = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " "}
_SEPARATOR_LINE = re.compile(r'"?sep=(?P<separator>.)"?[\r\n]', re.IGNORECASE)  # Excel's convention for a first line
_TRIAL_LINES = 300


class SeparatorTrial(NamedTuple):
    """A separator, with the best header that it gives."""

    separator: str
    header_index: int  # The index, from 0, of the line on which the header starts.
    score: HeaderScore


def detect_separator(
    name: str, lines: Sequence[str], spec: DataSpec, expected_columns: Sequence[str] | None
) -> SeparatorTrial:
    """Return the separator and the header's line, from a file's first lines and any reading keys that give them."""
    separator_line = _SEPARATOR_LINE.match("".join(lines))
    if spec.header_row:
        starts = range(len(lines))[spec.header_row - 1 : spec.header_row]
    else:
        first_candidate = 1 if separator_line else 0
        starts = range(len(lines))[first_candidate : first_candidate + _TRIAL_LINES]

    def try_separator(separator: str, needs_equal_widths: bool = False) -> SeparatorTrial:
        rows = [split_row_starting_at(lines, start, separator) for start in starts]
        header_row, score = find_header(rows, expected_columns)
        if needs_equal_widths and len({len(row) for row in rows[header_row + 1 :] if len(row) > 3}) > 1:
            score = HeaderScore(0, 0)
        return SeparatorTrial(separator, starts.start + header_row, score)

    declared = _SEPARATORS_BY_NAME.get(spec.separator or "", spec.separator)
    if not declared and separator_line:
        declared = separator_line["separator"]
    if declared:
        _check_separator(name, declared)
        return try_separator(declared)
    best = max(map(try_separator, _USUAL_SEPARATORS), key=lambda trial: trial.score)
    if best.score.width > 1:
        return best
    # A space is the last resort. If it gives rows of unequal widths, the spaces are those of ordinary text.
    by_space = try_separator(" ", needs_equal_widths=True)
    if expected_columns:
        is_space_better = by_space.score.matched_names > max(best.score.matched_names, 1)
    else:
        is_space_better = by_space.score.width > 1
    return by_space if is_space_better else best


def _check_separator(name: str, separator: str) -> None:
    if len(separator.encode()) != 1 or separator in '"\r\n\0':
        raise reading_error(
            f"{name}: `separator` must be one character, or `tab`; not {quoted(separator)}.", "separator"
        )
