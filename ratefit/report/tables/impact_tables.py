"""The rate impact of a tariff, in the tables and sentences that the terminal, the report and the workbook share.

A `summary` is the mapping of that name in `impact.json`. Its keys say "old" for the current premium and "new" for the
proposed premium.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from ratefit.data.columns.hints import TOTAL_PREMIUM_PATTERN, Hint, name_hints
from ratefit.errors import quoted
from ratefit.report.tables.formats import format_conditions, format_value

if TYPE_CHECKING:
    from ratefit.rating.impact import Impact

LARGEST_CHANGE_HEADINGS = {"group": "group", "share_of_policies": "share of policies", "change": "rate change"}
DOUBLE_LIFT_HEADINGS = {
    "new_over_old": "proposed / current",
    "exposure": "exposure",
    "actual": "actual",
    "over_old": "A/E, current",
    "over_new": "A/E, proposed",
}


class DoubleLiftErrors(NamedTuple):
    """The sum over the groups of |premium - actual|, as a share of the actual total, for each premium."""

    current: float
    proposed: float


def rate_change_headings(column: str) -> dict[str, str]:
    """Return the headings of the rate impact by the levels of a column, or by bands of `change`."""
    is_by_band = column == "change"
    return {
        "level": "rate change" if is_by_band else column,
        "policies": "policies",
        "share_of_policies": "share",
        "old_premium": "current",
        "new_premium": "proposed",
        "change": "mean change" if is_by_band else "change",
    }


def current_premium_name(summary: Mapping[str, Any], *, for_committee: bool = False) -> str:
    """Return the column or the run that gives the current premium. A committee is not shown a run's path."""
    if summary["against"]:
        return quoted(summary["against"])
    kind = "tariff" if summary.get("against_current_tariff") else "run"
    return "the current tariff" if for_committee else f"the {kind} {quoted(summary['against_run'])}"


def book_name(summary: Mapping[str, Any], *, for_committee: bool = False) -> str:
    """Return the policies that were compared, with any conditions. A committee is not shown a file's name."""
    book = "the fitted book"
    if summary["data"]:
        book = "a separate book" if for_committee else str(summary["data"])
    if summary["where"]:
        return f"{book} where {format_conditions(' and '.join(summary['where']))}"
    return book


def describe_impact(summary: Mapping[str, Any], *, for_committee: bool = False) -> Iterator[str]:
    """Yield sentences on the totals, the spread of the rate changes and the effect of any limit.

    With `for_committee`, they name no file, run or flag.
    """
    yield from _describe_totals(summary, for_committee)
    yield (
        f"Premiums rise for {summary['up']:.0%} of the policies and fall for {summary['down']:.0%}. "
        f"Of all the policies, {summary['far_up']:.0%} rise by over 10%, "
        f"and {summary['far_down']:.0%} fall by over 10%. "
        f"Rate changes range from {_format_range(summary)}."
    )
    if summary["limit"] is not None:
        yield (
            f"The limit of {100 * summary['limit']:.4g}% caps the increase for {summary['held_up']:.0%} of the "
            f"policies, and the decrease for {summary['held_down']:.0%}. The others pay {summary['scale']:.6g} times "
            "the proposed tariff."
        )
        unlimited = summary["unlimited"]
        yield (
            f"Without the limit, {unlimited['steep']:.0%} would rise by over 25%, and rate changes would range from "
            f"{_format_range(unlimited)}."
        )
    if for_committee:
        yield from _describe_what_the_export_omits(summary)


def _describe_what_the_export_omits(summary: Mapping[str, Any]) -> Iterator[str]:
    """Yield a sentence on the rescaling or the limit, if the comparison has either."""
    steps = []
    if not summary["keep_level"]:
        steps.append("the rescaling")
    if summary["limit"] is not None:
        steps.append("the limit")
    if steps:
        yield f"The exported rate tables do not include {' or '.join(steps)}."


def _describe_totals(summary: Mapping[str, Any], for_committee: bool) -> Iterator[str]:
    """Yield sentences on the policies that were compared, and on their current and proposed total premium."""
    current_total = summary["old_premium"]
    proposed_total = summary["tariff_premium"]
    period = "for their exposure" if summary["per"] == "exposure" else "a year"
    unit = "rows" if summary["policyholders"] else "policies"
    yield (
        f"The {summary['policies']:,.0f} {unit} of {book_name(summary, for_committee=for_committee)} pay "
        f"{format_value(current_total, 'cost')} {period} under "
        f"{current_premium_name(summary, for_committee=for_committee)}."
    )
    if summary["policyholders"]:
        remedy = "" if for_committee else " `--where` can choose the rows in force."
        yield (
            f"They belong to {summary['policyholders']:,} policies, and a policy is counted below once for each of "
            f"its rows.{remedy}"
        )
    proposed = f"The proposed tariff totals {format_value(proposed_total, 'cost')}"
    if summary.get("gross"):  # An earlier release stored neither this key nor `rate_change`.
        proposed += " with its loadings"
    if summary["keep_level"]:
        yield f"{proposed}, an overall rate change of {format_value(proposed_total / current_total - 1, 'change')}."
    elif summary.get("rate_change"):
        yield f"{proposed}, and is rescaled to an overall rate change of {summary['rate_change']:+.1%}."
    else:
        yield f"{proposed}, and is rescaled to the current total."
        if for_committee:
            yield (
                "So the figures below show only how the premium is shared among the policies, and not any change in "
                "the rate level."
            )
            if summary["against"] and not summary.get("gross") and current_total > proposed_total:
                yield "The current total may be higher because it includes expenses and profit."


def _format_range(changes: Mapping[str, Any]) -> str:
    return f"{changes['least']:+z.0%} to {changes['most']:+z.0%}"


def _with_policy_shares(rows: pd.DataFrame, impact: "Impact") -> pd.DataFrame:
    return rows.assign(share_of_policies=rows["policies"] / impact.summary["policies"])


def split_impact(impact: "Impact") -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """Return the rows for the bands of rate change, and the rows for each column's levels.

    The table is split by position, since a column may itself be called `all` or `change`.
    """
    table = _with_policy_shares(impact[1:], impact)  # the first row is the whole book
    band_count = impact.summary["bands"]
    by_column = {str(column): rows for column, rows in table[band_count:].groupby("by", sort=False)}
    return table[:band_count], by_column


def largest_changes(impact: "Impact") -> pd.DataFrame:
    """Return the groups of the rating variables whose premiums rise and fall most."""
    groups = impact.movers
    return _with_policy_shares(groups, impact).assign(group=groups["by"] + " " + groups["level"])


def double_lift_ratios(double_lift: pd.DataFrame) -> pd.DataFrame:
    """Return the double lift with each group's A/E under the current and the proposed premium."""
    actual = double_lift["actual"]
    return double_lift.assign(over_old=actual / double_lift["old"], over_new=actual / double_lift["new"])


def double_lift_errors(double_lift: pd.DataFrame) -> DoubleLiftErrors:
    absolute_errors = double_lift[["old", "new"]].sub(double_lift["actual"], axis=0).abs()
    return DoubleLiftErrors(*(absolute_errors.sum() / double_lift["actual"].sum()))


def likely_premium_column(columns: Sequence[str]) -> str | None:
    """Return the column whose name best suggests that it holds a policy's whole premium, if any does."""
    premium_columns = [column for column in columns if Hint.PREMIUM in name_hints(column)]
    total_columns = [column for column in premium_columns if re.search(TOTAL_PREMIUM_PATTERN, column)]
    return next(iter(total_columns or premium_columns), None)
