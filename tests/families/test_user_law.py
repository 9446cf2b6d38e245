"""Mixed Poisson families that a user defines by the log-density of their mixing law."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ratefit
from tests.support import cli, fit_frame, motor, refused


def lognormal(z, phi):
    return -np.log(np.sqrt(2 * np.pi) * phi * z) - (np.log(z) + phi**2 / 2) ** 2 / (2 * phi**2)


@pytest.fixture(scope="module")
def user_family():
    return ratefit.mixed_poisson("own", lognormal)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mle", "em"])
@pytest.mark.parametrize("policy", [None, "policy"])
def test_the_lognormal_as_a_users_law_is_the_built_in_one(user_family, method, policy):
    frame = motor().assign(policy=lambda rows: rows.index // 2)
    keys = {"mean": ["region", "use"], "dispersion": ["use"], "method": method, "policy": policy}
    user_run, built_in = (fit_frame(frame, family=family, **keys) for family in (user_family, "pln"))
    assert user_run.comparison["log_likelihood"].item() == pytest.approx(
        built_in.comparison["log_likelihood"].item(), abs=1e-7
    )
    for table in (lambda run: run.parameters, lambda run: run.premiums, lambda run: run.bonus_malus(5, 4)):
        first, second = (table(run).drop(columns=["model", "p_value"], errors="ignore") for run in (user_run, built_in))
        pd.testing.assert_frame_equal(first, second, rtol=1e-4, atol=1e-6)
    assert user_run.scale(6, 2).levels["relativity"].tolist() == pytest.approx(
        built_in.scale(6, 2).levels["relativity"], 1e-5
    )


def test_without_overdispersion_it_ends_at_the_poisson(user_family):
    row = fit_frame(pd.DataFrame({"claims": [0, 1, 1, 2]}), family=user_family).comparison.iloc[0]
    assert (row["status"], row["log_likelihood"]) == ("boundary", pytest.approx(-4.693147, abs=1e-6))


@pytest.mark.parametrize(
    ("density", "reason"),
    [
        (lambda z, phi: lognormal(z, phi) + np.log(2), "integrates to 2"),
        (lambda z, phi: stats.lognorm.logpdf(z, phi), "its mean is 1.64"),
        (lambda z, phi: float(z), "failed on arrays"),
    ],
)
def test_what_is_not_a_unit_mean_density_is_refused(density, reason):
    with pytest.raises(ratefit.RatefitError, match=reason):
        ratefit.mixed_poisson("wrong", density)


def test_a_saved_model_holds_no_code_and_recognises_its_law_when_loaded(user_family):
    run = fit_frame(frame := motor(300), family=user_family, mean=["use"])
    run.save("run")
    frame.to_csv("data.csv", index=False)
    priced = cli("predict", "data.csv", "--run", "run", "--format", "csv").table
    assert priced["premium"].tolist() == pytest.approx(run.predict(frame)["premium"].tolist(), rel=1e-12)
    refused("bonus-malus", "run", words=["families=["])
    pd.testing.assert_frame_equal(ratefit.load("run", families=[user_family]).bonus_malus(), run.bonus_malus())
    other = ratefit.mixed_poisson("own", lambda z, phi: stats.gamma.logpdf(z, 1 / phi, scale=phi))
    with pytest.raises(ratefit.RatefitError, match="not the one"):
        ratefit.load("run", families=[other])
