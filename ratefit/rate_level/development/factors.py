"""This module finds the development factors of each measure, from whichever source the config gives for it."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.config.spec import DevelopmentSpec
from ratefit.data.calendar_time import date_at, end_of
from ratefit.data.roles import ColumnRoles
from ratefit.errors import RatefitError
from ratefit.rate_level.development.chain_ladder import (
    AGE_TOLERANCE_MONTHS,
    Averaging,
    DevelopmentFactors,
    chain_ladder,
    with_mack_errors,
)
from ratefit.rate_level.development.claim_triangles import AccidentYears, ClaimHistories
from ratefit.rate_level.development.triangle import CAPPED_COST, CLAIMS, COST, MEASURE_NAMES, NOT_NIL
from ratefit.rate_level.development.triangle_file import read_triangle

_MIN_SHORT_YEAR_GAP = 1 / 12  # The oldest year is short if it lacks this much of its twelve months.


class Development(NamedTuple):
    """The development of one peril.

    Attributes:
        factors: The factors of each measure that has any of its own.
        from_claims: The measures whose triangles were built from the claims file.
        first_time: The calendar time at which the first cover starts.
    """

    years: AccidentYears
    factors: Mapping[str, DevelopmentFactors]
    from_claims: frozenset[str]
    first_time: float

    @property
    def has_short_first_year(self) -> bool:
        """Whether years that end at the valuation have left only some months of cover in the oldest."""
        return not self.years.is_calendar and (self.first_time - self.years.end) % 1 > _MIN_SHORT_YEAR_GAP

    def source_measure(self, measure: str) -> str:
        """Return the measure whose factors apply: the capped cost follows the cost, and all else the claim count."""
        if measure == CAPPED_COST and measure not in self.factors:
            measure = COST
        return measure if measure in self.factors else CLAIMS

    def developed_share(self, measure: str, year_count: int) -> Array:
        """Return the share of a measure's ultimate that has emerged, for the losses so far of each latest year."""
        factors = self.factors.get(self.source_measure(measure))
        if factors is None:
            return np.ones(year_count)
        ages = self.years.ages(year_count)
        shares = factors.developed_share(ages)
        if factors.triangle is not None and ages[0] < 12:
            shares[0] /= ages[0] / 12  # A triangle's factor also adds the losses of the rest of the year.
        return shares


def supplied_factors(spec: DevelopmentSpec, as_of: str, has_amount: bool) -> dict[str, DevelopmentFactors]:
    """Return the factors that the config selects, and those of the triangles in its files."""
    factors = {measure: DevelopmentFactors.from_selection(selected) for measure, selected in spec.factors.items()}
    for measure, file in spec.triangles.items():
        triangle = read_triangle(file, measure, as_of)
        factors[measure] = chain_ladder(triangle, _averaging(spec, measure, has_amount), f"The triangle in {file.path}")
    return factors


def _averaging(spec: DevelopmentSpec, measure: str, has_amount: bool) -> Averaging:
    """Return the choices for one measure. The tail is the cost's, since claims are reported long before they settle."""
    return Averaging(spec.average, spec.latest, spec.tail if measure in (COST, CAPPED_COST) or not has_amount else None)


def with_errors(development: Development, spec: DevelopmentSpec) -> Development:
    """Return the development with Mack's errors for each triangle. Those that are laid out alike are done together."""
    measures_by_layout = defaultdict(list)
    for measure, factors in development.factors.items():
        if factors.triangle is not None:
            measures_by_layout[factors.triangle.values.shape, factors.triangle.latest_columns[-1]].append(measure)
    finished = dict(development.factors)
    for measures in measures_by_layout.values():
        is_short = development.has_short_first_year and measures[0] in development.from_claims
        averaging = Averaging(spec.average, spec.latest, spec.tail, is_short)
        finished |= zip(measures, with_mack_errors([finished[measure] for measure in measures], averaging), strict=True)
    return development._replace(factors=finished)


def accident_years(supplied: Mapping[str, DevelopmentFactors], as_of: str, last_time: float) -> AccidentYears:
    """Return the years by which to develop, given the calendar time at which the exposure ends.

    They are calendar years if the last of those is complete, or if the supplied factors have its age. Otherwise they
    end at `as_of`, so that the latest is as long as the others.
    """
    valuation = end_of(as_of)
    calendar_years = AccidentYears(float(np.ceil(last_time - 1e-9)), valuation)
    youngest_age = calendar_years.ages(1)[0]
    is_supplied = bool(supplied) and all(factors.has_age(youngest_age) for factors in supplied.values())
    years = calendar_years if youngest_age >= 12 or is_supplied else AccidentYears(valuation, valuation)
    for measure, factors in supplied.items():
        if factors.ages[0] > years.ages(1)[0] + AGE_TOLERANCE_MONTHS:
            raise RatefitError(
                f"The development factors of the {MEASURE_NAMES[measure]} start at {factors.ages[0]:g} months, but on "
                f"{as_of} the latest year of losses is {years.ages(1)[0]:.3g} months old.\nAdd a factor for that age, "
                f"check `as_of`, or leave out the cover from {date_at(valuation + 1 - factors.ages[0] / 12)} on."
            )
    return years


def measures_to_build(
    supplied: Mapping[str, DevelopmentFactors], roles: ColumnRoles, has_booking_dates: bool
) -> list[str]:
    """Return the measures that are not supplied, and that the dates in the claims file can give a triangle for."""
    join = roles.join
    if not join or not join.date or not (join.reported or has_booking_dates):
        return []
    measures = [] if CLAIMS in supplied else [CLAIMS]
    if roles.amount and COST not in supplied and (has_booking_dates or measures):
        measures.append(COST)
        if has_booking_dates and CLAIMS not in supplied:
            measures.append(NOT_NIL)
    return measures


def with_built_factors(
    development: Development,
    measure: str,
    histories: ClaimHistories,
    caps: Array | None,
    spec: DevelopmentSpec,
    has_amount: bool,
) -> Development:
    """Return the development with the chain-ladder factors of one more measure, from the claims file."""
    triangle = histories.triangle(measure, caps, development.years)
    if measure == NOT_NIL and np.array_equal(
        triangle.values, histories.triangle(CLAIMS, None, development.years).values, equal_nan=True
    ):
        return development  # No claim has ever been nil.
    name = f"The claims file's triangle of the {MEASURE_NAMES[measure]}"
    # A short year is less mature than a whole one. That hardly moves a volume-weighted average, which keeps it.
    skips_first_year = development.has_short_first_year and spec.average != "volume"
    averaging = _averaging(spec, measure, has_amount)._replace(skips_first_year=skips_first_year)
    factors = chain_ladder(triangle, averaging, name)
    return development._replace(
        factors={**development.factors, measure: factors}, from_claims=development.from_claims | {measure}
    )
