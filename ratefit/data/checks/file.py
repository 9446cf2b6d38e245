"""This module finds problems that no single cell shows, such as a column in two units.

Each block gathers statistics, and their sum is checked for the whole file.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

from ratefit.data.faults import Fault, raise_faults
from ratefit.data.roles import ColumnRoles
from ratefit.errors import counted, listed, quoted
from ratefit.io.spec import DataSpec
from ratefit.notices import Notice, notice

NO_UNIT_ABOVE_ONE = "no unit"  # This stands in for the unit of a bare number whose magnitude exceeds 1.


class MarkUse(Enum):
    """The ways in which a number's text may use the file's decimal mark."""

    ABSENT = auto()  # as in 750
    DECIMAL = auto()  # as in 1.25, where the mark cannot be a thousands separator
    AMBIGUOUS = auto()  # as in 1.255
    ZERO_PADDED = auto()  # ambiguous and ending in 0, as in 1.250


class NumberCell(NamedTuple):
    """A cell's value as it was read, and its text."""

    value: float
    text: str


class FileCheckStats(NamedTuple):
    """The statistics that the checks of a whole file need. Those of several blocks add up field by field.

    Attributes:
        row_notices: The rows to warn of, by the notice's code, the column and the problem.
        units: The first cell and the number of rows, by column and by currency or percent sign.
        mark_uses: Each block's cell of greatest magnitude, by column and by use of the decimal mark.
        missing_code_rows: The number of rows that a code under `missing` made empty, by code and column.
        empty_rows: The number of rows that were set aside as empty, by the rating variable's column.
        seen_condition_values: The text of each condition, paired with each of its values that some row has.
    """

    row_notices: dict[tuple[str, str, str], Fault]
    units: dict[tuple[str, str], Fault]
    mark_uses: dict[tuple[str, MarkUse], list[NumberCell]]
    missing_code_rows: dict[tuple[str, str], int]
    empty_rows: dict[str, int]
    seen_condition_values: set[tuple[str, str]]

    @classmethod
    def empty(cls) -> "FileCheckStats":
        return cls({}, {}, {}, {}, {}, set())

    def check(self, roles: ColumnRoles, spec: DataSpec) -> list[Notice]:
        """Return the file's warnings, or raise if the numbers of a column are not all in one unit."""
        self._refuse_mixed_units()
        notices = [fault.to_notice(code) for (code, _, _), fault in self.row_notices.items()]
        if spec.decimal is None:
            notices += self._check_thousands_separators()
        notices += self._check_condition_values(roles)
        notices += self._check_shared_missing_codes()
        return notices

    def _refuse_mixed_units(self) -> None:
        """Raise if a column has two unit signs, or has percentages beside bare numbers above 1."""
        units_by_column = defaultdict[str, dict[str, Fault]](dict)
        for (column, unit), first_cell in self.units.items():
            units_by_column[column][unit] = first_cell
        for units in units_by_column.values():
            # A bare 0.2 beside 20% is clear enough, and a bare 20 is not. A bare number beside a currency is clear.
            first_cells = [cell for unit, cell in units.items() if unit != NO_UNIT_ABOVE_ONE or "%" in units]
            if len(first_cells) > 1:
                commonest, second = sorted(first_cells, key=lambda cell: -cell.row_count)[:2]
                problem = f"{second.problem} is not in the unit of {commonest.problem}"
                fault = replace(second, problem=problem, advice="Give the whole column in one unit.")
                raise_faults({(fault.column, problem): fault})

    def _check_thousands_separators(self) -> Iterator[Notice]:
        """Yield a warning for each column in which the mark that was read as a decimal mark may group thousands.

        A program that writes 1.250 for one and a quarter also writes 750.000, so a bare 750 beside it is suspect.
        """
        for column in dict.fromkeys(column for column, _ in self.mark_uses):
            ambiguous = self.mark_uses.get((column, MarkUse.AMBIGUOUS))
            unmarked = self.mark_uses.get((column, MarkUse.ABSENT))
            if (column, MarkUse.DECIMAL) in self.mark_uses or not ambiguous or not unmarked:
                continue
            zero_padded = self.mark_uses.get((column, MarkUse.ZERO_PADDED))
            largest_unmarked = max(unmarked)
            if zero_padded or largest_unmarked.value > max(100, 2 * max(ambiguous).value):
                example = max(zero_padded or ambiguous)
                other_mark = "," if "." in example.text else "."
                yield notice(
                    "thousands-separator",
                    f"{quoted(column)} has {quoted(example.text)}, read as {example.value:g}, beside "
                    f"{quoted(largest_unmarked.text)}, so its mark may be a thousands separator. If it is, say so with "
                    f'`decimal: "{other_mark}"` under `data`. Setting `decimal` either way ends this warning.',
                )

    def _check_condition_values(self, roles: ColumnRoles) -> Iterator[Notice]:
        """Yield a warning for each condition that names a value that no row has."""
        for condition in roles.conditions:
            unseen = [value for value in condition.values if (condition.text, value) not in self.seen_condition_values]
            if unseen:
                yield notice(
                    "condition-unmet",
                    f"Rows are selected by {quoted(condition.text)}, but no row has "
                    f"{listed(list(map(quoted, unseen)))} in that column. Check the spelling under `where`.",
                )

    def _check_shared_missing_codes(self) -> Iterator[Notice]:
        """Yield a warning for each code under `missing` that occurs in more than one rating variable."""
        columns_by_code = defaultdict[str, list[str]](list)
        for (code, column), row_count in self.missing_code_rows.items():
            columns = columns_by_code[code]
            if row_count:
                columns.append(f"{quoted(column)} ({counted(row_count, 'row')})")
        for code, columns in columns_by_code.items():
            if len(columns) > 1:
                yield notice(
                    "shared-missing-code",
                    f"The code {code} is read as a missing value in {listed(columns)}, and may be a true value in some "
                    f"of them. If it is, give the codes by column: `missing: {{COLUMN: [{code}]}}`.",
                )
