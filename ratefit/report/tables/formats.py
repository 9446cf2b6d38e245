"""Formatting of figures and labels for the terminal and the report. A column's name decides its format."""

import math
import re
from typing import Any

from ratefit.data.columns.hints import Hint, name_hints
from ratefit.messages import escape_controls

MAX_LEVELS_SHOWN = 40  # in a table or a plot of one variable

_DECIMAL_PLACES = {
    **dict.fromkeys(("expected", "evidence", "deviance_added"), 1),
    **dict.fromkeys(("amount", "added", "excess", "credibility", "premium_index", "mean_level"), 2),
    **dict.fromkeys(("log_likelihood", "global_deviance", "aic", "sbc", "difference", "statistic"), 2),
    **dict.fromkeys(("residual_deviance", "pearson_chi2"), 2),
    **dict.fromkeys(("mean", "skewness", "excess_kurtosis"), 3),
    **dict.fromkeys(("ae", "ae_std_error", "raw_ae", "cost_ae", "cost_ae_std_error", "ae_as_priced"), 3),
    **dict.fromkeys(("balance", "balance_std_error", "raw_balance", "balance_as_priced"), 3),
    **dict.fromkeys(("cost_balance", "cost_balance_std_error"), 3),
    **dict.fromkeys(("over_old", "over_new", "ratio", "cost_ratio", "cramers_v"), 3),
    **dict.fromkeys(("gini", "gini_std_error", "gini_difference", "gini_difference_std_error"), 4),
    **dict.fromkeys(("log_score", "log_score_std_error", "joint_log_score", "joint_log_score_std_error"), 5),
    **dict.fromkeys(("poisson_deviance", "poisson_deviance_std_error"), 5),
    **dict.fromkeys(("gamma_deviance", "gamma_deviance_std_error"), 5),
    **dict.fromkeys(("log_score_difference", "log_score_difference_std_error", "share"), 6),
    **dict.fromkeys(("joint_log_score_difference", "joint_log_score_difference_std_error"), 6),
    **dict.fromkeys(("poisson_deviance_difference", "poisson_deviance_difference_std_error"), 6),
    **dict.fromkeys(("gamma_deviance_difference", "gamma_deviance_difference_std_error"), 6),
}
# Counts and totals, which need decimals only when they are small.
_COUNT_AND_TOTAL_COLUMNS = {
    *("exposure", "claims", "observed", "n", "residual_df", "df", "rank", "level", "levels", "down", "up"),
    *("records", "minimum", "median", "maximum", "cap", "cost", "expected_cost", "actual"),
    *("policies", "old_premium", "new_premium", "premium_moved", "charged", "rerated"),
    *("earned_premium", "projected_premium", "reported_losses", "projected_losses", "reported", "ultimate"),
}
_MIN_P_VALUE = 1e-4
_MIN_SCIENTIFIC = 1e12
_MIN_FLAT_PENALTY = 1e9  # a penalty weight this high has shrunk its term to nothing
_YEAR_HINTS = {Hint.YEAR, Hint.DATE, Hint.START, Hint.END, Hint.ORIGIN}
_COMPARISON_WORDS = {"==": " is ", "!=": " is not "}


def format_value(value: Any, column: str = "") -> str:
    """Return a cell's text, in the format that suits its column. None, NaN and False are blank."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bool):
        return "yes" if value else ""
    if not isinstance(value, int | float):
        return escape_controls(value)
    if is_in_year_range(value) and is_year_column(column):
        return format_year(value)
    if isinstance(value, int) or math.isinf(value):
        return f"{value:,}"
    if column.endswith("p_value") and value < _MIN_P_VALUE:
        return "<0.0001"
    if abs(value) >= _MIN_SCIENTIFIC:
        return f"{value:.4g}"
    return _format_by_column(value, column) or _format_by_size(value, column)


def is_in_year_range(value: float) -> bool:
    return 1900 < value < 2200


def is_year_column(column: str) -> bool:
    """Return whether a column's name suggests that it holds a year or a date."""
    # A peril's premium is in `premium_<peril>`, and the peril may have any name.
    return not column.startswith("premium") and bool(name_hints(column) & _YEAR_HINTS)


def format_year(year: float) -> str:
    """Return a calendar year with no separator. Only a date or a mean that falls within a year has decimals."""
    return f"{year:.2f}".removesuffix(".00")


def format_conditions(text: str) -> str:
    """Return conditions on rows with `==` and `!=` in words, as in "year is 2024"."""
    return re.sub(r"\s*(==|!=)\s*", lambda match: _COMPARISON_WORDS[match[1]], text)


def _format_by_column(value: float, column: str) -> str | None:
    """Return the text of a number in a column that has a format of its own, or else None."""
    if column in ("parameters", "effective_df"):
        return f"{value:,.0f}" if value.is_integer() else f"{value:,.1f}"
    if column.startswith("share_of_"):
        return f"{value:.2%}"
    if column == "loss_ratio":
        return f"{value:.1%}"
    if column == "pure_premium" and abs(value) >= 10:
        return f"{value:,.2f}"
    if column == "change" or column.endswith("_change"):
        return f"{round(value, 3):+z.1%}"
    if column == "penalty":
        return "flat" if value >= _MIN_FLAT_PENALTY else f"{float(f'{value:.3g}'):,g}"
    if column in _COUNT_AND_TOTAL_COLUMNS or column.startswith("after_"):
        return f"{value:,.0f}" if abs(value) >= 100 or value.is_integer() else f"{value:.3g}"
    if column in _DECIMAL_PLACES:
        places = _DECIMAL_PLACES[column]
        return f"{round(value, places):z,.{places}f}"
    return None


def _format_by_size(value: float, column: str) -> str:
    """Return a number with two decimals if it is large, three significant figures if it is small, or else four."""
    if abs(value) >= 100:
        return f"{value:,.2f}"
    if abs(value) >= 0.01 or value == 0 or column.endswith("p_value"):
        return f"{value:.4f}"
    return f"{value:#.3g}"
