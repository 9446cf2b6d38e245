"""All that is put before the person who signs a tariff: of one frequency and severity, or of several perils."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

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
from ratefit.rating.comparison import RateComparison
from ratefit.rating.impact import Impact, repriced_double_lift
from ratefit.rating.peril_totals import joined_model_name
from ratefit.report.peril_report import PerilReport, stale_notices, title_of
from ratefit.report.tables import cost_tables, summaries
from ratefit.store.results import RunResults
from ratefit.tariff.fitted import FittedPlan
from ratefit.wording import argument


@dataclass
class ReportData:
    results: RunResults
    perils: ByPeril[PerilReport]
    fitted_parts: Mapping[str, Any] = field(default_factory=dict)  # of the page; a book of perils has none
    impact: Impact | None = None
    evidence: OutOfFoldResults | None = None
    no_evidence: str = "The report was made with `--folds 0`."
    double_lift: pd.DataFrame | None = None  # out of sample, unless it is the impact's own
    held_out: list[Remote[OutOfFoldPredictions]] = field(default_factory=list)
    strays: list[str] = field(default_factory=list)

    @cached_property
    def fitted_plan(self) -> FittedPlan:
        tariffs = self.perils.map(lambda each: each.tariff)
        files = self.perils.map(lambda each: FittedFile.from_run_record(each.results.record))
        return FittedPlan.from_tariffs(joined_model_name(each.name for each in tariffs.values()), tariffs, files)

    @cached_property
    def files(self) -> PortfolioSource:
        return PortfolioSource.from_provenance(self.perils.map(lambda each: each.results.provenance))

    @cached_property
    def peril_table(self) -> pd.DataFrame:
        """A row for each, and their total."""
        rows = []
        for name, own in self.perils.items():
            models = (own.tariff.name, own.cost.severity.name if own.cost else None)
            tables = [own.tables[table] for table in ("comparison", "cost", "premiums")]
            rows.append(cost_tables.peril_row(name, models, tables, self.classes, own.results.record.config))
        return cost_tables.peril_table_with_total(rows)

    @property
    def classes(self) -> pd.DataFrame:
        """With the premiums that are offered."""
        single = self.single
        return (
            summaries.model_rows(single.tables["premiums"], single.tariff.name)
            if single
            else self.results.table("premiums")
        )

    def set_aside(self) -> Iterator[tuple[str, dict[str, int]]]:
        """Rows by reason: the book's, and then under each peril's name those that it alone dropped."""
        yield "", (whole := self.results.record.data.rows_set_aside)
        for peril, each in self.perils.named_perils.items():
            own = each.results.record.data.rows_set_aside
            if own := {
                why: rows for why, rows in own.items() if why not in whole and why not in self.condition_reasons
            }:
                yield peril, own

    @cached_property
    def condition_reasons(self) -> set[str]:
        """The reasons under which `where` and the perils' covers set rows aside."""
        return {each.reason for tariff in self.fitted_plan.tariffs.values() for each in tariff.model.roles.conditions}

    @property
    def single(self) -> PerilReport | None:
        return self.perils.unsplit_member

    @property
    def exposure_per_year(self) -> float:
        return self.fitted_plan.tariffs.first.model.roles.exposure_per_year

    @property
    def title(self) -> str:
        return title_of(self.results.record, self.results.folder or Path())

    @property
    def notices(self) -> list[Notice]:
        """Those of the fit and of its saved tables, accepted or not."""
        return [*stale_notices(self.strays), *(self.single.notices if self.single else self.results.notices)]

    def weigh(self, parts: list[Remote[OutOfFoldPredictions]], folds: int) -> None:
        self.evidence, self.held_out = summarise_out_of_fold(self.files, self.fitted_plan, parts, folds), parts

    def load_impact(self) -> Impact | None:
        """Only one of this fit and this model."""
        found = self.results.last_impact(self.strays)
        if found is not None and found.summary["model"] != self.fitted_plan.plan.name:
            warn_of(
                "impact-of-other-model",
                f"Left out of the report: the impact of {found.summary['model']}. Run `impact` with this model.",
            )
        elif found is not None:
            self.impact, self.double_lift = found, found.double_lift if len(found.double_lift) else None
        warn(stale_notices(self.strays))
        return self.impact

    def recompute_double_lift(self, old: str | FittedPlan | None) -> None:
        """The impact's double lift again, with each policy priced by the other folds."""
        if self.impact is not None and self.impact.summary["data"] is None and self.evidence and old is not None:
            summary = self.impact.summary
            renewal = RateComparison(self.files, self.fitted_plan, old, True).where(
                parse_conditions(argument("where"), summary["where"])
            )
            self.double_lift = repriced_double_lift(
                renewal, summary["per"], lambda book: join_out_of_fold(book, self.held_out)
            )
