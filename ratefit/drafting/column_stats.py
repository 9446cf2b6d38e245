"""What the values of columns show of one another."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array, sum_by
from ratefit.data.checks.column_roles import is_outcome_variable
from ratefit.data.columns.survey import FEW_DISTINCT_VALUES
from ratefit.drafting.columns import Column

SAMPLE_ROWS = 40_000


class Growth(NamedTuple):
    """Of claims with a column: the power of it that they are in proportion to."""

    power: float = 0.0
    error: float = np.inf
    explained: float = 0.0  # the share of the deviance that it takes up as the exposure

    def exceeds(self, power: float, errors: float) -> bool:
        return self.power - errors * self.error > power

    @property
    def rises(self) -> bool:
        return self.exceeds(0.1, 2) and self.power < 2.5

    @property
    def in_proportion(self) -> bool:
        return abs(self.power - 1) < max(0.2, min(2 * self.error, 0.4))

    def below(self, power: float) -> bool:
        return self.power + 2 * self.error < power


def growth(claims: Array, size: Array) -> Growth:
    """A Poisson regression on the log of the size, with a robust error."""
    rows = (size > 0) & (claims >= 0)
    y, x = claims[rows], np.log(size[rows])
    if len(y) < 4 or not y.any() or np.ptp(x) < 1e-9:
        return Growth()
    x -= np.average(x, weights=y)

    def fitted(power: float) -> Array:
        mean = np.exp(power * x - (power * x).max())
        return np.asarray(mean * (y.sum() / mean.sum()))

    power = 0.5
    for _ in range(30):
        mean = fitted(power)
        centred = x - np.average(x, weights=mean)
        information = max(float(mean @ centred**2), 1e-300)
        step = float(np.clip((y - mean) @ centred / information, -0.5, 0.5))
        power += step
        if abs(step) < 1e-4:
            break
    variance = max(float(((y - mean) * centred) @ ((y - mean) * centred)), information) / information / information
    claimed = y > 0
    flat, scaled = (float(y[claimed] @ np.log(y[claimed] / fitted(each)[claimed].clip(1e-300))) for each in (0, 1))
    return Growth(power, variance**0.5, 1 - scaled / flat if flat > 0 else 0.0)


def sample_of(rows: int) -> Array:
    """Spread over the file, which may be sorted by anything."""
    return np.sort(np.random.RandomState(0).permutation(rows)[:SAMPLE_ROWS])


def are_cells(claims: Array) -> bool:
    """Whether rows are tariff cells, which mostly have claims, and not single policies."""
    return bool(np.nanmean(claims > 0) > 0.55 and np.nanmean(claims) > 2)


def is_money(column: Column) -> bool:
    """Fractions, or large and varied where it is not 0: anything but a count."""
    positive = column.distinct > 0
    if not column.is_number or not positive.any():
        return False
    small = column.counts[positive & (column.distinct <= 5)].sum()
    return column.money or not column.is_whole or bool(small < 0.05 * column.counts[positive].sum())


def same_rows(first: Array, second: Array) -> bool:
    """Whether an amount is there just where a count is. Some claims close at nil, but no cost comes without one."""
    one, other = first > 0, second > 0
    both = int((one & other).sum())
    if both < 3 or (~one).sum() < 3 or (other & ~one).sum() > 0.02 * both or both < 0.5 * one.sum():
        return False
    return bool(one.mean() ** min(both, 100) < 1e-3 or (one == other).all())


def proportional(first: Array, second: Array) -> bool:
    """But for rounding, and for a day more or less."""
    rows = (first > 0) & (second > 0)
    if rows.sum() < max(3, 0.9 * max((first > 0).sum(), (second > 0).sum())):
        return False
    gap = np.abs(first[rows] - second[rows] * (first[rows].sum() / second[rows].sum()))
    return bool(np.quantile(gap, 0.95) <= 0.05 * first[rows].mean() and gap.mean() <= 0.2 * first[rows].std() + 1e-12)


def follows(column: Array, other: Array) -> bool:
    """Whether one is a function of the other: in the other's order it moves one way, or changes seldom."""
    rows = ~np.isnan(other)
    order = np.argsort(other[rows], kind="stable")
    own, ties = np.nan_to_num(column[rows][order], nan=-1e300), np.diff(other[rows][order]) == 0
    steps = np.diff(own)
    if len(own) < 12 or not steps.any():
        return False
    if (steps[ties] != 0).any():
        return False
    by_chance = (1 - ((np.unique(own, return_counts=True)[1] / len(own)) ** 2).sum()) * len(steps)
    return bool(
        (steps >= 0).all() or (steps <= 0).all() or np.count_nonzero(steps) < min(0.2 * by_chance, by_chance - 20)
    )


def rank_correlation(first: Array, second: Array) -> float:
    rows = ~np.isnan(first) & ~np.isnan(second)
    ranks = [pd.Series(each[rows]).rank().to_numpy() for each in (first, second)]
    return float(np.corrcoef(np.array(ranks))[0, 1]) if rows.sum() > 2 and all(np.ptp(each) for each in ranks) else 0.0


def groups_of(column: Column, most: int = 20) -> Array:
    """Its values, or for many numbers some ranges of them. 0 and no value each stay apart."""
    if column.kind == "label" or len(column.distinct) <= most:
        return column.codes
    rare = column.values != 0
    cuts = np.unique(np.nanquantile(column.values[rare], np.arange(1, most) / most))
    return np.where(column.filled, np.where(rare, 2 + np.searchsorted(cuts, column.values), 1), 0)


def reveals(groups: Array, claims: Array) -> bool:
    size = int(groups.max()) + 1
    return is_outcome_variable(
        np.array([sum_by(groups, each, size) for each in (np.ones(len(claims)), claims > 0, claims)])
    )


def only_with_claims(column: Column, claims: Array) -> bool:
    """Whether the claim-free rows all have one value, as against too many of the others for it to be chance."""
    free = claims == 0
    if free.sum() < 3 or free.all():
        return False
    usual = column.codes == np.bincount(column.codes[free]).argmax()
    if (~usual & free).sum() > 0.02 * min((~usual).sum(), free.sum()):
        return False
    return bool(min((~free).mean() ** min((~usual).sum(), 200), usual.mean() ** min(free.sum(), 200)) < 1e-5)


def is_serial(column: Column) -> bool:
    """Whole numbers that were handed out, not measured: they repeat less often than they fall next to each other."""
    distinct, counts = column.distinct, column.counts.astype(float)
    if not column.is_whole or len(distinct) <= 2 * FEW_DISTINCT_VALUES:
        return False
    gaps = np.diff(distinct)
    repeats, neighbours = (
        counts @ (counts - 1),
        (counts[1:] * counts[:-1]) @ (gaps == np.quantile(gaps, 0.1, method="lower")),
    )
    if neighbours - repeats > 4 * np.sqrt(2 * neighbours) and counts.max() <= 60 and len(distinct) > counts.max():
        return True
    if counts.max() > 1:
        return False
    if len(distinct) ** 2 / 2 / np.ptp(distinct) > 7:  # so many pairs would be equal by chance
        return True
    steps, middle = np.diff(column.values[column.filled]), np.median(distinct)
    # Sums of money, too, may all differ, but they have a long tail.
    even = (
        distinct[-1] >= 1e6 and distinct[-1] < 4 * middle and len(distinct) >= 100 and (distinct % 10 > 0).mean() > 0.7
    )
    return bool(even or (steps > 0).all() or middle >= 1e9 or np.ptp(distinct) < 0.2 * distinct[0])


def is_row_number(column: Column) -> bool:
    return (
        len(column.values) >= 4
        and column.is_whole
        and column.values[0] <= 1
        and bool((np.diff(column.values) == 1).all())
    )


def once_in_each(column: Column, period: Column) -> bool:
    """Whether a value comes again only in another period, as a policy does, where chance would have it clash."""
    rows = column.filled & period.filled
    counts = column.counts.astype(float)
    by_chance = counts @ (counts - 1) / 2 * ((period.counts / period.counts.sum()) ** 2).sum()
    if by_chance < 8 or counts.max() > 2 * len(period.distinct):
        return False
    pairs = column.codes[rows] * len(period.distinct) + period.codes[rows]
    return bool(len(pairs) - len(pd.unique(pairs)) <= 0.1 * by_chance)


def explained_by(target: Array, others: list[Array]) -> tuple[float, float]:
    """The share of a column's variance that some groupings explain: the best of them alone, and all together."""
    residual, parts, alone = target - target.mean(), [np.zeros(len(target)) for _ in others], 0.0
    total, used = float(residual @ residual), sum(len(np.unique(groups)) for groups in others)
    if not total or len(target) < 5 * used:
        return 0.0, 0.0

    def means(values: Array, groups: Array) -> Array:
        return np.asarray((np.bincount(groups, values) / np.maximum(np.bincount(groups), 1))[groups])

    for groups in others:
        alone = max(alone, float(means(residual, groups) @ residual) / total)
    for _ in range(4):
        for index, groups in enumerate(others):
            residual += parts[index]
            parts[index] = means(residual, groups)
            residual -= parts[index]
    return alone, 1 - float(residual @ residual) / total * len(target) / (len(target) - used)
