"""Each policy's interval, against the separate calculation and against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import ratefit
from tests.cost.book import simulate, with_files
from tests.figures.book import COST, LATER, MONTHS, PRICED_YEAR
from tests.figures.matching import assert_figures
from tests.figures.separate import fitted
from tests.support import cli, fit_frame, motor, saved, shaped_book, table_of

ENDS = ["premium_lower", "premium_upper"]
Z = 1.959963984540054


def log_std_errors(priced):
    return np.log(priced["premium_upper"] / priced["premium_lower"]).to_numpy() / 2 / Z


@pytest.mark.parametrize("name", ["nbi", "zinbi", "zip", "curve", "sum", "zero_sum"])
def test_with_an_offset_a_control_a_zero_share_and_rebalancing(review, name):
    rows, fit = LATER[:12], fitted(name)
    parameters_at = fit.parameter_function(rows.assign(year=PRICED_YEAR))

    def rate_of(beta, rebalancing):
        mean, _, zero = parameters_at(beta)
        return MONTHS * rebalancing * mean * (1 - zero)

    premium, lower, upper = fit.interval(rate_of)
    priced = ratefit.load(review.folder).predict(rows, name, intervals=True)
    assert list(priced.columns[-3:]) == ["premium", *ENDS]
    assert_figures(priced, COST * pd.DataFrame({"premium": premium, ENDS[0]: lower, ENDS[1]: upper}))


def test_a_poisson_gives_statsmodels_limits():
    frame = motor()
    fit = smf.glm("claims ~ region*use + age", frame, family=sm.families.Poisson(), exposure=frame["exposure"]).fit()
    priced = fit_frame(frame, family="poisson", mean=["region*use", "age"]).predict(frame, intervals=True)
    assert priced[ENDS].to_numpy() == pytest.approx(fit.get_prediction(frame).conf_int(), rel=1e-6)


def test_the_components_and_the_perils_add_their_variances():
    policies, claims = simulate()
    keys = {"mean": ["use"], "severity": {"mean": ["power"]}}
    perils = {"column": "cover", "models": {"glass": {"where": "glass == yes"}}}
    cli("fit", with_files(policies, claims, **keys, perils=perils))
    total, peril_runs = table_of("predict", "data.csv", "--intervals"), ratefit.load().perils
    by_peril = {name: run.predict(policies, intervals=True) for name, run in peril_runs.items()}
    assert (by_peril["glass"].query("glass == 'no'")[ENDS] == 0).all(axis=None)
    variance = sum(
        np.nan_to_num(priced["premium"] * log_std_errors(priced.replace(0, np.nan))) ** 2
        for priced in by_peril.values()
    )
    assert log_std_errors(total) == pytest.approx(np.sqrt(variance) / total["premium"].to_numpy())
    # The base risk's premium is the first row of the rate table.
    cli("fit", with_files(policies, claims, mean=["use"], severity={"mean": ["power"], "cap": 4000}, rebalance=True))
    base = table_of("predict", "data.csv", "--intervals").query("use == 'own' and power == 'low'").iloc[0]
    assert base[ENDS].tolist() == pytest.approx(saved("premium_relativities").iloc[0][ENDS].tolist())


def test_a_new_level_has_the_variance_between_levels():
    frame = shaped_book(4000)
    run = fit_frame(frame, family="poisson", mean=["make"], variables={"make": {"credibility": True}})
    new = log_std_errors(run.predict(pd.DataFrame({"make": ["new"]}), intervals=True))
    collective = run.parameters["std_error"][0]
    assert new == pytest.approx(np.hypot(collective, run.terms["level_std_dev"].iloc[-1]))


@pytest.mark.parametrize("variable", [{"credibility": True}, {"near": ["x", "y"], "penalty": 40}])
def test_a_table_too_large_for_a_full_covariance_gives_much_the_same_intervals(variable, monkeypatch):
    frame = shaped_book(8000)
    frame = pd.concat([frame, *[frame[frame["town"] == "T05"]] * 60], ignore_index=True)
    std_errors = []
    for size in (1000, 10):
        monkeypatch.setattr("ratefit.design.constraints.SPARSE_LEVELS", size)
        run = fit_frame(frame, family="poisson", mean=["town", "use", "power"], variables={"town": variable})
        std_errors.append(log_std_errors(run.predict(frame, intervals=True)))
    assert std_errors[1] == pytest.approx(std_errors[0], rel=0.05)
