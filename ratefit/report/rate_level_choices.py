"""Every choice that sets the rate level, in words, for the report and the workbook."""

from collections.abc import Iterator

import pandas as pd

from ratefit.config.spec import DevelopmentSpec, IndicationSpec
from ratefit.data.calendar_time import date_at
from ratefit.data.projection import Trend
from ratefit.report.data import ReportData
from ratefit.report.peril_report import PerilReport
from ratefit.report.tables.formats import format_value
from ratefit.report.tables.rate_level_tables import MEASURE_TITLES

_AVERAGES = {
    "volume": "volume-weighted average",
    "simple": "simple average",
    "medial": "average without the highest and the lowest",
}


def rate_level_choices(report: ReportData) -> pd.DataFrame:
    """Return the columns `peril`, `item` and `value`. A choice that all the perils share has no peril."""
    by_peril = {name: list(_peril_selections(peril)) for name, peril in report.perils.labelled_items()}
    shared = [row for row in next(iter(by_peril.values())) if all(row in rows for rows in by_peril.values())]
    rows = [("", *row) for row in shared]
    rows += [(peril, *row) for peril, peril_rows in by_peril.items() for row in peril_rows if row not in shared]
    if loadings := report.fitted_plan.plan.loadings:
        rows.append(("", "Loadings", loadings.describe()))
    if report.indication:
        rows += [
            ("", *row) for row in _indication_selections(report.indication.spec, report.results.record.current_tariff)
        ]
    return pd.DataFrame(rows, columns=["peril", "item", "value"])


def _has_rolling_years(as_of: str, development: pd.DataFrame) -> bool:
    """Return whether the factors' ages are whole years although the claims are not valued at the end of a year."""
    return not as_of.endswith("-12-31") and len(development) > 0 and bool((development["age"] % 12 == 0).all())


def _peril_selections(peril: PerilReport) -> Iterator[tuple[str, str]]:
    roles, spec = peril.tariff.model.roles, peril.rate_level
    projection = roles.projection
    if projection is None:
        return
    if spec.development:
        yield "Claims valued on", str(roles.as_of)
        if _has_rolling_years(str(roles.as_of), peril.tables["development"]):
            yield (
                "Years of development",
                "The twelve months up to each anniversary of that date, and not calendar years",
            )
        yield from _development_selections(spec.development, peril.tables["development"], peril.tables["triangles"])
    else:
        yield "Development", "None. The claims are taken as they stand."
    yield "Frequency trend", _describe_trend(projection.frequency, is_estimated=spec.frequency_trend is None)
    if peril.severity:
        yield "Severity trend", _describe_trend(projection.severity, is_estimated=spec.severity_trend is None)
    rates = spec.rates
    effective = date_at(projection.loss_time - rates.years_to_average_loss)
    yield (
        "New rates",
        f"From {effective}, for {rates.months_in_force:g} months, on terms of {rates.term_months:g} months",
    )
    yield "Average date of loss", date_at(projection.loss_time)


def _development_selections(
    spec: DevelopmentSpec, development: pd.DataFrame, triangles: pd.DataFrame
) -> Iterator[tuple[str, str]]:
    for measure, title in MEASURE_TITLES.items():
        if measure in spec.factors:
            yield f"Development of the {title}", "Selected factors"
        elif measure in set(development["measure"]) and measure != "not_nil":
            source = "a supplied triangle" if measure in spec.triangles else "the book's own claims"
            yield f"Development of the {title}", f"Chain ladder on {source}"
    if len(triangles):
        years = f"the latest {spec.latest} years" if spec.latest else "all years"
        yield "Link ratios", f"The {_AVERAGES[spec.average]} of {years}"
        if isinstance(spec.tail, str):
            yield "Tail", f"From a fitted {spec.tail.replace('_', ' ')} curve"
        else:
            yield "Tail", f"Selected as {spec.tail:g}" if spec.tail else "None"


def _describe_trend(trend: Trend, is_estimated: bool) -> str:
    """Return a trend in words, such as "+2.0% a year, then +4.0% from 2024-01-01, as selected"."""
    if not is_estimated and trend == Trend():
        return "None"
    first, *later = (f"{rate:+z.2%}" for rate in trend.rates)
    changes = "".join(f", then {rate} from {date_at(time)}" for rate, time in zip(later, trend.changes, strict=True))
    return f"{first} a year{changes}, as {'estimated' if is_estimated else 'selected'}"


def _indication_selections(spec: IndicationSpec, current_tariff: str | None) -> Iterator[tuple[str, str]]:
    changes = [
        f"{format_value(float(change), 'change')} on {date_at(time)}" for time, change in spec.rate_changes.items()
    ]
    if current_tariff:
        yield "Premium at current rates", f"Each policy is re-rated with {current_tariff}."
    else:
        yield "Past rate changes", ", ".join(changes) or "None. The premium is taken to be at current rates."
    trend = _describe_trend(spec.premium_trend, is_estimated=False)
    if spec.latest_premium:
        average, time = spec.latest_premium
        trend += f", from an average written premium of {format_value(average, 'pure_premium')} on {date_at(time)}"
    yield "Premium trend", trend
    yield "Full credibility", f"{format_value(spec.keys.full_credibility, 'claims')} claims"
