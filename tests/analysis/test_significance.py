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
    "held": {"family": "nbi", "dispersion": ["use"], "fixed": {"dispersion": {"use": {"trade": 0.2}}}},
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
        ("held", "poisson", "likelihood_ratio_boundary", {1: 0.5}),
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
    row, heights = run.tests.set_index(["model", "against"]).loc[model, against], run.comparison.set_index("model")
    statistic = 2 * (heights["log_likelihood"][model] - heights["log_likelihood"][against])
    assert (row["test"], row["df"], row["statistic"]) == (test, max(weights), pytest.approx(statistic))
    assert row["p_value"] == pytest.approx(sum(share * stats.chi2.sf(statistic, df) for df, share in weights.items()))


def test_a_moment_fit_is_never_tested(run):
    assert "moment" not in {*run.tests["model"], *run.tests["against"]}


def test_vuongs_test_sets_the_best_model_against_each_rival_not_nested_with_it():
    run = fit_frame(frame := motor(), family=["poisson", "nbi", "pig", "zip"], mean=["use"])
    each = {
        name: oracle.log_likelihoods(name, frame, own, own["estimate"]) for name, own in run.parameters.groupby("model")
    }
    rows, best = run.tests[run.tests["test"] == "vuong"], run.comparison["model"][0]
    assert set(rows["against"]) == {"nbi", "pig", "zip"} - {best}
    for row in rows.itertuples():
        gap = each[best] - each[row.against]
        statistic = np.sqrt(len(gap)) * gap.mean() / gap.std()
        assert (row.statistic, row.p_value) == pytest.approx((statistic, 2 * stats.norm.sf(statistic)), rel=1e-6)


def test_nesting_is_judged_by_what_terms_span_not_by_their_names():
    views = {"coarse": {"column": "age", "bands": [40]}, "fine": {"column": "age", "bands": [30, 40, 60]}}
    views["other"] = {"column": "age", "bands": [50]}
    run = fit_frame(motor(), family="poisson", variables=views, models={name: {"mean": [name]} for name in views})
    nested = run.tests[run.tests["test"] != "vuong"]
    assert nested[["model", "against", "df"]].to_numpy().tolist() == [["fine", "coarse", 2]]


@pytest.mark.usefixtures("no_pictures")
def test_vuongs_test_is_shown_with_its_allowance_for_size():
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
    frame = frame if present else frame.assign(claims=np.random.default_rng(3).poisson(frame["exposure"]))
    terms = {"constant": [], "slope": ["age"], "sum": ["region", "use"], "table": ["region*use"]}
    models = {name: {"family": family, parameter: own} for name, own in terms.items()}
    tests = fit_frame(frame, models={"poisson": {"family": "poisson"}} | models).tests.set_index(["against", "model"])
    given = tests["p_value"].notna()
    assert given["poisson"].drop("poisson", errors="ignore").to_dict() == {
        name: name in ("constant", "table") for name in terms
    }
    assert given["constant"][["slope", "sum", "table"]].tolist() == [present, present, True]
    assert "no chi-square law applies" in tests["note"]["poisson", "slope"]
    assert tests["statistic"].notna().all()


@pytest.mark.parametrize("held", [False, True])
def test_a_robust_model_is_tested_by_its_sandwich_however_the_smaller_is_written(held):
    frame = motor()
    views = {"coarse": {"column": "age", "bands": [40]}, "fine": {"column": "age", "bands": [30, 40, 60], "base": 20}}
    small = {"mean": ["coarse", "use"]} | ({"relativities": {"use": {"trade": 1.2}}} if held else {})
    models = {"coarse": small, "fine": {"mean": ["fine", "use"]}}
    row = fit_frame(frame, family="poisson", std_errors="robust", variables=views, models=models).tests.iloc[0]
    frame["band"] = np.digitize(frame["age"], [30, 40, 60])
    peer = smf.poisson("claims ~ C(band) + use", frame, exposure=frame["exposure"]).fit(cov_type="HC0", disp=False)
    null = "C(band)[T.1] = 0, C(band)[T.2] = C(band)[T.3]" + f", use[T.trade] = {np.log(1.2)}" * held
    wanted = peer.wald_test(null, scalar=True)
    assert (row["test"], row["df"]) == ("robust_wald", 2 + held)
    assert (row["statistic"], row["p_value"]) == pytest.approx((wanted.statistic, wanted.pvalue), rel=1e-4)
