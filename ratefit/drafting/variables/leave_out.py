"""Why a column must not be a rating variable."""

import re
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from ratefit import limits
from ratefit.arrays import Array
from ratefit.data.checks.column_roles import count_repeated_policies, is_claims_join
from ratefit.data.columns.hints import Hint, name_words
from ratefit.data.columns.survey import FEW_DISTINCT_VALUES
from ratefit.design.effect import INTERCEPT
from ratefit.drafting import column_stats as evidence
from ratefit.drafting.columns import Column
from ratefit.drafting.variables.outcomes import Outcomes
from ratefit.drafting.variables.places import find_map

MANY_LEVELS = 60
_ROWS_IN_A_LEVEL = 5  # with fewer on average, a code is more likely a policyholder's than a rating level

_SPLITS = {"train", "training", "learn", "test", "testing", "valid", "validation", "holdout"}


class Sieve:
    """`columns` are those with no role, on the rows that will be fitted."""

    def __init__(self, columns: list[Column], claims: Array, exposure: Array, has_weights: bool) -> None:
        self.columns, self.claims, self.exposure, self.rows = columns, claims, exposure, len(claims)
        self.cells, self.is_table = evidence.are_cells(claims), has_weights
        self._sample = evidence.sample_of(self.rows)
        self._timed = bool(np.ptp(exposure) > 0.01 * exposure.mean())
        self.map = find_map(columns)
        self.panel = self._panel()
        self.reasons: dict[Column, str] = {}
        if self.map:
            self.reasons |= dict.fromkeys(
                self.map.coordinates, f"a coordinate, which `near` reads for {self.map.factor.name}"
            )
        outcomes = Outcomes(columns, claims, exposure, has_weights)
        for test in (
            self._unusable,
            self._numbering,
            outcomes.reason,
            self._identifier,
            self._of_cover,
            self._premium,
            self._unwieldy,
        ):
            self.reasons |= {column: reason for column in self._doubted if (reason := test(column))}
        for compare in (self._premium_parts, lambda each: outcomes.moved(each, self.kept), self._copy):
            self._one_by_one(compare, reversed(self._doubted))  # of two copies, the later goes
        # A premium goes before the factors that it is made of can be explained by it.
        self._one_by_one(self._tariff, sorted(self._doubted, key=lambda column: -len(column.distinct)))

    def _one_by_one(self, compare: Callable[[Column], str | None], columns: Iterable[Column]) -> None:
        """Each is compared with the columns that are still kept by then."""
        for column in columns:
            if reason := compare(column):
                self.reasons[column] = reason

    @property
    def kept(self) -> list[Column]:
        return [column for column in self.columns if column not in self.reasons]

    @property
    def _doubted(self) -> list[Column]:
        """What has a place on a map is a rating level, whatever else it looks like."""
        return [column for column in self.kept if not self.map or column is not self.map.factor]

    @cached_property
    def joined(self) -> Column | None:
        """An identifier that repeats only on rows with a claim."""
        for column in self.columns:
            many = len(column.distinct) > max(self.rows / 3, FEW_DISTINCT_VALUES) and column.filled.all()
            if many and (column.named(Hint.IDENTIFIER) or column.kind == "label" or evidence.is_serial(column)):
                claimed = np.bincount(column.codes, self.claims > 0)
                if is_claims_join(count_repeated_policies(column.counts, claimed)):
                    return column
        return None

    @cached_property
    def periods_in_a_year(self) -> int:
        """Where a policy has a row for each month or quarter."""
        if not self.panel:
            return 1
        period = self.panel[1]
        labels = " ".join(period.labels or (f"{each:.0f}" for each in period.distinct))
        gap = np.median(np.diff(period.distinct)) if period.kind == "date" else 0
        months = set(re.findall(r"\b(?:19|20)\d\d[-/M]?(0[1-9]|1[0-2])\b", labels)) if period.kind != "date" else ()
        if (
            28 <= gap <= 31
            or len(months) > 4
            or re.search(r"\b(month|mois|monat|mes|mese|maand)\b", name_words(period.name))
        ):
            return 12
        return 4 if 89 <= gap <= 92 or re.search(r"Q[1-4]", labels) or "quarter" in name_words(period.name) else 1

    def _panel(self) -> tuple[Column, Column] | None:
        """The policy, and the period that tells its rows apart."""
        periods = [c for c in self.columns if 1 < len(c.distinct) <= 40 or (c.kind == "date" and c.filled.all())]
        periods.sort(key=lambda column: not (column.named(Hint.YEAR) or column.kind == "date"))
        for column in sorted(self.columns, key=lambda each: not each.named(Hint.IDENTIFIER)):
            size = len(column.distinct)
            handed_out = column.kind == "label" or column.is_whole
            handed_out &= not self.map or column is not self.map.factor
            if (
                handed_out
                and max(2 * FEW_DISTINCT_VALUES, self.rows / 40) < size < 0.95 * self.rows
                and not self.is_table
            ):
                known = column.named(Hint.IDENTIFIER) or size > MANY_LEVELS
                found = (
                    each for each in periods if known and each is not column and evidence.once_in_each(column, each)
                )
                if period := next(found, None):
                    return column, period
        return None

    def _unusable(self, column: Column) -> str | None:
        if column.name == INTERCEPT:
            return "its name is reserved"
        if len(column.distinct) + (not column.filled.all()) <= 1:
            return "the same in every row" if len(column.distinct) else "empty"
        labels = {label.casefold() for label in column.labels[:10]} - {""}
        if (column.named(Hint.SPLIT) and len(column.distinct) <= 10) or (len(labels) > 1 and labels <= _SPLITS):
            return "it splits the records for testing"
        return None

    def _numbering(self, column: Column) -> str | None:
        """Before the outcomes, since in a file that is sorted by claims it would pass for one."""
        named = column.named(Hint.NOT_TIME, Hint.YEAR, Hint.AMOUNT, Hint.PREMIUM)
        coded = column.named(Hint.CODE) and not column.named(Hint.IDENTIFIER) and self._is_shared(column)
        if not named and ((evidence.is_serial(column) and not coded) or evidence.is_row_number(column)):
            return "an identifier: its numbers were handed out, not measured"
        return None

    def _identifier(self, column: Column) -> str | None:
        size = len(column.distinct)
        if self.panel and column is self.panel[0]:
            return f"an identifier: it comes once in each {self.panel[1].name}"
        if column.named(Hint.IDENTIFIER) and size > min(MANY_LEVELS, max(self.rows / 8, 4)) and column.kind != "date":
            return "an identifier"
        if column.kind == "label" and size > max(0.5 * self.rows, FEW_DISTINCT_VALUES):
            return "an identifier, or free text: nearly every row has its own"
        return None

    def _of_cover(self, column: Column) -> str | None:
        if self.panel and column is self.panel[1] and self.periods_in_a_year > 1:
            return "the period of cover"
        if column.kind == "date":
            low, high = np.nanquantile(column.values, [0.05, 0.95])
            old = high - low > 15 * 365 and not column.named(Hint.START, Hint.END) and not column.as_numbers
            if column.named(Hint.ORIGIN) or old:
                return None
            return "a date of cover, or of something during it; for a trend, add it with `price_at`"
        if (
            column.named(Hint.EXPOSURE)
            and column.is_number
            and not (column.is_whole and len(column.distinct) <= FEW_DISTINCT_VALUES)
        ):
            return "another form of the exposure, by its name"
        if not self._timed:
            return None
        values, exposure = column.values[self._sample], self.exposure[self._sample]
        close = column.is_number and abs(evidence.rank_correlation(values, exposure)) > (0.9 if self.cells else 0.97)
        if evidence.follows(values, exposure) or (close and self.rows >= 12 and len(column.distinct) > 4):
            return "a copy or a function of the exposure, or nearly"
        if column.is_number and len(column.distinct) > FEW_DISTINCT_VALUES and (rows := values > 0).mean() > 0.9:
            x, y = np.log(exposure[rows]), np.log(values[rows])
            closeness = np.corrcoef(x, y)[0, 1] if np.ptp(x) and np.ptp(y) else 0.0
            if closeness > max(0.3, 4 / np.sqrt(len(x))) and 0.75 < closeness * y.std() / x.std() < 1.25:
                return "it is in proportion to the exposure, as an earned premium is"
        return None

    def _premium(self, column: Column) -> str | None:
        if (
            column.named(Hint.PREMIUM)
            and column.is_number
            and (
                len(column.distinct) > FEW_DISTINCT_VALUES
                or (evidence.is_money(column) and column.distinct[-1] > FEW_DISTINCT_VALUES)
            )
        ):
            return "a premium, which the tariff is to replace"
        return None

    def _unwieldy(self, column: Column) -> str | None:
        size = len(column.distinct)
        if column.doubt:
            return f"it cannot be read as it stands: {' '.join(column.doubt.reason.split())}"
        if size > MANY_LEVELS and is_coded(column) and not self._is_shared(column):
            return (
                f"{size:,} different codes, with few rows each. If it is no identifier, add it with `credibility: true`"
            )
        return None

    def _is_shared(self, column: Column) -> bool:
        size = len(column.distinct)
        return size <= limits.PENALISED_LEVELS and (self.cells or size * _ROWS_IN_A_LEVEL <= self.rows)

    def _premium_parts(self, column: Column) -> str | None:
        """Premiums by cover add up to their total, whatever they are called."""
        for other in (each for each in self.reasons if each.named(Hint.PREMIUM) and each.is_number):
            if (
                len(column.distinct) > FEW_DISTINCT_VALUES
                and column.is_number
                and evidence.proportional(column.values, other.values)
            ):
                return f"a share of the premium {other.name}, such as its tax"
        parts = self._parts_of_a_sum
        return f"a premium or a part of one: {parts[0].name} is the sum of such columns" if column in parts else None

    @cached_property
    def _parts_of_a_sum(self) -> list[Column]:
        """The total first."""
        sums = [
            c
            for c in self.columns
            if c.is_number and len(c.distinct) > FEW_DISTINCT_VALUES and c.distinct[0] >= 0 and c.filled.all()
        ]
        table = np.array([each.values[self._sample[::10]] for each in sums]).T
        for total in np.argsort(-table.sum(axis=0))[:60] if len(sums) > 3 and len(table) > 5 * len(sums) else ():
            smaller = np.flatnonzero((table <= table[:, [total]] + 0.01).all(axis=0) & (np.arange(len(sums)) != total))
            if len(smaller) >= 3:
                shares = np.linalg.lstsq(table[:, smaller], table[:, total], rcond=None)[0]
                parts = smaller[np.abs(shares - 1) < 0.1]
                rest = table[:, total] - table[:, parts].sum(axis=1)
                if len(parts) >= 3 and rest.std() < 0.05 * table[:, total].std():
                    return [sums[total], *(sums[part] for part in parts)]
        return []

    def _copy(self, column: Column) -> str | None:
        """A banding of a number is kept beside it, since its cuts may be the ones that matter."""
        own = column.values[self._sample]
        for other in self.kept:
            if other is column or _is_factor(other) != _is_factor(column) or len(other.distinct) < len(column.distinct):
                continue
            if _is_factor(column):
                pairs = len(np.unique(column.codes * (len(other.distinct) + 1) + other.codes))
                same = pairs == len(np.unique(other.codes)) <= self.rows / 2
                # A make is kept beside its models: the thin ones are drawn towards it.
                same &= len(other.distinct) <= max(MANY_LEVELS, len(column.distinct))
            else:
                same = (
                    evidence.follows(own, other.values[self._sample])
                    and abs(evidence.rank_correlation(own, other.values[self._sample])) > 0.98
                )
            if same:
                return f"it says nothing that {other.name} does not"
        return None

    def _tariff(self, column: Column) -> str | None:
        """A premium under any name is a product of several other columns."""
        if (
            not column.is_number
            or len(column.distinct) <= 2 * MANY_LEVELS
            or column.distinct[0] <= 0
            or column.named(Hint.NOT_TIME)
            or is_coded(column)
        ):
            return None
        rows = self._sample[column.filled[self._sample]]
        others = [evidence.groups_of(each, 10)[rows] for each in self.kept if each is not column]
        alone, together = evidence.explained_by(np.log(column.values[rows]), others)
        if together > 0.85 and alone < 0.85 * together:
            return f"the other columns explain {together:.0%} of it, as they would a premium"
        return None


def is_coded(column: Column) -> bool:
    return column.kind == "label" or (column.named(Hint.CODE) and column.is_whole)


def _is_factor(column: Column) -> bool:
    return is_coded(column) or len(column.distinct) <= FEW_DISTINCT_VALUES
