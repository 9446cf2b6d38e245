"""The selection of the model that prices, and the warnings about a model whose A/E is far from 1."""

import numpy as np
import pandas as pd
import pytest
import yaml

import ratefit
from tests.figures.matching import assert_sentence
from tests.support import RUN, cli, fit, fit_frame, motor, public, refused, saved, table_of, write

VISITS = {
    "claims": "visits",
    "family": ["poisson", "nbi", "gpi", "pig", "piga"],
    "mean": ["gender", "age", "illness", "reduced", "health"],
    "dispersion": ["illness", "reduced"],
}


def fixed_rate_models(**rates):
    """Return models with a fixed rate. With one claim per record, that rate is also expected over actual claims."""
    return {name: {"relativities": {"intercept": rate}} for name, rate in rates.items()}


def test_a_model_with_an_absurd_total_is_not_selected_and_rebalancing_does_not_hide_it():
    visits = public("AER", "DoctorVisits")
    result = fit(visits, code=1, rebalance=True, checks={"max_balance_error": 0.02}, **VISITS)
    table = saved("comparison").set_index("model")
    assert table["raw_balance"].round(2).to_dict() == {
        "piga": 192.6,
        "pig": 9.13,
        "gpi": 1.46,
        "nbi": 1.08,
        "poisson": 1,
    }
    assert table["balance"].tolist() == pytest.approx([1] * 5)
    assert [name for name in table.index if f"failed for {name}:" in result.err] == ["piga", "pig"]
    assert "Relativities of gpi" in result.out
    assert "piga: it is far out for a large part of the book" in result.err

    result = cli("predict", "data.csv", "--format", "csv")
    assert set(result.table["model"]) == {"gpi"}
    assert "piga is not selected, because it expects 192.6 times the actual claims (an A/E of 0.00519)." in result.err
    assert set(table_of("scale", "--levels", 3, "--up", 1)["model"]) == {"nbi"}
    chosen = table_of("predict", "data.csv", "--model", "piga")
    assert chosen["expected_claims"][visits["reduced"] == 0].sum() == pytest.approx(4.3, abs=0.05)


def test_rebalancing_is_recommended_only_where_the_error_is_in_the_overall_rate_level():
    result = fit(public("AER", "DoctorVisits"), code=1, checks={"max_balance_error": 0.02}, **VISITS)
    assert "rebalance: true" not in result.err
    assert not [line for line in result.err.splitlines() if "pig" in line and "rebalance" in line]
    assert "gpi: it expects 1.456 times the actual claims, which is an A/E of 0.6869. An off-balance" in result.err
    result = fit(motor(), code=1, exposure="exposure", relativities={"intercept": 1.1}, checks={"max_balance_error": 0})
    assert "`rebalance: true` corrects that" in result.err
    assert "Set `rebalance: true`" in result.err


@pytest.mark.parametrize(("rate", "is_acceptable"), [(0.66, False), (0.67, True), (1.49, True), (1.51, False)])
def test_an_acceptable_balance_is_within_a_factor_of_one_and_a_half(rate, is_acceptable):
    keys = {"claims": "claims", "family": "poisson", "rebalance": True, "checks": {"max_balance_error": 10}}
    models = fixed_rate_models(odd=rate) | {"plain": {"family": "nbi", "fixed": {"dispersion": {"intercept": 3}}}}
    run = ratefit.fit(keys | {"models": models}, pd.DataFrame({"claims": [1] * 9}))
    assert (run.comparison["model"][0], run.tariff, run.ok) == (
        "odd",
        "odd" if is_acceptable else "plain",
        is_acceptable,
    )


def test_if_no_balance_is_acceptable_the_nearest_is_selected_with_a_warning():
    fit({"claims": [1] * 9}, models=fixed_rate_models(low=0.5, high=1.9, higher=3))
    assert saved("comparison")["model"][0] == "low"
    result = cli("predict", "data.csv", "--format", "csv")
    assert set(result.table["model"]) == {"high"}
    assert "No usable model has an overall A/E between 0.67 and 1.50" in result.err


@pytest.mark.usefixtures("no_pictures")
def test_the_configs_tariff_prices_in_every_command_and_is_never_swapped():
    keys = {"family": ["poisson", "nbi", "zip"], "mean": ["use"]}
    assert "Relativities of poisson" in fit(motor(300), tariff="poisson", **keys).out
    for command in (["predict", "data.csv"], ["scale", "--levels", 3, "--up", 1]):
        assert set(table_of(*command)["model"]) == {"poisson"}
    cli("report")
    assert "The selected model is poisson" in (RUN / "report.html").read_text()
    cli("select", "config.yaml", "--model", "nbi")
    assert "tariff" not in yaml.safe_load((RUN / "selected.yaml").read_text())
    fit(None, tariff="zip", **keys)
    refused("scale", "--levels", 3, "--up", 1, words=['`tariff`, "zip"', "no lasting risk level", "--model"])
    refused("fit", write(None, tariff="nb", **keys), words=["`tariff`", 'Did you mean "nbi"'])


def test_a_right_total_does_not_hide_a_mispriced_level():
    frame = motor(3000)
    run = fit_frame(frame, family="poisson", mean=["use"], relativities={"use": {"trade": 0.4}})
    size = frame["exposure"] * np.where(frame["use"] == "trade", 0.4, 1)
    trade = frame.assign(expected=size * frame["claims"].sum() / size.sum()).query("use == 'trade'")
    figures = trade["expected"].sum(), trade["claims"].sum(), 100 * trade["exposure"].sum() / frame["exposure"].sum()
    warning = run.warnings[0]
    assert_sentence(warning, 'it expects {} claims against {} for the {}% of the exposure with use "trade"', *figures)


def test_a_right_total_does_not_hide_a_slope_through_a_valley():
    x = np.tile(np.arange(-5, 6), 200)
    frame = pd.DataFrame({"x": x / 2, "claims": np.random.default_rng(0).poisson(0.1 + x**2 / 20)})
    assert "far out for a large part of the book" in fit_frame(frame, family="poisson", mean=["x"]).warnings[0]


@pytest.mark.parametrize("policy", [None, "policy"])
def test_noise_is_not_called_mispricing(policy):
    for seed in range(10):
        random = np.random.default_rng(seed)
        holder = np.arange(300) % (60 if policy else 300)
        x, risk = random.normal(size=300)[holder], random.gamma(0.5, 2, 300)[holder]
        frame = pd.DataFrame({"policy": holder, "x": x, "claims": random.poisson(2 * np.exp(x / 2) * risk)})
        run = fit_frame(frame, family=["poisson", "nbi"], mean=["x"], policy=policy)
        assert "far out" not in " ".join(run.warnings)


def test_a_misfit_is_seen_in_a_few_tariff_cells_too():
    """District 2 is fixed at ten times its relativity, and the Poisson's total is still right."""
    keys = {"claims": "Claims", "exposure": "Holders", "family": "poisson", "mean": ["District", "Age"]}
    keys |= {"variables": {"District": {"base": 1}}}
    sound, wrong = (
        ratefit.fit(keys | {"relativities": {"District": {2: relativity}}}, public("MASS", "Insurance"))
        for relativity in (1.03, 10.3)
    )
    assert ["far out for a large part" in " ".join(run.warnings) for run in (sound, wrong)] == [False, True]


def test_rebalancing_is_not_recommended_where_it_would_misprice_most_of_a_panel():
    """Scaled to the total, the lowest nine tenths would expect 1,372 ticks against 1,907, not 1,865."""
    keys = {"claims": "TICKS", "policy": "BROOD", "family": "gpi", "mean": ["YEAR", "HEIGHT"]}
    run = ratefit.fit(keys | {"variables": {"YEAR": {"type": "factor"}}}, public("lme4", "grouseticks"))
    assert "An off-balance factor does not correct this" in " ".join(run.warnings)
