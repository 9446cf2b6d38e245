"""This module drafts the keys for the rate level: development and trend, with the others as comments to fill in."""

import re
from collections.abc import Iterator

import numpy as np

from ratefit.data.columns.hints import Hint, name_words
from ratefit.drafting.column_stats import has_calendar_year_values
from ratefit.drafting.columns import FileColumn
from ratefit.drafting.roles.claim_dates import ClaimDates
from ratefit.drafting.roles.exposure_columns import ExposureCandidate
from ratefit.drafting.text import yaml_comment, yaml_line
from ratefit.drafting.variables.declare import is_period_of_cover
from ratefit.drafting.variables.leave_out import VariableFilter
from ratefit.errors import RatefitError
from ratefit.io.parse.dates import iso_date
from ratefit.notices import Notice, notice

_REPLACED_BY_TREND = "the period of cover, which the trend replaces"
_TOTAL_PREMIUM_NAME = r"tot|gross|current|annual|earn"
_NOT_PREMIUM_NAME = r"commission|\bipt\b|\btax|technical|quoted|offered|renewal"
_SHORT_TERM = 0.5  # of the median exposure; the premiums of shorter rows show whether they are earned or annual
_MIN_SHORT_ROWS = 10


class RateLevelDraft:
    """The choices that a draft makes for the rate level.

    A trend is drafted only with development, since the immature latest years would otherwise pull it down.

    Attributes:
        develops, trends: Whether the draft has each of these keys.
    """

    def __init__(
        self, dates: ClaimDates, exposure: ExposureCandidate, year: FileColumn | None, variables: VariableFilter
    ) -> None:
        """Choose the keys, and leave the year out of the variables if there is a trend. `year` is that of the join."""
        self._dates = dates
        self._exposure = exposure
        self._variables = variables
        self._has_times = exposure.is_from_dates or year is not None
        panel_period = variables.panel.period if variables.panel else None
        self._periods = [
            column
            for column in variables.rating_variables
            if is_period_of_cover(column, column is panel_period) or (year and column.name == year.name)
        ]
        self.develops = self.trends = self._has_times and dates.as_of is not None
        self._obstacle = dates.doubt
        if self.trends:
            variables.reasons |= dict.fromkeys(self._periods, _REPLACED_BY_TREND)

    def work_around(self, error: RatefitError) -> None:
        """Give up the trend, or else the development too, because estimating it has raised an error."""
        self._obstacle = str(error).splitlines()[0].split("`: ")[-1].rstrip(".")
        self.develops = self.trends
        self.trends = False
        for column in self._periods:
            self._variables.reasons.pop(column, None)

    @property
    def summary(self) -> list[str]:
        """The lines for the terminal, of which there are none without development."""
        if not self.develops or not self._dates.as_of:
            return []
        names = " and ".join(column.name for column in (self._dates.reported, self._dates.booked) if column)
        trend = "estimated" if self.trends else f"none ({self._obstacle})"
        return [f"Development: by {names}, as of {iso_date(self._dates.as_of.day)}.", f"Trend: {trend}."]

    def notices(self) -> Iterator[Notice]:
        """Yield a notice of a date of the extract that is a guess, or of dates that could not be used."""
        if self.develops and self._dates.as_of and self._dates.as_of.is_guess:
            yield notice(
                "as-of-guessed",
                f"The draft takes the claims as they stood on {iso_date(self._dates.as_of.day)}, going by the latest "
                "date in their file. If the extract is of another date, correct `as_of` under `development`.",
            )
        if self._obstacle and not self.trends:
            missing = "trend" if self.develops else "development and no trend"
            yield notice(
                "draft-without-rate-level",
                f"The draft has no {missing}: {self._obstacle}. The premiums may be too low. Correct the data, or "
                "select the figures under `development` and `trend`.",
            )

    def lines(self, has_amount: bool) -> list[str]:
        """Return the lines for the rate level, of which there are none if nothing places the rows in time."""
        years = [column for column in self._periods if has_calendar_year_values(column)]
        if not self._has_times and not years:
            return []
        lines = [
            "",
            yaml_comment("The rate level. Fill in the keys that are commented out, and then run `ratefit indicate`."),
        ]
        if not self._has_times:
            lines.append(_suggestion("period", years[0].name, "the calendar year of each row"))
        if self.develops and self._dates.as_of:
            day, reason, _ = self._dates.as_of
            lines.append(yaml_line("development", {"as_of": iso_date(day)}, reason))
        else:
            factors = {"cost" if has_amount else "claims": {"12": 1, "24": 1}}
            reason = "the date of the extract, and the factors to ultimate by age in months"
            lines.append(_suggestion("development", {"as_of": "DATE", **factors}, reason))
        trends = dict.fromkeys(("frequency", "severity") if has_amount else ("frequency",), "auto")
        if self.trends:
            lines.append(
                yaml_line("trend", trends, "estimated at a constant mix. Or select a yearly rate, such as 0.03")
            )
        else:
            reason = "or select yearly rates, such as 0.03. A trend replaces the year as a rating variable"
            lines.append(_suggestion("trend", trends, reason))
        effective = iso_date(self._dates.as_of.day + 1) if self._dates.as_of else "DATE"
        rates = {"effective": effective, "months_in_force": 12, "term_months": 12}
        lines.append(_suggestion("rates", rates, "when the new rates start, and how long they and a policy last"))
        return [*lines, *self._premium_lines()] if has_amount else lines

    def _premium_lines(self) -> list[str]:
        """Return the commented-out lines for the loadings and the indication."""
        loadings = dict.fromkeys(("claims_handling", "fixed", "variable", "profit"), 0)
        lines = [
            _suggestion("loadings", loadings, "a share of claims; an amount a policy-year; and two shares of premium"),
            yaml_comment("indication:"),
        ]
        premium = self._current_premium()
        if premium is None:
            lines.append(
                _suggestion("annual_premium", "COLUMN", "the premium charged. Or use earned_premium", indent=2)
            )
        elif self._is_earned(premium):
            lines.append(_suggestion("earned_premium", premium.name, "it seems to be for the row's exposure", indent=2))
        else:
            lines.append(_suggestion("annual_premium", premium.name, "it seems to be for a whole year", indent=2))
        return [*lines, _suggestion("rate_changes", {}, "past changes by date, as {2025-01-01: 0.05}", indent=2)]

    def _current_premium(self) -> FileColumn | None:
        """Return the column that is most likely the whole premium that was charged."""
        premiums = [
            column
            for column in self._variables.reasons
            if column.has_hint(Hint.PREMIUM) and column.is_number and not column.has_hint(Hint.SHARE, Hint.PAST)
        ]

        def preference(column: FileColumn) -> tuple[bool, bool, float]:
            words = name_words(column.name)
            is_total = bool(re.search(_TOTAL_PREMIUM_NAME, words))
            return not re.search(_NOT_PREMIUM_NAME, words), is_total, float(np.nansum(column.values))

        return max(premiums, key=preference, default=None)

    def _is_earned(self, premium: FileColumn) -> bool:
        """Return whether short rows have premiums to match their exposure. With few such rows, the name decides."""
        exposure = self._variables.exposure
        is_short = (exposure < _SHORT_TERM * np.median(exposure)) & premium.is_filled
        if is_short.sum() < _MIN_SHORT_ROWS:
            return "earn" in name_words(premium.name)
        premium_ratio = premium.values[is_short].mean() / np.nanmean(premium.values[~is_short])
        return bool(premium_ratio < np.sqrt(exposure[is_short].mean() / exposure[~is_short].mean()))


def _suggestion(key: str, value: object, reason: str, indent: int = 0) -> str:
    return yaml_comment(yaml_line(key, value, reason, indent))
