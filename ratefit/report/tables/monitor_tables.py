"""The sentences and tables of `monitor`, for the terminal and the page. A `summary` is that of `monitor.json`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ratefit.analysis.diagnostics.actual_expected import CLAIM_AE_COLUMNS, COST_AE_COLUMNS
from ratefit.errors import counted
from ratefit.report.tables.formats import format_value

ALARM_HEADINGS = {
    "variable": "variable",
    "level": "segment",
    "measure": "of",
    "actual": "actual",
    "expected_cost": "expected",
    "ratio": "A/E",
    "interval": "95% interval",
    "p_value": "adjusted p",
}
MIX_HEADINGS = {
    "variable": "variable",
    "share_of_moved": "exposure moved",
    "level": "largest move",
    "share_of_fit": "share in the fit",
    "share_of_book": "share now",
}
_SHARE_COLUMNS = {"share": "share_of_book", "fitted_share": "share_of_fit", "share_moved": "share_of_moved"}
_MAX_SEGMENTS_SHOWN = 20
_AE_COLUMNS = {measure: ratio_columns for measure, _, *ratio_columns in (CLAIM_AE_COLUMNS, COST_AE_COLUMNS)}


def describe_book(summary: Mapping[str, Any]) -> Iterator[str]:
    """Yield sentences on the new period's size, its A/E, and the drift in its Gini and its mean premium."""
    date = f", as at {summary['as_of']}" if summary["as_of"] else ""
    exposure = format_value(summary["exposure"], "exposure")
    yield f"{summary['data']}: {counted(summary['claims'], 'claim')}, exposure {exposure}{date}."
    for measure, names in _AE_COLUMNS.items():
        ratio, lower, upper = (summary.get(name) for name in names)
        if ratio is not None:
            yield f"The A/E of the {measure} is {ratio:.1%}, with a 95% interval of {lower:.1%} to {upper:.1%}."
    if summary["is_developed"]:
        yield "What is expected allows for development and trend."
    if summary["gini"] is not None:
        in_fit = "" if summary["fitted_gini"] is None else f" It was {summary['fitted_gini']:z.3f} on the fitted book."
        yield (
            f"The Gini of the {summary['measure']} is {summary['gini']:z.3f} (s.e. {summary['gini_std_error']:.3f}), "
            f"where the tariff expects {summary['expected_gini']:z.3f}.{in_fit}"
        )
    if summary["fitted_mean_premium"]:
        change = summary["mean_premium"] / summary["fitted_mean_premium"] - 1
        yield f"The change in mix has moved the tariff's mean rate by {format_value(change, 'change')} since the fit."


def describe_alarms(summary: Mapping[str, Any], alarms: pd.DataFrame) -> str:
    count = len(alarms.drop_duplicates(["variable", "level"]))
    subject = "No segment is" if not count else f"{counted(count, 'segment')} {'is' if count == 1 else 'are'}"
    margin = f"more than {100 * summary['fail_over']:g}% " if summary["fail_over"] else ""
    return f"{subject} significantly {margin}out, allowing for the number of tests."


def _with_intervals(table: pd.DataFrame, name: str, lower: str, upper: str) -> pd.DataFrame:
    limits = zip(table[lower], table[upper], strict=True)
    return table.assign(**{name: ["" if np.isnan(low) else f"{low:.2f} to {high:.2f}" for low, high in limits]})


# A column's name decides its format, so these three functions give some columns a name that has the right one.
def alarm_rows(alarms: pd.DataFrame) -> pd.DataFrame:
    return _with_intervals(alarms, "interval", "lower", "upper").rename(columns={"expected": "expected_cost"})


def mix_rows(mix: pd.DataFrame) -> pd.DataFrame:
    return mix.rename(columns=_SHARE_COLUMNS)


def segment_rows(segments: pd.DataFrame) -> pd.DataFrame:
    rows = _with_intervals(pd.DataFrame(segments), "interval", "lower", "upper").rename(columns=_SHARE_COLUMNS)
    return _with_intervals(rows, "cost_interval", "cost_lower", "cost_upper") if "cost" in rows else rows


def segment_headings(summary: Mapping[str, Any]) -> dict[str, str]:
    headings = {"variable": "variable", "level": "segment", "claims": "claims"}
    if summary["measure"] == "claims":
        return headings | {"expected": "expected", "ratio": "A/E", "interval": "95% interval"}
    return headings | {"ratio": "claims A/E", "cost_ratio": "cost A/E", "cost_interval": "95% interval"}


def segments_to_show(rows: pd.DataFrame, count: int = _MAX_SEGMENTS_SHOWN) -> pd.DataFrame:
    """Return, in their own order, the segments whose A/E is furthest from 1 for the width of its interval."""
    distances = []
    for ratio, lower, upper in _AE_COLUMNS.values():
        if ratio in rows:
            half_width = np.where(rows[ratio] > 1, rows[ratio] - rows[lower], rows[upper] - rows[ratio])
            distances.append(((rows[ratio] - 1).abs() / half_width).fillna(0.0))
    return rows.assign(distance=np.max(distances, axis=0)).nlargest(count, "distance").sort_index()
