"""A run's tables, rearranged and given headings for the terminal, the report and the workbook.

A mapping of headings gives the columns to show, in order, and the heading of each. Those that name an A/E are for a
table that has been through `with_actual_over_expected`.
"""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratefit import special
from ratefit.component import Component
from ratefit.errors import listed
from ratefit.report.tables.formats import format_value, format_year, is_in_year_range
from ratefit.terms.base import Curve
from ratefit.values import short_number

MIN_DRIVER_RATIO = 1.01  # A main driver's top decile has a relativity over this times that of its bottom decile.
MAX_CLASSES_SHOWN = 1000  # a longer table of risk classes is only for a program, and stays in its CSV file
CLASS_MEANS_NOTE = "A numeric variable is shown at its mean in the class, and each rate is the mean over the class."
PENALISED_TERMS_NOTE = "Smoothed and credibility-weighted factors are averaged in this table."

CONTROL_HEADINGS = {name: name for name in ("term", "level", "exposure", "claims", "relativity", "lower", "upper")}
RELATIVITY_HEADINGS = CONTROL_HEADINGS | {"fixed": "fixed", "credibility": "credibility"}
RANKING_HEADINGS = {
    "model": "model",
    "family_title": "family",
    "variance_function": "variance",
    "status": "status",
    "parameters": "parameters",
    "aic": "AIC",
    "difference": "above best",
    "sbc": "SBC",
    "dispersion": "dispersion",
}
PENALISED_TERM_HEADINGS = {
    "term": "term",
    "parameter": "parameter",
    "levels": "levels",
    "effective_df": "effective df",
    "penalty": "penalty weight",
    "level_std_dev": "s.d. of levels",
}
DESCRIPTIVE_HEADINGS = {
    name: name
    for name in (
        *("variable", "level", "records", "exposure", "claims", "frequency"),
        *("minimum", "median", "mean", "variance", "maximum"),
    )
}
TEST_HEADINGS = {name: name for name in ("model", "against", "test", "statistic", "df")} | {"p_value": "p"}
ACTUAL_EXPECTED_COLUMNS = {
    "claims": ("claims", "expected", "ratio", "lower", "upper"),
    "cost": ("cost", "expected_cost", "cost_ratio", "cost_lower", "cost_upper"),
}
SCALE_MEASURE_HEADINGS = {
    "relativities": "relativities",
    "premium_over_claims": "premium / claims",
    "rsal": "RSAL",
    "coefficient_of_variation": "coefficient of variation",
    "efficiency": "Loimaranta efficiency",
}
SCALE_DRIFT_HEADINGS = {
    "year": "year",
    "mean_level": "mean level",
    "mean_relativity": "mean relativity",
    "premium_over_claims": "premium / claims",
    "linear_premium_over_claims": "the same, linear",
}

_TEST_NAMES = {
    "likelihood_ratio": "likelihood ratio",
    "likelihood_ratio_boundary": "likelihood ratio, boundary",
    "likelihood_ratio_conservative": "likelihood ratio, conservative",
    "robust_likelihood_ratio": "likelihood ratio, robust",
    "robust_wald": "Wald, robust",
    "f": "F",
    "vuong": "Vuong, adjusted for size",
}
_FREQUENCY_SCORES = {"log_score": "log score", "poisson_deviance": "Poisson deviance", "gini": "Gini"}
_SLOPE_POINTS = 41  # odd, so that one point is the middle of the range
_INDEX_ROUNDING = 0.005  # half of the last decimal of a bonus-malus index, as it is shown


def score_headings(scores: Mapping[str, str]) -> dict[str, str]:
    """Return the headings of a table of out-of-sample scores, in which each score has its standard error after it."""
    headings = {"model": "model", "experience": "history"}
    for column, heading in scores.items():
        headings |= {column: heading, f"{column}_std_error": "s.e."}
    return headings


def score_difference_headings(scores: Mapping[str, str]) -> dict[str, str]:
    """Return the headings of the paired differences of some scores from those of the best model."""
    return score_headings({f"{column}_difference": heading for column, heading in scores.items()})


VALIDATION_HEADINGS = score_headings(_FREQUENCY_SCORES | {"ae": "A/E"})
SCORE_DIFFERENCE_HEADINGS = score_difference_headings(_FREQUENCY_SCORES)
JOINT_SCORE_HEADINGS = score_headings(
    {"joint_log_score": "joint log score", "joint_log_score_difference": "from the best"}
)


class BonusMalusGrid(NamedTuple):
    """The bonus-malus table of one risk class."""

    risk_class: str  # its levels, in words
    premium: float  # a priori
    rows: pd.DataFrame  # as in bonus_malus.csv
    indices: pd.DataFrame  # formatted, with years down and claims across


def model_rows(table: pd.DataFrame, model: str) -> pd.DataFrame:
    return table[table["model"] == model]


def penalised_term_rows(terms: pd.DataFrame, model: str) -> pd.DataFrame:
    return model_rows(terms, model).dropna(subset="penalty")


def abridge_relativities(relativities: pd.DataFrame) -> pd.DataFrame:
    """Return the relativities with each penalised term cut to its lowest, its highest and its largest by exposure."""
    by_term = relativities.sort_values("exposure", ascending=False, kind="stable").groupby("term")
    is_lowest = by_term["relativity"].rank(method="first", ascending=True) == 1
    is_highest = by_term["relativity"].rank(method="first", ascending=False) == 1
    is_shown = is_lowest | is_highest | (by_term.cumcount() == 0)
    is_unpenalised = relativities["credibility"].isna()
    return relativities[is_shown.sort_index() | is_unpenalised]


def actual_expected_headings(comparison: pd.DataFrame) -> dict[str, str]:
    """Return the headings of a ranking's A/E, with that before the off-balance factor if any model has one."""
    if (comparison["rebalance_factor"] != 1).any():
        return {"ae": "A/E", "raw_ae": "A/E before off-balance"}
    return {"ae": "A/E"}


def with_test_names(tests: pd.DataFrame) -> pd.DataFrame:
    return tests.assign(test=tests["test"].replace(_TEST_NAMES))


def tests_for_display(tests: pd.DataFrame, comparison: pd.DataFrame) -> pd.DataFrame:
    """Return the tests under their full names, with Vuong's statistic adjusted for the number of parameters."""
    if "adjusted_statistic" not in tests:
        tests = _with_adjusted_vuong(tests, comparison)
    is_vuong = tests["test"] == "vuong"
    adjusted = {name: tests[name].mask(is_vuong, tests[f"adjusted_{name}"]) for name in ("statistic", "p_value")}
    return with_test_names(tests.assign(**adjusted))


def _with_adjusted_vuong(tests: pd.DataFrame, comparison: pd.DataFrame) -> pd.DataFrame:
    """Add the columns that a run of format 1 lacks: the statistic times the difference in AIC over that in deviance."""
    criteria = comparison.set_index("model")[["aic", "global_deviance"]]
    differences = criteria.loc[tests["model"]].to_numpy() - criteria.loc[tests["against"]].to_numpy()
    aic, deviance = differences.T
    adjusted = tests["statistic"] * aic / np.where(deviance == 0, np.nan, deviance)
    return tests.assign(adjusted_statistic=adjusted, adjusted_p_value=2 * special.ndtr(-adjusted.abs()))


def notes_on_tests(tests: pd.DataFrame) -> list[str]:
    """Return notes on how to read the tests, and on any that is approximate or has no p-value."""
    is_vuong = tests["test"] == "vuong"
    notes = []
    if not is_vuong.all():
        notes.append("Between nested models, a small p-value favours the larger model, which is on the left.")
    if is_vuong.any():
        notes.append("Vuong's statistic favours the model on the left if it is positive, and the other if negative.")
    if "note" in tests:
        for note, rows in tests.groupby("note", sort=False):
            if note:
                pairs = list(rows["model"] + " against " + rows["against"])
                notes.append(f"The following applies to {listed(pairs, 4)}. {note!s}")
    return notes


def joint_scores(validation: pd.DataFrame) -> pd.DataFrame | None:
    """Return the scores with the best joint log score first, or None if no model links the rows of a policy."""
    joint = validation.get("joint_log_score", validation["log_score"])
    if np.allclose(joint, validation["log_score"], rtol=0, atol=1e-9):
        return None
    return validation.sort_values("joint_log_score", ascending=False, kind="stable")


def describe_control_effect(
    controls: pd.DataFrame, component: str = Component.FREQUENCY, priced_at: Mapping[str, Any] | None = None
) -> str:
    """Return a sentence on how pricing the control variables at fixed values changes a component's overall level.

    `controls` has one model's rows of controls.csv, of which the last is the whole book. `priced_at` gives the fixed
    values, if the sentence is to name them.
    """
    change = 1 / controls["relativity"].iloc[-1] - 1
    pricing = "Pricing the control variables at fixed values"
    if priced_at:
        pricing = f"Pricing at {describe_priced_values(priced_at)}"
    direction = "raises" if change >= 0 else "lowers"
    subject = "severity" if component == Component.SEVERITY else "claim frequency"
    return f"{pricing} {direction} the {subject} by {abs(change):.1%} from its average in the fitted data."


def describe_priced_values(priced_at: Mapping[str, Any]) -> str:
    """Return the control variables with the values at which they are priced, as in "year 2024, channel direct"."""
    return ", ".join(f"{name} {format_setting(value)}" for name, value in priced_at.items())


def format_setting(value: object) -> str:
    """Return a value from the config in full, without a separator or trailing zeros."""
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def format_level(level: str | float) -> str:
    """Return the text of a factor's level, or of a numeric variable's value."""
    if not isinstance(level, float) or not np.isfinite(level):
        return format_value(level)
    # A date is held as a year with decimals.
    return format_year(level) if is_in_year_range(level) else short_number(level)


def has_experience_rating(bonus_malus: pd.DataFrame) -> bool:
    """Return False if a model's bonus-malus indices are known and are all 100, as they are under a Poisson."""
    indices = bonus_malus["premium_index"].dropna()
    return bool(indices.empty or ((indices - 100).abs() >= _INDEX_ROUNDING).any())


def bonus_malus_grids(bonus_malus: pd.DataFrame, max_classes: int) -> list[BonusMalusGrid]:
    """Return a grid for each of the first risk classes in one model's bonus-malus table."""
    class_starts = [*np.flatnonzero(bonus_malus["years"] == 0), len(bonus_malus)]
    variables = bonus_malus.loc[:, :"years"].columns[1:-1]
    grids = []
    for start, end in list(itertools.pairwise(class_starts))[:max_classes]:
        rows = bonus_malus.iloc[start:end]
        levels = {variable: format_level(rows[variable].tolist()[0]) for variable in variables}
        risk_class = ", ".join(f"{variable} {level}" for variable, level in levels.items() if level)
        indices = rows.pivot(index="years", columns="claims", values="premium_index")
        indices = indices.map(lambda index: format_value(float(index), "premium_index"))
        indices = indices.rename(columns=str).reset_index()
        grids.append(BonusMalusGrid(risk_class or "all policies", float(rows["premium"].iloc[0]), rows, indices))
    return grids


def claim_count_table(counts: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the observed records with each claim count beside those that each model expects, and the headings."""
    models = list(counts["model"].unique())
    first_rows = model_rows(counts, models[0])
    labels = [
        f"{claims}+" if is_tail else str(claims)
        for claims, is_tail in zip(first_rows["claims"], first_rows["or_more"], strict=True)
    ]
    columns = {"claims": labels, "observed": first_rows["observed"].to_numpy()}
    for number, model in enumerate(models):
        expected = model_rows(counts, model)["expected"].tolist()
        columns[str(number)] = [format_value(records, "expected") for records in expected]
    return pd.DataFrame(columns), dict(zip(columns, ["claims", "observed", *models], strict=True))


def describe_transition_rules(measures: pd.DataFrame) -> str:
    """Return the transition rules of a bonus-malus scale in words, from its rows of scale_measures.csv."""
    levels, down, up = (int(measures[name].iloc[0]) for name in ("levels", "down", "up"))
    rise = "to the top" if up == levels - 1 else f"up {up}"
    return f"{levels} levels, down {down} for a claim-free year, {rise} for a claim"


def scale_level_headings(levels: pd.DataFrame) -> dict[str, str]:
    """Return the headings of a bonus-malus scale's levels, with a column for each of its transition rules."""
    headings = {"level": "level", "share": "long-run share", "relativity": "Norberg", "linear_relativity": "linear"}
    return headings | {name: name.replace("_", " ") for name in levels.columns if name.startswith("after_")}


def slope_line(row: pd.DataFrame, curve: Curve, is_multiplicative: bool) -> pd.DataFrame:
    """Return a slope's relativities and limits at points across its fitted range, relative to the middle point.

    `row` is the slope's one row of the rate table, which has its effect per unit of the variable or of its log.
    """
    middle = _SLOPE_POINTS // 2
    if curve.is_logarithmic:
        values = np.geomspace(curve.low, curve.high, _SLOPE_POINTS)
        units = np.log(values) - np.log(values[middle])
    else:
        values = np.linspace(curve.low, curve.high, _SLOPE_POINTS)
        units = values - values[middle]
    per_unit = row[["relativity", "lower", "upper"]].to_numpy(float)[0, :, None]
    with np.errstate(all="ignore"):
        relativity, *limits = per_unit**units if is_multiplicative else per_unit * units
    # The two limits cross at the middle point.
    lower, upper = np.min(limits, 0), np.max(limits, 0)
    return pd.DataFrame({"level": values, "relativity": relativity, "lower": lower, "upper": upper})
