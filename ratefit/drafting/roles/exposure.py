"""Which column is the time on risk, and in what unit. Or which counts the records that a row stands for."""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.checks.column_roles import ExposureProfile, unit_in_name
from ratefit.data.columns.hints import Hint
from ratefit.drafting.column_stats import (
    Growth,
    are_cells,
    follows,
    growth,
    is_row_number,
    is_serial,
    only_with_claims,
    proportional,
    rank_correlation,
)
from ratefit.drafting.columns import Column, SampledFile
from ratefit.errors import RatefitError, listed, quoted
from ratefit.io.parse.dates import DAYS_PER_YEAR
from ratefit.wording import argument

_SURE, _LIKELY, _POSSIBLE = 3, 2, 1


@dataclass(frozen=True, eq=False)
class Exposure:
    columns: tuple[Column, ...]  # none, one, or the two dates
    values: Array
    reason: str
    unit: str | None = None  # if not years
    inclusive: bool = False
    until: float | None = None  # the day at which cover with no end is cut off
    weights: Column | None = None
    standing: int = _SURE

    @property
    def flag(self) -> str:
        """It is written as the argument `exposure` of `init` takes it."""
        return "..".join(column.name for column in self.columns)


def find_exposure(book: SampledFile, claims: Column, given: str | None, amount: Column | None) -> Exposure:
    counts = np.nan_to_num(claims.values)
    others = [column for column in book.columns if column is not claims and column is not amount]
    weights = next((column for column in others if _counts_records(column, counts, others)), None)
    if given is not None:
        chosen = _given(book, given, claims)
        return replace(chosen, weights=None if weights in chosen.columns else weights)
    others = [column for column in others if column is not weights]
    found = [each for column in others if (each := _candidate(column, counts))]
    found += periods(others, counts)
    found = _without_copies(found, counts)
    best = [each for each in found if each.standing == max(other.standing for other in found)]
    if not best:
        return Exposure(
            (), np.ones(book.rows), "no column looks like time on risk, so each row counts as one year", weights=weights
        )
    if len(best) == 1 and best[0].standing > _POSSIBLE:
        (chosen,) = best
        timed = len(chosen.columns) == 1 and not chosen.columns[0].named(Hint.EXPOSURE, Hint.SIZE)
        if timed and not chosen.unit and not are_cells(counts) and np.nanmedian(chosen.values) > 10:
            raise RatefitError(
                f"{book.name}: the exposure seems to be {quoted(chosen.flag)}, but not in years, and nothing tells its "
                f"unit.\nName it with {argument('exposure')}, and then set `exposure_per_year` in the draft."
            )
        return replace(chosen, weights=weights)
    names = listed([f"{quoted(each.flag)} ({each.reason})" for each in best], 6)
    raise RatefitError(
        f"{book.name}: the exposure could be {'any of ' * (len(best) > 1)}{names}.\nName it with "
        f"{argument('exposure')}: a column, "
        "FROM..TO for two dates, or 1 if each row is a whole year."
    )


def time_like(column: Column) -> str | None:
    """How its values alone look like parts of a year: they reach down to nearly nothing, and heap up at a whole one."""
    if (
        not column.is_number
        or len(column.distinct) < 3
        or column.counts[column.distinct < 0].sum() > 0.05 * column.counts.sum()
    ):
        return None
    values = column.values[column.values > 0]
    if len(values) < 20:
        return None
    least, middle, most = np.quantile(values, [0.01, 0.5, 0.99])
    for unit, year in (("years", 1.0), ("months", 12.0), ("weeks", 52.0), ("percent", 100.0), ("days", DAYS_PER_YEAR)):
        full = np.abs(values - year) < year / 150
        heaped = (
            full.mean() >= 0.08 and full.sum() >= 1.5 * np.median(column.counts) and (year > 1 or not column.is_whole)
        )
        if heaped and least <= 0.5 * year and (values > 1.02 * year).mean() < 0.5 * full.mean():
            return f"up to a whole year{f' in {unit}' * (year > 1)}"
    days = column.distinct[(column.distinct > 0) & (column.distinct * 4 % 1 != 0)][:, None] * [365, DAYS_PER_YEAR, 366]
    if len(days) >= 20 and (np.abs(days - np.rint(days)) < 0.02).mean(axis=0).max() > 0.9 and middle < 1.5:
        return "it counts days as parts of a year"
    if column.is_whole and len(column.distinct) > 30 and least < 100 and 355 <= most <= column.distinct[-1] <= 366:
        return "up to a whole year in days"
    return None


def _candidate(column: Column, claims: Array) -> Exposure | None:
    if not column.is_number or column.filled.mean() < 0.5 or column.named(Hint.PREMIUM) or column.money:
        return None
    named = column.named(Hint.EXPOSURE)
    if column.distinct[-1] <= 0 or (column.values < 0).mean() > 0.2:
        reason = "a log: add a column with its exponential, and name that"
        return Exposure((column,), np.exp(column.values.clip(max=50)), reason, standing=_POSSIBLE) if named else None
    if _is_something_else(column, claims):
        return None
    shape, found = time_like(column), growth(claims, column.values)
    if not (standing := (_if_named if named else _if_unnamed)(column, claims, shape, found)):
        return None
    kinds = {Hint.EXPOSURE: "exposure", Hint.TIME: "a time", Hint.SIZE: "a size"}
    signs = [f"named for {kind}" for hint, kind in kinds.items() if column.named(hint)][:1] + [shape] * bool(shape)
    if found.rises:
        signs.append(f"claims grow {'in proportion to' if found.in_proportion else 'with'} it")
    return Exposure((column,), column.values, ", ".join(map(str, signs)), _unit(column, claims), standing=standing)


def _is_something_else(column: Column, claims: Array) -> bool:
    if column.is_whole and 1900 <= column.distinct[0] <= column.distinct[-1] <= 2100:
        return True  # a calendar year
    if column.named(Hint.EXPOSURE):
        return False
    none_without_claims = (claims == 0).any() and (np.nan_to_num(column.values[claims == 0]) == 0).mean() > 0.9
    # A tenure that never passes a year or two is the time on risk, whatever it is called.
    named = column.named(Hint.CLAIM, Hint.AMOUNT, Hint.IDENTIFIER, Hint.PAST)
    named |= column.named(Hint.NOT_TIME) and (column.is_whole or column.distinct[-1] > 2.5)
    numbered = is_row_number(column) or (is_serial(column) and not time_like(column))
    return bool(named or numbered or (none_without_claims and only_with_claims(column, claims)))


def _if_named(column: Column, claims: Array, shape: str | None, found: Growth) -> int:
    """In property lines the word may mean the sum insured, or a grade of how open a site is to the weather."""
    money = not are_cells(claims) and np.nanmedian(column.values) > 5000
    graded = column.is_whole and 1 < len(column.distinct) <= 12 < len(claims) / 4 and not unit_in_name(column.name)
    if shape or (found.rises and not money and (found.in_proportion or not graded)):
        return _SURE
    return _POSSIBLE if money or (graded and found.below(0.5)) else _LIKELY


def _if_unnamed(column: Column, claims: Array, shape: str | None, found: Growth) -> int:
    timed, hinted = column.named(Hint.TIME), column.named(Hint.TIME, Hint.SIZE)
    in_step = 0.6 < found.power < 1.4 and found.exceeds(0.3, 2)
    if column.named(Hint.NOT_TIME):
        return _POSSIBLE if (in_step or (shape and found.rises)) and column.distinct[0] < 0.1 else 0
    if shape:
        clear = found.rises or ((timed or "days" in shape) and not found.below(0.05))
        return _LIKELY if clear else _POSSIBLE if timed or not found.below(0.25) else 0
    if are_cells(claims) or (claims.mean() > 1 and found.explained > 0.5):
        if in_step and found.explained > (0.3 if hinted else 0.7):
            return _LIKELY
        return _POSSIBLE if found.explained > 0.4 or (hinted and found.rises) else 0
    if column.named(Hint.YEAR) and column.is_whole and not timed:
        return 0
    fraction = not column.is_whole and column.distinct[0] >= 0 and 0.9 < column.distinct[-1] <= 1.01
    if hinted or fraction:
        if (in_step and (hinted or column.distinct[0] < 0.3)) or (found.rises and timed and fraction):
            return _LIKELY
        return _POSSIBLE if (found.rises and found.power > 0.3) or (timed and fraction and not found.below(0.25)) else 0
    # Nothing but the claims speaks for it, so it must reach down to little, and they with it.
    low, high = np.nanquantile(column.values, [0.02, 0.98])
    return _POSSIBLE if found.in_proportion and found.exceeds(0.5, 3) and low < high / 4 else 0


def _unit(column: Column, claims: Array) -> str | None:
    rows = column.values > 0
    if not rows.any() or column.distinct[-1] <= 2:
        return None
    shape = time_like(column) or ""
    by_heap = next((unit for unit in ("months", "weeks", "percent", "days") if shape.endswith(unit)), None)
    return unit_in_name(column.name) or by_heap or ExposureProfile.from_rows(column.values[rows], claims[rows]).unit


def periods(columns: list[Column], claims: Array) -> list[Exposure]:
    """The pairs of dates that could be those of cover."""
    pairs = permutations([column for column in columns if column.kind == "date"], 2)
    return [each for start, end in pairs if (each := _period(start, end, claims))]


def _period(start: Column, end: Column, claims: Array) -> Exposure | None:
    days = (end.values - start.values)[start.filled & end.filled]
    doubtful = bool(start.doubt or end.doubt)
    if len(days) < 3 or (days >= 0).mean() < (0.6 if doubtful else 0.95) or np.median(days) <= 0:
        return None
    if start.named(Hint.ORIGIN, Hint.CLAIM) or end.named(Hint.CLAIM, Hint.EVENT) or only_with_claims(end, claims):
        return None
    named = start.named(Hint.START) and end.named(Hint.END, Hint.LATER)
    yearly = ((days >= 364) & (days <= 366)).mean() >= 0.08 and np.median(days) <= 366
    grows = growth(claims, end.values - start.values + 1).exceeds(0.3, 2)
    if not named and (len(days) < 0.3 * len(claims) or not (yearly or (grows and np.median(days) < 800))):
        return None
    clear = np.median(days) < 800 and len(days) >= 0.95 * len(claims)
    reason = "from the first date of cover to the last" + ", and claims grow with it" * grows
    return replace(_between(start, end, reason), standing=_LIKELY if clear else _POSSIBLE)


def _between(start: Column, end: Column, reason: str) -> Exposure:
    """The last day is on risk if a full year ends on the eve of its anniversary."""
    days = end.values - start.values
    inclusive = bool((days == 364).sum() > max((days == 366).sum(), 0.5 * (days == 365).sum(), 0.02 * len(days)))
    if end.filled.mean() >= 0.95:
        return Exposure((start, end), (days + inclusive) / DAYS_PER_YEAR, reason, inclusive=inclusive)
    until = max(start.distinct[-1], *end.distinct[-1:])
    years = (np.where(end.filled, end.values, until) - start.values + inclusive) / DAYS_PER_YEAR
    return Exposure((start, end), years, f"{reason}; many have no end", inclusive=inclusive, until=until)


def _without_copies(found: list[Exposure], claims: Array) -> list[Exposure]:
    """Of one exposure in several forms, the surest stays, and then the one in years.

    A term that is always a year yields to a part of it that claims grow with.
    """
    kept: list[Exposure] = []
    earned = any(each.standing > _POSSIBLE and _varies(each) and growth(claims, each.values).rises for each in found)
    for each in sorted(found, key=lambda e: (-e.standing, len(e.columns), bool(e.unit), -len(pd.unique(e.values)))):
        copy = any(proportional(other.values, each.values) or follows(each.values, other.values) for other in kept)
        if not copy and (_varies(each) or not earned):
            kept.append(each)
    return kept


def _varies(exposure: Exposure) -> bool:
    return bool(np.nanstd(exposure.values) > 0.005 * np.nanmean(exposure.values))


def _counts_records(column: Column, claims: Array, others: list[Column]) -> bool:
    """In a frequency table the rows differ in their claims or their class, and ever fewer records have more claims."""
    if not column.is_whole or column.distinct[0] < 0 or not column.filled.all() or not 2 < len(claims) <= 100_000:
        return False
    if column.named(Hint.EXPOSURE, Hint.NOT_TIME) or column.distinct[-1] < 10 * max(column.distinct[0], 1):
        return False
    rest = pd.DataFrame(
        {at: each.codes for at, each in enumerate(others) if each is not column} | {-1: 0}, range(len(claims))
    )
    classes = rest.groupby(list(rest)).ngroup().to_numpy()
    pairs = len(pd.unique(classes * (claims.max() + 1) + claims))
    table = pairs == len(claims) and classes.max() + 1 <= 0.8 * len(claims) and (claims == 0).any()
    return bool(table and rank_correlation(column.values, claims) < (-0.2 if column.named(Hint.SIZE) else -0.5))


def _given(book: SampledFile, text: str, claims: Column) -> Exposure:
    reason, is_column = f"as {argument('exposure')} says", book.extract.has_column(text)
    if not is_column and text.strip() == "1":
        return Exposure((), np.ones(book.rows), f"each row counts as one year, as {argument('exposure')} says")
    if not is_column and ".." in text:
        start, end = (book.column(name, argument("exposure")) for name in text.split("..", 1))
        return _between(_as_dates(book, start), _as_dates(book, end), reason)
    column = book.column(text, argument("exposure"))
    if column is claims:
        raise RatefitError(f"{argument('exposure')}: {quoted(column.name)} is the claim count.")
    if not column.is_number or (column.values > 0).sum() < (column.values < 0).sum() + 1:
        advice = (
            " For two dates, write FROM..TO." if column.kind == "date" else " It is never a log." * column.is_number
        )
        raise RatefitError(f"{argument('exposure')}: {quoted(column.name)} does not hold positive numbers.{advice}")
    return Exposure((column,), column.values, reason, _unit(column, np.nan_to_num(claims.values)))


def _as_dates(book: SampledFile, column: Column) -> Column:
    if column.kind != "date":
        raise RatefitError(f"{argument('exposure')}: {quoted(column.name)} of {book.name} does not hold dates.")
    return column
