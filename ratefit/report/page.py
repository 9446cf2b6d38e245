"""The report's page."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ratefit.errors import counted
from ratefit.messages import progress
from ratefit.pricing.tariff import MULTIPLIER
from ratefit.report import money, plots, shapes, summaries
from ratefit.report.cost_page import cost_context
from ratefit.report.exhibits import Exhibits
from ratefit.report.figures import figure
from ratefit.report.parts import MOST_LEVELS, MOST_ROWS, Picture, by_level, page, picture, table_of
from ratefit.terms.effect import INTERCEPT, term_name

_MOST_GRIDS, _MOST_PENALISED = 6, 12


def render(exhibits: Exhibits) -> bytes:
    model, tables, data = exhibits.tariff.model, exhibits.tables, exhibits.record["data"]
    relativities = summaries.rows_of(tables["relativities"], model.name)
    progress("Drawing the report")
    views, rate_table = exhibits.actual_expected, _shortened(relativities)
    tenths = "Tenths of exposure, by predicted rate"
    context = {
        "title": exhibits.title,
        "model": model,
        "version": exhibits.record["versions"]["ratefit"],
        "summary": list(_summary(exhibits, relativities)),
        "warnings": exhibits.warnings,
        "data": data,
        "files": [Path(entry["file"]).name for entry in data["files"]],
        "claims_files": [Path(each["file"]).name for each in exhibits.record.get("claims_file", {}).get("files", ())],
        "terms": {name: list(map(term_name, layout.terms))[1:] for name, layout in model.layouts.items()},
        "controls": exhibits.tariff.controls,
        "trend": table_of(_shortened(summaries.rows_of(tables["controls"], model.name)[:-1]), summaries.CONTROLS),
        "descriptive": table_of(_described(tables["descriptive"]), summaries.DESCRIPTIVE),
        "ranking": table_of(tables["comparison"], summaries.RANKING | summaries.balances(tables["comparison"])),
        "tests": table_of(summaries.shown_tests(tables["tests"], tables["comparison"]), summaries.TESTS),
        "notes_on_tests": summaries.notes_on_tests(tables["tests"]),
        "relativity_plots": list(_relativity_plots(exhibits, relativities)),
        "learned": table_of(summaries.learned_terms(tables["terms"], model.name), summaries.TERMS),
        "relativities": table_of(rate_table, summaries.RELATIVITIES),
        "more_relativities": len(relativities) - len(rate_table),
        "by_variable": [by_level(plots.actual_expected_plot, rows, name) for name, rows in views.by_variable.items()],
        "lift": picture("Lift", plots.actual_expected_plot, views.lift, "Lift", tenths),
        "counts": picture("Observed and expected counts", plots.counts_plot, exhibits.diagnosis.counts),
        "qq": picture("QQ plots", plots.qq_plot, exhibits.diagnosis.quantiles, wide=True),
        "bonus_malus": list(_bonus_malus(exhibits)),
        "ladders": list(_ladders(exhibits)),
    }
    if (validation := exhibits.validation) is not None:
        scores, differences = (table_of(validation, each) for each in (summaries.VALIDATION, summaries.DIFFERENCES))
        context["validation"] = {"scheme": validation["scheme"].iloc[0], "scores": scores, "differences": differences}
        if (joint := summaries.joint_scores(validation)) is not None:
            context["joint"] = table_of(joint, summaries.JOINT)
    if exhibits.cost:
        context["cost"] = cost_context(exhibits, exhibits.cost)
    return page("report", context)


def _summary(exhibits: Exhibits, relativities: pd.DataFrame) -> Iterator[str]:
    tariff, model, comparison = exhibits.tariff, exhibits.tariff.model, exhibits.tables["comparison"]
    if exhibits.cost:
        mean = money.mean_premium(summaries.rows_of(exhibits.tables["premiums"], model.name))
        yield f"{exhibits.premium_told} It averages {figure(mean)} a policy-year."
    ranked = comparison[comparison["aic"].notna()]
    if len(ranked) > 1:
        (best, second), gap = ranked["model"].iloc[:2], ranked["difference"].iloc[1]
        verdict = "too close to tell them apart" if gap < 2 else "a modest lead" if gap < 10 else "a clear lead"
        models = "frequency models" if exhibits.cost else "models"
        yield f"Of {len(comparison)} {models}, {best} fits best:"
        yield f"its AIC is {gap:,.1f} below that of {second}, {verdict}."
        poisson = ranked[(ranked["family"] == "poisson") & ~ranked["model"].isin([best, second])]
        if len(poisson):
            yield f"It is {poisson['difference'].iloc[0]:,.1f} below the Poisson's."
    elif len(comparison) > 1:
        yield "These models cannot be ranked against each other by AIC."
    for each in exhibits.passed_over:
        yield f"But {each.name} expects {each.model.balance:.4g} times the actual claims, and is not fit to price."
    base = relativities[relativities["term"] == INTERCEPT]["relativity"].iloc[0]
    rate = f", from a base rate of {figure(float(base))} claims per policy-year" if pd.notna(base) else ""
    half = "frequency" if exhibits.cost else "tariff"
    yield f"The {half} in this report is that of {model.name}, a {model.family.title} model{rate}."
    rebalanced = f", after rebalancing by {tariff.rebalance_factor:.4f}" if tariff.rebalance_factor != 1 else ""
    yield f"It expects {tariff.balance:.1%} of the {model.statistics.actual_claims:,.0f} claims observed{rebalanced}."
    if len(controls := summaries.rows_of(exhibits.tables["controls"], model.name)):
        yield summaries.priced_level(controls)
    if exhibits.cost and exhibits.cost.severity.controls:
        yield summaries.priced_level(
            summaries.rows_of(exhibits.tables["severity_controls"], exhibits.cost.severity.name), "severity"
        )
    if tariff.effect != MULTIPLIER:
        yield "It is not a plain product of relativities: see the warnings."
    if relativities["fixed"].any():
        yield f"It has {counted(relativities['fixed'].sum(), 'value')} fixed by the config rather than estimated."
    if exhibits.validation is not None and len(exhibits.validation) > 1:
        scored = exhibits.validation["model"].nunique()
        among = f" of the {counted(scored, 'model')} scored" if scored < len(comparison) else ""
        joint = summaries.joint_scores(exhibits.validation)
        top, score = (exhibits.validation.iloc[0], "log score") if joint is None else (joint.iloc[0], "joint log score")
        rated = " with experience rating" if top["experience"] else ""
        yield f"Out of sample, {top['model']}{rated} has the best {score}{among}."


def _shortened(relativities: pd.DataFrame) -> pd.DataFrame:
    """A dozen points of each spline, and a long table's busiest rows. The workbook has them all."""
    relativities = summaries.busiest(relativities, _MOST_PENALISED)
    by_term = relativities.groupby("term")
    stride = np.where(relativities["exposure"].isna(), -(-by_term["term"].transform("size") // 12), 1)
    return relativities[by_term.cumcount() % stride == 0].head(MOST_ROWS)


def _described(descriptive: pd.DataFrame) -> pd.DataFrame:
    rank = descriptive.groupby("variable")["exposure"].rank(method="first", ascending=False)
    return descriptive[rank <= MOST_LEVELS].head(MOST_ROWS)


def _relativity_plots(exhibits: Exhibits, relativities: pd.DataFrame) -> Iterator[Picture]:
    model = exhibits.tariff.model
    neutral = float(not model.link.additive)
    for term, parts in list(exhibits.tariff.tables.items())[1:]:
        rows, first = relativities[relativities["term"] == term_name(term)], model.variables[term[0]]
        curves = [curve for name in term if (curve := model.variables[name].curve)]
        straight = not any(curve.starts for curve in curves)
        if rows["relativity"].isna().all():
            continue
        if len(term) == 1 and first.cuts and len(rows) == len(first.levels):
            yield picture(first.name, shapes.steps_plot, rows, first.name, neutral, first)
        elif len(term) == 1 and first.points is not None and len(rows) == len(first.levels):
            yield picture(f"Map of {first.name}", shapes.map_plot, rows, first.name, neutral, first, wide=True)
        elif len(term) == 2 and not curves and all(part.penalised for part in parts):
            sides = [parts[0].sides[parts[0].factors.index(model.variables[name])] for name in term]
            wide = max(map(len, sides)) > 10
            yield picture(term_name(term), shapes.heat_map, rows, term_name(term), neutral, sides, term, wide=wide)
        elif len(term) == 1 and curves:
            title = f"{term[0]} (against the middle of its range)" if straight else term[0]
            if straight:
                rows = summaries.slope_line(rows, curves[0], bool(neutral))
            else:
                rows = rows.assign(level=rows["level"].map(model.variables[term[0]].measure.point))
            histogram = exhibits.actual_expected.histograms[term[0]]
            axis = (curves[0].logarithmic, *histogram, model.variables[term[0]].dated)
            yield picture(title, plots.curve_plot, rows, title, neutral, *axis)
        elif len(curves) < len(term) and straight:
            yield by_level(plots.relativity_plot, rows, term_name(term) + " (per unit)" * bool(curves), neutral)


def _bonus_malus(exhibits: Exhibits) -> Iterator[dict[str, Any]]:
    table = exhibits.bonus_malus
    if table is None:
        return
    for name in table["model"].unique()[:_MOST_GRIDS]:
        (grid,) = summaries.bonus_malus_grids(summaries.rows_of(table, name), 1)
        headings = {key: key if key == "years" else counted(int(key), "claim") for key in grid.indices.columns}
        curves = picture(f"Bonus-malus curves of {name}", plots.bonus_malus_plot, grid.rows, name)
        yield {"model": name, "grid": grid, "table": table_of(grid.indices, headings), "curves": curves}


def _ladders(exhibits: Exhibits) -> Iterator[dict[str, Any]]:
    scale = exhibits.scale
    for name in scale.levels["model"].unique() if scale else ():
        levels, measures, drift = (summaries.rows_of(table, name) for table in scale or ())
        pictures = [picture("Relativities", plots.ladder_plot, levels), picture("Drift", plots.drift_plot, drift)]
        yield {
            "title": f"{name}: {summaries.ladder_rules(measures)}",
            "start": measures["start"].iloc[0],
            "levels": table_of(levels, summaries.ladder_columns(levels)),
            "measures": table_of(measures, summaries.MEASURES),
            "pictures": pictures,
        }
