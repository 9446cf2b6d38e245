import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from tests import oracle
from tests.support import RUN, cli, fit, fit_frame, motor, saved, simulated

MODELS = {
    "poisson": {"family": "poisson"},
    "fewer": {"family": "poisson", "mean": []},
    "nbi": {"family": "nbi"},
    "varying": {"family": "nbi", "dispersion": ["region"]},
    "fixed": {"family": "nbi", "dispersion": ["use"], "fixed": {"dispersion": {"use": {"trade": 0.2}}}},
    "gpi": {"family": "gpi"},
    "gpii": {"family": "gpii"},
    "zinbi": {"family": "zinbi"},
    "moment": {"family": "nbi", "method": "moment"},
}


@pytest.fixture(scope="module")
def run():
    return fit_frame(motor(120), mean=["use"], models=MODELS)


@pytest.mark.parametrize(
    ("model", "against", "test", "weights"),
    [
        ("poisson", "fewer", "likelihood_ratio", {1: 1}),
        ("nbi", "poisson", "likelihood_ratio_boundary", {1: 0.5}),
        ("fixed", "poisson", "likelihood_ratio_boundary", {1: 0.5}),
        ("nbi", "fewer", "likelihood_ratio_boundary", {1: 0.5, 2: 0.5}),
        ("varying", "poisson", "likelihood_ratio_conservative", {3: 1}),
        ("varying", "nbi", "likelihood_ratio", {2: 1}),
        ("gpi", "poisson", "likelihood_ratio", {1: 1}),
        ("gpii", "poisson", "likelihood_ratio", {1: 1}),
        ("zinbi", "nbi", "likelihood_ratio_boundary", {1: 0.5}),
        ("zinbi", "poisson", "likelihood_ratio_conservative", {2: 1}),
    ],
)
def test_nested_models_are_tested_by_the_boundary_rules(run, model, against, test, weights):
    row = run.tests.set_index(["model", "against"]).loc[model, against]
    log_likelihood = run.comparison.set_index("model")["log_likelihood"]
    statistic = 2 * (log_likelihood[model] - log_likelihood[against])
    assert (row["test"], row["df"], row["statistic"]) == (test, max(weights), pytest.approx(statistic))
    assert row["p_value"] == pytest.approx(sum(share * stats.chi2.sf(statistic, df) for df, share in weights.items()))


def test_a_moment_fit_is_never_tested(run):
    assert "moment" not in {*run.tests["model"], *run.tests["against"]}


def test_vuongs_test_compares_the_best_model_with_each_one_not_nested_with_it():
    frame = motor()
    run = fit_frame(frame, family=["poisson", "nbi", "pig", "zip"], mean=["use"])
    log_likelihoods = {
        name: oracle.log_likelihoods(name, frame, parameters, parameters["estimate"])
        for name, parameters in run.parameters.groupby("model")
    }
    rows = run.tests[run.tests["test"] == "vuong"]
    best = run.comparison["model"][0]
    assert set(rows["against"]) == {"nbi", "pig", "zip"} - {best}
    for row in rows.itertuples():
        log_ratio = log_likelihoods[best] - log_likelihoods[row.against]
        statistic = np.sqrt(len(log_ratio)) * log_ratio.mean() / log_ratio.std()
        assert (row.statistic, row.p_value) == pytest.approx((statistic, 2 * stats.norm.sf(statistic)), rel=1e-6)


def test_nesting_is_decided_by_what_terms_span_not_by_their_names():
    bandings = {"coarse": {"column": "age", "bands": [40]}, "fine": {"column": "age", "bands": [30, 40, 60]}}
    bandings["other"] = {"column": "age", "bands": [50]}
    run = fit_frame(motor(), family="poisson", variables=bandings, models={name: {"mean": [name]} for name in bandings})
    nested = run.tests[run.tests["test"] != "vuong"]
    assert nested[["model", "against", "df"]].to_numpy().tolist() == [["fine", "coarse", 2]]


@pytest.mark.usefixtures("no_pictures")
def test_vuongs_test_is_shown_adjusted_for_the_number_of_coefficients():
    """The larger model's 24 extra coefficients are noise, and gain it 15.2 in log-likelihood."""
    fit(simulated("noise"), models={"small": {"family": "nbi"}, "big": {"family": "pig", "mean": ["noise"]}})
    (row,) = saved("tests").round(3).itertuples()
    assert (row.model, row.statistic, row.p_value) == ("small", -2.801, 0.005)
    assert (row.adjusted_statistic, row.adjusted_p_value) == (1.622, 0.105)
    cli("report")
    for text in (" ".join(cli("compare").out.split()), (RUN / "report.html").read_text()):
        assert "1.62" in text
        assert "-2.80" not in text
        assert "favours the model on the left if it is positive" in text


@pytest.mark.parametrize(("family", "parameter"), [("nbi", "dispersion"), ("zip", "zero")])
@pytest.mark.parametrize("present", [False, True])
def test_terms_that_the_null_does_not_identify_get_no_p_value(family, parameter, present):
    frame = motor(2500)
    if not present:
        frame = frame.assign(claims=np.random.default_rng(3).poisson(frame["exposure"]))
    terms = {"constant": [], "slope": ["age"], "sum": ["region", "use"], "table": ["region*use"]}
    models = {name: {"family": family, parameter: formula} for name, formula in terms.items()}
    tests = fit_frame(frame, models={"poisson": {"family": "poisson"}} | models).tests.set_index(["against", "model"])
    has_p_value = tests["p_value"].notna()
    assert has_p_value["poisson"].drop("poisson", errors="ignore").to_dict() == {
        name: name in ("constant", "table") for name in terms
    }
    assert has_p_value["constant"][["slope", "sum", "table"]].tolist() == [present, present, True]
    assert "no chi-squared distribution applies" in tests["note"]["poisson", "slope"]
    assert tests["statistic"].notna().all()


@pytest.mark.parametrize("has_fixed_value", [False, True])
def test_a_robust_model_is_tested_by_its_sandwich_however_the_smaller_is_written(has_fixed_value):
    frame = motor()
    bandings = {
        "coarse": {"column": "age", "bands": [40]},
        "fine": {"column": "age", "bands": [30, 40, 60], "base": 20},
    }
    smaller = {"mean": ["coarse", "use"]}
    null = "C(band)[T.1] = 0, C(band)[T.2] = C(band)[T.3]"
    if has_fixed_value:
        smaller["relativities"] = {"use": {"trade": 1.2}}
        null += f", use[T.trade] = {np.log(1.2)}"
    models = {"coarse": smaller, "fine": {"mean": ["fine", "use"]}}
    row = fit_frame(frame, family="poisson", std_errors="robust", variables=bandings, models=models).tests.iloc[0]
    frame["band"] = np.digitize(frame["age"], [30, 40, 60])
    peer = smf.poisson("claims ~ C(band) + use", frame, exposure=frame["exposure"]).fit(cov_type="HC0", disp=False)
    wald = peer.wald_test(null, scalar=True)
    assert (row["test"], row["df"]) == ("robust_wald", 2 + has_fixed_value)
    assert (row["statistic"], row["p_value"]) == pytest.approx((wald.statistic, wald.pvalue), rel=1e-4)
