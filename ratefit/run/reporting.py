"""Writing a run's report and workbook, and those of each of its perils."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ratefit import limits
from ratefit.analysis.validation.out_of_fold import default_folds
from ratefit.errors import RatefitError, check_within
from ratefit.messages import about
from ratefit.report.build import build_report, report_of_book
from ratefit.report.data import ReportData
from ratefit.report.excel.workbook import workbook
from ratefit.report.html.page import render
from ratefit.report.plots.painter import painter_for
from ratefit.run.each_peril import frequency_names, on_each_peril
from ratefit.run.plans import plan_of
from ratefit.store.opening import open_run_or_model
from ratefit.store.results import PerilResults, Results
from ratefit.tariff.fitted import FittedPlan
from ratefit.tariff.model_choice import known
from ratefit.wording import argument


def write_report(results: Results, model: str | None, folds: int | None, threads: int | None) -> Path:
    """Write `report.html` and `tariff.xlsx` into the run folder, and return the path of the first."""
    data = results.record.data
    if folds is None:
        folds = default_folds(data.rows_read - sum(data.rows_set_aside.values()))
    elif folds:
        check_within("folds", folds, 2, limits.FOLDS, whole=True)
    folder, perils = _folder_of(results), results.perils
    if model and perils.is_split:
        known(model, results.model_names)

    def of_peril(peril: PerilResults, _: list[str]) -> ReportData:
        names = [model] if model and (model in peril.tariffs or not perils.is_split) else []
        return _written(build_report(peril, _folder_of(peril), frequency_names(peril, names), folds))

    with painter_for(data.rows_read, threads):
        on_each_peril(results, [], of_peril).combined(lambda reports: _written(report_of_book(results, reports, folds)))
    return folder / "report.html"


def _folder_of(results: Results) -> Path:
    if results.folder is None:
        raise RatefitError("A report goes into the run folder. Call `save` first.")
    return results.folder


def _written(report: ReportData) -> ReportData:
    if (impact := report.find_impact()) is not None and impact.summary["data"] is None:
        report.lift_against(impact.summary["against"] or _compared_with(report.results, impact.summary))
    report.results.add({"report.html": render(report), "tariff.xlsx": workbook(report)})
    return report


def _compared_with(results: Results, summary: Mapping[str, Any]) -> FittedPlan | None:
    """Return what prices in an impact's other run, if that run is still where it was and as it was."""
    if summary["against_folder"]:
        with suppress(RatefitError), about(argument("against_run")):
            other = open_run_or_model(_folder_of(results) / summary["against_folder"])
            return plan_of(other, None) if other.fit_id == summary["against_fit"] else None
    return None
