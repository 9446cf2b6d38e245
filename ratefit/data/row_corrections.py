"""`RowCorrections` hold the changes that one row of the policies makes to another, as a cancellation does.

The two rows may lie in different blocks. So the changes are found in a pass of their own, by `policy_changes/`, and
each block then looks up those of its rows.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array

# These reasons for setting a row aside appear in messages, and as keys in run.json.
NETTED_OFF = "a reversal, or the cover that it reverses, netted off"
NOTHING_TO_REVERSE = "a reversal of more cover than the file has"


class BlockCorrections(NamedTuple):
    """The corrections to one block. The default corrects nothing."""

    values: Mapping[str, Array] = {}  # by column, with NaN where a row keeps its value
    set_aside: Mapping[str, Array] = {}  # a mask for each reason

    def apply(self, column: str, values: Array) -> Array:
        """Return a column's values with its corrections made."""
        if column not in self.values:
            return values
        return np.where(np.isnan(self.values[column]), values, self.values[column])


class RowCorrections(NamedTuple):
    """The corrections to a whole extract. Every array has an entry for each corrected row."""

    row_ids: Array  # in ascending order
    values: Mapping[str, Array]  # by column; for trimmed cover, the first day without cover is under the first end date
    set_aside: Mapping[str, Array]

    @classmethod
    def from_rows(cls, row_ids: Array, values: Mapping[str, Array], set_aside: Mapping[str, Array]) -> "RowCorrections":
        order = np.argsort(row_ids)
        return cls(
            row_ids[order],
            {column: column_values[order] for column, column_values in values.items()},
            {reason: is_set_aside[order] for reason, is_set_aside in set_aside.items()},
        )

    def for_rows(self, row_ids: Array) -> BlockCorrections:
        """Return the corrections to the rows of a block."""
        if not len(self.row_ids):
            return BlockCorrections()
        positions = np.minimum(np.searchsorted(self.row_ids, row_ids), len(self.row_ids) - 1)
        is_corrected = self.row_ids[positions] == row_ids
        return BlockCorrections(
            {column: np.where(is_corrected, values[positions], np.nan) for column, values in self.values.items()},
            {reason: is_corrected & is_set_aside[positions] for reason, is_set_aside in self.set_aside.items()},
        )
