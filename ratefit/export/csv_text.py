"""This module writes the CSV files of an export.

A program reads these files, so a label is written exactly as the data has it. Unlike ratefit's other CSV files, they do
not guard against a spreadsheet running a label as a formula.
"""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

CsvRow = dict[str, Any]  # the cells of a row, by column


def csv_from_dicts(rows: Sequence[Mapping[str, Any]], first_columns: Iterable[str] = ()) -> bytes:
    """Return a CSV file with `first_columns`, and then the rows' other columns in order of appearance."""
    columns = list(dict.fromkeys([*first_columns, *(name for row in rows for name in row)]))
    return csv_from_lists([columns, *([row.get(name) for name in columns] for row in rows)])


def csv_from_lists(rows: Iterable[Iterable[Any]]) -> bytes:
    """Return a CSV file in UTF-8. Numbers have full precision, and None and NaN are empty cells."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([_format_cell(value) for value in row] for row in rows)
    return buffer.getvalue().encode()


def _format_cell(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return None if np.isnan(value) else repr(float(value))
