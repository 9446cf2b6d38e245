"""This module gives each cell of the premium's tables its exposure, its premium and its current relativity.

A cell's current relativity is the exposure-weighted mean over its policies, so the two tariffs need not have the same
bands or groups. The current tables are then put on the model's base levels.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array, sum_by
from ratefit.data.records import UNSEEN, Records
from ratefit.plan.rate_table import RateTable, representative_classes
from ratefit.selected_rates.bases import BASE_TOLERANCE, base_codes, current_relativity, has_base_level
from ratefit.selected_rates.book import SelectionBook, is_one_way
from ratefit.selected_rates.current import CurrentRates, table_columns
from ratefit.tariff.selected import SelectedRates


class CellFigures(NamedTuple):
    """Figures with an entry for each cell of a table. `current` is NaN where it is not known.

    Attributes:
        volume: The premium of the cell's policies before this table's relativity. Only a table for zones has it.
        curve: For steps that multiply a slope or a spline, the mean relativity of that curve. Otherwise 1.
        indicated_curve: The same, before any refit, anchoring or averaging.
        current_range: The lowest and the highest current relativity of its policies, over `curve`, of shape
            (2, cells). It is measured only for `max_change`.
    """

    exposure: Array
    volume: Array
    current: Array
    curve: Array
    indicated_curve: Array
    current_range: Array


class _Request(NamedTuple):
    """A table, with the other tables whose relativities are to be averaged in its cells."""

    table: RateTable
    current_tables: Sequence[RateTable]
    curves: Sequence[RateTable]
    indicated_curves: Sequence[RateTable]
    needs_volume: bool
    needs_range: bool


def cell_figures(book: SelectionBook, rates: SelectedRates, tables: Sequence[RateTable]) -> dict[str, CellFigures]:
    """Return the figures of each table without a formula, by its name, from one pass over the records."""
    current = book.current if book.current and book.current.is_multiplicative else None
    step_names = rates.step_table_names
    current_by_columns = _match_current_tables(current, tables) if current else {}
    is_limited = any(entry.limits_change for entry in book.config.selection.entries)
    requests = []
    for table in tables:
        if table.polynomials:
            continue
        columns = table_columns(table)
        is_steps = table.variables <= step_names
        curves, indicated_curves = (
            [other for other in source.tables if is_steps and not other.keys and table_columns(other) == columns]
            for source in (rates, book.indicated)
        )
        # If two variables read one column, the first stands for the current tariff's table of it.
        current_tables = current_by_columns.pop(columns, [])
        requests.append(
            _Request(
                table, current_tables, curves, indicated_curves, table.name in book.config.selection.zones, is_limited
            )
        )

    totals = book.dataset.blocks.total(_block_sums, rates, requests, current) or {}
    figures = {request.table.name: _from_sums(request, *totals[request.table.name], current) for request in requests}
    if current:
        _move_margins_to_main_effects(requests, figures, book, rates)
        for request in requests:
            name = request.table.name
            if is_one_way(request.table) and request.current_tables:
                figures[name] = _rebased(request, figures[name], book, rates)
            elif any(len(table.dimensions) < len(request.table.keys) for table in request.current_tables):
                figures[name] = _rebased_at_base_cell(request.table, figures[name])
    return figures


def _match_current_tables(current: CurrentRates, tables: Sequence[RateTable]) -> dict[frozenset[str], list[RateTable]]:
    """Return the current tables that go with each of the model's, by the columns that the model's table reads.

    A current table goes with the table of the same columns. Failing that, a main effect goes with an interaction that
    holds it, and an interaction goes with those of its main effects that the current tariff lacks.
    """
    model_columns = [table_columns(table) for table in tables if not table.polynomials]
    matches = {columns: current.tables_on(columns) for columns in model_columns}
    for table in current.tables:
        columns = table_columns(table)
        if columns in model_columns:
            continue
        wider = sorted((other for other in model_columns if other > columns), key=len)
        narrower = [other for other in model_columns if other < columns and not current.tables_on(other)]
        for other in wider[:1] or narrower:
            matches[other].append(table)
    return matches


def _block_sums(
    records: Records, rates: SelectedRates, requests: Sequence[_Request], current: CurrentRates | None
) -> dict[str, tuple[dict[str, Array], list[Array]]]:
    """Return, for each table, a block's sums by cell, and any extremes of the current relativity."""
    covariates = rates.plan_covariates(records)
    exposure = records.weight * records.exposure
    totals = {}
    for table, current_tables, curves, indicated_curves, needs_volume, needs_range in requests:
        cell = table.cell_by_row(covariates) + 1  # A row in no cell has -1, and is summed in a first entry.
        columns = {"exposure": exposure}
        if needs_volume:
            columns["premium"] = exposure * np.nan_to_num(rates.premiums(covariates, records.offsets))
        extremes = []
        curve = np.prod([curve.relativities(covariates) for curve in curves], axis=0)
        if curves:
            indicated = np.prod([curve.relativities(covariates) for curve in indicated_curves], axis=0)
            columns |= {"curve": exposure * curve, "indicated_curve": exposure * indicated}
        if current and (current_tables or curves):
            relativity = current.relativities(current_tables, records)
            columns["current"] = exposure * np.nan_to_num(relativity)
            columns["current_exposure"] = exposure * ~np.isnan(relativity)
            if needs_range:
                by_cell = pd.Series(relativity / curve).groupby(cell - 1).agg(["min", "max"])
                extremes = [by_cell.reindex(range(len(table.cells))).to_numpy().T]
        sums = {name: sum_by(cell, column, len(table.cells) + 1)[1:] for name, column in columns.items()}
        totals[table.name] = sums, extremes
    return totals


@np.errstate(all="ignore")
def _from_sums(
    request: _Request, sums: Mapping[str, Array], extremes: Sequence[Array], current: CurrentRates | None
) -> CellFigures:
    table, exposure = request.table, sums["exposure"]
    ones = np.ones(len(exposure))
    relativity = ones if current else ones * np.nan  # A variable that the current tariff lacks has a relativity of 1.
    if "current" in sums:
        relativity = sums["current"] / sums["current_exposure"]
        if is_one_way(table) and request.current_tables:
            for cell in np.flatnonzero(np.isnan(relativity)).tolist():
                relativity[cell] = current_relativity(
                    request.current_tables, table.keys[0].term, int(table.keys[0].first_codes[table.cells[cell, 0]])
                )
    current_range = np.array([relativity, relativity])
    if extremes:
        observed_range = np.array([np.fmin.reduce(extremes)[0], np.fmax.reduce(extremes)[1]])
        current_range = np.where(np.isnan(observed_range), current_range, observed_range)
    curve, indicated_curve = (sums[name] / exposure if name in sums else ones for name in ("curve", "indicated_curve"))
    volume = np.nan_to_num(sums["premium"] / table.values) if "premium" in sums else ones * np.nan
    return CellFigures(exposure, volume, relativity, curve, indicated_curve, current_range)


def _weighted_mean(values: Array, exposure: Array) -> float:
    is_known = ~np.isnan(values) & (exposure > 0)
    return float(np.average(values[is_known], weights=exposure[is_known])) if is_known.any() else np.nan


def _rebased(request: _Request, figures: CellFigures, book: SelectionBook, rates: SelectedRates) -> CellFigures:
    """Return the figures with the current relativity at 1 in the model's base level.

    A curve, or a table against the collective, has no base level. Its current relativities are given the mean of the
    model's, unless they are against the collective too.
    """
    (key,) = request.table.keys
    is_base = np.isin(request.table.cells[:, 0], key.row_by_code[base_codes(book, rates, key.term.name)])
    divisor = _weighted_mean(figures.current[is_base], figures.exposure[is_base])
    if np.isnan(divisor):
        for_new_level = current_relativity(request.current_tables, key.term, UNSEEN)
        if not has_base_level(key.term) and abs(for_new_level - 1) < BASE_TOLERANCE:
            return figures
        relativity = request.table.values * figures.curve
        exposure = np.where(np.isnan(relativity * figures.current), 0.0, figures.exposure)
        divisor = _weighted_mean(figures.current, exposure) / _weighted_mean(relativity, exposure)
    return _times(figures, 1 / divisor)


def _rebased_at_base_cell(table: RateTable, figures: CellFigures) -> CellFigures:
    """Return the figures of an interaction that has no main effects, rescaled to a current relativity of 1 at its base.

    If the base cell has no current relativity, the current and the indicated relativities get the same mean instead.
    """
    is_base = table.values == 1
    divisor = _weighted_mean(figures.current[is_base], figures.exposure[is_base])
    if np.isnan(divisor):
        divisor = _weighted_mean(figures.current, figures.exposure) / _weighted_mean(table.values, figures.exposure)
    return _times(figures, 1 / divisor)


def _move_margins_to_main_effects(
    requests: Sequence[_Request], figures: dict[str, CellFigures], book: SelectionBook, rates: SelectedRates
) -> None:
    """Restate each current two-way table so that it is 1 along the model's base levels, as the model's own table is.

    What the table had there goes into the current one-way tables, so the current premiums stay as they are.
    """
    one_way = {table.keys[0].term.name: table for table, *_ in requests if is_one_way(table)}
    for table, current_tables, *_ in requests:
        terms = [key.term for key in table.keys]
        if (
            len(terms) != 2
            or not current_tables
            or any(term.is_penalised or term.name not in one_way for term in terms)
        ):
            continue
        for term, other in (terms, terms[::-1]):
            main = one_way[term.name]
            other_base = int(base_codes(book, rates, other.name)[0])
            current = figures[table.name].current
            main_margin, cell_margin = (
                table.by_class(current, representative_classes(keys, cells).with_fixed_values({other.name: other_base}))
                for keys, cells in ((main.keys, main.cells), (table.keys, table.cells))
            )
            figures[main.name] = _times(figures[main.name], np.nan_to_num(main_margin, nan=1.0))
            figures[table.name] = _times(figures[table.name], 1 / np.nan_to_num(cell_margin, nan=1.0))


def _times(figures: CellFigures, factor: Array | float) -> CellFigures:
    return figures._replace(current=figures.current * factor, current_range=figures.current_range * factor)
