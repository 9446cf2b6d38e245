"""This module defines a column of a data file as drafting sees it: whole, in memory, and with an inferred type."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.columns.hints import Hint, name_hints


class ColumnDefect(NamedTuple):
    """The reason why a column cannot be read as it stands."""

    message: str  # This includes the file and the column, for an error.
    reason: str  # This omits them, for a comment beside the column's name.

    @classmethod
    def from_location(cls, location: str, reason: str) -> "ColumnDefect":
        return cls(f"{location}: {reason}", reason)


@dataclass(frozen=True, eq=False)
class FileColumn:
    """One column of a data file. Columns are compared and hashed by identity.

    Attributes:
        values: A float for each row: the number, the date as days since 2000, or the index into `labels`. It is NaN
            where the value is missing.
        missing_codes: The texts that were taken to mean a missing value.
        has_open_dates: Whether some of the missing dates are far in the future, as the end of open cover is written.
        is_numeric_date: Whether the dates are written as numbers, such as 20240131 or a spreadsheet's count of days.
    """

    name: str
    kind: Literal["number", "label", "date"]
    values: Array
    labels: list[str] = field(default_factory=list)
    missing_codes: tuple[str, ...] = ()
    has_currency_sign: bool = False
    is_numeric_date: bool = False
    has_open_dates: bool = False
    defect: ColumnDefect | None = None

    @cached_property
    def hints(self) -> frozenset[Hint]:
        """The meanings that the column's name suggests."""
        return name_hints(self.name)

    def has_hint(self, *hints: Hint) -> bool:
        """Return whether the column's name suggests any of these meanings."""
        return not self.hints.isdisjoint(hints)

    @cached_property
    def is_filled(self) -> Array:
        """A mask of the rows that have a value."""
        return np.asarray(~np.isnan(self.values))

    @cached_property
    def _distinct_and_counts(self) -> tuple[Array, Array]:
        distinct, counts = np.unique(self.values[self.is_filled], return_counts=True)
        return distinct, counts

    @property
    def distinct(self) -> Array:
        """The distinct values in increasing order, without NaN."""
        return self._distinct_and_counts[0]

    @property
    def counts(self) -> Array:
        """The number of rows with each distinct value."""
        return self._distinct_and_counts[1]

    @property
    def distinct_count(self) -> int:
        return len(self.distinct)

    @property
    def level_count(self) -> int:
        """The number of distinct values, with a missing value counted as one more."""
        return self.distinct_count + (not self.is_filled.all())

    @property
    def minimum(self) -> float:
        """The lowest value. The column must not be empty."""
        return float(self.distinct[0])

    @property
    def maximum(self) -> float:
        """The highest value. The column must not be empty."""
        return float(self.distinct[-1])

    @cached_property
    def codes(self) -> Array:
        """The index of each row's value in `distinct`, or `distinct_count` where the value is missing."""
        return np.searchsorted(self.distinct, self.values)

    @property
    def is_number(self) -> bool:
        """Whether the column holds numbers, and is not empty."""
        return self.kind == "number" and self.distinct_count > 0

    @cached_property
    def is_integer(self) -> bool:
        """Whether the column holds whole numbers, and is not empty."""
        return self.is_number and bool((self.distinct % 1 == 0).all())

    def subset(self, rows: Array) -> "FileColumn":
        return replace(self, values=self.values[rows])
