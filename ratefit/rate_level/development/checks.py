"""This module gives notices of development that is incomplete, or that does not suit the claims it is applied to."""

from collections.abc import Iterator

import numpy as np

from ratefit.arrays import Array
from ratefit.config.spec import DevelopmentSpec
from ratefit.data.calendar_time import date_ending_at, date_of_midday
from ratefit.data.roles import ColumnRoles
from ratefit.notices import Notice, notice
from ratefit.rate_level.development.chain_ladder import DevelopmentFactors
from ratefit.rate_level.development.claim_triangles import MAX_VALUATION_GAP, ClaimHistories
from ratefit.rate_level.development.factors import Development
from ratefit.rate_level.development.triangle import CLAIMS, COST, MEASURE_NAMES, Triangle

_MAX_LAST_LINK = 0.01  # Claims that still grow by more than this share at a triangle's last age have a tail.
# A triangle's cell and the book's losses are the same, are similar, or differ, by these relative gaps.
_SAME_COST, _SIMILAR_COST, _OTHER_COST = 0.01, 0.1, 0.15
_MIN_SHARE_OF_EXPECTED = 0.6  # Cover with under this share of its expected claims is missing some.
_MIN_EXPECTED_CLAIMS = 50  # With fewer, such a shortfall could be chance.


def development_notices(
    development: Development, spec: DevelopmentSpec, roles: ColumnRoles, shows_cost_changes: bool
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
        COST in development.from_claims and not shows_cost_changes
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


def supplied_triangle_notices(
    triangle: Triangle, valuation: float, daily_cost: tuple[Array, Array]
) -> Iterator[Notice]:
    """Yield a notice if a triangle of the cost seems to be this book's own, but at another date or on another basis.

    A triangle of another book, such as the market's, has other totals and gets no notice.
    """
    times, cost = daily_cost
    book = np.array([cost[times.astype(int) == year].sum() for year in triangle.years])
    in_both = (book > 0) & (triangle.latest > 0)
    if in_both.sum() < 2:
        return
    years, book, latest = triangle.years[in_both], book[in_both], triangle.latest[in_both]
    gaps = np.abs(latest / book - 1)
    valued = triangle.valuation
    if abs(valued - valuation) > MAX_VALUATION_GAP:
        if (gaps < _SAME_COST).all():
            is_later = valued > valuation
            yield notice(
                "as-of-differs",
                f"The losses equal the triangle's latest diagonal, which is valued on {date_ending_at(valued)}. "
                f"They are developed as if they were {'younger' if is_later else 'older'} than that, so the premiums "
                f"are too {'high' if is_later else 'low'}. Give that date as `as_of` under `development`.",
            )
    elif gaps[0] < _SIMILAR_COST and gaps[-1] > _OTHER_COST:
        yield notice(
            "triangle-differs",
            f"The triangle agrees with the losses of {years[0]}, but has {latest[-1]:,.0f} for {years[-1]}, where the "
            f"losses are {book[-1]:,.0f}. Check that both are paid, or both incurred. The factors of one do not suit "
            "the other.",
        )


def late_start_notices(histories: ClaimHistories, daily_exposure: tuple[Array, Array]) -> Iterator[Notice]:
    """Yield a notice if the cover from before the file's first booking has far too few claims."""
    times, exposure = daily_exposure
    start = histories.first_booking_time
    early_claims = histories.claims_before(start)
    early_exposure, later_exposure = exposure[times < start].sum(), exposure[times >= start].sum()
    expected = (histories.claim_count - early_claims) * early_exposure / later_exposure if later_exposure else 0.0
    if expected > _MIN_EXPECTED_CLAIMS and early_claims < _MIN_SHARE_OF_EXPECTED * expected:
        first_day = date_of_midday(start)
        yield notice(
            "bookings-start-late",
            f"The claims file has no booking before {first_day}, and the cover up to then has {early_claims:,.0f} "
            f"claims where about {expected:,.0f} are expected. If the file was cut at that date, the premiums and any "
            "estimated trend are wrong. Extract the claims by their date of loss, or leave out the earlier cover with "
            "`where`.",
        )
