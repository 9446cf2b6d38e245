"""This module checks whether the latest cover has too few claims, in a book whose tariff has no term for the period.

Such a tariff prices at the average of all the years, so claims that are not yet reported lower every premium.
"""

from collections.abc import Iterator

import numpy as np

from ratefit.arrays import Array, sum_by
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.io.parse.dates import to_years
from ratefit.notices import Notice, notice

_FIRST_YEAR, _YEAR_COUNT = 1950, 150
# The comparison does not allow for the mix of business, so only a large and clear shortfall counts.
_MAX_FREQUENCY_RATIO = 0.85
_CRITICAL_Z = 3.5
_MIN_PREMIUM_ERROR = 0.03
_MIN_SHARE_OF_EARLIER_COVER = 0.2


def sum_by_start_month(checker: BlockChecker, column: str) -> Array:
    """Return the weighted sums, by the month in which cover starts, of e, y, e^2, e y and y^2 for the rows in use.

    Here e is a row's exposure, and y is its number of claims.
    """
    block = checker.block
    days = checker.cells.days(column).values
    rows = np.flatnonzero(block.is_used & ~np.isnan(days))
    # Twelfths of a year are near enough to calendar months, and much quicker to find.
    codes = np.clip(12 * (to_years(days[rows]) - _FIRST_YEAR), 0, 12 * _YEAR_COUNT - 1).astype(np.intp)
    exposure, claims, weight = block.exposure[rows], block.claims[rows], block.weight[rows]
    columns = (exposure, claims, exposure**2, exposure * claims, claims**2)
    return np.array([sum_by(codes, weight * values, 12 * _YEAR_COUNT) for values in columns])


def latest_year_notices(monthly_sums: Array) -> Iterator[Notice]:
    """Yield a notice if the cover that started in the last twelve months has a far lower frequency than the rest."""
    cumulative_exposure = np.cumsum(monthly_sums[0])
    # A few rows with a stray late date must not define the latest year.
    last_month = int(np.searchsorted(cumulative_exposure, 0.995 * cumulative_exposure[-1]))
    earlier, latest = (part.sum(axis=1) for part in np.split(monthly_sums, [max(last_month - 11, 0)], axis=1))
    if earlier[0] < _MIN_SHARE_OF_EARLIER_COVER * cumulative_exposure[-1] or not earlier[1] > 0:
        return
    earlier_frequency, latest_frequency = earlier[1] / earlier[0], latest[1] / latest[0]
    std_error = np.sqrt(
        _frequency_variance(earlier, earlier_frequency) + _frequency_variance(latest, earlier_frequency)
    )
    premium_error = 1 - monthly_sums[1].sum() / cumulative_exposure[-1] / earlier_frequency
    is_clear = earlier_frequency - latest_frequency > _CRITICAL_Z * std_error
    if is_clear and latest_frequency < _MAX_FREQUENCY_RATIO * earlier_frequency and premium_error > _MIN_PREMIUM_ERROR:
        yield notice(
            "immature-claims",
            f"The claim frequency of the cover that started in the latest year is "
            f"{1 - latest_frequency / earlier_frequency:.0%} below that of earlier cover. If its claims are not yet "
            f"all reported, the premiums are about {premium_error:.0%} too low. Leave that year out with `where`, or "
            "develop its claims with `development`. If the cover runs past the last claims, set `until`.",
        )


def _frequency_variance(sums: Array, null_frequency: float) -> float:
    """Return the sandwich variance of a group's frequency, or the Poisson's at `null_frequency` if that is more."""
    exposure, claims, exposure_squares, cross_products, claim_squares = sums.tolist()
    frequency = claims / exposure
    residual_squares = claim_squares - 2 * frequency * cross_products + frequency**2 * exposure_squares
    return float(max(residual_squares, null_frequency * exposure) / exposure**2)
