"""This module gives the premium's tables the cells that the selections need, without changing any premium.

A band is cut where a selection's range or a current band ends inside it. A label that a selection names is taken out
of its group. A slope or a spline gets a table of steps that multiplies it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ratefit.arrays import Array
from ratefit.config.spec import SelectionSpec
from ratefit.data.records import UNSEEN
from ratefit.parallel.context import compute
from ratefit.plan.rate_table import NO_ROW, RateTable, TableKey, all_cells, representative_classes
from ratefit.selected_rates.book import SelectionBook, block_exposure_by_value, is_one_way, with_row_per_level
from ratefit.selected_rates.current import table_columns
from ratefit.tariff.selected import SelectedRates
from ratefit.terms.base import SplitTerm, Term
from ratefit.terms.from_tariff import step_term
from ratefit.terms.labels import MISSING
from ratefit.terms.steps import choose_cuts

_MAX_REFINED_CELLS = 50_000


def find_variables(entry: SelectionSpec, variables: dict[str, Term]) -> list[str] | None:
    """Return the variables that a selection names, by name or by column, or None if one is unknown."""
    names = {term.column.casefold(): name for name, term in reversed(variables.items())}
    names |= {name.casefold(): name for name in variables} | {name: name for name in variables}
    for texts in ([entry.keys.variable or ""], entry.variables):  # A variable's own name may have a colon.
        matches = [names.get(text, names.get(text.casefold())) for text in texts]
        if matches and all(matches):
            return list(filter(None, matches))
    return None


def split_for_selections(book: SelectionBook, rates: SelectedRates) -> SelectedRates:
    """Return the same rates with a table for each variable that needs one, and a cell for each level."""
    entries = book.config.selection.entries
    variables = {name: term for name, term in book.tariff.rating_variables.items() if not _is_protected(name, rates)}
    entries_by_variable = {
        name: [entry for entry in entries if name in (find_variables(entry, variables) or ()) or not entry.variables]
        for name in variables
    }
    splits = {}
    for name, term in variables.items():
        if term.levels and (split := _split_term(book, rates, term, entries_by_variable[name])):
            splits[name] = split
    rates = rates.with_splits(splits)

    tables = list(rates.tables)
    added_terms = list(rates.added_terms)
    direction_count = len(rates.premium[0].drifts)
    for name, term in variables.items():
        has_table = any(table.variables == {name} for table in tables)
        is_named = any(find_variables(entry, variables) == [name] for entry in entries)
        is_limited = any(entry.limits_change for entry in entries_by_variable[name])
        if term.curve and (is_named or (has_table and (is_limited or book.needs_exhibits))):
            cuts = (
                _step_cuts(book, term, entries_by_variable[name])
                if is_named or is_limited
                else (book.exhibit_cuts or {})[name]
            )
            steps = step_term(steps_name(name), term, cuts or [term.low or 0.0])
            added_terms.append((name, steps))
            tables.append(_table_of_ones(book, steps, direction_count, prices_new_levels=False))
        elif term.levels and not has_table and (is_named or name in book.config.selection.zones):
            term = splits[name].term if name in splits else term
            tables.append(_table_of_ones(book, term, direction_count, term.is_penalised))
    tables = [_with_needed_rows(book, with_row_per_level(table), variables) for table in tables]
    return replace(rates, added_terms=tuple(added_terms)).with_tables(tuple(tables))


def steps_name(variable: str) -> str:
    """Return the name of the table of steps that multiplies a slope or a spline."""
    return f"{variable} (selected)"


def _is_protected(name: str, rates: SelectedRates) -> bool:
    return rates.mix is not None and name in rates.mix.variables


def _split_term(
    book: SelectionBook, rates: SelectedRates, term: Term, entries: Sequence[SelectionSpec]
) -> SplitTerm | None:
    """Return a factor with the further cuts or labels that its selections need, or None if they need none."""
    cuts = set(_selection_cuts(term, entries))
    has_range = any(entry.range_ends for entry in entries)
    follows_current = any(entry.limits_change for entry in entries)
    follows_current = follows_current and term.name not in book.config.selection.zones
    if term.band_cuts:
        if follows_current:
            cuts |= set(_current_cuts(book, term))
        new_cuts = [cut for cut in cuts if not np.isclose(cut, term.band_cuts, rtol=1e-14, atol=0).any()]
        has_grouped_bands = len(term.band_cuts) + 1 > len(set(term.levels) - {MISSING})
        return term.split(new_cuts, ()) if new_cuts or (has_grouped_bands and (has_range or follows_current)) else None

    labels = term.grouped_labels
    if not has_range and not follows_current:
        named = [label for entry in entries for level in entry.named_levels for label in (level, *level.split(":"))]
        labels = [label for label in named if labels and label not in term.level_codes and term.find_level(label)]
    if book.config.selection.anchor or follows_current:
        labels += _labels_only_in_current_tariff(book, rates, term)
    split = term.split((), labels) if labels else None
    return split if split and len(split.term.levels) > len(term.levels) else None


def _selection_cuts(term: Term, entries: Sequence[SelectionSpec]) -> Iterator[float]:
    for entry in entries:
        yield from filter(np.isfinite, map(term.numeric_column.parse, entry.range_ends))


def _current_terms(book: SelectionBook, term: Term) -> list[Term]:
    """Return the terms by which the current tariff's tables read a variable's column."""
    keys = [key for table in book.current.tables for key in table.keys] if book.current else []
    return [key.term for key in keys if key.term.column.casefold() == term.column.casefold()]


def _current_cuts(book: SelectionBook, term: Term) -> Iterator[float]:
    """Yield each value of a number at which the current tariff's relativity may change."""
    for current_term in _current_terms(book, term):
        if current_term.band_cuts and current_term.dated == term.dated:
            yield from current_term.band_cuts
        elif not term.dated:
            yield from filter(np.isfinite, current_term.level_starts.tolist())


def _labels_only_in_current_tariff(book: SelectionBook, rates: SelectedRates, term: Term) -> list[str]:
    """Return the labels that have a current rate and no policies, if the premium can keep that rate for them."""
    tables = [table for part in rates.premium for table in part.tables if term.name in table.variables]
    main_effects = [table for table in tables if table in rates.tables and is_one_way(table)]
    other_keys = [
        key for table in tables if table not in main_effects for key in table.keys if key.term.name == term.name
    ]
    if not main_effects or any(key.row(UNSEEN) == NO_ROW for key in other_keys):
        return []
    if term.reads_numbers or term.step_count or term.dated:
        return []
    labels = []
    for current_term in _current_terms(book, term):
        if not current_term.reads_numbers:
            lookup = current_term.lookup(empty_is_level=False)
            labels += [label for label in lookup.codes if label != MISSING and not term.find_level(label)]
    return list(dict.fromkeys(labels))


def _step_cuts(book: SelectionBook, term: Term, entries: Sequence[SelectionSpec]) -> set[float]:
    """Return the cuts of a curve's steps: those that a smooth would have, and those of the selections."""
    by_value = book.dataset.blocks.reduce_remote(block_exposure_by_value, term)
    cuts = {*compute(_cuts_by_exposure, by_value, term.dated), *_selection_cuts(term, entries)}
    if any(entry.limits_change for entry in entries):
        cuts |= set(_current_cuts(book, term))
    return cuts


def _cuts_by_exposure(by_block: Sequence[Array], is_date: bool) -> list[float]:
    values, exposure = np.hstack(by_block)
    distinct, index = np.unique(values, return_inverse=True)
    return choose_cuts(distinct, np.bincount(index, exposure), is_date)


def _table_of_ones(book: SelectionBook, term: Term, direction_count: int, prices_new_levels: bool) -> RateTable:
    keys = (TableKey.with_row_per_level(term, book.tariff.peril_rates.reading, prices_new_levels),)
    cells = all_cells(keys)
    return RateTable(term.name, keys, (), cells, np.ones(len(cells)), (np.zeros(len(cells)),) * direction_count)


def _with_needed_rows(book: SelectionBook, table: RateTable, variables: dict[str, Term]) -> RateTable:
    """Return an interaction in which each label that a selection names has a row of its own.

    So does every level, if the table's changes are limited and the current tariff has rates by its variables together.
    """
    if len(table.dimensions) < 2:
        return table
    entries = book.config.selection.entries
    named = [entry for entry in entries if set(find_variables(entry, variables) or ()) == table.variables]
    labels = {label.strip() for entry in named for level in entry.named_levels for label in (level, *level.split(":"))}
    is_limited = any(entry.limits_change and (entry in named or not entry.variables) for entry in entries)
    has_main_effects = all(
        any(other.variables == {name} for other in book.indicated.tables) for name in table.variables
    )
    varies_in_current = book.current and (book.current.tables_on(table_columns(table)) or not has_main_effects)
    is_small = math.prod(len(key.row_by_code) for key in table.keys) <= _MAX_REFINED_CELLS
    keys = []
    for key in table.keys:
        if is_limited and varies_in_current and is_small:
            keys.append(TableKey.with_row_per_level(key.term, key.reading, key.row(UNSEEN) != NO_ROW))
            continue
        row_by_code = key.row_by_code.copy()
        for level in () if key.term.band_cuts else sorted(filter(None, map(key.term.find_level, labels))):
            code = key.term.level_codes[level]
            if row_by_code[code] != NO_ROW and np.count_nonzero(row_by_code == row_by_code[code]) > 1:
                row_by_code[code] = row_by_code.max() + 1
        keys.append(replace(key, row_by_code=row_by_code))
    if all(np.array_equal(new.row_by_code, old.row_by_code) for new, old in zip(keys, table.keys, strict=True)):
        return table
    cells = all_cells(keys)
    classes = representative_classes(keys, cells)
    cell_index = table.find_cells(classes)
    cells, cell_index = cells[cell_index >= 0], cell_index[cell_index >= 0]
    drifts = tuple(drift[cell_index] for drift in table.drifts)
    return replace(table, keys=tuple(keys), cells=cells, values=table.values[cell_index], drifts=drifts)


def without_idle_steps(rates: SelectedRates) -> SelectedRates:
    """Return the same rates without any table of steps on a curve that is 1 throughout."""
    step_names = rates.step_table_names
    idle = {table.name for table in rates.tables if table.name in step_names and np.all(table.values == 1)}
    added_terms = tuple((name, term) for name, term in rates.added_terms if term.name not in idle)
    return replace(rates, added_terms=added_terms).with_tables(
        tuple(table for table in rates.tables if table.name not in idle)
    )


def merge_equal_parts(rates: SelectedRates) -> SelectedRates:
    """Return the rates with one row for the parts of a level, or of a zone, that have kept the same relativity."""
    rates = without_idle_steps(rates)
    step_names = rates.step_table_names
    tables = []
    for table in rates.tables:
        if is_one_way(table) and table.keys[0].zone_by_row:
            table = _merge_rows(table, np.unique(table.keys[0].zone_by_row, return_inverse=True)[1])
        elif table.name in step_names:
            table = _merge_rows(table, np.zeros(len(table.cells)))
        elif is_one_way(table) and table.name in rates.splits:
            table = _merge_rows(table, np.append(rates.splits[table.name].fitted_codes, UNSEEN - 1)[: len(table.cells)])
        tables.append(table)
    return rates.with_tables(tuple(tables))


def _merge_rows(table: RateTable, group: Array) -> RateTable:
    """Return a table that had a cell for each level code, with one cell for the equal relativities of each group."""
    (key,) = table.keys
    _, first_cells, rows = np.unique(
        np.transpose([group, np.nan_to_num(table.values)]), axis=0, return_index=True, return_inverse=True
    )
    rows = rows.ravel()
    bounds = None
    if table.bounds is not None:
        bounds = table.bounds[:, first_cells]
        np.maximum.at(bounds[0], rows, table.bounds[0])
        np.minimum.at(bounds[1], rows, table.bounds[1])
    zones = [key.zone_by_row[cell] for cell in first_cells] if key.zone_by_row else ()
    key = replace(key, row_by_code=np.append(rows, NO_ROW)[key.row_by_code], zone_by_row=zones)
    drifts = tuple(drift[first_cells] for drift in table.drifts)
    return replace(
        table, keys=(key,), cells=all_cells([key]), values=table.values[first_cells], drifts=drifts, bounds=bounds
    )
