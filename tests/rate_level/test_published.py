"""Werner and Modlin (2016), Basic Ratemaking, and Mack (1993). The book rounds each cell, which sets the tolerances."""

import numpy as np
import pandas as pd
import pytest

import ratefit
from tests.rate_level.books import yearly_config, yearly_totals
from tests.support import CONFIGS, reference

FACTOR, CHANGE = 2e-4, 1e-3


def published(name):
    return reference(f"indication/{name}")


def figures(appendix):
    rows = published("indications").query("appendix == @appendix and item != 'effective'")
    return rows.set_index("item")["printed"].astype(float).to_dict()


def rate_changes(case):
    return published("rate_changes").query("case == @case").set_index("effective")["change"].to_dict()


def test_appendix_a_comes_from_the_shipped_config():
    exhibit = ratefit.indicate(CONFIGS / "werner_modlin.yaml")
    years, printed, book = exhibit.iloc[:-1], published("a_years"), figures("A")
    for column, name in {
        "on_level_factor": "on_level",
        "premium_trend_factor": "premium_trend",
        "development_factor": "development",
        "loss_trend_factor": "loss_trend",
    }.items():
        assert list(years[column]) == pytest.approx(list(printed[f"printed_{name}"]), abs=FACTOR)
    assert list(100 * years["loss_ratio"]) == pytest.approx(list(printed["printed_loss_ratio_pct"]), abs=0.06)
    assert exhibit["projected_premium"].iloc[-1] == pytest.approx(book["projected_premium"], rel=FACTOR)
    assert exhibit.summary["loss_ratio"] == pytest.approx(book["loss_ratio"], abs=CHANGE)
    assert exhibit.summary["indicated_change"] == pytest.approx(book["indicated_change"], abs=CHANGE)


def test_appendix_b_by_the_pure_premium_method():
    years, book = published("b_years"), figures("B")
    frame = years.assign(cost=years["losses"], claims=[137, 137, 137, 136, 136])
    factors = dict(zip(range(63, 14, -12), years["printed_development"], strict=True))
    # The catastrophe and reinsurance loads are added here, as part of the fixed cost of a policy-year.
    exposure_ahead = years["exposure"].iloc[-1] * (1 + book["exposure_growth"]) ** book["projection_years"]
    loads = book["cat_not_modelled"] + book["cat_modelled"] + book["net_reinsurance_cost"] / exposure_ahead
    fixed = book["fixed_expense_per_exposure"] * (1 + book["fixed_expense_trend"]) ** book["projection_years"]
    config = yearly_config(
        development={"as_of": "2016-03-31", "cost": factors},
        trend={"severity": {"before": 0.02, "2015-07-01": 0.04}},
        rates={"effective": "2017-01-01"},
        loadings={"claims_handling": 0.012, "fixed": loads + fixed, "variable": 0.138, "profit": 0.05},
        indication={"method": "pure_premium", "complement": book["complement_pure_premium"]},
    )
    exhibit = ratefit.indicate(config, frame)
    assert list(exhibit["loss_trend_factor"][:-1]) == pytest.approx(list(years["printed_loss_trend"]), abs=FACTOR)
    assert exhibit.summary["pure_premium"] == pytest.approx(book["pure_premium"], abs=0.1)
    assert exhibit.summary["credibility"] == pytest.approx(book["credibility"], abs=CHANGE)
    assert exhibit.summary["indicated_rate"] == pytest.approx(book["indicated_rate"], abs=0.1)


def test_appendix_c_with_partial_credibility_and_a_negative_profit():
    years, book = published("c_years"), figures("C")
    frame = years.assign(cost=years["ultimate_loss_alae"], exposure=1000, claims=[57, 57, 57, 56, 56])
    config = yearly_config(
        trend={"severity": book["net_trend"]},
        rates={"effective": "2016-05-01"},
        loadings={"variable": book["variable_expense"], "profit": book["profit"]},
        indication={
            "earned_premium": "earned_premium",
            "rate_changes": rate_changes("C"),
            "full_credibility": book["full_credibility"],
            "complement": book["complement"],
        },
    )
    exhibit = ratefit.indicate(config, frame)
    assert list(exhibit["on_level_factor"][:-1]) == pytest.approx(list(years["printed_on_level"]), abs=FACTOR)
    # The book rounds the trend periods to 6.83 years and so on, where they are 6 years and 10 months.
    unrounded = years["printed_net_trend"] * (1 + book["net_trend"]) ** (10 / 12 - 0.83)
    assert list(exhibit["loss_trend_factor"][:-1]) == pytest.approx(list(unrounded), abs=FACTOR)
    actual = [exhibit.summary[key] for key in ("loss_ratio", "experience_change", "credibility", "indicated_change")]
    printed = [book[key] for key in ("loss_ratio", "indicated_change", "credibility", "weighted_change")]
    assert actual == pytest.approx(printed, abs=CHANGE)


@pytest.mark.parametrize(("case", "term"), [("A", 6), ("C", 12), ("ch5_annual", 12), ("ch5_six_month", 6)])
def test_on_level_factors_by_the_parallelogram_method(case, term):
    rows = published("on_level").query("case == @case")
    config = yearly_config(
        rates={"effective": "2017-01-01", "term_months": term},
        indication={"earned_premium": "premium", "rate_changes": rate_changes(case)},
    )
    exhibit = ratefit.indicate(config, yearly_totals([6e5] * len(rows), rows["calendar_year"].min()))
    assert list(exhibit["on_level_factor"][:-1]) == pytest.approx(list(rows["recomputed_unrounded"]), abs=1e-6)


@pytest.mark.parametrize("points", [20, 16, 12])
def test_the_trends_of_table_6_14(points):
    series = published("trend_series").tail(points)
    starts = pd.date_range("2009-01-01", periods=points + 1, freq="QS")
    claims = (1e6 * series["frequency"]).round().to_numpy()
    days = np.diff(starts).astype("timedelta64[D]").astype(float)
    frame = pd.DataFrame({"start": starts[:-1], "end": starts[1:], "claims": claims, "days": days})
    frame = frame.assign(cost=claims * series["severity"].to_numpy())
    config = {"exposure": {"from": "start", "to": "end"}, "claims": "claims", "amount": "cost", "family": "poisson"}
    # The offset makes the quarters equally long, as they are in the book.
    run = ratefit.fit(config | {"trend": "auto", "offset": "even"}, frame.assign(even=91.3125 / days))
    printed = published("trend_fits").query("latest_points == @points")["printed_pct"]
    assert list(100 * run.trend["rate"]) == pytest.approx(list(printed), abs=0.05)


@pytest.mark.parametrize("name", ["raa", "taylor_ashe", "lda_wuthrich_merz"])
def test_macks_reserves_and_errors(name):
    cells = published("mack_triangles").query("triangle == @name")
    cells.assign(origin=cells["origin"] + 2015)[["origin", "age", "cumulative"]].to_csv("triangle.csv", index=False)
    frame = yearly_totals(cells.groupby("origin")["cumulative"].last().to_numpy(), 2016)
    run = ratefit.fit(yearly_config(development={"as_of": "2025-12-31", "triangle": "triangle.csv"}), frame)
    actual, expected = run.ultimates, published("mack_results").query("triangle == @name")
    assert list(actual["ultimate"] - actual["reported"]) == pytest.approx(
        list(expected["recomputed_reserve"]), abs=0.01
    )
    assert list(actual["std_error"]) == pytest.approx(list(expected["recomputed_se"]), abs=0.01)
    added = run.adjustments.set_index("step")["total"].diff()["development"]
    assert added == pytest.approx(expected["recomputed_reserve"].iloc[-1], rel=1e-8, abs=0.01)
