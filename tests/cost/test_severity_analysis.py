"""A severity has the same analysis as a frequency: rankings, tests, selection, residuals, validation and penalties."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import ratefit
from tests.cost.book import simulate, with_files
from tests.support import RUN, cli, fit_frame, refused, saved, table_of

POLICIES, LOSSES = simulate()
PAID = LOSSES.merge(POLICIES).query("paid > 0")


def lognormal(costs, groups):
    """Return each cost's lognormal distribution, fitted by maximum likelihood with a mean for each group."""
    centre = np.log(costs).groupby(groups).transform("mean")
    return stats.lognorm(np.std(np.log(costs) - centre), scale=np.exp(centre))


def test_severities_are_ranked_apart_and_only_on_the_same_costs():
    severity = {"family": ["gamma", "lognormal"], "mean": ["power"]}
    for name, cap in (("a", None), ("b", None), ("capped", 5000)):
        cli("fit", with_files(POLICIES, LOSSES, severity=severity | {"cap": cap}), "--output", name)
    assert list(table_of("compare", "a")["model"]) == ["poisson"]
    table = table_of("compare", "a", "b", "--severity")
    assert list(table["model"]) == ["lognormal", "lognormal", "gamma", "gamma"]
    assert table["aic"][0] == pytest.approx(8 - 2 * lognormal(PAID["paid"], PAID["power"]).logpdf(PAID["paid"]).sum())
    assert "Ranking of the severities" in cli("compare", "a").out
    refused("compare", "a", "capped", "--severity", words=["different costs", "`cap`"])
    output = cli("compare", "a", "capped")
    assert "different costs" in output.err
    assert "lognormal" not in output.out
    assert ratefit.load("capped").severity_tests["note"].str.contains("approximate").all()


def test_anova_and_select_find_the_severitys_terms_and_keep_the_rest_of_the_config():
    severity = {"family": "lognormal", "mean": ["power", "glass"], "cap": 1e9}
    config = with_files(POLICIES, LOSSES, mean=["use", "glass"], severity=severity)
    table = table_of("anova", config)
    assert list(table["part"]) == ["frequency"] * 3 + ["severity"] * 3
    null_log_likelihood = lognormal(PAID["paid"], np.zeros(len(PAID))).logpdf(PAID["paid"]).sum()
    power_log_likelihood = lognormal(PAID["paid"], PAID["power"]).logpdf(PAID["paid"]).sum()
    assert table["statistic"][4] == pytest.approx(2 * (power_log_likelihood - null_log_likelihood))
    assert set(table_of("anova", config, "--model", "lognormal")["part"]) == {"severity"}

    cli("select", config, "--by", "sbc", "--model", "lognormal")
    run = ratefit.fit(RUN / "selected.yaml")
    assert set(run.severity_parameters["term"]) == {"intercept", "power"}
    assert set(run.parameters["term"]) == {"intercept", "use", "glass"}
    assert run.record["config"]["severity"]["cap"] == 1e9


def test_robust_errors_agree_with_statsmodels_and_their_absence_is_warned_of():
    keys = {"severity": {"mean": ["use"], "std_errors": "robust"}, "policy": "policy"}
    cli("fit", with_files(POLICIES, LOSSES, **keys))
    model = sm.GLM(
        PAID["paid"], sm.add_constant(1.0 * (PAID["use"] == "trade")), sm.families.Gamma(sm.families.links.Log())
    )
    reference = model.fit(
        tol=1e-13, cov_type="cluster", cov_kwds={"groups": pd.factorize(PAID["policy"])[0], "use_correction": False}
    )
    assert list(saved("severity_parameters")["std_error"][:2]) == pytest.approx(list(reference.bse), rel=1e-6)
    assert (
        "the variance of the costs is"
        in cli("fit", with_files(POLICIES, LOSSES.assign(paid=LOSSES["paid"] ** 1.5))).err
    )


def test_residuals_are_the_normal_quantiles_of_each_cost_even_far_in_the_tail():
    claims = LOSSES.assign(paid=LOSSES["paid"].mask(LOSSES.index == 0, 1e9))
    cli("fit", with_files(POLICIES, claims, severity={"family": ["lognormal", "gamma"]}))
    diagnosis = ratefit.load().diagnose(save=True)
    logs = np.log(claims["paid"][claims["paid"] > 0])
    assert np.allclose(np.sort(diagnosis.severity_residuals["lognormal"]), np.sort(stats.zscore(logs)))
    assert np.isfinite(diagnosis.severity_residuals["gamma"]).all()
    assert list(diagnosis.moments["part"]) == ["frequency", "severity", "severity"]
    assert (RUN / "severity_qq.png").is_file()
    assert "Quantile residuals of the claim amounts" in cli("diagnose", "--model", "gamma").out


def test_a_hold_out_scores_the_severity_and_the_premiums():
    keys = {"mean": ["use"], "severity": {"family": "lognormal", "mean": ["power"], "cap": 6000}}
    cli("fit", with_files(POLICIES, LOSSES, **keys))
    later, claims = simulate(seed=1)
    later.to_csv("later.csv", index=False)
    claims.to_csv("later_claims.csv", index=False)
    table = table_of("validate", "--holdout", "later.csv", "--claims-file", "later_claims.csv").set_index("part")
    priced = table_of("predict", "later.csv")
    paid = claims.merge(priced).query("paid > 0")
    cost = paid["paid"].clip(upper=6000)
    mean = paid["severity"]
    phi = saved("severity_comparison")["dispersion"][0]
    expected = {
        "log_score": stats.lognorm.logpdf(cost, phi**0.5, scale=mean / np.exp(phi / 2)).mean(),
        "gamma_deviance": 2 * (cost / mean - 1 - np.log(cost / mean)).mean(),
        "balance": mean.sum() / cost.sum(),
    }
    assert table.loc["severity", list(expected)].to_dict() == pytest.approx(expected)
    assert table["cost_balance"]["frequency"] == pytest.approx(
        priced["premium"] @ priced["exposure"] / claims["paid"].sum()
    )


def test_folds_keep_a_claim_out_of_its_own_fit_and_leave_the_frequencys_scores_as_they_were():
    rows = pd.DataFrame({"claims": [1, 2, 0, 1, 1, 3, 0, 1], "paid": [100.0, 900, 0, 250, 4000, 700, 0, 60]})
    table = fit_frame(rows, family="poisson", amount="paid").validate(8)
    paid = rows[rows["claims"] > 0]
    mean = (rows["paid"].sum() - paid["paid"]) / (rows["claims"].sum() - paid["claims"])
    assert table["balance"][1] == pytest.approx(mean @ paid["claims"] / rows["paid"].sum())
    assert table["cost_balance"][0] == pytest.approx(
        ((rows["paid"].sum() - rows["paid"]) / 7).sum() / rows["paid"].sum()
    )
    before = fit_frame(rows, family="poisson").validate(8).drop(columns="fit_id")
    pd.testing.assert_frame_equal(table[before.columns][:1], before, check_dtype=False)


def test_penalised_terms_recover_the_severitys_effects_and_do_not_fit_the_noise_of_a_heavy_tail():
    random, size = np.random.default_rng(3), 8000
    rows = pd.DataFrame(
        {name: random.integers(0, 40, size) for name in ("age", "noise", "size", "make")} | {"claims": 1}
    )
    step = np.where(rows["age"] < 10, 2.0, 1.0) * np.where(rows["size"] < 25, 1.0, 1.7)
    rows["paid"] = 1000 * step * random.lognormal(-0.72, 1.2, size)
    variables = {
        "age": {"smooth": True},
        "size": {"bands": "auto"},
        "make": {"credibility": True},
        "noise": {"smooth": True},
    }
    run = fit_frame(rows, family="poisson", amount="paid", variables=variables, severity={"mean": list(variables)})
    effective_df = run.severity_terms.set_index("term")["effective_df"]
    assert effective_df["make"] + effective_df["noise"] < 10
    assert run.record["auto"]["size"]["bands"] == [25]
    assert np.abs(np.log(run.predict(rows)["severity"] / 1000 / step)).mean() < 0.08


@pytest.mark.parametrize("link", ["log", "identity"])
@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_auto_finds_the_same_groups_in_any_currency_unit(link, unit):
    random = np.random.default_rng(0)
    make = random.choice(list("abcd"), 2000)
    paid = unit * np.where(make > "b", 3, 1) * random.gamma(2, 0.5, 2000)
    keys = {"amount": "paid", "severity": {"mean": ["make"], "link": link}, "variables": {"make": {"groups": "auto"}}}
    run = fit_frame(pd.DataFrame({"claims": 1, "make": make, "paid": paid}), family="poisson", **keys)
    assert sorted(map(sorted, run.record["auto"]["make"]["groups"].values())) == [["a", "b"], ["c", "d"]]


def test_one_huge_claim_earns_no_band_no_curve_and_no_significance():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"claims": 1, "age": random.integers(20, 50, 1500), "paid": random.lognormal(6, 1, 1500)})
    rows.loc[0, "paid"] = 0.15 * rows["paid"].sum()
    keys = {"amount": "paid", "family": "poisson"}
    for kind in ({"bands": "auto"}, {"smooth": True}):
        run = fit_frame(rows, **keys, variables={"age": kind}, severity={"mean": ["age"]})
        assert np.allclose(run.predict(rows)["severity"], rows["paid"].mean(), rtol=0.1)
        assert any("Set a `cap`" in warning for warning in run.warnings)
    tested = ratefit.anova(
        keys | {"claims": "claims", "severity": {"mean": ["age"], "std_errors": "robust"}}, rows, model="gamma"
    )
    assert tested["p_value"][1] > 0.05
