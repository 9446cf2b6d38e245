"""One model pricing blocks of rows, and what a user must be told about those rows."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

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
from ratefit.io.cells import BLANK_LINES_REASON, NON_DATA_LINES_REASON
from ratefit.messages import log
from ratefit.notices import notice, warn
from ratefit.parallel.partitions import Remote
from ratefit.plan.peril_rates import PerilRates
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.tables.classes import COST_COLUMNS

PRICE_COLUMNS = ("frequency", "expected_claims", "variance", "premium")
EXPERIENCE_COLUMNS = ("experience_factor", "experience_premium")

_REMOTE = 10
# For each count that `observe` makes, the notice that it gives. The number of rows fills the braces.
_NOTICES = {
    BLANK_LINES_REASON: notice("rows-passed-over", "Passed over {} with nothing in them."),
    NON_DATA_LINES_REASON: notice("rows-passed-over", f"Passed over {{}} with {NON_DATA_LINES_REASON}."),
    EMPTY_CELL: notice("rows-unpriced", "{} with an empty rating variable got empty cells, as `on_missing` is `drop`."),
    "unpriced": notice(
        "rows-unpriced",
        "{} got an empty premium: the model has no valid rate there (no claims in the level, or a rate of 0 or less).",
    ),
    "aliased": notice(
        "aliased-rows", "In {}, terms that always moved together in the fit do not. The aliased term is ignored there."
    ),
    "remote": notice(
        "rate-beyond-fit",
        f"{{}} got a rate over {_REMOTE} times beyond any in the fit. Check those premiums: the model has no "
        "records like them.",
    ),
    "zeros": notice(
        "history-leading-zeros",
        "{} found no history, and would but for the zeros that lead a policy number. A spreadsheet drops those: "
        "export both files with that column as text.",
    ),
    "unrated": notice(
        "history-unrated", "{} got an empty experience factor, as the model has no rate for part of their history."
    ),
}

_UNPRICED_BY_PLAN = notice("rows-unpriced", "{} got an empty premium: the plan has no rate there, or one of 0 or less.")


@dataclass(frozen=True)
class Rater:
    """One peril of a rating plan, ready to price the blocks of a file."""

    rates: PerilRates
    tariff: FittedTariff | None  # it gives the variance. A plan that was opened on its own has none.
    read_plan: ReadPlan
    histories: Remote[PolicyHistories] | None = None

    def figures(self, checked: CheckedBlock, records: Records) -> dict[str, Array]:
        """Return the columns of `predict`: the plan's prices, and the fitted model's variance if there is one."""
        variance = self.tariff.prediction(records.covariates, records.offsets).variance if self.tariff else np.nan
        return self._columns(checked, records, variance)

    def prices(self, checked: CheckedBlock, records: Records) -> dict[str, Array]:
        """Return the same columns from the plan alone, which leaves the variance empty."""
        return self._columns(checked, records, np.nan)

    def _columns(self, checked: CheckedBlock, records: Records, variance: Array | float) -> dict[str, Array]:
        frequency, severity, load, premium = self.rates.rates(records.covariates, records.offsets)
        years = records.exposure / self.read_plan.roles.exposure_per_year
        figures = dict(zip(PRICE_COLUMNS, (frequency, frequency * years, variance, premium), strict=True))
        if self.histories:
            factor = self.histories.value.experience_factors(self.histories.value.find(records))
            figures |= dict(zip(EXPERIENCE_COLUMNS, (factor, factor * premium), strict=True))
        if self.rates.severity:
            figures |= dict(zip(COST_COLUMNS, (np.asarray(severity), np.asarray(load)), strict=True))
        nothing = unpriced_value(checked)
        return {
            name: np.where(
                checked.is_used, values, nothing if name in (*PRICE_COLUMNS, EXPERIENCE_COLUMNS[1]) else np.nan
            )
            for name, values in figures.items()
        }

    def observe(self, checked: CheckedBlock, records: Records) -> dict[Any, float]:
        """Counts that add up over blocks, for `tell`."""
        figures = self.prices(checked, records)
        unpriced = np.isnan(figures["premium"])
        seen: dict[Any, float] = {"rows": len(records), "unpriced": int((unpriced & checked.is_used).sum())}
        for name, (low, high) in self._offset_ranges.items():
            values = checked.offsets[name]
            seen[f"beyond {name}"] = int((((values < low) | (values > high)) & checked.is_used).sum())
        seen |= {f"beyond {name}": rows for name, rows in checked.out_of_range.items()}
        if self.rates.frequency_range:
            (low, high), rate = (
                self.rates.frequency_range,
                figures["frequency"] / records.offset(self.rates.frequency.offset),
            )
            seen["remote"] = int((((rate < low / _REMOTE) | (rate > high * _REMOTE)) & checked.is_used).sum())
        if self.tariff:
            aliased = [each.aliased_rows(self.tariff.at_controls(records.covariates)) for each in self.tariff.models]
            seen["aliased"] = int((np.any(aliased, axis=0) & ~unpriced & checked.is_used).sum())
        if self.histories:
            rated = ~np.isnan(figures["experience_premium"])
            seen["found"] = int(((found := self.histories.value.find(records)) >= 0).sum())
            seen["zeros"] = self.histories.value.count_leading_zero_matches(records, found < 0)
            seen["unrated"] = int((~rated & ~unpriced).sum())
            seen["before"], seen["after"] = (figures[name][rated].sum() for name in ("premium", "experience_premium"))
        seen["uncovered"] = 0 if checked.is_uncovered is None else int(checked.is_uncovered.sum())
        return seen | checked.set_aside | dict.fromkeys(checked.uncovered_labels, 1)

    def tell(self, tally: Counter[Any]) -> None:
        model, peril = self.rates.name, self.rates.roles.peril
        who = f"{peril}: {model}" if peril else model
        texts = _NOTICES if self.tariff else _NOTICES | {"unpriced": _UNPRICED_BY_PLAN}
        notices = [
            replace(each, message=each.message.format(counted(tally[key], "row")))
            for key, each in texts.items()
            if tally[key]
        ]
        stepped = [name for name, term in self.rates.variables.items() if term.cuts]
        notices += [
            notice(
                "beyond-fitted-range",
                f"{quoted(name)} is beyond the fitted range of {low} to {high} in {counted(rows, 'row')}, whose "
                f"premiums are {'those of its end steps' if name in stepped else 'extrapolated'}. Check its unit.",
            )
            for name, (low, high) in self._ranges().items()
            if (rows := tally[f"beyond {name}"])
        ]
        warn(each.for_model(model).for_peril(peril) for each in notices)
        if rows := tally["uncovered"]:
            # One label for no cover is plain. Of several, some may be other ways to say yes.
            lacking = sorted(key for key in tally if isinstance(key, tuple))
            labels = [f"{column} is {quoted(label) if label else 'empty'}" for column, label in lacking]
            where = f", where {listed(labels)}" if labels else ""
            message = f"no cover, and so no premium, in {counted(rows, 'row')}{where}."
            if len(lacking) > 1 or not all(label for _, label in lacking):
                warn([notice("rows-without-cover", message).for_peril(peril)])
            else:
                log.info("%s: %s", peril, message)
        if self.histories:
            warn(experience_notices(filter(None, [self.tariff])))
            before, after = tally["before"], tally["after"]
            found = f"{tally['found']:,} of {counted(tally['rows'], 'renewal')} found a history"
            move = f"from {before:,.2f} to {after:,.2f}" + (f" ({after / before - 1:+.2%})" if before else "")
            log.info("%s: %s. Total premium moves %s.", who, found, move)

    @property
    def _offset_ranges(self) -> dict[str, tuple[float, ...]]:
        return {each.offset: each.offset_range for each in reversed(self.rates.components) if each.offset}

    def _ranges(self) -> dict[str, list[str]]:
        """What the fit saw of each number that the rate depends on."""
        ranges = {name: [f"{end:.10g}" for end in ends] for name, ends in self._offset_ranges.items()}
        for name, term in self.rates.variables.items():
            if term.low is not None and term.high is not None:
                ranges[name] = [
                    term.numeric_column.format_exact(end) if term.dated else f"{end:.10g}"
                    for end in (term.low, term.high)
                ]
        return ranges


def unpriced_value(checked: CheckedBlock) -> Array | float:
    """Return the figure of a row that is not priced: 0 if the policy lacks the cover, and otherwise none."""
    return np.nan if checked.is_uncovered is None else np.where(checked.is_uncovered, 0.0, np.nan)


def pricing_read_plan(rates: PerilRates, by_policy: bool = False) -> ReadPlan:
    """Return the plan for reading a file that is to be priced at these rates."""
    roles = rates.roles.for_pricing()
    roles = replace(roles, claims="", join=None, policy=roles.policy if by_policy else None)
    return ReadPlan(roles, rates.rating_variables, tuple(dict.fromkeys(rates.offsets)), refuse_unseen=True)


def unseen_cell_faults(rates: PerilRates, checked: CheckedBlock, records: Records) -> Faults:
    """Return a fault for each interaction of which some rows have a combination that the fit did not see."""
    faults: Faults = {}
    risks = records.covariates.with_controls_fixed(rates.variables)
    for name, factors, cells in rates.observed:
        codes = [risks.codes[each] for each in factors]
        seen = pd.MultiIndex.from_arrays(codes).isin(pd.MultiIndex.from_arrays(list(cells.T)))
        rows = (np.all(np.array(codes) >= 0, axis=0) & ~seen)[risks.classes] & checked.is_used
        if rows.any():
            first = int(rows.argmax())
            level = ":".join(rates.variables[each].levels[risks.column(each)[first]] for each in factors)
            what = f"the combination {quoted(level)} was not seen in the fit"
            advice = "To price it, merge levels with `groups` or drop the interaction, and refit."
            faults[name, ""] = Fault(
                f"{checked.place.describe_row(first)}, {quoted(name)}", what, advice, int(rows.sum())
            )
    return faults
