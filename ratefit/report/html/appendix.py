"""The report's appendix: rate tables, large losses, the ranking of families, tests and residuals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.by_peril import ByPeril
from ratefit.design.effect import INTERCEPT, term_name
from ratefit.errors import counted
from ratefit.report.html.elements import MOST_ROWS, table_of
from ratefit.report.peril_report import PerilReport, SeverityReport
from ratefit.report.plots import base as plots
from ratefit.report.plots import cost_plots
from ratefit.report.plots.picture import picture
from ratefit.report.tables import cost_tables, summaries
from ratefit.report.tables.definitions import definitions
from ratefit.report.tables.formats import MAX_LEVELS_SHOWN, format_value
from ratefit.tariff.fitted import MULTIPLIER, FittedTariff

_MOST_OF_A_TERM = 8


def appendix_of(peril_report: PerilReport) -> dict[str, Any]:
    tariff, tables = peril_report.tariff, peril_report.tables
    halves = {"frequency": _half(peril_report, tariff, "")}
    members = definitions(ByPeril.from_unsplit_book(tariff))
    members["members"] = members["members"].map(lambda text: text if len(text) < 300 else f"{text[:300]}\u2026")
    context = {
        "rate_tables": list(_rate_tables(peril_report)),
        "definitions": table_of(members[:MOST_ROWS], {name: name for name in members.columns}),
        "ranked": list(_ranked(peril_report)),
        "halves": halves,
        "counts": picture("Observed and expected counts", plots.counts_plot, peril_report.diagnosis.counts),
        "qq": picture(
            "QQ plots", plots.qq_plot, peril_report.diagnosis.quantiles, wide=len(peril_report.results.tariffs) > 1
        ),
        "descriptive": table_of(_described(tables["descriptive"], tariff), summaries.DESCRIPTIVE_HEADINGS),
    }
    if cost := peril_report.cost:
        halves["severity"] = _half(peril_report, cost.severity, "severity_")
        context["cost"] = _large_losses(cost)
    if (validation := peril_report.validation) is not None and len(validation) > 1:
        context["differences"] = table_of(validation, summaries.SCORE_DIFFERENCE_HEADINGS)
        if (joint := summaries.joint_scores(validation)) is not None:
            context["joint"] = table_of(joint, summaries.JOINT_SCORE_HEADINGS)
    return context


def _half(peril_report: PerilReport, half: FittedTariff, prefix: str) -> dict[str, Any]:
    comparison, tests, terms, controls = (
        peril_report.tables[prefix + n] for n in ("comparison", "tests", "terms", "controls")
    )
    ranking = {
        name: title for name, title in summaries.RANKING_HEADINGS.items() if not prefix or name != "variance_function"
    }
    return {
        "name": half.name,
        "ranking": table_of(comparison, ranking | summaries.actual_expected_headings(comparison)),
        "tests": table_of(summaries.tests_for_display(tests, comparison), summaries.TEST_HEADINGS),
        "notes_on_tests": summaries.notes_on_tests(tests),
        "learned": table_of(summaries.penalised_term_rows(terms, half.name), summaries.PENALISED_TERM_HEADINGS),
        "trend": table_of(
            _shortened(summaries.model_rows(controls, half.name)[:-1], peril_report.tariff), summaries.CONTROL_HEADINGS
        ),
    }


def _rate_tables(peril_report: PerilReport) -> Iterator[dict[str, Any]]:
    """The premium's, if it is a plain product; or else each half's."""
    tariff, tables = peril_report.tariff, peril_report.tables
    own = {tariff.name: (summaries.model_rows(tables["relativities"], tariff.name), summaries.RELATIVITY_HEADINGS)}
    if tariff.cost and tariff.effect == tariff.cost.severity.effect == MULTIPLIER:
        own = {
            "the premium": (
                summaries.model_rows(tables["premium_relativities"], tariff.name),
                cost_tables.PREMIUM_RELATIVITY_HEADINGS,
            )
        }
    elif tariff.cost:
        name = tariff.cost.severity.name
        own[f"the severity, {name}"] = (
            summaries.model_rows(tables["severity_relativities"], name),
            summaries.RELATIVITY_HEADINGS,
        )
    for name, (rows, columns) in own.items():
        shown = _shortened(rows, tariff)
        yield {"name": name, "table": table_of(shown, columns), "more": len(rows) - len(shown)}


def _shortened(rows: pd.DataFrame, tariff: FittedTariff) -> pd.DataFrame:
    """A few points along each curve, and any other penalised table's busiest rows. The workbook has them all."""
    effects = (effect for model in tariff.models for effect in model.layouts["mean"].effects if effect.is_penalised)
    fine = rows["term"].isin(
        [term_name(tuple(n for n in each.key if n in tariff.rating_variables)) or each.name for each in effects]
    )
    by_term = rows.groupby("term")
    stride = -(-by_term["term"].transform("size") // (_MOST_OF_A_TERM + 4))
    busy = ~fine | (by_term["exposure"].rank(method="first", ascending=False) <= _MOST_OF_A_TERM)
    steps = fine & rows["term"].isin([name for name, term in tariff.variables.items() if term.cuts])
    shown = np.select([rows["exposure"].isna(), steps], [by_term.cumcount() % stride == 0, _spaced(rows)], busy)
    return rows[shown].head(MOST_ROWS)


def _spaced(rows: pd.DataFrame) -> Array:
    """Each term's ends, and rows at even shares of its exposure. The busiest steps would all be neighbours."""
    terms = rows["term"]
    exposure = rows["exposure"].astype(float).groupby(terms)
    reached = exposure.transform(lambda own: own.cumsum() / own.sum())
    ends = ~terms.duplicated() | ~terms.duplicated(keep="last")
    short = exposure.transform("size") <= _MOST_OF_A_TERM
    return np.asarray(ends | short | (np.floor(reached * _MOST_OF_A_TERM).diff() > 0))


def _described(descriptive: pd.DataFrame, tariff: FittedTariff) -> pd.DataFrame:
    """The pictures have the variables that learn their shape."""
    rank = descriptive.groupby("variable")["exposure"].rank(method="first", ascending=False)
    learned = descriptive["variable"].isin([name for name, term in tariff.variables.items() if term.is_penalised])
    return descriptive[(rank <= MAX_LEVELS_SHOWN) & ~learned].head(MOST_ROWS)


def _ranked(peril_report: PerilReport) -> Iterator[str]:
    tariff, comparison = peril_report.tariff, peril_report.tables["comparison"]
    ranked = comparison[comparison["aic"].notna()]
    if len(ranked) > 1:
        (best, second), gap = ranked["model"].iloc[:2], ranked["difference"].iloc[1]
        verdict = "too close to tell them apart" if gap < 2 else "a modest lead" if gap < 10 else "a clear lead"
        yield f"Of {len(comparison)} {'frequency models' if peril_report.cost else 'models'}, {best} fits best:"
        yield f"its AIC is {gap:,.1f} below that of {second}, {verdict}."
        poisson = ranked[(ranked["family"] == "poisson") & ~ranked["model"].isin([best, second])]
        if len(poisson):
            yield f"It is {poisson['difference'].iloc[0]:,.1f} below the Poisson's."
    elif len(comparison) > 1:
        yield "These models cannot be ranked against each other by AIC."
    for each in peril_report.passed_over:
        yield f"But {each.name} expects {each.model.balance:.4g} times the actual claims, and is not fit to price."
    rates = summaries.model_rows(peril_report.tables["relativities"], tariff.name)
    if pd.notna(base := rates[rates["term"] == INTERCEPT]["relativity"].iloc[0]):
        yield f"{tariff.name} prices from a base rate of {format_value(float(base))} claims per policy-year."
    if peril_report.validation is not None and len(peril_report.validation) > 1:
        scored = peril_report.validation["model"].nunique()
        among = f" of the {counted(scored, 'model')} scored" if scored < len(comparison) else ""
        joint = summaries.joint_scores(peril_report.validation)
        top, score = (
            (peril_report.validation.iloc[0], "log score") if joint is None else (joint.iloc[0], "joint log score")
        )
        rated = " with experience rating" if top["experience"] else ""
        yield f"Out of sample, {top['model']}{rated} has the best {score}{among}."


def _large_losses(own: SeverityReport) -> dict[str, Any]:
    caps, excess = own.caps, own.mean_excess
    tail = [picture("Mean excess", cost_plots.mean_excess_plot, excess, own.cap)] if len(excess) > 1 else []
    tail += [picture("Share of the cost above each cap", cost_plots.caps_plot, caps)] if len(caps) else []
    several = own.quantiles["model"].nunique() > 1
    return {
        "cap": own.cap,
        "tail": tail,
        "caps": table_of(caps, cost_tables.CAP_HEADINGS),
        "qq": picture("QQ plots of the costs", plots.qq_plot, own.quantiles, "Quantile residual", wide=several),
        "scores": None if own.validation is None else table_of(own.validation, cost_tables.SEVERITY_SCORE_HEADINGS),
    }
