"""The tables of a premium in money, headed for reading: what the terminal, the report and the workbook share."""

from collections.abc import Iterator, Mapping, Sequence
from math import nan
from typing import Any

import pandas as pd

from ratefit.component import Component
from ratefit.report.tables.formats import format_value
from ratefit.report.tables.summaries import model_rows, score_headings

RECONCILIATION_HEADINGS = {"item": "item", "claims": "claims", "amount": "amount", "meaning": " "}
_MEANINGS = {
    "in_file": "the sum of the amounts below",
    "unmatched": "no policy; not in the premiums",
    "set_aside": "left out; not in the premiums",
    "nil": "in the frequency, not the severity",
    "above_cap": "their excess, which is in the load",
    "modelled": "in the severity, up to any cap",
}
PREMIUM_RELATIVITY_HEADINGS = {"term": "term", "level": "level", "exposure": "exposure"}
PREMIUM_RELATIVITY_HEADINGS |= {
    f"{half}{end}": title or half
    for half in ("frequency", "severity", "premium")
    for end, title in (("", ""), ("_lower", "lower"), ("_upper", "upper"))
}
CAP_HEADINGS = {"cap": "cap", "claims": "claims above", "share_of_claims": "of all claims", "excess": "cost above"}
CAP_HEADINGS |= {"share_of_cost": "of all cost", "load": "load for it", "chosen": "chosen"}
PERIL_HEADINGS = {"peril": "peril", "model": "frequency", "severity": "severity", "claims": "claims", "amount": "cost"}
PERIL_HEADINGS |= {"load": "load", "premium": "mean premium", "balance": "balance", "balance_as_priced": "as priced"}
_SCORES = {"log_score": "log score", "gamma_deviance": "gamma deviance", "gini": "Gini"}
SEVERITY_SCORE_HEADINGS = score_headings(_SCORES | {"balance": "balance"})
SEVERITY_DIFFERENCE_HEADINGS = score_headings({f"{name}_difference": title for name, title in _SCORES.items()})
PREMIUM_SCORE_HEADINGS = score_headings({"cost_gini": "Gini", "cost_balance": "balance"})
_OF_PERIL = {"peril": "peril", "model": "model", "experience": "history", "log_score": "log score", "gini": "Gini"}
_OF_PERIL |= {"balance": "balance", "balance_std_error": "s.e."}
PERIL_SCORE_HEADINGS = {
    "frequency": _OF_PERIL | {"cost_balance": "of cost", "cost_balance_std_error": "s.e."},
    "severity": _OF_PERIL,
}


def cost_reconciliation(cost: pd.DataFrame) -> pd.DataFrame:
    return cost.assign(meaning=cost["item"].map(_MEANINGS))


def fitted_totals(cost: pd.DataFrame) -> tuple[float, float]:
    """The claims and the cost of the records that were fitted."""
    own = cost.set_index("item")
    return float(own["claims"][["nil", "modelled"]].sum()), float(own["amount"][["above_cap", "modelled"]].sum())


def describe_premium(frequency: str, severity: str, comparison: pd.DataFrame, cost: pd.DataFrame, held: bool) -> str:
    row = comparison[comparison["model"] == frequency].iloc[0]
    return (
        f"Premium = frequency ({frequency}) x severity ({severity}) x a load of {row['load']:.4f}. Over the fitted "
        f"records it comes to {row['premium_balance']:.1%} of their cost of {format_value(fitted_totals(cost)[1], 'amount')}"
        f"{', before price_at' * held}."
    )


def peril_row(
    name: str,
    models: tuple[str | None, str | None],
    tables: Sequence[pd.DataFrame],
    book: pd.DataFrame,
    config: Mapping[str, Any],
) -> dict[str, object]:
    """From a peril's comparison, cost and premiums. Its mean premium is over the classes of the whole `book`."""
    comparison, cost, premiums = tables
    own, classes, (claims, amount) = (
        model_rows(comparison, models[0] or ""),
        model_rows(premiums, models[0] or ""),
        fitted_totals(cost),
    )
    figures = {"load": own["load"].max(), "balance": own["premium_balance"].max()}
    figures["premium"] = mean_premium(book, f"premium_{name}")
    figures["balance_as_priced"] = balance_as_priced(classes, "premium", amount, config, models)
    return {"peril": name, "model": models[0], "severity": models[1], "claims": claims, "amount": amount, **figures}


def has_controls(config: Mapping[str, Any]) -> bool:
    return any("price_at" in each for each in config["variables"].values())


def has_offsets(config: Mapping[str, Any], models: Sequence[str | None]) -> bool:
    """Of a run's frequency model and its severity, by name."""
    halves = zip((config, config.get("severity") or {}), models, strict=True)
    return any(half["models"][name].get("offset") for half, name in halves if name)


def balance_as_priced(
    classes: pd.DataFrame, column: str, actual: float, config: Mapping[str, Any], models: Sequence[str | None]
) -> float:
    """The book's level under `price_at`, if it has that. A class's premium is before offsets, so with any it is NaN."""
    held = has_controls(config) and not has_offsets(config, models)
    total = (classes[column] * classes["exposure"]).sum(min_count=1)
    return float(total / config["exposure_per_year"] / actual) if held else nan


def peril_table_with_total(rows: list[dict[str, object]]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    total = table[["claims", "amount", "premium"]].sum(skipna=False).to_dict()
    for name in ("balance", "balance_as_priced"):
        total[name] = (table[name] * table["amount"]).sum(skipna=False) / total["amount"]
    return pd.concat([table, pd.DataFrame([{"peril": "all", **total}])], ignore_index=True)


def mean_premium(premiums: pd.DataFrame, column: str = "premium") -> float:
    """Over the classes that have one."""
    own = premiums.dropna(subset="premium")
    return float(own[column] @ own["exposure"] / own["exposure"].sum()) if len(own) else float("nan")


def split_by_peril_and_component(table: pd.DataFrame) -> Iterator[tuple[str, Component, pd.DataFrame]]:
    """Of a table that stacks perils or halves: how to name each, its component, and its own rows."""
    # Where a variable has one of these names, it stands further to the left.
    keys = [name for name in ("peril", "part") if name in table.columns[-3:]]
    for names, own in table.groupby(keys, sort=False) if keys else [((), table)]:
        key = dict(zip(keys, map(str, names), strict=True))
        yield (
            f"{key['peril']}: " if "peril" in key else "",
            Component(key.get("part", Component.FREQUENCY)),
            own.drop(columns=keys),
        )


def split_by_model(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each model's rows, under its name with its peril and its half."""
    for peril, component, section in split_by_peril_and_component(table):
        suffix = " (severity)" if component is Component.SEVERITY else ""
        for name, own in section.groupby("model", sort=False):
            yield f"{peril}{name}{suffix}", own
