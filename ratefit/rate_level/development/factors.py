"""This module finds the development factors of each measure, from whichever source the config gives for it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.config.spec import DevelopmentSpec
from ratefit.data.calendar_time import date_at, end_of
from ratefit.data.roles import ColumnRoles
from ratefit.errors import RatefitError
from ratefit.notices import Notice, notice
from ratefit.rate_level.development.chain_ladder import (
    AGE_TOLERANCE_MONTHS,
    Averaging,
    DevelopmentFactors,
    chain_ladder,
    with_mack_errors,
)
from ratefit.rate_level.development.claim_triangles import AccidentYears, ClaimHistories
from ratefit.rate_level.development.triangle import CAPPED_COST, CLAIMS, COST, NOT_NIL
from ratefit.rate_level.development.triangle_file import read_triangle

MEASURE_NAMES = {CLAIMS: "claim count", COST: "cost", CAPPED_COST: "capped cost", NOT_NIL: "claims with a cost"}
_MAX_LAST_LINK = 0.01  # Claims that still grow by more than this share at a triangle's last age have a tail.


class Development(NamedTuple):
    """The development of one peril.

    Attributes:
        factors: The factors of each measure that has any of its own.
        from_claims: The measures whose triangles were built from the claims file.
    """

    years: AccidentYears
    factors: Mapping[str, DevelopmentFactors]
    from_claims: frozenset[str]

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


def supplied_factors(spec: DevelopmentSpec, has_amount: bool) -> dict[str, DevelopmentFactors]:
    """Return the factors that the config selects, and those of the triangles in its files."""
    factors = {measure: DevelopmentFactors.from_selection(selected) for measure, selected in spec.factors.items()}
    for measure, file in spec.triangles.items():
        triangle = read_triangle(file, measure)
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
    averaging = Averaging(spec.average, spec.latest, spec.tail)
    finished = dict(development.factors)
    for measures in measures_by_layout.values():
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
    factors = chain_ladder(triangle, _averaging(spec, measure, has_amount), name)
    return development._replace(
        factors={**development.factors, measure: factors}, from_claims=development.from_claims | {measure}
    )


def development_notices(
    development: Development, spec: DevelopmentSpec, roles: ColumnRoles, has_booking_dates: bool
) -> Iterator[Notice]:
    """Yield a notice for each reason why the claims may not be developed all the way to ultimate."""
    if not development.factors:
        yield notice(
            "nothing-to-develop",
            "The claims are taken as fully developed, because nothing shows how they develop. If recent claims are "
            "incomplete, the premiums are too low. Name the dates `reported` and `booked` under `claims`, or give a "
            "`triangle` or factors under `development`.",
        )
        return
    if (roles.amount and COST not in development.factors) or (
        COST in development.from_claims and not has_booking_dates
    ):
        yield notice(
            "reserves-not-developed",
            "The development allows for claims that are reported late, but not for changes in the cost of those that "
            "are known. If open claims are under-reserved, the premiums are too low. Give transactions or valuations "
            "with their dates under `booked`, or give a `triangle` or `cost` factors under `development`.",
        )
    measure = COST if COST in development.factors else CLAIMS
    factors = development.factors.get(measure)
    if factors is not None and factors.triangle is not None and spec.tail is None:
        yield from _tail_notices(measure, factors)
    if factors is not None and factors.triangle is None and development.years.ages(1)[0] < 12:
        yield from _part_year_notices(factors, development.years.ages(1)[0])


def _tail_notices(measure: str, factors: DevelopmentFactors) -> Iterator[Notice]:
    """Yield a notice if the last link ratio is far from 1, on the same side as the one before it."""
    last_steps = factors.link_ratios[:-1][-2:] - 1
    if abs(last_steps[-1]) > _MAX_LAST_LINK and last_steps[0] * last_steps[-1] > 0:
        rises = last_steps[-1] > 0
        yield notice(
            "history-too-short",
            f"The history is too short to show the tail: the {MEASURE_NAMES[measure]} still "
            f"{'rises' if rises else 'falls'} by {abs(last_steps[-1]):.1%} from {factors.ages[-2]:.3g} to "
            f"{factors.ages[-1]:.3g} months, where the triangle ends. No later development is allowed for, so the "
            f"premiums are likely to be too {'low' if rises else 'high'}. Select a `tail` under `development`, as a "
            "factor or as `exponential`, or add older years.",
        )


def _part_year_notices(factors: DevelopmentFactors, age: float) -> Iterator[Notice]:
    """Yield a notice if the selected factor of a part year is large enough to include the rest of that year."""
    share, share_a_year_later = factors.developed_share(np.array([age, age + 12]))
    if share <= share_a_year_later * age / 12:
        yield notice(
            "factor-includes-unearned",
            f"The selected factor of {1 / share:.3g} at {age:.3g} months may include the losses of the rest of the "
            "year, as a triangle's factor does. The exposure ends at the valuation, so the premiums would then be too "
            f"high. In that case, multiply that factor by {age / 12:.3g}.",
        )
