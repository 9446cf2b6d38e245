"""The content of the report's page, section by section, for the Jinja templates to lay out.

The body is for a pricing committee, and names no config key, flag, command or path. Those are in the audit trail.
"""

from collections.abc import Iterable, Iterator
from typing import Any
from urllib.parse import quote

from ratefit.errors import counted
from ratefit.messages import progress
from ratefit.rating.impact import Impact
from ratefit.report.combined_effects import combine_peril_effects
from ratefit.report.committee_wording import notice_for_committee
from ratefit.report.data import ReportData
from ratefit.report.effects import EffectGroup, effect_groups
from ratefit.report.html.appendix import appendix_section
from ratefit.report.html.audit_trail import audit_trail_section
from ratefit.report.html.elements import html_table, render_template
from ratefit.report.html.out_of_sample import out_of_sample_section
from ratefit.report.html.rate_level import rate_level_section
from ratefit.report.html.selected_rates import selected_rates_section
from ratefit.report.peril_report import PerilReport
from ratefit.report.plots import effect_plots, experience_plots
from ratefit.report.plots.picture import Picture, draw_picture
from ratefit.report.summary import report_summary
from ratefit.report.tables import cost_tables, impact_tables, summaries
from ratefit.report.tables.formats import MAX_LEVELS_SHOWN, format_conditions
from ratefit.store.formats.model_file import peril_folder

_MAX_BONUS_MALUS_MODELS = 6


def in_sample_sections(peril: PerilReport) -> dict[str, Any]:
    """Return the sections that need no out-of-fold results, so that their plots can be drawn during the refits."""
    terms = [term for tariff in peril.results.tariffs.values() for term in tariff.rating_variables.values()]
    return {
        "effects": _with_pictures(effect_groups(peril)),
        "bonus_malus": list(_bonus_malus_tables(peril)),
        "has_averaged_variables": not all(term.forms_classes for term in terms),
        "scales": list(_bonus_malus_scales(peril)),
        "appendix": appendix_section(peril),
        "model": peril.tariff.name,
    }


def render_page(report: ReportData) -> bytes:
    """Return the whole of report.html."""
    progress("Drawing the report")
    context: dict[str, Any]
    if report.unsplit_book:
        context = dict(report.in_sample_sections)
        drivers = report.unsplit_book.drivers
    else:
        combined_effects, drivers = combine_peril_effects(report)
        context = {"effects": _with_pictures([combined_effects]), "perils": _perils_section(report)}
    context |= {
        "title": report.title,
        "rate_name": report.rate_name,
        "has_severity": report.fitted_plan.plan.has_severity,
        "has_cap": any(peril.severity and peril.severity.cap for peril in report.perils.values()),
        "is_one_peril": bool(report.results.record.peril),
        "has_varying_zero_share": any(tariff.varying_rate_parameters for tariff in report.fitted_plan.tariffs.values()),
        "summary": report_summary(report, drivers),
        "rate_level": rate_level_section(report),
        "selected_rates": selected_rates_section(report),
        "own_words": report.own_words,
        "is_developed": all(tariff.model.roles.as_of for tariff in report.fitted_plan.tariffs.values()),
        **out_of_sample_section(report),
        "impact": None if report.impact is None else _impact_section(report.impact),
        "experience_notices": _experience_notices(report),
        "audit": audit_trail_section(report),
    }
    return render_template("report", context)


def _with_pictures(groups: Iterable[EffectGroup]) -> list[tuple[EffectGroup, list[Picture]]]:
    return [(group, list(effect_plots.draw_effects(group))) for group in groups if group.terms]


def _perils_section(report: ReportData) -> dict[str, Any]:
    """Return the table of perils with the policies that each is charged to, and a link to each peril's report."""
    covers = {
        peril: format_conditions(" and ".join(tariff.model.roles.cover))
        for peril, tariff in report.fitted_plan.tariffs.items()
    }
    table = report.peril_table.assign(cover=report.peril_table["peril"].map(covers).fillna(""))
    return {
        "table": html_table(table, cost_tables.PERIL_HEADINGS | {"cover": "charged where"}),
        "links": {peril: quote(f"{peril_folder(peril)}/report.html") for peril in report.perils},
    }


def _impact_section(impact: Impact) -> dict[str, Any]:
    """Return the rate impact by band of change, for the groups that change most, and by each column that was named."""
    bands, rows_by_column = impact_tables.split_impact(impact)
    columns = []
    for column, rows in rows_by_column.items():
        largest = rows.nlargest(MAX_LEVELS_SHOWN, "policies").sort_index()
        table = html_table(largest, impact_tables.rate_change_headings(column))
        columns.append({"table": table, "more_levels": len(rows) - len(largest)})
    return {
        "description": list(impact_tables.describe_impact(impact.summary, for_committee=True)),
        "bands": html_table(bands, impact_tables.rate_change_headings("change")),
        "largest_changes": html_table(impact_tables.largest_changes(impact), impact_tables.LARGEST_CHANGE_HEADINGS),
        "columns": columns,
    }


def _experience_notices(report: ReportData) -> list[str]:
    notices = [notice for peril in report.perils.values() for notice in peril.experience_notices]
    return list(dict.fromkeys(map(notice_for_committee, notices)))


def _bonus_malus_tables(peril: PerilReport) -> Iterator[dict[str, Any]]:
    """Yield each model's bonus-malus table and curves, for the risk class with the most exposure."""
    if peril.bonus_malus is None:
        return
    for model in peril.bonus_malus["model"].unique()[:_MAX_BONUS_MALUS_MODELS]:
        (grid,) = summaries.bonus_malus_grids(summaries.model_rows(peril.bonus_malus, model), 1)
        headings = {
            column: column if column == "years" else counted(int(column), "claim") for column in grid.indices.columns
        }
        curves = draw_picture(f"Bonus-malus curves of {model}", experience_plots.bonus_malus_plot, grid.rows, model)
        yield {"model": model, "grid": grid, "table": html_table(grid.indices, headings), "curves": curves}


def _bonus_malus_scales(peril: PerilReport) -> Iterator[dict[str, Any]]:
    """Yield the tables and plots of each model's bonus-malus scale."""
    if not peril.scale:
        return
    for model in peril.scale.levels["model"].unique():
        levels, measures, drift = (summaries.model_rows(table, model) for table in peril.scale)
        yield {
            "title": f"{model}: {summaries.describe_transition_rules(measures)}",
            "start": measures["start"].iloc[0],
            "levels": html_table(levels, summaries.scale_level_headings(levels)),
            "measures": html_table(measures, summaries.SCALE_MEASURE_HEADINGS),
            "pictures": [
                draw_picture("Relativity by bonus-malus level", experience_plots.scale_plot, levels),
                draw_picture("Premium over expected claims by year", experience_plots.drift_plot, drift),
            ],
        }
