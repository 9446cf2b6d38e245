"""This module detects outcome variables, which are known only after the period of cover and would leak its claims."""

import re
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ratefit.arrays import Array
from ratefit.data.columns.hints import Hint
from ratefit.data.columns.survey import FEW_DISTINCT_VALUES
from ratefit.drafting import column_stats as stats
from ratefit.drafting.columns import FileColumn

_ENDED_POLICY_LABEL = r"(?i)cancel|laps|terminated|expired|storn|r[e\u00e9]sili|annul|total.?loss|written.?off"
# A number whose rank correlation with the claims or the exposure is above this measures the same thing.
_HIGH_CORRELATION = 0.9
# The absence of some kind of row is evidence only if chance would have given at least this many.
_MIN_EXPECTED_ROWS = 15
# These are elasticities to the exposure. That of a count of this period's claims is 1, and of past claims about 0.
_MAX_POWER_OF_PAST_CLAIMS = 0.15
_MIN_POWER_OF_OUTCOME = 0.2
_MIN_POWER_OF_NAMED_EVENT = 0.3
_MAX_TERMS_OF_COVER = 12  # Nearly all times on risk are within this many times their median.
_MIN_SHARE_OF_ONES = 0.4  # among the positive values of a count of claims
_MIN_AMOUNT_CV = 0.5
_MAX_RATIO_OF_RISKS = 8
_MANY_CLAIMS = 4  # A Poisson count with this mean is 0 on under 2% of the rows.
_MIN_USUAL_INCIDENCE = 0.2


class OutcomeDetector:
    """The tests of whether a column is an outcome. Each returns its reason in words for the draft, or None.

    The columns, the claim counts and the exposure are those of the rows that will be fitted.

    Attributes:
        doubts: Why each column that may or may not be an outcome is in doubt, whether or not it is left out.
    """

    def __init__(self, columns: list[FileColumn], claims: Array, exposure: Array, is_frequency_table: bool) -> None:
        self._columns = columns
        self._claims = claims
        self._exposure = exposure
        self._is_frequency_table = is_frequency_table
        self._row_count = len(claims)
        self._are_tariff_cells = stats.are_tariff_cells(claims)
        self._sample = stats.sample_rows(self._row_count)[::10]
        self.doubts: dict[FileColumn, str] = {}
        # Only over time on risk do events accrue. With a size such as payroll, larger risks simply have more of
        # anything.
        self._is_time_on_risk = bool(np.quantile(exposure, 0.99) <= _MAX_TERMS_OF_COVER * np.median(exposure))
        self._is_full_term = exposure >= 0.99 * np.quantile(exposure, 0.9)

    def check_column(self, column: FileColumn) -> str | None:
        """Return why a column is an outcome, from its name and from its relation to the claims and the exposure."""
        reason = self._check_against_claims(column) or self._check_name_and_status(column)
        if not reason and not self._is_frequency_table:
            self._doubt_if_too_predictive(column)
        if reason or not column.is_number or column.has_hint(Hint.PAST):
            return reason
        return self._check_for_other_claims(column) or self._check_for_cell_statistic(column)

    def check_for_updated_value(self, column: FileColumn, others: list[FileColumn]) -> str | None:
        """Return a reason to leave a column out if it is a copy of another, updated for this period's claims.

        An example is next year's bonus-malus level, which moves one way after a claim and the other way after none.
        """
        for other in self._numbers_on_same_scale(column, others):
            direction = np.nan_to_num(np.sign(column.values - other.values))
            direction_codes = direction.astype(np.intp) + 1  # 0 if lower, 1 if equal or missing, and 2 if higher
            is_always_the_same = direction_codes.min() == direction_codes.max()
            if is_always_the_same or not stats.reveals_claims(direction_codes, self._claims):
                continue
            # The later of the two columns is the one that is more closely related to the claims.
            if self._correlation_with_claims(column) > self._correlation_with_claims(other):
                return f"an outcome: its difference from {other.name} shows whether there was a claim"
        return None

    def _doubt_if_too_predictive(self, column: FileColumn) -> None:
        """Record a doubt if a column's rarer values raise the claim frequency more than a rating factor could."""
        is_other = column.codes != np.bincount(column.codes).argmax()
        claims, exposure = (np.bincount(is_other, values, 2) for values in (self._claims, self._exposure))
        if claims.min() >= _MIN_EXPECTED_ROWS and not self._are_tariff_cells:
            ratio = claims[1] / exposure[1] / (claims[0] / exposure[0])
            if ratio > _MAX_RATIO_OF_RISKS:
                self.doubts[column] = (
                    f"claims are {ratio:.0f} times as frequent at its other values as at its commonest one"
                )

    def _is_high_risk_factor(self, column: FileColumn) -> bool:
        """Return whether a column's other values all have claims only because they expect several each.

        Its usual value must then have claims too, which that of a claim flag never has.
        """
        is_usual = column.codes == np.bincount(column.codes[self._claims == 0]).argmax()
        if column.distinct_count > FEW_DISTINCT_VALUES or (self._claims[is_usual] > 0).mean() < _MIN_USUAL_INCIDENCE:
            return False
        return bool(self._claims[~is_usual].mean() > _MANY_CLAIMS)

    def _check_against_claims(self, column: FileColumn) -> str | None:
        """Return a reason if a column's values reveal which rows have claims."""
        if not self._is_frequency_table:
            if stats.varies_only_with_claims(column, self._claims) and not self._is_high_risk_factor(column):
                return f"an outcome, {_describe_claim_detail(column)}: it varies only where there is a claim"
            if stats.reveals_claims(stats.bin_codes(column), self._claims):
                return "an outcome: at some of its values, nearly every row has a claim"
        if column.is_number and self._includes_current_claims(column):
            return "an outcome: it is never 0 where there is a claim, so it seems to include this period's claims"
        return None

    def _check_name_and_status(self, column: FileColumn) -> str | None:
        """Return a reason if a column is named for this period's claims, or records a lapse or a cancellation."""
        is_named_past = column.has_hint(Hint.PAST)
        if column.has_hint(Hint.CLAIM) and not is_named_past:
            if not column.is_integer or stats.is_amount_like(column):
                return "its name suggests that it describes the claims"
            # A count of past claims is a valid rating variable, and does not grow with the exposure.
            elasticity = stats.estimate_elasticity(np.nan_to_num(column.values), self._exposure)
            if not elasticity.is_below(_MAX_POWER_OF_PAST_CLAIMS):
                return "its name suggests another claim count"
        has_ended_label = column.distinct_count <= FEW_DISTINCT_VALUES and any(
            re.search(_ENDED_POLICY_LABEL, label) for label in column.labels
        )
        is_status = not is_named_past and (column.has_hint(Hint.LATER) or has_ended_label)
        if is_status or self._is_cancellation_flag(column):
            return "it records what became of the policy, which is not known when the policy is priced"
        return None

    def _check_for_other_claims(self, column: FileColumn) -> str | None:
        """Return a reason if a number looks like a further count or amount of claims, such as another peril's."""
        is_mostly_zero = (np.nan_to_num(column.values) == 0).mean() > 0.5
        is_named_amount = column.has_hint(Hint.AMOUNT) and not column.has_hint(Hint.NOT_TIME, Hint.VOLUME, Hint.SHARE)
        has_many_values = column.distinct_count > FEW_DISTINCT_VALUES
        if is_named_amount and has_many_values and (self._are_tariff_cells or is_mostly_zero):
            return "its name suggests a claim amount"
        if not is_mostly_zero:
            return None
        accrues = self._accrues_with_exposure(column)
        if partner := self._find_matching_count_or_amount(column):
            finding = f"it and {partner.name} look like a claim count and its claim amount"
            if accrues or any(member.has_hint(Hint.CLAIM, Hint.EVENT) for member in (column, partner)):
                return f"another outcome: {finding}"
            if self._could_accrue(column):
                # Being zero together proves nothing: so are the details of a second driver who is not there.
                self.doubts[column] = finding
                has_cents = not (column.is_integer and partner.is_integer)
                return f"perhaps another outcome: {finding}" if has_cents else None
        if accrues:
            return "another outcome: it is more often positive when the exposure is longer, as claims are"
        return None

    def _could_accrue(self, column: FileColumn) -> bool:
        """Return False if the data shows that a number is no more often positive on rows with more exposure."""
        return not self._elasticity_of_being_positive(column).is_below(_MIN_POWER_OF_NAMED_EVENT)

    def _elasticity_of_being_positive(self, column: FileColumn) -> stats.Elasticity:
        return stats.estimate_elasticity((np.nan_to_num(column.values) > 0).astype(float), self._exposure)

    def _check_for_cell_statistic(self, column: FileColumn) -> str | None:
        """Return a reason if a number is a claim frequency, a total or a mean of aggregated rows."""
        if not self._are_tariff_cells and self._claims.mean() <= 1:
            return None
        if column.distinct_count <= min(FEW_DISTINCT_VALUES, self._row_count / 2) or column.minimum < 0:
            return None
        with np.errstate(all="ignore"):
            if stats.are_proportional(column.values, self._claims / self._exposure):
                return "an outcome: it is the claim count divided by the exposure"
        if stats.rank_correlation(column.values, self._exposure) > _HIGH_CORRELATION or column.has_hint(Hint.PREMIUM):
            return None  # The column measures the size of the cell, and a later test leaves it out for that reason.
        if not self._are_tariff_cells:
            return None
        if stats.rank_correlation(column.values, self._claims) > _HIGH_CORRELATION:
            return "an outcome: it rises and falls with the claims"
        differs_in_most_cells = column.distinct_count > 0.8 * self._row_count
        if differs_in_most_cells and self._factors_identify_rows():
            return "a total or mean for each tariff cell, and the factors already identify the cells"
        return None

    def _factors_identify_rows(self) -> bool:
        """Return whether there are several factors, and each combination of their levels has only one row."""
        factor_codes = [
            column.codes
            for column in self._columns
            if (column.kind == "label" or column.distinct_count <= FEW_DISTINCT_VALUES)
            and column.distinct_count < self._row_count  # A policy number is no factor.
        ]
        return len(factor_codes) > 1 and np.unique(factor_codes, axis=1).shape[1] == self._row_count

    def _accrues_with_exposure(self, column: FileColumn) -> bool:
        """Return whether a number is more often positive on rows with more exposure.

        If its name suggests an event, it is enough that the data does not rule this out.
        """
        is_named_event = column.has_hint(Hint.EVENT)
        if column.minimum < 0 or (column.distinct_count <= 2 and not is_named_event):
            return False
        if column.has_hint(Hint.SHARE, Hint.NOT_TIME) and not is_named_event:
            return False
        elasticity = self._elasticity_of_being_positive(column)
        if elasticity.is_above(_MIN_POWER_OF_OUTCOME, std_errors=3):
            if self._is_time_on_risk or is_named_event or _has_mostly_ones(column):
                return True
            self.doubts[column] = "it is more often positive on the rows with more exposure, as claims are"
        return (
            is_named_event and not elasticity.is_below(_MIN_POWER_OF_NAMED_EVENT) and bool(np.ptp(self._exposure) > 0)
        )

    def _is_cancellation_flag(self, column: FileColumn) -> bool:
        """Return whether a column has two values, of which one hardly ever occurs on a row with a full term."""
        full_term_share = self._is_full_term.mean()
        if column.level_count != 2 or not 0.25 < full_term_share < 1:
            return False
        row_counts = np.bincount(column.codes)
        full_terms = np.bincount(column.codes, self._is_full_term)
        expects_full_terms = row_counts * full_term_share >= _MIN_EXPECTED_ROWS
        has_hardly_any = full_terms <= 0.02 * row_counts * full_term_share
        return bool((expects_full_terms & has_hardly_any).any())

    def _includes_current_claims(self, column: FileColumn) -> bool:
        """Return whether a count, such as lifetime claims, is often 0 but hardly ever on a row with a claim."""
        has_claim = self._claims > 0
        values = np.nan_to_num(column.values)
        if column.minimum != 0 or column.distinct_count < 3 or (values[has_claim] == 0).mean() > 0.01:
            return False
        could_count_claims = column.has_hint(Hint.CLAIM, Hint.PAST) or (
            not stats.is_amount_like(column) and (values >= self._claims).all()
        )
        # This many rows with a claim would have the value 0, if the column were independent of the claims.
        expected_zeros = self._exposure[values == 0].sum() / self._exposure.sum() * has_claim.sum()
        return bool(could_count_claims and expected_zeros >= max(_MIN_EXPECTED_ROWS, 0.1 * has_claim.sum()))

    def _find_matching_count_or_amount(self, column: FileColumn) -> FileColumn | None:
        """Return the amount that accompanies this count, or the count that this amount accompanies, if there is one."""
        counts, amounts = self._possible_counts_and_amounts
        if column not in counts and column not in amounts:
            return None
        for other in counts if column in amounts else amounts:
            count, amount = (other, column) if column in amounts else (column, other)
            if stats.amount_accompanies_count(count.positive_rows, amount.positive_rows) and not other.has_hint(
                Hint.PAST, Hint.PREMIUM
            ):
                return other
        return None

    @cached_property
    def _possible_counts_and_amounts(self) -> tuple[dict[FileColumn, None], dict[FileColumn, None]]:
        """The columns that look like counts of claims, and those that look like their amounts, as ordered sets."""
        counts, amounts = [], []
        for column in self._columns:
            if not column.is_number or column.has_hint(Hint.NOT_TIME):
                continue
            if stats.is_amount_like(column):
                if column.distinct_count > FEW_DISTINCT_VALUES and _varies_like_claim_amounts(column):
                    amounts.append(column)
            elif column.distinct_count > 2 and _has_mostly_ones(column):  # A flag with an amount is an optional cover.
                counts.append(column)
        return dict.fromkeys(counts), dict.fromkeys(amounts)

    def _numbers_on_same_scale(self, column: FileColumn, others: list[FileColumn]) -> Iterator[FileColumn]:
        """Yield the other numbers whose median is within a quarter of the column's range from its own median."""
        if self._are_tariff_cells or not column.is_number or column.distinct_count <= 2:
            return
        for other in others:
            if other is column or not other.is_number or other.distinct_count <= 2:
                continue
            if abs(self._sample_median(column) - self._sample_median(other)) < 0.25 * np.ptp(column.distinct):
                yield other

    def _sample_median(self, column: FileColumn) -> float:
        values = column.values[self._sample]
        return float(np.nanmedian(column.distinct if np.isnan(values).all() else values))

    def _correlation_with_claims(self, column: FileColumn) -> float:
        """Return the absolute value of the column's rank correlation with the claim counts."""
        return abs(stats.rank_correlation(column.values, self._claims))


def _has_mostly_ones(column: FileColumn) -> bool:
    """Return whether a column's positive values are whole and often 1, as the counts of rare events are."""
    return column.is_integer and (column.values == 1).sum() >= _MIN_SHARE_OF_ONES * (column.values > 0).sum()


def _varies_like_claim_amounts(column: FileColumn) -> bool:
    positive_values = column.values[column.values > 0]
    return bool(positive_values.std() > _MIN_AMOUNT_CV * positive_values.mean())


def _describe_claim_detail(column: FileColumn) -> str:
    """Return what a column seems to hold, given that it varies only where there is a claim."""
    if column.is_number and column.distinct_count > 2:
        return "a claim amount" if stats.is_large_amount(column) else "derived from the claims"
    return "a claim flag" if len(np.unique(column.codes)) <= 2 else "known only after a claim"
