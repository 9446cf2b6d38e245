"""The report's page, in the order in which the person who signs needs it."""

from collections.abc import Iterable, Iterator
from typing import Any
from urllib.parse import quote

import pandas as pd

from ratefit.analysis.validation.out_of_fold import HeterogeneityTest, OutOfFoldResults
from ratefit.errors import counted
from ratefit.experience.double_counting import double_counting_notice
from ratefit.messages import progress
from ratefit.notices import distinct_messages
from ratefit.rating.impact import Impact
from ratefit.report.data import ReportData
from ratefit.report.effects import Effects, effects_of, of_perils
from ratefit.report.html.appendix import appendix_of
from ratefit.report.html.audit_trail import audit_trail
from ratefit.report.html.elements import page, table_of
from ratefit.report.peril_report import PerilReport
from ratefit.report.plots import base as plots
from ratefit.report.plots import effect_plots, out_of_fold_plots
from ratefit.report.plots.picture import Picture, picture
from ratefit.report.summary import report_summary
from ratefit.report.tables import cost_tables, impact_tables, summaries
from ratefit.report.tables.formats import MAX_LEVELS_SHOWN
from ratefit.store.formats.model_file import peril_folder

_MOST_GRIDS, _MOST_GAPS = 6, 6
_GAPS = {
    "column": "column",
    "levels": "levels",
    "of": "judged on",
    "share_of_gap": "typical gap",
    "p_value": "p",
    "matters": "worth a look",
}


def fitted_parts(peril_report: PerilReport) -> dict[str, Any]:
    """Those that need no evidence from the folds, and so can be drawn while that is gathered."""
    return {
        "effects": _with_pictures(effects_of(peril_report)),
        "bonus_malus": list(_bonus_malus(peril_report)),
        "ladders": list(_ladders(peril_report)),
        "appendix": appendix_of(peril_report),
        "model": peril_report.tariff.name,
    }


def _with_pictures(effects: Iterable[Effects]) -> list[tuple[Effects, list[Picture]]]:
    return [(each, list(effect_plots.pictures(each))) for each in effects if each.shown]


def render_page(report: ReportData) -> bytes:
    progress("Drawing the report")
    if single := report.single:
        own, drivers = report.fitted_parts, single.drivers
    else:
        whole, drivers = of_perils(report)
        own = {"effects": _with_pictures([whole])}
    context: dict[str, Any] = {
        **own,
        "title": report.title,
        "in_money": report.fitted_plan.plan.has_severity,
        "first": report_summary(report, drivers),
        "zero_share": any(each.varying_rate_parameters for each in report.fitted_plan.tariffs.values()),
        "evidence": _evidence(report, report.evidence) if report.evidence else None,
        "no_evidence": report.no_evidence,
        "double_lift": _double_lift(report),
        "validations": list(_validations(report)),
        "impact": None if report.impact is None else _impact(report.impact),
        "cautions": list(_cautions(report)),
        "record": audit_trail(report),
    }
    if not single:
        links = {name: quote(f"{peril_folder(name)}/report.html") for name in report.perils}
        covers = {name: " and ".join(each.model.roles.cover) for name, each in report.fitted_plan.tariffs.items()}
        table = report.peril_table.copy()
        table["cover"] = table["peril"].map(covers).fillna("")
        context["perils"] = {
            "table": table_of(table, cost_tables.PERIL_HEADINGS | {"cover": "charged where"}),
            "links": links,
        }
    return page("report", context)


def _evidence(report: ReportData, found: OutOfFoldResults) -> dict[str, Any]:
    rows = [
        (
            each.column + " (in part)" * (each.column in found.partly_rated_columns),
            len(each.table),
            each.measure,
            each.effect_size if each.p_value < 0.05 else float("nan"),
            each.p_value,
            each.is_flagged,
        )
        for each in found.omitted_tests
    ]
    drawn = (
        found.flagged_omissions[:_MOST_GAPS]
        or [each for each in found.omitted_tests if each.column not in found.partly_rated_columns][:2]
    )
    return {
        "folds": found.folds,
        "lift": [picture("Lift", out_of_fold_plots.lift_plot, found.lift, report.exposure_per_year)]
        * (len(found.lift) > 1 and bool(report.fitted_plan.plan.variables)),
        "years": list(map(_ratios, found.period_tests)),
        "duration": [_ratios(found.exposure_test)] if found.exposure_test and found.exposure_test.is_flagged else [],
        "left_out": list(map(_ratios, drawn)),
        "gaps": table_of(pd.DataFrame(rows, columns=list(_GAPS)), _GAPS),
        "partly": any(each.column in found.partly_rated_columns for each in found.omitted_tests),
        "rated_years": found.rated_period_columns,
        "outcomes": found.outcome_columns,
        "averaged": found.averaged_share,
    }


def _ratios(gap: HeterogeneityTest) -> Picture:
    rows, title, most = gap.table, gap.column, 2 * plots.MANY_LEVELS
    if len(rows) > most:
        rows, title = rows.nlargest(most, "exposure").sort_index(), f"{title[:25]} (largest {most} of {len(rows):,})"
    return picture(f"Actual against expected by {title}", out_of_fold_plots.ratios_plot, rows, title)


def _double_lift(report: ReportData) -> dict[str, Any] | None:
    if (table := report.double_lift) is None or report.impact is None:
        return None
    summary = report.impact.summary
    return {
        "picture": picture(
            "Double lift",
            out_of_fold_plots.double_lift_plot,
            table,
            summary["double_lift_of"],
            report.exposure_per_year,
        ),
        "old": impact_tables.current_premium_name(summary),
        "of": summary["double_lift_of"],
        "errors": [f"{each:.1%}" for each in impact_tables.double_lift_errors(table)],
        "data": summary["data"],
        "in_sample": table is report.impact.double_lift and not summary["data"],
        "of_run": not summary["against"],
    }


def _validations(report: ReportData) -> Iterator[dict[str, Any]]:
    """What `validate` found. With perils, only of the models that price."""
    tables = {peril: each.validation for peril, each in report.perils.items() if each.validation is not None}
    if not tables:
        return
    keys = {} if report.single else {"peril": "peril"}
    own = [
        t.assign(peril=peril)
        if report.single
        else summaries.model_rows(t, report.fitted_plan.tariffs[peril].name).assign(peril=peril)
        for peril, t in tables.items()
    ]
    for scheme, table in pd.concat(own).groupby("scheme", sort=False):
        premiums = table_of(table, keys | cost_tables.PREMIUM_SCORE_HEADINGS) if "cost_gini" in table else None
        yield {"scheme": scheme, "scores": table_of(table, keys | summaries.VALIDATION_HEADINGS), "premiums": premiums}


def _impact(impact: Impact) -> dict[str, Any]:
    bands, columns = impact_tables.split_impact(impact)
    largest = {name: rows.nlargest(MAX_LEVELS_SHOWN, "policies").sort_index() for name, rows in columns.items()}
    return {
        "told": list(impact_tables.describe_impact(impact.summary)),
        "bands": table_of(bands, impact_tables.rate_change_headings("change")),
        "movers": table_of(impact_tables.largest_changes(impact), impact_tables.LARGEST_CHANGE_HEADINGS),
        "columns": [
            (table_of(rows, impact_tables.rate_change_headings(name)), len(columns[name]) - len(rows))
            for name, rows in largest.items()
        ],
    }


def _cautions(report: ReportData) -> Iterator[str]:
    own = (
        each
        for peril_report in report.perils.values()
        for each in (double_counting_notice(peril_report.tariff), *peril_report.cautions)
    )
    return iter(distinct_messages(filter(None, own)))


def _bonus_malus(peril_report: PerilReport) -> Iterator[dict[str, Any]]:
    table = peril_report.bonus_malus
    if table is None:
        return
    for name in table["model"].unique()[:_MOST_GRIDS]:
        (grid,) = summaries.bonus_malus_grids(summaries.model_rows(table, name), 1)
        headings = {key: key if key == "years" else counted(int(key), "claim") for key in grid.indices.columns}
        curves = picture(f"Bonus-malus curves of {name}", plots.bonus_malus_plot, grid.rows, name)
        yield {"model": name, "grid": grid, "table": table_of(grid.indices, headings), "curves": curves}


def _ladders(peril_report: PerilReport) -> Iterator[dict[str, Any]]:
    scale = peril_report.scale
    for name in scale.levels["model"].unique() if scale else ():
        levels, measures, drift = (summaries.model_rows(table, name) for table in scale or ())
        pictures = [picture("Relativities", plots.ladder_plot, levels), picture("Drift", plots.drift_plot, drift)]
        yield {
            "title": f"{name}: {summaries.describe_transition_rules(measures)}",
            "start": measures["start"].iloc[0],
            "levels": table_of(levels, summaries.scale_level_headings(levels)),
            "measures": table_of(measures, summaries.SCALE_MEASURE_HEADINGS),
            "pictures": pictures,
        }
