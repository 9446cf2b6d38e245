"""Piecewise polynomial approximations of the quadrature, made when first needed and cached for the whole process.

For a given count, all that the quadrature returns is analytic in the log of the mean and in psi, the dispersion's
predictor. That plane is cut into rectangular tiles. A tile is integrated once, at Chebyshev points, which gives a
Chebyshev series. The tile is then cut into small cells, and each cell stores a short Taylor polynomial of that series.
"""

from collections.abc import Callable, Hashable
from functools import cache, lru_cache
from math import factorial
from threading import Lock
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ratefit.arrays import Array

# The orders of the derivatives with respect to the log mean and to psi, in the order in which their rows are returned.
DERIVATIVE_ORDERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
# A function of counts, log means and psi. It returns a row of values, and may return the other DERIVATIVE_ORDERS too.
Integrator = Callable[[Array, Array, Array], Array]


class TileAxis(NamedTuple):
    """How one predictor's range is cut into tiles and cells."""

    low: int
    high: int
    tiles_per_unit: int
    cell_bits: int  # along this axis, a tile has 2 to this power of cells
    chebyshev_points: int

    @property
    def tile_count(self) -> int:
        return (self.high - self.low) * self.tiles_per_unit

    @property
    def cells_per_unit(self) -> int:
        return self.tiles_per_unit << self.cell_bits


TABULATED_COUNTS = 24  # a record with this many claims or more is integrated on its own
MEAN_AXIS = TileAxis(low=-20, high=4, tiles_per_unit=1, cell_bits=4, chebyshev_points=15)
DISPERSION_AXIS = TileAxis(low=-12, high=12, tiles_per_unit=2, cell_bits=4, chebyshev_points=14)
CELLS_PER_TILE = 1 << (MEAN_AXIS.cell_bits + DISPERSION_AXIS.cell_bits)
NO_TILE = TABULATED_COUNTS * MEAN_AXIS.tile_count * DISPERSION_AXIS.tile_count  # the number after the last tile's
MAX_TILES_PER_CALL = 500
_MAX_TILES_PER_TABLE = 1500

_EXACT_DEGREE = 7
_APPROXIMATE_DEGREE = 4
# The errors allowed, as a share of the figure or of 1, whichever is larger.
_VALUE_TOLERANCE = 1e-12
_DERIVATIVE_TOLERANCE = 5e-10
_APPROXIMATE_TOLERANCE = 1e-6

# The slot of a tile that is not in a table.
_NOT_YET_MADE = -1
_INACCURATE = -2
_LOCK = Lock()


class TileTable(NamedTuple):
    """The Taylor polynomials of the cells of some tiles.

    Tiles are only ever added to it, so one thread can read it while another writes.
    """

    degree: int
    slot: Array  # for each tile, its position in this table, or a negative number if it has none
    constants: Array  # of each cell's polynomial
    coefficients: dict[tuple[int, int], Array]  # of x^i y^j, by (i, j); in single precision if approximate

    @classmethod
    def empty(cls, is_approximate: bool) -> "TileTable":
        degree = _APPROXIMATE_DEGREE if is_approximate else _EXACT_DEGREE
        dtype = np.float32 if is_approximate else np.float64
        cell_count = _MAX_TILES_PER_TABLE * CELLS_PER_TILE
        powers = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i) if i + j]
        coefficients = {pair: np.empty(cell_count, dtype) for pair in powers}
        return cls(degree, np.full(NO_TILE, _NOT_YET_MADE), np.empty(cell_count), coefficients)

    def has_room_for(self, tiles: Array) -> bool:
        return bool(self.slot.max() + np.count_nonzero(self.slot[tiles] == _NOT_YET_MADE) < _MAX_TILES_PER_TABLE)


class _TileCache(NamedTuple):
    """All that is cached for one integrand."""

    series: dict[int, Array]  # the Chebyshev coefficients of each tile, which both tables share
    tables: dict[bool, TileTable]  # by whether the table is approximate


def table_with_tiles(
    key: Hashable, tiles: Array, integrate: Integrator, is_approximate: bool
) -> tuple[TileTable, Array]:
    """Return the table that is cached under `key`, with any of these tiles that it lacked, and the slots of the tiles.

    A tile whose polynomials are not accurate enough has a negative slot. A full table is replaced by a new one.
    """
    with _LOCK, np.errstate(all="ignore"):
        series, tables = _tile_cache(key)
        table = tables.get(is_approximate)
        if table is None or not table.has_room_for(tiles):
            if table:
                series.clear()
            table = tables[is_approximate] = TileTable.empty(is_approximate)
        if new_tiles := tiles[table.slot[tiles] == _NOT_YET_MADE].tolist():
            if unintegrated := [tile for tile in new_tiles if tile not in series]:
                series |= zip(unintegrated, _chebyshev_series(unintegrated, integrate), strict=True)
            _add_tiles(table, new_tiles, np.array([series[tile] for tile in new_tiles]))
        return table, table.slot[tiles]


def derivative_factor(i: int, j: int) -> float:
    """Return the factor that takes the Taylor coefficient of x^i y^j, in widths of a cell, to a partial derivative."""
    return float(factorial(i) * factorial(j) * MEAN_AXIS.cells_per_unit**i * DISPERSION_AXIS.cells_per_unit**j)


@lru_cache(8)
def _tile_cache(key: Hashable) -> _TileCache:
    return _TileCache({}, {})


def _chebyshev_series(tiles: list[int], integrate: Integrator) -> Array:
    """Return the Chebyshev coefficients that interpolate each row of `integrate` over each tile.

    The shape is (tiles, rows, degrees in the log mean, degrees in psi).
    """
    counts, *positions = np.unravel_index(tiles, (TABULATED_COUNTS, MEAN_AXIS.tile_count, DISPERSION_AXIS.tile_count))
    points, transforms = [], []
    for axis, position in zip((MEAN_AXIS, DISPERSION_AXIS), positions, strict=True):
        nodes = chebyshev.chebpts1(axis.chebyshev_points)
        points.append(axis.low + (position[:, None] + (nodes + 1) / 2) / axis.tiles_per_unit)
        transforms.append(np.linalg.inv(chebyshev.chebvander(nodes, axis.chebyshev_points - 1)))
    log_means, psis = points
    mean_transform, dispersion_transform = transforms
    grid = np.broadcast_arrays(1.0 * counts[:, None, None], log_means[:, :, None], psis[:, None, :])
    values = integrate(*(argument.ravel() for argument in grid)).reshape(-1, *grid[0].shape).swapaxes(0, 1)
    return np.asarray(mean_transform @ values @ dispersion_transform.T)


def _add_tiles(table: TileTable, tiles: list[int], series: Array) -> None:
    """Write the Taylor polynomials of the accurate tiles into the table's next slots, and mark the other tiles."""
    next_degree = table.degree + 1
    omitted_terms = np.array([_taylor_coefficients(series, i, next_degree - i) for i in range(next_degree + 1)])
    is_accurate = _is_accurate(series, np.abs(omitted_terms), table.degree == _APPROXIMATE_DEGREE)
    series = series[is_accurate]
    first_slot = table.slot.max() + 1
    cells = slice(first_slot * CELLS_PER_TILE, (first_slot + is_accurate.sum()) * CELLS_PER_TILE)
    table.constants[cells] = _taylor_coefficients(series, 0, 0).ravel()
    for (i, j), coefficients in table.coefficients.items():
        coefficients[cells] = _taylor_coefficients(series, i, j).ravel()
    table.slot[tiles] = np.where(is_accurate, first_slot + np.cumsum(is_accurate) - 1, _INACCURATE)


def _is_accurate(series: Array, omitted_terms: Array, is_approximate: bool) -> Array:
    """Return which tiles are within the tolerances. Some are not, as a heavy tail can change sharply with psi.

    The error of a Chebyshev series is estimated by its last coefficients, and that of a Taylor polynomial by its first
    omitted terms at the corner of a cell. `omitted_terms` holds their sizes, in the shape (power of x, tiles, cells).
    """
    degree = len(omitted_terms) - 1
    magnitudes = np.maximum(np.abs(series[:, :, 0, 0]), 1.0)  # (tiles, rows), as is the next
    series_error = (np.abs(series[:, :, -1]).sum(axis=2) + np.abs(series[:, :, :, -1]).sum(axis=2)) / magnitudes
    taylor_error = omitted_terms.sum(axis=0).max(axis=1) / 2**degree / magnitudes[:, 0]
    value_error = np.maximum(series_error[:, 0], taylor_error)
    if is_approximate:
        return np.asarray(np.maximum(value_error, series_error.max(axis=1)) < _APPROXIMATE_TOLERANCE)

    # Differentiating an omitted term twice multiplies it by at most this.
    x_power = np.arange(degree + 1)
    steepest = np.maximum(x_power * MEAN_AXIS.cells_per_unit, (degree - x_power) * DISPERSION_AXIS.cells_per_unit)
    magnification = steepest**2 / 2 ** (degree - 2)
    hessian_magnitude = magnitudes[:, -3:].min(axis=1)
    hessian_error = (omitted_terms * magnification[:, None, None]).sum(axis=0).max(axis=1) / hessian_magnitude
    derivative_error = np.maximum(hessian_error, series_error.max(axis=1))
    return np.asarray((value_error < _VALUE_TOLERANCE) & (derivative_error < _DERIVATIVE_TOLERANCE))


def _taylor_coefficients(series: Array, i: int, j: int) -> Array:
    """Return the Taylor coefficient of x^i y^j at the middle of each cell, in the shape (tiles, cells).

    Differentiating a series magnifies its rounding errors. So this starts from the highest derivative that was itself
    integrated, and differentiates only as often as is left.
    """
    integrated_orders = DERIVATIVE_ORDERS[: series.shape[1]]
    row = max(position for position, (a, b) in enumerate(integrated_orders) if a <= i and b <= j)
    mean_order, dispersion_order = DERIVATIVE_ORDERS[row]
    along_mean = _chebyshev_derivatives(MEAN_AXIS, i - mean_order)
    along_dispersion = _chebyshev_derivatives(DISPERSION_AXIS, j - dispersion_order)
    # Cells run along the mean first, since records with one dispersion then lie together in memory.
    coefficients = along_dispersion / derivative_factor(i, j) @ series[:, row].swapaxes(1, 2) @ along_mean.T
    return np.asarray(coefficients).reshape(len(series), CELLS_PER_TILE)


@cache
def _chebyshev_derivatives(axis: TileAxis, order: int) -> Array:
    """Return a derivative of each Chebyshev polynomial at the middle of each cell, in the shape (cells, degrees)."""
    middles = (2 * np.arange(2**axis.cell_bits) + 1) / 2**axis.cell_bits - 1
    derivatives = chebyshev.chebder(np.eye(axis.chebyshev_points), order, 2.0 * axis.tiles_per_unit)
    return np.asarray(chebyshev.chebval(middles, derivatives).T)
