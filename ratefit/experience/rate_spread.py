"""How the records' own rates are spread over a book, in a form small enough to keep with its tariff.

The space of the log rate and the other predictors is cut into small cells, and each keeps the moments of its
records up to the second. A few points then stand for a cell, and give any smooth average to about a millionth.
A cell is stored as a row: its exposure, its means, and the upper triangle of its covariance.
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

_RATE_WIDTH, _OTHER_WIDTH = 0.025, 0.1  # of a cell


class Points(NamedTuple):
    exposure: Array
    log_rate: Array  # per policy-year, as priced
    others: list[Array]


def with_rate_spread(tariff: FittedTariff, dataset: Dataset) -> FittedTariff:
    """Where a class has one rate, the table of premiums is the spread. Only a ladder needs more than its ends."""
    if not tariff.model.can_price or not (tariff.non_class_variables or tariff.model.offset):
        return tariff
    cells, ends = dataset.blocks.total(_cells, tariff)
    tariff = replace(tariff, rate_range=tuple(extremes(np.array(ends))) if tariff.non_class_variables else ())
    if cells is None:
        return tariff
    cells = cells.by_factors(list(cells.codes))
    widths = _widths(tariff.model.family)
    first, second = np.triu_indices(len(widths))
    means, products = np.split(np.array(list(cells.value_sums.values())) / cells.exposure, [len(widths)])
    middle = (means + np.array(list(cells.codes.values()))) * widths
    covariances = (products - means[first] * means[second]) * widths[first] * widths[second]
    return replace(tariff, spread=np.vstack([cells.exposure, middle.round(11), covariances.round(13)]).T)


def points_of(tariff: FittedTariff) -> Points:
    """Return points with each cell's mean and covariance: its mean, plus or minus each column of a Cholesky factor."""
    assert tariff.spread is not None
    size = len(_widths(tariff.model.family))
    (exposure,), means, triangle = np.split(tariff.spread.T, [1, 1 + size])
    first, second = np.triu_indices(size)
    rest = np.empty((size, size, len(exposure)))
    rest[first, second] = rest[second, first] = triangle
    points = [means]
    for j in range(size):
        deviation = np.sqrt(np.maximum(rest[j, j], 0))
        column = np.where(np.arange(size)[:, None] < j, 0.0, rest[j] / np.where(deviation > 0, deviation, np.inf))
        rest -= column * column[:, None]
        if column.any():
            points = [point + sign * column for point in points for sign in (-1, 1)]
    log_rate, *others = np.hstack(points)
    return Points(np.tile(exposure, len(points)), log_rate, others[: len(tariff.model.family.parameters)])


def spread_column_count(family: Family) -> int:
    """Return the length of a stored row."""
    size = len(_widths(family))
    return 1 + size + size * (size + 1) // 2


def _widths(family: Family) -> Array:
    """Return a column with the width of a cell along each predictor. A Poisson's stored rows have a second, at 0."""
    return np.array([_RATE_WIDTH, *[_OTHER_WIDTH] * max(len(family.parameters), 1)])[:, None]


def _cells(records: Records, tariff: FittedTariff) -> tuple[ClassTotals | None, list[float]]:
    log_rate, *others = tariff.yearly_predictors(records.covariates)
    frequency = tariff.model.family.expected_value(np.exp(log_rate), *others)
    ends = extremes(frequency[np.isfinite(frequency)])
    if unusable_reason(tariff.model, risk_level=True):
        return None, ends
    clipped = tariff.model.family.clip(log_rate + np.log(records.offset(tariff.model.offset)), *others)
    widths = _widths(tariff.model.family)
    place = np.array([*clipped, np.zeros(len(records))][: len(widths)]) / widths
    if not (known := ~np.isnan(place).any(axis=0)).all():
        records, place = records.take(np.flatnonzero(known)), place[:, known]
    corner = np.floor(place)
    inside = place - corner
    codes = {f"cell {j}": each for j, each in enumerate(corner.astype(np.intp))}
    moments = {f"mean {j}": each for j, each in enumerate(inside)}
    moments |= {f"product {j} {k}": inside[j] * inside[k] for j, k in zip(*np.triu_indices(len(widths)), strict=True)}
    return ClassTotals.from_records(
        replace(records, covariates=Covariates.from_rows(len(records), codes | moments))
    ), ends
