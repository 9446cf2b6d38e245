"""Write a run's report and workbook, and those of each of its perils."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ratefit import limits
from ratefit.analysis.validation.out_of_fold import default_folds
from ratefit.data.by_peril import ByPeril
from ratefit.errors import ClusterFault, RatefitError, check_within
from ratefit.messages import prefix_messages
from ratefit.notices import warn, warn_of
from ratefit.rate_level.indication.indicate import RateIndication
from ratefit.report.build import build_report, combine_peril_reports
from ratefit.report.data import ReportData
from ratefit.report.excel.workbook import render_workbook
from ratefit.report.html.page import render_page
from ratefit.report.plots.background import background_plotting
from ratefit.run.each_peril import check_frequency_names, on_each_peril
from ratefit.run.indication import indicate_run
from ratefit.run.plans import select_plan
from ratefit.store.opening import open_tariff
from ratefit.store.results import PerilResults, RunResults
from ratefit.tariff.fitted import FittedPlan
from ratefit.tariff.model_choice import check_model_name
from ratefit.wording import argument


def write_report(results: RunResults, model: str | None, folds: int | None, threads: int | None) -> Path:
    """Write `report.html` and `tariff.xlsx` into the run folder, and return the path of the first.

    `folds` is the number of cross-validation folds: None for the default, or 0 for no cross-validation.
    """
    data_record = results.record.data
    if folds is None:
        folds = default_folds(data_record.rows_read - sum(data_record.rows_set_aside.values()))
    elif folds:
        check_within("folds", folds, 2, limits.FOLDS, is_integer=True)
    folder = _require_folder(results)
    is_split = results.perils.is_split
    if model and is_split:
        check_model_name(model, results.model_names)

    indication = _indication_if_possible(results)

    def report_peril(peril: PerilResults, _: list[str]) -> ReportData:
        # A peril that lacks the named model is reported with its own selected model.
        names = [model] if model and (model in peril.tariffs or not is_split) else []
        report = build_report(peril, _require_folder(peril), check_frequency_names(peril, names), folds)
        _write_files(report, indication)
        return report

    def report_book(peril_reports: ByPeril[ReportData]) -> ReportData:
        report = combine_peril_reports(results, peril_reports, folds)
        _write_files(report, indication)
        return report

    with background_plotting(data_record.rows_read, threads):
        on_each_peril(results, [], report_peril).combine(report_book)
    return folder / "report.html"


def _require_folder(results: RunResults) -> Path:
    if results.folder is None:
        raise RatefitError("A report goes into the run folder. Call `save` first.")
    return results.folder


def _indication_if_possible(results: RunResults) -> RateIndication | None:
    """Return the run's indication, or None if its config has none. One that cannot be worked out gets a warning."""
    try:
        indication = indicate_run(results)
    except ClusterFault:
        raise
    except RatefitError as error:
        warn_of("indication-left-out", f"The report has no rate indication. {' '.join(str(error).splitlines())}")
        return None
    warn(indication.notices if indication else ())
    return indication


def _write_files(report: ReportData, indication: RateIndication | None) -> None:
    """Add any indication and any rate impact to the report, and write the page and the workbook."""
    if indication:
        report.add_indication(indication)
    impact = report.load_impact()
    # On the fitted book, the impact's own double lift is in sample, so the report computes one out of fold.
    if impact is not None and impact.summary["data"] is None:
        current_premium = impact.summary["against"] or _reopen_current_plan(report.results, impact.summary)
        report.recompute_double_lift(current_premium)
    report.results.add_files({"report.html": render_page(report), "tariff.xlsx": render_workbook(report)})


def _reopen_current_plan(results: RunResults, impact_summary: Mapping[str, Any]) -> FittedPlan | None:
    """Return the plan of the run that an impact was measured against, or None if that run has moved or changed."""
    if impact_summary.get("against_current_tariff") and results.current_tariff:
        return FittedPlan(results.current_tariff.plan, ByPeril({}))
    if impact_summary["against_folder"]:
        with suppress(RatefitError), prefix_messages(argument("against_run")):
            current_run = open_tariff(_require_folder(results) / impact_summary["against_folder"])
            if current_run.fit_id == impact_summary["against_fit"]:
                return select_plan(current_run, None)
    return None
