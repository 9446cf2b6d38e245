"""The report's sections on the cost of claims."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ratefit.pricing.tariff import Tariff
from ratefit.report import cost_plots, money, plots, shapes, summaries
from ratefit.report.exhibits import CostExhibits, Exhibits
from ratefit.report.parts import MOST_ROWS, Picture, by_level, picture, table_of
from ratefit.terms.base import Curve
from ratefit.terms.effect import TermKey, term_name

_MOST_OF_A_TERM = 12
_RANKING = {name: title for name, title in summaries.RANKING.items() if name != "variance_function"}
_UNITS = ("Cost of a claim", "Claims (bars)")


def cost_context(exhibits: Exhibits, own: CostExhibits) -> dict[str, Any]:
    tariff, tables, model = exhibits.tariff, exhibits.tables, own.severity.model
    sides, comparison = summaries.rows_of(tables["premium_relativities"], tariff.name), tables["severity_comparison"]
    caps, excess, views = own.losses.caps(own.cap), own.losses.mean_excess(), own.actual_expected
    tail = [picture("Mean excess", cost_plots.mean_excess_plot, excess, own.cap)] if len(excess) > 1 else []
    tail += [picture("Share of the cost above each cap", cost_plots.caps_plot, caps)] if len(caps) else []
    tenths, shown = "Tenths of the claims, by predicted cost", _shortened(sides, tariff)
    context: dict[str, Any] = {
        "model": model,
        "cap": own.cap,
        "terms": {name: list(map(term_name, layout.terms))[1:] for name, layout in model.layouts.items()},
        "account": table_of(money.explained(tables["cost"]), money.ACCOUNT),
        "ranking": table_of(comparison, _RANKING | summaries.balances(comparison)),
        "tests": table_of(summaries.shown_tests(tables["severity_tests"], comparison), summaries.TESTS),
        "notes_on_tests": summaries.notes_on_tests(tables["severity_tests"]),
        "learned": table_of(summaries.learned_terms(tables["severity_terms"], model.name), summaries.TERMS),
        "trend": table_of(
            summaries.rows_of(tables["severity_controls"], model.name)[:-1][:MOST_ROWS], summaries.CONTROLS
        ),
        "side_plots": list(side_plots(tariff, sides)),
        "sides": table_of(shown, money.SIDES),
        "more_sides": len(sides) - len(shown),
        "tail": tail,
        "caps": table_of(caps, money.CAPS),
        "by_variable": [
            by_level(plots.actual_expected_plot, rows, name, "", *_UNITS) for name, rows in views.by_variable.items()
        ],
        "qq": picture(
            "QQ plots of the costs",
            plots.qq_plot,
            own.quantiles,
            "Quantile residual",
            wide=own.quantiles["model"].nunique() > 1,
        ),
    }
    if len(views.lift) > 1:
        context["by_variable"] += [picture("Lift", plots.actual_expected_plot, views.lift, "Lift", tenths, *_UNITS)]
    if own.validation is not None:
        context["scores"] = table_of(own.validation, money.SEVERITY_SCORES)
    if exhibits.validation is not None and "cost_gini" in exhibits.validation:
        context["premium_scores"] = table_of(exhibits.validation, money.PREMIUM_SCORES)
    return context


def _shortened(sides: pd.DataFrame, tariff: Tariff) -> pd.DataFrame:
    """Of a curve, a dozen points; and of a penalised table, as many of its busiest rows."""
    by_term = sides.groupby("term")
    stride = -(-by_term["term"].transform("size") // _MOST_OF_A_TERM)
    fine = sides["term"].isin([term_name(key) for key in _keys(tariff) if any(tariff.rated[n].penalised for n in key)])
    busy = ~fine | (by_term["exposure"].rank(method="first", ascending=False) <= _MOST_OF_A_TERM)
    return sides[np.where(sides["exposure"].isna(), by_term.cumcount() % stride == 0, busy)].head(MOST_ROWS)


def _keys(tariff: Tariff) -> list[TermKey]:
    assert tariff.cost is not None
    return list(filter(None, {**tariff.tables, **tariff.cost.severity.tables}))


def side_plots(tariff: Tariff, sides: pd.DataFrame) -> Iterator[Picture]:
    assert tariff.cost is not None
    for key in _keys(tariff):
        rows, name, first = sides[sides["term"] == term_name(key)], term_name(key), tariff.rated[key[0]]
        curves = [curve for each in key if (curve := tariff.rated[each].curve)]
        parts = tariff.tables.get(key) or tariff.cost.severity.tables[key]
        product = rows.assign(relativity=rows["premium"])
        if rows["premium"].isna().all():
            continue
        if len(key) == 1 and first.cuts and len(rows) == len(first.levels):
            starts = [first.measure.short(each) for each in (first.low or 0.0, *first.cuts)]
            yield picture(name, cost_plots.curves_plot, rows[: len(starts)], name, starts, True, wide=True)
        elif len(key) == 1 and curves:
            line = rows if curves[0].starts else _line(rows, curves[0])
            at = line["level"].map(first.measure.point) if curves[0].starts else line["level"]
            yield picture(
                name, cost_plots.curves_plot, line, name, list(map(first.measure.short, at)), False, wide=True
            )
        elif len(key) == 2 and not curves and all(each.penalised for each in parts):
            axes = [parts[0].sides[[each.name for each in parts[0].factors].index(own)] for own in key]
            if len(axes[0]) * len(axes[1]) == len(rows):
                wide = max(map(len, axes)) > 10
                yield picture(name, shapes.heat_map, product, f"{name}: premium", 1.0, axes, key, wide=wide)
        elif len(curves) < len(key) and not any(each.starts for each in curves):
            yield by_level(cost_plots.levels_plot, rows, name + " (per unit)" * bool(curves))
            if len(key) == 1 and first.points is not None and len(rows) == len(first.levels):
                yield picture(f"Map of {name}", shapes.map_plot, product, f"{name}: premium", 1.0, first, wide=True)


def _line(row: pd.DataFrame, curve: Curve) -> pd.DataFrame:
    """A straight slope of each, against the middle of its range."""
    columns: dict[str, Any] = {}
    for side in cost_plots.SIDES:
        names = {"relativity": side, "lower": f"{side}_lower", "upper": f"{side}_upper"}
        line = summaries.slope_line(row[list(names.values())].set_axis(list(names), axis=1), curve, True)
        columns |= {"level": line["level"], **{title: line[name] for name, title in names.items()}}
    return pd.DataFrame(columns)
