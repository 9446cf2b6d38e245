"""This module builds the folder `tables/` of an export, which holds the tariff as CSV files.

`base.csv` has the base of each part of the premium, and there is a file for each rate table. `index.csv` says which
tables belong to each part, and how each reads a policy's columns. `covers.csv` has any conditions of cover. The
export's README explains how to price from them.
"""

import re
from collections.abc import Iterator, Sequence
from math import prod

import numpy as np

from ratefit.export.csv_text import CsvRow, csv_from_dicts
from ratefit.export.exported_plan import ExportedPeril, ExportedPlan
from ratefit.export.table_rows import (
    KeyEntries,
    KeyEntry,
    SpecialLabels,
    format_bound,
    formula_symbol,
    key_entries,
    no_premium_row,
    table_headings,
    table_rows,
)
from ratefit.io.parse.dates import iso_date
from ratefit.plan.columns import InputColumn
from ratefit.plan.part import PRODUCT, SUM, VALUE_COLUMN_BY_COMBINE, Part
from ratefit.plan.rate_table import RateTable, TableKey
from ratefit.terms.lookup import AreaMap

_INDEX_COLUMNS = ("peril", "part", "table", "key", "column", "read_as", "match", "empty")
_MAX_ROWS_BY_LABEL = 100_000  # above this, a two-way table lists classes of labels, and not each label
_MAX_FILE_STEM_LENGTH = 60
_WINDOWS_DEVICE_NAME = r"(?i)con|prn|aux|nul|com\d|lpt\d"  # Windows does not allow a file to have such a name


class CsvTables:
    """The CSV files of an exported plan.

    Attributes:
        files: The content of each file, by its name.
        index: The rows of `index.csv`.
    """

    def __init__(self, exported: ExportedPlan) -> None:
        self.special_labels = SpecialLabels.from_plan(exported)
        # These names are taken first, so that no rate table gets one of them.
        self.files = {"index.csv": b"", "base.csv": b"", "covers.csv": b""}
        self.index: list[CsvRow] = []
        base_rows: list[CsvRow] = []
        cover_rows: list[CsvRow] = []
        for peril_name, peril in exported.labelled_items():
            for part in peril.parts:
                base_rows.append(_base_row(peril_name, part))
                for table in part.tables:
                    self._add_rate_table(peril_name, part, table)
            self._add_offsets(peril_name, peril)
            cover_rows += _cover_rows(peril_name, peril)
        self.files["index.csv"] = csv_from_dicts(self.index, _INDEX_COLUMNS)
        self.files["base.csv"] = csv_from_dicts(base_rows)
        if cover_rows:
            self.files["covers.csv"] = csv_from_dicts(cover_rows)
        else:
            del self.files["covers.csv"]

    def _add_file(self, name_words: Sequence[str], rows: Sequence[CsvRow]) -> str:
        """Add a file, and return its name, which is valid on every operating system and unique even ignoring case."""
        stem = "_".join(filter(None, name_words)).replace(":", "_x_")
        stem = re.sub(r"[^\w-]+", "_", stem).strip("_")[:_MAX_FILE_STEM_LENGTH] or "table"
        if re.fullmatch(_WINDOWS_DEVICE_NAME, stem):
            stem += "_"
        taken = {name.casefold() for name in self.files}
        name = f"{stem}.csv"
        copy_number = 1
        while name.casefold() in taken:
            copy_number += 1
            name = f"{stem}_{copy_number}.csv"
        self.files[name] = csv_from_dicts(rows)
        return name

    def _add_rate_table(self, peril_name: str, part: Part, table: RateTable) -> None:
        """Add a rate table's file, any files of its areas and classes, and its rows of the index."""
        headings = table_headings(table, [VALUE_COLUMN_BY_COMBINE[part.combine], *_drift_columns(len(table.drifts))])
        name_words = [peril_name, "" if part.name == "premium" else part.name, table.name]
        is_one_way = len(table.dimensions) == 1
        headed_keys = list(zip(table.keys, headings.keys, strict=True))
        entries = [key_entries(key, heading, is_one_way, self.special_labels) for key, heading in headed_keys]
        index_rows = [self._key_index_row(key, heading, name_words) for key, heading in headed_keys]

        if not is_one_way and _row_count(table, entries) > _MAX_ROWS_BY_LABEL:
            for position, (key, heading) in enumerate(headed_keys):
                if key.lookup.match_by == "label":
                    class_file = self._add_file([*name_words, heading, "classes"], _class_rows(entries[position]))
                    index_rows[position]["classes"] = class_file
                    entries[position] = {row: [KeyEntry(row, {heading: _class_name(row)})] for row in entries[position]}

        rows = table_rows(table, entries, headings, part.combine == PRODUCT)
        if any(key.lookup.match_by != "band" and key.lookup.unlisted_code is None for key in table.keys):
            rows.append(no_premium_row(table, headings, self.special_labels))
        file_name = self._add_file(name_words, rows)

        for (_, input_column, curve), symbol in zip(table.polynomials, headings.symbols, strict=True):
            fitted_range = _fitted_range_cells(input_column, curve.low, curve.high)
            index_rows.append(_index_row(input_column, symbol, "formula") | fitted_range)
        self.index += [{"peril": peril_name, "part": part.name, "table": file_name} | row for row in index_rows]

    def _key_index_row(self, key: TableKey, heading: str, name_words: Sequence[str]) -> CsvRow:
        """Return the row of the index for one key of a table. For a spatial term, also add the file of its areas."""
        lookup = key.lookup
        if lookup.match_by == "band":
            row = _index_row(key.input_column, heading, "range")
            row |= _fitted_range_cells(key.input_column, key.term.low, key.term.high)
        else:
            row = _index_row(key.input_column, heading, "equal")
        if lookup.empty_code is not None:
            row["empty"] = "as unlisted" if lookup.empty_code == lookup.unlisted_code else "own row"
        if lookup.area_map:
            row["areas"] = self._add_file([*name_words, "areas"], self._area_rows(key, lookup.area_map))
        return row

    def _area_rows(self, key: TableKey, area_map: AreaMap) -> list[CsvRow]:
        """Return a row for the centre of each area. Every row repeats how to scale a policy's coordinates."""
        x_column, y_column = key.coordinates
        x_scale, y_scale = area_map.stretch
        settings = {
            "x_column": x_column.column,
            "x_scale": x_scale,
            "y_column": y_column.column,
            "y_scale": y_scale,
            "reach": area_map.max_distance,
        }
        return [
            {"area": self.special_labels.format(f"area {number}"), "x": x, "y": y} | settings
            for number, (x, y) in enumerate(area_map.centres, 1)
        ]

    def _add_offsets(self, peril_name: str, peril: ExportedPeril) -> None:
        """Add a table for each offset. Its formula is exp(ln(x)), which is x itself but has no value unless x > 0."""
        for offset in peril.offsets:
            input_column = peril.offset_columns[offset]
            symbol = formula_symbol(input_column.column, 1)
            rows = [{"relativity": f"exp(ln({symbol}))"}]
            file_name = self._add_file([peril_name, "offset", input_column.column], rows)
            location = {"peril": peril_name, "part": "premium", "table": file_name}
            self.index.append(location | _index_row(input_column, symbol, "formula"))


def _base_row(peril_name: str, part: Part) -> CsvRow:
    """Return a part's row of `base.csv`, which has a `floor` only if pricing needs it."""
    row: CsvRow = {"peril": peril_name, "part": part.name, "combine": part.combine, "base": part.base}
    if part.combine == SUM or (part.drifts and part.combine != PRODUCT):
        row["floor"] = part.floor
    return row | dict(zip(_drift_columns(len(part.drifts)), part.drifts, strict=True))


def _drift_columns(direction_count: int) -> list[str]:
    return [f"drift_{number}" for number in range(1, direction_count + 1)]


def _row_count(table: RateTable, entries: Sequence[KeyEntries]) -> int:
    """Return the number of combinations of the keys' entries that a table's file would list."""
    return sum(
        prod(len(by_row[row]) for by_row, row in zip(entries, cell, strict=True)) for cell in table.cells.tolist()
    )


def _class_name(row: int) -> str:
    return f"class {row + 1}"


def _class_rows(entries: KeyEntries) -> list[CsvRow]:
    """Return the rows of a file that maps each label of a key to its class, which is its row of the rate table."""
    by_position = {
        entry.position: entry.cells | {"class": _class_name(row)}
        for row, row_entries in entries.items()
        for entry in row_entries
    }
    return [by_position[position] for position in sorted(by_position)]


def _index_row(input_column: InputColumn, heading: str, match: str) -> CsvRow:
    """Return the cells of `index.csv` that say how a column is read and matched. By default it may not be empty."""
    row: CsvRow = {
        "key": heading,
        "column": input_column.column,
        "read_as": input_column.read_as,
        "match": match,
        "empty": "no premium",
    }
    for name, bound in zip(("least", "most"), input_column.clip_bounds, strict=True):
        if np.isfinite(bound):
            row[name] = format_bound(input_column, bound)
    return row | _missing_code_cells(input_column)


def _fitted_range_cells(input_column: InputColumn, low: float | None, high: float | None) -> CsvRow:
    if low is None or high is None:
        return {}
    # `or 0.0` turns -0.0 into 0.0.
    return {"fitted_from": format_bound(input_column, low or 0.0), "fitted_to": format_bound(input_column, high or 0.0)}


def _missing_code_cells(input_column: InputColumn) -> CsvRow:
    return {"missing": "|".join(input_column.missing_codes)} if input_column.missing_codes else {}


def _cover_rows(peril_name: str, peril: ExportedPeril) -> Iterator[CsvRow]:
    """Yield a peril's rows of `covers.csv`: one for each value of a condition, or one for a comparison of columns."""
    for number, (condition, (tested_column, *other_columns)) in enumerate(peril.conditions, 1):
        row = {
            "peril": peril_name,
            "condition": number,
            "column": tested_column.column,
            "read_as": tested_column.read_as,
            "operator": condition.operator,
        }
        if other_columns:
            operands = [{"other_column": other_columns[0].column}]
        elif tested_column.read_as == "date":
            operands = [{"value": iso_date(day)} for day in condition.days]
        else:
            operands = [{"value": value} for value in condition.values]
        for operand in operands:
            yield row | operand | _missing_code_cells(tested_column)
