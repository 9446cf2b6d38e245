"""Writing a run's report and workbook, and those of each of its perils."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ratefit import limits
from ratefit.analysis.validation.out_of_fold import default_folds
from ratefit.errors import RatefitError, check_within
from ratefit.messages import naming_peril
from ratefit.report.build import build_report, combine_peril_reports
from ratefit.report.data import ReportData
from ratefit.report.excel.workbook import render_workbook
from ratefit.report.html.page import render_page
from ratefit.report.plots.background import background_plotting
from ratefit.run.each_peril import check_frequency_names, on_each_peril
from ratefit.run.plans import select_plan
from ratefit.store.opening import open_run_or_model
from ratefit.store.results import PerilResults, RunResults
from ratefit.tariff.fitted import FittedPlan
from ratefit.tariff.model_choice import check_model_name
from ratefit.wording import argument


def write_report(results: RunResults, model: str | None, folds: int | None, threads: int | None) -> Path:
    """Write `report.html` and `tariff.xlsx` into the run folder, and return the path of the first."""
    data = results.record.data
    if folds is None:
        folds = default_folds(data.rows_read - sum(data.rows_set_aside.values()))
    elif folds:
        check_within("folds", folds, 2, limits.FOLDS, whole=True)
    folder, perils = _folder_of(results), results.perils
    if model and perils.is_split:
        check_model_name(model, results.model_names)

    def of_peril(peril: PerilResults, _: list[str]) -> ReportData:
        names = [model] if model and (model in peril.tariffs or not perils.is_split) else []
        return _written(build_report(peril, _folder_of(peril), check_frequency_names(peril, names), folds))

    with background_plotting(data.rows_read, threads):
        on_each_peril(results, [], of_peril).combine(
            lambda reports: _written(combine_peril_reports(results, reports, folds))
        )
    return folder / "report.html"


def _folder_of(results: RunResults) -> Path:
    if results.folder is None:
        raise RatefitError("A report goes into the run folder. Call `save` first.")
    return results.folder


def _written(report: ReportData) -> ReportData:
    if (impact := report.load_impact()) is not None and impact.summary["data"] is None:
        report.recompute_double_lift(impact.summary["against"] or _compared_with(report.results, impact.summary))
    report.results.add_files({"report.html": render_page(report), "tariff.xlsx": render_workbook(report)})
    return report


def _compared_with(results: RunResults, summary: Mapping[str, Any]) -> FittedPlan | None:
    """Return what prices in an impact's other run, if that run is still where it was and as it was."""
    if summary["against_folder"]:
        with suppress(RatefitError), naming_peril(argument("against_run")):
            other = open_run_or_model(_folder_of(results) / summary["against_folder"])
            return select_plan(other, None) if other.fit_id == summary["against_fit"] else None
    return None
