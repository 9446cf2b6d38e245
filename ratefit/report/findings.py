"""What should give the person who signs pause, the gravest first."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ratefit.analysis.diagnostics.actual_expected import CLAIMS, COST
from ratefit.analysis.validation.out_of_fold import Evidence, Gap
from ratefit.arrays import Z_95
from ratefit.data.columns.hints import is_period
from ratefit.errors import counted, listed, quoted
from ratefit.rating.impact import Impact
from ratefit.report.data import ReportData
from ratefit.report.peril_report import PerilReport
from ratefit.report.tables import cost_tables, impact_tables, summaries
from ratefit.report.tables.formats import figure

_LETTERS = 230
_SURE = 2.0  # standard errors
_YEAR = re.compile(r"(19|20)\d\d|missing")
_LOST = 0.005  # of the cost or of the rows, past which what was left out is a worry
# What the first screen tells in its own words, or what is no fault.
_ROUTINE = r"Set aside|The cap of|Left out [\d,]+ claim|`where` leaves"
_ROUTINE += r"|`auto` found|no overdispersion|no excess zeros|only \d+ whole"


def findings(report: ReportData) -> Iterator[str]:
    record = report.results.record
    own = [each for each in report.warnings if _concerns(each, report) and not re.search(_ROUTINE, each)]
    grave = [
        each for each in own if re.search(r"should not price|far out|not known to be of this fit|earlier ratefit", each)
    ]
    yield from (*record["failed_checks"], *grave, *_left_out(report), *_later_periods(report))
    if not report.evidence:
        yield f"Nothing here is tested out of sample. {report.no_evidence}"
    yield from _against_today(report, report.impact) if report.impact is not None else ()
    if report.evidence and report.evidence.top_over_bottom <= 1 and report.offer.variables:
        yield "Out of sample, the policies with the highest premiums did no worse than those with the lowest."
    yield from _of_validation(report)
    yield from _of_evidence(report.evidence) if report.evidence else ()
    yield from _of_moves(report.impact.summary) if report.impact is not None else ()
    yield from (each for each in own if each not in record["failed_checks"])


def _against_today(report: ReportData, impact: Impact) -> Iterator[str]:
    ratio = impact.summary["tariff_premium"] / impact.summary["old_premium"]
    if report.offer.in_money and impact.summary["against"] and ratio > 1.02:
        yield (
            f"The expected cost of claims alone is {ratio:.0%} of today's premiums, "
            f"{impact_tables.old_name(impact.summary)}."
        )
    if (table := report.double_lift) is not None and (misses := impact_tables.errors(table))[1] > misses[0]:
        # How far the claims lie past the midpoint towards the old premium, against what chance would give.
        lean, found = (table["old"] / table["new"] - 1).fillna(0.0), report.evidence
        unit = float(impact.summary["double_lift_of"] == CLAIMS[0])  # the variance for each unit that is expected
        if found and found.names[0] == impact.summary["double_lift_of"]:
            unit = (found.margin / Z_95) ** 2 * found.whole[found.names[0]].item()
        chance = np.sqrt(unit * (lean**2 @ table["new"]))
        if lean @ (table["actual"] - (table["new"] + table["old"]) / 2) > _SURE * chance:
            yield "In the double lift the old premium does better: it misses by {:.1%}, and the new by {:.1%}.".format(
                *misses
            )


def _of_moves(summary: Mapping[str, Any]) -> Iterator[str]:
    free, limited = summary["unlimited"], summary["limit"] is not None
    if limited:
        yield "The limit on moves is not in the tariff or its export. The rating system must apply it at renewal."
    if free["steep"] >= 0.05:
        steep = (
            f"{free['steep']:.0%} of the policies would pay over 25% more than today{', but for the limit' * limited}"
        )
        yield f"{steep}. The largest rise is {free['most']:.0%}."


def _later_periods(report: ReportData) -> Iterator[str]:
    """Every policy that is sold will be of a later year than the fit saw, so that year's rate sets the level."""
    tariffs = report.offer.tariffs.values()
    for name, term in {name: term for each in tariffs for name, term in each.rated.items()}.items():
        if not (term.forms_classes and is_period(term.column) and all(map(_YEAR.fullmatch, term.levels))):
            continue
        if not term.unseen:
            yield f"A policy of a later {quoted(name)} has no rate. Make that variable a control, with `price_at`."
            continue
        costs = [cost_tables.fitted(each.tables["cost"])[1] if each.cost else 1.0 for each in report.perils.values()]
        levels = [_against_mean(each, name, term.unseen) for each in report.perils.values()]
        if abs(change := np.average(levels, weights=costs) - 1) > 0.02:
            yield (
                f"A policy of a later {quoted(name)} takes the rate of {term.unseen}, which is about {change:+.0%} on "
                "the level that is shown here. `price_at` would show the level that is sold."
            )


def _against_mean(peril_report: PerilReport, name: str, level: str) -> float:
    """Of one level's relativity in the premium."""
    table = summaries.rows_of(
        peril_report.tables["premium_relativities" if peril_report.cost else "relativities"], peril_report.tariff.name
    )
    own = table[table["term"] == name].set_index("level")
    if level not in own.index or peril_report.tariff.model.link.additive:
        return 1.0
    relativity = own["premium" if peril_report.cost else "relativity"]
    return float(relativity[level] / (relativity * own["exposure"]).sum() * own["exposure"].sum())


def _concerns(warning: str, report: ReportData) -> bool:
    """One that names only models which do not price is for the appendix."""
    for peril, peril_report in report.perils.items():
        if warning.startswith(prefix := f"{peril}: " * bool(peril)):
            names = set(warning.removeprefix(prefix).partition(": ")[0].split(", "))
            if names <= {*peril_report.results.tariffs, *peril_report.results.severities}:
                return any(model.name in names for model in peril_report.tariff.models)
    return True


def _left_out(report: ReportData) -> Iterator[str]:
    data, classes = report.results.record["data"], report.classes
    if unpriced := classes["exposure"][classes["premium"].isna()].sum():
        share = figure(unpriced / classes["exposure"].sum(), "share_of_")
        yield f"{share} of the exposure gets no premium, for want of a rate. Merge the levels that have no claims."
    if report.offer.in_money:
        account = report.results.table("cost").set_index("item")["amount"]
        if (lost := account["unmatched"] + account["set_aside"]) > _LOST * account["in_file"]:
            items = {"unmatched": "matches no policy", "set_aside": "was set aside"}
            why = " and ".join(f"{figure(float(account[n]), 'cost')} {what}" for n, what in items.items() if account[n])
            yield f"{lost / account['in_file']:.1%} of the claims' cost is not in the premiums: {why}."
    perils = defaultdict[str, list[str]](list)
    for peril, own in report.set_aside():
        unasked = {why: rows for why, rows in own.items() if not why.startswith(('"where"', "nothing", "zero"))}
        if sum(unasked.values()) > _LOST * data["rows_read"]:
            rows = f"{counted(sum(unasked.values()), 'row')} of {data['rows_read']:,}"
            perils[f"{rows} were not fitted, for {listed(list(unasked))}."] += filter(None, [peril])
    yield from (f"{listed(names)}: " * bool(names) + told for told, names in perils.items())


def _of_evidence(found: Evidence) -> Iterator[str]:
    actual, expected, _, lower, upper = found.names
    whole = found.whole.iloc[0]
    if whole[lower] > 1.01 or whole[upper] < 0.99:
        yield f"Out of sample the tariff comes to {whole[expected] / whole[actual]:.1%} of the actual {actual}."
    for gap in (each for each in found.years if each.matters):
        yield f"The level moves with {quoted(gap.column)}: {_extremes(gap)}."
    if missed := found.missed:
        more = f" Also: {listed([quoted(each.column) for each in missed[1:]], 3)}." * (len(missed) > 1)
        column = missed[0].column
        place = "in only a part of the tariff" if column in found.partly else "not in the tariff"
        place = "a premium of today's" if impact_tables.is_premium(column) else place
        yield f"{quoted(column)} is {place}, and tells risks apart further: {_extremes(missed[0])}.{more}"
    if found.duration and found.duration.matters:
        yield f"Claims are not in proportion to the time on risk: {_extremes(found.duration)}."


def _of_validation(report: ReportData) -> Iterator[str]:
    """A level that `validate` found to be out by over 5%, and by three standard errors."""
    missed = dict[str, list[str]]()
    for peril, peril_report in report.perils.items():
        table = peril_report.validation
        for row in () if table is None else summaries.rows_of(table, peril_report.tariff.name).to_dict("records"):
            for name, what in (("cost_balance", "cost"), ("balance", "claims")):
                if not row["experience"] and abs(row.get(name, 1) - 1) > max(0.05, 3 * row.get(f"{name}_std_error", 0)):
                    missed.setdefault(row["scheme"], []).append(
                        f"{row[name]:.0%} of the {peril + ' ' * bool(peril)}{what}"
                    )
                    break
    yield from (f"In `validate` ({scheme}), the tariff came to {listed(own)}." for scheme, own in missed.items())


def _extremes(gap: Gap) -> str:
    """The levels that are most surely out, on either side."""
    _, _, ratio, lower, upper = CLAIMS if gap.of == CLAIMS[0] else COST
    own = gap.table.dropna(subset=ratio)
    low, high = own.iloc[int(np.argmin(own[upper]))], own.iloc[int(np.argmax(own[lower]))]
    above, below = (f"{each[ratio] - 1:+.0%} at {each['level']}" for each in (high, low))
    return f"{gap.of} against expected, {above} and {below}"


def brief(worry: str) -> str:
    """As many of its sentences as fit."""
    first, *rest = re.split(r"(?<=\.) (?=[A-Z`\"])", worry)
    while rest and len(first) + len(rest[0]) < _LETTERS:
        first += " " + rest.pop(0)
    return first if len(first) < 2 * _LETTERS else first[: 2 * _LETTERS] + "\u2026"
