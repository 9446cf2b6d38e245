"""Tables of the quadrature, made as they are needed and kept for the life of the process.

For a given count, all that the quadrature returns is analytic in the log of the mean and in the dispersion's
predictor. That plane is cut into tiles. A tile is integrated once, at Chebyshev points, and then keeps a Taylor
polynomial for each of its small cells.
"""

from collections.abc import Callable, Hashable
from functools import cache, lru_cache
from math import factorial
from threading import Lock
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ratefit.arrays import Array

# Of counts, log means and dispersion predictors. It gives a row of values, and may give the other rows of `ORDERS`.
Function = Callable[[Array, Array, Array], Array]
ORDERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))  # of derivatives, along the mean and the dispersion


class Side(NamedTuple):
    low: int
    high: int
    tiles_per_unit: int
    bits: int  # a tile has 2 to this power of cells
    points: int

    @property
    def tiles(self) -> int:
        return (self.high - self.low) * self.tiles_per_unit

    @property
    def cells_per_unit(self) -> int:
        return self.tiles_per_unit << self.bits


COUNTS, ALONG, ACROSS = 24, Side(-20, 4, 1, 4, 15), Side(-12, 12, 2, 4, 14)
CELLS, NOWHERE = 1 << (ALONG.bits + ACROSS.bits), COUNTS * ALONG.tiles * ACROSS.tiles
MAX_TILES_PER_CALL, _ROOM = 500, 1500  # tiles in use by one call, and in one table
_DEGREE, _ROUGH_DEGREE = 7, 4
_IN_VALUES, _IN_BENDS, _IN_ROUGH = 1e-12, 5e-10, 1e-6  # errors, as a share of the figure or of 1, whichever is more
_UNKNOWN, _UNSOUND = -1, -2
_LOCK = Lock()


class Table(NamedTuple):
    """It is only ever added to, so one thread can read it while another writes."""

    degree: int
    place: Array  # of each tile
    constants: Array  # of each cell
    terms: dict[tuple[int, int], Array]  # the other coefficients, by their powers; if rough, in single precision

    @classmethod
    def empty(cls, rough: bool) -> "Table":
        degree, kind = (_ROUGH_DEGREE, np.float32) if rough else (_DEGREE, np.float64)
        terms = {each: np.empty(_ROOM * CELLS, kind) for each in _powers(degree) if any(each)}
        return cls(degree, np.full(NOWHERE, _UNKNOWN), np.empty(_ROOM * CELLS), terms)


class _Kept(NamedTuple):
    series: dict[int, Array]  # by tile
    tables: dict[bool, Table]  # rough, or not


def holding(key: Hashable, tiles: Array, source: Function, rough: bool) -> tuple[Table, Array]:
    """A table, and where in it these tiles stand: below 0 for one that is not accurate enough."""
    with _LOCK, np.errstate(all="ignore"):
        series, tables = _kept(key)
        table = tables.get(rough)
        if table is None or table.place.max() + np.count_nonzero(table.place[tiles] == _UNKNOWN) >= _ROOM:
            if table:
                series.clear()
            table = tables[rough] = Table.empty(rough)
        if new := tiles[table.place[tiles] == _UNKNOWN].tolist():
            if lacking := [each for each in new if each not in series]:
                series |= zip(lacking, _series(lacking, source), strict=True)
            _fill(table, new, np.array([series[each] for each in new]))
        return table, table.place[tiles]


def per_cell(i: int, j: int) -> float:
    """What takes a Taylor coefficient, in units of cells, to a derivative."""
    return float(factorial(i) * factorial(j) * ALONG.cells_per_unit**i * ACROSS.cells_per_unit**j)


@lru_cache(8)
def _kept(key: Hashable) -> _Kept:
    return _Kept({}, {})


def _series(tiles: list[int], source: Function) -> Array:
    """For each tile, the Chebyshev coefficients of each row of `source`."""
    counts, *corners = np.unravel_index(tiles, (COUNTS, ALONG.tiles, ACROSS.tiles))
    points, to_series = [], []
    for side, corner in zip((ALONG, ACROSS), corners, strict=True):
        nodes = chebyshev.chebpts1(side.points)
        points.append(side.low + (corner[:, None] + (nodes + 1) / 2) / side.tiles_per_unit)
        to_series.append(np.linalg.inv(chebyshev.chebvander(nodes, side.points - 1)))
    grid = np.broadcast_arrays(1.0 * counts[:, None, None], points[0][:, :, None], points[1][:, None, :])
    values = source(*(axis.ravel() for axis in grid)).reshape(-1, *grid[0].shape).swapaxes(0, 1)
    return np.asarray(to_series[0] @ values @ to_series[1].T)


def _fill(table: Table, tiles: list[int], series: Array) -> None:
    beyond = table.degree + 1
    left_out = np.array([_taylor(series, i, beyond - i) for i in range(beyond + 1)])
    sound, first = _are_sound(series, np.abs(left_out), table.degree == _ROUGH_DEGREE), table.place.max() + 1
    series, cells = series[sound], slice(first * CELLS, (first + sound.sum()) * CELLS)
    table.constants[cells] = _taylor(series, 0, 0).ravel()
    for powers, row in table.terms.items():
        row[cells] = _taylor(series, *powers).ravel()
    table.place[tiles] = np.where(sound, first + np.cumsum(sound) - 1, _UNSOUND)


def _are_sound(series: Array, left_out: Array, rough: bool) -> Array:
    """A heavy tail can turn sharply with the dispersion. The first terms that are left out tell the error."""
    sizes, degree = np.maximum(np.abs(series[:, :, 0, 0]), 1.0), len(left_out) - 1
    ends = (np.abs(series[:, :, -1]).sum(axis=2) + np.abs(series[:, :, :, -1]).sum(axis=2)) / sizes
    in_values = np.maximum(ends[:, 0], left_out.sum(axis=0).max(axis=1) / 2**degree / sizes[:, 0])
    if rough:
        return np.asarray(np.maximum(in_values, ends.max(axis=1)) < _IN_ROUGH)
    along = np.arange(degree + 1)
    bends = np.maximum(along * ALONG.cells_per_unit, (degree - along) * ACROSS.cells_per_unit) ** 2 / 2 ** (degree - 2)
    in_bends = (left_out * bends[:, None, None]).sum(axis=0).max(axis=1) / sizes[:, -3:].min(axis=1)
    return np.asarray((in_values < _IN_VALUES) & (np.maximum(in_bends, ends.max(axis=1)) < _IN_BENDS))


def _taylor(series: Array, i: int, j: int) -> Array:
    """At the middle of each cell of each tile. Differentiating magnifies rounding, so it starts at the nearest row."""
    row = max(at for at, (a, b) in enumerate(ORDERS[: series.shape[1]]) if a <= i and b <= j)
    along, across = _slopes(ALONG, i - ORDERS[row][0]), _slopes(ACROSS, j - ORDERS[row][1])
    # Cells run along the mean first, since records with one dispersion then lie together in memory.
    return np.asarray(across / per_cell(i, j) @ series[:, row].swapaxes(1, 2) @ along.T).reshape(len(series), CELLS)


@cache
def _slopes(side: Side, order: int) -> Array:
    """That derivative of each of a tile's Chebyshev polynomials, at the middle of each cell."""
    middles = (2 * np.arange(2**side.bits) + 1) / 2**side.bits - 1
    derivatives = chebyshev.chebder(np.eye(side.points), order, 2.0 * side.tiles_per_unit)
    return np.asarray(chebyshev.chebval(middles, derivatives).T)


def _powers(degree: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
