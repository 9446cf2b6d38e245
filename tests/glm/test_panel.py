"""Panel fits, in which the rows of a policy share one risk level."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats

from tests import oracle
from tests.support import MIXED, fit, fit_frame, motor, refused, saved, write

TERMS = {"mean": ["region", "age"], "dispersion": ["use"], "policy": "policy"}


@pytest.fixture(scope="module")
def panel():
    """Histories of uneven length, in no order, whose covariates all change between periods."""
    random = np.random.default_rng(5)
    frame = motor(400)
    frame["policy"] = random.integers(0, 130, len(frame))
    return frame.assign(claims=random.poisson(frame["exposure"] * random.gamma(2, 0.5, 130)[frame["policy"]]))


def policy_log_likelihoods(family, frame, parameters, values):
    """Return each policy's log-likelihood: in closed form for nbi, and otherwise by summing over a grid of z."""
    is_mean = (parameters["parameter"] == "mean").to_numpy()
    mean = frame["exposure"].to_numpy() * np.exp(oracle.design(frame, parameters[is_mean]) @ values[is_mean])
    predictor = oracle.design(frame, parameters[~is_mean]) @ values[~is_mean]
    result = []
    for rows in frame.groupby("policy").indices.values():
        claims = frame["claims"].to_numpy()[rows]
        mu = mean[rows]
        phi = np.exp(np.average(predictor[rows], weights=frame["exposure"].to_numpy()[rows]))
        if family == "nbi":
            shape, total = 1 / phi, claims.sum()
            mixing = special.gammaln(shape + total) - special.gammaln(shape) + shape * np.log(shape)
            split = claims @ np.log(mu) - special.gammaln(claims + 1).sum()
            result.append(mixing - (shape + total) * np.log(shape + mu.sum()) + split)
        else:
            z, mass = oracle.risk_levels(family, phi)
            result.append(np.log(stats.poisson.pmf(claims[:, None], mu[:, None] * z).prod(axis=0) @ mass))
    return np.array(result)


@pytest.mark.parametrize("family", MIXED)
def test_both_solvers_reach_the_likelihood_of_a_shared_risk_level(panel, family):
    run = fit_frame(panel, family=family, models={"mle": {}, "em": {"method": "em"}}, **TERMS)
    parameters = run.parameters[run.parameters["model"] == "mle"]
    expected = policy_log_likelihoods(family, panel, parameters, parameters["estimate"].to_numpy()).sum()
    assert run.comparison["log_likelihood"].tolist() == pytest.approx([expected, expected], abs=1e-7)


def test_the_fit_is_a_maximum_with_observed_and_clustered_standard_errors(panel):
    panel = panel.assign(age=panel["age"] / 50)
    run = fit_frame(panel, family="nbi", models={"observed": {}, "robust": {"std_errors": "robust"}}, **TERMS)
    observed, robust = (rows for _, rows in run.parameters.groupby("model"))

    def scores(point):
        return oracle.slopes(lambda values: policy_log_likelihoods("nbi", panel, observed, values), point)

    estimates = observed["estimate"].to_numpy()
    inverse = np.linalg.inv(-oracle.slopes(lambda values: scores(values).sum(axis=0), estimates, 1e-3))
    policy_scores = scores(estimates)
    assert policy_scores.sum(axis=0) == pytest.approx(0, abs=1e-4)
    assert observed["std_error"].to_numpy() == pytest.approx(np.sqrt(np.diag(inverse)), rel=1e-4)
    assert robust["std_error"].to_numpy() == pytest.approx(
        np.sqrt(np.diag(inverse @ policy_scores.T @ policy_scores @ inverse)), rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", MIXED)
def test_with_one_row_a_policy_the_fit_is_the_ordinary_one(family):
    models = {kind: {"std_errors": kind} for kind in ("observed", "expected", "robust")}
    frame = motor(600).assign(policy=range(600))
    keys = TERMS | {"family": family, "models": models}
    pd.testing.assert_frame_equal(
        fit_frame(frame, **keys).parameters, fit_frame(frame, **keys | {"policy": None}).parameters, rtol=1e-6
    )


def test_other_families_treat_rows_as_independent_and_cluster_as_statsmodels_does(panel):
    run = fit_frame(panel, family="poisson", mean=["age"], policy="policy", std_errors="robust")
    clustering = {"cov_type": "cluster", "cov_kwds": {"groups": panel["policy"], "use_correction": False}}
    statsmodels_fit = smf.poisson("claims ~ age", panel, exposure=panel["exposure"]).fit(disp=False, **clustering)
    assert "as independent" in run.warnings[0]
    assert run.parameters["std_error"].tolist() == pytest.approx(statsmodels_fit.bse.tolist(), rel=1e-6)


def test_a_weight_counts_whole_policies(panel):
    twice = pd.concat([panel, panel.assign(policy=panel["policy"] + 1000)])
    weighted = fit_frame(panel.assign(weight=2), family="pig", weights="weight", **TERMS)
    pd.testing.assert_frame_equal(weighted.parameters, fit_frame(twice, family="pig", **TERMS).parameters, rtol=1e-6)
    uneven = write(panel.assign(weight=1 + panel.index % 2), weights="weight", policy="policy")
    refused("fit", uneven, words=["constant within a `policy`"])


def test_zinbi_is_not_held_to_the_likelihood_of_the_panel_nbi(panel):
    fit(panel, family="zinbi")
    independent = saved("comparison")["log_likelihood"].item()
    assert "as independent" in fit(None, family="zinbi", policy="policy").err
    assert saved("comparison")["log_likelihood"].item() == pytest.approx(independent)
