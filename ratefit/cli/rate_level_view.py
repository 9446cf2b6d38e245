"""Print what `fit` shows of the rate level: the development, the trends, and the steps to the gross premium."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pandas as pd

from ratefit.cli.terminal import Terminal
from ratefit.report.tables import rate_level_tables
from ratefit.report.tables.formats import format_value

if TYPE_CHECKING:
    from ratefit import Run

_MAX_FACTOR_ROWS = 24


def show_rate_level(terminal: Terminal, run: "Run") -> None:
    """Print those tables of the rate level that the run has."""
    names = run.record["rate_level_tables"]
    peril_heading = {"peril": "peril"} if run.perils else {}
    if "development" in names and len(run.development):
        factors = rate_level_tables.factors_by_age(run.development)
        measures = factors.columns[2:]
        factors = factors.rename(columns={name: f"{name} factor" for name in measures})
        factors["age"] = factors["age"].map("{:.4g}".format)
        headings = peril_heading | {"age": "age in months"} | {f"{name} factor": name for name in measures}
        terminal.print_table("Factors to ultimate", factors, headings, max_rows=_MAX_FACTOR_ROWS)
    if "trend" in names:
        trends = rate_level_tables.trend_rates(run.trend)
        title = "Trends a year, at a constant mix of business, with 95% intervals"
        terminal.print_table(title, trends, peril_heading | rate_level_tables.TREND_HEADINGS, max_rows=None)
    if len(steps := _book_steps(run)):
        title = "From the reported cost to the premium"
        terminal.print_table(title, rate_level_tables.adjustment_steps(steps), rate_level_tables.STEP_HEADINGS)


def describe_rate_level(run: "Run") -> Iterator[str]:
    """Yield a sentence on what the premium is the cost of, and one on the gross premium."""
    dates = {date for peril in (run, *run.perils.values()) if (date := peril.record.get("average_loss_date"))}
    if dates and "trend" in run.record["config"]:
        yield f"The rates are for losses on {' or '.join(sorted(dates))}, the average date under the new rates."
    steps = _book_steps(run)
    if len(steps) and steps["step"].iloc[-1] == "gross_premium":
        yield f"The gross premium averages {format_value(float(steps['per_policy_year'].iloc[-1]))} a policy-year."


def _book_steps(run: "Run") -> pd.DataFrame:
    """Return the whole book's rows of the adjustments, of which there may be none."""
    if "adjustments" not in run.record.get("rate_level_tables", ()):
        return pd.DataFrame()
    steps = run.adjustments
    return steps[steps["peril"] == ""]
