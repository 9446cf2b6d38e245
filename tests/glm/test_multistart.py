"""The multi-start search, since a likelihood with terms in the zero share has several local maxima.

The log-likelihoods to reach are the best of R's pscl 1.5.5 and glmmTMB 1.1.5.
"""

import pandas as pd
import pytest

import ratefit
from ratefit.glm.likelihood.objective import Likelihood
from tests.support import fit_frame, motor, portfolio, portfolio_config, public

# Each case has an R package, its data set, the column of claims, and the terms of the mean and of the zero share.
VISITS = ("AER", "DoctorVisits", "visits", "gender age income illness reduced health", "reduced health")
ELDERLY = ("AER", "NMES1988", "visits", "hospital health chronic gender school insurance", "hospital")
HOSPITAL = ("COUNT", "rwm1984", "hospvis", "age female outwork hhninc", "outwork hhninc")


def config_and_data(case, family, copies=1):
    package, item, claims, mean, zero = case
    config = {"claims": claims, "family": family, "mean": mean.split(), "zero": zero.split()}
    return config, pd.concat([public(package, item)] * copies, ignore_index=True)


@pytest.mark.slow
@pytest.mark.parametrize("copies", [1, 3], ids=["small", "large"])
@pytest.mark.parametrize(
    ("case", "family", "log_likelihood"),
    [
        (VISITS, "zip", -3272.3915),
        (VISITS, "zinbi", -3188.2418),
        (ELDERLY, "zinbi", -12165.8202),
        (HOSPITAL, "zinbi", -1327.458),
    ],
)
def test_the_global_maximum_is_found(case, family, log_likelihood, copies):
    run = ratefit.fit(*config_and_data(case, family, copies))
    assert run.comparison["log_likelihood"].item() / copies >= log_likelihood - 1e-4
    if family == "zip":
        zero = run.parameters.query("parameter == 'zero'")["estimate"]
        assert zero.tolist() == pytest.approx([0.44075, -1.39848, -0.19504], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("copies", [20, 24, 51], ids=["sample lacks the lower", "sample prefers it", "two samples"])
def test_the_global_maximum_survives_an_unlucky_sample(copies):
    run = ratefit.fit(*config_and_data(VISITS, "zip", copies))
    assert run.comparison["log_likelihood"].item() / copies == pytest.approx(-3272.3915, abs=1e-4)


def test_a_refit_from_a_warm_start_ends_at_the_same_maximum():
    config, frame = config_and_data(VISITS, "zip", 2)
    assert ratefit.anova(config, frame)["log_likelihood"].iloc[-1] / 2 == pytest.approx(-3272.3915, abs=1e-4)


@pytest.mark.parametrize(
    "keys", [{"family": "zip", "zero": ["DrivAge", "VehGas"]}, {"family": "piga", "dispersion": ["Region", "VehAge"]}]
)
@pytest.mark.slow
def test_a_large_book_is_not_refitted_for_local_maxima_that_only_a_sample_has(keys, monkeypatch):
    config = portfolio_config("french_motor", **keys)
    monkeypatch.setattr("ratefit.glm.optimise.maximise._refine_start", lambda *_: pytest.fail("a second optimisation"))
    assert ratefit.fit(config, portfolio("french_motor")).comparison["status"].item() == "converged"


def test_the_search_adds_at_most_one_pass_over_a_large_book_with_one_maximum(monkeypatch):
    frame = motor(20_000)
    passes = []
    original_sums = Likelihood.sums

    def counting_sums(likelihood, *arguments):
        passes.append(likelihood.dataset.rows)
        return original_sums(likelihood, *arguments)

    monkeypatch.setattr(Likelihood, "sums", counting_sums)
    keys = {"family": "zip", "mean": ["region", "use", "age"], "zero": ["use"]}
    fit_frame(frame, **keys)
    with_search = passes.count(len(frame))
    passes.clear()
    monkeypatch.setattr("ratefit.glm.optimise.maximise._multistart", lambda _, best, *rest: best)
    fit_frame(frame, **keys)
    assert with_search <= len(passes) + 1
