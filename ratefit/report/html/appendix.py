"""The report's appendix: rate tables, large losses, the ranking of models, tests and residuals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.component import Component
from ratefit.data.by_peril import ByPeril
from ratefit.design.effect import INTERCEPT, term_name
from ratefit.errors import counted
from ratefit.report.committee_wording import text_for_committee
from ratefit.report.html.elements import MAX_TABLE_ROWS, HtmlTable, html_table
from ratefit.report.peril_report import PerilReport, SeverityReport
from ratefit.report.plots import base as plots
from ratefit.report.plots import cost_plots
from ratefit.report.plots.picture import draw_picture
from ratefit.report.tables import cost_tables, summaries
from ratefit.report.tables.actual_expected import with_actual_over_expected
from ratefit.report.tables.definitions import definitions
from ratefit.report.tables.formats import MAX_LEVELS_SHOWN, format_value
from ratefit.tariff.fitted import MULTIPLIER, FittedTariff
from ratefit.tariff.model_choice import unusable_reason
from ratefit.values import actual_over_expected

_MAX_PENALISED_ROWS = 8  # of one term in a rate table
_MAX_CURVE_POINTS = 12
_MAX_MEMBER_CHARACTERS = 300
# Differences in AIC.
_MODEST_LEAD = 2
_CLEAR_LEAD = 10


def appendix_section(peril: PerilReport) -> dict[str, Any]:
    """Return the content of the appendix's template."""
    has_several_models = len(peril.results.tariffs) > 1
    descriptive = _descriptive_table(peril.tables["descriptive"], peril.tariff)
    section = {
        "rate_tables": list(_rate_tables(peril)),
        "definitions": _definitions_table(peril.tariff),
        "ranking_description": list(_describe_ranking(peril)),
        "components": {str(component): _component_tables(peril, component) for component in peril.components},
        "counts": draw_picture("Observed and expected claim counts", plots.counts_plot, peril.diagnosis.counts),
        "qq": draw_picture("QQ plots", plots.qq_plot, peril.diagnosis.quantiles, is_wide=has_several_models),
        "has_curves": any(term.curve for term in peril.tariff.rating_variables.values()),
        "descriptive": descriptive,
        "is_descriptive_abridged": len(descriptive.rows) < len(peril.tables["descriptive"]),
    }
    if peril.severity:
        section["severity"] = _severity_exhibits(peril.severity)
    if peril.validation is not None and len(peril.validation) > 1:
        section["score_differences"] = html_table(peril.validation, summaries.SCORE_DIFFERENCE_HEADINGS)
        joint_scores = summaries.joint_scores(peril.validation)
        if joint_scores is not None:
            section["joint_scores"] = html_table(joint_scores, summaries.JOINT_SCORE_HEADINGS)
    return section


def _rate_tables(peril: PerilReport) -> Iterator[dict[str, Any]]:
    """Yield the pure premium's rate table if that is a plain product of relativities, or else each component's."""

    def rate_table(subject: str, rows: pd.DataFrame, headings: dict[str, str]) -> dict[str, Any]:
        shown = _abridge_rate_table(rows, peril.tariff)
        return {"subject": subject, "table": html_table(shown, headings), "more_rows": len(rows) - len(shown)}

    if peril.severity and all(tariff.effect == MULTIPLIER for tariff in peril.components.values()):
        rows = peril.tariff_rows("premium_relativities")
        yield rate_table("pure premium", rows, cost_tables.PREMIUM_RELATIVITY_HEADINGS)
        return
    for component in peril.components:
        subject = "claim frequency" if component is Component.FREQUENCY else "severity"
        yield rate_table(subject, peril.tariff_rows("relativities", component), summaries.RELATIVITY_HEADINGS)


def _abridge_rate_table(rows: pd.DataFrame, tariff: FittedTariff) -> pd.DataFrame:
    """Return a rate table with only a few rows of each curve and penalised term. The workbook has all the rows.

    A curve keeps evenly spaced points, a smooth in steps keeps steps across its range, and any other penalised term
    keeps the rows with the most exposure.
    """
    terms = rows["term"]
    by_term = rows.groupby("term")
    is_curve_point = rows["exposure"].isna()
    is_penalised = terms.isin(_penalised_term_names(tariff))
    is_step = is_penalised & terms.isin([name for name, term in tariff.variables.items() if term.cuts])
    stride = -(-by_term["term"].transform("size") // _MAX_CURVE_POINTS)  # rounded up
    is_large = by_term["exposure"].rank(method="first", ascending=False) <= _MAX_PENALISED_ROWS
    is_shown = np.select(
        [is_curve_point, is_step], [by_term.cumcount() % stride == 0, _spread_steps(rows)], ~is_penalised | is_large
    )
    return rows[is_shown].head(MAX_TABLE_ROWS)


def _penalised_term_names(tariff: FittedTariff) -> list[str]:
    """Return the names that the penalised terms have in a rate table, which leaves out their control variables."""
    names = []
    for model in tariff.models:
        for effect in model.layouts["mean"].effects:
            if effect.is_penalised:
                rated_key = tuple(name for name in effect.key if name in tariff.rating_variables)
                names.append(term_name(rated_key) or effect.name)
    return names


def _spread_steps(rows: pd.DataFrame) -> Array:
    """Return a mask of each term's first and last rows, and of rows at even shares of its exposure.

    The steps with the most exposure would all be neighbours, and would not show the shape.
    """
    terms = rows["term"]
    exposure = rows["exposure"].astype(float).groupby(terms)
    cumulative_share = exposure.transform(lambda term_exposure: term_exposure.cumsum() / term_exposure.sum())
    is_end = ~terms.duplicated() | ~terms.duplicated(keep="last")
    is_short_term = exposure.transform("size") <= _MAX_PENALISED_ROWS
    passes_share = np.floor(cumulative_share * _MAX_PENALISED_ROWS).diff() > 0
    return np.asarray(is_end | is_short_term | passes_share)


def _definitions_table(tariff: FittedTariff) -> HtmlTable:
    table = definitions(ByPeril.from_unsplit_book(tariff))
    table["members"] = table["members"].map(
        lambda text: text if len(text) < _MAX_MEMBER_CHARACTERS else f"{text[:_MAX_MEMBER_CHARACTERS]}\u2026"
    )
    return html_table(table[:MAX_TABLE_ROWS], {column: column for column in table.columns})


def _descriptive_table(descriptive: pd.DataFrame, tariff: FittedTariff) -> HtmlTable:
    """Return the claims by each variable's largest levels. Penalised variables are left to their plots."""
    exposure_rank = descriptive.groupby("variable")["exposure"].rank(method="first", ascending=False)
    is_penalised = descriptive["variable"].isin([name for name, term in tariff.variables.items() if term.is_penalised])
    rows = descriptive[(exposure_rank <= MAX_LEVELS_SHOWN) & ~is_penalised].head(MAX_TABLE_ROWS)
    return html_table(rows, summaries.DESCRIPTIVE_HEADINGS)


def _component_tables(peril: PerilReport, component: Component) -> dict[str, Any]:
    """Return a component's ranking of models, its tests, its penalised terms and its control variables."""
    model_name = peril.components[component].name
    comparison = peril.component_table("comparison", component)
    tests = peril.component_table("tests", component)
    penalised_terms = summaries.penalised_term_rows(peril.component_table("terms", component), model_name)
    controls = peril.tariff_rows("controls", component)[:-1]  # the last row is the whole book
    return {
        "model": model_name,
        "ranking": _ranking_table(peril, component),
        "tests": html_table(summaries.tests_for_display(tests, comparison), summaries.TEST_HEADINGS),
        "notes_on_tests": [text_for_committee(note) for note in summaries.notes_on_tests(tests)],
        "penalised_terms": html_table(penalised_terms, summaries.PENALISED_TERM_HEADINGS),
        "controls": html_table(_abridge_rate_table(controls, peril.tariff), summaries.CONTROL_HEADINGS),
        "priced_at": summaries.describe_priced_values(peril.priced_values(component)),
    }


def _ranking_table(peril: PerilReport, component: Component) -> HtmlTable:
    """Return a component's models in order of AIC, each with the full name of its family and its A/E."""
    comparison = with_actual_over_expected(peril.component_table("comparison", component))
    headings = summaries.RANKING_HEADINGS | summaries.actual_expected_headings(comparison)
    tariffs = peril.results.tariffs
    if component is Component.SEVERITY:
        tariffs = peril.results.severities
        del headings["variance_function"]
    family_titles = comparison["model"].map({name: tariff.model.family.title for name, tariff in tariffs.items()})
    return html_table(comparison.assign(family_title=family_titles), headings)


def _describe_ranking(peril: PerilReport) -> Iterator[str]:
    """Yield sentences on which frequency model fits best, why any was excluded, and which one is reported on."""
    yield from _describe_aic_lead(peril.tables["comparison"], "frequency models" if peril.severity else "models")
    for tariff in peril.lower_aic_tariffs:
        if not tariff.model.can_price:
            yield f"The model {tariff.name} is excluded, as {unusable_reason(tariff.model)}."
        elif not tariff.has_acceptable_balance:
            ae = actual_over_expected(tariff.model.balance)
            yield f"The model {tariff.name} is excluded, as its A/E of {100 * ae:.4g}% is too far from 100%."
    rate_table = peril.tariff_rows("relativities")
    base_rate = rate_table[rate_table["term"] == INTERCEPT]["relativity"].iloc[0]
    if pd.notna(base_rate):
        yield (
            f"The selected model is {peril.tariff.name}, with a base rate of {format_value(float(base_rate))} claims "
            "per policy-year."
        )
    if peril.validation is not None and len(peril.validation) > 1:
        yield _describe_best_score(peril.validation, len(peril.tables["comparison"]))


def _describe_aic_lead(comparison: pd.DataFrame, noun: str) -> Iterator[str]:
    """Yield sentences on how far the lowest AIC lies below the next, and below the Poisson's."""
    ranked = comparison[comparison["aic"].notna()]
    if len(ranked) < 2:
        if len(comparison) > 1:
            yield "These models cannot be ranked against each other by AIC."
        return
    best, second = ranked["model"].iloc[:2]
    lead = ranked["difference"].iloc[1]
    if lead < _MODEST_LEAD:
        verdict = "too close to tell them apart"
    elif lead < _CLEAR_LEAD:
        verdict = "a modest lead"
    else:
        verdict = "a clear lead"
    yield f"Of {len(comparison)} {noun}, {best} has the lowest AIC."
    size = f"{lead:,.1f}" if round(lead, 1) else "less than 0.1"
    yield f"It is {size} below that of {second}: {verdict}."
    poissons = ranked[(ranked["family"] == "poisson") & ~ranked["model"].isin([best, second])]
    if len(poissons):
        yield f"It is {poissons['difference'].iloc[0]:,.1f} below that of the Poisson model."


def _describe_best_score(validation: pd.DataFrame, model_count: int) -> str:
    """Return a sentence that names the model with the best out-of-sample score."""
    joint_scores = summaries.joint_scores(validation)
    best, score = (
        (validation.iloc[0], "log score") if joint_scores is None else (joint_scores.iloc[0], "joint log score")
    )
    model = f"{best['model']} with experience rating" if best["experience"] else best["model"]
    scored_count = validation["model"].nunique()
    among = f" of the {counted(scored_count, 'model')} scored" if scored_count < model_count else ""
    return f"Out of sample, {model} has the best {score}{among}."


def _severity_exhibits(severity: SeverityReport) -> dict[str, Any]:
    """Return the plots and the table of large losses, the QQ plots, and any out-of-sample scores."""
    tail_plots = []
    if len(severity.mean_excess) > 1:
        tail_plots.append(draw_picture("Mean excess", cost_plots.mean_excess_plot, severity.mean_excess, severity.cap))
    if len(severity.cap_table):
        tail_plots.append(draw_picture("Share of the cost above each cap", cost_plots.caps_plot, severity.cap_table))
    has_several_models = severity.quantiles["model"].nunique() > 1
    qq = draw_picture(
        "QQ plots of the claim amounts",
        plots.qq_plot,
        severity.quantiles,
        "Quantile residual",
        is_wide=has_several_models,
    )
    scores = None
    if severity.validation is not None:
        scores = html_table(with_actual_over_expected(severity.validation), cost_tables.SEVERITY_SCORE_HEADINGS)
    return {
        "cap": severity.cap,
        "tail_plots": tail_plots,
        "cap_table": html_table(severity.cap_table, cost_tables.CAP_HEADINGS),
        "qq": qq,
        "scores": scores,
    }
