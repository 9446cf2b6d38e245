"""What the person who signs reads first: the tariff, its level, what drives it, who moves, and what to worry about."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratefit.analysis.diagnostics.drivers import Driver
from ratefit.errors import counted, listed
from ratefit.notices import distinct_messages
from ratefit.rating.impact import Impact
from ratefit.report.data import ReportData
from ratefit.report.findings import brief, findings
from ratefit.report.peril_report import PerilReport
from ratefit.report.tables import cost_tables, impact_tables, summaries
from ratefit.report.tables.formats import format_value
from ratefit.tariff.fitted import MULTIPLIER

_DRIVERS, _WORRIES = 4, 4


class Card(NamedTuple):
    value: str
    name: str
    note: str


class Bar(NamedTuple):
    """With its ends as percentages of the space for it."""

    name: str
    start: float
    width: float
    note: str = ""
    side: str = ""


def report_summary(report: ReportData, drivers: Sequence[Driver]) -> dict[str, Any]:
    found = distinct_messages(report.results.notice_policy.unaccepted(findings(report)))
    context = {"tariff": list(_tariff(report)), "cards": list(_cards(report)), "drivers": _drivers(drivers)}
    context |= {"worries": list(map(brief, found[:_WORRIES])), "more_worries": max(len(found) - _WORRIES, 0)}
    return context | ({} if report.impact is None else {"moves": _moves(report.impact)})


def _tariff(report: ReportData) -> Iterator[str]:
    variables = counted(
        len({name for each in report.fitted_plan.tariffs.values() for name in each.rating_variables}), "rating variable"
    )
    if not (single := report.single):
        perils = listed(list(report.perils), 8)
        yield f"The premium is the sum of {counted(len(report.perils), 'peril')} ({perils}), on {variables}."
        yield "Each has its own frequency, severity and load."
        return
    tariff, model = single.tariff, single.tariff.model
    frequency = f"{model.name}, a {model.family.title} model"
    if tariff.cost:
        severity = tariff.cost.severity.model
        yield f"The premium is frequency ({frequency}) x severity ({severity.name}) x a load of {tariff.load:.4f},"
        yield f"on {variables}."
    else:
        cost = f" Each claim is taken to cost {format_value(tariff.average_cost, 'cost')}." * (tariff.average_cost != 1)
        yield f"The tariff is that of {frequency} of claim frequency, on {variables}.{cost}"
    if any(half.effect != MULTIPLIER for half in tariff.components):
        yield "It is not a plain product of relativities."
    if fixed := sum(
        int(summaries.model_rows(table, name)["fixed"].sum()) for name, table in _halves(single, "relativities")
    ):
        yield f"It has {counted(fixed, 'value')} fixed by the config rather than estimated."
    for (name, table), what in zip(
        _halves(single, "controls"), ("frequency" if tariff.cost else "tariff", "severity"), strict=False
    ):
        if len(controls := summaries.model_rows(table, name)):
            yield summaries.describe_control_effect(controls, what)


def _halves(peril_report: PerilReport, table: str) -> list[tuple[str, pd.DataFrame]]:
    return [
        (m.name, peril_report.tables[prefix + table])
        for m, prefix in zip(peril_report.tariff.models, ("", "severity_"), strict=False)
    ]


def _cards(report: ReportData) -> Iterator[Card]:
    classes, tariffs = report.classes.dropna(subset="premium"), list(report.fitted_plan.tariffs.values())
    mean, years = cost_tables.mean_premium(classes), float(classes["exposure"].sum()) / report.exposure_per_year
    what = "mean premium" if report.fitted_plan.plan.has_cost else "claims"
    note = f"over {format_value(years, 'exposure')} policy-years" + ", before offsets" * any(
        each.offsets for each in tariffs
    )
    yield Card(format_value(mean), f"{what} a policy-year", note)
    yield _level(report)
    if found := report.evidence:
        actual = found.ae_columns[0]
        note = f"from chance in the {actual} alone" + ", before price_at" * report.fitted_plan.plan.has_controls
        yield Card(f"\u00b1{found.margin:.1%}", "the level's 95% margin", note)
        if found.lift_ratio >= 0 and any(each.rating_variables for each in tariffs):
            yield Card(f"{found.lift_ratio:.1f} x", "lift out of sample", f"{actual}, top group over bottom")


def _level(report: ReportData) -> Card:
    """As priced, where `price_at` has moved it from the fit's own balance."""
    tariffs = list(report.fitted_plan.tariffs.values())
    first, held = tariffs[0], report.fitted_plan.plan.has_controls
    if report.fitted_plan.plan.has_severity:
        costs = np.array([cost_tables.fitted_totals(each.tables["cost"])[1] for each in report.perils.values()])
        actual, name, column = float(costs.sum()), "premium over actual cost", "premium"
        balance = costs @ [each.cost.balance for each in tariffs if each.cost] / actual
        note = f"which was {format_value(actual, 'cost')}"
    else:
        actual, name, column = first.model.statistics.actual_claims, "expected over actual claims", "frequency"
        balance, note = first.balance, f"of {actual:,.0f}"
        note += f", after rebalancing by {first.rebalance_factor:.4f}" * (first.rebalance_factor != 1)
    if report.single:
        models = (first.name, first.cost.severity.name if first.cost else None)
        priced = cost_tables.balance_as_priced(report.classes, column, actual, report.results.record.config, models)
    else:
        priced = report.peril_table["balance_as_priced"].iloc[-1]
    if not held or np.isnan(priced):
        return Card(f"{balance:.1%}", name, note + ", before price_at" * held)
    return Card(f"{priced:.1%}", name, f"{note}; {balance:.1%} before price_at")


def _drivers(drivers: Sequence[Driver]) -> list[Bar]:
    own = [each for each in drivers if each.high > 1.01 * each.low][:_DRIVERS]
    reach = np.abs(np.log([end for each in own for end in (each.low, each.high)] + [1.5])).max()
    ends = [(50 + 50 * np.log(each.low) / reach, 50 * np.log(each.high / each.low) / reach) for each in own]
    return [
        Bar(each.term, *at, f"{each.low - 1:+.0%} to {each.high - 1:+.0%}") for each, at in zip(own, ends, strict=True)
    ]


def _moves(impact: Impact) -> dict[str, Any]:
    summary, groups = impact.summary, impact_tables.largest_changes(impact)
    up, down = summary["far_up"], summary["far_down"]
    sizes = {"fall by over 10%": down, "move by less": max(1 - up - down, 0.0), "rise by over 10%": up}
    bars = [
        Bar(name, 0, 100 * size / max(sizes.values()), f"{size:.0%}", side)
        for (name, size), side in zip(sizes.items(), ("down", "", "up"), strict=True)
    ]
    sides = {"Up most": groups[groups["change"] > 0], "Down most": groups[groups["change"] < 0]}
    named = {
        title: [f"{row.group} ({row.change:+.0%})" for row in own[:2].itertuples()] for title, own in sides.items()
    }
    change = summary["tariff_premium"] / summary["old_premium"] - 1
    level = f"at its own level ({change:+.1%})" if summary["keep_level"] else "at the same total"
    level += f", and limited to {100 * summary['limit']:.4g}%" if summary["limit"] is not None else ""
    level += f", in {impact_tables.book_name(summary)}" * bool(summary["data"] or summary["where"])
    return {
        "bars": bars,
        "groups": named,
        "against": f"Against {impact_tables.current_premium_name(summary)}, {level}.",
    }
