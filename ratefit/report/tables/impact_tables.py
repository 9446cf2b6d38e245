"""The impact of a tariff, put for reading: what the terminal, the report and the workbook share."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from ratefit.data.columns.hints import Hint, name_hints
from ratefit.errors import quoted
from ratefit.report.tables.formats import format_value

if TYPE_CHECKING:
    from ratefit.rating.impact import Impact

LARGEST_CHANGE_HEADINGS = {"group": "group", "share_of_policies": "of policies", "change": "change"}
DOUBLE_LIFT_HEADINGS = {"new_over_old": "new / old", "exposure": "exposure", "actual": "actual"}
DOUBLE_LIFT_HEADINGS |= {"over_old": "over old", "over_new": "over new"}


def rate_change_headings(name: str) -> dict[str, str]:
    figures = {"policies": "policies", "share_of_policies": "share", "old_premium": "old", "new_premium": "new"}
    return {"level": name, **figures, "change": "mean change" if name == "change" else "change"}


def current_premium_name(summary: Mapping[str, Any]) -> str:
    return quoted(summary["against"]) if summary["against"] else f"the run {quoted(summary['against_run'])}"


def book_name(summary: Mapping[str, Any]) -> str:
    where = " and ".join(summary["where"])
    return str(summary["data"] or "the fitted book") + f" where {where}" * bool(where)


def describe_impact(summary: Mapping[str, Any]) -> Iterator[str]:
    old, own, limit = summary["old_premium"], summary["tariff_premium"], summary["limit"]
    period = "for their exposure" if summary["per"] == "exposure" else "a year"
    rows = f"{summary['policies']:,.0f} {'rows' if summary['policyholders'] else 'policies'}"
    yield f"The {rows} of {book_name(summary)} pay {format_value(old, 'cost')} {period} under {current_premium_name(summary)}."
    if summary["policyholders"]:
        yield (
            f"They are of {summary['policyholders']:,} policies, and each counts below once for every row that it has. "
            "`--where` can choose the rows in force."
        )
    if summary["keep_level"]:
        yield f"At its own level the new tariff comes to {format_value(own, 'cost')}, or {format_value(own / old - 1, 'change')}."
    else:
        yield f"The new tariff comes to {format_value(own, 'cost')}, and is scaled to the old total."
    yield (
        f"{summary['up']:.0%} pay more and {summary['down']:.0%} less: {summary['far_up']:.0%} rise by over 10%, and "
        f"{summary['far_down']:.0%} fall by over 10%. Moves run from {_ends(summary)}."
    )
    if limit is not None:
        yield (
            f"The limit of {100 * limit:.4g}% holds back {summary['held_up']:.0%} of the policies on the way up, and "
            f"{summary['held_down']:.0%} on the way down. The others pay {summary['scale']:.6g} times the new premium."
        )
        free = summary["unlimited"]
        yield f"Without it, {free['steep']:.0%} would rise by over 25%, and moves would run from {_ends(free)}."


def _ends(spread: Mapping[str, Any]) -> str:
    return " to ".join(f"{spread[end]:+z.0%}" for end in ("least", "most"))


def _with_shares(rows: pd.DataFrame, impact: "Impact") -> pd.DataFrame:
    return rows.assign(share_of_policies=rows["policies"] / impact.summary["policies"])


def split_impact(impact: "Impact") -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """The bands of change, and each column's levels. A column may itself be called `all` or `change`."""
    table, bands = _with_shares(impact[1:], impact), impact.summary["bands"]
    return table[:bands], {str(name): rows for name, rows in table[bands:].groupby("by", sort=False)}


def largest_changes(impact: "Impact") -> pd.DataFrame:
    return _with_shares(impact.movers, impact).assign(group=impact.movers["by"] + " " + impact.movers["level"])


def double_lift_ratios(double_lift: pd.DataFrame) -> pd.DataFrame:
    return double_lift.assign(**{f"over_{side}": double_lift["actual"] / double_lift[side] for side in ("old", "new")})


def double_lift_errors(double_lift: pd.DataFrame) -> tuple[float, float]:
    """Of the old premium and of the new: how far each is from the actual, over the groups, as a share of the total."""
    old, new = double_lift[["old", "new"]].sub(double_lift["actual"], axis=0).abs().sum() / double_lift["actual"].sum()
    return old, new


def is_premium_column(column: str) -> bool:
    return Hint.PREMIUM in name_hints(column)
