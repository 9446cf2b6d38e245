"""The tables of development, trend and adjustments that the terminal, the report and the workbook share."""

import pandas as pd

from ratefit.rate_level.development.triangle import CAPPED_COST, CLAIMS, COST, MEASURE_NAMES, NOT_NIL

MEASURE_TITLES = {measure: MEASURE_NAMES[measure] for measure in (COST, CAPPED_COST, CLAIMS, NOT_NIL)}  # as shown
STEP_TITLES = {
    "reported": "Reported cost",
    "development": "Development",
    "frequency_trend": "Frequency trend",
    "severity_trend": "Severity trend",
    "model": "Model",
    "premium": "Pure premium",
    "claims_handling": "Claims handling",
    "fixed": "Fixed expenses",
    "variable": "Variable expenses",
    "profit": "Profit",
    "minimum": "Minimum premium",
    "round": "Rounding",
    "gross_premium": "Gross premium",
}
STEP_HEADINGS = {
    "title": "step",
    "added": "added",
    "factor": "factor",
    "pure_premium": "per policy-year",
    "cost": "total",
}
TREND_HEADINGS = {
    "measure": "measure",
    "rate_change": "estimate",
    "lower_change": "lower",
    "upper_change": "upper",
    "selected_change": "used",
}
_SUBTOTALS = ("reported", "premium", "gross_premium")
_SETTLED_FACTOR = 0.0005  # A factor to ultimate this near to 1 is shown as 1.000.


def adjustment_steps(adjustments: pd.DataFrame) -> pd.DataFrame:
    """Return the steps that change anything, with their titles and with what each adds per policy-year."""
    steps = adjustments.assign(
        title=adjustments["step"].map(STEP_TITLES),
        is_subtotal=adjustments["step"].isin(_SUBTOTALS),
        pure_premium=adjustments["per_policy_year"],
        cost=adjustments["total"],
    )
    steps["added"] = steps["per_policy_year"].diff().where(~steps["is_subtotal"])
    return steps[steps["is_subtotal"] | (steps["amount"].abs() > 1e-7 * steps["total"].abs())]


def trend_rates(trend: pd.DataFrame) -> pd.DataFrame:
    """Return the trends under column names that are shown as percentages."""
    return trend.rename(columns={name: f"{name}_change" for name in ("rate", "lower", "upper", "selected")})


def factors_by_age(development: pd.DataFrame) -> pd.DataFrame:
    """Return each peril's factors to ultimate by age, with a column for each measure, until they have settled."""
    factors = development.pivot_table("to_ultimate", ["peril", "age"], "measure", sort=False)
    factors = factors[[measure for measure in MEASURE_TITLES if measure in factors and measure != "not_nil"]]
    is_unsettled = ((factors - 1).abs() > _SETTLED_FACTOR).any(axis=1) | (factors.groupby("peril").cumcount() == 0)
    return factors[is_unsettled].rename(columns=MEASURE_TITLES).reset_index()


def triangle_grid(triangles: pd.DataFrame, measure: str) -> pd.DataFrame:
    """Return one measure's triangle with a row for each accident year and a column for each age."""
    return triangles[triangles["measure"] == measure].pivot(index="year", columns="age", values="value")
