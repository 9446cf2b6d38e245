"""This module sets the current, indicated and selected relativities side by side, for `selections.csv`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import groupby

import numpy as np
import pandas as pd

from ratefit.arrays import Array, sum_by
from ratefit.data.records import UNSEEN
from ratefit.plan.rate_table import RateTable, representative_classes
from ratefit.selected_rates.book import SelectionBook, is_one_way
from ratefit.selected_rates.cells import row_labels
from ratefit.selected_rates.figures import CellFigures
from ratefit.tariff.selected import SelectedRates

RELATIVITY_COLUMNS = ["variable", "level", "exposure", "current", "indicated", "selected"]
ZONE_COLUMNS = ["variable", "level", "zone", "exposure", "selected"]


def protected_tables(book: SelectionBook, rates: SelectedRates) -> list[RateTable]:
    """Return the indicated tables that the averaging over the protected variables has removed."""
    protected = rates.mix.variables if rates.mix else frozenset()
    return [table for table in book.indicated.with_splits(rates.splits).tables if table.variables & protected]


def relativity_exhibit(book: SelectionBook, rates: SelectedRates, figures: Mapping[str, CellFigures]) -> pd.DataFrame:
    """Return a row for each level of each table. A level whose parts have different rates has a row for each part.

    A slope or a spline has a row for each of its steps, with its mean relativity there.
    """
    indicated_tables = {table.variables: table for table in book.indicated.with_splits(rates.splits).tables}
    source_by_name = rates.variable_by_added_term
    removed = protected_tables(book, rates)
    exhibits = []
    for table in (*rates.tables, *removed):
        if table.polynomials:
            continue
        exposure, _, current, curve, indicated, _ = figures[table.name]
        if indicated_table := indicated_tables.get(table.variables):
            indicated = indicated_table.by_class(
                indicated_table.values, representative_classes(table.keys, table.cells)
            )
        selected = np.ones(len(exposure)) if table in removed else table.values * curve
        labels, group = _one_way_rows(book, rates, table, exposure) if is_one_way(table) else _cell_rows(table)
        columns = {"current": current, "indicated": indicated, "selected": selected}
        exhibit = pd.DataFrame(
            {
                "variable": source_by_name.get(table.name, table.name),
                "level": labels,
                "exposure": sum_by(group + 1, exposure, len(labels) + 1)[1:],
                **{name: _group_means(group, values, exposure, len(labels)) for name, values in columns.items()},
            }
        )
        exhibits.append(exhibit[exhibit["exposure"] > 0] if table.name in source_by_name else exhibit)
    return pd.concat(exhibits, ignore_index=True) if exhibits else pd.DataFrame(columns=RELATIVITY_COLUMNS)


def _one_way_rows(
    book: SelectionBook, rates: SelectedRates, table: RateTable, exposure: Array
) -> tuple[list[str], Array]:
    """Return the labels of a one-way table's rows in the exhibit, and each cell's row there, or -1 if it has none."""
    if table.name not in rates.splits:
        return _cell_rows(table)
    labels: list[str] = []
    group = np.full(len(table.cells), -1)
    for label, codes in _split_rows(book, rates, table, exposure):
        group[codes] = len(labels)
        labels.append(label)
    return labels, group


def _split_rows(
    book: SelectionBook, rates: SelectedRates, table: RateTable, exposure: Array
) -> Iterator[tuple[str, list[int]]]:
    """Yield the label and the codes of each level that has kept one rate, and of each part of any other."""
    term, fitted_codes = rates.splits[table.name]
    values = np.nan_to_num(table.values).tolist()
    parts_by_level = defaultdict(list)
    for code, fitted_code in enumerate(fitted_codes[: len(term.levels)].tolist()):
        parts_by_level[fitted_code].append(code)
    for fitted_code, codes in parts_by_level.items():
        # A label that has no policies is shown only if it is all that there is to show.
        codes = [code for code in codes if exposure[code] > 0 or fitted_code == UNSEEN or term.band_cuts] or codes
        if fitted_code != UNSEEN and len({values[code] for code in codes}) == 1:
            yield book.tariff.variables[table.name].levels[fitted_code], codes
        elif term.band_cuts:
            for _, neighbours in groupby(enumerate(codes), lambda item: (values[item[1]], item[1] - item[0])):
                run = [code for _, code in neighbours]
                yield term.label_for(run), run
        else:
            yield from ((term.levels[code], [code]) for code in codes)


def _cell_rows(table: RateTable) -> tuple[list[str], Array]:
    """Return a label for each cell that has fitted levels, and each cell's position among those, or -1."""
    labels_by_key = [row_labels(key) for key in table.keys]
    labels: list[str] = []
    group = np.full(len(table.cells), -1)
    for index, cell in enumerate(table.cells.tolist()):
        if all(row in key_labels for row, key_labels in zip(cell, labels_by_key, strict=True)):
            group[index] = len(labels)
            labels.append(":".join(key_labels[row] for row, key_labels in zip(cell, labels_by_key, strict=True)))
    return labels, group


@np.errstate(all="ignore")
def _group_means(group: Array, values: Array, exposure: Array, count: int) -> Array:
    """Return each group's exposure-weighted mean, which is exactly its one value if its cells agree."""
    cells = np.flatnonzero((group >= 0) & ~np.isnan(values))
    means = np.full(count, np.nan)
    means[group[cells]] = values[cells]
    deviations = sum_by(group[cells], exposure[cells] * (values[cells] - means[group[cells]]), count)
    return np.asarray(means + np.nan_to_num(deviations / sum_by(group[cells], exposure[cells], count)))


def zone_exhibit(rates: SelectedRates, figures: Mapping[str, CellFigures]) -> pd.DataFrame:
    """Return the zone of each level of each variable that has zones, for `zones.csv`."""
    exhibits = []
    for table in rates.tables:
        if is_one_way(table) and (zones := table.keys[0].zone_by_row):
            levels = table.keys[0].term.levels
            columns = (zones, figures[table.name].exposure, table.values)
            rows = (table.name, levels, *(column[: len(levels)] for column in columns))
            exhibits.append(pd.DataFrame(dict(zip(ZONE_COLUMNS, rows, strict=True))))
    return pd.concat(exhibits, ignore_index=True) if exhibits else pd.DataFrame(columns=ZONE_COLUMNS)
