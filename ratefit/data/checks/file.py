"""What no single cell shows to be wrong. Blocks gather the evidence, and it is judged for the whole file."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from ratefit.data.faults import Fault, raise_faults
from ratefit.data.roles import ColumnRoles
from ratefit.errors import counted, listed, quoted
from ratefit.io.spec import DataSpec
from ratefit.notices import Notice, notice

LARGE = "large"  # in place of a unit: a bare number above 1
SURE, AMBIGUOUS, PADDED, WHOLE = "sure", "twofold", "padded", "whole"


class FileCheckStats(NamedTuple):
    """Those of blocks add up."""

    remarks: dict[tuple[str, str, str], Fault]  # by the code of their notice, their column and what is said
    units: dict[tuple[str, str], Fault]  # by column and its currency or percent sign
    marks: dict[tuple[str, str], list[tuple[float, str]]]  # by column and how a decimal mark is used: value and cell
    coded: dict[tuple[str, str], int]  # rows by their code for no value, and its column
    dropped: dict[str, int]  # rows by the rating variable that is empty
    met: set[tuple[str, str]]  # conditions, with each of their values that a row has

    @classmethod
    def empty(cls) -> "FileCheckStats":
        return cls({}, {}, {}, {}, {}, set())

    def check(self, roles: ColumnRoles, spec: DataSpec) -> list[Notice]:
        """The warnings. Raises if a column's numbers are not in one unit."""
        self._refuse_mixed_units()
        notices = [remark.to_notice(code) for (code, _, _), remark in self.remarks.items()]
        notices += self._thousands() if spec.decimal is None else ()
        for condition in roles.conditions:
            if unmet := [quoted(value) for value in condition.values if (condition.text, value) not in self.met]:
                notices.append(
                    notice(
                        "condition-unmet",
                        f"`where` has {quoted(condition.text)}, but no row has {listed(unmet)} in that column. "
                        "Check its "
                        "spelling.",
                    )
                )
        return [*notices, *self._shared_codes()]

    def _refuse_mixed_units(self) -> None:
        by_column = defaultdict[str, dict[str, Fault]](dict)
        for (column, unit), first in self.units.items():
            by_column[column][unit] = first
        for found in by_column.values():
            # A bare 0.2 beside 20% is plain enough, and a bare 20 is not.
            rivals = [first for unit, first in found.items() if unit != LARGE or "%" in found]
            if len(rivals) > 1:
                usual, odd = sorted(rivals, key=lambda first: -first.row_count)[:2]
                what = f"{odd.problem} is not in the unit of {usual.problem}"
                raise_faults(
                    {(odd.column, what): replace(odd, problem=what, advice="Give the whole column in one unit.")}
                )

    def _thousands(self) -> Iterator[Notice]:
        """A program that writes 1.250 for one and a quarter writes 750.000, too."""
        for column in dict.fromkeys(column for column, _ in self.marks):
            sure, twofold, padded, whole = (self.marks.get((column, use)) for use in (SURE, AMBIGUOUS, PADDED, WHOLE))
            if not sure and twofold and whole and (padded or max(whole)[0] > max(100, 2 * max(twofold)[0])):
                value, cell = max(padded or twofold)
                yield (
                    notice(
                        "thousands-separator",
                        f"{quoted(column)} has {quoted(cell)}, read as {value:g}, beside {quoted(max(whole)[1])}. If "
                        f'that mark groups thousands, say so with `decimal: "{"," if "." in cell else "."}"` under '
                        "`data`. Setting `decimal` either way ends this warning.",
                    )
                )

    def _shared_codes(self) -> Iterator[Notice]:
        by_code = defaultdict[str, list[str]](list)
        for (code, column), rows in self.coded.items():
            by_code[code] += [f"{quoted(column)} ({counted(rows, 'row')})"] * bool(rows)
        for code, columns in by_code.items():
            if len(columns) > 1:
                yield (
                    notice(
                        "shared-missing-code",
                        f"`missing` takes {code} for no value in {listed(columns)}. If it is a true value in "
                        "some, give "
                        f"the codes by column: `missing: {{COLUMN: [{code}]}}`.",
                    )
                )
