"""What the person who signs reads first: the tariff, its level, what drives it, who moves, and what to worry about."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratefit.analysis.actual_expected import CLAIMS, COST
from ratefit.analysis.drivers import Driver
from ratefit.analysis.evidence import Evidence, Gap
from ratefit.errors import counted, listed, quoted
from ratefit.pricing.impact import Impact
from ratefit.pricing.tariff import MULTIPLIER
from ratefit.report import money, moves, summaries
from ratefit.report.dossier import Dossier
from ratefit.report.exhibits import Exhibits
from ratefit.report.figures import figure

_DRIVERS, _WORRIES, _LETTERS = 4, 4, 230
_LOST = 0.005  # of the cost or of the rows, past which what was left out is a worry
# What the first screen tells in its own words, or what is no fault.
_ROUTINE = r"Set aside|The cap of|Left out [\d,]+ claim|`where` leaves"
_ROUTINE += r"|`auto` found|no overdispersion|no excess zeros|only \d+ whole"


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


def first_screen(dossier: Dossier, drivers: Sequence[Driver]) -> dict[str, Any]:
    worries = list(dict.fromkeys(_worries(dossier)))
    context = {"tariff": list(_tariff(dossier)), "cards": list(_cards(dossier)), "drivers": _drivers(drivers)}
    context |= {"worries": list(map(_brief, worries[:_WORRIES])), "all_worries": worries}
    return context | ({} if dossier.impact is None else {"moves": _moves(dossier.impact)})


def _tariff(dossier: Dossier) -> Iterator[str]:
    variables = counted(
        len({name for each in dossier.offer.tariffs.values() for name in each.rated}), "rating variable"
    )
    if not (single := dossier.single):
        perils = listed(list(dossier.exhibits), 8)
        yield f"The premium is the sum of {counted(len(dossier.exhibits), 'peril')} ({perils}), on {variables}."
        yield "Each has its own frequency, severity and load."
        return
    tariff, model = single.tariff, single.tariff.model
    frequency = f"{model.name}, a {model.family.title} model"
    if tariff.cost:
        severity = tariff.cost.severity.model
        yield f"The premium is frequency ({frequency}) x severity ({severity.name}) x a load of {tariff.load:.4f},"
        yield f"on {variables}."
    else:
        cost = f" Each claim is taken to cost {figure(tariff.average_cost, 'cost')}." * (tariff.average_cost != 1)
        yield f"The tariff is that of {frequency} of claim frequency, on {variables}.{cost}"
    if any(half.effect != MULTIPLIER for half in (tariff, *([tariff.cost.severity] if tariff.cost else []))):
        yield "It is not a plain product of relativities."
    if fixed := sum(
        int(summaries.rows_of(table, name)["fixed"].sum()) for name, table in _halves(single, "relativities")
    ):
        yield f"It has {counted(fixed, 'value')} fixed by the config rather than estimated."
    for (name, table), what in zip(_halves(single, "controls"), ("tariff", "severity"), strict=False):
        if len(controls := summaries.rows_of(table, name)):
            yield summaries.priced_level(controls, what)


def _halves(exhibits: Exhibits, table: str) -> list[tuple[str, pd.DataFrame]]:
    return [
        (m.name, exhibits.tables[prefix + table])
        for m, prefix in zip(exhibits.tariff.models, ("", "severity_"), strict=False)
    ]


def _cards(dossier: Dossier) -> Iterator[Card]:
    single, tariffs = dossier.single, list(dossier.offer.tariffs.values())
    years = dossier.results.record["data"]["exposure"] / tariffs[0].model.roles.exposure_per_year
    if single:
        mean = money.mean_premium(summaries.rows_of(single.tables["premiums"], single.tariff.name))
    else:
        mean = float(dossier.perils["premium"].iloc[-1])
    what = "mean premium" if dossier.offer.in_money or tariffs[0].average_cost != 1 else "claims"
    note = f"over {figure(years, 'exposure')} policy-years" + ", before offsets" * any(each.offsets for each in tariffs)
    yield Card(figure(mean), f"{what} a policy-year", note)
    yield _level(dossier)
    if found := dossier.evidence:
        actual = _names(found)[0]
        yield Card(f"\u00b1{found.margin:.1%}", "the level's 95% margin", f"from chance in the {actual} alone")
        if found.top_over_bottom >= 0 and any(each.rated for each in tariffs):
            yield Card(f"{found.top_over_bottom:.1f} x", "lift out of sample", f"{actual}, top group over bottom")


def _level(dossier: Dossier) -> Card:
    """As priced, where `price_at` has moved it from the fit's own balance."""
    tariffs = list(dossier.offer.tariffs.values())
    first, held = tariffs[0], any(each.controls or (each.cost and each.cost.severity.controls) for each in tariffs)
    if dossier.offer.in_money:
        costs = np.array([money.fitted(each.tables["cost"])[1] for each in dossier.exhibits.values()])
        actual, name, column = float(costs.sum()), "premium over actual cost", "premium"
        balance = costs @ [each.cost.balance for each in tariffs if each.cost] / actual
        note = f"which was {figure(actual, 'cost')}"
    else:
        actual, name, column = first.model.statistics.actual_claims, "expected over actual claims", "frequency"
        balance, note = first.balance, f"of {actual:,.0f}"
        note += f", after rebalancing by {first.rebalance_factor:.4f}" * (first.rebalance_factor != 1)
    if not held or any(each.offsets for each in tariffs):  # a class's premium is before its offsets
        return Card(f"{balance:.1%}", name, note + ", before price_at" * held)
    classes = _classes(dossier)
    priced = (classes[column] * classes["exposure"]).sum() / first.model.roles.exposure_per_year / actual
    return Card(f"{priced:.1%}", name, f"{note}; {balance:.1%} before price_at")


def _classes(dossier: Dossier) -> pd.DataFrame:
    single = dossier.single
    return (
        summaries.rows_of(single.tables["premiums"], single.tariff.name)
        if single
        else dossier.results.table("premiums")
    )


def _names(found: Evidence) -> list[str]:
    return COST if COST[2] in found.whole else CLAIMS


def _drivers(drivers: Sequence[Driver]) -> list[Bar]:
    own = [each for each in drivers if each.high > 1.01 * each.low][:_DRIVERS]
    reach = np.abs(np.log([end for each in own for end in (each.low, each.high)] + [1.5])).max()
    ends = [(50 + 50 * np.log(each.low) / reach, 50 * np.log(each.high / each.low) / reach) for each in own]
    return [
        Bar(each.term, *at, f"{each.low - 1:+.0%} to {each.high - 1:+.0%}") for each, at in zip(own, ends, strict=True)
    ]


def _moves(impact: Impact) -> dict[str, Any]:
    summary, groups = impact.summary, moves.movers(impact)
    up, down = summary["far_up"], summary["far_down"]
    sizes = {"fall by over 10%": down, "move by less": 1 - up - down, "rise by over 10%": up}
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
    return {"bars": bars, "groups": named, "against": f"Against {moves.old_name(summary)}, {level}."}


def _worries(dossier: Dossier) -> Iterator[str]:
    """The gravest first."""
    record = dossier.results.record
    own = [each for each in dossier.warnings if _concerns(each, dossier) and not re.search(_ROUTINE, each)]
    grave = [
        each for each in own if re.search(r"should not price|far out|not known to be of this fit|earlier ratefit", each)
    ]
    yield from (*record["failed_checks"], *grave, *_left_out(dossier))
    if not dossier.evidence:
        yield f"Nothing here is tested out of sample. {dossier.no_evidence}"
    if dossier.double_lift is not None and (misses := moves.errors(dossier.double_lift))[1] > misses[0]:
        yield "In the double lift the old premium does better: it misses by {:.1%}, and the new by {:.1%}.".format(
            *misses
        )
    if dossier.evidence and dossier.evidence.top_over_bottom <= 1 and dossier.offer.variables:
        yield "Out of sample, the policies with the highest premiums did no worse than those with the lowest."
    yield from _of_validation(dossier)
    yield from _of_evidence(dossier.evidence) if dossier.evidence else ()
    if dossier.impact is not None and dossier.impact.summary["limit"] is not None:
        yield "The limit on moves is not in the tariff or its export. The rating system must apply it at renewal."
    if dossier.impact is not None and (share := moves.share_beyond(dossier.impact, 0.25)) >= 0.05:
        most = dossier.impact.summary["most"]
        yield f"{share:.0%} of the policies would pay over 25% more than today. The largest rise is {most:.0%}."
    yield from (each for each in own if each not in record["failed_checks"])


def _concerns(warning: str, dossier: Dossier) -> bool:
    """One that names only models which do not price is for the appendix."""
    for peril, exhibits in dossier.exhibits.items():
        if warning.startswith(prefix := f"{peril}: " * bool(peril)):
            names = set(warning.removeprefix(prefix).partition(": ")[0].split(", "))
            if names <= {*exhibits.results.tariffs, *exhibits.results.severities}:
                return any(model.name in names for model in exhibits.tariff.models)
    return True


def _left_out(dossier: Dossier) -> Iterator[str]:
    data, classes = dossier.results.record["data"], _classes(dossier)
    if unpriced := classes["exposure"][classes["premium"].isna()].sum():
        share = figure(unpriced / classes["exposure"].sum(), "share_of_")
        yield f"{share} of the exposure gets no premium, for want of a rate. Merge the levels that have no claims."
    if dossier.offer.in_money:
        account = dossier.results.table("cost").set_index("item")["amount"]
        if (lost := account["unmatched"] + account["set_aside"]) > _LOST * account["in_file"]:
            items = {"unmatched": "matches no policy", "set_aside": "was set aside"}
            why = " and ".join(f"{figure(float(account[n]), 'cost')} {what}" for n, what in items.items() if account[n])
            yield f"{lost / account['in_file']:.1%} of the claims' cost is not in the premiums: {why}."
    unasked = {
        why: rows for why, rows in data["rows_set_aside"].items() if not why.startswith(('"where"', "nothing", "zero"))
    }
    if sum(unasked.values()) > _LOST * data["rows_read"]:
        rows = f"{counted(sum(unasked.values()), 'row')} of {data['rows_read']:,}"
        yield f"{rows} were not fitted, for {listed(list(unasked))}."


def _of_evidence(found: Evidence) -> Iterator[str]:
    actual, expected, _, lower, upper = _names(found)
    whole = found.whole.iloc[0]
    if whole[lower] > 1.01 or whole[upper] < 0.99:
        yield f"Out of sample the tariff comes to {whole[expected] / whole[actual]:.1%} of the actual {actual}."
    for gap in (each for each in found.years if each.matters):
        yield f"The level moves with {quoted(gap.column)}: {_extremes(gap)}. The tariff is at their average."
    if missed := found.missed:
        more = f" Also: {listed([quoted(each.column) for each in missed[1:]], 3)}." * (len(missed) > 1)
        yield f"{quoted(missed[0].column)} is not in the tariff, but tells risks apart: {_extremes(missed[0])}.{more}"


def _of_validation(dossier: Dossier) -> Iterator[str]:
    """A level that `validate` found to be out by over 5%, and by three standard errors."""
    missed = dict[str, list[str]]()
    for peril, exhibits in dossier.exhibits.items():
        table = exhibits.validation
        for row in () if table is None else summaries.rows_of(table, exhibits.tariff.name).to_dict("records"):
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


def _brief(worry: str) -> str:
    """As many of its sentences as fit."""
    first, *rest = re.split(r"(?<=\.) (?=[A-Z`\"])", worry)
    while rest and len(first) + len(rest[0]) < _LETTERS:
        first += " " + rest.pop(0)
    return first if len(first) < 2 * _LETTERS else first[: 2 * _LETTERS] + "\u2026"
