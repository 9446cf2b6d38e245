"""This module gives factors to ultimate: by the chain ladder with Mack's (1993) errors, or as they were selected.

The link ratios, the tail curves and the errors come from chainladder, the Casualty Actuarial Society's library. It
takes a second to import, so it is imported only when there is a triangle.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.errors import RatefitError
from ratefit.rate_level.development.triangle import MEASURE_NAMES, Triangle

AGE_TOLERANCE_MONTHS = 0.5  # Ages that differ by less than this are the same age.
_FIRST_ORIGIN = 1900  # The library needs dates, but only the shape of a triangle matters.
_NEAR_ZERO = 1e-12  # of a triangle's largest cell
_MIN_FACTOR, _MAX_FACTOR = 0.05, 1000  # A factor to ultimate outside this range comes from too few claims.
_MAX_FITTED_TAIL = 3
_MIN_YEARS_FOR_VARIANCE = 3
_SELECTION_ADVICE = "Factors can be selected under `development` instead, as `cost: {12: 1.45, 24: 1.12}`."


class DevelopmentFactors(NamedTuple):
    """The development of one measure.

    Attributes:
        ages: The ages in months, in ascending order.
        link_ratios: The factor from each age to the next. The last is to ultimate, and so is the tail.
        link_errors: The relative standard error of each link ratio, which is 0 for one that was selected.
        triangle: None if the factors were selected.
        year_errors: Mack's standard error of the ultimate of each year of the triangle, and then that of their total.
    """

    ages: Array
    link_ratios: Array
    link_errors: Array
    triangle: Triangle | None = None
    year_errors: Array | None = None

    @classmethod
    def from_selection(cls, to_ultimate: Mapping[float, float]) -> "DevelopmentFactors":
        ages, factors = np.array(list(to_ultimate.items()), float).T
        return cls(ages, factors / np.append(factors[1:], 1.0), np.zeros(len(ages)))

    @property
    def to_ultimate(self) -> Array:
        return np.asarray(np.cumprod(self.link_ratios[::-1])[::-1])

    def has_age(self, age: float) -> bool:
        return bool((np.abs(self.ages - age) < AGE_TOLERANCE_MONTHS).any())

    def developed_share(self, ages: Array) -> Array:
        """Return one over the factor to ultimate at some ages, interpolated linearly between the known ages.

        Selected factors reach 1 a year after their last age. Beyond a triangle, its tail still applies in full.
        """
        known_ages, shares = self.ages, 1 / self.to_ultimate
        if self.triangle is None:
            known_ages, shares = np.append(known_ages, known_ages[-1] + 12), np.append(shares, 1.0)
        return np.asarray(np.interp(ages, known_ages, shares))


class Averaging(NamedTuple):
    """The choices of a chain ladder, under the names of the config's keys.

    Attributes:
        skips_first_year: Whether the oldest year's link ratios are left out wherever there are others.
    """

    average: str
    latest: int | None
    tail: float | str | None
    skips_first_year: bool = False


def chain_ladder(triangle: Triangle, averaging: Averaging, name: str) -> DevelopmentFactors:
    """Return the chain-ladder factors of a triangle, or raise if it cannot give any. `name` is for messages.

    The factors have no errors yet, apart from that of a fitted tail. `with_mack_errors` adds them.
    """
    has_link = ~np.isnan(triangle.values[:, 1:] - triangle.values[:, :-1])
    if not has_link.size or not has_link.any(axis=0).all():
        raise RatefitError(
            f"{name} has too few valuations to show how claims develop, since each age needs a year that is also known "
            f"twelve months later.\nGive a longer history. {_SELECTION_ADVICE}"
        )
    # The library leaves out a year that has nothing yet, so a volume-weighted link ratio would lose all that the year
    # goes on to report.
    empty_cell = _NEAR_ZERO * max(np.nanmax(triangle.values), 1.0) if averaging.average == "volume" else np.nan
    with _without_warnings():
        is_empty = triangle.values == 0 if averaging.average == "volume" else triangle.values <= 0
        cells = np.where(is_empty, empty_cell, triangle.values)
        developed = _fit_link_ratios(triangle, cells[None], averaging)
        tail = averaging.tail
        tail_factor, tail_error = _fit_tail(developed, tail, name) if isinstance(tail, str) else (tail or 1.0, 0.0)
    links = np.nan_to_num(developed.ldf_.values.ravel(), nan=1.0)
    factors = DevelopmentFactors(
        triangle.ages, np.append(links, tail_factor), np.append(0 * links, tail_error), triangle
    )
    if not ((factors.to_ultimate > _MIN_FACTOR) & (factors.to_ultimate < _MAX_FACTOR)).all():
        raise RatefitError(
            f"{name} has too little in its first ages to give usable factors.\nCheck that `as_of` is not just before a "
            f"valuation. {_SELECTION_ADVICE}"
        )
    return factors


def with_mack_errors(measures: Sequence[DevelopmentFactors], averaging: Averaging) -> list[DevelopmentFactors]:
    """Return the factors of some triangles with their errors. The triangles must all have the same years and ages.

    The variances come from at least three years, with their extreme ratios, whichever ratios were averaged. That of the
    last link ratio is extrapolated by Mack's own rule.
    """
    import chainladder

    triangles = [factors.triangle for factors in measures if factors.triangle is not None]
    cells = np.array([np.where(triangle.values <= 0, np.nan, triangle.values) for triangle in triangles])
    for_variances = averaging._replace(
        average="volume" if averaging.average == "volume" else "simple",
        latest=averaging.latest and max(averaging.latest, _MIN_YEARS_FOR_VARIANCE),
    )
    with _without_warnings():
        developed = _fit_link_ratios(triangles[0], cells, for_variances)
        link_errors = np.nan_to_num(developed.std_err_.values / developed.ldf_.values)[0, :, 0]
        mack = chainladder.MackChainladder().fit(developed)
        year_errors = mack.mack_std_err_.values[0, :, : cells.shape[1], -1]
        year_errors = np.nan_to_num(np.column_stack([year_errors, mack.total_mack_std_err_.to_numpy().ravel()]))
    return list(map(_with_tail_errors, measures, link_errors, year_errors))


def _with_tail_errors(factors: DevelopmentFactors, link_errors: Array, year_errors: Array) -> DevelopmentFactors:
    """Return the factors with the errors up to the triangle's last age, carried through the tail."""
    assert factors.triangle is not None
    tail_factor, tail_error = factors.link_ratios[-1], factors.link_errors[-1]
    ultimates = factors.triangle.latest * factors.to_ultimate[factors.triangle.latest_columns]
    return factors._replace(
        link_errors=np.append(link_errors, tail_error),
        year_errors=np.hypot(tail_factor * year_errors, tail_error * np.append(ultimates, ultimates.sum())),
    )


@contextmanager
def _without_warnings() -> Iterator[None]:
    """Silence the library, which warns of each statistic that too few years leave undefined."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def _fit_link_ratios(triangle: Triangle, cells: Array, averaging: Averaging) -> Any:
    """Return the library's triangle of some cells of the shape (measures, years, ages), with its link ratios fitted.

    The ratios to leave out are listed here, by those of the first measure. The library's own `n_periods`, `drop_high`
    and `drop_low` go wrong where a triangle has more years than ages.
    """
    import chainladder

    left_out = []
    for column, ratios in enumerate((cells[0, :, 1:] / cells[0, :, :-1]).T):
        rows = np.flatnonzero(~np.isnan(ratios))
        used = rows[-averaging.latest :] if averaging.latest else rows
        if averaging.skips_first_year and len(used) > 1:
            used = used[used > 0]
        if averaging.average == "medial" and len(used) > 2:
            used = used[np.argsort(ratios[used], kind="stable")[1:-1]]
        left_out += [(str(_FIRST_ORIGIN + row), 12 * (column + 1)) for row in np.setdiff1d(rows, used)]
    estimator = chainladder.Development(
        average="volume" if averaging.average == "volume" else "simple",
        drop=left_out or None,
        sigma_interpolation="mack",
    )
    return estimator.fit_transform(_library_triangle(triangle, cells))


def _library_triangle(triangle: Triangle, cells: Array) -> Any:
    """Return cells of the shape (measures, years, ages) as the library's triangle, laid out like `triangle`.

    It is built from ones and then filled, because the library would drop a first or last row that has no value.
    """
    ones = _triangle_of_ones(len(triangle.years) + int(triangle.latest_columns[-1]), len(triangle.ages))
    result = ones.iloc[:, : len(cells)].copy()
    result.values = np.full(result.shape, np.nan)
    result.values[0, :, : len(triangle.years)] = cells
    return result


@cache
def _triangle_of_ones(year_count: int, age_count: int) -> Any:
    """Return the library's triangle with room for every measure. Building one is slow, so all of them share it."""
    import chainladder

    columns = [f"measure {number}" for number in range(len(MEASURE_NAMES))]
    row, column = np.nonzero(np.add.outer(np.arange(year_count), np.arange(age_count)) < year_count)
    cells = pd.DataFrame(
        {
            "origin": pd.to_datetime([f"{_FIRST_ORIGIN + year}-01-01" for year in row]),
            "valued": pd.to_datetime([f"{_FIRST_ORIGIN + year}-12-31" for year in row + column]),
            **dict.fromkeys(columns, 1.0),
        }
    )
    result = chainladder.Triangle(cells, origin="origin", development="valued", columns=columns, cumulative=True)
    return result[result.development <= 12 * age_count].set_backend("numpy")


def _fit_tail(developed: Any, curve: str, name: str) -> tuple[float, float]:
    """Return the tail of a curve that is fitted to the link ratios above 1, and its relative standard error."""
    import chainladder

    links = developed.ldf_.values.ravel()
    if not (links[-2:] > 1).any():
        return 1.0, 0.0  # The development has already ended.
    fitted = chainladder.TailCurve(curve).fit(developed)
    tail = float(fitted.tail_.to_numpy().item())
    if (links > 1).sum() < 2 or not 1 <= tail <= _MAX_FITTED_TAIL:
        raise RatefitError(
            f"{name} has too few link ratios that fall towards 1 for a curve to give its tail.\n"
            "Select the factor instead, as `tail: 1.02` under `development`."
        )
    return tail, float(np.nan_to_num(fitted.std_err_.values.ravel()[-1])) / tail
