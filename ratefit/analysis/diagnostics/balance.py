"""Check that a tariff's expected claims match the actual claims, in total and in each large segment of the book.

A segment is a level of a factor, a range of a numeric variable, or a range of predicted rates, that holds at least a
tenth of the exposure or of the claims. A right total can hide a mispriced segment. An off-balance factor can also
create one, by scaling a part of the book that was already right.

For a severity, "claims" here are the cost, and "exposure" is the number of claims.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ratefit.analysis.diagnostics.groups import VariableGroups, sums_by_class
from ratefit.analysis.diagnostics.past_claims import change_sums, follows_claims, has_changes
from ratefit.arrays import Array, equal_exposure_groups, sum_by
from ratefit.component import Component
from ratefit.data.columns.hints import is_cover_period, is_made_of_past_claims
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.errors import quoted
from ratefit.notices import Notice, notice
from ratefit.tariff.fitted import BALANCE_TOLERANCE, MAX_OFF_BALANCE, FittedTariff
from ratefit.values import actual_over_expected

_MIN_SEGMENT_SHARE = 0.1  # of the exposure, or of the claims
# The thresholds, in standard errors, are high because many segments are tested.
_CRITICAL_Z = 4.0
_CRITICAL_Z_WITHIN_SEGMENT = 6.0
_CRITICAL_BIAS_Z = 3.5
_MIN_BIAS = 0.05
# Rebalancing harms a segment if it raises |log(expected / actual)| by more than this.
_MIN_HARM_LOG_RATIO = 0.04
# Predicted rates are binned by their log, up to this far on either side of the log of the book's own rate.
_LOG_RATE_RANGE = 12.0
_RATE_BINS = 1200
# With fewer claims for each effective degree of freedom of the penalised terms, rates follow the records' own claims.
_MIN_CLAIMS_PER_PENALISED_DF = 200
_MISFIT_REMEDY = "Try other terms or another family."


class Segment(NamedTuple):
    """The actual and expected claims of a large part of the book.

    In each method, `factor` is an off-balance factor by which the expected claims are first multiplied.
    """

    name: str
    exposure_share: float
    actual: float
    expected: float  # as fitted, before any off-balance factor
    std_error: float  # of actual - expected, if the fit is right once it is scaled to the book's actual total
    within_std_error: float  # of the actual, from the residuals about the fit scaled to this segment's own total
    is_severity: bool  # the figures are costs, and so have no Poisson variance
    variable: str | None = None  # None for a range of predicted rates

    def abs_log_ratio(self, factor: float) -> float:
        """Return |log(expected / actual)|."""
        return abs(float(np.log(max(self.expected * factor, 1e-300) / max(self.actual, 1e-300))))

    def differs_significantly(self, factor: float) -> bool:
        """Return whether actual and expected differ by more than Poisson noise or, for costs, than `std_error`."""
        noise = self.std_error if self.is_severity else np.sqrt(self.expected * factor)
        return bool(abs(self.expected * factor - self.actual) > _CRITICAL_Z * noise)

    def is_mispriced(self, factor: float) -> bool:
        """Return whether actual and expected differ significantly, and by more than a factor of `MAX_OFF_BALANCE`.

        Where rows are few, as tariff cells are, a misfit common to all of them inflates `std_error`. Only
        `within_std_error` then reveals it.
        """
        log_ratio = self.abs_log_ratio(factor)
        exceeds_std_error = abs(self.expected * factor - self.actual) > _CRITICAL_Z * self.std_error
        exceeds_within_std_error = (
            self.exposure_share >= _MIN_SEGMENT_SHARE
            and log_ratio * max(self.actual, 1e-9) >= _CRITICAL_Z_WITHIN_SEGMENT * self.within_std_error
        )
        is_material = log_ratio > np.log(MAX_OFF_BALANCE)
        return is_material and self.differs_significantly(factor) and (exceeds_std_error or exceeds_within_std_error)

    def is_biased(self, factor: float) -> bool:
        """Return whether actual and expected differ significantly, and by enough to matter to a premium."""
        is_significant = abs(self.expected * factor - self.actual) > _CRITICAL_BIAS_Z * self.std_error
        return bool(is_significant and self.abs_log_ratio(factor) > np.log1p(_MIN_BIAS))

    def describe(self, factor: float) -> str:
        """Return the words that complete "it expects", such as "80.5 claims against 150 for the 20% of ..."."""
        expected = self.expected * factor
        figure = f"{expected:,.0f}" if expected >= 100 else f"{expected:,.1f}"
        share_decimals = 0 if 0.01 <= self.exposure_share <= 0.99 else 2
        share = f"{self.exposure_share:.{share_decimals}%}"
        if self.is_severity:
            return f"a cost of {figure} against {self.actual:,.0f} for the {share} of the claims with {self.name}"
        return f"{figure} claims against {self.actual:,.0f} for the {share} of the exposure with {self.name}"


@dataclass(frozen=True)
class BalanceCheck:
    """The result of comparing one tariff's expected claims with the actual, in total and by segment."""

    tariff: FittedTariff
    mispriced: Segment | None  # the worst segment that is mispriced both as priced and when scaled to the actual total
    harmed_by_rebalancing: Segment | None  # the worst majority of the book that an off-balance factor would misprice
    bias_notice: Notice | None = None  # if the kind of model, and not its terms, misprices a segment

    @classmethod
    def from_tariff(cls, tariff: FittedTariff, groups: Sequence[VariableGroups], dataset: Dataset) -> "BalanceCheck":
        """Test every segment of the records that the tariff was fitted to."""
        if not tariff.model.can_price or not tariff.model.balance > 0:
            return cls(tariff, None, None)
        segments = _segments(tariff, groups, dataset)
        off_balance = 1 / tariff.model.balance
        mispriced = [
            segment
            for segment in segments
            if segment.is_mispriced(off_balance) and segment.is_mispriced(tariff.rebalance_factor)
        ]
        harmed = [
            segment
            for segment in segments
            if segment.exposure_share >= 0.5
            and segment.differs_significantly(off_balance)
            and segment.abs_log_ratio(off_balance) > segment.abs_log_ratio(1.0) + _MIN_HARM_LOG_RATIO
        ]
        return cls(
            tariff,
            _worst_segment(mispriced, off_balance),
            _worst_segment(harmed, off_balance),
            _bias_notice(tariff, segments, dataset),
        )

    @property
    def can_rebalance(self) -> bool:
        """Whether the only error is in the overall rate level, so that an off-balance factor would correct it."""
        return self.tariff.has_acceptable_balance and not (
            self.harmed_by_rebalancing or self.mispriced or self.bias_notice
        )

    def notices(self) -> Iterator[Notice]:
        """Yield a notice if the total is out of balance, and another if a segment is mispriced."""
        balance = self.tariff.model.balance
        factor = self.tariff.rebalance_factor
        is_rebalanced = factor != 1
        message = self._describe_total()
        if not self.tariff.has_acceptable_balance:
            if is_rebalanced:
                message += " That only hides the misfit."
            message += f" A model this far out should not be used for pricing. Check any fixed values. {_MISFIT_REMEDY}"
            yield notice("model-far-out", message)
        elif abs(balance - 1) > BALANCE_TOLERANCE:
            if self.harmed_by_rebalancing:
                message += (
                    " An off-balance factor does not correct this: scaled to the actual total, the model expects "
                    f"{self.harmed_by_rebalancing.describe(1 / balance)}. {_MISFIT_REMEDY}"
                )
            elif not is_rebalanced and self.can_rebalance:
                message += " Its overall rate level is out by the same factor. `rebalance: true` corrects that."
            yield notice("rebalanced" if is_rebalanced else "out-of-balance", message)
        if self.mispriced and (self.tariff.has_acceptable_balance or is_rebalanced):
            yield notice(
                "segment-far-out",
                f"it is far out for a large part of the book: it expects {self.mispriced.describe(factor)}. "
                f"{_MISFIT_REMEDY}",
            )
        if self.bias_notice:
            yield self.bias_notice

    def _describe_total(self) -> str:
        """Return a sentence that gives expected over actual claims, with the A/E or the off-balance factor."""
        model = self.tariff.model
        factor = self.tariff.rebalance_factor
        finding = f"it expects {model.balance:.4g} times the actual {model.component.words.response}"
        if factor != 1:
            return f"as fitted, {finding}, so its premiums are scaled by an off-balance factor of {factor:.4g}."
        if model.balance > 0:
            return f"{finding}, which is an A/E of {actual_over_expected(model.balance):.4g}."
        return f"{finding}."


class _BookTotals(NamedTuple):
    """The sums over all the records, against which a segment's size is measured."""

    exposure: float
    actual: float
    expected: float
    is_severity: bool


def _worst_segment(segments: Iterable[Segment], factor: float) -> Segment | None:
    return max(segments, key=lambda segment: segment.abs_log_ratio(factor) * segment.exposure_share, default=None)


def _bias_notice(tariff: FittedTariff, segments: Sequence[Segment], dataset: Dataset) -> Notice | None:
    """Return a notice if a severity misses the mean of a segment, or if a panel model flattens a variable."""
    model = tariff.model
    if model.is_panel:
        return _past_claims_notice(tariff, segments, dataset)
    if model.component is not Component.SEVERITY:
        return None
    factor = tariff.rebalance_factor
    # A gamma departs from the observed means of a penalised variable only where it has shrunk their noise away.
    tested = {
        name for name, term in model.variables.items() if not (term.is_penalised and model.family.name == "gamma")
    }
    biased = [segment for segment in segments if segment.variable in tested and segment.is_biased(factor)]
    if not (worst := _worst_segment(biased, factor)):
        return None
    remedy = "A family can have the lowest AIC and still miss the mean. Price with `family: gamma` under `severity`."
    if model.family.name == "gamma":
        remedy = "Under `severity`, fit the variable as a factor or a smooth, or add its interaction with another."
    return notice(
        "severity-misses-mean", f"it misses the mean cost of a segment: it expects {worst.describe(factor)}. {remedy}"
    )


def _past_claims_notice(tariff: FittedTariff, segments: Sequence[Segment], dataset: Dataset) -> Notice | None:
    """Return a notice if a variable that changes within policies seems to be made from their past claims.

    The evidence is its name, a mispriced segment, or changes that are correlated with the claims.

    A panel model assumes that the variables are independent of the risk level. One that follows the policy's claims is
    not, and the risk level then takes over part of its effect.
    """
    variables = tariff.rating_variables
    off_balance = 1 / tariff.model.balance
    named = [name for name, term in variables.items() if any(map(is_made_of_past_claims, (name, term.column)))]
    biased = [segment for segment in segments if segment.variable in variables and segment.is_biased(off_balance)]
    # The period changes within policies too, but their claims do not cause that.
    biased = [segment for segment in biased if not is_cover_period(variables[str(segment.variable)].column)]
    mispriced = [segment.variable for segment in biased]
    changes = dataset.blocks.total(change_sums, list(variables)) if variables else ()
    suspects = [
        name
        for name, sums in zip(variables, changes, strict=True)
        if has_changes(sums) and (name in named or name in mispriced or follows_claims(sums))
    ]
    if not suspects:
        return None
    return notice(
        "panel-with-past-claims",
        f"{quoted(suspects[0])} changes within policies, and seems to follow their past claims. A panel model's risk "
        "level then takes over part of its effect, so its relativities are too flat. An off-balance factor does "
        "not correct this. Price with `family: poisson`, or remove `policy`, or take the variable out.",
    )


def _segments(tariff: FittedTariff, groups: Sequence[VariableGroups], dataset: Dataset) -> list[Segment]:
    """Return the segments by each of the model's variables, and then those by predicted rate."""
    model = tariff.model
    model_groups = [variable_groups for variable_groups in groups if variable_groups.variable in model.variables]
    book_rate = dataset.response / dataset.exposure
    by_rate, by_variable = dataset.blocks.total(_block_sums, tariff, model_groups, book_rate)
    exposure, actual, expected = by_rate[:3].sum(axis=1)
    book = _BookTotals(exposure, actual, expected, dataset.roles.component is Component.SEVERITY)

    segments = list(_variable_segments(model_groups, by_variable, book))
    # Rates that follow the records' own claims sort the records by those claims, and shrinkage then looks like misfit.
    penalised_df = sum(shrinkage.effective_df for shrinkage in model.shrinkage)
    rates_follow_claims = penalised_df > dataset.claims / _MIN_CLAIMS_PER_PENALISED_DF
    if not rates_follow_claims:
        segments += _rate_segments(by_rate, book)
    if dataset.roles.policy:
        # The lasting risk levels of a few policies can look like a misfit that is common to the segment.
        segments = [segment._replace(within_std_error=np.inf) for segment in segments]
    return segments


def _block_sums(
    records: Records, tariff: FittedTariff, groups: Sequence[VariableGroups], book_rate: float
) -> tuple[Array, dict[str, Array]]:
    """Return one block's sums by bin of predicted rate, and by the groups of each variable.

    Each array has a column for each bin or group, and seven rows: the exposure, the actual claims A, the expected
    claims, the model's variance, and the terms A^2, 2 A S and S^2 of the squared residual. S is the expected claims
    scaled to the book's actual total. The model's variance is infinite where it cannot be relied on.
    """
    model = tariff.model
    mean, other_predictors = tariff.forecast(records)
    mean = np.nan_to_num(mean / tariff.rebalance_factor) * records.exposure
    expected = np.nan_to_num(model.family.expected_value(mean, *other_predictors))
    actual, scaled = records.response, expected / model.balance

    # A policy's rows are correlated, so each row is multiplied by the total of its policy.
    policy_actual, policy_scaled = actual, scaled
    if records.policy is not None:
        policy_actual = records.sum_by_unit(actual)[records.policy]
        policy_scaled = records.sum_by_unit(scaled)[records.policy]
    products = (actual * policy_actual, actual * policy_scaled + scaled * policy_actual, scaled * policy_scaled)

    model_variance: Array | float = np.inf
    if other_predictors and records.policy is None and not model.family.sensitive_to_large_values:
        model_variance = np.where(expected > 0, model.family.variance(mean / model.balance, *other_predictors), 0.0)
    columns = [records.weight * column for column in (records.exposure, actual, expected, model_variance, *products)]

    position = np.clip(np.log(expected / records.exposure / book_rate) / _LOG_RATE_RANGE, -1, 1)
    rate_bin = ((position + 1) * _RATE_BINS / 2).astype(np.intp)
    by_rate = np.array([sum_by(rate_bin, column, _RATE_BINS + 1) for column in columns])
    by_class = sums_by_class(records.covariates, columns)
    by_variable = {
        variable_groups.variable: variable_groups.totals(records.covariates, columns, by_class)
        for variable_groups in groups
    }
    return by_rate, by_variable


def _variable_segments(
    groups: Sequence[VariableGroups], by_variable: Mapping[str, Array], book: _BookTotals
) -> Iterator[Segment]:
    """Yield a segment for each large level of a factor, and for each large run of adjacent ranges of a number."""
    for variable_groups in groups:
        variable = variable_groups.variable
        sums = by_variable[variable]
        if variable_groups.bounds is None:
            exposure, actual = sums[:2]
            is_large = np.maximum(exposure / book.exposure, actual / book.actual) >= _MIN_SEGMENT_SHARE
            for code in np.flatnonzero(is_large).tolist():
                name = f"{variable} {quoted(variable_groups.labels[code])}"
                if segment := _large_segment(name, sums[:, code : code + 1], book):
                    yield segment._replace(variable=variable)
        else:
            for start, stop in combinations(range(len(variable_groups.labels) + 1), 2):
                name = f"{variable} {variable_groups.range_label(start, stop - 1)}"
                if segment := _large_segment(name, sums[:, start:stop], book):
                    yield segment._replace(variable=variable)


def _rate_segments(by_rate: Array, book: _BookTotals) -> Iterator[Segment]:
    """Yield a segment for each large run of adjacent deciles of the predicted rate."""
    exposure = by_rate[0]
    used_bins = np.flatnonzero(exposure)
    decile, _, _ = equal_exposure_groups(used_bins, exposure[used_bins])
    decile_count = decile.max() + 1
    for start, stop in combinations(range(decile_count + 1), 2):
        if start == 0:
            name = "the lowest predicted rates"
        elif stop == decile_count:
            name = "the highest predicted rates"
        else:
            name = "mid-range predicted rates"
        if segment := _large_segment(name, by_rate[:, used_bins[(start <= decile) & (decile < stop)]], book):
            yield segment


def _large_segment(name: str, sums: Array, book: _BookTotals) -> Segment | None:
    """Return the segment made of some columns of `_block_sums`, or None if it is small or is the whole book."""
    (exposure, actual, expected, model_variance), products = np.split(sums.sum(axis=1), [4])
    exposure_share = exposure / book.exposure
    is_large = max(exposure_share, actual / book.actual) >= _MIN_SEGMENT_SHARE
    if not (is_large and exposure_share < 1 - 1e-9 and expected > 0):
        return None

    def residual_squares(scale: float) -> float:
        """Return the sum of (A - scale x S)^2."""
        return float(max(products @ [1, -scale, scale**2], 0.0))

    relative_ae = actual / (expected * book.actual / book.expected)
    std_error = np.sqrt(np.fmin(residual_squares(1.0), model_variance))
    within_std_error = np.sqrt(residual_squares(relative_ae))
    return Segment(name, exposure_share, actual, expected, std_error, within_std_error, book.is_severity)
