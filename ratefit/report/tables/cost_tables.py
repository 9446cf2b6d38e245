"""The tables and sentences on the pure premium that the terminal, the report and the workbook share.

A `cost` table is a run's cost.csv, which reconciles the claims in the data to those that were modelled. A balance is
expected over actual, as it is stored; `with_actual_over_expected` gives the A/E that the headings name.
"""

from collections.abc import Iterator, Mapping, Sequence
from math import nan
from typing import Any, NamedTuple

import pandas as pd

from ratefit.component import Component
from ratefit.report.tables.actual_expected import with_actual_over_expected
from ratefit.report.tables.formats import format_value
from ratefit.report.tables.summaries import model_rows, score_difference_headings, score_headings
from ratefit.values import actual_over_expected

RECONCILIATION_HEADINGS = {"label": "item", "claims": "claims", "amount": "amount", "meaning": "treatment"}
PREMIUM_RELATIVITY_HEADINGS = {
    "term": "term",
    "level": "level",
    "exposure": "exposure",
    **{"frequency": "frequency", "frequency_lower": "lower", "frequency_upper": "upper"},
    **{"severity": "severity", "severity_lower": "lower", "severity_upper": "upper"},
    **{"premium": "pure premium", "premium_lower": "lower", "premium_upper": "upper"},
}
CAP_HEADINGS = {
    "cap": "cap",
    "claims": "claims above",
    "share_of_claims": "share of claims",
    "excess": "excess",
    "share_of_cost": "share of cost",
    "load": "large-loss load",
    "chosen": "selected",
}
PERIL_HEADINGS = {
    "peril": "peril",
    "model": "frequency",
    "severity": "severity",
    "claims": "claims",
    "amount": "cost",
    "large_loss_load": "large-loss load",
    "nil_claim_adjustment": "nil-claim adjustment",
    "recovery_adjustment": "recovery adjustment",
    "premium_off_balance": "off-balance",
    "premium": "mean premium",
    "ae": "A/E",
    "ae_as_priced": "A/E as priced",
}

_SEVERITY_SCORES = {"log_score": "log score", "gamma_deviance": "gamma deviance", "gini": "Gini"}
SEVERITY_SCORE_HEADINGS = score_headings(_SEVERITY_SCORES | {"ae": "A/E"})
SEVERITY_DIFFERENCE_HEADINGS = score_difference_headings(_SEVERITY_SCORES)
PREMIUM_SCORE_HEADINGS = score_headings({"cost_gini": "Gini", "cost_ae": "A/E"})
_PERIL_SCORES = {
    "peril": "peril",
    "model": "model",
    "experience": "history",
    "log_score": "log score",
    "gini": "Gini",
    "ae": "A/E",
    "ae_std_error": "s.e.",
}
PERIL_SCORE_HEADINGS = {
    "frequency": _PERIL_SCORES | {"cost_ae": "A/E of cost", "cost_ae_std_error": "s.e."},
    "severity": _PERIL_SCORES,
}

_ITEM_LABELS = {
    "in_file": "in the data",
    "unmatched": "unmatched",
    "set_aside": "set aside",
    "nil": "nil claims",
    "above_cap": "above the cap",
    "modelled": "modelled",
    "recoveries": "net recoveries",
}
_ITEM_TREATMENTS = {
    "in_file": "the sum of the amounts below",
    "unmatched": "no policy; not in the premiums",
    "set_aside": "left out; not in the premiums",
    "nil": "in the frequency, not the severity",
    "above_cap": "their excess, in the large-loss load",
    "modelled": "in the severity, up to any cap",
    "recoveries": "negative totals, in the load",
}
_FACTOR_ROUNDING = 5e-5  # half of the last decimal of a factor, as it is shown


class FittedTotals(NamedTuple):
    """The claims of the records that were fitted, nil claims included, and their uncapped cost net of recoveries."""

    claims: float
    cost: float


class LoadFactors(NamedTuple):
    """The factors whose product is a tariff's load."""

    large_loss: float  # uncapped cost / capped cost
    nil_claim: float  # claims with a cost / all claims
    recovery: float  # cost net of the claims with a negative total / cost of the others
    off_balance: float  # what rebalancing adds, so that the total premium equals the total cost

    @classmethod
    def from_load(cls, load: float, cost: pd.DataFrame, record: Mapping[str, Any]) -> "LoadFactors":
        """Return the factors of a load, from a run's cost table or, if it is developed or trended, from its record."""
        if factors := record.get("severity", {}).get("projected_load_factors"):
            large_loss, nil_claim, recovery = factors
            return cls(large_loss, nil_claim, recovery, load / (large_loss * nil_claim * recovery))
        totals = fitted_totals(cost)
        modelled = cost.set_index("item").loc["modelled"].to_dict()
        gross_cost = cost["amount"][cost["item"].isin(["above_cap", "modelled"])].sum()
        large_loss = gross_cost / modelled["amount"]
        recovery = totals.cost / gross_cost
        nil_claim = modelled["claims"] / totals.claims
        return cls(large_loss, nil_claim, recovery, load / (large_loss * nil_claim * recovery))

    def by_name(self) -> dict[str, float]:
        """Return the factors under their names, leaving out any that rounds to 1."""
        names = ("large-loss load", "nil-claim adjustment", "recovery adjustment", "off-balance factor")
        return {name: factor for name, factor in zip(names, self, strict=True) if abs(factor - 1) >= _FACTOR_ROUNDING}

    def as_product(self) -> str:
        """Return the end of a formula for the premium, such as " x large-loss load (1.0367)"."""
        return "".join(f" x {name} ({factor:.4f})" for name, factor in self.by_name().items())


def cost_reconciliation(cost: pd.DataFrame) -> pd.DataFrame:
    """Return the cost table with each item's label, and with how the item enters the premium."""
    return cost.assign(label=cost["item"].map(_ITEM_LABELS), meaning=cost["item"].map(_ITEM_TREATMENTS))


def fitted_totals(cost: pd.DataFrame) -> FittedTotals:
    claims = cost["claims"][cost["item"].isin(["nil", "modelled", "recoveries"])].sum()
    amount = cost["amount"][cost["item"].isin(["above_cap", "modelled", "recoveries"])].sum()
    return FittedTotals(float(claims), float(amount))


def describe_premium(
    frequency: str, severity: str, comparison: pd.DataFrame, cost: pd.DataFrame, record: Mapping[str, Any]
) -> str:
    """Return the pure premium's formula under two named models, and its A/E over the fitted records."""
    row = model_rows(comparison, frequency).iloc[0]
    loads = LoadFactors.from_load(row["load"], cost, record).as_product()
    actual_cost = format_value(fitted_totals(cost).cost, "amount")
    basis = ", with the control variables at their actual values" if has_controls(record["config"]) else ""
    if "projection" in record:
        basis += ", against what should have emerged so far"
    return (
        f"Pure premium = frequency ({frequency}) x severity ({severity}){loads}. Its A/E is "
        f"{actual_over_expected(row['premium_balance']):.1%} on an actual cost of {actual_cost}{basis}."
    )


def peril_row(
    name: str,
    models: tuple[str | None, str | None],
    tables: Sequence[pd.DataFrame],
    book_premiums: pd.DataFrame,
    record: Mapping[str, Any],
) -> dict[str, object]:
    """Return one peril's row of the table of perils.

    `models` names the peril's selected frequency and severity models, and `tables` has its comparison, cost and
    premiums. Its mean premium is taken over the risk classes of the whole book.
    """
    frequency, severity = models
    comparison, cost, premiums = tables
    selected = model_rows(comparison, frequency or "")
    classes = model_rows(premiums, frequency or "")
    totals = fitted_totals(cost)
    loads = LoadFactors.from_load(selected["load"].max(), cost, record)
    return {
        "peril": name,
        "model": frequency,
        "severity": severity,
        "claims": totals.claims,
        "amount": totals.cost,
        "large_loss_load": loads.large_loss,
        "nil_claim_adjustment": loads.nil_claim,
        "recovery_adjustment": loads.recovery if loads.recovery != 1 else nan,
        "premium_off_balance": loads.off_balance if abs(loads.off_balance - 1) >= _FACTOR_ROUNDING else nan,
        "premium": mean_premium(book_premiums, f"premium_{name}"),
        "balance": selected["premium_balance"].max(),
        "balance_as_priced": balance_as_priced(classes, "premium", totals.cost, record["config"], models),
    }


def peril_table_with_total(rows: list[dict[str, object]]) -> pd.DataFrame:
    """Return the table of perils with their A/E, and with a last row for all the perils together."""
    table = pd.DataFrame(rows)
    total = table[["claims", "amount", "premium"]].sum(skipna=False).to_dict()
    for column in ("balance", "balance_as_priced"):
        total[column] = (table[column] * table["amount"]).sum(skipna=False) / total["amount"]
    return with_actual_over_expected(pd.concat([table, pd.DataFrame([{"peril": "all", **total}])], ignore_index=True))


def has_controls(config: Mapping[str, Any]) -> bool:
    return any("price_at" in keys for keys in config["variables"].values())


def has_offsets(config: Mapping[str, Any], models: Sequence[str | None]) -> bool:
    """Return whether the named frequency model or the named severity model has an offset."""
    sections = (config, config.get("severity") or {})
    return any(section["models"][name].get("offset") for section, name in zip(sections, models, strict=True) if name)


def balance_as_priced(
    classes: pd.DataFrame, column: str, actual: float, config: Mapping[str, Any], models: Sequence[str | None]
) -> float:
    """Return the total of a column of rates over the actual total, with the control variables at their priced values.

    The result is NaN if there are no control variables. It is also NaN with an offset, which a class's rate leaves out,
    and with development or trend, which put the rates on another basis than the actual total.
    """
    if not has_controls(config) or has_offsets(config, models) or {"development", "trend"} & config.keys():
        return nan
    total = (classes[column] * classes["exposure"]).sum(min_count=1)
    return float(total / config["exposure_per_year"] / actual)


def mean_premium(premiums: pd.DataFrame, column: str = "premium") -> float:
    """Return the mean of a column, weighted by exposure, over the risk classes that have a premium."""
    priced = premiums.dropna(subset="premium")
    return float(priced[column] @ priced["exposure"] / priced["exposure"].sum()) if len(priced) else nan


def split_by_peril_and_component(table: pd.DataFrame) -> Iterator[tuple[str, Component, pd.DataFrame]]:
    """Yield each section of a table that stacks perils or components: a title's prefix, its component and its rows."""
    # A rating variable may have one of these names, but its column is further to the left.
    key_columns = [name for name in ("peril", "part") if name in table.columns[-3:]]
    sections = table.groupby(key_columns, sort=False) if key_columns else [((), table)]
    for values, rows in sections:
        key = dict(zip(key_columns, map(str, values), strict=True))
        prefix = f"{key['peril']}: " if "peril" in key else ""
        yield prefix, Component(key.get("part", Component.FREQUENCY)), rows.drop(columns=key_columns)


def split_by_model(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each model's rows, under a title that names the model, its peril and whether it is a severity."""
    for prefix, component, section in split_by_peril_and_component(table):
        suffix = " (severity)" if component is Component.SEVERITY else ""
        for name, rows in section.groupby("model", sort=False):
            yield f"{prefix}{name}{suffix}", rows
