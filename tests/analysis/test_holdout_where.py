"""Holding out rows by a condition is fitting the other rows and scoring a file of these."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import ratefit
from tests.cost.book import simulate, with_files
from tests.support import cli, fit, fit_frame, motor, refused, saved, simulated, table_of

pytestmark = pytest.mark.usefixtures("no_table_layout")

BOOK = motor().assign(year=lambda rows: 2021 + rows.index % 3)


def assert_same_scores(scores, expected):
    figures = expected.select_dtypes("number").columns
    assert scores[["model", "experience"]].values.tolist() == expected[["model", "experience"]].values.tolist()
    assert scores[figures].to_numpy() == pytest.approx(expected[figures].to_numpy(), rel=2e-5, abs=1e-7, nan_ok=True)


@pytest.mark.parametrize("control", [None, "price_at", "unseen"])
def test_a_later_year_against_statsmodels(control):
    variables = {"year": {"type": "factor", control: 2023}} if control else {}
    fit(BOOK, exposure="exposure", mean=["use", "age", *variables], variables=variables)
    output = cli("validate", "--holdout-where", "year >= 2023")
    before, later = BOOK.query("year != 2023"), BOOK.query("year == 2023")
    formula = "claims ~ use + age + C(year)" if control else "claims ~ use + age"
    peer = smf.glm(formula, before, family=sm.families.Poisson(), exposure=before["exposure"]).fit()
    expected = peer.predict(later.assign(year=2022), exposure=later["exposure"])
    row = saved("validation").iloc[0]
    assert (row["scheme"], row["n"]) == ("hold-out where year >= 2023", 500)
    assert row["balance"] == pytest.approx(expected.sum() / later["claims"].sum())
    assert row["log_score"] == pytest.approx(stats.poisson.logpmf(later["claims"], expected).mean())
    assert ('are scored at "2022"' in output.err) == bool(control)


def test_both_components_estimate_their_smooths_from_the_other_rows_alone():
    policies, claims = simulate()
    policies["since"] = pd.date_range("2020-01-01", periods=len(policies)).strftime("%d/%m/%Y")
    keys = {"mean": ["use", "age"], "variables": {"age": {"smooth": True}}, "rebalance": True}
    keys["severity"] = {"mean": ["power", "age"], "cap": 5000}
    later = (policies.index >= 1827) & (policies["glass"] == "yes")
    run = ratefit.fit(with_files(policies, claims, **keys))
    scores = run.validate(holdout_where=["since >= 2025-01-01", "glass == yes"])
    earlier_run = ratefit.fit(with_files(policies[~later], claims, **keys, on_unmatched="drop"))
    assert scores["part"].tolist() == ["frequency", "severity"]
    assert_same_scores(scores, earlier_run.validate(holdout=policies[later]))


def test_a_panel_is_also_rated_on_its_earlier_rows():
    panel = simulated("panel").assign(period=lambda rows: rows.groupby("policy").cumcount())
    keys = {"policy": "policy", "family": ["poisson", "nbi"], "mean": ["region"]}
    last = panel["period"].max()
    scores = fit_frame(panel, **keys).validate(holdout_where=f"period == {last}")
    assert scores["experience"].sum() == 1
    earlier_run = fit_frame(panel.query("period < @last"), **keys)
    assert_same_scores(scores, earlier_run.validate(holdout=panel.query("period == @last")))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["year > 2030"], ["selects none of the 1,500 rows"]),
        (["year > 2000"], ["selects every one of the 1,500 rows"]),
        (["yaer == 2023"], ['no column "yaer"', 'Did you mean "year"']),
        (["year 2023"], ["--holdout-where", "is not a condition"]),
        (["use > 3"], ["line 2", "is not a number"]),
        (["region == East"], ['there is no rate for region "East"', "price_at"]),
        (["year == 2023", "--folds", 3], ["Give one of"]),
    ],
)
def test_a_condition_that_cannot_be_used_is_refused(arguments, words):
    fit(BOOK, exposure="exposure", mean=["region"])
    refused("validate", "--holdout-where", *arguments, words=words)


def test_no_claims_are_left_to_fit():
    fit({"claims": np.repeat([0, 1], 10), "year": np.repeat([1, 2], 10)})
    refused("validate", "--holdout-where", "year == 2", words=["no claims left to fit"])


@pytest.mark.parametrize(
    ("condition", "experience_rows"),
    [("year == 2022", 0), ("year < 2022", 0), ("year >= 2022", 1), ("year in [2022, 2023]", 1)],
)
def test_later_rows_are_not_used_as_history(condition, experience_rows):
    panel = simulated("panel").assign(year=lambda rows: 2021 + rows.groupby("policy").cumcount().clip(upper=2))
    scores = fit_frame(panel, policy="policy", family="nbi").validate(holdout_where=condition)
    assert scores["experience"].sum() == experience_rows


def test_a_held_out_period_is_scored_at_the_latest_by_its_year():
    rows = pd.DataFrame({"half": ["H2 2023", "H1 2024", "H2 2024"] * 20, "claims": [1, 2, 4] * 20})
    run = fit_frame(rows, family="poisson", mean=["half"], variables={"half": {"price_at": "H2 2024"}})
    assert run.validate(holdout_where='half == "H2 2024"')["balance"].item() == pytest.approx(2 / 4)


def test_a_held_out_level_under_credibility_takes_the_rate_of_unseen():
    rows = pd.DataFrame({"make": ["a", "b", "c", "new"] * 200, "claims": [1, 2, 6, 6] * 200})
    run = fit_frame(rows, family="poisson", mean=["make"], variables={"make": {"credibility": True, "unseen": "c"}})
    assert run.validate(holdout_where="make == new")["balance"].item() == pytest.approx(1, abs=0.01)


def test_the_latest_month_is_found_by_its_name():
    rows = pd.DataFrame({"month": ["Oct 2023", "Nov 2023", "Dec 2023", "Jan 2024"] * 50, "claims": [1, 2, 3, 4] * 50})
    fit(rows, mean=["month"], variables={"month": {"price_at": "Jan 2024"}})
    assert table_of("validate", "--holdout-where", "month == Jan 2024")["balance"].item() == pytest.approx(3 / 4)


def test_a_hold_out_without_claims_says_why_the_severity_is_not_scored():
    rows = {"year": [2023, 2023, 2024] * 50, "claims": [1, 1, 0] * 50, "paid": [100, 300, 0] * 50}
    fit(rows, amount="paid")
    assert "no held-out claim has a cost" in cli("validate", "--holdout-where", "year == 2024", code=1).err
