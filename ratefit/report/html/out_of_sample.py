"""The report's out-of-sample section: lift, double lift, A/E by column, and the scores that `validate` saved."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from ratefit.analysis.validation.out_of_fold import HeterogeneityTest, OutOfFoldResults
from ratefit.report.committee_wording import scheme_for_committee, text_for_committee
from ratefit.report.data import ReportData
from ratefit.report.html.elements import HtmlTable, html_table
from ratefit.report.plots import out_of_fold_plots
from ratefit.report.plots.base import MAX_HALF_WIDTH_LEVELS
from ratefit.report.plots.picture import Picture, draw_picture
from ratefit.report.tables import cost_tables, impact_tables, summaries
from ratefit.report.tables.actual_expected import with_actual_over_expected

_MAX_FLAGGED_PLOTS = 6
_MAX_UNFLAGGED_PLOTS = 2  # drawn only if no column is flagged
_MAX_P_VALUE_FOR_GAP = 0.05  # above this, a column's gap may be noise and is not shown
_OMITTED_COLUMN_HEADINGS = {
    "column": "column",
    "levels": "levels",
    "measure": "tested on",
    "share_of_gap": "typical gap",
    "p_value": "p",
    "is_flagged": "flagged",
}


def out_of_sample_section(report: ReportData) -> dict[str, Any]:
    return {
        "out_of_fold": _out_of_fold_results(report, report.out_of_fold) if report.out_of_fold else None,
        "untested_reason": text_for_committee(report.untested_reason),
        "double_lift": _double_lift(report),
        "validations": list(_validations(report)),
    }


def _out_of_fold_results(report: ReportData, results: OutOfFoldResults) -> dict[str, Any]:
    """Return the plots and the table of the out-of-fold lift and A/E."""
    lift = []
    if len(results.lift) > 1 and report.fitted_plan.plan.variables:
        lift.append(draw_picture("Lift", out_of_fold_plots.lift_plot, results.lift, report.exposure_per_year))
    by_period = [_draw_actual_expected(test) for test in results.period_tests]
    by_exposure = []
    if results.exposure_test and results.exposure_test.is_flagged:
        by_exposure.append(_draw_actual_expected(results.exposure_test))
    wholly_omitted = [test for test in results.omitted_tests if test.column not in results.partly_rated_columns]
    plotted_tests = results.flagged_omissions[:_MAX_FLAGGED_PLOTS] or wholly_omitted[:_MAX_UNFLAGGED_PLOTS]
    return {
        "folds": results.folds,
        "averaged_share": results.averaged_share,
        "lift": lift,
        "by_period": by_period,
        "rated_periods": results.rated_period_columns,
        "by_exposure": by_exposure,
        "by_omitted_column": [_draw_actual_expected(test) for test in plotted_tests],
        "omitted_columns": _omitted_column_table(results),
        "has_partly_rated_columns": len(wholly_omitted) < len(results.omitted_tests),
        "outcome_columns": results.outcome_columns,
    }


def _omitted_column_table(results: OutOfFoldResults) -> HtmlTable:
    """Return the test of each column that the tariff, or some part of it, leaves out."""
    rows = []
    for test in results.omitted_tests:
        label = f"{test.column} (in part)" if test.column in results.partly_rated_columns else test.column
        gap = test.effect_size if test.p_value < _MAX_P_VALUE_FOR_GAP else float("nan")
        rows.append((label, len(test.table), test.measure, gap, test.p_value, test.is_flagged))
    return html_table(pd.DataFrame(rows, columns=list(_OMITTED_COLUMN_HEADINGS)), _OMITTED_COLUMN_HEADINGS)


def _draw_actual_expected(test: HeterogeneityTest) -> Picture:
    """Return the plot of A/E by a column's levels, or by its largest levels if there are too many."""
    rows, title = test.table, test.column
    if len(rows) > MAX_HALF_WIDTH_LEVELS:
        title = f"{title[:25]} (largest {MAX_HALF_WIDTH_LEVELS} of {len(rows):,})"
        rows = rows.nlargest(MAX_HALF_WIDTH_LEVELS, "exposure").sort_index()
    return draw_picture(f"A/E by {title}", out_of_fold_plots.actual_expected_plot, rows, title)


def _double_lift(report: ReportData) -> dict[str, Any] | None:
    """Return the double lift with what the reader needs to weigh it, or None if there is none."""
    table = report.double_lift
    if table is None or report.impact is None:
        return None
    summary = report.impact.summary
    measure = summary["double_lift_of"]
    errors = impact_tables.double_lift_errors(table)
    plot = out_of_fold_plots.double_lift_plot
    return {
        "picture": draw_picture("Double lift", plot, table, measure, report.exposure_per_year),
        "current_column": summary["against"],
        "measure": measure,
        "current_error": f"{errors.current:.1%}",
        "proposed_error": f"{errors.proposed:.1%}",
        "is_on_separate_book": bool(summary["data"]),
        "is_out_of_fold": table is not report.impact.double_lift,
        "is_in_sample": table is report.impact.double_lift and not summary["data"],
        "is_against_run": not summary["against"],
    }


def _validations(report: ReportData) -> Iterator[dict[str, Any]]:
    """Yield the saved scores of each validation scheme. With perils, they are only those of the selected models."""
    tables = []
    for name, peril in report.perils.items():
        if peril.validation is not None:
            rows = (
                peril.validation if report.unsplit_book else summaries.model_rows(peril.validation, peril.tariff.name)
            )
            tables.append(rows.assign(peril=name))
    if not tables:
        return
    peril_heading = {} if report.unsplit_book else {"peril": "peril"}
    for scheme, scores in with_actual_over_expected(pd.concat(tables)).groupby("scheme", sort=False):
        premium_scores = None
        if "cost_gini" in scores:
            premium_scores = html_table(scores, peril_heading | cost_tables.PREMIUM_SCORE_HEADINGS)
        yield {
            "scheme": scheme_for_committee(str(scheme)),
            "scores": html_table(scores, peril_heading | summaries.VALIDATION_HEADINGS),
            "premium_scores": premium_scores,
        }
