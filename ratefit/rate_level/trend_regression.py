"""This module estimates a yearly rate of change while it holds some rating variables constant.

The model is log E[y] = log(base) + an effect of each variable's group + slope x time. Its estimating equations are
those of the Poisson for a frequency, and those of the gamma for a severity. They are solved by backfitting, which is
Bailey's minimum-bias method. Only the slope is wanted, so time is made orthogonal to the variables along the way
(Frisch, Waugh and Lovell), which gives its Newton step and its variance without any matrix.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit import special
from ratefit.arrays import Z_95, Array

_MAX_ITERATIONS = 200
_TOLERANCE = 1e-5  # of the slope; its square root applies to the share of the variance of time that is left
_MAX_STEP = 0.5
_MAX_LEVEL_STEP = 1000  # A group with no claims has an effect of minus infinity, which is approached by this factor.
_MIN_FREE_SHARE = 0.05  # The variables must leave this share of the variance of time, or they stand for time itself.
_MIN_RECORDS_FOR_SANDWICH = 100
_LACK_OF_FIT_LEVEL = 0.05


class TrendData(NamedTuple):
    """Records for a trend: policies for a frequency, or claims for a severity.

    Attributes:
        time: The mean calendar time of each record's losses.
        actual: Its claims, or their cost.
        base: Its exposure times any offsets, or its number of claims times any offset.
        weight: The number of identical records that it stands for.
        claims: For a severity, its number of claims. It is None for a frequency.
        groups: For each term that is held constant, the record's group, numbered from 0.
    """

    time: Array
    actual: Array
    base: Array
    weight: Array
    claims: Array | None
    groups: Sequence[Array] = ()


class TrendFit(NamedTuple):
    """An estimated exponential trend.

    Attributes:
        slope: The yearly change in the log of the rate.
        margin: The half-width of its 95% interval.
        mean_time: The calendar time at the centre of the evidence.
        points: The rate of each year at a constant mix, under `year`, `time`, `observed`, `lower`, `upper` and
            `fitted`.
    """

    slope: float
    margin: float
    mean_time: float
    points: pd.DataFrame

    @property
    def rate(self) -> float:
        return float(np.expm1(self.slope))

    @property
    def limits(self) -> tuple[float, float]:
        """The 95% interval of the yearly rate."""
        return float(np.expm1(self.slope - self.margin)), float(np.expm1(min(self.slope + self.margin, 10)))


def fit_trend(data: TrendData) -> TrendFit | None:
    """Return the trend, or None if the variables leave too little variation in time to estimate one."""
    mean_rate = data.weight @ data.actual / (data.weight @ data.base)
    expected = data.base * mean_rate
    information = _information(data, expected)
    mean_time = float(np.average(data.time, weights=information))
    free_time = data.time - mean_time  # the part of time that the variables do not explain
    total_variance = information @ free_time**2
    slope, free_share = 0.0, 1.0
    for _ in range(_MAX_ITERATIONS):
        for group in data.groups or [np.zeros(len(expected), np.intp)]:
            information = _information(data, expected)
            totals = np.bincount(group, information).clip(min=np.finfo(float).tiny)
            ratio = np.bincount(group, information * data.actual / expected) / totals
            expected *= ratio.clip(1 / _MAX_LEVEL_STEP, _MAX_LEVEL_STEP).take(group)
            np.maximum(expected, 1e-100, out=expected)
            free_time -= (np.bincount(group, information * free_time) / totals).take(group)
        information = _information(data, expected)
        free_variance = information @ free_time**2
        if not free_variance > _MIN_FREE_SHARE * total_variance > 0:
            return None
        step = float(
            np.clip((information * free_time) @ (data.actual / expected - 1) / free_variance, -_MAX_STEP, _MAX_STEP)
        )
        slope += step
        expected *= np.exp(step * free_time)
        last_share, free_share = free_share, float(free_variance / total_variance)
        if abs(step) < _TOLERANCE and abs(free_share - last_share) < np.sqrt(_TOLERANCE):
            break
    return _with_errors(data, expected, free_time, slope, mean_time, mean_rate)


def _information(data: TrendData, expected: Array) -> Array:
    """Return each record's Fisher information about its log mean, apart from the dispersion."""
    return np.asarray(data.weight * (expected if data.claims is None else data.claims))


def _with_errors(
    data: TrendData, expected: Array, free_time: Array, slope: float, mean_time: float, mean_rate: float
) -> TrendFit:
    """Return the fit with its interval and its yearly points.

    The dispersion comes from the sandwich estimator, or from Pearson's statistic if the records are few. If whole years
    scatter about the line by significantly more than that allows, as weather makes them do, their scatter is used.
    """
    information = _information(data, expected)
    score = information * (data.actual / expected - 1)
    free_variance = information @ free_time**2
    parameters = 2 + sum(np.count_nonzero(np.bincount(group)) - 1 for group in data.groups)
    record_count = data.weight.sum()
    degrees = max(record_count - parameters, 1)
    if record_count >= _MIN_RECORDS_FOR_SANDWICH:
        dispersion = (score * free_time) ** 2 @ (1 / data.weight) / free_variance * record_count / degrees
    else:
        dispersion = (score**2 / information).sum() / degrees
    if data.claims is None:
        dispersion = max(dispersion, 1.0)

    first_year = np.floor(data.time.min())
    year = (data.time - first_year).astype(np.intp)
    totals = np.array([np.bincount(year, column) for column in (information, score, information * data.time)])
    years = np.flatnonzero(totals[0] > 1e-9 * totals[0].sum())
    year_information, year_score, year_time = totals[:, years]
    year_time /= year_information
    fitted = mean_rate * np.exp(slope * (year_time - mean_time))
    observed = fitted * (1 + year_score / year_information)
    spread = Z_95 * fitted * np.sqrt(dispersion / year_information)
    points = pd.DataFrame(
        {
            "year": (first_year + years).astype(np.int64),
            "time": year_time,
            "observed": observed,
            "lower": np.maximum(observed - spread, 0.0),
            "upper": observed + spread,
            "fitted": fitted,
        }
    )

    year_degrees, lack_of_fit = len(years) - 2, (year_score**2 / year_information).sum()
    if (
        year_degrees > 0
        and dispersion > 0
        and special.chdtrc(year_degrees, lack_of_fit / dispersion) < _LACK_OF_FIT_LEVEL
    ):
        dispersion, degrees = lack_of_fit / year_degrees, year_degrees
    margin = special.stdtrit(degrees, 0.975) * np.sqrt(dispersion / free_variance)
    return TrendFit(slope, float(margin), mean_time, points)
