"""Columns that are known only once the claims are, and so would give them away."""

import re
from collections.abc import Iterator

import numpy as np

from ratefit.arrays import Array
from ratefit.data.columns.hints import Hint
from ratefit.data.columns.survey import FEW_DISTINCT_VALUES
from ratefit.drafting import column_stats as evidence
from ratefit.drafting.columns import Column

_ENDED = r"(?i)cancel|laps|terminated|expired|storn|r[e\u00e9]sili|annul|total.?loss|written.?off"


class Outcomes:
    def __init__(self, columns: list[Column], claims: Array, exposure: Array, is_table: bool) -> None:
        self.columns, self.claims, self.exposure, self.is_table = columns, claims, exposure, is_table
        self.rows, self.cells = len(claims), evidence.are_cells(claims)
        self._sample = evidence.sample_of(self.rows)[::10]
        self._full_term = exposure >= 0.99 * np.quantile(exposure, 0.9)

    def reason(self, column: Column) -> str | None:
        claims, past = self.claims, column.named(Hint.PAST)
        if not self.is_table and evidence.only_with_claims(column, claims):
            kind = "a claim flag" if len(np.unique(column.codes)) <= 2 else "known only after a claim"
            if column.is_number and len(column.distinct) > 2:
                kind = (
                    "a claim amount"
                    if evidence.is_money(column) and column.distinct[-1] > 30
                    else "made from the claims"
                )
            return f"an outcome, {kind}: it varies only where there is a claim"
        if not self.is_table and evidence.reveals(evidence.groups_of(column), claims):
            return "an outcome: at some of its values, every row has a claim"
        if column.is_number and self._takes_in_claims(column):
            return "an outcome: it is never 0 where there is a claim, so it seems to include this period's"
        counted = column.is_whole and not evidence.is_money(column)
        if column.named(Hint.CLAIM) and not past and not (counted and self._stays_put(column)):
            return f"{'another claim count' if counted else 'about the claims'}, by its name"
        ended = len(column.distinct) <= FEW_DISTINCT_VALUES and any(re.search(_ENDED, each) for each in column.labels)
        if (not past and (column.named(Hint.LATER) or ended)) or self._cuts_cover_short(column):
            return "it tells what became of the policy, which is not known when it is priced"
        if not column.is_number or past:
            return None
        mostly_none = (np.nan_to_num(column.values) == 0).mean() > 0.5
        if (
            column.named(Hint.AMOUNT)
            and not column.named(Hint.NOT_TIME)
            and (self.cells or mostly_none)
            and len(column.distinct) > FEW_DISTINCT_VALUES
        ):
            return "a claim amount, by its name"
        if mostly_none and (cost := self._count_with_cost(column)):
            return f"another outcome: it goes with {cost.name} as a count of claims goes with their cost"
        if mostly_none and column.distinct[0] >= 0 and (len(column.distinct) > 2 or column.named(Hint.EVENT)):
            found = evidence.growth((np.nan_to_num(column.values) > 0) * 1.0, self.exposure)
            if found.exceeds(0.2, 3) or (
                column.named(Hint.EVENT) and not found.below(0.3) and np.ptp(self.exposure) > 0
            ):
                return "another outcome: it comes about in the time on risk, as claims do"
        return self._measures_cells(column) if self.cells or self.claims.mean() > 1 else None

    def _stays_put(self, column: Column) -> bool:
        """Whether a count surely does not grow with the time on risk, as one of past claims does not."""
        return evidence.growth(np.nan_to_num(column.values), self.exposure).below(0.15)

    def _cuts_cover_short(self, column: Column) -> bool:
        """A flag that is never up on a full term is one of cancellation."""
        full = self._full_term
        if len(column.distinct) + (not column.filled.all()) != 2 or not 0.25 < full.mean() < 1:
            return False
        rows, on_full = np.bincount(column.codes), np.bincount(column.codes, full)
        return bool(((rows * full.mean() >= 15) & (on_full <= 0.02 * rows * full.mean())).any())

    def _takes_in_claims(self, column: Column) -> bool:
        claimed, values = self.claims > 0, np.nan_to_num(column.values)
        if column.distinct[0] != 0 or len(column.distinct) < 3 or (values[claimed] == 0).mean() > 0.01:
            return False
        expected = self.exposure[values == 0].sum() / self.exposure.sum() * claimed.sum()
        counts = column.named(Hint.CLAIM, Hint.PAST) or (
            not evidence.is_money(column) and (values >= self.claims).all()
        )
        return bool(counts and expected >= max(15, 0.1 * claimed.sum()))

    def _count_with_cost(self, column: Column) -> Column | None:
        money = evidence.is_money(column)
        for other in self.columns:
            if other.is_number and evidence.is_money(other) != money and not other.named(Hint.PAST, Hint.PREMIUM):
                count, cost = (other, column) if money else (column, other)
                # A flag with a sum is an option and its limit.
                if (
                    len(count.distinct) > 2
                    and len(cost.distinct) > FEW_DISTINCT_VALUES
                    and evidence.same_rows(count.values, cost.values)
                ):
                    return other
        return None

    def _measures_cells(self, column: Column) -> str | None:
        if len(column.distinct) <= min(FEW_DISTINCT_VALUES, self.rows / 2) or column.distinct[0] < 0:
            return None
        with np.errstate(all="ignore"):
            if evidence.proportional(column.values, self.claims / self.exposure):
                return "an outcome: it is the claims over the exposure"
        if evidence.rank_correlation(column.values, self.exposure) > 0.9 or column.named(Hint.PREMIUM):
            return None  # a measure of the cell's size, which is left out as such
        if self.cells and evidence.rank_correlation(column.values, self.claims) > 0.9:
            return "an outcome: it rises and falls with the claims"
        classes = [
            each.codes for each in self.columns if each.kind == "label" or len(each.distinct) <= FEW_DISTINCT_VALUES
        ]
        apart = len(classes) > 1 and len(np.unique(classes, axis=1).T) == self.rows
        if apart and self.cells and len(column.distinct) > 0.8 * self.rows:
            return "a total or mean of each cell, which the factors already tell apart"
        return None

    def moved(self, column: Column, kept: list[Column]) -> str | None:
        """Next year's bonus-malus level is this year's, moved one way by a claim and the other way by none."""
        for other in self._numbers_beside(column, kept):
            change = np.nan_to_num(np.sign(column.values - other.values)).astype(np.intp) + 1
            if np.ptp(change) and evidence.reveals(change, self.claims):
                own, theirs = (abs(evidence.rank_correlation(each.values, self.claims)) for each in (column, other))
                if own > theirs:
                    return f"an outcome: how it differs from {other.name} tells whether there was a claim"
        return None

    def _numbers_beside(self, column: Column, kept: list[Column]) -> Iterator[Column]:
        """The others on much the same scale."""
        for other in kept if column.is_number and len(column.distinct) > 2 and not self.cells else ():
            if other is not column and other.is_number and len(other.distinct) > 2:
                samples = [(each.values[self._sample], each.distinct) for each in (column, other)]
                middles = [np.nanmedian(distinct if np.isnan(own).all() else own) for own, distinct in samples]
                if abs(middles[0] - middles[1]) < 0.25 * np.ptp(column.distinct):
                    yield other
