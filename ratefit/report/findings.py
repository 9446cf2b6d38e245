"""The findings of the report: the notices that the person who signs should read, the gravest first."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ratefit.analysis.diagnostics.actual_expected import CLAIM_AE_COLUMNS, COST_AE_COLUMNS
from ratefit.analysis.validation.out_of_fold import HeterogeneityTest, OutOfFoldResults
from ratefit.arrays import Z_95
from ratefit.data.checks.rows import ZERO_EXPOSURE, ZERO_WEIGHT
from ratefit.data.columns.hints import is_cover_period
from ratefit.data.costs import MATERIAL_SHARE
from ratefit.errors import counted, listed, quoted
from ratefit.io.cells import BLANK_LINES_REASON
from ratefit.notice_codes import CHECK_CODES, NoticeSeverity
from ratefit.notices import Notice, notice
from ratefit.rating.impact import Impact
from ratefit.report.data import ReportData
from ratefit.report.peril_report import PerilReport
from ratefit.report.tables import cost_tables, impact_tables, summaries
from ratefit.report.tables.formats import format_value

_LETTERS = 230
_SURE = 2.0  # standard errors
_YEAR = re.compile(r"(19|20)\d\d|missing")
_RESTATED = "many-unmatched-claims"  # the fit's notice is not shown, since `_cost_left_out` gives it again


def findings(report: ReportData) -> list[Notice]:
    """Return the failed checks, the fit's serious notices, what the report itself finds, and the other warnings."""
    of_fit = [each for each in report.notices if _concerns_tariff(each, report) and each.code != _RESTATED]
    checks = [each for each in report.notices if each.code in CHECK_CODES]
    serious = [each for each in of_fit if each.severity is NoticeSeverity.SERIOUS]
    others = [each for each in of_fit if each.severity is NoticeSeverity.WARNING]
    return list(dict.fromkeys([*checks, *serious, *_found_by_report(report), *others]))


def _found_by_report(report: ReportData) -> Iterator[Notice]:
    yield from _left_out(report)
    yield from _later_periods(report)
    if not report.evidence:
        yield notice("not-tested-out-of-sample", f"Nothing here is tested out of sample. {report.no_evidence}")
    yield from _against_today(report, report.impact) if report.impact is not None else ()
    if report.evidence and report.evidence.lift_ratio <= 1 and report.fitted_plan.plan.variables:
        yield notice(
            "no-lift", "Out of sample, the policies with the highest premiums did no worse than those with the lowest."
        )
    yield from _of_validation(report)
    yield from _of_evidence(report.evidence) if report.evidence else ()
    yield from _of_moves(report.impact.summary) if report.impact is not None else ()


def _against_today(report: ReportData, impact: Impact) -> Iterator[Notice]:
    ratio = impact.summary["tariff_premium"] / impact.summary["old_premium"]
    if report.fitted_plan.plan.has_severity and impact.summary["against"] and ratio > 1.02:
        yield (
            notice(
                "cost-above-premiums",
                f"The expected cost of claims alone is {ratio:.0%} of today's premiums, "
                f"{impact_tables.current_premium_name(impact.summary)}.",
            )
        )
    if (table := report.double_lift) is not None and (misses := impact_tables.double_lift_errors(table))[1] > misses[0]:
        # How far the claims lie past the midpoint towards the old premium, against what chance would give.
        lean, found = (table["old"] / table["new"] - 1).fillna(0.0), report.evidence
        unit = float(
            impact.summary["double_lift_of"] == CLAIM_AE_COLUMNS[0]
        )  # the variance for each unit that is expected
        if found and found.ae_columns[0] == impact.summary["double_lift_of"]:
            unit = (found.margin / Z_95) ** 2 * found.overall[found.ae_columns[0]].item()
        chance = np.sqrt(unit * (lean**2 @ table["new"]))
        if lean @ (table["actual"] - (table["new"] + table["old"]) / 2) > _SURE * chance:
            old, new = misses
            yield notice(
                "old-premium-better",
                f"In the double lift the old premium does better: it misses by {old:.1%}, and the new by {new:.1%}.",
            )


def _of_moves(summary: Mapping[str, Any]) -> Iterator[Notice]:
    free, limited = summary["unlimited"], summary["limit"] is not None
    if limited:
        yield notice(
            "limit-not-in-tariff",
            "The limit on moves is not in the tariff or its export. The rating system must apply it at renewal.",
        )
    if free["steep"] >= 0.05:
        steep = (
            f"{free['steep']:.0%} of the policies would pay over 25% more than today{', but for the limit' * limited}"
        )
        yield notice("steep-rises", f"{steep}. The largest rise is {free['most']:.0%}.")


def _later_periods(report: ReportData) -> Iterator[Notice]:
    """Every policy that is sold will be of a later year than the fit saw, so that year's rate sets the level."""
    tariffs = report.fitted_plan.tariffs.values()
    for name, term in {name: term for each in tariffs for name, term in each.rating_variables.items()}.items():
        if not (term.forms_classes and is_cover_period(term.column) and all(map(_YEAR.fullmatch, term.levels))):
            continue
        if not term.unseen:
            yield notice(
                "later-period",
                f"A policy of a later {quoted(name)} has no rate. Make that variable a control, with `price_at`.",
            )
            continue
        costs = [
            cost_tables.fitted_totals(each.tables["cost"])[1] if each.cost else 1.0 for each in report.perils.values()
        ]
        levels = [_against_mean(each, name, term.unseen) for each in report.perils.values()]
        if abs(change := np.average(levels, weights=costs) - 1) > 0.02:
            yield (
                notice(
                    "later-period",
                    f"A policy of a later {quoted(name)} takes the rate of {term.unseen}, which is about "
                    f"{change:+.0%} on "
                    "the level that is shown here. `price_at` would show the level that is sold.",
                )
            )


def _against_mean(peril_report: PerilReport, name: str, level: str) -> float:
    """Of one level's relativity in the premium."""
    table = summaries.model_rows(
        peril_report.tables["premium_relativities" if peril_report.cost else "relativities"], peril_report.tariff.name
    )
    own = table[table["term"] == name].set_index("level")
    if level not in own.index or peril_report.tariff.model.link.is_additive:
        return 1.0
    relativity = own["premium" if peril_report.cost else "relativity"]
    return float(relativity[level] / (relativity * own["exposure"]).sum() * own["exposure"].sum())


def _concerns_tariff(each: Notice, report: ReportData) -> bool:
    """A notice of a model that does not price is left to the audit trail."""
    if each.model is None:
        return True
    peril = (
        report.perils[each.peril] if each.peril in report.perils.named_perils and each.peril else report.perils.first
    )
    return each.model in [model.name for model in peril.tariff.models]


def _left_out(report: ReportData) -> Iterator[Notice]:
    data, classes = report.results.record.data, report.classes
    if unpriced := classes["exposure"][classes["premium"].isna()].sum():
        share = format_value(unpriced / classes["exposure"].sum(), "share_of_")
        yield notice(
            "exposure-unpriced",
            f"{share} of the exposure gets no premium, for want of a rate. Merge the levels that have no claims.",
        )
    if report.fitted_plan.plan.has_severity:
        account = report.results.table("cost").set_index("item")["amount"]
        yield from _cost_left_out(dict(zip(account.index, account.tolist(), strict=True)))
    perils = defaultdict[str, list[str]](list)
    asked = {*report.condition_reasons, BLANK_LINES_REASON, ZERO_EXPOSURE, ZERO_WEIGHT}
    for peril, own in report.set_aside():
        unasked = {why: rows for why, rows in own.items() if why not in asked}
        if sum(unasked.values()) > MATERIAL_SHARE * data.rows_read:
            rows = f"{counted(sum(unasked.values()), 'row')} of {data.rows_read:,}"
            perils[f"{rows} were not fitted, for {listed(list(unasked))}."] += filter(None, [peril])
    for message, names in perils.items():
        yield notice("many-rows-set-aside", f"{listed(names)}: {message}" if names else message)


def _cost_left_out(account: Mapping[str, float]) -> Iterator[Notice]:
    """Yield the notices of a material cost that is in no premium.

    If both causes are material, each has its own notice, so that accepting one cannot hide the other.
    """
    material = MATERIAL_SHARE * account["in_file"]

    def left_out(unmatched: float, set_aside: float) -> Notice:
        causes = {"matches no policy": unmatched, "was set aside": set_aside}
        why = " and ".join(f"{format_value(amount, 'cost')} {cause}" for cause, amount in causes.items() if amount)
        return notice(
            "many-unmatched-claims" if unmatched > set_aside else "cost-set-aside",
            f"{(unmatched + set_aside) / account['in_file']:.1%} of the claims' cost is not in the premiums: {why}.",
        )

    if min(account["unmatched"], account["set_aside"]) > material:
        yield left_out(account["unmatched"], 0)
        yield left_out(0, account["set_aside"])
    elif account["unmatched"] + account["set_aside"] > material:
        yield left_out(account["unmatched"], account["set_aside"])


def _of_evidence(found: OutOfFoldResults) -> Iterator[Notice]:
    actual, expected, _, lower, upper = found.ae_columns
    whole = found.overall.iloc[0]
    if whole[lower] > 1.01 or whole[upper] < 0.99:
        yield notice(
            "out-of-sample-balance",
            f"Out of sample the tariff comes to {whole[expected] / whole[actual]:.1%} of the actual {actual}.",
        )
    for gap in (each for each in found.period_tests if each.is_flagged):
        yield notice("level-moves-with-time", f"The level moves with {quoted(gap.column)}: {_extremes(gap)}.")
    if missed := found.flagged_omissions:
        more = f" Also: {listed([quoted(each.column) for each in missed[1:]], 3)}." * (len(missed) > 1)
        column = missed[0].column
        place = "in only a part of the tariff" if column in found.partly_rated_columns else "not in the tariff"
        place = "a premium of today's" if impact_tables.is_premium_column(column) else place
        yield notice(
            "predictive-column-left-out",
            f"{quoted(column)} is {place}, and tells risks apart further: {_extremes(missed[0])}.{more}",
        )
    if found.exposure_test and found.exposure_test.is_flagged:
        yield notice(
            "claims-not-proportional",
            f"Claims are not in proportion to the time on risk: {_extremes(found.exposure_test)}.",
        )


def _of_validation(report: ReportData) -> Iterator[Notice]:
    """A level that `validate` found to be out by over 5%, and by three standard errors."""
    missed = dict[str, list[str]]()
    for peril, peril_report in report.perils.labelled_items():
        table = peril_report.validation
        for row in () if table is None else summaries.model_rows(table, peril_report.tariff.name).to_dict("records"):
            for name, what in (("cost_balance", "cost"), ("balance", "claims")):
                if not row["experience"] and abs(row.get(name, 1) - 1) > max(0.05, 3 * row.get(f"{name}_std_error", 0)):
                    missed.setdefault(row["scheme"], []).append(
                        f"{row[name]:.0%} of the {peril + ' ' * bool(peril)}{what}"
                    )
                    break
    yield from (
        notice("out-of-sample-balance", f"In `validate` ({scheme}), the tariff came to {listed(own)}.")
        for scheme, own in missed.items()
    )


def _extremes(gap: HeterogeneityTest) -> str:
    """The levels that are most surely out, on either side."""
    _, _, ratio, lower, upper = CLAIM_AE_COLUMNS if gap.measure == CLAIM_AE_COLUMNS[0] else COST_AE_COLUMNS
    own = gap.table.dropna(subset=ratio)
    low, high = own.iloc[int(np.argmin(own[upper]))], own.iloc[int(np.argmax(own[lower]))]
    above, below = (f"{each[ratio] - 1:+.0%} at {each['level']}" for each in (high, low))
    return f"{gap.measure} against expected, {above} and {below}"


def brief(worry: str) -> str:
    """As many of its sentences as fit."""
    first, *rest = re.split(r"(?<=\.) (?=[A-Z`\"])", worry)
    while rest and len(first) + len(rest[0]) < _LETTERS:
        first += " " + rest.pop(0)
    return first if len(first) < 2 * _LETTERS else first[: 2 * _LETTERS] + "\u2026"
