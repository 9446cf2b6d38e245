"""Check that claims grow in proportion to the time on risk, as the offset of every frequency model assumes."""

from collections.abc import Iterator

import numpy as np

from ratefit.analysis.diagnostics.fitted_claims import FittedClaims
from ratefit.arrays import Array
from ratefit.data.roles import ColumnRoles
from ratefit.errors import quoted
from ratefit.notices import Notice, notice
from ratefit.parallel.partitions import Partitions

_BINS_PER_YEAR = 20
_MAX_YEARS = 3  # A longer exposure is a size, such as that of a tariff cell or a payroll, and not one term of cover.
_MAX_SHARE_OF_SIZES = 0.05  # of the expected claims; with more, the check does not apply
_CRITICAL_Z = 4.0
_MIN_PREMIUM_ERROR = 0.05


def time_on_risk_notices(blocks: Partitions[FittedClaims], roles: ColumnRoles) -> Iterator[Notice]:
    """Yield a notice if the longer terms have a materially and significantly different A/E from the shorter ones.

    The longer terms are those with at least half of the expected claims. A premium is for a whole year, so their A/E is
    the error of the rate level.
    """
    # Without a policy number, a reversal may shorten another policy's row, so the rows' terms mean nothing.
    if not roles.exposure_columns or (roles.nets_reversals and not roles.risk_columns):
        return
    sums = blocks.total(_sums_by_term, roles.exposure_per_year)
    expected = sums[1]
    if expected[-1] > _MAX_SHARE_OF_SIZES * expected.sum():
        return
    first_long_bin = int(np.searchsorted(np.cumsum(expected), expected.sum() / 2))
    short, long = sums[:, :first_long_bin].sum(axis=1), sums[:, first_long_bin:].sum(axis=1)
    if not short[1] > 0:
        return
    short_ae, long_ae = short[0] / short[1], long[0] / long[1]
    std_error = np.sqrt(short[2] / short[1] ** 2 + long[2] / long[1] ** 2)
    if abs(short_ae - long_ae) < _CRITICAL_Z * std_error or abs(long_ae - 1) < _MIN_PREMIUM_ERROR:
        return
    advice = "If policies end early because of a claim, the rates may be right."
    if isinstance(roles.exposure, str):
        advice += (
            f" Otherwise add a control variable to `mean`, declared as `term: {{column: {quoted(roles.exposure)}, "
            f"transform: log, price_at: {roles.exposure_per_year:g}}}`."
        )
    yield notice(
        "claims-not-proportional",
        f"Claims are not proportional to exposure: the A/E is {short_ae:.0%} for terms under "
        f"{(first_long_bin - 0.5) / _BINS_PER_YEAR:.2g} years, and {long_ae:.0%} for longer ones. The premium for a "
        f"whole year may be too {'high' if long_ae < 1 else 'low'}, most of all where short terms are common. {advice}",
    )


def _sums_by_term(block: FittedClaims, exposure_per_year: float) -> Array:
    """Return a block's sums by its exposure, rounded to a twentieth of a year. The last bin has all longer ones."""
    last_bin = _MAX_YEARS * _BINS_PER_YEAR + 1
    bins = np.minimum(np.rint(block.records.exposure * (_BINS_PER_YEAR / exposure_per_year)), last_bin)
    return block.sums_by(bins.astype(np.intp), last_bin + 1)
