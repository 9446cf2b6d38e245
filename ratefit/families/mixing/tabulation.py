"""Many records at the cost of a few integrals: each looks its own up in a table of `tiles`.

Whether a record is looked up depends on the records that come with it, and never on what was tabulated before. So a
result is the same on any thread or worker.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.families.mixing import tiles
from ratefit.families.mixing.tiles import ACROSS, ALONG, CELLS, NOWHERE, ORDERS, Function, Table, per_cell

_FEW = 1000  # records, up to which their own integrals are as quick
_WORTHWHILE, _ONCE = 12, 100  # records for each tile; and for values alone, which are seldom asked for twice


class Wanted(NamedTuple):
    order: int  # of the derivatives: 0 or 2
    rough: bool = False


def tabulated(key: Hashable, source: Function, direct: Function, wanted: Wanted, *records: Array) -> Array:
    """What `direct` gives. The tables under `key` are made from `source`."""
    claims, log_mean, psi = records
    if len(claims) <= _FEW:
        return direct(*records)
    tile, cell, x, y = _located(np.float32 if wanted.rough else np.float64, *records)
    sizes = np.bincount(tile)[:NOWHERE]
    used, least = np.flatnonzero(sizes), _WORTHWHILE if wanted.order or wanted.rough else _ONCE
    if len(used) > min(tiles.MAX_TILES_PER_CALL, len(claims) // least):
        used = used[np.argsort(-sizes[used], kind="stable")[: tiles.MAX_TILES_PER_CALL]]
        used = used[sizes[used] >= least]
    table, places = tiles.holding(key, used, source, wanted.rough)
    if not (places >= 0).any():
        return direct(*records)
    first = np.full(NOWHERE + 1, -CELLS, dtype=np.int32)
    first[used] = places * CELLS
    cell = (first.take(tile, mode="wrap") + cell).astype(np.intp)
    own = np.flatnonzero(cell < 0)
    cell[own], x[own], y[own] = places.max() * CELLS, 0.0, 0.0
    result = _evaluated(table, cell, x, y, wanted.order)
    if len(own):
        result[:, own] = direct(claims[own], log_mean[own], psi[own])
    return result


def _located(kind: type, claims: Array, log_mean: Array, psi: Array) -> tuple[Array, Array, Array, Array]:
    """Each record's tile, its cell in that, and how far it lies from the cell's middle, in cells."""
    with np.errstate(invalid="ignore"):
        tile = claims.astype(np.int32)
        inside, cells, offsets = (tile == claims) & (tile < tiles.COUNTS), [], []
        for side, values in ((ALONG, log_mean), (ACROSS, psi)):
            place = values * side.cells_per_unit
            floor = np.floor(place)
            place -= floor
            offsets.append(np.subtract(place, 0.5, dtype=kind))
            whole = floor.astype(np.int32)
            tile *= side.tiles
            tile += (whole >> side.bits) - side.low * side.tiles_per_unit
            cells.append(whole & 2**side.bits - 1)
            if not side.low <= values.min() <= values.max() < side.high:
                inside &= (values >= side.low) & (values < side.high)
    if not inside.all():
        tile[~inside] = NOWHERE
    return tile.astype(np.intp), (cells[1] << ALONG.bits) + cells[0], offsets[0], offsets[1]


def _evaluated(table: Table, cell: Array, x: Array, y: Array, order: int) -> Array:
    """One coefficient at a time and in place, since the cost is that of the memory."""
    spare = np.empty_like(x)

    def shifted(series: list[Array], by: Array, most: int) -> list[Array]:
        """The first Taylor coefficients at a new origin, by Horner's scheme."""
        for lowest in range(most + 1):
            for power in range(len(series) - 2, lowest - 1, -1):
                series[power] += np.multiply(series[power + 1], by, out=spare)
        return series[: most + 1]

    def coefficient(i: int, j: int) -> Array:
        return table.terms[i, j].take(cell, mode="wrap") if i + j else np.zeros_like(x)

    size = table.degree + 1
    along = [shifted([coefficient(i, j) for i in range(size - j)], x, order) for j in range(size)]
    both = [shifted([each[i] for each in along if i < len(each)], y, order - i) for i in range(order + 1)]
    orders = [(i, j) for i, j in ORDERS if i + j <= order]
    result = np.empty((len(orders), len(cell)))
    np.add(table.constants.take(cell, mode="wrap"), both[0][0], out=result[0])
    for row, (i, j) in zip(result[1:], orders[1:], strict=True):
        np.multiply(both[i][j], per_cell(i, j), out=row)
    return result
