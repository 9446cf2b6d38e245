"""Check the rate level at which a tariff with a period variable, such as the year, prices the policies that it sells.

Every policy that is sold is of a later period than the fit saw. Its rate level is that of the variable's `price_at`, of
its `unseen` level, or of the end of its curve. The claims of the latest year are often not yet all reported or fully
reserved, and that level is then too low.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit.analysis.diagnostics.ratio_sums import compare_groups, ratio_sums
from ratefit.arrays import Array, sum_by
from ratefit.data.columns.hints import Hint, is_cover_period, suggests
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.errors import quoted
from ratefit.notices import Notice, notice
from ratefit.tariff.fitted import FittedTariff
from ratefit.terms.base import Term
from ratefit.values import parse_number

LATEST_YEAR, YEAR_BEFORE, EARLIER_YEARS, NO_YEAR = range(4)  # the groups of records that are compared
MAX_LATER_YEAR_CHANGE = 0.02  # The level that is sold may differ from the average by this share without a notice.

# The latest year looks immature if its A/E is below some share of earlier years', by some number of standard errors.
_SHORTFALL_TESTS = ((0.92, 3.3), (0.8, 2.7))
_YEARS_TO_MATURE = 2  # The claims of a year that lies this far before the latest are taken to be complete.
_CHANGE_CRITICAL_Z = 2.5  # A later year's rate level is significantly unusual beyond this many standard errors.
_LARGE_CHANGE = 0.1  # A rate level that is this share from the average gets a notice even if it may be chance.
_FIRST_YEAR, _LAST_YEAR = 1900, 2100
_MAX_YEARS_OF_EXPERIENCE = 12
_MAX_PERIODS = 500
_PERIOD_LABEL = re.compile(r"[A-Za-z]{0,3} ?(?P<year>(19|20)\d\d)(/(\d\d){1,2}|[- ]?Q(?P<quarter>[1-4]))?")


class PeriodVariable(NamedTuple):
    """A variable that gives the period of cover.

    Attributes:
        level_years: The year in which each level starts, or None if the variable is continuous.
        earliest: The first year or date of the fitted data.
        latest: The last year or date of the fitted data.
        sold_value: The encoded value at which a later period is priced, or None if it has no rate.
    """

    term: Term
    level_years: Array | None
    earliest: float
    latest: float
    sold_value: float | None

    @property
    def is_short(self) -> bool:
        """Whether the values span no more years than a book's experience does, unlike years of birth or of building."""
        return 1 <= self.latest - self.earliest <= _MAX_YEARS_OF_EXPERIENCE

    @property
    def sold_year(self) -> float | None:
        if self.sold_value is None or self.level_years is None:
            return self.sold_value
        return float(self.level_years[int(self.sold_value)])

    def years(self, records: Records) -> Array:
        encoded = records.covariates.column(self.term.name)
        return encoded if self.level_years is None else self.level_years[encoded]

    def as_sold(self, records: Records) -> Records:
        """Return the records as if all were of a later period, or of the latest if a later one has no rate."""
        value = self.sold_value
        if value is None and self.level_years is not None:
            value = int(np.nanargmax(self.level_years))
        assert value is not None
        return replace(records, covariates=records.covariates.with_fixed_values({self.term.name: value}))


def period_variables(tariff: FittedTariff) -> Iterator[PeriodVariable]:
    """Yield the variables of a tariff that give the period of cover, by their name or by their few calendar years."""
    for name, term in tariff.variables.items():
        period = _read_period(term)
        if period is None:
            continue
        column = term.column
        if not _FIRST_YEAR < period.latest < _LAST_YEAR:
            # The periods may be numbered, as 1 to 5 or as 20 to 24.
            is_declared = bool(term.unseen or term.price_at is not None)
            is_period = (is_declared or period.is_short) and suggests(column, Hint.YEAR) and is_cover_period(column)
        elif term.dated:
            is_used_as_period = term.price_at is not None or is_cover_period(name)
            is_period = is_cover_period(column) or (is_used_as_period and not suggests(column, Hint.ORIGIN))
        else:
            has_other_meaning = suggests(column, Hint.ORIGIN, Hint.NOT_TIME, Hint.PAST, Hint.CODE)
            is_period = is_cover_period(column) or (period.is_short and not has_other_meaning)
        if is_period:
            yield period


def _read_period(term: Term) -> PeriodVariable | None:
    """Return a term as if it were a period, or None if its levels cannot be read as years or numbers."""
    level_years = None
    sold_value = term.control_value
    if term.curve:
        earliest, latest = term.curve.low, term.curve.high
        if sold_value is None:
            sold_value = latest + 1.0
    elif term.cuts:
        assert term.low is not None and term.high is not None
        level_years = np.array([*map(_as_year, (term.low, *term.cuts)), np.nan])[: len(term.levels)]
        earliest, latest = _as_year(term.low), _as_year(term.high)
        if sold_value is None:
            sold_value = len(term.cuts)
    else:
        if len(term.levels) > _MAX_PERIODS:
            return None
        level_years = np.array(list(map(_year_of_label, term.levels)))
        if np.isnan(level_years).sum() > 1 or np.isnan(level_years).all():
            return None
        earliest, latest = float(np.nanmin(level_years)), float(np.nanmax(level_years))
        if sold_value is None and term.unseen:
            sold_value = term.level_codes[term.unseen]
    return PeriodVariable(term, level_years, earliest, latest, sold_value)


def _as_year(number: float) -> float:
    """Return a month that is written as 202403 as a year with decimals, and any other number as it is."""
    year, month = divmod(number, 100)
    return year + (min(month, 12) - 1) / 12 if _FIRST_YEAR < year < _LAST_YEAR else number


def _year_of_label(label: str) -> float:
    """Return the year in a label such as 2024, FY2024, 2024/25 or 2024Q3, any other number as it is, or else NaN."""
    if match := _PERIOD_LABEL.fullmatch(label):
        return int(match["year"]) + (int(match["quarter"] or 1) - 1) / 4
    return _as_year(parse_number(label))


def year_groups(years: Array, latest: float) -> Array:
    """Return whether each record is of the latest year, the year before, an earlier one, or has no year."""
    age = np.floor(latest - years + 1e-9)
    return np.where(np.isnan(age), NO_YEAR, np.clip(age, LATEST_YEAR, EARLIER_YEARS)).astype(np.intp)


def year_sums(groups: Array, weight: Array, claims: Array, actual: Array, expected: Array) -> Array:
    """Return the weighted sums that `latest_year_shortfall` needs for each of the `year_groups`."""
    return ratio_sums(groups, NO_YEAR + 1, weight, claims, actual, expected)


def latest_year_shortfall(sums: Array) -> float | None:
    """Return the latest year's A/E over that of earlier years if it is significantly low, and otherwise None.

    It is compared with the year before, and with all earlier years. `sums` come from `year_sums`.
    """
    for earlier in (sums[:, YEAR_BEFORE:NO_YEAR].sum(axis=1), sums[:, YEAR_BEFORE]):
        ratio, z = compare_groups(sums[:, LATEST_YEAR], earlier)
        if any(ratio < max_ratio and z < -critical_z for max_ratio, critical_z in _SHORTFALL_TESTS):
            return ratio
    return None


def period_notices(tariff: FittedTariff, policies: Dataset, cap: float | None) -> Iterator[Notice]:
    """Yield a notice for each period whose latest year looks immature, or whose later years are priced unusually."""
    for period in period_variables(tariff):
        claim_sums, cost_sums, premiums = policies.blocks.total(_period_sums, tariff, period, cap)
        measure, shortfall = "cost", latest_year_shortfall(cost_sums) if tariff.cost else None
        if shortfall is None:
            measure, shortfall = "claim frequency", latest_year_shortfall(claim_sums)
        sold_year = period.sold_year
        is_sold_at_mature_level = sold_year is not None and sold_year <= period.latest - _YEARS_TO_MATURE
        if shortfall is not None and not is_sold_at_mature_level:
            yield _immature_claims_notice(period, measure, shortfall)
        elif period.term.forms_classes and period.term.price_at is None and is_cover_period(period.term.column):
            change = premiums[0] / premiums[1] - 1
            is_material = abs(change) > _LARGE_CHANGE or _latest_year_differs(cost_sums)
            yield from _later_period_notices(period, change if is_material else 0.0)


def _latest_year_differs(sums: Array) -> bool:
    """Return whether the latest year's A/E differs significantly from that of all earlier years, given `year_sums`."""
    _ratio, z = compare_groups(sums[:, LATEST_YEAR], sums[:, YEAR_BEFORE:NO_YEAR].sum(axis=1))
    return abs(z) > _CHANGE_CRITICAL_Z


def _period_sums(
    records: Records, tariff: FittedTariff, period: PeriodVariable, cap: float | None
) -> tuple[Array, Array, Array]:
    """Return a block's `year_sums` of claims and of capped cost, and its total premium as sold and as observed."""

    def expected_claims_and_cost(priced: Records) -> tuple[Array, Array]:
        claims = np.nan_to_num(tariff.expected(priced)) * records.exposure
        return claims, claims * np.nan_to_num(tariff.cost.severity.expected(priced)) if tariff.cost else claims

    expected_claims, expected_cost = expected_claims_and_cost(period.as_sold(records))
    amounts = records.claim_amounts
    cost = sum_by(amounts.row, amounts.capped(cap), len(records)) if amounts else records.response
    groups = year_groups(period.years(records), period.latest)
    return (
        year_sums(groups, records.weight, records.response, records.response, expected_claims),
        year_sums(groups, records.weight, records.response, cost, expected_cost),
        np.array([expected_cost, expected_claims_and_cost(records)[1]]) @ records.weight,
    )


def _immature_claims_notice(period: PeriodVariable, measure: str, shortfall: float) -> Notice:
    sold_year = period.sold_year
    if sold_year is None:
        consequence = "a policy that is priced as of that year is undercharged"
    elif sold_year > period.latest - 1:
        consequence = "later policies are undercharged, as their rate level rests on that year"
    else:
        consequence = "those of the year before, whose rate level later policies take, may not be complete either"
    return notice(
        "immature-claims",
        f"The {measure} of the latest year of {quoted(period.term.name)} is {1 - shortfall:.0%} below that of earlier "
        f"years, at the same mix of business. If its claims are not yet all reported or fully reserved, {consequence}. "
        "Develop the claims to ultimate with `development`, or name a year that is complete under `price_at`.",
    )


def _later_period_notices(period: PeriodVariable, change: float) -> Iterator[Notice]:
    """Yield a notice if a year factor has no rate for a later year, or one that is `change` away from the average."""
    term = period.term
    if not term.unseen:
        yield notice(
            "later-period",
            f"A policy of a later {quoted(term.name)} has no rate. Make that a control variable, with `price_at`.",
        )
    elif abs(change) > MAX_LATER_YEAR_CHANGE:
        yield notice(
            "later-period",
            f"A policy of a later {quoted(term.name)} takes the rate of {term.unseen}, which is about "
            f"{abs(change):.0%} {'above' if change > 0 else 'below'} the average rate of the fitted book. "
            "`price_at` would show the rate level that is sold.",
        )
