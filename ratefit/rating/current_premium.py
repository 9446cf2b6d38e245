"""This module checks the current premium of a rate impact study, and puts it on the same basis as the proposed one.

A column of current premiums may hold an annual premium, or the premium that was earned over each row's exposure. If the
user does not say which, it is inferred from the regression of log(current / proposed) on log(exposure). The slope is
near 0 for an annual premium, and near 1 for an earned premium.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.datasets.portfolio import Portfolio
from ratefit.errors import RatefitError, counted, quoted
from ratefit.notices import warn_of
from ratefit.rating.comparison import RateComparison
from ratefit.wording import argument

# These are the periods that a current premium may be for, and the values of the option `per`.
YEAR = "year"
EXPOSURE = "exposure"

_MIN_REGRESSION_ROWS = 10
_MIN_LOG_EXPOSURE_VARIANCE = 1e-4  # below this, the exposure is constant, and there is no slope to estimate
_MATERIAL_LOG_EXPOSURE_VARIANCE = 0.01  # below this, the exposure varies too little to warn of an imprecise slope
_OUTLIER_FACTOR = 50


class _ExposureSlope(NamedTuple):
    """The least-squares slope of log(current / proposed premium) on log(exposure)."""

    estimate: float
    std_error: float
    exposure_varies_materially: bool


def resolve_premium_period(book: Portfolio, comparison: RateComparison, per: str | None) -> str:
    """Return `YEAR` or `EXPOSURE`: the option `per` once it is checked, or else the period that is inferred."""
    if not isinstance(comparison.current, str):
        if per:
            raise RatefitError(
                f"{argument('per')} says what the column of {argument('against')} holds. It does not apply to two "
                "runs, which both price a policy-year."
            )
        return YEAR
    rows_without_exposure = book.rows.total(lambda rows: int((~(rows["years"] > 0)).sum()))
    if per == EXPOSURE and rows_without_exposure:
        raise RatefitError(
            f"{argument('per', EXPOSURE)} needs an exposure above 0 in every row. Leave out the others with "
            f"{argument('where')}."
        )
    if per == EXPOSURE and not comparison.has_exposure:
        raise RatefitError(
            f"{argument('per', EXPOSURE)}: {comparison.files.extract.name} does not have the run's `exposure`."
        )
    return per or _infer_premium_period(book, comparison.current, can_be_earned=not rows_without_exposure)


def _infer_premium_period(book: Portfolio, column: str, can_be_earned: bool) -> str:
    """Return the period that a column of current premiums seems to be for. Warn unless it is clearly a year."""
    options = f"{argument('per', EXPOSURE)} or {argument('per', YEAR)}"
    if book.has_tariff_cells:
        raise RatefitError(
            f"The rows are tariff cells, so {quoted(column)} could be a rate for one policy-year, or the total that a "
            f"cell paid.\nSay which, with {options}."
        )
    slope = _exposure_slope(book)
    if slope is None:
        return YEAR
    # A slope of 0.5 is halfway between that of an annual premium and that of an earned one.
    is_clearly_earned = slope.estimate - 2 * slope.std_error > 0.5
    is_inconclusive = abs(slope.estimate - 0.5) < 2 * slope.std_error and slope.exposure_varies_materially
    is_named_earned = "earn" in column.casefold()
    if can_be_earned and (is_clearly_earned or (is_inconclusive and is_named_earned)):
        warn_of(
            "premium-period-assumed",
            f"{quoted(column)} seems to grow in step with the exposure, so it is taken as the premium earned over each "
            f"row's exposure. Say which it is with {options}.",
        )
        return EXPOSURE
    grows_with_exposure = slope.estimate - 3 * slope.std_error > 0.25
    if is_inconclusive or grows_with_exposure:
        warn_of(
            "premium-period-assumed",
            f"{quoted(column)} is taken as an annual premium, but it may grow with the exposure, as an earned premium "
            f"does. Say which it is with {options}.",
        )
    return YEAR


def _exposure_slope(book: Portfolio) -> _ExposureSlope | None:
    """Regress y = log(current / proposed) on x = log(exposure). Return None for too few rows, or a constant x."""
    (n, sum_x, sum_y), (_, sum_xx, sum_xy), (_, _, sum_yy) = book.rows.total(_cross_products)
    if n < _MIN_REGRESSION_ROWS:
        return None
    s_xx = sum_xx - sum_x * sum_x / n
    s_xy = sum_xy - sum_x * sum_y / n
    s_yy = sum_yy - sum_y * sum_y / n
    if s_xx < _MIN_LOG_EXPOSURE_VARIANCE * n:
        return None
    slope = s_xy / s_xx
    std_error = np.sqrt(max(s_yy / s_xx - slope**2, 0) / (n - 2))
    return _ExposureSlope(slope, std_error, s_xx > _MATERIAL_LOG_EXPOSURE_VARIANCE * n)


def _cross_products(rows: pd.DataFrame) -> Array:
    """Return the 3 x 3 sums of products of 1, log(exposure) and log(current / proposed premium)."""
    usable = rows[(rows["years"] > 0) & (rows["new"] > 0)]
    columns = np.array([np.ones(len(usable)), np.log(usable["years"]), np.log(usable["old"] / usable["new"])])
    return np.asarray(columns @ columns.T)


def on_common_period(book: Portfolio, per: str) -> Portfolio:
    """Return the book with both premiums of each row for the same period.

    That period is a year, unless the row is a tariff cell or its current premium is earned, when it is the row's
    exposure. Rows with a period of 0 are dropped. The rows gain or change these columns:

    - `policies`: 1, or for a tariff cell its policy-years.
    - `size`: that number times the row's weight.
    - `earned_share`: the row's exposure over the period of its premiums.
    """
    return book.map_rows(_convert_rows, book.has_tariff_cells, per == EXPOSURE)


def _convert_rows(rows: pd.DataFrame, are_tariff_cells: bool, is_earned: bool) -> pd.DataFrame:
    """Return one block of `on_common_period`. `is_earned` says that the current premium is for the row's exposure."""
    years = rows["years"].fillna(0.0)
    period = years if are_tariff_cells or is_earned else pd.Series(1.0, rows.index)
    policies = years if are_tariff_cells else 1.0
    converted = rows.assign(
        old=rows["old"] * (1.0 if is_earned else period),
        new=rows["new"] * period,
        earned_share=years / period,
        policies=policies,
        size=rows["weight"] * policies,
    )
    return converted[period > 0]


def warn_of_outlying_premiums(book: Portfolio, column: str) -> None:
    """Warn of rows whose ratio of current to proposed premium is far from the geometric mean of that ratio.

    One placeholder such as 9999999 would pass for most of the book's premium, and make all others seem to pay more.
    """

    def log_ratios(rows: pd.DataFrame) -> Array:
        return np.log((rows["old"] / rows["new"])[rows["new"] > 0].to_numpy())

    total, row_count = book.rows.total(lambda rows: (log_ratios(rows).sum(), len(log_ratios(rows))))

    def count_outliers(rows: pd.DataFrame) -> int:
        return int((np.abs(log_ratios(rows) - total / row_count) > np.log(_OUTLIER_FACTOR)).sum())

    if outlier_count := book.rows.total(count_outliers):
        warn_of(
            "extreme-current-premium",
            f"In {counted(outlier_count, 'row')}, {quoted(column)} is over {_OUTLIER_FACTOR} times or under "
            f"1/{_OUTLIER_FACTOR} of what the other rows would suggest. If that is a placeholder, it distorts every "
            f"rate change. Leave such rows out with {argument('where')}.",
        )
