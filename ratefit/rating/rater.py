"""This module prices blocks of rows with one peril's rates, and counts the rows that the user must be warned of."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.checks.block_checker import CheckedBlock
from ratefit.data.checks.rows import EMPTY_CELL
from ratefit.data.faults import Fault, Faults
from ratefit.data.read_plan import ReadPlan
from ratefit.data.records import Records
from ratefit.errors import counted, listed, quoted
from ratefit.experience.bonus_malus import experience_notices
from ratefit.experience.history import PolicyHistories
from ratefit.io.cells import BLANK_LINES_REASON, NON_DATA_LINES_REASON, CellBlock
from ratefit.io.source import column_missing_codes
from ratefit.messages import log
from ratefit.notices import Notice, notice, warn
from ratefit.parallel.partitions import Remote
from ratefit.plan.peril_rates import PerilRates
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.tables.classes import COST_COLUMNS

PRICE_COLUMNS = ("frequency", "expected_claims", "variance", "premium")
EXPERIENCE_COLUMNS = ("experience_factor", "experience_premium")
_ZERO_WITHOUT_COVER = (*PRICE_COLUMNS, "experience_premium")  # the other columns are empty for such a policy

_EXTREME_RATE_FACTOR = 10  # a claim frequency this many times outside the fitted range gets a warning

# This has the notice for each reason in `PricingTally.rows_by_reason`. The number of rows fills the braces.
_NOTICE_BY_REASON = {
    BLANK_LINES_REASON: notice("rows-passed-over", "pricing skipped {} with no values."),
    NON_DATA_LINES_REASON: notice("rows-passed-over", f"pricing skipped {{}} with {NON_DATA_LINES_REASON}."),
    EMPTY_CELL: notice(
        "rows-unpriced",
        "{} got an empty premium, because a rating variable is empty. Such rows are not priced when `on_missing` is "
        "`drop`.",
    ),
    "no rate": notice(
        "rows-unpriced",
        "{} got an empty premium, because the model has no valid rate there (a level with no claims, or a rate of 0 or "
        "less).",
    ),
    "aliased": notice(
        "aliased-rows",
        "in {}, terms that were aliased (perfectly correlated) in the fitted data vary separately. Those premiums "
        "ignore the aliased term.",
    ),
    "extreme rate": notice(
        "rate-beyond-fit",
        f"{{}} got a claim frequency over {_EXTREME_RATE_FACTOR} times the highest in the fit, or under "
        f"1/{_EXTREME_RATE_FACTOR} of the lowest. Check those premiums, because the model was fitted to no similar "
        "records.",
    ),
    "leading zeros": notice(
        "history-leading-zeros",
        "no history was found for {} whose policy number differs only by leading zeros from one in the history. A "
        "spreadsheet drops those zeros, so export both files with that column as text.",
    ),
    "no experience factor": notice(
        "history-unrated", "{} got an empty experience factor, because the model has no rate for part of the history."
    ),
}
_NO_RATE_IN_PLAN = notice(
    "rows-unpriced", "{} got an empty premium, because the plan has no rate there, or a rate of 0 or less."
)


class PricingTally(NamedTuple):
    """Counts and totals from pricing some rows. The tallies of several blocks add up with `add_results`."""

    rows: int
    rows_by_reason: dict[str, int]  # the rows that were set aside, or whose price needs a warning
    rows_out_of_range: dict[str, int]  # by numeric variable or offset
    uncovered_rows: int  # the rows that lack the peril's cover
    uncovered_labels: set[tuple[str, str]]  # each column and label by which a row lacks it
    rows_with_history: int = 0
    a_priori_premium: float = 0.0  # the total over the rows that have an experience premium
    experience_premium: float = 0.0


@dataclass(frozen=True)
class Rater:
    """One peril of a rating plan, ready to price the blocks of a file."""

    rates: PerilRates
    tariff: FittedTariff | None  # gives the variance; None for a plan file that was opened on its own
    read_plan: ReadPlan
    histories: Remote[PolicyHistories] | None = None  # for experience rating

    def prices_with_variance(self, checked: CheckedBlock, records: Records) -> dict[str, Array]:
        """Return the columns of `predict`: the plan's prices, and the fitted model's variance if there is one."""
        if self.tariff is None:
            return self.prices(checked, records)
        variance = self.tariff.prediction(self.tariff.model_covariates(records.covariates), records.offsets).variance
        return self._price_columns(checked, records, variance)

    def prices(self, checked: CheckedBlock, records: Records) -> dict[str, Array]:
        """Return the columns of `predict` from the plan alone, which leaves the variance empty."""
        return self._price_columns(checked, records, np.nan)

    def _price_columns(self, checked: CheckedBlock, records: Records, variance: Array | float) -> dict[str, Array]:
        """Return the columns of `predict` for every row of a block, including the rows that are not priced."""
        frequency, severity, load, premium = self.rates.rates(records.covariates, records.offsets)
        years = records.exposure / self.read_plan.roles.exposure_per_year
        columns = dict(zip(PRICE_COLUMNS, (frequency, frequency * years, variance, premium), strict=True))
        if self.histories:
            histories = self.histories.value
            factor = histories.experience_factors(histories.find(records))
            columns |= dict(zip(EXPERIENCE_COLUMNS, (factor, factor * premium), strict=True))
        if self.rates.severity:
            columns |= dict(zip(COST_COLUMNS, (np.asarray(severity), np.asarray(load)), strict=True))
        unpriced = unpriced_value(checked)
        zero_without_cover = _ZERO_WITHOUT_COVER if self.rates.frequency else ("premium",)
        return {
            name: np.where(checked.is_used, values, unpriced if name in zero_without_cover else np.nan)
            for name, values in columns.items()
        }

    def tally(self, checked: CheckedBlock, records: Records) -> PricingTally:
        """Price a block, and return the counts and totals that `report` needs."""
        prices = self.prices(checked, records)
        is_unpriced = np.isnan(prices["premium"])
        rows_by_reason = {"no rate": int((is_unpriced & checked.is_used).sum())} | checked.set_aside
        if self.rates.frequency and self.rates.frequency_range:
            lowest, highest = self.rates.frequency_range
            frequency = prices["frequency"] / records.offset(self.rates.frequency.offset)
            is_extreme = (frequency < lowest / _EXTREME_RATE_FACTOR) | (frequency > highest * _EXTREME_RATE_FACTOR)
            rows_by_reason["extreme rate"] = int((is_extreme & checked.is_used).sum())
        if self.tariff:
            covariates = self.tariff.at_controls(self.tariff.model_covariates(records.covariates))
            covariates = self.tariff.in_first_protected_group(covariates)
            is_aliased = np.any([model.aliased_rows(covariates) for model in self.tariff.models], axis=0)
            rows_by_reason["aliased"] = int((is_aliased & ~is_unpriced & checked.is_used).sum())
        tally = PricingTally(
            rows=len(records),
            rows_by_reason=rows_by_reason,
            rows_out_of_range=self._count_offsets_out_of_range(checked) | checked.out_of_range,
            uncovered_rows=0 if checked.is_uncovered is None else int(checked.is_uncovered.sum()),
            uncovered_labels=checked.uncovered_labels,
        )
        return _with_experience(tally, self.histories.value, records, prices) if self.histories else tally

    def _count_offsets_out_of_range(self, checked: CheckedBlock) -> dict[str, int]:
        counts = {}
        for name, (low, high) in self._offset_ranges.items():
            values = checked.offsets[name]
            counts[name] = int((((values < low) | (values > high)) & checked.is_used).sum())
        return counts

    def report(self, tally: PricingTally) -> None:
        """Log the warnings for a whole file, and a summary of any experience rating."""
        notices = [*self._row_notices(tally), *self._range_notices(tally)]
        warn(row_notice.for_model(self.rates.name).for_peril(self.rates.roles.peril) for row_notice in notices)
        if tally.uncovered_rows:
            self._report_uncovered_rows(tally)
        if self.histories:
            self._report_experience_rating(tally)

    def _row_notices(self, tally: PricingTally) -> Iterator[Notice]:
        templates = _NOTICE_BY_REASON if self.tariff else _NOTICE_BY_REASON | {"no rate": _NO_RATE_IN_PLAN}
        for reason, template in templates.items():
            if row_count := tally.rows_by_reason.get(reason):
                yield replace(template, message=template.message.format(counted(row_count, "row")))

    def _range_notices(self, tally: PricingTally) -> Iterator[Notice]:
        """Yield a notice for each numeric variable or offset that some rows have outside its fitted range."""
        stepped_variables = [name for name, term in self.rates.variables.items() if term.cuts]
        for name, (low, high) in self._fitted_ranges_as_text().items():
            if row_count := tally.rows_out_of_range.get(name):
                treatment = "use the rates of its end steps" if name in stepped_variables else "are extrapolated"
                yield notice(
                    "beyond-fitted-range",
                    f"{quoted(name)} is beyond the fitted range of {low} to {high} in {counted(row_count, 'row')}. "
                    f"Those premiums {treatment}. Check the unit of the column.",
                )

    def _report_uncovered_rows(self, tally: PricingTally) -> None:
        """Log how many rows lack the peril's cover, as a warning if their labels may have been misread."""
        peril = self.rates.roles.peril
        labels = sorted(tally.uncovered_labels)
        message = f"no cover, and so no premium, in {counted(tally.uncovered_rows, 'row')}"
        if labels:
            descriptions = [f"{column} is {quoted(label) if label else 'empty'}" for column, label in labels]
            message += f", where {listed(descriptions)}"
        # A single label such as "no" is clear. Among several, or in an empty cell, one may have been meant as "yes".
        if len(labels) > 1 or not all(label for _, label in labels):
            warn([notice("rows-without-cover", f"{message}.").for_peril(peril)])
        else:
            log.info("%s: %s.", peril, message)

    def _report_experience_rating(self, tally: PricingTally) -> None:
        """Log how many renewals have a history, and how experience rating changes their total premium."""
        warn(experience_notices([self.tariff] if self.tariff else []))
        peril = self.rates.roles.peril
        before = tally.a_priori_premium
        after = tally.experience_premium
        percentage = f" ({after / before - 1:+.2%})" if before else ""
        log.info(
            "%s: a history was found for %s. Experience rating changes the total premium %s.",
            f"{peril}: {self.rates.name}" if peril else self.rates.name,
            f"{tally.rows_with_history:,} of {counted(tally.rows, 'renewal')}",
            f"from {before:,.2f} to {after:,.2f}{percentage}",
        )

    @property
    def _offset_ranges(self) -> dict[str, tuple[float, ...]]:
        """The fitted range of each offset. If both components have the same offset, the frequency's range is used."""
        components = reversed(self.rates.components)
        return {component.offset: component.offset_range for component in components if component.offset}

    def _fitted_ranges_as_text(self) -> dict[str, list[str]]:
        """Return the lowest and highest fitted value of each offset and numeric variable, formatted for a message."""
        ranges = {name: [f"{end:.10g}" for end in ends] for name, ends in self._offset_ranges.items()}
        for name, term in self.rates.variables.items():
            if term.low is not None and term.high is not None:
                ends = (term.low, term.high)
                ranges[name] = [term.numeric_column.format_exact(end) if term.dated else f"{end:.10g}" for end in ends]
        return ranges


def _with_experience(
    tally: PricingTally, histories: PolicyHistories, records: Records, prices: dict[str, Array]
) -> PricingTally:
    """Return the tally of a block with the counts and totals of experience rating added."""
    history_index = histories.find(records)
    is_rated = ~np.isnan(prices["experience_premium"])
    rows_by_reason = tally.rows_by_reason | {
        "leading zeros": histories.count_leading_zero_matches(records, history_index < 0),
        "no experience factor": int((~is_rated & ~np.isnan(prices["premium"])).sum()),
    }
    return tally._replace(
        rows_by_reason=rows_by_reason,
        rows_with_history=int((history_index >= 0).sum()),
        a_priori_premium=prices["premium"][is_rated].sum(),
        experience_premium=prices["experience_premium"][is_rated].sum(),
    )


def unpriced_value(checked: CheckedBlock) -> Array | float:
    """Return the premium to show for each row that is not priced: 0 if it lacks the peril's cover, and else NaN."""
    return np.nan if checked.is_uncovered is None else np.where(checked.is_uncovered, 0.0, np.nan)


def pricing_read_plan(rates: PerilRates, by_policy: bool = False) -> ReadPlan:
    """Return the plan for reading a file to be priced at these rates. `by_policy` also reads the policy number."""
    roles = rates.roles.for_pricing()
    roles = replace(roles, claims="", join=None, policy=roles.policy if by_policy else None)
    offsets = tuple(dict.fromkeys(rates.offsets))
    return ReadPlan(roles, rates.rating_variables, offsets, refuse_unseen=True, has_listed_levels=not rates.frequency)


def with_missing_codes(cells: CellBlock, read_plan: ReadPlan) -> CellBlock:
    """Return the block with one run's codes for a missing value, since the two runs may have different ones."""
    header = list(cells.missing_codes)
    codes = {column: column_missing_codes(read_plan.roles.missing, header, column) for column in read_plan.columns}
    return replace(cells, missing_codes=codes)


def unseen_cell_faults(rates: PerilRates, checked: CheckedBlock, records: Records) -> Faults:
    """Return a fault for each interaction in which some rows have a combination of levels that the fit did not see."""
    faults: Faults = {}
    covariates = records.covariates.with_controls_fixed(rates.variables)
    for name, factors, cells in rates.observed:
        class_codes = [covariates.codes[factor] for factor in factors]
        is_observed = pd.MultiIndex.from_arrays(class_codes).isin(pd.MultiIndex.from_arrays(list(cells.T)))
        has_known_levels = np.all(np.array(class_codes) >= 0, axis=0)
        is_faulty = (has_known_levels & ~is_observed)[covariates.class_by_row] & checked.is_used
        if is_faulty.any():
            first_row = int(is_faulty.argmax())
            levels = [rates.variables[factor].levels[covariates.column(factor)[first_row]] for factor in factors]
            faults[name, ""] = Fault(
                location=f"{checked.place.describe_row(first_row)}, {quoted(name)}",
                problem=f"the combination {quoted(':'.join(levels))} was not seen in the fit",
                advice="To price it, merge levels with `groups` or drop the interaction, and fit again.",
                row_count=int(is_faulty.sum()),
            )
    return faults
