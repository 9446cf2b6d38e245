"""The tables and sentences of a rate indication that the terminal and the report share.

A `summary` is the content of indication.json, in which a figure that is not known is None.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from ratefit.report.tables.formats import format_value

_PREMIUM_HEADINGS = {
    "year": "year",
    "exposure": "exposure",
    "earned_premium": "earned premium",
    "on_level_factor": "on-level factor",
    "premium_trend_factor": "premium trend",
    "projected_premium": "projected premium",
}
_LOSS_HEADINGS = {
    "year": "year",
    "claims": "claims",
    "reported_losses": "reported losses",
    "development_factor": "to ultimate",
    "loss_trend_factor": "loss trend",
    "projected_losses": "projected losses",
}
PERIL_HEADINGS = {
    "peril": "peril",
    "claims": "claims",
    "pure_premium": "pure premium with handling",
    "loss_ratio": "loss ratio",
    "credibility": "credibility",
    "indicated_change": "indicated change",
}
CALCULATION_HEADINGS = {"item": "item", "value": "value"}


def exhibit_sections(summary: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield the title and the headings of each part of the exhibit by accident year."""
    losses = f"Losses at {summary['average_loss_date']}"
    if summary["claims_handling"]:
        losses += f", with {_percentage(summary['claims_handling'])} for claims handling"
    if summary["current_rate"] is None:
        yield losses, {"year": "year", "exposure": "exposure"} | _LOSS_HEADINGS | {"pure_premium": "pure premium"}
        return
    yield "Premium at current rates, by accident year", _PREMIUM_HEADINGS
    ratio = "loss_ratio" if summary["method"] == "loss_ratio" else "pure_premium"
    yield losses, _LOSS_HEADINGS | {ratio: ratio.replace("_", " ")}


def peril_summaries(perils: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    """Return a row for each peril. One that has no premium of its own has no loss ratio and no rate change."""
    table = pd.DataFrame([{"peril": peril, **summary} for peril, summary in perils.items()])
    return table.astype(dict.fromkeys(list(PERIL_HEADINGS)[1:], float))


def calculation(summary: Mapping[str, Any]) -> pd.DataFrame:
    """Return the steps from the experience to the indicated change, each with its figure as text."""
    expenses = {"Variable expenses": _percentage(summary["variable"]), "Profit": _percentage(summary["profit"])}
    claims, standard = (format_value(summary[key], "claims") for key in ("claims", "full_credibility"))
    credibility = {f"Credibility ({claims} claims; {standard} for full)": _percentage(summary["credibility"])}
    if summary["method"] == "loss_ratio":
        rows = {
            "Projected loss ratio": _percentage(summary["loss_ratio"]),
            "Fixed expenses": _percentage(summary["fixed_expense_ratio"]),
            **expenses,
            "Change that the experience indicates": _change(summary["experience_change"]),
            **credibility,
            "Complement of credibility": _change(summary["complement"]),
        }
    else:
        rows = {
            "Projected pure premium": _money(summary["pure_premium"]),
            **credibility,
            "Complement of credibility": _money(summary["complement_pure_premium"]),
            "Credibility-weighted pure premium": _money(summary["weighted_pure_premium"]),
            "Fixed expenses per policy-year": _money(summary["fixed_expense"]),
            **expenses,
        }
    rows |= {
        "Average premium at current rates": _money(summary["current_rate"]),
        "Indicated average premium": _money(summary["indicated_rate"]),
        "Indicated change": _change(summary["indicated_change"]),
    }
    return pd.DataFrame([row for row in rows.items() if row[1]], columns=list(CALCULATION_HEADINGS))


def describe_indication(summary: Mapping[str, Any]) -> str:
    """Return a sentence with the result."""
    rate = _money(summary["indicated_rate"])
    if summary["indicated_change"] is None:
        return f"The indicated average premium is {rate} a policy-year."
    return (
        f"The indicated rate change is {_change(summary['indicated_change'])}, from an average premium of "
        f"{_money(summary['current_rate'])} to {rate} a policy-year."
    )


def _percentage(share: float) -> str:
    return f"{share:z.1%}"


def _change(change: float | None) -> str:
    return format_value(change, "change")


def _money(amount: float | None) -> str:
    return format_value(amount, "pure_premium")
