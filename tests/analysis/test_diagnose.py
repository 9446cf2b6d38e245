import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests import oracle
from tests.support import EVERY, RUN, cli, fit, fit_frame, motor


@pytest.mark.parametrize("family", EVERY)
def test_expected_counts_and_residuals_follow_from_the_textbook_probabilities(family):
    frame = motor(2500).assign(exposure=lambda rows: rows["exposure"].round(1))
    run = fit_frame(frame, family=family, mean=["use"])
    counts, residuals, _ = run.diagnose()
    parameters, estimates = run.parameters, run.parameters["estimate"]
    mass = np.exp([oracle.log_likelihoods(family, frame, parameters, estimates, k) for k in counts["claims"][:-1]])
    below = np.vstack([np.zeros(len(frame)), mass.cumsum(axis=0)])
    uniform = stats.norm.cdf(residuals[family])
    assert counts["expected"].tolist() == pytest.approx([*mass.sum(axis=1), (1 - below[-1]).sum()], rel=1e-6, abs=1e-7)
    assert counts["observed"].tolist() == [*np.bincount(frame["claims"]), 0]
    assert (uniform > below[frame["claims"], frame.index] - 1e-9).all()
    assert (uniform < below[frame["claims"] + 1, frame.index] + 1e-9).all()


def test_residuals_are_seeded_normal_under_the_right_model_and_one_to_a_record():
    claims = np.random.default_rng(2).negative_binomial(2, 0.6, 20_000)
    table = pd.DataFrame({"claims": range(claims.max() + 1), "records": np.bincount(claims)})
    first, again, other = (
        fit_frame(table, family=["poisson", "nbi"], weights="records", seed=seed).diagnose().residuals
        for seed in (0, 0, 1)
    )
    assert len(first) == 20_000
    assert first.equals(again)
    assert not first.equals(other)
    assert stats.kstest(first["poisson"], "norm").pvalue < 1e-6 < 0.01 < stats.kstest(first["nbi"], "norm").pvalue


def test_a_residual_far_out_in_the_tail_is_finite():
    run = fit_frame(pd.DataFrame({"claims": [0] * 999 + [500]}), family="poisson")
    residual = run.diagnose().residuals["poisson"][999]
    assert stats.poisson.logpmf(501, 0.5) < stats.norm.logsf(residual) < stats.poisson.logpmf(500, 0.5) + 0.01


def test_the_command_draws_the_plot():
    fit(motor(), family=["poisson", "nbi"])
    assert "observed" in cli("diagnose").out
    assert (RUN / "qq.png").read_bytes().startswith(b"\x89PNG")


def test_a_table_of_too_many_records_is_thinned_in_its_residuals_alone(monkeypatch):
    monkeypatch.setattr("ratefit.analysis.diagnostics.residuals._MAX_DRAWS", 1000)
    table = pd.DataFrame({"claims": [0, 1], "records": [3000, 1000]})
    counts, residuals, _ = fit_frame(table, family="poisson", weights="records").diagnose()
    assert len(residuals) == 1000
    assert (residuals["poisson"] < stats.norm.ppf(np.exp(-0.25))).sum() == 750
    assert counts["observed"].tolist() == [3000, 1000, 0]
