"""The integrals of many records, interpolated from the cached polynomials of `tiles.py`.

Whether a record is interpolated depends on the records that come with it, and never on what was cached before. So a
result is the same on any thread or worker.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.families.mixing import tiles
from ratefit.families.mixing.tiles import (
    CELLS_PER_TILE,
    DERIVATIVE_ORDERS,
    DISPERSION_AXIS,
    MEAN_AXIS,
    NO_TILE,
    Integrator,
    TileTable,
    derivative_factor,
)

_MAX_DIRECT_RECORDS = 1000  # up to this many records, their own integrals are as quick as a table
_MIN_RECORDS_PER_TILE = 12
_MIN_RECORDS_PER_TILE_USED_ONCE = 100  # exact values without derivatives are seldom asked for twice


class TableRequest(NamedTuple):
    """What is wanted from a table."""

    order: int  # of the highest derivatives: 0 or 2
    is_approximate: bool = False  # an error of 1e-6 is acceptable


class _Locations(NamedTuple):
    """Where each record lies among the tiles."""

    tile: Array  # NO_TILE outside the tabulated region
    cell: Array  # within its tile
    x: Array  # the distance of its log mean from the middle of its cell, in widths of a cell
    y: Array  # the same for psi


def look_up(
    key: Hashable,
    for_tiles: Integrator,
    for_records: Integrator,
    request: TableRequest,
    claims: Array,
    log_mean: Array,
    psi: Array,
) -> Array:
    """Return what `for_records(claims, log_mean, psi)` would, by interpolation wherever that is accurate and quicker.

    The tiles are cached under `key`. `for_tiles` integrates a new tile, and may return more rows than `for_records`.
    """
    if len(claims) <= _MAX_DIRECT_RECORDS:
        return for_records(claims, log_mean, psi)
    tile, cell, x, y = _locate(np.float32 if request.is_approximate else np.float64, claims, log_mean, psi)
    used_tiles = _tiles_worth_using(tile, request)
    table, slots = tiles.table_with_tiles(key, used_tiles, for_tiles, request.is_approximate)
    if not (slots >= 0).any():
        return for_records(claims, log_mean, psi)

    # Number the cells through the whole table. The number is negative for a record whose tile is not in use.
    first_cell = np.full(NO_TILE + 1, -CELLS_PER_TILE, dtype=np.int32)
    first_cell[used_tiles] = slots * CELLS_PER_TILE
    cell = (first_cell.take(tile, mode="wrap") + cell).astype(np.intp)
    # Such a record is given any valid cell, and its result is then overwritten.
    direct = np.flatnonzero(cell < 0)
    cell[direct] = slots.max() * CELLS_PER_TILE
    x[direct] = 0.0
    y[direct] = 0.0
    result = _evaluate_polynomials(table, cell, x, y, request.order)
    if len(direct):
        result[:, direct] = for_records(claims[direct], log_mean[direct], psi[direct])
    return result


def _tiles_worth_using(tile: Array, request: TableRequest) -> Array:
    """Return the tiles that hold records: all of them, or else the fullest, if on average they hold too few."""
    records_by_tile = np.bincount(tile)[:NO_TILE]
    used_tiles = np.flatnonzero(records_by_tile)
    is_used_once = not (request.order or request.is_approximate)
    min_records = _MIN_RECORDS_PER_TILE_USED_ONCE if is_used_once else _MIN_RECORDS_PER_TILE
    if len(used_tiles) <= min(tiles.MAX_TILES_PER_CALL, len(tile) // min_records):
        return used_tiles
    fullest = used_tiles[np.argsort(-records_by_tile[used_tiles], kind="stable")[: tiles.MAX_TILES_PER_CALL]]
    return np.asarray(fullest[records_by_tile[fullest] >= min_records])


def _locate(dtype: type, claims: Array, log_mean: Array, psi: Array) -> _Locations:
    """Return each record's tile, its cell in that tile, and its position in that cell."""
    cells, offsets = [], []
    with np.errstate(invalid="ignore"):
        tile = claims.astype(np.int32)
        is_inside = (tile == claims) & (tile < tiles.TABULATED_COUNTS)
        for axis, values in ((MEAN_AXIS, log_mean), (DISPERSION_AXIS, psi)):
            position = values * axis.cells_per_unit
            floor = np.floor(position)
            position -= floor
            offsets.append(np.subtract(position, 0.5, dtype=dtype))
            # The high bits of a cell's number along the axis give its tile, and the low bits its place in the tile.
            cell_number = floor.astype(np.int32)
            tile *= axis.tile_count
            tile += (cell_number >> axis.cell_bits) - axis.low * axis.tiles_per_unit
            cells.append(cell_number & 2**axis.cell_bits - 1)
            if not axis.low <= values.min() <= values.max() < axis.high:
                is_inside &= (values >= axis.low) & (values < axis.high)
    if not is_inside.all():
        tile[~is_inside] = NO_TILE
    mean_cell, dispersion_cell = cells
    return _Locations(tile.astype(np.intp), (dispersion_cell << MEAN_AXIS.cell_bits) + mean_cell, *offsets)


def _evaluate_polynomials(table: TileTable, cell: Array, x: Array, y: Array, order: int) -> Array:
    """Return each record's polynomial at (x, y), with its derivatives up to `order`, as rows of `DERIVATIVE_ORDERS`.

    Horner's scheme is applied in x and then in y. It works in place, one coefficient at a time, since the speed is
    limited by memory.
    """
    scratch = np.empty_like(x)

    def taylor_shift(coefficients: list[Array], origin: Array, highest: int) -> list[Array]:
        """Return a polynomial's Taylor coefficients about a new origin, up to the power `highest`."""
        for lowest in range(highest + 1):
            for power in range(len(coefficients) - 2, lowest - 1, -1):
                coefficients[power] += np.multiply(coefficients[power + 1], origin, out=scratch)
        return coefficients[: highest + 1]

    def coefficient(i: int, j: int) -> Array:
        """Return the coefficient of x^i y^j. The constant is added last, as it is always in double precision."""
        return table.coefficients[i, j].take(cell, mode="wrap") if i + j else np.zeros_like(x)

    size = table.degree + 1
    by_power_of_y = [taylor_shift([coefficient(i, j) for i in range(size - j)], x, order) for j in range(size)]
    taylor = [
        taylor_shift([in_x[i] for in_x in by_power_of_y if i < len(in_x)], y, order - i) for i in range(order + 1)
    ]
    orders = [(i, j) for i, j in DERIVATIVE_ORDERS if i + j <= order]
    result = np.empty((len(orders), len(cell)))
    np.add(table.constants.take(cell, mode="wrap"), taylor[0][0], out=result[0])
    for row, (i, j) in zip(result[1:], orders[1:], strict=True):
        np.multiply(taylor[i][j], derivative_factor(i, j), out=row)
    return result
