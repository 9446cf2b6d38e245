"""Whatever the small portfolio, a fit either gives valid figures or warns that it could not."""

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
    dispersion_terms=st.sampled_from([[], [], ["kind"]]),
)
def test_a_small_portfolio_ends_in_a_true_status_and_never_below_the_poisson(family, rows, mean, dispersion_terms):
    frame = pd.DataFrame(rows, columns=["claims", "exposure", "kind", "age"])
    models = {"nested": {"family": "poisson"}, "candidate": {"family": family}}
    run = fit_frame(frame, mean=mean, dispersion=dispersion_terms, zero=dispersion_terms, models=models)
    poisson, candidate = (run.comparison.set_index("model").loc[name] for name in models)
    premiums = run.premiums.query("model == 'candidate'")
    parameters = run.parameters.query("model == 'candidate'")
    assert poisson["status"] != "failed"
    assert not (premiums["premium"] <= 0).any()
    assert not np.isinf(premiums["premium"]).any()
    if candidate["status"] != "converged":
        assert any("candidate" in warning.partition(":")[0] for warning in run.warnings)
    if candidate["status"] == "failed":
        assert not run.ok
        assert premiums.empty
        assert np.isnan(candidate["aic"])
        return
    assert candidate["log_likelihood"] >= poisson["log_likelihood"] - 1e-6
    if candidate["status"] == "converged":
        assert (parameters["std_error"] > 0).all()
        assert premiums["premium"].notna().all()
    if candidate["status"] == "converged" and not dispersion_terms and family not in ("pig", "piga", "pln"):
        estimates = parameters["estimate"].to_numpy()
        log_likelihood = oracle.log_likelihoods(family, frame, parameters, estimates).sum()
        assert candidate["log_likelihood"] == pytest.approx(log_likelihood, abs=1e-6)


PENALISED_OR_AUTO_TERMS = st.fixed_dictionaries(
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
    variables=PENALISED_OR_AUTO_TERMS,
    mean=st.sampled_from([["age"], ["kind", "age"], ["kind*age"]]),
    dispersion_terms=st.sampled_from([[], [], ["age"]]),
)
def test_penalised_and_auto_terms_on_a_small_portfolio_give_finite_prices_or_say_why_not(
    rows, family, variables, mean, dispersion_terms
):
    frame = pd.DataFrame(rows, columns=["claims", "exposure", "kind", "age"])
    models = {"nested": {"family": "poisson"}, "candidate": {"family": family}}
    variables = {name: keys for name, keys in variables.items() if keys and name in "".join(mean)}
    run = fit_frame(
        frame, mean=mean, dispersion=dispersion_terms, zero=dispersion_terms, models=models, variables=variables
    )
    poisson, candidate = (run.comparison.set_index("model").loc[name] for name in models)
    assert poisson["status"] != "failed"
    assert poisson["balance"] == pytest.approx(1, abs=1e-4)
    assert not np.isinf(run.premiums["premium"]).any()
    assert (run.terms["effective_df"] <= run.terms["levels"].fillna(1) + 1e-6).all()
    if candidate["status"] != "converged":
        assert any("candidate" in warning.partition(":")[0] for warning in run.warnings)
    else:
        assert (run.predict(frame, "candidate")["premium"] > 0).all()
