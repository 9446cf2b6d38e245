"""The findings of the report: the notices that a pricing committee should read, with the most serious first.

Some come from the fit. The others are raised here, from the out-of-fold results, the validation and the rate impact.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ratefit.analysis.diagnostics.actual_expected import CLAIM_AE_COLUMNS, COST_AE_COLUMNS
from ratefit.analysis.diagnostics.periods import MAX_LATER_YEAR_CHANGE
from ratefit.analysis.validation.out_of_fold import HeterogeneityTest, OutOfFoldResults
from ratefit.arrays import Z_95
from ratefit.data.checks.row_times import AFTER_AS_OF
from ratefit.data.checks.rows import ZERO_EXPOSURE, ZERO_WEIGHT
from ratefit.data.columns.hints import is_cover_period
from ratefit.data.costs import MATERIAL_SHARE
from ratefit.errors import counted, listed, quoted
from ratefit.io.cells import BLANK_LINES_REASON
from ratefit.io.source import header_spelling
from ratefit.notice_codes import CHECK_CODES, NoticeSeverity
from ratefit.notices import Notice, notice
from ratefit.report.committee_wording import scheme_for_committee
from ratefit.report.data import ReportData
from ratefit.report.peril_report import PerilReport
from ratefit.report.tables import cost_tables, impact_tables, summaries
from ratefit.report.tables.actual_expected import AE_COLUMNS, with_actual_over_expected
from ratefit.report.tables.formats import format_value
from ratefit.terms.base import Term

_RESTATED_CODE = "many-unmatched-claims"  # the fit's notice is not shown, since `_unpriced_cost_notices` restates it
_RETESTED_CODES = ("claims-not-proportional", "later-period", "predictive-column-left-out")
_YEAR_LEVEL = re.compile(r"(19|20)\d\d|missing")
_MAX_COST_OVER_PREMIUM = 1.02
_DOUBLE_LIFT_STD_ERRORS = 2.0
_MIN_STEEP_SHARE = 0.05  # of the policies
_OUT_OF_FOLD_AE_RANGE = (0.99, 1.01)  # the 95% interval of the A/E must reach into this range
_MAX_VALIDATION_ERROR = 0.05
_VALIDATION_STD_ERRORS = 3
_MAX_COLUMNS_LISTED = 3


def findings(report: ReportData) -> list[Notice]:
    """Return the failed checks, the fit's serious notices, the report's own notices, and then the fit's warnings."""
    report_notices = list(_report_notices(report))
    # The report's own test of the same thing is out of sample or for the whole book, so it replaces that of the fit.
    restated_codes = {_RESTATED_CODE, *(item.code for item in report_notices if item.code in _RETESTED_CODES)}
    fit_notices = [
        fit_notice
        for fit_notice in report.notices
        if _concerns_tariff(fit_notice, report) and fit_notice.code not in restated_codes
    ]
    checks = [fit_notice for fit_notice in report.notices if fit_notice.code in CHECK_CODES]
    serious = [fit_notice for fit_notice in fit_notices if fit_notice.severity is NoticeSeverity.SERIOUS]
    warnings = [fit_notice for fit_notice in fit_notices if fit_notice.severity is NoticeSeverity.WARNING]
    return list(dict.fromkeys([*checks, *serious, *report_notices, *warnings]))


def _concerns_tariff(fit_notice: Notice, report: ReportData) -> bool:
    """Return False for a notice about a model that was not selected, which is left to the audit trail."""
    if fit_notice.model is None:
        return True
    peril = report.perils.named_perils.get(fit_notice.peril or "", report.perils.first)
    return fit_notice.model in [model.name for model in peril.tariff.models]


def _report_notices(report: ReportData) -> Iterator[Notice]:
    """Yield the notices that the report itself raises, with the most serious first."""
    out_of_fold, impact = report.out_of_fold, report.impact
    yield from _unpriced_exposure_notices(report.risk_classes)
    if report.fitted_plan.plan.has_severity:
        yield from _unpriced_cost_notices(report.results.table("cost"))
    yield from _unfitted_row_notices(report)
    yield from _later_year_notices(report)
    if not out_of_fold:
        yield notice("not-tested-out-of-sample", f"The tariff has not been cross-validated. {report.untested_reason}")
    if impact is not None:
        yield from _current_premium_notices(report, impact.summary)
    if out_of_fold and out_of_fold.lift_ratio <= 1 and report.fitted_plan.plan.variables:
        yield notice(
            "no-lift",
            "The tariff shows no lift out of sample: the highest-rated policies did no worse than the lowest-rated.",
        )
    yield from _validation_notices(report)
    if out_of_fold:
        yield from _out_of_fold_notices(report, out_of_fold)
    if impact is not None:
        yield from _rate_change_notices(impact.summary)


def _unpriced_exposure_notices(risk_classes: pd.DataFrame) -> Iterator[Notice]:
    unpriced_exposure = risk_classes["exposure"][risk_classes["premium"].isna()].sum()
    if unpriced_exposure:
        share = format_value(unpriced_exposure / risk_classes["exposure"].sum(), "share_of_exposure")
        yield notice(
            "exposure-unpriced", f"The tariff has no rate for {share} of the exposure. Merge the levels with no claims."
        )


def _unpriced_cost_notices(cost: pd.DataFrame) -> Iterator[Notice]:
    """Yield notices of any material cost of claims that is in no premium.

    If both causes are material, each has its own notice, so that accepting one cannot hide the other.
    """
    amounts = dict(zip(cost["item"], cost["amount"].tolist(), strict=True))
    total = amounts["in_file"]
    unmatched = amounts["unmatched"]
    set_aside = amounts["set_aside"]
    if min(unmatched, set_aside) > MATERIAL_SHARE * total:
        yield _unpriced_cost_notice(total, unmatched, 0)
        yield _unpriced_cost_notice(total, 0, set_aside)
    elif unmatched + set_aside > MATERIAL_SHARE * total:
        yield _unpriced_cost_notice(total, unmatched, set_aside)


def _unpriced_cost_notice(total: float, unmatched: float, set_aside: float) -> Notice:
    amounts = {"matches no policy": unmatched, "was set aside": set_aside}
    causes = " and ".join(f"{format_value(amount, 'cost')} {cause}" for cause, amount in amounts.items() if amount)
    return notice(
        "many-unmatched-claims" if unmatched > set_aside else "cost-set-aside",
        f"{(unmatched + set_aside) / total:.1%} of the claims' cost is not in the premiums: {causes}.",
    )


def _unfitted_row_notices(report: ReportData) -> Iterator[Notice]:
    """Yield notices of any material share of the rows that was set aside without being asked for, and is not empty."""
    rows_read = report.results.record.data.rows_read
    routine_reasons = {*report.condition_reasons, BLANK_LINES_REASON, ZERO_EXPOSURE, ZERO_WEIGHT, AFTER_AS_OF}
    perils_by_message = defaultdict[str, list[str]](list)
    for peril, rows_by_reason in report.rows_set_aside():
        reasons = [reason for reason in rows_by_reason if reason not in routine_reasons]
        rows = sum(rows_by_reason[reason] for reason in reasons)
        if rows > MATERIAL_SHARE * rows_read:
            message = f"The fit leaves out {counted(rows, 'row')} of {rows_read:,}, with {listed(reasons)}."
            perils_by_message[message] += [peril] if peril else []
    for message, perils in perils_by_message.items():
        yield notice("many-rows-set-aside", f"{listed(perils)}: {message}" if perils else message)


def _later_year_notices(report: ReportData) -> Iterator[Notice]:
    """Yield notices of a year factor that has no rate for a later year, or whose rate for it is far from the average.

    Every policy that is sold will be of a later year than the fit saw, so the rate for that year sets the rate level.
    """
    tariffs = report.fitted_plan.tariffs.values()
    variables = {name: term for tariff in tariffs for name, term in tariff.rating_variables.items()}
    for name, term in variables.items():
        if not _is_year_factor(term):
            continue
        if not term.unseen:
            yield notice(
                "later-period",
                f"A policy of a later {quoted(name)} has no rate. Make that a control variable, with `price_at`.",
            )
            continue
        perils = report.perils.values()
        costs = [cost_tables.fitted_totals(peril.tables["cost"]).cost if peril.severity else 1.0 for peril in perils]
        relativities = [_relativity_to_mean(peril, name, term.unseen) for peril in perils]
        change = np.average(relativities, weights=costs) - 1
        if abs(change) > MAX_LATER_YEAR_CHANGE:
            yield notice(
                "later-period",
                f"A policy of a later {quoted(name)} takes the rate of {term.unseen}, which is about "
                f"{abs(change):.0%} {'above' if change > 0 else 'below'} the average rate that is shown here. "
                "`price_at` would show the rate level that is sold.",
            )


def _is_year_factor(term: Term) -> bool:
    return term.forms_classes and is_cover_period(term.column) and all(map(_YEAR_LEVEL.fullmatch, term.levels))


def _relativity_to_mean(peril: PerilReport, variable: str, level: str) -> float:
    """Return a level's relativity in the premium over the variable's mean relativity, weighted by exposure.

    The result is 1 if the peril has no such level, or if its tariff is additive.
    """
    table, column = ("premium_relativities", "premium") if peril.severity else ("relativities", "relativity")
    rate_table = peril.tariff_rows(table)
    rows = rate_table[rate_table["term"] == variable].set_index("level")
    if level not in rows.index or peril.tariff.model.link.is_additive:
        return 1.0
    return float(rows[column][level] / (rows[column] * rows["exposure"]).sum() * rows["exposure"].sum())


def _current_premium_notices(report: ReportData, summary: Mapping[str, Any]) -> Iterator[Notice]:
    """Yield notices if the current premium does not cover the expected cost, or if it wins the double lift."""
    cost_ratio = summary["tariff_premium"] / summary["old_premium"]
    is_pure_premium = report.fitted_plan.plan.has_severity and not summary.get("gross")
    if is_pure_premium and summary["against"] and cost_ratio > _MAX_COST_OVER_PREMIUM:
        yield notice(
            "cost-above-premiums",
            f"The expected cost of claims alone is {cost_ratio:.0%} of the current premium, "
            f"{quoted(summary['against'])}.",
        )
    if report.double_lift is None:
        return
    errors = impact_tables.double_lift_errors(report.double_lift)
    if errors.proposed <= errors.current:
        return
    if _favours_current_premium(report.double_lift, _variance_per_unit(report.out_of_fold, summary["double_lift_of"])):
        yield notice(
            "old-premium-better",
            f"The current premium predicts better in the double lift: its average error is {errors.current:.1%}, "
            f"against {errors.proposed:.1%} for the proposed premium.",
        )


def _variance_per_unit(out_of_fold: OutOfFoldResults | None, measure: str) -> float:
    """Return the variance of the actual claims or cost for each unit that is expected.

    It is estimated from the out-of-fold results. Without them it is the Poisson's 1 for claims, and 0 for a cost.
    """
    if out_of_fold and out_of_fold.ae_columns[0] == measure:
        return float((out_of_fold.margin / Z_95) ** 2 * out_of_fold.overall[measure].item())
    return 1.0 if measure == "claims" else 0.0


def _favours_current_premium(double_lift: pd.DataFrame, variance_per_unit: float) -> bool:
    """Return whether the actual totals lie significantly past the midpoint of the premiums, towards the current one.

    With d = current / proposed - 1 in each group, the statistic is sum(d (actual - midpoint)), and its variance is
    `variance_per_unit` x sum(d^2 proposed).
    """
    actual = double_lift["actual"]
    current = double_lift["old"]
    proposed = double_lift["new"]
    direction = (current / proposed - 1).fillna(0.0)
    std_error = np.sqrt(variance_per_unit * (direction**2 @ proposed))
    return bool(direction @ (actual - (proposed + current) / 2) > _DOUBLE_LIFT_STD_ERRORS * std_error)


def _rate_change_notices(summary: Mapping[str, Any]) -> Iterator[Notice]:
    """Yield notices of a limit on rate changes, and of many steep increases before any limit."""
    has_limit = summary["limit"] is not None
    if has_limit:
        yield notice(
            "limit-not-in-tariff",
            "The limit on rate changes is not in the tariff or its export. The rating system must apply it at renewal.",
        )
    unlimited = summary["unlimited"]
    if unlimited["steep"] >= _MIN_STEEP_SHARE:
        opening = "Without the limit, premiums" if has_limit else "Premiums"
        yield notice(
            "steep-rises",
            f"{opening} would rise by over 25% for {unlimited['steep']:.0%} of the policies. "
            f"The largest increase would be {unlimited['most']:.0%}.",
        )


def _validation_notices(report: ReportData) -> Iterator[Notice]:
    """Yield a notice for each validation scheme under which the tariff's overall level was significantly out."""
    errors_by_scheme = defaultdict[str, list[str]](list)
    for name, peril in report.perils.labelled_items():
        if peril.validation is None:
            continue
        scores = with_actual_over_expected(summaries.model_rows(peril.validation, peril.tariff.name))
        for row in scores.to_dict("records"):
            if not row["experience"] and (error := _describe_validation_error(row, name)):
                errors_by_scheme[row["scheme"]].append(error)
    for scheme, errors in errors_by_scheme.items():
        yield notice(
            "out-of-sample-balance", f"In validation ({scheme_for_committee(scheme)}), the A/E was {listed(errors)}."
        )


def _describe_validation_error(scores: Mapping[Any, Any], peril: str) -> str | None:
    """Return the A/E of the cost, or else of the claims, if its balance is out by over 5% and three standard errors."""
    for column, measure in (("cost_balance", "cost"), ("balance", "claims")):
        tolerance = max(_MAX_VALIDATION_ERROR, _VALIDATION_STD_ERRORS * scores.get(f"{column}_std_error", 0))
        if abs(scores.get(column, 1) - 1) > tolerance:
            subject = f"{peril} {measure}" if peril else measure
            return f"{scores[AE_COLUMNS[column]]:.0%} for the {subject}"
    return None


def _out_of_fold_notices(report: ReportData, out_of_fold: OutOfFoldResults) -> Iterator[Notice]:
    """Yield notices of an out-of-fold A/E that is not 1: overall, or by period, omitted column or exposure."""
    actual, expected, _, lower, upper = out_of_fold.ae_columns
    overall = out_of_fold.overall.iloc[0]
    lowest_ae, highest_ae = _OUT_OF_FOLD_AE_RANGE
    if overall[lower] > highest_ae or overall[upper] < lowest_ae:
        ae = overall[actual] / overall[expected]
        yield notice("out-of-sample-balance", f"Out of sample, the overall A/E of {actual} is {ae:.1%}.")
    for test in out_of_fold.period_tests:
        if test.is_flagged:
            yield notice(
                "level-moves-with-time", f"Experience changes with {quoted(test.column)}: {_describe_extremes(test)}."
            )
    if out_of_fold.flagged_omissions:
        strongest, *others = out_of_fold.flagged_omissions
        message = f"{_describe_omission(report, out_of_fold, strongest.column)}: {_describe_extremes(strongest)}."
        if others:
            message += f" Also predictive: {listed([quoted(test.column) for test in others], _MAX_COLUMNS_LISTED)}."
        yield notice("predictive-column-left-out", message)
    if out_of_fold.exposure_test and out_of_fold.exposure_test.is_flagged:
        yield notice(
            "claims-not-proportional",
            f"Claims are not proportional to exposure: {_describe_extremes(out_of_fold.exposure_test)}.",
        )


def _describe_omission(report: ReportData, out_of_fold: OutOfFoldResults, column: str) -> str:
    """Return a clause that says which part of the tariff lacks a predictive column."""
    if impact_tables.likely_premium_column([column]):
        return f"The current premium {quoted(column)} predicts differences that the tariff misses"
    if column not in out_of_fold.partly_rated_columns:
        return f"{quoted(column)} is not in the tariff, and is predictive"
    if not report.unsplit_book:
        return f"{quoted(column)} is missing from some of the perils' models, and is predictive"
    header = report.portfolio_source.extract.header
    frequency_terms = report.unsplit_book.tariff.model.variables.values()
    is_in_frequency = any(header_spelling(header, term.column) == column for term in frequency_terms)
    component = "severity" if is_in_frequency else "frequency"
    return f"{quoted(column)} is missing from the {component} model, and is predictive"


def _describe_extremes(test: HeterogeneityTest) -> str:
    """Return the A/E of the level with the highest lower limit, and of the level with the lowest upper limit."""
    _, _, ae, lower, upper = CLAIM_AE_COLUMNS if test.measure == "claims" else COST_AE_COLUMNS
    levels = test.table.dropna(subset=ae)
    high = levels.iloc[int(np.argmax(levels[lower]))]
    low = levels.iloc[int(np.argmin(levels[upper]))]
    return f"the A/E of {test.measure} is {high[ae]:.0%} for {high['level']} and {low[ae]:.0%} for {low['level']}"
