"""The order in which a report's figures are worked out, so that the records are read as seldom as possible."""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

from ratefit.analysis.validation.out_of_fold import predict_out_of_fold
from ratefit.data.by_peril import ByPeril
from ratefit.data.checks.tags import RowTagger
from ratefit.errors import ClusterFault, RatefitError
from ratefit.notices import warn_of
from ratefit.report.data import ReportData
from ratefit.report.html.page import in_sample_sections
from ratefit.report.peril_report import PerilReport
from ratefit.store.corrections import correct_format_1
from ratefit.store.results import PerilResults, RunResults


def build_report(stored: PerilResults, folder: Path, model_names: Sequence[str], folds: int) -> ReportData:
    """Return the report of one peril, or of a book that has no perils.

    `model_names` may name the model to report on, in place of the selected one. With `folds` of 0 there is no
    cross-validation. If a fold cannot be fitted, the report gives the reason in place of the out-of-fold results.
    """
    results = correct_format_1(stored)
    read_training = cache(partial(results.provenance.read_training, tag=RowTagger() if folds else None))
    peril_report = PerilReport(results, folder, model_names, read_training)
    report = ReportData(stored, ByPeril.from_unsplit_book(peril_report), in_sample_sections(peril_report))
    if not folds:
        return report
    try:
        # Each fold chooses its own steps and levels, from raw values that the encoded records no longer have.
        tariffs = (*results.tariffs.values(), *results.severities.values())
        if any(tariff.model.has_data_driven_terms for tariff in tariffs):
            read_training = cache(partial(results.provenance.read_training, unfitted=True, tag=RowTagger()))
        predictions = predict_out_of_fold(peril_report.tariff, read_training(), folds)
        del read_training  # This frees the cached records before the files are read again.
        report.add_out_of_fold([predictions], folds)
    except ClusterFault:
        raise
    except RatefitError as error:
        report.untested_reason = str(error).replace("\n", " ")
        warn_of("not-tested-out-of-sample", f"The report has no out-of-fold results. {report.untested_reason}")
    return report


def combine_peril_reports(results: RunResults, reports: ByPeril[ReportData], folds: int) -> ReportData:
    """Return the report of a whole book, from those of its perils."""
    book_report = ReportData(results, reports.map(lambda report: report.perils.first))
    untested_perils = [peril for peril, report in reports.items() if not report.out_of_fold]
    if not untested_perils:
        predictions = [part for report in reports.values() for part in report.out_of_fold_predictions]
        book_report.add_out_of_fold(predictions, folds)
    elif folds:
        book_report.untested_reason = f"{untested_perils[0]}: {reports[untested_perils[0]].untested_reason}"
    return book_report
