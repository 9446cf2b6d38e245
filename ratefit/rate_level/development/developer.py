"""A `Developer` gives a book's development pattern under any severity trend, and the error that it leaves."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ratefit.arrays import Array, sum_by
from ratefit.config.spec import DevelopmentSpec
from ratefit.data.columns.hints import name_words
from ratefit.data.projection import DevelopmentPattern, Trend
from ratefit.data.roles import ColumnRoles
from ratefit.errors import RatefitError
from ratefit.notices import Notice
from ratefit.rate_level.development import checks, factors
from ratefit.rate_level.development.chain_ladder import AGE_TOLERANCE_MONTHS, DevelopmentFactors
from ratefit.rate_level.development.claim_triangles import ClaimHistories
from ratefit.rate_level.development.pattern import development_pattern
from ratefit.rate_level.development.triangle import CAPPED_COST, CLAIMS, COST
from ratefit.rate_level.pooled_records import PooledRecords


class Developer:
    """The development of one peril. The capped cost's depends on the trend, since the cap is on trended amounts.

    Attributes:
        development: The factors under the last trend that `pattern` was given.
    """

    def __init__(
        self,
        spec: DevelopmentSpec,
        roles: ColumnRoles,
        supplied: Mapping[str, DevelopmentFactors],
        records: PooledRecords,
        claims_file: tuple[pd.DataFrame, pd.DataFrame] | None,
        *,
        has_booking_dates: bool,
    ) -> None:
        """Build the triangles that are not `supplied`. `claims_file` has the claims and their bookings."""
        assert roles.as_of is not None
        self._spec = spec
        self._roles = roles
        self._records = records
        self._has_booking_dates = has_booking_dates
        self._daily_exposure = records.daily_exposure()
        self._histories: ClaimHistories | None = None
        self._pattern_notices: list[Notice] = []
        years = factors.accident_years(supplied, roles.as_of, records.last_time)
        self.development = factors.Development(years, supplied, frozenset(), records.first_time)
        if measures := factors.measures_to_build(supplied, roles, has_booking_dates):
            assert records.amounts is not None and claims_file is not None
            self._histories = ClaimHistories(records.amounts, *claims_file)
            for measure in measures:
                self._build(measure, None)
        self._builds_capped_cost = COST in measures and CAPPED_COST not in supplied
        if spec.tail is not None and (COST if roles.amount else CLAIMS) not in self.development.factors:
            raise RatefitError(
                "`tail` under `development` extends a triangle, and there is none.\nGive a `triangle`, or name the "
                "dates under `claims`, or select factors to ultimate that include the tail."
            )

    def _build(self, measure: str, caps: Array | None) -> None:
        assert self._histories is not None
        self.development = factors.with_built_factors(
            self.development, measure, self._histories, caps, self._spec, bool(self._roles.amount)
        )

    def pattern(self, cap: float | None, severity: Trend, loss_time: float) -> DevelopmentPattern:
        """Return the pattern when the cap applies to amounts that are trended to `loss_time`."""
        caps = None
        if cap and self._histories and self._builds_capped_cost:
            caps = cap / severity.factor(self._histories.booking_loss_times, loss_time)
            self._build(CAPPED_COST, caps)
        has_dated_cover = self._roles.timing is not None and self._roles.timing.period is None
        pattern, self._pattern_notices = development_pattern(
            self.development, self._histories, caps, self._daily_exposure, has_dated_cover=has_dated_cover
        )
        return pattern

    def add_errors(self) -> None:
        """Give the factors Mack's errors. That is slow, so it waits until the trend is settled."""
        self.development = factors.with_errors(self.development, self._spec)

    @property
    def notices(self) -> list[Notice]:
        development, histories = self.development, self._histories
        notices = list(checks.development_notices(development, self._spec, self._roles, self._shows_cost_changes))
        cost = development.factors.get(COST)
        if cost and cost.triangle and COST not in development.from_claims:
            valuation = development.years.valuation
            notices += checks.supplied_triangle_notices(cost.triangle, valuation, self._records.daily_cost())
        if histories and self._has_booking_dates:
            notices += checks.late_start_notices(histories, self._daily_exposure)
        return [*notices, *self._pattern_notices]

    @property
    def _shows_cost_changes(self) -> bool:
        """Whether the claims file dates the changes in cost. It does not if `booked` is only the date of report."""
        join = self._roles.join
        if not (self._has_booking_dates and self._histories and join):
            return False
        names_report = bool(join.reported or re.search(r"report|notif", name_words(join.booked or "")))
        return not (names_report and self._histories.is_booked_when_reported)

    def level_variance(self, loss_time: float, *, is_trend_estimated: bool) -> float:
        """Return what the errors of the link ratios add to the variance of the log level, by the delta method.

        A link ratio moves every year that has still to pass it. A year counts by its share of the developed exposure,
        and also by its leverage on an estimated trend. Mack's process error is left out, because the premium is an
        expected cost, and the randomness of the claims is already in the models' own errors.
        """
        development = self.development
        measure_factors = development.factors.get(development.source_measure(COST))
        if measure_factors is None:
            return 0.0
        times, exposure = self._daily_exposure
        year = development.years.period(times)
        year_count = int(year.max()) + 1
        weight = exposure * development.developed_share(CLAIMS, year_count)[year]
        weight /= weight.sum()
        if is_trend_estimated:
            mean_time = weight @ times
            weight = weight * (1 + (loss_time - mean_time) * (times - mean_time) / (weight @ (times - mean_time) ** 2))
        next_ages = np.append(measure_factors.ages[1:], np.inf)
        has_to_pass = development.years.ages(year_count) < next_ages[:, None] - AGE_TOLERANCE_MONTHS
        sensitivity = has_to_pass @ sum_by(year, weight, year_count)
        return float(((sensitivity * measure_factors.link_errors) ** 2).sum())
