"""This module defines a column of a data file as drafting sees it: whole, in memory, and with an inferred type."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.columns.hints import Hint, name_hints


class ColumnDefect(NamedTuple):
    """The reason why a column cannot be read as it stands."""

    message: str  # This includes the file and the column, for an error.
    reason: str  # This omits them, for a comment beside the column's name.

    @classmethod
    def from_location(cls, location: str, reason: str) -> "ColumnDefect":
        return cls(f"{location}: {reason}", reason)


class RowSet(NamedTuple):
    """Some of a file's rows, as the bits of an integer, so that every pair of a wide file's columns can be compared."""

    bits: int
    size: int
    file_size: int

    @classmethod
    def from_mask(cls, mask: Array) -> "RowSet":
        return cls(int.from_bytes(np.packbits(mask).tobytes()), int(mask.sum()), len(mask))

    def shared_with(self, other: "RowSet") -> int:
        """Return the number of rows that are in both sets."""
        return (self.bits & other.bits).bit_count()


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
        # Hashing is quicker than a search.
        codes = pd.Index(self.distinct).get_indexer(pd.Index(self.values, copy=False))
        codes[codes < 0] = self.distinct_count
        return codes

    @cached_property
    def positive_rows(self) -> RowSet:
        return RowSet.from_mask(self.values > 0)

    def quantiles(self, probabilities: Sequence[float] | Array, is_included: Array | None = None) -> Array:
        """Return the values' quantiles by linear interpolation. `is_included` is a mask of the distinct values."""
        included = slice(None) if is_included is None else is_included
        distinct, rows_up_to = self.distinct[included], np.cumsum(self.counts[included])
        positions = np.asarray(probabilities) * (rows_up_to[-1] - 1)
        below, above = (
            distinct[np.searchsorted(rows_up_to, bound(positions), "right")] for bound in (np.floor, np.ceil)
        )
        return np.asarray(below + (above - below) * (positions % 1))

    @property
    def is_number(self) -> bool:
        """Whether the column holds numbers, and is not empty."""
        return self.kind == "number" and self.distinct_count > 0

    @cached_property
    def is_integer(self) -> bool:
        """Whether the column holds whole numbers, and is not empty."""
        return self.is_number and bool((self.distinct % 1 == 0).all())

    def subset(self, rows: Array) -> "FileColumn":
        """Return another column, of the rows in a mask. If that has them all, what is known of the values is kept."""
        return copy(self) if rows.all() else replace(self, values=self.values[rows])
