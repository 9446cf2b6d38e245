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
def test_em_alone_climbs_to_newtons_maximum_and_never_falls(sample, family, monkeypatch):
    newton, path = fit_frame(sample, family=family, **TERMS), []

    def watched(evaluator, start, options, stop_at):
        last = em.expectation_maximisation(evaluator, start, 500)
        path.extend(em.expectation_maximisation(evaluator, start, steps) for steps in range(last.iterations))
        path.append(last)
        return em.em(evaluator, start, options, stop_at)

    monkeypatch.setattr(maximum, "em", watched)
    by_em = fit_frame(sample, family=family, method="em", **TERMS)
    heights = [climb.sums.log_likelihood for climb in path]
    assert path[-1].termination is Termination.MAXIMUM
    assert (np.diff(heights) >= 0).all()
    assert heights[0] < heights[-1] - 0.1
    assert heights[-1] == pytest.approx(newton.comparison["log_likelihood"].item(), abs=1e-4)
    for column in ("estimate", "std_error"):
        assert by_em.parameters[column].tolist() == pytest.approx(newton.parameters[column].tolist(), rel=1e-4)
