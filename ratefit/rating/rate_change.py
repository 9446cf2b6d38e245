"""This module scales the proposed premiums to a target total, with an optional limit on each policy's rate change.

Under a limit L, a policy pays

    min(max(scale x proposed, (1 - L) x current), (1 + L) x current)

The total of these does not decrease as the scale rises, so Brent's method finds the scale that meets the target.
"""

import numpy as np
import pandas as pd

from ratefit.datasets.portfolio import Portfolio
from ratefit.errors import RatefitError
from ratefit.wording import argument

_MAX_LOG_SCALE = 60.0  # the search runs this far to each side of the unlimited scale, where every policy is at a limit
_TOTAL_TOLERANCE = 1e-13  # relative to the target


def apply_rate_change(book: Portfolio, scale: float, limit: float | None = None) -> Portfolio:
    """Return the book with the proposed premium `new` scaled and limited.

    The rows gain the column `change`, where 0.1 is a rise of 10%, and the column `at_limit`, which is 1 where the limit
    holds back a rise, -1 where it holds back a fall, and otherwise 0.
    """
    return book.map_rows(_scale_and_limit, scale, limit)


def _scale_and_limit(rows: pd.DataFrame, scale: float, limit: float | None) -> pd.DataFrame:
    unlimited_change = (scale * rows["new"] / rows["old"] - 1).to_numpy()
    change = unlimited_change if limit is None else np.clip(unlimited_change, -limit, limit)
    return rows.assign(new=rows["old"] * (1 + change), change=change, at_limit=np.sign(unlimited_change - change))


def solve_scale(
    book: Portfolio,
    current_total: float,
    proposed_total: float,
    target: float,
    limit: float | None,
    level_argument: str | None,
) -> float:
    """Return the factor on the proposed premiums at which, after any limit, they add up to the target.

    `level_argument` names the option that set the target, or is None if the target is the current total.
    """
    if not proposed_total > 0:
        raise RatefitError("The proposed tariff charges nothing for these rows. Check that they have some cover.")
    if limit is None:
        return target / proposed_total

    def relative_error(log_scale: float) -> float:
        limited = apply_rate_change(book, np.exp(log_scale) * target / proposed_total, limit)
        return float(limited.weighted_totals("new")[0] / target - 1)

    if abs(relative_error(0.0)) < _TOTAL_TOLERANCE:
        return target / proposed_total
    lowest_error = relative_error(-_MAX_LOG_SCALE)
    highest_error = relative_error(_MAX_LOG_SCALE)
    if not (lowest_error <= _TOTAL_TOLERANCE and highest_error >= -_TOTAL_TOLERANCE):
        lowest_change = (1 + lowest_error) * target / current_total - 1
        highest_change = (1 + highest_error) * target / current_total - 1
        advice = f"Raise the limit, or leave out {argument(level_argument)}." if level_argument else "Raise the limit."
        raise RatefitError(
            f"{argument('limit', limit)} cannot keep the total of {target:,.2f}, which is "
            f"{target / current_total - 1:+.1%} on the current premiums. Within that limit, the total can change only "
            f"by {lowest_change:+.1%} to {highest_change:+.1%}.\n{advice}"
        )
    if lowest_error >= 0:
        log_scale = -_MAX_LOG_SCALE
    elif highest_error <= 0:
        log_scale = _MAX_LOG_SCALE
    else:
        from scipy.optimize import brentq

        log_scale = brentq(relative_error, -_MAX_LOG_SCALE, _MAX_LOG_SCALE, xtol=1e-14)
    return float(np.exp(log_scale) * target / proposed_total)
