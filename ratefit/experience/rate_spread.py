"""Summarises how the a priori rates are spread over a book's records, in a form small enough to store with a tariff.

The space of the log rate and the other linear predictors is cut into small cells. Each cell keeps the exposure-weighted
mean and covariance of its records. A few points with those two moments then stand for the cell, and give the average of
any smooth function to about one part in a million.

A cell is stored as one row: its exposure, its means, and the upper triangle of its covariance matrix.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, extremes
from ratefit.data.class_totals import ClassTotals
from ratefit.data.dataset import Dataset
from ratefit.data.records import Covariates, Records
from ratefit.families.base import Family
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.model_choice import unusable_reason

_LOG_RATE_CELL_WIDTH = 0.025
_OTHER_CELL_WIDTH = 0.1  # along any other linear predictor


class RatePoints(NamedTuple):
    """Weighted points that stand for the records of a portfolio. Each array has an entry for every point."""

    exposure: Array  # only the proportions matter
    log_rate: Array  # per policy-year, as priced
    other_predictors: list[Array]


def with_rate_spread(tariff: FittedTariff, dataset: Dataset) -> FittedTariff:
    """Return the tariff with the range of its records' claim frequencies, and the moments of their rates by cell.

    Neither is needed where each risk class has one rate, since the table of premiums then shows the spread. Only a
    bonus-malus scale needs the moments, so a model that cannot price one gets just the range.
    """
    if not tariff.model.can_price or not (tariff.non_class_variables or tariff.model.offset):
        return tariff
    cells, frequency_extremes = dataset.blocks.total(_summarise_block, tariff)
    rate_range = tuple(extremes(np.array(frequency_extremes))) if tariff.non_class_variables else ()
    tariff = replace(tariff, rate_range=rate_range)
    if cells is None:
        return tariff
    cells = cells.by_factors(list(cells.codes))
    widths = _cell_widths(tariff.model.family)
    j, k = np.triu_indices(len(widths))
    # The sums are of positions within a cell, in units of its width.
    mean_positions, mean_products = np.split(np.array(list(cells.value_sums.values())) / cells.exposure, [len(widths)])
    means = (mean_positions + np.array(list(cells.codes.values()))) * widths
    covariances = (mean_products - mean_positions[j] * mean_positions[k]) * widths[j] * widths[k]
    return replace(tariff, spread=np.vstack([cells.exposure, means.round(11), covariances.round(13)]).T)


def spread_points(tariff: FittedTariff) -> RatePoints:
    """Return equally weighted points for each cell of a tariff's spread, which have the cell's mean and covariance.

    With l_j the columns of the Cholesky factor of the covariance, the points are mean +- l_1 +- l_2 ..., with every
    combination of signs. The factorisation allows for a singular covariance.
    """
    assert tariff.spread is not None
    dimension = len(_cell_widths(tariff.model.family))
    (exposure,), means, upper_triangle = np.split(tariff.spread.T, [1, 1 + dimension])
    rows, columns = np.triu_indices(dimension)
    remainder = np.empty((dimension, dimension, len(exposure)))  # the covariance that the factor has yet to explain
    remainder[rows, columns] = upper_triangle
    remainder[columns, rows] = upper_triangle
    points = [means]
    for j in range(dimension):
        pivot = np.sqrt(np.maximum(remainder[j, j], 0))
        is_above_diagonal = np.arange(dimension)[:, None] < j
        cholesky_column = np.where(is_above_diagonal, 0.0, remainder[j] / np.where(pivot > 0, pivot, np.inf))
        remainder -= cholesky_column * cholesky_column[:, None]
        if cholesky_column.any():
            points = [point + sign * cholesky_column for point in points for sign in (-1, 1)]
    log_rate, *other_predictors = np.hstack(points)
    other_count = len(tariff.model.family.parameters)
    return RatePoints(np.tile(exposure, len(points)), log_rate, other_predictors[:other_count])


def spread_column_count(family: Family) -> int:
    """Return the length of the stored row of one cell."""
    dimension = len(_cell_widths(family))
    return 1 + dimension + dimension * (dimension + 1) // 2


def _cell_widths(family: Family) -> Array:
    """Return the width of a cell along each predictor, of shape (predictors, 1).

    A Poisson has only the log rate, but its stored rows have a second predictor, which is always 0.
    """
    other_count = max(len(family.parameters), 1)
    return np.array([_LOG_RATE_CELL_WIDTH, *[_OTHER_CELL_WIDTH] * other_count])[:, None]


def _summarise_block(records: Records, tariff: FittedTariff) -> tuple[ClassTotals | None, list[float]]:
    """Return the sums by cell of one block's positions and their products, and its extreme claim frequencies.

    The sums are None if the model cannot rate experience. Records without a rate are left out.
    """
    family = tariff.model.family
    log_rate, *other_predictors = tariff.yearly_predictors(records.covariates)
    frequency = family.expected_value(np.exp(log_rate), *other_predictors)
    frequency_extremes = extremes(frequency[np.isfinite(frequency)])
    if unusable_reason(tariff.model, risk_level=True):
        return None, frequency_extremes
    predictors = family.clip(log_rate + np.log(records.offset(tariff.model.offset)), *other_predictors)
    widths = _cell_widths(family)
    scaled = np.array([*predictors, np.zeros(len(records))][: len(widths)]) / widths
    has_rate = ~np.isnan(scaled).any(axis=0)
    if not has_rate.all():
        records = records.take(np.flatnonzero(has_rate))
        scaled = scaled[:, has_rate]
    cell_indices = np.floor(scaled)
    positions = scaled - cell_indices
    # `ClassTotals` groups the records by the integer columns, and sums the others weighted by exposure.
    columns = {f"cell {j}": indices for j, indices in enumerate(cell_indices.astype(np.intp))}
    columns |= {f"mean {j}": position for j, position in enumerate(positions)}
    for j, k in zip(*np.triu_indices(len(widths)), strict=True):
        columns[f"product {j} {k}"] = positions[j] * positions[k]
    records_by_cell = replace(records, covariates=Covariates.from_rows(len(records), columns))
    return ClassTotals.from_records(records_by_cell), frequency_extremes
