"""The report's first screen: the tariff, its key figures, its main drivers, the rate impact and the findings."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ratefit.analysis.diagnostics.drivers import Driver
from ratefit.analysis.validation.out_of_fold import OutOfFoldResults
from ratefit.arrays import Z_95
from ratefit.design.effect import INTERCEPT
from ratefit.errors import counted, listed, quoted
from ratefit.glm.result import FittedModel
from ratefit.rating.impact import Impact
from ratefit.report.committee_wording import notice_for_committee, split_sentences
from ratefit.report.data import ReportData
from ratefit.report.findings import findings
from ratefit.report.peril_report import PerilReport
from ratefit.report.tables import cost_tables, impact_tables, summaries
from ratefit.report.tables.formats import format_value
from ratefit.report.tables.indication_tables import describe_indication
from ratefit.tariff.fitted import MULTIPLIER
from ratefit.values import actual_over_expected

# These limits keep the summary to one screen.
_MAX_DRIVERS = 4
_MAX_FINDINGS = 4
_MAX_FINDING_CHARACTERS = 230
_MAX_PERILS_LISTED = 8
_MAX_GROUPS_LISTED = 2
_MAX_FIXED_VALUES_LISTED = 3

_MIN_DRIVER_AXIS = 1.5  # the bars' axis reaches at least this relativity, so that a small effect looks small


class KeyFigure(NamedTuple):
    """A headline figure, with its name and a note in small print."""

    value: str
    name: str
    note: str


class SummaryBar(NamedTuple):
    """A horizontal bar. Its start and width are percentages of the space for it."""

    name: str
    start: float
    width: float
    note: str = ""
    css_class: str = ""


def report_summary(report: ReportData, drivers: Sequence[Driver]) -> dict[str, Any]:
    """Return the content of the summary's template. Accepted notices are not among its findings."""
    unaccepted = report.results.notice_policy.unaccepted(findings(report))
    messages = list(dict.fromkeys(map(notice_for_committee, unaccepted)))
    return {
        "description": list(_describe_tariff(report)),
        "lead": describe_indication(report.indication_summary) if report.indication_summary else None,
        "key_figures": list(_key_figures(report)),
        "drivers": _driver_bars([driver for driver in drivers if driver.term not in report.protected_variables]),
        "rate_changes": None if report.impact is None else _rate_changes(report.impact),
        "findings": [_shorten(message) for message in messages[:_MAX_FINDINGS]],
        "more_findings": max(len(messages) - _MAX_FINDINGS, 0),
    }


def _shorten(message: str) -> str:
    """Return as many of a finding's sentences as fit. The first is cut short only if it is very long."""
    text, *sentences = split_sentences(message)
    while sentences and len(text) + len(sentences[0]) < _MAX_FINDING_CHARACTERS:
        text += " " + sentences.pop(0)
    limit = 2 * _MAX_FINDING_CHARACTERS
    return text if len(text) < limit else text[:limit] + "\u2026"


def _describe_tariff(report: ReportData) -> Iterator[str]:
    """Yield sentences on the form of the tariff."""
    names = {name for tariff in report.fitted_plan.tariffs.values() for name in tariff.rating_variables}
    names -= report.protected_variables
    variables = counted(len(names), "rating variable") if names else "no rating variables"
    if report.unsplit_book:
        yield from _describe_models(report.unsplit_book, variables)
        yield from _describe_special_features(report.unsplit_book)
    else:
        perils = f"{counted(len(report.perils), 'peril')} ({listed(list(report.perils), _MAX_PERILS_LISTED)})"
        yield f"The pure premium is the sum of {perils}, with {variables}."
        yield "Each peril has its own frequency, severity, large-loss load and nil-claim adjustment."
    if any(tariff.selected for tariff in report.fitted_plan.tariffs.values()):
        yield "The premiums are at the selected rates, which keep the total of the model's own."
    elif report.results.is_indicated:
        yield "The premiums are the model's own, without the selections."


def _describe_models(peril: PerilReport, variables: str) -> Iterator[str]:
    """Yield the premium's formula, and the family of each of its models."""
    tariff = peril.tariff
    if peril.severity:
        loads = peril.load_factors.as_product()
        yield f"The pure premium is frequency x severity{loads}, with {variables}."
        yield (
            f"The frequency model is {_family_and_name(tariff.model)}, and the severity model is "
            f"{_family_and_name(peril.severity.tariff.model)}."
        )
        return
    yield f"The tariff predicts claim frequency, with {variables}."
    yield f"The model is {_family_and_name(tariff.model)}."
    if tariff.average_cost != 1:
        yield f"Each claim is assumed to cost {format_value(tariff.average_cost, 'cost')}."


def _family_and_name(model: FittedModel) -> str:
    """Return the full name of a model's family, and then the model's own name if that says something more."""
    family = model.family.title
    return family if model.name.replace("_", " ").casefold() == family.casefold() else f"{family} ({model.name})"


def _describe_special_features(peril: PerilReport) -> Iterator[str]:
    """Yield sentences on a tariff that is not multiplicative, that has fixed values, or that has control variables."""
    if any(tariff.effect != MULTIPLIER for tariff in peril.components.values()):
        yield "The tariff is not a plain product of relativities."
    for component in peril.components:
        relativities = peril.tariff_rows("relativities", component)
        fixed_rows = relativities[relativities["fixed"]]
        if len(fixed_rows):
            names = [_relativity_name(row.term, row.level) for row in fixed_rows.itertuples()]
            yield (
                f"In the {component.value} model, {listed(names, _MAX_FIXED_VALUES_LISTED)} "
                f"{'was' if len(names) == 1 else 'were'} set in advance, and not estimated."
            )
        controls = peril.tariff_rows("controls", component)
        if len(controls):
            yield summaries.describe_control_effect(controls, component, peril.priced_values(component))


def _relativity_name(term: Any, level: Any) -> str:
    """Return the words for a row of the table of relativities. The intercept and a linear term have no level."""
    if term == INTERCEPT:
        return "the base rate"
    if level:
        return f"the effect of {term} {quoted(level)}"
    return f"the effect of {term}"


def _key_figures(report: ReportData) -> Iterator[KeyFigure]:
    if report.indication and not np.isnan(report.indication.summary.indicated_change):
        summary = report.indication.summary
        note = f"loss ratio {summary.loss_ratio:.1%}, credibility {summary.credibility:.0%}"
        yield KeyFigure(format_value(summary.indicated_change, "change"), "indicated rate change", note)
    yield _mean_rate(report)
    yield _overall_actual_over_expected(report)
    if report.out_of_fold:
        yield from _out_of_fold_figures(report, report.out_of_fold)


def _mean_rate(report: ReportData) -> KeyFigure:
    priced_classes = report.risk_classes.dropna(subset="premium")
    policy_years = float(priced_classes["exposure"].sum()) / report.exposure_per_year
    note = f"per policy-year, over {format_value(policy_years, 'exposure')} policy-years"
    if any(tariff.offsets for tariff in report.fitted_plan.tariffs.values()):
        note += ", before offsets"
    if report.adjustments is not None and report.fitted_plan.plan.loadings:
        note += f"; {format_value(float(report.adjustments['per_policy_year'].iloc[-1]))} gross"
    return KeyFigure(format_value(cost_tables.mean_premium(priced_classes)), f"mean {report.rate_name}", note)


def _overall_actual_over_expected(report: ReportData) -> KeyFigure:
    """Return the A/E over the fitted records: of the cost if there is a severity, or else of the claims.

    With control variables it is given both as priced, where that is known, and as fitted.
    """
    plan, tariffs = report.fitted_plan
    if plan.has_severity:
        costs = np.array([cost_tables.fitted_totals(peril.tables["cost"]).cost for peril in report.perils.values()])
        actual = float(costs.sum())
        fitted_balance = costs @ [tariff.cost.balance for tariff in tariffs.values() if tariff.cost] / actual
        name = "A/E of cost"
        note = f"on an actual cost of {format_value(actual, 'cost')}"
    else:
        actual = tariffs.first.model.statistics.actual_claims
        fitted_balance = tariffs.first.balance
        name = "A/E of claims"
        note = f"on {counted(actual, 'actual claim')}"
        if tariffs.first.rebalance_factor != 1:
            note += f", after an off-balance factor of {tariffs.first.rebalance_factor:.4f}"
    if any(tariff.model.roles.projection for tariff in tariffs.values()):
        note += ", against what should have emerged"
    fitted_ae = _format_actual_over_expected(fitted_balance)
    if not plan.has_controls:
        return KeyFigure(fitted_ae, name, note)
    priced_balance = _balance_as_priced(report, actual)
    if np.isnan(priced_balance):
        return KeyFigure(fitted_ae, f"{name}, as fitted", note)
    return KeyFigure(
        _format_actual_over_expected(priced_balance), f"{name}, as priced", f"{note}; {fitted_ae} as fitted"
    )


def _format_actual_over_expected(balance: float) -> str:
    return f"{actual_over_expected(balance):.1%}"


def _balance_as_priced(report: ReportData, actual: float) -> float:
    """Return expected over actual with the control variables at their priced values, or NaN if that is not known."""
    peril = report.unsplit_book
    if not peril:
        return float(report.peril_table["balance_as_priced"].iloc[-1])
    column = "premium" if peril.severity else "frequency"
    config = report.results.record.config
    return cost_tables.balance_as_priced(report.risk_classes, column, actual, config, peril.model_names)


def _book_variance(report: ReportData, variances: Sequence[float]) -> float:
    """Return the variance of the log of the book's level from that of each peril, taking them as independent."""
    perils = report.perils.values()
    costs = [cost_tables.fitted_totals(peril.tables["cost"]).cost if peril.severity else 1.0 for peril in perils]
    shares = np.array(costs) / sum(costs)
    return float(np.nan_to_num(shares**2 @ variances))


def _out_of_fold_figures(report: ReportData, out_of_fold: OutOfFoldResults) -> Iterator[KeyFigure]:
    """Yield the margin of the rate level, and the lift if the tariff has any rating variable."""
    measure = out_of_fold.ae_columns[0]
    note = f"95% interval, from random variation in the {measure}"
    margin = out_of_fold.margin
    sold_variance = _book_variance(report, [peril.sold_level_variance for peril in report.perils.values()])
    projection_variance = _book_variance(report, [peril.tariff.level_variance for peril in report.perils.values()])
    if projection_variance:
        note += ", in development and trend" if sold_variance else " and in development and trend"
    if sold_variance:
        note += " and in the step to the level that is sold"
    if sold_variance or projection_variance:
        note += f"; \u00b1{margin:.1%} as fitted"
        margin = np.sqrt(margin**2 + Z_95**2 * (sold_variance + projection_variance))
    yield KeyFigure(f"\u00b1{margin:.1%}", "uncertainty of the rate level", note)
    if out_of_fold.lift_ratio >= 0 and any(tariff.rating_variables for tariff in report.fitted_plan.tariffs.values()):
        note = f"actual {measure}, highest-rated group over lowest"
        yield KeyFigure(f"{out_of_fold.lift_ratio:.1f} x", "lift out of sample", note)


def _driver_bars(drivers: Sequence[Driver]) -> list[SummaryBar]:
    """Return a bar from each main driver's bottom decile to its top decile, on one log axis that is centred on 1."""
    shown = [driver for driver in drivers if driver.high > summaries.MIN_DRIVER_RATIO * driver.low][:_MAX_DRIVERS]
    ends = [end for driver in shown for end in (driver.low, driver.high)]
    log_reach = np.abs(np.log([*ends, _MIN_DRIVER_AXIS])).max()
    return [
        SummaryBar(
            driver.term,
            start=50 + 50 * np.log(driver.low) / log_reach,
            width=50 * np.log(driver.high / driver.low) / log_reach,
            note=f"{driver.low - 1:+.0%} to {driver.high - 1:+.0%}",
        )
        for driver in shown
    ]


def _rate_changes(impact: Impact) -> dict[str, Any]:
    """Return the shares of the policies with large and small rate changes, and the groups that change most."""
    rise_share = impact.summary["far_up"]
    fall_share = impact.summary["far_down"]
    bands = [
        ("fall by over 10%", fall_share, "down"),
        ("change by 10% or less", max(1 - rise_share - fall_share, 0.0), ""),
        ("rise by over 10%", rise_share, "up"),
    ]
    largest_share = max(share for _, share, _ in bands)
    bars = [SummaryBar(name, 0, 100 * share / largest_share, f"{share:.0%}", css) for name, share, css in bands]
    groups = impact_tables.largest_changes(impact)
    sides = {"Largest increases": groups[groups["change"] > 0], "Largest decreases": groups[groups["change"] < 0]}
    named_groups = {
        title: [f"{row.group} ({row.change:+.0%})" for row in rows[:_MAX_GROUPS_LISTED].itertuples()]
        for title, rows in sides.items()
    }
    return {"basis": _describe_impact_basis(impact), "bars": bars, "groups": named_groups}


def _describe_impact_basis(impact: Impact) -> str:
    """Return a sentence on what the proposed premium was compared with, and how."""
    summary = impact.summary
    clauses = [f"Proposed premium against {impact_tables.current_premium_name(summary, for_committee=True)}"]
    if summary.get("rate_change"):
        clauses.append(f"with an overall rate change of {summary['rate_change']:+.1%}")
    elif summary["keep_level"]:
        clauses.append(f"with an overall rate change of {summary['tariff_premium'] / summary['old_premium'] - 1:+.1%}")
    else:
        clauses.append("at the same total")
    if summary["limit"] is not None:
        clauses.append(f"with changes limited to {100 * summary['limit']:.4g}%")
    if summary["data"] or summary["where"]:
        clauses.append(f"in {impact_tables.book_name(summary, for_committee=True)}")
    return ", ".join(clauses) + "."
