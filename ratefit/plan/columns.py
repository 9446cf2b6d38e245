"""This module describes how a plan reads the columns of a policy, in a form that a rating system can follow."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from ratefit.data.roles import ColumnRoles
from ratefit.datasets.run_record import FileRecord, RunRecord
from ratefit.errors import listed, quoted
from ratefit.io.parse.dates import days_by_date_order, iso_date
from ratefit.io.source import column_missing_codes, header_spelling
from ratefit.io.spec import MissingCodes
from ratefit.notices import Notice, notice
from ratefit.terms.base import Term


class InputColumn(NamedTuple):
    """A column of the policy data, and how its cells are read. A date is read as a number of years."""

    column: str
    read_as: Literal["text", "number", "date", "year", "month"]
    missing_codes: tuple[str, ...] = ()  # values that stand for an empty cell
    clip_bounds: tuple[float, float] = (-np.inf, np.inf)  # a number or a date is clipped to this range


class FittedFile(NamedTuple):
    """The column names and formats of the data that was fitted.

    Both fields are empty if the data is not known, as for a model file that is opened on its own.
    """

    header: Sequence[str]
    files: Sequence[FileRecord]  # the settings that the reader detected for each file

    @classmethod
    def from_run_record(cls, record: RunRecord | None) -> "FittedFile":
        return cls(record.data.columns, record.data.files) if record else cls((), ())

    def input_column(self, column: str, read_as: Any, missing: MissingCodes) -> InputColumn:
        """Return how a column is read. Its name is spelt as in the file's header, which may differ from the config."""
        header = [*self.header] if any(self.header) else [column]
        codes = column_missing_codes(missing, header, column)
        if read_as == "date":
            # A database that stores the column as dates writes a code such as 01/02/1900 as 1900-02-01.
            codes = tuple(dict.fromkeys([*codes, *self._as_iso_dates(codes, column)]))
        return InputColumn(header_spelling(header, column), read_as, codes)

    def holds_dates(self, column: str) -> bool:
        """Return whether the fit read this column as dates."""
        return any(self._is_same_column(name, column) for file in self.files for name in file.dates)

    def typed_column_notices(self, input_columns: Iterable[InputColumn]) -> Iterator[Notice]:
        """Yield notices that name the columns which the exported SQL would misread if they were loaded as text."""
        number_columns, date_columns = dict[str, str](), dict[str, str]()
        for input_column in input_columns:
            if self._needs_typed_loading(input_column):
                descriptions = number_columns if input_column.read_as == "number" else date_columns
                descriptions[input_column.column] = self._describe_column(input_column.column)
        if number_columns:
            names = listed(list(number_columns.values()))
            message = (
                "The SQL reads text as a number only if it is plain digits with a decimal point, so it takes 1.250 as "
                f"1.25. Load {names} as numbers, not text."
            )
            if "%" in names:
                message += " Load 5% as 0.05."
            yield notice("sql-needs-typed-columns", message)
        if date_columns:
            names = listed(list(date_columns.values()))
            yield notice(
                "sql-needs-typed-columns",
                f"The SQL reads text as a date only in the form YYYY-MM-DD. Load {names} as dates, with no time zone.",
            )

    def _needs_typed_loading(self, input_column: InputColumn) -> bool:
        """Return whether the fitted file wrote a column's numbers or dates in a form that the SQL does not read."""
        if input_column.read_as == "text":
            return False
        if self._example_cells(input_column.column):
            return True
        # The lack of an example proves nothing. With a decimal comma, 1.250 looks like a plain number but means 1250,
        # and a run of format 1 stored no examples.
        if input_column.read_as == "number":
            return any(file.decimal == "," for file in self.files)
        return bool(self._date_orders(input_column.column))

    def _describe_column(self, column: str) -> str:
        examples = self._example_cells(column)
        return f"{quoted(column)} (such as {quoted(examples[0])})" if examples else quoted(column)

    def _as_iso_dates(self, codes: Iterable[str], column: str) -> Iterator[str]:
        """Yield as YYYY-MM-DD each code that is a date, either unambiguously or in the column's own date order."""
        orders = ["", *self._date_orders(column)]
        for code in codes:
            for order, day in days_by_date_order(code).items():
                if order in orders:
                    yield iso_date(day)

    def _date_orders(self, column: str) -> list[str]:
        """Return the order of day, month and year in which each file wrote the column, where the reader chose one."""
        return [
            order
            for file in self.files
            for name, order in file.date_order.items()
            if self._is_same_column(name, column)
        ]

    def _example_cells(self, column: str) -> list[str]:
        """Return a cell from each file that did not write the column as plain numbers or as YYYY-MM-DD."""
        return [
            cell for file in self.files for name, cell in file.written.items() if self._is_same_column(name, column)
        ]

    def _is_same_column(self, name: str, other_name: str) -> bool:
        return header_spelling(self.header, name) == header_spelling(self.header, other_name)


class ColumnReading(NamedTuple):
    """The column roles and file formats that together decide how one peril's columns are read."""

    roles: ColumnRoles
    file: FittedFile

    def input_column(self, column: str, read_as: Any) -> InputColumn:
        return self.file.input_column(column, read_as, self.roles.missing)

    def numeric_input_column(self, term: Term) -> InputColumn:
        """Return the column from which a term reads its number or date, with the bounds of the term's `clip`."""
        input_column = self.input_column(term.column, "date" if term.dated else "number")
        return input_column._replace(clip_bounds=term.numeric_column.clip_bounds)
