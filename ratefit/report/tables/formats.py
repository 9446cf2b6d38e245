"""Figures and labels as people read them, in the terminal and in the report."""

import math
from typing import Any

from ratefit.messages import escape_controls

MAX_LEVELS_SHOWN = 40  # that a table or a picture of one variable shows

_PLACES = {
    **dict.fromkeys(("log_likelihood", "global_deviance", "aic", "sbc", "difference", "statistic"), 2),
    **dict.fromkeys(("residual_deviance", "pearson_chi2", "premium_index", "mean_level"), 2),
    **dict.fromkeys(("balance", "balance_std_error", "mean", "skewness", "excess_kurtosis"), 3),
    **dict.fromkeys(("gini", "gini_std_error", "gini_difference", "gini_difference_std_error"), 4),
    **dict.fromkeys(("log_score", "poisson_deviance", "log_score_std_error", "poisson_deviance_std_error"), 5),
    **dict.fromkeys(("log_score_difference", "log_score_difference_std_error", "share"), 6),
    **dict.fromkeys(("poisson_deviance_difference", "poisson_deviance_difference_std_error"), 6),
    **dict.fromkeys(("joint_log_score", "joint_log_score_std_error"), 5),
    **dict.fromkeys(("joint_log_score_difference", "joint_log_score_difference_std_error"), 6),
    **dict.fromkeys(("gamma_deviance", "gamma_deviance_std_error"), 5),
    **dict.fromkeys(("gamma_deviance_difference", "gamma_deviance_difference_std_error"), 6),
    **dict.fromkeys(("cost_balance", "cost_balance_std_error"), 3),
    **dict.fromkeys(("amount", "excess"), 2),
    **dict.fromkeys(("raw_balance", "balance_as_priced", "over_old", "over_new", "ratio", "cost_ratio"), 3),
    "expected": 1,
    "evidence": 1,
    "credibility": 2,
}
_TOTALS = {"exposure", "claims", "observed", "n", "residual_df", "df", "rank", "level", "levels", "down", "up"}
_TOTALS |= {"records", "minimum", "median", "maximum", "cap", "cost", "expected_cost", "actual"}
_TOTALS |= {"policies", "old_premium", "new_premium"}


def format_value(value: Any, column: str = "") -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bool):
        return "yes" if value else ""
    if not isinstance(value, int | float):
        return escape_controls(value)
    if isinstance(value, int) or math.isinf(value):
        return f"{value:,}"
    if column.endswith("p_value") and value < 1e-4:
        return "<0.0001"
    if abs(value) >= 1e12:
        return f"{value:.4g}"
    if column in ("parameters", "effective_df"):
        return f"{value:,.{0 if value.is_integer() else 1}f}"
    if column.startswith("share_of_"):
        return f"{value:.2%}"
    if column == "change":
        return f"{round(value, 3) + 0.0:+.1%}"
    if column == "penalty":
        return "flat" if value >= 1e9 else f"{float(f'{value:.3g}'):,g}"
    if column in _TOTALS or column.startswith("after_"):
        return f"{value:,.0f}" if abs(value) >= 100 or value.is_integer() else f"{value:.3g}"
    if column in _PLACES:
        return f"{round(value, _PLACES[column]) + 0.0:,.{_PLACES[column]}f}"
    if abs(value) >= 100:
        return f"{value:,.2f}"
    return f"{value:.4f}" if abs(value) >= 0.01 or column.endswith("p_value") or not value else f"{value:#.3g}"
