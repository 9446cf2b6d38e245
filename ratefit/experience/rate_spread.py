"""How the records' own rates are spread over a book, in a form small enough to keep with its tariff.

The plane of the log rate and the dispersion's predictor is cut into small cells, and each keeps the moments of its
records up to the second. A few points then stand for a cell, and give any smooth average to about a millionth.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, extremes
from ratefit.data.class_totals import ClassTotals
from ratefit.data.dataset import Dataset
from ratefit.data.records import Covariates, Records
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.model_choice import why_not

_CELL = np.array([[0.025], [0.1]])


class Points(NamedTuple):
    exposure: Array
    log_rate: Array  # per policy-year, as priced
    others: list[Array]


def with_spread(tariff: FittedTariff, dataset: Dataset) -> FittedTariff:
    """Where a class has one rate, the table of premiums is the spread. Only a ladder needs more than its ends."""
    if not tariff.model.can_price or not (tariff.unclassed or tariff.model.offset):
        return tariff
    cells, ends = dataset.blocks.total(_cells, tariff)
    tariff = replace(tariff, rate_range=tuple(extremes(np.array(ends))) if tariff.unclassed else ())
    if cells is None:
        return tariff
    cells = cells.over(list(cells.codes))
    x, y, xx, xy, yy = (moment / cells.exposure for moment in cells.moments.values())
    middle = (np.array([x, y]) + np.array([cells.codes["x"], cells.codes["y"]])) * _CELL
    spreads = np.array([xx - x * x, xy - x * y, yy - y * y]) * _CELL[[0, 0, 1]] * _CELL[[0, 1, 1]]
    return replace(tariff, spread=np.vstack([cells.exposure, middle.round(11), spreads.round(13)]).T)


def points_of(tariff: FittedTariff) -> Points:
    assert tariff.spread is not None
    exposure, x, y, xx, xy, yy = tariff.spread.T
    along = np.sqrt(np.maximum(xx, 0))
    lean = xy / np.where(along > 0, along, np.inf)
    across = np.sqrt(np.maximum(yy - lean**2, 0))
    signs = [(a, b) for a in (-1, 1) for b in ((-1, 1) if across.any() else (0,))]
    log_rate, dispersion = np.hstack([(x + a * along, y + a * lean + b * across) for a, b in signs])
    return Points(np.tile(exposure, len(signs)), log_rate, [dispersion] * len(tariff.model.family.parameters))


def _cells(records: Records, tariff: FittedTariff) -> tuple[ClassTotals | None, list[float]]:
    log_rate, *others = tariff.yearly_predictors(records.risks)
    frequency = np.exp(log_rate) * tariff.model.family.claim_share(*others)
    ends = extremes(frequency[np.isfinite(frequency)])
    if why_not(tariff.model, risk_level=True):
        return None, ends
    clipped = tariff.model.family.clip(log_rate + np.log(records.offset(tariff.model.offset)), *others)
    place = np.array([*clipped, np.zeros(len(records))][:2]) / _CELL
    if not (known := ~np.isnan(place).any(axis=0)).all():
        records, place = records.take(np.flatnonzero(known)), place[:, known]
    corner = np.floor(place)
    x, y = place - corner
    codes = dict(zip("xy", corner.astype(np.intp), strict=True))
    moments = {"1,0": x, "0,1": y, "2,0": x * x, "1,1": x * y, "0,2": y * y}
    return ClassTotals.of(replace(records, risks=Covariates.of_rows(len(records), codes | moments))), ends
