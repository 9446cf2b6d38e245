"""Tables rearranged and headed for reading: what the terminal, the report and the workbook have in common."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit import special
from ratefit.errors import listed
from ratefit.report.tables.formats import format_value
from ratefit.terms.base import Curve
from ratefit.values import short_number

RELATIVITY_HEADINGS = {
    name: name for name in ("term", "level", "exposure", "claims", "relativity", "lower", "upper", "fixed")
}
CONTROL_HEADINGS = {name: name for name in RELATIVITY_HEADINGS if name != "fixed"}
RELATIVITY_HEADINGS |= {"credibility": "credibility"}
RANKING_HEADINGS = {"model": "Model", "variance_function": "Variance", "status": "Status", "parameters": "Parameters"}
RANKING_HEADINGS |= {"aic": "AIC", "difference": "above best", "sbc": "SBC", "dispersion": "dispersion"}
PENALISED_TERM_HEADINGS = {
    "term": "term",
    "parameter": "in the",
    "levels": "levels",
    "effective_df": "effective df",
    "penalty": "penalty",
}
PENALISED_TERM_HEADINGS |= {"level_std_dev": "s.d. of levels"}
DESCRIPTIVE_HEADINGS = {name: name for name in ("variable", "level", "records", "exposure", "claims", "frequency")}
DESCRIPTIVE_HEADINGS |= {
    "minimum": "least",
    "median": "median",
    "mean": "mean",
    "variance": "variance",
    "maximum": "most",
}
MAX_CLASSES_SHOWN = 1000  # past which a table of classes is only for a program, and stays in its CSV file
CLASS_MEANS_NOTE = "A slope shows its mean in the class, and a premium is the mean over the class's records."
PENALISED_TERMS_NOTE = "Terms that learn their shape form no classes: a premium is the mean over the class's records."
TEST_HEADINGS = {
    "model": "model",
    "against": "against",
    "test": "test",
    "statistic": "statistic",
    "df": "df",
    "p_value": "p",
}
ACTUAL_EXPECTED_COLUMNS = {
    "claims": ("claims", "expected", "ratio", "lower", "upper"),
    "cost": ("cost", "expected_cost", "cost_ratio", "cost_lower", "cost_upper"),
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
_SCORES = {"log_score": "log score", "poisson_deviance": "Poisson deviance", "gini": "Gini"}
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


def score_headings(headings: dict[str, str]) -> dict[str, str]:
    pairs = (pair for name, title in headings.items() for pair in ((name, title), (f"{name}_std_error", "s.e.")))
    return {"model": "model", "experience": "history", **dict(pairs)}


VALIDATION_HEADINGS = score_headings(_SCORES | {"balance": "balance"})
SCORE_DIFFERENCE_HEADINGS = score_headings({f"{name}_difference": title for name, title in _SCORES.items()})
JOINT_SCORE_HEADINGS = score_headings(
    {"joint_log_score": "joint log score", "joint_log_score_difference": "from the best"}
)


class BonusMalusGrid(NamedTuple):
    risk_class: str
    premium: float
    rows: pd.DataFrame
    indices: pd.DataFrame  # years down, claims across


def model_rows(table: pd.DataFrame, model: str) -> pd.DataFrame:
    return table[table["model"] == model]


def penalised_term_rows(terms: pd.DataFrame, model: str) -> pd.DataFrame:
    return model_rows(terms, model).dropna(subset="penalty")


def abridge_relativities(relativities: pd.DataFrame) -> pd.DataFrame:
    """With each penalised table cut to its busiest row, and those with its least and greatest relativity."""
    by_term = relativities.sort_values("exposure", ascending=False, kind="stable").groupby("term")
    ranks = [by_term["relativity"].rank(method="first", ascending=way) for way in (True, False)]
    marked = (ranks[0] == 1) | (ranks[1] == 1) | (by_term.cumcount() == 0)
    return relativities[marked.sort_index() | relativities["credibility"].isna()]


def with_test_names(tests: pd.DataFrame) -> pd.DataFrame:
    return tests.assign(test=tests["test"].replace(_TEST_NAMES))


def tests_for_display(tests: pd.DataFrame, comparison: pd.DataFrame) -> pd.DataFrame:
    """With Vuong's statistic as adjusted for size."""
    if "adjusted_statistic" not in tests:  # a run of format 1
        figures = comparison.set_index("model")[["aic", "global_deviance"]]
        aic, deviance = (figures.loc[tests["model"]].to_numpy() - figures.loc[tests["against"]].to_numpy()).T
        adjusted = tests["statistic"] * aic / np.where(deviance == 0, np.nan, deviance)
        tests = tests.assign(adjusted_statistic=adjusted, adjusted_p_value=2 * special.ndtr(-adjusted.abs()))
    own = {n: tests[n].mask(tests["test"] == "vuong", tests[f"adjusted_{n}"]) for n in ("statistic", "p_value")}
    return with_test_names(tests.assign(**own))


def notes_on_tests(tests: pd.DataFrame) -> list[str]:
    """How to read the tests, and why any has no p-value."""
    vuong = tests["test"] == "vuong"
    notes = ["Between nested models, a small p favours the larger, which is on the left."] * (not vuong.all())
    notes += ["Vuong's statistic favours the model on the left if it is positive, and the other if negative."] * bool(
        vuong.any()
    )
    for note, rows in tests.groupby("note", sort=False) if "note" in tests else ():
        notes += [f"{listed(list(rows['model'] + ' against ' + rows['against']), 4)}. {note}"] * bool(note)
    return notes


def describe_control_effect(controls: pd.DataFrame, what: str = "tariff") -> str:
    """From one model's rows of controls.csv, the last of which is the whole book."""
    change = 1 / controls["relativity"].iloc[-1] - 1
    side = "above" if change >= 0 else "below"
    return f"With its controls held, the {what} is {abs(change):.1%} {side} the level of the book as it was fitted."


def format_level(level: str | float) -> str:
    """A factor's level, or where a slope stands."""
    if isinstance(level, float) and 1900 < level < 2200 and level % 1:  # a date, as a year with decimals
        return f"{level:.2f}"
    return short_number(level) if isinstance(level, float) and np.isfinite(level) else format_value(level)


def has_experience_rating(table: pd.DataFrame) -> bool:
    """Whether any of a model's bonus-malus indices differs from 100, as under a Poisson none does."""
    known = table["premium_index"].dropna()
    return bool(known.empty or ((known - 100).abs() >= 0.005).any())


def bonus_malus_grids(table: pd.DataFrame, most: int) -> list[BonusMalusGrid]:
    """The first classes of one model's table."""
    starts, grids = [*np.flatnonzero(table["years"] == 0), len(table)], []
    for start, end in list(itertools.pairwise(starts))[:most]:
        rows = table.iloc[start:end]
        levels = {name: format_level(rows[name].tolist()[0]) for name in table.loc[:, :"years"].columns[1:-1]}
        name = ", ".join(f"{variable} {level}" for variable, level in levels.items() if level) or "all policies"
        wide = rows.pivot(index="years", columns="claims", values="premium_index")
        indices = wide.map(lambda value: format_value(float(value), "premium_index")).rename(columns=str).reset_index()
        grids.append(BonusMalusGrid(name, float(rows["premium"].iloc[0]), rows, indices))
    return grids


def claim_count_table(table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """One row for each claim count, and the headings."""
    models = list(table["model"].unique())
    first = model_rows(table, models[0])
    labels = [f"{claims}{'+' * more}" for claims, more in zip(first["claims"], first["or_more"], strict=True)]
    wide = {"claims": labels, "observed": first["observed"].to_numpy()}
    for number, model in enumerate(models):
        wide[str(number)] = [format_value(value, "expected") for value in model_rows(table, model)["expected"].tolist()]
    return pd.DataFrame(wide), dict(zip(wide, ["claims", "observed", *models], strict=True))


def describe_transition_rules(measures: pd.DataFrame) -> str:
    levels, down, up = (int(measures[name].iloc[0]) for name in ("levels", "down", "up"))
    rise = "to the top" if up == levels - 1 else f"up {up}"
    return f"{levels} levels, down {down} for a claim-free year, {rise} for a claim"


def scale_level_headings(levels: pd.DataFrame) -> dict[str, str]:
    columns = {"level": "level", "share": "long-run share", "relativity": "Norberg", "linear_relativity": "linear"}
    rules = [name for name in levels.columns if name.startswith("after_")]
    return columns | {name: name.replace("_", " ") for name in rules}


def slope_line(row: pd.DataFrame, curve: Curve, multiplicative: bool) -> pd.DataFrame:
    """A straight slope's relativity per unit, drawn out over the fitted range against its middle."""
    values = (np.geomspace if curve.is_logarithmic else np.linspace)(curve.low, curve.high, 41)
    units = np.log(values) - np.log(values[20]) if curve.is_logarithmic else values - values[20]
    per_unit = row[["relativity", "lower", "upper"]].to_numpy(float)[0, :, None]
    with np.errstate(all="ignore"):
        middle, *bounds = per_unit**units if multiplicative else per_unit * units
    return pd.DataFrame({"level": values, "relativity": middle, "lower": np.min(bounds, 0), "upper": np.max(bounds, 0)})


def actual_expected_headings(comparison: pd.DataFrame) -> dict[str, str]:
    """The fit's own is shown too where rebalancing has hidden it."""
    hidden = (comparison["rebalance_factor"] != 1).any()
    return {"balance": "balance"} | ({"raw_balance": "raw balance"} if hidden else {})


def joint_scores(validation: pd.DataFrame) -> pd.DataFrame | None:
    """Best first; None unless some model ties a policy's rows together."""
    joint = validation.get("joint_log_score", validation["log_score"])
    if np.allclose(joint, validation["log_score"], rtol=0, atol=1e-9):
        return None
    return validation.sort_values("joint_log_score", ascending=False, kind="stable")
