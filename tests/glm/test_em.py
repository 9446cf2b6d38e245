"""The EM algorithm, against Newton's method."""

import numpy as np
import pandas as pd
import pytest

from ratefit.glm.optimise import em
from ratefit.glm.optimise import maximise as maximum
from ratefit.glm.optimise.solution import Termination
from tests.support import MIXED, SAMPLES, fit_frame

TERMS = {"mean": ["driver_age", "power", "car_age"], "dispersion": ["driver_age"]}


@pytest.fixture(scope="module")
def sample():
    return pd.read_csv(SAMPLES / "simulated_motor.csv")


@pytest.mark.slow
@pytest.mark.parametrize("family", MIXED)
def test_em_alone_reaches_newtons_maximum_and_never_lowers_the_likelihood(sample, family, monkeypatch):
    newton = fit_frame(sample, family=family, **TERMS)
    path = []

    def recording_em(evaluator, start, options, stop_at):
        last = em.expectation_maximisation(evaluator, start, 500)
        path.extend(em.expectation_maximisation(evaluator, start, steps) for steps in range(last.iterations))
        path.append(last)
        return em.em(evaluator, start, options, stop_at)

    monkeypatch.setattr(maximum, "em", recording_em)
    by_em = fit_frame(sample, family=family, method="em", **TERMS)
    log_likelihoods = [solution.sums.log_likelihood for solution in path]
    assert path[-1].termination is Termination.MAXIMUM
    assert (np.diff(log_likelihoods) >= 0).all()
    assert log_likelihoods[0] < log_likelihoods[-1] - 0.1
    assert log_likelihoods[-1] == pytest.approx(newton.comparison["log_likelihood"].item(), abs=1e-4)
    for column in ("estimate", "std_error"):
        assert by_em.parameters[column].tolist() == pytest.approx(newton.parameters[column].tolist(), rel=1e-4)
