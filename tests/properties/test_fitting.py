import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import oracle
from tests.properties.strategies import examples
from tests.support import EVERY, fit_frame

CLAIMS = st.integers(0, 1) | st.integers(0, 4) | st.sampled_from([0, 0, 0, 12, 60])
ROWS = st.tuples(CLAIMS, st.sampled_from([0.1, 0.5, 1.0, 1.0, 7.0]), st.sampled_from("aabbc"), st.integers(0, 30))
PORTFOLIOS = st.lists(ROWS, min_size=1, max_size=40).filter(lambda rows: any(row[0] for row in rows))


@pytest.mark.slow
@pytest.mark.parametrize("family", EVERY)
@examples(12)
@given(
    rows=PORTFOLIOS,
    mean=st.sampled_from([[], ["kind"], ["age"], ["kind", "age"]]),
    varying=st.sampled_from([[], [], ["kind"]]),
)
def test_a_small_portfolio_ends_in_a_true_status_and_never_below_the_poisson(family, rows, mean, varying):
    frame = pd.DataFrame(rows, columns=["claims", "exposure", "kind", "age"])
    models = {"nested": {"family": "poisson"}, "own": {"family": family}}
    run = fit_frame(frame, mean=mean, dispersion=varying, zero=varying, models=models)
    nested, own = (run.comparison.set_index("model").loc[name] for name in models)
    premiums, parameters = run.premiums.query("model == 'own'"), run.parameters.query("model == 'own'")
    assert nested["status"] != "failed"
    assert not (premiums["premium"] <= 0).any()
    assert not np.isinf(premiums["premium"]).any()
    if own["status"] != "converged":
        assert any("own" in warning.partition(":")[0] for warning in run.warnings)
    if own["status"] == "failed":
        assert not run.ok
        assert premiums.empty
        assert np.isnan(own["aic"])
        return
    assert own["log_likelihood"] >= nested["log_likelihood"] - 1e-6
    if own["status"] == "converged":
        assert (parameters["std_error"] > 0).all()
        assert premiums["premium"].notna().all()
    if own["status"] == "converged" and not varying and family not in ("pig", "piga", "pln"):
        at = parameters["estimate"].to_numpy()
        height = oracle.log_likelihoods(family, frame, parameters, at).sum()
        assert own["log_likelihood"] == pytest.approx(height, abs=1e-6)


LEARNED = st.fixed_dictionaries(
    {
        "age": st.sampled_from([{"smooth": True}, {"smooth": "increasing"}, {"bands": "auto"}, {"credibility": True}]),
        "kind": st.sampled_from([{"credibility": True}, {"groups": "auto"}, {}]),
    }
)


@pytest.mark.slow
@examples(25)
@given(
    rows=PORTFOLIOS.filter(lambda rows: len({row[3] for row in rows}) > 1),
    family=st.sampled_from(EVERY),
    variables=LEARNED,
    mean=st.sampled_from([["age"], ["kind", "age"], ["kind*age"]]),
    varying=st.sampled_from([[], [], ["age"]]),
)
def test_learned_shapes_on_a_small_portfolio_give_finite_prices_or_say_why_not(rows, family, variables, mean, varying):
    frame = pd.DataFrame(rows, columns=["claims", "exposure", "kind", "age"])
    models = {"nested": {"family": "poisson"}, "own": {"family": family}}
    variables = {name: keys for name, keys in variables.items() if keys and name in "".join(mean)}
    run = fit_frame(frame, mean=mean, dispersion=varying, zero=varying, models=models, variables=variables)
    nested, own = (run.comparison.set_index("model").loc[name] for name in models)
    assert nested["status"] != "failed"
    assert nested["balance"] == pytest.approx(1, abs=1e-4)
    assert not np.isinf(run.premiums["premium"]).any()
    assert (run.terms["effective_df"] <= run.terms["levels"].fillna(1) + 1e-6).all()
    if own["status"] != "converged":
        assert any("own" in warning.partition(":")[0] for warning in run.warnings)
    else:
        assert (run.predict(frame, "own")["premium"] > 0).all()
