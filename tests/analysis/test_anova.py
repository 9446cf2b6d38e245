"""The analysis of deviance follows a model's standard errors and its method."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import ratefit
from tests.figures.matching import assert_sentence
from tests.support import cli, fit_frame, motor, saved, simulated, write

pytestmark = pytest.mark.usefixtures("no_table_layout")


def test_a_panel_with_no_effect_of_region():
    """R gives 4.58398 by sandwich::vcovCL with HC0 and no adjustment, and F = 4.32211 for the quasi-Poisson."""
    models = {
        "plain": {"family": "poisson"},
        "robust": {"family": "poisson", "std_errors": "robust"},
        "quasi": {"family": "nbii", "method": "moment"},
        "both": {"family": "nbii", "method": "moment", "std_errors": "robust"},
        "panel": {"family": "nbi"},
    }
    output = cli("anova", write(simulated("panel"), policy="policy", mean=["region"], models=models))
    rows = saved("anova").query("term == 'region'").set_index("model")
    assert rows["test"].tolist() == ["likelihood_ratio", "robust_wald", "f", "robust_wald", "likelihood_ratio"]
    assert rows["statistic"][1:4].tolist() == pytest.approx([4.58398, 4.32211, 4.58398], rel=1e-5)
    assert rows["p_value"][1:3].tolist() == pytest.approx([0.20492, 0.0047671], rel=3e-5)
    assert rows["statistic"][["plain", "panel"]].round(3).tolist() == [21.597, 4.903]
    assert [name for name in models if f"Warning: {name}: " in output.err] == ["plain", "quasi"]


def test_a_poisson_on_overdispersed_counts_is_warned_of():
    assert "times the model's" in cli("anova", write(motor(), mean=["use"])).err
    poisson_counts = {"use": list("ab") * 500, "claims": np.random.default_rng(0).poisson(0.1, 1000)}
    assert not cli("anova", write(poisson_counts, mean=["use"])).err


@pytest.mark.parametrize("policy", [None, "policy"])
def test_a_moment_negative_binomial_is_tested_at_the_full_models_dispersion(policy):
    frame = motor(400).assign(policy=np.arange(400) // 2)
    keys = {"family": "nbi", "method": "moment", "policy": policy}
    keys |= {"claims": "claims", "exposure": "exposure", "mean": ["use", "region"]}
    family = sm.families.NegativeBinomial(alpha=fit_frame(frame, **keys).comparison["dispersion"].item())
    peers = [
        smf.glm(f"claims ~ {terms}", frame, family=family, exposure=frame["exposure"])
        for terms in ("1", "use", "use + region")
    ]
    f_statistics = -np.diff([peer.fit(tol=1e-12).deviance for peer in peers]) / [1, 2]
    table = ratefit.anova(keys, frame)[1:]
    assert table["statistic"].tolist() == pytest.approx(f_statistics, rel=1e-6)
    assert table["p_value"].tolist() == pytest.approx(stats.f.sf(f_statistics, [1, 2], 396), rel=1e-5)


def test_many_levels_on_few_records_get_the_likelihood_ratio_scaled_by_the_sandwich():
    frame = simulated("noise")
    config = {"claims": "claims", "family": "poisson", "std_errors": "robust", "mean": ["noise"]}
    row = ratefit.anova(config, frame).iloc[1]
    peer = smf.poisson("claims ~ noise", frame).fit(cov_type="nonrobust", disp=False)
    robust_peer = smf.poisson("claims ~ noise", frame).fit(cov_type="HC0", disp=False)
    design_effect = np.linalg.solve(peer.cov_params().iloc[1:, 1:], robust_peer.cov_params().iloc[1:, 1:])
    eigenvalues = np.linalg.eigvals(design_effect).real
    df = eigenvalues.sum() ** 2 / (eigenvalues**2).sum()
    scaled = peer.llr / eigenvalues.mean() * peer.df_resid / peer.nobs
    assert (row["test"], row["statistic"]) == ("robust_likelihood_ratio", pytest.approx(scaled, rel=1e-5))
    assert row["p_value"] == pytest.approx(stats.chi2.sf(scaled * df / peer.df_model, df), rel=1e-4)


def test_a_level_without_claims_does_not_hide_an_effect_from_a_robust_test():
    frame = pd.DataFrame({"zone": np.repeat(list("ab"), 200), "claims": [0, 1, 2, 1] * 50 + [0] * 200})
    table = ratefit.anova({"claims": "claims", "family": "poisson", "std_errors": "robust", "mean": ["zone"]}, frame)
    assert table["p_value"][1] < 1e-20


@pytest.mark.parametrize(("family", "policy"), [("poisson", None), ("zip", None), ("nbi", "policy")])
def test_overdispersion_is_warned_of_wherever_the_models_variance_is_relied_on(family, policy, caplog):
    """Each row has a gamma risk level of its own, which not even a policy's lasting risk level can explain."""
    frame = pd.DataFrame({"use": list("ab") * 200, "policy": np.arange(400) // 4})
    frame["claims"] = np.random.default_rng(0).negative_binomial(2, 0.15, 400) + 1
    keys = {"claims": "claims", "family": family, "policy": policy, "models": {"flat": {}, "use": {"mean": ["use"]}}}
    run = ratefit.fit(keys | {"tariff": "flat"}, frame)
    variance = frame.groupby("policy")["claims"].var().mean() if policy else frame["claims"].var(ddof=0)
    assert_sentence(
        run.warnings[-1], "flat: the variance of the counts is {} times the model's", variance / frame["claims"].mean()
    )
    assert "times the model's" in run.tests["note"].item()
    for job in (ratefit.anova, ratefit.select):
        caplog.clear()
        job(keys, frame, model="use")
        assert "times the model's" in caplog.text


def test_each_term_is_tested_given_all_the_others_as_statsmodels_does():
    frame = motor().assign(size=lambda rows: rows["age"] % 7)
    config = write(
        frame, exposure="exposure", mean=["region*use", "age", "size"], variables={"size": {"type": "numeric"}}
    )
    output = cli("anova", config, "--drop")
    rows = saved("anova")
    assert rows["stage"].tolist() == ["full", "dropped", "dropped", "dropped"]
    assert rows["term"][1:].tolist() == ["region:use", "age", "size"]
    assert 'part of an interaction is not tested: "region", "use"' in output.err
    formulas = ("region*use + age + size", "region + use + age + size", "region*use + size", "region*use + age")
    full, *reduced = (
        smf.glm(f"claims ~ {terms}", frame, family=sm.families.Poisson(), exposure=frame["exposure"]).fit()
        for terms in formulas
    )
    statistics = [2 * (full.llf - peer.llf) for peer in reduced]
    assert rows["log_likelihood"].tolist() == pytest.approx([peer.llf for peer in (full, *reduced)], rel=1e-9)
    assert rows["statistic"][1:].tolist() == pytest.approx(statistics, rel=1e-6)
    assert rows["p_value"][1:].tolist() == pytest.approx(stats.chi2.sf(statistics, [2, 1, 1]), rel=1e-5)


@pytest.mark.parametrize("keys", [{"std_errors": "robust"}, {"family": "nbii", "method": "moment"}, {"family": "nbi"}])
def test_dropping_a_term_tests_it_as_adding_it_last_does(keys):
    config = {"claims": "claims", "exposure": "exposure", "family": "poisson"} | keys
    dropped = ratefit.anova(config | {"mean": ["region", "age", "use"]}, motor(), drop=True).iloc[1]
    added = ratefit.anova(config | {"mean": ["age", "use", "region"]}, motor()).iloc[-1]
    assert (dropped["term"], dropped["test"]) == ("region", added["test"])
    assert dropped[["statistic", "df", "p_value"]].tolist() == pytest.approx(
        added[["statistic", "df", "p_value"]].tolist()
    )
