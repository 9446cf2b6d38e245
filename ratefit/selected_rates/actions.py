"""This module carries out one selection's actions on the chosen cells of one rate table.

A bound stays with its cell, so that a later rounding keeps within it, and a later bound that contradicts it is refused.
"""

from dataclasses import replace

import numpy as np

from ratefit.arrays import Array
from ratefit.errors import RatefitError, quoted
from ratefit.plan.adjustments import Rounding
from ratefit.plan.rate_table import BOUND_TOLERANCE, RateTable
from ratefit.selected_rates.cells import cell_label
from ratefit.selected_rates.figures import CellFigures

_ORDER_TOLERANCE = 1e-12


def set_cells(table: RateTable, is_chosen: Array, values: Array | float) -> RateTable:
    return replace(table, values=np.where(is_chosen, values, table.values))


def scale_cells(table: RateTable, is_chosen: Array, factor: float) -> RateTable:
    if not table.polynomials:
        return set_cells(table, is_chosen, table.values * factor)
    values = table.values.copy()
    # A polynomial gives the log of the relativity, so the factor goes into the constant of every piece.
    values[(is_chosen, *(index for _ in table.polynomials for index in (slice(None), 0)))] += np.log(factor)
    return replace(table, values=values)


def flatten_cells(table: RateTable, is_chosen: Array, figures: CellFigures) -> RateTable:
    """Return the table with the chosen cells at their exposure-weighted mean relativity."""
    has_rate = is_chosen & ~np.isnan(table.values)
    if not has_rate.any():
        raise RatefitError("none of these levels has a rate, as they have no claims. Use `set`.")
    exposure = figures.exposure[has_rate]
    return set_cells(table, is_chosen, np.average(table.values[has_rate], weights=exposure if exposure.any() else None))


def interpolate_cells(table: RateTable, is_chosen: Array) -> RateTable:
    """Return a one-way table with the chosen cells on the straight line from the first of them to the last.

    A band lies at its lowest number. Levels that are not numbers are evenly spaced.
    """
    term = table.keys[0].term
    cells = np.flatnonzero(is_chosen[: len(term.levels)])
    position = term.level_starts[cells]
    if len(cells) > 1 and np.isinf(position[0]):
        position[0] = min(term.low if term.low is not None else position[1], np.nextafter(position[1], -np.inf))
    if not np.isfinite(position).all():
        position = np.arange(len(cells), dtype=float)
    ends = [position.argmin(), position.argmax()]
    if np.isnan(table.values[cells[ends]]).any():
        raise RatefitError("an end of this line has no rate, as it has no claims. Give it one first, with `set`.")
    values = table.values.copy()
    values[cells] = np.interp(position, position[ends], table.values[cells[ends]])
    return replace(table, values=values)


def cell_bounds(table: RateTable) -> Array:
    """Return the bounds of every cell, which are 0 and infinity where there are none."""
    return np.repeat([[0.0], [np.inf]], len(table.cells), axis=1) if table.bounds is None else table.bounds


def bound_cells(table: RateTable, is_chosen: Array, lower: Array | float, upper: Array | float) -> RateTable:
    """Return the table with the chosen cells moved to within new bounds, or raise if those contradict earlier ones.

    A bound that is NaN is no bound. A level without claims, whose estimate is 0, is raised to its lower bound.
    """
    old_lower, old_upper = cell_bounds(table)
    new_lower, new_upper = np.where(is_chosen, lower, np.nan), np.where(is_chosen, upper, np.nan)
    lowest, highest = np.fmax(old_lower, new_lower), np.fmin(old_upper, new_upper)
    if (is_contradicted := lowest > highest * (1 + BOUND_TOLERANCE)).any():
        cell = int(is_contradicted.argmax())
        raise RatefitError(
            f"{quoted(cell_label(table, cell))} of {quoted(table.name)} must be "
            f"{_describe_bounds(new_lower[cell], new_upper[cell])} here, but an earlier selection has it "
            f"{_describe_bounds(old_lower[cell], old_upper[cell])}. Widen one of the two bounds."
        )
    values = np.where(np.isnan(table.values) & (lowest > 0), lowest, table.values)
    return replace(table, values=np.clip(values, lowest, highest), bounds=np.array([lowest, highest]))


def _describe_bounds(lower: float, upper: float) -> str:
    if lower > 0 and upper < np.inf:
        return f"from {lower:.6g} to {upper:.6g}"
    return f"at least {lower:.6g}" if lower > 0 else f"at most {upper:.6g}"


def bound_changes(table: RateTable, is_chosen: Array, figures: CellFigures, max_change: float) -> RateTable:
    """Return the table with each chosen relativity within a share of the current one, and a monotone curve in order."""
    lowest_current, highest_current = figures.current_range
    lower, upper = highest_current * (1 - max_change), lowest_current * (1 + max_change)
    # Within a step, a curve may move against the current tariff by more than the limit. The limit then holds midway.
    midway = np.sqrt(lower * upper)
    table = bound_cells(table, is_chosen, np.minimum(lower, midway), np.maximum(upper, midway))
    term = table.keys[0].term
    if len(table.keys) > 1 or not term.direction or not is_chosen.all():
        return table
    steps = np.arange(term.step_count)[:: term.direction]
    lower, upper = cell_bounds(table)[:, steps]
    lower, upper = np.maximum.accumulate(lower), np.minimum.accumulate(upper[::-1])[::-1]
    if np.any(lower > upper):
        return table  # No monotone curve lies within the bounds, as the check of the order will say.
    values = table.values.copy()
    values[steps] = np.clip(np.maximum.accumulate(values[steps]), lower, upper)
    return replace(table, values=values)


def round_cells(table: RateTable, is_chosen: Array, decimals: int) -> RateTable:
    chosen_only = set_cells(table, ~is_chosen, np.nan)
    return set_cells(table, is_chosen, Rounding(decimals=decimals).round_table(chosen_only).values)


def release_bounds(table: RateTable) -> tuple[RateTable, Array]:
    """Return the table without the bounds that its cells now lie outside, and the indices of those cells."""
    lower, upper = cell_bounds(table)
    if table.bounds is None:
        return table, np.zeros(0, dtype=np.intp)
    is_outside = (table.values < lower * (1 - BOUND_TOLERANCE)) | (table.values > upper * (1 + BOUND_TOLERANCE))
    bounds = np.where(is_outside, [[0.0], [np.inf]], table.bounds)
    return replace(table, bounds=bounds), np.flatnonzero(is_outside)


def describe_broken_order(table: RateTable) -> str | None:
    """Return where a one-way table goes against the direction of its smoothed curve, or None if it does not."""
    term = table.keys[0].term if len(table.dimensions) == len(table.keys) == 1 else None
    if term is None or not term.direction:
        return None
    values = table.values[: term.step_count]
    is_against = term.direction * np.diff(values) < -_ORDER_TOLERANCE
    if not is_against.any():
        return None
    step = int(is_against.argmax())
    direction = "increasing" if term.direction > 0 else "decreasing"
    return (
        f"{quoted(term.name)} is `smooth: {direction}`, but this selection leaves it at {values[step]:.4g} for "
        f"{term.levels[step]} and {values[step + 1]:.4g} for {term.levels[step + 1]}. Widen the selection or its "
        "bounds, or make the curve `smooth: true`."
    )
