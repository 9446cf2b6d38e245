import numpy as np
import pytest
from scipy import stats

from tests import oracle
from tests.support import fit_frame, motor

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
