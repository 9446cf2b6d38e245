"""How a plan reads a policy's own columns, in a form that a rating system can follow."""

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
    """A column, and what is read from its cells. A date is read as a number of years."""

    column: str
    read_as: Literal["text", "number", "date", "year", "month"]
    missing: tuple[str, ...] = ()  # codes for an empty cell
    ends: tuple[float, float] = (-np.inf, np.inf)  # within which a number or a date is held


class FittedFile(NamedTuple):
    """How the fitted file wrote its columns. It is empty where that is not known, as for a model file on its own."""

    header: Sequence[str]
    files: Sequence[FileRecord]  # what the reader chose for each

    @classmethod
    def from_run_record(cls, record: RunRecord | None) -> "FittedFile":
        return cls(record.data.columns, record.data.files) if record else cls((), ())

    def input_column(self, column: str, read_as: Any, missing: MissingCodes) -> InputColumn:
        """Under the file's own name for it, which may not be the config's."""
        header = [*self.header] if any(self.header) else [column]
        codes = column_missing_codes(missing, header, column)
        if read_as == "date":  # a system that holds them as dates writes them in its own way
            orders = ["", *self._date_orders(column)]
            days = (day for code in codes for order, day in days_by_date_order(code).items() if order in orders)
            codes = tuple(dict.fromkeys([*codes, *map(iso_date, days)]))
        return InputColumn(header_spelling(header, column), read_as, codes)

    def holds_dates(self, column: str) -> bool:
        return any(self._same(name, column) for each in self.files for name in each.dates)

    def typed_column_notices(self, sources: Iterable[InputColumn]) -> Iterator[Notice]:
        """Where the file, loaded as it is, is not what the SQL reads."""
        commas = any(each.decimal == "," for each in self.files)
        numbers, dates = dict[str, str](), dict[str, str]()
        for column, read_as, *_ in (each for each in sources if each.read_as != "text"):
            examples = [f" (such as {quoted(each)})" for each in self._examples(column)]
            # Under decimal commas, 1.250 looks plain and is not. A run of format 1 has no examples.
            if examples or (commas if read_as == "number" else self._date_orders(column)):
                (numbers if read_as == "number" else dates)[column] = quoted(column) + "".join(examples[:1])
        if numbers:
            own = listed(list(numbers.values()))
            share = " 5% is 0.05." * ("%" in own)
            yield notice(
                "sql-needs-typed-columns",
                f"The SQL reads only plain numbers, and 1.250 as 1.25. Load {own} as numbers, not text.{share}",
            )
        if dates:
            yield notice(
                "sql-needs-typed-columns",
                f"The SQL reads only YYYY-MM-DD. Load {listed(list(dates.values()))} as dates, with no time zone.",
            )

    def _date_orders(self, column: str) -> list[str]:
        return [order for each in self.files for name, order in each.date_order.items() if self._same(name, column)]

    def _examples(self, column: str) -> list[str]:
        return [cell for each in self.files for name, cell in each.written.items() if self._same(name, column)]

    def _same(self, name: str, other: str) -> bool:
        return header_spelling(self.header, name) == header_spelling(self.header, other)


class ColumnReading(NamedTuple):
    """All that decides how the columns of one peril are read."""

    roles: ColumnRoles
    file: FittedFile

    def input_column(self, column: str, read_as: Any) -> InputColumn:
        return self.file.input_column(column, read_as, self.roles.missing)

    def numeric_input_column(self, term: Term) -> InputColumn:
        """Return the source of the number or the date that a term reads."""
        return self.input_column(term.column, "date" if term.dated else "number")._replace(
            ends=term.numeric_column.clip_bounds
        )
