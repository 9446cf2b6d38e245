"""Actual against expected by any column, against pandas, and its intervals against theory and in simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ratefit
from tests.cost.book import on_rows, simulate, with_files
from tests.support import cli, fit, fit_frame, motor, refused, saved, table_of


def test_a_column_that_is_not_in_the_model_for_each_model():
    frame = motor().assign(count=lambda rows: 1 + rows.index % 3, year=lambda rows: 2020 + rows.index % 2)
    frame["region"] = frame["region"].mask(frame.index < 50)
    keys = {"exposure": "exposure", "weights": "count", "where": "age > 20", "mean": ["use", "year"]}
    fit(frame, family=["poisson", "nbi"], variables={"year": {"type": "factor", "price_at": 2021}}, **keys)
    table = table_of("diagnose", "--by", "Region", "--by", "year")
    rows = frame.query("age > 20").fillna("missing")
    assert list(table) == ["model", "variable", "level", "exposure", "claims", "expected", "ratio", "lower", "upper"]
    assert table["model"].unique().tolist() == ["nbi", "poisson"]
    pd.testing.assert_frame_equal(table, saved("actual_expected"))
    for model, estimates in saved("parameters").query("parameter == 'mean'").groupby("model"):
        base, trade, earlier = estimates["estimate"]
        rate = np.exp(base + trade * (rows["use"] == "trade") + earlier * (rows["year"] == 2020))
        per_record = rows.assign(expected=rate * rows["exposure"])[["exposure", "claims", "expected"]]
        totals = per_record.mul(rows["count"], axis=0)
        for name in ("region", "year"):
            by_level = table[(table["model"] == model) & (table["variable"] == name)]
            sums = totals.groupby(rows[name]).sum()
            assert by_level["level"].tolist() == list(map(str, sums.index))
            assert by_level[list(sums)].to_numpy() == pytest.approx(sums.to_numpy())
            assert by_level["ratio"].tolist() == pytest.approx((sums["claims"] / sums["expected"]).tolist())
    assert "upper  significant" in cli("diagnose", "--by", "region").out
    refused("diagnose", "--by", "regoin", words=["--by: ", 'data.csv has no column "regoin"', 'Did you mean "region"'])


def test_numbers_come_in_round_bands_and_dates_in_periods():
    frame = motor().assign(value=np.random.default_rng(0).lognormal(9, 1, 1500).round(2))
    frame["born"] = pd.date_range("1940-01-01", periods=1500, freq="13D").strftime("%d/%m/%Y")
    frame["start"] = pd.date_range("2024-01-01", "2024-12-31", periods=1500).strftime("%Y-%m-%d")
    fit(frame.to_csv(sep=";", decimal=",", index=False), mean=["use"])
    table = table_of("diagnose", "--by", "value", "--by", "born", "--by", "start").set_index("variable")
    cuts = [float(level.partition("<")[2]) for level in table["level"]["value"][:-1]]
    assert len(cuts) == 9
    assert all(cut % 50 == 0 for cut in cuts)
    bands = frame.groupby(np.searchsorted(cuts, frame["value"], side="right"))["claims"]
    assert table.loc["value", ["exposure", "claims"]].values.tolist() == bands.agg(["size", "sum"]).values.tolist()
    assert table["level"]["born"].tolist()[:2] == ["1940-1944", "1945-1949"]
    birth_year = frame["born"].str[6:].astype(int)
    assert table["claims"]["born"].tolist() == frame.groupby(birth_year // 5)["claims"].sum().tolist()
    assert table["claims"]["start"].tolist() == frame.groupby(frame["start"].str[:7])["claims"].sum().tolist()


def test_counts_without_overdispersion_get_exact_poisson_limits():
    frame = pd.DataFrame({"claims": [1, 0, 1, 0, 1, 0, 0, 0], "shop": list("aaaabbcc")})
    table = fit_frame(frame, family="poisson").diagnose(by="shop").actual_expected
    claims, expected = np.array([2, 1, 0]), np.array([1.5, 0.75, 0.75])
    assert table["lower"].tolist() == pytest.approx(np.nan_to_num(stats.chi2.ppf(0.025, 2 * claims)) / 2 / expected)
    assert table["upper"].tolist() == pytest.approx(stats.chi2.ppf(0.975, 2 * claims + 2) / 2 / expected)


def test_the_limits_hold_for_overdispersed_policies_with_several_rows_and_for_their_cost(monkeypatch):
    monkeypatch.setattr("ratefit.io.columnar.BLOCK_ROWS", 20_000)
    random = np.random.default_rng(0)
    policy = np.tile(np.arange(24_000), 4)
    claims = random.poisson(0.6 * random.gamma(0.7, 1 / 0.7, 24_000)[policy])
    frame = pd.DataFrame({"policy": policy, "shop": [f"S{number % 400}" for number in policy], "claims": claims})
    frame["paid"] = random.gamma(np.maximum(claims, 1e-9) * 0.8, 1000) * (claims > 0)
    table = fit_frame(frame, family="poisson", policy="policy", amount="paid").diagnose(by="shop").actual_expected
    for prefix in ("", "cost_"):
        coverage = (table[f"{prefix}lower"].lt(1) & table[f"{prefix}upper"].gt(1)).mean()
        assert 0.94 < coverage < 0.99


def test_the_cost_of_all_perils_and_of_each():
    policies, claims = simulate()
    perils = {"column": "cover", "models": {"glass": {"where": "glass == yes"}}}
    cli("fit", with_files(policies, claims, mean=["use"], severity={"cap": 3000}, perils=perils, rebalance=True))
    table = table_of("diagnose", "--by", "power")
    priced = table_of("predict", "data.csv")
    covered = claims[(claims["cover"] != "glass") | claims["policy"].isin(policies.query("glass == 'yes'")["policy"])]
    rows = on_rows(policies, covered).assign(
        expected=priced["expected_claims"], due=priced["premium"] * priced["exposure"]
    )
    sums = rows.groupby("power")[["exposure", "claims", "expected", "paid", "due"]].sum()
    assert table[["exposure", "claims", "expected", "cost", "expected_cost"]].to_numpy() == pytest.approx(
        sums.to_numpy()
    )
    assert table["cost_ratio"].tolist() == pytest.approx((sums["paid"] / sums["due"]).tolist())
    peril_costs = [peril.diagnose(by=["power"]).actual_expected["cost"] for peril in ratefit.load().perils.values()]
    assert sum(peril_costs).tolist() == pytest.approx(sums["paid"].tolist())


def test_a_level_of_one_cell_has_the_variance_of_a_compound_poisson():
    """One cell leaves no residuals from which to estimate the level's own variance."""
    cells = pd.DataFrame({"zone": list("abcdef"), "claims": 100, "paid": [80e3, 90e3, 95e3, 105e3, 110e3, 120e3]})
    run = fit_frame(cells, family="poisson", amount="paid")
    table = run.diagnose(by="zone").actual_expected
    unit_variance = 1000 * (1 + run.severity_comparison["dispersion"].item())
    lower = stats.gamma.ppf(0.025, cells["paid"] / unit_variance) * unit_variance / 1e5
    assert table["cost_lower"].tolist() == pytest.approx(lower)


def test_a_word_among_numbers_keeps_a_row_of_its_own():
    index = np.arange(1000)
    step = np.array(["0", "1", "2", "M", ""])[index % 5]
    rows = pd.DataFrame({"claims": index % 3, "step": step, "miles": index.astype(str)})
    rows.loc[950:, "miles"] = "950+"
    rows.loc[:9, "miles"] = ""
    fit(rows)
    table = table_of("diagnose", "--by", "step", "--by", "miles").set_index("level")
    steps, miles = (table[table["variable"] == name] for name in ("step", "miles"))
    assert steps["claims"].to_dict() == rows.groupby(rows["step"].replace("", "missing"))["claims"].sum().to_dict()
    assert miles["exposure"][-2:].to_dict() == {"950+": 50, "missing": 10}
    cuts = [10, *(int(label.partition("<")[2]) for label in miles.index[:-3]), 950]
    assert (len(cuts), miles["exposure"][:-2].tolist()) == (11, np.diff(cuts).tolist())
