"""This module checks that a file's last row is a complete record, and neither a total nor cut off."""

from ratefit.errors import RatefitError, quoted
from ratefit.io.layout import TOTALS_LABEL, totals_row_error
from ratefit.io.parse.numbers import is_number
from ratefit.io.source import ColumnPositions, TableSource
from ratefit.notices import Notice, notice

_MAX_TOTALS_LABEL_CHARS = 40


def check_last_row(source: TableSource, columns: ColumnPositions) -> None:
    """Raise if the last row is labelled as a total, or if it ends in the middle of a label in one of these columns.

    A label that also appears among the first records is taken for a level, and is no sign of either.
    """
    if source.last_row is None or len(source.sample) < 2:
        return
    location, cells = source.last_row
    for position, cell in enumerate(cells):
        is_totals_label = len(cell) < _MAX_TOTALS_LABEL_CHARS and TOTALS_LABEL.fullmatch(cell)
        if is_totals_label and cell.strip() not in _earlier_labels(source, position):
            raise totals_row_error(f"{location}: {quoted(cell)} marks a totals row, not a record.")
    last_position = len(cells) - 1
    last_cell = cells[-1].strip()
    if not source.is_unterminated or last_position not in columns.values() or not last_cell or is_number(last_cell):
        return
    labels = _earlier_labels(source, last_position)
    if last_cell not in labels and any(label.startswith(last_cell) for label in labels):
        raise RatefitError(
            f"{location}: the last line looks cut off at {quoted(last_cell)}.\n"
            "Export the file again. If the line is complete, end it with a line break."
        )


def unterminated_line_notices(source: TableSource, columns: ColumnPositions) -> list[Notice]:
    """Return a notice if the last line has no line end and the file's last column is one of these."""
    is_last_column_used = len(source.header) - 1 in columns.values()
    if not (source.is_unterminated and is_last_column_used and source.last_row):
        return []
    message = (
        f"{source.last_row.location}: the last line has no line end. If the file was cut short, its last value, "
        f"{quoted(source.last_row.cells[-1])}, may be incomplete."
    )
    return [notice("last-line-unterminated", message)]


def _earlier_labels(source: TableSource, position: int) -> set[str]:
    """Return a column's labels in the sample, without the sample's last row, which may be the file's last."""
    return {row[position].strip() for row in source.sample[:-1] if position < len(row)}
