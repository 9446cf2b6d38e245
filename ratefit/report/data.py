"""The figures behind a report and its workbook, for a book with one frequency and severity or with several perils."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ratefit.analysis.components import stack_by_name
from ratefit.analysis.validation.out_of_fold import (
    OutOfFoldPredictions,
    OutOfFoldResults,
    join_out_of_fold,
    summarise_out_of_fold,
)
from ratefit.data.by_peril import ByPeril
from ratefit.data.conditions import parse_conditions
from ratefit.datasets.portfolio import PortfolioSource
from ratefit.notices import Notice, warn, warn_of
from ratefit.parallel.partitions import Remote
from ratefit.plan.columns import FittedFile
from ratefit.rate_level.indication.exhibit import Exhibit
from ratefit.rate_level.indication.indicate import RateIndication
from ratefit.rating.comparison import RateComparison
from ratefit.rating.impact import Impact, repriced_double_lift
from ratefit.rating.peril_totals import joined_model_name
from ratefit.report.peril_report import PerilReport, report_title, stale_file_notices
from ratefit.report.tables import cost_tables
from ratefit.store.results import RunResults
from ratefit.store.tables import to_strict_json
from ratefit.tariff.fitted import FittedPlan
from ratefit.wording import argument


class OwnWords(NamedTuple):
    """What the actuary wrote under the config's `report`."""

    title: str
    author: str
    paragraphs: list[str]


@dataclass
class ReportData:
    """Everything that the report and the workbook show.

    Attributes:
        in_sample_sections: The sections of the page that need no folds. A book with perils has none.
        untested_reason: Why `out_of_fold` is None, if it is.
        double_lift: Out of fold if that could be worked out, or else the impact's own.
        out_of_fold_predictions: One entry for each peril.
        stale_files: Saved files that are not known to be of this fit, and so are left out.
    """

    results: RunResults
    perils: ByPeril[PerilReport]
    in_sample_sections: Mapping[str, Any] = field(default_factory=dict)
    impact: Impact | None = None
    out_of_fold: OutOfFoldResults | None = None
    untested_reason: str = "Cross-validation was switched off. The report was made with `--folds 0`."
    double_lift: pd.DataFrame | None = None
    out_of_fold_predictions: list[Remote[OutOfFoldPredictions]] = field(default_factory=list)
    stale_files: list[str] = field(default_factory=list)
    indication: Exhibit | None = None
    peril_indications: Mapping[str, Exhibit] = field(default_factory=dict)
    indication_notices: list[Notice] = field(default_factory=list)

    @property
    def unsplit_book(self) -> PerilReport | None:
        """The report of the book's only frequency and severity, or None if the book has perils."""
        return self.perils.unsplit_member

    @cached_property
    def fitted_plan(self) -> FittedPlan:
        tariffs = self.perils.map(lambda peril: peril.tariff)
        files = self.perils.map(lambda peril: FittedFile.from_run_record(peril.results.record))
        fitted = FittedPlan.from_tariffs(joined_model_name(tariff.name for tariff in tariffs.values()), tariffs, files)
        return fitted._replace(plan=replace(fitted.plan, loadings=self.results.loadings))

    @property
    def adjustments(self) -> pd.DataFrame | None:
        """The steps from the whole book's reported cost to its premium, or None if there are no keys for the level."""
        if self.unsplit_book:
            return self.unsplit_book.tables.get("adjustments")
        if "adjustments" not in self.results.rate_level_table_names:
            return None
        steps = self.results.table("adjustments")
        return steps[steps["peril"] == ""] if (steps["peril"] == "").any() else None

    @cached_property
    def selection_tables(self) -> dict[str, pd.DataFrame]:
        """The tables of selected rates of the models that are reported on, and any reconciliation, by name."""
        tables = stack_by_name(peril.selection_tables for peril in self.perils.values())
        if "reconciliation" in self.results.selection_table_names:
            tables["reconciliation"] = self.results.table("reconciliation")
        return tables

    @property
    def protected_variables(self) -> set[str]:
        """The variables that are fitted, but are averaged out of the premiums."""
        all_rates = filter(None, (peril.tariff.selected for peril in self.perils.values()))
        return {name for rates in all_rates if rates.mix for name in rates.mix.variables}

    @property
    def own_words(self) -> OwnWords:
        keys = self.results.record.config.get("report") or {}
        title, peril = keys.get("title") or "", self.results.record.peril
        notes = keys.get("notes") or []
        text = notes if isinstance(notes, str) else "\n\n".join(notes)
        paragraphs = [" ".join(paragraph.split()) for paragraph in re.split(r"\n\s*\n", text) if paragraph.strip()]
        return OwnWords(f"{title}: {peril}" if title and peril else title, keys.get("author") or "", paragraphs)

    @property
    def indication_summary(self) -> dict[str, Any] | None:
        """The indication's overall figures, as `indication.json` has them."""
        return self.indication and to_strict_json(self.indication.summary._asdict())

    def add_indication(self, indication: RateIndication) -> None:
        """Keep the exhibit of the book, or of this report's peril if that has a premium of its own."""
        if peril := self.results.record.peril:
            exhibit = indication.perils[peril]
            self.indication = exhibit if exhibit.summary.current_rate > 0 else None
        else:
            self.indication, self.peril_indications, self.indication_notices = indication

    @cached_property
    def portfolio_source(self) -> PortfolioSource:
        return PortfolioSource.from_provenance(self.perils.map(lambda peril: peril.results.provenance))

    @cached_property
    def peril_table(self) -> pd.DataFrame:
        """A row for each peril, and then their total."""
        rows = []
        for name, peril in self.perils.items():
            tables = [peril.tables[table] for table in ("comparison", "cost", "premiums")]
            record = peril.results.record.to_document()
            rows.append(cost_tables.peril_row(name, peril.model_names, tables, self.risk_classes, record))
        return cost_tables.peril_table_with_total(rows)

    @property
    def risk_classes(self) -> pd.DataFrame:
        """The risk classes of the whole book, with the premiums of the models that are reported on."""
        return self.unsplit_book.tariff_rows("premiums") if self.unsplit_book else self.results.table("premiums")

    @cached_property
    def condition_reasons(self) -> set[str]:
        """The reasons under which `where` and the perils' covers set rows aside."""
        tariffs = self.fitted_plan.tariffs.values()
        return {condition.reason for tariff in tariffs for condition in tariff.model.roles.conditions}

    @property
    def exposure_per_year(self) -> float:
        return self.fitted_plan.tariffs.first.model.roles.exposure_per_year

    @property
    def rate_name(self) -> str:
        """The name for the rate that the tariff gives a policy, which is a premium only if a claim has a cost."""
        return "pure premium" if self.fitted_plan.plan.has_cost else "claim frequency"

    @property
    def title(self) -> str:
        return report_title(self.results.record, self.results.folder or Path())

    @property
    def notices(self) -> list[Notice]:
        """The notices of the fit and of its saved tables, whether or not they were accepted."""
        fit_notices = self.unsplit_book.notices if self.unsplit_book else self.results.notices
        return [*stale_file_notices(self.stale_files), *self.indication_notices, *fit_notices]

    def rows_set_aside(self) -> Iterator[tuple[str, dict[str, int]]]:
        """Yield the rows set aside, by reason: the book's under "", and then those that only a peril left out."""
        book_rows = self.results.record.data.rows_set_aside
        yield "", book_rows
        for name, peril in self.perils.named_perils.items():
            peril_rows = {
                reason: rows
                for reason, rows in peril.results.record.data.rows_set_aside.items()
                if reason not in book_rows and reason not in self.condition_reasons
            }
            if peril_rows:
                yield name, peril_rows

    def add_out_of_fold(self, predictions: list[Remote[OutOfFoldPredictions]], folds: int) -> None:
        """Keep each peril's out-of-fold predictions, and work out their lift and A/E."""
        self.out_of_fold = summarise_out_of_fold(self.portfolio_source, self.fitted_plan, predictions, folds)
        self.out_of_fold_predictions = predictions

    def load_impact(self) -> Impact | None:
        """Load and return the run's last rate impact, provided that it is of this fit and this model."""
        impact = self.results.last_impact(self.stale_files)
        if impact is not None and impact.summary["model"] != self.fitted_plan.plan.name:
            warn_of(
                "impact-of-other-model",
                f"The rate impact is left out of the report, as it is that of {impact.summary['model']}. "
                "Run `impact` with this model.",
            )
        elif impact is not None:
            self.impact = impact
            self.double_lift = impact.double_lift if len(impact.double_lift) else None
        warn(stale_file_notices(self.stale_files))
        return self.impact

    def recompute_double_lift(self, current: str | FittedPlan | None) -> None:
        """Replace an in-sample double lift by one in which each policy is priced out of fold.

        `current` is the column or the plan that gives the current premium, or None if that plan is no longer there.
        """
        if self.impact is None or self.impact.summary["data"] is not None or not self.out_of_fold or current is None:
            return
        summary = self.impact.summary
        comparison = RateComparison(self.portfolio_source, self.fitted_plan, current, fitted=True)
        comparison = comparison.where(parse_conditions(argument("where"), summary["where"]))
        self.double_lift = repriced_double_lift(
            comparison, summary["per"], lambda book: join_out_of_fold(book, self.out_of_fold_predictions)
        )
