"""What no single cell shows to be wrong. Blocks gather the evidence, and it is judged for the whole file."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow.compute as pc

from ratefit.arrays import Array
from ratefit.data.faults import Fault, Faults
from ratefit.data.plan import Roles
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.reading.cells import Numbers
from ratefit.reading.numbers import TWOFOLD, are_empty, bare, matches, undecorated, units
from ratefit.reading.spec import DataSpec
from ratefit.values import number

if TYPE_CHECKING:
    from ratefit.data.checks import Checker

_LARGE = "large"  # in place of a unit: a bare number above 1
_SURE, _TWOFOLD, _PADDED, _WHOLE = "sure", "twofold", "padded", "whole"


class Findings(NamedTuple):
    """Those of blocks add up."""

    remarks: Faults
    units: dict[tuple[str, str], Fault]  # by column and its currency or percent sign
    marks: dict[tuple[str, str], list[tuple[float, str]]]  # by column and how a decimal mark is used: value and cell
    coded: dict[tuple[str, str], int]  # rows by their code for no value, and its column
    dropped: dict[str, int]  # rows by the rating variable that is empty
    met: set[tuple[str, str]]  # conditions, with each of their values that a row has

    @classmethod
    def none(cls) -> "Findings":
        return cls({}, {}, {}, {}, {}, set())

    def judged(self, roles: Roles, spec: DataSpec) -> list[str]:
        """The warnings. Raises if a column's numbers are not in one unit."""
        self._refuse_mixed_units()
        warnings = [str(remark).replace("\n", " ") for remark in self.remarks.values()]
        warnings += self._thousands() if spec.decimal is None else ()
        for condition in roles.conditions:
            if unmet := [quoted(value) for value in condition.values if (condition.text, value) not in self.met]:
                warnings.append(
                    f"`where` has {quoted(condition.text)}, but no row has {listed(unmet)} in that column. Check its "
                    "spelling."
                )
        return [*warnings, *self._shared_codes()]

    def _refuse_mixed_units(self) -> None:
        by_column = defaultdict[str, dict[str, Fault]](dict)
        for (column, unit), first in self.units.items():
            by_column[column][unit] = first
        for found in by_column.values():
            # A bare 0.2 beside 20% is plain enough, and a bare 20 is not.
            rivals = [first for unit, first in found.items() if unit != _LARGE or "%" in found]
            if len(rivals) > 1:
                usual, odd = sorted(rivals, key=lambda first: -first.rows)[:2]
                what = f"{odd.what} is not in the unit of {usual.what}"
                raise RatefitError(str(replace(odd, what=what, advice="Give the whole column in one unit.")))

    def _thousands(self) -> Iterator[str]:
        """A program that writes 1.250 for one and a quarter writes 750.000, too."""
        for column in dict.fromkeys(column for column, _ in self.marks):
            sure, twofold, padded, whole = (self.marks.get((column, use)) for use in (_SURE, _TWOFOLD, _PADDED, _WHOLE))
            if not sure and twofold and whole and (padded or max(whole)[0] > max(100, 2 * max(twofold)[0])):
                value, cell = max(padded or twofold)
                yield (
                    f"{quoted(column)} has {quoted(cell)}, read as {value:g}, beside {quoted(max(whole)[1])}. If "
                    f'that mark groups thousands, say so with `decimal: "{"," if "." in cell else "."}"` under '
                    "`data`. Setting `decimal` either way ends this warning."
                )

    def _shared_codes(self) -> Iterator[str]:
        by_code = defaultdict[str, list[str]](list)
        for (code, column), rows in self.coded.items():
            by_code[code] += [f"{quoted(column)} ({counted(rows, 'row')})"] * bool(rows)
        for code, columns in by_code.items():
            if len(columns) > 1:
                yield (
                    f"`missing` takes {code} for no value in {listed(columns)}. If it is a true value in some, give "
                    f"the codes by column: `missing: {{COLUMN: [{code}]}}`."
                )


def note_notation(rows: "Checker", column: str, numbers: Numbers) -> None:
    """How the numbers of a column are written. Most columns are settled by their first few cells."""
    found, cells, kept = rows.out.findings, rows.cells, rows.out.kept
    if numbers.written is None:
        return
    codes, texts = numbers.written
    signs = units(texts) if numbers.decorated else None
    for unit in filter(None, signs.unique().to_pylist()) if signs else ():
        _note_unit(rows, column, unit, pc.equal(signs, unit).to_numpy(zero_copy_only=False)[codes])
    large = np.abs(numbers.values) > 1
    _note_unit(rows, column, _LARGE, large & are_empty(signs)[codes] if signs else large)
    mark = "," if cells.decimal == "," else "."
    texts = undecorated(texts) if signs else texts
    if any(mark in text and not re.match(TWOFOLD, bare(text)) for text in texts[:30].to_pylist()):
        found.marks[column, _SURE] = [(0.0, "")]
        return
    marked = pc.match_substring(texts, mark).to_numpy(zero_copy_only=False)
    if not marked.any():
        return
    twofold = marked & matches(texts, TWOFOLD)
    uses = {_WHOLE: ~marked, _SURE: marked & ~twofold, _TWOFOLD: twofold, _PADDED: twofold & matches(texts, "0$")}
    for use, own in uses.items():
        if (own := own[codes] & kept & ~np.isnan(numbers.values)).any():
            row = int(np.argmax(np.where(own, np.abs(numbers.values), -1)))
            found.marks[column, use] = [(float(numbers.values[row]), cells.text_at(column, row))]


def note_codes(rows: "Checker", column: str) -> None:
    """A code such as 9 that is given for every column may be a true value in some."""
    shared = rows.roles.missing if isinstance(rows.roles.missing, tuple) else ()
    for code in (code for code in shared if number(code) > -9):
        with_code, without = (replace(rows.cells, missing={column: codes}).empty(column) for codes in ((code,), ()))
        rows.out.findings.coded[code, column] = int((with_code & ~without & rows.out.kept).sum())


def _note_unit(rows: "Checker", column: str, unit: str, own: Array) -> None:
    if first := rows.first_of(column, own, "{}", "", quote=True):
        rows.out.findings.units[column, unit] = first
