"""This module names the cells of a rate table, and finds those that a selection names."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.config.spec import SelectionSpec
from ratefit.errors import RatefitError, quoted, suggest_name
from ratefit.plan.rate_table import RateTable, TableKey
from ratefit.terms.base import SplitTerm, Term
from ratefit.terms.labels import no_level_message
from ratefit.terms.lookup import lowered_cuts


class Unmatched(Exception):
    """A selection names something that this model or peril lacks. That is a fault only if no other peril has it."""


def row_labels(key: TableKey) -> dict[int, str]:
    """Return a label for each row of a key that has some of the variable's levels."""
    codes_by_row = defaultdict(list)
    for code, row in enumerate(key.row_by_code[: len(key.term.levels)].tolist()):
        codes_by_row[row].append(code)
    return {row: key.term.label_for(codes) for row, codes in codes_by_row.items()}


def cell_label(table: RateTable, cell: int) -> str:
    rows = zip(table.keys, table.cells[cell].tolist(), strict=True)
    return ":".join(row_labels(key).get(row, "a new level") for key, row in rows)


class CellFinder(NamedTuple):
    """A finder of cells in tables whose variables may have been split."""

    fitted_terms: Mapping[str, Term]
    splits: Mapping[str, SplitTerm]

    def by_level(self, table: RateTable, names: Sequence[str], text: str) -> Array:
        """Return a mask of the cells of a level, or of levels that are joined by colons in the order of `names`."""
        key_by_name = {key.term.name: position for position, key in enumerate(table.keys)}
        positions = [key_by_name[name] for name in names if name in key_by_name] or [0]
        labels = [text] if len(positions) == 1 else [label.strip() for label in text.split(":", len(positions) - 1)]
        if len(labels) != len(positions):
            raise Unmatched(f"{quoted(text)} should be a level of each of {', '.join(names)}, joined by colons.")
        is_named = np.ones(len(table.cells), dtype=bool)
        for position, label in zip(positions, labels, strict=True):
            is_named &= np.isin(table.cells[:, position], self._rows(table.keys[position], label))
        if not is_named.any():
            raise Unmatched(f"no policy has the combination {quoted(text)}, so it has no rate to change.")
        return is_named

    def _rows(self, key: TableKey, text: str) -> Sequence[int] | Array:
        """Return the rows of a zone, of a level with all its parts, or of a label or a number within one."""
        term = key.term
        if text in key.zone_by_row:
            return [row for row, zone in enumerate(key.zone_by_row) if zone == text]
        fitted = self.fitted_terms.get(term.name, term)
        level = fitted.find_level(text)
        names_whole_level = text in fitted.level_codes or (term.band_cuts and text not in term.level_codes)
        if level and names_whole_level and term.name in self.splits:
            return key.row_by_code[np.flatnonzero(self.splits[term.name].fitted_codes == fitted.level_codes[level])]
        if level := term.find_level(text):
            return [key.row(term.level_codes[level])]
        labels = row_labels(key)
        if rows := [row for row, label in labels.items() if label == text]:
            return rows
        message = no_level_message(term.name, text, [*term.levels, *dict.fromkeys(key.zone_by_row)])
        raise Unmatched(f"{message} If it has gone from the data since the last fit, remove it from the selection.")

    def by_range(self, table: RateTable, entry: SelectionSpec) -> Array:
        """Return a mask of the cells of a one-way table whose numbers lie in a selection's range."""
        term = table.keys[0].term
        starts = term.level_starts
        if np.isnan(starts).all():
            advice = suggest_name("", term.levels)
            raise RatefitError(
                f"the levels of {quoted(term.name)} are not numbers, so name them under `levels`. {advice}"
            )
        in_range = ~np.isnan(starts)
        for end, is_start in ((entry.keys.start, True), (entry.keys.end, False)):
            if end is not None:
                value = term.parse_level_start(end)
                if np.isnan(value):
                    kind = "a date such as 2024-01-31" if term.dated and term.band_cuts else "a number"
                    raise RatefitError(f"{end} should be {kind}, to suit {quoted(term.name)}.")
                in_range &= (starts >= lowered_cuts([value])[0] - 1e-14 * abs(value)) == is_start
        if not in_range.any():
            raise Unmatched(f"no level of {quoted(term.name)} lies in this range. Check its ends.")
        return np.isin(table.cells[:, 0], table.keys[0].row_by_code[np.flatnonzero(in_range)])
