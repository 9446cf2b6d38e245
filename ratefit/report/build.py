"""The order of a report's work on the records, so that they are read as seldom as may be."""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

from ratefit.analysis.validation.out_of_fold import predict_out_of_fold
from ratefit.data.by_peril import ByPeril
from ratefit.data.checks.tags import RowTagger
from ratefit.errors import ClusterFault, RatefitError
from ratefit.notices import warn_of
from ratefit.report.data import ReportData
from ratefit.report.html.page import fitted_parts
from ratefit.report.peril_report import PerilReport
from ratefit.store.corrections import correct_format_1
from ratefit.store.results import PerilResults, RunResults


def build_report(stored: PerilResults, folder: Path, names: Sequence[str], folds: int) -> ReportData:
    results = correct_format_1(stored)
    read = cache(partial(results.provenance.read_training, tag=RowTagger() if folds else None))
    peril_report = PerilReport(results, folder, names, read)
    report = ReportData(stored, ByPeril.from_unsplit_book(peril_report), fitted_parts(peril_report))
    if not folds:
        return report
    try:
        # A fold learns its own steps and levels, from values that those records no longer have.
        if any(each.model.has_data_driven_terms for each in (*results.tariffs.values(), *results.severities.values())):
            read = cache(partial(results.provenance.read_training, unfitted=True, tag=RowTagger()))
        foreseen = predict_out_of_fold(peril_report.tariff, read(), folds)
        del read
        report.weigh([foreseen], folds)
    except ClusterFault:
        raise
    except RatefitError as error:
        report.no_evidence = str(error).replace("\n", " ")
        warn_of("not-tested-out-of-sample", f"The report has no evidence from folds. {report.no_evidence}")
    return report


def combine_peril_reports(results: RunResults, reports: ByPeril[ReportData], folds: int) -> ReportData:
    """Return the report of a whole book, from those of its perils."""
    report = ReportData(results, reports.map(lambda each: each.perils.first))
    if failed := next((name for name, each in reports.items() if not each.evidence), None):
        reason = reports[failed].no_evidence
        report.no_evidence = f"{failed}: {reason}" if folds else reason
    else:
        report.weigh([part for each in reports.values() for part in each.held_out], folds)
    return report
