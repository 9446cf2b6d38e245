"""One model pricing blocks of rows, and what a user must be told about those rows."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ratefit.arrays import Array
from ratefit.data.checks import EMPTY_CELL, Checked
from ratefit.data.faults import Fault, Faults
from ratefit.data.plan import Plan
from ratefit.data.records import Records
from ratefit.engine.fitted_model import FittedModel
from ratefit.errors import counted, quoted
from ratefit.messages import log, warn
from ratefit.pricing.bonus_malus import cells_warning
from ratefit.pricing.experience import Histories
from ratefit.pricing.tariff import Tariff
from ratefit.reading.cells import BLANK, FURNITURE

FIGURES = ("frequency", "expected_claims", "variance", "premium")
EXPERIENCE = ("experience_factor", "experience_premium")

_REMOTE = 10
_WARNINGS = {
    BLANK: "Passed over {} with nothing in them.",
    FURNITURE: f"Passed over {{}} with {FURNITURE}.",
    EMPTY_CELL: "{} with an empty rating variable got empty cells, as `on_missing` is `drop`.",
    "unpriced": "{} got an empty premium: the model has no valid rate there (no claims in the level, or a rate of 0 "
    "or less).",
    "aliased": "In {}, terms that always moved together in the fit do not. The aliased term is ignored there.",
    "remote": f"{{}} got a rate over {_REMOTE} times beyond any in the fit. Check those premiums: the model has no "
    "records like them.",
    "zeros": "{} found no history, and would but for the zeros that lead a policy number. A spreadsheet drops those: "
    "export both files with that column as text.",
    "unrated": "{} got an empty experience factor, as the model has no rate for part of their history.",
}


@dataclass(frozen=True)
class Pricer:
    tariff: Tariff
    plan: Plan
    histories: Histories | None

    def figures(self, checked: Checked, records: Records) -> dict[str, Array]:
        frequency, variance, premium = self.tariff.rates(records.risks, records.offset(self.tariff.model.offset))
        years = records.exposure / self.plan.roles.exposure_per_year
        figures = dict(zip(FIGURES, (frequency, frequency * years, variance, premium), strict=True))
        if self.histories:
            factor = self.histories.factors(self.histories.find(records))
            figures |= dict(zip(EXPERIENCE, (factor, factor * premium), strict=True))
        return {name: np.where(checked.kept, values, np.nan) for name, values in figures.items()}

    def observe(self, checked: Checked, records: Records) -> dict[str, float]:
        """Counts that add up over blocks, for `tell`."""
        model, figures = self.tariff.model, self.figures(checked, records)
        unpriced = np.isnan(figures["premium"])
        seen: dict[str, float] = {"rows": len(records), "unpriced": int((unpriced & checked.kept).sum())}
        for name, values in checked.offsets.items():
            low, high = model.offset_range
            seen[f"beyond {name}"] = int((((values < low) | (values > high)) & checked.kept).sum())
        seen |= {f"beyond {name}": rows for name, rows in checked.beyond.items()}
        if self.tariff.rate_range:
            (low, high), rate = self.tariff.rate_range, figures["frequency"] / records.offset(model.offset)
            seen["remote"] = int(((rate < low / _REMOTE) | (rate > high * _REMOTE)).sum())
        seen["aliased"] = int((model.aliased_rows(self.tariff.at_controls(records.risks)) & ~unpriced).sum())
        if self.histories:
            rated = ~np.isnan(figures["experience_premium"])
            seen["found"] = int(((found := self.histories.find(records)) >= 0).sum())
            seen["zeros"] = self.histories.but_for_zeros(records, found < 0)
            seen["unrated"] = int((~rated & ~unpriced).sum())
            seen["before"], seen["after"] = (figures[name][rated].sum() for name in ("premium", "experience_premium"))
        return seen | checked.set_aside

    def tell(self, tally: Counter[str]) -> None:
        model = self.tariff.model
        warnings = [text.format(counted(tally[key], "row")) for key, text in _WARNINGS.items() if tally[key]]
        stepped = [name for name, term in model.variables.items() if term.cuts]
        warnings += [
            f"{quoted(name)} is beyond the fitted range of {low} to {high} in {counted(rows, 'row')}, whose "
            f"premiums are {'those of its end steps' if name in stepped else 'extrapolated'}. Check its unit."
            for name, (low, high) in self._ranges().items()
            if (rows := tally[f"beyond {name}"])
        ]
        for warning in warnings:
            log.warning("%s: %s", model.name, warning)
        if self.histories:
            warn([cells_warning(model)])
            before, after = tally["before"], tally["after"]
            found = f"{tally['found']:,} of {counted(tally['rows'], 'renewal')} found a history"
            move = f"from {before:,.2f} to {after:,.2f}" + (f" ({after / before - 1:+.2%})" if before else "")
            log.info("%s: %s. Total premium moves %s.", model.name, found, move)

    def _ranges(self) -> dict[str, list[str]]:
        """What the fit saw of each number that the rate depends on."""
        model = self.tariff.model
        ranges = {model.offset: [f"{end:.10g}" for end in model.offset_range]} if model.offset else {}
        for name, term in model.variables.items():
            if term.low is not None and term.high is not None:
                ranges[name] = [
                    term.measure.exact(end) if term.dated else f"{end:.10g}" for end in (term.low, term.high)
                ]
        return ranges


def unseen_cells(model: FittedModel, checked: Checked, records: Records) -> Faults:
    faults: Faults = {}
    risks = records.risks.priced(model.variables)
    for effect in (
        effect for layout in model.layouts.values() for effect in layout.plain.effects if len(effect.factors) > 1
    ):
        known = np.all([risks.codes[factor.name] >= 0 for factor in effect.factors], axis=0)
        rows = (known & (effect.cell_of(risks.codes, risks.class_count) < 0))[risks.classes] & checked.kept
        if rows.any():
            first = int(rows.argmax())
            level = ":".join(factor.levels[risks.column(factor.name)[first]] for factor in effect.factors)
            what = f"the combination {quoted(level)} was not seen in the fit"
            advice = "To price it, merge levels with `groups` or drop the interaction, and refit."
            where = f"{checked.place.at(first)}, {quoted(effect.name)}"
            faults[effect.name, ""] = Fault(where, what, advice, int(rows.sum()))
    return faults
